"""The separation Σ |x_j − y_j|^power of every pair of rows, dense or sparse, in float64."""

import math
from dataclasses import dataclass

import numpy as np

from srff_dask.compute.jit import compiled, wide_vectors
from srff_dask.io.blocks import Block, is_sparse

# ‖x‖² − 2⟨x, y⟩ + ‖y‖² loses about 1e-16 · ‖x‖², so pairs closer than this share of ‖x‖² are
# subtracted instead.
_CLOSE_SHARE = 1e-3
# Up to this ‖x‖² + ‖y‖², in units of σ from the centre, a smooth kernel does not feel that loss.
_EXPANSION_REACH = 4e3
# The values that one batch of subtracted pairs may hold.
_BATCH_VALUES = 2**18
# A median of so many rows is cheap, and ignores outliers.
_CENTRE_ROWS = 15
# So many columns of the result and of four input columns stay in the first-level cache.
_L1_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Points:
    """Rows, ready for the separations of x ∘ factors.

    With u = (x − centre) ∘ factors, `sizes` holds Σ |u_j|^power. For sparse rows `scaled` is u.
    For dense rows it is [u, ‖u‖², 1], so that one product gives the squared distances. Dense L1
    distances subtract the rows themselves, so there it is x, and the sizes are 0.
    """

    block: Block
    factors: np.ndarray
    power: int
    scaled: Block
    sizes: np.ndarray

    def __getitem__(self, rows: slice) -> "Points":
        parts = self.scaled[rows], self.sizes[rows]
        return Points(self.block[rows], self.factors, self.power, *parts)


def centre_of(block: Block, n_rows: int = _CENTRE_ROWS) -> np.ndarray | None:
    """The median of some rows, or None for sparse rows, which a shift would fill in."""
    if is_sparse(block):
        return None
    rows = np.sort(block[:: max(1, len(block) // n_rows)], axis=0)
    return rows[len(rows) // 2].astype(np.float64)


@np.errstate(over="ignore", invalid="ignore")
def as_points(block: Block, factors: np.ndarray, centre: np.ndarray | None, power: int) -> Points:
    """Points that are to be paired must share their centre."""
    if is_sparse(block):
        scaled = block.astype(np.float64)
        scaled.data *= factors[scaled.indices]
        return Points(block, factors, power, scaled, (abs(scaled) ** power).sum(axis=1))
    if power == 1:
        rows = np.array(block, dtype=np.float64, order="C")
        return Points(block, factors, power, rows, np.zeros(len(block)))
    assert centre is not None
    scaled = np.empty((len(block), factors.size + 2))
    shifted = np.subtract(block, centre, out=scaled[:, :-2])
    shifted *= factors
    squares = np.einsum("ij,ij->i", shifted, shifted)
    scaled[:, -2], scaled[:, -1] = squares, 1.0
    return Points(block, factors, power, scaled, squares)


def paired(left: Block, right: Block | None, power: int) -> tuple[Points, Points]:
    """Two sets of scaled rows, both dense or both sparse; without `right`, `left` twice."""
    factors, centre = np.ones(left.shape[1]), centre_of(left)
    points = as_points(left, factors, centre, power)
    return points, points if right is None else as_points(right, factors, centre, power)


def separations(left: Block, right: Block | None = None, power: int = 2) -> np.ndarray:
    """Good to about twelve digits however close the rows are, and 0 between equal rows."""
    return separation_tile(*paired(left, right, power))


@np.errstate(over="ignore", invalid="ignore")
def separation_tile(
    left: Points,
    right: Points,
    out: np.ndarray | None = None,
    is_smooth: bool = False,
    reach: float = math.inf,
) -> np.ndarray:
    """Every row of `left` against every row of `right`.

    Beyond `reach` they may be rough. For a smooth kernel they may be off by 1e-12, even below 0.
    """
    out = np.empty((len(left.sizes), len(right.sizes))) if out is None else out
    if is_sparse(left.scaled):
        _sparse_overlaps(left, right, out)
        out += left.sizes[:, None]
        out += right.sizes
    elif left.power == 1:
        _absolute_differences(left.scaled, np.ascontiguousarray(right.scaled.T), left.factors, out)
        return out
    else:
        swapped = -2 * left.scaled
        swapped[:, -2:] = left.scaled[:, :-3:-1]
        np.matmul(swapped, right.scaled.T, out=out)
    largest = left.sizes.max(initial=0) + right.sizes.max(initial=0)
    if not (is_smooth and largest <= _EXPANSION_REACH):
        # Both rows of a close pair are about equally far out, so it is enough to look at the left.
        rounding = 8 * np.finfo(np.float64).eps * (left.factors.size + 2) * left.sizes
        limits = np.minimum(_CLOSE_SHARE * left.sizes, reach + rounding)[:, None]
        close = out < limits if np.isfinite(largest) else np.ones(out.shape, dtype=bool)
        _subtract(left, right, np.flatnonzero(close), out)
    return out


def _sparse_overlaps(left: Points, right: Points, out: np.ndarray) -> None:
    """What the columns that two rows share take off the sum of their sizes."""
    if left.power == 2:
        ((-2 * left.scaled) @ right.scaled.T).toarray(out=out)
        return
    rows, columns = (
        (part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data)
        for part in (left.scaled, right.scaled.tocsc())
    )
    _absolute_overlaps(*rows, *columns, out)


def _subtract(left: Points, right: Points, places: np.ndarray, out: np.ndarray) -> None:
    rows, columns = np.divmod(places, out.shape[1])
    sparse, power = is_sparse(left.block), left.power
    width = (left.block.nnz + right.block.nnz) // len(out) if sparse else left.factors.size
    step = 1 + _BATCH_VALUES // (width + 1)
    for start in range(0, rows.size, step):
        i, j = rows[start : start + step], columns[start : start + step]
        gaps = left.block[i].astype(np.float64, copy=False) - right.block[j]
        out[i, j] = abs(gaps) ** power @ left.factors**power


@compiled
def _absolute_differences(
    rows: np.ndarray, columns: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """out[i, j] = Σ_k factors[k] · |rows[i, k] − columns[k, j]|, four k to each pass."""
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
    """out[i, j] = Σ |x − y| − |x| − |y| over the entries that a CSR and a CSC matrix share."""
    for i in range(out.shape[0]):
        sums = out[i]
        sums[:] = 0.0
        for entry in range(row_starts[i], row_starts[i + 1]):
            x, column = row_values[entry], row_columns[entry]
            for other in range(column_starts[column], column_starts[column + 1]):
                y = column_values[other]
                sums[column_rows[other]] += abs(x - y) - abs(x) - abs(y)
