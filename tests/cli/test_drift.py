import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from srff_dask import fit_model, fit_reference, make_rule
from srff_dask.cli import main
from srff_dask.drift.mmd import mmd
from tests.support import invoke, normal_rows

PRICE = r"$\nosuch{$ per kg"
OPTIONS = "--categorical", "auto", "--missing", "mean", "--standardize", "--n-features", 64


def table(seed, spread=1.0, sites=("north", "south")):
    rows = normal_rows(300, 2, seed)
    site, flag = np.resize(sites, 300), np.arange(300) % 2
    return pd.DataFrame({PRICE: rows[:, 0] * spread, "age": rows[:, 1], "site": site, "flag": flag})


@pytest.fixture
def files(tmp_path):
    moved = table(2, 3.0, ("north", "south", "north", "south", r"$\east$"))
    moved.loc[7, "age"] = np.nan
    table(0).to_csv(tmp_path / "reference.csv", index=False)
    table(1).to_parquet(tmp_path / "same.parquet")
    moved.iloc[:, ::-1].to_parquet(tmp_path / "moved.parquet")
    return [tmp_path / name for name in ("reference.csv", "same.parquet", "moved.parquet")]


def test_the_exit_status_tells_drift_from_none(files):
    reference, same, moved = files
    status, found, _ = invoke("drift", reference, same, *OPTIONS, "--fail-at", 0.01)
    assert status == 0 and found["p_value"] > 0.01
    status, found, _ = invoke("drift", reference, moved, *OPTIONS, "--fail-at", 0.001)
    assert (status, found["p_value"], found["n_rows"]) == (3, 0.001, [300, 300])
    assert list(found["columns"])[:2] == [PRICE, "site"]
    assert invoke("drift", reference, moved, *OPTIONS)[0] == 0


def test_the_report_and_the_plot_keep_names_as_text(files, tmp_path):
    import matplotlib

    plot = tmp_path / "drift.svg"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        arguments = "drift", files[0], files[2], *OPTIONS, "--plot", plot
        report = CliRunner().invoke(main, list(map(str, arguments))).stdout
    assert "p-value: 0.001, the least possible" in report and "Size: the shift is" in report
    assert f"  {PRICE}  " in report and "in 20% of rows" in report
    assert f">{PRICE}: score" in plot.read_text() and r">$\east$<" in plot.read_text()


def test_the_plot_names_whole_numbers_by_their_values(tmp_path):
    import matplotlib

    paths, rng = (tmp_path / "old.csv", tmp_path / "new.csv"), np.random.default_rng(0)
    for path, most in zip(paths, (45, 43), strict=True):
        pd.DataFrame({"size": rng.integers(41, most, 400)}).to_csv(path, index=False)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        invoke("drift", *paths, *OPTIONS, "--plot", plot := tmp_path / "drift.svg")
    assert all(f">{size}<" in plot.read_text() for size in range(41, 45))


def test_arrays_with_a_saved_rule_give_what_the_library_gives(tmp_path):
    X, Y, rule = normal_rows(90, 2), normal_rows(50, 2, seed=1) + np.eye(2)[1], make_rule(2, 16)
    paths = tmp_path / "x.npy", tmp_path / "y.npy"
    np.save(paths[0], X)
    np.save(paths[1], Y)
    rule.save(tmp_path / "rule.npz")
    flags = "--rule", tmp_path / "rule.npz", "--exact", "--biased", "--permutations", 0
    _, found, _ = invoke("drift", *paths, *flags, "--plot", tmp_path / "drift.png")
    assert found["mmd2"] == mmd(X, Y, rule, exact=True, biased=True).mmd2
    assert (found["p_value"], list(found["columns"])) == (None, ["1", "0"])


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--fail-at", 0.0005), 2, "--permutations 1999 or more"),
        (("--fail-at", 0.05, "--permutations", 0), 2, "--permutations 19 or more"),
        (("--fail-at", 5), 2, "give a p-value"),
        (("--plot", "drift.txt"), 2, ".png"),
        (("--min-score", 0.1), 2, "needs --fail-at"),
        (("--by", "age", "--every", "1D"), 1, "needs dates or times"),
    ],
)
def test_mistakes_are_named(files, flags, status, message):
    found = invoke("drift", *files[:2], *flags)
    assert found[0] == status and message in found[1]["error"]


def test_workers_give_what_threads_give(files, request):
    arguments = "drift", *files[:2], *OPTIONS, "--effort", "none", "--seed", 3
    on_threads = invoke(*arguments)[:2]
    address = request.getfixturevalue("_cluster").scheduler_address
    assert invoke(*arguments, "--scheduler", address)[:2] == on_threads


