"""This module makes histograms of columns, and runs the two-sample tests that need little else.

Each column has the five `TESTS`, which share its significance level. Rank tests find a change of
level (location) or of spread. A G-test finds any other change of shape. Fisher's exact test finds a
change in the share of one bin, or in that of missing values, which bin 0 holds.

A column's score is its own MMD, on the normal scores of its pooled ranks. So it sees spread and
shape as well as the mean, and neither units nor outliers sway it. It is scaled so that a normal
column whose mean moves by a small δ standard deviations scores δ.

To test how columns go together, each value becomes the normal score of its bin, and rows are
whitened, so that a row which breaks a tight relation stands out. The mean of each product of two
whitened columns is then tested. So is that of each column's residual, which shows a shift that the
related columns did not follow.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, gammaincc, gammaln, ndtr, ndtri, xlogy

from srff_dask.compute.jit import compiled, read_only
from srff_dask.io.blocks import MISSING_READING, Block, is_sparse

TESTS = "level", "spread", "shape", "one bin", "missing"
# A column's significance level is divided among the `TESTS` that apply, in proportion to these
# weights. Categories have no order, and so no test of level or of spread.
_NUMBER_WEIGHTS, _CATEGORY_WEIGHTS = (0.5, 0.2, 0.15, 0.15, 0.25), (0.0, 0.0, 0.75, 0.25, 0.25)
# The smaller side must expect this many rows in each cell of a chi-squared test.
_EXPECTED = 5.0

# The edges are quantiles whose normal scores are evenly spaced between ± this, so that the tails
# have bins too.
_OUTER_SCORE = 2.6
_MOST_EDGES, _FEWEST_EDGES = 32, 4
# Columns × edges is held to about this, which is 8 MB, so a very wide input gets fewer edges.
_TALLY_VALUES = 2**20
# The bandwidth of a column's kernel is in normal scores. One of 1 would miss most changes of shape.
_BANDWIDTH = 0.5
# This is MMD² / δ² between N(0, 1) and N(δ, 1), for a small δ.
_MMD2_OF_A_UNIT_SHIFT = _BANDWIDTH / (_BANDWIDTH**2 + 2) ** 1.5
# Scoring takes bins² values a column, so a wide input is scored in slabs of this many columns.
_SCORED_AT_ONCE = 1024
# Round edges are found column by column, which is too slow for more columns than this.
_MOST_ROUNDED = 4096
# Values that differ by at most this share of their size may be one value, rounded to float32.
_FLOAT32_ERROR = 2e-7

# The relations take columns² sums, so those of a wider input are not tested.
_MOST_COLUMNS = 128
# This keeps the whitening finite where one column decides another.
_RIDGE = 0.02
# Whitened values are clipped here, so that one odd row cannot decide a sum.
_CLIP = 4.0
# Normal scores are divided by their deviation, but by at least this in a nearly constant column.
_LEAST_DEVIATION = 0.3


def normal_scores(counts: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹(middle rank / rows) of each bin, for counts of shape (columns, bins).

    Empty bins at the ends get finite scores.
    """
    total = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return ndtri(np.clip(counts.cumsum(axis=1) - counts / 2, 0.5, total - 0.5) / total)


