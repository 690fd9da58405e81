"""This module parses cells as people spell them: categories, amounts, times and durations.

The words for a missing value and the currency signs are listed in `io.cells`, since the readers of
files need them too.
"""

import datetime
import math
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import repeat
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.cells import (
    CURRENCY_SIGNS,
    Coded,
    is_missing_cell,
    is_missing_word,
    is_number,
    plain_cells,
)
from srff_dask.io.columns import name_of, numeral, quoted

# Categories and amounts

# A block of this many rows without one known category is unlikely by chance, and gets a warning.
_FOREIGN_ROWS = 10
_TRUTHS = {"true": "1", "false": "0"}
# Before three digits, a comma may group thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,(?![0-9]{3}$)[0-9]+")
_CURRENCY = f"[{CURRENCY_SIGNS}]"
# East Asian keyboards type these full-width characters. Unicode's own folding would also turn 10²
# into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_LEADING_ZERO = re.compile(r"0[0-9]+")


def spelling(cell: Any) -> str | None:
    """Return the cell as text, or None if it is missing.

    1 and 1.0 are spelt alike, since a missing value in a frame turns one into the other.
    """
    if is_missing_cell(cell):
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
    if not is_number(cell) or (short := numeral(text)) is None:
        return text
    # `numeral` rounds to 28 digits, which would merge longer ids.
    return short if short == text or Decimal(short) == Decimal(text) else text


def spellings(values: np.ndarray) -> tuple[list[str | None], np.ndarray]:
    """Return `distinct_cells`, with each distinct cell as its `spelling`."""
    distinct, owners = distinct_cells(values)
    return [cell if type(cell) is str and cell else spelling(cell) for cell in distinct], owners


def distinct_cells(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return the distinct cells, and `owners`, such that row i holds distinct[owners[i]]."""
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

    File readers may spell one value differently. So a cell that is not found is looked for again
    without padding, as a number, as a float32, and as an ISO time. Each of those is tried only if
    it gives every category a different spelling.
    """
    found, owners = spellings(values)
    exact = {text: place for place, text in enumerate(categories)}
    places = [-1 if text is None else exact.get(text, -1) for text in found]
    for respell in _unpadded, value_spelling, _float32_spelling, _iso_spelling:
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


def _float32_spelling(text: str) -> str | None:
    """Return one spelling for 0.1 and 0.10000000149, which is its float32 as a float64."""
    # From 2²³ on, a float32 has no fractional part.
    if (value := value_spelling(text)) is None or "." not in value or abs(float(value)) >= 2**23:
        return value
    return numeral(str(np.float32(value)))


def _iso_spelling(text: str) -> str | None:
    """Return one spelling for all ISO forms of a time."""
    try:
        return spelling(datetime.datetime.fromisoformat(text))
    except ValueError:
        return None


def _amount_pattern(group: str, point: str) -> re.Pattern[str]:
    """Return the pattern of amounts such as "-$1,200.5", with these thousands and decimal marks."""
    whole = rf"[0-9]{{1,3}}(?:[{group}' \u00a0\u202f][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"(?P<sign>[-+−]?)(?:{_CURRENCY} ?)?(?P<inner>-?)(?P<whole>{whole})?"
        rf"(?:[{point}](?P<part>[0-9]*))?(?P<power>[eE][-+]?[0-9]+)?(?:\s?(?:%|{_CURRENCY}))?"
    )


# The key is whether the decimal mark is a comma.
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


# Times and durations, as seconds

