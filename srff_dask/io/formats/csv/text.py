"""This module reads a delimited file's bytes, and finds its encoding, records and delimiter.

Counting rows and reading them both go through here, so they cannot disagree. Quotes follow
pyarrow's rule: they open a cell only as its first character.
"""

import codecs
import re
import threading
import zlib
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.stored_file import GZIP_MAGIC, StoredFile, cached

# A file is streamed in pieces of this size. In gzip, a bookmark is the start of such a piece.
PIECE_BYTES = 2**20
# A saved decompressor keeps its unread input alive, so it is fed little at a time.
_FEED_BYTES = 2**14
# A bookmark takes about 50 kB. At most this many are kept at even steps over the file.
_SPREAD_BOOKMARKS = 512
# This many more are kept from the latest reads.
_RECENT_BOOKMARKS = 64
# This `wbits` makes zlib expect gzip's header and trailer.
_GZIP = zlib.MAX_WBITS | 16

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# These are the dtypes of the code units that are wider than a byte.
_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}
# Any encoding but UTF-16 and UTF-32 must write these characters as ASCII does.
_STRUCTURE = '\r\n\t ",;0123456789'
# This many first bytes decide whether a file without a byte order mark is UTF-16 or UTF-32.
_BYTES_JUDGED = 4096

# This leaves room for the most columns allowed, at 160 characters each.
LONGEST_RECORD = 16 * 2**20
# This delimiter stands for any run of spaces and tabs.
SPACES = " "
_LF, _CR, _QUOTE = b'\n\r"'
# DOS programs end a file with Ctrl-Z.
_BLANK = b" \t\r\n\x1a"

_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
# This matches any notation. Which mark is the decimal one is settled later.
NUMBER_TEXT = (
    "(?i)[-+−]?[.,]?[0-9]+(?:[.,'’\xa0\u202f ][0-9]+)*[.]?(?:e[-+−]?[0-9]+)?|true|false"
    "|[-+]?[0-9]*[.][0-9]+d[-+]?[0-9]+|[-+]?[0-9]+[.]d[-+]?[0-9]+"
)
_NUMBER = re.compile(NUMBER_TEXT)


