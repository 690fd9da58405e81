"""This module descends on nodes and weights, in rounds, within a budget of work.

Work is counted from sizes and never by a clock, so that fits repeat exactly. One unit of it is
roughly a second on one core.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.rules.optimiser import Soap, steps_per_basis
from srff_dask.rules.tuning.losses import BATCH_ROWS, PairModel
from srff_dask.rules.tuning.probe import DIAGONAL_ROWS, Measurement, Probe
from srff_dask.theory.kernels import GAUSSIAN, Kernel
from srff_dask.theory.quadrature.methods import Quadrature

# A loss maps nodes and weights to its value and its gradients by each.
Loss = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# This is the decay rate per step of the running mean of the gradient's norm.
_NORM_MEMORY = 0.9
_WARM_UP_STEPS = 20
# No weight falls below e^−30 of the largest, so all stay positive in float32 too.
_LOG_WEIGHT_RANGE = 30.0

# Each effort has its work for a large input, its work for a small one, its most steps, and the
# factor by which a round must cut the error to earn a longer one.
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
# Up to this many columns, the error can fall by orders of magnitude, so the steps are doubled.
_DEEP_DIM = 6
# Beyond this many columns, gains are small but go on for longer, so a round need gain less.
_SLOW_DIM = 48
# Beyond this many nodes the work grows with them, by up to this factor. Otherwise a wider rule
# would get too few steps to be better.
_WIDE_NODES, _MOST_WIDTH_FACTOR = 1024, 2
# Fewer nodes than this settle in fewer steps.
_SETTLED_NODES = 256
# These are the work of a step however small, of an operation on a float32, and of a multiply-add.
_STEP, _ELEMENT, _PRODUCT = 1.2e-4, 2.5e-10, 1.2e-11

# Up to this many columns, spread-out starts are tried, and the optimiser's eigenbases pay for
# themselves on both axes of the matrix of nodes.
LOW_DIM = 64
# The logarithms of the weights move at this multiple of the learning rate.
_WEIGHT_STRIDE = 0.8
# Along an axis with more variance than this, a full step would turn the phases by radians.
_LONG_VARIANCE = 100.0

# Fewer steps than this only disturb a rule.
FEWEST_STEPS = 24
_FIRST_ROUND_STEPS = 50
# Each round is this many times as long as the last, so the last has most of the steps.
_GROWTH = 3
# An error that is already near rounding error is left alone.
NEGLIGIBLE_ERROR = 1e-10
# A rule with more error than this gains from a short round, if from any.
COARSE_ERROR = 4e-3


@dataclass(frozen=True)
class Schedule:
    """A `Schedule` sets one descent, whose rate falls linearly to zero.

    The `rotated` axes get an eigenbasis. The weights sum to 1, unless there is a `diagonal_share`:
    then that times (κ̂(x, x) − 1)² is added to the loss.
    """

    steps: int
    rate: float
    rotated: tuple[int, ...]
    dtype: type
    diagonal_share: float | None = None


def descend(
    loss: Loss,
    nodes: np.ndarray,
    weights: np.ndarray,
    schedule: Schedule,
    strides: np.ndarray,
    after_step: Callable[[], None] = lambda: None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return better nodes, and their weights, which are positive.

    `strides` scale the steps of each coordinate of the nodes, and last of the weights.
    """
    dtype, diagonal_share = schedule.dtype, schedule.diagonal_share
    state: np.ndarray = np.column_stack([nodes, np.log(np.maximum(weights, 1e-300))]).astype(dtype)
    strides, gradient = strides.astype(dtype), np.empty_like(state)
    optimiser = Soap(state, schedule.rotated)
    typical_norm = 0.0
    for step in range(1, schedule.steps + 1):
        weights = _weights(state, diagonal_share is None)
        _, gradient[:, :-1], by_weights = loss(state[:, :-1], weights)
        if diagonal_share is None:
            gradient[:, -1] = weights * (by_weights - weights @ by_weights)
        else:
            gradient[:, -1] = weights * (by_weights + 2 * diagonal_share * (weights.sum() - 1))
        gradient *= strides
        norm = float(np.vdot(gradient, gradient)) ** 0.5
        if not 0 < norm < np.inf:
            break
        # The gradient shrinks by orders of magnitude, faster than Adam's averages forget.
        typical_norm = _NORM_MEMORY * (typical_norm or norm) + (1 - _NORM_MEMORY) * norm
        rate = schedule.rate * min(step / _WARM_UP_STEPS, 1) * (1 - (step - 1) / schedule.steps)
        move = optimiser.direction(gradient / typical_norm, step)
        move *= rate * strides
        state -= move
        after_step()
    state = state.astype(np.float64)
    return state[:, :-1], _weights(state, diagonal_share is None)


def _weights(state: np.ndarray, sum_to_one: bool) -> np.ndarray:
    """Return the weights, whose logarithms are the last column of `state`."""
    logs = state[:, -1]
    largest = logs.max()
    weights = np.exp(np.maximum(logs - largest, -_LOG_WEIGHT_RANGE))
    return weights * (1 / weights.sum() if sum_to_one else np.exp(largest))


