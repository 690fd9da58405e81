"""This module predicts a rule's error for a pair of rows and a matrix, from the paper's terms.

The package's docstring defines z, M, M_R, M_S, r_i and a_i. κ is the kernel and κ̂ a rule's estimate
of it, and Ω_d(t) is the mean of cos(t·θ₁) over unit vectors θ in d dimensions.

The bias and the variance have closed forms in Ω_d, which are differences of numbers near 1 when the
distance z is small. There, power series take over, in which nothing cancels.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.special on first use, which building a rule does not need.
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from srff_dask.errors import SrffError, one_of, positive_number, whole_number
from srff_dask.theory.kernels import GAUSSIAN, Kernel, find_kernel
from srff_dask.theory.quadrature.methods import Method
from srff_dask.theory.quadrature.spherical_radial import MAX_RADIAL_NODES, line_rule, radial_rule

# Distances are capped at this. Beyond it a phase has few digits left, and the error is constant.
_FARTHEST = 1e9

_METHODS = "sr-mc", "sr-omc", "sr-somc", "rff"
# Distances within this relative step are pooled, which moves a prediction by about 0.01%.
_POOLING = 0.01
# A mean of κ² below this counts as 0. Kernels are clipped from below at a little under its square
# root, by `LOWEST_EXPONENT`.
_VANISHED = 1e-120

# While t² ≤ 2d, term n of the power series is at most 1/n!.
_BESSEL_TERMS = 20
# From this order ν on, J_ν(t) can underflow at t < ν, so Debye's expansion is used.
_DEBYE_LEAST_ORDER = 100
# It serves up to t = ν times this.
_DEBYE_REACH = 0.7
# With this many terms, it is exact to rounding there.
_DEBYE_TERMS = 10

# The series for the bias and the variance serve up to this z, where they lose under two digits.
_SERIES_REACH = 2.0
# This many of their terms reach rounding error.
_SERIES_TERMS = 32
# The variance's series sums the spherical harmonics of these degrees. Odd ones contribute nothing.
_DEGREES = np.arange(2, 42, 2)
# A pair of shells whose weights multiply to less than this is lost in rounding error, and skipped.
_LEAST_PAIR_WEIGHT = 1e-18
# The cosines within a `harmonic_frame` depend on the seed, so about this many are sampled.
_FRAME_SAMPLE = 2**14
# They are then pooled in bins of this width.
_COSINE_BIN = 0.1


def radial_bias(
    distances: ArrayLike,
    dim: int,
    radial_nodes: int,
    *,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """Return B(z) = E κ̂ − κ = Σ a_i ₀F₁(; d/2; −r_i²z²/4) − exp(−z²/2).

    This is the error that no number of directions removes.

    >>> print(f"{radial_bias(1.0, dim=4, radial_nodes=2):.2e}")
    -1.93e-04
    """
    _check_gaussian("radial_bias", find_kernel(kernel, nu))
    dim = whole_number("dim", dim)
    shells = whole_number("radial_nodes", radial_nodes, most=MAX_RADIAL_NODES)
    z = _lengths("distances", distances)
    return _bias(dim, shells, z.ravel()).reshape(z.shape)[()]


def gegenbauer_coefficient(t: ArrayLike, dim: int, degree: int) -> np.ndarray:
    """Return λ_k(t) in cos(t·u) = Σ_k N(d,k) λ_k(t) P_k(u), where t = r·z and P_k(1) = 1.

    λ_k(t) = (−1)^{k/2} Γ(d/2) (2/t)^{d/2−1} J_{k+d/2−1}(t) for even k, and 0 for odd k.
    N(d,k) is the dimension of the spherical harmonics of degree k.

    >>> print(f"{gegenbauer_coefficient(1.0, dim=2, degree=2):.4f}")  # −J₂(1)
    -0.1149
    """
    dim, degree = whole_number("dim", dim), whole_number("degree", degree, least=0)
    t = _lengths("t", t)
    if degree % 2:
        return np.zeros(t.shape)[()]
    # λ_k(t) = ±(t/2)^k Ω_{d+2k}(t) / (d/2)_k, whose factors can each leave the range of floats.
    factor, exponent = _scaled_sphere_mean(dim + 2 * degree, t.ravel())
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
    """Return the paper's upper bound on Var κ̂, which is `mean_squared_error` less B².

    With x_i = r_i²z²/(d − 1), it is Σ a_i x_i² e^{x_i} / 2M_S for sr-mc and
    Σ a_i x_i⁴ e^{x_i} / 16M_S for sr-omc with whole bases. It is loose beyond z = 1, and
    infinite once it overflows.
    """
    _check_gaussian("spherical_bound", find_kernel(kernel, nu))
    one_of("method", method, ("sr-mc", "sr-omc"))
    dim = whole_number("dim", dim, least=2)
    shells, n_directions = _layout(dim, n_features, method, radial_nodes)
    step = 2 * shells * (dim if method == "sr-omc" else 1)
    if n_features % step:
        raise SrffError(
            f"the paper bounds {method} only where n_features is a multiple of {step}, not at "
            f"{n_features}; use such a width, or mean_squared_error"
        )
    radii, weights = radial_rule(dim, shells)
    x = np.multiply.outer(_lengths("distances", distances), radii) ** 2 / (dim - 1)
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
    """Return E(κ̂ − κ)² over the seeds of `make_rule`, for a pair of rows at each distance z.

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
        _check_gaussian(f"the error series of {method}", formula)
    one_of("method", method, _METHODS)
    dim = whole_number("dim", dim)
    shells, n_directions = _layout(dim, n_features, method, radial_nodes)
    z = _lengths("distances", distances)
    flat = z.ravel()
    if method == "rff":
        return (formula.draw_variance(flat**formula.power) * 2 / n_features).reshape(z.shape)[()]
    if formula.method(method, radial_nodes).is_line(dim, n_features // 2):
        cosines = (weight * np.cos(r * flat) for r, weight in zip(*line_rule(shells), strict=True))
        return ((sum(cosines) - formula.value(flat**2)) ** 2).reshape(z.shape)[()]
    if method == "sr-mc":
        angles = _Angles((1.0,), (1 / n_directions,), tight=False)
    else:
        distinct = n_directions // 2 if method == "sr-somc" else n_directions
        angles = _orthogonal_angles(dim, distinct)
    error = _bias(dim, shells, flat) ** 2 + _variance(dim, shells, angles, flat)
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
    """Return the root mean square, over seeds, of the relative error ‖K − K̂‖_F / ‖K‖_F.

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
    z = _lengths("distances", distances, sigma).ravel()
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
    """Group nearly equal distances, and return each group's mean and its share of all of them."""
    bins = (np.log(np.maximum(z, np.finfo(float).tiny)) / _POOLING).astype(np.intp)
    bins -= bins.min()
    counts, sums = np.bincount(bins), np.bincount(bins, z)
    filled = counts > 0
    return sums[filled] / counts[filled], counts[filled] / len(z)


def _check_gaussian(what: str, kernel: Kernel) -> None:
    if kernel != GAUSSIAN:
        raise SrffError(
            f"{what} rests on the Gaussian's radial rule, and has no meaning for the {kernel.name} "
            "kernel; predict the error of method='rff', or measure a rule with kernel_error"
        )


def _layout(dim: int, n_features: int, method: str, radial_nodes: int | None) -> tuple[int, int]:
    """Return M_R and M_S of the rule that `make_rule` builds from the same arguments."""
    recipe = Method(method, radial_nodes)
    recipe.check_fill(dim, n_features)
    n_nodes = int(n_features) // 2
    shells = recipe.shells(dim, n_nodes)
    return shells, n_nodes // shells


def _lengths(name: str, values: ArrayLike, unit: float = 1.0) -> np.ndarray:
    """Return values / unit in float64, capped at `_FARTHEST`. Each must be finite and ≥ 0."""
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SrffError(f"{name} must be a real number or an array of them: {error}") from error
    bad = ~np.isfinite(array) | (array < 0)
    if bad.any():
        raise SrffError(f"{name} must be finite and not negative; got {array[bad][0]}")
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(array / unit, _FARTHEST))


