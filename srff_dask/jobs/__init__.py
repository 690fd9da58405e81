"""This package runs the jobs that go over all the rows of an input, as Dask graphs."""
