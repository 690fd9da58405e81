"""Classes by the logistic loss. Y is one column of positions among the classes.

Two classes have one output, the log odds of the second. More have one each, through a softmax.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax

from srff_dask.likelihoods.likelihood import Likelihood

# Rows that the model is sure of still hold their place a little.
_LEAST_CURVATURE = 1e-3
# Before any row is seen, the logarithm of the sharpness is 0 give or take this.
_SHARPNESS_DOUBT = 0.15


@dataclass(frozen=True, eq=False)
class Categorical(Likelihood):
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
        """Exact for two classes. For more, Gershgorin's bound, so that one ZᵀZ serves them all."""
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

    def sharpness(self, outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> float:
        """Temperature scaling."""
        start, weights = self.start, weights / weights.mean()

        def cost(log: float) -> float:
            losses = self.loss(start + np.exp(log) * (outputs - start), Y)
            return float(weights @ losses) + (log / _SHARPNESS_DOUBT) ** 2 / 2

        return float(np.exp(minimize_scalar(cost, bounds=(-2, 2), options={"xatol": 1e-9}).x))
