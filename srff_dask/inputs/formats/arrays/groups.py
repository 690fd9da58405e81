"""Choosing the array inside a zarr group or an HDF5 file."""

from collections.abc import Mapping
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.inputs.columns import listed, quoted


def only_matrix(arrays: Mapping[str, Any], asked_for: str | None, source: str) -> str:
    """The name of the one 2-D array, for a user who named none; else an error listing them."""
    matrices = sorted(name for name, array in arrays.items() if len(array.shape or ()) == 2)
    if asked_for is None and len(matrices) == 1:
        return matrices[0]
    if matrices:
        remedy = f"its 2-D arrays are {listed(matrices)}; choose one with --array"
    elif arrays:
        remedy = f"none of {listed(sorted(arrays))} is 2-D; store one sample a row"
    else:
        remedy = "no array can be listed in it; name one with --array"
    if asked_for is None:
        raise SrffError(f"{source} does not hold exactly one 2-D array: {remedy}")
    raise SrffError(f"{source} has no array {quoted(asked_for)}: {remedy}")