DAY = 86400
_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name: number
    for number, month in enumerate(_MONTHS.split(), 1)
    for name in (month, month[:3], month[:4])
}
# These are hours ahead of UTC. Other abbreviations, such as CST and IST, each name several zones.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\[[\w/+-]+\])?"
)
_DATES = (
    r"(?P<year>\d{4})(?P<cut>[-/.])(?P<month>\d\d?)(?P=cut)(?P<day>\d\d?)",
    r"(?P<first>\d\d?)(?P<cut>[-/.])(?P<next>\d\d?)(?P=cut)(?P<year>\d{4})",
    r"(?P<first>\d\d?)(?P<cut>/)(?P<next>\d\d?)/(?P<year>\d\d)",
    r"(?P<first>\d\d)(?P<cut>[-.])(?P<next>\d\d)(?P=cut)(?P<year>\d\d)",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/ ]?(?P<name>[a-z]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
    r"(?P<year>(?:1[6-9]|2[01])\d\d)[-/](?P<month>0[1-9]|1[0-2])",
    r"(?P<name>[a-z]{3,9})[- ](?P<year>\d{4})",
    r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=t)",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_INSTANTS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:t|,? +|:){_CLOCK})?") for date in _DATES),
    re.compile(_CLOCK),
]
_ISO = re.compile(
    r"(?P<time>\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?)"
    r"(?P<zone>(?<=:\d\d|\d{3})(?:Z|(?P<sign>[-+])\d\d:\d\d))?",
    re.ASCII,
)
_DURATION = re.compile(
    r"(?:(?P<days>[-+]?\d+) days?,? ?)?"
    r"(?:(?P<sign>[-+])?(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?)?"
)
_ISO_DURATION = re.compile(
    r"(?P<sign>-)?p(?:(?P<days>-?\d+)d)?"
    r"(?:t(?:(?P<hours>\d+)h)?(?:(?P<minutes>\d+)m)?(?:(?P<seconds>\d+(?:\.\d+)?)s)?)?"
)
# A year of two digits lies in the hundred years from this one on, as POSIX has it.
POSIX_CENTURY = 1969
# A stated format may end in the first of those hundred years, as in "%d/%m/%y from 1930".
_CENTURY = re.compile(r"(.*%y.*) from (\d{4})")
# Such a format gives a fixed number of digits, of which the first may be 0.
_DIGITS_ONLY = re.compile(r"%[dmyjHIMS](%[dmyYjHIMS])+")

# These write a time as a count. Each has the seconds in one unit, and its zero as a Unix time.
# Excel's zero is two days before 1900, since it takes that year for a leap year.
TIME_COUNTS = {
    "excel": (DAY, -25569 * DAY),
    "unix": (1, 0),
    "unix-ms": (1e-3, 0),
    "unix-us": (1e-6, 0),
    "unix-ns": (1e-9, 0),
}
# Outside these years, a zone keeps the offset that it has at that end.
_FIRST_ZONED_YEAR, _LAST_ZONED_YEAR = 1900, 2200

# A moment is the seconds since 1970 in UTC, and the offset from UTC that was written. A time
# without a zone is taken as it stands, and its offset is NaN.
Moment = tuple[float, float]


class WrongOrder(ValueError):
    """This is raised for a date that cannot be read with its day and month in the given order."""


def moment_of(time: datetime.datetime) -> Moment:
    """Return the time in seconds since 1970 in UTC, and the offset with which it was written."""
    offset = time.utcoffset()
    since = datetime.datetime.__sub__(time.replace(tzinfo=None), _EPOCH)
    seconds = datetime.timedelta.total_seconds(since - offset if offset else since)
    return seconds, np.nan if offset is None else offset.total_seconds()


def typed_seconds(cells: np.ndarray) -> np.ndarray:
    """Return datetime64 or timedelta64 cells as seconds, with NaN for missing ones.

    They are rounded down to whole microseconds, so that a time gives the same in every unit.
    """
    times = np.asarray(cells)
    if times.dtype.str[1:] in ("M8[ns]", "m8[ns]") and times.dtype.isnative:
        seconds = times.view(np.int64) // 1000 / 1e6  # NumPy's own change of unit is slow.
    else:
        seconds = times.astype(f"{times.dtype.kind}8[us]", copy=False).view(np.int64) / 1e6
    seconds[np.isnat(times) | np.ma.getmask(cells)] = np.nan
    return seconds


def _parts(text: str) -> dict[str, str] | None:
    """Return the named parts of a date or time, such as "year", or None if no pattern fits."""
    text = text.strip().lower()
    for pattern in _INSTANTS:
        if found := pattern.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    return None


def day_and_month_fields(texts: Iterable[str]) -> list[tuple[int, int, str]]:
    """Return (first number, second number, text) for each date such as 01/02/2020."""
    parts = ((_parts(text) or {}, text) for text in texts if not text[:4].isdigit())
    return [(int(p["first"]), int(p["next"]), text) for p, text in parts if "first" in p]


def may_start_with_year(texts: Iterable[str]) -> bool:
    """Return whether dates such as 22-01-31 may be year-month-day.

    That is so if their last numbers lie from 1 to 31, and take more distinct values than both 12
    and their first numbers.
    """
    parts = [p for text in texts if "first" in (p := _parts(text) or {})]
    firsts, lasts = ({int(p[name]) for p in parts} for name in ("first", "year"))
    return len(lasts) > max(12, len(firsts)) and min(lasts) >= 1 and max(lasts) <= 31


