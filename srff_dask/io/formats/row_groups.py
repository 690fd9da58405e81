"""This module reads row groups in blocks, each a few whole groups or a slice of a large one."""

from base64 import b64decode
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, cast

import numpy as np
import pyarrow as pa

from srff_dask.errors import SrffError
from srff_dask.io.arrow import arrow_cells
from srff_dask.io.blocks import unmasked
from srff_dask.io.cells import NUMBER, VECTOR, Kind, arrow_kind
from srff_dask.io.columns import Schema, check_table_width
from srff_dask.io.source import (
    BLOCK_BYTES,
    NO_ROWS,
    Partition,
    Projection,
    Read,
    ReadRequest,
    row_spans,
    with_row_number_notes,
)
from srff_dask.io.stored_file import Spill, StoredFile, cached, reading

# A row group can only be decoded from its start. A larger one than this is decoded once per
# process, into a temporary file from which its blocks are read in any order.
_LARGEST_GROUP_IN_MEMORY = 64 * 2**20
# Each open column holds pages in memory, so a large group is decoded this many at a time.
_COLUMNS_AT_ONCE = 16
# The width of a vector is taken from the first rows.
_ROWS_SEEN = 64
# A float64 holds every decimal number of this many digits.
_DIGITS_OF_A_FLOAT = 15
# A cell of text takes this many bytes beyond its own.
_TEXT_BYTES = 24


class Batches(Protocol):
    def __call__(
        self, groups: Sequence[int], positions: Sequence[int], most_rows: int, coded: Sequence[int]
    ) -> Iterator[pa.RecordBatch]:
        """Yield these columns of these row groups. Those that are `coded` may be dictionaries."""


@dataclass(frozen=True)
class ColumnFacts:
    """`ColumnFacts` holds what a file's footer tells of one column.

    `row_bytes` is the size of a cell, for a type without a fixed one. `has_nulls` is None if
    unknown. An `is_empty` column has only nulls, and one that `counts_rows` looks like a row
    number.
    """

    row_bytes: int = 0
    has_nulls: bool | None = None
    is_empty: bool = False
    counts_rows: bool = False


@dataclass(frozen=True)
class _Column:
    """A `_Column` lies at `position` in the file, or else has the one `value` in every row.

    `type` is what it is to be cast to. `spelled` is the value as its folder's name has it, where a
    number would lose some of that, as with 01. `is_empty` means that it has only nulls in this
    file. The last two flags are a `Projection`'s `to_encode` and `as_text`.
    """

    name: str
    position: int | None = None
    value: pa.Array | None = None
    type: pa.DataType | None = None
    spelled: pa.Array | None = None
    is_empty: bool = False
    is_for_encoder: bool = False
    is_as_text: bool = False


