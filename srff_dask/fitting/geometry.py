"""Rows in memory, dense or sparse, in the units of the kernel."""

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.distances import centre_of
from srff_dask.errors import SrffError

# The squares of larger values, summed over a row, would overflow.
_LARGEST_VALUE = 1e150
_CENTRE_ROWS = 255


def rescaled(block: Block, scale: np.ndarray) -> Block:
    """block / scale in float64. Dense rows are centred too, on a point that outliers leave be."""
    with np.errstate(over="ignore"):
        if is_sparse(block):
            points = block.astype(np.float64)
            values = points.data
            values /= scale[points.indices]
        else:
            points = values = block - centre_of(block, _CENTRE_ROWS)
            values /= scale
    if max(values.max(initial=0), -values.min(initial=0)) > _LARGEST_VALUE:
        raise SrffError("the input's values are too large for this sigma; rescale the data")
    return points


def norms(points: Block) -> np.ndarray:
    return np.sqrt((points * points).sum(axis=1))


def scaled_rows(points: Block, factors: np.ndarray) -> Block:
    scaled = points * factors[:, None]
    return scaled.tocsr() if is_sparse(scaled) else scaled
