"""Directions on the unit sphere, one a row, and their weights."""

import numpy as np

from srff_dask.quadrature.sequences import halton_points, kronecker_points

# Beyond this, Kronecker's points need too many to fill the cube.
_MOST_KRONECKER_DIM = 5


def uniform_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    points = rng.standard_normal((count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def even_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """A sequence that covers half of the sphere evenly, as does any stretch of it."""
    from scipy.special import betaincinv, ndtri

    if dim == 1 or dim > _MOST_KRONECKER_DIM:
        points = ndtri(halton_points(rng, dim, count))
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    turns, *levels = kronecker_points(rng, dim - 1, count).T
    directions = np.column_stack([np.cos(np.pi * turns), np.sin(np.pi * turns)])
    for known, level in enumerate(levels, start=2):
        height = 2 * betaincinv(known / 2, known / 2, level) - 1
        directions = np.column_stack([directions * np.sqrt(1 - height**2)[:, None], height])
    return directions


def haar_bases(rng: np.random.Generator, dim: int, n_bases: int, size: int) -> np.ndarray:
    """The first `size` vectors of independent Haar bases, shape (n_bases, size, dim)."""
    q, r = np.linalg.qr(rng.standard_normal((n_bases, dim, size)))
    # LAPACK fixes the signs of R's diagonal, which would bias the signs of Q.
    signs = np.copysign(1.0, np.diagonal(r, axis1=1, axis2=2))
    return (q * signs[:, None, :]).transpose(0, 2, 1)


def harmonic_frame(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """count > d unit vectors with Σ θθᵀ = (count/d)·I; for d + 1, a regular simplex."""
    # Consecutive harmonics would make neighbouring vectors nearly parallel.
    harmonics = 1 + rng.choice((count - 1) // 2, dim // 2, replace=False)
    angles = 2 * np.pi / count * (np.outer(np.arange(count), harmonics) % count)
    # An odd d needs one more coordinate; alternating its sign centres the frame, if that can be.
    signs = np.resize([1, 1 if count % 2 else -1], (count, dim % 2))
    return np.sqrt(2 / dim) * np.hstack([np.cos(angles), np.sin(angles), np.sqrt(0.5) * signs])


def orthogonal_directions(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Haar bases, exact for quadratics at every count from d up.

    A stray direction would spoil that exactness, so the last basis and the remainder give way
    to one rotated tight frame.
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
    """Each of count/2d Haar bases, followed by its negative."""
    bases = haar_bases(rng, dim, count // (2 * dim), dim)
    return np.concatenate([bases, -bases], axis=1).reshape(count, dim)


def kernel_quadrature_weights(
    directions: np.ndarray, bandwidth: float, ridge: float, folded: bool
) -> np.ndarray:
    """Solve (G + ridge·I) b = 1, G_jk = exp(−‖θ_j − θ_k‖²/2σ_S²), and rescale to sum 1.

    Folded, each direction stands for itself and its negative.
    """
    cosines = np.clip(directions @ directions.T, -1, 1)
    gram = np.exp((cosines - 1) / bandwidth**2)
    if folded:
        gram += np.exp((-cosines - 1) / bandwidth**2)
    gram[np.diag_indices_from(gram)] += ridge
    weights = np.linalg.solve(gram, np.ones(len(gram)))
    return weights / weights.sum()
