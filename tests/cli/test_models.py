import csv

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

import srff_dask as srff
from srff_dask.cli import main
from tests.support import contents, invoke, normal_rows, run_command

QUICK = "--n-features=32", "--effort=none", "--no-progress"
X = normal_rows(300, 2).round(4)
SITES = np.array(["north", "south", "east"])[np.arange(300) % 3]
TABLE = pd.DataFrame(
    {
        "id": [f"{i:04}" for i in range(300)],
        "$a^$": X[:, 0],
        "b": np.where(np.arange(300) % 20, X[:, 1], np.nan),
        "site": SITES,
        "price": np.sin(X[:, 0]) + 3 * (SITES == "east"),
        "grade": np.where(X[:, 0] > 0, "=high", "low/er"),
    }
)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    TABLE.to_csv(folder / "in.csv", index=False)
    for target, other in ("price", "grade"), ("grade", "price"):
        options = "--target", target, "--drop", f"id,{other}", "--plot", folder / f"{target}.svg"
        status, report, _ = invoke("train", folder / "in.csv", folder / target, *options, *QUICK)
        assert status == 0, report
    return folder


def test_train_gives_the_model_of_fit_model(trained):
    model = srff.fit_model(TABLE.drop(columns=["id", "grade"]), "price", 32, effort="none")
    np.testing.assert_allclose(
        srff.load_model(trained / "price").predict(TABLE), model.predict(TABLE)
    )


def test_train_tells_what_it_did_beside_a_constant_guess(trained, tmp_path):
    options = "--target", "PRICE", "--columns", "$a^$,b,site", "--workers", 2
    done = run_command("train", trained / "in.csv", tmp_path / "m", *options, *QUICK)
    assert done.returncode == 0, done.stderr
    for words in (
        "constant guess",
        "missing, imputed and marked",
        "categories  ",
        "33 rows held out",
    ):
        assert words in done.stdout
    assert done.stdout.split("matter most")[1].split()[1] == "site"


def test_names_in_a_plot_stay_text(trained):
    assert "$a^$" in (trained / "price.svg").read_text()
    assert "=high" in (trained / "grade.svg").read_text()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "zarr"])
