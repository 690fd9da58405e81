"""A file, a folder or a glob, in any supported format, as rows."""

import shlex
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, SrffWarning, import_extra, one_of
from srff_dask.inputs.columns import Selection, listed
from srff_dask.inputs.formats.arrays.hdf5 import open_hdf5
from srff_dask.inputs.formats.arrays.npy import open_npy
from srff_dask.inputs.formats.listing import list_files
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.graph import Part, lazy_array
from srff_dask.inputs.options import FORMATS, InputOptions
from srff_dask.inputs.rows import Rows
from srff_dask.locations import Location

_FORMATS_OF_OPTION = {
    "array": ("zarr", "hdf5"),
    **dict.fromkeys(("delimiter", "decimal", "encoding", "header", "skip_rows"), ("csv",)),
}
_DETECT_EVERYTHING = InputOptions()


def open_input(
    location: Location,
    options: InputOptions = _DETECT_EVERYTHING,
    *,
    columns: Sequence[str] | None = None,
) -> Rows:
    """The rows of every file at the location, in natural order of the files' paths.

    `columns` are the names that a rule was fitted on. They are matched after the options' own
    choice of columns, and before any column is judged. Row counts are exact, and each block can
    be read without the others.
    """
    if options.format is not None:
        one_of("--format", options.format, FORMATS)
    files, format, is_glob = list_files(location, options.format)
    _refuse_foreign_options(options, format, location)
    selection = Selection(options.columns, options.drop, columns)
    parts: list[Part] = []
    first = files[0]
    for file in files:
        part = _open_file(file, format, options, selection)
        if not sum(part.sizes):
            continue
        if parts:
            part = _aligned(part, file, parts[0], first)
        else:
            first = file
        parts.append(part)
    if not parts:
        raise SrffError(f"{location} has no rows; it needs at least one")
    if not parts[0].n_columns:
        raise SrffError(f"{location} has no columns; it needs at least one")
    if parts[0].counters and columns is None:
        _warn_of_row_numbers(parts[0].counters, first)
    sources = [*([] if is_glob else [location]), *(file.location for file in files)]
    return Rows(lazy_array(parts), parts[0].names, tuple(dict.fromkeys(sources)))


def _warn_of_row_numbers(counters: Sequence[str], file: StoredFile) -> None:
    warnings.warn(
        f"column {listed(counters)} of {file} looks like a row number, and would count in every "
        f"distance; unless it is a feature, leave it out with --drop {shlex.quote(counters[0])}",
        SrffWarning,
        stacklevel=3,
    )


def _refuse_foreign_options(options: InputOptions, format: str, location: Location) -> None:
    for name, formats in _FORMATS_OF_OPTION.items():
        if getattr(options, name) is not None and format not in formats:
            raise SrffError(
                f"--{name.replace('_', '-')} is for {' and '.join(formats)} input, and "
                f"{location} is {format}; leave it out, or give --format"
            )


def _open_file(file: StoredFile, format: str, options: InputOptions, selection: Selection) -> Part:
    # These readers are imported on demand: pyarrow is an extra, and zarr is slow to import.
    if format == "csv":
        import_extra("pyarrow", "tables", "reading CSV")
        from srff_dask.inputs.formats.csv.reader import open_csv

        return open_csv(file, options, selection)
    if format == "parquet":
        import_extra("pyarrow", "tables", "reading Parquet")
        from srff_dask.inputs.formats.arrow.parquet import open_parquet

        return open_parquet(file, selection)
    if format == "zarr":
        from srff_dask.inputs.formats.arrays.zarr_arrays import open_zarr

        part = open_zarr(file, options.array)
    else:
        part = open_hdf5(file, options.array) if format == "hdf5" else open_npy(file)
    return _with_columns(part, selection.positions(None, part.n_columns, str(file)))


def _aligned(part: Part, file: StoredFile, model: Part, first: StoredFile) -> Part:
    """A later file's part, with its columns in the order of the first file's."""
    if (part.names is None) != (model.names is None):
        named, bare = (first, file) if part.names is None else (file, first)
        raise SrffError(
            f"{named} has a header and {bare} has none; give every file the same header"
        )
    if part.names and model.names:
        if extra := sorted(set(part.names) - set(model.names)):
            raise SrffError(
                f"{file} has {listed(extra)}, which {first} lacks; "
                "choose the columns that all files share with --columns"
            )
        to_first = Selection(match=model.names, matched_to=f"{first} has")
        part = _with_columns(part, to_first.positions(part.names, part.n_columns, str(file)))
    if part.n_columns != model.n_columns:
        raise SrffError(
            f"{file} has {part.n_columns} columns and {first} has {model.n_columns}; "
            "all files must have the same"
        )
    # The first file sets the dtype, so that adding a file never changes the rows before it.
    if not np.can_cast(part.dtype, model.dtype):
        raise SrffError(
            f"{file} holds {part.dtype}, which does not fit the {model.dtype} of {first}; "
            "save all files with one dtype"
        )
    return part


def _with_columns(part: Part, positions: list[int] | None) -> Part:
    if positions is None:
        return part
    return replace(part, read=_ColumnTaker(part.read, positions), n_columns=len(positions))


@dataclass(frozen=True)
class _ColumnTaker:
    read: Callable[..., np.ndarray]
    positions: list[int]

    def __call__(self, *span: Any) -> np.ndarray:
        return self.read(*span)[:, self.positions]
