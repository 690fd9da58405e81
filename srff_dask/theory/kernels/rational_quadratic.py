"""The rational quadratic kernel is (1 + r²/2ν)^−ν. Its precisions follow Gamma(ν, scale 1/ν)."""

from dataclasses import dataclass

import numpy as np

from srff_dask.theory.kernels.base import RadialKernel, decayed


@dataclass(frozen=True)
class RationalQuadratic(RadialKernel):
    name = "rational-quadratic"
    default_nu = 1.0
    is_smooth = True

    nu: float

    def value(self, separations: np.ndarray) -> np.ndarray:
        return decayed(self._logarithm(separations), self.nu)

    def slope(self, separations: np.ndarray) -> np.ndarray:
        return -0.5 * decayed(self._logarithm(separations), self.nu + 1)

    def precisions(self, levels: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincinv

        return gammaincinv(self.nu, levels) / self.nu

    def _logarithm(self, separations: np.ndarray) -> np.ndarray:
        """Return log(1 + s/2ν)."""
        with np.errstate(over="ignore"):
            return np.log1p(np.maximum(separations, 0.0) / 2 / self.nu)


KERNEL = RationalQuadratic
