"""`as_rows` under the name that it had, for the modules that have not moved over."""

from srff_dask.inputs.door import as_rows

__all__ = ["as_rows"]
