"""From one block of any container to numbers. Nothing here knows Dask."""
