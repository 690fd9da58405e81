"""Ridge regression from weighted sums of products, which add up over rows in any order.

Every partial sum is taken about its own means, and merging corrects for the difference (Chan,
Golub and LeVeque). Subtracting the means at the end would cancel the digits of offset targets,
and of the nearly constant features of a wide kernel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from srff_dask.compute.buffers import ROW_PADDING
from srff_dask.io.blocks import GAP, Block, is_sparse

# Each product is followed by passes over its whole result, which this many rows outweigh.
TILE_ROWS = 4096

# Below this share of the largest eigenvalue of ZᵀZ, an eigenvalue or an alpha is rounding.
_SMALLEST_EIGENVALUE = 1e-15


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


def solve(moments: Moments, alpha: float) -> np.ndarray:
    """The coefficients, a column for each target; of least norm if alpha does not settle them."""
    if (upper := _cholesky(moments.zz, alpha)) is not None:
        return scipy.linalg.cho_solve((upper, False), moments.zy)
    values, vectors = _spectrum(moments.zz)
    inverses = np.divide(1, values + alpha, out=np.zeros_like(values), where=values > 0)
    return vectors @ (inverses[:, None] * (vectors.T @ moments.zy))


def covariance_root(gram: np.ndarray, alpha: float) -> np.ndarray:
    """S with S·Sᵀ = alpha·(ZᵀZ + alpha·I)⁻¹, the posterior covariance of the coefficients."""
    if (upper := _cholesky(gram, alpha)) is not None:
        return math.sqrt(alpha) * scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
    values, vectors = _spectrum(gram)
    variances = np.divide(alpha, values + alpha, out=np.ones_like(values), where=values > 0)
    return vectors * np.sqrt(variances)


def _cholesky(gram: np.ndarray, alpha: float) -> np.ndarray | None:
    """The upper factor of ZᵀZ + alpha·I, or None if rounding outweighs alpha."""
    if alpha <= _SMALLEST_EIGENVALUE * gram.trace():
        return None
    shifted = gram.copy()
    shifted.flat[:: len(gram) + 1] += alpha
    upper, failure = scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True)
    return None if failure else upper


def _spectrum(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(gram)
    return np.where(values > _SMALLEST_EIGENVALUE * values[-1], values, 0), vectors


class PenaltyPath:
    """The solution at any penalty, for some rows, from one eigendecomposition."""

    def __init__(self, moments: Moments, Z: np.ndarray) -> None:
        values, self._vectors = np.linalg.eigh(moments.zz)
        self._moments, self._values = moments, np.maximum(values, 0)
        self._pulls, self._turned = (
            self._vectors.T @ moments.zy,
            (Z - moments.z_mean) @ self._vectors,
        )
        self._squares = self._turned**2

    def predictions(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Shape (rows, targets), and each row's leverage zᵀ(ZᵀZ + penalty)⁻¹z."""
        inverses, moments = 1 / (self._values + penalty), self._moments
        means = self._turned @ (inverses[:, None] * self._pulls) + moments.y_mean
        return means, self._squares @ inverses + 1 / moments.weight

    def left_out(
        self, penalty: float, Y: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for rows that are in the sums, as if each in turn were not."""
        means, leverages = self.predictions(penalty)
        rest = np.maximum(1 - weights * leverages, 1e-12)
        return Y + (means - Y) / rest[:, None], leverages / rest
