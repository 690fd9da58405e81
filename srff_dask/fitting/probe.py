"""The exact kernel on some rows, against which rules are measured."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.fitting.geometry import squared_distances

# Features are made for this many nodes at a time, so that a wide rule needs no more memory.
_NODES_AT_ONCE = 512


@dataclass(frozen=True)
class Measurement:
    """A relative Frobenius error, and what it is unlikely to exceed on other rows."""

    error: float
    bound: float


class Probe:
    """Rows in units of σ, drawn from an input of `population` rows."""

    def __init__(self, points: Block, population: int) -> None:
        self.dim, self.is_sparse = points.shape[1], is_sparse(points)
        self._points = points
        self._population = population
        self._kernel = np.exp(-0.5 * squared_distances(points))
        self._kernel_squares = np.einsum("ij,ij->i", self._kernel, self._kernel)

    def measure(self, nodes: np.ndarray, weights: np.ndarray) -> Measurement:
        residual = self._kernel.copy()
        for chosen, update in ((weights > 0, np.subtract), (weights < 0, np.add)):
            indices = np.flatnonzero(chosen)
            for first in range(0, len(indices), _NODES_AT_ONCE):
                part = indices[first : first + _NODES_AT_ONCE]
                phases = self._points @ nodes[part].T
                features = np.hstack([np.cos(phases), np.sin(phases)])
                features *= np.tile(np.sqrt(abs(weights[part])), 2)
                update(residual, features @ features.T, out=residual)
        squares = np.einsum("ij,ij->i", residual, residual)
        error = float(np.sqrt(squares.sum() / self._kernel_squares.sum()))
        return Measurement(error, max(error, self._bound(squares)))

    def _bound(self, squares: np.ndarray) -> float:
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
        return float(np.sqrt(ratio + 3 * spread))
