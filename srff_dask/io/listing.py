"""This module lists the files that a path, a folder or a glob means, in order, and opens none."""

import fnmatch
import os
import posixpath
import re
import stat
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

import xxhash

from srff_dask.errors import SrffError, tell
from srff_dask.io.columns import listed
from srff_dask.io.formats import DELTA_LOG, FORMATS, ZARR_MARKERS, ZIP, format_by_name, not_read
from srff_dask.io.locations import Location
from srff_dask.io.stored_file import Stamp, StoredFile, reading

_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"[._]|~\$|Thumbs\.db$|[dD]esktop\.ini$")
_DIGITS = re.compile(r"([0-9]+)")
_FORMAT_OF_MARKER = {marker: name for name, format in FORMATS.items() for marker in format.markers}
_PREFERRED = {name for name, format in FORMATS.items() if format.is_preferred}
# With more subfolders than this, one listing of all that lies below takes fewer requests.
_MOST_LISTED_APART = 4

# Hive and Spark write this in a folder's name for a missing partition value.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# These two patterns decide which partition values are numbers. They are stricter than Python, which
# takes codes such as 1_12, 12E3, +44 and nan, and they limit the digits to avoid rounding.
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,18}")
_REAL_NUMBER = re.compile(
    r"-?([0-9]{1,15}(\.[0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,2})?|-?\d\.\d+E\d\d?"
)


class NoRowsError(SrffError):
    """This error means that the input has no data file, or that its files have no rows."""


@dataclass(frozen=True)
class KeyColumn:
    """A `KeyColumn` is a partition column, whose values are in folder names such as year=2024.

    `type` is Arrow's name for its type. `loses_spelling` is true if it is numbers and some are
    written like 01, which the number would not give back.
    """

    type: str
    loses_spelling: bool = False


@dataclass(frozen=True, kw_only=True)
class InputFile(StoredFile):
    """An `InputFile` is one file of an input, or a folder that is read whole, as zarr is.

    Attributes:
        name: its path below the input.
        format: what its extension or its folder's markers suggest.
        keys: the text of each partition column's value in this file, or None for a missing one.
        key_columns: the partition columns of the whole input.
        table_schema: the columns of the Delta table that it belongs to, as Arrow serialises them.
    """

    name: str = ""
    format: str | None = None
    keys: Mapping[str, str | None] = field(default_factory=dict, hash=False)
    key_columns: Mapping[str, KeyColumn] = field(default_factory=dict, hash=False)
    table_schema: str | None = None

    @cached_property
    def version(self) -> str:
        """Return a text that changes whenever the file does. A folder's takes a listing of it."""
        if self.stamp is not None:
            return self.stamp.version
        with reading(self.root, str(self)):
            found = sorted(_Folders(self.root).files_below(self.path))
        text = "\n".join(f"{path[len(self.path) :]} {stamp.version}" for path, stamp in found)
        return xxhash.xxh3_128_hexdigest(text.encode(errors="surrogateescape"))


@dataclass(frozen=True)
class Listing:
    """A `Listing` holds an input's files in the order of their rows, named below `base`.

    `table_ids` has the id of each Delta table whose log was read, by the name of its folder. That
    name is empty for `base` itself.
    """

    base: Location
    files: tuple[InputFile, ...]
    is_glob: bool = False
    table_ids: Mapping[str, str] = field(default_factory=dict, hash=False)

    @property
    def is_delta(self) -> bool:
        return bool(self.table_ids)

    def table_id_of(self, name: str) -> str | None:
        """Return the id of the listed Delta table in which a file of this name would lie."""
        while self.table_ids and name:
            if (name := name.rpartition("/")[0]) in self.table_ids:
                return self.table_ids[name]
        return None

    def to_json(self) -> dict[str, Any]:
        """Return all that opening the files takes, without their address or any credential."""
        schemas = list(dict.fromkeys(file.table_schema for file in self.files))
        columns = self.files[0].key_columns if self.files else {}
        return {
            "files": [
                [f.name, f.stamp and list(f.stamp), f.format, f.keys, schemas.index(f.table_schema)]
                for f in self.files
            ],
            "key_columns": {key: [c.type, c.loses_spelling] for key, c in columns.items()},
            "table_schemas": schemas,
            "is_glob": self.is_glob,
            "table_ids": self.table_ids,
        }

    @staticmethod
    def from_json(saved: Mapping[str, Any], base: Location) -> "Listing":
        """Return a listing from `to_json`, with its files below `base`. No request is made."""
        folder, _, query = (
            _path_of(base).partition("?") if base.is_web else (_path_of(base), "", "")
        )
        columns = {key: KeyColumn(*values) for key, values in saved["key_columns"].items()}
        files = (
            InputFile(
                base,
                f"{folder.rstrip('/')}/{name}{query and '?'}{query}",
                stamp and Stamp(*stamp),
                name=name,
                format=format,
                keys=keys,
                key_columns=columns,
                table_schema=saved["table_schemas"][schema],
            )
            for name, stamp, format, keys, schema in saved["files"]
        )
        return Listing(base, tuple(files), saved["is_glob"], saved["table_ids"])