@dataclass(frozen=True)
class Budget:
    """A `Budget` limits the tuning.

    Attributes:
        least_gain: the factor by which a round must cut the error to earn a longer one.
        fixed_error: the error from nodes that are not being tuned, such as the categories'.
    """

    work: float
    most_steps: int
    least_gain: float
    fixed_error: float = 0.0

    def share(self, part: float) -> "Budget":
        return replace(self, work=self.work * part, most_steps=int(self.most_steps * part))

    def for_nodes(self, n_nodes: int) -> "Budget":
        factor = float(np.clip(n_nodes / _WIDE_NODES, 1, _MOST_WIDTH_FACTOR))
        return replace(self, work=self.work * factor)

    def pays(self, before: Measurement, after: Measurement) -> bool:
        """Return whether a round cut the whole rule's error by enough to earn a longer one."""
        before, after = (
            replace(m, risk=math.hypot(m.risk, self.fixed_error)) for m in (before, after)
        )
        return after.may_beat(before, self.least_gain)

    def settled_steps(self, n_nodes: int) -> int:
        """Return the most steps that a rule of this many nodes is given, whatever work is left."""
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
    """Return the work of a step on the model in float64, which most fits' later rounds need."""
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
    """Return the work of one step, given the loss's element-wise operations and multiply-adds.

    This adds the optimiser's own: its update, its rotations, and its share of a renewed basis.
    """
    shape = n_nodes, dim + 1
    elements += 10 * n_nodes * dim
    interval = steps_per_basis(max((shape[axis] for axis in rotated), default=0))
    for axis in rotated:
        products += 3 * shape[axis] * shape[0] * shape[1] + 6 * shape[axis] ** 3 / interval
    return _STEP + _ELEMENT * elements + _PRODUCT * products


@dataclass(frozen=True, eq=False)
class Task:
    """A `Task` is one tuning job. It never descends on `probe`, and `advance` reports progress."""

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
        """Return the weight of the diagonal in the loss, or None if the weights must sum to 1.

        Spectra other than the Gaussian's have tails that no rule resolves. Weight put there is
        only noise between rows that differ, so most of it is left out.
        """
        return None if self.kernel == GAUSSIAN else 1 / DIAGONAL_ROWS

    def without_tail(self, dim: int, n_nodes: int, share: float) -> Quadrature:
        """Return the `n_nodes` of least norm from a wider untuned rule, dropping `share` of it."""
        seed = int(self.rng.integers(2**32))
        recipe = self.kernel.method(self.kernel.default_method(dim))
        nodes, weights = recipe.build(dim, int(n_nodes / (1 - share)), seed)
        assert isinstance(nodes, np.ndarray)
        kept = np.argsort(np.linalg.norm(nodes, axis=1), kind="stable")[:n_nodes]
        return nodes[kept], weights[kept]


def strides_for(variances: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the length of a step along each axis, and last that of the weights' logarithms."""
    return np.append(factors / np.sqrt(1 + variances / _LONG_VARIANCE), _WEIGHT_STRIDE)


@dataclass(frozen=True, eq=False)
class Stage:
    """A `Stage` is a loss to descend on, in coordinates of its own.

    Attributes:
        schedule: gives the schedule for so many steps from a rule with this error.
        measure: gives the errors of nodes and weights on rows held out.
    """

    loss: Loss
    strides: np.ndarray
    schedule: Callable[[int, float], Schedule]
    measure: Callable[[np.ndarray, np.ndarray], Measurement]

    def run(
        self, rule: Quadrature, steps: int, error: float, after_step: Callable[[], None]
    ) -> Quadrature:
        # A kernel far narrower than the rows' spacing can overflow float32, which ends a descent.
        with np.errstate(over="ignore", invalid="ignore"):
            return descend(self.loss, *rule, self.schedule(steps, error), self.strides, after_step)

    def in_rounds(
        self,
        task: Task,
        rule: Quadrature,
        most_steps: int,
        after_step: Callable[[], None] | None = None,
    ) -> tuple[Quadrature, Measurement]:
        """Return the best rule that any round met, which may be the start, and its errors.

        A short round can spoil a fine start, so each is compared with the round before.
        """
        after_step = after_step or task.ticker(most_steps)
        best, last = (rule, self.measure(*rule)), None
        for steps in _round_lengths(most_steps):
            tuned = self.run(best[0], steps, best[1].error, after_step)
            found = self.measure(*tuned)
            if found.may_beat(best[1]):
                best = tuned, found
            if found.risk < NEGLIGIBLE_ERROR or (last and not task.budget.pays(last, found)):
                break
            if not last and best[0] is rule and best[1].error > COARSE_ERROR:
                break
            last = found
        return best


def _round_lengths(most_steps: int) -> list[int]:
    """Return the steps of each round, which grow by `_GROWTH` and share `most_steps`."""
    count = 1
    while _FIRST_ROUND_STEPS * sum(_GROWTH**i for i in range(count + 1)) <= most_steps:
        count += 1
    parts = [_GROWTH**i for i in range(count)]
    return [most_steps * part // sum(parts) for part in parts]
