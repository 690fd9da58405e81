"""The caller's Dask arrays: one chunk along columns, known sizes, and where they read from."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode

from srff_dask.blocks import is_sparse
from srff_dask.errors import SrffError
from srff_dask.inputs.containers.memory import dtype_with_nan, memory_map_under, unmasked
from srff_dask.inputs.graph import check_matrix
from srff_dask.inputs.rows import Rows
from srff_dask.locations import Location

# xarray wraps a stored array in about this many layers of indexing and decoding.
_DEEPEST_WRAPPING = 10


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def dask_rows(X: da.Array, known_sizes: bool) -> Rows:
    check_matrix(X.shape, X.dtype)
    sources = tuple(dict.fromkeys(_sources(X)))
    if math.isnan(X.shape[1]):
        if not known_sizes:
            raise SrffError("the input's width is unknown; call compute_chunk_sizes() on it first")
        X = with_known_sizes(X)
    is_masked = isinstance(X._meta, np.ma.MaskedArray)
    if is_masked or is_sparse(X._meta) or X.numblocks[1] > 1:
        dtype = dtype_with_nan(X.dtype) if is_masked else X.dtype
        X = da.blockwise(
            _joined,
            "ik",
            X,
            "ij",
            new_axes={"k": X.shape[1]},
            align_arrays=False,
            meta=_meta_like(X, dtype),
        )
    return Rows(X, sources=sources)


def with_known_sizes(X: da.Array) -> da.Array:
    if any(map(math.isnan, X.shape)):
        # compute_chunk_sizes works in place, so it gets an array of its own.
        X = da.Array(X.dask, X.name, X.chunks, meta=X._meta).compute_chunk_sizes()
        check_matrix(X.shape, X.dtype)
    return X


def take_columns(X: da.Array, positions: Sequence[int]) -> da.Array:
    chunks = (X.chunks[0], (len(positions),))
    return X.map_blocks(_taken, np.asarray(positions), chunks=chunks, meta=_meta_like(X, X.dtype))


def _meta_like(X: da.Array, dtype: np.dtype) -> Any:
    if is_sparse(X._meta):
        return scipy.sparse.csr_array((0, 0), dtype=dtype)
    return np.empty((0, 0), dtype)


def _taken(block: Any, positions: np.ndarray) -> Any:
    return block[:, positions]


def _joined(blocks: list[Any]) -> Any:
    if any(map(is_sparse, blocks)):
        blocks = [scipy.sparse.csr_array(block) for block in blocks]
        return blocks[0] if len(blocks) == 1 else scipy.sparse.hstack(blocks, format="csr")
    return np.concatenate([unmasked(block) for block in blocks], axis=1)


def _sources(X: da.Array) -> Iterator[Location]:
    # An array that a graph reads lies in a layer of its own, or is an argument of a blockwise
    # layer. One value from each layer is enough, so a large graph is never built or walked.
    for layer in getattr(X.dask, "layers", {}).values():
        if isinstance(layer, MaterializedLayer):
            values = [next(iter(layer.mapping.values()), None)]
        else:
            values = [value for value, index in getattr(layer, "indices", ()) if index is None]
            values += getattr(getattr(layer, "task", None), "args", ())
        for value in values:
            if place := location_of(value.value if isinstance(value, DataNode) else value):
                yield place


def places_read(X: da.Array) -> list[Location]:
    """A slower search than `_sources`: all that the first and the last block's tasks refer to."""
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
    for _ in range(_DEEPEST_WRAPPING):
        if is_instance(array, "zarr", "Array"):
            from srff_dask.inputs.formats.zarr_arrays import zarr_location

            return zarr_location(array)
        if is_instance(array, "h5py", "Dataset"):
            from srff_dask.inputs.formats.hdf5 import dataset_location

            return dataset_location(array) if array else None
        if not type(array).__module__.startswith("xarray"):
            break
        array = getattr(array, "array", getattr(array, "_array", None))
    mapping = memory_map_under(array)
    return Location.parse(mapping.filename) if mapping is not None and mapping.filename else None
