"""Counts. Y has the count and the exposure, and the output is the logarithm of their rate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import xlogy

from srff_dask.errors import BadRowError
from srff_dask.likelihoods.likelihood import Likelihood

# No rate is more than e to this power from the overall one, so that none overflows.
_REACH = 20.0


@dataclass(frozen=True, eq=False)
class Poisson(Likelihood):
    """The loss is in units of `mean_count`, so that large counts take the same steps as small."""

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
        """From far below a count, a true Newton step would overshoot exponentially."""
        return np.maximum(self.mean(outputs)[:, 0] * Y[:, 1], Y[:, 0] / 3) / self.mean_count

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        """At an exposure of 1."""
        return np.exp(np.clip(outputs, self.log_rate[0] - _REACH, self.log_rate[0] + _REACH))


def check_exposure(exposure: np.ndarray, row_numbers: np.ndarray) -> None:
    if not (is_positive := exposure > 0).all():
        row = int(is_positive.argmin())
        found = f"{exposure[row]:g}" if exposure[row] > -1e38 else "missing"
        raise BadRowError(
            f"the exposure of row {row_numbers[row]} is {found}, and must be positive; "
            "mend that row, or leave it out"
        )
