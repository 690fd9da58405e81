"""The error from sampled pairs, in rounds, until it is known closely enough."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from srff_dask.blocks import Block, stack
from srff_dask.compute.distances import centre_of
from srff_dask.compute.pairs import kernel_tile
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.running import parallelism, run
from srff_dask.measuring.bands import count_pairs
from srff_dask.measuring.design import Design, Draw, Effort, Sampler
from srff_dask.measuring.exact import check_no_overflow, exact_error
from srff_dask.measuring.interval import Round, best_lever, estimate, summarise
from srff_dask.measuring.problem import Batch, Comparison, KernelError, Problem

# What rounding alone does to a relative error: a share of it, and a floor.
_ROUNDING_SHARE, _ROUNDING_FLOOR = 1e-9, 1e-15
# Every task needs the whole sample, and a round is only seconds of work.
_MOST_TASKS = 16


@dataclass(eq=False)
class _Findings:
    """Weighted sums of ((K − K̂)², K²) over some tiles, and what their interval needs."""

    places: list[np.ndarray] = field(default_factory=list)
    shares: list[np.ndarray] = field(default_factory=list)
    totals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    scatter: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    cell_means: list[float] = field(default_factory=list)
    largest: float = 0.0
    n_pairs: int = 0

    def credit(self, places: np.ndarray, shares: np.ndarray) -> None:
        self.places.append(places)
        self.shares.append(shares)


def sampled_error(
    problem: Problem, rtol: float, seed: int, budget: Effort, progress: bool | None
) -> KernelError:
    sampler, rng = Sampler(problem), np.random.default_rng(seed)
    design, all_pairs = sampler.first(budget), count_pairs(problem.n_rows)
    rounds: list[Round] = []
    weights, largest, n_pairs, needed = [1.0], 0.0, 0, sampler.cost(design).pairs
    while all_pairs > min(2 * needed, budget.pairs):
        draw = sampler.draw(design, rng)
        with progress_meter(progress, f"sample {len(weights)}", draw.n_pairs, "pairs") as advance:
            parts = _evaluate(problem, draw, advance)
        rounds.append(_round(problem.n_rows, design, draw, parts))
        largest = max(largest, *(part.largest for part in parts))
        n_pairs += draw.n_pairs
        budget -= sampler.cost(design)

        found = estimate(rounds, weights)
        shortfall = found.reach / (rtol * found.relative + _ROUNDING_FLOOR)
        grown, gain = sampler.grown(design, best_lever(rounds[-1]))
        if not budget.covers(sampler.cost(grown)):
            grown, gain = design, 1.0
        can_go_on = budget.covers(sampler.cost(grown))
        if shortfall <= 1 or not (can_go_on or all_pairs <= budget.pairs):
            return KernelError(
                frobenius=found.frobenius,
                relative=found.relative,
                max_abs=math.sqrt(largest),
                interval=_with_rounding(found.low, found.high),
                n_rows=problem.n_rows,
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


def _evaluate(problem: Problem, draw: Draw, advance: Advance) -> list[_Findings]:
    graph = Graph()
    distinct = np.unique(draw.numbers)
    blocks = [graph.task(_stacked, *graph.take(array, distinct)) for array in problem.arrays]
    comparison = graph.constant(problem.comparison)
    sample = graph.task(_error_sample, comparison, distinct, *blocks)
    shared, n_tasks = graph.constant(draw), min(parallelism(), _MOST_TASKS)
    shares = [slice(first, None, n_tasks) for first in range(n_tasks)]
    arguments = comparison, sample, shared, problem.n_rows
    outputs = [graph.task(_sampled_sums, *arguments, share) for share in shares]
    return run(graph, outputs, lambda _, found: advance(found.n_pairs))


def _stacked(*pieces: Block) -> Block:
    return stack(pieces)


def _error_sample(comparison: Comparison, numbers: np.ndarray, *blocks: Block) -> Batch:
    return comparison.batch(numbers, *blocks)


@np.errstate(over="ignore", invalid="ignore")
def _sampled_sums(
    comparison: Comparison, sample: Batch, draw: Draw, n_rows: int, share: slice
) -> _Findings:
    """Every pair belongs to one of three parts: the diagonal, within a cell, or across cells."""
    found, most = _Findings(), max(len(tile.left) for tile in draw.tiles)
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
        labels = rows.numbers if tile.within_cell else draw.cells[places]
        elsewhere = labels[:size, None] == labels[size:]
        errors[elsewhere] = kernels[elsewhere] = 0.0
        errors -= kernels
        by_column = np.square(squares, out=squares).sum(axis=1)

        found.totals += tile.weight * by_column.sum(axis=1)
        found.scatter += tile.weight**2 * np.array(
            [[np.vdot(a, b) for a in squares] for b in squares]
        )
        found.credit(tile.left, tile.weight * squares.sum(axis=2).T)
        found.largest = max(found.largest, float(errors.max()))
        found.n_pairs += size * size
        if tile.within_cell:
            found.cell_means.append(by_column[1].sum() / size**2)
            continue
        found.credit(tile.right, tile.weight * by_column.T)
        diagonal = (1 - np.einsum("ij,ij->i", features, signed)) ** 2
        own = np.column_stack([diagonal, np.ones(2 * size)]) * (n_rows / draw.numbers.size)
        found.totals += own.sum(axis=0)
        found.credit(places, own)
        found.largest = max(found.largest, float(diagonal.max()))
        found.n_pairs += 2 * size
    return found


def _round(n_rows: int, design: Design, draw: Draw, parts: list[_Findings]) -> Round:
    totals = np.sum([part.totals for part in parts], axis=0)
    of_pairs = np.sum([part.scatter for part in parts], axis=0)
    check_no_overflow(totals.sum() + of_pairs.sum())
    shares = np.zeros((draw.numbers.size, 2))
    for part in parts:
        for places, values in zip(part.places, part.shares, strict=True):
            shares[places] += values
    heaviest = max(tile.weight for tile in draw.tiles)
    unseen_pair = heaviest * np.array([max(part.largest for part in parts), 1.0])
    cell_means = [mean for part in parts for mean in part.cell_means]
    contrast = float(np.mean(cell_means) - totals[1] / n_rows**2) if cell_means else 0.0
    return summarise(design, n_rows, totals, shares, of_pairs, unseen_pair, contrast)
