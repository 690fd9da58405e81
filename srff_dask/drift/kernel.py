"""This module runs the kernel two-sample test: MMD², its permutations, and its exact value.

With z̄ and v the mean and the variance of a side's features, the biased MMD² is ‖z̄_X − z̄_Y‖², and
the unbiased one is that less v_X / n and v_Y / m. So a side is known by Σ z and Σ ‖z‖², and all
permutations by one product of their 0-1 labels with the rows' terms.

Many rows are first dealt at random into groups of one size. Under the null hypothesis those are
exchangeable too, so permuting groups is as exact, at a cost that does not grow with the rows. Where
the sides are too uneven for that, or one is a saved reference, the null is that of a normal mean.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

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
from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.rows import Rows
from srff_dask.errors import BadRowError, prefixed
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block
from srff_dask.rules.accuracy.exact import (
    RowBatch,
    count_pairs,
    named_kernel,
    plan_groups,
    sum_over_pairs,
    values_per_row,
)
from srff_dask.rules.rule import Rule, feature_map, mismatches_of
from srff_dask.theory.kernels import Kernel

# These words start a message about a fault in one of the two inputs.
SIDES = "in the first input", "in the second input"

# Up to this many rows of both sides together are permuted one by one. More are permuted in groups.
_MOST_SINGLE_ROWS = 4096
# The larger side is dealt into at most this many groups, which sets the size of all groups.
_MOST_GROUPS = 256
# If the smaller side would have fewer groups, the null comes from the spectrum instead.
_FEWEST_GROUPS = 16
# A tile of labels has enough rows to outweigh adding its product to the sums.
_MOST_TILE_ROWS, _FEWEST_TILE_ROWS = 1024, 64
# Between those bounds, it holds at most this many labels, which is 16 MB.
_TILE_LABELS = 2**22
# The mean features of this many rows are subtracted from all, which keeps their digits.
_CENTRE_ROWS = 256
# The features' covariance is estimated from at most this many rows.
_SPECTRUM_ROWS = 2048
# This many of its largest eigenvalues each get a χ² draw of their own in the null.
_LEADING = 64
# The Feistel network that deals rows into groups has this many rounds, each with its own key.
_FEISTEL_ROUNDS = 6
# An MMD² up to this counts as rounding: in float32, the features of equal rows differ by its root.
ROUNDING = 1e-18
_FLOAT64 = np.dtype(np.float64)


def permuted_labels(n_rows: int, n_marked: int, count: int, seed: int) -> Iterator[np.ndarray]:
    """Yield a 0-1 matrix of shape (n_rows, count), a tile of consecutive rows at a time.

    Each column is one permutation, and has `n_marked` ones. The rows are halved again and again,
    and each halving splits the ones by the hypergeometric law. A tile places its share of the ones
    uniformly, so every choice of rows is equally likely.
    """
    tile_rows = max(_FEWEST_TILE_ROWS, min(_MOST_TILE_ROWS, _TILE_LABELS // count))

    def tiles(rows: range, ones: np.ndarray) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, rows.start, rows.stop])
        if len(rows) > tile_rows:
            middle = -(-len(rows) // tile_rows) // 2 * tile_rows
            early = rng.hypergeometric(middle, len(rows) - middle, ones)
            yield from tiles(rows[:middle], early)
            yield from tiles(rows[middle:], ones - early)
            return
        tile = np.empty((len(rows), count), np.float32)
        noise = rng.bit_generator.random_raw((tile.size + 1) // 2).view(np.uint32)
        _place_ones(noise[: tile.size].reshape(tile.shape), ones.astype(np.int32), tile)
        yield tile

    return tiles(range(n_rows), np.full(count, n_marked))


@compiled
def _place_ones(noise: np.ndarray, left: np.ndarray, out: np.ndarray) -> None:
    """Fill each column of `out` with `left[column]` ones at random, and count `left` down to 0.

    Each row gets a 1 with the chance (ones left) / (rows left). `noise` has a uniform 32-bit
    integer for each entry of `out`.
    """
    for row in range(out.shape[0]):
        rows_left, draws, marks = np.uint64(np.uint32(out.shape[0] - row)), noise[row], out[row]
        for shuffle in range(left.size):
            is_marked = np.int32(draws[shuffle] * rows_left >> np.uint64(32)) < left[shuffle]
            left[shuffle] -= is_marked
            marks[shuffle] = is_marked


@dataclass(frozen=True)
class RandomGroups:
    """This deals `n_rows` at random into groups of `size`. Groups of one keep the rows' order."""

    n_rows: int
    size: int
    seed: tuple[int, int]

    def of_rows(self, start: int, stop: int) -> np.ndarray:
        """Return the group of each of these rows. The few left over form one last group."""
        places = np.arange(start, stop)
        if self.size > 1:
            keys = np.random.default_rng(self.seed).integers(
                2**63, size=_FEISTEL_ROUNDS, dtype=np.uint64
            )
            _permute(places, self.n_rows, (int(self.n_rows).bit_length() + 1) // 2, keys)
        return places // self.size


@compiled
def _permute(places: np.ndarray, count: int, half_bits: int, keys: np.ndarray) -> None:
    """Replace each of `places` by its image under a permutation of range(count) that `keys` pick.

    A Feistel network permutes the numbers of 2 · `half_bits` bits, with no table. It is applied
    again until the result is below `count`, which is known as cycle walking.
    """
    half = np.uint64(half_bits)
    mask = (np.uint64(1) << half) - np.uint64(1)
    for i in range(len(places)):
        value = np.uint64(places[i])
        while True:
            left, right = value >> half, value & mask
            for key in keys:
                # Multiplying by large odd numbers hashes the right half with the key.
                mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
                mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
                left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
            value = (left << half) | right
            if value < np.uint64(count):
                break
        places[i] = value


def feature_sums(
    job: tuple[Rule, np.ndarray, RandomGroups | None], first_row: int, _: Any, block: Block
) -> np.ndarray:
    """Return [Σ z, Σ ‖z‖²] of the block's rows by group, in shape (groups + 1, features + 1).

    The last row is for the rows that are in no whole group, which without groups is all of them.
    The job holds the rule, a centre that is subtracted from every z, and the groups. The centre
    changes no statistic, but avoids cancellation where a wide kernel makes z nearly constant.
    """
    (rule, centre, groups), n_rows, top = job, block.shape[0], 0
    owners = groups.of_rows(first_row, first_row + n_rows) if groups else np.zeros(n_rows, np.int64)
    sums = np.zeros((1 + (groups.n_rows // groups.size if groups else 0), rule.n_features + 1))
    for Z in feature_map(rule).tiles(block, _FLOAT64, first_row, n_rows):
        _add_rows(Z, centre, rule.signs.astype(np.float64), owners[top : top + len(Z)], sums)
        top += len(Z)
    return sums


@compiled_sum
def _add_rows(
    Z: np.ndarray, centre: np.ndarray, signs: np.ndarray, owners: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row's centred features z, and Σ signs · z², to the sums of its group in `owners`."""
    wide_vectors()
    for row in range(len(Z)):
        features, target, square = Z[row], sums[owners[row]], 0.0
        for i in range(len(centre)):
            value = features[i] - centre[i]
            target[i] += value
            square += signs[i] * value * value
        target[-1] += square


@dataclass(frozen=True, eq=False)
class Contrast:
    """A `Contrast` holds ‖z̄_X − z̄_Y‖², and each side's variance and number of rows."""

    squared_gap: np.ndarray
    variances: tuple[np.ndarray, np.ndarray]
    sizes: tuple[int, int]

    @property
    def bias(self) -> np.ndarray:
        """Return v_X / n + v_Y / m, by which the biased MMD² exceeds the unbiased one."""
        return self.variances[0] / self.sizes[0] + self.variances[1] / self.sizes[1]

    @property
    def size(self) -> float:
        """Return √(MMD² / E ‖z(x) − z(y)‖²), the shift as a share of the distance of two rows."""
        shift, spread = float(self.mmd2(biased=False)), max(0.0, float(sum(self.variances)))
        return (shift / (shift + spread)) ** 0.5 if shift > ROUNDING else 0.0

    def mmd2(self, biased: bool) -> np.ndarray:
        return self.squared_gap if biased else self.squared_gap - self.bias


def contrast(x: np.ndarray, y: np.ndarray, sizes: tuple[int, int], signs: np.ndarray) -> Contrast:
    """Return the contrast of two sides, from their [Σ z, Σ ‖z‖²] along the last axis."""
    (n, m), x_mean, y_mean = sizes, x[..., :-1] / sizes[0], y[..., :-1] / sizes[1]
    x_variance = (x[..., -1] - n * (x_mean**2 @ signs)) / (n - 1)
    y_variance = (y[..., -1] - m * (y_mean**2 @ signs)) / (m - 1)
    return Contrast((x_mean - y_mean) ** 2 @ signs, (x_variance, y_variance), sizes)


@dataclass(frozen=True, eq=False)
class CovarianceSpectrum:
    """This holds the eigenvalues of the features' covariance, from the largest down."""

    variances: np.ndarray

    def null(self, observed: Contrast, count: int, seed: int, biased: bool) -> np.ndarray:
        """Return `count` draws of MMD² under the null hypothesis, for the sizes in `observed`.

        Each is about (1/n + 1/m) Σ λ (χ² − 1) over the eigenvalues λ, plus the bias if `biased`.
        The terms of the small λ are drawn together, as one normal variable.
        """
        leading, rest = np.split(self.variances, [_LEADING])
        draws = np.random.default_rng(seed).standard_normal((count, len(leading) + 1))
        sums = (draws[:, 1:] ** 2 - 1) @ leading + draws[:, 0] * np.sqrt(2 * rest @ rest)
        # 1 / √(m (m − 1)) replaces 1 / m, since m rows have only m (m − 1) / 2 pairs.
        factor = sum((size * (size - 1)) ** -0.5 for size in observed.sizes)
        return sums * factor + biased * observed.bias


def spectrum_of(rule: Rule, sample: Block) -> CovarianceSpectrum:
    """Return the spectrum of the features' covariance, on evenly spaced rows of the sample."""
    Z = feature_map(rule)(sample[:: 1 + (sample.shape[0] - 1) // _SPECTRUM_ROWS], _FLOAT64)
    Z -= Z.mean(axis=0)
    gram = Z @ Z.T if len(Z) < Z.shape[1] else Z.T @ Z
    return CovarianceSpectrum(np.linalg.eigvalsh(gram / (len(Z) - 1))[::-1].clip(0))


@dataclass(frozen=True, eq=False)
class KernelTest:
    """A `KernelTest` holds the kernel's statistic, and its values under the null hypothesis.

    Attributes:
        sums: each side's [Σ z, Σ ‖z‖²].
        observed: the contrast of all rows.
        tested: the contrast that `permuted` is compared with. It lacks the rows in no whole group.
        permuted: MMD² under the null hypothesis, once for each permutation or draw.
    """

    sums: tuple[np.ndarray, np.ndarray]
    observed: Contrast
    tested: Contrast
    permuted: np.ndarray


def kernel_test(
    sides: list[Rows],
    rule: Rule,
    sample: Block,
    *,
    permutations: int,
    seed: int,
    biased: bool,
    progress: bool | None,
) -> KernelTest:
    """Return the permutation test of two inputs, from one pass over each.

    `sample` holds rows of both sides in random order. It gives the centre of the features and, if
    the sides are too uneven to permute, their spectrum.
    """
    n, m = sizes = sides[0].n_rows, sides[1].n_rows
    group_size = 1 if n + m <= _MOST_SINGLE_ROWS else -(-max(sizes) // _MOST_GROUPS)
    is_permuted = permutations and (group_size == 1 or min(sizes) // group_size >= _FEWEST_GROUPS)
    centre, sums = np.zeros(rule.n_features), []
    with one_blas_thread(), suppress(BadRowError):  # The pass names such a row by its own number.
        centre = feature_map(rule)(sample[:_CENTRE_ROWS], _FLOAT64).mean(axis=0)
    with progress_meter(progress, "Comparing", n + m, "rows") as advance:
        for side, rows in enumerate(sides):
            groups = RandomGroups(rows.n_rows, group_size, (seed, side)) if is_permuted else None
            job = rule, centre, groups
            with prefixed(SIDES[side]):
                sums.append(reduce_rows(feature_sums, np.add, job, [rows.array], None, advance))
    x, y = (side.sum(axis=0) for side in sums)
    observed = tested = contrast(x, y, sizes, rule.signs)
    null = np.zeros(0)
    with one_blas_thread():
        if is_permuted:
            a, b = (side[:-1] for side in sums)
            sizes = len(a) * group_size, len(b) * group_size
            tested = contrast(a.sum(axis=0), b.sum(axis=0), sizes, rule.signs)
            # The labels mark the smaller side, so that it is the larger one's sums that come from a
            # subtraction, which loses fewer digits.
            terms, marked, top = np.vstack([a, b]), np.zeros((permutations, len(x))), 0
            for labels in permuted_labels(len(terms), min(len(a), len(b)), permutations, seed):
                marked += labels.T.astype(float) @ terms[top : top + len(labels)]
                top += len(labels)
            rest = terms.sum(axis=0) - marked
            null = contrast(marked, rest, (min(sizes), max(sizes)), rule.signs).mmd2(biased)
        elif permutations:
            null = spectrum_of(rule, sample).null(observed, permutations, seed, biased)
    return KernelTest(sums=(x, y), observed=observed, tested=tested, permuted=null)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """`_Pairs` holds what each task of `exact_mmd2` needs to evaluate the true kernel.

    Each column is first multiplied by its entry in `factors`. The rows of both inputs are numbered
    together, and those from `split` on are the second input's.
    """

    kernel: Kernel
    factors: np.ndarray
    mismatches: dict[int, float]
    split: int
    is_sparse: bool


def exact_mmd2(sides: list[Rows], rule: Rule, biased: bool, progress: bool | None) -> float:
    """Return MMD² from the true kernel, over all pairs of rows whose values have been checked."""
    n, m = (rows.n_rows for rows in sides)
    is_sparse = any(rows.is_sparse for rows in sides)
    pairs = _Pairs(
        kernel=named_kernel(rule),
        factors=1 / (rule.sigma * rule.scale),
        mismatches=mismatches_of(rule),
        split=n,
        is_sparse=is_sparse,
    )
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
        xx, xy, yy = sum_over_pairs(read_band, _dissimilarity_sums, pairs, groups, advance)
    # A row is exactly like itself, so leaving the diagonal out changes only the counts.
    left_out = 0 if biased else 1
    return float(xy / (n * m) - xx / (n * (n - left_out)) - yy / (m * (m - left_out)))


def _band(pairs: _Pairs, rows: range, block: Block) -> RowBatch:
    """Return a band of consecutive rows with their numbers, as sparse if either input is."""
    block = scipy.sparse.csr_array(block) if pairs.is_sparse else block
    return RowBatch(np.arange(rows.start, rows.stop), block)


def _dissimilarity_sums(pairs: _Pairs, earlier: RowBatch, later: RowBatch) -> np.ndarray:
    """Return Σ (1 − K) over the ordered pairs of two bands, as [within X, between, within Y].

    A band lies within one input, so two of the three are 0. MMD² is a small difference of means of
    K, and under a wide kernel K is near 1, so summing 1 − K instead keeps more digits.
    """
    centre, kernel = centre_of(earlier.block), pairs.kernel
    left, right = (
        as_points(b.block, pairs.factors, centre, kernel.power, pairs.mismatches)
        for b in (earlier, later)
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