def test_a_saved_reference_windows_and_the_least_score(files, tmp_path):
    saved, plot = tmp_path / "reference.npz", tmp_path / "windows.svg"
    assert invoke("reference", files[0], saved, "--n-features", 64)[0] == 0
    assert "is no reference" in invoke("reference", files[0], files[1])[2]
    status, found, _ = invoke("drift", saved, files[2], "--fail-at", 0.01)
    assert status == 3 and found["p_values"][PRICE] < 1e-6 and "spans" in found["changes"][PRICE]
    assert invoke("drift", saved, files[2], "--fail-at", 0.01, "--min-score", 5)[0] == 0
    days = pd.concat([table(1).assign(day="2024-03-01"), table(2, 3.0).assign(day="2024-03-03")])
    days.to_csv(tmp_path / "days.csv", index=False)
    options = "--by", "day", "--every", "1D", "--plot", plot, "--fail-at", 0.01
    status, found, said = invoke("drift", saved, tmp_path / "days.csv", *options)
    assert status == 3 and "1 windows between" in said and plot.stat().st_size
    verdicts = [(one["window"], one["p_value"] <= 0.01) for one in found["windows"]]
    assert verdicts == [("2024-03-01", False), ("2024-03-03", True)]


def test_a_window_may_lack_a_score_that_the_others_have(tmp_path):
    old, new = table(0), table(1).assign(day=np.repeat(["a", "b"], 150))
    model = fit_model(old, "site", 16, effort="none")
    fit_reference(old, model=model, n_features=64).save(tmp_path / "reference.npz")
    new.loc[150:, "site"] = "west"
    new.to_parquet(tmp_path / "new.parquet")
    status, found, _ = invoke(
        "drift", tmp_path / "reference.npz", tmp_path / "new.parquet", "--by", "day"
    )
    assert status == 0
    assert ["log_loss" in window["scores"] for window in found["windows"]] == [True, False]


def test_scores_stand_beside_those_of_the_held_out_rows(tmp_path):
    old, new = table(0), table(1).assign(day=np.repeat(["a", "b"], 150))
    model = fit_model(old, "age", 16, effort="none")
    fit_reference(old, model=model, n_features=32, effort="none").save(tmp_path / "reference.npz")

    def report(rows, *flags):
        rows.to_csv(tmp_path / "new.csv", index=False)
        paths = tmp_path / "reference.npz", tmp_path / "new.csv"
        return CliRunner().invoke(main, ["drift", *map(str, paths), *flags]).stdout

    held = f"{model.validation['rmse']:.4g}"
    assert f" (held out: {held})" in report(new)
    assert report(new, "--by", "day").endswith(f"On the model's held-out rows: rmse {held}\n")
    unscored = report(new.drop(columns="age"), "--by", "day")
    assert "prediction" in unscored and "held-out" not in unscored
    assert "weighted" not in report(new)
    for weights in {"class_weight": "balanced"}, {"sample_weight": 1 + np.arange(300) % 3}:
        model = fit_model(old, "site", 16, effort="none", **weights)
        reference = fit_reference(old, model=model, n_features=32, effort="none")
        reference.save(tmp_path / "reference.npz")
        assert "held-out scores are weighted" in report(new)


def drawn(old, new, **options):
    """The words on a column's change, and the axes and the labels of its histogram."""
    from srff_dask.cli.plot import draw_drift

    tables = ({"it": np.array(cells), "flag": np.arange(len(cells)) % 2} for cells in (old, new))
    found = mmd(*tables, n_features=32, effort="none", **options)
    axes = draw_drift(found).axes[1]
    return found.changes["it"], axes, [label.get_text() for label in axes.get_xticklabels()]


def test_the_plot_gives_the_length_of_a_text_in_words():
    rng, words = np.random.default_rng(0), [a + b for a in "bdklm" for b in ("at", "og", "un")]

    def texts(least, most):
        return [" ".join(rng.choice(words, n)) for n in rng.integers(least, most + 1, 300)]

    assert drawn(texts(4, 5), texts(6, 7))[2] == [f"{n} words" for n in (4, 5, 6, 7)]
    axes = drawn(texts(20, 100), texts(100, 200), types={"it": "text"})[1]
    assert axes.get_xlabel().startswith("words") and 180 < axes.get_xlim()[1] < 230


def test_bars_of_close_numbers_have_different_names():
    values = np.resize([1000.1, 1000.2, 1000.3], 300)
    assert len(set(drawn(values, values.clip(max=1000.2))[2])) == 3


def test_times_are_told_and_drawn_as_times():
    rng, start = np.random.default_rng(0), np.datetime64("2024-03-01")
    for most in 5, 90:
        labels = drawn(*(start + rng.integers(0, n, 300) for n in (most, most // 2)))[2]
        assert all("2024-0" in label for label in labels)
    old, new = (rng.integers(0, 120, 300) + 60 * hour for hour in (9, 10))
    change, _, labels = drawn(*([f"{m // 60:02}:{m % 60:02}:00" for m in ms] for ms in (old, new)))
    assert re.fullmatch(r"median (09|10):\d\d:\d\d → 1[01]:\d\d:\d\d", change)
    assert all(re.search(r"\d\d:\d\d:\d\d", label) for label in labels)
    change = drawn(*(start + minutes.astype("m8[m]") for minutes in (old, new)))[0]
    assert re.fullmatch(r"median 2024-03-01 [\d:]{8} → 2024-03-01 [\d:]{8}", change)


def test_equal_columns_have_no_change():
    values = normal_rows(300, 1) + 50
    assert mmd(values, values, n_features=32, effort="none").changes == {0: "no change"}
