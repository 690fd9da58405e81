"""This module reads NumPy's .npy and .npz files, and SciPy's archives of one sparse matrix.

Blocks are read with seek and read, since a memory map's pages would add up to the whole file.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from srff_dask.errors import SrffError
from srff_dask.io.columns import name_of
from srff_dask.io.formats.array_groups import (
    checked_matrix,
    choose_array,
    whole_matrix_part,
    with_text_decoded,
)
from srff_dask.io.source import Partition, ReadRequest, array_part, check_stored_matrix
from srff_dask.io.stored_file import READ_AHEAD_BYTES, StoredFile, zip_member, zip_members


def open_npy(file: StoredFile, request: ReadRequest) -> Partition:
    with file.open() as stream:
        shape, by_columns, dtype = read_header(stream, str(file))
        offset = stream.tell()
        stream.seek(offset - 1)
        # The header ends in LF. If that has become CR LF, NumPy would read every value shifted.
        if stream.read(2) == b"\r\n":
            raise SrffError(f"{file} was garbled by a transfer as text; copy it again as binary")
    check_stored_matrix(shape, dtype, str(file))
    needed = offset + shape[0] * shape[1] * dtype.itemsize
    if file.size < needed:
        raise SrffError(
            f"{file} is truncated: shape {shape} needs {needed:,} bytes and it has "
            f"{file.size:,}; copy or write it again"
        )
    if file.size > needed:
        with file.open() as stream:
            stream.seek(needed)
            if stream.read(len(npy_format.MAGIC_PREFIX)) == npy_format.MAGIC_PREFIX:
                raise SrffError(f"{file} holds several arrays in a row; save each to its own file")
    return array_part(_NpyReader(file, offset, shape, dtype, by_columns), shape, dtype)


def read_header(stream: IO[bytes], source: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether the values lie column by column, and the dtype."""
    start = stream.read(npy_format.MAGIC_LEN)
    if not start.startswith(npy_format.MAGIC_PREFIX):
        raise SrffError(f"{source} is not a .npy file; write it with numpy.save, or give --format")
    # The last two bytes are the version of the format.
    if start.endswith(b"\1\0"):
        return npy_format.read_array_header_1_0(stream)
    return npy_format.read_array_header_2_0(stream)


@dataclass(frozen=True)
class _NpyReader:
    """This reader returns rows of a .npy file whose values start at the byte `offset`."""

    file: StoredFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    by_columns: bool

    def __call__(self, start: int, stop: int) -> np.ndarray:
        n_rows, n_columns = self.shape
        block = np.empty((stop - start, n_columns), self.dtype, "F" if self.by_columns else "C")
        with self.file.unchanged(), self.file.open() as stream:
            if not self.by_columns:
                self._fill(stream, block.reshape(-1), start * n_columns)
            else:
                for column in range(n_columns):
                    self._fill(stream, block[:, column], column * n_rows + start)
        return block

    def _fill(self, stream: IO[bytes], values: np.ndarray, first: int) -> None:
        """Read into `values` from the file, starting at the flat index `first`."""
        stream.seek(self.offset + first * self.dtype.itemsize)
        if stream.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise self.file.changed()


def open_npz(file: StoredFile, request: ReadRequest) -> Partition:
    name, used = request.options.array, request.asked
    members = {
        path.removesuffix(".npy"): zip_member(file, info, in_place=True)
        for path, info in zip_members(file).items()
    }
    if name is None and {"format", "shape", "data"} <= members.keys():
        return whole_matrix_part(partial(_sparse_matrix, file))
    if name not in members:
        shapes = {}
        for path, member in members.items():
            with member.from_the_start() as stream:
                shapes[path] = read_header(stream, str(member))[0]
        name = choose_array(shapes, name, str(file), used=used)
    return replace(open_npy(members[name], request), read_array=partial(_read_array, file))


def _read_array(file: StoredFile, name: str) -> np.ndarray | None:
    with file.open(read_ahead=READ_AHEAD_BYTES) as stream, np.load(stream) as saved:
        return with_text_decoded(saved[name]) if name in saved else None


def _sparse_matrix(file: StoredFile) -> Any:
    with (
        file.unchanged(),
        file.open(read_ahead=READ_AHEAD_BYTES) as stream,
        np.load(stream) as saved,
    ):
        form = name_of(saved["format"].item())
        if form in ("csr", "csc"):
            arrays: tuple[Any, ...] = saved["data"], saved["indices"], saved["indptr"]
        elif form == "coo":
            places = saved["coords"] if "coords" in saved else (saved["row"], saved["col"])
            arrays = saved["data"], tuple(places)
        else:
            raise SrffError(f"{file} holds a sparse matrix in the {form} form; save it as CSR")
        return checked_matrix(form, arrays, saved["shape"].tolist(), str(file))
