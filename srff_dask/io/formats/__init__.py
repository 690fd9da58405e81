"""This package lists the file formats, and tells a file's format by its name and first bytes.

A new format is a module here with a function `(file, request) -> Partition`, and one line in
`FORMATS`. The command line's help imports this module, so it loads no reader and no NumPy.
"""

import posixpath
import re
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from typing import Any

from srff_dask.errors import SrffError, import_extra

# This much of a file is read to tell its format. It covers a few lines of text, and the signatures
# that do not stand at the very start.
HEAD_BYTES = 2**14
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
DELTA_LOG = "_delta_log"
ZIP = "zip"

# These are the values of `Format.holds`.
ARRAYS, COLUMNS, CELLS = "arrays", "columns", "cells"


@dataclass(frozen=True)
class Format:
    """A `Format` says how the files of one format are recognised and opened.

    Attributes:
        reader: the function that opens one file, as "module.name" within this package.
        holds: what a file contains: one matrix (`ARRAYS`), columns that declare their types
            (`COLUMNS`), or cells whose types must be found from their text (`CELLS`).
        suffixes: the file extensions, separated by spaces.
        magic: a regular expression for the first bytes.
        options: the input options that apply to it, beyond `columns`, `drop` and `format`.
        markers: the names by which a folder shows that it is one table in this format.
        lister: the function that returns such a folder's id and data files, if it has several.
        aligner: the function that gives the partitions of all files the same columns.
        is_preferred: in a folder of mixed formats, these files are read and the others left out.
    """

    reader: str
    holds: str
    suffixes: str = ""
    magic: bytes | None = None
    _: KW_ONLY
    options: tuple[str, ...] = ()
    markers: tuple[str, ...] = ()
    lister: str | None = None
    aligner: str | None = None
    is_preferred: bool = False

    def load(self, function: str) -> Any:
        """Import one of this format's functions, or say which extra it needs."""
        module, _, name = function.rpartition(".")
        if self.holds != ARRAYS:
            import_extra("pyarrow", "tables", f"reading {name.partition('_')[2]} input")
        return getattr(import_module(f"{__name__}.{module}"), name)


