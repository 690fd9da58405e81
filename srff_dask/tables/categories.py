"""Cells as categories, spelt alike whichever container or file they come from."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.tables.cells import is_gap, plain_cells
from srff_dask.tables.kinds import is_number
from srff_dask.tables.labels import name_of, numeral

_TRUTHS = {"true": "1", "false": "0"}


def spelling(cell: Any) -> str | None:
    """None for a gap. 1 and 1.0 are spelt alike, since a gap turns one into the other."""
    if is_gap(cell):
        return None
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, datetime.datetime):
        return str(cell.replace(tzinfo=None)).removesuffix(" 00:00:00")
    text = name_of(cell)
    return (numeral(text) or text) if is_number(cell) else text


def spellings(values: np.ndarray) -> tuple[list[str | None], np.ndarray]:
    """The spelling of each distinct cell, and for each row the position of its own."""
    values = plain_cells(values)
    if values.dtype.kind != "O" and values.ndim == 1:
        distinct, owners = np.unique(values, return_inverse=True)
        return list(map(spelling, distinct)), owners
    rows = values.tolist()
    try:
        places = {cell: place for place, cell in enumerate(dict.fromkeys(rows))}
    except TypeError:
        raise SrffError("lists cannot be categories; give each row one value") from None
    return list(map(spelling, places)), np.fromiter(map(places.get, rows), np.intp, len(rows))


def in_order(found: set[str]) -> tuple[str, ...]:
    """Sorted: by value if all are numbers, each then in one spelling, else as text."""
    values = {numeral(text) for text in found}
    if None in values or len(values) < len(found):
        return tuple(sorted(found))
    return tuple(sorted(map(str, values), key=lambda text: (float(text), text)))


def look_up(values: np.ndarray, categories: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's position among the categories, or −1; and which cells are gaps."""
    found, owners = spellings(values)
    exact = {text: place for place, text in enumerate(categories)}
    # Where all are numbers or truths, one reader gives "07" or "TRUE" and another 7 or True.
    loose = {_value(text): place for text, place in exact.items()}
    if None in loose or len(loose) < len(exact):
        loose = {}
    places = [-1 if t is None else exact.get(t, loose.get(_value(t), -1)) for t in found]
    gaps = [text is None for text in found]
    return np.array(places, np.intp)[owners], np.array(gaps, bool)[owners]


def codes_of(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's position among the classes; −1 for an unseen one or a gap."""
    return look_up(values, [spelling(label) or "" for label in classes])[0]


def _value(text: str) -> str | None:
    return numeral(text) or _TRUTHS.get(text.lower())
