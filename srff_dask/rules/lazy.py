"""This module makes features, or any other function of rows, as a lazy Dask array."""

import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.rows import Rows, as_rows
from srff_dask.errors import BadRowError
from srff_dask.io.blocks import Block, as_block
from srff_dask.rules.rule import Rule, encoding_of, fingerprint, named_features

# Input blocks whose results would be larger than this are split.
_LARGEST_BLOCK_BYTES = 32 * 2**20

# A row function takes a block and the number of its first row.
RowFunction = Callable[[Block, int], np.ndarray]


def rows_for(X: Any, rule: Rule, *, known_sizes: bool = True) -> Rows:
    """Return the rows of X as this rule reads them."""
    return as_rows(X, encoding=encoding_of(rule), known_sizes=known_sizes)


def lazy_features(rows: Rows, rule: Rule, dtype: np.dtype) -> da.Array:
    function = partial(named_features, rule, rows.columns, dtype)
    return map_rows(rows, function, rule.n_features, dtype, f"{fingerprint(rule)}-{dtype.name}")


def map_rows(
    rows: Rows, function: RowFunction, width: int, dtype: Any, token: str | None = None
) -> da.Array:
    """Return `width` columns for each row. The function is in the graph once, named by `token`.

    Row blocks stay as they are where they can, so that they still line up with the labels'.
    """
    array = rows.array
    starts: np.ndarray | None = None
    if not math.isnan(array.shape[0]):
        step = max(1, _LARGEST_BLOCK_BYTES // (width * np.dtype(dtype).itemsize))
        if max(array.chunks[0]) > step:
            sizes = [
                min(step, size - top) for size in array.chunks[0] for top in range(0, size, step)
            ]
            array = array.rechunk({0: tuple(sizes)}, method="tasks")
        starts = np.cumsum([0, *array.chunks[0]])
    name = f"rule-{token or uuid.uuid4().hex}-{dask.base.tokenize(starts)}"
    shared = dask.delayed((function, starts), name=name, traverse=False)
    numbers = da.arange(array.numblocks[0], chunks=1)
    return da.blockwise(
        _apply,
        "ik",
        *(array, "ij", numbers, "i", shared, None),
        new_axes={"k": width},
        adjust_chunks={"i": array.chunks[0]},
        align_arrays=False,
        token="features",
        meta=np.empty((0, 0), dtype),
    )


def _apply(
    blocks: list[Any], number: np.ndarray, shared: tuple[RowFunction, np.ndarray | None]
) -> np.ndarray:
    """Apply the row function to one block, whose index is the only entry of `number`.

    `shared` holds the function and each block's first row, or None if the sizes are unknown.
    """
    function, starts = shared
    first_row = 0 if starts is None else int(starts[number[0]])
    try:
        with one_blas_thread():
            return function(as_block(blocks[0]), first_row)
    except BadRowError as error:
        if starts is not None:
            raise
        raise BadRowError(f"in block {number[0]} of the input, {error}") from None