_ARRAY, _LAYOUT = ("array",), ("decimal", "header", "skip_rows")
# fmt: off
FORMATS = {
    "npy": Format("numpy_files.open_npy", ARRAYS, ".npy", rb"\x93NUMPY", is_preferred=True),
    "npz": Format("numpy_files.open_npz", ARRAYS, ".npz", options=_ARRAY),
    "zarr": Format("zarr_arrays.open_zarr", ARRAYS, ".zarr",
                   options=_ARRAY, markers=ZARR_MARKERS, is_preferred=True),
    "hdf5": Format("hdf5.open_hdf5", ARRAYS, ".h5 .hdf5 .hdf .he5", rb"\x89HDF|MATLAB 7\.3 MAT",
                   options=_ARRAY, is_preferred=True),
    "netcdf": Format("netcdf.open_netcdf", ARRAYS, ".nc .nc4 .cdf", rb"CDF[\x01\x02]",
                     options=_ARRAY),
    "parquet": Format("parquet.open_parquet", COLUMNS, ".parquet .parq .pq",
                      rb"PAR1[\x00-\x08\x0e-\x1f]", is_preferred=True),
    "feather": Format("feather.open_feather", COLUMNS, ".feather .arrow .arrows .ipc",
                      rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff"),
    "delta": Format("parquet.open_parquet", COLUMNS,
                    markers=(DELTA_LOG,), lister="delta.list_delta", is_preferred=True),
    "csv": Format("csv.open_csv", CELLS, ".csv .tsv .tab",
                  options=("delimiter", "encoding", *_LAYOUT), is_preferred=True),
    "excel": Format("excel.open_excel", CELLS, ".xlsx .xlsm .xlsb .xls .ods", rb"\xd0\xcf\x11\xe0",
                    options=("sheet", *_LAYOUT)),
    "libsvm": Format("libsvm.open_libsvm", ARRAYS, ".libsvm .svm .svmlight",
                     aligner="libsvm.with_all_indices"),
}
# fmt: on

_FORMAT_OF_SUFFIX = {
    **{suffix: name for name, format in FORMATS.items() for suffix in format.suffixes.split()},
    # AnnData is HDF5, but in a folder it gives way to plainer files.
    **{".h5ad": "h5ad", ".zip": ZIP},
}
_COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")
_TO_TABLE, _TO_ARRAY = "save it as Parquet or CSV", "save the matrix as .npy, zarr or HDF5"
# These formats are refused. A pattern for the first bytes maps to the format's name and a remedy.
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
    """Return the format that the extension suggests, ignoring a last one such as .gz."""
    stem, dot, suffix = _COMPRESSION_SUFFIX.sub("", name.lower()).rpartition(".")
    return _FORMAT_OF_SUFFIX.get(dot + suffix) if stem else None


def format_by_content(head: bytes, name: str, is_delimited: bool) -> str:
    """Return the format of a file that starts with `head`: a key of `FORMATS`, or `ZIP`.

    A file in a format of `_NOT_READ` is refused, unless it is text that the user says
    `is_delimited`, such as an ARFF file below its heading. Where neither the bytes nor the name
    decide, it is CSV.
    """
    by_name = format_by_name(name)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ZIP
    for found, format in FORMATS.items():
        if format.magic and re.match(format.magic, head):
            return "netcdf" if (found, by_name) == ("hdf5", "netcdf") else found
    if is_delimited and b"\0" not in head:
        return "csv"
    for magic, (what, remedy) in _NOT_READ.items():
        if re.match(magic, head, re.DOTALL):
            raise not_read(name, what, remedy)
    named = FORMATS.get(by_name or "")
    # The bytes fit no format. If the name suggests one, its reader can say what is wrong with the
    # file.
    if by_name and named and by_name != "csv" and (named.is_preferred or not named.magic):
        return by_name
    return "libsvm" if _is_libsvm(head) else "csv"


def not_read(name: str, what: str, remedy: str) -> SrffError:
    """Return the error for a file in a format that is recognised but not supported."""
    return SrffError(f"{name} is {what}, and that is not read; {remedy}")


def _is_libsvm(head: bytes) -> bool:
    """Return whether all lines look like "label index:value ...", and some pair is no time of day.

    A line such as "3 12:30" also fits that pattern, but may be a number and a time.
    """
    text = head.decode("utf-8-sig", "replace")
    # The file may go on, so a last pair that may be cut off is dropped.
    if len(head) == HEAD_BYTES:
        text = text[: max(map(text.rfind, " \t\n"))]
    lines = [line.partition("#")[0].rstrip() for line in text.splitlines()]
    return all(map(_LIBSVM_LINE.fullmatch, lines)) and not all(
        map(_NUMBER_AND_TIME.fullmatch, lines)
    )


def format_of_archive(members: Collection[str], name: str) -> str | None:
    """Return the format that a zip file is as a whole, or None for one that just holds files."""
    if "xl/workbook.xml" in members or "xl/workbook.bin" in members or "content.xml" in members:
        return "excel"
    if zarr_root(members) is not None:
        return "zarr"
    if any(member.endswith("/data.pkl") for member in members):
        raise not_read(name, "a PyTorch file", _TO_ARRAY)
    if "word/document.xml" in members or any(member.endswith(".iwa") for member in members):
        raise not_read(name, "a Word or Numbers document", "save the table as .xlsx or CSV")
    is_numpy = members and all(member.endswith(".npy") for member in members)
    return "npz" if is_numpy and format_by_name(name) != ZIP else None


def zarr_root(members: Collection[str]) -> str | None:
    """Return the folder of the outermost zarr store among these paths."""
    folders = [head for head, name in map(posixpath.split, members) if name in ZARR_MARKERS]
    return min(folders, key=len, default=None)
