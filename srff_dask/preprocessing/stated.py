"""This module holds what the user states about the columns, so that it need not be guessed."""

import re
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import number_dtype, unmasked, with_none
from srff_dask.io.cells import is_missing_cell, plain_cells
from srff_dask.io.columns import Schema, candidates, name_of, numeral, quoted
from srff_dask.preprocessing.spellings import (
    DAY,
    TIME_COUNTS,
    WrongOrder,
    check_time_format,
    duration,
    find_zone,
    has_leading_zeros,
    instant,
    spelling,
    spellings,
    typed_seconds,
    utc_offsets,
)

TYPES = ("number", "category", "text", "time", "duration", *TIME_COUNTS)
_OTHER_NAMES = {"numeric": "number", "categorical": "category", "date": "time", "datetime": "time"}
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# This matches the dates from 1971 to 2098, among which there is no usual placeholder.
_ORDINARY_DATE = re.compile(r"(?!1970|2099)(19[7-9]|20\d)\d-\d\d-\d\d")
# `numeral` writes 1e-30 or 1e308 out in more digits than it reads back.
_OTHER_NUMBER = re.compile(r"[-+]?inf|-?[0-9]+(\.[0-9]+)?")


@dataclass(frozen=True)
class Stated:
    """`Stated` holds the options `types`, `na_values` and `timezone`, checked and as JSON.

    Attributes:
        types: by column, one of `TYPES` or a format of times such as "%d/%m/%Y".
        na_values: the spellings that stand for a missing value, in every column or by column.
        timezone: the name of the zone whose clock the daily cycle follows.
    """

    types: Any = field(default_factory=dict)
    na_values: Any = None
    timezone: Any = None

    def __post_init__(self) -> None:
        types, missing = {} if self.types is None else self.types, self.na_values
        if not isinstance(types, Mapping):
            raise SrffError(
                f"types must map columns to types, as in {{'zip': 'category'}}; got {types!r}"
            )
        if isinstance(missing, Mapping):
            missing = {name_of(name): _na_spellings(values) for name, values in missing.items()}
        elif missing is not None:
            missing = _na_spellings(missing)
        vars(self).update(
            types={name_of(name): _checked_type(name, own) for name, own in types.items()},
            na_values=missing,
            timezone=None if self.timezone is None else find_zone(self.timezone).key,
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Return what was stated, as a rule saves it. `Stated(**settings)` equals this."""
        return {name: value for name, value in vars(self).items() if value not in (None, {})}

    @property
    def texts(self) -> list[str]:
        """Return the names of the columns that a file must pass on as they are spelt."""
        return [name for name, own in self.types.items() if own != "number"]

    def has_own_na_values(self) -> bool:
        """Return whether the missing values are listed by column, or are stated to be none."""
        return isinstance(self.na_values, dict) or self.na_values == []

    def without(self, names: Iterable[str]) -> "Stated":
        """Return what is stated of other columns than these, such as a target or kept ones."""
        names = list(names)

        def others(by_name: Mapping[str, Any]) -> dict[str, Any]:
            """Return the entries whose column is none of `names`."""
            found = zip(by_name.items(), candidates(by_name, names), strict=True)
            return dict(item for item, places in found if not places)

        missing = others(self.na_values) if isinstance(self.na_values, dict) else self.na_values
        return replace(self, types=others(self.types), na_values=missing)

    def type_of(self, name: str) -> str | None:
        """Return the type that is stated for one column, if any."""
        return _entry(self.types, name)

    def na_values_of(self, name: str) -> tuple[str, ...] | None:
        """Return the missing values of one column; None if nothing is stated of them."""
        own = _entry(self.na_values, name) if isinstance(self.na_values, dict) else self.na_values
        return None if own is None else tuple(own)

    def types_in(self, schema: Schema) -> dict[int, str]:
        """Return the stated types by position. A column that the schema lacks is refused."""
        return {schema.find(name, "types (--type)"): own for name, own in self.types.items()}

    def na_values_in(self, schema: Schema) -> dict[int, tuple[str, ...]]:
        """Return the stated missing values by position, of each column that has a statement."""
        if isinstance(self.na_values, dict):
            what = "na_values (--na-values)"
            return {schema.find(name, what): tuple(own) for name, own in self.na_values.items()}
        if self.na_values is None:
            return {}
        return dict.fromkeys(range(schema.width), tuple(self.na_values))


def _entry(by_name: Mapping[str, Any], name: str) -> Any:
    """Return the value for the column `name`, matched as `candidates` does; None without one."""
    (places,) = candidates([name], list(by_name))
    return list(by_name.values())[places[0]] if places else None


def _checked_type(name: Any, stated: Any) -> str:
    if isinstance(stated, str) and "%" in stated:
        return check_time_format(stated, quoted(name_of(name)))
    word = _OTHER_NAMES.get(stated.lower(), stated.lower()) if isinstance(stated, str) else None
    if word not in TYPES:
        raise SrffError(
            f"the type of column {quoted(name_of(name))} must be one of {', '.join(TYPES)}, or a "
            f"format of times such as %d/%m/%Y; got {stated!r}"
        )
    return str(word)


def _na_spellings(values: Any) -> list[str]:
    """Return one spelling of each value, sorted, so that equal statements compare equal."""
    is_several = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    listed = list(values) if is_several else [values]
    if any(isinstance(value, list | tuple | set | dict) for value in listed):
        raise SrffError(f"na_values must list values, or map columns to lists; got {values!r}")
    texts = (spelling(value) for value in listed if not is_missing_cell(value))
    return sorted({_canonical(text) for text in texts if text})


def _canonical(text: str) -> str:
    """Return one spelling for -200 and -200.0. A code such as 007 keeps its own."""
    value = numeral(text := text.strip())
    return text if value is None or has_leading_zeros([text]) else value


NOTHING_STATED = Stated()


def without_values(cells: np.ndarray, na_values: tuple[str, ...]) -> np.ndarray:
    """Return one column's cells, with those that match `na_values` turned into missing values."""
    if not na_values:
        return cells
    if number_dtype(cells.dtype) is not None:
        found = np.isin(np.ma.getdata(cells), na_numbers(na_values, cells.dtype))
        return np.ma.masked_where(found, cells) if found.any() else cells
    if cells.dtype.kind in "Mm":
        if (found := _are_among(cells, na_values)).any():
            cells = cells.copy()
            cells[found] = "NaT"
        return cells
    try:
        texts, owners = spellings(cells)
    except SrffError:  # Each cell holds a vector.
        items = (
            c if is_missing_cell(c) else unmasked(without_values(np.asarray(c), na_values))
            for c in cells
        )
        return np.fromiter(items, object, len(cells))
    # A date stands for any time of that day.
    dates = tuple(date + mark for date in filter(_DATE.fullmatch, na_values) for mark in " T")
    found = np.array(
        [t and (_canonical(t) in na_values or t.startswith(dates)) for t in texts], bool
    )
    return with_none(np.asarray(plain_cells(cells)), found[owners]) if found.any() else cells


def _are_among(times: np.ndarray, na_values: tuple[str, ...]) -> np.ndarray:
    """Return which typed times or durations have these spellings, on their own zone's clock.

    An exact time, or a placeholder such as 1970-01-01 or 9999-12-31, is also looked for in UTC. An
    ordinary date is not, since it would then take in some hours of the day beside it.
    """
    seconds, are_durations = typed_seconds(times), times.dtype.kind == "m"
    in_utc, found = na_values, np.zeros(len(seconds), bool)
    with suppress(SrffError):
        if zone := getattr(times, "zone", None):
            found = named_times(seconds + utc_offsets(seconds, zone), na_values)
            in_utc = tuple(text for text in na_values if not _ORDINARY_DATE.fullmatch(text))
    return found | named_times(seconds, in_utc, are_durations)


def named_times(
    clock: np.ndarray, na_values: tuple[str, ...], are_durations: bool = False
) -> np.ndarray:
    """Return which rows `na_values` names. `clock` has each row's seconds."""
    found = np.zeros(len(clock), bool)
    for text in na_values:
        with suppress(WrongOrder):
            moment = (duration(text), 0) if are_durations else instant(text, None)
            if moment and moment[0] is not None:
                found |= (clock // DAY * DAY if _DATE.fullmatch(text) else clock) == moment[0]
    return found


def na_numbers(na_values: tuple[str, ...], dtype: np.dtype) -> np.ndarray:
    """Return those of the values that are numbers, rounded as a column of this dtype has them."""
    texts = [text for text in na_values if numeral(text) or _OTHER_NUMBER.fullmatch(text)]
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        whole = (int(text) for text in texts if text.lstrip("-").isdigit())
        return np.array([value for value in whole if limits.min <= value <= limits.max], dtype)
    with np.errstate(over="ignore"):
        return np.array(texts, np.float64).astype(np.float64 if dtype.kind == "b" else dtype)


def type_option(name: str, stated: str) -> str:
    """Return how a column's type is stated, in Python and on the command line, for a message."""
    return f"types={{{name!r}: {stated!r}}} (--type {shlex.quote(f'{name}={stated}')})"


def na_option(name: str, *values: Any) -> str:
    """Return how a column's missing values are stated, for a message."""
    flag = shlex.quote(f"--na-values={name}={','.join(map(str, values))}")
    shown = ", ".join(text if numeral(text) else repr(text) for text in map(str, values))
    return f"na_values={{{name!r}: [{shown}]}} ({flag})"
