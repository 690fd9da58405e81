"""Parquet files. A block is a few whole row groups, or a slice of one that is too large."""

import shlex
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from srff_dask.errors import BadRowError, SrffError
from srff_dask.inputs.columns import FEWEST_COUNTED, Selection, check_table_width, listed, quoted
from srff_dask.inputs.formats.arrow.values import to_numpy
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.graph import BLOCK_BYTES, Part, row_spans

# A row group can only be decoded from its start. A larger one than this is decoded once per
# process, into a temporary file from which its blocks are read in any order.
_LARGEST_GROUP_IN_MEMORY = 64 * 2**20
_GROUPS_SPILLED = 3
_FOOTERS_KEPT = 4
_BUFFER_BYTES = 2**20
_spilling = threading.Lock()


def open_parquet(file: StoredFile, selection: Selection) -> Part:
    token = uuid.uuid4().hex
    with file.unchanged():
        footer = _footer(file, token)
    if not footer.num_rows:
        return Part(np.empty, [], [], 0, np.dtype(np.float64))
    fields = _chosen_fields(footer.schema.to_arrow_schema(), selection, str(file))
    names = tuple(field.name for field in fields)
    dtype = np.result_type(*{_numpy_type(field.type) for field in fields})
    groups = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
    spans = list(_spans(groups, len(names) * dtype.itemsize))
    sizes = [stop - start for _, _, start, stop in spans]
    reader = _ParquetReader(file, token, names, dtype)
    return Part(reader, spans, sizes, len(names), dtype, names, _counters(footer, fields))


@lru_cache(_FOOTERS_KEPT)
def _footer(file: StoredFile, token: str) -> Any:
    """Kept, since it grows with the file and every block needs it."""
    with file.open() as stream:
        return pq.ParquetFile(stream).metadata


def _chosen_fields(schema: pa.Schema, selection: Selection, source: str) -> list[pa.Field]:
    # pandas stores a frame's index as a column. As in pandas, it is no feature unless asked for.
    asked_for = {*(selection.keep or ()), *(selection.drop or ()), *(selection.match or ())}
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in schema if field.name not in index or field.name in asked_for]
    check_table_width(len(fields), source)
    positions = selection.positions([field.name for field in fields], len(fields), source)
    fields = fields if positions is None else [fields[i] for i in positions]
    if not fields:
        raise SrffError(f"{source} has no columns; it needs at least one")
    if repeated := [f.name for f in fields if len(schema.get_all_field_indices(f.name)) > 1]:
        raise SrffError(f"{source} has several columns named {listed(repeated[:1])}; rename them")
    if others := [field for field in fields if _numpy_type(field.type) is None]:
        kind = others[0].type
        what = "dates or times" if pa.types.is_temporal(kind) else "text or other objects"
        drop = shlex.quote(",".join(field.name for field in others[:12]))
        raise SrffError(
            f"{source}, column {quoted(others[0].name)} holds {what} (type {kind}), not numbers; "
            f"leave it out with --drop {drop}, or choose columns with --columns"
        )
    return fields


def _numpy_type(kind: pa.DataType) -> Any:
    if pa.types.is_decimal(kind):
        return np.dtype(np.float64)
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    for letter, is_kind in (
        ("f", pa.types.is_floating),
        ("i", pa.types.is_signed_integer),
        ("u", pa.types.is_unsigned_integer),
    ):
        if is_kind(kind):
            return np.dtype(f"{letter}{kind.bit_width // 8}")
    return None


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


def _counters(footer: Any, fields: list[pa.Field]) -> tuple[str, ...]:
    """The integer columns whose range in the first row group is just its number of rows."""
    group = footer.row_group(0)
    integers = {field.name for field in fields if pa.types.is_integer(field.type)}
    if not integers or group.num_rows < FEWEST_COUNTED:
        return ()
    chunks = (group.column(i) for i in range(group.num_columns))
    ranges = {c.path_in_schema: c.statistics for c in chunks if c.path_in_schema in integers}
    return tuple(
        name
        for name, seen in ranges.items()
        if seen and seen.has_min_max and seen.max - seen.min + 1 == group.num_rows
    )


@dataclass(frozen=True)
class _ParquetReader:
    file: StoredFile
    token: str
    names: tuple[str, ...]
    dtype: np.dtype

    def __call__(self, groups: range, first_row: int, start: int, stop: int) -> np.ndarray:
        block = np.empty((len(self.names), stop - start), self.dtype)
        with self.file.unchanged():
            footer = _footer(self.file, self.token)
            n_rows = sum(footer.row_group(i).num_rows for i in groups)
            if stop - start == n_rows:
                for column, row, values in self.decoded(groups, first_row):
                    block[column, row : row + len(values)] = values
            else:
                with _spilling:
                    spill = _spilled(self, groups, first_row, n_rows).file
                    for column, values in enumerate(block):
                        spill.seek((column * n_rows + start) * self.dtype.itemsize)
                        spill.readinto(values.view(np.uint8))
        return block.T

    def decoded(self, groups: range, first_row: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """Runs of values, each with its column and its first row within the groups."""
        footer = _footer(self.file, self.token)
        with self.file.open(read_ahead=True) as stream:
            table = pq.ParquetFile(
                stream, metadata=footer, buffer_size=_BUFFER_BYTES, pre_buffer=False
            )
            offset = 0
            for group in groups:
                n_rows = footer.row_group(group).num_rows
                # Each open column holds pages in memory, so long ones are read one at a time.
                step = max(BLOCK_BYTES // (8 * max(n_rows, 1)), 1)
                for left in range(0, len(self.names) if n_rows else 0, step):
                    names, row = self.names[left : left + step], offset
                    for batch in table.iter_batches(
                        BLOCK_BYTES // 8, [group], list(names), use_threads=False
                    ):
                        for column, name in enumerate(names, start=left):
                            yield column, row, self._checked(batch[name], name, first_row + row)
                        row += batch.num_rows
                    if row != offset + n_rows:
                        raise SrffError(f"{self.file} is damaged: row group {group} lacks rows")
                offset += n_rows

    def _checked(self, column: pa.Array, name: str, first_row: int) -> np.ndarray:
        if column.null_count:
            row, what = int(np.argmax(to_numpy(column.is_null(), bool))), "missing"
        else:
            if pa.types.is_decimal(column.type):
                # Through text, since the direct cast can be off in the last digit.
                column = column.cast(pa.string()).cast(pa.float64())
            values = to_numpy(column, _numpy_type(column.type))
            if np.isfinite(values).all():
                return values
            row = int(np.argmin(np.isfinite(values)))
            what = "NaN" if np.isnan(values[row]) else "infinite"
        raise BadRowError(
            f"{self.file}, row {first_row + row}, column {quoted(name)} is {what}; "
            "drop or impute it, then run again"
        )


class _Spill:
    """A nameless temporary file, which goes with this object or with the process."""

    def __init__(self) -> None:
        self.file: Any = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@lru_cache(_GROUPS_SPILLED)
def _spilled(reader: _ParquetReader, groups: range, first_row: int, n_rows: int) -> _Spill:
    """The row groups' values, column after column."""
    try:
        spill = _Spill()
        for column, row, values in reader.decoded(groups, first_row):
            spill.file.seek((column * n_rows + row) * reader.dtype.itemsize)
            spill.file.write(values.astype(reader.dtype, copy=False).data)
        spill.file.flush()
    except OSError as error:
        raise SrffError(
            f"cannot unpack a large row group of {reader.file} into a temporary file "
            f"({error.strerror}); point TMPDIR at a disk with room, or write smaller row groups"
        ) from None
    return spill
