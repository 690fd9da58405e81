"""A file, a folder or a glob, in any supported format, as a table."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.errors import SrffError, SrffWarning, one_of, tell
from srff_dask.inputs.columns import Selection, listed
from srff_dask.inputs.formats.arrays.vectors import read_vector
from srff_dask.inputs.formats.listing import Listing, list_files
from srff_dask.inputs.formats.readers import ARRAY_FORMATS, open_parts
from srff_dask.inputs.formats.remembering import remembering
from srff_dask.inputs.options import FORMATS, InputOptions
from srff_dask.inputs.parts import Part, check_not_empty
from srff_dask.locations import Location
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import NUMBER, VECTOR
from srff_dask.tables.labels import NO_NAME, candidates

if TYPE_CHECKING:
    from srff_dask.inputs.rows import Rows
    from srff_dask.inputs.table import Table

_DETECT_EVERYTHING = InputOptions()


def open_table(
    location: Location,
    options: InputOptions = _DETECT_EVERYTHING,
    *,
    columns: Sequence[str] | None = None,
    also: Sequence[str] = (),
    is_read_again: bool = False,
) -> "Table":
    """The rows of every file at the location, in natural order of the files' paths.

    Row counts are exact, each block can be read without the others, and no column is judged.

    Args:
        columns: the names that a rule was fitted on. The files need only agree in these.
        also: names that are wanted beside the features, such as a target. Where the files have
            them, they are in the table whatever the options keep or drop.
        is_read_again: keep what is parsed in this process, within a limit.
    """
    if options.format is not None:
        one_of("--format", options.format, FORMATS)
    listing = list_files(location, options)
    given = [*(options.columns or ()), *(options.drop or ()), *(columns or ()), *also]
    asked = frozenset(name.casefold() for name in given)
    opened = _headed_by(columns, listing, options, asked) or open_parts(listing, options, asked)
    parts = [part for part in opened if sum(part.sizes)]
    if not parts:
        raise SrffError(f"{location} has no rows; it needs at least one")
    if not parts[0].n_columns:
        raise SrffError(f"{location} has no columns; it needs at least one")
    for part in parts:
        check_not_empty((1, part.n_columns or 1))
    if not (columns or options.columns):
        _tell_of_partitions(listing, parts[0], asked)
    parts = [part.taking(_chosen(part, listing.format, options, columns, also)) for part in parts]
    for part in parts[1:]:
        _check_alike(part, parts[0], columns, is_typed=listing.format not in ("csv", "excel"))
    if is_read_again and listing.format not in (*ARRAY_FORMATS, "libsvm"):
        parts = remembering(parts, read_ahead=not also)
    # Imported last, since that takes long enough to parse much of a file meanwhile.
    from srff_dask.inputs.table import table_of

    sources = [*([] if listing.is_glob else [location]), *(file.location for file in listing.files)]
    return table_of(parts, sources)


def open_for(encoding: Encoding, location: Location, options: InputOptions, **more: Any) -> "Table":
    """`open_table` for the columns of a rule, read as they were when it was fitted."""
    options = replace(options, is_raw=encoding.preparation is not None)
    return open_table(location, options, columns=encoding.columns, **more)


def open_input(
    location: Location,
    options: InputOptions = _DETECT_EVERYTHING,
    *,
    columns: Sequence[str] | None = None,
) -> "Rows":
    """The files' numbers, matched by name to the given columns."""
    from srff_dask.inputs.door import as_rows

    return as_rows(open_table(location, options, columns=columns), columns=columns)


def vector_beside(location: Location, options: InputOptions, name: str) -> np.ndarray | None:
    """The whole array of this name in files of several arrays, such as a y beside an X."""
    with warnings.catch_warnings(action="ignore", category=SrffWarning):  # said on opening X
        listing = list_files(location, options)
    vectors = [read_vector(file, listing.format, name) for file in listing.files]
    found = [vector for vector in vectors if vector is not None]
    return np.concatenate(found) if len(found) == len(vectors) else None


def _headed_by(
    columns: Sequence[str] | None, listing: Listing, options: InputOptions, asked: frozenset[str]
) -> list[Part] | None:
    """A first row of numbers or dates is a header after all, if it holds a rule's labels."""
    is_open = listing.format in ("csv", "excel") and options.header is None
    if not (is_open and columns and any(NO_NAME.match(name) for name in columns)):
        return None
    try:
        parts = list(open_parts(listing, replace(options, header=True), asked))
    except SrffError:
        return None
    return parts if all(all(candidates(columns, part.names or ())) for part in parts) else None


def _tell_of_partitions(listing: Listing, first: Part, asked: frozenset[str]) -> None:
    keys = [
        k for k in listing.partitions if k not in (first.names or ()) and k.casefold() not in asked
    ]
    if keys:
        can_be_read = listing.format in ("parquet", "feather")
        tell(
            f"{listed(keys)} stands only in the names of the folders, and is left out"
            + ("; to read it too, name it with the others in --columns" if can_be_read else "")
        )


def _chosen(
    part: Part,
    format: str,
    options: InputOptions,
    columns: Sequence[str] | None,
    also: Sequence[str],
) -> list[int] | None:
    """The positions of the columns that the options leave."""
    keep, drop, names = options.columns, options.drop, part.names
    if format in ARRAY_FORMATS and all(name.isdecimal() for name in (*(keep or ()), *(drop or ()))):
        # An array's columns have positions, even where a coordinate gives them names.
        is_named = names and all(candidates([*(keep or ()), *(drop or ())], names))
        names = names if is_named else None
    if names and columns and drop:
        # A table to predict on often lacks the label that was dropped for fitting.
        drop = tuple(
            name for name, found in zip(drop, candidates(drop, names), strict=True) if found
        )
    chosen = Selection(keep, drop).positions(names, part.n_columns, part.source)
    if chosen is None or not also:
        return chosen
    labels = part.names or [str(position) for position in range(part.n_columns)]
    extra = {place for places in candidates(also, labels) for place in places}
    return chosen + sorted(extra - set(chosen))


def _check_alike(part: Part, first: Part, columns: Sequence[str] | None, is_typed: bool) -> None:
    if (part.names is None) != (first.names is None):
        named, bare = (first, part) if part.names is None else (part, first)
        raise SrffError(
            f"{named.source} has a header and {bare.source} has none; "
            "give every file the same header"
        )
    if part.names and first.names:
        found = candidates(part.names, first.names)
        extra = sorted(name for name, places in zip(part.names, found, strict=True) if not places)
        if extra and not columns:
            raise SrffError(
                f"{part.source} has {listed(extra)}, which {first.source} lacks; "
                "choose the columns that all files share with --columns"
            )
    elif part.n_columns != first.n_columns:
        raise SrffError(
            f"{part.source} has {part.n_columns} columns and {first.source} has "
            f"{first.n_columns}; all files must have the same"
        )
    # The first file sets the precision, so that adding a file never changes the rows before it.
    own, model = _dtype(part, columns), _dtype(first, columns)
    if is_typed and np.can_cast(model, np.float32) and not np.can_cast(own, np.float32):
        raise SrffError(
            f"{part.source} holds {own}, which does not fit the {model} of {first.source}; "
            "save all files with one dtype"
        )


def _dtype(part: Part, columns: Sequence[str] | None) -> np.dtype:
    kinds: Sequence = part.column_kinds
    if columns and part.names:
        kinds = [kinds[place] for places in candidates(columns, part.names) for place in places]
    return np.result_type(bool, *{kind.dtype for kind in kinds if kind.what in (NUMBER, VECTOR)})
