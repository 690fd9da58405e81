import math

import numpy as np
import pytest
from scipy.special import roots_genlaguerre

from srff_dask.theory.quadrature.spherical_radial import MAX_RADIAL_NODES, radial_rule


def moment(dim, degree):
    """E (r²/d)^degree for r ~ χ_d."""
    return math.prod((dim + 2 * k) / dim for k in range(degree))


@pytest.mark.parametrize("dim", [1, 2, 3, 16, 784, 10_000])
@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_exact_to_degree_twice_the_count_less_one(dim, count):
    radii, weights = radial_rule(dim, count)
    for degree in range(2 * count):
        assert weights @ (radii**2 / dim) ** degree == pytest.approx(moment(dim, degree), rel=1e-11)


@pytest.mark.parametrize("dim", [1, 16, 784])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_not_exact_one_degree_higher(dim, count):
    radii, weights = radial_rule(dim, count)
    assert weights @ (radii**2 / dim) ** (2 * count) < moment(dim, 2 * count) * (1 - 1e-9)


def test_equals_scipys_rule_where_that_does_not_overflow():
    roots, expected = roots_genlaguerre(5, 7 / 2 - 1)
    radii, weights = radial_rule(7, 5)
    np.testing.assert_allclose(radii**2 / 2, roots, rtol=1e-12)
    np.testing.assert_allclose(weights, expected / expected.sum(), rtol=1e-10)


@pytest.mark.parametrize("dim", [1, 10_000])
def test_the_most_shells_allowed_are_still_a_rule(dim):
    radii, weights = radial_rule(dim, MAX_RADIAL_NODES)
    assert (np.diff(radii) > 0).all() and (weights >= 0).all()
    assert weights @ radii**2 == pytest.approx(dim)
