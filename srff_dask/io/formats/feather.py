"""This module reads Feather files. Arrow streams and Feather 1 are first converted to one."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from srff_dask.io.formats.row_groups import grouped_part
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_file import InnerFile, StoredFile


def open_feather(file: StoredFile, request: ReadRequest) -> Partition:
    if file.head(6) != b"ARROW1":
        file = InnerFile.inside(file, _as_feather_2)
    with file.unchanged(), file.open() as stream:
        schema = pa.ipc.open_file(stream).schema
        # The index lists no numbers of rows, so the cheapest column is read for them.
        cheapest = sorted(
            range(len(schema)), key=lambda i: not pa.types.is_primitive(schema[i].type)
        )
        reader = _reader(stream, cheapest[:1])
        groups = [len(reader.get_batch(i)) for i in range(reader.num_record_batches)]
    return grouped_part(file, request, schema, groups, _FeatherBatches(file), facts={})


def _reader(stream: IO[bytes], positions: Sequence[int]) -> Any:
    """Return a reader of the file's batches that decodes only the columns at these positions."""
    options = pa.ipc.IpcReadOptions(included_fields=list(positions), use_threads=False)
    return pa.ipc.open_file(stream, options=options)


@dataclass(frozen=True)
class _FeatherBatches:
    """This implements `row_groups.Batches`. Each record batch of the file is a row group."""

    file: StoredFile

    def __call__(
        self, groups: Sequence[int], positions: Sequence[int], most_rows: int, coded: Sequence[int]
    ) -> Iterator[pa.RecordBatch]:
        with self.file.open() as stream:
            reader = _reader(stream, positions)
            for batch in map(reader.get_batch, groups):
                batch.validate(full=True)  # Arrow itself trusts the offsets in a file
                for start in range(0, len(batch), most_rows):
                    yield batch[start : start + most_rows]


def _as_feather_2(stream: IO[bytes]) -> IO[bytes]:
    """Return a temporary Feather 2 file with the batches of a stream or a Feather 1 file."""
    is_feather_1 = stream.read(4) == b"FEA1"
    stream.seek(0)
    if is_feather_1:
        from pyarrow.feather import read_table

        batches = read_table(stream).to_reader()
    else:
        batches = pa.ipc.open_stream(stream)
    converted = tempfile.TemporaryFile()  # noqa: SIM115
    with pa.ipc.new_file(converted, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
    converted.seek(0)
    return converted
