"""This module recognises columns that say nothing about how alike two rows are, such as ids."""

import re
from dataclasses import dataclass

import numpy as np

from srff_dask.io.blocks import number_dtype
from srff_dask.io.cells import DATE, NUMBER, TEXT, UNKNOWN, VECTOR, is_vector, missing_in
from srff_dask.io.columns import is_saved_index
from srff_dask.preprocessing.column import Column, Sampled
from srff_dask.preprocessing.spellings import amount
from srff_dask.preprocessing.stated import TYPES

_ID_NAME = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|uuid|guid|key|index|idx)|id[\W_].*|row[\W_]?(?:number|num|no|id)?)"
    r"|.*[a-z]I[dD]"
)
# An id needs this many sampled values, since fewer may all differ by chance.
_FEWEST_IDS = 20
# A column is an id if a row's value is expected in fewer than this many other rows of the input.
_MOST_EXPECTED_REPEATS = 0.25
# Text is prose from this many words a cell, if most cells differ.
_PROSE_WORDS = 5


@dataclass(frozen=True)
class LeftOut(Column):
    """A `LeftOut` column gives no numbers, and later inputs need not have it."""

    kind = "left out"
    is_used = False
    stated_as = TYPES

    reason: str

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        """Leave out nested cells, unreadable types, empty columns and numeric ids.

        This kind is tried first, since a later one might accept these: `Numbers` would take an id.
        """
        declared, cells = sample.declared, sample.cells
        if declared.what == VECTOR:
            return None
        if cells.ndim > 1 or (sample.holds_objects and _has_nested_cells(cells)):
            return cls("lists or records")
        if not sample.holds_objects and declared.what not in (NUMBER, TEXT, DATE, UNKNOWN):
            return cls(declared.what)
        if not (sample.words if sample.holds_objects else (~missing_in(cells)).any()):
            return cls("empty")
        is_guessed = sample.stated_type is None
        if is_guessed and is_named_as_id(sample.name) and _are_distinct_whole_numbers(sample):
            return cls("an id")
        return None

    def describe(self) -> str:
        return self.reason


class Unshared(LeftOut):
    """This kind leaves out text whose values seldom repeat, as an id or as free text.

    Its `fit` returns a plain `LeftOut`. It is a class of its own so that `KINDS` can try it later,
    once numbers, times and usable text have been recognised.
    """

    stated_as = ()

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        counts = np.array(list(sample.words.values()), float)
        n = counts.sum()
        if n < _FEWEST_IDS or len(counts) < n / 2:
            return None
        if np.mean([len(text.split()) for text in sample.words]) >= _PROSE_WORDS:
            return LeftOut("free text")
        n_in_input = sample.n_rows * n / len(sample.cells)
        # This is the chance that two rows have the same value, times the number of other rows.
        expected_repeats = counts @ (counts - 1) / (n * (n - 1)) * (n_in_input - 1)
        return LeftOut("an id") if expected_repeats < _MOST_EXPECTED_REPEATS else None


def is_named_as_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name)) or is_saved_index(name)


def _has_nested_cells(cells: np.ndarray) -> bool:
    """Return whether some cell is a list, an array, a dict or a set."""
    others = (cell for cell in cells.tolist() if type(cell) is not str)
    return any(is_vector(cell) or isinstance(cell, dict | set) for cell in others)


def _are_distinct_whole_numbers(sample: Sampled) -> bool:
    if sample.holds_objects:
        values = np.array([amount(text) for text in sample.words], float)
        is_distinct = max(sample.words.values()) == 1
    elif number_dtype(sample.cells.dtype) is not None:
        values = np.ma.getdata(sample.cells)[~missing_in(sample.cells)]
        is_distinct = len(np.unique(values)) == len(values)
    else:
        return False
    return is_distinct and len(values) >= _FEWEST_IDS and bool((values % 1 == 0).all())
