"""Evenly spread points in the unit cube, one a row, randomised so that each is uniform."""

import math

import numpy as np

_SOBOL_BITS = 30


def kronecker_points(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Multiples of the powers of 1/g, where g^{d+1} = g + 1. They are good in few dimensions."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dim + 1))
    return (rng.random(dim) + np.outer(np.arange(count), root ** -np.arange(1.0, dim + 1))) % 1


def sobol_points(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Digitally shifted here, so that a seed's points do not depend on SciPy's scrambling."""
    from scipy.stats.qmc import Sobol

    levels, known = (count - 1).bit_length(), min(dim, Sobol.MAXDIM)
    plain = Sobol(known, scramble=False, bits=_SOBOL_BITS).random_base2(levels)[:count]
    cells = (plain * 2**levels).astype(np.int64) ^ rng.integers(2**levels, size=known)
    # Each point has a cell to itself in each coordinate, and lies anywhere in it.
    points = rng.random((count, dim))
    points[:, :known] = (cells + points[:, :known]) / 2**levels
    return points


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
