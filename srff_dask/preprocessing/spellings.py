"""Cells as people spell them: one spelling for each category, and the number in an amount.

The words for a missing value and the currency signs are listed in `io.cells`, since the readers of
files need them too.
"""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.cells import (
    CURRENCY_SIGNS,
    Coded,
    is_gap,
    is_missing_word,
    is_number,
    plain_cells,
)
from srff_dask.io.columns import name_of, numeral, quoted

# So many rows without one known category are no chance.
_FOREIGN_ROWS = 10
_TRUTHS = {"true": "1", "false": "0"}
# Before three digits, a comma may group thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,(?![0-9]{3}$)[0-9]+")
_CURRENCY = f"[{CURRENCY_SIGNS}]"
# As East Asian keyboards type them. Unicode's own folding would also turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_LEADING_ZERO = re.compile(r"0[0-9]+")


def spelling(cell: Any) -> str | None:
    """Return the cell as text, or None if it is missing.

    1 and 1.0 are spelt alike, since a missing value in a frame turns one into the other.
    """
    if is_gap(cell):
        return None
    if type(cell) is str:
        return cell
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, datetime.datetime):
        return str(cell.replace(tzinfo=None)).removesuffix(" 00:00:00")
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("timedelta64[us]").item()
    if isinstance(cell, datetime.timedelta):
        return datetime.timedelta.__str__(cell)  # pandas' subclass has its own spelling.
    text = name_of(cell)
    return (numeral(text) or text) if is_number(cell) else text


def spellings(values: np.ndarray) -> tuple[list[str | None], np.ndarray]:
    """Return the spelling of each distinct cell, and for each row the position of its own."""
    distinct, owners = distinct_cells(values)
    return [cell if type(cell) is str and cell else spelling(cell) for cell in distinct], owners


def distinct_cells(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return the distinct cells, and for each row the position of its own among them."""
    if isinstance(values, Coded) and values.coding:
        return values.coding
    values = plain_cells(values)
    if values.dtype.kind != "O" and values.ndim == 1:
        distinct, owners = np.unique(values, return_inverse=True)
        return list(distinct), owners
    rows = values.tolist()
    try:
        places = {cell: place for place, cell in enumerate(dict.fromkeys(rows))}
    except TypeError:
        raise SrffError(
            "lists cannot be categories, nor can records such as saved pandas intervals; "
            "give each row one value, for example as text"
        ) from None
    return list(places), np.fromiter(map(places.get, rows), np.intp, len(rows))


def in_order(found: set[str]) -> tuple[str, ...]:
    """Return the categories sorted. If all are different numbers, that is by value."""
    values = {numeral(text) for text in found}
    if None in values or len(values) < len(found):
        return tuple(sorted(found))
    spelt = found if has_leading_zeros(found) else map(str, values)
    return tuple(sorted(spelt, key=lambda text: (float(text), text)))


def look_up(values: np.ndarray, categories: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's position among the categories, or −1, and which cells are missing.

    Readers spell one value differently, so a cell that is not found is looked for by its value,
    provided that every category has one of its own.
    """
    found, owners = spellings(values)
    exact = {text: place for place, text in enumerate(categories)}
    places = [-1 if text is None else exact.get(text, -1) for text in found]
    for respell in _unpadded, value_spelling, _single, _moment:
        if not (unseen := [i for i, text in enumerate(found) if text and places[i] < 0]):
            break
        known = {respell(text): place for text, place in exact.items()}
        if None not in known and len(known) == len(exact):
            for i in unseen:
                text = found[i] or ""
                places[i] = known.get(text if respell is _unpadded else respell(text), -1)
    is_missing = [text is None for text in found]
    return np.array(places, np.intp)[owners], np.array(is_missing, bool)[owners]


def tell_if_foreign(unseen: np.ndarray, label: str, categories: Sequence[str]) -> None:
    """Warn of a block with several unseen categories and no known one, as after a recoding."""
    if categories and len(unseen) >= _FOREIGN_ROWS and len(spellings(unseen)[0]) > 1:
        tell(
            f"in a block of rows, column {label} holds none of the rule's categories, such as "
            f"{quoted(categories[0])}, so all count as unseen; if they are the same ones in "
            "another form, store them as the text that the rule knows"
        )


def codes_of(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return each label's position among the classes; −1 for an unseen or a missing one."""
    labels = plain_cells(values).tolist()
    places = {label: place for place, label in enumerate(classes.tolist())}
    codes = np.fromiter(map(places.get, labels, repeat(-1)), np.intp, len(labels))
    if (others := codes < 0).any():
        codes[others] = look_up(values[others], [spelling(label) or "" for label in classes])[0]
    return codes


def value_spelling(text: str) -> str | None:
    """Return one spelling for "07" and 7, "TRUE" and True, or "1,5" and 1.5; None for a word."""
    text = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
    return numeral(text) or _TRUTHS.get(text.lower())


def _unpadded(text: str) -> str | None:
    """Return the text as a CSV or a sheet would give it, without padding or line breaks."""
    return " ".join(text.split())


def _single(text: str) -> str | None:
    """Return one spelling for 0.1 and 0.10000000149, which is its float32 as a float64."""
    if (value := value_spelling(text)) is None or "." not in value or abs(float(value)) >= 2**23:
        return value
    return numeral(str(np.float32(value)))


def _moment(text: str) -> str | None:
    """Return one spelling for all ISO forms of a time."""
    try:
        return spelling(datetime.datetime.fromisoformat(text))
    except ValueError:
        return None


def _amount_pattern(group: str, point: str) -> re.Pattern[str]:
    whole = rf"[0-9]{{1,3}}(?:[{group}' \u00a0\u202f][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"(?P<sign>[-+−]?)(?:{_CURRENCY} ?)?(?P<inner>-?)(?P<whole>{whole})?"
        rf"(?:[{point}](?P<part>[0-9]*))?(?P<power>[eE][-+]?[0-9]+)?(?:\s?(?:%|{_CURRENCY}))?"
    )


_AMOUNTS = {False: _amount_pattern(",", "."), True: _amount_pattern(".", ",")}


def has_leading_zeros(texts: Iterable[str]) -> bool:
    """Return whether some are whole numbers such as 007, which are codes rather than amounts."""
    return any(_LEADING_ZERO.fullmatch(text.strip()) for text in texts)


def amount(text: str, has_decimal_comma: bool = False) -> float | None:
    """Return the number in "1.5", "$1,200" or "12%"; NaN for a word such as NA; or else None."""
    text = text.strip() if text.isascii() else text.strip().translate(_FULL_WIDTH)
    if not has_decimal_comma and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    if text[:1] == "(" and text[-1:] == ")" and text.count("(") == 1:  # Accounts write a debit so.
        debit = amount(text[1:-1], has_decimal_comma)
        return debit and -debit
    found = _AMOUNTS[has_decimal_comma].fullmatch(text)
    if found is None or not (found["whole"] or found["part"]):
        if text.lower() in _TRUTHS:
            return float(_TRUTHS[text.lower()])
        return math.nan if is_missing_word(text) else None
    whole = re.sub("[^0-9]", "", found["whole"] or "0")
    value = float(f"{whole}.{found['part'] or 0}{found['power'] or ''}")
    return -value if found["sign"] in ("-", "−") or found["inner"] else value


def folded(text: str) -> str:
    """Return one spelling for all paddings and cases, for 1, 1.0 and 01, and for True and 1."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text)
    plain = " ".join(plain.split()).casefold()
    return value_spelling(plain) or plain
