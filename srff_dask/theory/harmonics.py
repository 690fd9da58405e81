"""The bias and the variance of a spherical-radial rule at distances z, in units of σ.

Each has a closed form in Ω_d, which is a difference of numbers near 1 when z is small. There
the power series in z takes over, in which the terms that would cancel never appear.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.special on first use, which building a rule does not need.
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from srff_dask.theory.quadrature.spherical_radial import radial_rule

# While t² ≤ 2d, term n of the power series is at most 1/n!.
_BESSEL_TERMS = 20
# J_ν underflows below t = ν when ν is large, and there Debye's expansion is exact to rounding.
_DEBYE_LEAST_ORDER = 100
_DEBYE_REACH = 0.7
_DEBYE_TERMS = 10

# Up to this z the series lose under two digits, and these many terms reach rounding error.
_SERIES_REACH = 2.0
_SERIES_TERMS = 32
_DEGREES = np.arange(2, 42, 2)
# A pair of shells lighter than this is lost in the closed form's rounding error.
_LEAST_PAIR_WEIGHT = 1e-18
# A frame's cosines depend on the seed: about this many are drawn, and pooled in bins this wide.
_FRAME_SAMPLE = 2**14
_COSINE_BIN = 0.1


def sphere_mean(dim: int, t: np.ndarray) -> np.ndarray:
    """Ω_d(t) = ₀F₁(; d/2; −t²/4), the mean of cos(t·θ₁) over unit vectors θ, for t ≥ 0."""
    factor, exponent = scaled_sphere_mean(dim, t)
    return factor * np.exp(exponent)


def scaled_sphere_mean(dim: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ω_d(t) as factor·exp(exponent), so that a caller can scale it before it underflows.

    Ω_d(t) = Γ(ν + 1)(2/t)^ν J_ν(t) with ν = d/2 − 1.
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
    argument, total = t**2 / 4, np.ones(t.shape)
    for n in range(_BESSEL_TERMS, 0, -1):
        total = 1 - total * argument / (n * (dim / 2 + n - 1))
    return total


def _debye_logarithm(order: float, t: np.ndarray) -> np.ndarray:
    """log Ω from the expansion of J_ν(ν·x) for x < 1, with Γ(ν + 1) cancelled by hand."""
    squared = (t / order) ** 2
    root = np.sqrt(1 - squared)
    gap = squared / (1 + root)
    correction = Polynomial(order ** -np.arange(_DEBYE_TERMS, dtype=float) @ _debye_polynomials())
    leading = -order * (gap + np.log1p(-gap / 2)) - np.log(root) / 2
    return leading + np.log(correction(1 / root) / correction(1.0))


@cache
def _debye_polynomials() -> np.ndarray:
    """The coefficients of u_0, u_1, …, one a row.

    u_{k+1}(p) = p²(1 − p²) u_k′(p)/2 + ∫₀ᵖ (1 − 5s²) u_k(s) ds/8.
    """
    table = np.zeros((_DEBYE_TERMS, 3 * _DEBYE_TERMS))
    p, u = Polynomial([0.0, 1.0]), Polynomial([1.0])
    for row in table:
        row[: len(u.coef)] = u.coef
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


class Angles(NamedTuple):
    """How often two of a rule's directions, drawn with replacement, meet at each |cosine|.

    Independent pairs are left out, since they add no variance. `tight` says that the
    directions integrate quadratics exactly.
    """

    cosines: tuple[float, ...]
    shares: tuple[float, ...]
    tight: bool


def independent_angles(count: int) -> Angles:
    return Angles((1.0,), (1 / count,), tight=False)


@lru_cache(maxsize=256)
def orthogonal_angles(dim: int, count: int) -> Angles:
    """The angles within the bases and the frame of `spherical.orthogonal_directions`."""
    if count < dim:
        return Angles((1.0, 0.0), (1 / count, 1 - 1 / count), tight=False)
    frame_size = dim + count % dim if count % dim else 0
    cosines, pairs = [1.0, 0.0], [float(count), float((count - frame_size) * (dim - 1))]
    if frame_size:
        frame_cosines, frame_shares = _frame_cosines(dim, frame_size)
        cosines += list(frame_cosines)
        pairs += list(frame_shares * frame_size * (frame_size - 1))
    return Angles(tuple(cosines), tuple(n / count**2 for n in pairs), tight=True)


def bias(dim: int, shells: int, z: np.ndarray) -> np.ndarray:
    """B(z) = Σ a_i Ω_d(r_i z) − exp(−z²/2)."""
    result, near = np.empty(z.shape), z <= _SERIES_REACH
    half_square = z[near] ** 2 / 2
    result[near] = half_square ** (2 * shells) * polyval(half_square, _bias_series(dim, shells))
    result[~near] = _expected_estimate(dim, shells, z[~near]) - np.exp(-(z[~near] ** 2) / 2)
    return result


def variance(dim: int, shells: int, angles: Angles, z: np.ndarray) -> np.ndarray:
    """Var κ̂ = Σ_{k≥2} N(d,k) Λ_k² Σ_ρ share(ρ) P_k(ρ)."""
    result, near = np.zeros(z.shape), z <= _SERIES_REACH
    if dim > 1:  # on a line, ±1 is the whole sphere
        result[near] = _variance_by_degree(dim, shells, angles, z[near])
        result[~near] = _variance_in_closed_form(dim, shells, angles, z[~near])
    return result


def _expected_estimate(dim: int, shells: int, z: np.ndarray) -> np.ndarray:
    radii, weights = radial_rule(dim, shells)
    return weights @ sphere_mean(dim, np.outer(radii, z))


@lru_cache(maxsize=256)
def _moment_shares(dim: int, shells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of E ξⁿ, n < count, that the Gauss rule captures and that it misses.

    E ξⁿ sums the closed walks of n steps on the Jacobi matrix, and the rule misses those that
    pass beyond row M_R. All weights are positive, so both sums are free of cancellation.
    """
    rows = np.arange(shells + count)
    diagonal, beside = 2 * rows + dim / 2, np.sqrt(rows[1:] * (rows[1:] + dim / 2 - 1))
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
    """The coefficients of (z²/2)ⁿ in B, from n = 2·M_R, the first that is not zero."""
    n = 2 * shells + np.arange(_SERIES_TERMS)
    _, missed = _moment_shares(dim, shells, 2 * shells + _SERIES_TERMS)
    return -((-1.0) ** n) * missed[n] * np.exp(-scipy.special.gammaln(n + 1))


