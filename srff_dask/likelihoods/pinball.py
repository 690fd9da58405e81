"""Three quantiles of a residual, as the median and the logarithm of the way to each of the others.

So they cannot cross, and each side has a width of its own.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.likelihoods.likelihood import Loss

LEVELS = np.array([0.5, 0.05, 0.95])
_SIDES = np.array([0.0, -1.0, 1.0])


def median_and_widths(outputs: np.ndarray) -> np.ndarray:
    """Shape (rows, 3): the median, then the distances down and up from it."""
    return np.where(_SIDES == 0, outputs, np.exp(outputs.clip(-12, 12)))


@dataclass(frozen=True, eq=False)
class Pinball(Loss):
    """Y is one column. `overall` are its own three quantiles."""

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
