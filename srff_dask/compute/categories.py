"""This module adds the phases of columns of many categories to those of the numeric columns.

A category arrives as its hash, a fraction in [0, 1) that two neighbouring numbers of the row hold.
Each such column has two runs of nodes to itself, and a category's row of phases is worked out
when it is needed, so the cost is the same for a hundred categories as for a million:

- Node m of the n *main* nodes adds (4m + 1) · slot / 4n turns. The features of the 2n slots are
  then exactly orthogonal. Each common category has a slot of its own, and the others share the
  remaining slots by their hash, with a sign.
- An *interaction* node adds a large random multiple of the hash, so no two categories are alike.

The *joint* nodes, which come last, are interaction nodes that all the columns add to.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from srff_dask.compute.jit import compiled, read_only, wide_vectors

# A hash is high + low · 2⁻²⁴, where high and low are its two numbers in the row.
_LOW_UNIT = np.float64(2.0**-24)
_TURN = 2 * np.pi
_DTYPES = {"vocabulary": np.float64, "multipliers": np.float64}


@dataclass(frozen=True, eq=False)
class CategoryPhases:
    """`CategoryPhases` holds the few arrays from which each category's phases are computed.

    Attributes:
        positions: where each column's hash starts in a row.
        runs: column c's main nodes start at `runs[2c]` and its interaction nodes at `runs[2c + 1]`.
            The last entry is the first joint node.
        vocabulary: the hashes that have a slot of their own, sorted within each column.
        edges: column c owns `vocabulary[edges[c] : edges[c + 1]]`.
        multipliers: the turns that each of the rule's nodes adds for each unit of slot or hash.
    """

    positions: np.ndarray
    runs: np.ndarray
    vocabulary: np.ndarray
    edges: np.ndarray
    multipliers: np.ndarray

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            vars(self)[name] = read_only(np.array(values, _DTYPES.get(name, np.int64)))

    def add(self, rows: np.ndarray, phases: np.ndarray) -> None:
        """Add the phases of these rows' categories, in place."""
        for column, position in enumerate(self.positions.tolist()):
            own = self.vocabulary[self.edges[column] : self.edges[column + 1]]
            _add_phases(hashes_at(rows, position), own, column, self.runs, self.multipliers, phases)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"category_{name}": values for name, values in vars(self).items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "CategoryPhases":
        return CategoryPhases(*(arrays[f"category_{f.name}"] for f in fields(CategoryPhases)))

    def __reduce__(self) -> tuple[Any, ...]:
        return CategoryPhases, tuple(vars(self).values())

    def fits(self, n_nodes: int, dim: int) -> bool:
        """Return whether the arrays suit a rule of this size. The compiled loops check no index."""
        count = self.positions.size
        return bool(
            (self.runs.shape, self.edges.shape) == ((2 * count + 1,), (count + 1,))
            and self.multipliers.shape == (n_nodes,)
            and ((self.positions >= 0) & (self.positions < dim - 1)).all()
            and (np.diff(self.runs, prepend=0, append=n_nodes) >= 0).all()
            and (np.diff(self.edges, prepend=0, append=self.vocabulary.size) >= 0).all()
            and np.isfinite(self.multipliers).all()
        )


def hashes_at(rows: np.ndarray, position: int) -> np.ndarray:
    """Return the hash whose two halves each row holds from this position on, in float64."""
    return rows[:, position + 1] * _LOW_UNIT + rows[:, position]


@compiled
def _add_phases(
    hashes: np.ndarray,
    vocabulary: np.ndarray,
    column: int,
    runs: np.ndarray,
    multipliers: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Add the phases that one column's hashes give its main, interaction and joint nodes.

    `hashes` has one hash for each row of `phases`. `vocabulary` is this column's alone, sorted.
    """
    wide_vectors()
    main, interactions, end = runs[2 * column], runs[2 * column + 1], runs[2 * column + 2]
    n_slots, n_own = 2 * (interactions - main), len(vocabulary)
    slots = np.empty_like(hashes)
    for row in range(len(hashes)):
        # This branch-free binary search finds the last entry that is at most the hash.
        value, low, span = hashes[row], 0, n_own
        while span > 1:
            half = span // 2
            low += half * (vocabulary[low + half] <= value)
            span -= half
        # Any other hash picks one of the remaining slots, and with its last bit a sign. Adding 2n
        # to a slot adds half a turn to each main node, which flips the sign of its features.
        drawn = int((value - np.floor(value)) * 2 * (n_slots - n_own))
        shared = n_own + (drawn >> 1) + (drawn & 1) * n_slots
        slots[row] = low if n_own and vocabulary[low] == value else shared
    _add_turns(slots, multipliers, main, interactions, phases)
    _add_turns(hashes, multipliers, interactions, end, phases)
    # Without the factor, two columns could swap their categories and give the same joint phases.
    _add_turns(hashes * (column + 1), multipliers, runs[-1], len(multipliers), phases)


@compiled
def _add_turns(
    keys: np.ndarray, multipliers: np.ndarray, start: int, stop: int, phases: np.ndarray
) -> None:
    """Add 2π · keys[row] · multipliers[node], modulo 2π, to phases[row, node] for these nodes."""
    wide_vectors()
    own = multipliers[start:stop]
    for row in range(len(keys) if stop > start else 0):
        key, target = keys[row], phases[row, start:stop]
        for node in range(len(own)):
            turns = key * own[node]
            target[node] += _TURN * (turns - np.rint(turns))
