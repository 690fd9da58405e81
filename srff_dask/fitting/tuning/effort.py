"""How many steps a fit takes. Costs come from sizes, never from a clock, so fits repeat exactly.

One unit of work is roughly a second on one core.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.fitting.optimiser import steps_per_basis
from srff_dask.fitting.tuning.batches import BATCH_ROWS
from srff_dask.fitting.tuning.pair_model import PairModel

# Work for a large input, work for a small one, the most steps, and the factor by which a round of
# steps must cut the error to earn a longer one. That would gain about half as much again.
_LEVELS = {
    "none": (0.0, 0.0, 0, 1.0),
    "quick": (1.0, 0.08, 1000, 1.08),
    "normal": (11.0, 0.2, 8000, 1.08),
    "thorough": (80.0, 8.0, 40000, 1.01),
}
# Between these numbers of rows, the work grows from that for a small input to that for a large.
_SMALL_INPUT_ROWS, _LARGE_INPUT_ROWS = 1000, 3500
# Beyond so many columns steps cost more, so a small input's work grows with them, up to a limit.
_NARROW_DIM, _MOST_WIDE_FACTOR = 12, 5
# Up to so many columns, the error falls by orders of magnitude, which takes twice the steps.
_DEEP_DIM = 6
# Beyond so many columns, gains are small but go on for longer.
_SLOW_DIM = 48
# Beyond so many nodes the work grows with them, up to a limit, or more would not be better.
_WIDE_NODES, _MOST_WIDTH_FACTOR = 1024, 2
# Fewer nodes than this settle in fewer steps.
_SETTLED_NODES = 256
# Work for a step however small, for an operation on one float32, and for one multiply-add.
_STEP, _ELEMENT, _PRODUCT = 1.2e-4, 2.5e-10, 1.2e-11


@dataclass(frozen=True)
class Budget:
    work: float
    most_steps: int
    least_gain: float

    def share(self, part: float) -> "Budget":
        return Budget(self.work * part, int(self.most_steps * part), self.least_gain)

    def for_nodes(self, n_nodes: int) -> "Budget":
        factor = float(np.clip(n_nodes / _WIDE_NODES, 1, _MOST_WIDTH_FACTOR))
        return Budget(self.work * factor, self.most_steps, self.least_gain)

    def settled_steps(self, n_nodes: int) -> int:
        return int(self.most_steps * min(1, n_nodes / _SETTLED_NODES) ** 0.5)

    def steps(self, work_per_step: float, n_nodes: int) -> int:
        return min(int(self.work / work_per_step), self.settled_steps(n_nodes))


def budget_for(effort: str, n_rows: int, dim: int) -> Budget:
    most, least, steps, least_gain = _LEVELS[effort]
    least = min(most, least * float(np.clip(dim / _NARROW_DIM, 1, _MOST_WIDE_FACTOR)))
    if dim <= _DEEP_DIM:
        steps *= 2
    if dim > _SLOW_DIM:
        least_gain **= 0.5
    growth = np.interp(n_rows, (_SMALL_INPUT_ROWS, _LARGE_INPUT_ROWS), (0, 1))
    return Budget(least + (most - least) * float(growth) ** 2, steps, least_gain)


def model_step_work(n_core: int, n_nodes: int, model: PairModel, rotated: tuple[int, ...]) -> float:
    """Counted in float64, which the later rounds of most fits need."""
    dim, pairs = len(model.variances), n_core * n_nodes
    elements = pairs * (1 + 2 * len(model.shares)) + 2 * n_nodes * dim
    return _step_work(2 * elements, 3 * pairs * dim, n_core, dim, rotated)


def batch_step_work(n_nodes: int, dim: int, rotated: tuple[int, ...]) -> float:
    elements = BATCH_ROWS * (3 * n_nodes + 30 * dim + 2000)
    products = BATCH_ROWS * n_nodes * (2 * dim + 3.5 * BATCH_ROWS)
    return _step_work(elements, products, n_nodes, dim, rotated)


def _step_work(
    elements: float, products: float, n_nodes: int, dim: int, rotated: tuple[int, ...]
) -> float:
    shape = n_nodes, dim + 1
    elements += 10 * n_nodes * dim
    interval = steps_per_basis(max((shape[axis] for axis in rotated), default=0))
    for axis in rotated:
        products += 3 * shape[axis] * shape[0] * shape[1] + 6 * shape[axis] ** 3 / interval
    return _STEP + _ELEMENT * elements + _PRODUCT * products
