"""Which columns moved: a histogram of each over all rows, and a score from the two sides'.

The score is the column's own MMD, on normal scores of its pooled ranks. So it sees spread and
shape as well as the mean, and neither units nor outliers sway it. It is scaled so that a normal
column whose mean moves by a small δ standard deviations scores δ.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from srff_dask.blocks import GAP, Block, is_sparse
from srff_dask.compute.buffers import read_only
from srff_dask.compute.jit import compiled
from srff_dask.measuring.drift.column_tests import normal_scores

# The edges are evenly spaced in normal scores up to this, so that the tails have bins too.
_OUTER_SCORE = 2.6
# A very wide input gets fewer edges, so that a tally stays near 8 MB.
_MOST_EDGES, _FEWEST_EDGES = 32, 4
_TALLY_VALUES = 2**20
# In normal scores. A kernel of 1 would be blind to most changes of shape.
_BANDWIDTH = 0.5
# MMD² over δ², between N(0, 1) and N(δ, 1).
_MMD2_OF_A_UNIT_SHIFT = _BANDWIDTH / (_BANDWIDTH**2 + 2) ** 1.5
_SCORED_AT_ONCE = 1024
_MOST_ROUNDED = 4096


@dataclass(frozen=True, eq=False)
class Tally:
    """Shape (columns, bins): the rows in each bin, and the sum of their values."""

    counts: np.ndarray
    sums: np.ndarray

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.sums + other.sums)


@dataclass(frozen=True, eq=False)
class Bins:
    """Bin i of a column holds the values above its edge i − 1, up to and including its edge i.

    The first edge is the number for a gap, so that bin 0 holds the gaps.
    """

    edges: np.ndarray

    def tally(self, block: Block, with_places: bool = False) -> tuple[Tally, np.ndarray]:
        """And the bin of each cell, if that is asked for."""
        dim, n_edges = self.edges.shape
        tally = Tally(np.zeros((dim, n_edges + 1), np.int64), np.zeros((dim, n_edges + 1)))
        places = np.empty((block.shape[0] * with_places, dim), np.uint8)
        sums = read_only(self.edges), tally.counts, tally.sums, places.reshape(-1)
        if not is_sparse(block):
            _count(read_only(np.ascontiguousarray(block).reshape(-1)), None, *sums)
            return tally, places
        _count(read_only(block.data), read_only(block.indices), *sums)
        zeros = block.shape[0] - tally.counts.sum(axis=1)
        tally.counts[np.arange(dim), (self.edges < 0).sum(axis=1)] += zeros
        return tally, places


def bins_for(sample: Block, n_codes: Mapping[int, int] | None = None) -> Bins:
    """Edges near quantiles of the sample. A column of `n_codes` has a bin for each, from 0."""
    (n_rows, dim), n_codes = sample.shape, n_codes or {}
    n_inner = int(np.clip(_TALLY_VALUES // dim, _FEWEST_EDGES, _MOST_EDGES)) - 2
    levels = ndtr(np.linspace(-_OUTER_SCORE, _OUTER_SCORE, n_inner))
    edges = np.full((dim, max([n_inner + 4, *n_codes.values()])), GAP)
    if is_sparse(sample) or dim > _MOST_ROUNDED:
        ranks = np.concatenate([[0, 0], (levels * n_rows).astype(int), [n_rows - 1]])
        edges[:, 1:] = _ranked_values(sample, ranks)
        # What lies below the whole sample has a bin of its own, like what lies above it.
        edges[:, 1] = np.nextafter(edges[:, 1], -np.inf)
        return Bins(edges)
    for i, column in enumerate(sample.T):
        if i in n_codes:
            edges[i, 1:] = np.arange(edges.shape[1] - 1) + 0.5
        else:
            own = _round_edges(np.sort(column[column != GAP]).astype(float), levels)
            edges[i, 1:] = np.pad(own, (0, edges.shape[1] - 1 - len(own)), "edge")
    return Bins(edges)


@np.errstate(over="ignore", invalid="ignore")  # the pass refuses such values by their row
def _round_edges(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Halfway between round numbers, so that float32 or fewer digits move next to no row."""
    if not len(values):
        return np.zeros(1)
    marks = np.unique(np.r_[values[0], values[(levels * len(values)).astype(int)], values[-1]])
    singles = marks.astype(np.float32)
    # A value and its float32 twin are one.
    is_exact = singles == marks
    marks = marks[np.r_[True, (singles[1:] != singles[:-1]) | (is_exact[1:] == is_exact[:-1])]]
    # The next value may be too rare to be a mark, and still needs a bin apart from a common one.
    above = values[
        np.searchsorted(values, marks + 2e-7 * abs(marks), "right").clip(max=len(values) - 1)
    ]
    spacing = np.diff(
        marks, append=marks[-1] + (np.diff(marks)[-1] if len(marks) > 1 else abs(marks[0]) or 1)
    )
    is_common = np.searchsorted(values, above) - np.searchsorted(values, marks) > len(values) / 20
    spacing = np.where(is_common & (above > marks), np.minimum(spacing, above - marks), spacing)
    steps = np.maximum(10 ** np.floor(np.log10(spacing.clip(1e-300) * 1.001)), _grid(values))
    edges = (np.round(marks / steps) + 0.501) * steps
    return np.sort(np.r_[(np.round(marks[0] / steps[0]) - 0.499) * steps[0], edges])


