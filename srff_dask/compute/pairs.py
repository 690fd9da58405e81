"""The kernel and the error of its approximation on a tile of pairs of rows, in float64."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.jit import compiled

# Large enough for the matrix product's full rate, small enough to stay in cache.
TILE_ROWS = 512
# ‖x‖² − 2⟨x, y⟩ + ‖y‖² loses about 1e-16 · ‖x‖². Beyond this half square, in units of σ from the
# centre, close pairs are subtracted instead.
_EXPANSION_REACH = 2e3
# No sum notices a kernel value below exp of this.
_NEGLIGIBLE_EXPONENT = -40.0
# Lower exponents are raised to this, since K⁴ would be subnormal, and so very slow.
_LOWEST_EXPONENT = -150.0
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


def tile_slices(n_rows: int) -> list[slice]:
    return [slice(top, top + TILE_ROWS) for top in range(0, n_rows, TILE_ROWS)]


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
    shifted = (block - centre) * factors
    half_squares = 0.5 * np.einsum("ij,ij->i", shifted, shifted)
    scaled = np.column_stack([shifted, -half_squares, np.ones(len(block))])
    return Points(block, factors, scaled, half_squares)


@np.errstate(over="ignore", invalid="ignore")
def kernel_tile(left: Points, right: Points, out: np.ndarray | None = None) -> np.ndarray:
    """K for every row of `left` against every row of `right`."""
    if is_sparse(left.scaled):
        exponents = (left.scaled @ right.scaled.T).toarray(out=out)
        exponents -= left.half_squares[:, None]
        exponents -= right.half_squares
    else:
        swapped = right.scaled.copy()
        swapped[:, -2:] = right.scaled[:, :-3:-1]
        exponents = np.matmul(left.scaled, swapped.T, out=out)
    reach = left.half_squares.max() + right.half_squares.max()
    if reach > _EXPANSION_REACH:
        _subtract_far_pairs(left, right, exponents)
    if -2 * reach < _LOWEST_EXPONENT:
        np.clip(exponents, _LOWEST_EXPONENT, 0.0, out=exponents)
    return np.exp(exponents, out=exponents)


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


@compiled
def square_tile(kernel: np.ndarray, approximation: np.ndarray, columns: np.ndarray) -> None:
    """Overwrite K with K², and K̂ with (K − K̂)².

    The rows of `columns` gather each column's sum of (K − K̂)², sum of K² and largest (K − K̂)².
    Sums by column vectorise without reordering any addition.
    """
    errors, kernels, largest = columns[0], columns[1], columns[2]
    for row in range(kernel.shape[0]):
        exact, approximate = kernel[row], approximation[row]
        for column in range(exact.size):
            value = exact[column]
            error = (value - approximate[column]) ** 2
            exact[column], approximate[column] = value * value, error
            errors[column] += error
            kernels[column] += value * value
            largest[column] = error if error > largest[column] else largest[column]