def short_years(texts: Iterable[str], form: str | None) -> list[int]:
    """Return the distinct years of two digits in these dates, in order."""
    if form is not None:
        times = (_in_exact_format(text, form) for text in texts if "%y" in form)
        return sorted({time.year % 100 for time in times if time})
    years = ((_parts(text) or {}).get("year", "") for text in texts if not text[:4].isdigit())
    return sorted({int(year) for year in years if len(year) == 2})


def instant(text: str, is_day_first: bool | None, century: int = POSIX_CENTURY) -> Moment | None:
    """Return the time in any usual spelling, as `moment_of` does; None if the text is no time."""
    if text[4:5] == "-" == text[7:8]:
        try:
            return moment_of(datetime.datetime.fromisoformat(text))
        except ValueError:
            pass
    if (parts := _parts(text)) is None:
        return None
    east = 60 * int(parts.get("hours", 0)) + int(parts.get("minutes", 0))
    east = (-east if parts.get("sign") == "-" else east) + 60 * _ZONE_HOURS[parts.get("zone", "z")]
    try:
        time = _date(parts, is_day_first, century) + _clock(parts, east)
    except WrongOrder:
        raise
    except (ValueError, KeyError, OverflowError):
        return None
    return moment_of(time)[0], 60.0 * east if "zone" in parts or "sign" in parts else np.nan


def iso_moments(cells: list[Any]) -> np.ndarray:
    """Return a row of `moment_of` for each cell that is laid out like the first, in ISO 8601.

    The shape is (cells, 2), and any other cell gets NaN. This takes a third of the time of
    calling `instant` on each.
    """
    moments = np.full((len(cells), 2), np.nan)
    first = next((cell for cell in cells if type(cell) is str and cell[:1].isdigit()), "")
    if not (found := _ISO.fullmatch(first)):
        return moments
    texts = np.array([cell if type(cell) is str else "" for cell in cells], f"U{len(first) + 1}")
    codes = texts.view(np.uint32).reshape(len(cells), -1)
    template, end = np.array([*map(ord, first), 0]), found.end("time")
    # A cell is alike if it has digits where the template does, and the same characters elsewhere.
    is_digit = template - ord("0") == (template - ord("0")) % 10
    alike = np.flatnonzero(np.where(is_digit, codes - ord("0") < 10, codes == template).all(axis=1))
    try:
        ticks = texts[alike].astype(f"S{end}").astype("datetime64[us]").view(np.int64)
    except ValueError:  # Some day or hour is out of range.
        return moments
    offsets = np.full(len(alike), 0 if found["zone"] else np.nan)
    if found["sign"]:
        # Each character of HH:MM is weighted by the seconds that it stands for.
        digits = codes[alike, end + 1 : end + 6] - ord("0")
        offsets = digits @ [36000.0, 3600, 0, 600, 60] * (-1 if found["sign"] == "-" else 1)
        ticks -= offsets.astype(np.int64) * 10**6
    # Further from 1970, a float64 does not hold every microsecond.
    is_exact = (abs(ticks) < 2**53) & ~(abs(offsets) >= DAY)
    moments[alike[is_exact]] = np.column_stack([ticks / 1e6, offsets])[is_exact]
    return moments


def _date(parts: dict[str, str], is_day_first: bool | None, century: int) -> datetime.datetime:
    """Return midnight of the date in these `_parts`, or of 1970-01-01 if they have none.

    Raise `WrongOrder` if the day and month need an order and none is given, or fit only the other.
    """
    year = int(parts.get("year", _EPOCH.year))
    if len(parts.get("year", "")) == 2:
        year = century + (year - century) % 100
    day, month = int(parts.get("day", 1)), int(parts.get("month", 1))
    if "name" in parts:
        month = _MONTH_NUMBERS[parts["name"]]
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    elif "first" in parts:
        first, following = int(parts["first"]), int(parts["next"])
        day, month = (first, following) if is_day_first else (following, first)
        if (is_day_first is None and day != month) or 0 < day <= 12 < month <= 31:
            raise WrongOrder
    return datetime.datetime(year, month, day)


def _clock(parts: dict[str, str], minutes_east: int) -> datetime.timedelta:
    """Return the time since midnight in these parts, less the zone's offset from UTC."""
    hour = int(parts.get("hour", 0))
    if hour > (12 if "half" in parts else 24 if "year" in parts else 23):
        raise ValueError(hour)
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    minutes = int(parts.get("minute", 0)) - minutes_east
    seconds = float(parts.get("second", "0").replace(",", "."))
    return datetime.timedelta(hours=hour, minutes=minutes, seconds=seconds)


def split_format(stated: str) -> tuple[str, int | None]:
    """Return a stated format without its century, and the first year of that if it has one."""
    found = _CENTURY.fullmatch(stated)
    return (found[1], int(found[2])) if found else (stated, None)