def list_files(
    location: Location, format: str | None = None, base: Location | None = None
) -> Listing:
    """Return the data files at a location, in natural order, or a Delta table's in its own.

    `format` is the one that the user stated. `base` is a folder above the location, below which
    the files are then named, as they are in a listing of that folder.
    """
    with reading(location, str(location)):
        folders = _Folders(location)
        top, pattern = _split_pattern(folders, path := _path_of(location))
        if pattern:
            found = [
                f for match in _glob(folders, top, pattern) for f in folders.data(*match, format)
            ]
        else:
            found = folders.data(path, folders.stamp_of(path), format)
        tables = [(p, kind) for p, stamp, kind in found if stamp is None]
    if pattern and not found:
        raise NoRowsError(f"no file matches {location}; check the path")
    if other := next((kind for _, kind in tables if format not in (None, kind)), None):
        what = "a zarr store" if other == "zarr" else "a Delta table"
        raise SrffError(f"{location} is or holds {what}, not {format}; leave out --format")
    is_alone = len(found) == 1 and found[0][0] == path and found[0][2] != "delta"
    if base is not None:
        top = _path_of(base)
    elif is_alone:
        top = posixpath.dirname(folders.bare(path))
    if location.is_web and base is None:
        base = Location(top + "".join(path.partition("?")[1:]), location.storage_options)
    start = len(top.rstrip("/")) + 1
    names = [folders.bare(p)[start:] for p, _, _ in found]
    keys = [_keys_in(name) for name in names]
    columns = _key_columns(keys)
    files, table_ids = list[InputFile](), dict[str, str]()
    for i in natural_order(names):
        own, stamp, kind = found[i]
        file = InputFile(
            location, own, stamp, name=names[i], format=kind, keys=keys[i], key_columns=columns
        )
        known = FORMATS.get(kind or "")
        if known and known.lister:
            table_ids[file.name], members = known.load(known.lister)(file)
            files += members
        else:
            files.append(file)
    return Listing(base or location.at(top), tuple(files), bool(pattern), table_ids)


def _path_of(location: Location) -> str:
    """Return the path that fsspec has for a location, with forward slashes also on Windows."""
    if location.is_local:
        return location.address.replace(os.sep, "/")
    return location.filesystem()[1].rstrip("/")


# An entry is a path, its stamp (None for a folder that is read whole), and its likely format.
_Entry = tuple[str, Stamp | None, str | None]


