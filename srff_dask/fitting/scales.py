"""The bandwidth and the length scale of each column, from the data."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.compute.distances import separations
from srff_dask.construction import bandwidth
from srff_dask.errors import tell
from srff_dask.execution.gather import gather_rows
from srff_dask.fitting.geometry import rescaled
from srff_dask.fitting.moments import ColumnMoments
from srff_dask.fitting.request import FitRequest
from srff_dask.fitting.sample import Sample
from srff_dask.inputs.rows import Rows
from srff_dask.kernels import Kernel
from srff_dask.tables.labels import listed

# Means and variances come from every row if this many pieces hold them, else from the sample.
_MOST_PIECES = 8
_PIECE_VALUES = 2**23
_PIECE_SPARSE_ROWS = 2**16
# Half a million pairs put the median within about 1%.
_MEDIAN_ROWS = 1024
# A phase is off by about 1e-16 for each σ between its row and the origin. A constant column farther
# out than the first is scaled down; any other column farther out than the second is warned of.
_FAR_CONSTANT = 1e9
_FAR_VALUES = 1e12


def fit_scales(
    request: FitRequest, length_scale: np.ndarray | None, rows: Rows, sample: Sample
) -> tuple[float, np.ndarray]:
    """σ, and the scale that divides each column."""
    kernel, sigma, gamma = request.formula, request.sigma, request.gamma
    scale = np.ones(rows.n_columns) if length_scale is None else length_scale
    if request.standardize or gamma == "scale":
        pieces = map(ColumnMoments.of, _pieces(rows, sample))
        moments = reduce(ColumnMoments.merged, pieces).checked()
        if request.standardize:
            # A rare category would otherwise lie many standard deviations from every other row.
            is_scaled = (moments.variances > 0) & ~rows.encoding.indicators
            scale = np.where(is_scaled, np.sqrt(moments.variances), 1.0)
        if gamma == "scale":
            gamma = moments.scale_gamma(scale, centred=request.standardize)
    if sigma == "median":
        sigma = _median_distance(sample.block, scale, request.seed, kernel)
    found = bandwidth(sigma, gamma, kernel)
    return found, _within_reach(sample.block, found, scale, rows.columns, length_scale is None)


def _within_reach(
    block: Block, sigma: float, scale: np.ndarray, names: tuple[str, ...] | None, is_free: bool
) -> np.ndarray:
    """The scale at which a huge constant, such as a time of loading, costs the phases no digits."""
    ends = block.min(axis=0), block.max(axis=0)
    low, high = (np.ravel(end.toarray() if is_sparse(end) else end).astype(float) for end in ends)
    with np.errstate(over="ignore"):
        reach = np.maximum(np.maximum(low, -high), 0) / sigma / scale
    is_constant = (low == high) & (reach > _FAR_CONSTANT) & is_free
    remarks = (
        (is_constant, "is constant, and so large that it is scaled down to count for nothing"),
        (
            ~is_constant & (reach > _FAR_VALUES),
            "is so far from zero, beside its spread, that rounding spoils the features; "
            "subtract a typical value from it, or leave it out",
        ),
    )
    for is_named, remark in remarks:
        if found := [names[i] if names else str(i) for i in np.flatnonzero(is_named)]:
            tell(f"column {listed(found)} {remark}")
    return np.where(is_constant, abs(low) / sigma, scale)


def _pieces(rows: Rows, sample: Sample) -> Iterator[Block]:
    """Cut by position, so that sums round alike under any chunking."""
    step = _PIECE_SPARSE_ROWS if rows.is_sparse else max(1, _PIECE_VALUES // rows.n_columns)
    if not len(sample.row_numbers) < rows.n_rows <= _MOST_PIECES * step:
        yield sample.block
        return
    for first in range(0, rows.n_rows, step):
        piece = gather_rows(rows.array, np.arange(first, min(first + step, rows.n_rows)))
        check_finite(piece, first, rows.columns)
        yield piece


def _median_distance(block: Block, scale: np.ndarray, seed: int, kernel: Kernel) -> float:
    """Among rows that differ, since repeats could make it zero; 1 if no two differ."""
    order = np.random.default_rng(seed).permutation(block.shape[0])
    for first in range(0, len(order), _MEDIAN_ROWS):
        # Each try overlaps the last by a row, so any two rows that differ are found.
        chosen = order[max(first - 1, 0) : first + _MEDIAN_ROWS]
        apart = separations(rescaled(block[chosen], scale), power=kernel.power)
        if (distinct := apart[np.tri(len(chosen), k=-1, dtype=bool) & (apart > 0)]).size:
            return float(kernel.distance(float(np.median(distinct))))
    return 1.0
