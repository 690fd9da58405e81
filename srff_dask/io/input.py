"""This module opens a file, a folder or a glob in any format as a `Source`."""

import os
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.cells import NUMBER, VECTOR
from srff_dask.io.columns import NO_NAME, Schema, candidates, listed, name_of
from srff_dask.io.formats import (
    ARRAYS,
    CELLS,
    COLUMNS,
    FORMATS,
    HEAD_BYTES,
    ZIP,
    format_by_content,
    format_by_name,
    format_of_archive,
)
from srff_dask.io.listing import (
    InputFile,
    Listing,
    NoRowsError,
    data_among,
    is_hidden,
    list_files,
    natural_order,
)
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.io.source import (
    Partition,
    Projection,
    Read,
    ReadRequest,
    Source,
    check_not_empty,
    kinds_taken,
    stacked,
)
from srff_dask.io.stored_file import (
    GZIP_MAGIC,
    OPENED_AT_ONCE,
    StoredFile,
    decompressed,
    zip_member,
    zip_members,
)

# This allows a compressed file in an archive in a compressed file. There must be a limit, since an
# archive can be made to hold itself.
_DEEPEST_PACKING = 3
# An input's cache holds this many bytes of parsed blocks. That covers the inputs whose parsing is a
# large share of a short run. Blocks beyond it are read again.
_CACHE_BYTES = 2**28

# This pairs the format of a file, or of one member of an archive, with its rows.
_Opened = tuple[str, Partition]


