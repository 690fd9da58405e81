"""This module samples rows regardless of their chunking, and finds the moments of each column.

`draw_sample` chooses by position, and so reads little of a large input. `survey` chooses by value
and reads every row, for the estimators: scikit-learn wants the same fit in any order, and from a
weight of 2 or 0 as from repeating or dropping the row.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from xxhash import xxh3_64_intdigest

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.reduction import gather_together, reduce_rows
from srff_dask.execution.running import run
from srff_dask.io.blocks import (
    WHOLE_INPUT,
    Block,
    Origin,
    check_finite,
    is_instance,
    is_sparse,
    stack,
    unmasked,
)
from srff_dask.io.cells import is_matrix, joined_cells, typed_cells
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.spellings import spellings

# Up to this many rows, single rows are sampled, which reads every block.
_MOST_ROWS_READ_WHOLE = 200_000
# A longer input is sampled in this many runs of consecutive rows, which leaves most of it unread.
_RUNS = 128
# This is enough rows to choose and tune a rule, and few enough for a grid search.
_SURVEYED_ROWS = 2048
# This is 2⁶⁴ over the golden ratio, whose multiples spread nearby integers evenly.
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    """`ColumnMoments` holds some rows' total weight, and each column's mean and variance."""

    weight: float
    means: np.ndarray
    variances: np.ndarray

    @staticmethod
    def of(block: Block, weights: np.ndarray | None = None) -> "ColumnMoments":
        """Return a block's moments, taken about its first row so that a constant has variance 0."""
        weights = np.ones(block.shape[0]) if weights is None else weights
        weight = float(weights.sum())
        with np.errstate(over="ignore", invalid="ignore"):
            if is_sparse(block):
                return ColumnMoments(weight, *_sparse_moments(block, weights, weight))
            shifted = block - block[0].astype(np.float64)
            shift = weights @ shifted / weight
            shifted -= shift
            return ColumnMoments(weight, block[0] + shift, weights @ np.square(shifted) / weight)

    def merged(self, other: "ColumnMoments") -> "ColumnMoments":
        weight = self.weight + other.weight
        with np.errstate(over="ignore", invalid="ignore"):
            share, shift = other.weight / weight, other.means - self.means
            variances = (1 - share) * (self.variances + share * shift**2) + share * other.variances
            return ColumnMoments(weight, self.means + share * shift, variances)

    def checked(self) -> "ColumnMoments":
        if not np.isfinite(self.variances).all():
            raise SrffError("the input's values are too large to square; rescale the data")
        return self

    def scale_gamma(self, scale: np.ndarray | float = 1.0, centred: bool = False) -> float:
        """Return scikit-learn's gamma="scale", 1 / (d · variance of all values).

        The columns are first divided by `scale`, and centred if `centred` is set.
        """
        means = self.means / scale
        between = 0.0 if centred else len(means) * np.var(means - means[0])
        total = float(np.sum(self.variances / np.square(scale)) + between)
        return 1 / total if total else 1.0


def _sparse_moments(block: Block, weights: np.ndarray, weight: float) -> tuple[np.ndarray, ...]:
    """Return the weighted means and variances of a CSR block's columns, counting its zeros.

    `weight` is the sum of `weights`.
    """
    (n_rows, dim), columns = block.shape, block.indices
    first, entry_weights = (
        block[:1].toarray()[0].astype(np.float64),
        np.repeat(weights, np.diff(block.indptr)),
    )
    is_full = np.bincount(columns, minlength=dim) == n_rows
    zero_weights = np.where(is_full, 0, weight - np.bincount(columns, entry_weights, dim))
    shifts = (
        np.bincount(columns, entry_weights * (block.data - first[columns]), dim)
        - zero_weights * first
    )
    means = first + shifts / weight
    squares = np.bincount(columns, entry_weights * (block.data - means[columns]) ** 2, dim)
    return means, (squares + zero_weights * means**2) / weight


