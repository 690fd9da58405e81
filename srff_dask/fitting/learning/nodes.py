"""Nodes fitted to the targets: a short race of several starts, then a long run of the winner."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.compute.shards import map_shards
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.descent import BATCH_ROWS, Fit, descend, step_work
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.learning.scales import Scales
from srff_dask.kernels import find_kernel

# Separate or short lengths fit soonest, but overfit most in the long run. So they must lead by
# these factors. Lengths are halved while that holds, since a few rows bear out only long ones.
_LEAD_OF_SEPARATE, _LEAD_OF_SHORTER, _LARGEST_MULTIPLE = 0.93, 0.85, 16.0
_USUAL_RACERS = 4
_RACE_SHARE = 0.07
# Coefficients start at zero and need the first to grow. Few rows still gain from the second.
_FEWEST_STEPS, _USEFUL_STEPS = 150, 1500
# Lengths far beyond the data's spread need huge coefficients, which descent is slow to reach.
_LEAST_RATE = 0.7
# The starts have Matérn's wide range of radii, up to this many times the typical one.
_LARGEST_RADIUS = 4.0
# Each node keeps this share of the mean weight, for what the descent has not seen.
_IDLE_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Racer:
    """Nodes for standardised rows times `rates`."""

    rates: np.ndarray
    multiple: float
    fit: Fit

    @property
    def error(self) -> float:
        return self.fit.error

    @property
    def nodes(self) -> np.ndarray:
        return self.fit.state[:, : len(self.rates)].astype(np.float64)

    @property
    def weights(self) -> np.ndarray:
        """In proportion to each wave's power, so that a ridge penalty spares the strong ones."""
        powers = (self.fit.state[:, len(self.rates) :].astype(np.float64) ** 2).sum(axis=1)
        powers += _IDLE_WEIGHT * powers.mean() or 1.0
        return powers / powers.sum()


class Course:
    """Standardised cases, and the steps that the request allows on them."""

    def __init__(
        self,
        training: Cases,
        held: Cases,
        are_classes: bool,
        request: LearningRequest,
        advance: Callable[[float], None],
    ) -> None:
        self._cases, self._are_classes, self._advance = (training, held), are_classes, advance
        self._n_nodes, self._seed = request.n_features // 2, request.seed
        self._dim, self._n_targets = training.X.shape[1], training.Y.shape[1]
        affordable = request.allowance.work / step_work(self._n_nodes, self._dim, self._n_targets)
        useful = max(_USEFUL_STEPS, request.allowance.passes * len(training) / BATCH_ROWS)
        self._steps = max(_FEWEST_STEPS, int(min(affordable, useful)))
        self._race_steps = max(_FEWEST_STEPS, int(_RACE_SHARE * self._steps))
        self._all_steps = self._steps + _USUAL_RACERS * self._race_steps

    def race(self, scales: Scales) -> Racer:
        recipe = find_kernel("matern", 1.5).method("orf")
        nodes = np.asarray(recipe.build(self._dim, self._n_nodes, self._seed)[0])
        radii = np.linalg.norm(nodes, axis=1, keepdims=True) / self._dim**0.5
        nodes = nodes / np.maximum(1, radii / _LARGEST_RADIUS)
        state = np.hstack([nodes, np.zeros((len(nodes), 2 * self._n_targets))]).astype(np.float32)

        def run(rates: np.ndarray, multiple: float) -> Racer:
            rates = rates * max(1, _LEAST_RATE / float(np.linalg.norm(rates)))
            return self._run(
                Racer(rates, multiple, Fit(multiple * state, np.inf)), self._race_steps
            )

        shared, separate = map_shards(lambda rates: run(rates, 1), [scales.shared, scales.separate])
        leader = separate if separate.error < _LEAD_OF_SEPARATE * shared.error else shared
        longer, shorter = map_shards(lambda multiple: run(leader.rates, multiple), [0.5, 2])
        if longer.error < leader.error:
            leader = longer
        while shorter.error < _LEAD_OF_SHORTER * leader.error:
            leader = shorter
            if leader.multiple < _LARGEST_MULTIPLE:
                shorter = run(leader.rates, 2 * leader.multiple)
        return leader

    def finish(self, racer: Racer) -> Racer:
        return self._run(racer, self._steps)

    def _run(self, racer: Racer, steps: int) -> Racer:
        training, held = (
            Cases(
                *(np.ascontiguousarray(a, np.float32) for a in (c.X * racer.rates, c.Y, c.weights))
            )
            for c in self._cases
        )
        # All racers meet the same batches, so that luck does not pick the winner.
        rng = np.random.default_rng([self._seed, steps, int(np.isinf(racer.fit.error))])
        fit = descend(
            racer.fit,
            training,
            held,
            steps,
            racer.multiple,
            self._are_classes,
            rng,
            lambda done: self._advance(done / self._all_steps),
        )
        return replace(racer, fit=fit)
