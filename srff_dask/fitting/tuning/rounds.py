"""Descent in ever longer rounds, for as long as the error on rows held out keeps falling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.fitting.tuning.descent import Loss, Schedule, descend
from srff_dask.fitting.tuning.probe import Measurement
from srff_dask.quadrature.baselines import Quadrature

# Fewer steps than this only disturb a rule.
FEWEST_STEPS = 24
_FIRST_ROUND_STEPS = 50
# Each round is this many times as long as the last, so the last has most of the steps.
_GROWTH = 3
# An error that is already near rounding error is left alone.
NEGLIGIBLE_ERROR = 1e-10
# A rule with more error than this gains from a short round, if from any.
COARSE_ERROR = 4e-3


@dataclass(frozen=True, eq=False)
class Stage:
    """A loss, in coordinates of the stage's own.

    Attributes:
        schedule: for so many steps from a rule with this error.
        measure: on rows held out.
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
        self, rule: Quadrature, most_steps: int, least_gain: float, after_step: Callable[[], None]
    ) -> tuple[Quadrature, Measurement]:
        """The best rule met, which may be the start.

        A short round can spoil a fine start, so each is compared with the round before.
        """
        best, last = (rule, self.measure(*rule)), None
        for steps in round_lengths(most_steps):
            tuned = self.run(best[0], steps, best[1].error, after_step)
            found = self.measure(*tuned)
            if found.may_beat(best[1]):
                best = tuned, found
            if found.risk < NEGLIGIBLE_ERROR or (last and not found.may_beat(last, least_gain)):
                break
            if not last and best[0] is rule and best[1].error > COARSE_ERROR:
                break
            last = found
        return best


def round_lengths(most_steps: int) -> list[int]:
    count = 1
    while _FIRST_ROUND_STEPS * sum(_GROWTH**i for i in range(count + 1)) <= most_steps:
        count += 1
    parts = [_GROWTH**i for i in range(count)]
    return [most_steps * part // sum(parts) for part in parts]
