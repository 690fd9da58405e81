"""This module sums over pairs of dense or sparse rows in float64, a tile of pairs at a time.

The separation of two rows is Σ |x_j − y_j|^power, and a kernel is a function of it. A hashed
category adds a fixed amount instead, if the rows differ in it. `mismatches` gives those amounts,
by the position of each hash.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.compute.categories import hashes_at
from srff_dask.compute.elementary import fast_exp
from srff_dask.compute.jit import compiled, wide_vectors
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.theory.kernels import Kernel
from srff_dask.theory.kernels.base import LOWEST_EXPONENT, PLACE_BITS, TERMS

# A tile of pairs has this shape. Products are faster with long rows: 512 × 512 is a tenth slower.
TILE_ROWS, TILE_COLUMNS = 512, 2048
# A kernel value below exp of this is too small to change any sum.
_NEGLIGIBLE_EXPONENT = -40.0
_LOWEST_EXPONENT = LOWEST_EXPONENT[8]

# The expansion ‖x‖² − 2⟨x, y⟩ + ‖y‖² has a rounding error of about 1e-16 · ‖x‖². A separation
# below this share of ‖x‖² is therefore computed again, from x − y.
_CLOSE_SHARE = 1e-3
# A smooth kernel can skip that while ‖x‖² + ‖y‖², in units of σ from the centre, is at most this.
_EXPANSION_REACH = 4e3
# One batch of subtracted pairs holds at most this many values.
_BATCH_VALUES = 2**18
# The centre is the median of about this many rows, which is cheap, and ignores outliers.
_CENTRE_ROWS = 15
# `_absolute_differences` takes this many pairs at a time, so that their sums and four of their
# coordinates stay in the first-level cache.
_L1_COLUMNS = 512
_NO_HASHES: Mapping[int, float] = {}


def slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


@dataclass(frozen=True, eq=False)
class Points:
    """`Points` holds rows in the form from which the separations of x ∘ factors are computed.

    With u = (x − centre) ∘ factors, `sizes` holds Σ |u_j|^power. For sparse rows `scaled` is u.
    For dense rows it is [u, ‖u‖², 1], so that one product gives the squared distances. Dense L1
    distances subtract the rows themselves, so there it is x, and the sizes are 0.
    """

    block: Block
    factors: np.ndarray
    power: int
    scaled: Block
    sizes: np.ndarray
    mismatches: Mapping[int, float]

    def __getitem__(self, rows: slice) -> "Points":
        parts = self.scaled[rows], self.sizes[rows]
        return Points(self.block[rows], self.factors, self.power, *parts, self.mismatches)


def centre_of(block: Block, n_rows: int = _CENTRE_ROWS) -> np.ndarray | None:
    """Return each column's median over about `n_rows` evenly spaced rows.

    Sparse rows have no centre, and give None, since subtracting one would make them dense.
    """
    if is_sparse(block):
        return None
    rows = np.sort(block[:: max(1, len(block) // n_rows)], axis=0)
    return rows[len(rows) // 2].astype(np.float64)


@np.errstate(over="ignore", invalid="ignore")
def as_points(
    block: Block,
    factors: np.ndarray,
    centre: np.ndarray | None,
    power: int,
    mismatches: Mapping[int, float] = _NO_HASHES,
) -> Points:
    """Return the rows as `Points`. Points that are to be paired must share their centre."""
    if mismatches:
        # The two numbers that hold a hash are no coordinates. `_add_mismatches` compares them.
        factors = factors.copy()
        factors[[[position, position + 1] for position in mismatches],] = 0
    if is_sparse(block):
        scaled = block.astype(np.float64)
        scaled.data *= factors[scaled.indices]
        return Points(block, factors, power, scaled, (abs(scaled) ** power).sum(axis=1), mismatches)
    if power == 1:
        rows = np.array(block, dtype=np.float64, order="C")
        return Points(block, factors, power, rows, np.zeros(len(block)), mismatches)
    assert centre is not None
    scaled = np.empty((len(block), factors.size + 2))
    shifted = np.subtract(block, centre, out=scaled[:, :-2])
    shifted *= factors
    squares = np.einsum("ij,ij->i", shifted, shifted)
    scaled[:, -2], scaled[:, -1] = squares, 1.0
    return Points(block, factors, power, scaled, squares, mismatches)


def paired(
    left: Block, right: Block | None, power: int, mismatches: Mapping[int, float] = _NO_HASHES
) -> tuple[Points, Points]:
    """Return two sets of scaled rows as `Points` with one centre. `right` defaults to `left`."""
    factors, centre = np.ones(left.shape[1]), centre_of(left)
    points = as_points(left, factors, centre, power, mismatches)
    return points, points if right is None else as_points(right, factors, centre, power, mismatches)


def separations(
    left: Block,
    right: Block | None = None,
    power: int = 2,
    mismatches: Mapping[int, float] = _NO_HASHES,
) -> np.ndarray:
    """Return the separations of all pairs, good to about twelve digits, and 0 for equal rows."""
    return _separation_tile(*paired(left, right, power, mismatches))


def _separation_tile(
    left: Points,
    right: Points,
    out: np.ndarray | None = None,
    is_smooth: bool = False,
    reach: float = math.inf,
) -> np.ndarray:
    """Return the separation of every row of `left` from every row of `right`.

    Separations above `reach`, where the kernel is negligible, may keep large rounding errors. If
    `is_smooth`, any may be off by 1e-12, and so be slightly negative.
    """
    out = np.empty((len(left.sizes), len(right.sizes))) if out is None else out
    _numeric_separations(left, right, out, is_smooth, reach)
    for position, amount in left.mismatches.items():
        hashes = hashes_at(left.block, position), hashes_at(right.block, position)
        _add_mismatches(*hashes, amount, out)
    return out


@compiled
def _add_mismatches(left: np.ndarray, right: np.ndarray, amount: float, out: np.ndarray) -> None:
    """Add `amount` to out[i, j] wherever the hashes left[i] and right[j] differ."""
    wide_vectors()
    for i in range(len(left)):
        sums, own = out[i], left[i]
        for j in range(len(right)):
            sums[j] += amount * (own != right[j])


@np.errstate(over="ignore", invalid="ignore")
def _numeric_separations(
    left: Points, right: Points, out: np.ndarray, is_smooth: bool, reach: float
) -> None:
    """Write the separations of all pairs to `out`, without those of hashed categories."""
    if is_sparse(left.scaled):
        _sparse_overlaps(left, right, out)
        out += left.sizes[:, None]
        out += right.sizes
    elif left.power == 1:
        _absolute_differences(left.scaled, np.ascontiguousarray(right.scaled.T), left.factors, out)
        return
    else:
        # [−2u, 1, ‖u‖²] · [v, ‖v‖², 1] = ‖u − v‖².
        swapped = -2 * left.scaled
        swapped[:, -2:] = left.scaled[:, :-3:-1]
        np.matmul(swapped, right.scaled.T, out=out)
    largest = left.sizes.max(initial=0) + right.sizes.max(initial=0)
    if not (is_smooth and largest <= _EXPANSION_REACH):
        # Recompute the pairs that lost digits to cancellation, unless they lie beyond `reach` by
        # more than the rounding error. Both rows of a close pair have about the same size, so the
        # left one's will do.
        rounding = 8 * np.finfo(np.float64).eps * (left.factors.size + 2) * left.sizes
        limits = np.minimum(_CLOSE_SHARE * left.sizes, reach + rounding)[:, None]
        close = out < limits if np.isfinite(largest) else np.ones(out.shape, dtype=bool)
        _recompute_by_subtraction(left, right, np.flatnonzero(close), out)


def _sparse_overlaps(left: Points, right: Points, out: np.ndarray) -> None:
    """Set out[i, j] to the separation of two sparse rows, less the `sizes` of both.

    Only the columns that both rows have contribute. For power 2, it is −2⟨u, v⟩.
    """
    if left.power == 2:
        ((-2 * left.scaled) @ right.scaled.T).toarray(out=out)
        return
    rows, columns = (
        (part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data)
        for part in (left.scaled, right.scaled.tocsc())
    )
    _absolute_overlaps(*rows, *columns, out)


def _recompute_by_subtraction(
    left: Points, right: Points, places: np.ndarray, out: np.ndarray
) -> None:
    """Recompute the separations at these flat indices of `out`, from the rows' differences."""
    rows, columns = np.divmod(places, out.shape[1])
    sparse, power = is_sparse(left.block), left.power
    width = (left.block.nnz + right.block.nnz) // len(out) if sparse else left.factors.size
    step = 1 + _BATCH_VALUES // (width + 1)
    for start in range(0, rows.size, step):
        i, j = rows[start : start + step], columns[start : start + step]
        differences = left.block[i].astype(np.float64, copy=False) - right.block[j]
        out[i, j] = abs(differences) ** power @ left.factors**power


