"""One pass over the rows that sums ZᵀZ and Zᵀy in float64, and never holds all of Z.

Every partial sum is taken about its own means, and merging corrects for the difference (Chan,
Golub and LeVeque). Subtracting the means at the end would cancel the digits of offset targets,
and of the nearly constant features of a wide kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from scipy.linalg import blas

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.compute.buffers import ROW_PADDING
from srff_dask.errors import BadRowError, SrffError
from srff_dask.execution.reduction import reduce_rows

# Each product is followed by passes over its whole result, which this many rows outweigh.
_TILE_ROWS = 4096
# Products in float32 shift ZᵀZ by about 1e-9 for each row: a hundredth of this penalty a row.
_FEWEST_FLOAT32_ROWS, _FLOAT32_PENALTY = 2**15, 1e-7
# Steps of this share of a circle deal rows evenly into folds, with no period for data to match.
_GOLDEN_STEP = (5**0.5 - 1) / 2

# The features, in a new array, of a block whose first row has the given number.
Features = Callable[[Block, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means of features z and targets y, and sums of products about those means.

    `box` has two rows: the least and the greatest value of each input column. Within a pass `zz`
    is one triangle, packed as BLAS takes it, which halves what workers hold, send and add.
    """

    weight: float
    z_mean: np.ndarray
    y_mean: np.ndarray
    zz: np.ndarray
    zy: np.ndarray
    yy: np.ndarray  # the diagonal alone
    box: np.ndarray

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return int(sizeof([self.zz, self.zy, self.box]))

    def unpacked(self) -> "Moments":
        lower = _triangle(len(self.z_mean))
        zz = np.empty(lower.shape)
        zz[lower] = zz.T[lower] = self.zz
        return replace(self, zz=zz)

    def about_origin(self) -> "Moments":
        """The raw sums, with means of zero, for a model that has no intercept."""
        z, y, weight = self.z_mean, self.y_mean, self.weight
        zz, zy = self.zz + np.outer(weight * z, z), self.zy + np.outer(weight * z, y)
        return Moments(weight, 0 * z, 0 * y, zz, zy, self.yy + weight * y**2, self.box)

    def without(self, part: "Moments") -> "Moments":
        """The moments of the other rows. The box stays."""
        negative = replace(part, weight=-part.weight, zz=-part.zz, zy=-part.zy, yy=-part.yy)
        return merged(self, negative)


def sum_moments(
    X: da.Array,
    y: da.Array,
    weights: da.Array | None,
    features: Features,
    encode: Callable[[np.ndarray], np.ndarray] = np.asarray,
    n_folds: int = 1,
    class_weights: np.ndarray | None = None,
    advance: Callable[[float], None] | None = None,
) -> list[Moments]:
    """The moments of `features` of X and `encode` of y, for each fold that has any weight.

    The arrays' row chunks need not agree. `class_weights` is as in `models.classes`.
    """
    shared = features, encode, n_folds, class_weights
    folds = reduce_rows(_fold_moments, _merged_folds, shared, [X, y], weights, advance)
    if not folds:
        raise SrffError("every row has a weight of zero; give some class a positive class_weight")
    return [folds.pop(number).unpacked() for number in sorted(folds)]


def summing_dtype(X: da.Array, penalty: float) -> np.dtype:
    """float32, twice as fast, where many rows come in it and the penalty dwarfs its rounding."""
    n_rows = X.shape[0]
    is_safe = n_rows >= _FEWEST_FLOAT32_ROWS and penalty >= _FLOAT32_PENALTY * n_rows
    return np.dtype(np.float32 if X.dtype == np.float32 and is_safe else np.float64)


def merged(a: Moments, b: Moments) -> Moments:
    weight = a.weight + b.weight
    share, dz, dy = b.weight / weight, b.z_mean - a.z_mean, b.y_mean - a.y_mean
    pull = a.weight * share
    zz = a.zz + b.zz
    if zz.ndim == 1:
        zz = blas.dspr(len(dz), pull, dz, zz, overwrite_ap=True)
    else:
        zz += np.outer(pull * dz, dz)
    zy, yy = a.zy + b.zy + np.outer(pull * dz, dy), a.yy + b.yy + pull * dy**2
    means = a.z_mean + share * dz, a.y_mean + share * dy
    box = np.array([np.minimum(a.box[0], b.box[0]), np.maximum(a.box[1], b.box[1])])
    return Moments(weight, *means, zz, zy, yy, box)


def _fold_moments(
    shared: Any, first_row: int, weights: np.ndarray, X: Block, y: Block
) -> dict[int, Moments]:
    features, encode, n_folds, class_weights = shared
    try:
        check_finite(y, first_row)
    except BadRowError as error:
        raise BadRowError(f"in y, {error}") from None
    if class_weights is not None:
        weights = weights * class_weights[np.arange(y.shape[1]), y.astype(int)].prod(axis=1)

    def tile(rows: np.ndarray) -> Moments:
        block = X[rows]
        try:
            Z = features(block, 0)
        except BadRowError:
            # Raised again from consecutive rows, the error has the right row number.
            features(X[rows[0] : rows[-1] + 1], first_row + int(rows[0]))
            raise
        return _packed_moments(block, Z, encode(y[rows]), weights[rows])

    turns = (first_row + np.arange(len(weights))) * _GOLDEN_STEP % 1
    owners, folds = np.where(weights > 0, (turns * n_folds).astype(int), -1), {}
    for number in range(n_folds):
        if (rows := np.flatnonzero(owners == number)).size:
            tiles = np.array_split(rows, -(-rows.size // _TILE_ROWS))
            folds[number] = reduce(merged, map(tile, tiles))
    return folds


def _merged_folds(a: dict[int, Moments], b: dict[int, Moments]) -> dict[int, Moments]:
    return a | b | {number: merged(a[number], b[number]) for number in a.keys() & b.keys()}


def tile_moments(X: Block, Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Moments:
    """Of rows in memory. Z is overwritten, and its products are taken in its own precision."""
    return _packed_moments(X, Z, y, weights).unpacked()


def _packed_moments(X: Block, Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Moments:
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
    """Row by row, the lower triangle is in the order of BLAS's packed upper one."""
    return np.tri(width, dtype=bool)


def _box(X: Block) -> np.ndarray:
    if not is_sparse(X):
        return np.array([X.min(axis=0), X.max(axis=0)])
    low, high = box = np.zeros((2, X.shape[1]), X.dtype)
    np.minimum.at(low, X.indices, X.data)
    np.maximum.at(high, X.indices, X.data)
    return box
