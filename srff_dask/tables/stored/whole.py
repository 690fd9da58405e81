"""A zarr array or an h5py dataset, checked or read at one go."""

from typing import Any

import numpy as np

from srff_dask.blocks import is_instance, number_dtype
from srff_dask.errors import SrffError
from srff_dask.tables.stored.hdf5_gaps import check_whole, lies_on_disk
from srff_dask.tables.stored.packing import Packing, packing_of
from srff_dask.tables.stored.zarr_gaps import check_chunks


def is_stored(X: Any) -> bool:
    return is_instance(X, "zarr", "Array") or is_instance(X, "h5py", "Dataset")


def is_closed(array: Any) -> bool:
    return is_instance(array, "h5py", "Dataset") and not array


def check_open(array: Any) -> None:
    if is_closed(array):
        raise SrffError("the h5py dataset's file is closed; pass the dataset while it is open")


def check_complete(array: Any, source: str) -> None:
    """Both libraries read what is absent as the fill value."""
    if is_instance(array, "zarr", "Array"):
        check_chunks(array, source)
    else:
        check_whole(array, source, lies_on_disk(array))


def attributes_of(array: Any) -> dict[str, Any]:
    attrs = dict(array.attrs)
    # In zarr 2, xarray keeps _FillValue as the fill value. A plain 0 there is only the default.
    fill = array.metadata.fill_value if "_ARRAY_DIMENSIONS" in attrs else None
    if fill is not None and (fill or "scale_factor" in attrs):
        attrs.setdefault("_FillValue", fill)
    return attrs


def is_netcdf(array: Any) -> bool:
    is_hdf5 = is_instance(array, "h5py", "Dataset")
    return is_hdf5 and ("_NCProperties" in array.file.attrs or "DIMENSION_LIST" in array.attrs)


def stored_packing(array: Any, source: str) -> Packing | None:
    if (dtype := number_dtype(array.dtype)) is None:
        return None
    return packing_of(dtype, attributes_of(array), source, is_netcdf(array))


def read_stored(array: Any, source: str) -> np.ndarray:
    """Of any shape, with its packing undone and NaN for its gaps."""
    check_open(array)
    check_complete(array, source)
    values, packing = np.asarray(array[...]), stored_packing(array, source)
    return values if packing is None else packing.unpack(values)
