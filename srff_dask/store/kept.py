"""A store's kept columns: a zarr array for each, cut where the features are cut.

A gap holds the column's blank, and is marked in the array of the same name in a second group.
A chunk of marks is written only where there is a gap.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from srff_dask.io.kept import Copy, KeptColumn
from srff_dask.store.folder import Folder
from srff_dask.store.layout import GAPS, KEPT, ROOT, is_own_key
from srff_dask.store.zarr_files import array_document, decode_chunk, encode_chunk

_LONGEST_KEY = 100


def array_name(column: str) -> str:
    """An array's name is a path, so other characters are spelled out."""
    return re.sub(r"[^\w\- ]|^_|^ | $", lambda found: f"%{ord(found[0]):02X}", column)


def _array_names(columns: Sequence[KeptColumn]) -> list[str]:
    """Some file systems ignore case, and all limit a name's length."""
    names: list[str] = []
    for position, column in enumerate(columns):
        name = array_name(column.name).encode()[:_LONGEST_KEY].decode(errors="ignore")
        is_taken = not name or name.casefold() in map(str.casefold, names)
        names.append(f"{name}%%{position}" if is_taken else name)
    return names


def kept_documents(
    columns: Sequence[KeptColumn], n_rows: int, chunk_rows: int
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The key and content of each array's description."""
    for name, column in zip(_array_names(columns), columns, strict=True):
        for group, dtype in (KEPT, "string" if column.is_text else column.dtype), (GAPS, "bool"):
            document = array_document([n_rows], [chunk_rows], dtype, ["row"], compress=True)
            yield f"{group}/{name}/{ROOT}", document | {"attributes": {"column": column.name}}


def kept_keys(columns: Sequence[KeptColumn], index: int) -> list[tuple[str, str]]:
    """Of this chunk: each column's values, and its marks."""
    return [(f"{KEPT}/{n}/c/{index}", f"{GAPS}/{n}/c/{index}") for n in _array_names(columns)]


def kept_files(folder: Folder) -> Iterator[tuple[str, int, int]]:
    """The key, chunk and size of each."""
    for key, size in (file for group in (KEPT, GAPS) for file in folder.files(group)):
        if is_own_key(key) and not key.endswith(ROOT):
            yield key, int(key.rpartition("/")[2]), size


def columns_with_gaps(folder: Folder, columns: Sequence[KeptColumn]) -> list[bool]:
    marked = {key.split("/")[1] for key, _ in folder.files(GAPS) if not key.endswith(ROOT)}
    return [name in marked for name in _array_names(columns)]


def write_kept(
    folder: Folder,
    copies: Sequence[Copy],
    index: int,
    chunk_rows: int,
    sync: bool,
    before_naming: Callable[[], None],
    is_new: bool = False,
) -> int:
    """Write one chunk of each column, and return the size of all the files."""

    def pieces(values: np.ndarray, blank: Any) -> Iterator[Any]:
        padded = np.full(chunk_rows, blank, values.dtype)
        padded[: len(values)] = values
        yield from encode_chunk([padded], compress=True)
        before_naming()

    size, keys = 0, kept_keys([copy.column for copy in copies], index)
    for copy, (values, marks) in zip(copies, keys, strict=True):
        size += folder.write(values, pieces(copy.values, copy.column.blank), 0, sync)
        if copy.gaps.any():
            size += folder.write(marks, pieces(copy.gaps, False), 0, sync)
        elif not is_new and folder.read(marks) is not None:
            before_naming()
            folder.delete([marks])
    return size


def read_kept(
    folder: Folder, columns: Sequence[KeptColumn], index: int, n_rows: int
) -> list[Copy] | None:
    """The first rows of a chunk. None if a file is missing or fails its checksum."""
    copies = []
    for column, keys in zip(columns, kept_keys(columns, index), strict=True):
        content, marks = map(folder.read, keys)
        values = decode_chunk(content, object if column.is_text else column.dtype, True)
        gaps = np.zeros(n_rows, bool) if marks is None else decode_chunk(marks, bool, True)
        if values is None or gaps is None:
            return None
        copies.append(Copy(column, values[:n_rows], gaps[:n_rows]))
    return copies
