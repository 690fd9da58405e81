"""The mean of a cosine over the sphere, which is a Bessel function, in any dimension."""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln, jv

# While t² ≤ 2d, term n of the power series is at most 1/n!.
_SERIES_TERMS = 20
# J_ν underflows below t = ν when ν is large, and there Debye's expansion is exact to rounding.
_DEBYE_LEAST_ORDER = 100
_DEBYE_REACH = 0.7
_DEBYE_TERMS = 10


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
    bessel = jv(order, t[large])
    factor[large] = np.sign(bessel)
    with np.errstate(divide="ignore"):
        exponent[large] = gammaln(order + 1) + order * np.log(2 / t[large]) + np.log(abs(bessel))
    return factor, exponent


def _power_series(dim: int, t: np.ndarray) -> np.ndarray:
    argument, total = t**2 / 4, np.ones(t.shape)
    for n in range(_SERIES_TERMS, 0, -1):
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
