"""This module finds the titles, the header and the first row of data at the top of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.cells import USUAL_MISSING
from srff_dask.io.columns import FEWEST_COUNTED, check_table_width, quoted
from srff_dask.io.formats.csv.text import (
    LONGEST_RECORD,
    Content,
    TextEncoding,
    detect_delimiter,
    detect_encoding,
    find_records,
    given_delimiter,
    is_number,
    line_ends,
    split_cells,
    unquoted,
)
from srff_dask.io.options import InputOptions

# These cells are no numbers, but suggest a row of data and not a header: a missing value, a
# spreadsheet's error, or a number with a typo or a unit sign. The rarer words for a missing value,
# such as "missing", are left out, since they may well be names.
NOT_A_NAME = re.compile(
    "|".join(map(re.escape, USUAL_MISSING))
    + r"|none|[-+]?(nan|inf|infinity)|#\w+/?0?[!?]|[-?.]+|[\W_]*\d[\W\d_]*",
    re.IGNORECASE,
)

# This matches a number with a stray letter, but not x1, 5m or 2019a, which are usual names.
_NUMBER_WITH_A_LETTER = re.compile(
    r"(?=.*[-.,]|\d+\D\d\d|\d\d+\D\d)(?=.*\d)[-+\d.,]*[^\W\d_][-+\d.,]*"
)
# This matches a line that starts with quoted cells and goes on with an unquoted one.
_LABEL_THEN_BARE = re.compile(r'"[^"]*"(?:."[^"]*")*.[^"]')
# Evenly rising whole numbers in this range may be years that head the columns.
_YEARS = range(1900, 2101)
# A whole number with more digits than this is never taken for a heading.
_MOST_HEADING_DIGITS = 9

# At most this many rows are looked at, which is more than any preamble has.
_MOST_ROWS = 200
# If rows are long, the sample grows only until this many of them hold numbers.
_FEWEST_ROWS = 5
# The sample starts with this many bytes.
_SAMPLE_BYTES = 2**17
# A line with more characters than this is shortened before the delimiter is detected.
_LONGEST_SNIFFED = 2**14
# It then keeps at most this many cells.
_MOST_CELLS_SNIFFED = 500
# This much of a line is enough to refuse most tables that are too wide, without splitting it all.
_LONGEST_COUNTED = 2**21
# Excel takes a first line such as "sep=;" to name the delimiter.
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t|]*\s*', re.I)


@dataclass(frozen=True)
class Row:
    """A `Row` is a record near the top of the file, from `line` to before `next_line`."""

    text: str
    delimiter: str
    line: int
    next_line: int

    @cached_property
    def cells(self) -> list[str]:
        return [unquoted(cell) for cell in split_cells(self.text, self.delimiter)]

    @cached_property
    def numbers(self) -> frozenset[int]:
        """Return the positions of the cells that hold numbers."""
        return frozenset(i for i, cell in enumerate(self.cells) if is_number(cell))

    @property
    def is_comment(self) -> bool:
        if self.text.startswith(("# ", "## ")):
            return True
        # A row of data may start with #N/A, or with a label such as #12 or #ff0000.
        return self.text[0] == "#" and not (self.numbers or NOT_A_NAME.fullmatch(self.cells[0]))


def is_name(cell: str) -> bool:
    return not (is_number(cell) or NOT_A_NAME.fullmatch(cell))


@dataclass(frozen=True)
class TableExtent:
    """A `TableExtent` says where the table lies in a file, and what its columns are called.

    Every row has `width` cells. Those outside `used` are a margin, and always empty.
    """

    width: int
    used: range
    names: tuple[str, ...] | None
    header_line: int | None
    first_line: int | None

    def label(self, position: int) -> str:
        """Return what --drop calls the column at this position in a row."""
        column = position - self.used.start
        return self.names[column] if self.names else str(column)


def find_table(
    rows: Sequence[Row], header: bool | None, has_titles: bool, source: str
) -> TableExtent:
    """Return where the table lies among the first rows, and its header.

    `header` is what the user stated, or None to detect it. With `has_titles`, title rows may stand
    above the header. The result's `first_line` is the line after the header or the comments, or
    None if there are neither.
    """
    comments: list[Row] = []
    while len(comments) < len(rows) and rows[len(comments)].is_comment:
        comments.append(rows[len(comments)])
    rows = rows[len(comments) :]
    if not rows:
        return TableExtent(
            width=0,
            used=range(0),
            names=None,
            header_line=None,
            first_line=comments[-1].next_line if comments else None,
        )
    widths = Counter(len(row.cells) for row in [r for r in rows if r.numbers] or rows)
    width = max(widths, key=lambda width: (widths[width], width))
    body = [row for row in rows if len(row.cells) == width and row.numbers]
    votes = Counter(i for row in body for i in row.numbers)
    numeric = {i for i, count in votes.items() if 2 * count >= len(body)}
    judge = _Judge(width, numeric or set(range(width)), body, source)
    top = None if header is False else judge.header(rows, comments, header, has_titles)
    if top is None:
        first_line = comments[-1].next_line if comments else None
        # If a lone row starts with a delimiter, or ends in one with no line end after it, its empty
        # cells are missing values and not a margin.
        text, mark = rows[0].text, rows[0].delimiter
        is_cut = len(rows) == 1 and (text.startswith(mark) or text.endswith(mark))
        used = range(width) if is_cut else _used(width, None, body or rows)
        return TableExtent(width, used, names=None, header_line=None, first_line=first_line)
    below = [row for row in rows if row.line > top.line]
    names = judge.names(top) or top.cells
    # With one numeric column, a heading such as 1.2x may be a mistyped number. With several, the
    # other cells would show that the row is data.
    heads = [name for i, name in enumerate(names) if i in judge.numeric]
    if header is None and len(heads) == 1 and _NUMBER_WITH_A_LETTER.fullmatch(heads[0]):
        raise _header_or_data(top, source)
    used = _used(len(names), names, below)
    named = tuple(names[i] or f"Unnamed: {i}" for i in used)
    return TableExtent(len(names), used, named, header_line=top.line, first_line=top.next_line)


def _header_or_data(row: Row, source: str) -> SrffError:
    return SrffError(
        f"{source}, line {row.line} may be a header or the first row of data: "
        f"{quoted(row.text.strip())}; give --header or --no-header"
    )


def _used(width: int, names: Sequence[str] | None, rows: Sequence[Row]) -> range:
    """Return the range of columns that is left without the empty ones at either side."""
    lines = [row.cells for row in rows if len(row.cells) == width] + [names or [""] * width]
    filled = [i for i, column in enumerate(zip(*lines, strict=True)) if any(column)]
    return range(filled[0], filled[-1] + 1) if filled else range(width)


@dataclass(frozen=True)
class _Judge:
    """A `_Judge` tells headers from data by the columns that hold numbers further down.

    `width` is the commonest number of cells, and `body` the rows of that width that have a number.
    `numeric` holds the columns with a number in at least half of those, or all columns if none has.
    """

    width: int
    numeric: set[int]
    body: Sequence[Row]
    source: str

    def header(
        self, rows: Sequence[Row], comments: Sequence[Row], wanted: bool | None, has_titles: bool
    ) -> Row | None:
        """Return the row that is the header, or None. Refuse a file that leaves it unclear.

        `wanted` is true if the user said that there is a header.
        """
        start = self._after_titles(rows) if has_titles else 0
        row = rows[start]
        # pandas heads a frame without labels with ",0,1,2".
        if self._is_header(row) or row.cells == ["", *map(str, range(max(self.width - 1, 1)))]:
            return row
        if comments and not start:
            # numpy.savetxt writes the header as a comment.
            last = comments[-1]
            bare = Row(last.text.lstrip("# "), last.delimiter, last.line, last.next_line)
            if self._is_header(bare) and not self._has_names(row):
                return bare
        may_be_header = self._has_names(row) or self._is_numbered(row)
        if wanted and (may_be_header or not start):
            return row
        if start and not may_be_header and _is_mostly_names(rows[start - 1], len(row.cells)):
            return rows[start - 1]
        if start:
            raise SrffError(
                f"{self.source}, line {rows[start - 1].line} has {self._count(rows[start - 1])} "
                f"and line {row.line} has {self._count(row)}, so it may be a title, a header or "
                f"a damaged row; if it is a title, give --skip-rows {row.line - 1}; "
                "else mend it, or give --delimiter and --decimal"
            )
        if may_be_header:
            raise _header_or_data(row, self.source)
        return None

    def names(self, row: Row) -> list[str] | None:
        """Return the row's cells as one heading for each column, or None if they do not fit.

        Extra cells must be empty. A short row is padded at the end if the last columns are empty,
        or by one cell at the start if the rows begin with names.
        """
        cells, n_short = row.cells, self.width - len(row.cells)
        if n_short <= 0:
            return None if any(cells[self.width :]) else cells[: self.width]
        if self.body and not any(cell for r in self.body for cell in r.cells[-n_short:]):
            return cells + [""] * n_short
        return (
            ["", *cells] if n_short == 1 and len(cells) > 1 and self._has_row_names(row) else None
        )

    def _has_row_names(self, row: Row) -> bool:
        """Return whether the rows start with names that have no heading, as R writes them."""
        if not self.body:
            return False
        if row.text.startswith('"') and all(_LABEL_THEN_BARE.match(r.text) for r in self.body):
            return True
        labels = [r.cells[0] for r in self.body]
        are_names = len(set(labels)) == len(labels) > 1 and all(map(is_name, labels))
        are_numbered = labels == list(map(str, range(1, max(len(labels), FEWEST_COUNTED) + 1)))
        return (are_names or are_numbered) and all(map(is_name, row.cells))

    def _after_titles(self, rows: Sequence[Row]) -> int:
        """Return the index of the first row below any titles."""
        for i, row in enumerate(rows[:-1]):
            below = rows[i + 1]
            if self._is_header(row):
                # A title can have as many commas as the header, and then an empty line parts them.
                if not (below.line > row.next_line and self._is_header(below)):
                    return i
            elif not self._is_title(row, below):
                return i
        return len(rows) - 1

    def _is_title(self, row: Row, below: Row) -> bool:
        """Return whether a row that is no header is a title, and not data, given the row `below`.

        A title does not start with a number. If it has the table's width and a number in a numeric
        column, it must also have empty cells or a blank line after it, and stand above a header.
        """
        cells = [cell for cell in row.cells if cell]
        if not cells or is_number(cells[0]):
            return False
        if len(row.cells) != self.width or not row.numbers & self.numeric:
            return len(cells) == 1 < self.width or not all(map(NOT_A_NAME.fullmatch, cells))
        is_set_apart = len(cells) < self.width or below.line > row.next_line
        return is_set_apart and not self._is_data(row) and self._is_header(below)

    def _is_header(self, row: Row) -> bool:
        """Return whether each numeric column has a heading that is no number, and one is a name."""
        if (names := self.names(row)) is None:
            return False
        # An index column has no heading.
        heads = [names[i] for i in self.numeric if i or names[0] or len(self.numeric) == 1]
        return all(heads) and not any(map(is_number, heads)) and self._has_names(row)

    def _has_names(self, row: Row) -> bool:
        """Return whether the row has a name above at least one numeric column."""
        names = self.names(row)
        return names is not None and any(is_name(names[i]) for i in self.numeric)

    def _is_data(self, row: Row) -> bool:
        return len(row.cells) == self.width and self.numeric <= row.numbers

    def _is_numbered(self, row: Row) -> bool:
        """Return whether the row may be numbers as headings: 0, 1, 2, or years, or wavelengths."""
        if not self._is_data(row):
            return False
        cells = [row.cells[i] for i in sorted(self.numeric)]
        if not all(cell.isdecimal() and len(cell) <= _MOST_HEADING_DIGITS for cell in cells):
            return False
        # A row with every cell in quotes may be a header if the other rows have fewer quotes.
        others = [r.text.count('"') for r in self.body if r is not row]
        if others and max(others) < row.text.count('"') == 2 * self.width:
            return True
        values = [int(cell) for cell in cells]
        steps = {b - a for a, b in pairwise(values)}
        if values == list(range(len(values))):
            return len(values) == self.width or len(values) > 2
        # Other headings must rise in equal steps, and be years or stand above numbers with
        # fractions.
        if len(steps) != 1 or min(steps) < 1:
            return False
        below = (r.cells[i] for r in self.body for i in self.numeric & r.numbers)
        has_fractions = not all(cell.lstrip("-").isdecimal() for cell in below)
        return all(v in _YEARS for v in values) or (len(values) > 2 and has_fractions)

    @staticmethod
    def _count(row: Row) -> str:
        count = sum(map(bool, row.cells))
        return f"{count:,} cell{'s' * (count != 1)}"


def _is_mostly_names(row: Row, width: int) -> bool:
    """Return whether the row has `width` cells, of which most are names and none is a number."""
    return len(row.cells) == width < 2 * sum(map(is_name, row.cells)) and not row.numbers


@dataclass(frozen=True)
class CsvLayout:
    """A `CsvLayout` says how a file is written, and at which byte and line its data starts."""

    encoding: TextEncoding
    delimiter: str
    table: TableExtent
    start: int
    line: int


def find_layout(content: Content, options: InputOptions) -> CsvLayout:
    """Return the encoding, the delimiter and the table of a file, from its first rows."""
    source = str(content.file)
    encoding, start = detect_encoding(content.read(0, _SAMPLE_BYTES), options.encoding, source)
    skip = options.skip_rows or 0
    start, line = _after_lines(content, encoding, start, skip), skip + 1
    given = None if options.delimiter is None else given_delimiter(options.delimiter)
    unit, size = encoding.unit.itemsize, _SAMPLE_BYTES
    while True:
        raw = content.read(start, size)
        text, is_last = encoding.outline(raw), len(raw) < size
        edges = [0, *line_ends(text, is_last)[:_MOST_ROWS].tolist()]
        lines = [encoding.decode(raw[a * unit : b * unit]) for a, b in pairwise(edges)]
        if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
            given, start, line = given or hint[1], start + edges[1] * unit, line + 1
            continue
        sniffed = [_shortened(line) for line in lines if not line.startswith("# ")]
        delimiter = given or detect_delimiter(sniffed, options.decimal)
        for first in lines[:_FEWEST_ROWS]:
            check_table_width(len(split_cells(first[:_LONGEST_COUNTED], delimiter)) - 1, source)
        records = find_records(text, delimiter, line, is_last, source)
        filled = np.flatnonzero(records.filled)[:_MOST_ROWS]
        offsets, numbers = (records.edges * unit).tolist(), records.lines.tolist()
        pieces = {numbers[i]: (raw[offsets[i] : offsets[i + 1]], numbers[i + 1]) for i in filled}
        rows = [Row(encoding.decode(r), delimiter, n, after) for n, (r, after) in pieces.items()]
        n_numeric = sum(bool(row.numbers) for row in rows if not row.is_comment)
        if is_last or len(rows) == _MOST_ROWS or n_numeric >= _FEWEST_ROWS or size > LONGEST_RECORD:
            break
        size *= 4
    rows = [row for row in rows if row.cells != [""]]
    table = find_table(rows, options.header, options.skip_rows is None, source)
    if not table.width and (len(filled) == _MOST_ROWS or not is_last):
        raise SrffError(
            f"no table starts near the top of {source}; give --skip-rows with the number of "
            "lines above it"
        )
    check_table_width(len(table.used), source)
    if table.header_line and encoding.is_guess(pieces[table.header_line][0]):
        tell(
            f"the header of {source} is not UTF-8 and is read as Windows-1252; the numbers are "
            "not affected; if the column names look wrong, give --encoding"
        )
    line = table.first_line or line
    return CsvLayout(encoding, delimiter, table, start + offsets[numbers.index(line)], line)


def _shortened(line: str) -> str:
    """Return a long line cut after a fixed number of cells, so that rows stay equally wide."""
    if len(line) <= _LONGEST_SNIFFED:
        return line
    return "".join(
        re.findall(r"[^,;|\s]*[,;|\s]+|.+", line[:_LONGEST_SNIFFED])[:_MOST_CELLS_SNIFFED]
    )


def _after_lines(content: Content, encoding: TextEncoding, start: int, count: int) -> int:
    """Return the byte offset that lies `count` lines after `start`."""
    while count:
        raw = content.read(start, _SAMPLE_BYTES)
        is_last = len(raw) < _SAMPLE_BYTES
        ends = line_ends(encoding.outline(raw), is_last)[:count]
        unit = encoding.unit.itemsize
        # With no line end in sight, the last two units are kept: they may begin one.
        start += int(ends[-1]) * unit if len(ends) else max(len(raw) - 2 * unit, 0)
        count = 0 if is_last else count - len(ends)
    return start
