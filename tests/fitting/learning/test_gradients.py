"""Every gradient of learning, against finite differences of a loss written out plainly."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from sklearn.metrics.pairwise import laplacian_kernel

from srff_dask.compute.penalties import PenaltyPath
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.process import likelihood_loss
from srff_dask.fitting.learning.waves import Waves
from srff_dask.kernels import find_kernel
from tests.support import normal_rows

X, WEIGHTS = normal_rows(40, 3), np.linspace(0.5, 2, 40)


@pytest.mark.parametrize("n_targets", [1, 3])
@pytest.mark.parametrize("knee", [0.5, 1e3])
def test_the_gradient_of_the_waves(n_targets, knee):
    Y, state = normal_rows(40, n_targets, 1), normal_rows(6, 3 + 2 * n_targets, 2)
    kept = np.array([1.2, 1.2, 0, 1.2, 0, 1.2])

    def loss(flat):
        nodes, a, b = np.hsplit(flat.reshape(state.shape), [3, 3 + n_targets])
        f = (kept * np.cos(X @ nodes.T)) @ a + (kept * np.sin(X @ nodes.T)) @ b
        squares = ((f - Y) ** 2).sum(axis=1)
        return WEIGHTS @ (squares / (np.sqrt(1 + squares / knee**2) + 1))

    found = Waves(state, 3).gradient(X, Y, WEIGHTS, kept, knee)
    np.testing.assert_allclose(found.ravel(), approx_fprime(state.ravel(), loss, 1e-7), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "nu", "reference"),
    [
        ("gaussian", None, RBF()),
        ("matern", 0.5, Matern(nu=0.5)),
        ("matern", 1.5, Matern(nu=1.5)),
        ("rational-quadratic", 2.0, RationalQuadratic(alpha=2.0)),
        ("laplacian", None, lambda U: laplacian_kernel(U, gamma=1)),
    ],
)
def test_the_likelihood_and_its_gradient(name, nu, reference):
    Y, logs = normal_rows(40, 2, 1) / 2, np.array([-0.5, 0.3, -1.0, -2.0])

    def loss(logs):
        C = reference(X * np.exp(logs[:3])) + np.diag(np.exp(logs[3]) / WEIGHTS)
        return (40 * np.log(np.sum(Y * np.linalg.solve(C, Y)) / 40) + np.linalg.slogdet(C)[1]) / 2

    arguments = find_kernel(name, nu), Cases(X, Y, WEIGHTS), np.exp(logs[:3]), np.exp(logs[3])
    value, by_rates, by_noise = likelihood_loss(*arguments)
    assert value == pytest.approx(loss(logs), abs=1e-8)
    np.testing.assert_allclose([*by_rates, by_noise], approx_fprime(logs, loss, 1e-6), atol=1e-4)
    assert likelihood_loss(*arguments, by_column=False)[1] == pytest.approx([by_rates.sum()])


def test_leaving_a_row_out_equals_fitting_without_it():
    from sklearn.linear_model import Ridge

    Y = normal_rows(40, 2, 1)
    Z, centred = (values - np.average(values, 0, WEIGHTS) for values in (X, Y))
    path = PenaltyPath(Z.T * WEIGHTS @ Z, Z.T * WEIGHTS @ centred, WEIGHTS.sum(), first=3.0)
    without = Ridge(3.0).fit(X[1:], centred[1:], WEIGHTS[1:]).predict(X[:1])
    np.testing.assert_allclose(path.left_out(Z, centred, WEIGHTS)[0][0, :1], without)