def check_time_format(stated: str, label: str) -> str:
    """Return the format, which must be able to read what it writes."""
    form = split_format(stated)[0]
    try:
        example = datetime.datetime(2001, 2, 3, 4, 5, 6, tzinfo=datetime.UTC)
        datetime.datetime.strptime(example.strftime(form), form)
    except (ValueError, re.error) as error:
        raise SrffError(
            f"{stated!r}, the type of column {label}, is no format of times ({error}); "
            "use the codes of Python's strptime, as in %d/%m/%Y %H:%M"
        ) from None
    return stated


def formatted_instant(text: str, form: str, century: int) -> Moment | None:
    """Return the time in a stated format, as `moment_of` does; None if the text has another."""
    if (time := _in_exact_format(text, form)) is None:
        return None
    if "%y" in form:
        try:
            time = time.replace(year=century + (time.year - century) % 100)
        except ValueError:  # The 29th of February, in a year that has none.
            return None
    elif not re.search("%[YGcx]", form):
        time += _EPOCH - datetime.datetime(1900, 1, 1)  # As for a clock time that is guessed.
    return moment_of(time)


def _in_exact_format(text: str, form: str) -> datetime.datetime | None:
    """Return the time in exactly this format, or None if the text has another."""
    # pandas writes 20240101 as 20240101.0 in a column that has a missing value.
    text = text.strip() if "." in form else text.strip().removesuffix(".0")
    if text.isdigit() and _DIGITS_ONLY.fullmatch(form):
        # A number has lost its leading zeros, and strptime would read 130 in %H%M as 13:00.
        text = text.zfill(len(_EPOCH.strftime(form)))
    try:
        return datetime.datetime.strptime(text, form)
    except ValueError:
        return None


def duration(text: str) -> float | None:
    """Return the seconds in "2 days 03:00:00", "36:10" or "PT1H30M"; None for any other text."""
    text = text.strip().lower()
    found = _DURATION.fullmatch(text) or _ISO_DURATION.fullmatch(text)
    if found is None or not any(map(str.isdigit, text)):
        return None
    days, hours, minutes, seconds = (
        float(found[unit] or 0) for unit in ("days", "hours", "minutes", "seconds")
    )
    clock = 3600 * hours + 60 * minutes + seconds
    return (DAY * days + clock) * (-1 if found["sign"] == "-" else 1)


def find_zone(name: Any) -> ZoneInfo:
    """Return the time zone with this name, such as "Europe/Rome", or that is this object."""
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise SrffError(
            f"timezone must name a zone, such as 'Europe/Rome' or 'UTC'; got {name!r}; "
            "if the name is right, install the package tzdata"
        ) from None


def utc_offsets(seconds: np.ndarray, zone: str) -> np.ndarray:
    """Return the seconds by which the zone's clock is ahead of UTC at each of these instants."""
    ends = np.nan_to_num([end.reduce(seconds, initial=np.nan) for end in (np.fmin, np.fmax)])
    first, last = (1970 + ends / (365.2425 * DAY)).clip(_FIRST_ZONED_YEAR, _LAST_ZONED_YEAR)
    years = range(max(int(first) - 1, _FIRST_ZONED_YEAR), min(int(last) + 1, _LAST_ZONED_YEAR) + 1)
    starts, offsets = np.concatenate([_clock_changes(zone, year) for year in years]).T
    return offsets[np.searchsorted(starts[1:], seconds, side="right")]


def from_local(seconds: np.ndarray, zone: str) -> np.ndarray:
    """Return the instants at which the zone's clock shows these times."""
    return seconds - utc_offsets(seconds - utc_offsets(seconds, zone), zone)


@lru_cache(maxsize=2048)
def _clock_changes(zone: str, year: int) -> np.ndarray:
    """Return a row for the start of the year and for each change: its instant and its offset."""
    clock = find_zone(zone)

    def offset(second: int) -> float:
        utc = (_EPOCH + datetime.timedelta(seconds=second)).replace(tzinfo=datetime.UTC)
        return moment_of(utc.astimezone(clock))[1]

    start, end = (int(moment_of(datetime.datetime(y, 1, 1))[0]) for y in (year, year + 1))
    changes = [(start, offset(start))]
    for day in range(start, end, DAY):
        if (later := offset(day + DAY)) != changes[-1][1]:
            step = bisect_left(range(day, day + DAY), True, key=lambda s: offset(s) == later)
            changes.append((day + step, later))
    return np.array(changes)
