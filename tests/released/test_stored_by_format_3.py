"""What the release of format 3 stored, saved or pickled still works. Never regenerate it."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import srff_dask as srff
from tests.support import chunks_rewritten, invoke, plain_features, stamps

pytestmark = [
    # scikit-learn warns of any pickle that another of its versions wrote.
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
    pytest.mark.filterwarnings("ignore:.*far beyond the training range"),
]

FIXTURES = Path(__file__).parent / "format_3"
GIVEN = dict(np.load(FIXTURES / "outputs.npz"))
TOLD = json.loads((FIXTURES / "outputs.json").read_text())
# Every kind of column. The CSV files hold the same rows, without the vectors.
TABLE = pd.read_parquet(FIXTURES / "rows.parquet")
# Among these rows are unseen categories, new gaps, and values beyond the training rows'.
NEW = pd.read_parquet(FIXTURES / "new.parquet")
BOTH, SOME = (pd.concat([old, NEW], ignore_index=True) for old in (TABLE, TABLE[::12]))
RAW, NUMBERS = ["a", "b", "c", "site", "when"], ["a", "b"]
WATCHED = [*RAW, "id", "depth", "amount", "shop", "unix", "wait", "embedding", "note"]

RULES = ["prepared_rule", "timeless_rule", "encoded_rule", "learned_rule"]
REGRESSIONS = ["regression", "targets", "process", "counts", "process_counts", "timed", "grouped"]
CLASSIFIERS = ["truths", "classes"]
ESTIMATORS = ["transformer", "pca", "ridge", "ridge_classifier", "regressor", "classifier"]
# A store has four chunks of 128 rows, the last one short, and an unfinished one has the first two.
FINISHED = [
    "csv_plain",
    "csv_prepared",
    "parquet_prepared",
    "parquet_learned",
    "frame_half",
    "frame_times",
]
KEPT = ["id", "code", "when", "visits"]
TOLERANCES = {"float64": 1e-9, "float32": 1e-5, "float16": 5e-4}
# Models and drift tests compute in float32 in places.
SINGLE = 1e-4

plain_and_prepared = pytest.mark.parametrize(
    ("prefix", "columns"), [("", NUMBERS), ("prepared_", RAW)], ids=["plain", "prepared"]
)


def encoded_numbers(rule, table):
    """The only private call here. Follow it when it moves."""
    from srff_dask.preprocessing.encoding import read_whole

    return read_whole(table, rule.encoding)[0]


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def in_every_form(name, load, tmp_path):
    """From its file and its pickle, and each of those saved and pickled again today."""
    for old in load(FIXTURES / f"{name}.npz"), unpickled(name):
        old.save(tmp_path / "again.npz")
        yield from (old, load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(old)))


def assert_close(values, expected, tolerance):
    assert np.shape(values) == expected.shape
    np.testing.assert_allclose(values, expected, rtol=tolerance, atol=tolerance)


def assert_given(name, values, tolerance=1e-9):
    assert_close(values, GIVEN[name], tolerance)


def assert_told(told, found):
    """Equal to what JSON made of it. An object may have gained members since."""
    if isinstance(told, dict):
        for key, value in told.items():
            assert_told(value, found[key] if hasattr(found, "keys") else getattr(found, key))
    elif isinstance(told, list):
        for pair in zip(told, found, strict=True):
            assert_told(*pair)
    else:
        assert found == (pytest.approx(told, SINGLE, 1e-6) if isinstance(told, float) else told)


def copied(name, tmp_path):
    return shutil.copytree(FIXTURES / f"{name}.zarr", tmp_path / "z.zarr")


def kept_by(name):
    return ["id", "code", "when", "zoned", "visits", "maybe", "size"] if "half" in name else KEPT


def featurize_again(table, store, name):
    srff.featurize(table, srff.load_rule(store), store, dtype=GIVEN[name].dtype, keep=kept_by(name))


def assert_holds(store, name, table):
    """The features that the release gave for every fifth old row, and all kept columns."""
    features, old = np.asarray(srff.open_features(store)), GIVEN[name]
    assert features.dtype == old.dtype and len(features) == len(table)
    assert_close(features[: len(TABLE) : 5], old, TOLERANCES[old.dtype.name])
    kept = srff.open_kept(store)
    assert list(kept) == kept_by(name)
    for column, values in kept.items():
        found, expected = pd.Series(values.compute()), table[column]
        if column in ("when", "zoned"):
            found, expected = (pd.to_datetime(times, utc=True) for times in (found, expected))
        assert found.isna().tolist() == expected.isna().tolist()
        # A text file's column with gaps is kept as it was spelt.
        if column == "visits":
            found = pd.to_numeric(found)
        assert found.dropna().tolist() == expected.dropna().tolist()


@pytest.mark.parametrize("name", RULES)
def test_a_rule_gives_the_numbers_and_features_it_gave(name, tmp_path):
    for rule in in_every_form(name, srff.load_rule, tmp_path):
        assert_given(f"{name}_numbers", encoded_numbers(rule, SOME), 1e-13)
        assert_given(name, rule.transform(SOME))
        assert list(rule.encoding.names) == TOLD[name]["names"]
        assert list(rule.columns) == TOLD[name]["columns"]
        assert (rule.curves is not None) == (name == "learned_rule")
        assert rule == unpickled(name)
    with np.load(tmp_path / "again.npz") as again, np.load(FIXTURES / f"{name}.npz") as first:
        assert again["metadata"] == first["metadata"]


def test_a_corrected_rule_gives_the_features_it_gave(tmp_path):
    for rule in in_every_form("corrected_rule", srff.load_rule, tmp_path):
        assert_given("corrected_rule", rule.transform(GIVEN["wide_rows"]))
        assert_given("corrected_rule_nodes", rule.nodes[::16])
    with np.load(tmp_path / "again.npz") as again:
        assert "corrections" in again and "nodes" not in again


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_store_opens_and_grows(name, tmp_path):
    store = copied(name, tmp_path)
    np.testing.assert_array_equal(srff.open_features(store)[::5], GIVEN[name])
    assert_holds(store, name, TABLE)
    assert invoke("verify", store)[0] == 0
    before, kind = stamps(store), name.split("_")[0]
    more = tmp_path / f"more.{kind}"
    if kind == "csv":
        _, later = (FIXTURES / "new.csv").read_bytes().split(b"\n", 1)
        more.write_bytes((FIXTURES / "rows.csv").read_bytes() + later)
    elif kind == "parquet":
        BOTH.to_parquet(more)
    if kind == "frame":
        featurize_again(BOTH, store, name)
    else:
        assert invoke("featurize", more, store)[0] == 0
    assert chunks_rewritten(before, store) == [3, 4]
    after = stamps(store)
    old_kept = [key for key in before if key.startswith("kept") and key[-4:] in ("/c/0", "/c/2")]
    assert old_kept and all(after[key] == before[key] for key in old_kept)
    assert_holds(store, name, BOTH)
    added = plain_features(store)[len(TABLE) :]
    assert_given(f"{name}_new", added, max(TOLERANCES[added.dtype.name], TOLERANCES["float32"]))


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("csv_plain", "rows.csv"),
        ("csv_times", "rows.csv"),
        ("parquet_prepared", "rows.parquet"),
        ("parquet_prepared", None),
        ("frame_prepared", "rows.parquet"),
        ("frame_prepared", None),
    ],
)
def test_an_unfinished_store_is_finished_by_the_command_or_from_a_frame(name, source, tmp_path):
    store = copied(f"unfinished_{name}", tmp_path)
    before = stamps(store)
    with pytest.raises(srff.SrffError):
        srff.open_features(store)
    if source:
        assert invoke("featurize", FIXTURES / source, store)[0] == 0
    else:
        featurize_again(TABLE, store, name)
    assert chunks_rewritten(before, store) == [2, 3]
    assert_holds(store, name, TABLE)


@pytest.mark.parametrize("as_job_array", [True, False])
def test_an_unfinished_job_array_is_finished(as_job_array, tmp_path):
    store = copied("job_array", tmp_path)
    before, source = stamps(store), FIXTURES / "rows.csv"
    for part in range(2 * as_job_array):
        assert invoke("work", store, "--part", part, "--of", 2, "--input", source)[0] == 0
    assert invoke(*(("finalize", store) if as_job_array else ("featurize", source, store)))[0] == 0
    assert chunks_rewritten(before, store) == [2, 3]
    assert_holds(store, "job_array", TABLE)


def updated(model, name):
    targets = list(model.targets)
    rows = NEW[TOLD[name]["columns"] + targets]
    return model.update(rows, targets if len(targets) > 1 else targets[0])


def assert_described(model, name):
    assert_told({key: TOLD[name][key] for key in ("task", "targets", "validation")}, model)
    assert_given(f"{name}_importance", model.importance)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_model_of_numbers_predicts_and_updates_as_it_did(name, tmp_path):
    for model in in_every_form(f"{name}_model", srff.load_model, tmp_path):
        assert_described(model, name)
        for key, version in (name, model), (f"{name}_updated", updated(model, name)):
            mean, std = version.predict(NEW, return_std=True)
            assert_given(key, mean, SINGLE)
            assert_given(f"{key}_std", std, SINGLE)
        assert_given(f"{name}_quantiles", model.predict_quantiles(NEW, [0.05, 0.5, 0.95]), SINGLE)
        assert_given(f"{name}_samples", model.sample(NEW, 2, seed=1), SINGLE)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_model_of_classes_predicts_and_updates_as_it_did(name, tmp_path):
    for model in in_every_form(f"{name}_model", srff.load_model, tmp_path):
        assert_described(model, name)
        assert model.predict(NEW).tolist() == GIVEN[name].tolist()
        assert_given(f"{name}_proba", model.predict_proba(NEW), SINGLE)
        assert_given(f"{name}_updated", updated(model, name).predict_proba(NEW), SINGLE)


@pytest.mark.parametrize("source", ["new.csv", "new.parquet"])
def test_the_commands_predict_with_a_saved_model_and_update_it(source, tmp_path):
    model = shutil.copy(FIXTURES / "regression_model.npz", tmp_path)
    status, found, _ = invoke("predict", FIXTURES / source, model, tmp_path / "out.csv")
    assert status == 0 and found["scores"]["n_rows"] == len(NEW)
    assert_given("regression", pd.read_csv(tmp_path / "out.csv")["prediction"], SINGLE)
    assert invoke("update", FIXTURES / source, model)[0] == 0
    assert_given("regression_updated", srff.load_model(model).predict(NEW), SINGLE)


def assert_windows(name, windows):
    assert list(map(str, windows)) == list(TOLD[name])
    assert_told(list(TOLD[name].values()), windows.values())


@pytest.mark.parametrize(
    ("name", "columns"), [("reference", WATCHED), ("plain_reference", NUMBERS)]
)
def test_a_reference_finds_the_drift_it_found(name, columns, tmp_path):
    for reference in in_every_form(name, srff.load_reference, tmp_path):
        found = srff.mmd(reference, NEW[columns], permutations=199)
        assert_told(TOLD[name], found)
        assert_given(f"{name}_witness", found.witness(NEW[columns]), SINGLE)
        windows = srff.monitor(reference, NEW[[*columns, "sold"]], "sold", permutations=199)
        assert_windows(f"{name}_windows", windows)


def test_pickled_results_of_drift_tests_keep_their_members():
    assert_told(TOLD["drift"], unpickled("drift"))
    assert_given("drift_witness", unpickled("drift").witness(NEW[RAW]))
    assert_windows("windows", unpickled("windows"))


@pytest.mark.parametrize(
    "name", ["plan", "kernel_error", "sampled_kernel_error", "spectral_deviation", "comparison"]
)
def test_a_pickled_result_keeps_its_members(name):
    result = unpickled(name)
    assert_told(TOLD[name], result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_pickled_scores_keep_their_members():
    assert dict(unpickled("validation")) == TOLD["regression"]["validation"]


@plain_and_prepared
@pytest.mark.parametrize("name", ["transformer", "pca"])
def test_a_pickled_transformer_gives_what_it_gave(name, prefix, columns):
    assert_given(prefix + name, unpickled(prefix + name).transform(NEW[columns]))


@plain_and_prepared
@pytest.mark.parametrize("name", ["ridge", "regressor"])
def test_a_pickled_regressor_predicts_what_it_did(name, prefix, columns):
    mean, std = unpickled(prefix + name).predict(NEW[columns], return_std=True)
    assert_given(prefix + name, mean, SINGLE)
    assert_given(f"{prefix}{name}_std", std, SINGLE)


@plain_and_prepared
def test_pickled_classifiers_predict_what_they_did(prefix, columns):
    ridge, learner = unpickled(f"{prefix}ridge_classifier"), unpickled(f"{prefix}classifier")
    X = NEW[columns]
    assert ridge.predict(X).tolist() == GIVEN[f"{prefix}ridge_classifier"].tolist()
    assert_given(f"{prefix}ridge_classifier_scores", ridge.decision_function(X))
    assert learner.predict(X).tolist() == GIVEN[f"{prefix}classifier"].tolist()
    assert_given(f"{prefix}classifier_proba", learner.predict_proba(X), SINGLE)


@plain_and_prepared
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_can_be_cloned_and_fitted_again(name, prefix, columns):
    X, y = TABLE[columns][:60], TABLE["grade" if "classifier" in name else "price"][:60]
    width = unpickled(prefix + name).rule_.n_features
    for estimator in unpickled(prefix + name), clone(unpickled(prefix + name)):
        assert estimator.set_params(effort="none").fit(X, y).rule_.n_features == width
