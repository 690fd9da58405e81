"""This module solves for a linear model on a rule's features, from sums that add up over rows.

Every likelihood is solved by Newton steps, each of which is a weighted ridge regression. The
penalty draws the coefficients toward those that descent has learned, or toward zero without it.

Every partial sum is taken about its own means, and merging corrects for the difference (Chan,
Golub and LeVeque). Subtracting the means at the end would cancel the digits of offset targets,
and of the nearly constant features of a wide kernel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from srff_dask.compute.jit import ROW_PADDING
from srff_dask.io.blocks import MISSING_READING, Block, is_sparse, stack
from srff_dask.rules.learning.likelihoods import Likelihood
from srff_dask.rules.learning.settings import CLEAR_LEAD, RISKY_LEAD, SOLVED_ROWS
from srff_dask.rules.rule import Rule, encoding_of, feature_map

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

# Moments are summed in tiles of this many rows. Each tile also costs a few passes over ZᵀZ, which
# are then cheap beside its product.
_TILE_ROWS = 4096
# Below this share of the largest eigenvalue of ZᵀZ, an eigenvalue or an alpha is rounding.
_SMALLEST_EIGENVALUE = 1e-15


@dataclass(frozen=True, eq=False)
class Batch:
    """A `Batch` holds rows in memory: X of shape (rows, readings), Y and their weights.

    Y is in the form that its likelihood takes.
    """

    X: Block
    Y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        return Batch(self.X[rows], self.Y[rows], self.weights[rows])

    def __add__(self, other: "Batch") -> "Batch":
        return Batch(*map(stack, zip(vars(self).values(), vars(other).values(), strict=True)))


# From some rows and the number of the first, this gives new features, targets and weights.
LeastSquares = Callable[[Batch, int], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Moments:
    """`Moments` holds weighted means of features z and targets y, and centred sums of products.

    `box` has two rows: the least and the greatest value of each input column. Within a pass `zz`
    is one triangle, packed as BLAS takes it, which halves what workers hold, send and add.
    """

    weight: float
    z_mean: np.ndarray
    y_mean: np.ndarray
    zz: np.ndarray
    zy: np.ndarray
    yy: np.ndarray  # Only the diagonal is kept.
    box: np.ndarray

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return self.zz.nbytes + self.zy.nbytes + self.box.nbytes

    def packed(self) -> "Moments":
        return replace(self, zz=self.zz[_triangle(len(self.z_mean))])

    def unpacked(self) -> "Moments":
        lower = _triangle(len(self.z_mean))
        zz = np.empty(lower.shape)
        zz[lower] = zz.T[lower] = self.zz
        return replace(self, zz=zz)

    def about_origin(self) -> "Moments":
        """Return the raw sums, with means of zero, for a model that has no intercept."""
        z, y, weight = self.z_mean, self.y_mean, self.weight
        zz, zy = self.zz + np.outer(weight * z, z), self.zy + np.outer(weight * z, y)
        return Moments(weight, 0 * z, 0 * y, zz, zy, self.yy + weight * y**2, self.box)


def merged(a: Moments, b: Moments) -> Moments:
    """Return the moments of two sets of rows together."""
    weight = a.weight + b.weight
    share, dz, dy = b.weight / weight, b.z_mean - a.z_mean, b.y_mean - a.y_mean
    cross_weight = a.weight * share
    zz = a.zz + b.zz
    if zz.ndim == 1:
        zz = blas.dspr(len(dz), cross_weight, dz, zz, overwrite_ap=True)
    else:
        zz += np.outer(cross_weight * dz, dz)
    zy, yy = a.zy + b.zy + np.outer(cross_weight * dz, dy), a.yy + b.yy + cross_weight * dy**2
    means = a.z_mean + share * dz, a.y_mean + share * dy
    box = np.array([np.minimum(a.box[0], b.box[0]), np.maximum(a.box[1], b.box[1])])
    return Moments(weight, *means, zz, zy, yy, box)


def moments_of(problem: LeastSquares, rows: Batch) -> Moments:
    """Return the packed moments of a least-squares problem, summed a tile of rows at a time."""
    tiles = (rows[top : top + _TILE_ROWS] for top in range(0, len(rows), _TILE_ROWS))
    return reduce(merged, (packed_moments(tile.X, *problem(tile, 0)) for tile in tiles))


def packed_moments(X: Block, Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Moments:
    """Return the packed moments of one tile. Z is overwritten, and keeps its own precision."""
    weight = float(weights.sum())
    z_mean, y_mean = (weights / weight).astype(Z.dtype) @ Z, weights @ y / weight
    Z -= z_mean
    y = y - y_mean
    if (weights != 1).any():
        roots = np.sqrt(weights)[:, None]
        Z *= roots
        y *= roots
    # NumPy sends a matrix times its own transpose to syrk and, unlike SciPy, lets go of the GIL.
    width = Z.shape[1]
    zz = np.matmul(Z.T, Z, out=np.empty((width, width + ROW_PADDING), Z.dtype)[:, :width])
    zz = zz[_triangle(width)]
    sums = z_mean, y_mean, zz, Z.T @ y.astype(Z.dtype), np.einsum("ij,ij->j", y, y), _box(X)
    return Moments(weight, *(part.astype(np.float64, copy=False) for part in sums))


def _triangle(width: int) -> np.ndarray:
    """Return a mask of the lower triangle, whose order is that of BLAS's packed upper one."""
    return np.tri(width, dtype=bool)


