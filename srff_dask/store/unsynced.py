"""Finding the chunks that a power cut has emptied. They keep their name, size and record.

Syncing each chunk would make every job wait for the disk. Instead the next run looks.
"""

import os
from collections.abc import Iterable
from contextlib import suppress

from srff_dask.store.chunks import is_intact
from srff_dask.store.folder import Folder
from srff_dask.store.folder.failures import explained
from srff_dask.store.folder.local import LocalFolder
from srff_dask.store.kept import kept_files
from srff_dask.store.layout import CHECKSUM_BYTES, chunk_key

# The newest chunks are the likeliest to be torn anywhere, and this much is read in about a second.
_NEWEST_BYTES = 2**30


def lost_chunks(folder: Folder, chunks: Iterable[int]) -> set[int]:
    """Those that fail their checksum, of the newest and of all that show zeros or a hole."""
    if not isinstance(folder, LocalFolder):
        return set()
    looks = []
    with explained(folder.place, "read"):
        chunks = set(chunks)
        files = [(chunk_key(index), index) for index in chunks]
        files += [(key, index) for key, index, _ in kept_files(folder) if index in chunks]
        for key, index in files:
            with suppress(FileNotFoundError):
                looks.append((*_look(folder.path(key)), index, key))
    lost, newer_bytes = set(), 0
    for _, size, is_suspect, index, key in sorted(looks, reverse=True):
        if (is_suspect or newer_bytes < _NEWEST_BYTES) and not is_intact(folder, key):
            lost.add(index)
        newer_bytes += size
    return lost


def _look(path: str) -> tuple[int, int, bool]:
    """The file's time and size, and whether a part of it seems never to have reached the disk."""
    with open(path, "rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        size, first_hole = status.st_size, status.st_size
        # ext4 and XFS report blocks that were allocated and never written as a hole.
        with suppress(AttributeError, OSError):
            first_hole = file.seek(0, os.SEEK_HOLE)
        file.seek(max(0, size - CHECKSUM_BYTES))
        return status.st_mtime_ns, size, first_hole < size or not any(file.read())
