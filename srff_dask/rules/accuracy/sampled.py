"""This module estimates the error from rounds of sampled pairs, until its interval is narrow.

A round is a stratified sample with two independent sides. Each side cuts the rows into equal strata
and picks one row at random from each, so that every row is equally likely whatever the order of the
data. Where reading every block costs too much, there are few strata, and each pick stands for its
segment: the rows that share its blocks. Many rows are drawn from it, since it is read anyway.

Every vector here is (E, S), with E = Σ (K − K̂)² and S = Σ K². The squared relative error is the
ratio E / S, and its variance is that of (E − ratio · S) / S.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from srff_dask.compute.pairs import centre_of, kernel_tile
from srff_dask.dataset.rows import Rows
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.running import active_client, parallelism, run, task_memory
from srff_dask.io.blocks import Block, stack
from srff_dask.rules.accuracy.exact import (
    ErrorProblem,
    KernelError,
    KernelPair,
    RowBatch,
    check_no_overflow,
    count_pairs,
    exact_error,
    values_per_row,
    working_bytes,
)

# A few rows can carry most of the error, so even the first round takes many, with few partners.
_FIRST_ROWS = 2**16
_MOST_ROWS = 2**19
_FIRST_TILE_ROWS = 128
_MOST_TILE_ROWS = 1024
_FEWEST_TILE_ROWS = 16
# The first round reads this much, or what it takes to reach so many segments and rows.
_FIRST_BYTES = 256 * 2**20
_FIRST_SEGMENTS = 64
_FIRST_DISTINCT_ROWS = 8192
# With fewer strata, their spread is itself a guess.
_FEWEST_SEGMENTS = 8
# A block's task takes as long as reading this many bytes.
_BLOCK_OVERHEAD_BYTES = 256 * 2**10
# One worker holds a round's rows, twice while it joins them.
_SAMPLE_BYTES = 256 * 2**20
_SAMPLE_SHARE = 1 / 6
# A round has up to this many times the partners of the one before, and up to this many times its
# weight in the pooled estimate.
_GROWTH = 4

Growth = Literal["segments", "rows", "partners"]

_CONFIDENCE = 0.95
# By the rule of three, what n draws never met may still have a frequency of 3/n, at 95%.
_RULE_OF_THREE = 3.0

# Rounding alone moves a relative error by this share of it, and by this much at least.
_ROUNDING_SHARE, _ROUNDING_FLOOR = 1e-9, 1e-15
# Every task needs the whole sample, and a round is only seconds of work.
_MOST_TASKS = 16


@dataclass(frozen=True)
class SamplingCost:
    """This counts pairs evaluated, rows drawn and bytes read, as a round's cost or a budget."""

    pairs: float
    rows: float
    bytes: float

    def __sub__(self, other: "SamplingCost") -> "SamplingCost":
        return SamplingCost(
            self.pairs - other.pairs, self.rows - other.rows, self.bytes - other.bytes
        )

    def covers(self, other: "SamplingCost") -> bool:
        return self.pairs >= other.pairs and self.rows >= other.rows and self.bytes >= other.bytes


@dataclass(frozen=True)
class Design:
    """A `Design` sets the segments and rows of a side, and the partners of each row.

    `segments` is None if single rows are drawn.
    """

    segments: int | None
    rows: int
    partners: int

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of strata of a side, and of rows from each."""
        return (self.segments, self.rows // self.segments) if self.segments else (self.rows, 1)


@dataclass(frozen=True, eq=False)
class Tile:
    """A `Tile` pairs every row in `left` with every row in `right`.

    Both hold positions in `Draw.numbers`. Each pair stands for `weight` pairs of the input.
    """

    left: np.ndarray
    right: np.ndarray
    weight: float
    within_segment: bool = False


@dataclass(frozen=True, eq=False)
class Draw:
    """A `Draw` holds each drawn row's number and segment, by side and stratum, and the tiles."""

    numbers: np.ndarray
    segments: np.ndarray
    tiles: list[Tile]

    @property
    def n_pairs(self) -> int:
        """Return the number of pairs, which includes each drawn row with itself."""
        return self.numbers.size + sum(len(tile.left) ** 2 for tile in self.tiles)


