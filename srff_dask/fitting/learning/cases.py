"""Rows with their targets in memory, and their division into those that teach, choose and judge."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse

# Each part that is held out has this many rows and this share of all, but at most the last share.
_HELD_ROWS, _HELD_SHARE, _MOST_HELD_SHARE = 500, 0.015, 0.11
_MOST_HELD_ROWS = 8192
# A score from fewer rows says nothing.
_FEWEST_JUDGES = 4
# With no more values than this share of the distinct rows in any column, rows recur by chance.
_DISCRETE_SHARE = 0.5
# A lone column, or a few distinct rows, are discrete if the typical row comes this often.
_FEW_DISTINCT, _MANY_COPIES = 64, 8


@dataclass(frozen=True, eq=False)
class Cases:
    """`Y` has a column for each target, or a column of 0 and 1 for each class."""

    X: Block
    Y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | np.ndarray) -> "Cases":
        return Cases(self.X[rows], self.Y[rows], self.weights[rows])


def shuffled(cases: Cases, most_rows: int, rng: np.random.Generator) -> Cases:
    """In an order that depends on the values alone, with no row of weight 0.

    Copies of a row become one row of their summed weight, so that none is held out while its twin
    teaches. But where all columns are discrete, new rows will be copies too, so copies stay apart.
    Either way, a weight of 2 is the same as a second copy.
    """
    if not cases.weights.all():
        cases = cases[cases.weights > 0]
    if not is_sparse(cases.X):
        rows, weights = _canonical(cases, most_rows)
        cases = Cases(cases.X[rows], cases.Y[rows], weights)
    return cases[rng.permutation(len(cases))]


def _canonical(cases: Cases, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows in the order of their bytes, and their weights."""
    # Adding zero turns −0.0 into 0.0.
    rows = np.ascontiguousarray(np.hstack([cases.X, cases.Y]) + 0.0, dtype="<f8")
    keys = rows.view(f"V{rows.shape[1] * 8}")[:, 0]
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(owners, cases.weights)
    are_counts = not (weights % 1).any() and weights.sum() <= most_rows
    is_repeated = (weights.sum() if are_counts else len(cases)) > len(firsts)
    is_tiny = cases.X.shape[1] == 1 or len(firsts) <= _FEW_DISTINCT
    is_crowded = is_tiny and len(cases) >= _MANY_COPIES * len(firsts)
    if not (is_repeated and (is_crowded or _is_discrete(cases.X[firsts]))):
        return firsts, weights
    if are_counts:
        return np.repeat(firsts, weights.astype(int)), np.ones(int(weights.sum()))
    order = np.lexsort((cases.weights, owners))
    return order, cases.weights[order]


def _is_discrete(X: np.ndarray) -> bool:
    return all(len(np.unique(column)) <= _DISCRETE_SHARE * len(X) for column in X.T)


def set_aside(cases: Cases) -> tuple[Cases, Cases]:
    """Some of the shuffled cases, and the rest."""
    count = len(cases)
    size = int(min(_HELD_ROWS + _HELD_SHARE * count, _MOST_HELD_SHARE * count, _MOST_HELD_ROWS))
    size = size if size >= _FEWEST_JUDGES else 0
    return cases[:size], cases[size:]