@dataclass(frozen=True, eq=False)
class Sample:
    """A `Sample` holds sampled rows in the order of the input.

    Attributes:
        row_numbers: each row's position in the input.
        runs: for each row, the number of the run of consecutive rows in which it was taken.
        beside: the same rows of other arrays, such as the targets.
    """

    block: Block
    row_numbers: np.ndarray
    runs: np.ndarray
    beside: tuple[Block, ...] = ()


def draw_sample(
    rows: Rows,
    size: int,
    seed: int,
    beside: Sequence[da.Array | None] = (),
    scattered: bool = False,
) -> Sample:
    """Return min(size, all) rows: a row, or a run of rows, from each equal stretch of the input.

    The same rows are taken from the arrays `beside`. `scattered` rows come in no runs, at the cost
    of reading every block. Values are not checked.
    """
    row_numbers, runs = chosen_rows(rows.n_rows, size, seed, scattered)
    block, *others = gather_together([rows.array, *beside], row_numbers)
    return Sample(block, row_numbers, runs, tuple(others))


def chosen_rows(n_rows: int, size: int, seed: int, scattered: bool) -> tuple[np.ndarray, ...]:
    """Return the numbers of the sampled rows in order, and the run that each belongs to."""
    size = min(size, n_rows)
    n_runs = size if scattered or n_rows <= _MOST_ROWS_READ_WHOLE else min(size, _RUNS)
    # The input is cut into a stretch for each run. `taken` and `skipped` count the rows before each
    # stretch that are in the sample and outside it. A run starts at a random place in its stretch.
    steps = np.arange(n_runs + 1)
    taken = steps * size // max(n_runs, 1)
    skipped = steps * (n_rows - size) // max(n_runs, 1)
    offsets = np.random.default_rng(seed).integers(skipped[:-1], skipped[1:], endpoint=True)
    runs = np.repeat(steps[:-1], np.diff(taken))
    return np.arange(size) + offsets[runs], runs


def sample_cells(
    table: Source, size: int, seed: int, as_text: Collection[int] = (), scattered: bool = False
) -> tuple[list[np.ndarray], int]:
    """Return each column's raw cells in the rows that `draw_sample` takes, and the row count."""
    blocks = table.blocks(as_text, known_sizes=True, to_encode=range(table.width))
    edges = np.cumsum([0, *blocks.sizes], dtype=np.int64)
    row_numbers, _ = chosen_rows(int(edges[-1]), size, seed, scattered)
    if (whole := getattr(blocks, "whole", None)) is not None:
        return _cells_at(row_numbers, whole, WHOLE_INPUT), int(edges[-1])
    graph, taken = Graph(), blocks.apply(partial(_cells_at, row_numbers), 1, OBJECTS)
    owners = np.unique(np.searchsorted(edges, row_numbers, side="right") - 1).tolist()
    pieces = run(graph, [graph.task(list, graph.block(taken, index)) for index in owners])
    return [joined_cells(column) for column in zip(*pieces, strict=True)], int(edges[-1])


def sampled_at(row_numbers: np.ndarray) -> Origin:
    """Return an `Origin` by which messages name a sample's rows by their numbers in the input."""
    return Origin(None, locate=lambda row: f"row {row_numbers[row]}")


def row_hashes(block: Any) -> np.ndarray:
    """Return a hash of each row of a matrix of numbers, or of `Columns` of any cells."""
    if is_matrix(block):
        odd = np.random.default_rng(0).integers(2**64, size=block.shape[1], dtype=np.uint64) | 1
        return _hashes(block, odd)
    hashes = np.zeros(block.shape[0], np.uint64)
    for column in block.arrays:
        if column.dtype.kind in "OUST":
            try:
                texts, owners = spellings(column)
            except SrffError:  # vectors
                texts = [str(np.ravel(cell).tolist()) for cell in column.tolist()]
                owners = np.arange(len(column))
            # The shift leaves 52 bits, which a float64 holds exactly.
            column = np.array([xxh3_64_intdigest(ascii(t).encode()) >> 12 for t in texts])[owners]
        if column.dtype.kind in "Mm":
            column = column.astype(f"{column.dtype.kind}8[us]")
        values = np.asarray(unmasked(abs(column) if column.dtype.kind == "c" else column))
        # NaN has many bit patterns, so one arbitrary number stands for them all.
        values = np.nan_to_num(values.astype(np.float64), nan=np.pi).reshape(len(column), -1)
        hashes = hashes * _SCRAMBLER + row_hashes(values)
    return hashes


