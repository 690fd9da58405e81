"""κ = exp(−‖δ‖₁), whose spectrum is a product of standard Cauchy laws, and so not radial."""

import numpy as np

from srff_dask.kernels.base import Kernel
from srff_dask.kernels.exponential import decayed
from srff_dask.quadrature.baselines import halton_points
from srff_dask.quadrature.methods import Nodes


class Laplacian(Kernel):
    name = "laplacian"
    methods = "qmc", "rff"
    power = 1
    decay = 1.0

    def value(self, separations: np.ndarray) -> np.ndarray:
        return decayed(separations, 1.0)

    def slope(self, separations: np.ndarray) -> np.ndarray:
        return -self.value(separations)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Of each coordinate of the spectrum."""
        return np.tan(np.pi * (levels - 0.5))

    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        return self.quantiles(rng.random((count, dim)))

    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        if method == "rff":
            return self.draw(rng, dim, count), np.full(count, 1 / count)
        return self.quantiles(halton_points(rng, dim, count)), np.full(count, 1 / count)


KERNEL = Laplacian
