"""Work over all the rows of an input, as Dask graphs."""
