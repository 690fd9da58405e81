"""What every kernel offers, at bandwidth 1.

A kernel is a function of the separation s = Σ |δ_j|^power of two rows, δ = (x − y) / (σ · scale),
and it is the mean of cos⟨ω, δ⟩ over its spectrum.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from srff_dask.kernels.table import Table, tabulate
from srff_dask.quadrature import mixtures
from srff_dask.quadrature.methods import Method, Nodes

# Up to here, evenly spread directions beat orthogonal ones.
_MOST_EVEN_DIM = 4


@dataclass(frozen=True)
class Kernel(ABC):
    """Get one from `find_kernel`. Arrays of float32 or float64 keep their dtype.

    Attributes:
        power: 2 if the separation is the squared Euclidean distance, 1 if it is the L1 distance.
        decay: c, if κ = exp(−c·s). Compiled loops then need no table.
        is_smooth: the slope is small at zero, so close rows need no exact subtraction.
        methods: those of `make_rule` that have a meaning for it, the usual one first.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    default_nu: ClassVar[float | None] = None
    power: ClassVar[int] = 2
    decay: ClassVar[float | None] = None
    is_smooth: ClassVar[bool] = False

    nu: float | None = None

    @abstractmethod
    def value(self, separations: np.ndarray) -> np.ndarray:
        """κ, in a new array."""

    def slope(self, separations: np.ndarray) -> np.ndarray:
        """dκ/ds, in a new array. It is finite everywhere, also at a cusp."""
        return self.table.slope(separations)

    @abstractmethod
    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        """Independent nodes from the spectrum, shape (count, dim)."""

    def draw_variance(self, separations: np.ndarray) -> np.ndarray:
        """Var cos⟨ω, δ⟩ = (1 + κ(2δ))/2 − κ(δ)²."""
        doubled = self.value(2**self.power * separations)
        return np.maximum((1 + doubled) / 2 - self.value(separations) ** 2, 0)

    @abstractmethod
    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        """The nodes and weights of one of `methods`. Callers go through `method`."""

    def default_method(self, dim: int) -> str:
        """The best that needs no data."""
        return self.methods[0]

    def method(
        self, name: str | None = None, radial_nodes: int | None = None, **options: Any
    ) -> Method:
        """A method for this kernel, checked; by default the first."""
        return Method(
            self.methods[0] if name is None else name, radial_nodes, spectrum=self, **options
        )

    @property
    def table(self) -> Table:
        return _table(self)

    def gamma(self, sigma: float) -> float:
        return 1 / self.power / sigma**self.power

    def sigma(self, gamma: float) -> float:
        return self.distance(1 / self.power / gamma)

    def distance(self, separation: float) -> float:
        return math.sqrt(separation) if self.power == 2 else float(separation)

    def __str__(self) -> str:
        return f"{self.name} kernel" + ("" if self.nu is None else f" (nu = {self.nu:g})")


class RadialKernel(Kernel):
    """A mixture of Gaussians, κ = E exp(−τs/2), whose spectrum is that of √τ · N(0, I)."""

    methods: ClassVar[tuple[str, ...]] = "sr-omc", "sr-mc", "sr-sorf", "rff", "orf", "qmc"

    @abstractmethod
    def precisions(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles of τ, for levels between 0 and 1."""

    def mixture(self, count: int = 24) -> tuple[np.ndarray, np.ndarray]:
        """At most `count` precisions τ and their shares, with κ ≈ Σ share · exp(−τs/2)."""
        return mixtures.components(self.precisions, self.value, count)

    def default_method(self, dim: int) -> str:
        return "qmc" if dim <= _MOST_EVEN_DIM else "sr-omc"

    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        return mixtures.independent_nodes(self.precisions, rng, dim, count)

    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        return mixtures.mixture_rule(self.precisions, method, rng, dim, count)


@lru_cache(maxsize=16)
def _table(kernel: Kernel) -> Table:
    return tabulate(kernel.value)
