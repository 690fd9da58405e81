import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from srff_dask.compute.pairs import (
    as_points,
    centre_of,
    error_sums,
    kernel_matrix,
    kernel_tile,
    paired,
)
from srff_dask.theory.kernels import GAUSSIAN, find_kernel
from tests.support import normal_rows
from tests.theory.kernels.peers import KERNEL_CASES, sklearn_kernel


def tile(left, right, factors):
    centre = centre_of(left)
    return kernel_tile(GAUSSIAN, *(as_points(rows, factors, centre, 2) for rows in (left, right)))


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


@pytest.mark.parametrize(("name", "nu"), KERNEL_CASES)
def test_sums_by_column(name, nu):
    left, right, approximation = normal_rows(9, 3), normal_rows(37, 3, 1), normal_rows(9, 37, 2)
    kernel, exact = find_kernel(name, nu), sklearn_kernel(name, nu, left, right)
    errors = (exact - approximation) ** 2
    expected = errors.sum(axis=0), (exact**2).sum(axis=0), errors.max(axis=0)
    found = error_sums(kernel, *paired(left, right, kernel.power), approximation, errors.copy())
    assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def test_the_fused_exponential_equals_numpy():
    distances = np.concatenate([[0, 1e300], np.geomspace(1e-18, 800, 50_000)])
    values = kernel_matrix(find_kernel("laplacian"), np.zeros((1, 1)), distances[:, None])
    assert abs(values - np.exp(-distances)).max() < 3e-16
