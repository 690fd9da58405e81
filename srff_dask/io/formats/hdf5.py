"""This module reads HDF5 datasets from h5py objects and files, including netCDF-4 and .h5ad."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.io.columns import name_of
from srff_dask.io.formats import array_groups
from srff_dask.io.formats.array_groups import (
    choose_array,
    column_labels,
    data_shapes,
    stored_part,
    unpacked,
)
from srff_dask.io.locations import Location
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_arrays import (
    check_sources,
    check_whole,
    is_netcdf,
    lies_on_disk,
    open_path,
)
from srff_dask.io.stored_file import StoredFile, reading


def open_hdf5(file: StoredFile, request: ReadRequest) -> Partition:
    name, used = request.options.array, request.asked
    with opened(file) as root:
        name = _chosen(root, name, str(file), used)
        node, source = root[name], f"{file}, array {name!r}"
        if "pandas_type" in node.parent.attrs:
            raise SrffError(
                f"{file} is a pandas table, which keeps its columns in several arrays; "
                "save it as Parquet"
            )
        if array_groups.sparse_form(node):
            for member in array_groups.MEMBERS:
                check_whole(node[member], source, bool(file.local_path))
            part = array_groups.sparse_group_part(partial(_sparse_group, file, name), node, source)
        else:
            part = _part(partial(_file_rows, file, name), node, source, bool(file.local_path))
            has_scales = "DIMENSION_LIST" in node.attrs
            rows, scales = (node.dims[axis].values() if has_scales else None for axis in (0, 1))
            # netCDF-4 does not lengthen a variable when another along its dimension grows.
            if rows and (declared := len(rows[0])) > len(node):
                tell(
                    f"{source} has {len(node):,} of the {declared:,} rows of its dimension; "
                    "the others were never written, and are left out"
                )
            part = replace(part, names=column_labels(scales[0], part.n_columns) if scales else None)
        part = array_groups.with_variable_names(part, root, name)
    return replace(part, read_array=partial(_read_array, file))


def _read_array(file: StoredFile, name: str) -> np.ndarray | None:
    with opened(file) as root:
        return array_groups.array_in(root, name, str(file))


def _chosen(root: Any, name: str | None, source: str, used: frozenset[str]) -> str:
    """Return the path of the dataset that was named, or else of the file's one data matrix."""
    found = None if name is None else root.get(name)
    if name is not None and (hasattr(found, "shape") or array_groups.sparse_form(found)):
        return name
    nodes: dict[str, Any] = {}
    root.visititems(nodes.__setitem__)
    if array_groups.is_anndata(root):
        return array_groups.choose_matrix(nodes, name, source)
    datasets = {path: node for path, node in nodes.items() if hasattr(node, "shape")}
    # MATLAB keeps the contents of its cell arrays under #refs#.
    datasets = {path: node for path, node in datasets.items() if not path.startswith("#refs#")}
    dimensions = {
        path.rpartition("/")[2]
        for path, node in datasets.items()
        if name_of(node.attrs.get("CLASS")) == "DIMENSION_SCALE"
    }
    return choose_array(data_shapes(datasets, dimensions), name, source, used=used)


def dataset_part(dataset: Any) -> Partition:
    """Return the partition of an open h5py dataset, flushed so that workers see its values."""
    if dataset.file.mode != "r":
        dataset.file.flush()
    place = dataset_location(dataset)
    source = f"{place or 'the h5py file'}, array {dataset.name!r}"
    return _part(_DatasetReader(dataset, place, dataset.name), dataset, source, bool(place))


def dataset_location(dataset: Any) -> Location | None:
    return Location.parse(dataset.file.filename) if lies_on_disk(dataset) else None


def _part(reader: Any, dataset: Any, source: str, is_on_disk: bool) -> Partition:
    """Return the checked and decoded partition of a dataset that `reader(start, stop)` reads."""
    order = -1 if _is_transposed(dataset) else 1
    shape, chunks = (dataset.shape or ())[::order], dataset.chunks and dataset.chunks[::order]
    # Only a filtered (such as compressed) chunk must be read whole, so only those shape the blocks.
    chunk_rows = chunks[0] if _filters(dataset) else 1
    part = stored_part(reader, shape, dataset.dtype, source, chunks, chunk_rows)
    if order < 0 and name_of(dataset.attrs["MATLAB_class"]) == "char":
        raise SrffError(f"{source} is MATLAB text, not numbers; choose another with --array")
    _load_filters(dataset, source)
    check_whole(dataset, source, is_on_disk)
    return unpacked(part, dataset.attrs, source, is_netcdf(dataset))


def _is_transposed(dataset: Any) -> bool:
    """Return whether MATLAB wrote the dataset, since it writes its columns as HDF5's rows."""
    return "MATLAB_class" in dataset.attrs


def _filters(dataset: Any) -> list[tuple[Any, ...]]:
    """Return the code, flags, settings and name of each HDF5 filter, such as a compression."""
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(i) for i in range(settings.get_nfilters())]


def _load_filters(dataset: Any, source: str) -> None:
    """Load the plugins that decompress the dataset, or say which one is missing."""
    from h5py.h5z import filter_avail

    if dataset.is_virtual:  # which does not tell how its sources are compressed
        with suppress(ImportError):
            import_module("hdf5plugin")
    for code, _, _, description in _filters(dataset):
        if not filter_avail(code):
            name = name_of(description).partition(";")[0] or f"filter {code}"
            import_extra(
                "hdf5plugin", "hdf5", f"{source} is compressed with {name}, and reading it"
            )
            if not filter_avail(code):
                raise SrffError(
                    f"{source} is compressed with {name}, which hdf5plugin does not have; "
                    "point HDF5_PLUGIN_PATH at its plugin, or write the file again with gzip"
                )


def _rows(dataset: Any, start: int, stop: int, source: str, is_on_disk: bool) -> np.ndarray:
    """Return these rows, after checking that this process too has the plugins and source files."""
    _load_filters(dataset, source)
    if dataset.is_virtual:
        check_sources(dataset, range(start, stop), source, is_on_disk)
    return dataset[:, start:stop].T if _is_transposed(dataset) else dataset[start:stop]


@contextmanager
def opened(file: StoredFile) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", "reading HDF5")
    if file.local_path is None:
        with file.open() as stream, h5py.File(stream, "r") as root:
            yield root
        return
    with reading(file.root, str(file)), open_path(h5py, file.local_path) as root:
        yield root


@contextmanager
def _sparse_group(file: StoredFile, name: str) -> Iterator[Any]:
    with file.unchanged(), opened(file) as root:
        for member in array_groups.MEMBERS:
            _load_filters(root[name][member], str(file))
        yield root[name]


def _file_rows(file: StoredFile, name: str, start: int, stop: int) -> np.ndarray:
    with file.unchanged(), opened(file) as root:
        return _rows(root[name], start, stop, str(file), bool(file.local_path))


@dataclass(frozen=True)
class _DatasetReader:
    """This reader uses the caller's open dataset, or its file if closed or on a worker."""

    dataset: Any
    place: Location | None
    name: str

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self.dataset:
            return _rows(self.dataset, start, stop, self.name, bool(self.place))
        if self.place is None:
            raise SrffError(
                "the h5py dataset is closed or in another process, and has no file on disk to "
                "reopen; open it from a path, or pass dataset[:]"
            )
        return _file_rows(StoredFile(self.place, self.place.address), self.name, start, stop)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (None, self.place, self.name)
