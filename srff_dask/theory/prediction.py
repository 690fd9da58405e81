"""The mean squared error of a pair of rows, and the relative error of a kernel matrix."""

import math

import numpy as np
from numpy.typing import ArrayLike

from srff_dask.errors import SrffError, one_of, positive_number, whole_number
from srff_dask.kernels import find_kernel
from srff_dask.quadrature import harmonics
from srff_dask.quadrature.radial import line_rule
from srff_dask.theory.arguments import check_gaussian, layout, lengths

_METHODS = "sr-mc", "sr-omc", "sr-somc", "rff"
# Distances this close in ratio are pooled, which moves a prediction by about 0.01%.
_POOLING = 0.01
# A kernel stops falling a little below the root of this.
_VANISHED = 1e-120


def mean_squared_error(
    distances: ArrayLike,
    dim: int,
    n_features: int,
    *,
    method: str = "sr-omc",
    radial_nodes: int | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """E(κ̂ − κ)² over the seeds of `make_rule`, for a pair of rows at each distance z.

    With Λ_k = Σ a_i λ_k(r_i z):

        sr-mc    B² + (1/M_S) Σ_{k≥2} N(d,k) Λ_k²
        sr-omc   B² + (1/M_S) Σ_{k≥2} N(d,k) Λ_k² (1 + (min(M_S, d) − 1) P_k(0))
        sr-somc  sr-omc with half the directions
        rff      ((1 + κ(2z))/2 − κ²) / M, for every kernel; the Laplacian's z is the L1 distance

    These are exact. Between whole bases, sr-omc uses the angles of its tight frame in place
    of the right angles in P_k(0), which is good to 1%. Where M_R does not divide M, the
    result is that of the nearest smaller width that it does divide.

    >>> print(f"{mean_squared_error(1.0, dim=4, n_features=128, method='rff'):.3e}")
    3.122e-03
    """
    formula = find_kernel(kernel, nu)
    if method != "rff":
        check_gaussian(f"the error series of {method}", formula)
    one_of("method", method, _METHODS)
    dim = whole_number("dim", dim)
    shells, n_directions = layout(dim, n_features, method, radial_nodes)
    z = lengths("distances", distances)
    flat = z.ravel()
    if method == "rff":
        return (formula.draw_variance(flat**formula.power) * 2 / n_features).reshape(z.shape)[()]
    if formula.method(method, radial_nodes).is_line(dim, n_features // 2):
        cosines = (weight * np.cos(r * flat) for r, weight in zip(*line_rule(shells), strict=True))
        return ((sum(cosines) - formula.value(flat**2)) ** 2).reshape(z.shape)[()]
    if method == "sr-mc":
        angles = harmonics.independent_angles(n_directions)
    else:
        distinct = n_directions // 2 if method == "sr-somc" else n_directions
        angles = harmonics.orthogonal_angles(dim, distinct)
    error = harmonics.bias(dim, shells, flat) ** 2 + harmonics.variance(dim, shells, angles, flat)
    return error.reshape(z.shape)[()]


def predict_error(
    distances: ArrayLike,
    dim: int,
    n_features: int,
    *,
    sigma: float = 1.0,
    method: str = "sr-omc",
    radial_nodes: int | None = None,
    n_rows: int | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> float:
    """The root mean square, over seeds, of the relative error ‖K − K̂‖_F / ‖K‖_F.

    Args:
        distances: ‖x − y‖ for a uniform sample of pairs of distinct rows, in the units of
            `sigma`. `scipy.spatial.distance.pdist` of a thousand random rows will do.
        dim, n_features, sigma, method, radial_nodes, kernel, nu: as for `make_rule`. The method
            is sr-mc, sr-omc, sr-somc or rff.
        n_rows: the number of rows of K, whose diagonal adds to ‖K‖ but not to the error.
            That matters for narrow kernels. By default there are infinitely many.

    >>> print(f"{predict_error([1.0, 2.0, 3.0], 4, 128, sigma=2.0, method='rff'):.4f}")
    0.0883
    """
    sigma = positive_number("sigma", sigma)
    z = lengths("distances", distances, sigma).ravel()
    if not z.size:
        raise SrffError("distances is empty; give the distances of at least one pair of rows")
    pooled, shares = _pool(z)
    errors = mean_squared_error(
        pooled, dim, n_features, method=method, radial_nodes=radial_nodes, kernel=kernel, nu=nu
    )
    formula = find_kernel(kernel, nu)
    mean_square_entry = float((formula.value(z**formula.power) ** 2).mean())
    if n_rows is not None:
        if whole_number("n_rows", n_rows) == 1:
            return 0.0
        mean_square_entry += 1 / (n_rows - 1)
    if mean_square_entry < _VANISHED:
        raise SrffError(
            "the kernel is 0 at every distance given, so only its diagonal sets the relative "
            "error; give n_rows, or a larger sigma"
        )
    return math.sqrt(shares @ errors) / math.sqrt(mean_square_entry)


def _pool(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the share of each group of nearly equal distances."""
    bins = (np.log(np.maximum(z, np.finfo(float).tiny)) / _POOLING).astype(np.intp)
    bins -= bins.min()
    counts, sums = np.bincount(bins), np.bincount(bins, z)
    filled = counts > 0
    return sums[filled] / counts[filled], counts[filled] / len(z)
