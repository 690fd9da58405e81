"""What a drift test finds, for each column and in all, and how the tests are joined."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.dataset.rows import is_lazy
from srff_dask.drift.columns import (
    TESTS,
    bin_scores,
    column_p_values,
    column_scores,
    holm,
    relations_p_value,
)
from srff_dask.drift.sums import Contrast
from srff_dask.drift.watch import MOST_LISTED, Summary, Watch
from srff_dask.io.columns import quoted, told_apart
from srff_dask.rules.lazy import lazy_features, rows_for
from srff_dask.rules.rule import Rule

_MOST_DESCRIBED = 1000

_FLOAT64 = np.dtype(np.float64)
# The shares of the level: of the kernel's test, the columns' own, and that of their relations.
_SHARES = 0.25, 0.6, 0.15
# A permutation that ties with the observed statistic counts against it. In float32 a tie is off by
# up to this share of the statistic and its bias, and equal rows' features by the root of this much.
_TIE_SHARE, _TIE_FLOOR = 1e-5, 1e-18


@dataclass(frozen=True, eq=False)
class Profile:
    """One column on both sides, which run along the first axis of `shares` and `gaps`.

    Attributes:
        name: of the column, or of the entry of a vector that moved most.
        shares: of the rows in each of `categories`, or else in each bin that `edges` bound.
    """

    name: str
    score: float
    shares: np.ndarray
    gaps: np.ndarray
    categories: tuple[str, ...] | None
    edges: np.ndarray


@dataclass(frozen=True, eq=False)
class Marginals:
    """`skipped` are the positions among the encoded columns of those that are not compared."""

    watch: Watch
    sides: tuple[Summary, Summary]
    skipped: Collection[int] = ()

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.array([side.tally.counts for side in self.sides])

    @cached_property
    def _is_label(self) -> np.ndarray:
        return np.isin(np.arange(self.watch.encoding.dim), list(self.watch.labels))

    @cached_property
    def _tests(self) -> np.ndarray:
        slabs = (slice(top, top + 4096) for top in range(0, len(self._is_label), 4096))
        return np.vstack(
            [
                column_p_values(self._counts[0, s], self._counts[1, s], self._is_label[s])
                for s in slabs
            ]
        )

    @cached_property
    def _scores(self) -> np.ndarray:
        """Gaps and categories have no order, so they count by the one that moved most."""
        (x, y), n, m = self._counts, *(side.n_rows for side in self.sides)
        scores = np.where(self._is_label, 0, column_scores(x[:, 1:], y[:, 1:]))
        scores = np.maximum(scores, bin_scores(x[:, 0], y[:, 0], n, m))
        for i in self.watch.labels:
            # Chance alone leaves a few rare categories to one side, about as often either way.
            only = np.array([x[i, y[i] == 0].sum(), y[i, x[i] == 0].sum()])
            scores[i] = bin_scores(np.append(x[i], only[0]), np.append(y[i], only[1]), n, m).max()
        return scores

    @cached_property
    def _ranking(self) -> dict[Any, int]:
        """The encoded column that moved most of each input column, the most shifted first."""
        encoding = self.watch.encoding
        order = np.lexsort((self._tests.min(axis=1), -self._scores))
        order = order[~np.isin(order, list(self.skipped))]
        best = order[np.sort(np.unique(encoding.origins[order], return_index=True)[1])]
        names: Any = None if encoding.is_numbered else told_apart(encoding.columns or ())
        names = names or encoding.used
        return {
            names[o]: i for o, i in zip(encoding.origins[best].tolist(), best.tolist(), strict=True)
        }

    @cached_property
    def scores(self) -> dict[Any, float]:
        return {name: float(self._scores[i]) for name, i in self._ranking.items()}

    @cached_property
    def p_values(self) -> dict[Any, float]:
        encoding = self.watch.encoding
        least = np.minimum.reduceat(self._tests.min(axis=1), np.cumsum([0, *encoding.widths[:-1]]))
        own = (least * encoding.widths)[encoding.origins[list(self._ranking.values())]]
        return dict(zip(self._ranking, holm(own).tolist(), strict=True))

    @property
    def relations_p_value(self) -> float | None:
        if np.isin(self.watch.relations.related, list(self.skipped)).any():
            return None
        x, y = self.sides
        return relations_p_value(x.products, y.products, x.n_rows, y.n_rows)

    def changes(self) -> dict[Any, str]:
        return {name: self._change(i) for name, i in list(self._ranking.items())[:_MOST_DESCRIBED]}

    def _change(self, i: int) -> str:
        # A level or a spread is easier to picture than a shape, so it is named if it is as plain.
        evidence = -np.log(self._tests[i].clip(1e-300, 1e300)) * [2, 2, 1, 1, 2]
        counts, test = self._counts[:, i], TESTS[int(evidence.argmax())]
        shares = counts / counts.sum(axis=1, keepdims=True)
        if not np.isfinite(self._tests[i]).any():
            return "the same throughout"
        if test == "gaps" or not counts[:, 1:].any(axis=1).all():
            return f"gaps {_percentages(shares[:, 0])}"
        surprise = abs(shares[1] - shares[0]) / np.sqrt(shares.sum(axis=0) + 1e-12)
        most = 1 + int(surprise[1:].argmax())
        if self._is_label[i]:
            return self._change_of_labels(i, shares, most)
        means = sum(side.tally.sums[i] for side in self.sides) / np.maximum(counts.sum(axis=0), 1)
        edges = self.watch.bins.edges[i]
        sums = np.array([side.tally.sums[i] for side in self.sides])[:, 1:]
        sides = zip(counts[:, 1:], sums / np.maximum(counts[:, 1:], 1), strict=True)
        low, middle, high = np.transpose([_quantiles(c, edges, own) for c, own in sides])
        # The mean is exact, where the bins cannot place a median.
        level = "mean" if np.isnan(middle).any() else "median"
        middle = sums.sum(axis=1) / counts[:, 1:].sum(axis=1) if level == "mean" else middle
        texts = {"level": _pair(level, middle), "spread": _pair("middle 80% spans", high - low)}
        if level == "median" and np.isnan(high - low).tolist() == [False, True]:
            least = np.fmin(high, edges[-1]) - np.fmax(low, edges[1])
            texts["spread"] = (text := _pair("middle 80% spans", least)) and f"{text} or more"
        if self.watch.is_time[i]:
            return "{} {} → {}".format(level, *middle.astype("M8[s]").astype("M8[D]"))
        return texts.get(test) or f"rows near {means[most]:.4g}: {_percentages(shares[:, most])}"

    def _change_of_labels(self, i: int, shares: np.ndarray, most: int) -> str:
        before, after = (side.strangers.get(i, Counter[float]()) for side in self.sides)
        strangers = [count for label, count in after.items() if label not in before]
        is_new = (shares[0, 1 : MOST_LISTED + 1] == 0) & (shares[1, 1 : MOST_LISTED + 1] > 0)
        share = shares[1, 1 : MOST_LISTED + 1][is_new].sum() + sum(strangers) / self.sides[1].n_rows
        count = int(is_new.sum()) + len(strangers)
        if count and (share >= abs(shares[1, most] - shares[0, most]) * 0.99):
            named = (
                ""
                if count > 1 or strangers
                else f", {quoted(self._categories(i)[is_new.argmax()])},"
            )
            kind = "categories" if count > 1 else "category"
            return f"{count:,} new {kind}{named} in {_percentages([share])} of rows"
        return f"{quoted(self._categories(i)[most - 1])} {_percentages(shares[:, most])} of rows"

    def _categories(self, i: int) -> tuple[str, ...]:
        spelt = self.watch.spellings[i]
        return *spelt, *[""] * (MOST_LISTED - len(spelt)), "(rare ones)", "(others)"

    def profiles(self, count: int) -> list[Profile]:
        """Of the columns that moved most."""
        names, found = self.watch.encoding.names, []
        for label, i in list(self._ranking.items())[:count]:
            shares = self._counts[:, i] / self._counts[:, i].sum(axis=1, keepdims=True)
            categories = self._categories(i) if self._is_label[i] else None
            name = names[i] if names and isinstance(label, str) else f"column {label}"
            parts = shares[:, 1:], shares[:, 0], categories, self.watch.bins.edges[i, 1:]
            found.append(Profile(name, float(self._scores[i]), *parts))
        return found


def _quantiles(counts: np.ndarray, edges: np.ndarray, means: np.ndarray) -> np.ndarray:
    """At 0.1, 0.5 and 0.9. A bin that ties fill stands for its mean.

    NaN in a bin that has no bound, or that holds so many rows that their place in it matters.
    """
    wanted, below = np.array([0.1, 0.5, 0.9]) * counts.sum(), counts.cumsum()
    at = np.searchsorted(below, wanted)
    upper = edges[np.minimum(at + 1, len(edges) - 1)]
    between = upper - (upper - edges[at]) * (below[at] - wanted) / counts[at]
    is_value = abs(means[at] - means[at].round(2)) <= 1e-9 * abs(means[at])
    is_vague = (at == 0) | (at == len(edges) - 1) | (counts[at] > 0.8 * counts.sum())
    return np.where(is_value, means[at], np.where(is_vague, np.nan, between))


def _pair(what: str, values: np.ndarray) -> str | None:
    """With as many digits as tell the two apart. None if they are equal, or not known."""
    if values[0] == values[1] or np.isnan(values).any():
        return None
    digits = int(np.clip(2 + np.log10(abs(values).max() / abs(values[1] - values[0])), 3, 12))
    texts = (f"{float(f'{value:.{digits}g}'):,.12g}" for value in values)
    return f"{what} {' → '.join(texts)}"


def _percentages(shares: Any) -> str:
    return " → ".join(
        f"{s:.0%}" if s == 0 or s >= 0.05 else f"{s:.1%}" if s >= 0.001 else f"{s:.3%}"
        for s in shares
    )


@dataclass(frozen=True, eq=False)
class Drift:
    """How two inputs differ.

    Attributes:
        mmd2: the squared maximum mean discrepancy. The unbiased one can be slightly negative.
        p_value: the chance of such differences if both came from one population, by all tests
            together. It is never below 1 / (1 + permutations), and None without permutations.
        size: the shift as a share of the typical distance between a row of X and a row of Y, in
            the kernel's space: from 0 to 1. Unlike the p-value, it does not change with the rows'
            number.
        n_rows: of X and of Y.
        rule: the rule that was given or fitted.
        columns: {name or position: score}, the most shifted first. A normal column whose mean
            moves by δ standard deviations scores about δ, up to δ = 1; spread and shape count too.
        permuted: the kernel's statistic where nothing has changed, once for each permutation.
        joint_p_value: of the kernel's test alone.
        p_values: {column: p}, corrected for the number of columns.
        changes: {column: what changed most in it, in a few words}.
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
    joint_p_value: float | None = None
    p_values: dict[Any, float] = field(default_factory=dict, repr=False)
    changes: dict[Any, str] = field(default_factory=dict, repr=False)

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


