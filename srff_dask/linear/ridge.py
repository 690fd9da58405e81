"""Ridge regression from the moments: its coefficients, its doubt, and its errors at any penalty."""

import math

import numpy as np
import scipy.linalg

from srff_dask.linear.moments import Moments

# Below this share of the largest eigenvalue of ZᵀZ, an eigenvalue or an alpha is rounding.
_SMALLEST_EIGENVALUE = 1e-15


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
