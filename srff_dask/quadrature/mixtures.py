"""Rules for the spectrum √τ · N(0, I) of a mixture of Gaussians, given the quantiles of τ."""

from collections.abc import Callable

import numpy as np

from srff_dask.quadrature import spherical
from srff_dask.quadrature.baselines import halton_points
from srff_dask.quadrature.hadamard import HadamardNodes, hadamard_frames

Quantiles = Callable[[np.ndarray], np.ndarray]

# A node this fast tells apart only rows within 1e-6 σ. Faster ones are slowed to about this.
_HIGHEST_PRECISION = 1e12
# Beyond this normal score lies 3e-5 of a mixture.
_SCORES = 4.0
_GOLDEN = (5**0.5 - 1) / 2
# Strata of the radius are cut from at least this many radii.
_SORTED_RADII = 2**13


def components(
    precisions: Quantiles, value: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Precisions evenly spaced in their normal score, with the shares that fit the kernel best."""
    from scipy.optimize import nnls
    from scipy.special import ndtr

    values = np.unique(_bounded(precisions, ndtr(np.linspace(-_SCORES, _SCORES, count))))
    if len(values) == 1:
        return values, np.ones(1)
    separations = np.geomspace(1e-12, 1e12, 500)
    gaussians = np.exp(-0.5 * np.outer(separations, values))
    shares = nnls(gaussians, value(separations), maxiter=100 * count)[0]
    return values[shares > 0], shares[shares > 0] / shares.sum()


def independent_nodes(
    precisions: Quantiles, rng: np.random.Generator, dim: int, count: int
) -> np.ndarray:
    nodes = rng.standard_normal((count, dim))
    return nodes * np.sqrt(_bounded(precisions, rng.random((count, 1))))


def mixture_rule(
    precisions: Quantiles, method: str, rng: np.random.Generator, dim: int, count: int
) -> tuple[np.ndarray | HadamardNodes, np.ndarray]:
    from scipy.special import ndtri

    equal = np.full(count, 1 / count)
    if method == "rff":
        return independent_nodes(precisions, rng, dim, count), equal
    if method == "qmc":
        points = halton_points(rng, dim + 1, count)
        return ndtri(points[:, 1:]) * np.sqrt(_bounded(precisions, points[:, :1])), equal
    if method == "orf":
        squares = rng.chisquare(dim, count) * _bounded(precisions, rng.random(count))
        return spherical.orthogonal_directions(rng, dim, count) * np.sqrt(squares)[:, None], equal
    if method == "sr-sorf":
        sizes, flips = hadamard_frames(rng, dim, count)
        radii = _stratified_radii(precisions, rng, int(sizes[0]), count)
        radii *= np.sqrt(np.repeat(sizes, sizes)[:count] / sizes[0])
        return HadamardNodes(dim, sizes, flips, radii[None]), equal
    place = spherical.orthogonal_directions if method == "sr-omc" else spherical.uniform_directions
    return place(rng, dim, count) * _stratified_radii(precisions, rng, dim, count)[:, None], equal


def _stratified_radii(
    precisions: Quantiles, rng: np.random.Generator, dim: int, count: int
) -> np.ndarray:
    from scipy.special import gammaincinv

    depth = -(-_SORTED_RADII // count)
    steps = np.arange(depth * count)
    squares = _bounded(precisions, (steps + rng.random()) / len(steps))
    squares *= 2 * gammaincinv(dim / 2, (steps * _GOLDEN + rng.random()) % 1)
    return np.sqrt(np.sort(squares)[steps[::depth] + rng.integers(depth, size=count)])


def _bounded(precisions: Quantiles, levels: np.ndarray) -> np.ndarray:
    # The bound varies, since equal radii would make the kernel recur on a line.
    return np.minimum(precisions(levels), _HIGHEST_PRECISION * (1 + levels))
