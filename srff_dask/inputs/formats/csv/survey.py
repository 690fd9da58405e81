"""What each column holds, going by the rows at the top of the file."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from srff_dask.inputs.columns import FEWEST_COUNTED, quoted
from srff_dask.inputs.formats.csv import numbers
from srff_dask.inputs.formats.csv.cells import Cutter
from srff_dask.inputs.formats.csv.delimiter import NUMBER_TEXT
from srff_dask.inputs.formats.csv.numbers import are_gaps, as_numbers, matches, tidied
from srff_dask.inputs.formats.csv.records import Records
from srff_dask.tables.kinds import DATE, NUMBER, TEXT, Kind

# Doors of "2", "3", "4" and "5more" are categories. Measurements with a few words are damaged.
_MOST_LEVELS = 12
_FEWEST_ROWS_A_LEVEL = 5
# Taken for text, prices and shares would become categories.
_AMOUNT = re.compile(r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?\d[\d., \xa0]*[$€£¥%]")
_LEADING_ZERO = re.compile(rb"0(?<![\d.+-]0)\d")
_NUMBER_OR_INFINITE = f"(?i)^({NUMBER_TEXT[4:]}|{numbers.INFINITE[4:]})$"


@dataclass(frozen=True)
class Survey:
    """The positions in the file of columns of true and false, and of codes of two letters."""

    booleans: frozenset[int] = frozenset()
    with_codes: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False)
class Top:
    """A kind for each column in use, and its values as far as they are plain, else NaN."""

    kinds: tuple[Kind, ...]
    values: np.ndarray
    survey: Survey

    @property
    def counters(self) -> list[int]:
        """The columns that count the rows."""
        if self.values.shape[1] < FEWEST_COUNTED:
            return []
        with np.errstate(invalid="ignore"):
            counts = (np.diff(self.values) == 1).all(axis=1) & (self.values[:, 0] % 1 == 0)
        return np.flatnonzero(counts).tolist()


def survey_top(cutter: Cutter, raw: bytes, records: Records, keeps_codes: bool = False) -> Top:
    used, text = cutter.layout.table.used, cutter.text(raw, records)
    plain = cutter.typed(text, dict.fromkeys(used, pa.float64()), ".")
    may_have_codes = keeps_codes and _LEADING_ZERO.search(text)
    if plain and not may_have_codes and (values := numbers.plain_values(plain)) is not None:
        return Top((Kind(NUMBER),) * len(used), values, Survey())
    columns, lines = cutter.strings(raw, records, used), records.filled_lines
    written = pa.concat_arrays(columns)
    cells, shape = tidied(written), (len(used), len(lines))
    is_gap = are_gaps(cells).reshape(shape)
    is_number = matches(cells, _NUMBER_OR_INFINITE) & ~matches(cells, f"^({numbers.DATE_OF_DOTS})$")
    is_word = ~(is_number.reshape(shape) | is_gap)
    kinds = [Kind(NUMBER)] * len(used)
    for i in np.flatnonzero(is_word.any(axis=1)).tolist():
        kinds[i] = _kind_with_words(columns[i], is_word[i], is_gap[i], lines)

    def all_of(pattern: str) -> frozenset[int]:
        fits = (matches(written, pattern).reshape(shape) | is_gap).all(axis=1) & ~is_gap.all(axis=1)
        return frozenset(used[i] for i in np.flatnonzero(fits).tolist())

    if may_have_codes:
        has_zeros = matches(cells, r"^0\d+$").reshape(shape)
        for position in all_of(r"^[\s\"]*\d+[\s\"]*$"):
            if has_zeros[position - used.start].any():
                kinds[position - used.start] = Kind(TEXT, detail="codes with leading zeros")
    booleans = all_of(r"(?i)^[\s\"]*(true|false)[\s\"]*$")
    for position in booleans:
        kinds[position - used.start] = Kind(NUMBER, np.dtype(bool), is_nullable=True)
    values = as_numbers(cells, numbers.detect_notation(cells, cutter.layout.delimiter))
    return Top(tuple(kinds), values.reshape(shape), Survey(booleans, all_of("^[A-Z]{2}$")))


def _kind_with_words(
    column: pa.Array, is_word: np.ndarray, is_gap: np.ndarray, lines: np.ndarray
) -> Kind:
    cells, first = np.array(column.to_pylist(), object), int(np.argmax(is_word))
    if 2 * is_word.sum() <= (~is_gap).sum():
        levels, words = set(cells[~is_gap]), Counter(cells[is_word])
        if len(levels) > _MOST_LEVELS or min(words.values()) < _FEWEST_ROWS_A_LEVEL:
            return Kind(NUMBER)
    example = cells[first].strip()
    is_amount = _AMOUNT.fullmatch(example) and len(set(cells)) > _MOST_LEVELS
    what = DATE if numbers.DATE.fullmatch(example) else "amounts with a sign" if is_amount else TEXT
    return Kind(what, detail=f"line {lines[first]} has {quoted(example)}")
