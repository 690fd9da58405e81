"""This module learns how far a reference's own windows stray, and judges later windows by that.

The rows of one month are alike, so a test for independent rows rejects every month. Instead, each
column of each window gets the few `STATISTICS` below. A later window is unusual where one of them
lies beyond its range in the reference's windows by more than a margin.

The margin is that of a prediction interval: Student's quantile for the number of windows, with
Bonferroni's correction for the number of statistics, less the part that the range has covered
already. It is never below a floor, so that a slow creep in a steady column passes, and it grows for
a window that is smaller than the reference's.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from srff_dask.drift.columns import Bins, Tally, normal_scores

# The level and the spread are the mean and the log deviation of the values' normal scores. The
# shape is the total variation distance between the histograms. The magnitude is the mean log size
# of the values that are not zero. The excess is the mean distance beyond the reference's range, in
# quarters of that range. The last two are shares of the rows.
STATISTICS = "level", "spread", "shape", "magnitude", "excess", "missing", "unseen"
_LEVEL, _SPREAD, _SHAPE, _MAGNITUDE, _EXCESS, _MISSING, _UNSEEN = range(len(STATISTICS))
_IS_TWO_SIDED = np.array([True, True, False, True, False, True, False])[:, None]

# The constants were chosen on the series of benchmarks/windows.py --development.
# With independent, normal windows, at most this share of them would be unusual.
_FALSE_ALARMS = 0.02
# A margin is at least this many standard deviations of its statistic. Neighbouring windows are
# correlated, so many of them tell less than the prediction interval assumes.
_LEAST_MARGIN_FACTOR = 1.0
# These are the least margins of the `STATISTICS`.
_FLOORS = np.array([0.25, 0.35, 0.15, 1.0, 0.2, 0.03, 0.03])[:, None]
# For "missing" and "unseen", these multiples of p (1 − p) are added, where p is the highest share.
_SHARE_FLOORS = np.array([1.0, 1.5])[:, None]
# Their upper margin is at most this part of 1 − p, so that a share of 1 always stands out.
_MOST_SHARE_MARGIN = 0.75
# The margins of the last three statistics allow for this many more odd rows in any window.
_ODD_ROWS = 4
# A small window's margins grow by (usual size / its size) to these powers. Sampling noise alone
# would give 0.5, but a part of a month also lacks some weekdays and some weather.
_SIZE_EXPONENTS = np.array([1.5, 1.5, 1.5, 1.0, 0.5, 0.5, 0.5])[:, None]
# This is added to a deviation, so that a column which is constant in a window has a logarithm.
_DEVIATION_OFFSET = 0.05
# The magnitude takes a bin for zeros if it holds over this share of the reference's values,
_FULL_BIN = 0.15
# and if their mean is within this share of the reference's range from 0.
_NEAR_ZERO = 0.01
# One wild value adds no more than this to the excess.
_FARTHEST = 10.0
# A trend needs this many windows with distinct levels.
_FEWEST_TREND_WINDOWS = 5
# Spearman's correlation between those levels and time must be at least this strong.
_TREND_CORRELATION = 0.9
# A column with a trend may go on beyond its range by this many times that range, with no excess.
_TREND_REACH = 3.0
# A column counts as constant within windows if it varies in at most this share of them, as the
# year's number does in the week of New Year.
_MOST_VARYING_SHARE = 0.04
FEWEST_WINDOWS = 3


@dataclass(frozen=True, eq=False)
class Histograms:
    """`Histograms` holds each column's histogram, and what the statistics need of its bins.

    Attributes:
        counts: shape (columns, 1 + bins), the missing values and then the values in each bin.
        sums: shape (columns, bins), the sum of the values in each bin.
        ends: shape (columns, 2), the edges at which the two outer bins start.
    """

    counts: np.ndarray
    sums: np.ndarray
    ends: np.ndarray
    is_label: np.ndarray

    def __sub__(self, part: "Histograms") -> "Histograms":
        return replace(self, counts=self.counts - part.counts, sums=self.sums - part.sums)

    @staticmethod
    def of(tally: Tally, bins: Bins, is_label: np.ndarray | bool = False) -> "Histograms":
        labels = np.broadcast_to(is_label, len(bins.edges))
        return Histograms(tally.counts, tally.sums[:, 1:], bins.edges[:, [1, -1]], labels)

    @staticmethod
    def stacked(parts: Sequence["Histograms"]) -> "Histograms":
        """Return the columns of all parts. Empty bins before the last make them equally wide."""
        width = max(part.counts.shape[1] for part in parts)

        def widened(part: Histograms) -> tuple[np.ndarray, ...]:
            places = [-1] * (width - part.counts.shape[1])
            counts, sums = (np.insert(own, places, 0, axis=1) for own in (part.counts, part.sums))
            return counts, sums, part.ends, part.is_label

        return Histograms(*map(np.concatenate, zip(*map(widened, parts), strict=True)))


@dataclass(frozen=True, eq=False)
class UsualRanges:
    """`UsualRanges` holds the range of each statistic over the reference's own windows.

    The first four arrays have shape (statistics, columns + 1). The extra column stands for all
    columns together. It has one statistic, in the row of "shape": the kernel test's `size`.

    Attributes:
        sizes: the median number of values behind a statistic.
        trends: 1 for a column that rises from window to window, −1 for one that falls, else 0.
        is_constant: which columns hold a single value in each window, as a year's number does.
        last_year: the year of the last window, or 0 if the windows are not in time.
    """

    low: np.ndarray
    high: np.ndarray
    margins: np.ndarray
    sizes: np.ndarray
    trends: np.ndarray
    is_constant: np.ndarray
    last_year: np.ndarray

    def strays(
        self, reference: Histograms, window: Histograms, distance: float, year: int
    ) -> np.ndarray:
        """Return how far each column lies outside its ranges, in margins. Above 1 is unusual.

        One more entry, the last, is for all columns together. `distance` is the kernel test's
        `size`, and `year` is the window's year, or 0.
        """
        (bottom, top), trends = reference.ends.T, self.trends
        reach = _TREND_REACH * (top - bottom)
        # `years` is how far a column that is constant within windows may rise: by 1 for each year
        # since the reference, or without limit if it holds the year's own number.
        years = np.where(abs(top - self.last_year) < 1, np.inf, max(year - self.last_year, 0))
        years = np.where(self.is_constant & (self.last_year > 0), years, 0)
        ends = [bottom - reach * (trends < 0), top + np.maximum(reach * (trends > 0), years)]
        found, sizes = _statistics(reference, window, distance, np.column_stack(ends))
        # Where a trend or the year has carried a column on, only the last three statistics count.
        is_ahead = (trends * found[_LEVEL, :-1] > 0) | ((years > 0) & (window.counts[:, -1] > 0))
        found[:_EXCESS, np.append(is_ahead, is_ahead.any())] = np.nan
        sizes = np.maximum(sizes, 1)
        margins = self.margins * np.maximum(self.sizes / sizes, 1) ** _SIZE_EXPONENTS
        slack = _ODD_ROWS / sizes * (np.arange(len(STATISTICS)) >= _EXCESS)[:, None]
        below = (self.low - found) * _IS_TWO_SIDED / (margins + slack)
        margins[_MISSING:] = np.minimum(margins, _MOST_SHARE_MARGIN * (1 - self.high))[_MISSING:]
        above = (found - self.high) / (margins + slack)
        return np.nan_to_num(np.fmax(above, below)).max(axis=0).clip(0)


def usual_ranges(
    reference: Histograms, windows: Sequence[Histograms], distances: Sequence[float], last_year: int
) -> UsualRanges:
    """Return the ranges of the windows that make up the reference, which are given in order.

    `distances` has the kernel test's `size` between each window and the rest of the reference.
    """
    each = (
        _statistics(reference - own, own, distance)
        for own, distance in zip(windows, distances, strict=True)
    )
    found, sizes = map(np.array, zip(*each, strict=True))
    typical = np.median(sizes, axis=0)
    # A window under half the usual size, such as the first few days of a month, is left out.
    found[sizes < typical / 2] = np.nan
    # A batch as long as the whole reference is usual too.
    whole = _statistics(reference, reference, 0.0)[0]
    low, high = np.fmin.reduce([*found, whole]), np.fmax.reduce([*found, whole])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        deviations = np.nan_to_num(np.nanstd(found, axis=0, ddof=1))
    n = np.maximum(np.count_nonzero(~np.isnan(found), axis=0), FEWEST_WINDOWS)
    n_tests = max(1, ((deviations > 0) * (1 + _IS_TWO_SIDED)).sum())
    # Blom's formula gives the expected largest of n normal values.
    largest = ndtri((n - 0.375) / (n + 0.25))
    factors = stdtrit(n - 1, 1 - _FALSE_ALARMS / n_tests) * np.sqrt(1 + 1 / n) - largest
    floors = np.broadcast_to(_FLOORS, low.shape).copy()
    floors[_MISSING:] += _SHARE_FLOORS * np.nan_to_num(high * (1 - high))[_MISSING:]
    levels, varying = (
        found[:, _LEVEL, :-1],
        found[:, _SPREAD, :-1] > np.log(1.001 * _DEVIATION_OFFSET),
    )
    return UsualRanges(
        low=low,
        high=high,
        margins=np.maximum(np.maximum(factors, _LEAST_MARGIN_FACTOR) * deviations, floors),
        sizes=typical,
        trends=np.array([_trend(own[~np.isnan(own)]) if last_year else 0 for own in levels.T]),
        is_constant=(varying.mean(axis=0) <= _MOST_VARYING_SHARE) & ~reference.is_label,
        last_year=np.array(last_year),
    )


def _trend(levels: np.ndarray) -> int:
    """Return 1 or −1 if the levels rise or fall steadily, by Spearman's correlation, or else 0.

    The levels are mean normal scores, in the order of time. They must span at least 1.
    """
    if len(np.unique(levels)) < _FEWEST_TREND_WINDOWS or np.ptp(levels) < 1:
        return 0
    correlation = np.corrcoef(np.argsort(np.argsort(levels)), np.arange(len(levels)))[0, 1]
    return int(np.sign(correlation)) if abs(correlation) >= _TREND_CORRELATION else 0


@np.errstate(divide="ignore", invalid="ignore")
def _statistics(
    reference: Histograms, window: Histograms, distance: float, ends: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the window's `STATISTICS` against the reference, and the number of values behind each.

    Both have shape (statistics, columns + 1), as in `UsualRanges`, and `distance` goes in the extra
    column. A statistic that does not apply is NaN. `ends` replaces the reference's as the bounds
    from which the excess is measured.
    """
    counts, reference_counts = window.counts[:, 1:], reference.counts[:, 1:]
    n_rows, n_values = window.counts.sum(axis=1), counts.sum(axis=1)
    shares, scores = counts / n_values[:, None], normal_scores(reference_counts)
    level = (shares * scores).sum(axis=1)
    deviation = np.sqrt((shares * (scores - level[:, None]) ** 2).sum(axis=1))
    shape = (
        abs(shares - reference_counts / reference_counts.sum(axis=1, keepdims=True)).sum(axis=1) / 2
    )
    means = np.nan_to_num(window.sums / counts)
    # A full bin at zero holds zeros with a few tiny values, and its mean is the size of neither.
    is_zeros = (
        abs(reference.sums / reference_counts)
        < _NEAR_ZERO * np.ptp(reference.ends, axis=1)[:, None]
    )
    is_zeros = (
        is_zeros & (reference_counts > _FULL_BIN * reference_counts.sum(axis=1)[:, None])
    ) | (means == 0)
    logs, weights = np.log(np.where(is_zeros, 1, abs(means))), counts * ~is_zeros
    magnitude = (weights * logs).sum(axis=1) / weights.sum(axis=1)
    beyond = means[:, [0, -1]] - (reference.ends if ends is None else ends)
    # The factors turn each outer bin's distance outward, and into quarters of the range.
    beyond = np.nan_to_num(beyond * [-4, 4] / np.ptp(reference.ends, axis=1, keepdims=True))
    excess = (shares[:, [0, -1]] * beyond.clip(0, _FARTHEST)).sum(axis=1)
    spread, missing = np.log(deviation + _DEVIATION_OFFSET), 1 - n_values / n_rows
    found = np.array([level, spread, shape, magnitude, excess, missing, shares[:, -1]])
    for statistic in _LEVEL, _SPREAD, _MAGNITUDE, _EXCESS:
        found[statistic, reference.is_label] = np.nan
    found[_UNSEEN, ~reference.is_label] = np.nan
    together = np.where(np.arange(len(STATISTICS)) == _SHAPE, distance, np.nan)
    sizes = np.array([*[n_values] * _MISSING, n_rows, n_values], float)
    return np.column_stack([found, together]), np.column_stack([sizes, [n_rows[0]] * len(found)])
