"""This module cuts records of text into cells with pyarrow, and finds each column's type."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from srff_dask.errors import BadRowError, SrffError
from srff_dask.io.arrow import to_numpy
from srff_dask.io.blocks import LARGEST_EXACT
from srff_dask.io.cells import (
    CURRENCY_SIGNS,
    DATE,
    MISSING_WORDS,
    NUMBER,
    TEXT,
    USUAL_MISSING,
    Kind,
)
from srff_dask.io.columns import FEWEST_COUNTED, quoted
from srff_dask.io.formats.csv.layout import CsvLayout
from srff_dask.io.formats.csv.text import (
    NUMBER_TEXT,
    SPACES,
    Records,
    find_records,
    quote_offsets,
    split_cells,
)

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_PADDING = " \t\xa0\u202f\x1a\ufeff"
# These group thousands in any notation.
_SPACE = "[ '’\xa0\u202f]"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE_PATTERN = re.compile(
    r"(?i)\d{1,4}([-/.])\w{1,3}\1\d{1,4}([T ].*)?|\d\d?:\d\d.*"
    rf"|(\d\d?\.? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}.*"
)
# Of all dates, only these can pass for a number with marks between its thousands.
DATE_OF_DOTS = r"\d\d?\.\d\d?\.\d{2,4}( .*)?|\d{4}\.\d\d?\.\d\d?"
_MISSING = f"(?i)^({'|'.join(map(re.escape, sorted(MISSING_WORDS)))})$"
# Fortran writes 1.25D+00. Without a point or a sign, 3D2 is more likely a code.
_FORTRAN = r"^([-+]?(?:\d+\.\d*|\.\d+))[dD]([-+]?\d+)$"
INFINITE = r"(?i)[-+]?(inf(inity)?|[\d.,]+e\+?\d{3,})"
_OTHER_MARK = {".": ",", ",": "."}
# This matches 1,234 or 1.234, whose mark is decimal or groups thousands according to the country.
# The marks to look for are filled in with %.
_AMBIGUOUS_MARK = r"^[-+]?[1-9]\d{0,2}[%s]\d{3}$"

# A column of numbers and some words, such as "2", "4" and "5more", holds categories if it has at
# most this many distinct values. With more, it holds measurements with faults.
_MOST_LEVELS = 12
# Each of its words must also occur in this many rows.
_FEWEST_ROWS_A_LEVEL = 5
# Taken for text, prices and shares would become categories.
_AMOUNT = re.compile(
    rf"[-+(]?[{CURRENCY_SIGNS}] ?[-+]?[\d.,]+\)?|[-+]?\d[\d., \xa0]*[{CURRENCY_SIGNS}%]"
)
# A whole number that starts with a zero, or has more digits than a float64 holds.
_MAY_BE_A_CODE = re.compile(rb"0(?<![\d.+-]0)\d|(?<![\d.])\d{16}")
# The slices cut the leading "(?i)" off each pattern.
_NUMBER_OR_INFINITE = f"(?i)^({NUMBER_TEXT[4:]}|{INFINITE[4:]})$"


@dataclass(frozen=True)
class Notation:
    """A `Notation` gives the decimal mark, and whether the other mark groups thousands."""

    decimal: str
    is_grouped: bool = False


def tidied(cells: pa.Array) -> pa.Array:
    """Return the cells ready to be parsed as numbers.

    Padding and quotes go, − becomes -, Fortran's 1.5D3 becomes 1.5e3, and true and false become 1
    and 0.
    """
    cells = pc.utf8_trim(cells, _PADDING)
    if matches(cells, '"').any():
        cells = pc.utf8_trim(pc.replace_substring_regex(cells, '^"(.*)"$', r"\1"), _PADDING)
    cells = pc.replace_substring(cells, "−", "-")
    if matches(cells, r"[\d.][dD]").any():
        cells = pc.replace_substring_regex(cells, _FORTRAN, r"\1e\2")
    if matches(cells, "^[tTfF]").any():
        cells = pc.replace_substring_regex(cells, "(?i)^true$", "1")
        cells = pc.replace_substring_regex(cells, "(?i)^false$", "0")
    return cells


def detect_notation(cells: pa.Array, delimiter: str) -> Notation | None:
    """Return the notation that the cells show, or None if they leave it open.

    A cell such as 1,234.5 or 1,234,567 settles it. Otherwise the mark that more cells use as a
    decimal mark wins. An ambiguous cell such as 1.234 counts only for the point, and only if the
    delimiter is no semicolon.
    """
    for mark, other in _OTHER_MARK.items():
        group = rf"[{other}]\d{{3}}"
        if matches(cells, rf"^[-+]?[1-9]\d{{0,2}}({group})+([{mark}]\d+|{group})$").any():
            return Notation(mark, is_grouped=True)
    votes = {}
    for mark in _OTHER_MARK:
        marked = matches(cells, rf"^[-+]?(\d+{_SPACE})*\d*[{mark}]\d+([eE][-+]?\d+)?$")
        if marked.any():
            is_usual = mark == "." and delimiter != ";"
            votes[mark] = (
                marked if is_usual else marked & ~matches(cells, _AMBIGUOUS_MARK % mark)
            ).sum()
    return Notation(max(votes, key=votes.__getitem__)) if any(votes.values()) else None


def plain_values(columns: list[pa.Array]) -> np.ndarray | None:
    """Return float64 of shape (columns, rows) with NaN for nulls, or None if any is infinite."""
    if not columns:
        return np.empty((0, 0))
    # All columns are copied in one call, since after each call a thread that reads ahead must wait
    # for the GIL.
    joined = pa.concat_arrays([c if c.type == pa.float64() else c.cast("f8") for c in columns])
    values = to_numpy(joined, np.float64)
    if joined.null_count:
        values = np.where(to_numpy(joined.is_null(), bool), np.nan, values)
    values = values.reshape(len(columns), len(columns[0]))
    return None if np.isinf(values).any() else values


def as_numbers(cells: pa.Array, notation: Notation | None) -> np.ndarray:
    """Return the cells' values, and NaN for each that is not a number in this notation."""
    decimal = notation.decimal if notation else ""
    group = f"({_SPACE}|[{_OTHER_MARK[decimal]}])" if notation and notation.is_grouped else _SPACE
    tail = rf"([{decimal}]\d*)?" if decimal else ""
    grouped = pc.match_substring_regex(cells, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+{tail}$")
    if pc.any(grouped).as_py():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, group, ""), cells)
    # A point that is left is no decimal mark here, so it is replaced to make its cell fail.
    if decimal != ".":
        cells = pc.replace_substring(cells, ".", "?")
    if decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    is_plain = pc.match_substring_regex(cells, _PLAIN)
    values = np.full(len(cells), np.nan)
    values[to_numpy(is_plain, bool)] = to_numpy(cells.filter(is_plain).cast("float64"), np.float64)
    return values


