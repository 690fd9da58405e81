"""Models that take files, as the commands do, and the ids and codes in those files."""

import json
import subprocess
import sys
import threading
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask import SrffWarning, update_model, write_predictions
from srff_dask.models.model import predictor_of
from srff_dask.rules.learning.sampling import LearningProblem, draw
from srff_dask.rules.learning.settings import LearningRequest
from srff_dask.sklearn import FourierClassifier

SMALL = {"n_features": 32, "effort": "none"}
LONG_IDS = [1_700_000_000_000_000_001 + i for i in range(3)]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(n, seed=0):
    """The load tells which of three kinds a row is, in turn."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["load", "speed"])
    return table.assign(load=0.1 * table["load"] + np.arange(n) % 3)


def written(table, name):
    getattr(table, "to_csv" if name.endswith("csv") else "to_parquet")(name, index=False)
    return name


def test_every_method_takes_a_path_or_an_input_with_options():
    table = rows(120).assign(junk=np.arange(120) % 5, y=lambda t: t["load"] - t["speed"])
    table.to_csv("in.csv", index=False, sep=";", decimal=",")
    files = srff.open_input("in.csv", drop=["junk"], decimal=",")
    model, wanted = srff.fit_model(files, "y", **SMALL), table.drop(columns="junk")
    assert model.rule.columns == ("load", "speed")
    found = model.predict(files)
    assert isinstance(found, da.Array)
    np.testing.assert_allclose(found, model.predict(wanted))
    path = written(table, "in.parquet")
    np.testing.assert_allclose(
        model.predict_quantiles(path, 0.1), model.predict_quantiles(wanted, 0.1)
    )
    np.testing.assert_allclose(model.sample(path), model.sample(wanted))
    np.testing.assert_allclose(
        model.update(path).predict(wanted), model.update(wanted, "y").predict(wanted)
    )
    done = write_predictions(path, model, "out.csv", keep="junk")
    assert done.columns == ["junk", "prediction", "std"] and done.scores["n_rows"] == 120


def test_a_target_beside_an_array_and_one_at_a_position():
    X = rows(100).to_numpy()
    np.savez("beside.npz", X=X, y=X[:, 0])
    np.save("within.npy", np.column_stack([X, X[:, 0]]))
    for path, y in ("beside.npz", "y"), ("within.npy", 2):
        model = srff.fit_model(path, y, **SMALL).update(path)
        np.testing.assert_allclose(model.predict(path), X[:, 0], atol=0.05)
        assert write_predictions(path, model, "out.csv").scores["rmse"] < 0.02


@pytest.mark.parametrize(
    ("name", "labels", "classes"),
    [
        ("in.csv", LONG_IDS, list(map(str, LONG_IDS))),
        ("in.parquet", pd.array(LONG_IDS, "Int64"), LONG_IDS),
        ("in.csv", [10**25 + i for i in range(3)], [str(10**25 + i) for i in range(3)]),
        ("in.csv", ["250.1", "250.10", "401.9"], None),
        ("in.csv", ["01", "1", "2"], None),
        ("in.parquet", list(map(Decimal, LONG_IDS)), LONG_IDS),
        ("in.csv", ["0.0", "1.0", "2.0"], [0, 1, 2]),
        ("in.csv", ["0.5", "1.5", "2"], [0.5, 1.5, 2]),
    ],
)
def test_class_labels_keep_their_spelling(name, labels, classes):
    table = rows(90).assign(
        code=pd.concat(
            [pd.Series(labels, dtype=getattr(labels, "dtype", object))] * 30, ignore_index=True
        )
    )
    table.loc[89, "code"] = None
    with pytest.warns(SrffWarning, match="1 of 90 rows have no target"):
        model = srff.fit_model(written(table, name), "code", task="classification", **SMALL)
        model.update(name).save("model.npz")
    assert srff.load_model("model.npz").classes.tolist() == (classes or labels)
    assert write_predictions(name, "model.npz", "out.csv").scores["accuracy"] == 1
    assert pd.read_csv("out.csv", dtype=str)["prediction"].nunique() == 3


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("in.csv", LONG_IDS),
        ("in.parquet", pd.array([*LONG_IDS[:2], None], "Int64")),
        ("in.csv", ["250.1", "250.10", "250.100"]),
        ("in.csv", ["01", "1", "001"]),
        ("in.parquet", list(map(Decimal, LONG_IDS))),
    ],
)
def test_groups_stay_apart(name, groups):
    table = rows(90).assign(site=pd.concat([pd.Series(groups)] * 30, ignore_index=True))
    problem = LearningProblem(written(table, name), "speed", groups="site")
    split = draw(problem, LearningRequest()).split
    assert [len(part) for part in (split.training, split.validation, split.calibration)] == [30] * 3


def test_whole_labels_and_groups_are_the_same_with_a_point_as_without():
    table = rows(90).assign(code=np.arange(90) % 3, site=np.arange(90) // 5 % 3)
    written(table, "a.csv"), written(table.astype(float).assign(speed=-table["speed"]), "b.csv")
    problem = LearningProblem("*.csv", "code", task="classification", groups="site")
    sample = draw(problem, LearningRequest())
    assert sample.examples.classes.tolist() == [0, 1, 2] and len(sample.split.training) == 60


def test_a_label_that_would_be_missing_in_a_feature_is_named_until_it_is_stated():
    path = written(rows(90).assign(answer=["?", "no", "yes"] * 30), "in.csv")
    with pytest.warns(SrffWarning, match=r"holds '\?', which counts as a class.*--na-values"):
        assert len(srff.fit_model(path, "answer", **SMALL).classes) == 3
    assert len(srff.fit_model(path, "answer", types={"answer": "category"}, **SMALL).classes) == 3
    with pytest.warns(SrffWarning, match="30 of 90 rows have no target"):
        srff.fit_model(path, "answer", na_values={"answer": "?"}, **SMALL).save("model.npz")
        assert update_model(path, "model.npz").classes.tolist() == ["no", "yes"]


def test_a_column_that_hardly_matters_spoils_nothing_far_from_its_range():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.normal(size=(2000, 4)), columns=[*"abcd"])
    y = (
        np.sin(2 * table["a"]) * table["b"] + table["c"] * table["d"] + 0.3 * rng.normal(size=2000)
        > 0
    )
    table["sent_at"] = 1_650_000_000 + 500 * np.r_[0:1000, 30_000:31_000]
    model = FourierClassifier(128, effort="quick").fit(table[:1000], y[:1000])
    then = table[1000:].assign(sent_at=table["sent_at"][:1000].to_numpy())
    assert model.feature_importances_[-1] < 0.01
    assert model.score(table[1000:], y[1000:]) > model.score(then, y[1000:]) - 0.02
    with pytest.warns(SrffWarning, match="far beyond the training range of column 'a'"):
        model.score(table[:50].assign(a=100.0), y[:50])


def test_two_updates_at_once_lose_no_rows(monkeypatch):
    """The second runs from start to end while the first is between loading and saving."""
    first, second, third = (rows(n, n).assign(y=n) for n in (100, 200, 400))
    srff.fit_model(first.assign(y=first["load"]), "y", **SMALL).save("model.npz")
    update, other = (
        srff.Model.update,
        threading.Thread(target=update_model, args=(third, "model.npz")),
    )

    def interrupted(*arguments, **options):
        monkeypatch.setattr(srff.Model, "update", update)
        other.start()
        other.join()
        return update(*arguments, **options)

    monkeypatch.setattr(srff.Model, "update", interrupted)
    update_model(second, "model.npz")
    assert predictor_of(srff.load_model("model.npz")).moments.weight == 700


def test_one_row_of_a_frame_is_a_row():
    table = rows(100).assign(town=["Ayr", "Ely"] * 50)
    model = srff.fit_model(table, "speed", **SMALL)
    np.testing.assert_array_equal(model.predict(table.iloc[5]), model.predict(table.iloc[[5]]))
    np.testing.assert_array_equal(*map(model.rule.transform, (table.iloc[5], table.iloc[[5]])))


def test_the_mean_keeps_to_the_floor_until_an_update_goes_below_it():
    table = rows(300)
    y, new = np.maximum(table["speed"], 0), rows(300, 1)
    model = srff.fit_model(table, y, **SMALL)
    assert model.predict(new).min() == model.sample(new, 5).min() == 0
    lower = model.update(table, y - 4)
    assert lower.predict_quantiles(new, 0.05).min() < lower.predict(new).min() < -1.5


@pytest.mark.parametrize(("least", "version"), [(0, 4), (100, 3), (-1, 3)])
def test_a_model_has_format_4_only_if_it_reaches_its_floor(least, version):
    table = rows(200)
    srff.fit_model(table, least + np.maximum(table["speed"], 0), **SMALL).save("model.npz")
    assert json.loads(np.load("model.npz")["metadata"].item())["format_version"] == version


def test_loading_a_model_and_using_it_in_memory_imports_no_dask():
    table = rows(100).assign(town=["Ayr", "Ely"] * 50)
    srff.fit_model(table, "speed", **SMALL).save("model.npz")
    script = """if True:
        import pickle, sys, srff_dask as srff
        model, row = srff.load_model("model.npz"), {"load": [1.0], "town": ["Ayr"]}
        model = pickle.loads(pickle.dumps(model))
        model.predict(row, return_std=True), model.predict_quantiles(row, 0.1), model.sample(row)
        model.explain(row)
        print(model, sorted({"dask", "distributed", "zarr"} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith(" []\n")
