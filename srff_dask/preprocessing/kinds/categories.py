"""Categorical columns: one-hot if they have few values, and hashed if they have many.

Each value gets a code of signs from its hash. Two rows are then at distance 0 if they share the
value, and otherwise about as far apart as with a column for each category.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import blake2b

import numpy as np

from srff_dask.io.cells import is_missing_word
from srff_dask.io.columns import quoted
from srff_dask.preprocessing.column import (
    GAP_MARK,
    LABEL,
    Column,
    Place,
    Quantity,
    Sampled,
    gaps_described,
)
from srff_dask.preprocessing.spellings import (
    folded,
    look_up,
    spellings,
    tell_if_foreign,
)

MOST_CATEGORIES = 64
_SHOWN = 3

_WIDTH = 32
# A float64 holds a hash of this length exactly.
_HASH_BYTES = 6


@dataclass(frozen=True)
class Categories(Column):
    """A reading is a position in `values`, or their number for a value that is none of them."""

    kind = "categories"
    stated_as = ("category",)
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
    def readings(self) -> tuple[Quantity, ...]:
        return (Quantity("", LABEL),)

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int], float]:
        """By spelling, by folded spelling, and for a gap."""
        exact = {text: code for code, text in enumerate(self.values)}
        loose = {folded(text): code for text, code in reversed(exact.items())}
        # One reader keeps NA as a word where another makes it a gap.
        words = [code for text, code in exact.items() if is_missing_word(text)]
        return exact, loose, words[0] if len(words) == 1 and not self.gap_share else np.nan

    def _code(self, text: str | None) -> float:
        exact, loose, gap = self._codes
        if text is None or text.isspace():
            return gap
        code = exact.get(text, exact.get(text.strip()))
        if code is None and (code := loose.get(folded(text))) is None:
            return gap if is_missing_word(text) else len(self.values)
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

    @property
    def categories(self) -> tuple[str, ...]:
        return self.values

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        out[:, : len(self.values)] = (np.arange(len(self.values))[:, None] == readings.T).T
        out[:, len(self.values) :] = np.isnan(readings)

    def describe(self) -> str:
        shown = ", ".join(quoted(value[:20]) for value in self.values[:_SHOWN])
        more = ", ..." if len(self.values) > _SHOWN else ""
        return f"{len(self.values)}: {shown}{more}" + gaps_described(self.gap_share, "marked")


@dataclass(frozen=True)
class ManyCategories(Column):
    """A reading is the hash of a folded spelling, or of the exact one if it is `told_apart`."""

    kind = "many categories"
    stated_as = ("category", "text")
    reads_text = True

    n_seen: int
    gap_share: float = 0.0
    told_apart: tuple[str, ...] = ()

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        found = {text.strip() for text in sample.counts if text}
        twins = Counter(map(folded, found))
        told_apart = sorted(text for text in found if twins[folded(text)] > 1)
        return cls(len(found), sample.counts.get(None, 0) / len(sample.cells), tuple(told_apart))

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return (Quantity("", LABEL),)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        found, owners = spellings(cells)
        exact = set(self.told_apart)
        bare = ((text or "").strip() for text in found)
        hashes = [(_hash(t) if t in exact else _folded_hash(t)) if t else np.nan for t in bare]
        return np.array(hashes, np.float64)[owners, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"#{bit}" for bit in range(_WIDTH))

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        hashes = np.where(np.isnan(readings), _hash(""), readings).astype("<i8")
        # Bit after bit in memory, as a prepared block is laid out, and each byte from its top.
        octets = np.ascontiguousarray(hashes.view(np.uint8)[:, : _WIDTH // 8].T)
        is_set = octets[:, None] & (128 >> np.arange(8, dtype=np.uint8))[:, None] != 0
        signs = 2 * is_set.view(np.int8).reshape(_WIDTH, -1) - 1
        np.multiply(signs, out.dtype.type(1 / np.sqrt(_WIDTH)), out=out.T)

    def describe(self) -> str:
        return f"{self.n_seen:,} seen, hashed" + gaps_described(self.gap_share, "as one more")


# Block after block holds much the same values.
@lru_cache(maxsize=2**16)
def _folded_hash(text: str) -> int:
    return _hash(folded(text))


def _hash(text: str) -> int:
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "little")