@compiled
def _absolute_differences(
    rows: np.ndarray, columns: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Set out[i, j] = Σ_k factors[k] · |rows[i, k] − columns[k, j]|, four k to each pass."""
    wide_vectors()
    dim = factors.size
    for first in range(0, out.shape[1], _L1_COLUMNS):
        part = slice(first, first + _L1_COLUMNS)
        for i in range(out.shape[0]):
            x, sums = rows[i], out[i, part]
            sums[:] = 0.0
            for k in range(0, dim - 3, 4):
                a, b = columns[k, part], columns[k + 1, part]
                c, d = columns[k + 2, part], columns[k + 3, part]
                xa, xb, xc, xd = x[k], x[k + 1], x[k + 2], x[k + 3]
                fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
                for j in range(sums.size):
                    pair = fa * abs(xa - a[j]) + fb * abs(xb - b[j])
                    sums[j] += pair + (fc * abs(xc - c[j]) + fd * abs(xd - d[j]))
            for k in range(dim - dim % 4, dim):
                a, xa, fa = columns[k, part], x[k], factors[k]
                for j in range(sums.size):
                    sums[j] += fa * abs(xa - a[j])


@compiled
def _absolute_overlaps(
    row_starts: np.ndarray,
    row_columns: np.ndarray,
    row_values: np.ndarray,
    column_starts: np.ndarray,
    column_rows: np.ndarray,
    column_values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out[i, j] = Σ |x − y| − |x| − |y| over the entries that a CSR and a CSC matrix share."""
    for i in range(out.shape[0]):
        sums = out[i]
        sums[:] = 0.0
        for entry in range(row_starts[i], row_starts[i + 1]):
            x, column = row_values[entry], row_columns[entry]
            for other in range(column_starts[column], column_starts[column + 1]):
                y = column_values[other]
                sums[column_rows[other]] += abs(x - y) - abs(x) - abs(y)


def kernel_matrix(
    kernel: Kernel,
    left: Block,
    right: Block | None = None,
    dtype: Any = np.float64,
    *,
    mismatches: Mapping[int, float] = _NO_HASHES,
) -> np.ndarray:
    """Return K between two sets of rows in units of σ, or among the rows of `left` alone."""
    values = kernel_tile(kernel, *paired(left, right, kernel.power, mismatches))
    if right is None:
        np.fill_diagonal(values, 1.0)
    if np.dtype(dtype).itemsize < 8:
        # Products of smaller values would be subnormal in float32, and so very slow.
        np.maximum(values, math.exp(LOWEST_EXPONENT[4]), out=values)
    return values.astype(dtype, copy=False)


def kernel_tile(
    kernel: Kernel, left: Points, right: Points, out: np.ndarray | None = None
) -> np.ndarray:
    """Return K for every row of `left` against every row of `right`. `out` must be contiguous."""
    out = _separation_tile(left, right, out, kernel.is_smooth, _reach(kernel))
    _evaluate(out.reshape(-1), *_kernel_arguments(kernel))
    return out


def error_sums(
    kernel: Kernel, left: Points, right: Points, approximation: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """Return each column's sum of (K − K̂)², sum of K² and largest (K − K̂)², as three rows.

    `approximation` is K̂, whose rows may be padded at the end. `spare` is a contiguous work array
    with the shape of K, and is overwritten.
    """
    sums = np.zeros((3, spare.shape[1]))
    _separation_tile(left, right, spare, kernel.is_smooth, _reach(kernel))
    _add_error_sums(spare, approximation, sums, *_kernel_arguments(kernel))
    return sums


def _reach(kernel: Kernel) -> float:
    """Return the separation beyond which the kernel is negligible."""
    return -_NEGLIGIBLE_EXPONENT / kernel.decay if kernel.decay else kernel.table.reach


def _kernel_arguments(kernel: Kernel) -> tuple[float, int, np.ndarray]:
    """Return the `rate`, `first` and `coefficients` by which `_evaluate` knows the kernel.

    If κ = exp(−rate · s), the other two are unused. Otherwise the rate is 0, and they are those
    of the kernel's `PolynomialTable`.
    """
    if kernel.decay:
        return kernel.decay, 0, np.empty((0, TERMS))
    return 0.0, kernel.table.first, kernel.table.coefficients


@compiled
def _evaluate(values: np.ndarray, rate: float, first: int, coefficients: np.ndarray) -> None:
    """Replace separations by the kernel's values, as `PolynomialTable.value` does for a table."""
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
def _add_error_sums(
    separations: np.ndarray,
    approximation: np.ndarray,
    sums: np.ndarray,
    rate: float,
    first: int,
    coefficients: np.ndarray,
) -> None:
    """Add a tile to the three rows of `error_sums`, and overwrite `separations` with K.

    Each column has sums of its own, so the loop vectorises without reordering any addition.
    """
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
