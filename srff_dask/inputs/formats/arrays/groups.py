"""Choosing the array in a file that holds several, whether they are h5py's or zarr's."""

import posixpath
from collections.abc import Mapping
from typing import Any

from srff_dask.errors import SrffError, tell
from srff_dask.inputs.columns import listed, quoted
from srff_dask.tables.labels import name_of

Shapes = Mapping[str, tuple[int, ...]]
# By the CF conventions, these attributes name arrays that describe the data and are not data.
_NAMING_AUXILIARIES = ("bounds", "climatology", "coordinates", "grid_mapping")


def choose_array(
    shapes: Shapes, asked_for: str | None, source: str, default: str | None = None
) -> str:
    """The default, or the one 2-D array, where the user named none; else an error listing them."""
    matrices = sorted(name for name, shape in shapes.items() if len(shape) == 2)
    if asked_for is None and (default in matrices or len(matrices) == 1):
        chosen = default if default in matrices else matrices[0]
        if others := sorted(name for name in shapes if name != chosen and shapes[name]):
            tell(
                f"{source} holds several arrays: {quoted(chosen)} is read and {listed(others)} "
                "left out; choose with --array"
            )
        return chosen
    if matrices:
        remedy = f"its 2-D arrays are {listed(matrices)}; choose one with --array"
    elif shapes:
        remedy = f"none of {listed(sorted(shapes))} is 2-D; store one sample a row"
    else:
        remedy = "no array can be listed in it; name one with --array"
    if asked_for is None:
        raise SrffError(f"{source} does not hold exactly one 2-D array: {remedy}")
    raise SrffError(f"{source} has no array {quoted(asked_for)}: {remedy}")


def data_shapes(arrays: Mapping[str, Any], dimensions: set[str]) -> Shapes:
    """The shapes of the arrays that are data: no coordinates, and no bounds of coordinates."""
    auxiliary = dimensions | {
        name
        for array in arrays.values()
        for attribute in _NAMING_AUXILIARIES
        for name in name_of(array.attrs.get(attribute, "")).split()
    }
    shapes = {path: tuple(array.shape or ()) for path, array in arrays.items()}
    return {
        path: shape
        for path, shape in shapes.items()
        if posixpath.basename(path)
        not in (auxiliary if len(shape) != 2 else auxiliary - dimensions)
    }


def column_labels(coordinate: Any, width: int) -> tuple[str, ...] | None:
    """A coordinate's values as column names, if they are text and cannot pass for positions."""
    if getattr(coordinate, "shape", None) != (width,) or coordinate.dtype.kind not in "OSUT":
        return None
    labels = tuple(map(name_of, coordinate[:].tolist()))
    is_ambiguous = any(label.isdecimal() and int(label) < width for label in labels)
    return None if is_ambiguous else labels
