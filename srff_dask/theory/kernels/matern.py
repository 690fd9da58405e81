"""The Matérn kernel is 2^{1−ν} z^ν K_ν(z) / Γ(ν), z = √(2ν)·r. Its spectrum is Student's t."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from srff_dask.theory.kernels.base import (
    LOWEST_EXPONENT,
    PolynomialTable,
    RadialKernel,
    decayed,
    tabulate,
)

# At these ν, κ is exp(−z) times a polynomial. Any other ν needs a table.
_CLOSED_FORMS = 0.5, 1.5, 2.5
# Above this ν, K_ν overflows where it is needed, so κ is summed as a mixture of Gaussians instead.
_LARGEST_BESSEL_ORDER = 20
# That sum runs over these values of log(1/τ), in units of 1/√ν, about its standard deviation.
_MIXTURE_GRID = np.linspace(-14, 10, 61)
# Beyond this z, z^ν K_ν(z) is 0 in float64.
_FARTHEST = 1e3


@dataclass(frozen=True)
class Matern(RadialKernel):
    name = "matern"
    default_nu = 1.5

    nu: float

    def value(self, separations: np.ndarray) -> np.ndarray:
        if self.nu not in _CLOSED_FORMS:
            return self.table.value(separations)
        z = self._argument(separations)
        values = decayed(z, 1.0)
        if self.nu > 0.5:
            values *= 1 + z if self.nu == 1.5 else 1 + z * (1 + z / 3)
        return values

    def slope(self, separations: np.ndarray) -> np.ndarray:
        if self.nu not in _CLOSED_FORMS:
            return self.table.slope(separations)
        z = self._argument(separations)
        if self.nu == 0.5:
            return np.divide(decayed(z, 1.0), -2 * z, out=np.zeros_like(z), where=z > 0)
        return decayed(z, 1.0) * (-1.5 if self.nu == 1.5 else -5 / 6 * (1 + z))

    def precisions(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of τ, where 1/τ follows Gamma(shape ν, scale 1/ν)."""
        from scipy.special import gammainccinv

        with np.errstate(divide="ignore", over="ignore"):
            return self.nu / gammainccinv(self.nu, levels)

    @property
    def table(self) -> PolynomialTable:
        return _table(self.nu)

    def _argument(self, separations: np.ndarray) -> np.ndarray:
        """Return z = √(2νs), capped where exp(−z) would become slow to compute with."""
        farthest = LOWEST_EXPONENT[separations.itemsize] ** 2 / (2 * self.nu)
        z = np.clip(separations, 0.0, farthest)
        z *= 2 * self.nu
        return np.sqrt(z, out=z)


@lru_cache(maxsize=16)
def _table(nu: float) -> PolynomialTable:
    return tabulate(partial(_by_bessel if nu <= _LARGEST_BESSEL_ORDER else _by_mixture, nu))


def _by_bessel(nu: float, separations: np.ndarray) -> np.ndarray:
    """Return κ by its formula with the Bessel function K_ν."""
    from scipy.special import kv

    z = np.minimum(math.sqrt(2 * nu) * np.sqrt(separations), _FARTHEST)
    with np.errstate(over="ignore", invalid="ignore"):
        values = z**nu * kv(nu, z) * (2 ** (1 - nu) * nu / math.gamma(1 + nu))
    # K_ν overflows only where κ is 1 to all its digits.
    return np.where(np.isfinite(values), values, 1.0)


def _by_mixture(nu: float, separations: np.ndarray) -> np.ndarray:
    """Return κ = E exp(−τs/2), as a sum over a grid of u = log(1/τ).

    The density of u is proportional to exp(ν(u − eᵘ)), which is a narrow peak for large ν.
    """
    steps = _MIXTURE_GRID / math.sqrt(nu)
    shares = np.exp(nu * (steps - np.expm1(steps)))
    with np.errstate(over="ignore"):
        return np.exp(np.multiply.outer(separations, -np.exp(-steps) / 2)) @ (shares / shares.sum())


KERNEL = Matern
