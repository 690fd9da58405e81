"""Where the records of a text begin and end. A record is a line, or several joined by quotes.

Counting rows and reading them both go through here, so they cannot disagree. Quotes follow
pyarrow's rule: they open a cell only as its first character.
"""

import re
from dataclasses import dataclass

import numpy as np

from srff_dask.errors import SrffError

# Room for the most columns allowed at 160 characters each.
LONGEST_RECORD = 16 * 2**20
# This delimiter stands for any run of spaces and tabs.
SPACES = " "
_LF, _CR, _QUOTE = b'\n\r"'
# DOS programs end a file with Ctrl-Z.
_BLANK = b" \t\r\n\x1a"


@dataclass(frozen=True, eq=False)
class Records:
    """Record i is `text[edges[i]:edges[i + 1]]`. It starts on line `lines[i]`, counted from 1.

    `lines` ends with the line after the last record. `filled` is False for an empty row.
    """

    edges: np.ndarray
    lines: np.ndarray
    filled: np.ndarray

    @property
    def filled_lines(self) -> np.ndarray:
        """The line on which each row of the table starts."""
        return self.lines[:-1][self.filled]


def line_ends(text: bytes, is_last: bool) -> np.ndarray:
    """The offset after each whole line. Lines end in LF, CRLF, CR CR LF or CR."""
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes == _LF)
    if b"\r" in text:
        returns = np.flatnonzero(codes == _CR)
        # Where the text goes on, a line feed may be next.
        padded = np.append(codes, np.full(2, 0 if is_last else _LF, np.uint8))
        second, third = padded[returns + 1], padded[returns + 2]
        alone = returns[(second != _LF) & ((second != _CR) | (third != _LF))]
        ends = np.sort(np.concatenate([ends, alone])) if len(alone) else ends
    if is_last and text and not (len(ends) and ends[-1] == len(text) - 1):
        ends = np.append(ends, len(text) - 1)
    return ends + 1


def find_records(text: bytes, delimiter: str, line: int, is_last: bool, source: str) -> Records:
    """The whole records of a text that starts with one, on the given line."""
    edges = np.concatenate([[0], line_ends(text, is_last)])
    lines = line + np.arange(len(edges))
    if b'"' in text:
        quotes = _quotes(text, delimiter)
        before = np.searchsorted(quotes, edges)
        inside = before % 2 == 1
        for opening in np.unique(before[inside] - 1).tolist():
            # A stray quote would swallow the rows below it.
            closing = int(quotes[opening + 1]) if opening + 1 < len(quotes) else None
            after = text[closing + 1 : closing + 2] if closing else b""
            if (is_last and not closing) or after not in _BLANK + b'"' + delimiter.encode():
                at = lines[np.searchsorted(edges, quotes[opening], side="right") - 1]
                raise SrffError(
                    f"{source}, line {at}: a quote opens a cell and is not closed at the end of "
                    "one; close or remove it"
                )
        edges, lines = edges[~inside], lines[~inside]
    too_long = np.diff(edges, append=len(text)) > LONGEST_RECORD
    if too_long.any():
        raise SrffError(
            f"{source}, line {lines[too_long.argmax()]} is longer than the limit of "
            f"{LONGEST_RECORD:,} characters; look for an unclosed quote or missing line ends, "
            "or save the data as .npy or zarr"
        )
    return Records(edges, lines, _filled(text, edges, delimiter))


def _quotes(text: bytes, delimiter: str) -> np.ndarray:
    """The offsets of the quotes that open and close cells, in turn."""
    starters = b"\r\n" + (b" \t" if delimiter == SPACES else delimiter.encode())
    codes = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    openings = quotes[::2]
    if np.isin(codes[openings[openings > 0] - 1], list(starters + b'"')).all():
        return quotes
    # Some quote stands inside a bare cell, as in 5" disk, and means nothing.
    cell = re.compile(b'"(?<![^%b]")(?:[^"]++|"")*+("?)' % re.escape(starters))
    found = [(m.start(), m.end() - 1) if m[1] else (m.start(),) for m in cell.finditer(text)]
    return np.array([offset for pair in found for offset in pair], np.int64)


def _filled(text: bytes, edges: np.ndarray, delimiter: str) -> np.ndarray:
    nothing = _BLANK + delimiter.encode()
    firsts = np.frombuffer(text, np.uint8)[edges[:-1]]
    filled = ~np.isin(firsts, list(nothing + b'"'))
    doubtful = np.flatnonzero(~filled)
    bounds = zip(edges[doubtful].tolist(), edges[doubtful + 1].tolist(), strict=True)
    rests = (text[start:stop].strip(nothing) for start, stop in bounds)
    # A lone "" is how a one-column table writes a missing value.
    filled[doubtful] = [rest == b'""' or bool(rest.strip(nothing + b'"')) for rest in rests]
    return filled


def split_cells(record: str, delimiter: str) -> list[str]:
    """The cells of one record, with their quotes and padding."""
    record = record.rstrip("\r\n\x1a")
    if delimiter == SPACES:
        return re.findall(r'"(?:[^"]++|"")*+"[^ \t]*|[^ \t]+', record)
    if '"' not in record:
        return record.split(delimiter)
    mark = re.escape(delimiter)
    return re.findall(rf'{mark}((?:"(?:[^"]++|"")*+")?[^{mark}]*)', delimiter + record)


def unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell
