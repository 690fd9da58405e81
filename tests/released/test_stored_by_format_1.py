"""What the release of format 1 pickled or left unfinished still works. Never regenerate it."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from tests.support import chunks_rewritten, invoke, plain_features, stamps

# scikit-learn warns of any pickle that another of its versions wrote.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

FIXTURES = Path(__file__).parent / "format_1"
TABLE, GIVEN = pd.read_csv(FIXTURES / "rows.csv"), dict(np.load(FIXTURES / "outputs.npz"))


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["rule", "hadamard_rule", "transformer"])
def test_a_pickle_gives_the_features_it_gave(name):
    np.testing.assert_allclose(unpickled(name).transform(TABLE), GIVEN[name], atol=1e-13)


def test_a_pickled_rule_saves_as_itself(tmp_path):
    rule = unpickled("rule")
    rule.save(tmp_path / "rule.npz")
    assert srff.load_rule(tmp_path / "rule.npz") == rule
    assert rule.columns == ("a", "b", "c")


def test_a_pickled_regressor_predicts_what_it_did():
    mean, std = unpickled("ridge").predict(TABLE, return_std=True)
    np.testing.assert_allclose(mean, GIVEN["ridge"], atol=1e-12)
    np.testing.assert_allclose(std, GIVEN["ridge_std"], atol=1e-12)


def test_a_pickled_classifier_predicts_what_it_did():
    model = unpickled("classifier")
    np.testing.assert_array_equal(model.predict(TABLE), GIVEN["classifier"])
    scores = model.decision_function(TABLE)
    np.testing.assert_allclose(scores, GIVEN["classifier_scores"], atol=1e-12)


@pytest.mark.parametrize("name", ["transformer", "ridge", "classifier"])
def test_a_pickled_estimator_can_be_cloned_and_fitted_again(name):
    from sklearn.base import clone

    y = GIVEN["classifier" if name == "classifier" else "ridge"]
    for estimator in unpickled(name), clone(unpickled(name)):
        assert estimator.fit(TABLE, y).rule_.n_features == 16


def test_an_unfinished_job_array_is_finished(tmp_path):
    store = shutil.copytree(FIXTURES / "job_array.zarr", tmp_path / "z.zarr")
    before = stamps(store)
    for part in range(3):
        work = "work", store, "--part", part, "--of", 3, "--input", FIXTURES / "rows.csv"
        assert invoke(*work)[0] == 0
    assert invoke("finalize", store)[0] == 0
    assert chunks_rewritten(before, store) == [3, 4, 5, 6, 7]
    np.testing.assert_allclose(plain_features(store), GIVEN["job_array"], atol=1e-13)
