"""From a path, a folder or a glob to the files that it means, in order, and their format."""

import posixpath
import re
import warnings
from typing import Any

from srff_dask.errors import SrffError, SrffWarning
from srff_dask.inputs.columns import listed
from srff_dask.inputs.formats.stored_file import StoredFile, file_version, reading
from srff_dask.locations import Location

_FORMAT_OF_SUFFIX = {
    ".npy": "npy",
    ".zarr": "zarr",
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), "hdf5"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".csv", ".tsv", ".tab"), "csv"),
}
_FORMAT_OF_MAGIC = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
_REFUSED_MAGIC = {
    b"PK\x03\x04": "a zip archive (.zip, .npz or .xlsx); unpack it, or save it as .npy or CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"CDF\x01": "a netCDF-3 file; save it as netCDF-4 or zarr",
    b"\x80\x04\x95": "a pickle, which is never loaded; save it as .npy or Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded; save it as .npy or Parquet",
}
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")


def list_files(location: Location, format: str | None) -> tuple[list[StoredFile], str, bool]:
    """The files in natural order, their one format, and whether the location is a glob."""
    with reading(location, str(location)):
        filesystem, path = location.filesystem()
        is_web = location.protocol.startswith("http")
        has_wildcard = re.search(r"[*?[]", path.partition("?")[0] if is_web else path)
        is_glob = bool(has_wildcard) and not filesystem.exists(path)
        found = [
            entry
            for match in (_glob(filesystem, path) if is_glob else [path])
            for entry in _expand(location, filesystem, match, format)
        ]
    if not found:
        what = "no file matches" if is_glob else "there is no data file in"
        raise SrffError(f"{what} {location}; check the path")
    found.sort(key=lambda file: _natural_key(file.path))
    files = [file.probed() if file.version else file for file in found]
    if format not in (None, "zarr") and not all(file.version for file in files):
        raise SrffError(f"{location} is or holds a zarr store, not {format}; leave out --format")
    formats = {format or _detect_format(file): file for file in files}
    if len(formats) > 1:
        examples = " and ".join(f"{file} is {name}" for name, file in formats.items())
        raise SrffError(f"{location} mixes formats: {examples}; use a glob that matches one kind")
    return files, next(iter(formats)), is_glob


def _glob(filesystem: Any, pattern: str) -> list[str]:
    fixed = re.split(r"[*?[]", pattern)[0].rpartition("/")[0]
    asks_for_hidden = _is_hidden(pattern[len(fixed) :])
    matches = filesystem.glob(pattern)
    return [path for path in matches if asks_for_hidden or not _is_hidden(path[len(fixed) :])]


def _is_hidden(relative_path: str) -> bool:
    return any(name.startswith((".", "_", "~$")) for name in relative_path.split("/"))


def _expand(root: Location, filesystem: Any, path: str, format: str | None) -> list[StoredFile]:
    """The file itself, or a folder's data files. A zarr store counts as a file with no version."""
    try:
        info = filesystem.info(path)
    except FileNotFoundError as error:
        # A web server need not list the folder that a zarr store is.
        if not root.is_local and _is_zarr(filesystem, path):
            return [StoredFile(root, path)]
        if error.__cause__ is not None and getattr(error.__cause__, "status", None) != 404:
            raise
        raise SrffError(f"{StoredFile(root, path)} does not exist; check the path") from None
    if info["type"] == "other":
        raise SrffError(
            f"{root} is not a regular file; it is read more than once, so save it first"
        )
    if info["type"] != "directory" and info.get("mimetype") != "text/html":
        return [StoredFile(root, path, file_version(info))]
    if _is_zarr(filesystem, path):
        return [StoredFile(root, path)]
    inside = [name.rstrip("/") for name in filesystem.ls(path, detail=False)]
    files = [
        file
        for name in sorted(set(inside))
        if name.startswith(path + "/") and not _is_hidden(name[len(path) :])
        for file in _expand(root, filesystem, name, format)
    ]
    return _data_files(files, format)


def _is_zarr(filesystem: Any, path: str) -> bool:
    return any(filesystem.exists(f"{path}/{marker}") for marker in _ZARR_MARKERS)


def _data_files(files: list[StoredFile], format: str | None) -> list[StoredFile]:
    """Leave out notes and the like, where the folder has files that are plainly its data."""
    wanted = {format} if format else set(_FORMAT_OF_SUFFIX.values())
    data = [file for file in files if _format_by_name(file) in wanted]
    others = [file for file in files if _format_by_name(file) not in wanted]
    if data and others:
        names = [posixpath.basename(str(file)) for file in others]
        warnings.warn(
            f"left out {listed(names)}, going by the file extension; "
            "if that is data, use a glob that matches it",
            SrffWarning,
            stacklevel=2,
        )
    return data or files


def _natural_key(path: str) -> tuple[Any, str]:
    pieces = [re.split(r"([0-9]+)", name) for name in path.split("/")]
    return [[int(p) if i % 2 else p for i, p in enumerate(name)] for name in pieces], path


def _format_by_name(file: StoredFile) -> str | None:
    if not file.version:
        return "zarr"
    name = _COMPRESSION_SUFFIX.sub("", str(file).lower())
    return _FORMAT_OF_SUFFIX.get(posixpath.splitext(name)[1])


def _detect_format(file: StoredFile) -> str:
    by_name = _format_by_name(file)
    if by_name not in (None, "csv"):
        return str(by_name)
    with file.open() as stream:
        start = stream.read(8)
    for magic, what in _REFUSED_MAGIC.items():
        if start.startswith(magic):
            raise SrffError(f"{file} is {what}")
    return next((name for m, name in _FORMAT_OF_MAGIC.items() if start.startswith(m)), "csv")
