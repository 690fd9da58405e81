"""The bandwidth and the length scale of each column, from the data."""

from collections.abc import Iterator

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.construction import bandwidth
from srff_dask.errors import SrffError
from srff_dask.execution.gather import gather_rows
from srff_dask.fitting.geometry import rescaled, squared_distances
from srff_dask.fitting.request import Request
from srff_dask.fitting.sample import Sample
from srff_dask.inputs.rows import Rows

# Means and variances come from every row if this many pieces hold them, else from the sample.
_MOST_PIECES = 8
_PIECE_VALUES = 2**23
_PIECE_SPARSE_ROWS = 2**16
# Half a million pairs put the median within about 1%.
_MEDIAN_ROWS = 1024


def fit_scales(
    request: Request, length_scale: np.ndarray | None, rows: Rows, sample: Sample
) -> tuple[float, np.ndarray]:
    """σ, and the scale that divides each column."""
    scale = np.ones(rows.n_columns) if length_scale is None else length_scale
    if request.standardize or request.gamma == "scale":
        means, variances = _column_moments(_pieces(rows, sample))
        if request.standardize:
            scale = np.where(variances > 0, np.sqrt(variances), 1.0)
            means = np.zeros_like(means)
        if request.gamma == "scale":
            total = np.sum(variances / scale**2) + rows.n_columns * np.var(means / scale)
            return bandwidth(None, 1 / total if total else 1.0), scale
    if request.sigma == "median":
        return bandwidth(_median_distance(sample.block, scale, request.seed), None), scale
    return bandwidth(request.sigma, request.gamma), scale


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


def _column_moments(pieces: Iterator[Block]) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        counts, means, variances = map(np.array, zip(*map(_piece_moments, pieces), strict=True))
        shares = counts / counts.sum()
        mean = means[0] + shares @ (means - means[0])
        variance = shares @ (variances + (means - mean) ** 2)
    if not np.isfinite(variance).all():
        raise SrffError("the input's values are too large to square; rescale the data")
    return mean, variance


def _piece_moments(block: Block) -> tuple[int, np.ndarray, np.ndarray]:
    """Measured from the first row, so that a constant column has a variance of exactly zero."""
    count, dim = block.shape
    if not is_sparse(block):
        shifted = block - block[0].astype(np.float64)
        return count, block[0] + shifted.mean(axis=0), shifted.var(axis=0)
    columns, first = block.indices, block[:1].toarray()[0].astype(np.float64)
    zeros = count - np.bincount(columns, minlength=dim)
    mean = first + (np.bincount(columns, block.data - first[columns], dim) - zeros * first) / count
    squares = np.bincount(columns, (block.data - mean[columns]) ** 2, dim) + zeros * mean**2
    return count, mean, squares / count


def _median_distance(block: Block, scale: np.ndarray, seed: int) -> float:
    """Among rows that differ, since repeats could make it zero; 1 if no two differ."""
    order = np.random.default_rng(seed).permutation(block.shape[0])
    for first in range(0, len(order), _MEDIAN_ROWS):
        # Each try overlaps the last by a row, so any two rows that differ are found.
        chosen = order[max(first - 1, 0) : first + _MEDIAN_ROWS]
        squares = squared_distances(rescaled(block[chosen], scale))
        if (distinct := squares[np.tri(len(chosen), k=-1, dtype=bool) & (squares > 0)]).size:
            return float(np.sqrt(np.median(distinct)))
    return 1.0
