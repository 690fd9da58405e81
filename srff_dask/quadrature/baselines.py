"""The rules that the paper compares against. Each returns its nodes and its weights."""

import math

import numpy as np

from srff_dask.quadrature.spherical import haar_bases, harmonic_frame, orthogonal_directions

Quadrature = tuple[np.ndarray, np.ndarray]


def rff(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    return rng.standard_normal((count, dim)), np.full(count, 1 / count)


def orf(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    directions = orthogonal_directions(rng, dim, count)
    return directions * np.sqrt(rng.chisquare(dim, (count, 1))), np.full(count, 1 / count)


def qmc(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    from scipy.special import ndtri

    return ndtri(halton_points(rng, dim, count)), np.full(count, 1 / count)


def ssr(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    """Rotated regular simplices, each with one radius ρ ~ χ_{d+2}, and a node at the origin."""
    n_simplices = (count - 1) // (dim + 1)
    simplex = harmonic_frame(rng, dim, dim + 1)
    directions = (simplex @ haar_bases(rng, dim, n_simplices, dim)).reshape(-1, dim)
    squared_radii = np.repeat(rng.chisquare(dim + 2, n_simplices), dim + 1)
    weights = dim / ((dim + 1) * squared_radii * n_simplices)
    nodes = np.vstack([directions * np.sqrt(squared_radii)[:, None], np.zeros(dim)])
    return nodes, np.append(weights, 1 - weights.sum())


def halton_points(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    return np.column_stack([_scrambled_radical_inverse(rng, b, count) for b in _primes(dim)])


def _scrambled_radical_inverse(rng: np.random.Generator, base: int, count: int) -> np.ndarray:
    """One coordinate of Halton's points, each digit under a random permutation.

    SciPy's Halton keeps every whole permutation, which takes 16 GB at d = 10,000.
    """
    points, index, unit = np.zeros(count), np.arange(count), 1.0
    while index.any():
        index, digit = np.divmod(index, base)
        unit /= base
        points += unit * rng.choice(base, min(base, count), replace=False)[digit]
    # The remaining digits are the same for all points, so they scramble to one uniform shift.
    return points + unit * rng.uniform(1e-9, 1 - 1e-9)


def _primes(count: int) -> list[int]:
    bound = 16 + int(2 * count * math.log(count + 1))
    is_prime = np.ones(bound, dtype=bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(bound) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count].tolist()