def _grid(values: np.ndarray) -> float:
    """The coarsest power of ten that a good part of the values was rounded to, or 0."""
    values = values[:: 1 + len(values) // 512]
    if not (spread := values[len(values) * 9 // 10] - values[len(values) // 10]) > 0:
        return 0.0
    for step in 10 ** (np.floor(np.log10(spread / 2)) - np.arange(3)):
        on_grid = values[abs(values / step - np.round(values / step)) < 1e-4]
        # One common value, such as zero, is on every grid.
        counts = np.unique(on_grid, return_counts=True)[1]
        if len(counts) > 2 and counts.sum() - counts.max() > 0.2 * len(values):
            return float(step)
    return 0.0


def _ranked_values(sample: Block, ranks: np.ndarray) -> np.ndarray:
    """Shape (columns, ranks): what each column holds at these ranks."""
    if not is_sparse(sample):
        return np.sort(np.ascontiguousarray(sample.T))[:, ranks]
    n_rows, dim = sample.shape
    ordered = np.append(sample.data[np.lexsort((sample.data, sample.indices))], 0)
    stored = np.bincount(sample.indices, minlength=dim)[:, None]
    negative = np.bincount(sample.indices[sample.data < 0], minlength=dim)[:, None]
    starts, zeros = np.cumsum(stored, axis=0) - stored, n_rows - stored
    above = np.where(ranks >= negative + zeros, starts + ranks - zeros, -1)
    return ordered[np.where(ranks < negative, starts + ranks, above)]


@compiled
def _count(
    values: np.ndarray,
    columns: np.ndarray | None,
    edges: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    places: np.ndarray,
) -> None:
    """Add the values to the tally. Without `columns` they are whole rows, one after another."""
    column = -1
    for position in range(values.size):
        if columns is None:
            column = column + 1 if column + 1 < len(edges) else 0
        else:
            column = columns[position]
        value, below = np.float64(values[position]), 0
        for edge in range(edges.shape[1]):
            below += edges[column, edge] < value
        counts[column, below] += 1
        sums[column, below] += value
        if places.size:
            places[position] = below


def column_scores(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """From counts of shape (columns, bins in order)."""
    slabs = (slice(top, top + _SCORED_AT_ONCE) for top in range(0, len(x), _SCORED_AT_ONCE))
    mmd2 = np.concatenate([_unbiased_mmd2(x[slab], y[slab]) for slab in slabs])
    return np.sqrt(np.maximum(mmd2, 0) / _MMD2_OF_A_UNIT_SHIFT)


def bin_scores(x: np.ndarray, y: np.ndarray, n: int, m: int) -> np.ndarray:
    """Of columns that say whether a row is in a bin, which holds x of n rows and y of m."""
    return column_scores(np.column_stack([n - x, x]), np.column_stack([m - y, y]))


def _unbiased_mmd2(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    n, m = (side.sum(axis=1).astype(float) for side in (x, y))
    scores = normal_scores(x + y) / _BANDWIDTH
    # 1 − K, which leaves a constant column at exactly zero.
    unlike = -np.expm1(-0.5 * (scores[:, :, None] - scores[:, None, :]) ** 2)

    def mean(a: np.ndarray, b: np.ndarray, n_pairs: np.ndarray) -> np.ndarray:
        return np.einsum("ci,cij,cj->c", a, unlike, b) / np.maximum(n_pairs, 1)

    return 2 * mean(x, y, n * m) - mean(x, x, n * (n - 1)) - mean(y, y, m * (m - 1))
