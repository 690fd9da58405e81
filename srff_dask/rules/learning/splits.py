"""Rows in memory: their units, and their division into training, validation and calibration."""

from dataclasses import dataclass

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block, is_sparse, stack
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.settings import HELD_OUT, HELD_OUT_GROUPS

_QUANTILE_ROWS = 2**14
# A column that varies by less than this share of its size varies by rounding alone.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Units:
    """A constant column has a spread of infinity, and so counts for nothing."""

    centre: np.ndarray
    spreads: np.ndarray

    def __call__(self, X: Block) -> Block:
        if is_sparse(X):
            return X.multiply(1 / self.spreads).tocsr()
        return np.clip((X - self.centre) / self.spreads, -settings.FARTHEST, settings.FARTHEST)

    def scale(self, rates: np.ndarray) -> np.ndarray:
        """A rule's length scales, from inverse lengths in these units."""
        idle = 1e9 * np.maximum(abs(self.centre), 1)
        return np.where(np.isfinite(self.spreads), self.spreads / rates, idle)


def fenced(values: np.ndarray) -> np.ndarray:
    """Each column clipped far outside its bulk. One that is mostly one value is left alone."""
    low, high = np.quantile(values[:_QUANTILE_ROWS], (0.05, 0.95), axis=0)
    margin = np.where(high > low, settings.FENCE * (high - low), np.inf)
    return np.clip(values, low - margin, high + margin)


def column_units(X: Block, indicators: np.ndarray) -> Units:
    """`indicators` marks the columns of categories, which keep one scale however rare they are."""
    if is_sparse(X):
        spread = np.sqrt(X.multiply(X).mean()) or 1.0
        return Units(np.zeros(X.shape[1]), np.full(X.shape[1], spread))
    values = fenced(X).astype(np.float64)
    first = values[0].copy()
    values -= first
    centre, spreads = first + values.mean(axis=0), values.std(axis=0)
    varies = spreads > _ROUNDING * abs(centre)
    return Units(centre, np.where(varies, np.where(indicators, 0.5, spreads), np.inf))


@dataclass(frozen=True, eq=False)
class Dataset:
    """X has shape (rows, readings), and Y is as its likelihood takes it."""

    X: Block
    Y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | np.ndarray) -> "Dataset":
        return Dataset(self.X[rows], self.Y[rows], self.weights[rows])

    def __add__(self, other: "Dataset") -> "Dataset":
        return Dataset(
            *(stack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True, eq=False)
class Split:
    """Each part is in random order.

    Attributes:
        validation: rows that move no node, and on which every choice is made.
        calibration: rows that choose nothing, and so give honest scores.
        is_random: rows are held out one by one, not by time or in groups.
    """

    training: Dataset
    validation: Dataset
    calibration: Dataset
    is_random: bool = True
    n_held_groups: int | None = None

    @property
    def rows_per_group(self) -> float:
        """Of the rows held out, so many may err together."""
        count = len(self.validation) + len(self.calibration)
        return count / (self.n_held_groups or count or 1)

    @property
    def whole(self) -> Dataset:
        return self.calibration + self.validation + self.training


def merge_copies(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows to learn from, in an order that their values set, and weights.

    `inputs` and `targets` are hashes. Copies of a row become one row of their summed weight, so
    that none is held out while its twin is trained on. But where equal inputs come with different
    targets, or a few inputs fill the table, rows recur by chance and new ones will too. There
    each is an observation of its own. A weight never makes a copy.
    """
    order = np.lexsort((weights, targets, inputs))
    is_new_input = np.r_[True, np.diff(inputs[order]) != 0]
    is_new_row = is_new_input | np.r_[True, np.diff(targets[order]) != 0]
    n_inputs, n_repeated = is_new_input.sum(), (is_new_input[:-1] & ~is_new_input[1:]).sum()
    is_crowded = n_inputs <= 64 and len(order) >= 8 * n_inputs
    if is_crowded or is_new_row.sum() - n_inputs > n_repeated / 10:
        return order, weights[order]
    return order[is_new_row], np.add.reduceat(weights[order], np.flatnonzero(is_new_row))


def split_rows(
    rows: Dataset, times: np.ndarray | None, groups: np.ndarray | None, seed: int
) -> Split:
    """The latest rows are held out, or whole groups, or the groups that end latest."""
    rng, count = np.random.default_rng(seed), len(rows)
    base, share, most_share, most = HELD_OUT
    size = int(min(base + share * count, most_share * count, most))
    shuffled = rng.permutation(count)
    if times is None and groups is None:
        size = size if size >= 4 else 0  # a score from fewer rows says nothing
        calibration, validation, training = np.split(shuffled, [size, 2 * size])
        return Split(rows[training], rows[validation], rows[calibration])
    units, owners = np.unique(np.asarray(times if groups is None else groups), return_inverse=True)
    if len(units) < 3:
        name, what = ("time", "time") if groups is None else ("groups", "group")
        raise SrffError(
            f"the rows have {'a single ' + what if len(units) == 1 else f'only two {what}s'}, and "
            f"one each is needed to train, to validate and to score; add more, or leave {name} out"
        )
    if groups is not None:
        # A group's rows err together, so it is the number of groups that makes a score.
        wanted, most_share = HELD_OUT_GROUPS
        size = max(size, int(count * min(wanted / len(units), most_share)))
    last = np.full(len(units), -np.inf)
    np.maximum.at(last, owners, 0 if times is None else times)
    order = np.lexsort((rng.permutation(len(units)), -last))
    ends = np.cumsum(np.bincount(owners)[order])
    first = min(int(np.searchsorted(ends, size)) + 1, len(units) - 2)
    second = min(int(np.searchsorted(ends, ends[first - 1] + max(size, 1))) + 1, len(units) - 1)
    part_of = np.searchsorted([first, second], np.argsort(order), "right")[owners][shuffled]
    calibration, validation, training = (shuffled[part_of == part] for part in range(3))
    n_groups = None if groups is None else second
    return Split(rows[training], rows[validation], rows[calibration], False, n_groups)
