import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from srff_dask.compute.pairs import as_points, centre_of, column_sums, kernel_tile
from tests.support import normal_rows


def tile(left, right, factors):
    centre = centre_of(left)
    return kernel_tile(as_points(left, factors, centre), as_points(right, factors, centre))


def by_definition(left, right, factors):
    with np.errstate(over="ignore"):
        gaps = (left[:, None].astype(np.float64) - right[None]) * factors
        return np.exp(-0.5 * (gaps**2).sum(axis=2))


def with_offsets(*offsets):
    return normal_rows(70, 3) + np.resize(offsets, 70)[:, None]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "X",
    [
        with_offsets(0),
        with_offsets(1e9),
        with_offsets(-1e8, 0, 30, 1e4, 1e8),
        with_offsets(0, 0, 0, 0, 1e200),
        with_offsets(500).astype(np.float32),
        np.repeat(1e5 * normal_rows(7, 3), 10, axis=0),
    ],
    ids=["plain", "offset", "far clusters", "overflowing squares", "float32", "far repeats"],
)
def test_kernel_equals_its_definition(X, form):
    factors = np.array([0.3, 1.0, 2.0])
    left, right = X[:45], X[20:]
    expected = by_definition(left, right, factors)
    assert_allclose(tile(form(left), form(right), factors), expected, rtol=0, atol=2e-12)


def test_sums_by_column():
    exponents, approximation = -abs(normal_rows(9, 37, seed=1)), normal_rows(9, 37, seed=2)
    errors = (np.exp(exponents) - approximation) ** 2
    expected = errors.sum(axis=0), np.exp(2 * exponents).sum(axis=0), errors.max(axis=0)
    assert_allclose(column_sums(exponents, approximation), expected, rtol=1e-13)


def test_the_fused_exponential_equals_numpy():
    exponents = np.concatenate([[1e-12, 0, -1e300, -np.inf], -np.geomspace(1e-18, 800, 50_000)])
    errors, _, _ = column_sums(exponents[None], np.exp(exponents)[None])
    assert np.sqrt(errors.max()) < 3e-16
