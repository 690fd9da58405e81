"""Files of arrays: NumPy, zarr, HDF5, netCDF and AnnData."""
