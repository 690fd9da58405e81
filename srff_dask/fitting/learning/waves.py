"""A sum of waves, f(x) = Σ_i a_i cos⟨ω_i, x⟩ + b_i sin⟨ω_i, x⟩, and the gradient of its error.

Its state has a row [ω_i, a_i, b_i] for each node, where a and b have a number for each target.
"""

import numpy as np

from srff_dask.compute.jit import compiled, wide_vectors
from srff_dask.compute.sincos import write_cos_sin

# The cosines and sines of so many values stay in the cache between the products that use them.
_TILE_VALUES = 2**16


class Waves:
    def __init__(self, state: np.ndarray, dim: int) -> None:
        self._projection = np.ascontiguousarray(state[:, :dim].T)
        self._coefficients = np.vstack(np.hsplit(state[:, dim:], 2))
        self._tile_rows = max(32, _TILE_VALUES // len(state))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        ones = np.ones(self._projection.shape[1], points.dtype)
        tiles = np.split(points, range(self._tile_rows, len(points), self._tile_rows))
        return np.vstack([self._forward(tile, ones)[2] for tile in tiles])

    def gradient(
        self, points: np.ndarray, Y: np.ndarray, weights: np.ndarray, kept: np.ndarray, knee: float
    ) -> np.ndarray:
        """Of Σ weights · knee² · √(1 + ‖f − Y‖² / knee²), which is half the square near zero.

        `kept` multiplies each wave, and 0 drops it.
        """
        (dim, count), n_targets = self._projection.shape, Y.shape[1]
        sums = np.zeros((dim + 1 if n_targets == 1 else n_targets, 2 * count), points.dtype)
        by_nodes = np.zeros_like(self._projection)
        for top in range(0, len(points), self._tile_rows):
            tile = slice(top, top + self._tile_rows)
            phases, features, errors = self._forward(points[tile], kept)
            errors -= Y[tile]
            sizes = np.einsum("ij,ij->i", errors, errors)
            errors *= (weights[tile] / np.sqrt(1 + sizes / knee**2))[:, None]
            if n_targets == 1:  # the coefficients factor out, which saves a pass over the tile
                sums += np.hstack([points[tile] * errors, errors]).T @ features
            else:
                sums += errors.T @ features
                slopes_by_phase(features, errors @ self._coefficients.T, phases)
                by_nodes += points[tile].T @ phases
        if n_targets == 1:
            a, b = np.split(self._coefficients[:, 0], 2)
            by_nodes, sums = sums[:dim, :count] * b - sums[:dim, count:] * a, sums[dim:]
        return np.vstack([by_nodes, sums[:, :count], sums[:, count:]]).T

    def _forward(self, points: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, ...]:
        phases = points @ self._projection
        features = np.empty((len(points), len(self._coefficients)), points.dtype)
        write_cos_sin(phases, amplitudes, features)
        return phases, features, features @ self._coefficients


@compiled
def slopes_by_phase(features: np.ndarray, by_features: np.ndarray, out: np.ndarray) -> None:
    """The chain rule from the cosines and sines back to their phases."""
    wide_vectors()
    count = out.shape[1]
    for row in range(len(out)):
        cosines, sines, slopes = features[row, :count], features[row, count:], out[row]
        by_cosines, by_sines = by_features[row, :count], by_features[row, count:]
        for node in range(count):
            slopes[node] = by_sines[node] * cosines[node] - by_cosines[node] * sines[node]