class Sampler:
    """A `Sampler` chooses the design of each round for one input, and draws its rows."""

    def __init__(self, problem: ErrorProblem) -> None:
        self._n_rows = problem.rows.n_rows
        self._edges = np.unique(np.concatenate([source.edges for source in problem.sources]))
        self._reads = [_read_bytes(source) for source in problem.sources]
        self._all_bytes = sum(whole for whole, _ in self._reads)
        memory = min(_SAMPLE_BYTES, (task_memory() or np.inf) * _SAMPLE_SHARE)
        fitting = int(memory / (2 * sum(map(_row_bytes, problem.sources))))
        self._most_rows = min(max(fitting, _FIRST_TILE_ROWS), _MOST_ROWS)
        fitting = int(working_bytes() / (2 * problem.bytes_held_per_row))
        self._most_partners = min(max(fitting, _FEWEST_TILE_ROWS), _MOST_TILE_ROWS)

    def first(self, budget: SamplingCost) -> Design:
        """Return the first design, which takes at most half of the budget's bytes if it can."""
        sizes = np.diff(self._edges)
        segment_rows = float(sizes @ (sizes / self._n_rows))
        affordable = _FIRST_BYTES / (2 * sum(pick for _, pick in self._reads))
        segments = int(max(affordable, _FIRST_SEGMENTS, _FIRST_DISTINCT_ROWS / segment_rows))
        while True:
            design = self._nearest(segments, _FIRST_ROWS, _FIRST_TILE_ROWS)
            if segments <= _FEWEST_SEGMENTS or self.cost(design).bytes <= budget.bytes / 2:
                break
            segments = max(int(0.9 * segments), _FEWEST_SEGMENTS)
        while self.cost(design).pairs > budget.pairs:
            if design.partners > _FEWEST_TILE_ROWS:
                design = replace(design, partners=design.partners // 2)
            else:
                rows = min(design.rows, self._n_rows - 1) // 2
                design = replace(
                    design, segments=design.segments and min(segments, rows // 2), rows=rows
                )
        return design

    def grown(self, design: Design, growth: Growth) -> tuple[Design, float]:
        """Return the design with more of one thing, and the factor by which that has grown."""
        segments, rows, partners = design.segments, design.rows, design.partners
        if growth == "segments" and segments:
            grown = self._nearest(2 * segments, max(rows, 4 * segments), partners)
            return grown, min(grown.shape[0] / segments, _GROWTH)
        if growth == "partners" and partners < min(self._most_partners, rows):
            grown = self._nearest(segments, rows, _GROWTH * partners)
            return grown, grown.partners / partners
        grown = self._nearest(segments, 2 * rows, partners)
        return grown, grown.rows / rows

    def cost(self, design: Design) -> SamplingCost:
        """Return what a round of this design evaluates, draws and reads."""
        strata, depth = design.shape
        pairs = strata * depth * design.partners + 2 * strata * _inner_rows(design) ** 2
        read = self._bytes_for(design.segments) if design.segments else self._all_bytes
        return SamplingCost(pairs + 2 * design.rows, 2 * design.rows, read)

    def draw(self, design: Design, rng: np.random.Generator) -> Draw:
        """Return the rows of one round, paired at random."""
        n_rows, (strata, depth), inner = self._n_rows, design.shape, _inner_rows(design)
        # This is done in integers, since float64 would favour some rows of a very long input.
        fine = np.arange(strata) * (n_rows % strata) + rng.integers(n_rows, size=(2, strata))
        picks = (np.arange(strata) * (n_rows // strata) + fine // strata).ravel()
        numbers, segments, tiles = picks, picks, []
        if design.segments:
            owners = np.searchsorted(self._edges, picks, side="right") - 1
            segments = np.repeat(owners, depth)
            numbers = rng.integers(
                self._edges[segments], self._edges[segments + 1], size=segments.size
            )
            # The sides seldom meet in a segment, where sorted data has its close pairs.
            for pick, size in enumerate(np.diff(self._edges)[owners].tolist()):
                left, right = pick * depth + np.arange(2 * inner).reshape(2, inner)
                tiles.append(Tile(left, right, n_rows * size / (2 * strata * inner**2), True))
        side = strata * depth
        n_tiles = -(-side // design.partners)
        lefts = np.array_split(rng.permutation(side), n_tiles)
        rights = np.array_split(side + rng.permutation(side), n_tiles)
        for left, right in zip(lefts, rights, strict=True):
            tiles.append(Tile(left, right, n_rows**2 / (side * len(left))))
        return Draw(numbers, segments, tiles)

    def _nearest(self, segments: int | None, rows: int, partners: int) -> Design:
        """Return the design nearest to these numbers that fits in memory.

        If the segments would cost half of a full read, single rows are drawn from all blocks
        instead. If those would be half of the rows, all are taken.
        """
        rows = min(rows, self._most_rows)
        segments = segments and min(segments, rows // 2)
        if not segments or 2 * self._bytes_for(segments) >= self._all_bytes:
            segments, rows = None, self._n_rows if 2 * rows >= self._n_rows else rows
        return Design(segments, rows, min(partners, self._most_partners, rows))

    def _bytes_for(self, segments: int) -> float:
        """Return the cost in bytes of reading this many segments for each of the two sides."""
        return sum(min(whole, 2 * segments * pick) for whole, pick in self._reads)


def _inner_rows(design: Design) -> int:
    """Return the number of rows on each side of a tile that pairs rows within one segment."""
    return min(design.shape[1], design.partners) // 2


def _row_bytes(rows: Rows) -> float:
    return values_per_row(rows) * (8 if rows.is_sparse or rows.array.itemsize > 4 else 4)


def _read_bytes(rows: Rows) -> tuple[float, float]:
    """Return the cost of reading every block, and the mean cost of the block of a random row."""
    is_at_hand = rows.in_memory is not None and not active_client()
    sizes = np.diff(rows.edges)
    costs = _BLOCK_OVERHEAD_BYTES + sizes * (0.0 if is_at_hand else float(_row_bytes(rows)))
    return float(costs.sum()), float(costs @ sizes / rows.n_rows)


@dataclass(frozen=True, eq=False)
class Round:
    """A `Round` holds what one round of sampling found.

    Attributes:
        totals: its unbiased estimate of (E, S).
        covariance: the covariance of that estimate.
        of_rows, of_pairs: the parts of the covariance that more rows, or partners, would cut.
        unseen_pair, unseen_stratum: what one more pair, or stratum, could add to (E, S).
        freedom: the degrees of freedom of the covariance.
    """

    totals: np.ndarray
    covariance: np.ndarray
    of_rows: np.ndarray
    of_pairs: np.ndarray
    unseen_pair: np.ndarray
    unseen_stratum: np.ndarray
    freedom: float


@dataclass(frozen=True)
class Estimate:
    """An `Estimate` holds the pooled errors, and the ends of the interval for the relative one."""

    frobenius: float
    relative: float
    low: float
    high: float

    @property
    def reach(self) -> float:
        """Return the distance from the relative error to the farther end of its interval."""
        return max(self.high - self.relative, self.relative - self.low)


def estimate(rounds: Sequence[Round], weights: Sequence[float]) -> Estimate:
    """Pool independent rounds. A round's weight must have been fixed before it was drawn."""
    shares = np.array(weights)[:, None] / sum(weights)
    totals = (shares * [one.totals for one in rounds]).sum(axis=0)
    error, kernel = totals.tolist()
    variances = shares[:, 0] ** 2 * [_ratio_variance(one.covariance, totals) for one in rounds]
    quantile = stdtrit(sum(one.freedom for one in rounds), (1 + _CONFIDENCE) / 2)
    spread = quantile * math.sqrt(variances.sum())
    unseen = [np.maximum(one.unseen_pair, one.unseen_stratum) for one in rounds]
    more_error, more_kernel = _RULE_OF_THREE * (shares * unseen).max(axis=0)
    ratio = error / kernel
    low = ratio - math.hypot(spread, ratio * more_kernel / (kernel + more_kernel))
    high = ratio + math.hypot(spread, more_error / kernel)
    return Estimate(math.sqrt(error), math.sqrt(ratio), math.sqrt(max(low, 0)), math.sqrt(high))


def _what_to_grow(latest: Round) -> Growth:
    """Return what the next round should have more of, to narrow the interval most."""

    def variance(covariance: np.ndarray, unseen: np.ndarray) -> float:
        return _ratio_variance(covariance + np.diag(unseen**2), latest.totals)

    of_strata = variance(latest.covariance, latest.unseen_stratum)
    # Each pair is in the strata's spread twice, once for each side.
    if 4 * variance(latest.of_pairs, latest.unseen_pair) >= of_strata:
        return "partners"
    return "segments" if of_strata > 2 * variance(latest.of_rows, np.zeros(2)) else "rows"


def _ratio_variance(covariance: np.ndarray, totals: np.ndarray) -> float:
    """Return the variance of E / S, by the delta method."""
    gradient = np.array([1.0, -totals[0] / totals[1]]) / totals[1]
    return max(float(gradient @ covariance @ gradient), 0.0)


def _scatter(vectors: np.ndarray) -> np.ndarray:
    flat = vectors.reshape(-1, 2)
    return flat.T @ flat


@dataclass(eq=False)
class _TileSums:
    """This holds weighted sums of ((K − K̂)², K²) over some tiles, with their spread.

    Attributes:
        places, shares: what `credit` was given.
        scatter: the sum over the pairs of each weighted vector's outer product with itself.
        segment_means: the mean K² of each tile that lies within a segment.
        largest: the largest (K − K̂)².
    """

    places: list[np.ndarray] = field(default_factory=list)
    shares: list[np.ndarray] = field(default_factory=list)
    totals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    scatter: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    segment_means: list[float] = field(default_factory=list)
    largest: float = 0.0
    n_pairs: int = 0

    def credit(self, places: np.ndarray, shares: np.ndarray) -> None:
        """Note the share of the sums that each drawn row has, by its place in the draw."""
        self.places.append(places)
        self.shares.append(shares)


def sampled_error(
    problem: ErrorProblem, rtol: float, seed: int, budget: SamplingCost, progress: bool | None
) -> KernelError:
    """Return the error from rounds of growing size, until `rtol` is met or the budget is spent."""
    sampler, rng = Sampler(problem), np.random.default_rng(seed)
    design, all_pairs = sampler.first(budget), count_pairs(problem.rows.n_rows)
    rounds: list[Round] = []
    weights, largest, n_pairs, needed = [1.0], 0.0, 0, sampler.cost(design).pairs
    while all_pairs > min(2 * needed, budget.pairs):
        draw = sampler.draw(design, rng)
        with progress_meter(progress, f"sample {len(weights)}", draw.n_pairs, "pairs") as advance:
            parts = _evaluate(problem, draw, advance)
        rounds.append(_round(problem.rows.n_rows, design, draw, parts))
        largest = max(largest, *(part.largest for part in parts))
        n_pairs += draw.n_pairs
        budget -= sampler.cost(design)

        found = estimate(rounds, weights)
        shortfall = found.reach / (rtol * found.relative + _ROUNDING_FLOOR)
        grown, gain = sampler.grown(design, _what_to_grow(rounds[-1]))
        if not budget.covers(sampler.cost(grown)):
            grown, gain = design, 1.0
        can_go_on = budget.covers(sampler.cost(grown))
        if shortfall <= 1 or not (can_go_on or all_pairs <= budget.pairs):
            return KernelError(
                frobenius=found.frobenius,
                relative=found.relative,
                max_abs=math.sqrt(largest),
                interval=_with_rounding(found.low, found.high),
                n_rows=problem.rows.n_rows,
                n_pairs=n_pairs,
                converged=shortfall <= 1,
            )
        design, needed = grown, n_pairs * shortfall**2 if can_go_on else math.inf
        weights.append(weights[-1] * gain)
    # All pairs are no more work than the sample would be.
    error = exact_error(problem, progress)
    return replace(error, interval=_with_rounding(error.relative, error.relative))


def _with_rounding(low: float, high: float) -> tuple[float, float]:
    rounding = high * _ROUNDING_SHARE + _ROUNDING_FLOOR
    return max(low - rounding, 0.0), high + rounding


def _evaluate(problem: ErrorProblem, draw: Draw, advance: Advance) -> list[_TileSums]:
    """Return the sums over the draw's tiles, which a few tasks share out."""
    graph = Graph()
    distinct = np.unique(draw.numbers)
    blocks = [graph.task(_stacked, *graph.take(own.array, distinct)) for own in problem.sources]
    comparison = graph.constant(problem.comparison)
    sample = graph.task(KernelPair.batch, comparison, distinct, *blocks)
    shared, n_tasks = graph.constant(draw), min(parallelism(), _MOST_TASKS)
    shares = [slice(first, None, n_tasks) for first in range(n_tasks)]
    arguments = comparison, sample, shared, problem.rows.n_rows
    outputs = [graph.task(_sampled_sums, *arguments, share) for share in shares]
    return run(graph, outputs, lambda _, found: advance(found.n_pairs))


def _stacked(*pieces: Block) -> Block:
    return stack(pieces)


@np.errstate(over="ignore", invalid="ignore")
def _sampled_sums(
    comparison: KernelPair, sample: RowBatch, draw: Draw, n_rows: int, share: slice
) -> _TileSums:
    """Return the sums over `draw.tiles[share]`.

    A pair is one of three kinds: a row with itself, two rows of one segment, or rows of two
    segments. A tile estimates one of the last two, and zeroes its pairs of any other kind. A tile
    across segments also adds each of its rows with itself.
    """
    found, most = _TileSums(), max(len(tile.left) for tile in draw.tiles)
    feature_space, tile_space = np.empty((2 * most, comparison.n_features)), np.empty(2 * most**2)
    for tile in draw.tiles[share]:
        places = np.concatenate([tile.left, tile.right])
        rows, size = sample[np.searchsorted(sample.numbers, draw.numbers[places])], len(tile.left)
        features, centre = comparison.features(rows, out=feature_space), centre_of(rows.block)
        signed = comparison.signed(features)
        points = comparison.points(rows.block, centre)
        squares = errors, kernels = tile_space[: 2 * size**2].reshape(2, size, size)
        kernel_tile(comparison.kernel, points[:size], points[size:], out=kernels)
        np.matmul(features[:size], signed[size:].T, out=errors)
        labels = rows.numbers if tile.within_segment else draw.segments[places]
        is_other_kind = labels[:size, None] == labels[size:]
        errors[is_other_kind] = kernels[is_other_kind] = 0.0
        errors -= kernels
        by_column = np.square(squares, out=squares).sum(axis=1)

        found.totals += tile.weight * by_column.sum(axis=1)
        found.scatter += tile.weight**2 * np.array(
            [[np.vdot(a, b) for a in squares] for b in squares]
        )
        found.credit(tile.left, tile.weight * squares.sum(axis=2).T)
        found.largest = max(found.largest, float(errors.max()))
        found.n_pairs += size * size
        if tile.within_segment:
            found.segment_means.append(by_column[1].sum() / size**2)
            continue
        found.credit(tile.right, tile.weight * by_column.T)
        diagonal = (1 - np.einsum("ij,ij->i", features, signed)) ** 2
        own = np.column_stack([diagonal, np.ones(2 * size)]) * (n_rows / draw.numbers.size)
        found.totals += own.sum(axis=0)
        found.credit(places, own)
        found.largest = max(found.largest, float(diagonal.max()))
        found.n_pairs += 2 * size
    return found


def _round(n_rows: int, design: Design, draw: Draw, parts: list[_TileSums]) -> Round:
    """Return a round's estimate with its covariance.

    Pairs that share a row or a segment are correlated, so the covariance comes from the totals of
    whole strata. It uses the differences of neighbouring strata, which leave out the trend that
    stratifying has already removed.
    """
    totals = np.sum([part.totals for part in parts], axis=0)
    of_pairs = np.sum([part.scatter for part in parts], axis=0)
    check_no_overflow(totals.sum() + of_pairs.sum())
    shares: np.ndarray = np.zeros((draw.numbers.size, 2))
    for part in parts:
        for places, values in zip(part.places, part.shares, strict=True):
            shares[places] += values
    heaviest = max(tile.weight for tile in draw.tiles)
    unseen_pair = heaviest * np.array([max(part.largest for part in parts), 1.0])
    if design.segments is None and design.rows == n_rows:
        # Both sides hold every row, so only the pairing is left to chance.
        return Round(totals, of_pairs, of_pairs, of_pairs, unseen_pair, np.zeros(2), n_rows)
    n_strata, depth = design.shape
    shares = shares.reshape(2, n_strata, depth, 2)
    strata = shares.sum(axis=2)
    covariance = _scatter(np.diff(strata, axis=1)) * n_strata / (2 * (n_strata - 1))
    of_rows = covariance
    if depth > 1:
        of_rows = _scatter(shares - strata[:, :, None] / depth) * depth / (depth - 1)
    unseen_stratum = strata.max(axis=(0, 1)) - np.median(strata, axis=(0, 1))
    # In sorted data, segments that were never paired may be as close as a segment is to itself.
    within = [mean for part in parts for mean in part.segment_means]
    excess = float(np.mean(within) - totals[1] / n_rows**2) if within else 0.0
    unseen_stratum[1] = max(unseen_stratum[1], excess * (n_rows / n_strata) ** 2)
    # Squared differences of neighbours have 2/3 of a degree of freedom each, on both sides.
    freedom = 4 / 3 * (n_strata - 1)
    return Round(totals, covariance, of_rows, of_pairs, unseen_pair, unseen_stratum, freedom)
