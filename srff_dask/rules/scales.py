"""This module fits the bandwidth and each column's length scale, from distances between rows."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from srff_dask.compute.pairs import centre_of, separations
from srff_dask.dataset.rows import Rows
from srff_dask.dataset.sample import ColumnMoments, Sample
from srff_dask.errors import SrffError, tell
from srff_dask.execution.reduction import gather_rows
from srff_dask.io.blocks import Block, check_finite, is_sparse
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.rules.construction import bandwidth
from srff_dask.rules.request import FitRequest
from srff_dask.rules.rule import mismatches_at, named_columns, vocabularies_in, warn_if_out_of_reach
from srff_dask.theory.kernels import Kernel

# The squares of larger values, summed over a row, would overflow.
_LARGEST_VALUE = 1e150
_CENTRE_ROWS = 255
# A constant column that lies more σ than this from zero is scaled down, or phases lose digits.
_FAR_CONSTANT = 1e9

# Means and variances come from every row if the input is at most this many pieces, and else from
# the sample.
_MOST_PIECES = 8
# A piece has this many values of a dense input, or this many rows of a sparse one.
_PIECE_VALUES = 2**23
_PIECE_SPARSE_ROWS = 2**16
# Half a million pairs put the median within about 1%.
_MEDIAN_ROWS = 1024
# A column is dominant if it has this many times the median variance of the columns.
_DOMINANT_RATIO = 100
# There is a warning if so few dominant columns hold more than this share of all variance.
_MOST_DOMINANT, _DOMINANT_SHARE = 3, 0.9
_FEWEST_JUDGED_ROWS = 10


def rescaled(block: Block, scale: np.ndarray) -> Block:
    """Return block / scale in float64. Dense rows are also centred on their median."""
    with np.errstate(over="ignore"):
        if is_sparse(block):
            points = block.astype(np.float64)
            values = points.data
            values /= scale[points.indices]
        else:
            points = values = block - centre_of(block, _CENTRE_ROWS)
            values /= scale
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST_VALUE:
        raise SrffError("the input's values are too large for this sigma; rescale the data")
    return points


def fit_scales(
    request: FitRequest, length_scale: np.ndarray | None, rows: Rows, sample: Sample
) -> tuple[float, np.ndarray]:
    """Return σ, and the scale that divides each column."""
    kernel, sigma, gamma = request.formula, request.sigma, request.gamma
    scale = np.ones(rows.n_columns) if length_scale is None else length_scale
    if request.standardize or gamma == "scale":
        pieces = map(ColumnMoments.of, _blocks_for_moments(rows, sample))
        moments = reduce(ColumnMoments.merged, pieces).checked()
        if request.standardize:
            # A rare category would otherwise lie many standard deviations from every other row.
            is_scaled = (moments.variances > 0) & ~rows.encoding.indicators
            scale = np.where(is_scaled, np.sqrt(moments.variances), 1.0)
        if gamma == "scale":
            gamma = moments.scale_gamma(scale, centred=request.standardize)
    if length_scale is None and not request.standardize and not rows.encoding.is_prepared:
        _warn_if_dominated(sample.block, rows.columns)
    if sigma == "median":
        sigma = _median_distance(sample.block, scale, request.seed, kernel, rows.encoding)
    found = bandwidth(sigma, gamma, kernel)
    if length_scale is None:
        scale = _shrink_huge_constants(sample.block, found, scale, rows.columns)
    warn_if_out_of_reach(sample.block, found * scale, rows.columns)
    return found, scale


def _shrink_huge_constants(
    block: Block, sigma: float, scale: np.ndarray, names: Sequence[str] | None
) -> np.ndarray:
    """Return `scale`, raised for each huge constant column so that it lies 1 σ from zero.

    Such a column, a time of loading for one, would otherwise cost the phases their digits.
    """
    ends = block.min(axis=0), block.max(axis=0)
    low, high = (np.ravel(end.toarray() if is_sparse(end) else end).astype(float) for end in ends)
    if (is_huge := (low == high) & (abs(low) / _FAR_CONSTANT > sigma * scale)).any():
        tell(
            f"column {named_columns(np.flatnonzero(is_huge), names)} is constant, and so large "
            "that it is scaled down to count for nothing"
        )
    return np.where(is_huge, abs(low) / sigma, scale)


def _warn_if_dominated(block: Block, names: Sequence[str] | None) -> None:
    """Warn if a few columns hold nearly all the variance, and so decide every distance."""
    if block.shape[0] < _FEWEST_JUDGED_ROWS or is_sparse(block):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        rows = block[:: len(block) // _MEDIAN_ROWS + 1]
        # Each column's least and greatest value are dropped, so one outlier cannot dominate.
        variances = np.sort(rows, axis=0)[1:-1].var(axis=0, dtype=np.float64)
        order = np.argsort(-variances)[: np.count_nonzero(variances)]
        if len(order) < 2:
            return
        typical = np.median(variances[order[1:]])
        large = order[variances[order] >= _DOMINANT_RATIO * typical][:_MOST_DOMINANT]
        share = variances[large].sum() / variances.sum()
    if share > _DOMINANT_SHARE:
        labels = named_columns(large, names)
        who = f"columns {labels} alone give" if len(large) > 1 else f"column {labels} alone gives"
        tell(
            f"{who} {min(share, 0.999):.1%} of the distances between rows, "
            "so the other columns hardly count; unless that is meant, fit the rule with "
            "prepare=True (--prepare) or standardize=True (--standardize)"
        )


def _blocks_for_moments(rows: Rows, sample: Sample) -> Iterator[Block]:
    """Yield the blocks from which the columns' means and variances are computed.

    That is the sample alone if it holds every row, or if the input is over `_MOST_PIECES` pieces.
    Otherwise it is all rows, in pieces cut by position so that sums round alike under any chunking.
    """
    step = _PIECE_SPARSE_ROWS if rows.is_sparse else max(1, _PIECE_VALUES // rows.n_columns)
    if not len(sample.row_numbers) < rows.n_rows <= _MOST_PIECES * step:
        yield sample.block
        return
    for first in range(0, rows.n_rows, step):
        piece = gather_rows(rows.array, np.arange(first, min(first + step, rows.n_rows)))
        check_finite(piece, first, rows.columns)
        yield piece


def _median_distance(
    block: Block, scale: np.ndarray, seed: int, kernel: Kernel, encoding: Encoding
) -> float:
    """Return the median distance among rows that differ, or 1 if no two do."""
    order = np.random.default_rng(seed).permutation(block.shape[0])
    mismatches = mismatches_at(vocabularies_in(encoding), scale, kernel.power)
    for first in range(0, len(order), _MEDIAN_ROWS):
        # Each try overlaps the last by a row, so any two rows that differ are found.
        chosen = order[max(first - 1, 0) : first + _MEDIAN_ROWS]
        apart = separations(rescaled(block[chosen], scale), None, kernel.power, mismatches)
        if (distinct := apart[np.tri(len(chosen), k=-1, dtype=bool) & (apart > 0)]).size:
            return float(kernel.distance(float(np.median(distinct))))
    return 1.0
