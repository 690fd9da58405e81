"""A kernel, and the error of its approximation, on a tile of pairs of rows, in float64."""

import math
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.distances import Points, paired, separation_tile
from srff_dask.compute.exponential import fast_exp
from srff_dask.compute.jit import compiled
from srff_dask.kernels import Kernel
from srff_dask.kernels.exponential import LOWEST_EXPONENT
from srff_dask.kernels.table import PLACE_BITS, TERMS

# A product reaches its full rate sooner with long rows: square tiles of 512 are a tenth slower.
TILE_ROWS, TILE_COLUMNS = 512, 2048
# No sum notices a kernel value below exp of this.
_NEGLIGIBLE_EXPONENT = -40.0
_LOWEST_EXPONENT = LOWEST_EXPONENT[8]


def slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def kernel_matrix(
    kernel: Kernel, left: Block, right: Block | None = None, dtype: Any = np.float64
) -> np.ndarray:
    """K between two sets of rows in units of σ; without `right`, among the rows of `left`."""
    values = kernel_tile(kernel, *paired(left, right, kernel.power))
    if right is None:
        np.fill_diagonal(values, 1.0)
    if np.dtype(dtype).itemsize < 8:
        np.maximum(values, math.exp(LOWEST_EXPONENT[4]), out=values)
    return values.astype(dtype, copy=False)


def kernel_tile(
    kernel: Kernel, left: Points, right: Points, out: np.ndarray | None = None
) -> np.ndarray:
    """K for every row of `left` against every row of `right`. `out` must be contiguous."""
    if kernel.decay:
        reach = -_NEGLIGIBLE_EXPONENT / kernel.decay
        out = separation_tile(left, right, out, kernel.is_smooth, reach)
        _decay(out.reshape(-1), kernel.decay)
    else:
        table = kernel.table
        out = separation_tile(left, right, out, kernel.is_smooth, table.reach)
        _look_up(out.reshape(-1), table.first, table.coefficients)
    return out


@compiled
def _decay(values: np.ndarray, rate: float) -> None:
    for place in range(values.size):
        values[place] = fast_exp(min(max(-rate * values[place], _LOWEST_EXPONENT), 0.0))


@compiled
def _look_up(values: np.ndarray, first: int, coefficients: np.ndarray) -> None:
    """`Table.value`, in place."""
    all_bits, last = values.view(np.int64), len(coefficients) - 1
    for place in range(values.size):
        bits = all_bits[place]
        row = np.uint64(min(max((bits >> PLACE_BITS) - first, 0), last))
        within = (bits & (2**PLACE_BITS - 1)) * 2.0**-PLACE_BITS - 0.5
        total = coefficients[row, TERMS - 1]
        for power in range(TERMS - 2, -1, -1):
            total = total * within + coefficients[row, power]
        values[place] = total


@compiled
def column_sums(kernel: np.ndarray, approximation: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's sum of (K − K̂)², sum of K² and largest (K − K̂)².

    Sums by column vectorise without reordering any addition.
    """
    width = kernel.shape[1]
    errors, kernels, largest = np.zeros(width), np.zeros(width), np.zeros(width)
    for row in range(kernel.shape[0]):
        exact, approximate = kernel[row], approximation[row]
        for column in range(width):
            error = (exact[column] - approximate[column]) ** 2
            errors[column] += error
            kernels[column] += exact[column] ** 2
            largest[column] = error if error > largest[column] else largest[column]
    return errors, kernels, largest
