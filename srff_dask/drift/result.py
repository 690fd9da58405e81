"""This module joins the drift tests into one result, and puts each column's change into words."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask._compat import renamed_fields
from srff_dask.dataset.rows import is_lazy
from srff_dask.drift.binning import MOST_LISTED, Binning, Summary
from srff_dask.drift.columns import (
    TESTS,
    bin_scores,
    column_p_values,
    column_scores,
    holm,
    relations_p_value,
)
from srff_dask.drift.kernel import ROUNDING, KernelTest
from srff_dask.io.columns import quoted, told_apart
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.spellings import DAY
from srff_dask.rules.lazy import lazy_features, rows_for
from srff_dask.rules.rule import Rule, projected

# A change is put into words for at most this many columns.
_MOST_DESCRIBED = 1000
# This many readings are tested at a time.
_TESTED_AT_ONCE = 4096
# A change is described by the one of the `TESTS` with the largest −log p times this weight. A
# level, a spread or a share of missing values is easier to picture than a shape or one bin.
_EVIDENCE_WEIGHTS = [2, 2, 1, 1, 2]
# The level or the spread is named instead if its p-value is below this, and it moved far enough.
_SMALL_P_VALUE = 0.001
# Far enough is this share of the span of the first side's middle 80%, for each of the two.
_LEVEL_MOVE, _SPREAD_MOVE = 0.1, 0.25
# New categories, or one bin, dominate a change or a histogram if they make up this share of it.
_DOMINANT_SHARE = 0.8
_FLOAT64 = np.dtype(np.float64)
# The significance level is divided in these shares among the kernel's test, the columns' own tests
# and the test of their relations.
_SHARES = 0.25, 0.6, 0.15
# A permutation that ties with the observed statistic counts as at least as extreme. In float32 a
# tie is off by up to this share of the statistic and its bias.
_TIE_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Profile:
    """A `Profile` holds one column's histograms.

    The two sides run along the first axis of `shares` and `missing`.

    Attributes:
        name: the name of the column, or of the entry of a vector that moved most.
        shares: the share of the rows in each of `categories`, or in each bin that `edges` bound.
        is_time: whether the edges are times, in seconds since 1970.
        is_length: whether they are square roots of the number of words in a text.
    """

    name: str
    shares: np.ndarray
    missing: np.ndarray
    categories: tuple[str, ...] | None
    edges: np.ndarray
    is_time: bool
    is_length: bool


@dataclass(frozen=True, eq=False)
class Marginals:
    """`Marginals` tests each column alone. The readings in `skipped` are not compared."""

    binning: Binning
    sides: tuple[Summary, Summary]
    skipped: Collection[int] = ()

    __setstate__ = renamed_fields(watch="binning")

    @cached_property
    def _counts(self) -> np.ndarray:
        """Return the histograms, in shape (2 sides, readings, bins). Bin 0 is missing values."""
        return np.array([side.tally.counts for side in self.sides])

    @cached_property
    def _tests(self) -> np.ndarray:
        """Return the weighted p-value of each of the `TESTS`, with a row for each reading."""
        (x, y), is_label = self._counts, self.binning.is_label
        slabs = (slice(top, top + _TESTED_AT_ONCE) for top in range(0, len(x), _TESTED_AT_ONCE))
        return np.vstack([column_p_values(x[slab], y[slab], is_label[slab]) for slab in slabs])

    @cached_property
    def _scores(self) -> np.ndarray:
        """Return each reading's score, or that of its share of missing values if that is larger.

        Categories have no order, so their score is that of the one whose share moved most.
        """
        (x, y), n, m = self._counts, *(side.n_rows for side in self.sides)
        scores = np.where(self.binning.is_label, 0, column_scores(x[:, 1:], y[:, 1:]))
        scores = np.maximum(scores, bin_scores(x[:, 0], y[:, 0], n, m))
        for i in self.binning.labels:
            # The categories that only one side has are also scored together, the first side's
            # against the second's. Chance leaves a few to each side, so only an imbalance counts.
            only = np.array([x[i, y[i] == 0].sum(), y[i, x[i] == 0].sum()])
            scores[i] = bin_scores(np.append(x[i], only[0]), np.append(y[i], only[1]), n, m).max()
        return scores

    @cached_property
    def _ranking(self) -> dict[Any, int]:
        """Return the reading that moved most of each column, with the most shifted column first."""
        encoding = self.binning.encoding
        order = np.lexsort((self._tests.min(axis=1), -self._scores))
        order = order[~np.isin(order, list(self.skipped))]
        best = order[np.sort(np.unique(encoding.origins[order], return_index=True)[1])]
        names = column_keys(encoding)
        return {
            names[o]: i for o, i in zip(encoding.origins[best].tolist(), best.tolist(), strict=True)
        }

    @cached_property
    def scores(self) -> dict[Any, float]:
        return {name: float(self._scores[i]) for name, i in self._ranking.items()}

    @cached_property
    def p_values(self) -> dict[Any, float]:
        """Return each column's p-value, corrected for its readings and for the other columns."""
        encoding = self.binning.encoding
        least = np.minimum.reduceat(self._tests.min(axis=1), np.cumsum([0, *encoding.widths[:-1]]))
        own = (least * encoding.widths)[encoding.origins[list(self._ranking.values())]]
        return dict(zip(self._ranking, holm(own).tolist(), strict=True))

    @property
    def relations_p_value(self) -> float | None:
        if np.isin(self.binning.relations.related, list(self.skipped)).any():
            return None
        x, y = self.sides
        return relations_p_value(x.products, y.products, x.n_rows, y.n_rows)

    def changes(self, names: Iterable[Any]) -> dict[Any, str]:
        """Return a few words on what changed most in each of these columns."""
        return {name: self._change(self._ranking[name]) for name in list(names)[:_MOST_DESCRIBED]}

    def _change(self, i: int) -> str:
        """Return a few words on how reading i changed, by the test with the most evidence."""
        evidence = -np.log(self._tests[i].clip(1e-300, 1e300)) * _EVIDENCE_WEIGHTS
        counts, test = self._counts[:, i], TESTS[int(evidence.argmax())]
        shares = counts / counts.sum(axis=1, keepdims=True)
        if not np.isfinite(self._tests[i]).any():
            return "the same throughout"
        if test == "missing" or not counts[:, 1:].any(axis=1).all():
            return f"missing values {_percentages(shares[:, 0])}"
        z_scores = abs(shares[1] - shares[0]) / np.sqrt(shares.sum(axis=0) + 1e-12)
        most = 1 + int(z_scores[1:].argmax())
        if self.binning.is_label[i]:
            return self._change_of_labels(i, shares, most)
        encoding = self.binning.encoding
        if encoding.is_prepared and encoding.fitted[encoding.origins[i]].is_text:
            return self._change_of_text(i)
        return self._change_of_numbers(i, test, shares, most)

    def _change_of_numbers(self, i: int, test: str, shares: np.ndarray, most: int) -> str:
        """Return the change in reading i's level or spread if that is clear, or else in one bin.

        `test` is the one with the most evidence. `shares` has each side's share of rows by bin, and
        `most` is the bin whose share changed most, relative to its standard error.
        """
        counts = self._counts[:, i]
        means = sum(side.tally.sums[i] for side in self.sides) / np.maximum(counts.sum(axis=0), 1)
        edges = self.binning.bins.edges[i]
        sums = np.array([side.tally.sums[i] for side in self.sides])[:, 1:]
        sides = zip(counts[:, 1:], sums / np.maximum(counts[:, 1:], 1), strict=True)
        low, middle, high = np.transpose([_quantiles(c, edges, own) for c, own in sides])
        # Where the bins cannot place a median, the mean is given instead, which is always known.
        level = "mean" if np.isnan(middle).any() else "median"
        middle = sums.sum(axis=1) / counts[:, 1:].sum(axis=1) if level == "mean" else middle
        texts = {
            "level": _before_and_after(level, middle),
            "spread": _before_and_after("middle 80% spans", high - low),
        }
        # If only the second side's span is unknown, the outer edges give a lower bound on it.
        if level == "median" and np.isnan(high - low).tolist() == [False, True]:
            least = np.fmin(high, edges[-1]) - np.fmax(low, edges[1])
            texts["spread"] = (
                text := _before_and_after("middle 80% spans", least)
            ) and f"{text} or more"
        if self.binning.is_time[i]:
            return "{} {} → {}".format(level, *time_texts(middle))
        # If one inner bin gains most of what moved, as at a stuck sensor's zero, that bin is named.
        gains, span = shares[1] - shares[0], high[0] - low[0]
        if test != "one bin" or gains[2:-1].max() < _DOMINANT_SHARE * abs(gains).sum() / 2:
            is_significant, is_out_of_range = (
                self._tests[i, :2] < _SMALL_P_VALUE,
                gains[[1, -1]].max() > _DOMINANT_SHARE,
            )
            # A quantile that is not known has moved beyond the bins, so its NaN counts as far.
            if is_out_of_range or (is_significant[0] and not np.ptp(middle) < _LEVEL_MOVE * span):
                test = "level"
            elif is_significant[1] and not np.ptp(high - low) < _SPREAD_MOVE * span:
                test = "spread"
        if not (texts.get(test) or gains.any()):
            return "no change"
        return texts.get(test) or f"rows near {means[most]:.4g}: {_percentages(shares[:, most])}"

    def _change_of_text(self, i: int) -> str:
        """Return the change in a text's share of unknown words, or in its length, or in its words.

        Reading i is the column's most shifted one. The first two are named if they score over half
        as much as it does.
        """
        origins = self.binning.encoding.origins
        length, unknown = np.flatnonzero(origins == origins[i])[:2]
        sums = np.array([side.tally.sums[:, 1:].sum(axis=1) for side in self.sides])
        means = sums / self._counts[:, :, 1:].sum(axis=2)
        if self._scores[unknown] > self._scores[i] / 2:
            return f"unknown words {_percentages(means[:, unknown].round(3))}"
        # The reading of the length is the square root of the number of words.
        text = self._scores[length] > self._scores[i] / 2 and _before_and_after(
            "words in a typical text", means[:, length] ** 2
        )
        is_clear = self._tests[i].min() < _SMALL_P_VALUE
        return text or ("other words are common now" if is_clear else "no clear change of words")

    def _change_of_labels(self, i: int, shares: np.ndarray, most: int) -> str:
        """Return words on the new categories, or else on the one in bin `most`, which moved most.

        `shares` has each side's share of rows by bin. The category with code c is in bin c + 1.
        """
        before, after = (side.unseen.get(i, Counter[float]()) for side in self.sides)
        unlisted = [count for label, count in after.items() if label not in before]
        is_new = (shares[0, 1 : MOST_LISTED + 1] == 0) & (shares[1, 1 : MOST_LISTED + 1] > 0)
        share = shares[1, 1 : MOST_LISTED + 1][is_new].sum() + sum(unlisted) / self.sides[1].n_rows
        count = int(is_new.sum()) + len(unlisted)
        # A category that has vanished beside a new one was most likely renamed, so the new ones are
        # then named at a lower share.
        needed = _DOMINANT_SHARE if shares[1, most] else _DOMINANT_SHARE / 4
        if count and share >= needed * abs(shares[1, most] - shares[0, most]):
            kind = "categories" if count > 1 else "category"
            if count == 1 and not unlisted:
                kind += f", {quoted(self._categories(i)[is_new.argmax()])},"
            return f"{count:,} new {kind} in {_percentages([share])} of rows"
        if most > MOST_LISTED:
            kind = "rare" if most == MOST_LISTED + 1 else "unseen"
            return f"{kind} categories {_percentages(shares[:, most])} of rows"
        return f"{quoted(self._categories(i)[most - 1])} {_percentages(shares[:, most])} of rows"

    def _categories(self, i: int) -> tuple[str, ...]:
        """Return the name of each code of reading i, with "" for a code that is not in use."""
        spelt = self.binning.spellings[i]
        return *spelt, *[""] * (MOST_LISTED - len(spelt)), "(rare ones)", "(others)"

    def profile(self, key: Any) -> Profile:
        """Return both sides' histograms of a column."""
        encoding, i = self.binning.encoding, self._ranking[key]
        names, origin = encoding.names, encoding.origins[i]
        is_text = encoding.is_prepared and encoding.fitted[origin].is_text
        shares = self._counts[:, i] / self._counts[:, i].sum(axis=1, keepdims=True)
        return Profile(
            name=names[i] if names and isinstance(key, str) else f"column {key}",
            shares=shares[:, 1:],
            missing=shares[:, 0],
            categories=self._categories(i) if self.binning.is_label[i] else None,
            edges=self.binning.bins.edges[i, 1:],
            is_time=bool(self.binning.is_time[i]),
            # A text's first reading is its length.
            is_length=bool(is_text and i == np.searchsorted(encoding.origins, origin)),
        )


