"""A CSV file as blocks of rows. One pass counts the rows; a block is parsed when it is read."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.inputs.formats.csv.cells import Cutter
from srff_dask.inputs.formats.csv.content import Content
from srff_dask.inputs.formats.csv.layout import Layout, find_layout
from srff_dask.inputs.formats.csv.numbers import Notation
from srff_dask.inputs.formats.csv.odd_rows import rows_of_units, start_of_totals
from srff_dask.inputs.formats.csv.parser import Parser
from srff_dask.inputs.formats.csv.records import SPACES, Records, find_records
from srff_dask.inputs.formats.csv.survey import Top, survey_top
from srff_dask.inputs.formats.row_numbers import with_row_number_notes
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.parts import Part
from srff_dask.tables.kinds import NUMBER

# A cell of two characters takes eight bytes as a number, so a block grows at most fourfold.
TEXT_BLOCK_BYTES = 4 * 2**20
# This much is parsed on opening, to learn what the columns hold and in which notation.
_CHECKED_BYTES = 2**20
_FLOAT64 = np.dtype(np.float64)

# A block's offset, its size, its first line, its number of rows, and whether it has empty rows.
Span = tuple[int, int, int, int, bool]


def open_csv(file: StoredFile, options: InputOptions) -> Part:
    if options.decimal not in (None, ".", ","):
        raise SrffError(f"--decimal must be '.' or ','; got {options.decimal!r}")
    spans: list[Span] = []
    with file.unchanged():
        content = Content.of(file)
        cutter = Cutter(str(file), find_layout(content, options))
        table, survey = cutter.layout.table, partial(_survey, cutter, options.is_raw)
        for block in _blocks(content, cutter.layout) if table.width else ():
            if block.records.filled.any():
                if not spans:
                    first, top = survey(block)
                    if n_skipped := rows_of_units(cutter, *block[1:3], top, options.is_raw):
                        first, top = survey(block := block.cut(n_skipped, None))
                spans.append(block.span)
                foot = block
    if not spans:
        return Part(np.empty, [], [], 0, _FLOAT64)
    n_rows = sum(span[3] for span in spans)
    if (end := start_of_totals(cutter, *foot[1:3], top, n_rows, options.is_raw)) is not None:
        foot = foot.cut(0, end)
        if len(spans) == 1:
            first, top = survey(foot)
        spans[-1:] = [foot.span] if foot.span[3] else []
    sizes = [span[3] for span in spans]
    notation = Notation(options.decimal, is_grouped=True) if options.decimal else None
    words = frozenset(i for i, k in zip(table.used, top.kinds, strict=True) if k.what != NUMBER)
    parser = Parser(cutter, top.survey, (*table.used,), words, notation, options.is_raw)
    reader = _CsvReader(content, parser, first)
    part = Part(
        *(reader, spans, sizes, len(table.used), _FLOAT64, table.names),
        kinds=top.kinds,
        select=reader.select,
        locate=reader.locate,
        source=str(file),
    )
    return with_row_number_notes(part, [table.label(table.used[i]) for i in top.counters])


class _Block(NamedTuple):
    """Whole records, their offset in the file, and the bytes that a character takes."""

    start: int
    raw: bytes
    records: Records
    unit: int

    @property
    def span(self) -> Span:
        line, filled = int(self.records.lines[0]), self.records.filled
        return self.start, len(self.raw), line, int(filled.sum()), not filled.all()

    def cut(self, first: int, stop: int | None) -> "_Block":
        bounds = slice(first, None if stop is None else stop + 1)
        edges, lines = self.records.edges[bounds], self.records.lines[bounds]
        records = Records(edges - edges[0], lines, self.records.filled[first:stop])
        begin, end = int(edges[0]) * self.unit, int(edges[-1]) * self.unit
        return _Block(self.start + begin, self.raw[begin:end], records, self.unit)


def _survey(cutter: Cutter, is_raw: bool, block: _Block) -> tuple[Span, Top]:
    enough = np.searchsorted(block.records.edges * block.unit, _CHECKED_BYTES)
    top = block.cut(0, int(max(enough, np.argmax(block.records.filled) + 1)))
    return top.span, survey_top(cutter, top.raw, top.records, is_raw)


def _blocks(content: Content, layout: Layout) -> Iterator[_Block]:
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
    """Empty rows are skipped, and this speaks up where one may have been a row of the data."""

    source: str
    layout: Layout
    first_line: int = 0
    count: int = 0

    def note(self, text: bytes, records: Records) -> None:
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


@dataclass(frozen=True)
class _CsvReader:
    content: Content
    parser: Parser
    top: Span

    def select(self, positions: Sequence[int], as_text: frozenset[int]) -> "_CsvReader":
        """A reader of these columns, which has found no fault in them at the top of the file."""
        everything = self.parser.positions
        chosen = tuple(everything[i] for i in positions)
        words = {everything[i] for i in as_text} | self.parser.as_text
        parser = replace(self.parser, positions=chosen, as_text=frozenset(words & {*chosen}))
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