def are_missing(cells: pa.Array) -> np.ndarray:
    return matches(cells, _MISSING)


def are_among(cells: pa.Array, words: Collection[str]) -> np.ndarray:
    found = np.zeros(len(cells), bool)
    if words:
        coded = cells.dictionary_encode()
        is_wanted = np.array([word in words for word in coded.dictionary.to_pylist()], bool)
        found = is_wanted[to_numpy(coded.indices, np.int32)]
    return found


def fault(cell: str, notation: Notation | None) -> tuple[str, str | None]:
    """Return what is wrong with a cell that is no number, and a remedy (None for text or dates)."""
    shown = quoted(cell)
    if re.fullmatch(INFINITE, cell):
        return f"is infinite ({shown})", "replace it, or remove the row or the column"
    if DATE_PATTERN.fullmatch(cell):
        return f"holds a date or a time ({shown}), not a number", None
    settle = "give --decimal ',' or --decimal '.' to say which is the decimal mark"
    if re.fullmatch(_AMBIGUOUS_MARK % ".,", cell) and not (notation and notation.is_grouped):
        return f"holds {shown}, whose mark may be decimal or may group thousands", settle
    if (
        notation
        and _OTHER_MARK[notation.decimal] in cell
        and re.fullmatch(r"[-+]?\d[\d.,eE+-]*", cell)
    ):
        return (
            f"holds {shown}, but the decimal mark is {notation.decimal!r}",
            f"mend it, or {settle}",
        )
    return f"holds text ({shown}), not a number", None


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(cells, pattern), bool)


