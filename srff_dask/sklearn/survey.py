"""What a rule is fitted to: the variance of the data, and a sample of its distinct rows.

The sample is the rows with the lowest hashes of their values. So it does not depend on order,
chunking or repetition, and a weight of 2 or 0 gives the rule that repeating or dropping would.
"""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse, stack
from srff_dask.execution.reduction import reduce_rows

# Enough rows to choose and tune a rule, and few enough for a grid search.
_SAMPLE_ROWS = 2048
# 2⁶⁴ over the golden ratio, whose multiples spread nearby integers evenly.
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Survey:
    """The sample in the order of its hashes; the weighted mean and variance of all values."""

    sample: Block
    hashes: np.ndarray
    weight: float
    mean: float
    variance: float


def survey(X: da.Array, weights: da.Array | None, seed: int) -> Survey:
    multipliers = np.random.default_rng(seed).integers(2**64, size=X.shape[1], dtype=np.uint64) | 1
    return reduce_rows(_survey_rows, _merged, multipliers, [X], weights)


def _survey_rows(multipliers: np.ndarray, first_row: int, weights: np.ndarray, X: Block) -> Survey:
    check_finite(X, first_row)
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    moments = _mean_and_variance(X.astype(np.float64, copy=False), weights / weights.sum())
    return Survey(*_lowest(X, _hashes(X, multipliers)), weights.sum(), *moments)


def _mean_and_variance(X: Block, shares: np.ndarray) -> tuple[float, float]:
    """Measured from one of the values, so that constant data has a variance of exactly zero."""
    origin, dim = float(X[0, 0]), X.shape[1]
    if not is_sparse(X):
        deviations = X - origin
        shift = (shares @ deviations).mean()
        deviations -= shift
        return origin + shift, shares @ np.einsum("ij,ij->i", deviations, deviations) / dim
    stored = np.diff(X.indptr)
    each, zeros = np.repeat(shares, stored) / dim, shares @ (dim - stored) / dim
    mean = origin + (each @ (X.data - origin) - zeros * origin)
    return mean, each @ (X.data - mean) ** 2 + zeros * mean**2


def _hashes(X: Block, multipliers: np.ndarray) -> np.ndarray:
    """One for each row, the same whether it is dense or sparse, float32 or float64."""
    # Adding zero turns −0.0 into 0.0.
    bits = np.add(X.data if is_sparse(X) else X, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> 32
    if is_sparse(X):
        running = np.zeros(len(bits) + 1, np.uint64)
        np.cumsum(bits * multipliers[X.indices], out=running[1:])
        sums = np.diff(running[X.indptr])
    else:
        sums = bits @ multipliers
    sums += multipliers[0]  # or a row of zeros would be in every sample
    return (sums ^ (sums >> 32)) * _SCRAMBLER


def _lowest(X: Block, hashes: np.ndarray) -> tuple[Block, np.ndarray]:
    distinct, positions = np.unique(hashes, return_index=True)
    return X[positions[:_SAMPLE_ROWS]], distinct[:_SAMPLE_ROWS]


def _merged(a: Survey, b: Survey) -> Survey:
    share, gap = b.weight / (a.weight + b.weight), b.mean - a.mean
    variance = (1 - share) * (a.variance + share * gap**2) + share * b.variance
    sample = _lowest(stack([a.sample, b.sample]), np.concatenate([a.hashes, b.hashes]))
    return Survey(*sample, a.weight + b.weight, a.mean + share * gap, variance)
