"""This module decodes the values of zarr arrays and HDF5 datasets, and checks that none is lost.

The CF conventions mark missing values and pack floats into integers. Both libraries read data
that was declared and never written as a fill value, so such holes are looked for first.

xarray decodes most of this too, but not valid ranges or netCDF's default fill, and it would be
needed for every HDF5 or zarr array that has such an attribute.
"""

import base64
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import is_instance, number_dtype
from srff_dask.io.columns import name_of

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
# These are the CF attributes that are decoded. `packing_of` slices them by position: two for
# scaling, two that mark missing values, three for limits, and last the only one that is text.
_CF_ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "_Unsigned"),
)
# A missing_value attribute that lists more values than this is refused.
_MOST_MISSING_MARKS = 99


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> int:
    return math.prod(-(-size // max(step, 1)) for size, step in zip(shape, chunks, strict=True))


def check_chunks(array: Any, source: str) -> None:
    """Refuse or warn of absent chunks, which zarr reads as if they held only the fill value."""
    from zarr.core.sync import sync

    is_on_the_web = str(getattr(array.store, "path", "")).startswith(("http://", "https://"))
    if is_on_the_web or not array.store.supports_listing:
        return
    n_chunks = count_chunks(array.shape, array.shards or array.chunks)
    n_absent = n_chunks - sync(_count_stored(array))
    if n_absent <= 0:
        return
    if array.metadata.fill_value is None:
        raise lost(source, f"{n_absent:,} of its {n_chunks:,} chunks")
    tell(
        f"{source} lacks {n_absent:,} of its {n_chunks:,} chunks, and its fill value, "
        f"{array.metadata.fill_value}, stands for them; unless they held only that, restore them"
    )


async def _count_stored(array: Any) -> int:
    """Return how many chunks or shards of a zarr array are present in its store."""
    prefix = f"{array.path}/" if array.path else ""
    # s3fs keeps a listing, and denies from then on that any other key exists. zarr would read the
    # chunks that are added later as zeros.
    forget = getattr(getattr(array.store, "fs", None), "invalidate_cache", bool)
    forget()
    try:
        # The key of a chunk ends in its number, and that of metadata or of a broken write does not.
        return len({key async for key in array.store.list_prefix(prefix) if key[-1].isdigit()})
    finally:
        forget()


def lost(source: str, what: str) -> SrffError:
    """Return the error for a zarr array that lacks chunks and has no fill value."""
    return SrffError(
        f"{source} lacks {what}, and has no fill value to stand for what is absent; restore it, "
        'or set "fill_value": 0 in its .zarray if zeros were left out on purpose'
    )


def lies_on_disk(dataset: Any) -> bool:
    file = dataset.file
    return file.driver not in ("core", "fileobj") and os.path.isfile(file.filename)


def check_whole(dataset: Any, source: str, is_on_disk: bool) -> None:
    """Refuse an HDF5 dataset with unwritten parts, or only warn if its writer set a fill value."""
    import h5py

    if dataset.is_virtual:
        check_sources(dataset, range(len(dataset)), source, is_on_disk)
        mapped = sum(_size(mapping.vspace, dataset) for mapping in dataset.virtual_sources())
        absent = "some of its values have no source file" if mapped < dataset.size else None
    elif dataset.chunks:
        n_chunks = count_chunks(dataset.shape, dataset.chunks)
        n_absent = n_chunks - dataset.id.get_num_chunks()
        absent = (
            f"{n_absent:,} of its {n_chunks:,} chunks were never written" if n_absent > 0 else None
        )
    else:
        is_empty = dataset.size and not (dataset.id.get_storage_size() or dataset.external)
        absent = "its values were never written" if is_empty else None
    if not absent:
        return
    if dataset.id.get_create_plist().fill_value_defined() != h5py.h5d.FILL_VALUE_USER_DEFINED:
        raise SrffError(
            f"{source}: {absent}, and would be read as zeros; write them, or cut the dataset to "
            "the rows that it has, or create it with fillvalue=0 if zeros are meant"
        )
    tell(f"{source}: {absent}; its fill value, {dataset.fillvalue}, stands for them")


def _size(space: Any, dataset: Any) -> int:
    """Return how many values of a virtual dataset a selection covers: all, if it is unlimited."""
    return dataset.size if _is_unlimited(space) else space.get_select_npoints()


def _is_unlimited(space: Any) -> bool:
    """Return whether an HDF5 selection has no end along some axis, and so grows with its source."""
    import h5py

    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in axes for axes in space.get_regular_hyperslab())


def check_sources(dataset: Any, rows: range, source: str, is_on_disk: bool) -> None:
    """Refuse a virtual dataset unless the files from which it takes these rows hold them."""
    for mapping in dataset.virtual_sources():
        if "%b" in mapping.file_name + mapping.dset_name:
            continue  # %b numbers a series of sources, and the dataset ends where they do
        if not _is_unlimited(mapping.vspace):
            bounds = mapping.vspace.get_select_bounds()
            if bounds is None or bounds[1][0] < rows.start or bounds[0][0] >= rows.stop:
                continue
        # HDF5 writes "." for a source in the same file.
        if mapping.file_name != "." and not is_on_disk:
            raise SrffError(
                f"{source} is a virtual dataset, whose source files can only be found beside a "
                "local file; download or unpack them all"
            )
        if fault := _source_file_fault(dataset, mapping):
            raise SrffError(
                f"{source} takes rows from {mapping.dset_name!r} in {mapping.file_name}, {fault}; "
                "put it back, or build the virtual dataset again without it"
            )


def _source_file_fault(dataset: Any, mapping: Any) -> str | None:
    """Return why a virtual dataset's source file cannot give its rows, or None if it can."""
    import h5py

    if mapping.file_name == ".":
        return _source_dataset_fault(dataset.file.get(mapping.dset_name), mapping, dataset)
    for path in _places(mapping.file_name.replace("%%", "%"), dataset.file.filename):
        if os.path.isfile(path):
            try:
                with open_path(h5py, path) as file:
                    return _source_dataset_fault(file.get(mapping.dset_name), mapping, dataset)
            except OSError:
                return "which cannot be opened"
    return "which is missing"


def _source_dataset_fault(found: Any, mapping: Any, dataset: Any) -> str | None:
    """Return why the dataset in a source file cannot give the mapped rows, or None if it can."""
    import h5py

    if not isinstance(found, h5py.Dataset):
        return "which has no such dataset"
    if _is_unlimited(mapping.vspace):
        return None
    if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        is_short = found.size < _size(mapping.vspace, dataset)
    else:
        last = mapping.src_space.get_select_bounds()[1]
        is_short = any(index >= size for index, size in zip(last, found.shape, strict=False))
    return "which is too short" if is_short else None


def _places(name: str, virtual_file: str) -> Iterator[str]:
    """Yield where HDF5 looks for a source file, in its order."""
    folder = os.path.dirname(os.path.abspath(virtual_file))
    if os.path.isabs(name):
        yield name
        name = os.path.basename(name)
    for prefix in filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)):
        yield os.path.join(prefix.replace("${ORIGIN}", folder), name)
    yield os.path.join(folder, name)
    yield name
    yield os.path.join(os.path.dirname(os.path.realpath(virtual_file)), name)


