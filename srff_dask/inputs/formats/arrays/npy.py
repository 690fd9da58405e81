""".npy files, read at positions: a memory map would grow to the size of the file."""

from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.parts import Part, array_part, check_stored_matrix


def open_npy(file: StoredFile) -> Part:
    with file.open() as stream:
        shape, by_columns, dtype = read_header(stream, str(file))
        offset = stream.tell()
        stream.seek(offset - 1)
        # NumPy would read such a file, with every value shifted.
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
    """The shape, whether the values lie column by column, and the dtype."""
    start = stream.read(npy_format.MAGIC_LEN)
    if not start.startswith(npy_format.MAGIC_PREFIX):
        raise SrffError(f"{source} is not a .npy file; write it with numpy.save, or give --format")
    if start.endswith(b"\1\0"):
        return npy_format.read_array_header_1_0(stream)
    return npy_format.read_array_header_2_0(stream)


@dataclass(frozen=True)
class _NpyReader:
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
        stream.seek(self.offset + first * self.dtype.itemsize)
        if stream.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise self.file.changed()
