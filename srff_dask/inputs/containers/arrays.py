"""Any array or frame of the caller's, as rows."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import is_sparse
from srff_dask.errors import SrffError
from srff_dask.inputs.columns import Selection, names_at, string_names
from srff_dask.inputs.containers.dask_arrays import (
    dask_rows,
    is_instance,
    location_of,
    take_columns,
    with_known_sizes,
)
from srff_dask.inputs.containers.frames import dask_frame_rows, pandas_rows
from srff_dask.inputs.containers.memory import dense_rows, sparse_rows
from srff_dask.inputs.formats.hdf5 import dataset_part
from srff_dask.inputs.graph import BLOCK_BYTES, array_part, check_matrix, lazy_array
from srff_dask.inputs.rows import Rows
from srff_dask.locations import Location


def as_rows(X: Any, *, columns: Sequence[str] | None = None, known_sizes: bool = True) -> Rows:
    """X as a 2-D Dask array that is chunked by rows alone, in the dtype that it has.

    `columns` are the names that a rule was fitted on: an input with names is matched to them.
    Nothing is computed, except unknown row counts if `known_sizes` is set. Values are not checked.
    """
    selection = Selection(match=columns)
    if is_instance(X, "pandas", "DataFrame"):
        rows = pandas_rows(X, selection)
    elif is_instance(X, "dask.dataframe", "DataFrame"):
        rows = dask_frame_rows(X, selection)
    else:
        rows = _matched(X if isinstance(X, Rows) else _array_rows(X, known_sizes), selection)
    if known_sizes and np.isnan(rows.array.shape[0]):
        return replace(rows, array=with_known_sizes(rows.array))
    return rows


def _matched(rows: Rows, selection: Selection) -> Rows:
    positions = selection.positions(rows.columns, rows.n_columns, "the input")
    if positions is None:
        return rows
    whole: Any = rows.in_memory
    is_small = isinstance(whole, np.ndarray) and whole.nbytes <= BLOCK_BYTES
    return Rows(
        take_columns(rows.array, positions),
        names_at(rows.columns, positions),
        rows.sources,
        whole[:, positions] if is_small else None,
    )


def _array_rows(X: Any, known_sizes: bool) -> Rows:
    if isinstance(X, da.Array):
        return dask_rows(X, known_sizes)
    if is_instance(X, "xarray", "DataArray"):
        return _xarray_rows(X, known_sizes)
    if is_sparse(X):
        check_matrix(X.shape, X.dtype)
        return sparse_rows(X)
    if is_instance(X, "zarr", "Array"):
        from srff_dask.inputs.formats.zarr_arrays import zarr_part

        check_matrix(X.shape, X.dtype)
        place = location_of(X)
        return Rows(lazy_array([zarr_part(X, place)]), sources=(place,) if place else ())
    if is_instance(X, "h5py", "Dataset"):
        if not X:
            raise SrffError("the h5py dataset's file is closed; pass the dataset while it is open")
        check_matrix(X.shape or (), X.dtype)
        place = location_of(X)
        return Rows(lazy_array([dataset_part(X)]), sources=(place,) if place else ())
    values = X if isinstance(X, np.ndarray) else _converted(X)
    check_matrix(values.shape, values.dtype)
    return dense_rows(values)


def _converted(X: Any) -> np.ndarray:
    if isinstance(X, str | bytes | os.PathLike | Location):
        raise SrffError(
            "the input must be an array, not a path; open it first, for instance with "
            "numpy.load(path, mmap_mode='r'), zarr.open_array or pandas.read_csv, "
            "or give the path to the srff-dask command"
        )
    if is_instance(X, "dask.dataframe", "Series"):
        raise SrffError("the input must be 2-D with one sample a row; got a Series; use to_frame()")
    is_group = is_instance(X, "zarr", "Group") or is_instance(X, "h5py", "Group")
    if is_group or is_instance(X, "xarray", "Dataset"):
        raise SrffError(
            f"the input is a {type(X).__name__}, which holds several arrays; pass one, as X['name']"
        )
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise SrffError(f"the input's rows must all have one length ({error})") from None
    if values.ndim == 0:
        raise SrffError(f"the input must be a 2-D array or a dataframe; got {type(X).__name__}")
    return values


def _xarray_rows(X: Any, known_sizes: bool) -> Rows:
    check_matrix(X.shape, X.dtype)
    if X.chunks is not None or X.variable._in_memory:
        rows = _array_rows(X.data, known_sizes)
    else:
        chunk_rows = X.encoding.get("preferred_chunks", {}).get(X.dims[0], 1)
        part = array_part(_VariableReader(X.variable), X.shape, X.dtype, chunk_rows)
        place = location_of(X.variable._data)
        rows = Rows(lazy_array([part]), sources=(place,) if place else ())
    if not rows.sources and (source := X.encoding.get("source")):
        rows = replace(rows, sources=(Location.parse(source),))
    has_labels = X.dims[1] in X.coords
    return replace(rows, columns=string_names(X[X.dims[1]].values) if has_labels else None)


@dataclass(frozen=True, eq=False)
class _VariableReader:
    """Reads an xarray variable that is still on disk."""

    variable: Any

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.variable[start:stop].values
