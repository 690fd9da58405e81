"""One file or object as blocks of rows that can each be read alone."""

import shlex
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import check_numeric, check_two_dimensional
from srff_dask.io.cells import NUMBER, VECTOR, Kind, cut_columns, kind_of_dtype
from srff_dask.io.columns import is_saved_index, quoted

Read = Callable[..., Any]

# A rule has a number for each node and column, and a few bytes of metadata can declare any size.
MOST_COLUMNS = 2**26
# Large enough to hide a task's overhead, small enough for many in flight on a small worker.
BLOCK_BYTES = 8 * 2**20
# A stored chunk is decoded whole for any of its rows, so blocks follow chunks up to this size.
_LARGEST_CHUNK_BAND = 128 * 2**20

# Room for the inputs whose parsing is a large share of a short run. Larger ones are read again.
_MOST_BYTES = 2**28


@dataclass(frozen=True)
class Partition:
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

    def taking(self, positions: Sequence[int] | None) -> "Partition":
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
) -> Partition:
    """The blocks of an array whose rows `read(start, stop)` returns."""
    spans = row_spans(shape[0], shape[1] * dtype.itemsize, chunk_rows)
    sizes = [stop - start for start, stop in spans]
    return Partition(read, spans, sizes, shape[1], dtype.newbyteorder("="))


def with_row_number_notes(part: Partition, counters: Collection[str]) -> Partition:
    """A note on each column that counts the rows, or is named as a saved index is.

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


def remembering(parts: Sequence[Partition], read_ahead: bool) -> list[Partition]:
    """The same parts. Workers get readers that keep nothing.

    With `read_ahead`, a thread parses all columns until the caller asks for any. Arrow needs no
    GIL, so that happens while the caller imports Dask and numba.
    """
    memory = _Memory()
    if read_ahead and all(kind.what in (NUMBER, VECTOR) for kind in parts[0].column_kinds):
        threading.Thread(target=_read_ahead, args=(parts, memory), name="srff-read-ahead").start()
    return [replace(p, select=partial(_select, p, i, memory)) for i, p in enumerate(parts)]


class _Memory:
    """The first blocks that fit. Evicting them would, in a pass over all, never give a hit."""

    def __init__(self) -> None:
        self.token, self.wants_more = uuid.uuid4().hex, True
        self._blocks: dict[Hashable, Any] = {}
        self._reading: dict[Hashable, Any] = defaultdict(threading.Lock)
        self._room, self._lock = _MOST_BYTES, threading.Lock()

    def get(self, key: Hashable, read: Callable[[], Any]) -> Any:
        with self._lock:
            reading = self._reading[key]
        with reading:
            if key in self._blocks:
                return self._blocks[key]
            block = read()
            size = sum(array.nbytes for array in getattr(block, "arrays", [block]))
            with self._lock:
                if size <= self._room:
                    self._blocks[key], self._room = block, self._room - size
                else:
                    self.wants_more = False
            return block


def _read_ahead(parts: Sequence[Partition], memory: _Memory) -> None:
    with suppress(Exception):  # a fault is met again by whoever needs that block
        for number, part in enumerate(parts):
            reader = _select(part, number, memory, tuple(range(part.n_columns)), frozenset())
            for span in part.spans:
                if not (memory.wants_more and threading.main_thread().is_alive()):
                    return
                memory.get((reader.key, span), partial(reader.read, *span))


def _select(part: Partition, number: int, memory: _Memory, *choice: Any) -> "_CachingReader":
    return _CachingReader(part.reader(*choice), memory, (number, *choice))


@dataclass(frozen=True)
class _CachingReader:
    read: Callable[..., Any]
    memory: _Memory
    key: Hashable

    def __call__(self, *span: Any) -> Any:
        self.memory.wants_more = False
        return self.memory.get((self.key, span), partial(self.read, *span))

    def __dask_tokenize__(self) -> tuple[str, Hashable]:
        return self.memory.token, repr(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        self.memory.wants_more = False
        return partial, (self.read,)
