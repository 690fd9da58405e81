"""This module centres, scales, clips and imputes numbers, typed or as text, and their vectors.

A sentinel is a number, such as -9999, that stands for a missing value. A stray is a cell that
cannot be parsed, such as a word among numbers.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from srff_dask.errors import tell
from srff_dask.io.blocks import BAD_VALUE_REMEDY, number_dtype, unmasked
from srff_dask.io.cells import DATE, NUMBER, TEXT, UNKNOWN, VECTOR, is_missing_cell, is_number
from srff_dask.io.columns import listed, name_of, numeral, quoted
from srff_dask.preprocessing.column import (
    FAR_OUT,
    LINE,
    MISSING_MARK,
    Column,
    Place,
    Quantity,
    Sampled,
    centre_and_spread,
    imputed,
    inverse,
    missing_described,
    write_measured,
)
from srff_dask.preprocessing.kinds.unprepared import as_numbers
from srff_dask.preprocessing.spellings import amount, distinct_cells, has_leading_zeros, spelling
from srff_dask.preprocessing.stated import na_option, type_option, without_values

_NINES = re.compile(r"-?9{2,}(\.(0|9+))?")
# A sentinel lies this many times the range of the other values away from the nearest of them.
_FAR = 2.0
# If it is the only negative value it may be this near, since no measurement has its sign.
_FAR_IF_NEGATIVE = 0.25
# Fewer other values than this have no range to speak of.
_FEWEST_OTHERS = 3
# A sentinel that is not all nines must occur this often, since fewer repeats may be chance.
_FEWEST_REPEATS = 5
# It must also occur this many times as often as the nearest other value.
_REPEATS_OVER_NEAREST = 3
# Scaling in one pass notices `MISSING_READING` only because it lies beyond `FAR_OUT`. That is
# certain below this spread, so a column with a larger one is always read by itself.
_LARGEST_ONE_PASS_SPREAD = 1e30
# From here on, a float64 cannot hold every whole number.
_LARGEST_EXACT = 2.0**53

# Text still counts as numbers, or as times, if this share of its cells can be parsed.
LEAST_SHARE = 0.95
# A column with at most this many distinct values may be a rating. It is not guessed to be numbers
# if it has a stray, and `far_repeated_value` passes over it.
_MOST_RATINGS = 12
# A block with more distinct strays than this and no valid value is refused, as the wrong column.
_MOST_STRAYS_WITHOUT_VALUES = 10


def is_all_nines(value: float) -> bool:
    """Return whether the value is written like 99, -9999 or 999.9."""
    return bool(_NINES.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.1f}"))


def find_sentinels(values: np.ndarray) -> tuple[float, ...]:
    """Return the finite values that are all nines, and far below or above all the others."""
    if not len(values) or not any(map(is_all_nines, (values.min(), values.max()))):
        return ()
    distinct = np.unique(values)
    ends = [float(v) for side in (distinct, distinct[::-1]) for v in takewhile(is_all_nines, side)]
    others = distinct[~np.isin(distinct, ends)]
    # If the largest other values all end in 9, as prices do, then 99.99 is one more price.
    if all(f"{value:.7g}".endswith("9") for value in others[-10:]):
        ends = [end for end in ends if end < 0]
    return tuple(end for end in ends if is_far_from(others, end))


def is_far_from(others: np.ndarray, value: float) -> bool:
    """Return whether the value lies far outside the range of these sorted, distinct values."""
    if len(others) < _FEWEST_OTHERS:
        return False
    reach = _FAR * (others[-1] - others[0])
    return not others[0] - reach < value < others[-1] + reach


def far_repeated_value(values: np.ndarray) -> float | None:
    """Return the smallest or largest of finite values if it looks like a sentinel, such as -200.

    It must repeat, since the end of a long tail seldom does. Its distance to the nearest other
    value must be large beside the others' range, from their 5th to their 95th percentile. Zero
    never counts, since it is a usual amount.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _MOST_RATINGS:
        return None
    for end, nearest, others in (0, 1, values > distinct[0]), (-1, -2, values < distinct[-1]):
        low, high = np.quantile(values[others], [0.05, 0.95])
        factor = _FAR_IF_NEGATIVE if distinct[end] < 0 <= distinct[1] else _FAR
        is_far = abs(distinct[end] - distinct[nearest]) > factor * (high - low) > 0
        fewest = max(_FEWEST_REPEATS, _REPEATS_OVER_NEAREST * counts[nearest])
        if is_far and distinct[end] and counts[end] >= fewest:
            return float(distinct[end])
    return None


