"""This module finds the principal axes of the sample, in which rules are tuned."""

from dataclasses import dataclass, replace

import numpy as np

from srff_dask.compute.pairs import separations
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.rules.tuning.losses import PairModel, model_of_differences
from srff_dask.rules.tuning.probe import (
    OutlyingRows,
    extrapolated_tail,
    in_bands,
    node_parts,
    norms,
    phases_of,
    scaled_rows,
)
from srff_dask.theory.kernels import Kernel, RadialKernel

# Up to this many columns, every axis is tuned. Beyond it, only the leading ones are.
MOST_FULL_DIM = 1024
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
# So many Gaussians match a kernel far more closely than any rule does.
_MIXTURE_TERMS = 20


@dataclass(frozen=True, eq=False)
class Axes:
    """`Axes` has an axis in each column of `basis`, and `points` and `tail` in those coordinates.

    A kernel that is not radial has no model, and keeps the input's own axes.
    """

    basis: np.ndarray
    variances: np.ndarray
    model: PairModel | None
    points: np.ndarray
    tail: OutlyingRows


@dataclass(frozen=True, eq=False)
class LeadingAxes:
    """A wide input's leading axes are `seen`ᵀ · `blends`, which is too large to multiply out."""

    seen: Block
    blends: np.ndarray
    model: PairModel
    unseen: Block

    def coordinates(self, rows: Block) -> np.ndarray:
        return _along(rows, self.seen, self.blends)

    def model_for(self, nodes: np.ndarray) -> tuple[PairModel, np.ndarray]:
        """Return the model for moving these nodes along the axes, and their coordinates."""
        along = phases_of(self.seen, nodes).T @ self.blends
        phases = phases_of(self.unseen, nodes) - self.coordinates(self.unseen) @ along.T
        phases -= phases.mean(axis=0)
        return replace(self.model, rest_gram=2 * (phases.T @ phases) / len(phases)), along

    def move(self, nodes: np.ndarray, steps: np.ndarray) -> None:
        """Add these steps to the nodes in place, since the nodes may take most of the memory."""
        for part in node_parts(len(nodes), nodes.shape[1], self.seen.size):
            nodes[part] += (self.seen.T @ (self.blends @ steps[part].T)).T


def principal_axes(
    points: Block, kernel: Kernel, rng: np.random.Generator
) -> Axes | LeadingAxes | None:
    """Return the axes of shuffled, roughly centred rows in units of σ, or None if few differ."""
    count, dim = points.shape
    mixture = kernel.mixture(_MIXTURE_TERMS) if isinstance(kernel, RadialKernel) else None
    squares = _neighbour_distances(points)
    if len(squares) < _FEWEST_DISTINCT_PAIRS:
        return None
    if dim > MOST_FULL_DIM:
        return mixture and _leading_axes(points[:_LEADING_AXES_ROWS], squares, mixture, rng)
    if is_sparse(points):
        points = points.toarray()
        points -= np.median(points, axis=0)
    radius = _bulk_radius(points)
    bulk = _pulled_in(points, radius)
    centre = bulk.mean(axis=0)
    bulk -= centre
    covariance = 2 * (bulk.T @ bulk) / count
    variances, basis = np.linalg.eigh(covariance) if mixture else (np.diag(covariance), np.eye(dim))
    variances = np.maximum(variances, 0) + _SHRINKAGE * variances.mean() * min(1, dim / count)
    points = (points - centre) @ basis
    tail, reach = extrapolated_tail(points, _TAIL_ROWS, rng), 2 * radius + _ISOLATION
    squares = np.append(squares, norms(tail.points[-1:]) ** 2)
    tail = replace(tail, points=_pulled_in(tail.points, reach))
    model = mixture and model_of_differences(variances, 0.0, squares, mixture, rng)
    return Axes(basis, variances, model, _pulled_in(points, reach), tail)


def _leading_axes(
    points: Block,
    squares: np.ndarray,
    mixture: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> LeadingAxes | None:
    """Find the axes through the rows' Gram matrix, so that sparse rows stay sparse.

    Axes flatter the rows that they came from, so other rows give the variances.
    """
    from scipy.linalg import eigh

    if not norms(points).any():
        return None
    points = _pulled_in(points, _bulk_radius(points))
    count = points.shape[0] * 3 // 4
    seen, unseen = points[:count], points[count:]
    gram = in_bands(lambda band: separations(band, seen), seen)
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    gram /= -2
    leading = max(0, count - _LEADING_AXES), count - 1
    values, vectors = eigh(gram.T, subset_by_index=leading, overwrite_a=True, check_finite=False)
    kept = values > 1e-9 * abs(values).max(initial=0)
    blends = vectors[:, kept] / np.sqrt(values[kept])
    variances = 2 * _along(unseen, seen, blends).var(axis=0)
    if not variances.any():
        return None
    rest = max(0.0, separations(unseen).mean() - variances.sum())
    model = model_of_differences(variances, rest, squares, mixture, rng)
    return LeadingAxes(seen, blends, model, unseen)


def _along(rows: Block, seen: Block, blends: np.ndarray) -> np.ndarray:
    return in_bands(lambda band: (seen @ band.T).T @ blends, rows)


def _neighbour_distances(points: Block) -> np.ndarray:
    """Return squared distances between random pairs of rows that differ, using every row."""
    lags = range(1, min(points.shape[0] // 2, 2 + _DISTANCE_PAIRS // points.shape[0]))
    squares = np.concatenate([norms(points[lag:] - points[:-lag]) ** 2 for lag in lags])
    return squares[squares > 0]


def _bulk_radius(points: Block) -> float:
    radii = norms(points)
    return float(np.quantile(radii[radii > 0], _BULK_QUANTILE))


def _pulled_in(points: Block, radius: float) -> Block:
    """Return the rows, with those beyond this radius scaled down to it."""
    return scaled_rows(points, radius / np.maximum(norms(points), radius))
