"""Moved to `arrays.hdf5`."""

from srff_dask.inputs.formats.arrays.hdf5 import dataset_location as dataset_location
from srff_dask.inputs.formats.arrays.hdf5 import dataset_part as dataset_part