@dataclass(frozen=True)
class Numbers(Column):
    """This column maps x to z / √(1 + z²/9), z = (x − centre) / spread, and imputes `fill`.

    `sentinels` count as missing. They are guessed unless the column `has_na_values` that were
    stated. A `spread` of 0 is that of a constant, which has no effect.
    """

    kind = "numbers"
    stated_as = ("number",)
    newer_fields = ("has_na_values",)
    is_number = True
    readings = (Quantity("", LINE),)
    n_scaled = 1

    centre: float
    spread: float
    fill: float
    gap_share: float = 0.0
    sentinels: tuple[float, ...] = ()
    has_decimal_comma: bool = False
    has_na_values: bool = False

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        is_typed, is_guessed = number_dtype(sample.cells.dtype) is not None, not sample.stated_type
        has_comma = _decimal_comma_if_numbers(sample) if sample.holds_objects else False
        if sample.cells.ndim > 1 or has_comma is None or not (is_typed or sample.holds_objects):
            return None
        values = cell_values(sample.cells, sample.place, has_comma)
        is_category = sample.declared.is_category and is_typed
        if is_guessed and (is_category or _are_codes(sample, values)):
            return None
        sentinels = () if sample.has_na_values else _guess_sentinels(values, sample)
        values = np.where(np.isin(values, sentinels), np.nan, values)
        fields = {"has_decimal_comma": has_comma, "has_na_values": sample.has_na_values}
        return cls.fitted_to(values, sample, sentinels=sentinels, **fields)

    @classmethod
    def fitted_to(cls, values: np.ndarray, sample: Sampled, **fields: Any) -> Column | None:
        """Return the column for the sample's parsed `values`; None if all are missing."""
        if not (present := values[np.isfinite(values)]).size:
            return None
        centre, spread = centre_and_spread(present)
        fill = float(np.sum(present / len(present))) if sample.fills_with_mean else centre
        return cls(centre, spread, fill, 1 - len(present) / len(values), **fields)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        values = cell_values(cells, place, self.has_decimal_comma)
        if self.sentinels:
            values = np.where(np.isin(values, self.sentinels), np.nan, values)
        for end in (np.fmin.reduce(values), np.fmax.reduce(values)) if len(values) else ():
            if np.isinf(end):
                row = int(np.isinf(values).argmax())
                raise place.bad_row(row, f"is infinite; {BAD_VALUE_REMEDY}")
            is_far = abs(end - self.centre) > FAR_OUT * self.spread > 0
            if is_far and is_all_nines(end) and not self.has_na_values:
                tell(
                    f"column {place.label} holds {_shown((end,))}, far from its usual values; "
                    "if it stands for a missing value, fit the rule with "
                    f"{na_option(place.name, _shown((end,)))}"
                )
        return values[:, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return ("", MISSING_MARK) if self.gap_share else ("",)

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        values = imputed(readings, self.fill, marks=out[:, 1:])
        write_measured(out[:, :1], values, self.centre, self.spread, is_scaled)

    @property
    def scaling(self) -> tuple[float, float, bool] | None:
        has_usual_spread = 0 < self.spread < _LARGEST_ONE_PASS_SPREAD
        needs_own_pass = bool(self.sentinels or self.gap_share or not has_usual_spread)
        return None if self.reads_text else (self.centre, inverse(self.spread), needs_own_pass)

    def describe(self) -> str:
        text = f"median {self._amount(self.centre)}, spread {self._amount(self.spread)}"
        if not self.spread:
            text = f"always {self._amount(self.centre)}, so its value has no effect"
        if self.sentinels:
            text += f"; {_shown(self.sentinels)} as missing"
        return text + missing_described(self.gap_share)

    def _amount(self, value: float) -> str:
        """Return a value as `describe` shows it."""
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


@dataclass(frozen=True)
class Vectors(Column):
    """This column holds a vector in each cell, whose items share one scale to keep its geometry.

    For w items, the spread is ‖the items' spreads‖ / w^¼. Their scaled variances then add up to
    about √w, so in a distance the vector counts as √w columns, rather than as 1 or as w.
    """

    kind = "vectors"

    centres: tuple[float, ...]
    spread: float
    gap_share: float = 0.0

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        if sample.declared.what != VECTOR:
            return None
        width = sample.declared.width
        values = cls((0.0,) * width, 0.0).read(sample.cells, sample.place)
        present = (item[~np.isnan(item)] for item in values.T)
        centres, spreads = zip(
            *(centre_and_spread(item) if item.size else (0.0, 0.0) for item in present), strict=True
        )
        spread = float(np.linalg.norm(spreads) / width**0.25)
        return cls(centres, spread, float(np.isnan(values).any(axis=1).mean()))

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return tuple(Quantity(f"[{item}]", LINE) for item in range(len(self.centres)))

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        values = as_numbers(cells, len(self.centres), place).astype(np.float64)
        if (is_infinite := np.isinf(values).any(axis=1)).any():
            raise place.bad_row(int(is_infinite.argmax()), f"is infinite; {BAD_VALUE_REMEDY}")
        return values

    @property
    def suffixes(self) -> tuple[str, ...]:
        items = tuple(reading.suffix for reading in self.readings)
        return (*items, MISSING_MARK) if self.gap_share else items

    @property
    def n_scaled(self) -> int:
        return len(self.centres)

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        width = len(self.centres)
        values = imputed(readings, self.centres, marks=out[:, width:])
        write_measured(out[:, :width], values, self.centres, self.spread, is_scaled)

    def describe(self) -> str:
        return f"{len(self.centres):,} items on one scale" + missing_described(self.gap_share)


def _shown(values: tuple[float, ...]) -> str:
    """Return the values for a message, with the shorter digits of a float32 where they fit one."""
    digits = (np.float32(v) if abs(v) < 1e7 and float(np.float32(v)) == v else v for v in values)
    return " and ".join(str(value).removesuffix(".0") for value in digits)


def _guess_sentinels(values: np.ndarray, sample: Sampled) -> tuple[float, ...]:
    """Return the sentinels to read as missing, and warn of them and of other suspect values.

    Only values of all nines are read as missing, and not even those if `na_values` was stated.
    """
    place, finite = sample.place, values[np.isfinite(values)]
    nines = find_sentinels(finite)
    repeated = far_repeated_value(finite[~np.isin(finite, nines)])
    sentinels, suspects = ((), nines) if sample.shares_na_values else (nines, ())
    if sentinels:
        tell(
            f"column {place.label} holds {_shown(sentinels)}, far from its other values, which "
            f"is read as missing; if it is a real value, give {na_option(place.name)}"
        )
    if suspects := suspects if repeated is None else (*suspects, repeated):
        share = np.isin(values, suspects).mean()
        codes = (_shown((code,)) for code in (*sentinels, *suspects))
        tell(
            f"column {place.label} holds {_shown(suspects)} in {share:.1%} of "
            "rows, far from its other values, and it is read as a number; if it stands for a "
            f"missing value, give {na_option(place.name, *codes)}, and if not, "
            f"{na_option(place.name)}"
        )
    return sentinels


def _are_codes(sample: Sampled, values: np.ndarray) -> bool:
    """Return whether the cells are long integer codes, which a float64 would merge.

    That is so if some differ only in digits that it loses, and each occurs twice on average.
    """
    if sample.cells.dtype.kind == "f" or not (abs(values) >= _LARGEST_EXACT).any():
        return False
    n_exact = len({numeral(text.strip()) or text for text in sample.words})
    return len(np.unique(values[~np.isnan(values)])) < n_exact <= sum(sample.words.values()) / 2


def _decimal_comma_if_numbers(sample: Sampled) -> bool | None:
    """Return whether these numbers have a decimal comma, or None if they are not numbers."""
    if sample.declared.what in (NUMBER, UNKNOWN) and all(
        is_number(cell) or is_missing_cell(cell) for cell in distinct_cells(sample.cells)[0]
    ):
        return False
    words = sample.words
    is_stated, what = sample.stated_type is not None, sample.declared.what
    are_codes = sample.declared.is_category or (what == TEXT and has_leading_zeros(words))
    if not words or not (is_stated or (what != DATE and not are_codes)):
        return None
    may_stray = is_stated or len(words) > _MOST_RATINGS
    allowed = (1 - LEAST_SHARE) * sum(words.values()) if may_stray else 0
    # A cell that is a number already says nothing about the mark in the text beside it.
    numbers = {spelling(cell) for cell in distinct_cells(sample.cells)[0] if is_number(cell)}
    words = {text: count for text, count in words.items() if text not in numbers}
    strays = [_count_strays(words, has_comma, allowed) for has_comma in (False, True)]
    has_comma = strays[1] < strays[0] or (strays[1] == strays[0] and sample.decimal == ",")
    return has_comma if min(strays) <= allowed else None


def _count_strays(words: dict[str, int], has_decimal_comma: bool, enough: float) -> int:
    """Return how many cells are not numbers. Counting stops once that exceeds `enough`."""
    strays = 0
    for text, count in words.items():
        if amount(text, has_decimal_comma) is None and (strays := strays + count) > enough:
            break
    return strays


def cell_values(cells: np.ndarray, place: Place, has_decimal_comma: bool = False) -> np.ndarray:
    """Return typed or spelt numbers in float64, with NaN for missing values."""
    if cells.ndim == 1 and number_dtype(cells.dtype) is not None:
        return unmasked(cells.astype(np.float64, copy=False))
    if cells.ndim > 1 or cells.dtype.kind not in "OUST":
        raise place.bad_row(0, f"holds {quoted(str(cells[0]))}, not a number; convert it")
    if place.decimal not in (None, "," if has_decimal_comma else "."):
        _warn_if_ambiguous(cells, place, has_decimal_comma)
    values = parsed(cells, partial(_value, has_decimal_comma), "a number", place)
    return unmasked(without_values(values, place.na_values))


def _warn_if_ambiguous(cells: np.ndarray, place: Place, has_decimal_comma: bool) -> None:
    """Warn of text such as "1,859 €" in a file whose decimal mark is not the fitted column's.

    The column's mark holds, so that no cell's value depends on the other rows of its block. There
    is no warning if some cell, such as "$1,200.50", shows that mark to be right.
    """
    texts = [cell for cell in distinct_cells(cells)[0] if isinstance(cell, str)]
    example = None
    for text in texts:
        own, other = amount(text, has_decimal_comma), amount(text, not has_decimal_comma)
        if own is not None and other is None:
            return
        if own is not None and own != other and not np.isnan(own):
            example = example or f"{quoted(text)}, which is read as {own:.10g}"
    if example:
        tell(
            f"column {place.label} holds text such as {example}, though the file's decimal mark is "
            f"{place.decimal!r}; if that is wrong, write plain numbers, or fit on this file with "
            f"--decimal {place.decimal}"
        )


def parsed(cells: np.ndarray, parse: Callable[[Any], float | None], what: str, place: Place) -> Any:
    """Return each cell's value, parsing each distinct one once.

    `parse` gives None for a stray, which becomes NaN. `what`, such as "a number", is for messages.
    """
    distinct, owners = distinct_cells(cells)
    found = list(map(parse, distinct))
    strays = [name_of(cell) for cell, value in zip(distinct, found, strict=True) if value is None]
    return strays_as_missing(np.array(found, np.float64)[owners], strays, what, place)


def _value(has_decimal_comma: bool, cell: Any) -> float | None:
    """Return the number in a cell, NaN for a missing cell, and None for a stray."""
    if isinstance(cell, str | bytes):
        return amount(cell if type(cell) is str else name_of(cell), has_decimal_comma)
    return np.nan if is_missing_cell(cell) else float(cell) if is_number(cell) else None


def strays_as_missing(values: np.ndarray, strays: list[str], what: str, place: Place) -> np.ndarray:
    """Warn of the `strays`, and return the `values`, in which they are already NaN.

    Many strays without any valid value are an error instead.
    """
    if len(strays) > _MOST_STRAYS_WITHOUT_VALUES and np.isnan(values).all():
        remedy = "give the column as the rule was fitted on it, with the same decimal mark"
        raise place.bad_row(0, f"holds text such as {quoted(strays[0])}, not {what}; {remedy}")
    if strays:
        tell(
            f"column {place.label} holds {listed(sorted(strays)[:3])} where {what} is expected, "
            f"which is read as missing; if it is, give {na_option(place.name, min(strays))}, "
            f"and if not, mend those cells or give {type_option(place.name, 'category')}"
        )
    return values
