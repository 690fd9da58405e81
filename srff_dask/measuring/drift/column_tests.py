"""A test of each column, from its two histograms, given their sum.

Ranks see a change of level or of spread, and counts see gaps, single values and any other shape.
Each test has a share of the column's level, so together they keep it. Bin 0 holds the gaps.
"""

import numpy as np
from scipy.special import chdtrc, gammaincc, gammaln, ndtr, ndtri, xlogy

TESTS = "level", "spread", "shape", "one bin", "gaps"
_SHARES = {False: [0.5, 0.2, 0.15, 0.15, 0.25], True: [0.0, 0.0, 0.75, 0.25, 0.25]}
# The smaller side must expect this many rows in each cell of a chi-squared test.
_EXPECTED = 5.0


def normal_scores(counts: np.ndarray) -> np.ndarray:
    """Of each bin's middle rank. Only empty bins are clipped, whose scores would be infinite."""
    total = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return ndtri(np.clip(counts.cumsum(axis=1) - counts / 2, 0.5, total - 0.5) / total)


def sum_p_values(
    observed: np.ndarray,
    powers: np.ndarray,
    n: np.ndarray | int,
    m: np.ndarray | int,
    slack: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Two-sided, for the sum of m of n + m numbers, whose sums of powers 1 to 3 are given.

    The law is Pearson's type III, with the exact variance and skewness of drawing without
    replacement. `slack` is a correction for continuity.
    """
    total = np.maximum(n + m, 3.0)
    mean, second, third = powers / total
    variance = np.maximum(second - mean**2, 0)
    factor = n / (total - 1) * m
    deviation = np.sqrt(factor * variance)
    is_flat = (variance <= 1e-10 * second) | (deviation == 0)
    deviation = np.where(is_flat, 1, deviation)
    skew = factor * (total - 2 * m) / (total - 2) * (third - 3 * mean * second + 2 * mean**3)
    gap = observed - m * mean
    z = np.maximum(abs(gap) - slack, 0) / deviation
    # The long tail gets its due. The short one is taken as normal, which is safe.
    shape = 4 / np.maximum(np.sign(gap) * skew / deviation**3, 1e-3) ** 2
    tail = np.maximum(gammaincc(shape, shape + z * np.sqrt(shape)), ndtr(-z))
    return np.where(is_flat, 1.0, np.minimum(2 * tail, 1))


def fisher_p_values(
    x: np.ndarray, y: np.ndarray, n: np.ndarray | int, m: np.ndarray | int
) -> np.ndarray:
    """Two-sided, for x of n rows against y of m: a close upper bound on Fisher's exact test.

    The tail's terms fall faster than a geometric series with the ratio of its first two.
    """
    is_high = y * n > x * m
    a, b = np.where(is_high, y, x).astype(float), np.where(is_high, x, y).astype(float)
    own, other = np.where(is_high, m, n), np.where(is_high, n, m)

    def choose(total: np.ndarray, some: np.ndarray) -> np.ndarray:
        return gammaln(total + 1) - gammaln(some + 1) - gammaln(total - some + 1)

    first = np.exp(choose(own, a) + choose(other, b) - choose(own + other, a + b))
    ratio = (own - a) * b / ((a + 1) * (other - b + 1))
    return np.minimum(2 * first / np.maximum(1 - ratio, 1e-12), 1)


def column_p_values(x: np.ndarray, y: np.ndarray, is_label: np.ndarray) -> np.ndarray:
    """Shape (columns, tests), each divided by its share, from counts of shape (columns, bins)."""
    gaps = fisher_p_values(x[:, 0], y[:, 0], x.sum(axis=1), y.sum(axis=1))
    has_gaps, x, y = x[:, 0] + y[:, 0] > 0, x[:, 1:], y[:, 1:]
    pooled, n, m = x + y, x.sum(axis=1), y.sum(axis=1)
    n_bins, scores = np.count_nonzero(pooled, axis=1), normal_scores(pooled)
    found = []
    for values in scores, scores**2:
        powers = np.array([(pooled * values**k).sum(axis=1) for k in (1, 2, 3)])
        slack = np.ptp(values, axis=1) / np.maximum(n_bins, 1) / 2
        found.append(sum_p_values((y * values).sum(axis=1), powers, n, m, slack))
    found.append(_shape_p_values(x, y, is_label))
    singles = fisher_p_values(x, y, n[:, None], m[:, None]).min(axis=1)
    found += [singles * np.where(n_bins > 2, n_bins, 1), gaps]
    shares = np.where(is_label[:, None], _SHARES[True], _SHARES[False])
    # With two values, all tests but that of one bin say the same, and less exactly.
    shares[:, :3] *= n_bins[:, None] > 2
    shares[:, 3:] *= np.column_stack([n_bins > 1, has_gaps])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    return np.where(shares > 0, np.column_stack(found) / np.maximum(shares, 1e-9), np.inf)


def _shape_p_values(x: np.ndarray, y: np.ndarray, is_label: np.ndarray) -> np.ndarray:
    """The likelihood ratio test with Williams's correction, on bins that are joined until full."""
    pooled, (n, m) = x + y, (side.sum(axis=1, keepdims=True) for side in (x, y))
    total = np.maximum(n + m, 1)
    least = _EXPECTED * total / np.maximum(np.minimum(n, m), 1)
    # Neighbours are joined into at most eight cells, and rare categories into one.
    in_order = (pooled.cumsum(axis=1) - pooled / 2) * (total // least).clip(1, 8) // total
    by_size = np.where(pooled >= least, np.arange(pooled.shape[1]), pooled.argmin(axis=1)[:, None])
    cells = np.where(is_label[:, None], by_size, in_order).astype(int).clip(max=pooled.shape[1] - 1)
    cells += pooled.shape[1] * np.arange(len(cells))[:, None]
    x, y = (np.bincount(cells.ravel(), s.ravel(), s.size).reshape(s.shape) for s in (x, y))
    pooled = x + y
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sum(xlogy(s, s * total / np.maximum(pooled * k, 1)) for s, k in ((x, n), (y, m)))
        freedom = np.count_nonzero(pooled, axis=1) - 1
        by_cells = np.where(pooled > 0, total / pooled, 0).sum(axis=1) - 1
        williams = 1 + by_cells * (total / n + total / m - 1)[:, 0] / (6 * total[:, 0] * freedom)
        return np.nan_to_num(chdtrc(freedom, 2 * np.sum(ratio, axis=1).clip(0) / williams), nan=1.0)


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values, kind="stable")
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]
