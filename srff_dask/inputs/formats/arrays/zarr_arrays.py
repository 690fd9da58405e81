"""zarr arrays, given as objects or by address."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.arrays.groups import only_matrix
from srff_dask.inputs.formats.stored_file import StoredFile, reading
from srff_dask.inputs.graph import Part, array_part, check_stored_matrix
from srff_dask.locations import Location


def open_zarr(file: StoredFile, name: str | None) -> Part:
    place = file.location
    with reading(place, str(file)):
        options = None if place.is_local else dict(place.storage_options) or None
        store = LocalStore(place.address, read_only=True) if place.is_local else place.address
        # A consolidated copy of the metadata goes stale when an array grows.
        node = zarr.open(store, mode="r", storage_options=options)
        if isinstance(node, zarr.Group):
            fresh = zarr.open_group(node.store, mode="r", use_consolidated=False)
            node = _array_in(fresh, node, name, str(file))
        elif name is not None:
            raise SrffError(f"{file} is one array, not a group; leave out --array")
    check_stored_matrix(node.shape, node.dtype, str(file))
    return zarr_part(node, place)


def _array_in(group: zarr.Group, listable: zarr.Group, name: str | None, source: str) -> Any:
    if name is not None and isinstance(found := group.get(name.strip("/")), zarr.Array):
        return found
    members = listable.members(max_depth=None)
    arrays = {path: node for path, node in members if isinstance(node, zarr.Array)}
    return group[only_matrix(arrays, name, source)]


def zarr_part(array: zarr.Array, place: Location | None) -> Part:
    reader = _ZarrReader(with_absolute_path(array), place)
    return array_part(reader, array.shape, array.dtype, array.chunks[0])


def with_absolute_path(array: zarr.Array) -> zarr.Array:
    """The same array, for a worker with another working directory."""
    store: Any = array.store
    if isinstance(store, LocalStore) and not store.root.is_absolute():
        store = LocalStore(store.root.absolute(), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only and not os.path.isabs(store.path):
        store = ZipStore(os.path.abspath(store.path), mode="r")
        store._sync_open()
    else:
        return array
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def zarr_location(array: zarr.Array) -> Location | None:
    store = array.store
    if isinstance(store, LocalStore):
        return Location.parse(store.root / array.path)
    if isinstance(store, ZipStore):
        return Location.parse(store.path)
    if isinstance(store, FsspecStore):
        filesystem = getattr(store.fs, "sync_fs", store.fs)
        address = filesystem.unstrip_protocol(f"{store.path}/{array.path}")
        return Location.parse(address, filesystem.storage_options)
    return None


@dataclass(frozen=True)
class _ZarrReader:
    array: zarr.Array
    place: Location | None

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self.place is None:
            return np.asarray(self.array[start:stop])
        with reading(self.place, str(self.place)):
            block = np.asarray(self.array[start:stop])
            # zarr fills in the chunks of a store that is gone, or that this worker cannot see.
            if self.place.is_local:
                os.stat(self.place.address)
        return block
