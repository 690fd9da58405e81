"""Numbers, typed or as text: centred, scaled and clipped, with gaps filled and marked."""

import re
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from srff_dask.errors import tell
from srff_dask.io.blocks import BAD_VALUE_REMEDY, number_dtype, unmasked
from srff_dask.io.cells import NUMBER, TEXT, UNKNOWN, is_gap, is_number
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.preprocessing.column import (
    FAR_OUT,
    GAP_MARK,
    LINE,
    Column,
    Place,
    Quantity,
    Sampled,
    centre_and_spread,
    gaps_described,
    inverse,
    scaled,
)
from srff_dask.preprocessing.spellings import amount, distinct_cells, has_leading_zeros

_NINES = re.compile(r"-?9{2,}(\.(0|9+))?")
# A sentinel lies this many times the range of the other values away from the nearest of them.
_FAR = 2.0
_FEWEST_OTHERS = 3

# Text with a few stray words is still numbers, unless it has as few values as a rating has.
_LEAST_SHARE = 0.95
_MOST_RATINGS = 12
# More cells than this, and none a number, are another column rather than a few strays.
_MOST_STRAYS_ALONE = 10


def is_all_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.1f}"))


def find_sentinels(values: np.ndarray) -> tuple[float, ...]:
    """Those at either end of these finite values that are all nines and far out."""
    if not len(values) or not any(map(is_all_nines, (values.min(), values.max()))):
        return ()
    distinct = np.unique(values)
    ends = [float(v) for side in (distinct, distinct[::-1]) for v in takewhile(is_all_nines, side)]
    others = distinct[~np.isin(distinct, ends)]
    if len(others) < _FEWEST_OTHERS:
        return ()
    # Among prices such as 19.99 and 29.99, 99.99 is one more.
    if all(f"{value:.7g}".endswith("9") for value in others[-10:]):
        ends = [end for end in ends if end < 0]
    reach = _FAR * (others[-1] - others[0])
    return tuple(end for end in ends if not others[0] - reach < end < others[-1] + reach)


