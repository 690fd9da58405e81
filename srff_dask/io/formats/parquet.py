"""Parquet files."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from srff_dask.errors import SrffError
from srff_dask.io.columns import FEWEST_COUNTED, listed
from srff_dask.io.formats.row_groups import Wanted, grouped_part
from srff_dask.io.partitions import Partition, with_row_number_notes
from srff_dask.io.stored_file import StoredFile, kept

_BUFFER_BYTES = 2**20


def open_parquet(file: StoredFile, wanted: Wanted) -> Partition:
    batches = _ParquetBatches(file)
    with file.unchanged():
        footer, schema = _footer(batches)
    groups = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
    part = grouped_part(file, schema, groups, batches, wanted)
    return with_row_number_notes(part, _counters(footer, schema) if part.sizes else ())


@dataclass(frozen=True)
class _ParquetBatches:
    file: StoredFile
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(
        self, groups: Sequence[int], positions: Sequence[int], most_rows: int
    ) -> Iterator[pa.RecordBatch]:
        footer, schema = _footer(self)
        names = [schema.field(position).name for position in positions]
        if repeated := [name for name in names if len(schema.get_all_field_indices(name)) > 1]:
            raise SrffError(
                f"{self.file} has several columns named {listed(repeated[:1])}; rename them"
            )
        with self.file.open(read_ahead=True) as stream:
            table = pq.ParquetFile(
                stream,
                metadata=footer,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            for batch in table.iter_batches(most_rows, list(groups), names, use_threads=False):
                # To Arrow, "a.b" also names a member of a column "a".
                yield batch.select(names)


@kept
def _footer(batches: _ParquetBatches) -> tuple[Any, pa.Schema]:
    """Kept, since it grows with the file and every block needs it."""
    with batches.file.open() as stream:
        table = pq.ParquetFile(stream)
        return table.metadata, table.schema_arrow


def _counters(footer: Any, schema: pa.Schema) -> tuple[str, ...]:
    """The integer columns whose range in the first row group is just its number of rows."""
    group = footer.row_group(0)
    integers = {field.name for field in schema if pa.types.is_integer(field.type)}
    if not integers or group.num_rows < FEWEST_COUNTED:
        return ()
    chunks = (group.column(i) for i in range(group.num_columns))
    ranges = {c.path_in_schema: c.statistics for c in chunks if c.path_in_schema in integers}
    return tuple(
        name
        for name, seen in ranges.items()
        if seen and seen.has_min_max and seen.max - seen.min + 1 == group.num_rows
    )
