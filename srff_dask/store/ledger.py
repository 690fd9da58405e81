"""The ledger records which input rows each chunk was made from.

A writer leaves a record after each chunk: an empty file whose name says everything, so that one
listing reads them all. Finalising folds the records into `ledger/zarr.json`. That is the manifest
meant here, and not a partitioned store's list of partitions.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xxhash

from srff_dask.io.blocks import Block, is_sparse
from srff_dask.io.kept import Copy, digest_copies
from srff_dask.store.folder import Folder
from srff_dask.store.layout import LEASE, LEDGER, LOCK, MANIFEST, RECORD, REJECTED, is_own_key
from srff_dask.store.zarr_files import (
    damaged,
    document_bytes,
    group_document,
    sound_document,
)

# Groups 1 to 6 are the index, rows, size, digest, stamp and checksums, as in `Record.key`.
_RECORD_KEY = re.compile(re.escape(RECORD) + r"(\d+)\.(\d+)\.(\d+)\.(\w+)\.(\w+)(?:\.(\w+))?")
# A chunk's rows are cut into this many sections, each of which can be read and checked alone.
SECTIONS = 8


@dataclass(frozen=True)
class Record:
    """Chunk `index` takes `size` bytes in all, made from `rows` rows with this digest.

    `checksums` has the CRC32C of the uncompressed features up to the end of each section, in
    hexadecimal. They tie a file to its place in this store. Releases up to 0.3 recorded none.
    """

    index: int
    rows: int
    size: int
    digest: str
    checksums: str = ""

    def key(self, stamp: str) -> str:
        """Return the name of the record's file. `stamp` is the `Header.stamp` of its store."""
        key = f"{RECORD}{self.index}.{self.rows}.{self.size}.{self.digest}.{stamp}"
        return f"{key}.{self.checksums}" if self.checksums else key


def section_edges(n_rows: int) -> list[int]:
    """Return the first row of each section of a chunk, and then its number of rows."""
    return [n_rows * section // SECTIONS for section in range(SECTIONS + 1)]


def spelled_checksums(checksums: Sequence[int]) -> str:
    """Return the checksums as a record holds them, with eight hexadecimal digits for each."""
    return "".join(f"{checksum:08x}" for checksum in checksums)


@dataclass(frozen=True)
class Ledger:
    """A `Ledger` holds the records of the last finished run, and those written since.

    Attributes:
        manifest: the records of the last finished run.
        pending: the records written since.
        foreign: chunks written late by a worker of the store that this one replaced.
        rejected: the first chunk that was unwritten when a bad row stopped a run.
        loose: the keys of the files that finalising removes.
    """

    manifest: Sequence[Record]
    pending: Sequence[Record]
    foreign: Collection[int]
    rejected: int | None
    loose: Sequence[str]
    has_lock_files: bool

    @property
    def finished_rows(self) -> int:
        return sum(record.rows for record in self.manifest)

    def record_keys(self, chunks: Collection[int]) -> list[str]:
        matches = filter(None, map(_RECORD_KEY.fullmatch, self.loose))
        return [match[0] for match in matches if int(match[1]) in chunks]


def digest_rows(block: Block, kept: Sequence[Copy] = ()) -> str:
    """Return the digest of the rows, followed by that of their kept columns.

    A reader can thus check the kept columns against the digest's end, without the input.
    """
    if not is_sparse(block):
        return xxhash.xxh3_128_hexdigest(np.ascontiguousarray(block).data) + digest_copies(kept)
    digest = xxhash.xxh3_128()
    for array in (block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest() + digest_copies(kept)


def joint_digest(digests: Iterable[str]) -> str:
    """Return the digest of a whole input or partition, from those of its chunks in order."""
    return xxhash.xxh3_128_hexdigest("".join(digests).encode())


def read_records(folder: Folder, may_lack: bool = False) -> list[Record]:
    """Return the records of the last finished run.

    If they are missing or damaged, this raises, or with `may_lack` returns an empty list.
    """
    document = sound_document(folder, MANIFEST)
    try:
        attributes = document["attributes"]
        entries = attributes["chunks"]
        checksums = attributes.get("checksums") or [""] * len(entries)
        return [
            Record(index, int(rows), int(size), digest, checksums[index])
            for index, (rows, size, digest) in enumerate(map(str.split, entries))
        ]
    except (LookupError, TypeError, ValueError):
        if may_lack:
            return []
        raise damaged(folder, MANIFEST) from None


def read_ledger(folder: Folder, stamp: str, is_draft: bool = False) -> Ledger:
    """Return all records. A draft is a partition being written, which may have no manifest yet."""
    # Listed before the manifest is read, so that no record is missed while it is folded in.
    keys = [key for key, _ in folder.files(LEDGER) if key != MANIFEST and is_own_key(key)]
    manifest = [] if is_draft and not sound_document(folder, MANIFEST) else read_records(folder)
    matches = list(filter(None, map(_RECORD_KEY.fullmatch, keys)))
    rejected = [int(key.removeprefix(REJECTED)) for key in keys if key.startswith(REJECTED)]
    loose = [key for key in keys if not key.startswith((LOCK, LEASE))]
    return Ledger(
        manifest=manifest,
        pending=_pending_records([match for match in matches if match[5] == stamp]),
        foreign={int(m[1]) for m in matches if m[5] != stamp},
        rejected=min(rejected, default=None),
        loose=loose,
        has_lock_files=len(loose) < len(keys),
    )


def _pending_records(matches: Sequence[re.Match[str]]) -> list[Record]:
    """Return one record for each set of matches of `_RECORD_KEY` that differ only in checksums.

    Two machines that round differently may both have written a chunk. It is then unknown whose file
    is there, so its record gets no checksums.
    """
    records: dict[Record, str] = {}
    for match in matches:
        record = Record(int(match[1]), int(match[2]), int(match[3]), match[4])
        records[record] = "" if record in records else match[6] or ""
    return [replace(record, checksums=checksums) for record, checksums in records.items()]


def ledger_document(records: Sequence[Record], files: Sequence[str] = ()) -> dict[str, Any]:
    """Return the ledger's group, with these records and the names of the input's files."""
    entries = [f"{record.rows} {record.size} {record.digest}" for record in records]
    checksums = [record.checksums for record in records]
    attributes = {"chunks": entries} | ({"checksums": checksums} if any(checksums) else {})
    return group_document(attributes | ({"files": list(files)} if files else {}))


def write_manifest(folder: Folder, records: Sequence[Record], files: Sequence[str]) -> None:
    folder.write(MANIFEST, [document_bytes(ledger_document(records, files))])


def recorded_files(folder: Folder) -> list[str]:
    """Return the names of the files that the last finished run read, if there were several."""
    return sound_document(folder, MANIFEST).get("attributes", {}).get("files", [])
