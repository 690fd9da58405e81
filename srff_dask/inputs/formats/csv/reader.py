"""A CSV file as blocks of rows. One pass counts the rows; a block is parsed when it is read."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.errors import BadRowError, SrffError, SrffWarning
from srff_dask.inputs.columns import FEWEST_COUNTED, Selection, names_at
from srff_dask.inputs.formats.csv.content import Content
from srff_dask.inputs.formats.csv.layout import Layout, find_layout
from srff_dask.inputs.formats.csv.numbers import Notation
from srff_dask.inputs.formats.csv.parser import Parser
from srff_dask.inputs.formats.csv.records import SPACES, Records, find_records
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.graph import Part
from srff_dask.inputs.options import InputOptions

# A cell of two characters takes eight bytes as a number, so a block grows at most fourfold.
TEXT_BLOCK_BYTES = 4 * 2**20
# This much is parsed on opening, to learn the notation and to refuse a column of text early.
_CHECKED_BYTES = 2**20
_FLOAT64 = np.dtype(np.float64)


def open_csv(file: StoredFile, options: InputOptions, selection: Selection) -> Part:
    if options.decimal not in (None, ".", ","):
        raise SrffError(f"--decimal must be '.' or ','; got {options.decimal!r}")
    with file.unchanged():
        content = Content.of(file)
        layout = find_layout(content, options)
        table = layout.table
        if not table.width:
            return Part(np.empty, [], [], 0, _FLOAT64)
        chosen = selection.positions(table.names, len(table.used), str(file))
        positions = tuple(table.used if chosen is None else (table.used[i] for i in chosen))
        notation = Notation(options.decimal, is_grouped=True) if options.decimal else None
        parser = Parser(str(file), layout, positions, notation)
        spans: list[tuple[int, int, int, int]] = []
        counters: tuple[str, ...] = ()
        for start, raw, records in _blocks(content, layout):
            if not (n_rows := int(records.filled.sum())):
                continue
            line = int(records.lines[0])
            if not spans:
                edges = records.edges * layout.encoding.unit.itemsize
                stop = edges[min(np.searchsorted(edges, _CHECKED_BYTES), len(edges) - 1)]
                top, notation = parser.parse(raw[:stop], line)
                parser = replace(parser, notation=notation)
                counters = tuple(map(parser.label, _counting_columns(top)))
            spans.append((start, len(raw), line, n_rows))
    sizes, names = [span[-1] for span in spans], names_at(table.names, chosen)
    return Part(
        _CsvReader(content, parser), spans, sizes, len(positions), _FLOAT64, names, counters
    )


def _blocks(content: Content, layout: Layout) -> Iterator[tuple[int, bytes, Records]]:
    """The offset, the bytes and the records of each block."""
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
            yield start, raw[:size], records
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
            if self.first_line and (records.lines[:-1][records.filled] > self.first_line).any():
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
            warnings.warn(
                f"{self.source}: skipped {self.count:,} row{'s' * (self.count > 1)} of empty "
                f"cells, first on line {self.first_line}; empty rows get no row of features",
                SrffWarning,
                stacklevel=2,
            )


def _counting_columns(top: np.ndarray) -> list[int]:
    counts = (np.diff(top, axis=0) == 1).all(axis=0) & (top[:1] % 1 == 0).all(axis=0)
    return np.flatnonzero(counts).tolist() if len(top) >= FEWEST_COUNTED else []


@dataclass(frozen=True)
class _CsvReader:
    content: Content
    parser: Parser

    def __call__(self, start: int, size: int, line: int, n_rows: int) -> np.ndarray:
        with self.content.file.unchanged():
            values, _ = self.parser.parse(self.content.read(start, size), line)
        if len(values) != n_rows:
            raise self.content.file.changed()
        return values
