"""This module reads netCDF-3 with SciPy, and passes netCDF-4 on to the HDF5 reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.formats.array_groups import (
    choose_array,
    column_labels,
    data_shapes,
    stored_part,
    unpacked,
    with_text_decoded,
)
from srff_dask.io.formats.hdf5 import open_hdf5
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_arrays import packing_of
from srff_dask.io.stored_file import READ_AHEAD_BYTES, StoredFile, cached

# SciPy's file and variable objects use these names, so netCDF attributes with them are dropped.
_RESERVED_NAMES = {
    "data",
    "dimensions",
    "variables",
    "mode",
    "filename",
    "fp",
    "maskandscale",
    "close",
}


def open_netcdf(file: StoredFile, request: ReadRequest) -> Partition:
    name, used = request.options.array, request.asked
    if file.head(3) != b"CDF":
        return open_hdf5(file, request)
    with _opened(file) as dataset:
        # Nothing here may refer to the mapped file once it is closed.
        variables = {path: _described(dataset, path) for path in dataset.variables}
    if name is None or name not in variables:
        numeric = {path: v for path, v in variables.items() if v.dtype.kind != "S"}
        dimensions = {dimension for v in variables.values() for dimension in v.dimensions}
        name = choose_array(data_shapes(numeric, dimensions), name, str(file), used=used)
    variable, source = variables[name], f"{file}, array {name!r}"
    part = stored_part(partial(_rows, file, name), variable.shape, variable.dtype, source)
    if coordinate := variables.get(dimension := variable.dimensions[1]):
        values = _rows(file, dimension, 0, part.n_columns)
        part = replace(part, names=column_labels(values, part.n_columns, coordinate.attrs))
    part = replace(part, read_array=partial(_read_array, file))
    return unpacked(part, variable.attrs, source, is_netcdf=True)


def _read_array(file: StoredFile, name: str) -> np.ndarray | None:
    """Return a whole variable, unpacked and with rows of characters as text, if there is one."""
    with _opened(file) as dataset:
        if name not in dataset.variables:
            return None
        attrs, values = _described(dataset, name).attrs, np.array(dataset.variables[name].data)
    if values.dtype.kind == "S":
        return with_text_decoded(values.view(f"S{values.shape[1]}") if values.ndim == 2 else values)
    values = values.astype(values.dtype.newbyteorder("="))
    packing = packing_of(values.dtype, attrs, f"{file}, array {name!r}", is_netcdf=True)
    return np.atleast_1d(values if packing is None else packing.unpack(values))


def _described(dataset: Any, name: str) -> SimpleNamespace:
    """Return a variable's shape, dtype, dimensions and attributes, with no view of the file."""
    variable = dataset.variables[name]
    return SimpleNamespace(
        shape=variable.shape,
        dtype=variable.data.dtype,
        dimensions=variable.dimensions,
        attrs=dict(variable._attributes),
    )


@contextmanager
def _opened(file: StoredFile) -> Iterator[Any]:
    with file.unchanged():
        if file.local_path is None:
            yield _loaded(file)
            return
        with file.open() as stream, _parsed(stream, file, mapped=True) as dataset:
            yield dataset


@cached()
def _loaded(file: StoredFile) -> Any:
    """Return all variables of a file that cannot be mapped, which SciPy reads all at once."""
    with file.open(read_ahead=READ_AHEAD_BYTES) as stream:
        return SimpleNamespace(variables=dict(_parsed(stream, file, mapped=False).variables))


def _parsed(stream: Any, file: StoredFile, mapped: bool) -> Any:
    """Return SciPy's reader for the stream, which is memory-mapped if `mapped`."""
    from scipy.io import netcdf_file

    class Reader(netcdf_file):
        def _read_att_array(self) -> dict[str, Any]:
            # SciPy sets each attribute on its own objects, where these would replace a member.
            return {k: v for k, v in super()._read_att_array().items() if k not in _RESERVED_NAMES}

    try:
        return Reader(stream, mmap=mapped)
    except (ValueError, IndexError, KeyError):
        pass
    raise SrffError(f"{file} is a truncated or damaged netCDF file; copy or write it again")


def _rows(file: StoredFile, name: str, start: int, stop: int) -> np.ndarray:
    with _opened(file) as dataset:
        return np.array(dataset.variables[name].data[start:stop])
