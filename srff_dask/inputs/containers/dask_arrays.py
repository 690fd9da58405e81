"""The caller's Dask arrays, and where they read from."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode

from srff_dask.blocks import as_array, check_two_dimensional, is_instance, is_sparse
from srff_dask.errors import SrffError, tell
from srff_dask.inputs.containers.mapped import memory_map_under
from srff_dask.inputs.formats.arrays.hdf5 import dataset_location
from srff_dask.inputs.lazy_blocks import DaskBlocks
from srff_dask.inputs.table import Table
from srff_dask.locations import Location
from srff_dask.tables.cells import cut_columns
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import kind_of_dtype
from srff_dask.tables.raw import has_packing
from srff_dask.tables.stored.whole import check_complete, is_closed, is_stored

# xarray wraps a stored array in about this many layers of indexing and decoding.
_DEEPEST_WRAPPING = 10
# from_array and from_zarr make one layer that holds the array, and one that cuts it up.
_LAYERS_OF_A_READ = 2


def dask_table(X: da.Array, may_compute: bool) -> Table:
    check_two_dimensional(X.shape)
    found = {id(value): value for value in _values_read(X)}.values()
    sources = tuple(dict.fromkeys(filter(None, map(location_of, found))))
    is_only_read = len(getattr(X.dask, "layers", ())) <= _LAYERS_OF_A_READ
    for value in found:
        if not is_stored(array := unwrapped(value)) or is_closed(array):
            continue
        check_beneath(array, is_read_whole=is_only_read and array.shape == X.shape)
        if array is value and array.dtype == X.dtype and has_packing(array):
            tell(
                "Dask reads this array as it is stored, without its scale_factor or _FillValue; "
                "pass the zarr array or h5py dataset itself, or open it with xarray"
            )
    if math.isnan(X.shape[1]):
        if not may_compute:
            raise SrffError("the input's width is unknown; call compute_chunk_sizes() on it first")
        # compute_chunk_sizes works in place, so it gets an array of its own.
        X = da.Array(X.dask, X.name, X.chunks, meta=X._meta).compute_chunk_sizes()
    kind = replace(kind_of_dtype(X.dtype), is_nullable=np.ma.isMaskedArray(X._meta))
    return Table(Header(X.shape[1]), (kind,) * X.shape[1], partial(_open, X), X.shape[0], sources)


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


def check_beneath(array: Any, is_read_whole: bool) -> None:
    """Of a stored array that another library reads. The caller may have cut away what is absent."""
    try:
        check_complete(array, str(location_of(array) or "the stored array"))
    except SrffError as error:
        if is_read_whole:
            raise
        tell(str(error))


def _values_read(X: da.Array) -> Iterator[Any]:
    # An array that a graph reads lies in a layer of its own, or is an argument of a blockwise
    # layer. One value from each layer is enough, so a large graph is never built or walked.
    for layer in getattr(X.dask, "layers", {}).values():
        if isinstance(layer, MaterializedLayer):
            values = [next(iter(layer.mapping.values()), None)]
        else:
            values = [value for value, index in getattr(layer, "indices", ()) if index is None]
            values += getattr(getattr(layer, "task", None), "args", ())
        for value in values:
            yield value.value if isinstance(value, DataNode) else value


def places_read(X: da.Array) -> list[Location]:
    """A slower search than `_values_read`: all that the first and last blocks' tasks refer to."""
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


def unwrapped(array: Any) -> Any:
    """The array inside xarray's wrappers."""
    for _ in range(_DEEPEST_WRAPPING):
        if not type(array).__module__.startswith("xarray"):
            break
        array = getattr(array, "array", getattr(array, "_array", None))
    return array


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
