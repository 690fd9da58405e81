"""Stores that need what format 1 lacks: half precision, a kernel, or a projection."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import zarr

import srff_dask as srff
from tests.support import contents, dense_features, dense_kernel, normal_rows, plain_features

RULE, X = srff.make_rule(3, 16), normal_rows(30, 3)
COMPACT = replace(RULE, projection=normal_rows(16, 5))


@pytest.mark.parametrize(
    ("rule", "dtype", "version"),
    [
        (RULE, "float32", 1),
        (RULE, "float16", 2),
        (COMPACT, "float32", 2),
        (COMPACT, "float16", 2),
        (replace(RULE, kernel="matern", nu=2.5), "float64", 2),
    ],
)
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.filterwarnings("ignore:rounding to float16")
def test_the_version_and_the_features(tmp_path, rule, dtype, version, compress):
    grown, whole = tmp_path / "grown", tmp_path / "whole"
    for rows, store in (X[:10], grown), (X, grown), (X, whole):
        Z = srff.featurize(rows, rule, store, dtype=dtype, chunk_rows=8, compress=compress)
    assert contents(grown) == contents(whole) and srff.load_rule(whole) == rule
    assert zarr.open_group(whole, mode="r").attrs["srff_dask"]["format_version"] == version
    expected = dense_features(X, rule) @ (
        np.eye(16) if rule.projection is None else rule.projection
    )
    assert Z.dtype == plain_features(whole).dtype == dtype
    np.testing.assert_allclose(plain_features(whole), expected, rtol=np.finfo(dtype).eps, atol=1e-5)


def test_overwriting_gives_the_new_stores_version_and_members(tmp_path):
    srff.featurize(X, COMPACT, tmp_path / "z")
    for store in "z", "fresh":
        srff.featurize(X, RULE, tmp_path / store, overwrite=True)
    assert contents(tmp_path / "z") == contents(tmp_path / "fresh")


@pytest.mark.parametrize(("method", "dominates"), [("rff", False), ("sr-omc", True)])
def test_half_precision_warns_where_it_is_the_larger_error(tmp_path, method, dominates):
    rows, rule = normal_rows(300, 1), srff.make_rule(1, 64, 4.0, method, 16 if dominates else None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        Z = srff.featurize(rows, rule, tmp_path, dtype="float16").compute().astype(float)
    exact = dense_features(rows, rule)
    of_rule = np.linalg.norm(dense_kernel(rows, 4.0) - exact @ exact.T)
    assert (np.linalg.norm(Z @ Z.T - exact @ exact.T) > of_rule) == dominates
    assert any("rounding to float16" in str(w.message) for w in caught) == dominates
