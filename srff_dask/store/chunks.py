"""Computing and writing one chunk. Threads, workers and job-array parts all come through here."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import SrffError
from srff_dask.kept.copies import Copy
from srff_dask.rule import Rule, feature_map
from srff_dask.store.folder import Folder
from srff_dask.store.folder.local import LocalFolder
from srff_dask.store.kept import kept_keys, write_kept
from srff_dask.store.layout import Layout, chunk_key
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.metadata import Header, read_header
from srff_dask.store.zarr_files.encoding import checked_content, encode_chunk

_PADDING_BYTES = 256 * 1024


def check_same_store(folder: Folder, header: Header) -> None:
    """Writers never create a store, so one that looks at another disk cannot make a second."""
    found = read_header(folder)
    if found is None:
        raise SrffError(
            f"a worker cannot see the store {folder.place}; put it on a file system that "
            "every worker shares, or in S3"
        )
    if replace(found, complete=header.complete) != header:
        raise SrffError(
            f"a worker finds a different store at {folder.place}; see that every worker shares "
            "that path and that no other job replaces it, then run again"
        )


def write_chunk(
    folder: Folder, header: Header, rule: Rule, index: int, rows: Block, kept: Sequence[Copy] = ()
) -> None:
    """The features, then the kept columns, and only then the record that vouches for both."""
    layout, digest, key = header.layout, digest_rows(rows, kept), chunk_key(index)
    first_row, dtype = index * layout.chunk_rows, np.dtype(layout.dtype)

    def pieces() -> Iterator[Any]:
        tiles = feature_map(rule).tiles(rows, dtype, first_row, header.tile_limit)
        padding = _padding(layout, layout.chunk_rows - rows.shape[0])
        yield from encode_chunk(chain(tiles, padding), layout.compress)
        # A worker can outlive its run, and the store may have been replaced since.
        check_same_store(folder, header)

    # A chunk that replaces another is synced, so that a power cut costs no finished row.
    replaces = isinstance(folder, LocalFolder) and os.path.exists(folder.path(key))
    size = folder.write(key, pieces(), 0 if layout.compress else layout.chunk_bytes, replaces)
    check = partial(check_same_store, folder, header)
    size += write_kept(folder, kept, index, header.tile_limit, replaces, check)
    folder.touch(Record(index, rows.shape[0], size, digest).key(header.stamp))


def resize_chunk(folder: Folder, layout: Layout, record: Record) -> None:
    """Keep a chunk's finished rows readable when chunks take another number of rows."""
    content = checked_content(folder.read(chunk_key(record.index)))
    if content is not None:
        kept = content[: record.rows * layout.row_bytes]
        padding = _padding(layout, layout.chunk_rows - record.rows)
        folder.write(chunk_key(record.index), encode_chunk(chain([kept], padding)))


def delete_chunks(folder: Folder, header: Header, chunks: Iterable[int]) -> None:
    folder.delete(
        key for index in chunks for key in chain([chunk_key(index)], *kept_keys(header.kept, index))
    )


def is_intact(folder: Folder, key: str) -> bool:
    return checked_content(folder.read(key)) is not None


def _padding(layout: Layout, n_rows: int) -> Iterator[np.ndarray]:
    step = max(1, _PADDING_BYTES // layout.row_bytes)
    tile = np.full((min(step, n_rows), layout.n_features), np.nan, layout.dtype)
    for top in range(0, n_rows, step):
        yield tile[: n_rows - top]
