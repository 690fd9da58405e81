"""What `mmd` finds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.inputs.door import is_lazy, rows_for
from srff_dask.jobs.lazy import lazy_features
from srff_dask.measuring.drift.columns import Bins, Tally, column_scores
from srff_dask.rule import Rule
from srff_dask.tables.encoding import Encoding

_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Profile:
    """One column on both sides, which run along the first axis of each array.

    Attributes:
        name: of the column, or of the entry of a vector that moved most.
        shares: of the rows in each of `categories`, or else in each bin that `edges` bound.
    """

    name: str
    score: float
    shares: np.ndarray
    categories: tuple[str, ...] | None
    edges: np.ndarray
    means: np.ndarray
    stds: np.ndarray


@dataclass(frozen=True, eq=False)
class Marginals:
    """Each encoded column's distribution on both sides."""

    encoding: Encoding
    bins: Bins
    tallies: tuple[Tally, Tally]

    @cached_property
    def _scores(self) -> np.ndarray:
        return column_scores(*self.tallies)

    @cached_property
    def _ranking(self) -> list[int]:
        """The encoded column that moved most of each input column, the most shifted first."""
        order = np.argsort(-self._scores, kind="stable")
        firsts = np.unique(self.encoding.origins[order], return_index=True)[1]
        return order[np.sort(firsts)].tolist()

    def scores(self) -> dict[Any, float]:
        names = None if self.encoding.is_numbered else self.encoding.columns
        origins = self.encoding.origins.tolist()
        return {
            names[origins[i]] if names else origins[i]: float(self._scores[i])
            for i in self._ranking
        }

    def profiles(self, count: int) -> list[Profile]:
        """Of the columns that moved most."""
        encoding, origins, found = self.encoding, self.encoding.origins, []
        means, stds = np.stack([self.bins.mean_and_std(tally) for tally in self.tallies], axis=1)
        for i in self._ranking[:count]:
            name = encoding.names[i] if encoding.names else f"column {i}"
            counts = np.array([tally.counts[i] for tally in self.tallies])
            shares = counts / counts.sum(axis=1, keepdims=True)
            if categories := encoding.categories.get(origin := int(origins[i])):
                name = encoding.columns[origin] if encoding.columns else f"column {origin}"
                shares = means[:, origins == origin]
            moments = self.bins.edges[i], means[:, i], stds[:, i]
            found.append(Profile(name, float(self._scores[i]), shares, categories, *moments))
        return found


@dataclass(frozen=True, eq=False)
class Drift:
    """How two inputs differ.

    Attributes:
        mmd2: the squared maximum mean discrepancy. The unbiased one can be slightly negative.
        p_value: the chance of so large a statistic if both came from one population, or None
            without permutations. It is never below 1 / (1 + permutations).
        size: the shift as a share of the typical distance between a row of X and a row of Y, in
            the kernel's space: from 0 to 1. Unlike the p-value, it does not change with the rows'
            number.
        n_rows: of X and of Y.
        rule: the rule that was given or fitted.
        columns: {name or position: score}, the most shifted first. A normal column whose mean
            moves by δ standard deviations scores about δ, up to δ = 1; spread and shape count too.
        permuted: the statistic under each permutation.
    """

    mmd2: float
    p_value: float | None
    size: float
    n_rows: tuple[int, int]
    rule: Rule
    columns: dict[Any, float] = field(repr=False)
    permuted: np.ndarray = field(repr=False)
    _marginals: Marginals = field(repr=False)
    _witness: Rule = field(repr=False)

    def witness(self, rows: Any) -> Any:
        """The mean kernel of each row with X, less that with Y: positive where X is denser.

        Shape (len(rows),), and lazy if the rows are on Dask or on disk.
        """
        if is_lazy(rows):
            read = rows_for(rows, self._witness, known_sizes=False)
            return lazy_features(read, self._witness, _FLOAT64)[:, 0]
        return self._witness.transform(rows, _FLOAT64)[:, 0]


def marginals_of(drift: Drift) -> Marginals:
    return drift._marginals
