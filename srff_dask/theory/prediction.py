"""The error of a rule: the paper's terms, and their sums for a pair of rows and for a matrix."""

import math

import numpy as np
import scipy  # It loads scipy.special on first use, which building a rule does not need.
from numpy.typing import ArrayLike

from srff_dask.errors import SrffError, one_of, positive_number, whole_number
from srff_dask.theory import harmonics
from srff_dask.theory.harmonics import scaled_sphere_mean
from srff_dask.theory.kernels import GAUSSIAN, Kernel, find_kernel
from srff_dask.theory.quadrature.methods import Method
from srff_dask.theory.quadrature.spherical_radial import MAX_RADIAL_NODES, line_rule, radial_rule

# Beyond this a phase has few digits left, and the error has long stopped changing.
_FARTHEST = 1e9

_METHODS = "sr-mc", "sr-omc", "sr-somc", "rff"
# Distances this close in ratio are pooled, which moves a prediction by about 0.01%.
_POOLING = 0.01
# A kernel stops falling a little below the root of this.
_VANISHED = 1e-120


def check_gaussian(what: str, kernel: Kernel) -> None:
    if kernel != GAUSSIAN:
        raise SrffError(
            f"{what} rests on the Gaussian's radial rule, and has no meaning for the {kernel.name} "
            "kernel; predict the error of method='rff', or measure a rule with kernel_error"
        )


def layout(dim: int, n_features: int, method: str, radial_nodes: int | None) -> tuple[int, int]:
    """M_R and M_S of the rule that `make_rule` builds from the same arguments."""
    recipe = Method(method, radial_nodes)
    recipe.check_fill(dim, n_features)
    n_nodes = int(n_features) // 2
    shells = recipe.shells(dim, n_nodes)
    return shells, n_nodes // shells


def lengths(name: str, values: ArrayLike, unit: float = 1.0) -> np.ndarray:
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SrffError(f"{name} must be a real number or an array of them: {error}") from error
    bad = ~np.isfinite(array) | (array < 0)
    if bad.any():
        raise SrffError(f"{name} must be finite and not negative; got {array[bad][0]}")
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(array / unit, _FARTHEST))


def radial_bias(
    distances: ArrayLike,
    dim: int,
    radial_nodes: int,
    *,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """B(z) = E κ̂ − κ = Σ a_i ₀F₁(; d/2; −r_i²z²/4) − exp(−z²/2).

    This is the error that no number of directions removes.

    >>> print(f"{radial_bias(1.0, dim=4, radial_nodes=2):.2e}")
    -1.93e-04
    """
    check_gaussian("radial_bias", find_kernel(kernel, nu))
    dim = whole_number("dim", dim)
    shells = whole_number("radial_nodes", radial_nodes, most=MAX_RADIAL_NODES)
    z = lengths("distances", distances)
    return harmonics.bias(dim, shells, z.ravel()).reshape(z.shape)[()]


def gegenbauer_coefficient(t: ArrayLike, dim: int, degree: int) -> np.ndarray:
    """λ_k(t) in cos(t·u) = Σ_k N(d,k) λ_k(t) P_k(u), where t = r·z and P_k(1) = 1.

    λ_k(t) = (−1)^{k/2} Γ(d/2) (2/t)^{d/2−1} J_{k+d/2−1}(t) for even k, and 0 for odd k.
    N(d,k) is the dimension of the spherical harmonics of degree k.

    >>> print(f"{gegenbauer_coefficient(1.0, dim=2, degree=2):.4f}")  # −J₂(1)
    -0.1149
    """
    dim, degree = whole_number("dim", dim), whole_number("degree", degree, least=0)
    t = lengths("t", t)
    if degree % 2:
        return np.zeros(t.shape)[()]
    # λ_k(t) = ±(t/2)^k Ω_{d+2k}(t) / (d/2)_k, whose factors can each leave the range of floats.
    factor, exponent = scaled_sphere_mean(dim + 2 * degree, t.ravel())
    exponent += (
        scipy.special.xlogy(degree, t.ravel() / 2) - np.log(dim / 2 + np.arange(degree)).sum()
    )
    return ((-1) ** (degree // 2) * factor * np.exp(exponent)).reshape(t.shape)[()]


def spherical_bound(
    distances: ArrayLike,
    dim: int,
    n_features: int,
    *,
    method: str = "sr-omc",
    radial_nodes: int | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """The paper's closed-form upper bound on Var κ̂, which is `mean_squared_error` less B².

    With x_i = r_i²z²/(d − 1), it is Σ a_i x_i² e^{x_i} / 2M_S for sr-mc and
    Σ a_i x_i⁴ e^{x_i} / 16M_S for sr-omc with whole bases. It is loose beyond z = 1, and
    infinite once it overflows.
    """
    check_gaussian("spherical_bound", find_kernel(kernel, nu))
    one_of("method", method, ("sr-mc", "sr-omc"))
    dim = whole_number("dim", dim, least=2)
    shells, n_directions = layout(dim, n_features, method, radial_nodes)
    step = 2 * shells * (dim if method == "sr-omc" else 1)
    if n_features % step:
        raise SrffError(
            f"the paper bounds {method} only where n_features is a multiple of {step}, not at "
            f"{n_features}; use such a width, or mean_squared_error"
        )
    radii, weights = radial_rule(dim, shells)
    x = np.multiply.outer(lengths("distances", distances), radii) ** 2 / (dim - 1)
    with np.errstate(over="ignore", divide="ignore"):
        factors = x**2 / 2 if method == "sr-mc" else x**4 / 16
        return (factors * np.exp(x + np.log(weights))).sum(axis=-1) / n_directions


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
