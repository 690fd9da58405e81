"""A file of row groups as blocks: a few whole groups, or a slice of one that is too large."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from srff_dask.errors import SrffError
from srff_dask.io.cells import NUMBER, VECTOR, Kind, kinds_of
from srff_dask.io.columns import check_table_width
from srff_dask.io.partitions import BLOCK_BYTES, Partition, row_spans
from srff_dask.io.stored_file import Spill, StoredFile, kept, reading

# A row group can only be decoded from its start. A larger one than this is decoded once per
# process, into a temporary file from which its blocks are read in any order.
_LARGEST_GROUP_IN_MEMORY = 64 * 2**20
# Each open column holds pages in memory, so a large group is decoded this many at a time.
_COLUMNS_AT_ONCE = 16
# The width of a vector is taken from the first rows.
_ROWS_SEEN = 64
_BYTES_OF_TEXT = 32

# Called with row groups, the positions of columns in the file, and the most rows in a batch.
Batches = Callable[[Sequence[int], Sequence[int], int], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class Wanted:
    """Which columns a file is to show beyond its plain ones.

    A pandas index is shown only if `asked` has its name, in lower case. `constants` are columns
    of one value that the file does not hold, each as an array of one. `order` lists all names.
    `types` are those that some columns are to be cast to.
    """

    asked: frozenset[str] = frozenset()
    constants: Mapping[str, pa.Array] = field(default_factory=dict)
    order: Sequence[str] | None = None
    types: Mapping[str, pa.DataType] = field(default_factory=dict)


def grouped_part(
    file: StoredFile, schema: pa.Schema, groups: list[int], batches: Batches, wanted: Wanted
) -> Partition:
    """`groups` are the numbers of rows in the groups."""
    if not sum(groups):
        return Partition(np.empty, [], [], 0, np.dtype(np.float64))
    check_table_width(len(schema), str(file))
    with reading(file.root, f"the schema of {file}"):
        columns = _columns(schema, wanted)
    if not columns:
        raise SrffError(f"{file} has no columns; it needs at least one")
    reader = _GroupReader(file, batches, tuple(groups), tuple(columns), tuple(wanted.types.items()))
    kinds = reader.kinds(schema)
    dtypes = {kind.dtype for kind in kinds if kind.what in (NUMBER, VECTOR)}
    dtype = np.result_type(*dtypes or [np.float64])
    row_bytes = sum(
        kind.width * np.dtype(kind.dtype).itemsize
        if kind.what in (NUMBER, VECTOR)
        else _BYTES_OF_TEXT
        for kind in kinds
    )
    spans = list(_spans(groups, row_bytes))
    sizes = [stop - start for _, _, start, stop in spans]
    names = tuple(name for name, _ in columns)
    reader = replace(reader, block_rows=-(-BLOCK_BYTES // row_bytes))
    return Partition(
        *(reader, spans, sizes, len(names), dtype, names),
        kinds=kinds,
        select=reader.select,
        locate=reader.locate,
        source=str(file),
    )


def _columns(schema: pa.Schema, wanted: Wanted) -> list[tuple[str, Any]]:
    """Each column's name, and its position in the file or else its one value."""
    # pandas stores a frame's index as a column. As in pandas, it is no feature unless asked for.
    index = [] if wanted.order else (schema.pandas_metadata or {}).get("index_columns", [])
    columns: list[tuple[str, Any]] = [
        (name, position)
        for position, name in enumerate(schema.names)
        if name not in index or name.casefold() in wanted.asked
    ]
    held = set(schema.names)
    columns += [(name, value) for name, value in wanted.constants.items() if name not in held]
    by_name = dict(columns)
    return [(name, by_name[name]) for name in wanted.order] if wanted.order else columns


def _spans(groups: list[int], row_bytes: int) -> Iterator[tuple[range, int, int, int]]:
    """Each block's row groups, their first row in the file, and its start and stop in them."""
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


@dataclass(frozen=True)
class _GroupReader:
    file: StoredFile
    batches: Batches
    groups: tuple[int, ...]
    columns: tuple[tuple[str, Any], ...]
    types: tuple[tuple[str, pa.DataType], ...] = ()
    block_rows: int = 1

    def select(self, positions: Sequence[int], as_text: frozenset[int]) -> "_GroupReader":
        return replace(self, columns=tuple(self.columns[i] for i in positions))

    def locate(self, row: int, groups: range, first_row: int, start: int, stop: int) -> str:
        return f"{self.file}, row {first_row + start + row}"

    @property
    def stored(self) -> tuple[int, ...]:
        return tuple(sorted({place for _, place in self.columns if isinstance(place, int)}))

    def kinds(self, schema: pa.Schema) -> tuple[Kind, ...]:
        first = next(group for group, n_rows in enumerate(self.groups) if n_rows)
        n_rows = min(self.groups[first], _ROWS_SEEN)
        arrays = {i: pa.nulls(n_rows, schema.field(i).type) for i in self.stored}
        if nested := [i for i, array in arrays.items() if array.type.num_fields]:
            with self.file.unchanged():
                top = next(self.batches([first], nested, _ROWS_SEEN))
            arrays |= {i: column[:n_rows] for i, column in zip(nested, top.columns, strict=True)}
        return tuple(kinds_of(self._table(arrays, n_rows)))

    def __call__(self, groups: range, first_row: int, start: int, stop: int) -> pa.Table:
        n_rows, stored = sum(self.groups[i] for i in groups), self.stored
        with self.file.unchanged():
            if stop - start == n_rows:
                runs = [list(self.batches(groups, stored, n_rows))] if stored else []
            else:
                spilled = _spilled(self.file, self.batches, groups, stored, self.block_rows)
                runs = spilled.rows(start, stop)
        if any(sum(map(len, run)) != stop - start for run in runs):
            raise SrffError(f"{self.file} is damaged: row group {groups[0]} lacks rows")
        arrays = [column for run in runs for column in pa.Table.from_batches(run).columns]
        return self._table(dict(zip(stored, arrays, strict=True)), stop - start)

    def _table(self, arrays: Mapping[int, Any], n_rows: int) -> pa.Table:
        columns = [
            arrays[place] if isinstance(place, int) else pa.repeat(place[0], n_rows)
            for _, place in self.columns
        ]
        names, types = [name for name, _ in self.columns], dict(self.types)
        pairs = zip(names, columns, strict=True)
        return pa.Table.from_arrays(
            [c.cast(types[n]) if n in types else c for n, c in pairs], names
        )


class _SpilledGroups:
    """Batches in a temporary file: for each run of columns, their rows and their bytes."""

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


@kept
def _spilled(
    file: StoredFile, batches: Batches, groups: range, stored: tuple[int, ...], step: int
) -> _SpilledGroups:
    spilled = _SpilledGroups()
    for left in range(0, len(stored), _COLUMNS_AT_ONCE):
        for batch in batches(groups, stored[left : left + _COLUMNS_AT_ONCE], step):
            spilled.add(left, batch, str(file))
    return spilled