def test_predict_writes_row_for_row_and_scores(trained, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("srff_dask.io.formats.csv.TEXT_BLOCK_BYTES", 512)
    output, arguments = tmp_path / f"out.{suffix}", (trained / "in.csv", trained / "price")
    for _ in range(2):
        status, report, _ = invoke("predict", *arguments, output, "--keep", "id,site")
        assert status == 0, report
    if suffix == "zarr":
        found = {name: array[:] for name, array in zarr.open_group(output).arrays()}
    else:
        found = (
            pd.read_csv(output, dtype={"id": str}) if suffix == "csv" else pd.read_parquet(output)
        )
    mean, std = srff.load_model(trained / "price").predict(TABLE, return_std=True)
    np.testing.assert_allclose([found["prediction"], found["std"]], [mean, std], atol=1e-9)
    assert list(found["id"]) == list(TABLE.id) and list(found["site"]) == list(SITES)
    assert report["scores"]["rmse"] == pytest.approx(np.sqrt(np.mean((mean - TABLE.price) ** 2)))
    assert [path.name for path in tmp_path.iterdir()] == [output.name]


def test_text_stays_text_in_a_spreadsheet(trained, tmp_path):
    notes = ["=1+1", "-5", "@x", "+a", "plain", "\t=b"] * 50
    TABLE.drop(columns="grade").assign(**{"=note": notes}).to_parquet(tmp_path / "new.parquet")
    paths = tmp_path / "new.parquet", trained / "grade", tmp_path / "out.csv"
    status, report, _ = invoke("predict", *paths, "--keep", "=note")
    assert status == 0 and report["scores"] is None
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["'=note", "prediction", "probability_=high", "probability_low/er"]
    assert [row[0] for row in rows[:6]] == ["'=1+1", "-5", "'@x", "'+a", "plain", "'\t=b"]
    assert {row[1] for row in rows} == {"'=high", "low/er"}


def test_a_classifier_is_scored_and_its_labels_name_no_folder(trained, tmp_path):
    status, report, _ = invoke(
        "predict", trained / "in.csv", trained / "grade", tmp_path / "o.zarr"
    )
    right = srff.load_model(trained / "grade").predict(TABLE) == TABLE.grade
    assert status == 0 and report["scores"]["accuracy"] == pytest.approx(right.mean())
    names = {array.attrs["column"] for _, array in zarr.open_group(tmp_path / "o.zarr").arrays()}
    assert names == set(report["columns"])


@pytest.mark.parametrize("suffix", ["csv", "zarr"])
def test_a_late_bad_row_leaves_the_old_output(trained, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("srff_dask.io.formats.csv.TEXT_BLOCK_BYTES", 256)
    output = tmp_path / f"out.{suffix}"
    assert invoke("predict", trained / "in.csv", trained / "price", output)[0] == 0
    TABLE.assign(b=[*X[:-1, 1], np.inf]).to_csv(tmp_path / "bad.csv", index=False)
    before = contents(tmp_path)
    status, report, _ = invoke("predict", tmp_path / "bad.csv", trained / "price", output)
    assert status == 1 and "'b'" in report["error"] and contents(tmp_path) == before


def test_nothing_is_written_over(trained, tmp_path):
    source, model = trained / "in.csv", trained / "price"
    (tmp_path / "link.csv").symlink_to(source)
    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_array(tmp_path / "other.zarr", data=X)
    TABLE.to_csv(tmp_path / "data.csv")
    TABLE.to_parquet(tmp_path / "data.parquet")
    before = contents(trained), contents(tmp_path)
    for arguments, message in [
        (("predict", source, model, source), "over or into the input"),
        (("predict", trained / "i*.csv", model, source), "holds no predictions"),
        (("predict", source, model, tmp_path / "link.csv"), "over or into the input"),
        (("predict", source, model, tmp_path / "other.zarr"), "holds no predictions"),
        (("predict", source, model, tmp_path / "data.csv"), "holds no predictions"),
        (("predict", source, model, tmp_path / "data.parquet"), "holds no predictions"),
        (
            ("train", source, tmp_path / "m.png", "--target=b", "--plot", tmp_path / "m.png"),
            "the plot",
        ),
        (("predict", source, model, tmp_path / "out.txt"), "must end in"),
        (("train", source, source, "--target=price"), "over or into the input"),
        (("train", source, tmp_path / "notes.txt", "--target=price"), "is no model"),
        (("train", source, tmp_path / "m", "--target=cost"), "'cost'"),
    ]:
        status, report, _ = invoke(*arguments)
        assert status == 1 and message in report["error"], arguments
    assert (contents(trained), contents(tmp_path)) == before


def test_few_whole_numbers_bring_a_hint_and_a_position_names_the_target(tmp_path):
    np.save(tmp_path / "x.npy", np.column_stack([X[:, 0] > 0, X]))
    command = "train", tmp_path / "x.npy", tmp_path / "m", "--target=0", *QUICK
    _, report, said = invoke(*command)
    assert report["task"] == "regression" and "--task classification" in said
    _, report, said = invoke(*command, "--task=classification")
    assert report["classes"] == [0, 1] and "--task" not in said
    status, report, _ = invoke("predict", tmp_path / "x.npy", tmp_path / "m", tmp_path / "o.csv")
    assert status == 0 and report["scores"]["accuracy"] > 0.95, report


def test_a_target_by_position_is_scored_only_where_it_is(tmp_path):
    y = np.sin(X[:, 1])
    np.save(tmp_path / "full.npy", np.column_stack([np.arange(300), y, X]))
    np.save(tmp_path / "bare.npy", X)
    _, report, _ = invoke(
        "train", tmp_path / "full.npy", tmp_path / "m", "--target=1", "--drop=0", *QUICK
    )
    assert list(report["importance"]) == ["3", "2"]
    for name, drop in ("full", ["--drop=0"]), ("full", ["--drop=0,1"]), ("bare", []):
        paths = tmp_path / f"{name}.npy", tmp_path / "m", tmp_path / "o.csv"
        scores = invoke("predict", *paths, *drop)[1]["scores"]
        np.testing.assert_allclose(pd.read_csv(paths[2]).prediction, y, atol=0.1)
        assert scores["r2"] > 0.99 if drop == ["--drop=0"] else scores is None


def test_a_target_beside_the_matrix_is_learned_and_scored(tmp_path):
    np.savez(tmp_path / "d.npz", X=X, y=np.sin(X[:, 1]))
    assert invoke("train", tmp_path / "d.npz", tmp_path / "m", "--target=y", *QUICK)[0] == 0
    _, report, _ = invoke("predict", tmp_path / "d.npz", tmp_path / "m", tmp_path / "o.parquet")
    assert report["scores"]["r2"] > 0.99


def test_a_kept_position_is_a_feature_or_an_id_as_the_options_say(tmp_path):
    y, ids = np.sin(X[:, 0]), np.arange(300)
    np.save(tmp_path / "full.npy", np.column_stack([X, y]))
    np.save(tmp_path / "ids.npy", np.column_stack([ids, X]))
    assert invoke("train", tmp_path / "full.npy", tmp_path / "m", "--target=2", *QUICK)[0] == 0
    for name, choice, kept in ("full", "--columns=0,1", X[:, 0]), ("ids", "--drop=0", ids):
        command = (
            "predict",
            tmp_path / f"{name}.npy",
            tmp_path / "m",
            tmp_path / "o.csv",
            "--keep=0",
        )
        assert "--columns" in invoke(*command)[1]["error"]
        assert (invoke(*command, choice)[1]["scores"] is None) == (name == "ids")
        found = pd.read_csv(tmp_path / "o.csv")
        np.testing.assert_allclose([found["0"], found.prediction], [kept, y], atol=0.1)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("price", "prediction is the sum of the effects and the base, {0:.6g}"),
        ("grade", "probability_low/er is the sum of the effects and the base, {1:.6g}"),
        (
            "site",
            "the predicted class's probability is the sum of the effects and its base: "
            "probability_east {0:.6g}, probability_north {1:.6g}, probability_south {2:.6g}",
        ),
        (
            ["price", "$a^$"],
            "each target's prediction is the sum of the effects and its base: "
            "prediction_price {0:.6g}, prediction_$a^$ {1:.6g}",
        ),
    ],
)
def test_explain_says_which_column_the_effects_add_up_to(target, words, tmp_path):
    paths = [tmp_path / name for name in ("in.csv", "model.npz", "out.csv")]
    TABLE.assign(probability_old=0.5).to_csv(paths[0], index=False)
    model = srff.fit_model(TABLE.drop(columns="id"), target, 32, effort="none")
    model.save(paths[1])
    arguments = ["predict", *map(str, paths), "--explain", "--keep", "probability_old"]
    line = "In each row, " + words.format(*np.ravel(model.explain(TABLE[:1]).base))
    assert line in CliRunner().invoke(main, arguments).stdout.splitlines()
