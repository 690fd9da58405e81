"""This module reads Parquet files by their row groups."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from srff_dask.errors import SrffError
from srff_dask.io.arrow import to_numpy
from srff_dask.io.columns import FEWEST_COUNTED, listed
from srff_dask.io.formats.row_groups import ColumnFacts, grouped_part
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_file import READ_AHEAD_BYTES, StoredFile, cached

# Arrow reads a column in pieces of this size, instead of a row group's whole column at once.
_BUFFER_BYTES = 2**20
# A remote file is read ahead by at most this much.
_LARGEST_REQUEST = 64 * 2**20
# Parsed, a footer takes about this many times its bytes in the file.
_FOOTER_GROWTH = 8
# A 64-bit count of nanoseconds spans the years 1678 to 2262.
_MOST_MICROSECONDS_IN_NS = 2**63 // 1000


def open_parquet(file: StoredFile, request: ReadRequest) -> Partition:
    try:
        footer, schema, _ = _footer(file)
    except SrffError:
        file.check_unchanged()
        raise
    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    sizes, facts = [group.num_rows for group in groups], _facts(groups, schema)
    return grouped_part(file, request, schema, sizes, _ParquetBatches(file), facts)


class _Footer(NamedTuple):
    """A `_Footer` holds a file's metadata, its columns, and the unit of its INT96 times."""

    metadata: Any
    schema: pa.Schema
    time_unit: str


@cached(weigh=lambda footer: _FOOTER_GROWTH * footer.metadata.serialized_size)
def _footer(file: StoredFile) -> _Footer:
    with file.open() as stream:
        table = pq.ParquetFile(stream)
        unit = _unit_of_int96(stream, table)
        if unit != "ns":
            table = pq.ParquetFile(
                stream, metadata=table.metadata, coerce_int96_timestamp_unit=unit
            )
        return _Footer(table.metadata, table.schema_arrow, unit)


def _unit_of_int96(stream: Any, table: pq.ParquetFile) -> str:
    """Return the unit in which to read INT96 timestamps: Arrow's default "ns", or else "us".

    Nanoseconds overflow for a time such as 9999-12-31. Spark writes nothing finer than
    microseconds, so its files get "us". For other writers, the columns are read to look for such a
    time.
    """
    if "timestamp[ns]" not in map(str, table.schema_arrow.types):
        return "ns"
    names = [column.path for column in table.schema if column.physical_type == "INT96"]
    if not (names := [name for name in names if name in table.schema_arrow.names]):
        return "ns"
    if any(key.startswith(b"org.apache.spark") for key in table.metadata.metadata or ()):
        return "us"
    coarse = pq.ParquetFile(stream, metadata=table.metadata, coerce_int96_timestamp_unit="us")
    for batch in coarse.iter_batches(columns=names, use_threads=False):
        for times in batch.columns:
            if (abs(to_numpy(times.drop_null(), "i8")) >= _MOST_MICROSECONDS_IN_NS).any():
                return "us"
    return "ns"


@dataclass(frozen=True)
class _ParquetBatches:
    """This implements `row_groups.Batches` for a Parquet file."""

    file: StoredFile

    def __call__(
        self, groups: Sequence[int], positions: Sequence[int], most_rows: int, coded: Sequence[int]
    ) -> Iterator[pa.RecordBatch]:
        footer, schema, time_unit = _footer(self.file)
        names = [schema.field(position).name for position in positions]
        if repeated := [name for name in names if len(schema.get_all_field_indices(name)) > 1]:
            raise SrffError(
                f"{self.file} has several columns named {listed(repeated[:1])}; rename them"
            )
        texts = [
            schema.field(i).name for i in coded if str(schema.field(i).type).endswith("string")
        ]
        ahead = 0 if self.file.root.is_local else _bytes_to_read_ahead(footer, groups, names)
        with self.file.open(read_ahead=ahead) as stream:
            table = pq.ParquetFile(
                stream,
                metadata=footer,
                read_dictionary=texts,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit=time_unit,
                page_checksum_verification=True,
            )
            for batch in table.iter_batches(most_rows, list(groups), names, use_threads=False):
                # To Arrow, "a.b" also names a member of a column "a".
                yield batch.select(names)


def _bytes_to_read_ahead(footer: Any, groups: Sequence[int], names: Collection[str]) -> int:
    """Return how many bytes to read ahead for these columns of these row groups.

    That is the whole range from their first byte to their last, if they fill at least half of it
    and it is not too large. Otherwise it is `READ_AHEAD_BYTES`, which is also the minimum.
    """
    rows, wanted = map(footer.row_group, groups), set(names)
    chunks = (group.column(i) for group in rows for i in range(group.num_columns))
    extents = [
        (chunk.dictionary_page_offset or chunk.data_page_offset, chunk.total_compressed_size)
        for chunk in chunks
        if wanted & {chunk.path_in_schema, chunk.path_in_schema.partition(".")[0]}
    ]
    spanned = sum(max(extents, default=[0])) - min(extents, default=[0])[0]
    is_dense = spanned <= min(2 * sum(size for _, size in extents), _LARGEST_REQUEST)
    return max(spanned * is_dense, READ_AHEAD_BYTES)


def _facts(groups: Sequence[Any], schema: pa.Schema) -> dict[str, ColumnFacts]:
    """Return what the footer says of each column that is not nested."""
    if not (groups := [group for group in groups if group.num_rows]):
        return {}
    types, facts = dict(zip(schema.names, schema.types, strict=True)), {}
    for i in range(groups[0].num_columns):
        if (kind := types.get(name := groups[0].column(i).path_in_schema)) is None:
            continue
        is_empty = all(_nulls(group.column(i)) == group.num_rows for group in groups)
        row_bytes, has_nulls = 0, None
        if not pa.types.is_primitive(kind):
            row_bytes = max(g.column(i).total_uncompressed_size // g.num_rows for g in groups)
        if not pa.types.is_floating(kind):
            counts = {_nulls(group.column(i)) for group in groups}
            has_nulls = None if None in counts else any(counts)
        # A row number's range in the first row group is just its number of rows.
        statistics, n_rows = groups[0].column(i).statistics, groups[0].num_rows
        has_range = pa.types.is_integer(kind) and bool(statistics and statistics.has_min_max)
        counts_rows = has_range and statistics.max - statistics.min + 1 == n_rows >= FEWEST_COUNTED
        facts[name] = ColumnFacts(
            row_bytes=row_bytes, has_nulls=has_nulls, is_empty=is_empty, counts_rows=counts_rows
        )
    return facts


def _nulls(chunk: Any) -> int | None:
    return getattr(chunk.statistics, "null_count", None)
