"""Regression by squared error, with each target in units of its spread."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from srff_dask.likelihoods.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    task = "regression"
    steps_from_scratch = passes = 1

    centre: np.ndarray
    spread: np.ndarray
    fences: np.ndarray

    @classmethod
    def fit(cls, Y: np.ndarray, weights: np.ndarray, n_classes: int) -> Self:
        # Only one value in a thousand can be fenced in, so a long tail keeps its mean.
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

    def tamed(self, Y: np.ndarray) -> np.ndarray:
        return Y.clip(*self.fences)

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.square(self.gradient(outputs, Y)).sum(axis=1) / 2

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return outputs - (Y - self.centre) / self.spread

    def curvature(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.ones(len(Y))

    def mean(self, outputs: np.ndarray) -> np.ndarray:
        return self.centre + self.spread * outputs