def open_path(h5py: Any, path: str) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError:
        # The caller may hold the file open for writing, or its file system may lack locks.
        return h5py.File(path, "r", locking=False)


def packing_of(
    stored: np.dtype, attrs: Mapping[str, Any], source: str, is_netcdf: bool = False
) -> "Packing | None":
    """Return how the attributes change the stored values, or None if they do not."""
    given = {name: _numbers(attrs, name, source) for name in _CF_ATTRIBUTES[:-1] if name in attrs}
    scale, offset = (given[name][0] if name in given else None for name in _CF_ATTRIBUTES[:2])
    factors = [factor for factor in (scale, offset) if factor is not None]
    missing = [
        mark for name in _CF_ATTRIBUTES[2:4] for mark in given.get(name, ()) if not np.isnan(mark)
    ]
    is_declared = bool(factors or missing)
    if is_netcdf and "_FillValue" not in given:
        missing += [
            fill for code, fill in _NETCDF_FILLS.items() if stored.newbyteorder("=") == code
        ]
    # The key is the stored kind of integer, then the value of _Unsigned. "true" makes signed ones
    # unsigned. DAP servers, which have only unsigned bytes, say "false" where they mean signed
    # ones.
    letter = {"itrue": "u", "ufalse": "i"}.get(
        stored.kind + name_of(attrs.get("_Unsigned")).lower()
    )
    is_reinterpreted = letter is not None
    meant = np.dtype(f"{letter}{stored.itemsize}") if letter else stored
    limits = _valid_range(given, stored, meant, source)
    if not (factors or missing or is_reinterpreted or limits):
        return None
    is_plain = not (is_declared or is_reinterpreted or limits)
    dtype = stored if is_plain else np.result_type(meant, np.float32, *factors)
    marks = tuple(_as_stored(mark, stored) for mark in missing)
    # An attribute that is only NaN changes nothing.
    is_stated = any(n in attrs and not np.isnan(given.get(n, 0)).all() for n in _CF_ATTRIBUTES)
    return Packing(
        missing=marks,
        meant=meant,
        limits=limits,
        scale=scale,
        offset=offset,
        dtype=dtype,
        is_stated=is_stated,
    )