def sum_p_values(
    observed: np.ndarray,
    powers: np.ndarray,
    n: np.ndarray | int,
    m: np.ndarray | int,
    slack: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Return two-sided p-values for `observed`, as the sum of m numbers drawn from n + m.

    `powers` holds Σ v, Σ v² and Σ v³ of all n + m numbers along its first axis. The null law is
    taken to be Pearson's type III, with the exact variance and skewness of drawing without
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
    excess = observed - m * mean
    z = np.maximum(abs(excess) - slack, 0) / deviation
    # The skewness counts in the long tail. The short one is taken as normal, which is safe.
    shape = 4 / np.maximum(np.sign(excess) * skew / deviation**3, 1e-3) ** 2
    tail = np.maximum(gammaincc(shape, shape + z * np.sqrt(shape)), ndtr(-z))
    return np.where(is_flat, 1.0, np.minimum(2 * tail, 1))


def fisher_p_values(
    x: np.ndarray, y: np.ndarray, n: np.ndarray | int, m: np.ndarray | int
) -> np.ndarray:
    """Return a close upper bound on Fisher's two-sided exact test, of x in n against y in m.

    The hypergeometric tail is bounded by the geometric series that has the same first two terms,
    since its own terms fall faster.
    """
    is_high = y * n > x * m
    a, b = np.where(is_high, y, x).astype(float), np.where(is_high, x, y).astype(float)
    own, other = np.where(is_high, m, n), np.where(is_high, n, m)

    def log_choose(total: np.ndarray, some: np.ndarray) -> np.ndarray:
        return gammaln(total + 1) - gammaln(some + 1) - gammaln(total - some + 1)

    first = np.exp(log_choose(own, a) + log_choose(other, b) - log_choose(own + other, a + b))
    ratio = (own - a) * b / ((a + 1) * (other - b + 1))
    return np.minimum(2 * first / np.maximum(1 - ratio, 1e-12), 1)


def column_p_values(x: np.ndarray, y: np.ndarray, is_label: np.ndarray) -> np.ndarray:
    """Return the p-values of the `TESTS`, each divided by its share, in shape (columns, tests).

    x and y are the two sides' counts by column and bin. A test that does not apply gives infinity.
    The least value of a row is then that column's p-value, by a weighted Bonferroni correction.
    """
    missing = fisher_p_values(x[:, 0], y[:, 0], x.sum(axis=1), y.sum(axis=1))
    has_missing, x, y = x[:, 0] + y[:, 0] > 0, x[:, 1:], y[:, 1:]
    pooled, n, m = x + y, x.sum(axis=1), y.sum(axis=1)
    n_bins, scores = np.count_nonzero(pooled, axis=1), normal_scores(pooled)
    found = []
    for values in scores, scores**2:
        powers = np.array([(pooled * values**k).sum(axis=1) for k in (1, 2, 3)])
        slack = np.ptp(values, axis=1) / np.maximum(n_bins, 1) / 2
        found.append(sum_p_values((y * values).sum(axis=1), powers, n, m, slack))
    found.append(_shape_p_values(x, y, is_label))
    singles = fisher_p_values(x, y, n[:, None], m[:, None]).min(axis=1)
    found += [singles * np.where(n_bins > 2, n_bins, 1), missing]
    shares = np.where(is_label[:, None], _CATEGORY_WEIGHTS, _NUMBER_WEIGHTS)
    # With two values, the first three tests would only repeat that of one bin, less exactly.
    shares[:, :3] *= n_bins[:, None] > 2
    shares[:, 3:] *= np.column_stack([n_bins > 1, has_missing])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    return np.where(shares > 0, np.column_stack(found) / np.maximum(shares, 1e-9), np.inf)


def _shape_p_values(x: np.ndarray, y: np.ndarray, is_label: np.ndarray) -> np.ndarray:
    """Return each column's p-value by the G-test with Williams's correction.

    x and y are counts by column and bin, without missing values. Bins are first merged into cells,
    so that the smaller side expects about `_EXPECTED` rows or more in each.
    """
    pooled, (n, m) = x + y, (side.sum(axis=1, keepdims=True) for side in (x, y))
    total = np.maximum(n + m, 1)
    least = _EXPECTED * total / np.maximum(np.minimum(n, m), 1)
    # Ordered bins are merged into at most eight cells of like size, and rare categories into one.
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
    """Return the p-values with Holm's correction for their number."""
    order = np.argsort(p_values, kind="stable")
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class Tally:
    """A `Tally` holds the number of rows and the sum of their values, by column and bin."""

    counts: np.ndarray
    sums: np.ndarray

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.sums + other.sums)