class _Folders:
    """This class lists each folder of a file system once. An entry with no stamp is a folder.

    On an object store every listing has a prefix that ends in a slash, as S3's directory buckets
    need.
    """

    def __init__(self, root: Location) -> None:
        self.root, self._known = root, dict[str, dict[str, Stamp | None]]()
        self._filesystem: Any = None if root.is_local else root.filesystem()[0]

    def bare(self, path: str) -> str:
        """Return the path without the query of a web address."""
        return path.partition("?")[0] if self.root.is_web else path

    def exists(self, path: str) -> bool:
        return os.path.exists(path) if self.root.is_local else self._filesystem.exists(path)

    def stamp_of(self, path: str) -> Stamp | None:
        """Return a file's stamp, or None for a folder. Refuse a path that does not exist."""
        try:
            if self.root.is_local:
                return self._local_stamp(path, os.stat(path))
            info = self._filesystem.info(path)
        except (FileNotFoundError, NotADirectoryError) as error:
            if self._is_zarr_on_the_web(path):
                return None
            if error.__cause__ is not None and getattr(error.__cause__, "status", None) != 404:
                raise
            raise SrffError(f"{self.root.at(path)} does not exist; check the path") from None
        is_folder = info["type"] == "directory" or info.get("mimetype") == "text/html"
        return None if is_folder else Stamp.of_info(info)

    def _local_stamp(self, path: str, status: os.stat_result) -> Stamp | None:
        if stat.S_ISREG(status.st_mode):
            return Stamp.of_status(status)
        if stat.S_ISDIR(status.st_mode):
            return None
        raise SrffError(
            f"{path} is not a regular file; it is read more than once, so save it first"
        )

    def _is_zarr_on_the_web(self, path: str) -> bool:
        """Return whether this is a zarr store, whose folder a web server need not list."""
        return self.root.is_web and any(self.exists(f"{path}/{name}") for name in ZARR_MARKERS)

    def names_in(self, folder: str) -> Collection[str]:
        if self.root.is_local:
            return os.listdir(folder or "/")
        if folder not in self._known:
            self._known[folder] = {}
            self._note(folder, self._filesystem.ls(folder, detail=True))
        return self._known[folder]

    def entries(self, folder: str, names: Sequence[str]) -> list[tuple[str, Stamp | None]]:
        """Return the paths and stamps of these members of a folder. Call `names_in` on it first."""
        paths = [f"{folder}/{name}" for name in names]
        if self.root.is_local or self.root.is_web:
            return [(path, self.stamp_of(path)) for path in paths]
        found = list(zip(paths, map(self._known[folder].get, names), strict=True))
        # A zarr store may have millions of keys, of which only the topmost matter here.
        unlisted = [p for p, s in found if not (s or p in self._known or p.endswith(".zarr"))]
        if len(unlisted) > _MOST_LISTED_APART:
            self._note(folder, self._filesystem.find(folder, detail=True).values())
        return found

    def _note(self, folder: str, infos: Collection[Mapping[str, Any]]) -> None:
        """Remember the entries of a remote listing, each under the folder that holds it."""
        for info in infos:
            path = info["name"].rstrip("/")
            is_folder = info["type"] == "directory" or info["name"].endswith("/")
            stamp = None if is_folder else Stamp.of_info(info)
            while len(path) > len(folder) and path.startswith(folder + "/"):
                path, _, name = path.rpartition("/")
                members = self._known.setdefault(path, {})
                # Some tools mark a folder with an empty object of its name.
                members[name] = stamp if members.get(name, stamp) else None
                stamp = None

    def files_below(self, folder: str) -> Iterator[tuple[str, Stamp]]:
        for path, stamp in self.entries(folder, list(self.names_in(folder))):
            yield from [(path, stamp)] if stamp else self.files_below(path)

    def data(self, path: str, stamp: Stamp | None, format: str | None) -> list[_Entry]:
        """Return the file itself, or the data files in a folder and its subfolders."""
        if stamp is not None:
            return [(path, stamp, format_by_name(self.bare(path).rpartition("/")[2]))]
        if self._is_zarr_on_the_web(path):
            return [(path, None, "zarr")]
        names = self.names_in(path)
        for marker, kind in _FORMAT_OF_MARKER.items():
            if marker in names:
                return [(path, None, kind)]
        self._check_plain(path, names)
        inside = self.entries(path, sorted(name for name in names if not is_hidden(name)))
        found = [entry for member in inside for entry in self.data(*member, format)]
        return [found[i] for i in data_among([(p, kind) for p, _, kind in found], format)]

    def _check_plain(self, folder: str, names: Collection[str]) -> None:
        """Refuse a table whose folder also holds rows that were deleted or replaced."""
        has_metadata = "metadata" in names and not self.entries(folder, ["metadata"])[0][1]
        metadata_files = self.names_in(f"{folder}/metadata") if has_metadata else ()
        if ".hoodie" in names:
            what = "a Hudi table"
        elif "_versions" in names and "data" in names:
            what = "a Lance dataset"
        elif any(name.endswith(".metadata.json") for name in metadata_files):
            what = "an Iceberg table"
        else:
            return
        raise not_read(str(self.root.at(folder)), what, "export it as Parquet, or as a Delta table")


def _split_pattern(folders: _Folders, path: str) -> tuple[str, str]:
    """Return the literal start of the path, and the glob pattern after it, or "" if there is none.

    A name that exists is literal unless it is all wildcards, so a folder may be called run[1].
    """
    names = folders.bare(path).split("/")
    for i, name in enumerate(names):
        if _WILDCARD.search(name) and (
            re.fullmatch(r"[*?]+", name) or not folders.exists("/".join(names[: i + 1]))
        ):
            return "/".join(names[:i]), "/".join(names[i:])
    return path, ""


def _glob(folders: _Folders, top: str, pattern: str) -> list[tuple[str, Stamp | None]]:
    """Return what matches below `top`. Hidden names match only if the pattern has one."""
    steps = pattern.split("/")
    shows_hidden = any(map(is_hidden, steps))

    def matches(folder: str, steps: list[str]) -> Iterator[tuple[str, Stamp | None]]:
        step, *rest = steps
        if step == "**" and rest:
            yield from matches(folder, rest)
        names = (name for name in folders.names_in(folder) if shows_hidden or not is_hidden(name))
        fitting = [name for name in names if fnmatch.fnmatchcase(name, step)]
        for path, stamp in folders.entries(folder, fitting):
            if not rest:
                yield path, stamp
            elif stamp is None:
                yield from matches(path, steps if step == "**" else rest)

    try:
        is_delta = DELTA_LOG in folders.names_in(top)
    except (FileNotFoundError, NotADirectoryError):
        raise SrffError(f"no file matches {folders.root}; check the path") from None
    if is_delta and DELTA_LOG not in pattern:
        tell(
            f"{posixpath.basename(top)} is a Delta table, and a glob also reads the files that "
            "it has deleted; give the folder alone"
        )
    return list(dict(matches(top, steps)).items())