def _numbers(attrs: Mapping[str, Any], name: str, source: str) -> np.ndarray:
    """Return a CF attribute as a 1-D array of numbers. Refuse other values, or a wrong count."""
    value = attrs[name]
    try:
        if isinstance(value, str) and value.endswith("="):
            value = np.frombuffer(base64.b64decode(value), "<f8")  # xarray, in zarr 3
        numbers = np.ravel(value)
        numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    sizes = {"valid_range": (2,), "missing_value": range(1, _MOST_MISSING_MARKS + 1)}.get(
        name, (1,)
    )
    if len(numbers) not in sizes:
        raise SrffError(f"{source} has the attribute {name} = {value!r}; correct or remove it")
    return numbers


def _as_stored(mark: Any, stored: np.dtype) -> Any:
    """Return an attribute in the stored type, since a float64 of 1e20 marks the nearest float32."""
    with np.errstate(over="ignore"):
        return stored.type(mark) if stored.kind == "f" else mark


def _valid_range(
    given: Mapping[str, np.ndarray], stored: np.dtype, meant: np.dtype, source: str
) -> tuple[Any, Any] | None:
    """Return the least and the greatest valid value before scaling, or None without limits.

    `given` holds the numeric CF attributes, and `meant` is the `stored` dtype after _Unsigned.
    """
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
        # Half a step on each side takes in the integers to which the limits round.
        return low - 0.5, high + 0.5
    low, high = (
        unlimited if end is None else _as_stored(end, stored)
        for end, unlimited in zip(ends, (-np.inf, np.inf), strict=True)
    )
    # The limits are stored as signed too, so a negative one wraps around as the values do.
    if meant.kind == "u" != stored.kind:
        low, high = (end + 256**meant.itemsize * np.float64(end < 0) for end in (low, high))
    return low, high


@dataclass(frozen=True, eq=False)
class Packing:
    """A `Packing` decodes stored values as value = stored · scale + offset, in `dtype`.

    A value becomes NaN if it is one of the `missing` marks, or lies outside the `limits` before
    scaling. `meant` is the stored dtype, signed or unsigned as _Unsigned says. `is_stated` is false
    if no attribute asks for decoding, so that only netCDF's default fill applies.
    """

    missing: tuple[Any, ...]
    meant: np.dtype
    limits: tuple[Any, Any] | None
    scale: Any
    offset: Any
    dtype: np.dtype
    is_stated: bool

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":  # plain integers stay so, unless some were never written
            missing = np.isin(stored, self.missing)
            return np.where(missing, np.nan, stored) if missing.any() else stored
        meant = stored.astype(self.meant, copy=False)
        values = meant.astype(self.dtype)
        for mark in self.missing:
            values[(stored == mark) | (meant == mark)] = np.nan
        if self.limits:
            values[(meant < self.limits[0]) | (meant > self.limits[1])] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values


def is_stored(X: Any) -> bool:
    """Return whether X is a zarr array or an h5py dataset."""
    return is_instance(X, "zarr", "Array") or is_instance(X, "h5py", "Dataset")


def is_closed(array: Any) -> bool:
    return is_instance(array, "h5py", "Dataset") and not array


def check_open(array: Any) -> None:
    if is_closed(array):
        raise SrffError("the h5py dataset's file is closed; pass the dataset while it is open")


def check_complete(array: Any, source: str) -> None:
    """Refuse or warn of absent data, which both libraries read as the fill value."""
    if is_instance(array, "zarr", "Array"):
        check_chunks(array, source)
    else:
        check_whole(array, source, lies_on_disk(array))


def attributes_of(array: Any) -> dict[str, Any]:
    """Return an array's attributes, with the _FillValue that xarray implies in zarr 2."""
    attrs = dict(array.attrs)
    # In zarr 2, xarray keeps _FillValue as the fill value, and null where there is none.
    is_from_xarray = "_ARRAY_DIMENSIONS" in attrs and getattr(array, "metadata", None)
    fill = array.metadata.fill_value if is_from_xarray and array.metadata.zarr_format == 2 else None
    if fill is not None and array.dtype.kind in "iuf" and "_FillValue" not in attrs:
        attrs["_FillValue"] = fill
        if not fill and "scale_factor" not in attrs:
            tell(
                "the zarr array has a fill_value of 0, so each 0 in it is missing, as xarray reads "
                "it; if zeros are values, write it with fill_value=None"
            )
    return attrs


def is_netcdf(array: Any) -> bool:
    is_hdf5 = is_instance(array, "h5py", "Dataset")
    return is_hdf5 and ("_NCProperties" in array.file.attrs or "DIMENSION_LIST" in array.attrs)


def stored_packing(array: Any, source: str) -> Packing | None:
    if (dtype := number_dtype(array.dtype)) is None:
        return None
    return packing_of(dtype, attributes_of(array), source, is_netcdf(array))


def read_stored(array: Any, source: str) -> np.ndarray:
    """Return a whole stored array of any shape, unpacked and with NaN for missing values."""
    check_open(array)
    check_complete(array, source)
    values, packing = np.asarray(array[...]), stored_packing(array, source)
    values = values.T if "MATLAB_class" in array.attrs else values
    return values if packing is None else packing.unpack(values)
