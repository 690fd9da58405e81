"""`make_rule` for the kernels beside the Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from srff_dask import SrffError, load_rule, make_rule
from srff_dask.errors import METHODS
from srff_dask.theory.kernels import find_kernel
from tests.support import dense_features, normal_rows
from tests.theory.kernels.peers import NEW_KERNELS, sklearn_kernel

EVERY = pytest.mark.parametrize(("name", "nu"), NEW_KERNELS)


def errors(X, rule):
    Z = dense_features(X, rule)
    return Z @ Z.T - sklearn_kernel(rule.kernel, rule.nu, X, sigma=rule.sigma)


@EVERY
def test_every_method_converges_or_says_that_it_has_no_meaning(name, nu):
    X, working = normal_rows(12, 3), []
    for method in METHODS:
        try:
            rule = make_rule(3, 30_000, 2.5, method, kernel=name, nu=nu)
        except SrffError as refusal:
            assert f"{method} has no meaning for the spectrum of the {name}" in str(refusal)
            continue
        assert abs(errors(X, rule)).max() < 0.02, method
        working.append(method)
    radial = ["sr-mc", "sr-omc", "sr-sorf", "rff", "orf", "qmc"]
    assert working == (["rff", "qmc"] if name == "laplacian" else radial)


def test_rff_draws_from_the_spectrum():
    def nodes(dim, name, nu=None):
        return make_rule(dim, 20_000, method="rff", kernel=name, nu=nu).nodes

    assert stats.kstest((nodes(5, "matern", 0.8) ** 2).mean(axis=1), "f", (5, 1.6)).pvalue > 0.01
    assert stats.kstest(nodes(2, "laplacian").ravel(), "cauchy").pvalue > 0.01
    assert stats.kstest(nodes(1, "rational-quadratic")[:, 0], "laplace", (0, 0.5**0.5))[1] > 0.01


@EVERY
@pytest.mark.parametrize(("dim", "least_gain"), [(1, 4), (2, 2), (4, 1.4), (16, 1.1)])
def test_the_default_beats_plain_draws(name, nu, dim, least_gain):
    X = normal_rows(60, dim) / (dim if name == "laplacian" else np.sqrt(2 * dim))

    def error(method):
        rules = (make_rule(dim, 512, 1.0, method, seed=s, kernel=name, nu=nu) for s in range(4))
        return np.linalg.norm([errors(X, rule) for rule in rules])

    assert error("rff") > least_gain * error(None)


@pytest.mark.parametrize(("name", "nu"), [("gaussian", None), *NEW_KERNELS])
def test_in_one_column_more_features_reach_farther_and_the_kernel_stays_away(name, nu):
    t, reaches = np.arange(0, 4000, 0.4)[:, None], []
    exact = sklearn_kernel(name, nu, t, t[:1])[:, 0]
    for width in (256, 1024):
        rule = make_rule(1, width, kernel=name, nu=nu)
        off = abs(np.cos(t @ rule.nodes.T) @ rule.weights - exact)
        # The largest error of random nodes over such a stretch is about 4 / √width.
        assert off.max() < 6 / width**0.5
        reaches.append(t[np.argmax(off > 0.05), 0])
    assert reaches[1] > 3 * reaches[0]


@pytest.mark.parametrize("name", ["matern", "rational-quadratic", "laplacian"])
@pytest.mark.parametrize(
    ("dim", "width"), [(1, 2), (3, 2), (2, 14), (5, 6), (70, 202), (22_000, 4)]
)
def test_any_size_gives_positive_weights_that_sum_to_one(name, dim, width):
    for method in {"qmc", "sr-sorf", "sr-omc"} & set(find_kernel(name).methods):
        if dim < 1000 or name == "laplacian":
            rule = make_rule(dim, width, method=method, kernel=name)
            assert rule.nodes.shape == (width // 2, dim) and rule.weights.min() > 0
            assert rule.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["matern", "rational-quadratic"])
@pytest.mark.parametrize("nu", [1e-30, 0.02, 1e3, 1e30])
@pytest.mark.parametrize("method", [None, "rff"])
def test_extreme_shapes(name, nu, method):
    X, rule = normal_rows(10, 2), make_rule(2, 20_000, method=method, kernel=name, nu=nu)
    Z, gaps = rule.transform(X), ((X[:, None] - X) ** 2).sum(axis=2)
    assert_allclose(Z @ Z.T, find_kernel(name, nu).value(gaps), rtol=0, atol=0.03)


@EVERY
def test_a_rule_keeps_its_kernel(name, nu, tmp_path):
    rule = make_rule(3, 32, gamma=0.125, kernel=name, nu=nu)
    assert rule.sigma == (8 if name == "laplacian" else 2)
    rule.save(tmp_path / "rule.npz")
    loaded = load_rule(tmp_path / "rule.npz")
    assert (loaded.kernel, loaded.nu) == (name, nu)
    assert loaded == make_rule(3, 32, rule.sigma, kernel=name, nu=nu)
    assert loaded != make_rule(3, 32, rule.sigma, seed=1, kernel=name, nu=nu)


def test_the_gaussians_options_are_refused():
    with pytest.raises(SrffError, match=r"radial_nodes .* no meaning for the matern kernel"):
        make_rule(3, 32, radial_nodes=2, kernel="matern")
    with pytest.raises(SrffError, match="can be folded"):
        make_rule(3, 32, folded=True, kernel="matern")