@dataclass(frozen=True)
class Cutter:
    """A `Cutter` cuts the bytes of whole records into columns, by a file's layout.

    `na_words` are the spellings that the user has stated for a missing value.
    """

    source: str
    layout: CsvLayout
    na_words: frozenset[str] = frozenset()

    def records(self, raw: bytes, line: int) -> Records:
        outline = self.layout.encoding.outline(raw)
        return find_records(outline, self.layout.delimiter, line, True, self.source)

    def text(self, raw: bytes, records: Records | None) -> bytes:
        """Return `raw` as UTF-8 without empty rows. `records` may be None if no row is empty."""
        encoding = self.layout.encoding
        if records is not None and not records.filled.all():
            sizes = np.diff(records.edges) * encoding.unit.itemsize
            kept = np.repeat(records.filled, sizes)
            raw = np.frombuffer(raw, np.uint8, sizes.sum())[kept].tobytes()
        text = encoding.as_utf8(raw)
        return _single_spaced(text) if self.layout.delimiter == SPACES else text

    def typed(self, text: bytes, types: Mapping[int, Any], decimal: str) -> list[Any] | None:
        """Return the columns whose positions `types` has, or None if a cell does not parse."""
        try:
            return self._columns(text, types, pa.null(), decimal)[: len(types)]
        except pa.ArrowInvalid:
            return None

    def strings(self, raw: bytes, records: Records, positions: Sequence[int]) -> list[pa.Array]:
        """Return the columns as they are written, and refuse a row that does not fit the table."""
        types = dict.fromkeys(positions, pa.string())
        try:
            columns = self._columns(self.text(raw, records), types, pa.string(), ".")
        except pa.ArrowInvalid as error:
            raise self._ragged(raw, records, error) from None
        for margin in columns[len(types) :]:
            for line, cell in zip(records.filled_lines, margin.to_pylist(), strict=True):
                if cell.strip(' \t"\xa0\x1a'):
                    raise BadRowError(
                        f"{self.source}, line {line} has {quoted(cell.strip())} outside the "
                        "columns of the rows above it; mend the row"
                    )
        return columns[: len(types)]

    def _columns(
        self, text: bytes, types: Mapping[int, Any], margin_type: Any, decimal: str
    ) -> list[pa.Array]:
        """Return the columns in `types`, then the margin: the empty columns beside the table."""
        table = self.layout.table
        margin = [*range(table.used.start), *range(table.used.stop, table.width)]
        named = {str(i): kind for i, kind in types.items()} | {str(i): margin_type for i in margin}
        read = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(table.width))),
                use_threads=False,
                block_size=len(text) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=named,
                include_columns=list(named),
                null_values=[""] if margin else list(USUAL_MISSING),
                decimal_point=decimal,
            ),
        )
        return [
            c.chunk(0) if c.num_chunks == 1 else pa.concat_arrays(c.chunks) for c in read.columns
        ]

    def _ragged(self, raw: bytes, records: Records, error: Exception) -> SrffError:
        """Return the error that names the first row with the wrong number of cells."""
        encoding, table = self.layout.encoding, self.layout.table
        edges = records.edges * encoding.unit.itemsize
        for i in np.flatnonzero(records.filled):
            record = encoding.decode(raw[edges[i] : edges[i + 1]])
            if (count := len(split_cells(record, self.layout.delimiter))) != table.width:
                model = "the header has" if table.names else "the other rows have"
                return BadRowError(
                    f"{self.source}, line {records.lines[i]} has {count:,} "
                    f"cell{'s' * (count != 1)} where {model} {table.width:,}: "
                    f"{quoted(record.strip())}; mend or remove the row, or give --delimiter if "
                    f"{self.layout.delimiter!r} is not the delimiter"
                )
        return SrffError(f"cannot read {self.source} from line {records.lines[0]} on: {error}")


def _single_spaced(text: bytes) -> bytes:
    """Return the text with one space between cells, and none at either end of a line.

    Spaces and tabs inside a quoted cell stay as they are.
    """
    codes = np.frombuffer(text := b"\n" + text + b"\n", np.uint8)
    is_quote = np.zeros(len(codes), bool)
    is_quote[quote_offsets(text, SPACES)] = True
    is_outside = ~np.logical_xor.accumulate(is_quote)
    codes = np.where(is_outside & (codes == ord("\t")), np.uint8(ord(" ")), codes)
    # Drop each space that follows a blank or a line end, and then each that precedes one.
    for neighbour in (1, -1):
        is_space = is_outside & (codes == ord(" "))
        is_blank = is_space | (codes == ord("\n")) | (codes == ord("\r"))
        stays = ~(is_space & np.roll(is_blank, neighbour))
        codes, is_outside = codes[stays], is_outside[stays]
    return codes.tobytes()


@dataclass(frozen=True)
class ColumnSurvey:
    """A `ColumnSurvey` has the file positions of boolean columns and of two-letter codes."""

    booleans: frozenset[int] = frozenset()
    with_codes: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False)
