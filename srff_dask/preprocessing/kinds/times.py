"""Dates, times and durations, typed or as text. A time gives a trend and the cycles it spans.

All is reckoned in UTC, so that one instant gives the same numbers in any zone or unit.
"""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.cells import Zoned, is_gap
from srff_dask.io.columns import name_of, quoted
from srff_dask.preprocessing.column import (
    CYCLE,
    GAP_MARK,
    LINE,
    Column,
    Place,
    Quantity,
    Sampled,
    centre_and_spread,
    gaps_described,
    scaled,
)
from srff_dask.preprocessing.kinds.numbers import Numbers, strays_as_gaps
from srff_dask.preprocessing.spellings import distinct_cells, is_gap_word
from srff_dask.preprocessing.time_spellings import (
    DAY,
    WrongOrder,
    day_and_month_fields,
    duration,
    instant,
    may_start_with_year,
    seconds_of,
)

_PERIODS = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# The data spans a cycle from this share of its period on.
_SPANNED = 0.9
# A cycle says nothing if all times fall on about one point of it: midnights, or New Year's Days.
_MOST_CONCENTRATED = 0.98
# Monthly dates fall on any weekday, which means nothing.
_LONGEST_STEP = {"week": 27 * DAY}
_LEAST_SHARE = 0.95
_REMEDY = "write the dates as year-month-day, or give them a date type"

_UNITS = ("days", DAY), ("hours", 3600), ("minutes", 60)


@dataclass(frozen=True)
class Times(Column):
    """Times are seconds since 1970. `is_day_first` is None if no date was spelt year last."""

    kind = "times"
    is_time = True
    reads_text = True

    centre: float
    spread: float
    first: float
    last: float
    cycles: tuple[str, ...] = ()
    gap_share: float = 0.0
    is_zoned: bool = False
    is_day_first: bool | None = None

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        is_day_first = None
        if sample.is_categorical:
            return None
        if sample.cells.dtype.kind != "M":
            if not sample.holds_objects or not _are_mostly_times(sample):
                return None
            is_day_first = _settled_order(sample.words, sample.place)
        seconds, is_zoned = _seconds(sample.cells, sample.place, is_day_first)
        present = seconds[~np.isnan(seconds)]
        ends = float(present.min()), float(present.max())
        gap_share = 1 - len(present) / len(seconds)
        cycles = _cycles(np.unique(present))
        return cls(*centre_and_spread(present), *ends, cycles, gap_share, is_zoned, is_day_first)

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return Quantity("", LINE), *(Quantity(f" in the {cycle}", CYCLE) for cycle in self.cycles)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        seconds, is_zoned = _seconds(cells, place, self.is_day_first)
        if is_zoned != self.is_zoned and not np.isnan(seconds).all():
            has, had = ("a", "none") if is_zoned else ("no", "one")
            tell(
                f"column {place.label} has {has} time zone, and had {had} when the rule was "
                "fitted; times without one count as UTC, so give them their zone if it is another"
            )
        turns = (seconds % _PERIODS[cycle] / _PERIODS[cycle] for cycle in self.cycles)
        return np.column_stack([seconds, *turns])

    @property
    def suffixes(self) -> tuple[str, ...]:
        waves = (f" {wave}({cycle})" for wave in ("cos", "sin") for cycle in self.cycles)
        return "", *waves, *((GAP_MARK,) if self.gap_share else ())

    @property
    def n_scaled(self) -> int:
        return 1

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        seconds, end = np.nan_to_num(readings[:, :1], nan=self.centre), 1 + 2 * len(self.cycles)
        out[:, :1] = scaled(seconds, self.centre, self.spread, is_scaled)
        angles = 2 * np.pi * readings[:, 1:]
        out[:, 1:end] = np.nan_to_num(np.hstack([np.cos(angles), np.sin(angles)]))
        out[:, end:] = np.isnan(readings[:, :1])

    def describe(self) -> str:
        first, last = (np.datetime64(int(end), "s") for end in (self.first, self.last))
        is_clock = 0 <= self.first <= self.last < DAY
        span = " to ".join(str(end)[11:16] if is_clock else str(end)[:10] for end in (first, last))
        order = {None: "", True: ", day first", False: ", month first"}[self.is_day_first]
        parts = ", ".join(["trend", *self.cycles])
        return f"{span}{order}: {parts}{gaps_described(self.gap_share)}"


def _cycles(distinct: np.ndarray) -> tuple[str, ...]:
    if len(distinct) < 2:
        return ()
    step = np.diff(distinct).min()
    return tuple(
        name
        for name, period in _PERIODS.items()
        if distinct[-1] - distinct[0] + step >= _SPANNED * period
        and step < _LONGEST_STEP.get(name, np.inf)
        and abs(np.exp(2j * np.pi * (distinct % period) / period).mean()) < _MOST_CONCENTRATED
    )


