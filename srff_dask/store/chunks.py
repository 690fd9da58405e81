"""This module computes and writes one chunk, and finds the chunks that a power cut has emptied.

Threads, workers and job-array parts all write through this module.

New chunks are not synced, since every job would then wait for the disk. Instead the next run checks
them, with `lost_chunks`.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block
from srff_dask.io.kept import Copy
from srff_dask.rules.rule import Rule, feature_map
from srff_dask.store.folder import Folder, LocalFolder, explained, unseen_store
from srff_dask.store.kept import kept_files, kept_keys, write_kept
from srff_dask.store.layout import CHECKSUM_BYTES, INT8_FILL, Layout, chunk_key
from srff_dask.store.ledger import Record, digest_rows, section_edges, spelled_checksums
from srff_dask.store.metadata import Header, read_header
from srff_dask.store.zarr_files import RunningChecksum, checked_content, encode_chunk

# A short chunk's padding is written in tiles of about this size.
_PADDING_BYTES = 256 * 1024

# After a power cut the newest files are the likeliest to be damaged, so this many bytes of them are
# always checked. That takes about a second.
_NEWEST_BYTES = 2**30


def check_same_store(folder: Folder, header: Header) -> None:
    """Raise unless this process finds the store with this header. A writer never creates one."""
    found = read_header(folder)
    if found is None:
        raise unseen_store(folder.place)
    if replace(found, complete=header.complete) != header:
        raise SrffError(
            f"a worker finds a different store at {folder.place}; see that every worker shares "
            "that path and that no other job replaces it, then run again"
        )


def check_writable(folder: Folder, header: Header) -> None:
    """Raise if a plain store on a disk is not the one that the run began on.

    Whoever replaces a store in an object store first revokes the lease, and a partition's name
    is a hash of what decides its content, so neither needs the check.
    """
    if isinstance(folder, LocalFolder) and not folder.root:
        check_same_store(folder, header)


def write_chunk(
    folder: Folder,
    header: Header,
    rule: Rule,
    index: int,
    rows: Block,
    kept: Sequence[Copy] = (),
    *,
    digest: str | None = None,
    is_new: bool = False,
) -> Record:
    """Write the features, then the kept columns, and only then the record that vouches for both.

    `digest` is recorded in the ledger, and is by default that of `rows` and `kept`. `is_new` says
    that the store has no kept file of this chunk, which saves looking for an outdated one.

    Inside `folder.writing_behind`, the chunk is stored only once that block has ended.
    """
    layout, digest, key = header.layout, digest or digest_rows(rows, kept), chunk_key(index)
    check = partial(check_writable, folder, header)
    first_row, dtype = index * layout.chunk_rows, np.dtype(layout.dtype)
    checksum = RunningChecksum([row * layout.row_bytes for row in section_edges(rows.shape[0])[1:]])

    def pieces() -> Iterator[Any]:
        tiles = feature_map(rule).tiles(rows, dtype, first_row, header.tile_limit)
        padding = _padding(layout, layout.chunk_rows - rows.shape[0])
        yield from encode_chunk(chain(tiles, padding), layout.compress, checksum)
        # A worker can outlive its run, and the store may have been replaced since.
        check()

    # A chunk that replaces another is synced, so that a power cut costs no finished row.
    replaces = isinstance(folder, LocalFolder) and os.path.exists(folder.path(key))
    size = folder.write(key, pieces(), 0 if layout.compress else layout.chunk_bytes, replaces)
    size += write_kept(folder, kept, index, header.tile_limit, replaces, check, is_new)
    record = Record(index, rows.shape[0], size, digest, spelled_checksums(checksum.noted))
    folder.touch(record.key(header.stamp))
    return record


def resize_chunk(folder: Folder, layout: Layout, record: Record) -> None:
    """Pad an uncompressed chunk's recorded rows anew, to the chunk size of this layout."""
    content = checked_content(folder.read(chunk_key(record.index)))
    if content is not None:
        kept = content[: record.rows * layout.row_bytes]
        padding = _padding(layout, layout.chunk_rows - record.rows)
        folder.write(chunk_key(record.index), encode_chunk(chain([kept], padding)))


def delete_chunks(folder: Folder, header: Header, chunks: Iterable[int]) -> None:
    folder.delete(
        key for index in chunks for key in chain([chunk_key(index)], *kept_keys(header.kept, index))
    )


def _padding(layout: Layout, n_rows: int) -> Iterator[np.ndarray]:
    """Yield `n_rows` rows of the fill value in tiles, to complete a short chunk."""
    step = max(1, _PADDING_BYTES // layout.row_bytes)
    fill = INT8_FILL if layout.dtype == "int8" else np.nan
    tile = np.full((min(step, n_rows), layout.n_features), fill, layout.dtype)
    for top in range(0, n_rows, step):
        yield tile[: n_rows - top]


def lost_chunks(folder: Folder, chunks: Iterable[int]) -> set[int]:
    """Return those of these chunks that a power cut has damaged. Only a disk can have any.

    Checksums are verified only for the newest `_NEWEST_BYTES` of files, and for every file that has
    a hole or ends in zeros.
    """
    if not isinstance(folder, LocalFolder):
        return set()
    statuses = []
    with explained(folder.place, "read"):
        chunks = set(chunks)
        files = [(chunk_key(index), index) for index in chunks]
        files += [(key, index) for key, index, _ in kept_files(folder) if index in chunks]
        for key, index in files:
            with suppress(FileNotFoundError):
                statuses.append((*_file_status(folder.path(key)), index, key))
    lost, newer_bytes = set(), 0
    for _, size, is_suspect, index, key in sorted(statuses, reverse=True):
        if (is_suspect or newer_bytes < _NEWEST_BYTES) and checked_content(
            folder.read(key)
        ) is None:
            lost.add(index)
        newer_bytes += size
    return lost


def _file_status(path: str) -> tuple[int, int, bool]:
    """Return the file's modification time, its size, and whether it has a hole or ends in zeros."""
    with open(path, "rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        size, first_hole = status.st_size, status.st_size
        # ext4 and XFS report blocks that were allocated and never written as a hole.
        with suppress(AttributeError, OSError):
            first_hole = file.seek(0, os.SEEK_HOLE)
        file.seek(max(0, size - CHECKSUM_BYTES))
        return status.st_mtime_ns, size, first_hole < size or not any(file.read())
