"""This module says what a model's outputs mean for its target, with one class for each loss.

`Y` has shape (rows, columns), as the target was read. `outputs` has shape (rows, n_outputs), and
is a linear function of the features.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax, xlogy

from srff_dask.errors import BadRowError, SrffError
from srff_dask.rules.learning.settings import TEMPERATURE_PRIOR

# A row's curvature is its weight in a Newton step, and divides its gradient. It would be near 0
# where a classifier is sure and right, so it is raised to this.
_LEAST_CURVATURE = 1e-3
# A predicted log rate stays within this distance of the overall one, so that no rate overflows.
_LOG_RANGE = 20.0
# A missing exposure is read as MISSING_READING, about −1.7e38, which is below this.
_MISSING_BELOW = -1e38

# These are the quantiles that `Pinball` fits, and the side of the median on which each lies.
LEVELS = np.array([0.5, 0.05, 0.95])
_SIDES = np.array([0.0, -1.0, 1.0])


class Loss:
    """A `Loss` gives what gradient descent needs: a start, a value and a gradient."""

    @property
    def start(self) -> np.ndarray:
        """Return the best constant outputs."""
        raise NotImplementedError

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the loss of each row, which is 0 for a perfect prediction."""
        raise NotImplementedError

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the gradient of each row's loss by its outputs."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Likelihood(Loss):
    """A `Likelihood` is a loss that also predicts. Its fields, all arrays, are what is saved."""

    task: ClassVar[str]
    # This many Newton steps fit the coefficients on the sample, starting from a constant model.
    steps_from_scratch: ClassVar[int] = 5
    # This many more, each a pass over all rows, finish the fit from the sample's solution.
    passes: ClassVar[int] = 2
    # The target jumps between values, as a class label does, so no smooth function fits it exactly.
    is_stepwise: ClassVar[bool] = False
    # The predictions must add up to the targets.
    keeps_total: ClassVar[bool] = False

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        raise NotImplementedError

    @classmethod
    def with_exposure(cls, targets: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """Return Y, from the target's columns and a column of exposures."""
        return targets

    @classmethod
    def check(cls, Y: np.ndarray, row_numbers: np.ndarray) -> None:
        """Refuse a target that this likelihood cannot give."""

    @property
    def guess(self) -> np.ndarray:
        """Return the best constant prediction."""
        return self.mean(self.start[None])[0]

    def winsorised(self, Y: np.ndarray) -> np.ndarray:
        """Return Y with any outliers clipped that are extreme enough to dominate the fit."""
        return Y

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return one positive number for each row, in place of the loss's second derivatives."""
        raise NotImplementedError

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        """Return the expected value of each target, or the probability of each class."""
        raise NotImplementedError

    def inverse_temperature(self, outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> float:
        """Return the factor for outputs − start that best calibrates these held-out rows."""
        return 1.0

    def to_json(self) -> dict[str, Any]:
        return {"task": self.task} | {f.name: getattr(self, f.name).tolist() for f in fields(self)}

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Likelihood":
        if (kind := LIKELIHOODS.get(saved["task"])) is None:
            raise SrffError(f"the model has an unknown task, {saved['task']!r}; upgrade srff-dask")
        return kind(*(np.array(saved[field.name]) for field in fields(kind)))


@dataclass(frozen=True, eq=False)
class GaussianLikelihood(Likelihood):
    """This is the squared error of standardised targets, which are winsorised at `fences`."""

    task = "regression"
    steps_from_scratch = passes = 1

    centre: np.ndarray
    spread: np.ndarray
    fences: np.ndarray

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        # Only one value in a thousand can be winsorised, so a long tail keeps its mean.
        cut = min(max(1, len(Y) // 1000), (len(Y) - 1) // 2)
        low, high = np.sort(Y, axis=0)[[cut, -1 - cut]]
        margin = np.where(high > low, 2 * (high - low), np.ptp(Y, axis=0))
        fences = np.array([low - margin, high + margin])
        centre = np.average(Y.clip(*fences), axis=0, weights=weights)
        spread = np.sqrt(np.average((Y.clip(*fences) - centre) ** 2, axis=0, weights=weights))
        return cls(centre, np.where(spread > 0, spread, 1.0), fences)

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.centre))

    def winsorised(self, Y: np.ndarray) -> np.ndarray:
        return Y.clip(*self.fences)

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.square(self.gradient(outputs, Y)).sum(axis=1) / 2

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return outputs - (Y - self.centre) / self.spread

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.ones(len(Y))

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        return self.centre + self.spread * outputs

    def residuals(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return Y − mean, in units of `spread`. A subclass's gradient may be something else."""
        return (Y - self.centre) / self.spread - outputs


@dataclass(frozen=True, eq=False)
class CategoricalLikelihood(Likelihood):
    """This is the log loss. Two classes have one output, the log odds; more have a softmax."""

    task = "classification"
    is_stepwise = True

    shares: np.ndarray

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        return cls(np.bincount(Y[:, 0].astype(int), weights, n_classes) / weights.sum())

    @property
    def start(self) -> np.ndarray:
        logs = np.log(np.maximum(self.shares, 1e-9))
        return logs[1:] - logs[0] if len(logs) == 2 else logs

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        if outputs.shape[1] == 1:
            return np.logaddexp(0, outputs * (1 - 2 * Y))[:, 0]
        return -log_softmax(outputs, axis=1)[np.arange(len(Y)), Y[:, 0].astype(int)]

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        if outputs.shape[1] == 1:
            return expit(outputs) - Y
        chances = self.mean(outputs)
        chances[np.arange(len(Y)), Y[:, 0].astype(int)] -= 1
        return chances

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return each row's curvature. Beyond two classes it is Gershgorin's bound for them all.

        One ZᵀZ then serves every class.
        """
        chances = self.mean(outputs)
        largest = (chances * (1 - chances)).max(axis=1) * min(2, outputs.shape[1])
        # A true Newton step would be vast for a row that the model is sure of, and wrong about.
        wrong = 1 - chances[np.arange(len(Y)), Y[:, 0].astype(int)]
        return np.maximum(np.maximum(largest, wrong**2 / 2), _LEAST_CURVATURE)

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        if outputs.shape[1] == 1:
            return expit(outputs * [-1.0, 1.0])
        # The floor keeps float32 clear of subnormal numbers, which are slow.
        odds = np.exp(np.maximum(outputs - outputs.max(axis=1, keepdims=True), -40))
        return odds / odds.sum(axis=1, keepdims=True)

    def inverse_temperature(self, outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> float:
        start, weights = self.start, weights / weights.mean()

        def cost(log: float) -> float:
            losses = self.loss(start + np.exp(log) * (outputs - start), Y)
            return float(weights @ losses) + (log / TEMPERATURE_PRIOR) ** 2 / 2

        return float(np.exp(minimize_scalar(cost, bounds=(-2, 2), options={"xatol": 1e-9}).x))


@dataclass(frozen=True, eq=False)
class PoissonLikelihood(Likelihood):
    """This is Poisson's loss in units of `mean_count`, so steps do not grow with the counts."""

    task = "counts"
    keeps_total = True

    log_rate: np.ndarray
    mean_count: np.ndarray

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        count, exposure = np.average(Y, axis=0, weights=weights)
        return cls(np.log([count / exposure]), np.array(count))

    @classmethod
    def with_exposure(cls, targets: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        return np.hstack([targets, np.ones_like(targets) if exposure is None else exposure])

    @classmethod
    def check(cls, Y: np.ndarray, row_numbers: np.ndarray) -> None:
        if (is_negative := Y[:, 0] < 0).any():
            row = int(is_negative.argmax())
            raise BadRowError(
                f"the count of row {row_numbers[row]} is {Y[row, 0]:g}, and counts cannot be "
                "negative; mend that row, or fit the target as a regression"
            )
        check_exposure(Y[:, 1], row_numbers)

    @property
    def start(self) -> np.ndarray:
        return self.log_rate

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        counts, means = Y[:, 0], self.mean(outputs)[:, 0] * Y[:, 1]
        return (xlogy(counts, counts / means) - counts + means) / self.mean_count

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return (self.mean(outputs) * Y[:, 1:] - Y[:, :1]) / self.mean_count

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return each row's curvature, which is raised where the mean is far below the count.

        From there, a true Newton step would overshoot exponentially.
        """
        return np.maximum(self.mean(outputs)[:, 0] * Y[:, 1], Y[:, 0] / 3) / self.mean_count

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        """Return the expected count at an exposure of 1."""
        return np.exp(
            np.clip(outputs, self.log_rate[0] - _LOG_RANGE, self.log_rate[0] + _LOG_RANGE)
        )


def check_exposure(exposure: np.ndarray, row_numbers: np.ndarray) -> None:
    if not (is_positive := exposure > 0).all():
        row = int(is_positive.argmin())
        found = f"{exposure[row]:g}" if exposure[row] > _MISSING_BELOW else "missing"
        raise BadRowError(
            f"the exposure of row {row_numbers[row]} is {found}, and must be positive; "
            "mend that row, or leave it out"
        )


def median_and_widths(outputs: np.ndarray) -> np.ndarray:
    """Return the median and the positive distances down and up from it, as three columns."""
    return np.where(_SIDES == 0, outputs, np.exp(outputs.clip(-12, 12)))


@dataclass(frozen=True, eq=False)
class Pinball(Loss):
    """This is the quantile loss of one column at the `LEVELS`.

    The outputs are the median, and the logarithms of the distances down and up from it. `overall`
    has the column's own quantiles, which give the start.
    """

    overall: np.ndarray

    @property
    def start(self) -> np.ndarray:
        widths = np.maximum(abs(self.overall - self.overall[0]), 1e-3)
        return np.where(_SIDES == 0, self.overall, np.log(widths))

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        misses = Y - outputs[:, :1] - _SIDES * median_and_widths(outputs)
        return (misses * (LEVELS - (misses < 0))).sum(axis=1)

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        offsets = _SIDES * median_and_widths(outputs)
        by_quantiles = (outputs[:, :1] + offsets > Y) - LEVELS
        by_outputs = by_quantiles * offsets
        by_outputs[:, 0] = by_quantiles.sum(axis=1)
        return by_outputs


LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.task: kind for kind in (GaussianLikelihood, CategoricalLikelihood, PoissonLikelihood)
}
