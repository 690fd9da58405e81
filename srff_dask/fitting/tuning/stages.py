"""Tuning in two stages: on a model of the differences between rows, then on the rows themselves.

The model's gradient is exact and cannot overfit, so it does the long moves. The rows then
correct for all that is not Gaussian in them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.fitting.tuning.axes import Axes
from srff_dask.fitting.tuning.batches import BatchLoss
from srff_dask.fitting.tuning.descent import Schedule, descend
from srff_dask.fitting.tuning.effort import Budget, batch_step_work, model_step_work
from srff_dask.fitting.tuning.probe import Probe
from srff_dask.fitting.tuning.starts import Candidate
from srff_dask.quadrature.baselines import Quadrature, qmc

# Fewer steps than this only disturb a rule.
_FEWEST_STEPS = 24
# The model's cost grows as the square of the nodes. A core that the budget gives this many
# steps is tuned on it, and the rest of a wider rule are the core's mirror images.
_CORE_STEPS = 60
_MOST_CORE_NODES = 1024
_MODEL_SHARE = 0.45
# Up to here, other starts are raced and both eigenbases pay for themselves.
_LOW_DIM = 64
# Beyond this, even the basis among the nodes costs more steps than it saves.
_MOST_ROTATED_DIM = 384
_RACE_SHARE = 0.1
# The effective share of nodes that is left by each spread-out start.
_SPREADS = 0.6, 0.3, 0.12
# With no time for a race, a spread-out start is taken from this many nodes along each strong axis.
_CROWDED = 2.7
_MODEL_RATE, _WIDE_MODEL_RATE, _BATCH_RATE = 0.1, 0.2, 0.03
# Without eigenbases, noisy steps spoil a rule that is finer than this, so the rate falls.
_COARSE_ERROR = 4e-3
_WEIGHT_STRIDE = 0.5
# Batches say little about faint axes, so steps along one scale as this power of its variance.
_FAINT_AXIS_POWER = 0.15
# Rows are blurred by this multiple of d/n, up to a limit.
_BLUR, _MOST_BLUR = 8.0, 0.4
# The errors below which float32 is too coarse: the model's loss cancels, the batches' does not.
_FLOAT32_MODEL_ERROR, _FLOAT32_BATCH_ERROR = 2e-3, 4e-6


@dataclass(frozen=True, eq=False)
class Tuner:
    """`probe` holds rows that tuning may see. `advance` takes the share of the work just done."""

    axes: Axes
    probe: Probe
    budget: Budget
    rng: np.random.Generator
    advance: Callable[[float], None]

    def stages(self, start: Candidate, narrower: Callable[[int], Candidate]) -> Iterator[Candidate]:
        """The rule after each stage that the budget allows. `narrower` gives a smaller start."""
        n_nodes, error = len(start.weights), start.error
        nodes, weights = start.nodes, start.weights
        copies = self._copies(n_nodes, error)
        if copies:
            core = start if copies == 1 else narrower(n_nodes // copies)
            nodes, weights = self._mirrored(*self._on_model(core), n_nodes)
            error = self.probe.measure(nodes, weights).risk
            yield Candidate("tuned", nodes, weights, error)
        if error > start.error:
            nodes, weights, error = start.nodes, start.weights, start.error
        if tuned := self._on_rows(nodes, weights, error):
            yield Candidate("tuned", *tuned, self.probe.measure(*tuned).risk)

    @property
    def _dim(self) -> int:
        return len(self.axes.model.variances)

    def _copies(self, n_nodes: int, error: float) -> int:
        """How many times the core is repeated; 0 if no core worth having is affordable."""
        for copies in range(-(-n_nodes // _MOST_CORE_NODES), n_nodes + 1):
            core = n_nodes // copies
            if copies > 1 and core < min(self._dim, _MOST_CORE_NODES // 2):
                break
            steps = self._model_schedule(core, error).steps
            if steps >= _CORE_STEPS or (steps >= _FEWEST_STEPS and core < 2 * self._dim):
                return copies
        return 0

    def _model_schedule(self, n_nodes: int, error: float) -> Schedule:
        is_low = self._dim <= _LOW_DIM
        dtype = np.float64 if is_low or error < _FLOAT32_MODEL_ERROR else np.float32
        rotated = (0, 1) if is_low else (0,) if self._dim <= _MOST_ROTATED_DIM else ()
        work = model_step_work(n_nodes, self._dim, len(self.axes.model.shares), rotated, dtype)
        steps = self.budget.share(_MODEL_SHARE).steps(work, n_nodes)
        return Schedule(steps, _MODEL_RATE if is_low else _WIDE_MODEL_RATE, rotated, dtype)

    def _on_model(self, start: Candidate) -> Quadrature:
        basis, model = self.axes.basis, self.axes.model_for(start.nodes)
        schedule = self._model_schedule(len(start.weights), start.error)
        strides = np.append(np.ones(self._dim), _WEIGHT_STRIDE)
        tick = _MODEL_SHARE / schedule.steps

        def run(rule: Quadrature, steps: int) -> Quadrature:
            part = replace(schedule, steps=steps)
            return descend(model.loss, *rule, part, strides, lambda: self.advance(tick))

        first = start.nodes @ basis
        rule, steps = (first, start.weights), schedule.steps
        trial = int(_RACE_SHARE * steps)
        if self._dim <= _LOW_DIM and self.axes.outside is None:
            normal = qmc(self.rng, self._dim, len(first))[0]
            rivals = [rule, *(_spread_out(normal, model.variances, left) for left in _SPREADS)]
            if trial >= _CORE_STEPS:
                rule = min((run(rival, trial) for rival in rivals), key=lambda r: model.loss(*r)[0])
                steps -= trial * len(rivals)
            elif len(first) >= _CROWDED ** _strengths(model.variances).sum():
                rule = rivals[len(rivals) // 2]
        nodes, weights = run(rule, steps)
        moved = (nodes - first) @ basis.T
        moved += start.nodes
        return moved, weights

    def _mirrored(self, nodes: np.ndarray, weights: np.ndarray, n_nodes: int) -> Quadrature:
        """Reflecting axes keeps the model's loss but changes the error, so the images average."""
        if len(weights) == n_nodes:
            return nodes, weights
        copies, spare = divmod(n_nodes, len(weights))
        basis, images = self.axes.basis, [nodes]
        coordinates = nodes @ basis
        for _ in range(copies - 1):
            rest = nodes - coordinates @ basis.T
            if self.axes.outside is not None:
                rest *= self.rng.choice([-1.0, 1.0], rest.shape[1])
                rest -= rest @ basis @ basis.T
            images.append(rest + (coordinates * self.rng.choice([-1, 1], self._dim)) @ basis.T)
        # Nodes that are left over share the weight of the first few.
        weights = np.tile(weights / copies, copies)
        weights[:spare] /= 2
        return np.vstack([*images, nodes[:spare]]), np.append(weights, weights[:spare])

    def _on_rows(self, nodes: np.ndarray, weights: np.ndarray, error: float) -> Quadrature | None:
        axes, n_nodes, share = self.axes, len(weights), 1 - _MODEL_SHARE
        dtype = np.float64 if error < _FLOAT32_BATCH_ERROR else np.float32
        rotated: tuple[int, ...] = ()
        if self._dim <= _LOW_DIM:
            rotated = (0, 1) if n_nodes <= _MOST_CORE_NODES else (1,)
        work = batch_step_work(n_nodes, self._dim, rotated, dtype)
        steps = self.budget.share(share).steps(work, n_nodes)
        if steps < _FEWEST_STEPS or axes.tail is None:
            return None
        blur = min(_MOST_BLUR, _BLUR * self._dim / len(axes.points))
        loss = BatchLoss(axes.points, axes.tail, np.sqrt(axes.model.variances / 2), blur, self.rng)
        strides = (axes.model.variances / axes.model.variances.max()) ** _FAINT_AXIS_POWER
        rate = _BATCH_RATE * (1 if rotated else min(1, (error / _COARSE_ERROR) ** 0.5))
        nodes, weights = descend(
            loss,
            nodes @ axes.basis,
            weights,
            Schedule(steps, rate, rotated, dtype),
            np.append(strides, _WEIGHT_STRIDE),
            lambda: self.advance(share / steps),
        )
        return nodes @ axes.basis.T, weights


def _strengths(variances: np.ndarray) -> np.ndarray:
    return (variances / variances.max()) ** 0.25


def _spread_out(normal: np.ndarray, variances: np.ndarray, effective_share: float) -> Quadrature:
    """Normal points, stretched along the strong axes and reweighted to the same integral.

    An accurate rule has light nodes far out in the tails, and descent is slow to take any there.
    """
    stretches = 1 + np.geomspace(1e-3, 4, 200)[:, None] * _strengths(variances)
    shares = np.prod(np.sqrt(2 * stretches**2 - 1) / stretches**2, axis=1)
    nodes = normal * stretches[np.argmin(abs(shares - effective_share))]
    weights = np.exp((normal**2 - nodes**2).sum(axis=1) / 2)
    return nodes, weights / weights.sum()
