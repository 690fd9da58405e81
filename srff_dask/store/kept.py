"""This module stores each kept column as a zarr array, chunked as the features are.

A missing value is stored as a placeholder, the column's `blank`. It is marked in a boolean mask of
the same name in a second group. A chunk of these marks is written only where a value is missing.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.io.kept import Copy, KeptColumn
from srff_dask.store.folder import Folder
from srff_dask.store.layout import KEPT, MISSING_MARKS, ROOT, is_own_key
from srff_dask.store.zarr_files import array_document, decode_chunk, encode_chunk

# File systems allow a name 255 bytes, and Windows a whole path little more.
_LONGEST_KEY = 100


def array_name(column: str) -> str:
    """Return the name of a column's array, with what a path could not hold spelled as %XX."""
    return re.sub(r"[^\w\- ]|^_|^ | $", lambda found: f"%{ord(found[0]):02X}", column)


def _array_names(columns: Sequence[KeptColumn]) -> list[str]:
    """Return short names that differ even on a file system that ignores letter case."""
    names, taken = [], {""}
    for position, column in enumerate(columns):
        name = array_name(column.name).encode()[:_LONGEST_KEY].decode(errors="ignore")
        names.append(f"{name}%%{position}" if name.casefold() in taken else name)
        taken.add(names[-1].casefold())
    return names


def kept_documents(
    columns: Sequence[KeptColumn], n_rows: int, chunk_rows: int
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the key and the content of each array's description."""
    for name, column in zip(_array_names(columns), columns, strict=True):
        for group, dtype in (
            (KEPT, "string" if column.is_text else column.dtype),
            (MISSING_MARKS, "bool"),
        ):
            document = array_document([n_rows], [chunk_rows], dtype, ["row"], compress=True)
            yield f"{group}/{name}/{ROOT}", document | {"attributes": {"column": column.name}}


def kept_keys(columns: Sequence[KeptColumn], index: int) -> list[tuple[str, str]]:
    """Return the keys of each column's values and marks in this chunk."""
    return [
        (f"{KEPT}/{n}/c/{index}", f"{MISSING_MARKS}/{n}/c/{index}") for n in _array_names(columns)
    ]


def kept_files(folder: Folder) -> Iterator[tuple[str, int, int]]:
    """Yield the key, the chunk and the size of each file of values or marks."""
    for key, size in chain(*folder.each(list, [folder.files(KEPT), folder.files(MISSING_MARKS)])):
        if is_own_key(key) and not key.endswith(ROOT):
            yield key, int(key.rpartition("/")[2]), size


def marked_chunks(columns: Sequence[KeptColumn], keys: Iterable[str]) -> list[set[int]]:
    """Return for each column the chunks in which it has a missing value, from a store's keys."""
    marked = defaultdict(set)
    for key in keys if columns else ():
        if key.startswith(MISSING_MARKS) and is_own_key(key) and not key.endswith(ROOT):
            marked[key.split("/")[1]].add(int(key.rpartition("/")[2]))
    return [marked[name] for name in _array_names(columns)]


def write_kept(
    folder: Folder,
    copies: Sequence[Copy],
    index: int,
    chunk_rows: int,
    sync: bool,
    before_naming: Callable[[], None],
    is_new: bool = False,
) -> int:
    """Write one chunk of each column, and return the size of all the files.

    `before_naming` is called just before a file gets its final name or is deleted, and raises to
    prevent that. `is_new` says that the chunk has no old file of marks to delete.
    """

    def pieces(values: np.ndarray, blank: Any) -> Iterator[Any]:
        padded = np.full(chunk_rows, blank, values.dtype)
        padded[: len(values)] = values
        yield from encode_chunk([padded], compress=True)
        before_naming()

    size, keys = 0, kept_keys([copy.column for copy in copies], index)
    for copy, (values, marks) in zip(copies, keys, strict=True):
        size += folder.write(values, pieces(copy.values, copy.column.blank), 0, sync)
        if copy.missing.any():
            size += folder.write(marks, pieces(copy.missing, False), 0, sync)
        elif not is_new and folder.read(marks) is not None:
            before_naming()
            folder.delete([marks])
    return size


def read_kept(
    folder: Folder,
    columns: Sequence[KeptColumn],
    index: int,
    n_rows: int,
    positions: Sequence[int] | None = None,
    may_miss: Sequence[bool] | None = None,
) -> list[Copy] | None:
    """Return a chunk's first rows, of all columns or of some, or None if a file is damaged.

    `may_miss` says of each column whether it can have a missing value in this chunk. The marks of
    the others are not read.
    """
    keys, copies = kept_keys(columns, index), []
    positions = range(len(columns)) if positions is None else positions
    wanted = [keys[i][0] for i in positions]
    wanted += [keys[i][1] for i in positions if may_miss is None or may_miss[i]]
    files = dict(zip(wanted, folder.read_many(wanted), strict=True))
    for position in positions:
        column, (content, marks) = columns[position], map(files.get, keys[position])
        values = decode_chunk(content, object if column.is_text else column.dtype, compress=True)
        missing = (
            np.zeros(n_rows, bool) if marks is None else decode_chunk(marks, bool, compress=True)
        )
        if values is None or missing is None:
            return None
        copies.append(Copy(column, values[:n_rows], missing[:n_rows]))
    return copies
