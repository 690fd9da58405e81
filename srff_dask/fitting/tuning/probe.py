"""The exact kernel on some rows, against which rules are measured."""

import math
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse, stack
from srff_dask.fitting.geometry import squared_distances
from srff_dask.fitting.tuning.tails import Tail

# Features are made for this many nodes at a time, so that a wide rule needs no more memory.
_NODES_AT_ONCE = 512
_VALUES_AT_ONCE = 2**23
# A search keeps the luckiest of several widths, so its margin is wider than the usual two.
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Measurement:
    """Relative Frobenius errors.

    Attributes:
        error: that of the real rows.
        risk: what rules are compared by. The tail is only a guess, so this is the geometric mean
            of the errors with it and without.
        bound: what the error of the whole input is unlikely to exceed.
        noise: the standard error of `error`, as a share of it.
    """

    error: float
    risk: float
    bound: float
    noise: float


class Probe:
    """Rows in units of σ from an input of `population` rows, and the tail beyond them."""

    def __init__(self, points: Block, tail: Tail, population: int) -> None:
        self._count, self.dim = points.shape
        self.is_sparse = is_sparse(points)
        self._points = stack([points, tail.points])
        self._tail_shares = tail.shares
        self._population = population
        self._kernel = np.exp(-0.5 * squared_distances(self._points))
        real = self._kernel[: self._count, : self._count]
        self._kernel_squares = np.einsum("ij,ij->i", real, real)

    def measure(self, nodes: np.ndarray, weights: np.ndarray) -> Measurement:
        residual = self._kernel.copy()
        step = max(1, min(_NODES_AT_ONCE, _VALUES_AT_ONCE // self.dim))
        for chosen, update in ((weights > 0, np.subtract), (weights < 0, np.add)):
            indices = np.flatnonzero(chosen)
            for first in range(0, len(indices), step):
                part = indices[first : first + step]
                phases = self._points @ nodes[part].T
                features = np.hstack([np.cos(phases), np.sin(phases)])
                features *= np.tile(np.sqrt(abs(weights[part])), 2)
                update(residual, features @ features.T, out=residual)
        against_real = residual[:, : self._count]
        squares, tail = np.split(np.einsum("ij,ij->i", against_real, against_real), [self._count])
        norm = self._kernel_squares.sum()
        error = squares.sum() / norm
        beyond = 2 * self._count * (self._tail_shares @ tail) / norm
        risk = np.sqrt(error * (error + beyond))
        whole, noise = self._extrapolated(squares)
        bound = max(error, whole) * (1 + 2 * _STANDARD_ERRORS * noise) + beyond
        return Measurement(math.sqrt(error), math.sqrt(risk), math.sqrt(bound), noise)

    def _extrapolated(self, squares: np.ndarray) -> tuple[float, float]:
        """The squared error over the whole input, and the relative standard error of its root.

        The diagonal, which is exact, weighs less among more rows. Each row enters a mean over
        pairs twice, which doubles the standard error of the square; the root halves it again.
        """
        count = len(squares)
        if count < 2 or not squares.any():
            return 0.0, 0.0
        growth = (self._population - 1) / (count - 1)
        errors, norms = growth * squares, growth * (self._kernel_squares - 1) + 1
        spread = np.std(errors / errors.mean() - norms / norms.mean(), ddof=1)
        return errors.sum() / norms.sum(), float(spread / math.sqrt(count))
