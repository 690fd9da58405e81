import numpy as np
import pytest
from scipy import stats

from srff_dask.theory.quadrature import methods


@pytest.mark.parametrize(
    ("build", "count"),
    [(methods.rff, 5), (methods.orf, 5), (methods.qmc, 5), (methods.ssr, 9)],
)
def test_baselines_are_unbiased(build, count):
    rng, offsets = np.random.default_rng(0), np.array([[0.3, 0.2, -0.4], [1.0, -1.5, 0.7]])
    rules = (build(rng, 3, count) for _ in range(1500))
    estimates = np.array([np.cos(offsets @ nodes.T) @ weights for nodes, weights in rules])
    bias = estimates.mean(axis=0) - np.exp(-(offsets**2).sum(axis=1) / 2)
    assert (abs(bias) < 4 * stats.sem(estimates)).all()


def test_orf_has_orthogonal_blocks_and_chi_radii():
    nodes, _ = methods.orf(np.random.default_rng(0), 6, 3000)
    gram = nodes[6:12] @ nodes[6:12].T
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)
    assert stats.kstest(np.linalg.norm(nodes, axis=1), stats.chi(6).cdf).pvalue > 0.001


def test_qmc_is_stratified_as_haltons_points_are():
    points = stats.norm.cdf(methods.qmc(np.random.default_rng(0), 3, 360)[0])
    cells = np.histogramdd(points, bins=(8, 9, 5), range=[(0, 1)] * 3)[0]
    assert (cells == 1).all()


@pytest.mark.parametrize("dim", [1, 2, 5, 8])
def test_ssr_is_exact_for_quadratics_and_made_of_regular_simplices(dim):
    nodes, weights = methods.ssr(np.random.default_rng(0), dim, 3 * (dim + 1) + 1)
    assert weights.sum() == pytest.approx(1) and not nodes[-1].any()
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dim), atol=1e-12)
    vertices = nodes[: dim + 1] / np.linalg.norm(nodes[0])
    expected = (1 + 1 / dim) * np.eye(dim + 1) - 1 / dim
    np.testing.assert_allclose(vertices @ vertices.T, expected, atol=1e-12)