def _cells_at(row_numbers: np.ndarray, block: Any, origin: Origin) -> list[np.ndarray]:
    """Return each column's cells in those of the input's `row_numbers` that lie in this block."""
    rows = row_numbers - (origin.first_row or 0)
    rows = rows[(rows >= 0) & (rows < block.shape[0])]
    if is_matrix(block):
        return list((block[rows].toarray() if is_sparse(block) else block[rows]).T)
    if is_instance(block, "pyarrow", "Table"):
        from srff_dask.io.arrow import taken

        block, rows = taken(block, rows), np.arange(len(rows))
    return [typed_cells(block, position)[rows] for position in range(block.shape[1])]


def hold_out(sample: Sample, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Split the sample's positions into those kept and about `size` held out, both shuffled.

    Neighbouring rows may be near copies, so whole runs are held out.
    """
    n_runs = int(sample.runs[-1]) + 1
    n_held = max(1, round(n_runs * size / len(sample.runs)))
    edges = np.arange(n_held + 1) * n_runs // n_held
    is_held = np.isin(sample.runs, rng.integers(edges[:-1], edges[1:]))
    return rng.permutation(np.flatnonzero(~is_held)), rng.permutation(np.flatnonzero(is_held))


@dataclass(frozen=True, eq=False)
class Survey:
    """A `Survey` holds the distinct rows with the lowest hashes, and the moments of all rows."""

    sample: Block
    hashes: np.ndarray
    moments: ColumnMoments


def survey(rows: Rows, weights: da.Array | None, seed: int) -> Survey:
    """Return a sample that is chosen by value, and the moments of all rows, from one pass."""
    rng = np.random.default_rng(seed)
    multipliers = rng.integers(2**64, size=rows.n_columns, dtype=np.uint64) | 1
    return reduce_rows(_survey_rows, _merged, (multipliers, rows.columns), [rows.array], weights)


def _survey_rows(
    shared: tuple[np.ndarray, Any], first_row: int, weights: np.ndarray, X: Block
) -> Survey:
    """Return the `Survey` of one block, without its rows of weight 0."""
    multipliers, columns = shared
    check_finite(X, first_row, columns)
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    return Survey(*_lowest(X, _hashes(X, multipliers)), ColumnMoments.of(X, weights))


def _hashes(X: Block, multipliers: np.ndarray) -> np.ndarray:
    """Return a hash of each row, the same whether it is dense or sparse, float32 or float64."""
    # Adding zero turns −0.0 into 0.0.
    bits = np.add(X.data if is_sparse(X) else X, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> 32
    if is_sparse(X):
        running = np.zeros(len(bits) + 1, np.uint64)
        np.cumsum(bits * multipliers[X.indices], out=running[1:])
        sums = np.diff(running[X.indptr])
    else:
        sums = bits @ multipliers
    sums += multipliers[0]  # Otherwise a row of zeros would hash to 0, and always be sampled.
    return (sums ^ (sums >> 32)) * _SCRAMBLER


def _lowest(X: Block, hashes: np.ndarray) -> tuple[Block, np.ndarray]:
    """Return up to `_SURVEYED_ROWS` distinct rows with the lowest hashes, and those hashes."""
    distinct, positions = np.unique(hashes, return_index=True)
    return X[positions[:_SURVEYED_ROWS]], distinct[:_SURVEYED_ROWS]


def _merged(a: Survey, b: Survey) -> Survey:
    sample = _lowest(stack([a.sample, b.sample]), np.concatenate([a.hashes, b.hashes]))
    return Survey(*sample, a.moments.merged(b.moments))
