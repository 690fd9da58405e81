"""A categorical column is one-hot encoded if it has few values, and hashed if it has many."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from srff_dask.io.cells import is_missing_word
from srff_dask.io.columns import numeral, quoted
from srff_dask.preprocessing.column import (
    MISSING_MARK,
    Column,
    Place,
    Sampled,
    missing_described,
)
from srff_dask.preprocessing.spellings import (
    folded,
    look_up,
    spellings,
    tell_if_foreign,
)

# A column with more categories than this is hashed.
MOST_CATEGORIES = 64
# A description lists this many categories.
_SHOWN = 3

# `ManyCategories` turns this many bits of a hash into signs.
_WIDTH = 32
# A float64 holds a hash of this length exactly.
_HASH_BYTES = 6
# A hash travels as two halves, which a float32 holds exactly. Each is divided by this, its range.
_HALF_HASH = 2.0 ** (4 * _HASH_BYTES)
# The kernel treats a hashed category as a one-hot vector of this length, rather than of 1. A rule
# cannot tell so many categories apart exactly, and at length 1 that would be most of its error.
HASH_LENGTH = 0.5
# A category with this share of the rows also gets a one-hot column, of height √(1 − HASH_LENGTH²),
# which brings its length to 1.
_ONE_HOT_SHARE = 0.05
# A rule of 4,096 features has slots for about this many.
_LARGEST_VOCABULARY = 3072


@dataclass(frozen=True)
class Categories(Column):
    """This column is one-hot. Its reading is an index into `values`, or their count if unseen."""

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
        # A CSV's reader strips cells, so padding is kept only where it tells two values apart.
        stripped = Counter(text.strip() for text in found)
        values = sorted(text.strip() if stripped[text.strip()] == 1 else text for text in found)
        return cls(tuple(values), sample.counts.get(None, 0) / len(sample.cells))

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int], float]:
        """Return the codes by exact and by folded spelling, and the code of a missing value."""
        exact = {text: code for code, text in enumerate(self.values)}
        loose = {folded(text): code for text, code in reversed(exact.items())}
        # One reader keeps NA as a word where another makes it a missing value. So if the sample had
        # one such word and no missing cell, a missing value gets that word's code.
        words = [code for text, code in exact.items() if is_missing_word(text)]
        return exact, loose, words[0] if len(words) == 1 and not self.gap_share else np.nan

    def _code(self, text: str | None) -> float:
        """Return the reading of one spelling: exact if possible, then stripped, then folded."""
        exact, loose, missing = self._codes
        if text is None or text.isspace():
            return missing
        code = exact.get(text, exact.get(text.strip()))
        if code is None and (code := loose.get(folded(text))) is None:
            return missing if is_missing_word(text) else len(self.values)
        return code

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        found, owners = spellings(cells)
        codes = np.array(list(map(self._code, found)), np.float64)
        if (unseen := np.flatnonzero(codes == len(self.values))).size:
            # They may be numbers or dates that another type spells differently.
            again = look_up(np.array([found[i] for i in unseen], object), self.values)[0]
            codes[unseen[again >= 0]] = again[again >= 0]
            if not (place.is_checked or (codes < len(self.values)).any()):
                tell_if_foreign(cells[~np.isnan(codes[owners])], place.label, self.values)
        return codes[owners, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        marks = (MISSING_MARK,) if self.gap_share else ()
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
        return f"{len(self.values)}: {shown}{more}" + missing_described(self.gap_share, "marked")


@dataclass(frozen=True)
class ManyCategories(Column):
    """This column's reading is a hash of the cell's `folded` spelling.

    Its numbers are 32 bits of the hash, as ±1/√32, so two different values lie about as far apart
    as one-hot rows do. Models and drift tests use it so, and so did the rules of format 3. A newer
    rule for a kernel uses `Vocabulary`.

    Attributes:
        n_seen: the number of distinct values in the sample.
        told_apart: sampled spellings that folding would merge. They are hashed unfolded.
        are_codes: the sample held numbers such as 250.1 and 250.10, so no number is folded.
    """

    kind = "many categories"
    stated_as = ("category",)
    newer_fields = ("are_codes",)
    reads_text = True

    n_seen: int
    gap_share: float = 0.0
    told_apart: tuple[str, ...] = ()
    are_codes: bool = False

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        found = {text.strip() for text in sample.counts if text}
        n_spellings = Counter(map(folded, found))
        told_apart = sorted(text for text in found if n_spellings[folded(text)] > 1)
        are_codes = any(
            numeral(text) and not text.endswith(".0") and text != folded(text)
            for text in told_apart
        )
        return cls(
            len(found), sample.counts.get(None, 0) / len(sample.cells), tuple(told_apart), are_codes
        )

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        found, owners = spellings(cells)
        return self.hashed(found)[owners, None]

    def hashed(self, texts: list[str | None]) -> np.ndarray:
        """Return the hash of each spelling, or NaN for a missing value."""
        exact, stripped = set(self.told_apart), [(text or "").strip() for text in texts]
        exact.update(filter(numeral, stripped) if self.are_codes else ())
        hashes = [(_hash(t) if t in exact else _folded_hash(t)) if t else np.nan for t in stripped]
        return np.array(hashes, np.float64)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"#{bit}" for bit in range(_WIDTH))

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        hashes = np.where(np.isnan(readings), _hash(""), readings).astype("<i8")
        # `signs` has shape (bits, rows), as a prepared block lies in memory. In each byte, the
        # highest bit comes first.
        octets = np.ascontiguousarray(hashes.view(np.uint8)[:, : _WIDTH // 8].T)
        is_set = octets[:, None] & (128 >> np.arange(8, dtype=np.uint8))[:, None] != 0
        signs = 2 * is_set.view(np.int8).reshape(_WIDTH, -1) - 1
        np.multiply(signs, out.dtype.type(1 / np.sqrt(_WIDTH)), out=out.T)

    def for_kernel(self, cells: np.ndarray, runs: np.ndarray) -> Column:
        return Vocabulary.of(self, cells, runs)

    def describe(self) -> str:
        return f"{self.n_seen:,} seen, hashed" + missing_described(self.gap_share, "as one more")

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Column:
        if cls is ManyCategories and "hashes" in saved:
            return Vocabulary.from_json(saved)
        return super().from_json(saved)


@dataclass(frozen=True)
class Vocabulary(ManyCategories):
    """A `Vocabulary` gives each of many categories an identity of its own, for a kernel's rule.

    The last two numbers are the halves of the hash, as fractions. They are not coordinates: the
    rule looks up the category's phases by them, and its kernel compares them for equality.

    Attributes:
        hashes, counts: the categories that recurred in the `n_rows` sampled rows, and how often,
            the commonest first. A missing value is one more category.
        one_hot: the spellings of the first few, which have one-hot columns too.
    """

    format_version = 4
    has_vocabulary = True

    hashes: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    n_rows: int = 1
    one_hot: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.one_hot) <= len(self.hashes) == len(self.counts):
            raise ValueError("the vocabulary's hashes and counts do not fit together")

    @staticmethod
    def of(column: ManyCategories, cells: np.ndarray, runs: np.ndarray) -> "Vocabulary":
        """Return the column with the vocabulary of these cells, which it was fitted on.

        `runs` numbers each cell's run of consecutive rows, and a category must occur in two runs.
        In a sorted table one run repeats its value, which says nothing of how common that is.
        """
        found, owners = spellings(cells)
        hashes = np.nan_to_num(column.hashed(found), nan=_MISSING)[owners].astype(np.int64)
        hashes, firsts, codes = np.unique(hashes, return_index=True, return_inverse=True)
        counts, is_in_later_run = np.bincount(codes), runs != runs[firsts][codes]
        repeated = np.flatnonzero(np.bincount(codes, is_in_later_run))
        order = repeated[np.argsort(-counts[repeated], kind="stable")[:_LARGEST_VOCABULARY]]
        common = firsts[order[counts[order] >= _ONE_HOT_SHARE * len(cells)]]
        return Vocabulary(
            n_seen=column.n_seen,
            gap_share=column.gap_share,
            told_apart=column.told_apart,
            are_codes=column.are_codes,
            hashes=tuple(hashes[order].tolist()),
            counts=tuple(counts[order].tolist()),
            n_rows=len(cells),
            one_hot=tuple((found[owner] or "").strip() for owner in owners[common]),
        )

    def to_json(self) -> dict[str, Any]:
        # `asdict` would copy each of the thousands of numbers by itself.
        return {"kind": self.kind, **{own.name: getattr(self, own.name) for own in fields(self)}}

    @property
    def fractions(self) -> np.ndarray:
        """Return the hashes as a rule sees them, as fractions from 0 up to 1."""
        return np.array(self.hashes, np.float64) / _HALF_HASH**2

    @property
    def unseen_share(self) -> float:
        """Return the expected share of the present values that lie outside the vocabulary."""
        return (1 - sum(self.counts) / self.n_rows) / max(1 - self.gap_share, 1 / self.n_rows)

    def unseen(self, readings: np.ndarray) -> np.ndarray:
        """Return which of these readings are outside the vocabulary."""
        known = self._sorted_hashes
        return known[np.searchsorted(known[:-1], readings)] != readings

    @cached_property
    def _sorted_hashes(self) -> np.ndarray:
        """Return the hashes in rising order, and then NaN, which no reading equals."""
        return np.append(np.sort(np.array(self.hashes, np.float64)), np.nan)

    @property
    def suffixes(self) -> tuple[str, ...]:
        marks = (f"={text}" if text else MISSING_MARK for text in self.one_hot)
        return *marks, "#hash[0]", "#hash[1]"

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        hashes = np.where(np.isnan(readings[:, 0]), _MISSING, readings[:, 0])
        for position, common in enumerate(self.hashes[: len(self.one_hot)]):
            out[:, position] = (hashes == common) * out.dtype.type((1 - HASH_LENGTH**2) ** 0.5)
        hashes *= 1 / _HALF_HASH
        high = np.floor(hashes)
        np.multiply(high, 1 / _HALF_HASH, out=out[:, -2])
        np.subtract(hashes, high, out=out[:, -1])

    def describe(self) -> str:
        kept = f"{self.n_seen:,} seen, {len(self.hashes):,} in the vocabulary, the rest hashed"
        return kept + missing_described(self.gap_share, "as one more")


# The cache pays because successive blocks hold much the same values.
@lru_cache(maxsize=2**16)
def _folded_hash(text: str) -> int:
    return _hash(folded(text))


def _hash(text: str) -> int:
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "little")


# A missing value has the hash of the empty text.
_MISSING = _hash("")
