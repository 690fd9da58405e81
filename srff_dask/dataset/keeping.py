"""This module reads the rows of an input together with the columns that are kept beside them.

A kept column's type must be known before its first row is stored. It is that of the first block,
unless later blocks need a wider one. Only blocks that may differ are looked at: those of files that
declare another type, and those of a text file as long as a column may be numbers.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

from dask.task_spec import Task

from srff_dask.dataset.rows import Dataset, Extra, Kept, Rows, as_rows, open_dataset
from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run
from srff_dask.io.blocks import Origin
from srff_dask.io.cells import STATED_TEXT, USUAL_MISSING, Columns, Kind
from srff_dask.io.columns import candidates, quoted
from srff_dask.io.kept import (
    STRING,
    TEXT_OVERHEAD_BYTES,
    Copy,
    KeptColumn,
    Misfit,
    column_in,
    column_of_forms,
    copy_column,
    joined_copies,
    widened,
)
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.encoding import Encoding

# This is the remedy in every message about a kept column whose type changes.
_ONE_TYPE = (
    "give it one type throughout, or write anew with overwrite=True (--overwrite) if the type has "
    "changed since the store was begun"
)


def rows_keeping(
    X: Any,
    encoding: Encoding | None,
    keep: Any,
    stored: Sequence[KeptColumn] = (),
    *,
    as_text: Sequence[Any] = (),
    is_settled: bool = False,
) -> Rows:
    """Return X as the encoding reads it, with the columns to keep.

    Args:
        stored: the columns that a store has begun with. Unless `keep` names others, their
            Arrow types widen only as far as leaves the stored values as they are.
        as_text: the columns of a file that are to stay as they are spelled.
        is_settled: take the `stored` types as they are, as a part of a job array must.
    """
    names = [column.name for column in stored]
    if keep is None and not (stored or as_text):
        return as_rows(X, encoding=encoding)
    data = open_dataset(X, encoding, as_text=as_text, keep=names if keep is None else keep)
    if {*map(str.casefold, data.names("keep"))} != {*map(str.casefold, names)}:
        stored = ()
    elif stored:
        data = replace(data, roles={"keep": tuple(data.source.schema.find_all(names, "keep"))})
    return read_dataset(data, encoding, stored=stored, is_settled=is_settled)[0]


def read_dataset(
    data: Dataset,
    encoding: Encoding | None,
    extras: Sequence[Extra] = (),
    *,
    stored: Sequence[KeptColumn] = (),
    as_written: Collection[str] = (),
    is_settled: bool = False,
) -> tuple[Rows, list[Any]]:
    """Return the rows with the role "keep" as their `kept`, and the extras, all from one read.

    A text file's columns in `as_written` stay text. The other arguments are as for `rows_keeping`.
    """
    if not (positions := data.roles.get("keep")):
        return data.read(encoding, extras)
    source, names = data.columns("keep"), [c.name for c in stored] or data.names("keep")
    survey = _Survey(source, names, stored or [None] * len(names))
    found = survey.settled(stored) if is_settled else survey.findings(as_written)
    columns = tuple(finding.column for finding in found)
    places = zip(positions, source.kinds, columns, strict=True)
    as_text = [position for position, kind, column in places if _is_text(kind, column)]
    kept = Extra(positions, partial(_copies, columns), as_text=as_text)
    rows, (*arrays, copies) = data.read(encoding, [*extras, kept])
    row_bytes, has_missing = sum(f.row_bytes for f in found), tuple(f.has_missing for f in found)
    return replace(rows, kept=Kept(columns, copies, row_bytes, has_missing)), arrays


def _is_text(kind: Kind, column: KeptColumn | None) -> bool:
    """Return whether a kept column is to be read as text, given its declared kind.

    `column` is its type so far, if any. A store may already hold a text such as month=01 as a
    number, and it is then not read as text.
    """
    if kind.arrow is not None and column is None:
        return not str(kind.arrow).startswith("decimal")  # A decimal is exact as it is.
    return kind.arrow is None or column is None or column.dtype == STRING


def _is_spelled(block: Any, origin: Origin) -> bool:
    """Return whether the block comes from a text file, with its cells as they were written."""
    return isinstance(block, Columns) and origin.locate is not None


def _copies(columns: Sequence[KeptColumn], block: Any, origin: Origin) -> list[Copy]:
    """Return a copy of each kept column of the block, refusing a value that does not fit it."""
    copies = []
    for position, column in enumerate(columns):
        try:
            copies.append(copy_column(column, block, position, _is_spelled(block, origin)))
        except Misfit as misfit:
            where = f" ({origin.locate(origin.skipped + misfit.row)})" if origin.locate else ""
            raise BadRowError(
                f"the kept column {quoted(column.name)} is {column}, but later rows have "
                f"{misfit}{where}; {_ONE_TYPE}"
            ) from None
    return copies


@dataclass(frozen=True)
class _Finding:
    """A `_Finding` is what the survey concludes about one kept column.

    Attributes:
        column: its name and type.
        row_bytes: the memory that a row of it takes if it is text, and otherwise 0.
        has_missing: whether any value is missing, or None if only reading it all would tell.
    """

    column: KeptColumn
    row_bytes: int = 0
    has_missing: bool | None = None


@dataclass(frozen=True)
class _Look:
    """A `_Look` is what one block shows of one kept column.

    Attributes:
        own: the type that the block has by itself; None in a text file, or if it shows no type.
        forms: in a text file, the `number_forms` that all its cells have; otherwise None.
        fits: whether the type known so far holds the block's values.
        place: how a message names the block.
    """

    own: KeptColumn | None = None
    forms: set[str] | None = None
    fits: bool = True
    has_missing: bool = False
    row_bytes: int = 0
    place: str = ""


def _look(name: str, known: KeptColumn | None, block: Any, position: int, origin: Origin) -> _Look:
    """Return what one block shows of a column, whose type so far is `known`."""
    n_rows = max(block.shape[0], 1)
    if _is_spelled(block, origin):
        from srff_dask.io.kept_arrow import number_forms

        texts = (cells := block.arrays[position]).tolist()
        has_missing = not {None, *USUAL_MISSING}.isdisjoint(texts)
        size = sum(map(len, filter(None, texts))) // n_rows + TEXT_OVERHEAD_BYTES
        forms = number_forms(cells, block.decimal)
        return _Look(forms=forms, has_missing=has_missing, row_bytes=size)
    if (own := column_in(name, block, position)) is None:
        return _Look(has_missing=True)
    try:
        copy, fits = copy_column(known or own, block, position, is_spelled=False), True
    except Misfit:
        copy, fits = copy_column(own, block, position, is_spelled=False), False
    place = origin.locate(0) if origin.locate else "a later block"
    has_missing, size = bool(copy.missing.any()), copy.memory // n_rows
    return _Look(own, fits=fits, has_missing=has_missing, row_bytes=size, place=place)


def _looks(
    known: Sequence[tuple[str, KeptColumn | None]], block: Any, origin: Origin
) -> list[_Look]:
    """Return a look at each column of the block. `known` has their names and types so far."""
    return [_look(*pair, block, position, origin) for position, pair in enumerate(known)]


@dataclass(frozen=True)
class _Survey:
    """A `_Survey` finds the types of the kept columns, which are all those of `source`.

    `stored` has for each the type that a store has begun with, or None.
    """

    source: Source
    names: Sequence[str]
    stored: Sequence[KeptColumn | None]

    def findings(self, as_written: Collection[str]) -> list[_Finding]:
        """Return each column's type. A text file's columns in `as_written` stay text."""
        columns = range(self.source.width)
        looks = self._look(dict.fromkeys(columns), [0])
        if looks[0][0].forms is not None:
            return self._findings_in_text(looks, as_written)
        return [self._typed_finding(position, looks[position]) for position in columns]

    def settled(self, columns: Sequence[KeptColumn]) -> list[_Finding]:
        """Return findings that take these types unchecked, and only measure the size of text.

        That is measured in one block, the first of the first file that was opened.
        """
        skipped = takewhile(lambda part: part.select is None, self.source.partitions[:-1])
        texts = {position: None for position, column in enumerate(columns) if column.is_text}
        looks = self._look({**texts}, [sum(len(part.sizes) for part in skipped)]) if texts else {}
        return [_finding(c, looks.get(i, []), is_complete=False) for i, c in enumerate(columns)]

    @cached_property
    def _n_blocks(self) -> int:
        n_in_files = sum(len(part.sizes) for part in self.source.partitions)
        return n_in_files or len(self.source.blocks().sizes)

    def _look(
        self, known: dict[int, KeptColumn | None], indices: Sequence[int]
    ) -> dict[int, list[_Look]]:
        """Return a look at each of the blocks `indices`, for each column of `known`.

        `known` maps a column's position to its type so far, or to None.
        """
        source = self.source.taking(list(known))
        as_text = [i for i, p in enumerate(known) if _is_text(source.kinds[i], self.stored[p])]
        step = partial(_looks, [(self.names[p], column) for p, column in known.items()])
        graph, array = Graph(), source.blocks(as_text).apply(step, 1, OBJECTS)
        tasks = [graph.task(list, graph.block(array, i)) for i in indices]
        found = run(graph, tasks)
        return {position: [looks[i] for looks in found] for i, position in enumerate(known)}

    def _findings_in_text(
        self, looks: dict[int, list[_Look]], as_written: Collection[str]
    ) -> list[_Finding]:
        """Return the findings for a text file, given each column's look at the first block.

        The other blocks are read only for the columns whose type they could still change.
        """

        def column(position: int) -> KeptColumn:
            """Return the column's type, as far as the looks so far show it."""
            name, stored = self.names[position], self.stored[position]
            if stored and not (stored.dtype == "float64" or stored.is_unseen):
                return stored  # Each of its cells can be judged alone, when it is copied.
            if not stored and (name in as_written or self.source.kinds[position] == STATED_TEXT):
                return KeptColumn(name, STRING)
            forms = set.intersection(*(look.forms or set() for look in looks[position]))
            return column_of_forms(name, forms, stored)

        def is_unsettled(position: int) -> bool:
            found = column(position)
            may_change = not self.stored[position] or found.dtype == "float64"
            return found.is_unseen or (may_change and found.dtype != STRING)

        n_blocks = self._n_blocks
        if n_blocks > 1 and (unsettled := dict.fromkeys(filter(is_unsettled, looks))):
            for position, later in self._look(unsettled, range(1, n_blocks)).items():
                looks[position] += later
        found = []
        for position, column_looks in looks.items():
            stored, own = self.stored[position], column(position)
            if stored and own.dtype != stored.dtype:
                raise BadRowError(
                    f"the kept column {quoted(own.name)} holds numbers, but the input has cells "
                    "that numbers would change, such as words, long decimals, or 250.10 beside "
                    f"250.1; {_ONE_TYPE}"
                )
            found.append(_finding(own, column_looks, is_complete=len(column_looks) == n_blocks))
        return found

    def _typed_finding(self, position: int, looks: list[_Look]) -> _Finding:
        """Return the finding for a column of typed input, given its look at the first block.

        Its type is that of the first block that has values, widened for the blocks that differ.
        """
        stored, kinds, first = self.stored[position], self._kinds(position), 0
        nonempty = [i for i in range(self._n_blocks) if not (kinds and kinds[i].is_empty)]
        # Look at the blocks after block 0 until one has values.
        for index in filter(None, nonempty):
            if looks[-1].own and not looks[-1].own.is_unseen:
                break
            first, looks = index, looks + self._look({position: None}, [index])[position]
        types = [look.own for look in looks if look.own]
        column = own = widened(types) if types else KeptColumn(self.names[position], STRING)
        if stored and not (stored.is_unseen and stored.dtype == own.dtype):
            column = stored

        def may_differ(index: int) -> bool:
            """Return whether this block must be looked at, since it may change the finding."""
            # Without declared kinds, only a table in memory is looked at, since Dask's blocks are
            # too dear to compute twice. A column that is already text cannot widen.
            if not kinds:
                return self.source.is_in_memory and not (column == own and own.dtype == STRING)
            kind, first_kind = kinds[index], kinds[first]
            # Each file has its own order of categories, and the last may have longer texts.
            if getattr(kind.arrow, "ordered", False) or (
                own.is_text and first < index == nonempty[-1]
            ):
                return True
            if column != own and kind.arrow is not None:
                return bool(kind.arrow != column.field.type)
            return (kind.arrow, kind.dtype) != (first_kind.arrow, first_kind.dtype)

        others = list(filter(may_differ, nonempty))
        later = self._look({position: column}, others)[position] if others else []
        for look in later:
            column = _widened_for(column, look, stored)
        finding = _finding(column, looks + later, is_complete=len(others) == self._n_blocks)
        if kinds and None not in (flags := {kind.has_nulls for kind in kinds}):
            return replace(finding, has_missing=True in flags)
        return finding

    def _kinds(self, position: int) -> list[Kind]:
        """Return what the column is declared to be in each block of a file or stored array."""
        kinds, first = list[Kind](), self.source.kinds[position]
        for part in self.source.partitions:
            (places,) = candidates([self.names[position]], part.schema.labels)
            kinds += [part.column_kinds[places[0]] if places else first] * len(part.sizes)
        return kinds


