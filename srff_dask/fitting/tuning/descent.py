"""Gradient descent on the nodes and the logarithms of the weights.

The optimiser is SOAP (Vyas et al. 2024): Adam, run in the eigenbases of the gradient's two Gram
matrices. Nodes compensate for one another, which leaves long, narrow valleys in the loss, and
those bases line up with them. Without the bases it is plain Adam.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# (nodes, weights) ↦ the loss and its gradients by each.
Loss = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# The share of each running average that outlives a step; short, since the loss falls fast.
_MEAN_MEMORY, _SQUARES_MEMORY, _GRAM_MEMORY, _NORM_MEMORY = 0.93, 0.95, 0.95, 0.9
_WARM_UP_STEPS = 20
# A basis costs a QR decomposition, and goes stale only slowly after the first few steps.
STEPS_PER_BASIS = 32
_EARLY_BASES = 1, 8
# No weight falls below e^−30 of the largest, so all stay positive in float32 too.
_LOG_WEIGHT_RANGE = 30.0


@dataclass(frozen=True)
class Schedule:
    """The rate falls linearly to zero. `rotated` are the axes that get an eigenbasis."""

    steps: int
    rate: float
    rotated: tuple[int, ...]
    dtype: type


def descend(
    loss: Loss,
    nodes: np.ndarray,
    weights: np.ndarray,
    schedule: Schedule,
    strides: np.ndarray,
    after_step: Callable[[], None] = lambda: None,
) -> tuple[np.ndarray, np.ndarray]:
    """Better nodes and weights. The weights are positive and sum to 1, so κ̂(x, x) = 1.

    `strides` scale the steps of each coordinate of the nodes, and last of the weights.
    """
    dtype = schedule.dtype
    state: np.ndarray = np.column_stack([nodes, np.log(np.maximum(weights, 1e-300))]).astype(dtype)
    strides = strides.astype(dtype)
    optimiser = _Soap(state, schedule)
    typical_norm = 0.0
    for step in range(1, schedule.steps + 1):
        weights = _weights(state)
        _, by_nodes, by_weights = loss(state[:, :-1], weights)
        gradient = np.column_stack([by_nodes, weights * (by_weights - weights @ by_weights)])
        gradient *= strides
        norm = float(np.linalg.norm(gradient))
        if not 0 < norm < np.inf:
            break
        # The gradient shrinks by orders of magnitude, faster than Adam's averages forget.
        typical_norm = _NORM_MEMORY * (typical_norm or norm) + (1 - _NORM_MEMORY) * norm
        gradient /= typical_norm
        rate = schedule.rate * min(step / _WARM_UP_STEPS, 1) * (1 - (step - 1) / schedule.steps)
        state -= optimiser.direction(gradient, step) * (rate * strides)
        after_step()
    state = state.astype(np.float64)
    return state[:, :-1], _weights(state)


def _weights(state: np.ndarray) -> np.ndarray:
    logs = state[:, -1]
    weights = np.exp(np.maximum(logs - logs.max(), -_LOG_WEIGHT_RANGE))
    return weights / weights.sum()


class _Soap:
    def __init__(self, like: np.ndarray, schedule: Schedule) -> None:
        self._mean, self._squares = np.zeros_like(like), np.zeros_like(like)
        self._grams = {
            axis: np.zeros((like.shape[axis],) * 2, like.dtype) for axis in schedule.rotated
        }
        self._bases: dict[int, np.ndarray] = {}
        self._recent: list[np.ndarray] = []

    def direction(self, gradient: np.ndarray, step: int) -> np.ndarray:
        if self._grams:
            self._recent.append(gradient)
            if step in _EARLY_BASES or step % STEPS_PER_BASIS == 0:
                self._renew_bases()
        rotated = self._rotate(gradient)
        self._mean += (1 - _MEAN_MEMORY) * (rotated - self._mean)
        self._squares += (1 - _SQUARES_MEMORY) * (rotated * rotated - self._squares)
        spread = np.sqrt(self._squares / (1 - _SQUARES_MEMORY**step) + 1e-30)
        # After a change of basis, the mean can be large where the squares have seen nothing.
        return self._rotate(np.clip(self._mean / spread, -1, 1), back=True)

    def _rotate(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        for axis, basis in self._bases.items():
            basis = basis.T if back else basis
            values = values @ basis if axis else basis.T @ values
        return values

    def _renew_bases(self) -> None:
        """One step of subspace iteration, which keeps each vector beside its running squares."""
        from scipy.linalg import qr

        mean = self._rotate(self._mean, back=True)
        for axis, gram in self._grams.items():
            recent = np.hstack([gradient.T if axis else gradient for gradient in self._recent])
            gram *= _GRAM_MEMORY ** len(self._recent)
            gram += recent @ recent.T
            basis = self._bases.get(axis, np.eye(len(gram), dtype=gram.dtype))
            images = gram @ basis
            order = np.argsort(-np.einsum("ij,ij->j", basis, images), kind="stable")
            self._squares = self._squares.take(order, axis)
            self._bases[axis] = qr(images[:, order], check_finite=False)[0]
        self._mean = self._rotate(mean)
        self._recent.clear()
