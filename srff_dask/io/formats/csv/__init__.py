"""This package counts a CSV file's rows in one pass, and parses each block when it is read.

`text` finds the records in the bytes, `layout` the table among the first records, and `cells` the
numbers in the cells.
"""

import re
import shlex
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.io.arrow import to_numpy
from srff_dask.io.cells import (
    CURRENCY_SIGNS,
    NUMBER,
    STATED_TEXT,
    USUAL_MISSING,
    Columns,
    MissingWord,
    is_total,
)
from srff_dask.io.columns import Schema, quoted
from srff_dask.io.formats.csv.cells import (
    ColumnSurvey,
    Cutter,
    Notation,
    Top,
    are_among,
    are_missing,
    as_numbers,
    detect_notation,
    fault,
    matches,
    plain_values,
    survey_top,
    tidied,
)
from srff_dask.io.formats.csv.layout import CsvLayout, find_layout, is_name
from srff_dask.io.formats.csv.text import (
    SPACES,
    Content,
    Records,
    find_records,
    split_cells,
    unquoted,
)
from srff_dask.io.source import (
    NO_ROWS,
    Partition,
    Projection,
    ReadRequest,
    with_row_number_notes,
)
from srff_dask.io.stored_file import StoredFile

TOTAL = re.compile(
    r"(grand |sub-?|column )?totals?( général| general| geral)?:?|sum(me|ma)?:?|totaal|totale"
    r"|(ins)?gesamt(ergebnis|summe)?|average|mean|итого|合计|合計",
    re.IGNORECASE,
)
# This many last rows of a file are searched for totals and notes.
_FOOTER_ROWS = 3
# If a column cannot be summed, its last value looks like a total when it is more than this many
# times the largest of the values that were parsed.
_TOTAL_TO_LARGEST = 10

# A cell of two characters takes eight bytes as a number, so a block grows at most fourfold.
TEXT_BLOCK_BYTES = 4 * 2**20
# This much is parsed on opening, to learn what the columns hold and in which notation.
_CHECKED_BYTES = 2**20
_FLOAT64 = np.dtype(np.float64)

# A span is a block's offset, size, first line and number of rows, and whether it has empty rows.
Span = tuple[int, int, int, int, bool]


def rows_of_units(cutter: Cutter, raw: bytes, records: Records, top: Top, may_skip: bool) -> int:
    """Return how many records to skip at the top, where a row of units would pass for a sample.

    Such a row has no number in any of two or more numeric columns, as in "kg,cm". It is skipped
    only if `may_skip`, and otherwise at most warned of. `raw` and `records` are the file's first
    block.
    """
    is_number = np.array([kind.what == NUMBER for kind in top.kinds])
    is_missing = np.isnan(top.values[is_number])
    if not (len(is_missing) > 1 and is_missing[:, 0].all()):
        return 0
    first = int(np.argmax(records.filled))
    cells = _used(cutter, _cells(cutter, raw, records, first))
    units = [cell for cell in compress(cells, is_number) if cell not in USUAL_MISSING]
    # This is true if no other of the first rows lacks all its numbers.
    is_alone = not is_missing[:, 1:].all(axis=0).any()
    # Cells that are all missing, or all amounts, are more likely a sample.
    words = [
        cell
        for cell in units
        if re.match(rf"[^\d{CURRENCY_SIGNS}+-]|.$", cell) and cell not in "?.-"
    ]
    if (
        may_skip
        and is_missing.shape[1] > 1
        and 2 * len(units) >= len(is_missing)
        and (words or is_alone)
    ):
        tell(
            f"{cutter.source}, line {records.lines[first]} has {quoted((words or units)[0])} and "
            "no number, like a row of units, and is left out"
        )
        return first + 1
    if is_alone:
        tell(
            f"{cutter.source} has no number in its first row, like a row of units; "
            "it is read as a sample unless you remove it"
        )
    return 0


