"""What a zarr array or an HDF5 dataset means by its values, and whether it has them all."""
