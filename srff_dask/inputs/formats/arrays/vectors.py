"""One value a row, kept in an array of its own beside the matrix: a y beside an X."""

from typing import Any

import numpy as np

from srff_dask.blocks import with_none
from srff_dask.errors import SrffError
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
    if format in ("hdf5", "netcdf") and file.head(3) == b"CDF":
        from srff_dask.inputs.formats.arrays.netcdf import classic_variable

        values = classic_variable(file, name)
        return None if values is None else _decoded(values)
    if format in ("hdf5", "netcdf"):
        from srff_dask.inputs.formats.arrays.hdf5 import opened

        with opened(file) as root:
            return _member(root, name, str(file))
    return None


def _member(root: Any, name: str, source: str) -> np.ndarray | None:
    node = root.get(name)
    # AnnData keeps what it knows of each row in obs.
    if "obs" in root and not hasattr(root["obs"], "shape") and name in root["obs"]:
        node = node if getattr(node, "ndim", 0) == 1 else root["obs"][name]
    if node is None:
        obs = root.get("obs")
        # Before AnnData 0.7, obs was one array of records.
        if name not in (getattr(getattr(obs, "dtype", None), "names", None) or ()):
            return None
        labels = root.get(f"uns/{name}_categories")
        return _decoded(obs[...][name]) if labels is None else _labelled(obs[...][name], labels)
    if hasattr(node, "shape"):
        if (where := node.attrs.get("categories")) is not None:  # AnnData 0.7
            return _labelled(node[...], root[f"obs/{where}" if isinstance(where, str) else where])
        values = read_stored(node, source)
        is_matlab_vector = "MATLAB_class" in node.attrs and 1 in values.shape
        return _decoded(values.ravel() if is_matlab_vector else values)
    encoding = name_of(node.attrs.get("encoding-type"))
    if encoding == "categorical":
        return _labelled(node["codes"][...], node["categories"])
    if encoding.startswith("nullable-"):
        values, gaps = _decoded(node["values"][...]), np.asarray(node["mask"][...], bool)
        return with_none(values, gaps) if gaps.any() else values
    raise SrffError(f"{source} holds {name!r} as a group ({encoding}); name a column of values")


def _labelled(codes: np.ndarray, categories: Any) -> np.ndarray:
    """A code of −1 is a gap."""
    labels = categories if hasattr(categories, "shape") else categories["values"]
    return np.array([*_decoded(labels[...]).tolist(), None], object)[codes]


def _decoded(values: np.ndarray) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.dtype.kind in "OST":
        return np.array([name_of(value) for value in values.ravel().tolist()], object)
    return values