@dataclass(frozen=True)
class Content:
    """A `Content` reads a file's bytes at any offset, also if it is compressed with gzip."""

    file: StoredFile
    is_gzip: bool

    @classmethod
    def of(cls, file: StoredFile) -> "Content":
        return cls(file, file.head(len(GZIP_MAGIC)) == GZIP_MAGIC)

    def read(self, start: int, size: int) -> bytes:
        if not self.is_gzip:
            with self.file.open() as stream:
                stream.seek(start)
                return stream.read(size)
        found = bytearray()
        with closing(self.pieces(start)) as pieces:
            while len(found) < size and (piece := next(pieces, b"")):
                found += piece
        return bytes(found[:size])

    def pieces(self, start: int) -> Generator[bytes, None, None]:
        """Yield everything from `start` on, in pieces that are never empty."""
        with self.file.open() as stream:
            if self.is_gzip:
                yield from self._inflated(stream, start)
            else:
                stream.seek(start)
                yield from iter(lambda: stream.read(PIECE_BYTES), b"")

    def _inflated(self, stream: IO[bytes], start: int) -> Iterator[bytes]:
        """Yield the decompressed bytes from `start` on, beginning at the nearest bookmark."""
        bookmarks = _bookmarks(self.file)
        number, offset, inflater = bookmarks.before(start // PIECE_BYTES)
        stream.seek(offset)
        unread = memoryview(b"")
        is_over = False
        while not is_over:
            bookmarks.add(number, offset, inflater)
            piece = bytearray()
            while len(piece) < PIECE_BYTES:
                unread = unread or memoryview(stream.read(PIECE_BYTES))
                feed = bytes(unread[:_FEED_BYTES])
                if inflater.eof:
                    if is_over := not feed:
                        break
                    # Another member may follow, after any padding.
                    left = feed.lstrip(b"\0")
                    inflater = zlib.decompressobj(_GZIP) if left else inflater
                else:
                    more = inflater.decompress(feed, PIECE_BYTES - len(piece))
                    if not (feed or more or inflater.eof):
                        raise SrffError(f"{self.file} is truncated; copy or compress it again")
                    piece += more
                    left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                used = len(feed) - len(left)
                unread, offset = unread[used:], offset + used
            if wanted := bytes(piece[max(start - number * PIECE_BYTES, 0) :]):
                yield wanted
            number += 1


class _Bookmarks:
    """Bookmarks are saved states of the decompressor, so a block need not start from the top.

    They cannot be pickled, so every process gathers its own as it reads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spread: dict[int, tuple[int, Any]] = {0: (0, zlib.decompressobj(_GZIP))}
        self._recent: dict[int, tuple[int, Any]] = {}
        self._stride = 1

    def before(self, piece: int) -> tuple[int, int, Any]:
        """Return the last bookmark up to this piece: its number, file offset and decompressor."""
        with self._lock:
            known = self._spread | self._recent
            number = max(n for n in known if n <= piece)
            return number, known[number][0], known[number][1].copy()

    def add(self, piece: int, offset: int, inflater: Any) -> None:
        """Save the state at the start of a piece. If too many are spread, every other one goes."""
        with self._lock:
            kept = self._recent if piece % self._stride else self._spread
            kept[piece] = offset, inflater.copy()
            if len(self._recent) > _RECENT_BOOKMARKS:
                del self._recent[next(iter(self._recent))]
            if len(self._spread) > _SPREAD_BOOKMARKS:
                self._stride *= 2
                self._spread = {n: b for n, b in self._spread.items() if n % self._stride == 0}


@cached()
def _bookmarks(file: StoredFile) -> _Bookmarks:
    return _Bookmarks()


@dataclass(frozen=True)
class TextEncoding:
    """A `TextEncoding` decodes a file. With no `name` it tries UTF-8, then Windows-1252."""

    name: str | None

    @property
    def unit(self) -> np.dtype:
        """Return the dtype of one code unit, which is a byte except in UTF-16 and UTF-32."""
        return np.dtype(_UNITS.get(self.name or "", "u1"))

    def outline(self, raw: bytes) -> bytes:
        """Return a byte for each code unit, which serves to find lines, quotes and delimiters."""
        if self.unit.itemsize == 1:
            return raw
        units = np.frombuffer(raw, self.unit, len(raw) // self.unit.itemsize)
        return np.minimum(units, 255).astype(np.uint8).tobytes()

    def is_guess(self, raw: bytes) -> bool:
        """Return whether no encoding was named and the bytes are not valid UTF-8."""
        return self.name is None and raw.decode(errors="ignore").encode() != raw

    def decode(self, raw: bytes) -> str:
        return raw.decode("cp1252" if self.is_guess(raw) else self.name or "utf-8", "replace")

    def as_utf8(self, raw: bytes) -> bytes:
        return raw if self.unit.itemsize == 1 and raw.isascii() else self.decode(raw).encode()


def detect_encoding(start: bytes, given: str | None, source: str) -> tuple[TextEncoding, int]:
    """Return the encoding of a file that begins with `start`, and the length of its BOM."""
    name = _codec_name(given) if given is not None else None
    for mark, marked in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return TextEncoding(marked), len(mark)
    if name in _UNITS:
        return TextEncoding(name), 0
    start = start[:_BYTES_JUDGED]
    if b"\0" not in start:
        if name in ("utf-16", "utf-32"):
            raise SrffError(f"{source} is not {name}; leave out --encoding")
        return TextEncoding(name), 0
    # The right wide encoding leaves no NUL, and gives mostly ASCII from tab (9) to ~ (126).
    for wide in sorted(_UNITS, reverse=True):
        outline = TextEncoding(wide).outline(start)
        if b"\0" not in outline and 2 * sum(map(outline.count, range(9, 127))) > len(outline):
            return TextEncoding(wide), 0
    raise SrffError(
        f"{source} holds NUL bytes, so it is not text, and it is in no other known format; "
        "give --format or --encoding, or save it as CSV, Parquet, .npy, zarr or HDF5"
    )


def _codec_name(given: str) -> str:
    try:
        name = codecs.lookup(given).name.removesuffix("-sig")
        is_wide = name.startswith(("utf-16", "utf-32"))
        if is_wide or _STRUCTURE.encode(name) == _STRUCTURE.encode():
            return name
    except (LookupError, ValueError):
        pass
    raise SrffError(
        "--encoding must be UTF-16, UTF-32 or an encoding that extends ASCII, such as utf-8, "
        f"cp1252 or shift_jis; got {given!r}"
    )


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
        """Return the line on which each row of the table starts."""
        return self.lines[:-1][self.filled]


def line_ends(text: bytes, is_last: bool) -> np.ndarray:
    """Return the offset after each whole line. Lines end in LF, CRLF, CR CR LF or CR."""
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
    """Return the whole records of a text that starts with one, on the given line.

    A record is a line, or several if a quoted cell holds line ends. Unless the text `is_last` in
    its file, an unfinished record at its end is left out.
    """
    edges = np.concatenate([[0], line_ends(text, is_last)])
    lines = line + np.arange(len(edges))
    if b'"' in text:
        quotes = quote_offsets(text, delimiter)
        before = np.searchsorted(quotes, edges)
        # A line end after an odd number of quotes lies inside a cell.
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


def quote_offsets(text: bytes, delimiter: str) -> np.ndarray:
    """Return the offsets of the quotes that open and close cells, in turn."""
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
    """Return whether each record holds anything but blanks, quotes and delimiters."""
    ignored = _BLANK + delimiter.encode()
    firsts = np.frombuffer(text, np.uint8)[edges[:-1]]
    filled = ~np.isin(firsts, list(ignored + b'"'))
    maybe_empty = np.flatnonzero(~filled)
    bounds = zip(edges[maybe_empty].tolist(), edges[maybe_empty + 1].tolist(), strict=True)
    rests = (text[start:stop].strip(ignored) for start, stop in bounds)
    # A lone "" is how a one-column table writes a missing value.
    filled[maybe_empty] = [rest == b'""' or bool(rest.strip(ignored + b'"')) for rest in rests]
    return filled


def split_cells(record: str, delimiter: str) -> list[str]:
    """Return the cells of one record, with their quotes and padding."""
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


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def given_delimiter(given: str) -> str:
    """Return the character that --delimiter names, and refuse one that cannot serve."""
    delimiter = _NAMED.get(given, given)
    is_sign = len(delimiter) == 1 and delimiter.isascii() and not delimiter.isalnum()
    if not is_sign or delimiter in '\0\r\n".+-':
        raise SrffError(
            "--delimiter must be tab, space or one ASCII character that is no part of a number, "
            f"such as ';'; got {given!r}"
        )
    return delimiter


def detect_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """Return the delimiter that finds the most digits in numbers, in rows of one width."""
    present = [mark for mark in ",\t;|" if any(mark in line for line in lines)]
    scores = {mark: _score(lines, mark) for mark in present}
    if decimal == "," and not any(scores.get(mark) for mark in "\t;|"):
        scores = {";": _score(lines, ";", least_width=1), **scores}
    # Text and dates hold spaces, so spaces count only where nothing surer does.
    if not any(scores.get(mark) for mark in present if mark != ","):
        scores[SPACES] = _score(lines, SPACES)
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return max(present, key=lambda mark: sum(mark in line for line in lines), default=",")


def _score(lines: Sequence[str], delimiter: str, least_width: int = 2) -> int:
    """Return how many digits this delimiter finds in numbers, in rows of the commonest width."""
    rows: Counter[int] = Counter()
    digits: Counter[int] = Counter()
    for line in lines:
        cells = split_cells(line, delimiter)
        numbers = [cell for cell in map(unquoted, cells) if is_number(cell)]
        if delimiter == SPACES and any("," in c and c[0] != '"' for c in set(cells) - {*numbers}):
            continue
        if numbers:
            rows[len(cells)] += 1
            # A space is rarer inside a number than between two.
            digits[len(cells)] += sum(len(re.sub(r"\W", "", n)) - n.count(" ") for n in numbers)
    width = max(rows, key=lambda width: (rows[width], width), default=0)
    return digits[width] if width >= least_width else 0
