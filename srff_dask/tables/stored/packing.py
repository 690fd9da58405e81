"""The CF conventions of netCDF, HDF5 and zarr: values that mark gaps, and packed integers.

xarray decodes most of this too, but not valid ranges or netCDF's default fill, and it would be
needed for every HDF5 or zarr array that has such an attribute.
"""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.tables.labels import name_of

MISREAD_PACKING = "its scale_factor and _FillValue"
# netCDF puts these where nothing was written to a variable that has no _FillValue.
_NETCDF_FILLS = {
    "f4": 9.9692099683868690e36,
    "f8": 9.9692099683868690e36,
    "i2": -32767,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
_APPLIED = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "_Unsigned"),
)


def packing_of(
    stored: np.dtype, attrs: Mapping[str, Any], source: str, is_netcdf: bool = False
) -> "Packing | None":
    """None if the values mean what they are."""
    given = {name: _numbers(attrs, name, source) for name in _APPLIED[:-1] if name in attrs}
    scale, offset = (given[name][0] if name in given else None for name in _APPLIED[:2])
    factors = [factor for factor in (scale, offset) if factor is not None]
    gaps = [gap for name in _APPLIED[2:4] for gap in given.get(name, ()) if not np.isnan(gap)]
    is_declared = bool(factors or gaps)
    if is_netcdf and "_FillValue" not in given:
        gaps += [fill for code, fill in _NETCDF_FILLS.items() if stored.newbyteorder("=") == code]
    # DAP servers, which have only unsigned bytes, say "false" where they mean signed ones.
    letter = {"itrue": "u", "ufalse": "i"}.get(
        stored.kind + name_of(attrs.get("_Unsigned")).lower()
    )
    is_respelt = letter is not None
    meant = np.dtype(f"{letter}{stored.itemsize}") if letter else stored
    limits = _valid_range(given, stored, meant, source)
    if not (factors or gaps or is_respelt or limits):
        return None
    is_plain = not (is_declared or is_respelt or limits)
    dtype = stored if is_plain else np.result_type(meant, np.float32, *factors)
    marks = tuple(_as_stored(gap, stored) for gap in gaps)
    # An attribute that is only NaN changes nothing.
    applied = [n for n in _APPLIED if n in attrs and not np.isnan(given.get(n, 0)).all()]
    return Packing(marks, meant, limits, scale, offset, dtype, tuple(applied))


def _numbers(attrs: Mapping[str, Any], name: str, source: str) -> np.ndarray:
    value = attrs[name]
    try:
        if isinstance(value, str) and value.endswith("="):
            value = np.frombuffer(base64.b64decode(value), "<f8")  # xarray, in zarr 3
        numbers = np.ravel(value)
        numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    sizes = {"valid_range": (2,), "missing_value": range(1, 100)}.get(name, (1,))
    if len(numbers) not in sizes:
        raise SrffError(f"{source} has the attribute {name} = {value!r}; correct or remove it")
    return numbers


def _as_stored(gap: Any, stored: np.dtype) -> Any:
    """A float64 attribute of 1e20 marks the float32 that is nearest to it."""
    with np.errstate(over="ignore"):
        return stored.type(gap) if stored.kind == "f" else gap


def _valid_range(
    given: Mapping[str, np.ndarray], stored: np.dtype, meant: np.dtype, source: str
) -> tuple[Any, Any] | None:
    """In stored values, as the conventions have it."""
    low, high = given.get("valid_range", (None, None))
    ends = [given.get("valid_min", [low])[0], given.get("valid_max", [high])[0]]
    if not (present := [end for end in ends if end is not None]):
        return None
    scale, offset = given.get("scale_factor", [1])[0], given.get("add_offset", [0])[0]
    is_packed = stored.kind != "f" and (scale, offset) != (1, 0)
    if is_packed and scale and any(end.dtype.kind == "f" for end in present):
        # Some writers give the range unpacked, which its type betrays.
        tell(f"{source} is packed, but its valid_range is of floats; it is taken as unpacked")
        low, high = (
            unlimited if end is None else float(end)
            for end, unlimited in zip(ends, (-np.inf, np.inf), strict=True)
        )
        low, high = sorted((end - float(offset)) / float(scale) for end in (low, high))
        return low - 0.5, high + 0.5
    low, high = (
        unlimited if end is None else _as_stored(end, stored)
        for end, unlimited in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if meant.kind == "u" != stored.kind:
        low, high = (end + 256**meant.itemsize * np.float64(end < 0) for end in (low, high))
    return low, high


@dataclass(frozen=True, eq=False)
class Packing:
    """`applied` names the attributes that change a value."""

    gaps: tuple[Any, ...]
    meant: np.dtype
    limits: tuple[Any, Any] | None
    scale: Any
    offset: Any
    dtype: np.dtype
    applied: tuple[str, ...]

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":  # plain integers stay so, unless some were never written
            gaps = np.isin(stored, self.gaps)
            return np.where(gaps, np.nan, stored) if gaps.any() else stored
        meant = stored.astype(self.meant, copy=False)
        values = meant.astype(self.dtype)
        for gap in self.gaps:
            values[(stored == gap) | (meant == gap)] = np.nan
        if self.limits:
            values[(meant < self.limits[0]) | (meant > self.limits[1])] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values
