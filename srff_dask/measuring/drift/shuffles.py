"""Random relabellings of the pooled rows, any stretch of which can be made without the rest.

The rows are halved again and again. Each halving splits a relabelling's marks by the
hypergeometric law, and a tile places its own marks uniformly, so every choice of marked rows is
equally likely. The draws are seeded by position, so all tasks agree on them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from srff_dask.compute.jit import compiled

# NumPy's hypergeometric law takes fewer than 10⁹ rows in each half.
MOST_ROWS = 1_999_000_000
# Enough rows to outweigh adding a tile's product to the sums, and at most 16 MB of marks.
_MOST_TILE_ROWS, _FEWEST_TILE_ROWS = 1024, 64
_TILE_MARKS = 2**22


@dataclass(frozen=True)
class Shuffles:
    """`count` independent choices of `n_marked` rows out of `n_rows`."""

    n_rows: int
    n_marked: int
    count: int
    seed: int

    @property
    def tile_rows(self) -> int:
        return max(_FEWEST_TILE_ROWS, min(_MOST_TILE_ROWS, _TILE_MARKS // max(1, self.count)))

    def marks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Rows start to stop as 1 or 0, in pieces of `count` columns, each valid until the next."""
        out = np.empty((min(self.tile_rows, self.n_rows), self.count), np.float32)
        everything = range(self.n_rows), np.full(self.count, self.n_marked)
        for rows, n_marked in self._tiles(*everything, range(start, stop)):
            size, tile = len(rows) * self.count, out[: len(rows)]
            noise = self._rng(rows).bit_generator.random_raw((size + 1) // 2).view(np.uint32)
            _place(noise[:size].reshape(tile.shape), n_marked.astype(np.int32), tile)
            yield tile[max(0, start - rows.start) : stop - rows.start]

    def _tiles(
        self, rows: range, n_marked: np.ndarray, wanted: range
    ) -> Iterator[tuple[range, np.ndarray]]:
        if rows.stop <= wanted.start or wanted.stop <= rows.start:
            return
        if len(rows) <= self.tile_rows:
            yield rows, n_marked
            return
        middle = -(-len(rows) // self.tile_rows) // 2 * self.tile_rows
        early = self._rng(rows).hypergeometric(middle, len(rows) - middle, n_marked)
        yield from self._tiles(rows[:middle], early, wanted)
        yield from self._tiles(rows[middle:], n_marked - early, wanted)

    def _rng(self, rows: range) -> np.random.Generator:
        return np.random.default_rng([self.seed, rows.start, rows.stop])


@compiled
def _place(noise: np.ndarray, left: np.ndarray, out: np.ndarray) -> None:
    """Mark each row with the chance (marks left) / (rows left), which uses up every mark."""
    for row in range(out.shape[0]):
        rows_left, draws, marks = np.uint64(np.uint32(out.shape[0] - row)), noise[row], out[row]
        for shuffle in range(left.size):
            is_marked = np.int32(draws[shuffle] * rows_left >> np.uint64(32)) < left[shuffle]
            left[shuffle] -= is_marked
            marks[shuffle] = is_marked


@dataclass(frozen=True)
class Deal:
    """`n_rows` dealt at random into bins of `size`. Bins of one keep the rows' order."""

    n_rows: int
    size: int
    seed: tuple[int, int]

    @property
    def n_bins(self) -> int:
        return self.n_rows // self.size

    def bins(self, start: int, stop: int) -> np.ndarray:
        """Of these rows; `n_bins` for the few that are left over."""
        places = np.arange(start, stop)
        if self.size > 1:
            keys = np.random.default_rng(self.seed).integers(2**63, size=6, dtype=np.uint64)
            _permute(places, self.n_rows, (int(self.n_rows).bit_length() + 1) // 2, keys)
        return np.minimum(places // self.size, self.n_bins)


@compiled
def _permute(places: np.ndarray, count: int, half_bits: int, keys: np.ndarray) -> None:
    """A Feistel network, repeated until it lands below `count`, permutes without a table."""
    half = np.uint64(half_bits)
    mask = (np.uint64(1) << half) - np.uint64(1)
    for i in range(len(places)):
        value = np.uint64(places[i])
        while True:
            left, right = value >> half, value & mask
            for key in keys:
                mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
                mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
                left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
            value = (left << half) | right
            if value < np.uint64(count):
                break
        places[i] = value
