"""Telling titles, the header and the data apart, or saying that it cannot be done."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from srff_dask.errors import SrffError
from srff_dask.inputs.columns import FEWEST_COUNTED, quoted
from srff_dask.inputs.formats.csv.delimiter import is_number
from srff_dask.inputs.formats.csv.row import NOT_A_NAME, Row, is_name

# Not x1, 5m or 2019a, which are usual names.
_NUMBER_WITH_A_LETTER = re.compile(
    r"(?=.*[-.,]|\d+\D\d\d|\d\d+\D\d)(?=.*\d)[-+\d.,]*[^\W\d_][-+\d.,]*"
)
_LABEL_THEN_BARE = re.compile(r'"[^"]*"(?:."[^"]*")*.[^"]')
_YEARS = range(1900, 2101)


@dataclass(frozen=True)
class Table:
    """Every row has `width` cells. Those outside `used` are a margin, and always empty."""

    width: int
    used: range
    names: tuple[str, ...] | None
    header_line: int | None
    first_line: int | None

    def label(self, position: int) -> str:
        """What --drop calls the column at this position in a row."""
        column = position - self.used.start
        return self.names[column] if self.names else str(column)


def find_table(rows: Sequence[Row], header: bool | None, has_titles: bool, source: str) -> Table:
    """`first_line` is the line after the header or the comments, or None if there are neither."""
    comments: list[Row] = []
    while len(comments) < len(rows) and rows[len(comments)].is_comment:
        comments.append(rows[len(comments)])
    rows = rows[len(comments) :]
    if not rows:
        return Table(0, range(0), None, None, comments[-1].next_line if comments else None)
    widths = Counter(len(row.cells) for row in [r for r in rows if r.numbers] or rows)
    width = max(widths, key=lambda width: (widths[width], width))
    body = [row for row in rows if len(row.cells) == width and row.numbers]
    votes = Counter(i for row in body for i in row.numbers)
    numeric = {i for i, count in votes.items() if 2 * count >= len(body)}
    judge = _Judge(width, numeric or set(range(width)), body, source)
    top = None if header is False else judge.header(rows, comments, header, has_titles)
    if top is None:
        first_line = comments[-1].next_line if comments else None
        # A lone row that starts with a delimiter, or ends in one and no line end, has a gap there.
        text, mark = rows[0].text, rows[0].delimiter
        is_cut = len(rows) == 1 and (text.startswith(mark) or text.endswith(mark))
        used = range(width) if is_cut else _used(width, None, body or rows)
        return Table(width, used, None, None, first_line)
    below = [row for row in rows if row.line > top.line]
    names = judge.names(top) or top.cells
    # Among several headings, the others would show that a row with one slip is data.
    heads = [name for i, name in enumerate(names) if i in judge.numeric]
    if header is None and len(heads) == 1 and _NUMBER_WITH_A_LETTER.fullmatch(heads[0]):
        raise _header_or_data(top, source)
    used = _used(len(names), names, below)
    named = tuple(names[i] or f"Unnamed: {i}" for i in used)
    return Table(len(names), used, named, top.line, top.next_line)


def _header_or_data(row: Row, source: str) -> SrffError:
    return SrffError(
        f"{source}, line {row.line} may be a header or the first row of data: "
        f"{quoted(row.text.strip())}; give --header or --no-header"
    )


def _used(width: int, names: Sequence[str] | None, rows: Sequence[Row]) -> range:
    lines = [row.cells for row in rows if len(row.cells) == width] + [names or [""] * width]
    filled = [i for i, column in enumerate(zip(*lines, strict=True)) if any(column)]
    return range(filled[0], filled[-1] + 1) if filled else range(width)


@dataclass(frozen=True)
class _Judge:
    """Judges a row by what it has in the columns that hold numbers further down."""

    width: int
    numeric: set[int]
    body: Sequence[Row]
    source: str

    def header(
        self, rows: Sequence[Row], comments: Sequence[Row], wanted: bool | None, has_titles: bool
    ) -> Row | None:
        start = self._after_titles(rows) if has_titles else 0
        row = rows[start]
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
        """The row's cells, one for each column, if it can be laid over the data."""
        cells, lack = row.cells, self.width - len(row.cells)
        if lack <= 0:
            return None if any(cells[self.width :]) else cells[: self.width]
        if self.body and not any(cell for r in self.body for cell in r.cells[-lack:]):
            return cells + [""] * lack
        return ["", *cells] if lack == 1 and len(cells) > 1 and self._has_row_names(row) else None

    def _has_row_names(self, row: Row) -> bool:
        """R's write.table gives the names of the rows no heading."""
        if not self.body:
            return False
        if row.text.startswith('"') and all(_LABEL_THEN_BARE.match(r.text) for r in self.body):
            return True
        labels = [r.cells[0] for r in self.body]
        are_names = len(set(labels)) == len(labels) > 1 and all(map(is_name, labels))
        are_numbered = labels == list(map(str, range(1, max(len(labels), FEWEST_COUNTED) + 1)))
        return (are_names or are_numbered) and all(map(is_name, row.cells))

    def _after_titles(self, rows: Sequence[Row]) -> int:
        for i, row in enumerate(rows[:-1]):
            below = rows[i + 1]
            if self._is_header(row):
                # A title can have as many commas as the header, and then a gap tells them apart.
                if not (below.line > row.next_line and self._is_header(below)):
                    return i
            elif not self._is_title(row, below):
                return i
        return len(rows) - 1

    def _is_title(self, row: Row, below: Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        if not cells or is_number(cells[0]):
            return False
        if len(row.cells) != self.width or not row.numbers & self.numeric:
            return len(cells) == 1 < self.width or not all(map(NOT_A_NAME.fullmatch, cells))
        is_set_apart = len(cells) < self.width or below.line > row.next_line
        return is_set_apart and not self._is_data(row) and self._is_header(below)

    def _is_header(self, row: Row) -> bool:
        if (names := self.names(row)) is None:
            return False
        # An index column has no heading.
        heads = [names[i] for i in self.numeric if i or names[0] or len(self.numeric) == 1]
        return all(heads) and not any(map(is_number, heads)) and self._has_names(row)

    def _has_names(self, row: Row) -> bool:
        names = self.names(row)
        return names is not None and any(is_name(names[i]) for i in self.numeric)

    def _is_data(self, row: Row) -> bool:
        return len(row.cells) == self.width and self.numeric <= row.numbers

    def _is_numbered(self, row: Row) -> bool:
        """Whether the row may be headings that are numbers: 0, 1, 2, or years, or wavelengths."""
        if not self._is_data(row):
            return False
        cells = [row.cells[i] for i in sorted(self.numeric)]
        if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return False
        others = [r.text.count('"') for r in self.body if r is not row]
        if others and max(others) < row.text.count('"') == 2 * self.width:
            return True
        values = [int(cell) for cell in cells]
        steps = {b - a for a, b in pairwise(values)}
        if values == list(range(len(values))):
            return len(values) == self.width or len(values) > 2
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
    return len(row.cells) == width < 2 * sum(map(is_name, row.cells)) and not row.numbers
