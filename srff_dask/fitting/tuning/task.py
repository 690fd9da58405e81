"""What the stages of one fit share."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.fitting.tuning.effort import Budget
from srff_dask.fitting.tuning.probe import DIAGONAL_ROWS, Probe
from srff_dask.kernels import GAUSSIAN, Kernel
from srff_dask.quadrature.baselines import Quadrature

# Up to here, other starts are raced and both eigenbases pay for themselves.
LOW_DIM = 64
_WEIGHT_STRIDE = 0.8
# Along an axis with more variance than this, a full step would turn the phases by radians.
_LONG_VARIANCE = 100.0


@dataclass(frozen=True, eq=False)
class Task:
    """`probe` holds rows that no stage descends on. `advance` takes the share of work just done."""

    kernel: Kernel
    probe: Probe
    budget: Budget
    rng: np.random.Generator
    advance: Callable[[float], None]

    def part(self, share: float) -> "Task":
        budget = self.budget.share(share)
        return replace(self, budget=budget, advance=lambda done: self.advance(done * share))

    def ticker(self, steps: int) -> Callable[[], None]:
        return lambda: self.advance(1 / steps)

    @property
    def diagonal_share(self) -> float | None:
        """None where the weights sum to 1.

        The other spectra have tails that no rule resolves. Weight put there is only noise between
        rows that differ, so most of it is left out.
        """
        return None if self.kernel == GAUSSIAN else 1 / DIAGONAL_ROWS

    def without_tail(self, dim: int, n_nodes: int, share: float) -> Quadrature:
        """The slowest nodes of a wider rule that needs no data: it lacks this share of them."""
        seed = int(self.rng.integers(2**32))
        recipe = self.kernel.method(self.kernel.default_method(dim))
        nodes, weights = recipe.build(dim, int(n_nodes / (1 - share)), seed)
        assert isinstance(nodes, np.ndarray)
        kept = np.argsort(np.linalg.norm(nodes, axis=1), kind="stable")[:n_nodes]
        return nodes[kept], weights[kept]


def strides_for(variances: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
    """Along each axis, and last for the logarithms of the weights."""
    return np.append(factors / np.sqrt(1 + variances / _LONG_VARIANCE), _WEIGHT_STRIDE)
