"""Features as a Dask array that has not been computed."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np

from srff_dask.blocks import as_block
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import BadRowError
from srff_dask.inputs.rows import Rows
from srff_dask.rule import Rule, feature_map, fingerprint

# Input blocks whose features would be larger than this are split.
_LARGEST_BLOCK_BYTES = 32 * 2**20


def lazy_features(rows: Rows, rule: Rule, dtype: np.dtype) -> da.Array:
    """Row blocks stay as they are where they can, so that they still line up with the labels'."""
    array = rows.array
    starts: np.ndarray | None = None
    if not math.isnan(array.shape[0]):
        step = max(1, _LARGEST_BLOCK_BYTES // (rule.n_features * dtype.itemsize))
        if max(array.chunks[0]) > step:
            sizes = [
                min(step, size - top) for size in array.chunks[0] for top in range(0, size, step)
            ]
            array = array.rechunk({0: tuple(sizes)}, method="tasks")
        starts = np.cumsum([0, *array.chunks[0]])
    shared = dask.delayed(
        (rule, starts),
        name=f"rule-{fingerprint(rule)}-{dask.base.tokenize(starts)}",
        traverse=False,
    )
    numbers = da.arange(array.numblocks[0], chunks=1)
    return da.blockwise(
        _features,
        "ik",
        *(array, "ij", numbers, "i", shared, None, dtype.name, None),
        new_axes={"k": rule.n_features},
        adjust_chunks={"i": array.chunks[0]},
        align_arrays=False,
        meta=np.empty((0, 0), dtype),
    )


def _features(
    blocks: list[Any], number: np.ndarray, shared: tuple[Rule, np.ndarray | None], dtype: str
) -> np.ndarray:
    rule, starts = shared
    first_row = 0 if starts is None else int(starts[number[0]])
    try:
        with one_blas_thread():
            return feature_map(rule)(as_block(blocks[0]), np.dtype(dtype), first_row)
    except BadRowError as error:
        if starts is not None:
            raise
        raise BadRowError(f"in block {number[0]} of the input, {error}") from None
