import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from srff_dask.theory.quadrature import spherical_radial


@given(dim=st.integers(1, 40), extra=st.integers(0, 90), seed=st.integers(0, 99))
def test_orthogonal_directions_are_a_unit_tight_frame_at_every_count(dim, extra, seed):
    count = dim + extra
    directions = spherical_radial.orthogonal_directions(np.random.default_rng(seed), dim, count)
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), np.ones(count))
    np.testing.assert_allclose(directions.T @ directions * dim / count, np.eye(dim), atol=1e-12)


def test_fewer_directions_than_dimensions_are_orthonormal():
    directions = spherical_radial.orthogonal_directions(np.random.default_rng(0), 50, 7)
    np.testing.assert_allclose(directions @ directions.T, np.eye(7), atol=1e-12)


def test_bases_are_haar():
    # Without QR's sign correction the diagonal's mean is about ±0.5.
    bases = spherical_radial.haar_bases(np.random.default_rng(0), 3, 4000, 3)
    assert abs(bases.mean(axis=0)).max() < 0.04
    np.testing.assert_allclose((bases**4).mean(axis=0), 3 / (3 * 5), atol=0.02)


def test_symmetric_directions_hold_each_negative():
    directions = spherical_radial.symmetric_directions(np.random.default_rng(0), 5, 30)
    assert cdist(directions, -directions).min(axis=1).max() == 0


@pytest.mark.parametrize(("bandwidth", "ridge"), [(1.0, 1e-5), (0.4, 1e-2)])
def test_kernel_quadrature_weights_solve_their_system(bandwidth, ridge):
    directions = spherical_radial.uniform_directions(np.random.default_rng(0), 4, 30)
    weights = spherical_radial.kernel_quadrature_weights(directions, bandwidth, ridge, folded=False)
    gram = np.exp(-cdist(directions, directions, "sqeuclidean") / (2 * bandwidth**2))
    image = gram @ weights + ridge * weights
    np.testing.assert_allclose(image, image[0], rtol=1e-9)
    assert weights.sum() == pytest.approx(1)