def start_of_totals(
    cutter: Cutter, raw: bytes, records: Records, top: Top, n_rows: int, may_skip: bool
) -> int | None:
    """Return the index of the record at which totals or notes start, or None to keep all rows.

    `raw` and `records` are the file's last block, and `n_rows` counts the whole file. Rows are
    skipped only if `may_skip`, and only for their words. If just the numbers look like totals, a
    warning names the row.
    """
    last_rows = np.flatnonzero(records.filled)[-_FOOTER_ROWS:].tolist()
    rows = [_cells(cutter, raw, records, i) for i in last_rows]
    row, why, is_sure = last_rows[-1], None, False
    for i, cells in zip(last_rows, rows, strict=True):
        if not why and (label := next(filter(TOTAL.fullmatch, cells), None)):
            # "Average" may be a rating like any other, and "Sum" a surname.
            above = cutter.layout.encoding.decode(raw[: records.edges[i] * _unit(cutter)])
            # A subtotal has its label and its group's name, and no more words.
            if label in above and sum(map(is_name, cells)) > 2:
                continue
            row, why = i, f"is labelled {quoted(label)}, like a row of totals"
            is_sure = label not in above and _are_totals_or_notes(rows[last_rows.index(i) + 1 :])
    cells = _used(cutter, rows[-1])
    if not why and len(cells) == len(top.kinds):
        if len(cells) > 2 and is_name(cells[0]) and not any(cells[1:]):
            why = f"has only {quoted(cells[0])}, like a note under the table"
            is_sure = top.kinds[0].what == NUMBER or " " in cells[0]
        elif _looks_like_totals(cutter, rows, top, is_whole=top.values.shape[1] == n_rows):
            why = "looks like a row of totals"
    is_skipped = may_skip and is_sure and n_rows > _FOOTER_ROWS
    if why:
        fate = (
            ", and is left out" if is_skipped else "; it is read as a sample unless you remove it"
        )
        more = " with all below it" if is_skipped and row != last_rows[-1] else ""
        tell(f"{cutter.source}, line {records.lines[row]} {why}{fate}{more}")
    return row if is_skipped else None


def _are_totals_or_notes(rows: list[list[str]]) -> bool:
    """Return whether each row has a label such as Total, or has nothing beyond its first cell."""
    return all(any(map(TOTAL.fullmatch, cells)) or not any(cells[1:]) for cells in rows)


def _unit(cutter: Cutter) -> int:
    """Return the bytes in one code unit of the file's encoding."""
    return cutter.layout.encoding.unit.itemsize


def _cells(cutter: Cutter, raw: bytes, records: Records, row: int) -> list[str]:
    """Return the cells of the record at index `row`, without quotes or padding."""
    start, stop = records.edges[row : row + 2] * _unit(cutter)
    text = cutter.layout.encoding.decode(raw[start:stop])
    return [unquoted(cell) for cell in split_cells(text, cutter.layout.delimiter)]


def _used(cutter: Cutter, cells: list[str]) -> list[str]:
    """Return a row's cells without the empty margins beside the table."""
    return cells[cutter.layout.table.used.start : cutter.layout.table.used.stop]


