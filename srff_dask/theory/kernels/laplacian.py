"""The Laplacian kernel is κ = exp(−‖δ‖₁), and its spectrum is a product of Cauchy distributions."""

import numpy as np

from srff_dask.theory.kernels.base import Kernel, decayed
from srff_dask.theory.quadrature.methods import Nodes
from srff_dask.theory.quadrature.spherical_radial import sobol_points

# High frequencies cause most of the error. So in d dimensions, nodes come from a Cauchy
# distribution that is 1 + this / d times as wide, and importance weights correct for that.
_WIDENING = 0.5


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
        """Return the quantiles of each coordinate of the spectrum."""
        return np.tan(np.pi * (levels - 0.5))

    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        return self.quantiles(rng.random((count, dim)))

    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        if method == "rff":
            return self.draw(rng, dim, count), np.full(count, 1 / count)
        levels = sobol_points(rng, dim, count) if dim > 1 else (np.c_[:count] + 0.5) / count
        # ω and −ω give the same cosine, so half of the cube is enough.
        levels[:, 0] = (1 + levels[:, 0]) / 2
        nodes, widening = self.quantiles(levels), 1 + _WIDENING / dim
        squares = nodes * nodes
        # These are the log importance weights, up to a constant.
        logarithms = np.log((1 + squares) / (1 + widening**2 * squares)).sum(axis=1)
        weights = np.exp(logarithms - logarithms.max())
        return widening * nodes, weights / weights.sum()


KERNEL = Laplacian
