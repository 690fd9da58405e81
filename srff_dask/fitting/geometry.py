"""Distances between rows in memory, dense or sparse."""

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.errors import SrffError

# The squares of larger values, summed over a row, would overflow.
_LARGEST_VALUE = 1e150
# Expanding ‖x − y‖² leaves rounding error of about this share of ‖x‖² + ‖y‖².
_EXPANSION_NOISE = 1e-14
_CENTRE_ROWS = 255


def rescaled(block: Block, scale: np.ndarray) -> Block:
    """block / scale in float64. Dense rows are centred too, on a point that outliers leave be."""
    with np.errstate(over="ignore"):
        if is_sparse(block):
            points = block.astype(np.float64)
            values = points.data
            values /= scale[points.indices]
        else:
            spread = block[:: 1 + len(block) // _CENTRE_ROWS].astype(np.float64)
            points = values = block - np.sort(spread, axis=0)[len(spread) // 2]
            values /= scale
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST_VALUE:
        raise SrffError("the input's values are too large for this sigma; rescale the data")
    return points


def squared_distances(points: Block) -> np.ndarray:
    """‖x − y‖² for every pair, and exactly zero between equal rows."""
    products = points @ points.T
    if is_sparse(products):
        products = products.toarray()
    norms = products.diagonal()
    sums = norms[:, None] + norms
    squares = sums - 2 * products
    squares[squares <= _EXPANSION_NOISE * sums] = 0
    return squares


def norms(points: Block) -> np.ndarray:
    return np.sqrt((points * points).sum(axis=1))


def scaled_rows(points: Block, factors: np.ndarray) -> Block:
    scaled = points * factors[:, None]
    return scaled.tocsr() if is_sparse(scaled) else scaled