def drift_of(
    observed: Contrast,
    tested: Contrast,
    permuted: np.ndarray,
    biased: bool,
    rules: tuple[Rule, Rule],
    marginals: Marginals,
    joins_kernel: bool = True,
) -> Drift:
    """`tested` is the contrast of the rows that `permuted` is for. `rules` ends with the witness.

    A kernel that sees a column which was set aside would always differ, so it is not joined.
    """
    joint = overall = None
    if permuted.size:
        slack = _TIE_SHARE * (abs(tested.squared_gap) + abs(tested.bias)) + _TIE_FLOOR
        joint = (1 + int(np.sum(permuted >= tested.mmd2(biased) - slack))) / (1 + permuted.size)
        columns = min(marginals.p_values.values(), default=None)
        parts = joint if joins_kernel else None, columns, marginals.relations_p_value
        pairs = [(p, share) for p, share in zip(parts, _SHARES, strict=True) if p is not None]
        overall = min((p / share for p, share in pairs), default=1) * sum(s for _, s in pairs)
        overall = float(np.clip(overall, 1 / (1 + permuted.size), 1))
    # E ‖z(x) − z(y)‖² is MMD² and the two variances.
    shift, spread = float(observed.mmd2(biased=False)), max(0.0, float(sum(observed.variances)))
    return Drift(
        mmd2=float(observed.mmd2(biased)),
        p_value=overall,
        size=math.sqrt(shift / (shift + spread)) if shift > _TIE_FLOOR else 0.0,
        n_rows=observed.sizes,
        rule=rules[0],
        columns=marginals.scores,
        permuted=permuted,
        _marginals=marginals,
        _witness=rules[1],
        joint_p_value=joint,
        p_values=marginals.p_values,
        changes=marginals.changes(),
    )
