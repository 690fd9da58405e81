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
# The bulk's radius is this quantile of the rows' norms. Norms are clipped to it before the axes are
# found, so that outliers set no axis.
_BULK_QUANTILE = 0.95
# In the rows that are tuned on, norms are clipped to twice that radius plus this many σ. A clipped
# row is still far from the bulk, and unclipped its gradient would drown all others.
_ISOLATION = 6.0
# A sample understates its faintest axes. This share of the mean variance, times d/n, is added.
_SHRINKAGE = 0.3
# The distribution of distances comes from about this many pairs, and uses every row.
_DISTANCE_PAIRS = 4096
_FEWEST_DISTINCT_PAIRS = 8
_TAIL_ROWS = 512
# So many Gaussians match a kernel far more closely than any rule does.
_MIXTURE_TERMS = 20


@dataclass(frozen=True, eq=False)
class Axes:
    """`Axes` holds all d axes of the sample, and the rows in those coordinates.

    A kernel that is not radial has no `model`, and keeps the input's own axes.

    Attributes:
        basis: shape (d, d), with an axis in each column. Principal axes rise in variance.
        variances: the variance of the difference of two rows, along each axis.
        points, tail: the centred rows, and made-up outlying ones, both with clipped norms.
    """

    basis: np.ndarray
    variances: np.ndarray
    model: PairModel | None
    points: np.ndarray
    tail: OutlyingRows


@dataclass(frozen=True, eq=False)
class LeadingAxes:
    """A wide input's leading axes are the columns of `seen`ᵀ · `blends`.

    That product has a row for each input column, so it is kept as its factors.

    Attributes:
        seen: shape (n, d), the rows that the axes were fitted to.
        blends: shape (n, axes), each axis's coefficients as a combination of those rows.
        unseen: other rows, from which variances are estimated.
    """

    seen: Block
    blends: np.ndarray
    model: PairModel
    unseen: Block

    def coordinates(self, rows: Block) -> np.ndarray:
        return _leading_coordinates(rows, self.seen, self.blends)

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
    squares = _random_pair_squares(points)
    if len(squares) < _FEWEST_DISTINCT_PAIRS:
        return None
    if dim > MOST_FULL_DIM:
        return mixture and _leading_axes(points[:_LEADING_AXES_ROWS], squares, mixture, rng)
    if is_sparse(points):
        points = points.toarray()
        points -= np.median(points, axis=0)
    radius = _bulk_radius(points)
    bulk = _with_clipped_norms(points, radius)
    centre = bulk.mean(axis=0)
    bulk -= centre
    covariance = 2 * (bulk.T @ bulk) / count
    variances, basis = np.linalg.eigh(covariance) if mixture else (np.diag(covariance), np.eye(dim))
    variances = np.maximum(variances, 0) + _SHRINKAGE * variances.mean() * min(1, dim / count)
    points = (points - centre) @ basis
    tail, reach = extrapolated_tail(points, _TAIL_ROWS, rng), 2 * radius + _ISOLATION
    squares = np.append(squares, norms(tail.points[-1:]) ** 2)
    tail = replace(tail, points=_with_clipped_norms(tail.points, reach))
    model = mixture and model_of_differences(variances, 0.0, squares, mixture, rng)
    return Axes(basis, variances, model, _with_clipped_norms(points, reach), tail)


def _leading_axes(
    points: Block,
    squares: np.ndarray,
    mixture: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> LeadingAxes | None:
    """Find the leading axes through the rows' centred Gram matrix, so sparse rows stay sparse.

    Three quarters of the rows give the axes. Those rows would overstate the variances along them,
    so the last quarter gives these. `squares` are squared distances between rows. The result is
    None if the rows do not vary.
    """
    from scipy.linalg import eigh

    if not norms(points).any():
        return None
    points = _with_clipped_norms(points, _bulk_radius(points))
    count = points.shape[0] * 3 // 4
    fitted_rows, other_rows = points[:count], points[count:]
    gram = in_bands(lambda band: separations(band, fitted_rows), fitted_rows)
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    gram /= -2
    leading = max(0, count - _LEADING_AXES), count - 1
    values, vectors = eigh(gram.T, subset_by_index=leading, overwrite_a=True, check_finite=False)
    kept = values > 1e-9 * abs(values).max(initial=0)
    coefficients = vectors[:, kept] / np.sqrt(values[kept])
    variances = 2 * _leading_coordinates(other_rows, fitted_rows, coefficients).var(axis=0)
    if not variances.any():
        return None
    rest = max(0.0, separations(other_rows).mean() - variances.sum())
    model = model_of_differences(variances, rest, squares, mixture, rng)
    return LeadingAxes(fitted_rows, coefficients, model, other_rows)


def _leading_coordinates(rows: Block, fitted_rows: Block, coefficients: np.ndarray) -> np.ndarray:
    """Return rows · fitted_rowsᵀ · coefficients: each row's coordinates on the leading axes."""
    return in_bands(lambda band: (fitted_rows @ band.T).T @ coefficients, rows)


def _random_pair_squares(points: Block) -> np.ndarray:
    """Return the squared distances of some pairs of rows, without those that are zero.

    Each row is paired with the next few, so the pairs are random only if the rows are shuffled.
    """
    lags = range(1, min(points.shape[0] // 2, 2 + _DISTANCE_PAIRS // points.shape[0]))
    squares = np.concatenate([norms(points[lag:] - points[:-lag]) ** 2 for lag in lags])
    return squares[squares > 0]


def _bulk_radius(points: Block) -> float:
    radii = norms(points)
    return float(np.quantile(radii[radii > 0], _BULK_QUANTILE))


def _with_clipped_norms(points: Block, radius: float) -> Block:
    """Return the rows, with those beyond this radius scaled down to it."""
    return scaled_rows(points, radius / np.maximum(norms(points), radius))
