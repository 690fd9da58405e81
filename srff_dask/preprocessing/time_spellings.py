"""Dates, clock times and durations in the spellings that files use, as seconds."""

import datetime
import re
from collections.abc import Iterable

DAY = 86400
_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name: number
    for number, month in enumerate(_MONTHS.split(), 1)
    for name in (month, month[:3], month[:4])
}
# Other abbreviations, such as CST and IST, each name several zones.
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
_DURATION = re.compile(
    r"(?:(?P<days>[-+]?\d+) days?,? ?)?"
    r"(?:(?P<sign>[-+])?(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?)?"
)
_ISO_DURATION = re.compile(
    r"(?P<sign>-)?p(?:(?P<days>-?\d+)d)?"
    r"(?:t(?:(?P<hours>\d+)h)?(?:(?P<minutes>\d+)m)?(?:(?P<seconds>\d+(?:\.\d+)?)s)?)?"
)
# Two digits from here on are a year of the last century, as POSIX has it.
_PIVOT_YEAR = 69


class WrongOrder(ValueError):
    """A date that cannot be read with its day and month in the order given."""


def seconds_of(moment: datetime.datetime) -> float:
    """Since 1970 in UTC. A time without a zone is taken as it stands."""
    offset = moment.utcoffset()
    since = datetime.datetime.__sub__(moment.replace(tzinfo=None), _EPOCH)
    return datetime.timedelta.total_seconds(since - offset if offset else since)


def _parts(text: str) -> dict[str, str] | None:
    text = text.strip().lower()
    for pattern in _INSTANTS:
        if found := pattern.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    return None


def day_and_month_fields(texts: Iterable[str]) -> list[tuple[int, int, str]]:
    """Of each date that ends in its year: the first number, the next, and the text."""
    parts = ((_parts(text) or {}, text) for text in texts if not text[:4].isdigit())
    return [(int(p["first"]), int(p["next"]), text) for p, text in parts if "first" in p]


def may_start_with_year(texts: Iterable[str]) -> bool:
    """Whether dates such as 22-01-31 end in what runs like the days of a month."""
    parts = [p for text in texts if "first" in (p := _parts(text) or {})]
    firsts, lasts = ({int(p[name]) for p in parts} for name in ("first", "year"))
    return len(lasts) > max(12, len(firsts)) and min(lasts) >= 1 and max(lasts) <= 31


def instant(text: str, is_day_first: bool | None) -> tuple[float, bool] | None:
    """Seconds since 1970, and whether a zone was given. None if the text is no time."""
    if text[4:5] == "-" == text[7:8]:
        try:
            moment = datetime.datetime.fromisoformat(text)
            return seconds_of(moment), moment.tzinfo is not None
        except ValueError:
            pass
    if (parts := _parts(text)) is None:
        return None
    try:
        moment = _date(parts, is_day_first) + _clock(parts)
    except WrongOrder:
        raise
    except (ValueError, KeyError, OverflowError):
        return None
    return seconds_of(moment), "zone" in parts or "sign" in parts


def _date(parts: dict[str, str], is_day_first: bool | None) -> datetime.datetime:
    year = int(parts.get("year", _EPOCH.year))
    if len(parts.get("year", "")) == 2:
        year += 1900 if year >= _PIVOT_YEAR else 2000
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


def _clock(parts: dict[str, str]) -> datetime.timedelta:
    hour = int(parts.get("hour", 0))
    if hour > (12 if "half" in parts else 24 if "year" in parts else 23):
        raise ValueError(hour)
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    east = 60 * int(parts.get("hours", 0)) + int(parts.get("minutes", 0))
    east = (-east if parts.get("sign") == "-" else east) + 60 * _ZONE_HOURS[parts.get("zone", "z")]
    second = float(parts.get("second", "0").replace(",", "."))
    return datetime.timedelta(
        hours=hour, minutes=int(parts.get("minute", 0)) - east, seconds=second
    )


def duration(text: str) -> float | None:
    """The seconds in "2 days 03:00:00", "36:10" or "PT1H30M". None if the text is no duration."""
    text = text.strip().lower()
    found = _DURATION.fullmatch(text) or _ISO_DURATION.fullmatch(text)
    if found is None or not any(map(str.isdigit, text)):
        return None
    days, hours, minutes, seconds = (
        float(found[unit] or 0) for unit in ("days", "hours", "minutes", "seconds")
    )
    clock = 3600 * hours + 60 * minutes + seconds
    return (DAY * days + clock) * (-1 if found["sign"] == "-" else 1)
