import numpy as np
import pytest
import scipy.sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import srff_dask as srff
from srff_dask.sklearn import FourierRidge
from tests.support import normal_rows

SMALL = {"n_features": 64, "effort": "quick"}
X, NEW = normal_rows(3000, 3), normal_rows(8000, 3, seed=1)
NOISES = {
    "normal": lambda rng, X: 0.2 * rng.standard_normal(len(X)),
    "heavy": lambda rng, X: 0.1 * rng.standard_t(2.5, len(X)),
    "uniform": lambda rng, X: rng.uniform(-0.4, 0.4, len(X)),
    "uneven": lambda rng, X: 0.3 * abs(X[:, 2]) * rng.standard_normal(len(X)),
}


def truth(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] / 2


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_intervals_cover_new_observations(noise):
    rng = np.random.default_rng(0)
    model = srff.fit_model(X, 50 * (truth(X) + noise(rng, X)), **SMALL)
    mean, std = model.predict(NEW, return_std=True)
    assert 0.92 <= np.mean(abs(50 * (truth(NEW) + noise(rng, NEW)) - mean) < 1.96 * std) <= 0.98


@pytest.mark.parametrize("learn", ["auto", "nodes", "scales"])
def test_far_from_the_data_it_returns_to_the_prior(learn):
    t = np.random.default_rng(0).uniform(0, 10, (400, 1))
    y = 5 + np.sin(2 * t[:, 0]) + 0.05 * NEW[:400, 0]
    model = srff.fit_model(t, y, learn=learn, **SMALL)
    mean, std = model.predict(np.linspace(25, 1000, 2000)[:, None], return_std=True)
    assert model.predict(t, return_std=True)[1].max() < 0.1 and std.min() >= y.std()
    np.testing.assert_allclose(mean, y.mean(), atol=1e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_components", [16, 512])
def test_ridge_is_unsure_far_from_its_data_at_any_width(fit_intercept, n_components):
    t = np.random.default_rng(0).uniform(0, 10, (400, 1))
    model = FourierRidge(
        0.01, n_components=n_components, fit_intercept=fit_intercept, random_state=0
    )
    model.fit(t, np.sin(t[:, 0]))
    assert model.predict(np.linspace(25, 500, 2000)[:, None], return_std=True)[1].min() > 0.99
    assert model.predict(t, return_std=True)[1].max() < 0.05


@pytest.mark.parametrize(
    ("options", "kernel"),
    [({}, RBF([1, 1, 1])), ({"kernel": "matern", "nu": 2.5}, Matern([1, 1, 1], nu=2.5))],
    ids=["gaussian", "matern"],
)
def test_learned_scales_are_a_gaussian_process(options, kernel):
    rows, new = X[:400], NEW[:500].clip(-2, 2)
    y = truth(rows) + np.cos(rows[:, 2]) + 0.2 * NEW[:400, 0]
    exact = GaussianProcessRegressor(ConstantKernel() * kernel + WhiteKernel(), normalize_y=True)
    wanted_mean, wanted_std = exact.fit(rows, y).predict(new, return_std=True)
    model = srff.fit_model(rows, y, learn="scales", effort="quick", **options)
    mean, std = model.predict(new, return_std=True)
    assert model.rule.kernel == options.get("kernel", "gaussian")
    np.testing.assert_allclose(model.rule.scale, exact.kernel_.k1.k2.length_scale, rtol=0.25)
    assert np.std(mean - wanted_mean) < 0.03
    np.testing.assert_allclose(std, wanted_std, rtol=0.15)


@pytest.mark.parametrize("offset", [0, -4], ids=["balanced", "one rare class"])
def test_probabilities_are_near_the_true_ones(offset):
    def chances(X):
        odds = np.exp(np.column_stack([0 * X[:, 0], 2 * truth(X), offset + 1.5 * X[:, 2]]))
        return odds / odds.sum(axis=1, keepdims=True)

    drawn = (np.random.default_rng(0).random((3000, 1)) > chances(X).cumsum(axis=1)).sum(axis=1)
    model = srff.fit_model(X, np.array(["a", "b", "c"])[drawn], **SMALL)
    found, true = model.predict_proba(NEW), chances(NEW)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_allclose(found.mean(axis=0), true.mean(axis=0), atol=0.02)
    bins = (found * 5).astype(int).ravel()
    gaps = np.bincount(bins, (found - true).ravel()) / np.bincount(bins)
    assert abs(gaps).max() < 0.05
    np.testing.assert_array_equal(model.predict(NEW), model.classes[found.argmax(axis=1)])
    np.testing.assert_allclose(model.predict_proba(NEW[:1] + 1e3)[0], np.bincount(drawn) / 3000)


def test_the_zeros_of_a_sparse_row_count_in_its_distance_from_the_data():
    model = srff.fit_model(X[:100] + 50, truth(X[:100]), 32, effort="none")
    rows = np.array([[0, 0, 0], [50, 0, 50], [50, 50, 50.0]])
    dense, sparse = (
        model.predict(r, return_std=True) for r in (rows, scipy.sparse.csr_array(rows))
    )
    np.testing.assert_allclose(sparse, dense)
    assert dense[1][0] > 3 * dense[1][2]
