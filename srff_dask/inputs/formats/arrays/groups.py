"""Choosing the array in a file that holds several, whether they are h5py's or zarr's."""

import posixpath
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.inputs.columns import listed, quoted
from srff_dask.tables.labels import name_of, numeral

Shapes = Mapping[str, tuple[int, ...]]
# By the CF conventions, these attributes name arrays that describe the data and are not data.
_NAMING_AUXILIARIES = ("bounds", "climatology", "coordinates", "grid_mapping")


def choose_array(
    shapes: Shapes,
    asked_for: str | None,
    source: str,
    default: str | None = None,
    *,
    used: Collection[str] = (),
) -> str:
    """The default, or the one 2-D array, where the user named none; else an error listing them.

    `used` are names in lower case, such as a target's, that are not left out.
    """
    matrices = sorted(name for name, shape in shapes.items() if len(shape) == 2)
    if asked_for is None and (default in matrices or len(matrices) == 1):
        chosen = default if default in matrices else matrices[0]
        unused = (name for name in shapes if name != chosen and name.casefold() not in used)
        if others := sorted(name for name in unused if shapes[name]):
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
    shapes = {
        path: tuple(array.shape or ()) for path, array in arrays.items() if not _is_letters(array)
    }
    return {
        path: shape
        for path, shape in shapes.items()
        if posixpath.basename(path)
        not in (auxiliary if len(shape) != 2 else auxiliary - dimensions)
    }


def column_labels(coordinate: Any, width: int, attrs: Any = None) -> tuple[str, ...] | None:
    """A coordinate's values as column names, unless they could pass for positions."""
    shape = getattr(coordinate, "shape", None)
    if not shape or shape[0] != width or not (len(shape) == 1 or _is_letters(coordinate)):
        return None
    is_numeric, attrs = coordinate.dtype.kind in "iuf", getattr(coordinate, "attrs", attrs or {})
    # Times and packed numbers do not mean what is stored.
    if is_numeric and ("scale_factor" in attrs or " since " in name_of(attrs.get("units"))):
        return None
    if not is_numeric and coordinate.dtype.kind not in "OSUT":
        return None
    values = coordinate[:]
    if len(shape) == 2:
        values = np.ascontiguousarray(values).view(f"S{shape[1]}").ravel()
    labels = tuple(map(name_of, values.tolist()))
    spelt = (numeral(label) or label for label in labels)
    is_ambiguous = any(label.isdecimal() and int(label) < width for label in spelt)
    return None if is_ambiguous or (is_numeric and len(set(labels)) < width) else labels


def _is_letters(array: Any) -> bool:
    """netCDF's classic model keeps a text as a row of letters."""
    return len(array.shape or ()) == 2 and array.dtype == "S1"
