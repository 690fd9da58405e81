"""One pass over the rows that sums ZᵀZ and Zᵀy, and never holds all of Z."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.errors import BadRowError, SrffError
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block, check_finite
from srff_dask.rules.learning.linear import TILE_ROWS, Moments, merged, packed_moments

# Products in float32 shift ZᵀZ by about 1e-9 for each row: a hundredth of this penalty a row.
_FEWEST_FLOAT32_ROWS, _FLOAT32_PENALTY = 2**15, 1e-7
# Steps of this share of a circle deal rows evenly into folds, with no period for data to match.
_GOLDEN_STEP = (5**0.5 - 1) / 2

# The features, in a new array, of a block whose first row has the given number.
Features = Callable[[Block, int], np.ndarray]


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

    The arrays' row chunks need not agree. `class_weights` is as in `fitting.class_weights`.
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
        return packed_moments(block, Z, encode(y[rows]), weights[rows])

    turns = (first_row + np.arange(len(weights))) * _GOLDEN_STEP % 1
    owners, folds = np.where(weights > 0, (turns * n_folds).astype(int), -1), {}
    for number in range(n_folds):
        if (rows := np.flatnonzero(owners == number)).size:
            tiles = np.array_split(rows, -(-rows.size // TILE_ROWS))
            folds[number] = reduce(merged, map(tile, tiles))
    return folds


def _merged_folds(a: dict[int, Moments], b: dict[int, Moments]) -> dict[int, Moments]:
    return a | b | {number: merged(a[number], b[number]) for number in a.keys() & b.keys()}
