"""Weighted sums of products of features and targets, in float64, which merge in any order.

Every partial sum is taken about its own means, and merging corrects for the difference (Chan,
Golub and LeVeque). Subtracting the means at the end would cancel the digits of offset targets,
and of the nearly constant features of a wide kernel.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from srff_dask.blocks import GAP, Block, is_sparse
from srff_dask.compute.buffers import ROW_PADDING

# Each product is followed by passes over its whole result, which this many rows outweigh.
TILE_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means of features z and targets y, and sums of products about those means.

    `box` has two rows: the least and the greatest value of each input column. Within a pass `zz`
    is one triangle, packed as BLAS takes it, which halves what workers hold, send and add.
    """

    weight: float
    z_mean: np.ndarray
    y_mean: np.ndarray
    zz: np.ndarray
    zy: np.ndarray
    yy: np.ndarray  # the diagonal alone
    box: np.ndarray

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return self.zz.nbytes + self.zy.nbytes + self.box.nbytes

    def packed(self) -> "Moments":
        return replace(self, zz=self.zz[_triangle(len(self.z_mean))])

    def unpacked(self) -> "Moments":
        lower = _triangle(len(self.z_mean))
        zz = np.empty(lower.shape)
        zz[lower] = zz.T[lower] = self.zz
        return replace(self, zz=zz)

    def about_origin(self) -> "Moments":
        """The raw sums, with means of zero, for a model that has no intercept."""
        z, y, weight = self.z_mean, self.y_mean, self.weight
        zz, zy = self.zz + np.outer(weight * z, z), self.zy + np.outer(weight * z, y)
        return Moments(weight, 0 * z, 0 * y, zz, zy, self.yy + weight * y**2, self.box)


def merged(a: Moments, b: Moments) -> Moments:
    weight = a.weight + b.weight
    share, dz, dy = b.weight / weight, b.z_mean - a.z_mean, b.y_mean - a.y_mean
    pull = a.weight * share
    zz = a.zz + b.zz
    if zz.ndim == 1:
        zz = blas.dspr(len(dz), pull, dz, zz, overwrite_ap=True)
    else:
        zz += np.outer(pull * dz, dz)
    zy, yy = a.zy + b.zy + np.outer(pull * dz, dy), a.yy + b.yy + pull * dy**2
    means = a.z_mean + share * dz, a.y_mean + share * dy
    box = np.array([np.minimum(a.box[0], b.box[0]), np.maximum(a.box[1], b.box[1])])
    return Moments(weight, *means, zz, zy, yy, box)


def packed_moments(X: Block, Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Moments:
    """Of rows in memory. Z is overwritten, and its products are taken in its own precision."""
    weight = float(weights.sum())
    z_mean, y_mean = (weights / weight).astype(Z.dtype) @ Z, weights @ y / weight
    Z -= z_mean
    y = y - y_mean
    if (weights != 1).any():
        roots = np.sqrt(weights)[:, None]
        Z *= roots
        y *= roots
    # NumPy sends a matrix times its own transpose to syrk and, unlike SciPy, lets go of the GIL.
    width = Z.shape[1]
    zz = np.matmul(Z.T, Z, out=np.empty((width, width + ROW_PADDING), Z.dtype)[:, :width])
    zz = zz[_triangle(width)]
    sums = z_mean, y_mean, zz, Z.T @ y.astype(Z.dtype), np.einsum("ij,ij->j", y, y), _box(X)
    return Moments(weight, *(part.astype(np.float64, copy=False) for part in sums))


def _triangle(width: int) -> np.ndarray:
    """Row by row, the lower triangle is in the order of BLAS's packed upper one."""
    return np.tri(width, dtype=bool)


def _box(X: Block) -> np.ndarray:
    if not is_sparse(X):
        return np.array([X.min(axis=0, where=X != GAP, initial=-GAP), X.max(axis=0)])
    low, high = box = np.zeros((2, X.shape[1]), X.dtype)
    np.minimum.at(low, X.indices, X.data)
    np.maximum.at(high, X.indices, X.data)
    return box