def _looks_like_totals(cutter: Cutter, foot: list[list[str]], top: Top, is_whole: bool) -> bool:
    """Return whether the last of the file's last rows, `foot`, holds the total of most columns.

    With `is_whole`, `top` covers the whole file, and the sums are checked. Otherwise the rows
    between are not at hand, and a total must exceed `_TOTAL_TO_LARGEST` times the largest other
    value in `top` and `foot`, which a counter does not.
    """
    values = np.full((len(top.kinds), len(foot)), np.nan)
    for row, cells in enumerate(foot):
        for column, cell in enumerate(_used(cutter, cells)):
            with suppress(ValueError):
                is_comma_free = cutter.layout.delimiter == ","
                values[column, row] = float(cell if is_comma_free else cell.replace(",", "."))
    last = values[:, -1]
    above = np.nan_to_num(top.values[:, :-1] if is_whole else np.c_[top.values, values[:, :-1]])
    counts = (above != 0).sum(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        if is_whole:
            fits = is_total(last, above.sum(axis=1), counts)
        else:
            fits = abs(last) > _TOTAL_TO_LARGEST * abs(above).max(axis=1)
    judged = np.isfinite(last) & (counts > 0)
    return bool(2 * fits[judged].sum() > judged.sum())


@dataclass(frozen=True)
class Parser:
    """A `Parser` reads the columns at `positions` in the file, as numbers or as they are written.

    `as_text` holds the indices into `positions` of the latter, so a column that is listed twice can
    be read in both ways.

    Without a `notation`, each block detects its own. With `is_raw`, a column of numbers that holds
    a word is passed on as objects, and words such as NA do not count as missing.
    """

    cutter: Cutter
    survey: ColumnSurvey
    positions: tuple[int, ...]
    as_text: frozenset[int]
    notation: Notation | None
    is_raw: bool = False

    @property
    def numeric(self) -> list[int]:
        """Return the file positions of the columns that are read as numbers, each once."""
        return list(dict.fromkeys(p for i, p in enumerate(self.positions) if i not in self.as_text))

    def parse(self, raw: bytes, line: int, has_empty_rows: bool) -> tuple[Any, Notation | None]:
        """Return the block in `raw`, which is whole records from `line` on, and its notation.

        The block is a float64 matrix if it is just numbers, each column once, and otherwise
        `Columns`.
        """
        records = self.cutter.records(raw, line) if has_empty_rows else None
        numeric, notation, text = self.numeric, self.notation, self.cutter.text(raw, records)
        written = {self.positions[i] for i in self.as_text}
        texts, twice = sorted(written.difference(numeric)), sorted(written.intersection(numeric))
        columns = self._plain_columns(text, numeric, texts)
        values = None if columns is None else plain_values(columns[: len(numeric)])
        mixed: dict[int, np.ndarray] = {}
        if columns is None or values is None:
            records = records or self.cutter.records(raw, line)
            columns = self.cutter.strings(raw, records, [*numeric, *texts])
            values, notation, mixed = self._values(columns[: len(numeric)], records.filled_lines)
        elif notation is None and (np.floor(values) < values).any():
            notation = Notation(".")
        if numeric == list(self.positions) and not mixed:
            return values.T, notation
        if twice:
            columns += self.cutter.strings(raw, records or self.cutter.records(raw, line), twice)
        numbers = dict(zip(numeric, values, strict=True)) | mixed
        pairs = zip([*texts, *twice], columns[len(numeric) :], strict=True)
        words = {
            position: _words(column, self._missing_words(position)) for position, column in pairs
        }
        arrays = [
            (words if i in self.as_text else numbers)[p] for i, p in enumerate(self.positions)
        ]
        return Columns(arrays, decimal=notation.decimal if notation else None), notation

    def _missing_words(self, position: int) -> set[str]:
        """Return the words that mean missing in a column. Among two-letter codes, NA is Namibia."""
        words = set() if self.is_raw else set(USUAL_MISSING)
        return words - {"NA"} if position in self.survey.with_codes else words

    def _plain_columns(self, text: bytes, numeric: list[int], texts: list[int]) -> list[Any] | None:
        """Return the `numeric` and then the `texts` columns, or None if Arrow cannot parse them."""
        # In a file with semicolons a point may group thousands, so the notation is detected first.
        if self.notation is None and self.cutter.layout.delimiter == ";" and b"." in text:
            return None
        types = {i: pa.bool_() if i in self.survey.booleans else pa.float64() for i in numeric}
        types |= dict.fromkeys(texts, pa.string())
        return self.cutter.typed(text, types, self.notation.decimal if self.notation else ".")

    def _values(
        self, columns: list[pa.Array], lines: np.ndarray
    ) -> tuple[np.ndarray, Notation | None, dict[int, np.ndarray]]:
        """Parse the numeric columns from their text, and refuse a cell that cannot be passed on.

        Returns the values with shape (columns, rows), the notation, and the result of `_mixed`.
        `lines` has each row's line in the file.
        """
        if not columns:
            return np.empty((0, len(lines))), self.notation, {}
        cells = tidied(pa.concat_arrays(columns))
        notation = self.notation or detect_notation(cells, self.cutter.layout.delimiter)
        values = as_numbers(cells, notation).reshape(-1, len(lines))
        is_bad = ~np.isfinite(values)
        if is_bad.any() and (is_bad := is_bad & ~are_missing(cells).reshape(values.shape)).any():
            # Where the comma may be a decimal mark, a number that fails is a fault of notation.
            has_commas = self.cutter.layout.delimiter == ";" or (
                notation and notation.decimal != "."
            )
            is_numeral = matches(cells, r"^[-+]?\d[\d.,]*$").reshape(values.shape)
            # The encoder knows in which columns a stated word is missing, so it gets the word.
            is_passed = are_among(cells, self.cutter.na_words).reshape(values.shape)
            is_passed |= self.is_raw & ~(is_numeral & bool(has_commas))
            if not (is_bad & ~is_passed).any():
                return values, notation, self._mixed(cells, values, is_bad)
            is_bad &= ~is_passed
            row, column = divmod(int(np.argmax(is_bad.T)), len(columns))
            cell = cells[column * len(lines) + row].as_py()
            is_heading = lines[row] == self.cutter.layout.line and np.isnan(values[:, row]).all()
            raise self._bad_cell(cell, notation, int(lines[row]), self.numeric[column], is_heading)
        return values, notation, {}

    def _mixed(self, cells: pa.Array, values: np.ndarray, is_bad: np.ndarray) -> dict[int, Any]:
        """Return each column that holds both numbers and words as objects, by its file position."""
        mixed, n_rows = {}, values.shape[1]
        for column in np.flatnonzero(is_bad.any(axis=1)).tolist():
            written = np.array(cells.slice(column * n_rows, n_rows).to_pylist(), object)
            mixed[self.numeric[column]] = np.where(is_bad[column], written, values[column])
        return mixed

    def _bad_cell(
        self, cell: str, notation: Notation | None, line: int, position: int, is_heading: bool
    ) -> BadRowError:
        """Return the error for a cell that is no number, with the likeliest remedy.

        `is_heading` says that the cell is in the first row of data, and that this row has no
        number.
        """
        table = self.cutter.layout.table
        what, remedy = fault(cell, notation)
        label = table.label(position)
        if is_heading and table.names:
            remedy = (
                f"if this line is the header, give --skip-rows {line - 1}; if it holds "
                f"units, give --skip-rows {line} --no-header; else mend or remove it"
            )
        elif TOTAL.fullmatch(cell):
            remedy = "remove this row of totals"
        elif remedy is None:
            remedy = (
                "mend the cell, or remove the row or the column; if the column holds categories, "
                f"give --categorical {shlex.quote(label)}"
            )
        name = quoted(label) if table.names else label
        return BadRowError(f"{self.cutter.source}, line {line}, column {name} {what}; {remedy}")


def _words(column: pa.Array, missing: set[str]) -> np.ndarray:
    """Return a column of text as objects: None if empty, and a `MissingWord` if in `missing`."""
    coded = column.dictionary_encode()
    # pyarrow leaves the quotes of a cell that is padded.
    words = (unquoted(w) if w[:1] == " " else w.strip() for w in coded.dictionary.to_pylist())
    distinct = [
        (MissingWord(word) if word in missing else word) if word else None for word in words
    ]
    return np.fromiter(distinct, object, len(distinct))[to_numpy(coded.indices, np.int32)]


def open_csv(file: StoredFile, request: ReadRequest) -> Partition:
    """Return the partition of a delimited text file, after one pass that counts its rows."""
    options, spans = request.options, list[Span]()
    with file.unchanged():
        content = Content.of(file)
        cutter = Cutter(str(file), find_layout(content, options), request.na_words)
        table, survey = cutter.layout.table, partial(_survey, cutter, request.is_raw)
        for block in _blocks(content, cutter.layout) if table.width else ():
            if block.records.filled.any():
                if not spans:
                    first, top = survey(block)
                    if n_skipped := rows_of_units(
                        cutter, block.raw, block.records, top, request.is_raw
                    ):
                        first, top = survey(block := block.cut(n_skipped, None))
                spans.append(block.span)
                last_block = block
    if not spans:
        return NO_ROWS
    n_rows = sum(span[3] for span in spans)
    if (
        end := start_of_totals(
            cutter, last_block.raw, last_block.records, top, n_rows, request.is_raw
        )
    ) is not None:
        last_block = last_block.cut(0, end)
        if len(spans) == 1:
            first, top = survey(last_block)
        spans[-1:] = [last_block.span] if last_block.span[3] else []
    notation = Notation(options.decimal, is_grouped=True) if options.decimal else None
    kinds = tuple(
        STATED_TEXT if table.label(i).casefold() in request.as_text else kind
        for i, kind in zip(table.used, top.kinds, strict=True)
    )
    text_columns = frozenset(i for i, kind in enumerate(kinds) if kind.what != NUMBER)
    parser = Parser(
        cutter,
        top.survey,
        positions=(*table.used,),
        as_text=text_columns,
        notation=notation,
        is_raw=request.is_raw,
    )
    reader = _CsvReader(content, parser, first)
    schema = Schema(len(kinds), table.names, file=str(file))
    return Partition(
        read=reader,
        spans=spans,
        sizes=[span[3] for span in spans],
        n_columns=schema.width,
        dtype=_FLOAT64,
        names=schema.names,
        kinds=with_row_number_notes(schema, kinds, [schema.labels[i] for i in top.counters]),
        select=reader.select,
        locate=reader.locate,
        source=str(file),
    )


class _Block(NamedTuple):
    """A `_Block` holds whole records from the byte `start` on. A code unit has `unit` bytes."""

    start: int
    raw: bytes
    records: Records
    unit: int

    @property
    def span(self) -> Span:
        line, filled = int(self.records.lines[0]), self.records.filled
        return self.start, len(self.raw), line, int(filled.sum()), not filled.all()

    def cut(self, first: int, stop: int | None) -> "_Block":
        """Return the block of the records from `first` to before `stop`, or to the end for None."""
        bounds = slice(first, None if stop is None else stop + 1)
        edges, lines = self.records.edges[bounds], self.records.lines[bounds]
        records = Records(edges - edges[0], lines, self.records.filled[first:stop])
        begin, end = int(edges[0]) * self.unit, int(edges[-1]) * self.unit
        return _Block(self.start + begin, self.raw[begin:end], records, self.unit)


def _survey(cutter: Cutter, is_raw: bool, block: _Block) -> tuple[Span, Top]:
    """Return the span of about the first `_CHECKED_BYTES` of a block, and what its columns hold."""
    enough = np.searchsorted(block.records.edges * block.unit, _CHECKED_BYTES)
    top = block.cut(0, int(max(enough, np.argmax(block.records.filled) + 1)))
    return top.span, survey_top(cutter, top.raw, top.records, is_raw)


def _blocks(content: Content, layout: CsvLayout) -> Iterator[_Block]:
    """Yield the file's data in blocks of whole records, of about `TEXT_BLOCK_BYTES` each."""
    source, unit = str(content.file), layout.encoding.unit.itemsize
    start, line, raw, is_last = layout.start, layout.line, b"", False
    empty_rows = _EmptyRows(source, layout)
    with closing(content.pieces(start)) as pieces:
        while not is_last:
            gathered, size = [raw], 0
            while size < TEXT_BLOCK_BYTES and not is_last:
                gathered.append(next(pieces, b""))
                size, is_last = size + len(gathered[-1]), not gathered[-1]
            raw = b"".join(gathered)
            if is_last and len(raw) % unit:
                raise SrffError(f"{source} ends in the middle of a character; copy it again")
            text = layout.encoding.outline(raw)
            records = find_records(text, layout.delimiter, line, is_last, source)
            empty_rows.note(text, records)
            size = int(records.edges[-1]) * unit
            yield _Block(start, raw[:size], records, unit)
            start, line, raw = start + size, int(records.lines[-1]), raw[size:]
    empty_rows.warn()


@dataclass
class _EmptyRows:
    """This class counts the skipped empty rows, and warns where one may have been a sample."""

    source: str
    layout: CsvLayout
    first_line: int = 0
    count: int = 0

    def note(self, text: bytes, records: Records) -> None:
        """Count a block's rows that have delimiters but no values. Blank lines do not count.

        In a file of one column, an empty line above a filled one is refused instead.
        """
        empty = np.flatnonzero(~records.filled)
        if self.layout.table.width == 1:
            if len(empty):
                self.first_line = self.first_line or int(records.lines[empty[0]])
            if self.first_line and (records.filled_lines > self.first_line).any():
                raise BadRowError(
                    f"{self.source}, line {self.first_line} is empty, and in a file of one column "
                    "that may be a missing value; fill it in or remove the line"
                )
        elif self.layout.delimiter != SPACES:
            for i in empty.tolist():
                if self.layout.delimiter.encode() in text[records.edges[i] : records.edges[i + 1]]:
                    self.first_line = self.first_line or int(records.lines[i])
                    self.count += 1

    def warn(self) -> None:
        if self.count:
            tell(
                f"{self.source}: skipped {self.count:,} row{'s' * (self.count > 1)} of empty "
                f"cells, first on line {self.first_line}; empty rows get no row of features"
            )


@dataclass(frozen=True, eq=False)
class _CsvReader:
    """This reader parses one block of a CSV file at a time. `top` spans the surveyed rows."""

    content: Content
    parser: Parser
    top: Span

    def select(self, projection: Projection) -> "_CsvReader":
        """Return a reader of these columns.

        The file's first rows are parsed here, which raises their faults early and may fix the
        notation.
        """
        positions, parser = projection.positions or (), self.parser
        words = projection.as_text.union(i for i, p in enumerate(positions) if p in parser.as_text)
        chosen = tuple(parser.positions[position] for position in positions)
        parser = replace(parser, positions=chosen, as_text=words)
        _, notation = replace(self, parser=parser)._parsed(*self.top)
        return replace(self, parser=replace(parser, notation=notation))

    def locate(self, row: int, start: int, size: int, line: int, *_: Any) -> str:
        records = self.parser.cutter.records(self.content.read(start, size), line)
        return f"{self.content.file}, line {records.filled_lines[row]}"

    def __call__(self, *span: Any) -> Any:
        return self._parsed(*span)[0]

    def _parsed(
        self, start: int, size: int, line: int, n_rows: int, has_empty_rows: bool
    ) -> tuple[Any, Notation | None]:
        with self.content.file.unchanged():
            raw = self.content.read(start, size)
            block, notation = self.parser.parse(raw, line, has_empty_rows)
        if block.shape[0] != n_rows:
            raise self.content.file.changed()
        return block, notation
