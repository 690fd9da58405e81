"""A few categories: a column of zeros and ones for each."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srff_dask.columns.column import (
    GAP_MARK,
    LABEL,
    Column,
    Place,
    Reading,
    Sampled,
    gaps_described,
)
from srff_dask.columns.words import folded, is_gap_word
from srff_dask.tables.categories import look_up, spellings, tell_if_foreign
from srff_dask.tables.labels import quoted

MOST_CATEGORIES = 64
_SHOWN = 3


@dataclass(frozen=True)
class Categories(Column):
    """A reading is a position in `values`, or their number for a value that is none of them."""

    kind = "categories"
    reads_text = True

    values: tuple[str, ...]
    gap_share: float = 0.0

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        found = [text for text in sample.counts if text]
        if len(found) > MOST_CATEGORIES:
            return None
        # A CSV's cells lose their padding, so it counts only where it tells two values apart.
        bare = Counter(text.strip() for text in found)
        values = sorted(text.strip() if bare[text.strip()] == 1 else text for text in found)
        return cls(tuple(values), sample.counts.get(None, 0) / len(sample.cells))

    @property
    def readings(self) -> tuple[Reading, ...]:
        return (Reading("", LABEL),)

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int], float]:
        """By spelling, by folded spelling, and for a gap."""
        exact = {text: code for code, text in enumerate(self.values)}
        loose = {folded(text): code for text, code in reversed(exact.items())}
        # One reader keeps NA as a word where another makes it a gap.
        words = [code for text, code in exact.items() if is_gap_word(text)]
        return exact, loose, words[0] if len(words) == 1 and not self.gap_share else np.nan

    def _code(self, text: str | None) -> float:
        exact, loose, gap = self._codes
        if text is None or text.isspace():
            return gap
        code = exact.get(text, exact.get(text.strip()))
        if code is None and (code := loose.get(folded(text))) is None:
            return gap if is_gap_word(text) else len(self.values)
        return code

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        found, owners = spellings(cells)
        codes = np.array(list(map(self._code, found)), np.float64)
        if (unseen := np.flatnonzero(codes == len(self.values))).size:
            # They may be numbers or dates that another type spells differently.
            again = look_up(np.array([found[i] for i in unseen], object), self.values)[0]
            codes[unseen[again >= 0]] = again[again >= 0]
            if not (codes < len(self.values)).any():
                tell_if_foreign(cells[~np.isnan(codes[owners])], place.label, self.values)
        return codes[owners, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        marks = (GAP_MARK,) if self.gap_share else ()
        return (*(f"={value}" for value in self.values), *marks)

    def numbers(self, readings: np.ndarray, is_scaled: bool = True) -> np.ndarray:
        marks = (np.arange(len(self.values))[:, None] == readings.T).T
        return np.column_stack([marks, np.isnan(readings)]) if self.gap_share else marks

    def describe(self) -> str:
        shown = ", ".join(quoted(value[:20]) for value in self.values[:_SHOWN])
        more = ", ..." if len(self.values) > _SHOWN else ""
        return f"{len(self.values)}: {shown}{more}" + gaps_described(self.gap_share, "marked")
