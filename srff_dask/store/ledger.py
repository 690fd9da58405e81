"""Which input rows each chunk was made from.

A writer leaves a record after each chunk: an empty file whose name says everything, so that one
listing reads them all. Finalising folds the records into the manifest.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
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
    read_document,
    sound_document,
)

_RECORD_KEY = re.compile(re.escape(RECORD) + r"(\d+)\.(\d+)\.(\d+)\.(\w+)\.(\w+)")


@dataclass(frozen=True)
class Record:
    """Chunk `index` takes `size` bytes in all, made from `rows` rows with this digest."""

    index: int
    rows: int
    size: int
    digest: str

    def key(self, stamp: str) -> str:
        return f"{RECORD}{self.index}.{self.rows}.{self.size}.{self.digest}.{stamp}"


@dataclass(frozen=True)
class Ledger:
    """All that the ledger holds.

    Attributes:
        foreign: chunks written late by a worker of the store that this one replaced.
        rejected: the first chunk in which a run met a bad row.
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
    """That of the kept columns comes last, so that it can be checked without the input."""
    if not is_sparse(block):
        return xxhash.xxh3_128_hexdigest(block.data) + digest_copies(kept)
    digest = xxhash.xxh3_128()
    for array in (block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest() + digest_copies(kept)


def read_records(folder: Folder) -> list[Record]:
    """Return the records of the last finished run."""
    try:
        entries = (read_document(folder, MANIFEST) or {})["attributes"]["chunks"]
        return [
            Record(index, int(rows), int(size), digest)
            for index, (rows, size, digest) in enumerate(map(str.split, entries))
        ]
    except (KeyError, TypeError, ValueError):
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
        pending=[Record(int(m[1]), int(m[2]), int(m[3]), m[4]) for m in matches if m[5] == stamp],
        foreign={int(m[1]) for m in matches if m[5] != stamp},
        rejected=min(rejected, default=None),
        loose=loose,
        has_lock_files=len(loose) < len(keys),
    )


def ledger_document(records: Sequence[Record]) -> dict[str, Any]:
    entries = [f"{record.rows} {record.size} {record.digest}" for record in records]
    return group_document({"chunks": entries})


def write_manifest(folder: Folder, records: Sequence[Record]) -> None:
    folder.write(MANIFEST, [document_bytes(ledger_document(records))])