def _sphere_mean(dim: int, t: np.ndarray) -> np.ndarray:
    """Return Ω_d(t) = ₀F₁(; d/2; −t²/4), the mean of cos(t·θ₁) over unit vectors θ."""
    factor, exponent = _scaled_sphere_mean(dim, t)
    return factor * np.exp(exponent)


def _scaled_sphere_mean(dim: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (factor, exponent) with factor · e^exponent = Ω_d(t), which alone could underflow.

    Ω_d(t) = Γ(d/2)(2/t)^ν J_ν(t), with ν = d/2 − 1.
    """
    order = dim / 2 - 1
    factor, exponent = np.ones(t.shape), np.zeros(t.shape)
    small = t <= np.sqrt(2 * dim)
    factor[small] = _power_series(dim, t[small])
    large = ~small
    if order >= _DEBYE_LEAST_ORDER:
        middle = large & (t < _DEBYE_REACH * order)
        exponent[middle] = _debye_logarithm(order, t[middle])
        large &= ~middle
    bessel = scipy.special.jv(order, t[large])
    factor[large] = np.sign(bessel)
    with np.errstate(divide="ignore"):
        exponent[large] = (
            scipy.special.gammaln(order + 1) + order * np.log(2 / t[large]) + np.log(abs(bessel))
        )
    return factor, exponent


def _power_series(dim: int, t: np.ndarray) -> np.ndarray:
    """Return Ω_d(t) by its power series, which suits t² ≤ 2d."""
    argument, total = t**2 / 4, np.ones(t.shape)
    for n in range(_BESSEL_TERMS, 0, -1):
        total = 1 - total * argument / (n * (dim / 2 + n - 1))
    return total


def _debye_logarithm(order: float, t: np.ndarray) -> np.ndarray:
    """Return log Ω_d(t) for t < ν = `order`, by Debye's expansion of J_ν(t).

    The large factor Γ(ν + 1) of Ω_d is cancelled in the formula, and is never computed.
    """
    squared = (t / order) ** 2
    root = np.sqrt(1 - squared)
    deficit = squared / (1 + root)
    correction = Polynomial(order ** -np.arange(_DEBYE_TERMS, dtype=float) @ _debye_polynomials())
    leading = -order * (deficit + np.log1p(-deficit / 2)) - np.log(root) / 2
    return leading + np.log(correction(1 / root) / correction(1.0))


@cache
def _debye_polynomials() -> np.ndarray:
    """Return the coefficients of Debye's polynomials u_0, u_1, …, one in each row.

    u_{k+1}(p) = p²(1 − p²) u_k′(p)/2 + ∫₀ᵖ (1 − 5s²) u_k(s) ds/8.
    """
    table = np.zeros((_DEBYE_TERMS, 3 * _DEBYE_TERMS))
    p, u = Polynomial([0.0, 1.0]), Polynomial([1.0])
    for row in table:
        row[: len(u.coef)] = u.coef
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


class _Angles(NamedTuple):
    """`_Angles` is the distribution of |⟨θ, θ′⟩| over all ordered pairs of a rule's directions.

    `shares[i]` of the pairs have `cosines[i]`, and a direction pairs with itself too. Independent
    pairs add no variance and are left out, so the shares may sum to less than 1. `tight` says
    that the directions integrate quadratics exactly.
    """

    cosines: tuple[float, ...]
    shares: tuple[float, ...]
    tight: bool


@lru_cache(maxsize=256)
def _orthogonal_angles(dim: int, count: int) -> _Angles:
    """Return the angles within the bases and the frame of `orthogonal_directions`."""
    if count < dim:
        return _Angles((1.0, 0.0), (1 / count, 1 - 1 / count), tight=False)
    frame_size = dim + count % dim if count % dim else 0
    cosines, pairs = [1.0, 0.0], [float(count), float((count - frame_size) * (dim - 1))]
    if frame_size:
        frame_cosines, frame_shares = _frame_cosines(dim, frame_size)
        cosines += list(frame_cosines)
        pairs += list(frame_shares * frame_size * (frame_size - 1))
    return _Angles(tuple(cosines), tuple(n / count**2 for n in pairs), tight=True)


def _bias(dim: int, shells: int, z: np.ndarray) -> np.ndarray:
    """Return B(z) = Σ a_i Ω_d(r_i z) − exp(−z²/2)."""
    result, near = np.empty(z.shape), z <= _SERIES_REACH
    half_square = z[near] ** 2 / 2
    result[near] = half_square ** (2 * shells) * polyval(half_square, _bias_series(dim, shells))
    result[~near] = _expected_estimate(dim, shells, z[~near]) - np.exp(-(z[~near] ** 2) / 2)
    return result


def _variance(dim: int, shells: int, angles: _Angles, z: np.ndarray) -> np.ndarray:
    """Return Var κ̂ = Σ_{k≥2} N(d,k) Λ_k² Σ_ρ share(ρ) P_k(ρ)."""
    result, near = np.zeros(z.shape), z <= _SERIES_REACH
    if dim > 1:  # On a line, ±1 is the whole sphere.
        result[near] = _variance_by_degree(dim, shells, angles, z[near])
        result[~near] = _variance_in_closed_form(dim, shells, angles, z[~near])
    return result


def _expected_estimate(dim: int, shells: int, z: np.ndarray) -> np.ndarray:
    """Return E κ̂ = Σ a_i Ω_d(r_i z)."""
    radii, weights = radial_rule(dim, shells)
    return weights @ _sphere_mean(dim, np.outer(radii, z))


@lru_cache(maxsize=256)
def _moment_shares(dim: int, shells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of E ξⁿ, n < count, that `radial_rule` captures and that it misses.

    Here ξ = r²/2, which follows Gamma(d/2). E ξⁿ is entry (0, 0) of the n-th power of the Jacobi
    matrix, and so a sum over walks of n steps from row 0 back to it. The rule misses the walks
    that leave the first M_R rows. All terms are positive, so neither sum has cancellation.
    """
    rows = np.arange(shells + count)
    diagonal, beside = 2 * rows + dim / 2, np.sqrt(rows[1:] * (rows[1:] + dim / 2 - 1))
    # walks[0] sums the walks that have stayed within the first M_R rows, and walks[1] the others.
    walks, shares = np.zeros((2, len(rows))), np.empty((2, count))
    walks[0, 0] = 1
    for n in range(count):
        shares[:, n] = walks[:, 0]
        stepped = diagonal * walks
        stepped[:, 1:] += beside * walks[:, :-1]
        stepped[:, :-1] += beside * walks[:, 1:]
        stepped[1, shells] += stepped[0, shells]
        stepped[0, shells] = 0
        walks = stepped / (dim / 2 + n)
    return shares[0], shares[1]


def _bias_series(dim: int, shells: int) -> np.ndarray:
    """Return the coefficients of (z²/2)ⁿ in B, from n = 2·M_R, the first that is not zero."""
    n = 2 * shells + np.arange(_SERIES_TERMS)
    _, missed = _moment_shares(dim, shells, 2 * shells + _SERIES_TERMS)
    return -((-1.0) ** n) * missed[n] * np.exp(-scipy.special.gammaln(n + 1))


@lru_cache(maxsize=256)
def _harmonic_series(dim: int, shells: int) -> np.ndarray:
    """Return the coefficients of (z²/2)^(k/2 + n) in ±√N(d,k)·Λ_k, with a row for each k."""
    k, n = _DEGREES[:, None], np.arange(_SERIES_TERMS)
    captured, _ = _moment_shares(dim, shells, _DEGREES[-1] // 2 + _SERIES_TERMS)
    steps = np.arange(_DEGREES[-1] + _SERIES_TERMS)
    # Entry m of these is the log of the rising factorial (d/2)_m, and of (d − 1)_m.
    log_rising = np.concatenate([[0], np.cumsum(np.log(dim / 2 + steps))])
    log_products = np.concatenate([[0], np.cumsum(np.log(dim - 1 + steps))])
    log_harmonics = np.log(2 * k + dim - 2) + log_products[k - 1] - scipy.special.gammaln(k + 1)
    logs = (
        log_harmonics / 2
        + log_rising[k // 2 + n]
        - log_rising[k + n]
        - scipy.special.gammaln(n + 1)
    )
    return (-1.0) ** n * captured[k // 2 + n] * np.exp(logs)


def _variance_by_degree(dim: int, shells: int, angles: _Angles, z: np.ndarray) -> np.ndarray:
    """Return Var κ̂ at small z, as a sum over the degrees of the spherical harmonics."""
    cosines = np.array(angles.cosines)
    # The three-term recurrence gives P_k at each cosine.
    gegenbauer = [np.ones(len(cosines)), cosines]
    for k in range(1, _DEGREES[-1]):
        raised = (2 * k + dim - 2) * cosines * gegenbauer[k] - k * gegenbauer[k - 1]
        gegenbauer.append(raised / (k + dim - 2))
    gains = np.array(gegenbauer)[_DEGREES] @ np.array(angles.shares)
    if angles.tight:
        gains[0] = 0  # Rounding error in degree 2 would swamp degree 4 for a wide kernel.
    powers = np.vander(z**2 / 2, _SERIES_TERMS, increasing=True)
    amplitudes = powers @ _harmonic_series(dim, shells).T * powers[:, _DEGREES // 2]
    return amplitudes**2 @ gains


def _variance_in_closed_form(dim: int, shells: int, angles: _Angles, z: np.ndarray) -> np.ndarray:
    """Return Var κ̂ from E cos(s·θ₁) cos(t·θ′₁) = ½ Σ_± Ω_d(√(s² + t² ± 2ρst)), ρ = ⟨θ, θ′⟩."""
    radii, weights = radial_rule(dim, shells)
    i, j = np.triu_indices(shells)
    pair_weights = weights[i] * weights[j] * np.where(i == j, 1, 2)
    heavy = pair_weights > _LEAST_PAIR_WEIGHT
    inner, outer, pair_weights = radii[i[heavy]], radii[j[heavy]], pair_weights[heavy]
    total = -sum(angles.shares) * _expected_estimate(dim, shells, z) ** 2
    for cosine, share in zip(angles.cosines, angles.shares, strict=True):
        signed = {cosine, -cosine} if share else set()
        for rho in signed:
            lengths = np.sqrt((outer - inner) ** 2 + 2 * (1 + rho) * inner * outer)
            total += share / len(signed) * (pair_weights @ _sphere_mean(dim, np.outer(lengths, z)))
    return total


def _frame_cosines(dim: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the |cosines| between distinct vectors of `harmonic_frame`, and their shares.

    The frame's harmonics are random, so the cosines of several draws are pooled. Each Gram matrix
    is circulant, so one Fourier transform gives a row without building the frame. The cosines are
    then binned, and each bin is replaced by its root mean square, which keeps degree 2 exact.
    """
    chosen = np.arange((size - 1) // 2) < dim // 2
    draws = np.tile(chosen, (1 + _FRAME_SAMPLE // size, 1))
    spectra = np.pad(np.random.default_rng(0).permuted(draws, axis=1), ((0, 0), (1, 0)))
    cosines = abs(2 * np.fft.fft(spectra, size).real[:, 1:] + dim % 2).ravel() / dim
    _, bins, counts = np.unique(cosines // _COSINE_BIN, return_inverse=True, return_counts=True)
    return np.minimum(np.sqrt(np.bincount(bins, cosines**2) / counts), 1), counts / len(cosines)
