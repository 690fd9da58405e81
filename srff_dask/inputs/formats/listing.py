"""From a path, a folder or a glob to the files that it means, in order, and their format."""

import glob
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from srff_dask.errors import SrffError, tell
from srff_dask.inputs.columns import listed
from srff_dask.inputs.formats import detection
from srff_dask.inputs.formats.packed import GZIP_MAGIC, decompressed, zip_member, zip_members
from srff_dask.inputs.formats.partitions import partition_keys
from srff_dask.inputs.formats.stored_file import StoredFile, file_version, reading
from srff_dask.inputs.options import InputOptions
from srff_dask.locations import Location

DELTA_LOG = "_delta_log"
_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"[._]|~\$|Thumbs\.db$|[dD]esktop\.ini$")
# A compressed file in an archive in a compressed file. An archive can be made to hold itself.
_DEEPEST_PACKING = 3


@dataclass(frozen=True)
class Listing:
    """`partitions` has, for each folder named key=value, the value of each file."""

    files: list[StoredFile]
    format: str
    is_glob: bool
    partitions: Mapping[str, list[Any]]


def list_files(location: Location, options: InputOptions) -> Listing:
    """The files in natural order, and their one format."""
    format = options.format
    with reading(location, str(location)):
        filesystem, path = location.filesystem()
        if location.is_local:
            path = filesystem._strip_protocol(path)  # on Windows, it lists with forward slashes
        base, pattern = _split_pattern(filesystem, path, location.protocol.startswith("http"))
        matches = _glob(filesystem, base, pattern) if pattern else [path]
        found = [
            entry for match in matches for entry in _expand(location, filesystem, match, format)
        ]
    if not found:
        what = "no file matches" if pattern else "there is no data file in"
        raise SrffError(f"{what} {location}; check the path")
    found = _in_natural_order(found)
    for file, kind in found:
        if not file.version and format not in (None, kind):
            what = "a zarr store" if kind == "zarr" else "a Delta table"
            raise SrffError(f"{location} is or holds {what}, not {format}; leave out --format")
    opened = [
        pair
        for file, kind in found
        for pair in (_contents(file.probed(), options) if file.version else [(file, str(kind))])
    ]
    formats = {kind: file for file, kind in opened}
    if len(formats) > 1:
        examples = " and ".join(f"{file} is {name}" for name, file in formats.items())
        raise SrffError(f"{location} mixes formats: {examples}; use a glob that matches one kind")
    files = [file for file, _ in opened]
    return Listing(files, next(iter(formats)), bool(pattern), partition_keys(files, base))


def _split_pattern(filesystem: Any, path: str, is_web: bool) -> tuple[str, str]:
    """The start of the path that is meant as it stands, and the pattern after it, if any.

    A name that exists is never a pattern, so the working directory may be called run[1].
    """
    names = (path.partition("?")[0] if is_web else path).split("/")
    for i, name in enumerate(names):
        if _WILDCARD.search(name) and not _exists(filesystem, "/".join(names[: i + 1])):
            base = "/".join(names[:i])
            return base, path[len(base) :]
    return path, ""


def _exists(filesystem: Any, path: str) -> bool:
    return not re.fullmatch(r"[*?]+", posixpath.basename(path)) and filesystem.exists(path)


def _glob(filesystem: Any, base: str, pattern: str) -> list[str]:
    asks_for_hidden = _is_hidden(pattern)
    if DELTA_LOG not in pattern and filesystem.exists(f"{base}/{DELTA_LOG}"):
        tell(
            f"{posixpath.basename(base)} is a Delta table, and a glob also reads the files that "
            "it has deleted; give the folder alone"
        )
    matches = filesystem.glob(glob.escape(base) + pattern)
    return [path for path in matches if asks_for_hidden or not _is_hidden(path[len(base) :])]


def _is_hidden(relative_path: str) -> bool:
    return any(map(_HIDDEN.match, relative_path.split("/")))


# A file or a folder that is read as one, and the format that its name or its markers give it.
_Entry = tuple[StoredFile, str | None]


