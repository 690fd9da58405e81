"""This module encodes dates and times as a trend and cycles, and durations as seconds.

The trend is reckoned in UTC, and the cycles on the clock of the column's own zone. So one instant
gives the same numbers in whatever zone or unit it arrives later.
"""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import number_dtype
from srff_dask.io.cells import Zoned, is_missing_cell, is_missing_word
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.preprocessing.column import (
    CYCLE,
    LINE,
    MISSING_MARK,
    Column,
    Place,
    Quantity,
    Sampled,
    centre_and_spread,
    imputed,
    missing_described,
    write_measured,
)
from srff_dask.preprocessing.kinds.numbers import (
    LEAST_SHARE,
    Numbers,
    cell_values,
    is_far_from,
    parsed,
    strays_as_missing,
)
from srff_dask.preprocessing.spellings import (
    DAY,
    POSIX_CENTURY,
    TIME_COUNTS,
    Moment,
    WrongOrder,
    amount,
    day_and_month_fields,
    distinct_cells,
    duration,
    formatted_instant,
    from_local,
    instant,
    iso_moments,
    may_start_with_year,
    moment_of,
    short_years,
    spelling,
    split_format,
    typed_seconds,
    utc_offsets,
)
from srff_dask.preprocessing.stated import na_option, named_times, type_option

_PERIODS = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# A cycle is used only if the times span at least this share of its period.
_SPANNED = 0.9
# A cycle says nothing if all times fall on about one point of it: midnights, or New Year's Days.
# This bounds their mean resultant length, |mean of exp(2πi·time / period)|.
_MOST_CONCENTRATED = 0.98
# Monthly dates fall on any weekday, so the week is used only if some times are closer than this.
_LONGEST_STEP = {"week": 27 * DAY}
# A duration is described in the first of these units of which it has at least two.
_UNITS = ("days", DAY), ("hours", 3600), ("minutes", 60)

# Databases and spreadsheets write these for "unknown" or "never": the ends of their ranges, and
# their zeros. The first and the last are no real dates wherever they stand.
_PLACEHOLDER_DATES = (
    "0001-01-01 1000-01-01 1601-01-01 1677-09-21 1753-01-01 1800-01-01 1899-12-30 1900-01-01 "
    "1970-01-01 2099-12-31 2199-12-31 2262-04-11 2999-12-31 3000-01-01 4712-12-31 9999-01-01 "
    "9999-09-09 9999-12-31"
)
_PLACEHOLDERS = np.array(_PLACEHOLDER_DATES.split(), "datetime64[s]").astype(np.int64).astype(float)
# A time this near counts as the placeholder, which may be written in any zone and at any hour.
_PLACEHOLDER_REACH = 2 * DAY
# Years of two digits leave POSIX's century only if that shortens their span by this many years.
_FEWEST_YEARS_SAVED = 10
# A year of two digits that is read as further in the future than this gets a warning.
_MOST_YEARS_AHEAD = 10
# This is 1 July 2020. London's winter is UTC, so a zone's offset is checked in a summer too.
_SUMMER = 1_593_561_600


