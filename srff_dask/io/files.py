"""A file, a folder or a glob, in any supported format, as a source."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.errors import SrffError, SrffWarning, one_of, tell
from srff_dask.io.blocks import with_none
from srff_dask.io.cells import NUMBER, VECTOR
from srff_dask.io.columns import NO_NAME, Selection, candidates, listed, name_of
from srff_dask.io.formats import ARRAY_FORMATS, open_parts
from srff_dask.io.listing import Listing, list_files
from srff_dask.io.locations import Location
from srff_dask.io.options import FORMATS, InputOptions
from srff_dask.io.partitions import Partition, check_not_empty, remembering
from srff_dask.io.stored_arrays import read_stored
from srff_dask.io.stored_file import StoredFile, reading
from srff_dask.preprocessing.encoding import Encoding

if TYPE_CHECKING:
    from srff_dask.dataset.rows import Rows
    from srff_dask.io.source import Source

_DETECT_EVERYTHING = InputOptions()


def read_vector(file: StoredFile, format: str, name: str) -> np.ndarray | None:
    """All of the array, or None if the file has none of this name."""
    if format == "npz":
        with file.open(read_ahead=True) as stream, np.load(stream) as saved:
            return _decoded(saved[name]) if name in saved else None
    if format == "zarr":
        from srff_dask.io.formats.zarr_arrays import open_root

        with reading(file.root, str(file)):
            root = open_root(file)
            return _member(root, name, str(file)) if hasattr(root, "members") else None
    if format in ("hdf5", "netcdf") and file.head(3) == b"CDF":
        from srff_dask.io.formats.netcdf import classic_variable

        values = classic_variable(file, name)
        return None if values is None else _decoded(values)
    if format in ("hdf5", "netcdf"):
        from srff_dask.io.formats.hdf5 import opened

        with opened(file) as root:
            return _member(root, name, str(file))
    return None


def _member(root: Any, name: str, source: str) -> np.ndarray | None:
    node = root.get(name)
    # AnnData keeps what it knows of each row in obs.
    if "obs" in root and not hasattr(root["obs"], "shape") and name in root["obs"]:
        node = node if getattr(node, "ndim", 0) == 1 else root["obs"][name]
    if node is None:
        obs = root.get("obs")
        # Before AnnData 0.7, obs was one array of records.
        if name not in (getattr(getattr(obs, "dtype", None), "names", None) or ()):
            return None
        labels = root.get(f"uns/{name}_categories")
        return _decoded(obs[...][name]) if labels is None else _labelled(obs[...][name], labels)
    if hasattr(node, "shape"):
        if (where := node.attrs.get("categories")) is not None:  # AnnData 0.7
            return _labelled(node[...], root[f"obs/{where}" if isinstance(where, str) else where])
        values = read_stored(node, source)
        is_matlab_vector = "MATLAB_class" in node.attrs and 1 in values.shape
        return _decoded(values.ravel() if is_matlab_vector else values)
    encoding = name_of(node.attrs.get("encoding-type"))
    if encoding == "categorical":
        return _labelled(node["codes"][...], node["categories"])
    if encoding.startswith("nullable-"):
        values, gaps = _decoded(node["values"][...]), np.asarray(node["mask"][...], bool)
        return with_none(values, gaps) if gaps.any() else values
    raise SrffError(f"{source} holds {name!r} as a group ({encoding}); name a column of values")


def _labelled(codes: np.ndarray, categories: Any) -> np.ndarray:
    """A code of −1 is a gap."""
    labels = categories if hasattr(categories, "shape") else categories["values"]
    return np.array([*_decoded(labels[...]).tolist(), None], object)[codes]


def _decoded(values: np.ndarray) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.dtype.kind in "OST":
        return np.array([name_of(value) for value in values.ravel().tolist()], object)
    return values


def open_table(
    location: Location,
    options: InputOptions = _DETECT_EVERYTHING,
    *,
    columns: Sequence[str] | None = None,
    also: Sequence[str] = (),
    is_read_again: bool = False,
) -> "Source":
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
    from srff_dask.io.source import table_of

    sources = [*([] if listing.is_glob else [location]), *(file.location for file in listing.files)]
    return table_of(parts, sources)


def open_for(
    encoding: Encoding, location: Location, options: InputOptions, **more: Any
) -> "Source":
    """`open_table` for the columns of a rule, read as they were when it was fitted."""
    options = replace(options, is_raw=encoding.is_prepared)
    return open_table(location, options, columns=encoding.columns, **more)


def open_input(
    location: Location,
    options: InputOptions = _DETECT_EVERYTHING,
    *,
    columns: Sequence[str] | None = None,
) -> "Rows":
    """The files' numbers, matched by name to the given columns."""
    from srff_dask.dataset.rows import as_rows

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
) -> list[Partition] | None:
    """A first row of numbers or dates is a header after all, if it holds a rule's labels."""
    is_open = listing.format in ("csv", "excel") and options.header is None
    if not (is_open and columns and any(NO_NAME.match(name) for name in columns)):
        return None
    try:
        parts = list(open_parts(listing, replace(options, header=True), asked))
    except SrffError:
        return None
    return parts if all(all(candidates(columns, part.names or ())) for part in parts) else None


def _tell_of_partitions(listing: Listing, first: Partition, asked: frozenset[str]) -> None:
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
    part: Partition,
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


def _check_alike(
    part: Partition, first: Partition, columns: Sequence[str] | None, is_typed: bool
) -> None:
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


def _dtype(part: Partition, columns: Sequence[str] | None) -> np.dtype:
    kinds: Sequence = part.column_kinds
    if columns and part.names:
        kinds = [kinds[place] for places in candidates(columns, part.names) for place in places]
    return np.result_type(bool, *{kind.dtype for kind in kinds if kind.what in (NUMBER, VECTOR)})
