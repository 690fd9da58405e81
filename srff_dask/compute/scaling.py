"""These loops centre, scale and softly clip columns in one pass.

Nothing here may be reordered or fused, so that a value comes out the same in any layout.
"""

from typing import Any

import numpy as np

from srff_dask.compute.jit import compiled, read_only

# Beyond this a square could overflow, and the clipped value no longer changes.
_FARTHEST = 1e100


def write_scaled(
    out: np.ndarray, values: np.ndarray, centres: np.ndarray, factors: np.ndarray, clip: float
) -> np.ndarray:
    """Set out = z / √(1 + z² / clip²) for z = (values − centres) · factors.

    Return each column's largest |z|, or infinity for a column that holds a NaN.
    """
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
    farthest = np.zeros(values.shape[1])
    if out.flags.f_contiguous:
        columns = read_only(np.asfortranarray(values).T)
        _by_columns(out.T, columns, centres, factors, clip**-2, farthest)
    else:
        _by_rows(out, read_only(np.ascontiguousarray(values)), centres, factors, clip**-2, farthest)
    return farthest


@compiled
def _clipped(z: float, softness: float) -> float:
    """Return z / √(1 + z² · softness), where softness is 1 / clip²."""
    z = _FARTHEST if z > _FARTHEST else -_FARTHEST if z < -_FARTHEST else z
    return z / np.sqrt(1 + z * z * softness)


@compiled
def _by_rows(
    out: np.ndarray,
    values: np.ndarray,
    centres: np.ndarray,
    factors: np.ndarray,
    softness: float,
    farthest: np.ndarray,
) -> None:
    """Do the work of `write_scaled` row by row. `farthest` starts at 0, and gets the result."""
    for i in range(values.shape[0]):
        row, target = values[i], out[i]
        for j in range(len(row)):
            z = (row[j] - centres[j]) * factors[j]
            size = abs(z) if z == z else np.inf
            farthest[j] = size if size > farthest[j] else farthest[j]
            target[j] = _clipped(z, softness)


@compiled
def _by_columns(
    out: np.ndarray,
    columns: np.ndarray,
    centres: np.ndarray,
    factors: np.ndarray,
    softness: float,
    farthest: np.ndarray,
) -> None:
    """Do the work of `write_scaled` column by column. `out` and `columns` are transposed."""
    for j in range(columns.shape[0]):
        column, target, centre, factor = columns[j], out[j], centres[j], factors[j]
        # Read as integers, the bits of |z| sort as |z| does, with NaN last. A maximum of integers
        # vectorises.
        largest: Any = 0
        for i in range(len(column)):
            z = (column[i] - centre) * factor
            largest = max(largest, np.float64(abs(z)).view(np.int64))
            target[i] = _clipped(z, softness)
        size = np.int64(largest).view(np.float64)
        farthest[j] = size if size == size else np.inf