@dataclass(frozen=True, eq=False)
class Bins:
    """Bin i of a column holds the values above its edge i − 1, up to and including its edge i.

    The first edge is the number that stands for a missing value, so that bin 0 holds those.
    """

    edges: np.ndarray

    def tally(self, block: Block, with_places: bool = False) -> tuple[Tally, np.ndarray]:
        """Return the block's histograms, and the bin of each value, in the block's shape.

        The bins have no rows unless `with_places` is true, which needs a dense block.
        """
        dim, n_edges = self.edges.shape
        tally = Tally(np.zeros((dim, n_edges + 1), np.int64), np.zeros((dim, n_edges + 1)))
        places = np.empty((block.shape[0] * with_places, dim), np.uint8)
        sums = read_only(self.edges), tally.counts, tally.sums, places.reshape(-1)
        if not is_sparse(block):
            _count(read_only(np.ascontiguousarray(block).reshape(-1)), None, *sums)
            return tally, places
        _count(read_only(block.data), read_only(block.indices), *sums)
        # The zeros that a sparse block does not store are added to the bin that holds 0.
        zeros = block.shape[0] - tally.counts.sum(axis=1)
        tally.counts[np.arange(dim), (self.edges < 0).sum(axis=1)] += zeros
        return tally, places


def bins_for(sample: Block, n_codes: Mapping[int, int] | None = None) -> Bins:
    """Return bins with edges near the sample's quantiles.

    `n_codes` has the number of codes of each column of categories, which gets a bin for each code.
    """
    (n_rows, dim), n_codes = sample.shape, n_codes or {}
    n_inner = int(np.clip(_TALLY_VALUES // dim, _FEWEST_EDGES, _MOST_EDGES)) - 2
    levels = ndtr(np.linspace(-_OUTER_SCORE, _OUTER_SCORE, n_inner))
    # Four more edges are for missing values, below the least value, at it, and at the greatest.
    edges = np.full((dim, max([n_inner + 4, *n_codes.values()])), MISSING_READING)
    if is_sparse(sample) or dim > _MOST_ROUNDED:
        ranks = np.concatenate([[0, 0], (levels * n_rows).astype(int), [n_rows - 1]])
        edges[:, 1:] = _ranked_values(sample, ranks)
        # What lies below the whole sample has a bin of its own, like what lies above it.
        edges[:, 1] = np.nextafter(edges[:, 1], -np.inf)
        return Bins(edges)
    for i, column in enumerate(sample.T):
        if i in n_codes:
            edges[i, 1:] = np.arange(edges.shape[1] - 1) + 0.5
        else:
            own = _round_edges(np.sort(column[column != MISSING_READING]).astype(float), levels)
            edges[i, 1:] = np.pad(own, (0, edges.shape[1] - 1 - len(own)), "edge")
    return Bins(edges)


@np.errstate(over="ignore", invalid="ignore")  # Infinite values are refused later, by their row.
def _round_edges(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return edges near quantiles of sorted values, each halfway between two round numbers.

    `levels` are the quantiles' probabilities. The least and the greatest value get an edge too, and
    one more lies below them all. With such edges, storing the column as float32, or with fewer
    digits, moves next to no row to another bin.
    """
    if not len(values):
        return np.zeros(1)
    values = _unrounded(values)
    quantiles = np.unique(np.r_[values[0], values[(levels * len(values)).astype(int)], values[-1]])
    as_float32 = quantiles.astype(np.float32)
    # A quantile and its own rounding to float32 count as one quantile.
    is_exact = as_float32 == quantiles
    quantiles = quantiles[
        np.r_[True, (as_float32[1:] != as_float32[:-1]) | (is_exact[1:] == is_exact[:-1])]
    ]
    # A value that over a twentieth of the rows share must not have its bin take in the next value
    # above it, even if that one is too rare to be a quantile.
    above = values[
        np.searchsorted(values, quantiles + _FLOAT32_ERROR * abs(quantiles), "right").clip(
            max=len(values) - 1
        )
    ]
    spacing = np.diff(
        quantiles,
        append=quantiles[-1]
        + (np.diff(quantiles)[-1] if len(quantiles) > 1 else abs(quantiles[0]) or 1),
    )
    is_common = (
        np.searchsorted(values, above) - np.searchsorted(values, quantiles) > len(values) / 20
    )
    spacing = np.where(
        is_common & (above > quantiles), np.minimum(spacing, above - quantiles), spacing
    )
    # Each quantile is rounded to a power of ten that is at most its spacing from the next, but no
    # finer than the data's own rounding. Its edge lies just over half such a step above it.
    steps = np.maximum(
        10 ** np.floor(np.log10(spacing.clip(1e-300) * 1.001)), _rounding_step(values)
    )
    edges = (np.round(quantiles / steps) + 0.501) * steps
    return np.sort(np.r_[(np.round(quantiles[0] / steps[0]) - 0.499) * steps[0], edges])


def _unrounded(values: np.ndarray) -> np.ndarray:
    """Return the sorted values, with roundings of a common value replaced by that value.

    For example, 0.142857 becomes 1/7 if that is common, which means in over 1 of 200 rows.
    """
    distinct, owners, counts = np.unique(values, return_inverse=True, return_counts=True)
    common = distinct[(counts > 1 + len(values) / 200) & (distinct % 1 != 0)].tolist()
    places = {value: place for place, value in enumerate(distinct.tolist())} if common else {}
    for value in common:
        if float(f"{value:.6g}") != value:
            roundings = (float(f"{value:.{digits}g}") for digits in range(2, 16))
            distinct[[places[short] for short in roundings if short in places]] = value
    return np.sort(distinct[owners])


def _rounding_step(values: np.ndarray) -> float:
    """Return the coarsest power of ten that over a fifth of the values were rounded to, or 0.

    The values must be sorted, and at most 512 of them are looked at. Three powers are tried, from
    the largest that is at most half the span of the middle 80%.
    """
    values = values[:: 1 + len(values) // 512]
    if not (spread := values[len(values) * 9 // 10] - values[len(values) // 10]) > 0:
        return 0.0
    for step in 10 ** (np.floor(np.log10(spread / 2)) - np.arange(3)):
        on_grid = values[abs(values / step - np.round(values / step)) < 1e-4]
        # The commonest value does not count, since one such as zero is on every grid.
        counts = np.unique(on_grid, return_counts=True)[1]
        if len(counts) > 2 and counts.sum() - counts.max() > 0.2 * len(values):
            return float(step)
    return 0.0


def _ranked_values(sample: Block, ranks: np.ndarray) -> np.ndarray:
    """Return each column's values at these ranks, in shape (columns, ranks). Sparse means CSR."""
    if not is_sparse(sample):
        return np.sort(np.ascontiguousarray(sample.T))[:, ranks]
    n_rows, dim = sample.shape
    # A sorted column is its negative values, its implicit zeros, and then its other stored values.
    # Position −1 of `ordered` stands for any implicit zero.
    ordered = np.append(sample.data[np.lexsort((sample.data, sample.indices))], 0)
    stored = np.bincount(sample.indices, minlength=dim)[:, None]
    negative = np.bincount(sample.indices[sample.data < 0], minlength=dim)[:, None]
    starts, zeros = np.cumsum(stored, axis=0) - stored, n_rows - stored
    above = np.where(ranks >= negative + zeros, starts + ranks - zeros, -1)
    return ordered[np.where(ranks < negative, starts + ranks, above)]


@compiled
def _count(
    values: np.ndarray,
    columns: np.ndarray | None,
    edges: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    places: np.ndarray,
) -> None:
    """Add each value to the count and the sum of its bin, and note the bin in `places`, if any.

    `columns` has each value's column. Without it, the values are whole rows, one after another.
    """
    column = -1
    for position in range(values.size):
        if columns is None:
            column = column + 1 if column + 1 < len(edges) else 0
        else:
            column = columns[position]
        value, below = np.float64(values[position]), 0
        for edge in range(edges.shape[1]):
            below += edges[column, edge] < value
        counts[column, below] += 1
        sums[column, below] += value
        if places.size:
            places[position] = below


def column_scores(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each column's score, from both sides' counts by column and ordered bin."""
    slabs = (slice(top, top + _SCORED_AT_ONCE) for top in range(0, len(x), _SCORED_AT_ONCE))
    mmd2 = np.concatenate([_unbiased_mmd2(x[slab], y[slab]) for slab in slabs])
    return np.sqrt(np.maximum(mmd2, 0) / _MMD2_OF_A_UNIT_SHIFT)


def bin_scores(x: np.ndarray, y: np.ndarray, n: int, m: int) -> np.ndarray:
    """Return the score of being in a bin or not, where that holds x of n rows and y of m."""
    return column_scores(np.column_stack([n - x, x]), np.column_stack([m - y, y]))


def _unbiased_mmd2(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each column's unbiased MMD² between two histograms, on their normal scores."""
    n, m = (side.sum(axis=1).astype(float) for side in (x, y))
    scores = normal_scores(x + y) / _BANDWIDTH
    # Taking 1 − K leaves a constant column at exactly zero.
    dissimilarity = -np.expm1(-0.5 * (scores[:, :, None] - scores[:, None, :]) ** 2)

    def mean(a: np.ndarray, b: np.ndarray, n_pairs: np.ndarray) -> np.ndarray:
        return np.einsum("ci,cij,cj->c", a, dissimilarity, b) / np.maximum(n_pairs, 1)

    return 2 * mean(x, y, n * m) - mean(x, x, n * (n - 1)) - mean(y, y, m * (m - 1))


@dataclass(frozen=True, eq=False)
class Relations:
    """`Relations` holds the normal scores and whitening that test how columns go together.

    Attributes:
        related: the positions of the k readings that are tested.
        scores: shape (k, 256), the standardised normal score of each bin that a uint8 can number.
        whitening: shape (k, k), the inverse square root of the scores' covariance plus a ridge.
    """

    related: np.ndarray
    scores: np.ndarray
    whitening: np.ndarray

    def sums(self, places: np.ndarray) -> np.ndarray:
        """Return sums over the rows whose bins are `places`, in shape (3, k, k + 1).

        Entry [p − 1, i, j] is Σ (wᵢ wⱼ)ᵖ, where w is a whitened row. Entry [p − 1, i, k] is Σ rᵢᵖ,
        where rᵢ is the standardised residual of column i in a regression on the others.
        """
        if not len(self.related):
            return np.zeros((3, 0, 1))
        points = self.scores[np.arange(len(self.related)), places[:, self.related]]
        white = points @ self.whitening
        residuals = white @ (self.whitening / np.linalg.norm(self.whitening, axis=0))
        white, residuals = white.clip(-_CLIP, _CLIP), residuals.clip(-_CLIP, _CLIP)
        return np.array(
            [
                np.column_stack([whites.T @ whites, own.sum(axis=0)])
                for whites, own in zip(_powers(white), _powers(residuals), strict=True)
            ]
        )


def _powers(values: np.ndarray) -> tuple[np.ndarray, ...]:
    squares = values * values
    return values, squares, squares * values


def relations_for(places: np.ndarray, columns: Any) -> Relations:
    """Return the relations among these columns, fitted to the bins of some rows."""
    related = np.array(columns if 2 <= len(columns) <= _MOST_COLUMNS else [], int)
    if not len(related):
        return Relations(related, np.zeros((0, 0)), np.zeros((0, 0)))
    counts = np.array([np.bincount(column, minlength=256) for column in places[:, related].T])
    scores = normal_scores(counts)
    scores -= (scores * counts).sum(axis=1, keepdims=True) / len(places)
    deviations = np.sqrt((scores**2 * counts).sum(axis=1, keepdims=True) / len(places))
    scores /= deviations.clip(_LEAST_DEVIATION)
    points = scores[np.arange(len(related)), places[:, related]]
    values, vectors = np.linalg.eigh(points.T @ points / len(points))
    return Relations(related, scores, vectors / np.sqrt(values.clip(0) + _RIDGE) @ vectors.T)


def relations_p_value(x: np.ndarray, y: np.ndarray, n: int, m: int) -> float | None:
    """Return one p-value from the `Relations.sums` of n and of m rows, or None if they are empty.

    The products and the residuals get half of the significance level each, by Bonferroni.
    """
    if not x.size:
        return None
    pairs, residuals = np.triu_indices(x.shape[1]), (slice(None), -1)
    families = (sum_p_values(y[0][at], (x + y)[:, *at], n, m) for at in (pairs, residuals))
    return min(1.0, *(2 * float(p_values.min()) * len(p_values) for p_values in families))
