"""The Gaussian kernel is κ = exp(−r²/2), and its spectrum is the standard normal distribution."""

from typing import Any

import numpy as np

from srff_dask.errors import METHODS
from srff_dask.theory.kernels.base import RadialKernel, decayed
from srff_dask.theory.quadrature.methods import Method


class Gaussian(RadialKernel):
    name = "gaussian"
    methods = "sr-omc", *(method for method in METHODS if method != "sr-omc")
    decay = 0.5
    is_smooth = True

    def value(self, separations: np.ndarray) -> np.ndarray:
        return decayed(separations, 0.5)

    def slope(self, separations: np.ndarray) -> np.ndarray:
        return -0.5 * self.value(separations)

    def draw_variance(self, separations: np.ndarray) -> np.ndarray:
        return np.expm1(-separations) ** 2 / 2

    def precisions(self, levels: np.ndarray) -> np.ndarray:
        return np.ones_like(levels)

    def mixture(self, count: int = 24) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), np.ones(1)

    def default_method(self, dim: int) -> str:
        return "sr-omc"

    def method(
        self, name: str | None = None, radial_nodes: int | None = None, **options: Any
    ) -> Method:
        """Return one of the paper's rules or baselines, which are written for this spectrum."""
        return Method(self.methods[0] if name is None else name, radial_nodes, **options)


KERNEL = Gaussian
