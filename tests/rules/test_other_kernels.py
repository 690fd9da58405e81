import numpy as np
import pytest
import scipy.sparse
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from sklearn.metrics.pairwise import laplacian_kernel

from srff_dask import SrffWarning, fit_rule, make_rule
from tests.support import normal_rows

pytestmark = pytest.mark.filterwarnings("error")

FORMULAS = {
    ("gaussian", None): RBF(),
    ("matern", 0.5): Matern(nu=0.5),
    ("matern", 1.9): Matern(nu=1.9),
    ("rational-quadratic", 0.7): RationalQuadratic(alpha=0.7),
    ("laplacian", None): lambda rows: laplacian_kernel(rows, gamma=1),
}


def residual(rows, rule):
    exact, features = FORMULAS[rule.kernel, rule.nu](rows / rule.sigma), rule.transform(rows)
    return (exact - features @ features.T), exact


def error(rows, rule):
    return np.divide(*map(np.linalg.norm, residual(rows, rule)))


def random_error(rows, like):
    sizes, options = (like.dim, like.n_features), {"kernel": like.kernel, "nu": like.nu}
    peers = (make_rule(*sizes, like.sigma, "rff", seed=seed, **options) for seed in range(3))
    return np.median([error(rows, peer) for peer in peers])


@pytest.mark.parametrize(
    ("kernel", "nu", "gain"),
    [
        ("matern", 0.5, 4),
        ("matern", 1.9, 12),
        ("rational-quadratic", 0.7, 25),
        ("laplacian", None, 3.5),
    ],
)
def test_tuning_beats_plain_draws_from_the_spectrum(kernel, nu, gain):
    X = normal_rows(1900, 4) / np.arange(1, 5)
    rule = fit_rule(X[300:], 256, kernel=kernel, nu=nu, effort="quick")
    assert error(X[:300], rule) < random_error(X[:300], rule) / gain
    assert rule.validation_error == pytest.approx(error(X[:300], rule), rel=0.3)
    assert rule.weights.min() > 0
    assert 0.7 < rule.weights.sum() < 1.01


@pytest.mark.parametrize(("kernel", "nu"), [("matern", 0.5), ("laplacian", None)])
def test_very_wide_sparse_rows_gain_too(kernel, nu):
    X = scipy.sparse.random_array((700, 1500), density=0.02, rng=0, format="csr")
    rule = fit_rule(X[200:], 128, kernel=kernel, nu=nu)
    assert error(X[:200].toarray(), rule) < random_error(X[:200].toarray(), rule) / 1.3


def test_a_target_is_met_against_the_rules_own_kernel():
    X = normal_rows(1400, 3)
    rule = fit_rule(X[400:], target_error=0.03, kernel="matern", nu=0.5, effort="quick")
    assert 0.01 < error(X[:400], rule) <= 0.03


@pytest.mark.parametrize(
    ("kernel", "nu", "span", "most"),
    [("gaussian", None, 60, 1e-6), ("gaussian", None, 330, 2e-3), ("matern", 1.9, 200, 0.01)],
)
def test_a_fitted_rule_covers_the_whole_range_of_one_column(kernel, nu, span, most):
    times = 1e6 + np.linspace(0, span, 3000)[:, None]
    rule = fit_rule(times, 512, 1.0, kernel=kernel, nu=nu, effort="quick")
    between = 1e6 + np.linspace(0, span, 401)[:, None]
    assert abs(residual(between, rule)[0]).max() < most


def test_a_column_too_long_for_the_width_says_what_would_cover_it():
    times = np.arange(1000.0)[:, None]
    with pytest.warns(SrffWarning, match="spans 999 sigma.*n_features to about 1,428"):
        fit_rule(times, 128, 1.0, effort="none")
    assert error(times[::2] + 0.5, fit_rule(times, 1428, 1.0, effort="none")) < 0.01
