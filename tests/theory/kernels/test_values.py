import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import gammaln, kve

from srff_dask import SrffError
from srff_dask.compute.pairs import kernel_matrix, separations
from srff_dask.errors import KERNELS
from srff_dask.theory.kernels import GAUSSIAN, find_kernel
from tests.support import normal_rows
from tests.theory.kernels.peers import KERNEL_CASES, sklearn_kernel

SHAPES = [("matern", 0.1), ("matern", 1.5), ("matern", 1), ("matern", 7.3)]
SHAPES += [("rational-quadratic", 0.01), ("rational-quadratic", 300)]
EVERY = pytest.mark.parametrize(("name", "nu"), KERNEL_CASES + SHAPES)
X = np.maximum(normal_rows(60, 7), -0.0) * np.geomspace(1e-3, 10, 60)[:, None]


@EVERY
def test_values_are_scikit_learns(name, nu):
    kernel, expected = find_kernel(name, nu), sklearn_kernel(name, nu, X[:25], X[25:])
    for form in (np.asarray, scipy.sparse.csr_array):
        found = kernel_matrix(kernel, form(X[:25]), form(X[25:]))
        assert_allclose(found, expected, rtol=0, atol=1e-12)
    gaps = separations(X[:25], X[25:], kernel.power)
    assert_allclose(kernel.value(gaps), expected, rtol=0, atol=1e-12)
    singles = kernel.value(gaps.astype("f4")), kernel_matrix(kernel, X[:25], X[25:], np.float32)
    for single in singles:
        assert single.dtype == np.float32
        assert_allclose(single, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("nu", [0.01, 0.3, 1, 19.9, 20.1, 60])
def test_matern_is_its_bessel_formula_at_every_distance(nu):
    distances = np.geomspace(1e-100 if nu < 2 else 1e-3, 1e3, 5000)
    z = np.sqrt(2 * nu) * distances
    logarithms = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(z) + np.log(kve(nu, z)) - z
    found = find_kernel("matern", nu).value(distances**2)
    assert_allclose(found, np.exp(logarithms), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["matern", "rational-quadratic"])
@pytest.mark.parametrize("nu", [1e4, 1e9, 1.7e308])
def test_a_large_nu_gives_the_gaussian(name, nu):
    found = kernel_matrix(find_kernel(name, nu), X)
    assert_allclose(found, sklearn_kernel("gaussian", None, X), rtol=0, atol=1 / nu + 1e-12)


@EVERY
def test_the_ends_are_one_and_zero(name, nu):
    kernel, ends = find_kernel(name, nu), np.array([0, np.inf])
    assert_allclose(kernel.value(ends), [1, 0], rtol=0, atol=1e-60)
    assert np.isfinite(kernel.slope(ends)).all()
    assert np.isfinite(kernel.slope(ends.astype("f4"))).all()


@EVERY
def test_the_slope_is_the_derivative(name, nu):
    kernel, gaps = find_kernel(name, nu), np.geomspace(1e-3, 50, 200)
    expected = (kernel.value(gaps * (1 + 1e-5)) - kernel.value(gaps * (1 - 1e-5))) / 2e-5
    assert_allclose(kernel.slope(gaps) * gaps, expected, rtol=0, atol=2e-8)


@pytest.mark.parametrize(("name", "nu"), [case for case in KERNEL_CASES if case[0] != "laplacian"])
def test_a_few_gaussians_make_a_radial_kernel(name, nu):
    kernel, gaps = find_kernel(name, nu), np.geomspace(1e-8, 1e4, 300)
    precisions, shares = kernel.mixture()
    assert len(shares) <= 24 and shares.min() > 0
    assert abs(np.exp(-np.outer(gaps, precisions) / 2) @ shares - kernel.value(gaps)).max() < 2e-4


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_found_by_its_name(name):
    kernel = find_kernel(name)
    assert kernel.name == name
    assert kernel == find_kernel(name, kernel.nu) == pickle.loads(pickle.dumps(kernel))
    assert kernel.gamma(2.0) == (0.5 if name == "laplacian" else 0.125)
    assert kernel.sigma(kernel.gamma(3.0)) == pytest.approx(3)


def test_defaults_and_other_names():
    assert find_kernel("rbf") == GAUSSIAN != find_kernel("laplacian")
    assert (find_kernel("matern").nu, find_kernel("rational-quadratic").nu) == (1.5, 1)


@pytest.mark.parametrize(
    ("name", "nu", "message"),
    [
        ("cosine", None, "kernel must be one of gaussian, matern"),
        (None, None, "kernel must be"),
        ("rbf", 1.5, "has no nu; leave it out, or set kernel to matern or rational-quadratic"),
        *(("matern", bad, "nu must be a positive") for bad in (0, -1, np.inf, np.nan, "1", True)),
    ],
)
def test_mistakes_are_named(name, nu, message):
    with pytest.raises(SrffError, match=message):
        find_kernel(name, nu)