def _are_mostly_times(sample: Sampled) -> bool:
    distinct, owners = distinct_cells(sample.cells)
    allowed = (1 - _LEAST_SHARE) * sum(sample.words.values())
    for cell, count in zip(distinct, np.bincount(owners).tolist(), strict=True):
        try:
            if _instant(cell, True) is None and (allowed := allowed - count) < 0:
                return False
        except WrongOrder:
            continue
    return True


def _order(fields: list[tuple[int, int, str]], place: Place) -> bool | None:
    """Whether the day comes first, if some date shows it."""
    day_first = next((text for first, second, text in fields if second <= 12 < first <= 31), None)
    day_next = next((text for first, second, text in fields if first <= 12 < second <= 31), None)
    if day_first and day_next:
        raise SrffError(
            f"column {place.label} has the day first in {quoted(day_first)} and the month first "
            f"in {quoted(day_next)}; {_REMEDY}"
        )
    return bool(day_first) if day_first or day_next else None


def _settled_order(texts: Iterable[str], place: Place) -> bool | None:
    fields = day_and_month_fields(texts)
    if may_start_with_year(text for *_, text in fields):
        tell(
            f"in column {place.label}, {quoted(fields[0][2])} is read with its year last, but may "
            "start with it; write years with four digits"
        )
    if (is_day_first := _order(fields, place)) is not None or not fields:
        return is_day_first
    firsts, seconds, spelt = zip(*fields, strict=True)
    # Monthly dates share their day. Otherwise the separator hints at the country.
    is_day_first = len(set(firsts)) == 1 or (len(set(seconds)) > 1 and "/" not in spelt[0])
    tell(
        f"in column {place.label}, no date shows whether the day or the month comes first, and "
        f"{quoted(min(spelt))} is read {'day' if is_day_first else 'month'} first; if that is "
        f"wrong, {_REMEDY}"
    )
    return is_day_first


def _seconds(cells: np.ndarray, place: Place, is_day_first: bool | None) -> tuple[np.ndarray, bool]:
    """Since 1970, with NaN for gaps; and whether the times have a zone."""
    if cells.dtype.kind in "Mm":
        return typed_seconds(cells), isinstance(cells, Zoned)
    distinct, owners = distinct_cells(cells)
    if is_day_first is None:
        texts = (cell for cell in distinct if isinstance(cell, str))
        is_day_first = _order(day_and_month_fields(texts), place)
    seconds, strays, is_zoned = np.full(len(distinct), np.nan), [], False
    for index, cell in enumerate(distinct):
        try:
            found = _instant(cell, is_day_first)
        except WrongOrder:
            known = "has its day and month in another order than the other dates"
            if is_day_first is None:
                known = "may have its day or its month first"
            row = int((owners == index).argmax())
            raise place.bad_row(row, f"holds {quoted(cell)}, which {known}; {_REMEDY}") from None
        if found is None:
            strays.append(name_of(cell))
        else:
            seconds[index], is_zoned = found[0], is_zoned or found[1]
    return strays_as_gaps(seconds[owners], strays, "a time", place), is_zoned


def typed_seconds(cells: np.ndarray) -> np.ndarray:
    """Of datetime64 or timedelta64 cells. Whole microseconds make every unit give the same."""
    ticks = np.asarray(cells).astype(f"{cells.dtype.kind}8[us]")
    return np.where(np.isnat(ticks) | np.ma.getmaskarray(cells), np.nan, ticks.view(np.int64) / 1e6)


def _instant(cell: Any, is_day_first: bool | None) -> tuple[float, bool] | None:
    if isinstance(cell, str | bytes):
        text = name_of(cell)
        return instant(text, is_day_first) or ((np.nan, False) if is_gap_word(text) else None)
    if is_gap(cell):
        return np.nan, False
    if isinstance(cell, datetime.datetime):
        return seconds_of(cell), cell.tzinfo is not None
    if isinstance(cell, np.datetime64):
        return float(typed_seconds(np.array([cell]))[0]), False
    if isinstance(cell, datetime.date | datetime.time):
        return instant(cell.isoformat(), None)
    return _instant(cell.start_time, None) if hasattr(cell, "start_time") else None  # a period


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
        return cls.fitted_to(_duration_seconds(sample.cells, sample.place), sample)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        return _duration_seconds(cells, place)[:, None]

    def _amount(self, value: float) -> str:
        unit, length = next((u for u in _UNITS if abs(value) >= 2 * u[1]), ("seconds", 1))
        return f"{super()._amount(value / length)} {unit}"


def _duration_seconds(cells: np.ndarray, place: Place) -> np.ndarray:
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
