"""The mean and the variance of each column, from pieces of the rows."""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.errors import SrffError


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    weight: float
    means: np.ndarray
    variances: np.ndarray

    @staticmethod
    def of(block: Block, weights: np.ndarray | None = None) -> "ColumnMoments":
        """Measured from the first row, so that a constant column has a variance of exactly zero."""
        weights = np.ones(block.shape[0]) if weights is None else weights
        weight = float(weights.sum())
        with np.errstate(over="ignore", invalid="ignore"):
            if is_sparse(block):
                return ColumnMoments(weight, *_sparse_moments(block, weights, weight))
            shifted = block - block[0].astype(np.float64)
            shift = weights @ shifted / weight
            shifted -= shift
            return ColumnMoments(weight, block[0] + shift, weights @ np.square(shifted) / weight)

    def merged(self, other: "ColumnMoments") -> "ColumnMoments":
        weight = self.weight + other.weight
        with np.errstate(over="ignore", invalid="ignore"):
            share, gap = other.weight / weight, other.means - self.means
            variances = (1 - share) * (self.variances + share * gap**2) + share * other.variances
            return ColumnMoments(weight, self.means + share * gap, variances)

    def checked(self) -> "ColumnMoments":
        if not np.isfinite(self.variances).all():
            raise SrffError("the input's values are too large to square; rescale the data")
        return self

    def scale_gamma(self, scale: np.ndarray | float = 1.0, centred: bool = False) -> float:
        """scikit-learn's gamma="scale", 1 / (d · variance of all values), of the scaled columns."""
        means = self.means / scale
        between = 0.0 if centred else len(means) * np.var(means - means[0])
        total = float(np.sum(self.variances / np.square(scale)) + between)
        return 1 / total if total else 1.0


def _sparse_moments(block: Block, weights: np.ndarray, weight: float) -> tuple[np.ndarray, ...]:
    (n_rows, dim), columns = block.shape, block.indices
    first, each = (
        block[:1].toarray()[0].astype(np.float64),
        np.repeat(weights, np.diff(block.indptr)),
    )
    is_full = np.bincount(columns, minlength=dim) == n_rows
    zeros = np.where(is_full, 0, weight - np.bincount(columns, each, dim))
    shifts = np.bincount(columns, each * (block.data - first[columns]), dim) - zeros * first
    means = first + shifts / weight
    squares = np.bincount(columns, each * (block.data - means[columns]) ** 2, dim)
    return means, (squares + zeros * means**2) / weight
