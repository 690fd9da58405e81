"""What a reader gives: consecutive blocks of rows, each of which can be read alone."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from srff_dask.blocks import check_numeric, check_two_dimensional
from srff_dask.errors import SrffError
from srff_dask.tables.cells import cut_columns
from srff_dask.tables.kinds import Kind, kind_of_dtype

Read = Callable[..., Any]

# A rule has a number for each node and column, and a few bytes of metadata can declare any size.
MOST_COLUMNS = 2**26
# Large enough to hide a task's overhead, small enough for many in flight on a small worker.
BLOCK_BYTES = 8 * 2**20
# A stored chunk is decoded whole for any of its rows, so blocks follow chunks up to this size.
_LARGEST_CHUNK_BAND = 128 * 2**20


@dataclass(frozen=True)
class Part:
    """Block i is `read(*spans[i])` and has `sizes[i]` rows. It is any block of `tables.cells`.

    Attributes:
        kinds: what each column holds; by default, values of `dtype`.
        select: `select(positions, as_text)` stands in for `read`, and reads only those columns.
            A text file leaves those among them that are in `as_text` as they are written.
        locate: `locate(row, *span)` names a row of a block by its file and line.
        source: the file, for messages.
        misread: what is honoured here that the first release ignored.
        places: the position that each column had before any was left out.
    """

    read: Read
    spans: Sequence[tuple[Any, ...]]
    sizes: Sequence[int]
    n_columns: int
    dtype: np.dtype
    names: tuple[str, ...] | None = None
    _: KW_ONLY
    kinds: tuple[Kind, ...] | None = None
    select: Callable[[tuple[int, ...], frozenset[int]], Read] | None = None
    locate: Callable[..., str] | None = None
    source: str = ""
    is_sparse: bool = False
    misread: tuple[str, ...] = ()
    places: tuple[int, ...] | None = None

    @property
    def column_kinds(self) -> tuple[Kind, ...]:
        return self.kinds or (kind_of_dtype(np.dtype(self.dtype)),) * self.n_columns

    def reader(self, positions: Sequence[int] | None, as_text: frozenset[int]) -> Read:
        if self.select is not None:
            chosen = range(self.n_columns) if positions is None else positions
            return self.select(tuple(chosen), as_text)
        return self.read if positions is None else _ColumnTaker(self.read, tuple(positions))

    def taking(self, positions: Sequence[int] | None) -> "Part":
        """These columns, in this order. None stands for all."""
        if positions is None:
            return self
        kinds = self.column_kinds
        return replace(
            self,
            read=_ColumnTaker(self.read, tuple(positions)),
            n_columns=len(positions),
            names=self.names and tuple(self.names[i] for i in positions),
            places=tuple(self.places[i] if self.places else i for i in positions),
            kinds=tuple(kinds[i] for i in positions),
            select=lambda chosen, as_text: self.reader(*within(positions, chosen, as_text)),
        )


def within(
    taken: Sequence[int], chosen: Sequence[int] | None, as_text: frozenset[int]
) -> tuple[Sequence[int], frozenset[int]]:
    """A choice among the columns that were taken, as a choice among all."""
    positions = taken if chosen is None else [taken[i] for i in chosen]
    return positions, frozenset(taken[i] for i in as_text)


@dataclass(frozen=True)
class _ColumnTaker:
    read: Read
    positions: tuple[int, ...]

    def __call__(self, *span: Any) -> Any:
        return cut_columns(self.read(*span), self.positions)


def check_not_empty(shape: Sequence[Any]) -> None:
    if shape[1] > MOST_COLUMNS:
        raise SrffError(
            f"the input declares {shape[1]:,} columns, above the limit of {MOST_COLUMNS:,}; if "
            "that is right, hash or select its columns first, or transpose it"
        )
    for size, what in zip(shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise SrffError(
                f"the input has no {what} (shape {tuple(shape)}); it needs at least one"
            )


def check_stored_matrix(shape: Sequence[int], dtype: np.dtype, source: str) -> None:
    """One file among several may have no rows, so that is left for the whole to check."""
    try:
        check_numeric(dtype)
        check_two_dimensional(shape)
    except SrffError as error:
        raise SrffError(f"{source}: {error}") from None


def row_spans(n_rows: int, row_bytes: int, chunk_rows: int = 1) -> list[tuple[int, int]]:
    """The start and stop of each block, on the boundaries of stored chunks where they allow."""
    row_bytes = max(row_bytes, 1)
    if chunk_rows * row_bytes > _LARGEST_CHUNK_BAND:
        step = max(_LARGEST_CHUNK_BAND // row_bytes, 1)
    else:
        step = -(-BLOCK_BYTES // (row_bytes * chunk_rows)) * chunk_rows
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def array_part(
    read: Callable[..., Any], shape: Sequence[int], dtype: np.dtype, chunk_rows: int = 1
) -> Part:
    """The blocks of an array whose rows `read(start, stop)` returns."""
    spans = row_spans(shape[0], shape[1] * dtype.itemsize, chunk_rows)
    sizes = [stop - start for start, stop in spans]
    return Part(read, spans, sizes, shape[1], dtype.newbyteorder("="))
