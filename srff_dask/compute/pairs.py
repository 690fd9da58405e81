"""A kernel, and the error of its approximation, on a tile of pairs of rows, in float64."""

import math
from typing import Any

import numpy as np

from srff_dask.compute.distances import Points, paired, separation_tile
from srff_dask.compute.elementary import fast_exp
from srff_dask.compute.jit import compiled, wide_vectors
from srff_dask.io.blocks import Block
from srff_dask.theory.kernels import Kernel
from srff_dask.theory.kernels.base import LOWEST_EXPONENT, PLACE_BITS, TERMS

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
    out = separation_tile(left, right, out, kernel.is_smooth, _reach(kernel))
    _evaluate(out.reshape(-1), *_profile(kernel))
    return out


def error_sums(
    kernel: Kernel, left: Points, right: Points, approximation: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """Each column's sum of (K − K̂)², sum of K² and largest (K − K̂)², as three rows.

    `spare` is contiguous and has the shape of K. The rows of K̂ may be padded beyond that.
    """
    sums = np.zeros((3, spare.shape[1]))
    separation_tile(left, right, spare, kernel.is_smooth, _reach(kernel))
    _add_columns(spare, approximation, sums, *_profile(kernel))
    return sums


def _reach(kernel: Kernel) -> float:
    return -_NEGLIGIBLE_EXPONENT / kernel.decay if kernel.decay else kernel.table.reach


def _profile(kernel: Kernel) -> tuple[float, int, np.ndarray]:
    """The kernel as compiled loops take it: a rate of decay, or else 0 and its table."""
    if kernel.decay:
        return kernel.decay, 0, np.empty((0, TERMS))
    return 0.0, kernel.table.first, kernel.table.coefficients


@compiled
def _evaluate(values: np.ndarray, rate: float, first: int, coefficients: np.ndarray) -> None:
    """Separations to values of the kernel, in place. The second loop is `PolynomialTable.value`."""
    wide_vectors()
    if rate:
        for place in range(values.size):
            values[place] = fast_exp(min(max(-rate * values[place], _LOWEST_EXPONENT), 0.0))
        return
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
def _add_columns(
    separations: np.ndarray,
    approximation: np.ndarray,
    sums: np.ndarray,
    rate: float,
    first: int,
    coefficients: np.ndarray,
) -> None:
    """Sums by column vectorise without reordering any addition."""
    wide_vectors()
    errors, kernels, largest = sums[0], sums[1], sums[2]
    for row in range(separations.shape[0]):
        values, approximate = separations[row], approximation[row]
        # In one loop with the sums, the exponential takes three times as long on AVX2.
        _evaluate(values, rate, first, coefficients)
        for column in range(values.size):
            value = values[column]
            error = (value - approximate[column]) ** 2
            errors[column] += error
            kernels[column] += value * value
            # A plain max becomes a masked store, which is slow on AMD.
            largest[column] = np.fmax(largest[column], error)
