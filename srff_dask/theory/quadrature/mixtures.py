"""Rules for the spectrum √τ · N(0, I) of a mixture of Gaussians, given the quantiles of τ."""

from collections.abc import Callable

import numpy as np

from srff_dask.theory.quadrature import spherical_radial
from srff_dask.theory.quadrature.hadamard import HadamardNodes, hadamard_frames

Quantiles = Callable[[np.ndarray], np.ndarray]

# A node this fast tells apart only rows within 1e-6 σ. Faster ones are slowed to about this.
_HIGHEST_PRECISION = 1e12
# Beyond this normal score lies 3e-5 of a mixture.
_SCORES = 4.0
_GOLDEN = (5**0.5 - 1) / 2
# Strata of the radius are cut from a lattice of at least this many pairs of τ and χ².
_SORTED_RADII = 2**14
# The density of strata at the slowest nodes against the fastest. Less would hurt narrow kernels.
_SPARSEST = 0.2
_DIRECTIONS = {
    "sr-mc": spherical_radial.uniform_directions,
    "sr-omc": spherical_radial.orthogonal_directions,
    "qmc": spherical_radial.even_directions,
}


def components(
    precisions: Quantiles, value: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Precisions evenly spaced in their normal score, with the shares that fit the kernel best."""
    from scipy.special import ndtr

    values = np.unique(_bounded(precisions, ndtr(np.linspace(-_SCORES, _SCORES, count))))
    if len(values) == 1:
        return values, np.ones(1)
    from scipy.optimize import nnls  # slow to import, and the Gaussian has no need of it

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
    equal = np.full(count, 1 / count)
    if method == "rff":
        return independent_nodes(precisions, rng, dim, count), equal
    if method == "orf":
        squares = rng.chisquare(dim, count) * _bounded(precisions, rng.random(count))
        return spherical_radial.orthogonal_directions(rng, dim, count) * np.sqrt(squares)[
            :, None
        ], equal
    if method == "sr-sorf":
        # A padded row lives in its frame's dimension, so the radii are those of that dimension.
        sizes, flips = hadamard_frames(rng, dim, count)
        radii, weights = stratified_radii(precisions, int(sizes[0]), count)
        radii *= np.sqrt(np.repeat(sizes, sizes)[:count] / sizes[0])
        return HadamardNodes(dim, sizes, flips, radii[None]), weights
    radii, weights = stratified_radii(precisions, dim, count)
    return _DIRECTIONS[method](rng, dim, count) * radii[:, None], weights


def stratified_radii(precisions: Quantiles, dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The median and the mass of each stratum of the radius, which may have no Gauss rule.

    They rise, so an orthogonal basis gets nearly equal radii. The cosine of a slow node varies
    little with its direction, so those get wider strata. A line has no directions to err in.
    """
    from scipy.special import gammaincinv

    size = max(_SORTED_RADII, 2 * count)
    middles = np.arange(size) + 0.5
    squares = 2 * gammaincinv(dim / 2, middles * _GOLDEN % 1)
    squares = np.sort(squares * _bounded(precisions, middles / size))
    density = (squares + (_SPARSEST if dim > 1 else 1) * dim) / (squares + dim)
    totals = np.append(0, np.cumsum(density))
    edges = np.interp(np.linspace(0, totals[-1], count + 1), totals, np.arange(size + 1))
    medians = np.interp((edges[:-1] + edges[1:]) / 2, middles, squares)
    return np.sqrt(medians), np.diff(edges) / size


def _bounded(precisions: Quantiles, levels: np.ndarray) -> np.ndarray:
    # The bound varies, since equal radii would make the kernel recur on a line.
    return np.minimum(precisions(levels), _HIGHEST_PRECISION * (1 + levels))
