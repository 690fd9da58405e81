import numpy as np
import pytest
from scipy.linalg import block_diag, hadamard

from srff_dask.theory.quadrature.hadamard import hadamard_rule, windows


@pytest.mark.parametrize(
    ("dim", "count", "shells"),
    [(1, 1, 1), (3, 200, 2), (64, 128, 1), (65, 65, 1), (100, 750, 3), (127, 300, 1)],
)
def test_exact_for_quadratics_from_one_frame_up(dim, count, shells):
    structure, weights = hadamard_rule(np.random.default_rng(0), dim, count, shells)
    nodes = structure.dense()
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dim), atol=1e-12)


def test_the_radial_rule_is_that_of_the_padded_dimension():
    # With the radial rule of d = 3, the fourth moment would be 4.8.
    structure, weights = hadamard_rule(np.random.default_rng(0), 3, 2 * 64 * 400, 2)
    np.testing.assert_allclose(weights @ structure.dense() ** 4, 3, rtol=0.03)


def test_saved_flips_keep_their_meaning():
    assert windows(64) == (64, (0, 0, 0))
    assert windows(70) == (64, (6, 0, 3, 6, 0, 3, 6))
    structure, _ = hadamard_rule(np.random.default_rng(0), 70, 70, 1)
    rotation = np.eye(70)
    for flips, start in zip(structure.flips, windows(70)[1], strict=True):
        transform = hadamard(64) * flips[start : start + 64] / 8
        rotation = block_diag(np.eye(start), transform, np.eye(6 - start)) @ rotation
    np.testing.assert_allclose(structure.dense(), np.sqrt(70) * rotation, atol=1e-12)
