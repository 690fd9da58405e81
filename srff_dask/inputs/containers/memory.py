"""NumPy arrays, memory maps and SciPy sparse matrices, cut into blocks without a copy."""

import mmap
import os
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from srff_dask.inputs.formats.stored_file import reading
from srff_dask.inputs.graph import BLOCK_BYTES, Part, array_part, lazy_array
from srff_dask.inputs.rows import Rows
from srff_dask.locations import Location


def dense_rows(X: np.ndarray) -> Rows:
    is_masked = isinstance(X, np.ma.MaskedArray) and X.mask is not np.ma.nomask
    values = X if is_masked else np.asarray(X)
    dtype = dtype_with_nan(X.dtype) if is_masked else X.dtype
    part = array_part(unmasked, X.shape, dtype)
    mapping = memory_map_under(X)
    if mapping is not None and not is_masked and (reader := _mapped_reader(values, mapping)):
        part = replace(part, read=reader)
    else:
        part = replace(part, spans=[(values[start:stop],) for start, stop in part.spans])
    if mapping is None:
        return Rows(lazy_array([part]), in_memory=values)
    sources = (Location.parse(mapping.filename),) if mapping.filename else ()
    return Rows(lazy_array([part]), sources=sources)


def dtype_with_nan(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32)


def unmasked(block: Any) -> Any:
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(dtype_with_nan(block.dtype)), np.nan)
    return block


def memory_map_under(X: Any) -> np.memmap | None:
    """The memory map that X is, or is a view of."""
    while isinstance(X, np.ndarray):
        if isinstance(X, np.memmap) and isinstance(X.base, mmap.mmap):
            return X
        X = X.base
    return None


def _mapped_reader(view: np.ndarray, mapping: np.memmap) -> "_MappedReader | None":
    # Changes to a copy-on-write map are not in its file.
    if mapping.mode == "c" or not mapping.filename or not os.path.isfile(mapping.filename):
        return None
    offset = mapping.offset + view.ctypes.data - mapping.ctypes.data
    place = Location.parse(mapping.filename)
    return _MappedReader(place, offset, view.shape, view.strides, view.dtype)


@dataclass(frozen=True)
class _MappedReader:
    """Maps the file anew for each block, so that the pages it touched are let go."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with reading(self.place, str(self.place)):
            content = np.memmap(self.place.address, mode="r")
            whole = np.ndarray(self.shape, self.dtype, content, self.offset, self.strides)
            return whole[start:stop].copy()


def sparse_rows(X: Any) -> Rows:
    matrix = X.tocsr()
    n_rows, n_columns = matrix.shape
    entries = max(BLOCK_BYTES // (matrix.data.itemsize + matrix.indices.itemsize), 1)
    by_entries = np.searchsorted(matrix.indptr, np.arange(entries, matrix.nnz, entries))
    by_rows = np.arange(0, n_rows, entries)
    edges = np.unique(np.concatenate([by_entries, by_rows, [n_rows]])).tolist()
    spans = []
    for start, stop in pairwise(edges):
        # Slicing the matrix itself would copy it.
        pointers = matrix.indptr[start : stop + 1]
        stored = slice(pointers[0], pointers[-1])
        spans.append((matrix.data[stored], matrix.indices[stored], pointers, n_columns))
    part = Part(_csr_block, spans, np.diff(edges).tolist(), n_columns, matrix.dtype)
    meta = scipy.sparse.csr_array((0, 0), dtype=matrix.dtype)
    return Rows(lazy_array([part], meta), in_memory=matrix)


def _csr_block(data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, width: int) -> Any:
    shape = (len(pointers) - 1, width)
    return scipy.sparse.csr_array((data, indices, pointers - pointers[0]), shape=shape, copy=True)