@lru_cache(maxsize=256)
def _harmonic_series(dim: int, shells: int) -> np.ndarray:
    """Row k holds the coefficients of (z²/2)^(k/2 + n) in ±√N(d,k)·Λ_k."""
    k, n = _DEGREES[:, None], np.arange(_SERIES_TERMS)
    captured, _ = _moment_shares(dim, shells, _DEGREES[-1] // 2 + _SERIES_TERMS)
    steps = np.arange(_DEGREES[-1] + _SERIES_TERMS)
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


def _variance_by_degree(dim: int, shells: int, angles: Angles, z: np.ndarray) -> np.ndarray:
    cosines = np.array(angles.cosines)
    gegenbauer = [np.ones(len(cosines)), cosines]
    for k in range(1, _DEGREES[-1]):
        raised = (2 * k + dim - 2) * cosines * gegenbauer[k] - k * gegenbauer[k - 1]
        gegenbauer.append(raised / (k + dim - 2))
    gains = np.array(gegenbauer)[_DEGREES] @ np.array(angles.shares)
    if angles.tight:
        gains[0] = 0  # rounding error in degree 2 would swamp degree 4 for a wide kernel
    powers = np.vander(z**2 / 2, _SERIES_TERMS, increasing=True)
    amplitudes = powers @ _harmonic_series(dim, shells).T * powers[:, _DEGREES // 2]
    return amplitudes**2 @ gains


def _variance_in_closed_form(dim: int, shells: int, angles: Angles, z: np.ndarray) -> np.ndarray:
    """For directions at cosine ρ, E cos(s·θ₁) cos(t·θ′₁) = ½ Σ_± Ω_d(√(s² + t² ± 2ρst))."""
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
            total += share / len(signed) * (pair_weights @ sphere_mean(dim, np.outer(lengths, z)))
    return total


def _frame_cosines(dim: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """|cosines| between distinct vectors of `spherical.harmonic_frame`, and their shares.

    The frame's Gram matrix is circulant, so one Fourier transform gives a row without the
    frame. Each bin is stood for by its root mean square, which keeps degree 2 exact.
    """
    chosen = np.arange((size - 1) // 2) < dim // 2
    draws = np.tile(chosen, (1 + _FRAME_SAMPLE // size, 1))
    spectra = np.pad(np.random.default_rng(0).permuted(draws, axis=1), ((0, 0), (1, 0)))
    cosines = abs(2 * np.fft.fft(spectra, size).real[:, 1:] + dim % 2).ravel() / dim
    _, bins, counts = np.unique(cosines // _COSINE_BIN, return_inverse=True, return_counts=True)
    return np.minimum(np.sqrt(np.bincount(bins, cosines**2) / counts), 1), counts / len(cosines)
