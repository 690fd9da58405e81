"""A zarr array or an h5py dataset, checked or read at one go."""

from typing import Any

import numpy as np

from srff_dask.blocks import is_instance, number_dtype
from srff_dask.errors import SrffError, tell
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
    # In zarr 2, xarray keeps _FillValue as the fill value, and null where there is none.
    is_from_xarray = "_ARRAY_DIMENSIONS" in attrs and getattr(array, "metadata", None)
    fill = array.metadata.fill_value if is_from_xarray and array.metadata.zarr_format == 2 else None
    if fill is not None and array.dtype.kind in "iuf" and "_FillValue" not in attrs:
        attrs["_FillValue"] = fill
        if not fill and "scale_factor" not in attrs:
            tell(
                "the zarr array has a fill_value of 0, so every 0 in it is a gap, as xarray reads "
                "it; if zeros are values, write it with fill_value=None"
            )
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
    values = values.T if "MATLAB_class" in array.attrs else values
    return values if packing is None else packing.unpack(values)