@dataclass(frozen=True)
class Numbers(Column):
    """`sentinels` are read as gaps. A `spread` of 0 is that of a constant, which has no effect."""

    kind = "numbers"

    centre: float
    spread: float
    fill: float
    gap_share: float = 0.0
    sentinels: tuple[float, ...] = ()
    has_decimal_comma: bool = False

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        if sample.is_categorical or sample.cells.ndim > 1:
            return None
        has_comma = False
        if sample.holds_objects:
            if (found := _decimal_comma_if_numbers(sample)) is None:
                return None
            has_comma = found
        elif number_dtype(sample.cells.dtype) is None or sample.declared.is_category:
            return None
        values = _values(sample.cells, sample.place, has_comma)
        if sentinels := find_sentinels(values[np.isfinite(values)]):
            tell(
                f"column {sample.place.label} holds {_shown(sentinels)}, far from its other "
                "values, which is read as a gap; if it is a real value, rescale the column"
            )
            values = np.where(np.isin(values, sentinels), np.nan, values)
        return cls.fitted_to(values, sample, sentinels=sentinels, has_decimal_comma=has_comma)

    @classmethod
    def fitted_to(cls, values: np.ndarray, sample: Sampled, **fields: Any) -> Column | None:
        if not (present := values[np.isfinite(values)]).size:
            return None
        centre, spread = centre_and_spread(present)
        fill = float(np.sum(present / len(present))) if sample.fills_with_mean else centre
        return cls(centre, spread, fill, 1 - len(present) / len(values), **fields)

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return (Quantity("", LINE),)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        values = _values(cells, place, self.has_decimal_comma)
        if self.sentinels:
            values = np.where(np.isin(values, self.sentinels), np.nan, values)
        for end in (np.fmin.reduce(values), np.fmax.reduce(values)) if len(values) else ():
            if np.isinf(end):
                row = int(np.isinf(values).argmax())
                raise place.bad_row(row, f"is infinite; {BAD_VALUE_REMEDY}")
            if abs(end - self.centre) > FAR_OUT * self.spread > 0 and is_all_nines(end):
                tell(
                    f"column {place.label} holds {_shown((end,))}, far from its usual values; "
                    "if that stands for a gap, empty those cells"
                )
        return values[:, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return ("", GAP_MARK) if self.gap_share else ("",)

    @property
    def n_scaled(self) -> int:
        return 1

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        is_missing = np.isnan(readings)
        imputed = np.where(is_missing, self.fill, readings)
        out[:, :1] = scaled(imputed, self.centre, self.spread, is_scaled)
        out[:, 1:] = is_missing

    @property
    def scaling(self) -> tuple[float, float, bool] | None:
        needs_more = bool(self.sentinels or self.gap_share or not self.spread)
        return None if self.reads_text else (self.centre, inverse(self.spread), needs_more)

    def describe(self) -> str:
        text = f"median {self._amount(self.centre)}, spread {self._amount(self.spread)}"
        if not self.spread:
            text = f"always {self._amount(self.centre)}, so its value has no effect"
        if self.sentinels:
            text += f"; {_shown(self.sentinels)} {'are gaps' if self.sentinels[1:] else 'is a gap'}"
        return text + gaps_described(self.gap_share)

    def _amount(self, value: float) -> str:
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def _shown(values: tuple[float, ...]) -> str:
    return " and ".join(f"{value:.15g}" for value in values)


def _decimal_comma_if_numbers(sample: Sampled) -> bool | None:
    """Whether these objects are numbers with a decimal comma. None if they are no numbers."""
    if sample.declared.what in (NUMBER, UNKNOWN) and all(
        is_number(cell) or is_gap(cell) for cell in distinct_cells(sample.cells)[0]
    ):
        return False
    words = sample.words
    if sample.declared.what not in (NUMBER, TEXT, UNKNOWN) or sample.declared.is_category:
        return None
    if not words or (sample.declared.what == TEXT and has_leading_zeros(words)):
        return None
    allowed = (1 - _LEAST_SHARE) * sum(words.values()) if len(words) > _MOST_RATINGS else 0
    strays = [_count_strays(words, has_comma, allowed) for has_comma in (False, True)]
    return strays[1] < strays[0] if min(strays) <= allowed else None


def _count_strays(words: dict[str, int], has_decimal_comma: bool, enough: float) -> int:
    strays = 0
    for text, count in words.items():
        if amount(text, has_decimal_comma) is None and (strays := strays + count) > enough:
            break
    return strays


def _values(cells: np.ndarray, place: Place, has_decimal_comma: bool) -> np.ndarray:
    if cells.ndim == 1 and number_dtype(cells.dtype) is not None:
        return unmasked(cells.astype(np.float64, copy=False))
    if cells.ndim > 1 or cells.dtype.kind not in "OUST":
        raise place.bad_row(0, f"holds {quoted(str(cells[0]))}, not a number; convert it")
    distinct, owners = distinct_cells(cells)
    found = [_value(cell, has_decimal_comma) for cell in distinct]
    strays = [name_of(cell) for cell, value in zip(distinct, found, strict=True) if value is None]
    return strays_as_gaps(np.array(found, np.float64)[owners], strays, "a number", place)


def _value(cell: Any, has_decimal_comma: bool) -> float | None:
    if isinstance(cell, str | bytes):
        return amount(name_of(cell), has_decimal_comma)
    return np.nan if is_gap(cell) else float(cell) if is_number(cell) else None


def strays_as_gaps(values: np.ndarray, strays: list[str], what: str, place: Place) -> np.ndarray:
    """The values, in which these cells are NaN, after saying so."""
    if len(strays) > _MOST_STRAYS_ALONE and np.isnan(values).all():
        remedy = "give the column as the rule was fitted on it"
        raise place.bad_row(0, f"holds text such as {quoted(strays[0])}, not {what}; {remedy}")
    if strays:
        tell(
            f"column {place.label} holds {listed(sorted(strays)[:3])} where {what} is expected, "
            "which is read as a gap; mend those cells if they mean something else"
        )
    return values
