"""From a path, a folder or a glob to the files that it means, in order, and their format."""

import glob
import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

from srff_dask.errors import SrffError, tell
from srff_dask.io.columns import listed
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.io.stored_file import (
    GZIP_MAGIC,
    StoredFile,
    decompressed,
    file_version,
    reading,
    zip_member,
    zip_members,
)

# Enough for a few lines of text, and for the marks that do not stand at the very start.
HEAD_BYTES = 2**14
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
# In a folder these files are the data, even beside a workbook or an archive.
FIRST_CHOICES = ("npy", "zarr", "hdf5", "parquet", "csv")

_SUFFIXES = {
    "npy": ".npy",
    "zarr": ".zarr",
    "hdf5": ".h5 .hdf5 .hdf .he5",
    "parquet": ".parquet .parq .pq",
    "csv": ".csv .tsv .tab",
    "npz": ".npz",
    "h5ad": ".h5ad",
    "netcdf": ".nc .nc4 .cdf",
    "feather": ".feather .arrow .arrows .ipc",
    "excel": ".xlsx .xlsm .xlsb .xls .ods",
    "libsvm": ".libsvm .svm .svmlight",
    "zip": ".zip",
}
_FORMAT_OF_SUFFIX = {suffix: name for name, all_ in _SUFFIXES.items() for suffix in all_.split()}
_COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")
_FORMAT_OF_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"\x89HDF|MATLAB 7\.3 MAT": "hdf5",
    rb"PAR1[\x00-\x08\x0e-\x1f]": "parquet",
    rb"CDF[\x01\x02]": "netcdf",
    rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff": "feather",
    rb"\xd0\xcf\x11\xe0": "excel",
    rb"PK\x03\x04|PK\x05\x06": "zip",
}
_TO_TABLE, _TO_ARRAY = "save it as Parquet or CSV", "save the matrix as .npy, zarr or HDF5"
_NOT_READ = {
    rb"\x80[\x02-\x05]": ("a pickle, which is never loaded", "save it as .npy or Parquet"),
    rb"CDF\x05": ("a netCDF file of the CDF-5 kind", "convert it with nccopy -k nc4"),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "convert it with h4toh5"),
    rb"MATLAB [0-6].\d MAT": ("a MATLAB file from before 7.3", "save it with -v7.3"),
    rb"%%MatrixMarket": ("a Matrix Market file", "save it with scipy.sparse.save_npz"),
    rb"SIMPLE  = ": ("a FITS file", _TO_ARRAY),
    rb"GRIB..[\x00-\xff][\x01\x02]": ("a GRIB file", "convert it to netCDF"),
    rb'.{4}\0\0\0\0\{"': ("a safetensors file", _TO_ARRAY),
    rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff": ("an image", _TO_ARRAY),
    rb"ORC[\x00-\x08\x0e-\x1f]|ORC\n[\x00-\x1f]": ("an ORC file", _TO_TABLE),
    rb"Obj\x01": ("an Avro file", _TO_TABLE),
    rb"SQLite format 3\0": ("an SQLite database", _TO_TABLE),
    rb".{8}DUCK.\0": ("a DuckDB database", _TO_TABLE),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _TO_TABLE),
    rb"\$FL[23]@": ("an SPSS file", _TO_TABLE),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _TO_TABLE),
    rb"RD[XA][23]\n|X\n\0\0\0": ("an R data file", _TO_TABLE),
    rb"%PDF-": ("a PDF document", _TO_TABLE),
    rb"(?i)(%[^\n]*\n|\s)*@relation\s": ("an ARFF file", "give --skip-rows, up to @data"),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"\n]*"\s*:|\[\s*[-\d.eE]+\s*,)': ("JSON", _TO_TABLE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": ("HTML or XML", _TO_TABLE),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the data with git lfs pull"),
    rb".{257}ustar[\0 ]": ("a tar archive", "unpack it"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", "unpack it"),
    rb"\x04\x22\x4d\x18": ("compressed with lz4", "unpack it"),
}
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_LIBSVM_LINE = re.compile(rf"({_NUMBER}(,{_NUMBER})*)?(\s+(qid|\d+):({_NUMBER}|nan|inf))*")
_NUMBER_AND_TIME = re.compile(r"\S*(\s+[0-2]?\d:[0-5]\d)*")

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Python also takes 1_12, 12E3, +44 and nan, which are codes. Longer numbers would be rounded.
_NUMBERS = (
    (int, re.compile(r"-?[0-9]{1,18}")),
    (
        float,
        re.compile(r"-?([0-9]{1,15}(\.[0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,2})?|-?\d\.\d+E\d\d?"),
    ),
)

DELTA_LOG = "_delta_log"
_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"[._]|~\$|Thumbs\.db$|[dD]esktop\.ini$")
# A compressed file in an archive in a compressed file. An archive can be made to hold itself.
_DEEPEST_PACKING = 3


def format_by_name(name: str) -> str | None:
    return _FORMAT_OF_SUFFIX.get(posixpath.splitext(_COMPRESSION_SUFFIX.sub("", name.lower()))[1])


def format_by_content(head: bytes, name: str, is_delimited: bool) -> str:
    """One of the formats, or "zip". What is none of them is taken for delimited text.

    So is any text that the user says `is_delimited`, such as an ARFF file below its heading.
    """
    by_name = format_by_name(name)
    for magic, format in _FORMAT_OF_MAGIC.items():
        if re.match(magic, head):
            return "netcdf" if (format, by_name) == ("hdf5", "netcdf") else format
    if is_delimited and b"\0" not in head:
        return "csv"
    for magic, (what, remedy) in _NOT_READ.items():
        if re.match(magic, head, re.DOTALL):
            raise not_read(name, what, remedy)
    if by_name in FIRST_CHOICES and by_name != "csv":
        return by_name  # whose reader says what is wrong
    return "libsvm" if by_name == "libsvm" or _is_libsvm(head) else "csv"