class Top:
    """A `Top` describes the first rows of a file.

    `values` has the shape (columns, rows), with NaN for each cell that is no number.
    """

    kinds: tuple[Kind, ...]
    values: np.ndarray
    survey: ColumnSurvey

    @property
    def counters(self) -> list[int]:
        """Return the columns of whole numbers that rise by 1 in each row, as row numbers do."""
        if self.values.shape[1] < FEWEST_COUNTED:
            return []
        with np.errstate(invalid="ignore"):
            counts = (np.diff(self.values) == 1).all(axis=1) & (self.values[:, 0] % 1 == 0)
        return np.flatnonzero(counts).tolist()


def survey_top(cutter: Cutter, raw: bytes, records: Records, keeps_codes: bool = False) -> Top:
    """Return what each column holds in these records, which are the first of the file.

    With `keeps_codes`, whole numbers are text where reading them as numbers would lose something.
    """
    used, text = cutter.layout.table.used, cutter.text(raw, records)
    plain = cutter.typed(text, dict.fromkeys(used, pa.float64()), ".")
    may_have_codes = keeps_codes and _MAY_BE_A_CODE.search(text)
    if plain and not may_have_codes and (values := plain_values(plain)) is not None:
        return Top(tuple(_numbers_unless_empty(np.isnan(values))), values, ColumnSurvey())
    columns, lines = cutter.strings(raw, records, used), records.filled_lines
    written = pa.concat_arrays(columns)
    cells, shape = tidied(written), (len(used), len(lines))
    values = as_numbers(cells, detect_notation(cells, cutter.layout.delimiter)).reshape(shape)
    is_missing = (are_missing(cells) | are_among(cells, cutter.na_words)).reshape(shape)
    is_number = matches(cells, _NUMBER_OR_INFINITE) & ~matches(cells, f"^({DATE_OF_DOTS})$")
    is_word = ~(is_number.reshape(shape) | is_missing)
    kinds = _numbers_unless_empty(is_missing)
    for i in np.flatnonzero(is_word.any(axis=1)).tolist():
        kinds[i] = _kind_with_words(columns[i], is_word[i], is_missing[i], lines)

    def all_of(pattern: str) -> list[int]:
        """Return the columns that have values, all of which match the pattern."""
        fits = (matches(written, pattern).reshape(shape) | is_missing).all(axis=1)
        return np.flatnonzero(fits & ~is_missing.all(axis=1)).tolist()

    for i in all_of(r"^[\s\"]*\d+[\s\"]*$") if may_have_codes else ():
        own, present = cells.slice(i * len(lines), len(lines)), ~is_missing[i]
        if matches(own, r"^0\d+$").any():
            kinds[i] = Kind(TEXT, detail="codes with leading zeros")
        elif values[i, present].max() >= LARGEST_EXACT:
            codes = to_numpy(own.dictionary_encode().indices, np.int32)[present]
            if len(np.unique(values[i, present])) < len(np.unique(codes)):
                kinds[i] = Kind(TEXT, detail="ids that differ only in their last digits")
    booleans = all_of(r"(?i)^[\s\"]*(true|false)[\s\"]*$")
    for i in booleans:
        kinds[i] = Kind(NUMBER, np.dtype(bool), is_nullable=True)
    places = (frozenset(used[i] for i in found) for found in (booleans, all_of("^[A-Z]{2}$")))
    return Top(tuple(kinds), values, ColumnSurvey(*places))


def _numbers_unless_empty(is_missing: np.ndarray) -> list[Kind]:
    """Return a numeric kind for each column of a (columns, rows) mask, noting empty ones."""
    kinds = Kind(NUMBER), Kind(NUMBER, is_empty=True)
    return [kinds[is_empty] for is_empty in np.all(is_missing, axis=1).tolist()]


def _kind_with_words(
    column: pa.Array, is_word: np.ndarray, is_missing: np.ndarray, lines: np.ndarray
) -> Kind:
    """Return the kind of a column with words: text, dates, amounts, or numbers with faults."""
    cells, first = np.array(column.to_pylist(), object), int(np.argmax(is_word))
    if 2 * is_word.sum() <= (~is_missing).sum():
        levels, words = set(cells[~is_missing]), Counter(cells[is_word])
        if len(levels) > _MOST_LEVELS or min(words.values()) < _FEWEST_ROWS_A_LEVEL:
            return Kind(NUMBER)
    example = cells[first].strip()
    is_amount = _AMOUNT.fullmatch(example) and len(set(cells)) > _MOST_LEVELS
    what = DATE if DATE_PATTERN.fullmatch(example) else "amounts with a sign" if is_amount else TEXT
    return Kind(what, detail=f"line {lines[first]} has {quoted(example)}")
