"""This module sums the difference of a kernel and its approximation over all pairs of rows.

The sum over all pairs is a reduction over the upper triangle. Rows are cut into bands, and one task
takes each pair of bands. Bands are grouped, and one graph takes each pair of groups, so that the
workers never hold more than two groups of the input.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import TaskRef

from srff_dask.compute.jit import ROW_PADDING, aligned_empty
from srff_dask.compute.pairs import (
    TILE_COLUMNS,
    TILE_ROWS,
    Points,
    as_points,
    centre_of,
    error_sums,
    slices,
)
from srff_dask.dataset.rows import Rows
from srff_dask.errors import BadRowError, SrffError, prefixed
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.running import parallelism, run, task_memory
from srff_dask.io.blocks import Block, check_finite, is_sparse
from srff_dask.rules.rule import LEARNED, Rule, feature_map
from srff_dask.theory.kernels import Kernel, find_kernel

_FLOAT64 = np.dtype(np.float64)
# A task holds this much of rows and features, or this share of its memory. Temporaries and the
# neighbouring tasks need several times that.
_WORKING_BYTES = 64 * 2**20
_WORKING_SHARE = 1 / 12
# A sparse row is taken to have this many entries where they cannot be counted without reading.
_ASSUMED_ENTRIES = 1000
# So many tasks for each thread keep the idle time at the end to a few percent.
_TASKS_PER_THREAD = 24
# Beyond this, a task would run for seconds and save nothing.
_MOST_BAND_ROWS = 8192
_FEWEST_BAND_ROWS = 32
# This keeps a graph to some 16,000 tasks.
_MOST_GROUP_BANDS = 128


@dataclass(frozen=True)
class KernelError:
    """A `KernelError` says how far K̂ lies from K, over all pairs of rows.

    Attributes:
        frobenius: ‖K − K̂‖_F.
        relative: ‖K − K̂‖_F / ‖K‖_F.
        max_abs: the largest |K − K̂| among the pairs that were evaluated.
        interval: a 95% interval for `relative`, or None if no `rtol` was given.
        n_rows: the rows of the input.
        n_pairs: the pairs that were evaluated; n(n + 1)/2 for all of them.
        converged: False if the interval is wider than `rtol` asked for.
    """

    frobenius: float
    relative: float
    max_abs: float
    interval: tuple[float, float] | None
    n_rows: int
    n_pairs: int
    converged: bool


@dataclass(frozen=True, eq=False)
class RowBatch:
    """A `RowBatch` holds rows of the input, their numbers, and their features if given."""

    numbers: np.ndarray
    block: Block
    features: Block | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | np.ndarray) -> "RowBatch":
        features = None if self.features is None else self.features[rows]
        return RowBatch(self.numbers[rows], self.block[rows], features)

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return int(sizeof([self.numbers, self.block, self.features]))


@dataclass(frozen=True, eq=False)
class KernelPair:
    """A `KernelPair` defines K, the kernel of (x − y) ∘ factors, and K̂ = Z · diag(signs) · Zᵀ.

    `rule` is None if Z is given, and `signs` is None if all are +1. `mismatches` says what
    each hashed category adds to the separation of two rows that differ in it.
    """

    kernel: Kernel
    factors: np.ndarray
    n_features: int
    rule: Rule | None
    signs: np.ndarray | None
    columns: tuple[str, ...] | None
    mismatches: dict[int, float]

    def batch(self, numbers: range | np.ndarray, block: Block, features: Block = None) -> RowBatch:
        """Return the rows as a batch, after checking that their values are finite."""
        numbers = np.asarray(numbers)
        check_finite(block, numbers, self.columns)
        if features is not None:
            with prefixed("in the features"):
                check_finite(features, numbers)
        return RowBatch(numbers, block, features)

    def points(self, block: Block, centre: np.ndarray | None) -> Points:
        """Return the rows centred and scaled, in the form that the exact kernel takes."""
        return as_points(block, self.factors, centre, self.kernel.power, self.mismatches)

    def features(self, batch: RowBatch, out: np.ndarray | None = None) -> np.ndarray:
        """Return Z in float64, written to the top of `out` if that is given."""
        out = np.empty((len(batch), self.n_features)) if out is None else out[: len(batch)]
        given: Any = batch.features
        if self.rule is None:
            out[:] = given.toarray() if is_sparse(given) else given
            return out
        transform, top = feature_map(self.rule), 0
        try:
            for piece in transform.tiles(batch.block, _FLOAT64, 0, len(batch)):
                out[top : top + len(piece)] = piece
                top += len(piece)
        except BadRowError:
            # That error assumes consecutive rows. Transforming the row with the largest value
            # alone raises it again, with the row's true number.
            row = int(abs(batch.block).argmax()) // batch.block.shape[1]
            transform(batch.block[row : row + 1], _FLOAT64, int(batch.numbers[row]))
            raise
        return out

    def signed(self, features: np.ndarray) -> np.ndarray:
        return features if self.signs is None else features * self.signs


@dataclass(frozen=True, eq=False)
class ErrorProblem:
    """An `ErrorProblem` holds two kernels, the rows to compare them on, and any given features."""

    comparison: KernelPair
    rows: Rows
    given: Rows | None

    @property
    def sources(self) -> list[Rows]:
        return [self.rows] if self.given is None else [self.rows, self.given]

    @property
    def bytes_held_per_row(self) -> float:
        """Return the bytes of a scaled row and of its features, which signs copy once more."""
        copies = 1 if self.comparison.signs is None else 2
        return 8 * (values_per_row(self.rows) + copies * self.comparison.n_features)


def named_kernel(rule: Rule) -> Kernel:
    """Return the kernel that the rule approximates, and refuse a learned rule."""
    if rule.kernel == LEARNED:
        raise SrffError(
            "this rule was learned from a target, so it is its own kernel and there is nothing to "
            "compare it with; judge it by a model's score on rows held out"
        )
    return find_kernel(rule.kernel, rule.nu)


def values_per_row(rows: Rows) -> float:
    """Return how many 8-byte values a row takes. A sparse entry has a 4-byte index too."""
    if not rows.is_sparse:
        return rows.n_columns
    entries = getattr(rows.in_memory, "nnz", rows.n_rows * min(rows.n_columns, _ASSUMED_ENTRIES))
    return 1 + 1.5 * entries / rows.n_rows


def working_bytes() -> float:
    """Return how many bytes of rows and features one task may hold."""
    memory = task_memory()
    return _WORKING_BYTES if memory is None else min(_WORKING_BYTES, memory * _WORKING_SHARE)


def count_pairs(n_rows: int) -> int:
    """Return the number of unordered pairs, counting each row with itself."""
    return n_rows * (n_rows + 1) // 2


def plan_groups(n_rows: int, bytes_read: float, bytes_held: float) -> list[list[range]]:
    """Return the bands of rows in groups, given a row's bytes when read and within a task."""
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
    read_band: Callable[[Graph, TaskRef, range], TaskRef],
    pair_sums: Callable[[Any, Any, Any], Any],
    shared: Any,
    groups: list[list[range]],
    advance: Advance,
) -> Any:
    """Return Σ pair_sums(shared, earlier, later) over each two bands, and each band with itself.

    `read_band(graph, shared, rows)` adds the task that gives a band. `advance` is told of the pairs
    that are done, `count_pairs` of them in all.
    """

    def sums_between(left: list[range], right: list[range]) -> list[Any]:
        graph = Graph()
        constant = graph.constant(shared)
        bands = {band: read_band(graph, constant, band) for band in dict.fromkeys(left + right)}
        pairs = [(a, b) for a in left for b in right if a.start <= b.start]
        sizes = [count_pairs(len(a)) if a == b else len(a) * len(b) for a, b in pairs]
        outputs = [graph.task(pair_sums, constant, bands[a], bands[b]) for a, b in pairs]
        return run(graph, outputs, lambda position, _: advance(sizes[position]))

    group_pairs = combinations_with_replacement(groups, 2)
    return reduce(operator.add, (sums for pair in group_pairs for sums in sums_between(*pair)))


