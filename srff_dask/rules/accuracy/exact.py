"""The error over all pairs of rows, as a reduction over the upper triangle.

Rows are cut into bands, and one task takes each pair of bands. Bands are grouped, and one graph
takes each pair of groups, so that the workers never hold more than two groups of the input.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import dask.array as da
import numpy as np

from srff_dask.compute.buffers import ROW_PADDING, aligned_empty
from srff_dask.compute.distances import centre_of
from srff_dask.compute.pairs import TILE_COLUMNS, TILE_ROWS, error_sums, slices
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.running import parallelism, run
from srff_dask.io.blocks import Block
from srff_dask.rules.accuracy.problem import (
    ErrorProblem,
    KernelError,
    KernelPair,
    RowBatch,
    working_bytes,
)

Sums = TypeVar("Sums")

# So many tasks for each thread keep the idle time at the end to a few percent.
_TASKS_PER_THREAD = 24
# Beyond this, a task would run for seconds and save nothing.
_MOST_BAND_ROWS = 8192
_FEWEST_BAND_ROWS = 32
# Keeps a graph to some 16,000 tasks.
_MOST_GROUP_BANDS = 128


def count_pairs(n_rows: int) -> int:
    return n_rows * (n_rows + 1) // 2


def plan_groups(n_rows: int, bytes_read: float, bytes_held: float) -> list[list[range]]:
    """The bands of rows, in groups, from the bytes of one row as it is read and in a task."""
    threads, memory = parallelism(), working_bytes()
    fitting = min(memory / bytes_held, _MOST_BAND_ROWS)
    group_rows = memory * threads / bytes_read
    shared = min(n_rows, group_rows) / math.sqrt(2 * _TASKS_PER_THREAD * threads)
    height = math.ceil(shared / TILE_ROWS) * TILE_ROWS
    if height > fitting:
        height = int(fitting // TILE_ROWS) * TILE_ROWS or max(int(fitting), _FEWEST_BAND_ROWS)
    bands = [range(top, min(top + height, n_rows)) for top in range(0, n_rows, height)]
    n_groups = math.ceil(len(bands) / min(math.ceil(group_rows / height), _MOST_GROUP_BANDS))
    step = math.ceil(len(bands) / n_groups)
    return [bands[first : first + step] for first in range(0, len(bands), step)]


def sum_over_pairs(
    read_band: Callable[..., Any],
    pair_sums: Callable[[Any, Any, Any], Sums],
    shared: Any,
    arrays: Sequence[da.Array],
    groups: list[list[range]],
    advance: Advance,
) -> Sums:
    """Σ pair_sums(shared, earlier, later) over each two bands, and over each band with itself.

    A band is read_band(shared, its range of rows, a block of each array). `advance` is told of
    the pairs that are done, `count_pairs` of them in all.
    """

    def wave(left: list[range], right: list[range]) -> Iterator[Sums]:
        graph = Graph()
        constant, bands = graph.constant(shared), {}
        for band in dict.fromkeys(left + right):
            blocks = [graph.rows(array, band.start, band.stop) for array in arrays]
            bands[band] = graph.task(read_band, constant, band, *blocks)
        pairs = [(a, b) for a in left for b in right if a.start <= b.start]
        sizes = [count_pairs(len(a)) if a == b else len(a) * len(b) for a, b in pairs]
        outputs = [graph.task(pair_sums, constant, bands[a], bands[b]) for a, b in pairs]
        yield from run(graph, outputs, lambda position, _: advance(sizes[position]))

    waves = combinations_with_replacement(groups, 2)
    return reduce(operator.add, (sums for left, right in waves for sums in wave(left, right)))


@dataclass(frozen=True)
class _Sums:
    """Σ (K − K̂)², Σ K² and the largest (K − K̂)², over so many distinct pairs."""

    error: float = 0.0
    kernel: float = 0.0
    largest: float = 0.0
    n_pairs: int = 0

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.error + other.error,
            self.kernel + other.kernel,
            max(self.largest, other.largest),
            self.n_pairs + other.n_pairs,
        )


def exact_error(problem: ErrorProblem, progress: bool | None) -> KernelError:
    n_rows, comparison = problem.n_rows, problem.comparison
    groups = plan_groups(n_rows, problem.bytes_read_per_row, problem.bytes_held_per_row)
    with progress_meter(progress, "Kernel error", count_pairs(n_rows), "pairs") as advance:
        sums = sum_over_pairs(_error_band, _error_sums, comparison, problem.arrays, groups, advance)
    check_no_overflow(sums.error)
    return KernelError(
        frobenius=math.sqrt(sums.error),
        relative=math.sqrt(sums.error / sums.kernel),
        max_abs=math.sqrt(sums.largest),
        interval=None,
        n_rows=n_rows,
        n_pairs=sums.n_pairs,
        converged=True,
    )


def check_no_overflow(total: float) -> None:
    if not math.isfinite(total):
        raise SrffError("the features' products overflow; a row of features should have norm 1")


def _error_band(comparison: KernelPair, rows: range, *blocks: Block) -> RowBatch:
    return comparison.batch(np.arange(rows.start, rows.stop), *blocks)


@np.errstate(over="ignore", invalid="ignore")
def _error_sums(comparison: KernelPair, kept: RowBatch, passing: RowBatch) -> _Sums:
    """The sums over two bands and their mirror image. Only one band's features are kept."""
    is_diagonal, centre = kept.numbers[0] == passing.numbers[0], centre_of(kept.block)
    height, width = min(len(passing), TILE_ROWS), min(len(kept), TILE_COLUMNS)
    # Given features that are dense float64 are multiplied where they lie.
    given: Any = kept.features
    is_ready = isinstance(given, np.ndarray) and given.dtype == np.float64
    kept_features, spare_features, padded, flat = _workspace(
        (0 if is_ready else len(kept), comparison.n_features),
        (height, comparison.n_features),
        (height, width + ROW_PADDING),
        (height * width,),
    )
    kept_features = given if is_ready else comparison.features(kept, out=kept_features)
    kept_points = comparison.points(kept.block, centre)
    sums = _Sums(n_pairs=count_pairs(len(kept)) if is_diagonal else len(kept) * len(passing))
    for rows in slices(len(passing), TILE_ROWS):
        if is_diagonal:
            points, features = kept_points[rows], kept_features[rows]
        else:
            points = comparison.points(passing.block[rows], centre)
            features = comparison.features(passing[rows], out=spare_features)
        signed = comparison.signed(features)
        for columns in slices(rows.stop if is_diagonal else len(kept), TILE_COLUMNS):
            shape = len(signed), columns.stop - columns.start
            spare, products = flat[: math.prod(shape)].reshape(shape), padded[: shape[0]]
            np.matmul(signed, kept_features[columns].T, out=products[:, : shape[1]])
            counts = np.full(shape[1], 2.0)
            if is_diagonal and columns.stop == rows.stop:
                # The square on the diagonal holds its own mirror image.
                counts[-shape[0] :] = 1.0
            errors, kernels, largest = error_sums(
                comparison.kernel, points, kept_points[columns], products, spare
            )
            sums += _Sums(float(errors @ counts), float(kernels @ counts), float(largest.max()))
    return sums


def _workspace(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Arrays in one allocation, which malloc hands to the next task without new page faults."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(aligned_empty((1, int(ends[-1])), np.dtype(np.float64))[0], ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
