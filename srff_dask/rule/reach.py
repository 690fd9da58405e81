"""Columns so far from zero, in units of σ, that rounding takes the phases' digits."""

from collections.abc import Sequence

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.errors import tell
from srff_dask.tables.labels import listed

# A phase is off by about 1e-16 for each σ between its row and the origin. A constant column farther
# out than the first is scaled down; any other column farther out than the second is warned of.
_FAR_CONSTANT = 1e9
_FAR_VALUES = 1e12
# One far row is only far from all others. A column is far if this many rows are.
_ROWS_SEEN = 16


def scale_within_reach(
    block: Block, sigma: float, scale: np.ndarray, names: Sequence[str] | None
) -> np.ndarray:
    """The scale at which a huge constant, such as a time of loading, counts for nothing."""
    ends = block.min(axis=0), block.max(axis=0)
    low, high = (np.ravel(end.toarray() if is_sparse(end) else end).astype(float) for end in ends)
    is_constant = (low == high) & (abs(low) / _FAR_CONSTANT > sigma * scale)
    _tell_of(
        is_constant, names, "is constant, and so large that it is scaled down to count for nothing"
    )
    return np.where(is_constant, abs(low) / sigma, scale)


def warn_if_out_of_reach(
    block: Block, sigma: float, scale: np.ndarray, names: Sequence[str] | None
) -> None:
    if not is_sparse(block) and len(block) >= _ROWS_SEEN:
        nearest = abs(block[:: len(block) // _ROWS_SEEN].astype(np.float64)).min(axis=0)
        remark = (
            "is so far from zero, beside sigma, that rounding spoils the features; "
            "subtract a typical value from it, or leave it out"
        )
        _tell_of(np.isfinite(nearest) & (nearest / _FAR_VALUES > sigma * scale), names, remark)


def _tell_of(is_named: np.ndarray, names: Sequence[str] | None, remark: str) -> None:
    if found := [names[i] if names else str(i) for i in np.flatnonzero(is_named).tolist()]:
        tell(f"column {listed(found)} {remark}")
