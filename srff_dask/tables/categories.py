"""Cells as categories, spelt alike whichever container or file they come from."""

import datetime
import re
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.tables.cells import Coded, is_gap, plain_cells
from srff_dask.tables.kinds import is_number
from srff_dask.tables.labels import name_of, numeral, quoted

_FOREIGN_ROWS = 10
_TRUTHS = {"true": "1", "false": "0"}
# Before three digits, a comma may group thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,(?![0-9]{3}$)[0-9]+")


def spelling(cell: Any) -> str | None:
    """None for a gap. 1 and 1.0 are spelt alike, since a gap turns one into the other."""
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
        return datetime.timedelta.__str__(cell)  # pandas' subclass has a spelling of its own
    text = name_of(cell)
    return (numeral(text) or text) if is_number(cell) else text


def spellings(values: np.ndarray) -> tuple[list[str | None], np.ndarray]:
    """The spelling of each distinct cell, and for each row the position of its own."""
    distinct, owners = distinct_cells(values)
    return list(map(spelling, distinct)), owners


def distinct_cells(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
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
    """Sorted: by value if all are numbers, each then in one spelling, else as text."""
    values = {numeral(text) for text in found}
    if None in values or len(values) < len(found):
        return tuple(sorted(found))
    return tuple(sorted(map(str, values), key=lambda text: (float(text), text)))


def look_up(values: np.ndarray, categories: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's position among the categories, or −1; and which cells are gaps.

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
    gaps = [text is None for text in found]
    return np.array(places, np.intp)[owners], np.array(gaps, bool)[owners]


def tell_if_foreign(unseen: np.ndarray, label: str, categories: Sequence[str]) -> None:
    """A new category is ordinary. Several, and no known one, suggest a change of coding."""
    if categories and len(unseen) >= _FOREIGN_ROWS and len(spellings(unseen)[0]) > 1:
        tell(
            f"in a block of rows, column {label} holds none of the rule's categories, such as "
            f"{quoted(categories[0])}, so all count as unseen; if they are the same ones in "
            "another form, store them as the text that the rule knows"
        )


def codes_of(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's position among the classes; −1 for an unseen one or a gap."""
    labels = plain_cells(values).tolist()
    places = {label: place for place, label in enumerate(classes.tolist())}
    codes = np.fromiter(map(places.get, labels, repeat(-1)), np.intp, len(labels))
    if (others := codes < 0).any():
        codes[others] = look_up(values[others], [spelling(label) or "" for label in classes])[0]
    return codes


def value_spelling(text: str) -> str | None:
    """One reader gives "07", "TRUE" or "1,5", and another 7, True or 1.5."""
    text = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
    return numeral(text) or _TRUTHS.get(text.lower())


def _unpadded(text: str) -> str | None:
    """A CSV's cells lose their padding, and a sheet's their line breaks."""
    return " ".join(text.split())


def _single(text: str) -> str | None:
    """The float32 0.1 becomes 0.10000000149 beside a float64 column."""
    if (value := value_spelling(text)) is None or "." not in value or abs(float(value)) >= 2**23:
        return value
    return numeral(str(np.float32(value)))


def _moment(text: str) -> str | None:
    try:
        return spelling(datetime.datetime.fromisoformat(text))
    except ValueError:
        return None
