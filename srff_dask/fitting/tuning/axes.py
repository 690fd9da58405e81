"""The principal axes of the sample, in which rules are tuned."""

from dataclasses import dataclass, replace

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.fitting.geometry import norms, scaled_rows, squared_distances
from srff_dask.fitting.tuning.pair_model import PairModel, fit_model
from srff_dask.fitting.tuning.tails import Tail, extrapolated_tail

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
_DISTANCE_PAIRS = 4096
_FEWEST_DISTINCT_PAIRS = 8
_TAIL_ROWS = 512


@dataclass(frozen=True, eq=False)
class Axes:
    """`basis` has one axis a column, and `points` and `tail` are rows in those coordinates.

    Where the axes do not span the input, `outside` holds the same rows as they came.
    """

    basis: np.ndarray
    model: PairModel
    points: np.ndarray
    tail: Tail | None = None
    outside: Block | None = None

    def model_for(self, nodes: np.ndarray) -> PairModel:
        """The model of differences, for tuning these nodes along the axes."""
        if self.outside is None:
            return self.model
        phases = np.hstack([self.outside @ part.T for part in np.array_split(nodes, 8)])
        phases -= self.points @ (nodes @ self.basis).T
        phases -= phases.mean(axis=0)
        return replace(self.model, rest_gram=2 * (phases.T @ phases) / len(phases))


def principal_axes(points: Block, rng: np.random.Generator) -> Axes | None:
    """Of shuffled, roughly centred rows in units of σ; None if they are as good as all alike."""
    count, dim = points.shape
    squares = _neighbour_distances(points)
    if len(squares) < _FEWEST_DISTINCT_PAIRS:
        return None
    if dim > _MOST_FULL_DIM:
        return _leading_axes(points[:_LEADING_AXES_ROWS], squares, rng)
    if is_sparse(points):
        points = points.toarray()
        points -= np.median(points, axis=0)
    radius = _bulk_radius(points)
    bulk = _pulled_in(points, radius)
    centre = bulk.mean(axis=0)
    bulk -= centre
    variances, basis = np.linalg.eigh(2 * (bulk.T @ bulk) / count)
    variances = np.maximum(variances, 0) + _SHRINKAGE * variances.mean() * min(1, dim / count)
    points = (points - centre) @ basis
    tail, reach = extrapolated_tail(points, _TAIL_ROWS, rng), 2 * radius + _ISOLATION
    squares = np.append(squares, norms(tail.points[-1:]) ** 2)
    tail = Tail(_pulled_in(tail.points, reach), tail.shares)
    return Axes(basis, fit_model(variances, 0.0, squares, rng), _pulled_in(points, reach), tail)


def _leading_axes(points: Block, squares: np.ndarray, rng: np.random.Generator) -> Axes | None:
    """Through the rows' Gram matrix, so that sparse rows stay sparse.

    Axes flatter the rows that they came from, so other rows give the variances.
    """
    if not norms(points).any():
        return None
    points = _pulled_in(points, _bulk_radius(points))
    count = points.shape[0] * 3 // 4
    seen, unseen = points[:count], points[count:]
    gram = squared_distances(seen)
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(-gram / 2)
    kept = np.flatnonzero(values > 1e-9 * abs(values).max())[-_LEADING_AXES:]
    basis = seen.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    coordinates = unseen @ basis
    variances = 2 * coordinates.var(axis=0)
    if not variances.any():
        return None
    rest = max(0.0, squared_distances(unseen).mean() - variances.sum())
    return Axes(basis, fit_model(variances, rest, squares, rng), coordinates, outside=unseen)


def _neighbour_distances(points: Block) -> np.ndarray:
    """Squared, between random pairs of rows that differ. Every row is in some pair."""
    gaps = range(1, min(points.shape[0] // 2, 2 + _DISTANCE_PAIRS // points.shape[0]))
    squares = np.concatenate([norms(points[gap:] - points[:-gap]) ** 2 for gap in gaps])
    return squares[squares > 0]


def _bulk_radius(points: Block) -> float:
    radii = norms(points)
    return float(np.quantile(radii[radii > 0], _BULK_QUANTILE))


def _pulled_in(points: Block, radius: float) -> Block:
    return scaled_rows(points, radius / np.maximum(norms(points), radius))
