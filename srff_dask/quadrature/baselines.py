"""The rules that the paper compares against. Each returns its nodes and its weights."""

import numpy as np

from srff_dask.quadrature.sequences import halton_points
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