def not_read(name: str, what: str, remedy: str) -> SrffError:
    return SrffError(f"{name} is {what}, and that is not read; {remedy}")


def _is_libsvm(head: bytes) -> bool:
    text = head.decode("utf-8-sig", "replace")
    if len(head) == HEAD_BYTES:
        text = text[: max(map(text.rfind, " \t\n"))]
    lines = [line.partition("#")[0].rstrip() for line in text.splitlines()]
    return all(map(_LIBSVM_LINE.fullmatch, lines)) and not all(
        map(_NUMBER_AND_TIME.fullmatch, lines)
    )


def format_of_archive(members: Collection[str], name: str) -> str | None:
    """The format that a zip file is as a whole, or None for one that just holds files."""
    if "xl/workbook.xml" in members or "xl/workbook.bin" in members or "content.xml" in members:
        return "excel"
    if zarr_root(members) is not None:
        return "zarr"
    if any(member.endswith("/data.pkl") for member in members):
        raise not_read(name, "a PyTorch file", _TO_ARRAY)
    if "word/document.xml" in members or any(member.endswith(".iwa") for member in members):
        raise not_read(name, "a Word or Numbers document", "save the table as .xlsx or CSV")
    is_numpy = members and all(member.endswith(".npy") for member in members)
    return "npz" if is_numpy and format_by_name(name) != "zip" else None


def zarr_root(members: Collection[str]) -> str | None:
    """The folder of the outermost zarr store among these paths."""
    folders = [head for head, name in map(posixpath.split, members) if name in ZARR_MARKERS]
    return min(folders, key=len, default=None)


def check_plain_folder(names: Collection[str], folder: str) -> None:
    """Refuse a table whose folder also holds rows that were deleted or replaced."""
    what = None
    if ".hoodie" in names:
        what = "a Hudi table"
    elif "_versions" in names and "data" in names:
        what = "a Lance dataset"
    elif any(name.startswith("metadata/") and name.endswith(".metadata.json") for name in names):
        what = "an Iceberg table"
    if what:
        raise not_read(folder, what, "export it as Parquet, or as a Delta table")


def partition_keys(files: Sequence[StoredFile], base: str) -> dict[str, list[Any]]:
    """Each key below the base, and its value for each file: numbers where all of them are."""
    folders = [file.path[len(base) :].split("/")[:-1] for file in files]
    pairs = [dict(name.split("=", 1) for name in names if "=" in name[1:]) for names in folders]
    keys = dict.fromkeys(key for found in pairs for key in found)
    return {unquote(key): _typed([found.get(key, _NO_VALUE) for found in pairs]) for key in keys}


def _typed(texts: list[str]) -> list[Any]:
    values = [None if text == _NO_VALUE else unquote(text) for text in texts]
    for number, pattern in _NUMBERS:
        if all(pattern.fullmatch(value) for value in values if value is not None):
            typed = [None if value is None else number(value) for value in values]
            # Folders that differ, such as 01 and 1, must not become one value.
            if len(set(typed)) == len(set(values)):
                return typed
            break
    return values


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
        return [(file, format_by_name(str(file)))]
    if _is_zarr(filesystem, path):
        return [(StoredFile(root, path), "zarr")]
    names = _names_in(filesystem, path)
    if DELTA_LOG in names:
        return [(StoredFile(root, path), "delta")]
    notes = _names_in(filesystem, f"{path}/metadata") if "metadata" in names else []
    check_plain_folder(
        [*names, *(f"metadata/{name}" for name in notes)], str(StoredFile(root, path))
    )
    inside = (f"{path}/{name}" for name in names if not _is_hidden(name))
    return _data([entry for p in inside for entry in _expand(root, filesystem, p, format)], format)


def _names_in(filesystem: Any, folder: str) -> list[str]:
    paths = {path.rstrip("/") for path in filesystem.ls(folder, detail=False)}
    return sorted(path[len(folder) + 1 :] for path in paths if path.startswith(folder + "/"))


def _is_zarr(filesystem: Any, path: str) -> bool:
    return any(filesystem.exists(f"{path}/{marker}") for marker in ZARR_MARKERS)


def _data(entries: list[_Entry], format: str | None) -> list[_Entry]:
    """Leave out notes and the like, where the folder has files that are plainly its data."""
    known = {kind for _, kind in entries if kind}
    plainest = known & {*FIRST_CHOICES, "delta"} or known - {"zip", "excel"}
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
    head = file.head(HEAD_BYTES)
    if inner := decompressed(file, head):
        found = _contents(inner, options, depth + 1)
        # Text in gzip is read in place, which takes no room on disk.
        is_text_in_gzip = head.startswith(GZIP_MAGIC) and found == [(inner, "csv")]
        return [(file, "csv")] if is_text_in_gzip else found
    is_zip = head.startswith(b"PK\x03\x04")
    kind = "zip" if is_zip else format or format_by_content(head, str(file), is_delimited)
    if kind != "zip":
        return [(file, kind)]
    members = zip_members(file)
    if whole := format_of_archive(members, str(file)):
        if format not in (None, whole):
            raise SrffError(f"{file} is {whole}, not {format}; leave out --format")
        return [(file, whole)]
    entries: list[_Entry] = [
        (zip_member(file, info), format_by_name(name))
        for name, info in members.items()
        if not _is_hidden(name.removeprefix("./"))
    ]
    if not entries:
        raise SrffError(f"there is no data file in {file}")
    entries = _in_natural_order(_data(entries, format))
    return [pair for member, _ in entries for pair in _contents(member, options, depth + 1)]