def grouped_part(
    file: StoredFile,
    request: ReadRequest,
    schema: pa.Schema,
    groups: list[int],
    batches: Batches,
    facts: Mapping[str, ColumnFacts],
) -> Partition:
    """Return the partition of a Parquet or Feather file.

    `groups` has the number of rows in each row group, `batches` reads them, and `facts` holds what
    the footer says of each column, by name.
    """
    if not sum(groups):
        return NO_ROWS
    check_table_width(len(schema), str(file))
    with reading(file.root, f"the schema of {file}"):
        columns = _columns(schema, request)
    if not columns:
        raise SrffError(f"{file} has no columns; it needs at least one")
    reader = _GroupReader(file, batches, tuple(groups), tuple(columns))
    kinds, row_bytes, no_facts = [], 0, ColumnFacts()
    for column, kind in zip(columns, reader.kinds(schema), strict=True):
        known = facts.get(column.name, no_facts)
        if column.value is not None:
            known = ColumnFacts(
                has_nulls=(is_null := column.value.null_count > 0), is_empty=is_null
            )
        is_empty = known.is_empty or pa.types.is_null(kind.arrow)
        kinds.append(replace(kind, is_empty=is_empty, has_nulls=known.has_nulls))
        is_numeric = kind.what in (NUMBER, VECTOR)
        row_bytes += (
            kind.width * kind.dtype.itemsize if is_numeric else _TEXT_BYTES + known.row_bytes
        )
    dtypes = {kind.dtype for kind in kinds if kind.what in (NUMBER, VECTOR)}
    spans = list(_spans(groups, row_bytes))
    columns = [
        replace(c, is_empty=True) if k.is_empty else c for c, k in zip(columns, kinds, strict=True)
    ]
    reader = replace(reader, columns=tuple(columns), block_rows=-(-BLOCK_BYTES // row_bytes))
    if not request.is_raw:
        plain = ((c, k) for c, k in zip(columns, kinds, strict=True) if c.type is c.value is None)
        floats = {c.position: k.dtype for c, k in plain if pa.types.is_floating(k.arrow)}
        reader = replace(reader, floats=floats)
    names = tuple(column.name for column in columns)
    counters = {name for name, known in facts.items() if known.counts_rows}
    return Partition(
        read=reader,
        spans=spans,
        sizes=[stop - start for _, _, start, stop in spans],
        n_columns=len(columns),
        dtype=np.result_type(*dtypes or [np.float64]),
        names=names,
        kinds=with_row_number_notes(Schema(len(names), names, file=str(file)), kinds, counters),
        select=reader.select,
        locate=reader.locate,
        source=str(file),
    )


def _columns(schema: pa.Schema, request: ReadRequest) -> list[_Column]:
    """Return the columns to offer, with any index or partition key that was asked for."""
    file, asked = request.listed, request.asked
    held = [_Column(name, position) for position, name in enumerate(schema.names)]
    if file.table_schema:
        table = pa.ipc.read_schema(pa.py_buffer(b64decode(file.table_schema)))
        by_name = {column.name: column for column in held}
        return [_delta_column(own, by_name.get(own.name), file.keys) for own in table]
    # pandas stores a frame's index as a column. As in pandas, it is no feature unless asked for.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = [c for c in held if c.name not in index or c.name.casefold() in asked]
    for name, key in file.key_columns.items():
        if name.casefold() in asked and name not in schema.names:
            text = _one_text(file.keys.get(name))
            value = text if name.casefold() in request.as_text else text.cast(key.type)
            columns.append(_Column(name, value=value, spelled=text if key.loses_spelling else None))
    return columns


def _delta_column(
    declared: pa.Field, held: _Column | None, keys: Mapping[str, str | None]
) -> _Column:
    """Return a column that a Delta table declares, as one of its files is to give it.

    `held` is the file's own column. If it has none, the value is the partition value in `keys`, or
    null for a column that was added later. Numbers are cast, since the type may have been widened.
    """
    name, kind = declared.name, declared.type
    if held is None:
        text = keys.get(name)
        return _Column(
            name, value=pa.nulls(1, kind) if text is None else _one_text(text).cast(kind)
        )
    is_numeric = (
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )
    return replace(held, type=kind) if is_numeric else held


def _one_text(text: str | None) -> pa.Array:
    """Return an array of one string. It is built by hand, since `pa.array` imports pandas."""
    if text is None:
        return pa.nulls(1, pa.string())
    content = text.encode(errors="replace")
    buffers = map(pa.py_buffer, (np.array([0, len(content)], np.int32).tobytes(), content))
    return pa.Array.from_buffers(pa.string(), 1, [None, *buffers])


def _spans(groups: list[int], row_bytes: int) -> Iterator[tuple[range, int, int, int]]:
    """Yield (row groups, their first row in the file, start, stop) for each block.

    `start` and `stop` count from that first row. Small groups are joined up to `BLOCK_BYTES`, and a
    group above `_LARGEST_GROUP_IN_MEMORY` is cut into several blocks.
    """
    first = first_row = n_rows = 0
    for after, size in enumerate(groups, start=1):
        n_rows += size
        joined = (n_rows + groups[after]) * row_bytes if after < len(groups) else np.inf
        if joined > BLOCK_BYTES:
            is_huge = n_rows * row_bytes > _LARGEST_GROUP_IN_MEMORY
            for start, stop in row_spans(n_rows, row_bytes) if is_huge else [(0, n_rows)]:
                if stop:
                    yield range(first, after), first_row, start, stop
            first, first_row, n_rows = after, first_row + n_rows, 0


@dataclass(frozen=True, eq=False)
class _GroupReader:
    """This reader returns one block of a file of row groups, with the chosen `columns`."""

    file: StoredFile
    batches: Batches
    groups: tuple[int, ...]
    columns: tuple[_Column, ...]
    block_rows: int = 1
    # This has the dtype of each column that may go straight into a matrix, by its file position.
    floats: Mapping[int | None, np.dtype] = field(default_factory=dict)

    def select(self, projection: Projection) -> Read:
        """Return a reader of these columns: `matrix` for floats of one dtype for an encoder."""
        columns = [self.columns[position] for position in projection.positions or ()]
        for i in projection.to_encode:
            columns[i] = replace(columns[i], is_for_encoder=True)
        for i in projection.as_text:
            columns[i] = replace(columns[i], is_as_text=True)
        reader = replace(self, columns=tuple(columns))
        dtype, *others = {
            self.floats.get(c.position) if c.is_for_encoder else None for c in columns
        }
        is_matrix = dtype is not None and not (others or projection.as_text)
        return partial(reader.matrix, dtype) if is_matrix else reader

    def locate(self, row: int, groups: range, first_row: int, start: int, stop: int) -> str:
        return f"{self.file}, row {first_row + start + row}"

    def kinds(self, schema: pa.Schema) -> list[Kind]:
        """Return what each column holds. Only the length of a vector takes a look at any rows."""
        types = [
            c.type or (schema.field(c.position) if c.value is None else c.value).type
            for c in self.columns
        ]
        pairs = list(zip(self.columns, types, strict=True))
        lists = sorted({c.position for c, t in pairs if t.num_fields and c.position is not None})
        top: dict[int | None, Any] = {}
        if lists:
            first = next(group for group, n_rows in enumerate(self.groups) if n_rows)
            with self.file.unchanged():
                seen = next(self.batches([first], lists, _ROWS_SEEN, ()))
            top = dict(zip(lists, seen.columns, strict=True))
        return [replace(arrow_kind(t, top.get(c.position)), arrow=t) for c, t in pairs]

    @property
    def stored(self) -> tuple[int, ...]:
        """Return the positions of the columns that are read from the file, in order."""
        return tuple(sorted({c.position for c in self.columns if c.position is not None}))

    def matrix(self, dtype: Any, groups: range, first_row: int, start: int, stop: int) -> Any:
        """Return a block of floats as one array, filled a few rows at a time to spare a copy.

        A block that is only a slice of its row group is returned as an Arrow table instead.
        """
        if stop - start < sum(self.groups[i] for i in groups):
            return self(groups, first_row, start, stop)
        values, stored, n_filled = np.empty((len(self.columns), stop), dtype), self.stored, 0
        places = {position: place for place, position in enumerate(stored)}
        with self.file.unchanged():
            for batch in self.batches(groups, stored, self.block_rows, ()):
                for own, column in zip(
                    values[:, n_filled : n_filled + len(batch)], self.columns, strict=True
                ):
                    own[:] = unmasked(arrow_cells(batch.column(places[column.position or 0])))
                n_filled += len(batch)
        if n_filled != stop:
            raise self._damaged(groups)
        return values.T

    def _damaged(self, groups: range) -> SrffError:
        """Return the error for row groups that together gave fewer rows than the file states."""
        first, last = groups[0], groups[-1]
        which = f"row group {first}" if first == last else f"one of row groups {first} to {last}"
        return SrffError(f"{self.file} is damaged: {which} lacks rows")

    def __call__(self, groups: range, first_row: int, start: int, stop: int) -> pa.Table:
        stored = self.stored
        # Columns that go only to an encoder may be read as dictionaries.
        coded = sorted({*stored} - {c.position for c in self.columns if not c.is_for_encoder})
        # A run is a list of batches that covers all rows of the block, for some of the columns.
        n_rows, runs = sum(self.groups[i] for i in groups), []
        if stored:
            with self.file.unchanged():
                if stop - start == n_rows:
                    runs = [list(self.batches(groups, stored, n_rows, coded))]
                else:
                    spilled = _spilled(self.file, self.batches, groups, stored, self.block_rows)
                    runs = spilled.rows(start, stop)
        if any(sum(map(len, run)) != stop - start for run in runs):
            raise self._damaged(groups)
        arrays = [column for run in runs for column in pa.Table.from_batches(run).columns]
        read: dict[int | None, Any] = dict(zip(stored, arrays, strict=True))
        columns = [_values(c, read.get(c.position), stop - start) for c in self.columns]
        return pa.Table.from_arrays(columns, [column.name for column in self.columns])


def _values(column: _Column, read: Any, n_rows: int) -> Any:
    """Return one column of a block in its wanted type, from what was `read` of the file."""
    if column.value is not None:
        is_spelled = column.is_as_text and column.spelled is not None
        return pa.repeat(cast(Any, column.spelled if is_spelled else column.value)[0], n_rows)
    # As floats, labels that are long decimals would merge.
    is_long = pa.types.is_decimal(read.type) and read.type.precision > _DIGITS_OF_A_FLOAT
    if is_long and read.type.scale and column.is_as_text:
        return read.cast(pa.string())
    # pandas saves any column of missing values as float64, which would widen its neighbours.
    if column.is_for_encoder and column.is_empty and read.null_count == n_rows:
        return pa.nulls(n_rows) if pa.types.is_float64(read.type) else read
    return read if column.type is None else read.cast(column.type)


class _SpilledGroups:
    """This class keeps decoded batches in a temporary file, and reads any rows back.

    A `run` is a set of columns that were decoded together, and its batches must be added in row
    order. `_places` holds, for each run, the range of rows and the range of bytes of each batch.
    """

    def __init__(self) -> None:
        self._spill = Spill()
        self._places: dict[int, list[tuple[range, range]]] = defaultdict(list)

    def add(self, run: int, batch: pa.RecordBatch, source: str) -> None:
        sink, places, offset = pa.BufferOutputStream(), self._places[run], self._spill.size
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        self._spill.write(offset, sink.getvalue(), f"a large row group of {source}")
        row = places[-1][0].stop if places else 0
        places.append((range(row, row + len(batch)), range(offset, self._spill.size)))

    def rows(self, start: int, stop: int) -> list[list[pa.RecordBatch]]:
        """Return, for each run, the batches that hold these rows, cut to them."""
        return [
            [
                self._batch(extent)[max(start - rows.start, 0) : stop - rows.start]
                for rows, extent in places
                if rows.start < stop and start < rows.stop
            ]
            for places in self._places.values()
        ]

    def _batch(self, extent: range) -> pa.RecordBatch:
        buffer = pa.allocate_buffer(len(extent))
        self._spill.read_into(extent.start, memoryview(buffer))
        return pa.ipc.open_stream(buffer).read_next_batch()


@cached()
def _spilled(
    file: StoredFile, batches: Batches, groups: range, stored: tuple[int, ...], step: int
) -> _SpilledGroups:
    """Decode the `stored` columns of these groups into a temporary file, `step` rows at a time."""
    spilled = _SpilledGroups()
    for left in range(0, len(stored), _COLUMNS_AT_ONCE):
        for batch in batches(groups, stored[left : left + _COLUMNS_AT_ONCE], step, ()):
            spilled.add(left, batch, str(file))
    return spilled
