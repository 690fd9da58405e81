"""The principal axes of the sample, in which rules are tuned."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.fitting.geometry import squared_distances
from srff_dask.fitting.model import PairModel, Remainder, fit_model

# Up to this many columns, every axis is tuned. Beyond it, only the leading ones are.
_MOST_FULL_DIM = 1024
_LEADING_AXES = 256
_LEADING_AXES_ROWS = 2048
# Rows farther out than this quantile count as if they lay there, so outliers set no axis.
_BULK_QUANTILE = 0.95
# In batches, rows are pulled in only from this many σ beyond twice that radius. They are alone
# at either place, and from afar their gradients would drown all others.
_ISOLATION = 6.0
# A sample understates its faintest axes. This share of the mean variance, times d/n, is added.
_SHRINKAGE = 0.3
_DISTANCE_ROWS = 384


@dataclass(frozen=True, eq=False)
class Axes:
    """`basis` has one axis a column; `variances` are those of differences between rows.

    `points` are the rows in these coordinates. Where the axes do not span the input, `outside`
    holds the rows as they came instead.
    """

    basis: np.ndarray
    variances: np.ndarray
    squared_distances: np.ndarray
    points: np.ndarray
    outside: Block | None = None

    def model(self, nodes: np.ndarray, rng: np.random.Generator) -> PairModel:
        """The model of differences, for tuning these nodes along the axes."""
        remainder = None
        if self.outside is not None:
            phases = self.outside @ nodes.T - self.points @ (nodes @ self.basis).T
            phases -= phases.mean(axis=0)
            gram = 2 * (phases.T @ phases) / len(phases)
            # A standard normal node sees the whole variance on average.
            remainder = Remainder(gram.astype(np.float32), float(gram.diagonal().mean()))
        return fit_model(self.variances, self.squared_distances, remainder, rng)


def principal_axes(points: Block) -> Axes | None:
    """Of shuffled rows in units of σ; None if they are all alike."""
    squares = squared_distances(points[:_DISTANCE_ROWS])
    squares = squares[squares > 0]
    if not squares.size:
        return None
    count, dim = points.shape
    if dim > _MOST_FULL_DIM:
        return _leading_axes(points[:_LEADING_AXES_ROWS], squares)
    points = points.toarray() if is_sparse(points) else points
    points = points - np.median(points[:_DISTANCE_ROWS], axis=0)
    radius = _bulk_radius(points)
    bulk = _pulled_in(points, radius)
    centre = bulk.mean(axis=0)
    bulk -= centre
    variances, basis = np.linalg.eigh(2 * (bulk.T @ bulk) / count)
    variances = np.maximum(variances, 0) + _SHRINKAGE * variances.mean() * min(1, dim / count)
    points = (_pulled_in(points, 2 * radius + _ISOLATION) - centre) @ basis
    return Axes(basis, variances, squares, points)


def _leading_axes(points: Block, squares: np.ndarray) -> Axes:
    """Through the rows' Gram matrix, so that sparse rows stay sparse.

    Axes flatter the rows that they came from, so other rows give the variances.
    """
    points = _pulled_in(points, _bulk_radius(points))
    count = points.shape[0] * 3 // 4
    seen, unseen = points[:count], points[count:]
    gram = squared_distances(seen)
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(-gram / 2)
    kept = np.flatnonzero(values > 1e-9 * values[-1])[-_LEADING_AXES:]
    basis = seen.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    coordinates = unseen @ basis
    return Axes(basis, 2 * coordinates.var(axis=0), squares, coordinates, unseen)


def _norms(points: Block) -> np.ndarray:
    return np.sqrt((points * points).sum(axis=1))


def _bulk_radius(points: Block) -> float:
    norms = _norms(points)
    return float(np.quantile(norms[norms > 0], _BULK_QUANTILE))


def _pulled_in(points: Block, radius: float) -> Block:
    pulled = points * (radius / np.maximum(_norms(points), radius))[:, None]
    return pulled.tocsr() if is_sparse(pulled) else pulled