def open_input(
    path: Any,
    *,
    columns: Any = None,
    drop: Any = None,
    array: str | None = None,
    sheet: str | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> "Input":
    """Return files as a table that every function of the package takes.

    Nothing is read here. Each use lists the files anew, and reads them as the commands do.

    Args:
        path: a file, a folder or a glob, as a path or a URL.
        columns: the columns to read, in this order; by name, or by position from 0 where the input
            has no names.
        drop: the columns to leave out.
        array: the array to read, in a file that holds several.
        sheet: the sheet to read, in a workbook.
        format: the format, where the file misleads.
        delimiter, encoding: those of a CSV file, where they are not detected.
        decimal: the decimal mark of a CSV file or a workbook, "." or ",".
        header: whether a row of a CSV file or a workbook names the columns.
        skip_rows: the lines above the header, or above the data if there is no header.
        storage_options: for fsspec, when `path` is a URL.

    >>> open_input("s3://sales/days", drop=["note"])
    open_input('s3://sales/days', drop=('note',))
    """
    options = InputOptions(
        columns=columns,
        drop=drop,
        array=array,
        sheet=sheet,
        format=format,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
    )
    return Input(Location.parse(path, storage_options), options)


def as_input(X: Any, storage_options: Mapping[str, Any] | None = None) -> "Input | None":
    """Return the input that X names or is, or None if X is a table of another kind."""
    if isinstance(X, str | os.PathLike | Location):
        is_web = isinstance(X, str) and Location.parse(X).is_web
        return Input(Location.parse(X, None if is_web else storage_options))
    return X if isinstance(X, Input) else None


@dataclass(frozen=True, eq=False, repr=False)
class Input:
    """An `Input` names files and the options to read them with, and opens them when it is used.

    How a file is read depends on its use: a rule decides which columns count and whether words
    stay as they are written, and a target or a kept column is read even if the options drop it.

    Attributes:
        listing: the files, if they are not to be listed anew.
        skipped: the rows in each of the files that are never to be opened, by name. The first
            file that has rows is opened all the same, since it sets the columns.
    """

    location: Location
    options: InputOptions = field(default_factory=InputOptions)
    listing: Listing | None = None
    skipped: Mapping[str, int] = field(default_factory=dict)
    _cache: "_InputCache" = field(default_factory=lambda: _InputCache(), init=False)

    def __repr__(self) -> str:
        given = "".join(
            f", {name}={value!r}"
            for name, value in vars(self.options).items()
            if value or (name, value) == ("header", False)
        )
        return f"open_input({str(self.location)!r}{given})"

    def list_files(self, base: Location | None = None) -> Listing:
        """Return the files with their names and versions, and open none of them.

        `base` is a folder above this input, below which the files are then named.
        """
        return self.listing or list_files(self.location, self.options.format, base)

    def only(self, files: Iterable[InputFile]) -> "Input":
        """Return the input of just these files of its listing."""
        return replace(self, listing=Listing(self.location, tuple(files), is_glob=True))

    def open(
        self,
        columns: Sequence[str] | None = None,
        *,
        also: Sequence[Any] = (),
        raw: bool = False,
        as_text: Sequence[Any] = (),
        na_words: Iterable[str] = (),
        is_read_again: bool = False,
    ) -> Source:
        """Return the rows of all files. Their number is exact, and no column's type is refused.

        Args:
            columns: the names that a rule was fitted on. The files need only agree in these.
            also: names that are wanted beside the features, such as a target. Where the files have
                them, they are in the table whatever the options keep or drop.
            raw: the table will be prepared, so a text file passes its words on as they are.
            as_text: the names of columns that are stated to be text, whatever they look like.
            na_words: stated spellings of a missing value, which a text file then passes on from
                among numbers. It passes on any word if it is `raw`.
            is_read_again: keep what is parsed in this process, within a limit.
        """
        listing, also = self.list_files(), list(map(name_of, also))
        if not listing.files:
            raise NoRowsError(f"there is no data file in {self.location}; check the path")
        options = self.options
        given = [*(options.columns or ()), *(options.drop or ()), *(columns or ()), *also]
        asked, texts = (frozenset(name_of(n).casefold() for n in ns) for ns in (given, as_text))
        request = ReadRequest(
            options,
            listed=listing.files[0],
            asked=asked,
            as_text=texts,
            na_words=frozenset(() if raw else na_words),
            is_raw=raw,
        )
        # The first file that may have rows sets the columns, so it is opened even if skipped.
        first = next((f for f in listing.files if self.skipped.get(f.name, 1)), None)
        files = [f for f in listing.files if f is first or f.name not in self.skipped]
        opened = self._opened_with_header(columns, files, request) or self._open_files(
            files, request
        )
        format = FORMATS[_one_format(self.location, opened.values())]
        parts = [part for file in files for _, part in opened[file]]
        if format.aligner:
            parts = format.load(format.aligner)(parts, request)
        parts, counts = self._with_skipped(listing, opened, parts)
        if not parts:
            what = f"{files[0]}" if self.listing and len(files) == 1 else self.location
            raise NoRowsError(f"{what} has no rows; it needs at least one")
        for part in parts:
            if not part.n_columns:
                raise SrffError(f"{part.source} has no columns; it needs at least one")
            check_not_empty((1, part.n_columns))
        if not (columns or options.columns):
            _warn_of_partition_keys(listing, parts[0], asked, can_be_read=format.holds == COLUMNS)
        choices = [
            _chosen_columns(part.schema, format.holds, options, columns, also) for part in parts
        ]
        for other in zip(parts[1:], choices[1:], strict=True):
            _check_alike(other, (parts[0], choices[0]), columns, is_typed=format.holds != CELLS)
        # With `raw`, the second pass reads other columns than the first. Caching the first ones
        # then costs more than decoding a local file again, unless it is text or a workbook.
        is_kept = is_read_again and (format.holds == CELLS or not (raw and self.location.is_local))
        if format.holds != ARRAYS:
            parts = self._cache.serving(parts, is_kept)
        places = [*([] if listing.is_glob else [self.location]), *(f.location for f in files)]
        source = stacked(parts, places, choices)
        if is_kept and format.holds != ARRAYS and not also:
            self._cache.read_ahead(source)
        return replace(source, files=counts, options=options)

    def _open_files(
        self, files: Sequence[InputFile], request: ReadRequest
    ) -> dict[InputFile, list[_Opened]]:
        """Open each file, and return its pairs of a format's name and a partition.

        An archive gives a pair for each member. Remote files are opened in several threads.
        """

        def open_one(file: InputFile) -> list[_Opened]:
            return self._cache.opened(replace(request, listed=file))

        if self.location.is_local or len(files) == 1:
            return {file: open_one(file) for file in files}
        with ThreadPoolExecutor(OPENED_AT_ONCE, "srff-open") as pool:
            return dict(zip(files, pool.map(open_one, files), strict=True))

    def _opened_with_header(
        self, columns: Sequence[str] | None, files: Sequence[InputFile], request: ReadRequest
    ) -> dict[InputFile, list[_Opened]] | None:
        """Return the files opened with header=True if that finds all of `columns`, else None.

        A rule's columns may have names such as 2019, and a header of such names would be detected
        as data. So this is tried only for such names, and only if the user did not set `header`.
        """
        named = FORMATS.get(request.options.format or request.listed.format or "")
        may_have_header = request.options.header is None and (not named or named.holds == CELLS)
        if not (may_have_header and any(map(NO_NAME.match, columns or ()))):
            return None
        with suppress(SrffError):
            options = replace(request.options, header=True)
            opened = self._open_files(files, replace(request, options=options))
            names = (part.names or () for found in opened.values() for _, part in found)
            if all(all(candidates(columns or (), own)) for own in names):
                return opened
        return None

    def _with_skipped(
        self, listing: Listing, opened: Mapping[InputFile, list[_Opened]], parts: list[Partition]
    ) -> tuple[list[Partition], tuple[tuple[InputFile, int], ...]]:
        """Return the partitions that have rows, and each listed file with its number of rows.

        `parts` are the partitions of the `opened` files, in order. A skipped file gets a
        placeholder of its known length, which raises if it is read, so later rows keep their
        numbers.
        """
        remaining, with_rows, counts = iter(parts), list[Partition](), []
        for file in listing.files:
            own = [next(remaining) for _ in opened.get(file, ())]
            if file not in opened and (n_rows := self.skipped[file.name]):
                unread: dict[str, Any] = {"read": _not_opened, "select": None, "source": str(file)}
                own = [replace(with_rows[0], spans=[(str(file),)], sizes=[n_rows], **unread)]
            with_rows += [part for part in own if part.n_rows]
            counts.append((file, sum(part.n_rows for part in own)))
        return with_rows, tuple(counts)


def _not_opened(file: str) -> None:
    raise SrffError(f"rows of {file} are wanted, but it was not opened; run init again")


def _open_file(request: ReadRequest) -> list[_Opened]:
    """Open one listed file, or each of the files that are packed in it."""
    file, options = request.listed, request.options

    def open_as(inner: StoredFile, name: str) -> _Opened:
        options.check_apply_to(name, str(inner))
        part = FORMATS[name].load(FORMATS[name].reader)(inner, request)
        return name, replace(part, source=part.source or str(inner))

    # A zarr folder or a Delta table's file has its format from the listing.
    if file.stamp is None or file.table_schema:
        return [open_as(file, str(file.format))]
    probed = file.probed()
    # Parquet's reader needs only the footer, so trying it first saves a request for the first
    # bytes.
    if file.format == "parquet" and options.format is None and not file.root.is_local:
        with suppress(SrffError):
            return [open_as(probed, "parquet")]
    return [open_as(*found) for found in _contents(probed, options)]


def _contents(
    file: StoredFile, options: InputOptions, depth: int = 0
) -> list[tuple[StoredFile, str]]:
    """Return the file with its format, or else the files that are packed in it with theirs."""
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
    kind = ZIP if is_zip else format or format_by_content(head, str(file), is_delimited)
    if kind != ZIP:
        if FORMATS[kind].lister:
            raise SrffError(f"{file} is a file, not a {kind} table; give the table's folder")
        return [(file, kind)]
    members = zip_members(file)
    if whole := format_of_archive(members, str(file)):
        if format not in (None, whole):
            raise SrffError(f"{file} is {whole}, not {format}; leave out --format")
        return [(file, whole)]
    names = [n for n in members if not any(map(is_hidden, n.removeprefix("./").split("/")))]
    if not names:
        raise SrffError(f"there is no data file in {file}")
    names = [names[i] for i in data_among([(n, format_by_name(n)) for n in names], format)]
    packed = (zip_member(file, members[names[i]]) for i in natural_order(names))
    return [found for member in packed for found in _contents(member, options, depth + 1)]


def _one_format(location: Location, opened: Iterable[list[_Opened]]) -> str:
    """Return the format of all the opened files, and refuse a mixture of formats."""
    examples = {name: part.source for found in opened for name, part in found}
    if len(examples) > 1:
        mixture = " and ".join(f"{file} is {name}" for name, file in examples.items())
        raise SrffError(f"{location} mixes formats: {mixture}; use a glob that matches one kind")
    return next(iter(examples), "csv")


def _warn_of_partition_keys(
    listing: Listing, first: Partition, asked: frozenset[str], can_be_read: bool
) -> None:
    """Warn of partition columns that stand only in folder names, and so are left out."""
    held = {*(first.names or ())}
    keys = [k for k in listing.files[0].key_columns if k not in held and k.casefold() not in asked]
    if keys:
        tell(
            f"{listed(keys)} stands only in the names of the folders, and is left out"
            + ("; to read it too, name it with the others in --columns" if can_be_read else "")
        )


def _chosen_columns(
    schema: Schema,
    holds: str,
    options: InputOptions,
    columns: Sequence[str] | None,
    also: Sequence[str],
) -> list[int] | None:
    """Return the positions of the columns that the options leave, then of those wanted `also`.

    None stands for all columns. `holds` is that of the file's `Format`, and `columns` are the names
    that a rule was fitted on, if there is one.
    """
    keep, drop, offered = options.columns, options.drop, schema
    if not (given := [*(keep or ()), *(drop or ())]):
        return None
    if (
        holds == ARRAYS
        and all(map(str.isdecimal, given))
        and (not schema.names or schema.lacking(given))
    ):
        # An array's columns have positions, even where a coordinate gives them names.
        offered = replace(schema, names=None)
    if offered.names and columns and drop:
        # A table to predict on often lacks the label that was dropped for fitting.
        drop = tuple(set(drop).difference(offered.lacking(drop)))
    if (chosen := offered.select(keep, drop)) is None or not also:
        return chosen
    extra = {place for places in candidates(also, schema.labels) for place in places}
    return chosen + sorted(extra - set(chosen))


# This pairs a partition with the positions of its chosen columns, or with None for all.
_Chosen = tuple[Partition, list[int] | None]


def _check_alike(
    later: _Chosen, earlier: _Chosen, columns: Sequence[str] | None, is_typed: bool
) -> None:
    """Refuse a `later` file whose columns do not match those of the first file, `earlier`.

    If a rule's `columns` are given, the later file may have extra ones. If the format `is_typed`,
    it must not need float64 where the first file fits float32.
    """
    own, first = (part.schema.taking(choice) for part, choice in (later, earlier))
    if (own.names is None) != (first.names is None):
        named, bare = (first, own) if own.names is None else (own, first)
        raise SrffError(
            f"{named.source} has a header and {bare.source} has none; "
            "give every file the same header"
        )
    if own.names and first.names and not columns and own.names != first.names:
        found = zip(own.names, candidates(own.names, first.names), strict=True)
        if extra := sorted(name for name, places in found if not places):
            raise SrffError(
                f"{own.source} has {listed(extra)}, which {first.source} lacks; "
                "choose the columns that all files share with --columns"
            )
    if not own.names and own.width != first.width:
        raise SrffError(
            f"{own.source} has {own.width} columns and {first.source} has "
            f"{first.width}; all files must have the same"
        )
    # The first file sets the precision, so that adding a file never changes the rows before it.
    narrow = _dtype(earlier, columns, counts_empty=True)
    if is_typed and np.can_cast(narrow, np.float32):
        wide = _dtype(later, columns, counts_empty=False)
        if not np.can_cast(wide, np.float32):
            raise SrffError(
                f"{own.source} holds {wide}, which does not fit the {narrow} of {first.source}; "
                "save all files with one dtype"
            )


def _dtype(chosen: _Chosen, columns: Sequence[str] | None, counts_empty: bool) -> np.dtype:
    """Return the dtype that holds all the chosen numeric columns of a partition.

    Only a rule's `columns` count, if given. A column of only missing values counts if
    `counts_empty`.
    """
    kinds, names = kinds_taken(*chosen), chosen[0].schema.taking(chosen[1]).names
    if columns and names:
        kinds = [kinds[place] for places in candidates(columns, names) for place in places]
    numeric = (k for k in kinds if k.what in (NUMBER, VECTOR) and (counts_empty or not k.is_empty))
    return np.result_type(bool, *{kind.dtype for kind in numeric})


class _InputCache:
    """This cache holds what one process has opened and parsed of an input, for a second use.

    It keeps the first blocks that fit and evicts none, since each pass reads all blocks in order,
    and would evict every block before its next use.
    Another process, forked or not, starts without any.
    """

    def __init__(self) -> None:
        self._files: dict[str, tuple[ReadRequest, list[_Opened]]] = {}
        self._blocks: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, Any] = {}
        self._room, self._process, self.reads_ahead = _CACHE_BYTES, os.getpid(), False

    def __reduce__(self) -> tuple[Any, ...]:
        return _InputCache, ()

    def opened(self, request: ReadRequest) -> list[_Opened]:
        """Return what the request's file holds, reusing the last result for an equal request."""
        file = request.listed
        earlier, found = self._files.get(file.path, (request, []))
        # The `asked` names do not change how text or a workbook is opened, and those are the
        # slowest to open again, so a difference in them is ignored.
        if found and FORMATS[found[0][0]].holds == CELLS:
            earlier = replace(earlier, asked=request.asked)
        if not (found and file.stamp and earlier == request):
            self._files[file.path] = request, (found := _open_file(request))
        return found

    def serving(self, parts: Sequence[Partition], keeps_blocks: bool) -> list[Partition]:
        """Return the partitions with readers that look in this cache first.

        With `keeps_blocks`, they also add the blocks that they read.
        """
        if not (keeps_blocks or self._blocks):
            return list(parts)
        return [replace(part, select=partial(self._reader, part, keeps_blocks)) for part in parts]

    def _reader(self, part: Partition, keeps_blocks: bool, projection: Projection) -> Read:
        """Return the partition's reader for this projection, wrapped to go through the cache."""
        read = part.reader(projection)
        # Different projections of a CSV file can give the same block. Their parsers are then equal,
        # so the parser is the key.
        key = part.read, getattr(read, "parser", projection)
        return _CachedReader(read, self, key, keeps_blocks)

    def block(self, key: Hashable, read: Callable[[], Any], is_kept: bool) -> Any:
        """Return the cached block, or else `read()`, which is cached if `is_kept` and it fits."""
        if self._process != os.getpid():
            return read()
        with self._locks.setdefault(key, threading.Lock()):
            if key in self._blocks:
                return self._blocks[key]
            block = read()
            size = sum(array.nbytes for array in getattr(block, "arrays", [block]))
            if is_kept and size <= self._room:
                self._blocks[key], self._room = block, self._room - size
            else:
                self.reads_ahead = False
            return block

    def read_ahead(self, source: Source) -> None:
        """Fill the cache from a table of numbers in a thread, until it is full or a block is read.

        Arrow needs no GIL, so that happens while the caller imports Dask and numba.
        """

        def work() -> None:
            with suppress(Exception):  # a fault is met again by whoever needs that block
                blocks: Any = source.blocks(to_encode=range(source.width))
                for part, span in ((own, span) for own in blocks.parts for span in own.spans):
                    if not (self.reads_ahead and threading.main_thread().is_alive()):
                        return
                    part.read.fetch(span)

        if not self._blocks and all(kind.what in (NUMBER, VECTOR) for kind in source.kinds):
            self.reads_ahead = True
            threading.Thread(target=work, name="srff-read-ahead").start()


@dataclass(frozen=True)
class _CachedReader:
    """This reader goes through the cache. Sent to a worker, it becomes the plain reader."""

    read: Read
    cache: _InputCache
    key: Hashable
    keeps_blocks: bool

    def __call__(self, *span: Any) -> Any:
        self.cache.reads_ahead = False
        return self.fetch(span)

    def fetch(self, span: tuple[Any, ...]) -> Any:
        return self.cache.block((self.key, span), partial(self.read, *span), self.keeps_blocks)

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __reduce__(self) -> tuple[Any, ...]:
        self.cache.reads_ahead = False
        return partial, (self.read,)
