"""This module builds the two factors of a spherical-radial rule: its radii and its directions."""

import math

import numpy as np

# Beyond this the outer weights underflow, and no width could fill so many shells anyway.
MAX_RADIAL_NODES = 64
# With fewer nodes, `radial_rule` holds to as large a distance as `line_rule`, and is more accurate.
FEWEST_LINE_NODES = 16
# The radii of `line_rule` end here. The normal distribution has 1e-15 of its mass beyond.
_LINE_END = 8.0
# This is its b. The radii are evenly spaced up to about here, and then grow geometrically.
_LINE_BEND = 0.7
_SOBOL_BITS = 30
# Above this dimension, it takes too many of Kronecker's points to fill the cube evenly.
_MOST_KRONECKER_DIM = 5


def radial_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return radii r_i = √(2ξ_i) and weights a_i of generalised Gauss–Laguerre, α = d/2 − 1.

    The rule is exact for polynomials in r² up to degree 2·count − 1. The weights come from the
    Jacobi matrix's eigenvectors, because formulas with Γ(α + 1) overflow from about d = 344.
    """
    if count == 1:
        return np.array([np.sqrt(dim)]), np.ones(1)
    from scipy.linalg import eigh_tridiagonal

    alpha = dim / 2 - 1
    n = np.arange(count)
    roots, vectors = eigh_tridiagonal(2 * n + 1 + alpha, np.sqrt(n[1:] * (n[1:] + alpha)))
    weights = vectors[0] ** 2
    return np.sqrt(2 * roots), weights / weights.sum()


def line_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return radii and weights for one dimension: the midpoint rule in u, where r = b·sinh u.

    It is good to 1e-4 up to a distance of about count/2, and Gauss's rule only up to 2√count.
    Further out, evenly spaced radii would make the approximate kernel return to 1. These are
    uneven, so their error there is like that of random nodes.
    """
    steps = (np.arange(count) + 0.5) * (np.arcsinh(_LINE_END / _LINE_BEND) / count)
    radii = _LINE_BEND * np.sinh(steps)
    weights = np.exp(-radii * radii / 2) * np.cosh(steps)
    weights /= weights.sum()
    return radii / np.sqrt(weights @ radii**2), weights


def kronecker_points(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return shifted multiples of the powers of 1/g, where g^{d+1} = g + 1, modulo 1."""
    # This fixed-point iteration converges to g.
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dim + 1))
    return (rng.random(dim) + np.outer(np.arange(count), root ** -np.arange(1.0, dim + 1))) % 1


def sobol_points(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return Sobol points, shifted here so that they do not depend on SciPy's scrambling."""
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
    """Return one coordinate of Halton's points, with each digit randomly permuted.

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
    """Return the first `count` primes, by a sieve up to a bound that exceeds the last of them."""
    bound = 16 + int(2 * count * math.log(count + 1))
    is_prime = np.ones(bound, dtype=bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(bound) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count].tolist()


def uniform_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    points = rng.standard_normal((count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def even_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return a low-discrepancy sequence of unit vectors, of which any stretch is evenly spread.

    In 2 to `_MOST_KRONECKER_DIM` dimensions they cover only half of the sphere, which is enough,
    since θ and −θ give the same cosine.
    """
    from scipy.special import betaincinv, ndtri

    if dim == 1 or dim > _MOST_KRONECKER_DIM:
        points = ndtri(halton_points(rng, dim, count))
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    turns, *levels = kronecker_points(rng, dim - 1, count).T
    directions = np.column_stack([np.cos(np.pi * turns), np.sin(np.pi * turns)])
    # Each pass adds a coordinate h. On the sphere in k + 1 dimensions, (1 + h)/2 is Beta(k/2, k/2).
    for known, level in enumerate(levels, start=2):
        height = 2 * betaincinv(known / 2, known / 2, level) - 1
        directions = np.column_stack([directions * np.sqrt(1 - height**2)[:, None], height])
    return directions


def haar_bases(rng: np.random.Generator, dim: int, n_bases: int, size: int) -> np.ndarray:
    """Return the first `size` vectors of independent, uniformly random orthonormal (Haar) bases.

    The shape is (n_bases, size, dim).
    """
    q, r = np.linalg.qr(rng.standard_normal((n_bases, dim, size)))
    # LAPACK fixes the signs of R's diagonal, which would bias the signs of Q.
    signs = np.copysign(1.0, np.diagonal(r, axis1=1, axis2=2))
    return (q * signs[:, None, :]).transpose(0, 2, 1)


def harmonic_frame(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return count > d unit vectors with Σ θθᵀ = (count/d)·I. For d + 1 they form a simplex."""
    # Consecutive harmonics would make neighbouring vectors nearly parallel.
    harmonics = 1 + rng.choice((count - 1) // 2, dim // 2, replace=False)
    angles = 2 * np.pi / count * (np.outer(np.arange(count), harmonics) % count)
    # An odd d needs one more coordinate; alternating its sign centres the frame, if that can be.
    signs = np.resize([1, 1 if count % 2 else -1], (count, dim % 2))
    return np.sqrt(2 / dim) * np.hstack([np.cos(angles), np.sin(angles), np.sqrt(0.5) * signs])


def orthogonal_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return the vectors of Haar bases, which are exact for quadratics at every count from d up.

    Part of a basis would spoil that exactness. So if d does not divide `count`, the last whole
    basis and the remainder are replaced by one randomly rotated `harmonic_frame`.
    """
    if count < dim:
        return haar_bases(rng, dim, 1, count)[0]
    n_bases, remainder = divmod(count, dim)
    directions = haar_bases(rng, dim, n_bases, dim).reshape(-1, dim)
    if remainder == 0:
        return directions
    frame = harmonic_frame(rng, dim, dim + remainder) @ directions[-dim:]
    return np.vstack([directions[:-dim], frame])


def symmetric_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Return count/2d Haar bases, each followed by its negative."""
    bases = haar_bases(rng, dim, count // (2 * dim), dim)
    return np.concatenate([bases, -bases], axis=1).reshape(count, dim)


def kernel_quadrature_weights(
    directions: np.ndarray, bandwidth: float, ridge: float, folded: bool
) -> np.ndarray:
    """Solve (G + ridge·I) b = 1, G_jk = exp(−‖θ_j − θ_k‖²/2σ_S²), and rescale to sum 1.

    If `folded`, each direction stands for itself and its negative.
    """
    cosines = np.clip(directions @ directions.T, -1, 1)
    gram = np.exp((cosines - 1) / bandwidth**2)
    if folded:
        gram += np.exp((-cosines - 1) / bandwidth**2)
    gram[np.diag_indices_from(gram)] += ridge
    weights = np.linalg.solve(gram, np.ones(len(gram)))
    return weights / weights.sum()
