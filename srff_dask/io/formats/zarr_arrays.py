"""This module reads zarr arrays, which are given as objects or by address."""

import itertools
import math
import os
import pickle
import posixpath
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from srff_dask.errors import SrffError
from srff_dask.io.formats import array_groups, zarr_root
from srff_dask.io.formats.array_groups import (
    choose_array,
    column_labels,
    data_shapes,
    stored_part,
    unpacked,
)
from srff_dask.io.locations import Location
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_arrays import attributes_of, check_chunks, lost
from srff_dask.io.stored_file import StoredFile, cached, reading, zip_members


def open_zarr(file: StoredFile, request: ReadRequest) -> Partition:
    name, used = request.options.array, request.asked
    place, source = file.location, str(file)
    with reading(place, source):
        node = open_root(file)
        if isinstance(node, zarr.Array):
            if name is not None:
                raise SrffError(f"{file} is one array, not a group; leave out --array")
            part = zarr_part(node, place)
            return replace(part, names=column_labels(_coordinate_beside(node), part.n_columns))
        # A consolidated copy of the metadata goes stale when an array grows.
        root = zarr.open_group(node.store, path=node.path, mode="r", use_consolidated=False)
        name = _chosen(root, node, name, source, used)
        chosen: Any = root[name]
        if array_groups.sparse_form(chosen):
            for member in array_groups.MEMBERS:
                check_chunks(chosen[member], f"{source}/{name}/{member}")
            part = array_groups.sparse_group_part(partial(nullcontext, chosen), chosen, source)
        else:
            part = zarr_part(chosen, place)
            for dimension in filter(None, _dimensions(chosen)[1:]):
                coordinate = root.get(posixpath.join(posixpath.dirname(name), dimension))
                part = replace(part, names=column_labels(coordinate, part.n_columns))
        part = array_groups.with_variable_names(part, root, name)
    return replace(part, read_array=partial(_read_array, file))


def _read_array(file: StoredFile, name: str) -> np.ndarray | None:
    with reading(file.root, str(file)):
        return array_groups.array_in(open_root(file), name, str(file))


def open_root(file: StoredFile) -> Any:
    """Return the array or group at the top of a zarr folder, a zipped store or a URL."""
    place = file.location
    if file.stamp:
        if file.local_path is None:
            raise SrffError(f"{file} is a zipped zarr store; download or unpack it first")
        folder = zarr_root(zip_members(file))
        return zarr.open(ZipStore(file.local_path, mode="r"), path=folder, mode="r")
    if place.is_local:
        return zarr.open(LocalStore(place.address, read_only=True), mode="r")
    return zarr.open(_remote_store(place), mode="r")


def _remote_store(place: Location) -> FsspecStore:
    """Return a store that keeps no listing, by which s3fs would deny that later chunks exist."""
    options = {**place.storage_options, "use_listings_cache": False}
    return FsspecStore.from_url(place.address, options, read_only=True)


def _chosen(
    root: zarr.Group, listable: zarr.Group, name: str | None, source: str, used: frozenset[str]
) -> str:
    """Return the path of the array that was named, or else of the group's one data matrix.

    `root` and `listable` are the same group. Only `listable` uses consolidated metadata, so it can
    name its members even on a server that lists no folders.
    """
    found = None if name is None else root.get(name.strip("/"))
    if name is not None and (isinstance(found, zarr.Array) or array_groups.sparse_form(found)):
        return name.strip("/")
    nodes = dict(listable.members(max_depth=None))
    if array_groups.is_anndata(root):
        return array_groups.choose_matrix(nodes, name, source)
    arrays = {path: node for path, node in nodes.items() if isinstance(node, zarr.Array)}
    dimensions = {dimension for array in arrays.values() for dimension in _dimensions(array)}
    return choose_array(data_shapes(arrays, dimensions), name, source, used=used)


def _coordinate_beside(array: zarr.Array) -> Any:
    """Return the coordinate of the columns, where a path names a variable of an xarray store."""
    store, dimension = array.store, (*_dimensions(array), None, None)[1]
    if not (dimension and isinstance(store, LocalStore)):
        return None
    try:
        return zarr.open_array(
            LocalStore(store.root.parent, read_only=True), path=dimension, mode="r"
        )
    except (FileNotFoundError, ValueError):
        return None


def _dimensions(array: Any) -> Any:
    """Return the names of the axes, from zarr 3's metadata or from xarray's attribute."""
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get(
        "_ARRAY_DIMENSIONS", ()
    )


def zarr_part(array: zarr.Array, place: Location | None) -> Partition:
    source = str(place or "the zarr array")
    reader = _ZarrReader(with_absolute_path(array), place)
    files, chunk_rows = array.shards or array.chunks, (*array.chunks, 1)[0]
    part = stored_part(reader, array.shape, array.dtype, source, files, chunk_rows)
    check_chunks(array, source)
    return unpacked(part, attributes_of(array), source)


def with_absolute_path(array: zarr.Array) -> zarr.Array:
    """Return the same array, in a form that a worker with another working directory finds."""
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


@cached()
def _reconnected(reader: "_ZarrReader") -> zarr.Array:
    """Return the array with a connection and a zip file that no other process shares."""
    return pickle.loads(pickle.dumps(reader.opened))


@dataclass(frozen=True, eq=False)
class _ZarrReader:
    """This reader returns rows of a zarr array. In a forked process it opens its own connection."""

    opened: zarr.Array
    place: Location | None
    process: int = field(default_factory=os.getpid)

    @property
    def array(self) -> zarr.Array:
        is_shared = isinstance(self.opened.store, FsspecStore | ZipStore)
        return _reconnected(self) if is_shared and self.process != os.getpid() else self.opened

    def __reduce__(self) -> tuple[Any, ...]:
        return _ZarrReader, (self.opened, self.place)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self.place is None:
            return np.asarray(self.array[start:stop])
        with reading(self.place, str(self.place)):
            block = np.asarray(self.array[start:stop])
            # zarr fills in the chunks of a store that is gone, or that this worker cannot see.
            if self.place.is_local:
                os.stat(self.place.address)
            if self.array.metadata.fill_value is None:
                self._check_zeros(block, start)
        return block

    def _check_zeros(self, block: np.ndarray, start: int) -> None:
        """Refuse a block, read from row `start`, if any chunk of zeros in it is absent.

        Without a fill value, zarr reads an absent chunk as zeros. `check_chunks` misses that if the
        store cannot be listed, or has changed since.
        """
        height, width = self.array.chunks
        bands = range(start // height, math.ceil((start + len(block)) / height))
        for i, j in itertools.product(bands, range(math.ceil(block.shape[1] / width))):
            rows = slice(max(i * height - start, 0), (i + 1) * height - start)
            if not block[rows, j * width : (j + 1) * width].any():
                key = self.array.metadata.encode_chunk_key((i, j))
                if not sync((self.array.store_path / key).exists()):
                    raise lost(str(self.place), f"the chunk {key}")
