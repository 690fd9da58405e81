"""Piecewise-linear embeddings (curves) turn each reading into a few numbers from a table.

A term is one reading with its own stretch of the table's rows. A curve has a row for each of its
knots, and interpolates between them. A lookup has a row for each of its values. Every term ends
with two more rows: one for a value that a lookup does not know, and one for a missing value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from srff_dask.compute.jit import compiled
from srff_dask.io.blocks import MISSING_READING, Block, check_finite, is_sparse

# These are each term's last rows: for a value that a lookup does not know, and for a missing one.
EXTRA_ROWS = 2


@dataclass(frozen=True, eq=False)
class Terms:
    """Term t reads column `sources[t]`, and owns rows `edges[t]` to `edges[t + 1]` of `knots`."""

    sources: np.ndarray
    is_lookup: np.ndarray
    edges: np.ndarray
    knots: np.ndarray

    def __len__(self) -> int:
        return len(self.sources)

    def places(self, readings: Block, dtype: type = np.float64) -> np.ndarray:
        """Return each reading's position among its term's rows, with shape (rows, terms).

        The whole part is the row, and the fraction says how far to interpolate towards the next.
        """
        out: np.ndarray = np.empty((readings.shape[0], len(self)), dtype)
        rows = np.require(readings.toarray() if is_sparse(readings) else readings, "f8", ["C", "W"])
        _write_places(rows, self.sources, self.is_lookup, self.edges, self.knots, out)
        return out


@compiled
def _write_places(
    readings: np.ndarray,
    sources: np.ndarray,
    is_lookup: np.ndarray,
    edges: np.ndarray,
    knots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the result of `Terms.places` to `out`."""
    for term in range(len(sources)):
        own = knots[edges[term] : edges[term + 1] - EXTRA_ROWS]
        for row in range(len(readings)):
            # This branch-free binary search finds the last knot at or below the value, or knot 0.
            value, low, span = readings[row, sources[term]], 0, len(own)
            while span > 1:
                half = span // 2
                low += half * (own[low + half] <= value)
                span -= half
            if value == MISSING_READING:
                out[row, term] = len(own) + 1
            elif is_lookup[term]:
                out[row, term] = low if len(own) and own[low] == value else len(own)
            elif low + 1 < len(own) and value > own[low]:
                out[row, term] = low + (value - own[low]) / (own[low + 1] - own[low])
            else:
                out[row, term] = low


@compiled
def write_points(places: np.ndarray, edges: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Set out[row, term · width + k] = table[edges[term] + places[row, term], k].

    A fractional place interpolates linearly between two rows of the table.
    """
    width = table.shape[1]
    for row in range(len(places)):
        for term in range(places.shape[1]):
            whole = int(places[row, term])
            fraction, below = places[row, term] - np.float32(whole), edges[term] + whole
            above = below + (fraction > 0)
            for k in range(width):
                low = out.dtype.type(table[below, k])
                out[row, term * width + k] = low + fraction * (table[above, k] - low)


@dataclass(frozen=True, eq=False)
class Curves:
    """`Curves` holds a learned rule's embeddings, with a table for each ensemble member.

    `tables` has shape (members, rows, width). Member g serves the nodes from `groups[g]` up to
    `groups[g + 1]`.
    """

    terms: Terms
    tables: np.ndarray
    groups: np.ndarray

    @property
    def dim(self) -> int:
        """Return the length of a row's embedding by one ensemble member."""
        return len(self.terms) * self.tables.shape[2]

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = vars(self.terms) | {"tables": self.tables, "groups": self.groups}
        return {f"curve_{name}": array for name, array in arrays.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return Curves.from_arrays, (self.to_arrays(),)

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "Curves":
        def own(name: str, dtype: type) -> np.ndarray:
            return np.array(arrays[f"curve_{name}"], dtype)

        terms = own("sources", np.int64), own("is_lookup", bool), own("edges", np.int64)
        knots, tables = own("knots", np.float64), own("tables", np.float32)
        return Curves(Terms(*terms, knots), tables, own("groups", np.int64))

    def fits(self, n_nodes: int, n_readings: int) -> bool:
        """Return whether the arrays suit a rule of this size. The compiled loops check no index."""
        terms, tables, groups = self.terms, self.tables, self.groups
        return bool(
            tables.ndim == 3
            and terms.sources.shape == terms.is_lookup.shape == (terms.edges.size - 1,)
            and ((terms.sources >= 0) & (terms.sources < n_readings)).all()
            and (np.diff(terms.edges) >= EXTRA_ROWS + ~terms.is_lookup).all()
            and (terms.edges[0], terms.edges[-1], terms.knots.size) == (0, *[tables.shape[1]] * 2)
            and (groups[0], groups[-1], groups.size) == (0, n_nodes, len(tables) + 1)
            and np.isfinite(terms.knots).all()
            and np.isfinite(tables).all()
        )


class CurvedPhases:
    """This maps readings to nodes · curves(readings), with the interface of `PhaseMap`."""

    def __init__(self, curves: Curves, nodes: np.ndarray, columns: Sequence[str] | None) -> None:
        self._curves, self._columns = curves, columns
        self._nodes = {size: np.ascontiguousarray(nodes, f"f{size}") for size in (4, 8)}

    def far_rows(self, block: Block, dtype: np.dtype, first_row: int) -> np.ndarray:
        """Refuse values that are not finite, and return False for every row.

        No row needs float64 phases, since an embedding is constant beyond its outer knots.
        """
        check_finite(block, first_row, self._columns)
        return np.zeros(block.shape[0], bool)

    def __call__(self, rows: Block, far: np.ndarray, phases: np.ndarray) -> np.ndarray:
        curves, nodes = self._curves, self._nodes[phases.itemsize]
        places, points = curves.terms.places(rows), np.empty((len(rows), curves.dim), phases.dtype)
        for table, (start, stop) in zip(curves.tables, pairwise(curves.groups), strict=True):
            write_points(places, curves.terms.edges, table, points)
            np.matmul(points, nodes[start:stop].T, out=phases[:, start:stop])
        return phases