@dataclass(frozen=True)
class _Sums:
    """`_Sums` holds Σ (K − K̂)², Σ K² and the largest (K − K̂)², over `n_pairs` distinct pairs."""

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
    """Return the error over every pair of rows."""

    def read_band(graph: Graph, kernels: TaskRef, rows: range) -> TaskRef:
        blocks = (graph.rows(source.array, rows.start, rows.stop) for source in problem.sources)
        return graph.task(KernelPair.batch, kernels, rows, *blocks)

    n_rows, bytes_read = problem.rows.n_rows, 8 * sum(map(values_per_row, problem.sources))
    groups = plan_groups(n_rows, bytes_read, problem.bytes_held_per_row)
    with progress_meter(progress, "Kernel error", count_pairs(n_rows), "pairs") as advance:
        sums = sum_over_pairs(read_band, _error_sums, problem.comparison, groups, advance)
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


@np.errstate(over="ignore", invalid="ignore")
def _error_sums(comparison: KernelPair, kept: RowBatch, passing: RowBatch) -> _Sums:
    """Return the sums over all pairs of a row in `kept` and a row in `passing`, in both orders.

    The features of `kept` are held whole, and those of `passing` are made a tile at a time. The two
    may be the same band, and then only its lower triangle is computed.
    """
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
            # Each pair counts twice, since the matrices are symmetric.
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
    """Return arrays in one allocation, which the next task reuses without new page faults."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(aligned_empty((1, int(ends[-1])), np.dtype(np.float64))[0], ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
