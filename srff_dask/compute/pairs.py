"""The kernel and the error of its approximation on a tile of pairs of rows, in float64."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.jit import compiled, intrinsic

# A product reaches its full rate sooner with long rows: square tiles of 512 are a tenth slower.
TILE_ROWS, TILE_COLUMNS = 512, 2048
# ‖x‖² − 2⟨x, y⟩ + ‖y‖² loses about 1e-16 · ‖x‖². Beyond this half square, in units of σ from the
# centre, close pairs are subtracted instead.
_EXPANSION_REACH = 2e3
# No sum notices a kernel value below exp of this.
_NEGLIGIBLE_EXPONENT = -40.0
# Lower exponents are raised to this, since K⁴ would be subnormal, and so very slow.
_LOWEST_EXPONENT = -150.0
# The first term that the series for exp leaves out is below 5e-18.
_LAST_DEGREE = 13
# The values that one batch of subtracted pairs may hold.
_BATCH_VALUES = 2**18
# A median of so many rows is cheap, and ignores outliers.
_CENTRE_ROWS = 15


@dataclass(frozen=True, eq=False)
class Points:
    """Rows, ready for K(x, y) = exp(−½ ‖(x − y) ∘ factors‖²).

    With u = (x − centre) ∘ factors, `half_squares` holds ½ ‖u‖². For dense rows, `scaled` is
    [u, −½ ‖u‖², 1], so that one product gives the exponents; for sparse rows it is u.
    """

    block: Block
    factors: np.ndarray
    scaled: Block
    half_squares: np.ndarray

    def __getitem__(self, rows: slice) -> "Points":
        return Points(self.block[rows], self.factors, self.scaled[rows], self.half_squares[rows])


def slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def centre_of(block: Block) -> np.ndarray | None:
    """A point amid the rows, or None for sparse rows, which a shift would fill in."""
    if is_sparse(block):
        return None
    rows = np.sort(block[:: max(1, len(block) // _CENTRE_ROWS)], axis=0)
    return rows[len(rows) // 2].astype(np.float64)


@np.errstate(over="ignore", invalid="ignore")
def as_points(block: Block, factors: np.ndarray, centre: np.ndarray | None) -> Points:
    """Points that are to be paired must share their centre."""
    if is_sparse(block):
        scaled = block.astype(np.float64)
        scaled.data *= factors[scaled.indices]
        return Points(block, factors, scaled, 0.5 * scaled.multiply(scaled).sum(axis=1))
    assert centre is not None
    scaled = np.empty((len(block), factors.size + 2))
    shifted = np.subtract(block, centre, out=scaled[:, :-2])
    shifted *= factors
    half_squares = 0.5 * np.einsum("ij,ij->i", shifted, shifted)
    scaled[:, -2], scaled[:, -1] = -half_squares, 1.0
    return Points(block, factors, scaled, half_squares)


def kernel_tile(left: Points, right: Points, out: np.ndarray | None = None) -> np.ndarray:
    """K for every row of `left` against every row of `right`."""
    exponents = exponent_tile(left, right, out)
    np.clip(exponents, _LOWEST_EXPONENT, 0.0, out=exponents)
    return np.exp(exponents, out=exponents)


@np.errstate(over="ignore", invalid="ignore")
def exponent_tile(left: Points, right: Points, out: np.ndarray | None = None) -> np.ndarray:
    """log K, accurate wherever K is not negligible."""
    if is_sparse(left.scaled):
        exponents = (left.scaled @ right.scaled.T).toarray(out=out)
        exponents -= left.half_squares[:, None]
        exponents -= right.half_squares
    else:
        swapped = left.scaled.copy()
        swapped[:, -2:] = left.scaled[:, :-3:-1]
        exponents = np.matmul(swapped, right.scaled.T, out=out)
    if left.half_squares.max() + right.half_squares.max() > _EXPANSION_REACH:
        _subtract_far_pairs(left, right, exponents)
    return exponents


def _subtract_far_pairs(left: Points, right: Points, exponents: np.ndarray) -> None:
    """Recompute the pairs that lie far from the centre, yet may be close to each other."""
    # Both rows of such a pair are about equally far out, so it is enough to look at the left one.
    far = np.flatnonzero(left.half_squares > _EXPANSION_REACH / 4)
    rounding = 4 * np.finfo(np.float64).eps * (left.factors.size + 2) * left.half_squares[far]
    doubtful = ~(exponents[far] < _NEGLIGIBLE_EXPONENT - rounding[:, None])
    if not np.isfinite(left.half_squares.max() + right.half_squares.max()):
        far, doubtful = np.arange(len(exponents)), np.ones(exponents.shape, dtype=bool)
    rows, columns = np.divmod(np.flatnonzero(doubtful), exponents.shape[1])
    rows, sparse = far[rows], is_sparse(left.block)
    width = (left.block.nnz + right.block.nnz) // len(exponents) if sparse else left.factors.size
    step = 1 + _BATCH_VALUES // (width + 1)
    for start in range(0, rows.size, step):
        i, j = rows[start : start + step], columns[start : start + step]
        gaps = left.block[i].astype(np.float64, copy=False) - right.block[j]
        exponents[i, j] = -0.5 * ((gaps * gaps) @ left.factors**2)


@intrinsic
def _exp(_: Any, real_type: Any) -> Any:
    """exp x = 2^k · exp r with |r| ≤ ½ log 2. Unlike a call of the library's, this vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        real, integer, fma = x.type, ir.IntType(64), builder.fma
        # Adding this constant rounds to a whole number and leaves k in the lowest bits.
        rounder = real(1.5 * 2.0**52)
        shifted = fma(x, real(1 / math.log(2)), rounder)
        # What float64 drops of log 2 costs 2e-17 · k · 2^k, which no k ≤ 0 makes matter.
        r = fma(builder.fsub(shifted, rounder), real(-math.log(2)), x)
        series = real(0.0)
        for degree in range(_LAST_DEGREE, -1, -1):
            series = fma(series, r, real(1 / math.factorial(degree)))
        power = builder.shl(builder.bitcast(shifted, integer), integer(52))
        return builder.bitcast(builder.add(builder.bitcast(series, integer), power), real)

    return real_type(real_type), generate


@compiled
def column_sums(exponents: np.ndarray, approximation: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's sum of (K − K̂)², sum of K² and largest (K − K̂)², from log K and K̂.

    Sums by column vectorise without reordering any addition.
    """
    width = exponents.shape[1]
    errors, kernels, largest = np.zeros(width), np.zeros(width), np.zeros(width)
    for row in range(exponents.shape[0]):
        logarithms, approximate = exponents[row], approximation[row]
        for column in range(width):
            value = _exp(max(logarithms[column], _LOWEST_EXPONENT))
            error = (value - approximate[column]) ** 2
            errors[column] += error
            kernels[column] += value * value
            largest[column] = error if error > largest[column] else largest[column]
    return errors, kernels, largest
