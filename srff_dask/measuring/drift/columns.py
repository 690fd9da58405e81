"""Which columns moved: a histogram of each over all rows, and a score from the two sides'.

The score is the column's own MMD, on normal scores of its pooled ranks. So it sees spread and
shape as well as the mean, and neither units nor outliers sway it. It is scaled so that a normal
column whose mean moves by a small δ standard deviations scores δ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.buffers import read_only
from srff_dask.compute.jit import compiled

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


@dataclass(frozen=True, eq=False)
class Tally:
    """For each column: the rows in each bin, and Σ u and Σ u², with u measured from its origin."""

    counts: np.ndarray
    moments: np.ndarray

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.moments + other.moments)


@dataclass(frozen=True, eq=False)
class Bins:
    """Bin i of a column holds the values above its edge i − 1, up to and including its edge i."""

    edges: np.ndarray

    @property
    def origins(self) -> np.ndarray:
        return self.edges[:, self.edges.shape[1] // 2].copy()

    def tally(self, block: Block) -> Tally:
        (dim, n_edges), origins = self.edges.shape, self.origins
        tally = Tally(np.zeros((dim, n_edges + 1), np.int64), np.zeros((dim, 2)))
        sums = read_only(self.edges), origins, tally.counts, tally.moments
        if not is_sparse(block):
            _count(read_only(block.reshape(-1)), None, *sums)
            return tally
        _count(read_only(block.data), read_only(block.indices), *sums)
        zeros = block.shape[0] - tally.counts.sum(axis=1)
        tally.counts[np.arange(dim), (self.edges < 0).sum(axis=1)] += zeros
        tally.moments[:] += zeros[:, None] * np.column_stack([-origins, origins**2])
        return tally

    def mean_and_std(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        first, second = (tally.moments / tally.counts[0].sum()).T
        with np.errstate(over="ignore", invalid="ignore"):
            return self.origins + first, np.sqrt(np.maximum(second - first**2, 0))


def bins_for(sample: Block) -> Bins:
    """Edges at quantiles of the sample, each of them a value that occurs."""
    n_rows, dim = sample.shape
    n_inner = int(np.clip(_TALLY_VALUES // dim, _FEWEST_EDGES, _MOST_EDGES)) - 2
    ranks = ndtr(np.linspace(-_OUTER_SCORE, _OUTER_SCORE, n_inner)) * n_rows
    ranks = np.concatenate([[0], ranks.astype(int), [n_rows - 1]])
    edges = np.array(_ranked_values(sample, ranks), np.float64, order="C")
    # What lies below the whole sample has a bin of its own, like what lies above it.
    edges[:, 0] = np.nextafter(edges[:, 0], -np.inf)
    return Bins(edges)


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
    origins: np.ndarray,
    counts: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add the values to the tally. Without `columns` they are whole rows, one after another."""
    column = -1
    for position in range(values.size):
        if columns is None:
            column = column + 1 if column + 1 < origins.size else 0
        else:
            column = columns[position]
        value, below = np.float64(values[position]), 0
        for edge in range(edges.shape[1]):
            below += edges[column, edge] < value
        counts[column, below] += 1
        moments[column, 0] += value - origins[column]
        moments[column, 1] += (value - origins[column]) ** 2


def column_scores(x: Tally, y: Tally) -> np.ndarray:
    slabs = (slice(top, top + _SCORED_AT_ONCE) for top in range(0, len(x.counts), _SCORED_AT_ONCE))
    mmd2 = np.concatenate([_unbiased_mmd2(x.counts[slab], y.counts[slab]) for slab in slabs])
    return np.sqrt(np.maximum(mmd2, 0) / _MMD2_OF_A_UNIT_SHIFT)


def _unbiased_mmd2(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    n, m, pooled = int(x[0].sum()), int(y[0].sum()), x + y
    # Only empty bins are clipped, whose scores would be infinite.
    middles = np.clip(pooled.cumsum(axis=1) - pooled / 2, 0.5, n + m - 0.5)
    scores = ndtri(middles / (n + m)) / _BANDWIDTH
    # 1 − K, which leaves a constant column at exactly zero.
    unlike = -np.expm1(-0.5 * (scores[:, :, None] - scores[:, None, :]) ** 2)

    def mean(a: np.ndarray, b: np.ndarray, n_pairs: int) -> np.ndarray:
        return np.einsum("ci,cij,cj->c", a, unlike, b) / float(n_pairs)

    return 2 * mean(x, y, n * m) - mean(x, x, n * (n - 1)) - mean(y, y, m * (m - 1))
