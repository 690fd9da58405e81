"""What the top of a file says about the rest: encoding, delimiter, header and first row."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from srff_dask.errors import SrffError, tell, whole_number
from srff_dask.inputs.columns import check_table_width
from srff_dask.inputs.formats.csv.content import Content
from srff_dask.inputs.formats.csv.delimiter import detect_delimiter, given_delimiter
from srff_dask.inputs.formats.csv.encoding import Encoding, detect_encoding
from srff_dask.inputs.formats.csv.header import Table, find_table
from srff_dask.inputs.formats.csv.records import (
    LONGEST_RECORD,
    find_records,
    line_ends,
    split_cells,
)
from srff_dask.inputs.formats.csv.row import Row
from srff_dask.inputs.options import InputOptions

# The rows that are looked at: more than any preamble has, and fewer where they are long.
_MOST_ROWS = 200
_FEWEST_ROWS = 5
_SAMPLE_BYTES = 2**17
_LONGEST_SNIFFED = 2**14
# Enough of a line to refuse most tables that are too wide before all of it is split.
_LONGEST_COUNTED = 2**21
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t|]*\s*', re.I)


@dataclass(frozen=True)
class Layout:
    """The data starts at byte `start`, which is on line `line`."""

    encoding: Encoding
    delimiter: str
    table: Table
    start: int
    line: int


def find_layout(content: Content, options: InputOptions) -> Layout:
    source = str(content.file)
    encoding, start = detect_encoding(content.read(0, _SAMPLE_BYTES), options.encoding, source)
    skip = whole_number("--skip-rows", options.skip_rows or 0, least=0)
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
    return Layout(encoding, delimiter, table, start + offsets[numbers.index(line)], line)


def _shortened(line: str) -> str:
    """A long line up to its first few hundred gaps, so that rows stay equally wide."""
    if len(line) <= _LONGEST_SNIFFED:
        return line
    return "".join(re.findall(r"[^,;|\s]*[,;|\s]+|.+", line[:_LONGEST_SNIFFED])[:500])


def _after_lines(content: Content, encoding: Encoding, start: int, count: int) -> int:
    while count:
        raw = content.read(start, _SAMPLE_BYTES)
        is_last = len(raw) < _SAMPLE_BYTES
        ends = line_ends(encoding.outline(raw), is_last)[:count]
        unit = encoding.unit.itemsize
        # With no line end in sight, the last two units are kept: they may begin one.
        start += int(ends[-1]) * unit if len(ends) else max(len(raw) - 2 * unit, 0)
        count = 0 if is_last else count - len(ends)
    return start
