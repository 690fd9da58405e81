"""How many steps a fit takes. Costs come from sizes, never from a clock, so fits repeat exactly.

One unit of work is roughly a second on one core.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.fitting.tuning.batches import BATCH_ROWS
from srff_dask.fitting.tuning.descent import STEPS_PER_BASIS

# Work for a large input, work for a small one, and the most steps of one stage.
_LEVELS = {
    "none": (0.0, 0.0, 0),
    "quick": (1.0, 0.08, 600),
    "normal": (11.0, 0.14, 8000),
    "thorough": (80.0, 8.0, 40000),
}
# Between these numbers of rows, the work grows from that for a small input to that for a large.
_SMALL_INPUT_ROWS, _LARGE_INPUT_ROWS = 1000, 3500
# Fewer nodes than this settle in fewer steps.
_SETTLED_NODES = 256
# Work for a step however small, for an operation on one float32, and for one multiply-add.
_STEP, _ELEMENT, _PRODUCT = 1.5e-4, 2.5e-10, 2.2e-11


@dataclass(frozen=True)
class Budget:
    work: float
    most_steps: int

    def share(self, part: float) -> "Budget":
        return Budget(self.work * part, int(self.most_steps * part))

    def steps(self, work_per_step: float, n_nodes: int) -> int:
        settled = self.most_steps * min(1, n_nodes / _SETTLED_NODES) ** 0.5
        return int(min(self.work / work_per_step, settled))


def budget_for(effort: str, n_rows: int) -> Budget:
    most, least, steps = _LEVELS[effort]
    growth = np.interp(n_rows, (_SMALL_INPUT_ROWS, _LARGE_INPUT_ROWS), (0, 1))
    return Budget(least + (most - least) * float(growth) ** 2, steps)


def model_step_work(
    n_nodes: int, dim: int, components: int, rotated: tuple[int, ...], dtype: type
) -> float:
    elements = n_nodes * (n_nodes + 64) * (2 + 4 * components) + n_nodes * dim * 15
    return _step_work(elements, 1.7 * n_nodes**2 * dim, n_nodes, dim, rotated, dtype)


def batch_step_work(n_nodes: int, dim: int, rotated: tuple[int, ...], dtype: type) -> float:
    # NumPy vectorises sine and cosine in float32 alone.
    elements = BATCH_ROWS * (n_nodes * (16 if dtype is np.float32 else 45) + 30 * dim + 500)
    products = BATCH_ROWS * n_nodes * (2 * dim + 4 * BATCH_ROWS)
    return _step_work(elements, products, n_nodes, dim, rotated, dtype)


def _step_work(
    elements: float, products: float, n_nodes: int, dim: int, rotated: tuple[int, ...], dtype: type
) -> float:
    shape = n_nodes, dim + 1
    elements += 25 * n_nodes * dim
    for axis in rotated:
        products += 3 * shape[axis] * shape[0] * shape[1] + 6 * shape[axis] ** 3 / STEPS_PER_BASIS
    return _STEP + (_ELEMENT * elements + _PRODUCT * products) * np.dtype(dtype).itemsize / 4
