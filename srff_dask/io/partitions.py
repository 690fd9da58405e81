"""One file or object as blocks of rows that can each be read alone."""

import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import check_numeric, check_two_dimensional
from srff_dask.io.cells import NUMBER, Kind, cut_columns, kind_of_dtype
from srff_dask.io.columns import Schema, is_saved_index, quoted
from srff_dask.io.listing import InputFile
from srff_dask.io.options import InputOptions

Read = Callable[..., Any]

# A rule has a number for each node and column, and a few bytes of metadata can declare any size.
MOST_COLUMNS = 2**26
# Large enough to hide a task's overhead, small enough for many in flight on a small worker.
BLOCK_BYTES = 8 * 2**20
# A stored chunk is decoded whole for any of its rows, so blocks follow chunks up to this size.
_LARGEST_CHUNK_BAND = 128 * 2**20


@dataclass(frozen=True)
class ReadRequest:
    """What a format's reader is told besides the file to open.

    Attributes:
        listed: the file as it was listed, of which the one to open may be a member.
        asked: the names, in lower case, that the user gave in any way. They bring in columns that
            are left out otherwise: an index, a partition key, a label.
        as_text: the names of the columns that the user has stated to be text.
    """

    options: InputOptions
    listed: InputFile
    asked: frozenset[str] = frozenset()
    as_text: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Projection:
    """Which columns to read, and in which form. A column may be wanted twice, in two forms.

    Attributes:
        positions: the columns, in order, or None for all.
        as_text: which of those, counted among them, a text file is to leave as they are written.
        to_encode: which of those go only to an encoder, and may come in whatever form is cheapest.
    """

    positions: tuple[int, ...] | None = None
    as_text: frozenset[int] = frozenset()
    to_encode: frozenset[int] = frozenset()

    def within(self, taken: Sequence[int] | None) -> "Projection":
        """Return this choice among the columns that were `taken`, as a choice among all."""
        if taken is None:
            return self
        chosen = taken if self.positions is None else (taken[i] for i in self.positions)
        return replace(self, positions=tuple(chosen))


@dataclass(frozen=True)
class Partition:
    """One file or object as blocks of rows. Block i is `read(*spans[i])`, with `sizes[i]` rows.

    Attributes:
        kinds: what each column holds; by default, values of `dtype`.
        select: returns a stand-in for `read` that reads only the columns of a `Projection`.
        locate: `locate(row, *span)` names a row of a block by its file and line.
        read_array: returns another array of the same file by name, or None if there is none.
        source: the file, for messages.
    """

    read: Read
    spans: Sequence[tuple[Any, ...]]
    sizes: Sequence[int]
    n_columns: int
    dtype: np.dtype
    names: tuple[str, ...] | None = None
    _: KW_ONLY
    kinds: tuple[Kind, ...] | None = None
    select: Callable[[Projection], Read] | None = None
    locate: Callable[..., str] | None = None
    read_array: Callable[[str], np.ndarray | None] | None = None
    source: str = ""
    is_sparse: bool = False

    @property
    def n_rows(self) -> int:
        return sum(self.sizes)

    @property
    def schema(self) -> Schema:
        return Schema(self.n_columns, self.names, file=self.source)

    @property
    def column_kinds(self) -> tuple[Kind, ...]:
        return self.kinds or (kind_of_dtype(np.dtype(self.dtype)),) * self.n_columns

    def reader(self, projection: Projection) -> Read:
        """Return the function that reads these columns of a block."""
        positions = projection.positions
        if self.select is not None:
            return self.select(
                projection if positions else projection.within(range(self.n_columns))
            )
        return self.read if positions is None else _ColumnTaker(self.read, positions)


# What a file without rows gives, whatever its columns.
NO_ROWS = Partition(np.empty, (), (), 0, np.dtype(np.float64))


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
    """Refuse a stored array that is no matrix of numbers. One without rows may pass."""
    try:
        check_numeric(dtype)
        check_two_dimensional(shape)
    except SrffError as error:
        raise SrffError(f"{source}: {error}") from None


def row_spans(n_rows: int, row_bytes: int, chunk_rows: int = 1) -> list[tuple[int, int]]:
    """Return each block's start and stop, on the boundaries of stored chunks where they allow."""
    row_bytes = max(row_bytes, 1)
    if chunk_rows * row_bytes > _LARGEST_CHUNK_BAND:
        step = max(_LARGEST_CHUNK_BAND // row_bytes, 1)
    else:
        step = -(-BLOCK_BYTES // (row_bytes * chunk_rows)) * chunk_rows
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def array_part(
    read: Callable[..., Any], shape: Sequence[int], dtype: np.dtype, chunk_rows: int = 1
) -> Partition:
    """Return the blocks of an array whose rows `read(start, stop)` returns."""
    spans = row_spans(shape[0], shape[1] * dtype.itemsize, chunk_rows)
    sizes = [stop - start for start, stop in spans]
    return Partition(read, spans, sizes, shape[1], dtype.newbyteorder("="))


def with_row_number_notes(part: Partition, counters: Collection[str]) -> Partition:
    """Return the partition with a note on each column that counts rows or is a saved index.

    `counters` are called as --drop calls them.
    """
    if not part.sizes:
        return part
    kinds = list(part.kinds or ())
    for position, kind in enumerate(kinds):
        name = part.names[position] if part.names else str(position)
        if kind.what == NUMBER and (name in counters or is_saved_index(name)):
            note = (
                f"column {quoted(name)} of {part.source} looks like a row number, and would count "
                f"in every distance; unless it is a feature, leave it out with "
                f"--drop {shlex.quote(name)}"
            )
            kinds[position] = replace(kind, note=note)
    return replace(part, kinds=tuple(kinds))
