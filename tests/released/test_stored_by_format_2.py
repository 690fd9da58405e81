"""What the release of format 2 stored, saved or pickled still works. Never regenerate it."""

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

# scikit-learn warns of any pickle that another of its versions wrote.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

FIXTURES = Path(__file__).parent / "format_2"
TABLE, GIVEN = pd.read_csv(FIXTURES / "rows.csv"), dict(np.load(FIXTURES / "outputs.npz"))
# Among these rows are an unseen category, gaps, and values beyond the training rows'.
NEW = pd.read_csv(FIXTURES / "new.csv")
RAW, NUMBERS = ["a", "b", "c", "site"], ["a", "b"]


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def in_every_form(name, load, tmp_path):
    """From its file and its pickle, and each of those saved and pickled again today."""
    for old in load(FIXTURES / f"{name}.npz"), unpickled(name):
        old.save(tmp_path / "again.npz")
        yield from (old, load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(old)))


def assert_given(name, values):
    np.testing.assert_allclose(values, GIVEN[name], atol=1e-11)


@pytest.mark.parametrize("name", ["encoded_rule", "compact_rule", "matern_rule", "learned_rule"])
def test_a_rule_gives_the_features_it_gave(name, tmp_path):
    for rule in in_every_form(name, srff.load_rule, tmp_path):
        assert_given(name, rule.transform(NEW))
    with np.load(tmp_path / "again.npz") as again, np.load(FIXTURES / f"{name}.npz") as first:
        assert again["metadata"] == first["metadata"]


def test_an_encoding_keeps_its_members():
    encoding = unpickled("encoded_rule").encoding
    assert encoding.names == ("a", "b", "c", "site=east", "site=north", "site=west")
    assert (encoding.categories, encoding.vectors) == ({3: ("east", "north", "west")}, {})
    assert encoding.filled == ("c",)
    np.testing.assert_allclose(encoding.fills, [*TABLE[["a", "b", "c"]].mean(), 0, 0, 0])


@pytest.mark.parametrize("name", ["regression", "process", "targets"])
def test_a_regression_model_predicts_what_it_did(name, tmp_path):
    for model in in_every_form(f"{name}_model", srff.load_model, tmp_path):
        mean, std = model.predict(NEW[RAW], return_std=True)
        assert_given(name, mean)
        assert_given(f"{name}_std", std)
        assert_given(f"{name}_importance", model.importance)
        assert model.task == "regression" and model.validation["rmse"] > 0


@pytest.mark.parametrize(("name", "X"), [("classes", NEW), ("truths", NEW[NUMBERS].to_numpy())])
def test_a_model_of_classes_predicts_what_it_did(name, X, tmp_path):
    for model in in_every_form(f"{name}_model", srff.load_model, tmp_path):
        assert model.predict(X).tolist() == GIVEN[name].tolist()
        assert_given(f"{name}_proba", model.predict_proba(X))


def test_the_command_predicts_with_a_saved_model(tmp_path):
    output = tmp_path / "out.csv"
    model = FIXTURES / "regression_model.npz"
    status, found, _ = invoke("predict", FIXTURES / "new.csv", model, output)
    assert status == 0 and found["scores"]["n_rows"] == len(NEW)
    assert_given("regression", pd.read_csv(output)["prediction"])


@pytest.mark.parametrize(
    ("name", "columns"), [("transformer", NUMBERS), ("encoded_transformer", RAW), ("pca", NUMBERS)]
)
def test_a_pickled_transformer_gives_what_it_gave(name, columns):
    assert_given(name, unpickled(name).transform(NEW[columns]))


@pytest.mark.parametrize(("name", "columns"), [("ridge", NUMBERS), ("regressor", RAW)])
def test_a_pickled_regressor_predicts_what_it_did(name, columns):
    mean, std = unpickled(name).predict(NEW[columns], return_std=True)
    assert_given(name, mean)
    assert_given(f"{name}_std", std)


def test_pickled_classifiers_predict_what_they_did():
    ridge, learner = unpickled("ridge_classifier"), unpickled("classifier")
    assert ridge.predict(NEW[NUMBERS]).tolist() == GIVEN["ridge_classifier"].tolist()
    assert_given("ridge_classifier_scores", ridge.decision_function(NEW[NUMBERS]))
    assert learner.predict(NEW[RAW]).tolist() == GIVEN["classifier"].tolist()
    assert_given("classifier_proba", learner.predict_proba(NEW[RAW]))


@pytest.mark.parametrize(
    "name", ["transformer", "pca", "ridge", "ridge_classifier", "regressor", "classifier"]
)
def test_a_pickled_estimator_can_be_cloned_and_fitted_again(name):
    y = TABLE["grade" if "classifier" in name else "price"]
    for estimator in unpickled(name), clone(unpickled(name)):
        assert estimator.set_params(effort="none").fit(TABLE[NUMBERS], y).rule_.n_features == 16


def test_a_finished_store_opens_and_grows(tmp_path):
    store = shutil.copytree(FIXTURES / "finished.zarr", tmp_path / "z.zarr")
    np.testing.assert_array_equal(srff.open_features(store), GIVEN["finished"])
    assert invoke("verify", store)[0] == 0
    before = stamps(store)
    pd.concat([TABLE, NEW]).to_csv(tmp_path / "more.csv", index=False)
    assert invoke("featurize", tmp_path / "more.csv", store)[0] == 0
    assert chunks_rewritten(before, store) == [5]
    np.testing.assert_array_equal(plain_features(store)[:160], GIVEN["finished"])


@pytest.mark.parametrize("as_job_array", [True, False])
def test_an_unfinished_store_is_finished(as_job_array, tmp_path):
    store = shutil.copytree(FIXTURES / "unfinished.zarr", tmp_path / "z.zarr")
    before, source = stamps(store), FIXTURES / "rows.csv"
    if as_job_array:
        assert invoke("work", store, "--part", 1, "--of", 2, "--input", source)[0] == 0
    assert invoke(*(("finalize", store) if as_job_array else ("featurize", source, store)))[0] == 0
    assert chunks_rewritten(before, store) == [3, 4]
    assert_given("unfinished", plain_features(store))


@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("compact_rule", "projection"),
        ("truths_model", "classes"),
        ("regression_model", "onset"),
        ("regression_model", "intercept_variance"),
    ],
)
def test_a_file_with_a_member_lost_or_spoilt_is_refused(tmp_path, name, member):
    arrays = dict(np.load(FIXTURES / f"{name}.npz"))
    if arrays.pop(member, None) is None:
        arrays["metadata"] = json.dumps(json.loads(arrays["metadata"].item()) | {member: np.nan})
    np.savez(tmp_path / "damaged.npz", **arrays)
    with pytest.raises(srff.SrffError, match="damaged"):
        (srff.load_rule if "rule" in name else srff.load_model)(tmp_path / "damaged.npz")
