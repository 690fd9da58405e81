"""Lengths of time, typed or as text. In seconds, they are numbers like any others."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.columns.column import Column, Place, Sampled
from srff_dask.columns.numbers import Numbers, strays_as_gaps
from srff_dask.columns.time_text import DAY, duration
from srff_dask.columns.times import typed_seconds
from srff_dask.columns.words import is_gap_word
from srff_dask.tables.categories import distinct_cells
from srff_dask.tables.cells import is_gap
from srff_dask.tables.labels import name_of

_UNITS = ("days", DAY), ("hours", 3600), ("minutes", 60)


@dataclass(frozen=True)
class Durations(Numbers):
    kind = "durations"
    reads_text = True

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        is_typed = sample.cells.dtype.kind == "m"
        if sample.is_categorical or not (is_typed or sample.holds_objects):
            return None
        if not is_typed and None in map(_length, distinct_cells(sample.cells)[0]):
            return None
        return cls.fitted_to(_seconds(sample.cells, sample.place), sample)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        return _seconds(cells, place)[:, None]

    def _amount(self, value: float) -> str:
        unit, length = next((u for u in _UNITS if abs(value) >= 2 * u[1]), ("seconds", 1))
        return f"{super()._amount(value / length)} {unit}"


def _seconds(cells: np.ndarray, place: Place) -> np.ndarray:
    if cells.dtype.kind == "m":
        return typed_seconds(cells)
    distinct, owners = distinct_cells(cells)
    found = list(map(_length, distinct))
    strays = [name_of(cell) for cell, length in zip(distinct, found, strict=True) if length is None]
    return strays_as_gaps(np.array(found, np.float64)[owners], strays, "a duration", place)


def _length(cell: Any) -> float | None:
    if isinstance(cell, str | bytes):
        return np.nan if is_gap_word(name_of(cell)) else duration(name_of(cell))
    if isinstance(cell, np.timedelta64):
        return float(typed_seconds(np.array([cell]))[0])
    if is_gap(cell):
        return np.nan
    return datetime.timedelta.total_seconds(cell) if isinstance(cell, datetime.timedelta) else None