def _box(X: Block) -> np.ndarray:
    """Return the least and the greatest value of each column, as two rows.

    Missing readings are skipped, and a sparse column's range always includes 0.
    """
    if not is_sparse(X):
        return np.array(
            [X.min(axis=0, where=X != MISSING_READING, initial=-MISSING_READING), X.max(axis=0)]
        )
    low, high = box = np.zeros((2, X.shape[1]), X.dtype)
    np.minimum.at(low, X.indices, X.data)
    np.maximum.at(high, X.indices, X.data)
    return box


def solve(moments: Moments, alpha: float) -> np.ndarray:
    """Return a column of coefficients for each target, of least norm if alpha leaves a choice."""
    if (upper := _cholesky(moments.zz, alpha)) is not None:
        return scipy.linalg.cho_solve((upper, False), moments.zy)
    values, vectors = _spectrum(moments.zz)
    inverses = np.divide(1, values + alpha, out=np.zeros_like(values), where=values > 0)
    return vectors @ (inverses[:, None] * (vectors.T @ moments.zy))


def covariance_root(gram: np.ndarray, alpha: float) -> np.ndarray:
    """Return S with S·Sᵀ = alpha·(ZᵀZ + alpha·I)⁻¹, the coefficients' posterior covariance."""
    if (upper := _cholesky(gram, alpha)) is not None:
        return math.sqrt(alpha) * scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
    values, vectors = _spectrum(gram)
    variances = np.divide(alpha, values + alpha, out=np.ones_like(values), where=values > 0)
    return vectors * np.sqrt(variances)


def _cholesky(gram: np.ndarray, alpha: float) -> np.ndarray | None:
    """Return the upper factor of ZᵀZ + alpha·I, or None if rounding outweighs alpha."""
    if alpha <= _SMALLEST_EIGENVALUE * gram.trace():
        return None
    shifted = gram.copy()
    shifted.flat[:: len(gram) + 1] += alpha
    upper, failure = scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True)
    return None if failure else upper


