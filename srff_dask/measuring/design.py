"""Which rows and pairs one round of sampling evaluates, and what that costs.

A round draws two independent sides. Each side cuts the rows into equal strata and picks one row
at random from each, so that every row is equally likely whatever the order of the data. Where
reading every block costs too much, there are few strata, and each pick stands for its cell: the
rows that share its blocks. Many rows are then drawn from that cell, since it is read anyway.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from srff_dask.execution.running import active_client, task_memory
from srff_dask.inputs.rows import Rows
from srff_dask.measuring.problem import Problem, values_per_row, working_bytes

# A few rows can carry most of the error, so even the first round takes many, with few partners.
_FIRST_ROWS = 2**16
_MOST_ROWS = 2**19
_FIRST_TILE_ROWS = 128
_MOST_TILE_ROWS = 1024
_FEWEST_TILE_ROWS = 16
# The first round reads this much, or more if it takes more to reach so many cells and rows.
_FIRST_BYTES = 256 * 2**20
_FIRST_CELLS = 64
_FIRST_DISTINCT_ROWS = 8192
# With fewer strata, their spread is itself a guess.
_FEWEST_CELLS = 8
# A block's task takes as long as reading this many bytes.
_BLOCK_OVERHEAD_BYTES = 256 * 2**10
# One worker holds a round's rows, twice while it joins them.
_SAMPLE_BYTES = 256 * 2**20
_SAMPLE_SHARE = 1 / 6
_GROWTH = 4

Lever = Literal["cells", "rows", "partners"]


@dataclass(frozen=True)
class Effort:
    """Pairs evaluated, rows drawn and bytes read: the cost of a round, or a budget."""

    pairs: float
    rows: float
    bytes: float

    def __sub__(self, other: "Effort") -> "Effort":
        return Effort(self.pairs - other.pairs, self.rows - other.rows, self.bytes - other.bytes)

    def covers(self, other: "Effort") -> bool:
        return self.pairs >= other.pairs and self.rows >= other.rows and self.bytes >= other.bytes


@dataclass(frozen=True)
class Design:
    """A side's cells (None to draw single rows) and rows, and the partners of each row."""

    cells: int | None
    rows: int
    partners: int

    @property
    def shape(self) -> tuple[int, int]:
        """A side's strata, and the rows from each."""
        return (self.cells, self.rows // self.cells) if self.cells else (self.rows, 1)


@dataclass(frozen=True, eq=False)
class Tile:
    """Pairs of drawn rows, by their places in the draw. Each pair stands for `weight` pairs."""

    left: np.ndarray
    right: np.ndarray
    weight: float
    within_cell: bool = False


@dataclass(frozen=True, eq=False)
class Draw:
    """The number and the cell of each drawn row, by side, then stratum; and the tiles."""

    numbers: np.ndarray
    cells: np.ndarray
    tiles: list[Tile]

    @property
    def n_pairs(self) -> int:
        """Each drawn row is also paired with itself."""
        return self.numbers.size + sum(len(tile.left) ** 2 for tile in self.tiles)


class Sampler:
    def __init__(self, problem: Problem) -> None:
        self._n_rows = problem.n_rows
        self._edges = np.unique(np.concatenate([source.edges for source in problem.sources]))
        self._reads = [_read_bytes(source) for source in problem.sources]
        self._all_bytes = sum(whole for whole, _ in self._reads)
        memory = min(_SAMPLE_BYTES, (task_memory() or np.inf) * _SAMPLE_SHARE)
        fitting = int(memory / (2 * sum(map(_row_bytes, problem.sources))))
        self._most_rows = min(max(fitting, _FIRST_TILE_ROWS), _MOST_ROWS)
        fitting = int(working_bytes() / (2 * problem.bytes_held_per_row))
        self._most_partners = min(max(fitting, _FEWEST_TILE_ROWS), _MOST_TILE_ROWS)

    def first(self, budget: Effort) -> Design:
        """The opening round, which takes at most half of the budget's bytes where it can."""
        sizes = np.diff(self._edges)
        cell_rows = float(sizes @ (sizes / self._n_rows))
        affordable = _FIRST_BYTES / (2 * sum(pick for _, pick in self._reads))
        cells = int(max(affordable, _FIRST_CELLS, _FIRST_DISTINCT_ROWS / cell_rows))
        while True:
            design = self._settled(cells, _FIRST_ROWS, _FIRST_TILE_ROWS)
            if cells <= _FEWEST_CELLS or self.cost(design).bytes <= budget.bytes / 2:
                break
            cells = max(int(0.9 * cells), _FEWEST_CELLS)
        while self.cost(design).pairs > budget.pairs:
            if design.partners > _FEWEST_TILE_ROWS:
                design = replace(design, partners=design.partners // 2)
            else:
                rows = min(design.rows, self._n_rows - 1) // 2
                design = replace(design, cells=design.cells and min(cells, rows // 2), rows=rows)
        return design

    def grown(self, design: Design, lever: Lever) -> tuple[Design, float]:
        """The design with more of one thing, and by what factor it has more."""
        cells, rows, partners = design.cells, design.rows, design.partners
        if lever == "cells" and cells:
            grown = self._settled(2 * cells, max(rows, 4 * cells), partners)
            return grown, min(grown.shape[0] / cells, _GROWTH)
        if lever == "partners" and partners < min(self._most_partners, rows):
            grown = self._settled(cells, rows, _GROWTH * partners)
            return grown, grown.partners / partners
        grown = self._settled(cells, 2 * rows, partners)
        return grown, grown.rows / rows

    def cost(self, design: Design) -> Effort:
        strata, depth = design.shape
        pairs = strata * depth * design.partners + 2 * strata * _inner_rows(design) ** 2
        read = self._bytes_for(design.cells) if design.cells else self._all_bytes
        return Effort(pairs + 2 * design.rows, 2 * design.rows, read)

    def draw(self, design: Design, rng: np.random.Generator) -> Draw:
        n_rows, (strata, depth), inner = self._n_rows, design.shape, _inner_rows(design)
        # Whole-number arithmetic: float64 would favour some rows of a very long input.
        fine = np.arange(strata) * (n_rows % strata) + rng.integers(n_rows, size=(2, strata))
        picks = (np.arange(strata) * (n_rows // strata) + fine // strata).ravel()
        numbers, cells, tiles = picks, picks, []
        if design.cells:
            owners = np.searchsorted(self._edges, picks, side="right") - 1
            cells = np.repeat(owners, depth)
            numbers = rng.integers(self._edges[cells], self._edges[cells + 1], size=cells.size)
            # The sides seldom meet in a cell, where sorted data has its close pairs.
            for pick, size in enumerate(np.diff(self._edges)[owners].tolist()):
                left, right = pick * depth + np.arange(2 * inner).reshape(2, inner)
                tiles.append(Tile(left, right, n_rows * size / (2 * strata * inner**2), True))
        side = strata * depth
        n_tiles = -(-side // design.partners)
        lefts = np.array_split(rng.permutation(side), n_tiles)
        rights = np.array_split(side + rng.permutation(side), n_tiles)
        for left, right in zip(lefts, rights, strict=True):
            tiles.append(Tile(left, right, n_rows**2 / (side * len(left))))
        return Draw(numbers, cells, tiles)

    def _settled(self, cells: int | None, rows: int, partners: int) -> Design:
        """The nearest design that fits. It takes everything once it would take half."""
        rows = min(rows, self._most_rows)
        cells = cells and min(cells, rows // 2)
        if not cells or 2 * self._bytes_for(cells) >= self._all_bytes:
            cells, rows = None, self._n_rows if 2 * rows >= self._n_rows else rows
        return Design(cells, rows, min(partners, self._most_partners, rows))

    def _bytes_for(self, cells: int) -> float:
        return sum(min(whole, 2 * cells * pick) for whole, pick in self._reads)


def _inner_rows(design: Design) -> int:
    """The side of the tile within each cell."""
    return min(design.shape[1], design.partners) // 2


def _row_bytes(rows: Rows) -> float:
    return values_per_row(rows) * (8 if rows.is_sparse or rows.array.itemsize > 4 else 4)


def _read_bytes(rows: Rows) -> tuple[float, float]:
    """The cost of reading every block, and the mean cost of the block that holds a random row."""
    is_at_hand = rows.in_memory is not None and not active_client()
    sizes = np.diff(rows.edges)
    costs = _BLOCK_OVERHEAD_BYTES + sizes * (0.0 if is_at_hand else float(_row_bytes(rows)))
    return float(costs.sum()), float(costs @ sizes / rows.n_rows)
