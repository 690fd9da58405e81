"""HDF5 datasets, given as h5py objects or by address."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, import_extra
from srff_dask.inputs.formats.arrays.groups import only_matrix
from srff_dask.inputs.formats.stored_file import StoredFile, reading
from srff_dask.inputs.graph import Part, array_part, check_stored_matrix
from srff_dask.locations import Location


def open_hdf5(file: StoredFile, name: str | None) -> Part:
    h5py = import_extra("h5py", "hdf5", "reading HDF5")
    with _opened(file) as root:
        if name is None or not isinstance(root.get(name), h5py.Dataset):
            paths: list[str] = []
            root.visit(paths.append)
            datasets = {path: root[path] for path in paths if isinstance(root[path], h5py.Dataset)}
            name = only_matrix(datasets, name, str(file))
        dataset = root[name]
        if "pandas_type" in dataset.parent.attrs:
            raise SrffError(
                f"{file} is a pandas table, which keeps its columns in several arrays; "
                "save it as Parquet"
            )
        check_stored_matrix(dataset.shape or (), dataset.dtype, f"{file}, array {name!r}")
        return _part(_FileReader(file, name), dataset)


def dataset_part(dataset: Any) -> Part:
    if dataset.file.mode != "r":
        dataset.file.flush()
    return _part(_DatasetReader(dataset, dataset_location(dataset), dataset.name), dataset)


def dataset_location(dataset: Any) -> Location | None:
    file = dataset.file
    on_disk = file.driver not in ("core", "fileobj") and os.path.isfile(file.filename)
    return Location.parse(file.filename) if on_disk else None


def _part(reader: Any, dataset: Any) -> Part:
    # Uncompressed chunks can be read in part, so only compressed ones shape the blocks.
    chunk_rows = dataset.chunks[0] if dataset.compression else 1
    return array_part(reader, dataset.shape, dataset.dtype, chunk_rows)


@contextmanager
def _opened(file: StoredFile) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", "reading HDF5")
    if not file.root.is_local:
        with file.open() as stream, h5py.File(stream, "r") as root:
            yield root
        return
    with reading(file.root, str(file)):
        try:
            root = h5py.File(file.path, "r")
        except OSError:
            # The caller may hold the file open for writing, or its file system may lack locks.
            root = h5py.File(file.path, "r", locking=False)
        with root:
            yield root


@dataclass(frozen=True)
class _FileReader:
    file: StoredFile
    name: str

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with self.file.unchanged(), _opened(self.file) as root:
            return root[self.name][start:stop]


@dataclass(frozen=True)
class _DatasetReader:
    """Reads the caller's open dataset, or its file once that is closed or in another process."""

    dataset: Any
    place: Location | None
    name: str

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self.dataset:
            return self.dataset[start:stop]
        if self.place is None:
            raise SrffError(
                "the h5py dataset is closed or in another process, and has no file on disk to "
                "reopen; open it from a path, or pass dataset[:]"
            )
        with _opened(StoredFile(self.place, self.place.address)) as root:
            return root[self.name][start:stop]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (None, self.place, self.name)