def _expand(root: Location, filesystem: Any, path: str, format: str | None) -> list[_Entry]:
    """The file itself, or a folder's data files."""
    try:
        info = filesystem.info(path)
    except FileNotFoundError as error:
        # A web server need not list the folder that a zarr store is.
        if not root.is_local and _is_zarr(filesystem, path):
            return [(StoredFile(root, path), "zarr")]
        if error.__cause__ is not None and getattr(error.__cause__, "status", None) != 404:
            raise
        raise SrffError(f"{StoredFile(root, path)} does not exist; check the path") from None
    if info["type"] == "other":
        raise SrffError(
            f"{root} is not a regular file; it is read more than once, so save it first"
        )
    if info["type"] != "directory" and info.get("mimetype") != "text/html":
        file = StoredFile(root, path, file_version(info))
        return [(file, detection.format_by_name(str(file)))]
    if _is_zarr(filesystem, path):
        return [(StoredFile(root, path), "zarr")]
    names = _names_in(filesystem, path)
    if DELTA_LOG in names:
        return [(StoredFile(root, path), "delta")]
    notes = _names_in(filesystem, f"{path}/metadata") if "metadata" in names else []
    detection.check_plain_folder(
        [*names, *(f"metadata/{name}" for name in notes)], str(StoredFile(root, path))
    )
    inside = (f"{path}/{name}" for name in names if not _is_hidden(name))
    return _data([entry for p in inside for entry in _expand(root, filesystem, p, format)], format)


def _names_in(filesystem: Any, folder: str) -> list[str]:
    paths = {path.rstrip("/") for path in filesystem.ls(folder, detail=False)}
    return sorted(path[len(folder) + 1 :] for path in paths if path.startswith(folder + "/"))


def _is_zarr(filesystem: Any, path: str) -> bool:
    return any(filesystem.exists(f"{path}/{marker}") for marker in detection.ZARR_MARKERS)


def _data(entries: list[_Entry], format: str | None) -> list[_Entry]:
    """Leave out notes and the like, where the folder has files that are plainly its data."""
    known = {kind for _, kind in entries if kind}
    plainest = known & {*detection.FIRST_CHOICES, "delta"} or known - {"zip", "excel"}
    # Data may well be called .txt or .dat, and lie beside the archive that it came in.
    is_text = any(str(file).lower().endswith((".txt", ".dat", ".data")) for file, _ in entries)
    wanted: set[Any] = {format} if format else plainest or ({None} if is_text else known)
    data = [entry for entry in entries if entry[1] in wanted]
    if data and (others := [str(file) for file, kind in entries if kind not in wanted]):
        tell(
            f"left out {listed([posixpath.basename(name) for name in others])}, going by the file "
            "extension; if that is data, use a glob that matches it"
        )
    return data or entries


def _in_natural_order(entries: list[_Entry]) -> list[_Entry]:
    natural = sorted(entries, key=lambda entry: _natural_key(str(entry[0])))
    names = [str(file) for file, _ in natural]
    for before, after in pairwise(names):
        if before.split("/") > after.split("/"):
            shared = len(posixpath.commonprefix([before, after]).rpartition("/")[0]) + 1
            tell(
                f"files are read in natural order, {before[shared:]} before {after[shared:]}; "
                "pandas, Arrow and the shell sort them the other way, so take care when you "
                "pair the features with rows read by those"
            )
            break
    return natural


def _natural_key(path: str) -> tuple[Any, str]:
    pieces = [re.split(r"([0-9]+)", name) for name in path.split("/")]
    return [[int(p) if i % 2 else p for i, p in enumerate(name)] for name in pieces], path


def _contents(
    file: StoredFile, options: InputOptions, depth: int = 0
) -> list[tuple[StoredFile, str]]:
    """The file and its format, or else those of the files that are packed in it."""
    if depth > _DEEPEST_PACKING:
        raise SrffError(f"{file} is packed too many times over; unpack it")
    format, is_delimited = options.format, bool(options.skip_rows or options.delimiter)
    head = file.head(detection.HEAD_BYTES)
    if inner := decompressed(file, head):
        found = _contents(inner, options, depth + 1)
        # Text in gzip is read in place, which takes no room on disk.
        is_text_in_gzip = head.startswith(GZIP_MAGIC) and found == [(inner, "csv")]
        return [(file, "csv")] if is_text_in_gzip else found
    is_zip = head.startswith(b"PK\x03\x04")
    kind = "zip" if is_zip else format or detection.format_by_content(head, str(file), is_delimited)
    if kind != "zip":
        return [(file, kind)]
    members = zip_members(file)
    if whole := detection.format_of_archive(members, str(file)):
        if format not in (None, whole):
            raise SrffError(f"{file} is {whole}, not {format}; leave out --format")
        return [(file, whole)]
    entries: list[_Entry] = [
        (zip_member(file, info), detection.format_by_name(name))
        for name, info in members.items()
        if not _is_hidden(name.removeprefix("./"))
    ]
    if not entries:
        raise SrffError(f"there is no data file in {file}")
    entries = _in_natural_order(_data(entries, format))
    return [pair for member, _ in entries for pair in _contents(member, options, depth + 1)]
