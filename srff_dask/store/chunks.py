"""Computing and writing one chunk. Threads, workers and job-array parts all come through here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import BadRowError, SrffError
from srff_dask.rule import Rule, feature_map
from srff_dask.store.encoding import checked_content, encode_chunk
from srff_dask.store.folder import Folder
from srff_dask.store.layout import REJECTED, Layout, chunk_key
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.metadata import Header, read_header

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


def write_chunk(folder: Folder, header: Header, rule: Rule, index: int, rows: Block) -> None:
    layout, digest = header.layout, digest_rows(rows)
    first_row, dtype = index * layout.chunk_rows, np.dtype(layout.dtype)

    def pieces() -> Iterator[Any]:
        tiles = feature_map(rule).tiles(rows, dtype, first_row, layout.chunk_rows)
        padding = _padding(layout, layout.chunk_rows - rows.shape[0])
        yield from encode_chunk(chain(tiles, padding), layout.compress)
        # A worker can outlive its run, and the store may have been replaced since.
        check_same_store(folder, header)

    try:
        size = folder.write(
            chunk_key(index), pieces(), 0 if layout.compress else layout.chunk_bytes
        )
    except BadRowError:
        # Dropping the row will shift all later ones. This mark lets the next run accept that.
        folder.touch(f"{REJECTED}{index}")
        raise
    folder.touch(Record(index, rows.shape[0], size, digest).key(header.stamp))


def is_intact(folder: Folder, index: int) -> bool:
    return checked_content(folder.read(chunk_key(index))) is not None


def _padding(layout: Layout, n_rows: int) -> Iterator[np.ndarray]:
    step = max(1, _PADDING_BYTES // layout.row_bytes)
    tile = np.full((min(step, n_rows), layout.n_features), np.nan, layout.dtype)
    for top in range(0, n_rows, step):
        yield tile[: n_rows - top]
