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
# Neighbouring windows are alike, so many count for few, and a margin has this many deviations.
_LEAST_DEVIATIONS = 1.0
# These are the least margins. A share's grows with its binomial variance, by these factors.
_FLOORS = np.array([0.25, 0.35, 0.15, 1.0, 0.2, 0.03, 0.03])[:, None]
_SHARE_FLOORS = np.array([1.0, 1.5])[:, None]
# So many rows of a window may be odd by chance, whatever the reference's windows did.
_ODD_ROWS = 4
# A part of a month lacks some weekdays and some weather, so its margins grow faster than noise.
_SIZE_EXPONENTS = np.array([1.5, 1.5, 1.5, 1.0, 0.5, 0.5, 0.5])[:, None]
# This is added to a deviation, so that a column which is constant in a window has a logarithm.
_LEAST_DEVIATION = 0.05
# A bin is full from this share of the rows, and at zero within this share of the range.
_FULL_BIN, _NEAR_ZERO = 0.15, 0.01
# One wild value adds no more than this to the excess.
_FARTHEST = 10.0
# A column has a trend if its level's ranks follow those of so many windows this closely. It may
# then go on for this many times its range.
_FEWEST_TREND_WINDOWS, _TREND_CORRELATION, _TREND_REACH = 5, 0.9, 3.0
# A year's number has two values in at most this share of the windows, as in New Year's week.
_STRADDLING = 0.04
FEWEST_WINDOWS = 3


@dataclass(frozen=True, eq=False)
class Histograms:
    """`Histograms` holds each column's histogram, and what the statistics need of its bins.

    Attributes:
        counts: the rows that are missing, and then those in each bin.
        sums: the sum of the values in each bin, from the first that is not for missing ones.
        ends: the edges at which the two outer bins start.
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

    The first four arrays are by statistic and column. A last column stands for all together. Its
    only statistic, in the place of the shape, is the size of the kernel's shift.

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

        `distance` is the size of the kernel's shift, and `year` is the window's, or 0.
        """
        (bottom, top), trends = reference.ends.T, self.trends
        reach = _TREND_REACH * (top - bottom)
        # A column that counts years may step on with them, and so may one that holds the year.
        years = np.where(abs(top - self.last_year) < 1, np.inf, max(year - self.last_year, 0))
        years = np.where(self.is_constant & (self.last_year > 0), years, 0)
        ends = [bottom - reach * (trends < 0), top + np.maximum(reach * (trends > 0), years)]
        found, sizes = _statistics(reference, window, distance, np.column_stack(ends))
        # Once a trend, or the year, has left the reference behind, its bins say nothing more.
        is_ahead = (trends * found[_LEVEL, :-1] > 0) | ((years > 0) & (window.counts[:, -1] > 0))
        found[:_EXCESS, np.append(is_ahead, is_ahead.any())] = np.nan
        sizes = np.maximum(sizes, 1)
        margins = self.margins * np.maximum(self.sizes / sizes, 1) ** _SIZE_EXPONENTS
        slack = _ODD_ROWS / sizes * (np.arange(len(STATISTICS)) >= _EXCESS)[:, None]
        below = (self.low - found) * _IS_TWO_SIDED / (margins + slack)
        # However much a share varies, a column that is wholly empty or unseen must stand out.
        margins[_MISSING:] = np.minimum(margins, 0.75 * (1 - self.high))[_MISSING:]
        above = (found - self.high) / (margins + slack)
        return np.nan_to_num(np.fmax(above, below)).max(axis=0).clip(0)


def usual_ranges(
    reference: Histograms, windows: Sequence[Histograms], distances: Sequence[float], last_year: int
) -> UsualRanges:
    """Return the ranges of the windows that make up the reference, which are given in order."""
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
        found[:, _SPREAD, :-1] > np.log(1.001 * _LEAST_DEVIATION),
    )
    return UsualRanges(
        low=low,
        high=high,
        margins=np.maximum(np.maximum(factors, _LEAST_DEVIATIONS) * deviations, floors),
        sizes=typical,
        trends=np.array([_trend(own[~np.isnan(own)]) if last_year else 0 for own in levels.T]),
        is_constant=(varying.mean(axis=0) <= _STRADDLING) & ~reference.is_label,
        last_year=np.array(last_year),
    )


def _trend(levels: np.ndarray) -> int:
    """Return 1 or −1 if the levels rise or fall steadily, by Spearman's correlation, or else 0."""
    if len(np.unique(levels)) < _FEWEST_TREND_WINDOWS or np.ptp(levels) < 1:
        return 0
    correlation = np.corrcoef(np.argsort(np.argsort(levels)), np.arange(len(levels)))[0, 1]
    return int(np.sign(correlation)) if abs(correlation) >= _TREND_CORRELATION else 0


@np.errstate(divide="ignore", invalid="ignore")
def _statistics(
    reference: Histograms, window: Histograms, distance: float, ends: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `STATISTICS` of each column, NaN where it has none, and the rows behind each."""
    counts, theirs = window.counts[:, 1:], reference.counts[:, 1:]
    n_rows, n_values = window.counts.sum(axis=1), counts.sum(axis=1)
    shares, scores = counts / n_values[:, None], normal_scores(theirs)
    level = (shares * scores).sum(axis=1)
    deviation = np.sqrt((shares * (scores - level[:, None]) ** 2).sum(axis=1))
    shape = abs(shares - theirs / theirs.sum(axis=1, keepdims=True)).sum(axis=1) / 2
    means = np.nan_to_num(window.sums / counts)
    # A full bin at zero holds zeros with a few tiny values, and its mean is the size of neither.
    is_zeros = abs(reference.sums / theirs) < _NEAR_ZERO * np.ptp(reference.ends, axis=1)[:, None]
    is_zeros = (is_zeros & (theirs > _FULL_BIN * theirs.sum(axis=1)[:, None])) | (means == 0)
    logs, weights = np.log(np.where(is_zeros, 1, abs(means))), counts * ~is_zeros
    magnitude = (weights * logs).sum(axis=1) / weights.sum(axis=1)
    beyond = means[:, [0, -1]] - (reference.ends if ends is None else ends)
    beyond = np.nan_to_num(beyond * [-4, 4] / np.ptp(reference.ends, axis=1, keepdims=True))
    excess = (shares[:, [0, -1]] * beyond.clip(0, _FARTHEST)).sum(axis=1)
    spread, missing = np.log(deviation + _LEAST_DEVIATION), 1 - n_values / n_rows
    found = np.array([level, spread, shape, magnitude, excess, missing, shares[:, -1]])
    for statistic in _LEVEL, _SPREAD, _MAGNITUDE, _EXCESS:
        found[statistic, reference.is_label] = np.nan
    found[_UNSEEN, ~reference.is_label] = np.nan
    together = np.where(np.arange(len(STATISTICS)) == _SHAPE, distance, np.nan)
    sizes = np.array([*[n_values] * _MISSING, n_rows, n_values], float)
    return np.column_stack([found, together]), np.column_stack([sizes, [n_rows[0]] * len(found)])