def _widened_for(column: KeptColumn, look: _Look, stored: KeptColumn | None) -> KeptColumn:
    """Return the column's type, widened if the block needs that."""
    own, name = look.own, quoted(column.name)
    if own is None or own.is_unseen:
        return column
    if look.fits and own.zone != column.zone:
        tell(
            f"the kept column {name} has times in {column.zone} and in {own.zone}; all keep "
            f"their instant, and are given back in {column.zone}"
        )
    if look.fits and not (own.is_ordered and column.is_ordered):
        return column
    try:
        wider = widened([column, own])
    except SrffError:
        wider = None
    if wider is None or (stored and not wider.is_stored_like(stored)):
        raise BadRowError(
            f"the kept column {name} is {column}, but {look.place} has {own}; {_ONE_TYPE}"
        )
    return wider


def _finding(column: KeptColumn, looks: Sequence[_Look], is_complete: bool) -> _Finding:
    """Return a column's finding from its looks. `is_complete` says that they cover every block."""
    has_missing = any(look.has_missing for look in looks) or (False if is_complete else None)
    row_bytes = max((look.row_bytes for look in looks), default=0) if column.is_text else 0
    return _Finding(column, row_bytes, has_missing)


def missing_in_kept(rows: Rows) -> list[bool]:
    """Return whether each kept column may have a missing value.

    If the survey could not tell, the answer is True, unless some such column's NumPy dtype depends
    on it. All blocks are then read.
    """
    if rows.kept is None:
        return []
    array, flags = rows.kept.array, rows.kept.has_missing
    pairs = zip(rows.kept.columns, flags, strict=True)
    if all(flag is not None or c.numpy_dtype(True) == c.numpy_dtype(False) for c, flag in pairs):
        return [flag is not False for flag in flags]
    graph = Graph()
    tasks = [graph.task(_have_missing, graph.block(array, i)) for i in range(array.numblocks[0])]
    return list(map(any, zip(*run(graph, tasks), strict=True)))


def _have_missing(copies: list[Copy]) -> list[bool]:
    return [bool(copy.missing.any()) for copy in copies]


def kept_between(graph: Graph, rows: Rows, start: int, stop: int) -> Task | tuple[()]:
    """Return a task that gives rows `start` to `stop` of each kept column; () if none is kept."""
    if rows.kept is None:
        return ()
    pieces = graph.overlaps(rows.kept.array, start, stop)
    blocks = [graph.block(rows.kept.array, index) for index in pieces]
    return Task(None, _cut_and_joined, list(pieces.values()), *blocks)


def _cut_and_joined(cuts: Sequence[slice], *blocks: list[Copy]) -> list[Copy]:
    """Return one copy for each kept column, joined from the rows `cuts[i]` of each `blocks[i]`."""
    return joined_copies([[copy[c] for copy in b] for c, b in zip(cuts, blocks, strict=True)])
