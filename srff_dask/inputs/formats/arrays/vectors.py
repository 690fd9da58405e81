"""One value a row, kept in an array of its own beside the matrix: a y beside an X."""

from typing import Any

import numpy as np

from srff_dask.inputs.formats.stored_file import StoredFile, reading
from srff_dask.tables.labels import name_of
from srff_dask.tables.stored.whole import read_stored


def read_vector(file: StoredFile, format: str, name: str) -> np.ndarray | None:
    """All of the array, or None if the file has none of this name."""
    if format == "npz":
        with file.open(read_ahead=True) as stream, np.load(stream) as saved:
            return _decoded(saved[name]) if name in saved else None
    if format == "zarr":
        from srff_dask.inputs.formats.arrays.zarr_arrays import open_root

        with reading(file.root, str(file)):
            root = open_root(file)
            return _member(root, name, str(file)) if hasattr(root, "members") else None
    if format in ("hdf5", "netcdf") and file.head(3) != b"CDF":
        from srff_dask.inputs.formats.arrays.hdf5 import opened

        with opened(file) as root:
            return _member(root, name, str(file))
    return None


def _member(root: Any, name: str, source: str) -> np.ndarray | None:
    node = root.get(name)
    if node is None and "obs" in root:  # where AnnData keeps what it knows of each row
        node = root.get(f"obs/{name}")
    if node is None:
        return None
    if hasattr(node, "shape"):
        return _decoded(read_stored(node, source))
    if name_of(node.attrs.get("encoding-type")) != "categorical":
        return None
    categories = _decoded(node["categories"][...])
    return np.array([*categories.tolist(), None], object)[node["codes"][...]]


def _decoded(values: np.ndarray) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.dtype.kind in "OST":
        return np.array([name_of(value) for value in values.ravel().tolist()], object)
    return values
