"""Wide rows get Hadamard rotations with a low-rank correction, unless that gives up too much."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import zarr

import srff_dask as srff
from srff_dask.theory.quadrature.hadamard import HadamardNodes
from tests.support import dense_features, dense_relative_error, normal_rows, plain_features

# Like images: most of the variance is in a few directions, none of them a column.
X = normal_rows(2300, 256) / np.arange(1, 257) ** 0.5 @ normal_rows(256, 256, seed=1)
TRAIN, TEST = X[300:], X[:300]


@pytest.fixture(scope="module")
def rule():
    return srff.fit_rule(TRAIN, 512)


def test_the_default_is_structured_and_nearly_as_faithful_as_the_dense_rule(rule):
    dense = srff.fit_rule(TRAIN, 512, method="dense")
    untuned = srff.make_rule(256, 512, rule.sigma, "sr-sorf")
    assert isinstance(rule._nodes, HadamardNodes)
    assert isinstance(dense._nodes, np.ndarray)
    error = dense_relative_error(TEST, rule)
    assert error < 1.2 * dense_relative_error(TEST, dense)
    assert error < 0.9 * dense_relative_error(TEST, untuned)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-12)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_its_features_are_those_of_its_nodes(rule, dtype, tolerance, form):
    rows = TEST[:77].astype(dtype)
    found = rule.transform(form(rows))
    np.testing.assert_allclose(found, dense_features(rows, rule), atol=tolerance)


def test_it_is_saved_in_a_format_that_releases_refuse(tmp_path, rule):
    rule.save(tmp_path / "rule.npz")
    srff.featurize(TEST, rule, tmp_path / "z")
    assert zarr.open_group(tmp_path / "z").attrs["srff_dask"]["format_version"] == 3
    loaded = srff.load_rule(tmp_path / "rule.npz"), srff.load_rule(tmp_path / "z")
    for again in *loaded, pickle.loads(pickle.dumps(rule)):
        np.testing.assert_array_equal(again.transform(TEST), plain_features(tmp_path / "z"))
