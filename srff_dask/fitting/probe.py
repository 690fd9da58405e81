"""The exact kernel on some rows, against which rules are measured."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse, stack
from srff_dask.fitting.geometry import squared_distances
from srff_dask.fitting.tails import Tail

# Features are made for this many nodes at a time, so that a wide rule needs no more memory.
_NODES_AT_ONCE = 512
_VALUES_AT_ONCE = 2**23


@dataclass(frozen=True)
class Measurement:
    """Relative Frobenius errors.

    `error` is that of the real rows. `risk`, by which rules are compared, is its geometric mean
    with the error that counts the tail too, which is only a guess. `bound` is what the error of
    the whole input is unlikely to exceed.
    """

    error: float
    risk: float
    bound: float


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
        bound = max(error, self._squared_bound(squares))
        return Measurement(*np.sqrt([error, risk, bound + beyond]).tolist())

    def _squared_bound(self, squares: np.ndarray) -> float:
        """The error over the whole input, plus three standard errors of its estimate.

        The diagonal, which is exact, weighs less among more rows. Each row enters a mean over
        pairs twice, which doubles the standard error that its row means suggest.
        """
        count = len(squares)
        if count < 2 or not squares.any():
            return 0.0
        growth = (self._population - 1) / (count - 1)
        errors, norms = growth * squares, growth * (self._kernel_squares - 1) + 1
        ratio = errors.sum() / norms.sum()
        spread = 2 * np.std(errors - ratio * norms, ddof=1) / (np.sqrt(count) * norms.mean())
        return float(ratio + 3 * spread)