def column_keys(encoding: Encoding) -> Any:
    """Return what a result calls each column in use: its name, or else its position."""
    return (not encoding.is_numbered and told_apart(encoding.columns or ())) or encoding.used


def _quantiles(counts: np.ndarray, edges: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return a histogram's quantiles at 0.1, 0.5 and 0.9, interpolated within their bins.

    Bin j lies above `edges[j]`, and has `counts[j]` values with the mean `means[j]`. If that mean
    has at most two decimals, the bin is taken to hold only that value. Otherwise a quantile is NaN
    in the two outer bins, which are unbounded, and in a bin that holds most of the rows.
    """
    wanted, below = np.array([0.1, 0.5, 0.9]) * counts.sum(), counts.cumsum()
    at = np.searchsorted(below, wanted)
    upper = edges[np.minimum(at + 1, len(edges) - 1)]
    between = upper - (upper - edges[at]) * (below[at] - wanted) / counts[at]
    is_outer = (at == 0) | (at == len(edges) - 1)
    # An outer bin's mean may be so large that a relative tolerance alone would always pass it.
    rounding = np.minimum(1e-9 * abs(means[at]), np.where(is_outer, 1e-6, np.inf))
    is_value = abs(means[at] - means[at].round(2)) <= rounding
    is_vague = is_outer | (counts[at] > _DOMINANT_SHARE * counts.sum())
    return np.where(is_value, means[at], np.where(is_vague, np.nan, between))


def _before_and_after(what: str, values: np.ndarray) -> str | None:
    """Return "what a → b" with enough digits to tell a from b, or None if they are equal or NaN."""
    if values[0] == values[1] or np.isnan(values).any():
        return None
    digits = int(np.clip(2 + np.log10(abs(values).max() / abs(values[1] - values[0])), 3, 12))
    texts = (f"{float(f'{value:.{digits}g}'):,.12g}" for value in values)
    return f"{what} {' → '.join(texts)}"


def time_texts(seconds: np.ndarray) -> list[str]:
    """Return times since 1970 as dates, with the time of day if two of them share a date.

    A column of times of day is read as the first day of 1970, and gets no date.
    """
    times = seconds.astype("M8[s]")
    days = times.astype("M8[D]")
    if (abs(seconds - DAY / 2) < DAY).all():  # An outer edge may lie a little beyond the day.
        return [str(time)[-8:] for time in seconds.clip(0, DAY - 1).astype("M8[s]")]
    shown = days if len(np.unique(days)) == len(np.unique(times)) else times
    return [str(time).replace("T", " ") for time in shown]


def _percentages(shares: Any) -> str:
    """Return shares as percentages joined by arrows, with more decimals for the small ones."""
    return " → ".join(
        f"{s:.0%}" if s == 0 or s >= 0.05 else f"{s:.1%}" if s >= 0.001 else f"{s:.3%}"
        for s in shares
    )


@dataclass(frozen=True, eq=False)
class Drift:
    """A `Drift` says whether, how far and in which columns two inputs differ.

    Attributes:
        mmd2: the squared maximum mean discrepancy. The unbiased one can be slightly negative.
        p_value: the chance of such differences if both came from one population, by all tests
            together. It is never below 1 / (1 + permutations), and None without permutations.
        size: the shift as a share of the typical distance between a row of X and a row of Y, in
            the kernel's space: from 0 to 1. Unlike the p-value, it does not change with the rows'
            number.
        n_rows: the numbers of rows in X and in Y.
        rule: the rule that was given or fitted.
        columns: {name or position: score}, the most shifted first. A normal column whose mean
            moves by δ standard deviations scores about δ, up to δ = 1; spread and shape count too.
            With a reference's model, the score estimates how far the shift moves the predictions,
            in their standard deviations. Unusual columns come before all others.
        permuted: the kernel's statistic where nothing has changed, once for each permutation.
        joint_p_value: the p-value of the kernel's test alone.
        p_values: {column: p}, corrected for the number of columns.
        changes: {column: what changed most in it, in a few words}.
        is_unusual: whether the rows stray further than the reference's own windows do. It is None
            unless the reference was fitted with `by`.
        unusual_columns: the columns that stray so far, the farthest or the most harmful first.
        predictions: with a reference's model, {output: (its mean in the reference, its mean here)}.
        scores: the model's scores, as in its `validation`, if the rows have the target.
    """

    mmd2: float
    p_value: float | None
    size: float
    n_rows: tuple[int, int]
    rule: Rule = field(repr=False)
    columns: dict[Any, float] = field(repr=False)
    permuted: np.ndarray = field(repr=False)
    _marginals: Marginals = field(repr=False)
    _witness: Rule = field(repr=False)
    joint_p_value: float | None = None
    p_values: dict[Any, float] = field(default_factory=dict, repr=False)
    changes: dict[Any, str] = field(default_factory=dict, repr=False)
    is_unusual: bool | None = None
    unusual_columns: tuple[Any, ...] = ()
    predictions: Mapping[str, tuple[float, float]] | None = field(default=None, repr=False)
    scores: Mapping[str, float] | None = field(default=None, repr=False)

    def witness(self, rows: Any) -> Any:
        """Return each row's mean kernel with X, less that with Y: positive where X is denser.

        The result has one number a row, and is lazy if the rows are on Dask or on disk.
        """
        if is_lazy(rows):
            read = rows_for(rows, self._witness, known_sizes=False)
            return lazy_features(read, self._witness, _FLOAT64)[:, 0]
        return self._witness.transform(rows, _FLOAT64)[:, 0]


def window_label(key: Any) -> Any:
    """Return a window's key as JSON can hold it. Midnight is left out of a time without a zone."""
    return key if isinstance(key, str | int | float) else str(key).removesuffix(" 00:00:00")


def profiles(drift: Drift, count: int) -> dict[Any, Profile]:
    """Return the histograms of the first columns of a result."""
    return {key: drift._marginals.profile(key) for key in list(drift.columns)[:count]}


def drift_of(
    test: KernelTest,
    marginals: Marginals,
    *,
    rule: Rule,
    reading_rule: Rule,
    biased: bool,
    joins_kernel: bool,
    columns: dict[Any, float] | None = None,
) -> Drift:
    """Return the result of all tests, joined by a weighted Bonferroni correction.

    Args:
        reading_rule: the rule with the encoding by which the witness reads a table.
        joins_kernel: whether the kernel's p-value enters the overall one. It does not if the kernel
            sees a difference that is no drift, as in a column that was set aside.
        columns: the columns' scores in order, if they are not the marginals' own.
    """
    observed, tested, permuted = test.observed, test.tested, test.permuted
    columns = marginals.scores if columns is None else columns
    joint = overall = None
    if permuted.size:
        slack = _TIE_SHARE * (abs(tested.squared_gap) + abs(tested.bias)) + ROUNDING
        joint = (1 + int(np.sum(permuted >= tested.mmd2(biased) - slack))) / (1 + permuted.size)
        least = min(marginals.p_values.values(), default=None)
        parts = joint if joins_kernel else None, least, marginals.relations_p_value
        pairs = [(p, share) for p, share in zip(parts, _SHARES, strict=True) if p is not None]
        overall = min((p / share for p, share in pairs), default=1) * sum(s for _, s in pairs)
        overall = float(np.clip(overall, 1 / (1 + permuted.size), 1))
    x_mean, y_mean = (sums[:-1] / n for sums, n in zip(test.sums, observed.sizes, strict=True))
    return Drift(
        mmd2=float(observed.mmd2(biased)),
        p_value=overall,
        size=observed.size,
        n_rows=observed.sizes,
        rule=rule,
        columns=columns,
        permuted=permuted,
        _marginals=marginals,
        _witness=projected(reading_rule, ((x_mean - y_mean) * rule.signs)[:, None]),
        joint_p_value=joint,
        p_values={name: marginals.p_values[name] for name in columns},
        changes=marginals.changes(columns),
    )