@dataclass(frozen=True)
class Times(Column):
    """A `Times` column gives a trend, scaled like a number, and each cycle's cosine and sine.

    Attributes:
        centre, spread, first, last: these describe the fitted times, in seconds since 1970 in UTC.
        cycles: which of the day, the week and the year are encoded.
        is_zoned: the times that it was fitted on had a zone, and none was stated.
        is_day_first: None if no date was spelt with its year last.
        form: a strptime format, or a key of `TIME_COUNTS` such as "unix"; None for any usual form.
        century: the first of the hundred years in which a year of two digits lies.
        zone: whose clock the cycles follow, and in which times without a zone lie; None for UTC.
        placeholders: the dates, such as 9999-12-31, that count as missing.
    """

    kind = "times"
    stated_as = ("time",)
    newer_fields = "form", "century", "zone", "placeholders"
    is_time = True
    n_scaled = 1
    reads_text = True

    centre: float = 0.0
    spread: float = 0.0
    first: float = 0.0
    last: float = 0.0
    cycles: tuple[str, ...] = ()
    gap_share: float = 0.0
    is_zoned: bool = False
    is_day_first: bool | None = None
    form: str | None = None
    century: int = POSIX_CENTURY
    zone: str | None = None
    placeholders: tuple[float, ...] = ()

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        if (column := cls._parser_for(sample)) is None:
            return None
        seconds, offsets = column._parsed(sample.cells, sample.place)
        if not sample.has_na_values:
            column = replace(column, placeholders=_guess_placeholders(seconds, sample.place))
        column = replace(column, zone=_zone_of(sample, seconds))
        seconds, local = column._utc_and_local(seconds, offsets)
        if not (is_present := ~np.isnan(seconds)).any():
            return None
        present, cycles = seconds[is_present], _cycles(np.unique(local[is_present]))
        if "day" in cycles and not (column.zone or sample.timezone) and np.any(abs(offsets) > 0):
            tell(
                f"column {sample.place.label} has offsets from UTC but names no zone, so its daily "
                "cycle follows UTC, and slips by an hour when the clocks change; to follow the "
                "local clock, give timezone='Area/City' (--timezone Area/City)"
            )
        centre, spread = centre_and_spread(present)
        return replace(
            column,
            centre=centre,
            spread=spread,
            first=float(present.min()),
            last=float(present.max()),
            cycles=cycles,
            gap_share=1 - len(present) / len(seconds),
            is_zoned=not (column.zone and sample.timezone) and not np.isnan(offsets).all(),
        )

    @classmethod
    def _parser_for(cls, sample: Sampled) -> "Times | None":
        """Return a column that knows only how to parse these cells; None if they are not times."""
        stated = sample.stated_type
        if sample.cells.dtype.kind == "M":
            return cls(form=None if stated in (None, "time") else split_format(str(stated))[0])
        if sample.cells.ndim > 1 or not (stated or sample.holds_objects):
            return None
        form, century = (None, None) if stated in (None, "time") else split_format(str(stated))
        form = _guess_form_of_numbers(sample) if stated == "time" else form
        column = cls(is_day_first=True, form=form, century=century or POSIX_CENTURY)
        if form not in TIME_COUNTS and not column._reads_most_of(sample):
            return None
        is_day_first = None if form else _infer_day_first(sample.words, sample.place)
        century = century or _guess_century(sample.words, form, is_day_first, sample.place)
        return cls(is_day_first=is_day_first, form=form, century=century)

    def _reads_most_of(self, sample: Sampled) -> bool:
        """Return whether at least `LEAST_SHARE` of the sampled cells can be read as times."""
        distinct, owners = distinct_cells(sample.cells)
        allowed = (1 - LEAST_SHARE) * sum(sample.words.values())
        counts, is_iso = np.bincount(owners), ~np.isnan(iso_moments(distinct)[:, 0])
        for i in np.flatnonzero(~is_iso | bool(self.form)):
            with suppress(WrongOrder):
                allowed -= counts[i] * (self._moment(distinct[i], is_day_first=True) is None)
            if allowed < 0:
                return False
        return True

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return Quantity("", LINE), *(Quantity(f" in the {cycle}", CYCLE) for cycle in self.cycles)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        seconds, offsets = self._parsed(cells, place)
        seconds, local = self._utc_and_local(seconds, offsets)
        if not np.isnan(seconds).all():
            self._tell_of_surprises(seconds, not np.isnan(offsets).all(), place)
        readings = np.empty((1 + len(self.cycles), len(seconds)))
        readings[0] = seconds
        for turns, cycle in zip(readings[1:], self.cycles, strict=True):
            _write_turns(turns, local, _PERIODS[cycle])
        return readings.T

    def _tell_of_surprises(self, seconds: np.ndarray, is_zoned: bool, place: Place) -> None:
        """Warn if, unlike the fitted times, these have or lack a zone, or reach year 1 or 9999."""
        if is_zoned != self.is_zoned and (self.is_zoned or not self.zone):
            has, had = ("a", "none") if is_zoned else ("no", "one")
            tell(
                f"column {place.label} has {has} time zone, and had {had} when the rule was "
                f"fitted; times without one count as {self.zone or 'UTC'}, unless the rule is "
                "fitted with another timezone= (--timezone)"
            )
        ends = np.array([np.fmin.reduce(seconds), np.fmax.reduce(seconds)])
        is_new = abs(ends - [self.first, self.last]) > _PLACEHOLDER_REACH
        for date in _dates(
            ends[is_new & (abs(ends - _PLACEHOLDERS[[0, -1]]) < _PLACEHOLDER_REACH)]
        ):
            tell(
                f"column {place.label} holds {date}, far from its usual dates; if it stands for a "
                f"missing value, fit the rule with {na_option(place.name, date)}"
            )

    def _utc_and_local(self, seconds: np.ndarray, offsets: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return what `_parsed` gave as seconds in UTC and on the zone's clock.

        A time that was written without a zone is taken as local. Placeholders become NaN.
        """
        for placeholder in self.placeholders:
            seconds = np.where(abs(seconds - placeholder) < _PLACEHOLDER_REACH, np.nan, seconds)
        if self.zone is None:
            return seconds, seconds
        is_local = np.isnan(offsets)
        utc = seconds
        if is_local.any():
            utc = np.where(is_local, from_local(seconds, self.zone), seconds)
        return utc, np.where(is_local, seconds, utc + utc_offsets(utc, self.zone))

    def _parsed(self, cells: np.ndarray, place: Place) -> tuple[np.ndarray, Any]:
        """Return the cells' seconds and their offsets from UTC, as `Moment` defines them.

        The offsets may be one number for all cells. An unreadable cell is NaN, with a warning.
        """
        if cells.dtype.kind in "Mm":
            return typed_seconds(cells), 0.0 if isinstance(cells, Zoned) else np.nan
        seconds, offsets = self._parsed_spellings(cells, place)
        if place.na_values:
            as_written = seconds + np.nan_to_num(offsets)
            seconds = np.where(named_times(as_written, place.na_values), np.nan, seconds)
        return seconds, offsets

    def _parsed_spellings(self, cells: np.ndarray, place: Place) -> tuple[np.ndarray, Any]:
        """Return what `_parsed` does, for text, counts or objects, and without `na_values`."""
        what = f"a time in the form {self.form}" if self.form else "a time"
        if self.form in TIME_COUNTS and number_dtype(cells.dtype) is not None:
            seconds, offset = self._moments_of_counts(counts := cell_values(cells, place))
            beyond = np.unique(counts[np.isnan(seconds) & ~np.isnan(counts)])
            return strays_as_missing(seconds, [f"{c:.15g}" for c in beyond], what, place), offset
        distinct, owners = distinct_cells(cells)
        moments = np.full((len(distinct), 2), np.nan) if self.form else iso_moments(distinct)
        others = {index: distinct[index] for index in np.flatnonzero(np.isnan(moments[:, 0]))}
        is_day_first, strays = self.is_day_first, []
        if is_day_first is None and self.form is None:
            texts = (cell for cell in others.values() if isinstance(cell, str))
            is_day_first = _day_first_if_shown(day_and_month_fields(texts), place)
        for index, cell in others.items():
            try:
                found = self._moment(cell, is_day_first)
            except WrongOrder:
                known = "has its day and month in another order than the other dates"
                if is_day_first is None:
                    known = "may have its day or its month first"
                remedy = _remedy(place, cell, is_day_first=True)
                fault = f"holds {quoted(cell)}, which {known}; {remedy}"
                raise place.bad_row(int((owners == index).argmax()), fault) from None
            if found is None:
                strays.append(name_of(cell))
            else:
                moments[index] = found
        return strays_as_missing(moments[owners, 0], strays, what, place), moments[owners, 1]

    def _moments_of_counts(self, counts: Any) -> tuple[Any, float]:
        """Return the seconds and the offset of counts in `form`, such as Unix times.

        A Unix time is in UTC, with offset 0. A spreadsheet's day number has no zone, so its offset
        is NaN. A count that would lie beyond the year 9999 gives NaN seconds.
        """
        step, zero = TIME_COUNTS[str(self.form)]
        # A day number holds a time only to a microsecond or so.
        seconds = np.round(counts * step, 3) + zero if step > 1 else counts / round(1 / step)
        is_time = abs(seconds) < _PLACEHOLDERS[-1] + _PLACEHOLDER_REACH
        return np.where(is_time, seconds, np.nan), np.nan if zero else 0.0

    def _moment(self, cell: Any, is_day_first: bool | None) -> Moment | None:
        """Return one cell as a `Moment`, which is NaN if missing, or None if it is no time."""
        if is_missing_cell(cell):
            return np.nan, np.nan
        if isinstance(cell, datetime.datetime):
            return moment_of(cell)
        if isinstance(cell, np.datetime64):
            return float(typed_seconds(np.array([cell]))[0]), np.nan
        if isinstance(cell, datetime.date | datetime.time):
            return instant(cell.isoformat(), None)
        if hasattr(cell, "start_time"):  # It is a period.
            return moment_of(cell.start_time)
        text = spelling(cell) or ""
        if is_missing_word(text) or text.startswith("0000-00-00"):  # MySQL writes that for none.
            return np.nan, np.nan
        if self.form is None:
            return instant(text, is_day_first, self.century)
        if self.form not in TIME_COUNTS:
            return formatted_instant(text, self.form, self.century)
        # A workbook's reader spells the cells that are formatted as dates.
        if (count := amount(text.replace(",", "."))) is None:
            return instant(text, None)
        return None if np.isnan((moment := self._moments_of_counts(count))[0]) else moment

    @property
    def suffixes(self) -> tuple[str, ...]:
        turns = (f" {function}({cycle})" for function in ("cos", "sin") for cycle in self.cycles)
        return "", *turns, *((MISSING_MARK,) if self.gap_share else ())

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        count = len(self.cycles)
        seconds = imputed(readings[:, :1], self.centre, marks=out[:, 1 + 2 * count :])
        write_measured(out[:, :1], seconds, self.centre, self.spread, is_scaled)
        cosines, sines = out[:, 1 : 1 + count], out[:, 1 + count : 1 + 2 * count]
        np.multiply(2 * np.pi, readings[:, 1:], out=sines, casting="same_kind")
        np.cos(sines, out=cosines)
        np.sin(sines, out=sines)
        if (is_missing := np.isnan(sines)).any():
            cosines[is_missing] = sines[is_missing] = 0

    def without_cycles(self) -> Column:
        return replace(self, cycles=())

    def describe(self) -> str:
        ends = self._utc_and_local(np.array([self.first, self.last]), 0.0)[1]
        first, last = (np.datetime64(int(end), "s") for end in ends)
        is_clock = 0 <= self.first <= self.last < DAY
        shown = [str(end)[11:16] if is_clock else str(end)[:10] for end in (first, last)]
        span = f"always {shown[0]}" if self.is_constant else " to ".join(shown)
        order = {None: self.form, True: "day first", False: "month first"}[self.is_day_first]
        text = ", ".join(filter(None, [span, order, self.zone]))
        parts = ", ".join(["trend", *self.cycles])
        text += ", so its value has no effect" if self.is_constant else f": {parts}"
        if self.placeholders:
            text += f"; {' and '.join(_dates(self.placeholders))} as missing"
        return text + missing_described(self.gap_share)


def _write_turns(out: np.ndarray, seconds: np.ndarray, period: float) -> None:
    """Write (seconds mod period) / period, the fraction of the cycle, into `out`.

    This is faster than `%`, and the remainder is exact because the period is a whole number.
    """
    np.floor(np.divide(seconds, period, out=out), out=out)
    np.subtract(seconds, np.multiply(out, period, out=out), out=out)
    out[out < 0] += period  # The quotient was rounded up to a whole number.
    out /= period


def _cycles(distinct: np.ndarray) -> tuple[str, ...]:
    """Return the cycles that these sorted, distinct times span and vary in."""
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


def _zone_of(sample: Sampled, seconds: np.ndarray) -> str | None:
    """Return the stated zone, or else the column's own; None if that is UTC or a mere offset."""
    if not ((seconds < 0) | (seconds >= DAY)).any():  # A time of day lies in no zone.
        return None
    own = getattr(sample.cells, "zone", None)
    if sample.cells.dtype.kind == "O":
        zones = {str(cell.tzinfo) for cell in sample.cells if getattr(cell, "tzinfo", None)}
        own = zones.pop() if len(zones) == 1 else None
    with suppress(SrffError):
        if sample.timezone is None and own and utc_offsets(np.append(seconds, _SUMMER), own).any():
            return own
    return sample.timezone


def _dates(seconds: Iterable[float]) -> list[str]:
    """Return times in seconds since 1970 as dates such as 2020-01-31."""
    return [str(np.datetime64(int(second), "s"))[:10] for second in seconds]


def _guess_placeholders(seconds: np.ndarray, place: Place) -> tuple[float, ...]:
    """Return the placeholder dates to read as missing, and warn of them.

    One must lie far from the other times, unless it is the first or last of `_PLACEHOLDERS`.
    """
    distinct = np.unique(seconds[~np.isnan(seconds)])
    is_near = abs(distinct[:, None] - _PLACEHOLDERS) < _PLACEHOLDER_REACH
    others = distinct[~is_near.any(axis=1)]
    found = tuple(
        date
        for date in _PLACEHOLDERS[is_near.any(axis=0)].tolist()
        if is_far_from(others, date) or (len(others) and date in _PLACEHOLDERS[[0, -1]])
    )
    if found:
        tell(
            f"column {place.label} holds {listed(_dates(found))}, far from its other dates, which "
            f"is read as missing; if it is a real date, give {na_option(place.name)}"
        )
    return found


def _guess_form_of_numbers(sample: Sampled) -> str | None:
    """Guess from their median size how numbers spell times, and warn of the guess.

    Return a format or a key of `TIME_COUNTS`, or None if some cell is not a number.
    """
    values = [amount(text) for text in sample.words]
    if None in values:
        return None
    size = float(np.median(np.abs(np.array(values))))
    # Any other reading of each range of sizes would lie in 1970, or centuries from now.
    ranges = (2500, "%Y"), (1e5, "excel"), (1e6, "%Y%m"), (1e8, "%Y%m%d"), (1e11, "unix")
    finer = (1e14, "unix-ms"), (1e17, "unix-us"), (np.inf, "unix-ns")
    form = next(form for most, form in (*ranges, *finer) if size <= most)
    tell(
        f"column {sample.place.label} holds numbers, which by their size are read as times in the "
        f"form {form}; to say so, give {type_option(sample.name, form)}"
    )
    return form


def _format_of(example: str, is_day_first: bool | None) -> str:
    """Return a format of times for a date such as 01/02/2020, to be suggested in a message."""
    month = {0: "%m", 3: "%b"}.get(len(re.sub("[^a-zA-Z]", "", example.split(":")[0])), "%B")
    year = "%Y" if re.search(r"\d{4}", example) else "%y"
    date = ["%d", month] if is_day_first or month != "%m" else [month, "%d"]
    codes = iter([*date, year, "%H", "%M", "%S"])
    return re.sub(r"\d+|[a-zA-Z]+", lambda found: next(codes, found[0]), example.strip())


def _remedy(place: Place, example: str, is_day_first: bool) -> str:
    """Return a message's advice for a date like `example`, with a format in the given order."""
    option = type_option(place.name, _format_of(example, is_day_first))
    return f"write the dates as year-month-day, or state their format, as in {option}"


def _day_first_if_shown(fields: list[tuple[int, int, str]], place: Place) -> bool | None:
    """Return whether the day comes first, or None if no date has a day above 12 to show it.

    `fields` are those of `day_and_month_fields`. Dates in both orders are refused.
    """
    day_first = next((text for first, second, text in fields if second <= 12 < first <= 31), None)
    day_next = next((text for first, second, text in fields if first <= 12 < second <= 31), None)
    if day_first and day_next:
        raise SrffError(
            f"column {place.label} has the day first in {quoted(day_first)} and the month first "
            f"in {quoted(day_next)}; write the dates as year-month-day"
        )
    return bool(day_first) if day_first or day_next else None


def _infer_day_first(texts: Iterable[str], place: Place) -> bool | None:
    """Return whether the day comes before the month, and warn if that is a guess.

    Return None if the question does not arise, as when all dates start with their year.
    """
    fields = day_and_month_fields(texts)
    if may_start_with_year(text for *_, text in fields):
        form = (
            _format_of(fields[0][2], is_day_first=True).replace("%y", "%d").replace("%d", "%y", 1)
        )
        tell(
            f"in column {place.label}, {quoted(fields[0][2])} is read with its year last, but may "
            f"start with it; write years with four digits, or give {type_option(place.name, form)}"
        )
    if (is_day_first := _day_first_if_shown(fields, place)) is not None or not fields:
        return is_day_first
    firsts, seconds, spelt = zip(*fields, strict=True)
    # Monthly dates share their day. Otherwise the separator hints at the country.
    is_day_first = len(set(firsts)) == 1 or (len(set(seconds)) > 1 and "/" not in spelt[0])
    tell(
        f"in column {place.label}, no date shows whether the day or the month comes first, and "
        f"{quoted(min(spelt))} is read {'day' if is_day_first else 'month'} first; if that is "
        f"wrong, {_remedy(place, min(spelt), not is_day_first)}"
    )
    return is_day_first


def _guess_century(
    texts: Iterable[str], form: str | None, is_day_first: bool | None, place: Place
) -> int:
    """Return the first of the 100 years that keep two-digit years together, and warn if unsure.

    POSIX's century would put those born in 1968 a hundred years from those born in 1969.
    """
    years = sorted(POSIX_CENTURY + (y - POSIX_CENTURY) % 100 for y in short_years(texts, form))
    if not years:
        return POSIX_CENTURY
    century, steps = POSIX_CENTURY, np.diff([*years, years[0] + 100])
    if steps.max() >= steps[-1] + _FEWEST_YEARS_SAVED:
        # The century ends in the middle of the longest stretch of years that do not occur.
        century = years[int(steps.argmax())] + int(steps.max() + 1) // 2 - 100
    # The list is doubled so that a single year is both the first and the last.
    first, *_, last = sorted(century + (year - century) % 100 for year in years * 2)
    if century != POSIX_CENTURY or last > datetime.date.today().year + _MOST_YEARS_AHEAD:
        # For years far ahead, suggest the century that has `last` − 100 in its middle.
        start = first if century != POSIX_CENTURY else last - 149
        stated = f"{form or _format_of(next(iter(texts)), is_day_first)} from {start}"
        tell(
            f"column {place.label} has years of two digits, which are read as {first} to {last}; "
            f"to state the first year of their century, give {type_option(place.name, stated)}"
        )
    return century


@dataclass(frozen=True)
class Durations(Numbers):
    """A `Durations` column holds lengths of time, which are encoded as numbers of seconds."""

    kind = "durations"
    stated_as = ("duration",)
    reads_text = True

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        is_typed = sample.cells.dtype.kind == "m"
        if not (is_typed or sample.holds_objects):
            return None
        if not is_typed and None in map(_length, distinct_cells(sample.cells)[0]):
            return None
        return cls.fitted_to(cls(0, 0, 0).read(sample.cells, sample.place)[:, 0], sample)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        is_typed = cells.dtype.kind == "m"
        seconds = typed_seconds(cells) if is_typed else parsed(cells, _length, "a duration", place)
        return seconds[:, None]

    def _amount(self, value: float) -> str:
        unit, length = next((u for u in _UNITS if abs(value) >= 2 * u[1]), ("seconds", 1))
        return f"{super()._amount(value / length)} {unit}"


def _length(cell: Any) -> float | None:
    """Return the seconds in a duration, NaN for a missing cell, and None for any other."""
    if isinstance(cell, str | bytes):
        return np.nan if is_missing_word(name_of(cell)) else duration(name_of(cell))
    if isinstance(cell, np.timedelta64):
        return float(typed_seconds(np.array([cell]))[0])
    if is_missing_cell(cell):
        return np.nan
    return datetime.timedelta.total_seconds(cell) if isinstance(cell, datetime.timedelta) else None
