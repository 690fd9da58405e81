"""From the sums of sampled pairs to a 95% interval for the relative error.

Every vector here is (E, S), with E = Σ (K − K̂)² and S = Σ K². The squared relative error is the
ratio E / S, and its variance is that of (E − ratio · S) / S.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from srff_dask.measuring.design import Design, Lever

_CONFIDENCE = 0.95
# What a sample never met may, at 95%, still occur as often as three of its draws stand for.
_RULE_OF_THREE = 3.0


@dataclass(frozen=True, eq=False)
class Round:
    """What one round found.

    Attributes:
        totals: its unbiased estimate of (E, S).
        covariance: of that estimate.
        of_rows, of_pairs: the parts of the covariance that more rows, or partners, would cut.
        unseen_pair, unseen_stratum: what one more pair, or stratum, could add to (E, S).
        freedom: the degrees of freedom of the covariance.
    """

    totals: np.ndarray
    covariance: np.ndarray
    of_rows: np.ndarray
    of_pairs: np.ndarray
    unseen_pair: np.ndarray
    unseen_stratum: np.ndarray
    freedom: float


@dataclass(frozen=True)
class Estimate:
    frobenius: float
    relative: float
    low: float
    high: float

    @property
    def reach(self) -> float:
        return max(self.high - self.relative, self.relative - self.low)


def summarise(
    design: Design,
    n_rows: int,
    totals: np.ndarray,
    shares: np.ndarray,
    of_pairs: np.ndarray,
    unseen_pair: np.ndarray,
    cell_contrast: float,
) -> Round:
    """`shares` is what each drawn row's pairs add to the totals.

    Pairs that share a row or a cell move together, so the spread is taken between whole strata,
    and between neighbours, which leaves out the trend that stratifying has already removed.
    `cell_contrast` is how much larger the mean of K² is within a cell than overall.
    """
    n_strata, depth = design.shape
    if design.cells is None and design.rows == n_rows:
        # Both sides hold every row, so only the pairing is left to chance.
        return Round(totals, of_pairs, of_pairs, of_pairs, unseen_pair, np.zeros(2), n_rows)
    shares = shares.reshape(2, n_strata, depth, 2)
    strata = shares.sum(axis=2)
    covariance = _scatter(np.diff(strata, axis=1)) * n_strata / (2 * (n_strata - 1))
    of_rows = covariance
    if depth > 1:
        of_rows = _scatter(shares - strata[:, :, None] / depth) * depth / (depth - 1)
    unseen_stratum = strata.max(axis=(0, 1)) - np.median(strata, axis=(0, 1))
    # In sorted data, cells that the sample never paired may be as close as a cell is to itself.
    unseen_stratum[1] = max(unseen_stratum[1], cell_contrast * (n_rows / n_strata) ** 2)
    freedom = 4 / 3 * (n_strata - 1)
    return Round(totals, covariance, of_rows, of_pairs, unseen_pair, unseen_stratum, freedom)


def estimate(rounds: Sequence[Round], weights: Sequence[float]) -> Estimate:
    """Pool independent rounds. A round's weight must have been fixed before it was drawn."""
    shares = np.array(weights)[:, None] / sum(weights)
    totals = (shares * [one.totals for one in rounds]).sum(axis=0)
    error, kernel = totals.tolist()
    variances = shares[:, 0] ** 2 * [_ratio_variance(one.covariance, totals) for one in rounds]
    quantile = stdtrit(sum(one.freedom for one in rounds), (1 + _CONFIDENCE) / 2)
    spread = quantile * math.sqrt(variances.sum())
    unseen = [np.maximum(one.unseen_pair, one.unseen_stratum) for one in rounds]
    more_error, more_kernel = _RULE_OF_THREE * (shares * unseen).max(axis=0)
    ratio = error / kernel
    low = ratio - math.hypot(spread, ratio * more_kernel / (kernel + more_kernel))
    high = ratio + math.hypot(spread, more_error / kernel)
    return Estimate(math.sqrt(error), math.sqrt(ratio), math.sqrt(max(low, 0)), math.sqrt(high))


def best_lever(latest: Round) -> Lever:
    """What the next round should have more of."""

    def variance(covariance: np.ndarray, unseen: np.ndarray) -> float:
        return _ratio_variance(covariance + np.diag(unseen**2), latest.totals)

    of_strata = variance(latest.covariance, latest.unseen_stratum)
    # Each pair is in the strata's spread twice, once for each side.
    if 4 * variance(latest.of_pairs, latest.unseen_pair) >= of_strata:
        return "partners"
    return "cells" if of_strata > 2 * variance(latest.of_rows, np.zeros(2)) else "rows"


def _ratio_variance(covariance: np.ndarray, totals: np.ndarray) -> float:
    gradient = np.array([1.0, -totals[0] / totals[1]]) / totals[1]
    return max(float(gradient @ covariance @ gradient), 0.0)


def _scatter(vectors: np.ndarray) -> np.ndarray:
    flat = vectors.reshape(-1, 2)
    return flat.T @ flat
