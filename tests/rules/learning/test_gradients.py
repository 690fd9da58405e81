"""Every gradient of learning, against finite differences of a loss written out plainly."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import laplacian_kernel

from srff_dask.io.blocks import MISSING_READING
from srff_dask.rules.learning.descent import Member, curve_prior
from srff_dask.rules.learning.likelihoods import LIKELIHOODS, Pinball
from srff_dask.rules.learning.linear import Batch, PenaltyPath, packed_moments
from srff_dask.rules.learning.process import likelihood_loss
from srff_dask.rules.learning.settings import Recipe
from srff_dask.theory.kernels import find_kernel
from tests.support import normal_rows

X, WEIGHTS = normal_rows(40, 3), np.linspace(0.5, 2, 40)
CODES = np.arange(40.0)[:, None]
TARGETS = {
    "one target": ("regression", normal_rows(40, 1, 1), 0),
    "two targets": ("regression", 5 + normal_rows(40, 2, 1), 0),
    "two classes": ("classification", CODES % 2, 2),
    "three classes": ("classification", CODES % 3, 3),
    "counts": ("counts", np.hstack([CODES % 5, WEIGHTS[:, None]]), 0),
    "quantiles": (None, normal_rows(40, 1, 1), 0),
}


@pytest.mark.parametrize(("task", "Y", "n_classes"), TARGETS.values(), ids=TARGETS)
def test_the_gradient_of_a_member(task, Y, n_classes):
    loss = LIKELIHOODS[task].fit(Y, WEIGHTS, n_classes) if task else Pinball(np.array([0, -1.0, 1]))
    readings = np.column_stack(
        [np.where(CODES[:, 0] % 7, X[:, 0], MISSING_READING), CODES % 4, X[:, 1] % 1]
    )
    recipe, rng = Recipe(knots=16, cycle_knots=16, width=2), np.random.default_rng(0)
    prior = curve_prior(readings, ["line", "label", "cycle"], recipe)
    member = Member(prior, loss, recipe, 4, np.ones(3), rng)
    member.values = [0.3 * rng.standard_normal(array.shape) for array in member.values]
    places, edges = prior.terms.places(readings), prior.terms.edges

    def total(weights, embedding):
        table = np.zeros(prior.start.shape)
        for i in range(len(table)):
            table[i] = prior.memory[i] * table[i - 1] + prior.gain[i] * embedding[i]
        table = (prior.start + table) * np.repeat(
            np.exp(embedding[len(table) :, :1]), np.diff(edges), 0
        )
        rows = np.arange(len(table))
        points = [
            np.interp(own, rows, heights) for own in (places + edges[:-1]).T for heights in table.T
        ]
        a, b = np.hsplit(weights[:, 6:], 2)
        phases = np.column_stack(points) @ weights[:, :6].T
        return WEIGHTS @ loss.loss(loss.start + np.cos(phases) @ a + np.sin(phases) @ b, Y)

    weights, embedding = member.values
    by_weights, by_embedding = member.gradients(Batch(places, Y, WEIGHTS))
    wanted = approx_fprime(
        weights.ravel(), lambda v: total(v.reshape(weights.shape), embedding), 1e-7
    )
    np.testing.assert_allclose(by_weights.ravel(), wanted, atol=1e-3)
    wanted = approx_fprime(
        embedding.ravel(), lambda v: total(weights, v.reshape(embedding.shape)), 1e-7
    )
    np.testing.assert_allclose(by_embedding.ravel(), wanted, atol=1e-3)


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

    arguments = find_kernel(name, nu), Batch(X, Y, WEIGHTS), np.exp(logs[:3]), np.exp(logs[3])
    value, by_rates, by_noise = likelihood_loss(*arguments)
    assert value == pytest.approx(loss(logs), abs=1e-8)
    np.testing.assert_allclose([*by_rates, by_noise], approx_fprime(logs, loss, 1e-6), atol=1e-4)
    assert likelihood_loss(*arguments, by_column=False)[1] == pytest.approx([by_rates.sum()])


def test_leaving_a_row_out_equals_fitting_without_it():
    Y = normal_rows(40, 2, 1)
    path = PenaltyPath(packed_moments(X, X.copy(), Y, WEIGHTS).unpacked(), X)
    without = Ridge(3.0).fit(X[1:], Y[1:], WEIGHTS[1:]).predict(X[:1])
    np.testing.assert_allclose(path.left_out(Y, WEIGHTS, 3.0)[0][:1], without)
