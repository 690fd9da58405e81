"""One pass over the rows that sums ZᵀZ and Zᵀy in float64, and never holds all of Z.

Every partial sum is taken about its own means, and merging corrects for the difference (Chan,
Golub and LeVeque). Subtracting the means at the end would cancel the digits of offset targets,
and of the nearly constant features of a wide kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import Block, check_finite
from srff_dask.errors import BadRowError
from srff_dask.execution.reduction import reduce_rows

# Each product is followed by passes over its whole result, which this many rows outweigh.
_TILE_ROWS = 4096
# Rows a power of two apart collide in the cache, which makes mirroring ZᵀZ six times slower.
_ROW_PADDING = 8
# Steps of this share of a circle deal rows evenly into folds, with no period for data to match.
_GOLDEN_STEP = (5**0.5 - 1) / 2

# The float64 features, in a new array, of a block whose first row has the given number.
Features = Callable[[Block, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means of features z and targets y, and sums of products about those means."""

    weight: float
    z_mean: np.ndarray
    y_mean: np.ndarray
    zz: np.ndarray
    zy: np.ndarray
    yy: np.ndarray  # the diagonal alone

    def about_origin(self) -> "Moments":
        """The raw sums, with means of zero, for a model that has no intercept."""
        z, y, weight = self.z_mean, self.y_mean, self.weight
        zz, zy = self.zz + np.outer(weight * z, z), self.zy + np.outer(weight * z, y)
        return Moments(weight, 0 * z, 0 * y, zz, zy, self.yy + weight * y**2)


def sum_moments(
    X: da.Array,
    y: da.Array,
    weights: da.Array | None,
    features: Features,
    encode: Callable[[np.ndarray], np.ndarray] = np.asarray,
    n_folds: int = 1,
) -> list[Moments]:
    """The moments of `features` of X and `encode` of y, for each fold that has any weight.

    The arrays' row chunks need not agree.
    """
    shared = features, encode, n_folds
    folds = reduce_rows(_fold_moments, _merged_folds, shared, [X, y], weights)
    return [folds[number] for number in sorted(folds)]


def merged(a: Moments, b: Moments) -> Moments:
    weight = a.weight + b.weight
    share, dz, dy = b.weight / weight, b.z_mean - a.z_mean, b.y_mean - a.y_mean
    pull = a.weight * share
    zz = np.outer(pull * dz, dz)
    zz += a.zz
    zz += b.zz
    zy, yy = a.zy + b.zy + np.outer(pull * dz, dy), a.yy + b.yy + pull * dy**2
    means = a.z_mean + share * dz, a.y_mean + share * dy
    return Moments(weight, *means, zz, zy, yy)


def _fold_moments(
    shared: Any, first_row: int, weights: np.ndarray, X: Block, y: Block
) -> dict[int, Moments]:
    features, encode, n_folds = shared
    try:
        check_finite(y, first_row)
    except BadRowError as error:
        raise BadRowError(f"in y, {error}") from None

    def tile(rows: np.ndarray) -> Moments:
        try:
            Z = features(X[rows], 0)
        except BadRowError:
            # Raised again from consecutive rows, the error has the right row number.
            features(X[rows[0] : rows[-1] + 1], first_row + int(rows[0]))
            raise
        return _tile_moments(Z, encode(y[rows]), weights[rows])

    turns = (first_row + np.arange(len(weights))) * _GOLDEN_STEP % 1
    owners, folds = np.where(weights > 0, (turns * n_folds).astype(int), -1), {}
    for number in range(n_folds):
        if (rows := np.flatnonzero(owners == number)).size:
            tiles = np.array_split(rows, -(-rows.size // _TILE_ROWS))
            folds[number] = reduce(merged, map(tile, tiles))
    return folds


def _merged_folds(a: dict[int, Moments], b: dict[int, Moments]) -> dict[int, Moments]:
    return a | b | {number: merged(a[number], b[number]) for number in a.keys() & b.keys()}


def _tile_moments(Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Moments:
    weight = float(weights.sum())
    z_mean, y_mean = weights @ Z / weight, weights @ y / weight
    Z -= z_mean
    y = y - y_mean
    if (weights != 1).any():
        roots = np.sqrt(weights)[:, None]
        Z *= roots
        y *= roots
    # NumPy sends a matrix times its own transpose to syrk and, unlike SciPy, lets go of the GIL.
    width = Z.shape[1]
    zz = np.matmul(Z.T, Z, out=np.empty((width, width + _ROW_PADDING))[:, :width])
    sums = zz, Z.T @ y, np.einsum("ij,ij->j", y, y)
    return Moments(weight, z_mean, y_mean, *sums)