def would_list(folder_or_glob: str, address: str) -> bool:
    """Return whether a listing of the folder or glob would come to the file or folder `address`.

    This goes by their names alone, as `_glob` and `_Folders.data` do, and asks no file system.
    """
    pattern, path = (each.replace(os.sep, "/").split("/") for each in (folder_or_glob, address))
    first = next((i for i, step in enumerate(pattern) if _WILDCARD.search(step)), len(pattern))
    shows_hidden = any(map(is_hidden, pattern[first:]))

    def matches(steps: list[str], names: list[str]) -> bool:
        if not (steps and names):
            return not any(map(is_hidden, names))
        (step, *rest), name = steps, names[0]
        is_deep = step == "**" and bool(rest)
        if is_deep and matches(rest, names):
            return True
        fits = fnmatch.fnmatchcase(name, step) and (shows_hidden or not is_hidden(name))
        return (fits or name == step) and matches(steps if is_deep else rest, names[1:])

    return path[:first] == pattern[:first] and matches(pattern[first:], path[first:])


def is_glob(address: str) -> bool:
    return _WILDCARD.search(address) is not None


def is_hidden(name: str) -> bool:
    return _HIDDEN.match(name) is not None


def data_among(files: Sequence[tuple[str, str | None]], format: str | None) -> Sequence[int]:
    """Return the indices of the files that are data, among pairs of a path and its likely format.

    In a mixture, the stated `format` wins. Without one, the order is: preferred formats, other
    formats except zip and Excel, files of no known format if any is named like text, then zip and
    Excel. If that selects nothing, all files are data.
    """
    kinds = {kind for _, kind in files}
    if len(kinds) == 1:
        return range(len(files))
    known = kinds - {None}
    preferred = known & _PREFERRED or known - {ZIP, "excel"}
    # Data may well be called .txt or .dat, and lie beside the archive that it came in.
    is_text = any(path.lower().endswith((".txt", ".dat", ".data")) for path, _ in files)
    wanted: set[Any] = {format} if format else preferred or ({None} if is_text else known)
    data = [i for i, (_, kind) in enumerate(files) if kind in wanted]
    if data and (others := [posixpath.basename(p) for p, kind in files if kind not in wanted]):
        tell(
            f"left out {listed(others)}, going by the file extension; if that is data, use a glob "
            "that matches it"
        )
    return data or range(len(files))


def natural_key(name: str) -> tuple[Any, str]:
    """Return the key that sorts names as people do, with day9 before day10."""
    steps: list[Any] = [_DIGITS.split(step) for step in name.split("/")]
    for pieces in steps:
        pieces[1::2] = map(int, pieces[1::2])
    return steps, name


def natural_order(names: Sequence[str]) -> list[int]:
    """Return the positions of the names in natural order, and warn if other tools have another."""
    order = sorted(range(len(names)), key=lambda i: natural_key(names[i]))
    for before, after in pairwise(names[i] for i in order):
        if before.split("/") > after.split("/"):
            shared = posixpath.commonprefix([before, after]).rfind("/") + 1
            tell(
                f"files are read in natural order, {before[shared:]} before {after[shared:]}; "
                "pandas, Arrow and the shell sort them the other way, so take care when you "
                "pair the features with rows read by those"
            )
            break
    return order


def key_columns_of(names: Iterable[str]) -> dict[str, KeyColumn]:
    """Return the partition columns of an input whose files have these names."""
    return _key_columns(list(map(_keys_in, names)))


def _keys_in(name: str) -> dict[str, str | None]:
    """Return the key=value pairs in the folders of a file's name."""
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder[1:])
    return {unquote(key): None if text == _NO_VALUE else unquote(text) for key, text in pairs}


def _key_columns(keys: Sequence[Mapping[str, str | None]]) -> dict[str, KeyColumn]:
    """Return the type of each partition column, from the key=value pairs of every file.

    It is numbers if all its values are, unless two of them, such as 1 and 01, are the same number.
    """
    columns = {}
    for key in dict.fromkeys(key for found in keys for key in found):
        texts = {text for found in keys if (text := found.get(key)) is not None}
        is_whole = all(map(_WHOLE_NUMBER.fullmatch, texts))
        columns[key] = KeyColumn("string")
        if is_whole or all(map(_REAL_NUMBER.fullmatch, texts)):
            values = set(map(int if is_whole else float, texts))
            if len(values) == len(texts):
                spelled = {form for v in values for form in (str(v), str(v).removesuffix(".0"))}
                columns[key] = KeyColumn("int64" if is_whole else "double", not texts <= spelled)
    return columns
