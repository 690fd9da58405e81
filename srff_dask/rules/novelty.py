"""This module checks cheaply that new rows resemble those that a rule was fitted on.

It looks for the three faults of a broken export: a column on another scale, one that is newly
empty, and one whose categories are mostly unseen. It is meant to stay silent on ordinary nights, so
times, counters and seasons pass, and so does a tiny batch. `mmd` and `monitor` find smaller shifts.

A task counts a few hundred rows of its block. The counts of a file's blocks are added up, and the
caller then warns once.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from srff_dask.errors import tell
from srff_dask.io.blocks import MISSING_READING, Block, is_sparse
from srff_dask.io.columns import listed, printable
from srff_dask.preprocessing.column import Column
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.rules.rule import Rule, encoding_of

# Wider rows are pixels or embeddings, in which no single column is worth a warning.
_MOST_NUMBERS = 4096
# A block is judged by at most this many rows, and a wide one by this many values.
_MOST_ROWS, _MOST_VALUES = 512, 2**17
_PROFILED_ROWS = 2048
# Fewer rows, or fewer values that are not zero, may be odd by chance.
FEWEST_ROWS = 20

# A value is too large above this many times (|median| + 2 spreads). The second factor is for a
# column whose median is zero or unknown, which may have a long tail.
_LARGE, _LARGE_IF_SPARSE = 5.0, 15.0
# A value that is not zero is too small below this share of max(|median|, spread).
_SMALL = 1 / 30
# A value is too low this many spreads below the median, as degrees Celsius are for kelvin. There is
# no such limit above, since counters grow.
_LOW = 25.0
# A difference between consecutive rows is a leap beyond this many spreads. A change of unit brings
# leaps with its large values, and steady growth does not.
_LEAP = 3.0
# A column is a counter if it rises or falls from row to row, with under this share of reversals.
_MOST_REVERSALS = 0.05
# A column is empty if it has under this share of its usual number of values. One that was mostly
# missing in the fit is never reported.
_KEPT_IF_EMPTY = 0.1
# Each pattern matches the names of a calendar (months, weekdays, seasons, years), and has the size
# of the full set. New categories are expected in a column that has only part of a set.
_CALENDARS = {
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|t?ember|ober)?": 12,
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?": 7,
    r"spring|summer|autumn|fall|winter|q[1-4]": 4,
    r"(\D*\W)?(19|20)\d\d(\W.*|[qw]\d+)?": np.inf,
}
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def profile_of(encoding: Encoding, sample: Block) -> list[list[float]] | None:
    """Return each number's median, spread and missing share. Prepared columns keep their own."""
    if encoding.is_prepared or is_sparse(sample) or encoding.dim > _MOST_NUMBERS:
        return None
    # Spreads are standard deviations, with the outer 2% on each side winsorised.
    rows = _spread_rows(sample, min(_PROFILED_ROWS, 4 * _MOST_VALUES // encoding.dim))
    values = np.sort(rows, axis=0)
    centres, cut = values[len(values) // 2], len(values) // 50
    with np.errstate(over="ignore", invalid="ignore"):
        spreads = values.clip(values[cut], values[-1 - cut]).std(axis=0)
        spreads = np.where(spreads > 0, spreads, (values[-1] - values[0]) / 2)
    # Six digits are saved, so a spread must not be smaller than the rounding of its median.
    spreads = np.nan_to_num(np.maximum(spreads, 1e-5 * abs(centres)) * (spreads > 0))
    missing = _imputed(encoding, rows).mean(axis=0)
    for position in encoding.categories:  # A missing category is all zeros.
        is_own = encoding.origins == position
        missing[is_own] = 1 - rows[:, is_own].any(axis=1).mean()
    found = zip(centres, spreads, missing, strict=True)
    return [[float(f"{c:.6g}"), float(f"{s:.3g}"), round(float(m), 3)] for c, s, m in found]


class RowCheck:
    """A `RowCheck` counts what is odd in blocks of readings, and warns from the summed counts.

    A model adds what it knows, by the position of a reading: `matters` is false for those that it
    hardly uses, and `known` has the sorted labels that it was trained on, with the share of new
    labels that is to be expected.
    """

    def __init__(
        self,
        rule: Rule,
        matters: np.ndarray | None = None,
        known: Mapping[int, tuple[np.ndarray, float]] | None = None,
    ) -> None:
        encoding = self._encoding = encoding_of(rule)
        self._known = dict(known or {})
        self._is_on = encoding.dim <= _MOST_NUMBERS or encoding.is_prepared
        if not self._is_on:
            return
        if encoding.is_prepared:
            profile = np.vstack([_own_profile(column) for column in encoding.fitted])
            self._owners = np.searchsorted(encoding.used, encoding.owners)
        else:
            profile, self._owners = (
                np.array(rule._profile or _guessed_profile(rule)),
                encoding.origins,
            )
            profile[encoding.indicators, 1] = 0
        self._centres, self._spreads, self._missing_shares = profile.T
        self._matters = np.ones(len(profile), bool) if matters is None else matters
        self._labels: dict[int, Column] = {}
        firsts = np.flatnonzero(np.diff(self._owners, prepend=-1)).tolist()
        for i in firsts if encoding.texts else ():
            column = encoding.fitted[self._owners[i]]
            is_label = column.categories or (encoding.is_prepared and column.is_label)
            if is_label and not _expects_new_categories(column.categories):
                self._labels[i] = column

    def count(self, readings: Block) -> Any:
        """Return counts of shape (10, readings), which add up over blocks with `+`.

        `faults` names the ten. They come from some of the block's rows, and are scaled up to all of
        them. The result is 0 if nothing is checked.
        """
        if not self._is_on or is_sparse(readings) or readings.shape[1:] != self._centres.shape:
            return 0
        X = _spread_rows(readings, min(_MOST_ROWS, FEWEST_ROWS + _MOST_VALUES // len(self._owners)))
        X = np.where((X == MISSING_READING) | _imputed(self._encoding, X), np.nan, X)
        is_unseen = np.zeros(X.shape, bool)
        for i, column in self._labels.items():
            if not self._encoding.is_prepared:  # An unseen category is all zeros.
                is_unseen[:, i] = ~X[:, i : i + len(column.categories)].any(axis=1)
            elif hasattr(column, "unseen"):
                is_unseen[:, i] = column.unseen(X[:, i])
            elif column.categories:
                is_unseen[:, i] = X[:, i] == len(column.categories)
            elif i in self._known:
                is_unseen[:, i] = ~np.isin(X[:, i], self._known[i][0])
        centres, spreads, sizes, is_missing = self._centres, self._spreads, abs(X), np.isnan(X)
        factors = np.where(abs(centres) > 0, _LARGE, _LARGE_IF_SPARSE)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(X, axis=0)
            marks = (
                np.ones(X.shape, bool),
                is_missing,
                is_unseen & ~is_missing,
                sizes > 0,
                sizes > factors * (np.nan_to_num(abs(centres)) + 2 * spreads),
                (sizes > 0) & (sizes < _SMALL * np.maximum(abs(centres), spreads)),
                centres - _LOW * spreads > X,
                steps > 0,
                steps < 0,
                abs(steps) > _LEAP * spreads,
            )
        weight = readings.shape[0] / max(len(X), 1)
        return weight * np.array([np.count_nonzero(mark, axis=0) for mark in marks], np.float32)

    def faults(self, counts: Any) -> dict[str, list[str]]:
        """Return the names of the columns at fault, under the words for each fault."""
        if not np.ndim(counts) or counts[0, 0] < FEWEST_ROWS:
            return {}
        n_rows, missing, unseen, nonzero, large, small, low, rises, falls, leaps = counts
        present = n_rows - missing
        varies = np.minimum(rises, falls) > np.maximum(_MOST_REVERSALS * (rises + falls), 2)
        # Some 2% of the fitted values may be large, so a sparse column needs twice that share.
        is_rescaled = (large > nonzero / 2) & (leaps > large / 4) & (large > n_rows / 25)
        is_rescaled |= (small > 0.9 * nonzero) | (low > 0.9 * present)
        is_rescaled &= varies & (self._spreads > 0) & (nonzero >= FEWEST_ROWS / 2)
        usual = 1 - self._missing_shares
        is_empty = (usual > 0.5) & (present < _KEPT_IF_EMPTY * usual * n_rows)
        # More than half of the rows whose category would ordinarily be known are unseen.
        expected = np.zeros(len(usual))
        for i, column in self._labels.items():
            expected[i] = getattr(column, "unseen_share", self._known.get(i, (None, 0))[1])
        is_recoded = (unseen > present * (1 + expected) / 2) & (expected < 0.5)
        # In plain one-hot columns, a missing category looks like an unseen one.
        is_recoded &= (present >= FEWEST_ROWS) & (self._encoding.is_prepared | (usual > 0.9))

        def share(is_faulty: np.ndarray) -> np.ndarray:
            return np.bincount(self._owners, is_faulty & self._matters) / np.bincount(self._owners)

        found = {
            "is on another scale": share(is_rescaled) > 0.5,
            "is empty": share(is_empty) > 0,
            "holds mostly unseen categories": share(is_recoded) > 0,
        }
        names = self._encoding.columns or list(map(str, self._encoding.used))
        return {f: [names[i] for i in np.flatnonzero(at)] for f, at in found.items() if at.any()}

    def complaint(self, counts: Any, name: str | None, fitted: str = "rule") -> str | None:
        """Return a message that names the file, if it has a name, and every column at fault."""
        if not (faults := self.faults(counts)):
            return None
        told = "; ".join(f"column {listed(names)} {fault}" for fault, names in faults.items())
        return (
            f"the rows{f' of {printable(name)}' if name else ''} are far from those that the "
            f"{fitted} was fitted on: {told}; correct the input, or else fit a new {fitted}"
        )

    def warn(self, counts: Any, name: str | None) -> None:
        """Give the complaint as one warning, if there is any."""
        if complaint := self.complaint(counts, name):
            tell(complaint)


def _expects_new_categories(categories: Sequence[str]) -> bool:
    """Return whether a new category would be no surprise.

    That is so if there was only one, or if they are part of a calendar, such as some months,
    weekdays or years.
    """
    return len(categories) == 1 or any(
        0 < len(categories) < count and all(re.fullmatch(names, c.lower()) for c in categories)
        for names, count in _CALENDARS.items()
    )


def _spread_rows(block: Block, most: int) -> np.ndarray:
    """Return at most `most` rows in float64, one from each of that many equal stretches.

    The offsets within the stretches are irregular, so the choice matches no period in the data.
    """
    if (n_rows := block.shape[0]) > most:
        offsets = np.arange(most) * _GOLDEN_RATIO % 1
        block = block[((np.arange(most) + offsets) * (n_rows / most)).astype(int)]
    return np.asarray(block, np.float64)


def _imputed(encoding: Encoding, X: np.ndarray) -> np.ndarray:
    """Return a mask of the values that equal their column's imputed mean, and so were missing.

    A mean of at most three decimals may be a real value too, so its column is never marked.
    """
    if encoding.is_prepared or (fills := encoding.fills) is None:
        return np.zeros(X.shape, bool)
    return (abs(X - fills) <= 1e-7 * abs(fills)) & (abs(fills - fills.round(3)) > 1e-6)


def _own_profile(column: Any) -> np.ndarray:
    """Return the centre, spread and missing share of each reading of a prepared column.

    The shape is (readings, 3). A spread of 0 turns off the check of that reading's scale.
    """
    profile = np.zeros((len(column.readings), 3))
    profile[:, 2] = getattr(column, "gap_share", 0)
    if hasattr(column, "centre") and not column.is_time:
        profile[0, :2] = column.centre, column.spread
    elif hasattr(column, "centres"):  # A vector's spread is that of √(its length) items.
        profile[:, 0], profile[:, 1] = column.centres, column.spread / len(profile) ** 0.25
    return profile


def _guessed_profile(rule: Rule) -> np.ndarray:
    """Return a profile for a rule that was saved without one, from what its settings imply.

    The medians are unknown, so NaN. If the scale or σ was fitted to the data, it stands in for the
    spread. A column that had missing values is taken to lack a quarter of them.
    """
    settings, profile = rule.settings, np.zeros((rule.dim, 3))
    encoding = encoding_of(rule)
    had_missing = np.isin(encoding.columns or range(encoding.n_inputs), encoding.filled)
    profile[:, 0], profile[:, 2] = np.nan, had_missing[encoding.origins] / 4
    if settings.get("standardize"):
        profile[:, 1] = rule.scale
    elif settings.get("sigma") == "median" or settings.get("gamma") == "scale":
        profile[:, 1] = rule.sigma * rule.scale
    return profile
