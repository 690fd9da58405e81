"""Gradient descent on the nodes and the logarithms of the weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.fitting.optimiser import Soap

# (nodes, weights) ↦ the loss and its gradients by each.
Loss = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# The share of the gradient's typical norm that outlives a step.
_NORM_MEMORY = 0.9
_WARM_UP_STEPS = 20
# No weight falls below e^−30 of the largest, so all stay positive in float32 too.
_LOG_WEIGHT_RANGE = 30.0


@dataclass(frozen=True)
class Schedule:
    """The rate falls linearly to zero. `rotated` are the axes that get an eigenbasis.

    The weights sum to 1, unless there is a `diagonal_share`: then that times (κ̂(x, x) − 1)² is
    added to the loss.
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
    """Better nodes and weights. The weights are positive.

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
    logs = state[:, -1]
    largest = logs.max()
    weights = np.exp(np.maximum(logs - largest, -_LOG_WEIGHT_RANGE))
    return weights * (1 / weights.sum() if sum_to_one else np.exp(largest))