def _spectrum(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, with 0 for those lost in rounding, and the eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    return np.where(values > _SMALLEST_EIGENVALUE * values[-1], values, 0), vectors


class PenaltyPath:
    """A `PenaltyPath` predicts some rows at any penalty, from one eigendecomposition."""

    def __init__(self, moments: Moments, Z: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(moments.zz)
        self._moments, self._values = moments, np.maximum(values, 0)
        self._pulls, self._turned = vectors.T @ moments.zy, (Z - moments.z_mean) @ vectors
        self._squares = self._turned**2

    def predictions(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' predictions, and each one's leverage zᵀ(ZᵀZ + penalty)⁻¹z."""
        inverses, moments = 1 / (self._values + penalty), self._moments
        means = self._turned @ (inverses[:, None] * self._pulls) + moments.y_mean
        return means, self._squares @ inverses + 1 / moments.weight

    def left_out(
        self, Y: np.ndarray, weights: np.ndarray, penalty: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for rows that are in the sums, as if each in turn were not."""
        means, leverages = self.predictions(penalty)
        rest = np.maximum(1 - weights * leverages, 1e-12)
        return Y + (means - Y) / rest[:, None], leverages / rest


@dataclass(frozen=True, eq=False)
class Linear:
    """A `Linear` model has the outputs start + features · (learned + correction) + intercept.

    `learned` and `correction` have shape (features, outputs). The features are the rule's, and
    then each reading that has a factor in `bypass`, times that factor.
    """

    rule: Rule
    learned: np.ndarray
    correction: np.ndarray
    intercept: np.ndarray
    bypass: np.ndarray | None = None

    @staticmethod
    def at(rule: Rule, learned: np.ndarray) -> "Linear":
        return Linear(rule, learned, np.zeros_like(learned), np.zeros(learned.shape[1]))

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.learned + self.correction

    def features(self, X: Block, dtype: np.dtype = FLOAT64, first_row: int = 0) -> np.ndarray:
        """Return the features of readings, whichever form the rule takes its rows in."""
        encoding = encoding_of(self.rule)
        numbers = encoding.numbers(X) if encoding.is_prepared else X
        Z = feature_map(self.rule)(numbers, dtype, first_row)
        return Z if self.bypass is None else np.hstack([Z, bypassed(X, self.bypass)], dtype=dtype)

    def __call__(self, X: Block, dtype: np.dtype = FLOAT64) -> np.ndarray:
        """Return the outputs, less the likelihood's start."""
        tiles = (X[top : top + 1024] for top in range(0, max(1, X.shape[0]), 1024))
        coefficients = self.coefficients.astype(dtype)
        return np.vstack([self.features(t, dtype) @ coefficients for t in tiles]) + self.intercept

    def working(
        self, likelihood: Likelihood, Z: np.ndarray, rows: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the targets and weights of the least-squares problem that is a Newton step.

        They are the working response and weights of iteratively reweighted least squares.
        """
        corrections = Z @ self.correction.astype(Z.dtype) + self.intercept
        outputs = likelihood.start + Z @ self.learned.astype(Z.dtype) + corrections
        curvature = likelihood.curvature(outputs, rows.Y)
        steps = likelihood.gradient(outputs, rows.Y) / curvature[:, None]
        return corrections - steps, rows.weights * curvature

    def newton_step(
        self, likelihood: Likelihood, dtype: np.dtype, rows: Batch, first_row: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the features, targets and weights of that problem, as `LeastSquares` does."""
        Z = self.features(rows.X, dtype, first_row)
        return Z, *self.working(likelihood, Z, rows)

    @property
    def summing_dtype(self) -> np.dtype:
        """Return the dtype in which the moments are summed.

        An ensemble is corrected only a little, so float32 serves it, at twice the speed.
        """
        curves = self.rule.curves
        return FLOAT32 if curves and len(curves.tables) > 1 else FLOAT64

    def solved(self, moments: Moments, penalty: float) -> "Linear":
        correction = solve(moments, penalty)
        intercept = moments.y_mean - moments.z_mean @ correction
        return replace(self, correction=correction, intercept=intercept)


def bypassed(X: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the readings that have a factor, times that factor, with 0 for a missing one."""
    own = X[:, factors != 0]
    return np.where(own == MISSING_READING, 0, own) * factors[factors != 0]


@dataclass(frozen=True, eq=False)
class Solution:
    """A `Solution` is a solved model with its outputs, leverages and losses on the rows `held`.

    `row_weight` is what an average row weighs in the moments.
    """

    linear: Linear
    moments: Moments
    penalty: float
    row_weight: float
    held: Batch
    outputs: np.ndarray
    leverages: np.ndarray
    losses: np.ndarray


def choose_penalty(
    linear: Linear,
    likelihood: Likelihood,
    training: Batch,
    held: Batch,
    *,
    rows_per_group: float,
    leaves_one_out: bool = False,
    usual: float | None = None,
) -> Solution:
    """Solve with the penalty that has the least loss on the rows `held`, which moved no node.

    With `leaves_one_out` those rows join the solve, and each is predicted from all the others. A
    `usual` penalty is kept unless another is clearly better.
    """
    dtype, is_learned = linear.summing_dtype, linear.rule.curves is not None
    rows = (held + training if leaves_one_out else training)[:SOLVED_ROWS]
    held = held[: max(256, min(SOLVED_ROWS // 4, 2**20 // linear.learned.shape[1]))]
    Z, targets = linear.features(held.X), likelihood.winsorised(held.Y)
    offsets = likelihood.start + Z @ linear.learned
    # The features of a row have norm 1, so these run from no effect on the solve to all of it.
    grid = np.logspace(1, -12 if dtype == FLOAT64 else -6, 40) * rows.weights.sum()
    penalties = np.append([] if usual is None else usual, grid)
    n_steps = 1 if is_learned else likelihood.steps_from_scratch
    for step in range(n_steps):
        moments = moments_of(partial(linear.newton_step, likelihood, dtype), rows).unpacked()
        if 0 < step < n_steps - 1:  # Nothing is chosen or reported, so no path is needed.
            linear = linear.solved(moments, float(penalties[0]))
            continue
        path, working = PenaltyPath(moments, Z), linear.working(likelihood, Z, held)
        predict = partial(path.left_out, *working) if leaves_one_out else path.predictions
        if is_learned and rows_per_group > 1:
            # A correction that the few groups do not pin down can win by luck, and its leverages
            # would then pass off the noise as the model's own variance.
            typical = np.array([np.median(predict(p)[1]) for p in penalties])
            penalties = penalties[typical * moments.weight / len(rows) <= 1]
        losses = np.array([likelihood.loss(offsets + predict(p)[0], targets) for p in penalties])
        losses *= held.weights / held.weights.mean()
        if rows_per_group > 1:
            best = _safest(losses, len(held) / rows_per_group)
        else:
            best = _best(losses, penalties, usual is not None, is_learned)
        linear = linear.solved(moments, penalty := float(penalties[best]))
        # Later steps keep this penalty. Leave-one-out is exact only in the first, and grows too
        # optimistic as the fit separates the rows.
        penalties = penalties[[best]]
    (means, leverages), weight = predict(penalty), moments.weight / len(rows)
    of_held = offsets + means, leverages * weight, losses[best]
    return Solution(linear, moments, penalty, weight, held, *of_held)


def _best(losses: np.ndarray, penalties: np.ndarray, has_usual: bool, is_learned: bool) -> int:
    """Return the index of the best penalty, from `losses` of shape (penalties, rows).

    The first penalty is the usual one, or else the largest. If it is the usual one or the rule is
    learned, another counts only if it beats the first by a margin of standard errors.
    """
    gains = losses[0] - losses
    merits = gains.mean(axis=1)
    if has_usual or is_learned:
        leads = np.where((penalties > penalties[0]) | is_learned, CLEAR_LEAD, RISKY_LEAD)
        # Where a few rows hold most of the loss, even a vast gain is within its standard error.
        margins = np.minimum(
            leads * gains.std(axis=1) / gains.shape[1] ** 0.5, losses[0].mean() / 2
        )
        merits[merits < margins] = -np.inf
    return int(np.nanargmax(merits))


def _safest(losses: np.ndarray, n_groups: float) -> int:
    """Return the index of the first penalty whose loss is within one standard error of the least.

    `losses` has shape (penalties, rows), with the largest penalty first. The standard error counts
    `n_groups` independent observations, and not one for each row.
    """
    excess = losses - losses[np.nanargmin(losses.mean(axis=1))]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / n_groups**0.5))
