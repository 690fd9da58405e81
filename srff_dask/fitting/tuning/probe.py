"""The exact kernel on some rows, against which rules are measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse, stack
from srff_dask.compute.pairs import kernel_matrix, slices
from srff_dask.compute.shards import map_shards
from srff_dask.fitting.tuning.phases import features_of, in_bands, phases_of
from srff_dask.fitting.tuning.tails import Tail
from srff_dask.kernels import Kernel

# Features are made for this many nodes at a time, so that a wide rule needs no more memory.
_NODES_AT_ONCE = 512
# Rows are measured against those before them in bands of this height, which stay in the cache.
_BAND_ROWS = 128
# Rules are tuned and compared with κ̂(x, x) counting as in a kernel matrix of this many rows.
DIAGONAL_ROWS = 2000
# A search keeps the luckiest of several widths, so its margin is wider than the usual two.
_STANDARD_ERRORS = 3
# So much of the noise is the same for two rules, and cancels when they are compared. A rule
# that is worse by more than the second share is worse, whatever the noise.
_SHARED_NOISE, _MOST_DOUBT = 0.04, 0.15


@dataclass(frozen=True)
class Measurement:
    """Relative Frobenius errors.

    Attributes:
        error: that of the real rows.
        risk: what rules are compared by. The tail is only a guess, so this is the geometric mean
            of the errors with it and without.
        bound: what the error of the whole input is unlikely to exceed.
        noise: the standard error of `error`, as a share of it.
        with_tail: the error of the real rows and the tail together.
    """

    error: float
    risk: float
    bound: float
    noise: float
    with_tail: float

    def may_beat(self, other: "Measurement", factor: float = 1.0) -> bool:
        """Where a few rows hold most of the error, they cannot tell, and tuning gets the doubt."""
        return self.risk * factor < other.risk * (
            1 + min(max(0, self.noise - _SHARED_NOISE), _MOST_DOUBT)
        )


class Probe:
    """Rows in units of σ from an input of `population` rows, and the tail beyond them."""

    def __init__(self, kernel: Kernel, points: Block, tail: Tail, population: int) -> None:
        self.count, self.dim = points.shape
        self.is_sparse = is_sparse(points)
        self.points = stack([points, tail.points])
        self._tail_shares, self.has_heavy_tails = tail.shares, tail.is_heavy
        self._population = population
        self._kernel = in_bands(lambda band: kernel_matrix(kernel, band, points), self.points)
        real = self._kernel[: self.count]
        self._kernel_squares = np.einsum("ij,ij->i", real, real)

    def measure(self, nodes: np.ndarray, weights: np.ndarray) -> Measurement:
        return self.measure_phases(lambda part: phases_of(self.points, nodes[part]), weights)

    def measure_phases(
        self, phases: Callable[[slice], np.ndarray], weights: np.ndarray
    ) -> Measurement:
        """`phases` gives those of `points` for some of the nodes."""
        residual = -self._kernel
        for part in slices(len(weights), _NODES_AT_ONCE):
            features = features_of(phases(part), weights[part])
            signs = np.tile(np.sign(weights[part]), 2)
            self._add(residual, features * signs if signs.min() < 0 else features, features)
        return self._measurement(residual)

    def measure_features(self, features: np.ndarray) -> Measurement:
        residual = -self._kernel
        self._add(residual, features, features)
        return self._measurement(residual)

    def _bands(self) -> list[tuple[slice, slice]]:
        """Rows, and the real rows up to their end: the rest of the matrix is their mirror image."""
        bands = slices(len(self._kernel), _BAND_ROWS)
        return [(rows, slice(min(rows.stop, self.count))) for rows in bands]

    def _add(self, residual: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        def add(band: tuple[slice, slice]) -> None:
            residual[band] += left[band[0]] @ right[band[1]].T

        map_shards(add, self._bands())

    def _measurement(self, residual: np.ndarray) -> Measurement:
        sums = np.zeros(len(residual))
        for rows, before in self._bands():
            errors = residual[rows, before] ** 2
            sums[rows] += errors.sum(axis=1)
            mirrored = errors[: max(0, self.count - rows.start), : rows.start].sum(axis=0)
            sums[: len(mirrored)] += mirrored
        squares, tail = np.split(sums, [self.count])
        norm = self._kernel_squares.sum()
        error = squares.sum() / norm
        beyond = 2 * self.count * (self._tail_shares @ tail) / norm
        diagonal = residual.diagonal()
        excess = max(0, 1 - self.count / min(self._population, DIAGONAL_ROWS))
        fair = max(0, error - excess * (diagonal @ diagonal) / norm)
        risk = np.sqrt(fair * (fair + beyond))
        whole, noise = self._extrapolated(squares)
        bound = max(error, whole) * (1 + 2 * _STANDARD_ERRORS * noise) + beyond
        return Measurement(
            math.sqrt(error), math.sqrt(risk), math.sqrt(bound), noise, math.sqrt(error + beyond)
        )

    def _extrapolated(self, squares: np.ndarray) -> tuple[float, float]:
        """The squared error over the whole input, and the relative standard error of its root.

        The diagonal, which is exact or nearly, weighs less among more rows. Each row enters a mean
        over pairs twice, which doubles the standard error of the square; the root halves it again.
        """
        count = len(squares)
        if count < 2 or not squares.any():
            return 0.0, 0.0
        growth = (self._population - 1) / (count - 1)
        errors, norms = growth * squares, growth * (self._kernel_squares - 1) + 1
        spread = np.std(errors / errors.mean() - norms / norms.mean(), ddof=1)
        return errors.sum() / norms.sum(), float(spread / math.sqrt(count))
