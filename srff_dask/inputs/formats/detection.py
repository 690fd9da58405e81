"""Which format a file has, by its name or its first bytes, and the names of those not read."""

import posixpath
import re
from collections.abc import Collection

from srff_dask.errors import SrffError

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
