"""What every likelihood offers.

`Y` has shape (rows, columns), as the target was read. `outputs` has shape (rows, n_outputs), and
is a linear function of the features.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np


class Loss:
    """All that descent needs."""

    @property
    def start(self) -> np.ndarray:
        """The best constant outputs."""
        raise NotImplementedError

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Of each row. It is 0 for a perfect prediction."""
        raise NotImplementedError

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Of each row's loss by its outputs."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Likelihood(Loss):
    """Its fields are arrays, and all that is saved of it."""

    task: ClassVar[str]
    # Newton steps that settle the coefficients: from a constant, and from a good start.
    steps_from_scratch: ClassVar[int] = 5
    passes: ClassVar[int] = 2
    # Labels are steps, which no smooth function meets.
    is_stepwise: ClassVar[bool] = False
    # Whether the predictions must add up to the targets.
    keeps_total: ClassVar[bool] = False

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        raise NotImplementedError

    @classmethod
    def with_exposure(cls, targets: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """Y, from the target's columns and a column of exposures."""
        return targets

    @classmethod
    def check(cls, Y: np.ndarray, row_numbers: np.ndarray) -> None:
        """Refuse a target that this likelihood cannot give."""

    @property
    def guess(self) -> np.ndarray:
        """The best constant prediction."""
        return self.mean(self.start[None])[0]

    def tamed(self, Y: np.ndarray) -> np.ndarray:
        """Without values so wild that they would steer every choice."""
        return Y

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """For each row, one positive number in place of the loss's second derivatives."""
        raise NotImplementedError

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        """The expected value of each target, or the probability of each class."""
        raise NotImplementedError

    def sharpness(self, outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> float:
        """The factor for outputs − start that these held-out rows bear out."""
        return 1.0

    def to_json(self) -> dict[str, Any]:
        return {"task": self.task} | {f.name: getattr(self, f.name).tolist() for f in fields(self)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        return cls(*(np.array(saved[field.name]) for field in fields(cls)))
