"""Columns and targets in units of their spread, with outliers reined in."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.learning import settings

_QUANTILE_ROWS = 2**14
# A column that varies by less than this share of its size varies by rounding alone.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Units:
    """A constant column has a spread of infinity, and so counts for nothing."""

    centre: np.ndarray
    spreads: np.ndarray

    def __call__(self, X: Block) -> Block:
        if is_sparse(X):
            return X.multiply(1 / self.spreads).tocsr()
        return np.clip((X - self.centre) / self.spreads, -settings.FARTHEST, settings.FARTHEST)

    def scale(self, rates: np.ndarray) -> np.ndarray:
        """A rule's length scales, from inverse lengths in these units."""
        idle = 1e9 * np.maximum(abs(self.centre), 1)
        return np.where(np.isfinite(self.spreads), self.spreads / rates, idle)


def fenced(values: np.ndarray) -> np.ndarray:
    """Each column clipped far outside its bulk. One that is mostly one value is left alone."""
    low, high = np.quantile(values[:_QUANTILE_ROWS], (0.05, 0.95), axis=0)
    margin = np.where(high > low, settings.FENCE * (high - low), np.inf)
    return np.clip(values, low - margin, high + margin)


def column_units(X: Block, indicators: np.ndarray) -> Units:
    """`indicators` marks the columns of categories, which keep one scale however rare they are."""
    if is_sparse(X):
        spread = np.sqrt(X.multiply(X).mean()) or 1.0
        return Units(np.zeros(X.shape[1]), np.full(X.shape[1], spread))
    values = fenced(X).astype(np.float64)
    first = values[0].copy()
    values -= first
    centre, spreads = first + values.mean(axis=0), values.std(axis=0)
    varies = spreads > _ROUNDING * abs(centre)
    return Units(centre, np.where(varies, np.where(indicators, 0.5, spreads), np.inf))
