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
        n_targets = (state.shape[1] - dim) // 2
        pairs = np.concatenate([state[:, dim:-n_targets], state[:, -n_targets:]])
        self._coefficients = np.ascontiguousarray(pairs)
        self._tile_rows = max(32, _TILE_VALUES // len(state))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        ones, outputs = np.ones(self._projection.shape[1], points.dtype), []
        for tile in np.split(points, range(self._tile_rows, len(points), self._tile_rows)):
            features = np.empty((len(tile), len(self._coefficients)), points.dtype)
            write_cos_sin(tile @ self._projection, ones, features)
            outputs.append(features @ self._coefficients)
        return np.vstack(outputs)

    def gradient(
        self, points: np.ndarray, Y: np.ndarray, weights: np.ndarray, kept: np.ndarray, knee: float
    ) -> np.ndarray:
        """Of Σ weights · knee² · √(1 + ‖f − Y‖² / knee²), which is half the square near zero.

        `kept` multiplies each wave, and 0 drops it. All arrays are C-contiguous.
        """
        waves = self._projection, self._coefficients, kept
        return _gradient(points, Y, weights, *waves, float(knee), self._tile_rows).T


@compiled
def _gradient(
    points: np.ndarray,
    Y: np.ndarray,
    weights: np.ndarray,
    projection: np.ndarray,
    coefficients: np.ndarray,
    kept: np.ndarray,
    knee: float,
    tile_rows: int,
) -> np.ndarray:
    """Compiled whole, since threads would queue for the GIL between such small products."""
    wide_vectors()
    (dim, count), n_targets, dtype = projection.shape, Y.shape[1], points.dtype
    # With one target the coefficients factor out of the nodes' gradient, which saves two passes.
    n_extra = dim if n_targets == 1 else 0
    sums, out = (
        np.zeros((n_targets + n_extra, 2 * count), dtype),
        np.zeros((dim + 2 * n_targets, count), dtype),
    )
    all_phases, all_features = (
        np.empty((tile_rows, count), dtype),
        np.empty((tile_rows, 2 * count), dtype),
    )
    for top in range(0, len(points), tile_rows):
        rows = points[top : top + tile_rows]
        phases, features = all_phases[: len(rows)], all_features[: len(rows)]
        np.dot(rows, projection, phases)
        write_cos_sin(phases, kept, features)
        if n_extra:
            pulls = np.empty((len(rows), 1 + dim), dtype)
            means = np.dot(features, coefficients.reshape(2 * count))
            for row in range(len(rows)):
                pulls[row, 0] = means[row]
        else:
            pulls = np.dot(features, coefficients)
        for row in range(len(rows)):
            size = 0.0
            for target in range(n_targets):
                pulls[row, target] -= Y[top + row, target]
                size += pulls[row, target] ** 2
            for target in range(n_targets):
                pulls[row, target] *= weights[top + row] / np.sqrt(1 + size / knee**2)
            for column in range(n_extra):
                pulls[row, 1 + column] = pulls[row, 0] * rows[row, column]
        _add(sums, np.dot(pulls.T, features), 0, 0, len(sums))
        if not n_extra:
            slopes_by_phase(features, np.dot(pulls, coefficients.T), phases)
            _add(out, np.dot(rows.T, phases), 0, 0, dim)
    for column in range(n_extra):
        for node in range(count):
            out[column, node] = (
                sums[1 + column, node] * coefficients[count + node, 0]
                - sums[1 + column, count + node] * coefficients[node, 0]
            )
    _add(out, sums, dim, 0, n_targets)
    _add(out, sums, dim + n_targets, count, n_targets)
    return out


@compiled
def _add(total: np.ndarray, part: np.ndarray, top: int, left: int, n_rows: int) -> None:
    """total[top : top + n_rows] += part[:n_rows, left:], as far as the total is wide."""
    wide_vectors()
    for row in range(n_rows):
        target, source = total[top + row], part[row, left:]
        for column in range(len(target)):
            target[column] += source[column]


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
