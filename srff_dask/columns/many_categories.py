"""Any number of categories, in a fixed width and with no list of them.

Each value gets a code of signs from its hash. Two rows are then at distance 0 if they share the
value, and otherwise about as far apart as with a column for each category.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from srff_dask.columns.column import LABEL, Column, Place, Reading, Sampled, gaps_described
from srff_dask.columns.words import folded
from srff_dask.tables.categories import spellings

_WIDTH = 32
# A float64 holds a hash of this length exactly.
_HASH_BYTES = 6


@dataclass(frozen=True)
class ManyCategories(Column):
    """A reading is the hash of a folded spelling, or of the exact one if it is `told_apart`."""

    kind = "many categories"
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
    def readings(self) -> tuple[Reading, ...]:
        return (Reading("", LABEL),)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        found, owners = spellings(cells)
        exact = set(self.told_apart)
        bare = ((text or "").strip() for text in found)
        hashes = [(_hash(t) if t in exact else _folded_hash(t)) if t else np.nan for t in bare]
        return np.array(hashes, np.float64)[owners, None]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"#{bit}" for bit in range(_WIDTH))

    def numbers(self, readings: np.ndarray, is_scaled: bool = True) -> np.ndarray:
        hashes = np.nan_to_num(readings, nan=_hash("")).astype("<u8")
        # Bit after bit in memory, as a prepared block is laid out.
        bits = np.unpackbits(np.ascontiguousarray(hashes.view(np.uint8)[:, : _WIDTH // 8].T), 0)
        return (2 * bits.view(np.int8) - 1).T / np.sqrt(_WIDTH)

    def describe(self) -> str:
        return f"{self.n_seen:,} seen, hashed" + gaps_described(self.gap_share, "as one more")


# Block after block holds much the same values.
@lru_cache(maxsize=2**16)
def _folded_hash(text: str) -> int:
    return _hash(folded(text))


def _hash(text: str) -> int:
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "little")
