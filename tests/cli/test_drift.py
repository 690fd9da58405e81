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
