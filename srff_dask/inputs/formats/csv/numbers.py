"""Cells as numbers, where pyarrow's plain conversion is not enough: the notation and the faults."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srff_dask.inputs.columns import quoted
from srff_dask.tables.arrow import to_numpy

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_PADDING = " \t\xa0\u202f\x1a\ufeff"
_GAP = "[ '’\xa0\u202f]"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(?i)\d{1,4}([-/.])\w{1,3}\1\d{1,4}([T ].*)?|\d\d?:\d\d.*"
    rf"|(\d\d?\.? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}.*"
)
# Of all dates, only these can pass for a number with marks between its thousands.
DATE_OF_DOTS = r"\d\d?\.\d\d?\.\d{2,4}( .*)?|\d{4}\.\d\d?\.\d\d?"
# The usual spellings of a gap, which the fast way knows too, and then all of them.
USUAL_GAPS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
_MISSING = r"(?i)^([-+]?nan|#?n/?a|n\.a\.|<na>|null|none|missing|\\N|--?|[–—?.]|)$"
# Fortran writes 1.25D+00. Without a point or a sign, 3D2 is more likely a code.
_FORTRAN = r"^([-+]?(?:\d+\.\d*|\.\d+))[dD]([-+]?\d+)$"
INFINITE = r"(?i)[-+]?(inf(inity)?|[\d.,]+e\+?\d{3,})"
_OTHER = {".": ",", ",": "."}
# 1,234 and 1.234 are a thousand times apart, according to the country.
_EITHER = r"^[-+]?[1-9]\d{0,2}[%s]\d{3}$"


@dataclass(frozen=True)
class Notation:
    """The decimal mark, and whether the other mark is known to group thousands."""

    decimal: str
    is_grouped: bool = False


def tidied(cells: pa.Array) -> pa.Array:
    """Without padding, quotes after padding, and the typographic minus; booleans as 0 and 1."""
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
    """The notation that some cell proves, or that is safe to assume. Else None."""
    for mark, other in _OTHER.items():
        group = rf"[{other}]\d{{3}}"
        if matches(cells, rf"^[-+]?[1-9]\d{{0,2}}({group})+([{mark}]\d+|{group})$").any():
            return Notation(mark, is_grouped=True)
    proofs = {}
    for mark in _OTHER:
        marked = matches(cells, rf"^[-+]?(\d+{_GAP})*\d*[{mark}]\d+([eE][-+]?\d+)?$")
        if marked.any():
            is_usual = mark == "." and delimiter != ";"
            proofs[mark] = (marked if is_usual else marked & ~matches(cells, _EITHER % mark)).sum()
    return Notation(max(proofs, key=proofs.__getitem__)) if any(proofs.values()) else None


def plain_values(columns: list[pa.Array]) -> np.ndarray | None:
    """One row for each column, with NaN for gaps; or None if a value is infinite."""
    if not columns:
        return np.empty((0, 0))
    # One copy, since after each a thread that reads ahead must wait for the GIL.
    joined = pa.concat_arrays([c if c.type == pa.float64() else c.cast("f8") for c in columns])
    values = to_numpy(joined, np.float64)
    if joined.null_count:
        values = np.where(to_numpy(joined.is_null(), bool), np.nan, values)
    values = values.reshape(len(columns), len(columns[0]))
    return None if np.isinf(values).any() else values


def as_numbers(cells: pa.Array, notation: Notation | None) -> np.ndarray:
    """The cells' values, and NaN for each that is not a number in this notation."""
    decimal = notation.decimal if notation else ""
    group = f"({_GAP}|[{_OTHER[decimal]}])" if notation and notation.is_grouped else _GAP
    tail = rf"([{decimal}]\d*)?" if decimal else ""
    grouped = pc.match_substring_regex(cells, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+{tail}$")
    if pc.any(grouped).as_py():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, group, ""), cells)
    if decimal != ".":
        cells = pc.replace_substring(cells, ".", "?")
    if decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    is_plain = pc.match_substring_regex(cells, _PLAIN)
    values = np.full(len(cells), np.nan)
    values[to_numpy(is_plain, bool)] = to_numpy(cells.filter(is_plain).cast("float64"), np.float64)
    return values


def are_gaps(cells: pa.Array) -> np.ndarray:
    return matches(cells, _MISSING)


def fault(cell: str, notation: Notation | None) -> tuple[str, str | None]:
    """What is wrong with a cell that is no number and no gap, and the remedy unless it is text."""
    shown = quoted(cell)
    if re.fullmatch(INFINITE, cell):
        return f"is infinite ({shown})", "replace it, or remove the row or the column"
    if DATE.fullmatch(cell):
        return f"holds a date or a time ({shown}), not a number", None
    settle = "give --decimal ',' or --decimal '.' to say which is the decimal mark"
    if re.fullmatch(_EITHER % ".,", cell) and not (notation and notation.is_grouped):
        return f"holds {shown}, whose mark may be decimal or may group thousands", settle
    if notation and _OTHER[notation.decimal] in cell and re.fullmatch(r"[-+]?\d[\d.,eE+-]*", cell):
        return (
            f"holds {shown}, but the decimal mark is {notation.decimal!r}",
            f"mend it, or {settle}",
        )
    return f"holds text ({shown}), not a number", None


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(cells, pattern), bool)
