"""The kernel's statistic: from sums of features under random relabellings, or over all pairs.

The rows are halved again and again. Each halving splits a relabelling's marks by the
hypergeometric law, and a tile places its own marks uniformly, so every choice of marked rows is
equally likely. The draws are seeded by position, so all tasks agree on them.

With z̄ and v the mean and the variance of a side's features, the biased MMD² is ‖z̄_X − z̄_Y‖², and
the unbiased one is that less v_X / n and v_Y / m. So a side is known by Σ z and Σ ‖z‖², and all
relabellings by one product of their marks with the rows' terms.

Many rows are first dealt at random into bins of one size. Under the null those are exchangeable
too, so relabelling bins is as exact, at a cost that does not grow with the rows. Where the sides
are too uneven for that, or one is a saved reference, the null is that of a normal mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dask.task_spec import TaskRef

from srff_dask.compute.jit import compiled, compiled_sum, wide_vectors
from srff_dask.compute.pairs import (
    TILE_COLUMNS,
    TILE_ROWS,
    as_points,
    centre_of,
    kernel_tile,
    slices,
)
from srff_dask.dataset.rows import Rows
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.io.blocks import Block
from srff_dask.rules.accuracy.exact import (
    RowBatch,
    count_pairs,
    named_kernel,
    plan_groups,
    sum_over_pairs,
    values_per_row,
)
from srff_dask.rules.rule import Rule, feature_map
from srff_dask.theory.kernels import Kernel

# NumPy's hypergeometric law takes fewer than 10⁹ rows in each half.
MOST_ROWS = 1_999_000_000
# Enough rows to outweigh adding a tile's product to the sums, and at most 16 MB of marks.
_MOST_TILE_ROWS, _FEWEST_TILE_ROWS = 1024, 64
_TILE_MARKS = 2**22

_FLOAT64 = np.dtype(np.float64)
_SPECTRUM_ROWS, _LEADING = 2048, 64


@dataclass(frozen=True)
class Shuffles:
    """`count` independent choices of `n_marked` rows out of `n_rows`."""

    n_rows: int
    n_marked: int
    count: int
    seed: int

    @property
    def tile_rows(self) -> int:
        return max(_FEWEST_TILE_ROWS, min(_MOST_TILE_ROWS, _TILE_MARKS // max(1, self.count)))

    def marks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Rows start to stop as 1 or 0, in pieces of `count` columns, each valid until the next."""
        out = np.empty((min(self.tile_rows, self.n_rows), self.count), np.float32)
        everything = range(self.n_rows), np.full(self.count, self.n_marked)
        for rows, n_marked in self._tiles(*everything, range(start, stop)):
            size, tile = len(rows) * self.count, out[: len(rows)]
            noise = self._rng(rows).bit_generator.random_raw((size + 1) // 2).view(np.uint32)
            _place(noise[:size].reshape(tile.shape), n_marked.astype(np.int32), tile)
            yield tile[max(0, start - rows.start) : stop - rows.start]

    def _tiles(
        self, rows: range, n_marked: np.ndarray, wanted: range
    ) -> Iterator[tuple[range, np.ndarray]]:
        if rows.stop <= wanted.start or wanted.stop <= rows.start:
            return
        if len(rows) <= self.tile_rows:
            yield rows, n_marked
            return
        middle = -(-len(rows) // self.tile_rows) // 2 * self.tile_rows
        early = self._rng(rows).hypergeometric(middle, len(rows) - middle, n_marked)
        yield from self._tiles(rows[:middle], early, wanted)
        yield from self._tiles(rows[middle:], n_marked - early, wanted)

    def _rng(self, rows: range) -> np.random.Generator:
        return np.random.default_rng([self.seed, rows.start, rows.stop])


@compiled
def _place(noise: np.ndarray, left: np.ndarray, out: np.ndarray) -> None:
    """Mark each row with the chance (marks left) / (rows left), which uses up every mark."""
    for row in range(out.shape[0]):
        rows_left, draws, marks = np.uint64(np.uint32(out.shape[0] - row)), noise[row], out[row]
        for shuffle in range(left.size):
            is_marked = np.int32(draws[shuffle] * rows_left >> np.uint64(32)) < left[shuffle]
            left[shuffle] -= is_marked
            marks[shuffle] = is_marked


@dataclass(frozen=True)
class Deal:
    """`n_rows` dealt at random into bins of `size`. Bins of one keep the rows' order."""

    n_rows: int
    size: int
    seed: tuple[int, int]

    @property
    def n_bins(self) -> int:
        return self.n_rows // self.size

    def bins(self, start: int, stop: int) -> np.ndarray:
        """Of these rows; `n_bins` for the few that are left over."""
        places = np.arange(start, stop)
        if self.size > 1:
            keys = np.random.default_rng(self.seed).integers(2**63, size=6, dtype=np.uint64)
            _permute(places, self.n_rows, (int(self.n_rows).bit_length() + 1) // 2, keys)
        return np.minimum(places // self.size, self.n_bins)


@compiled
def _permute(places: np.ndarray, count: int, half_bits: int, keys: np.ndarray) -> None:
    """A Feistel network, repeated until it lands below `count`, permutes without a table."""
    half = np.uint64(half_bits)
    mask = (np.uint64(1) << half) - np.uint64(1)
    for i in range(len(places)):
        value = np.uint64(places[i])
        while True:
            left, right = value >> half, value & mask
            for key in keys:
                mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
                mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
                left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
            value = (left << half) | right
            if value < np.uint64(count):
                break
        places[i] = value


def feature_sums(
    rule: Rule, centre: np.ndarray, block: Block, first_row: int, deal: Deal | None = None
) -> np.ndarray:
    """[Σ z, Σ ‖z‖²] of each bin, and last of the rows that are left over.

    `centre` is taken from every row of features. That changes no statistic, and keeps their
    digits however wide the kernel.
    """
    n_rows, top = block.shape[0], 0
    bins = deal.bins(first_row, first_row + n_rows) if deal else np.zeros(n_rows, np.int64)
    sums = np.zeros((1 + (deal.n_bins if deal else 0), rule.n_features + 1))
    for Z in feature_map(rule).tiles(block, _FLOAT64, first_row, n_rows):
        _add_rows(Z, centre, rule.signs.astype(np.float64), bins[top : top + len(Z)], sums)
        top += len(Z)
    return sums


@compiled_sum
def _add_rows(
    Z: np.ndarray, centre: np.ndarray, signs: np.ndarray, bins: np.ndarray, sums: np.ndarray
) -> None:
    wide_vectors()
    for row in range(len(Z)):
        features, target, square = Z[row], sums[bins[row]], 0.0
        for i in range(len(centre)):
            value = features[i] - centre[i]
            target[i] += value
            square += signs[i] * value * value
        target[-1] += square


@dataclass(frozen=True, eq=False)
class Contrast:
    """Two sides in feature space: ‖z̄_X − z̄_Y‖², the variances, and the numbers of rows."""

    squared_gap: np.ndarray
    variances: tuple[np.ndarray, np.ndarray]
    sizes: tuple[int, int]

    @property
    def bias(self) -> np.ndarray:
        return self.variances[0] / self.sizes[0] + self.variances[1] / self.sizes[1]

    def mmd2(self, biased: bool) -> np.ndarray:
        return self.squared_gap if biased else self.squared_gap - self.bias


def contrast(x: np.ndarray, y: np.ndarray, sizes: tuple[int, int], signs: np.ndarray) -> Contrast:
    """From each side's [Σ z, Σ ‖z‖²], along the last axis."""
    (n, m), x_mean, y_mean = sizes, x[..., :-1] / sizes[0], y[..., :-1] / sizes[1]
    x_variance = (x[..., -1] - n * (x_mean**2 @ signs)) / (n - 1)
    y_variance = (y[..., -1] - m * (y_mean**2 @ signs)) / (m - 1)
    return Contrast((x_mean - y_mean) ** 2 @ signs, (x_variance, y_variance), sizes)


@dataclass(frozen=True, eq=False)
class CovarianceSpectrum:
    """The eigenvalues of the features' covariance, from the largest down."""

    variances: np.ndarray

    def null(self, observed: Contrast, count: int, seed: int, biased: bool) -> np.ndarray:
        """Draws of the statistic: Σ λ (χ² − 1) (1/n + 1/m), with the small λ as one normal."""
        leading, rest = np.split(self.variances, [_LEADING])
        draws = np.random.default_rng(seed).standard_normal((count, len(leading) + 1))
        sums = (draws[:, 1:] ** 2 - 1) @ leading + draws[:, 0] * np.sqrt(2 * rest @ rest)
        # A few rows have only m (m − 1) / 2 pairs, and scatter a little more.
        factor = sum((size * (size - 1)) ** -0.5 for size in observed.sizes)
        return sums * factor + biased * observed.bias


def spectrum_of(rule: Rule, sample: Block) -> CovarianceSpectrum:
    Z = feature_map(rule)(sample[:: 1 + (sample.shape[0] - 1) // _SPECTRUM_ROWS], _FLOAT64)
    Z -= Z.mean(axis=0)
    gram = Z @ Z.T if len(Z) < Z.shape[1] else Z.T @ Z
    return CovarianceSpectrum(np.linalg.eigvalsh(gram / (len(Z) - 1))[::-1].clip(0))


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The kernel of x ∘ factors. Rows from `split` on are the second input's."""

    kernel: Kernel
    factors: np.ndarray
    split: int
    is_sparse: bool


def exact_mmd2(sides: list[Rows], rule: Rule, biased: bool, progress: bool | None) -> float:
    """The rows' values must have been checked."""
    n, m = (rows.n_rows for rows in sides)
    is_sparse = any(rows.is_sparse for rows in sides)
    pairs = _Pairs(named_kernel(rule), 1 / (rule.sigma * rule.scale), n, is_sparse)
    row_bytes = 8 * max(map(values_per_row, sides))
    groups = plan_groups(n, row_bytes, 2 * row_bytes)
    for group in plan_groups(m, row_bytes, 2 * row_bytes):
        groups.append([range(band.start + n, band.stop + n) for band in group])

    def read_band(graph: Graph, shared: TaskRef, rows: range) -> TaskRef:
        side, top = (sides[0], 0) if rows.start < n else (sides[1], n)
        return graph.task(
            _band, shared, rows, graph.rows(side.array, rows.start - top, rows.stop - top)
        )

    with progress_meter(progress, "Exact MMD", count_pairs(n + m), "pairs") as advance:
        xx, xy, yy = sum_over_pairs(read_band, _unlikeness, pairs, groups, advance)
    # A row is exactly like itself, so leaving the diagonal out changes only the counts.
    left_out = 0 if biased else 1
    return float(xy / (n * m) - xx / (n * (n - left_out)) - yy / (m * (m - left_out)))


def _band(pairs: _Pairs, rows: range, block: Block) -> RowBatch:
    block = scipy.sparse.csr_array(block) if pairs.is_sparse else block
    return RowBatch(np.arange(rows.start, rows.stop), block)


def _unlikeness(pairs: _Pairs, earlier: RowBatch, later: RowBatch) -> np.ndarray:
    """Σ (1 − K) over two bands and their mirror image: within X, between the two, or within Y.

    MMD² is a small difference of means of K. Those of 1 − K keep its digits under a wide kernel.
    """
    centre, kernel = centre_of(earlier.block), pairs.kernel
    left, right = (
        as_points(b.block, pairs.factors, centre, kernel.power) for b in (earlier, later)
    )
    is_diagonal, total = earlier.numbers[0] == later.numbers[0], 0.0
    spare = np.empty(min(len(earlier), TILE_ROWS) * min(len(later), TILE_COLUMNS))
    for rows in slices(len(earlier), TILE_ROWS):
        for columns in slices(len(later), TILE_COLUMNS):
            shape = rows.stop - rows.start, columns.stop - columns.start
            tile = spare[: shape[0] * shape[1]].reshape(shape)
            kernel_tile(kernel, left[rows], right[columns], tile)
            total += np.subtract(1, tile, out=tile).sum()
    sums = np.zeros(3)
    sums[sum(int(band.numbers[0] >= pairs.split) for band in (earlier, later))] = total
    return sums if is_diagonal else 2 * sums
