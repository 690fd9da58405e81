"""Moved to `arrays.zarr_arrays`."""

from srff_dask.inputs.formats.arrays.zarr_arrays import with_absolute_path as with_absolute_path
from srff_dask.inputs.formats.arrays.zarr_arrays import zarr_location as zarr_location
from srff_dask.inputs.formats.arrays.zarr_arrays import zarr_part as zarr_part
