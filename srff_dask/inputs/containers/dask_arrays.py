"""The caller's Dask arrays, and where they read from."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import scipy.sparse

from srff_dask.blocks import as_array, check_two_dimensional, is_instance, is_sparse
from srff_dask.errors import SrffError
from srff_dask.inputs.containers.mapped import memory_map_under
from srff_dask.inputs.formats.arrays.hdf5 import dataset_location
from srff_dask.inputs.lazy_blocks import DaskBlocks
from srff_dask.inputs.table import Table
from srff_dask.locations import Location
from srff_dask.tables.cells import cut_columns
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import kind_of_dtype
from srff_dask.tables.stored.beneath import as_meant, unwrapped, values_read
from srff_dask.tables.stored.packing import MISREAD_PACKING


def dask_table(X: da.Array, may_compute: bool) -> Table:
    check_two_dimensional(X.shape)
    sources = tuple(dict.fromkeys(filter(None, map(location_of, values_read(X)))))
    given, X = X, as_meant(X, location_of)
    if math.isnan(X.shape[1]):
        if not may_compute:
            raise SrffError("the input's width is unknown; call compute_chunk_sizes() on it first")
        # compute_chunk_sizes works in place, so it gets an array of its own.
        X = da.Array(X.dask, X.name, X.chunks, meta=X._meta).compute_chunk_sizes()
    kind = replace(kind_of_dtype(X.dtype), is_nullable=np.ma.isMaskedArray(X._meta))
    misread = () if X.name == given.name else (MISREAD_PACKING,)
    kinds = (kind,) * X.shape[1]
    return Table(Header(X.shape[1]), kinds, partial(_open, X), X.shape[0], sources, misread)


def _open(X: da.Array, positions: Sequence[int] | None, _: frozenset[int]) -> DaskBlocks:
    is_plain = type(X._meta) is np.ndarray and X.dtype.kind in "biuf"
    is_ready = is_plain and positions is None and X.numblocks[1] == 1
    prepare = partial(_joined, X.shape[1], positions)
    return DaskBlocks(X, prepare, is_sparse(as_array(X._meta)), is_ready)


def _joined(width: int, positions: Sequence[int] | None, pieces: list[Any]) -> Any:
    pieces = list(map(as_array, pieces))
    if any(map(is_sparse, pieces)):
        block = scipy.sparse.hstack(list(map(scipy.sparse.csr_array, pieces)), format="csr")
    else:
        join = np.ma.hstack if any(map(np.ma.isMaskedArray, pieces)) else np.hstack
        block = pieces[0] if len(pieces) == 1 else join(pieces)
    if block.shape[1:] != (width,):
        raise SrffError(
            f"a block of the input has shape {block.shape}, but its Dask array declares "
            f"{width} columns; correct the array's chunks"
        )
    return cut_columns(block, positions)


def places_read(X: da.Array) -> list[Location]:
    """A slower search than `values_read`: all that the first and last blocks' tasks refer to."""
    keys = [(X.name, index, 0) for index in {0, X.numblocks[0] - 1}]
    finder = _PlaceFinder()
    for task in dict(X.dask.cull(set(keys))).values():
        with suppress(Exception):  # whatever cannot be pickled stays unsearched
            finder.dump(task)
    return finder.places


class _PlaceFinder(cloudpickle.Pickler):
    """Pickling is the one walk that reaches into closures and fused tasks alike."""

    def __init__(self) -> None:
        super().__init__(SimpleNamespace(write=lambda _: None))
        self.places: list[Location] = []

    def persistent_id(self, value: Any) -> int | None:
        if place := location_of(value):
            self.places.append(place)
        return 0 if place or isinstance(value, np.ndarray) else None


def location_of(array: Any) -> Location | None:
    """Where a memory map, zarr array or h5py dataset lies, also inside xarray's wrappers."""
    array = unwrapped(array)
    if is_instance(array, "zarr", "Array"):
        from srff_dask.inputs.formats.arrays.zarr_arrays import zarr_location

        return zarr_location(array)
    if is_instance(array, "h5py", "Dataset"):
        return dataset_location(array) if array else None
    mapping = memory_map_under(array)
    return Location.parse(mapping.filename) if mapping is not None and mapping.filename else None
