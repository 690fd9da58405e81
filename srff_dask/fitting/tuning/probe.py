"""The exact kernel on some rows, against which rules are measured."""

import math
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse, stack
from srff_dask.compute.pairs import kernel_matrix
from srff_dask.compute.shards import map_shards
from srff_dask.fitting.tuning.phases import features_of, in_bands, phases_of
from srff_dask.fitting.tuning.tails import Tail
from srff_dask.kernels import Kernel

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
        return self.measure_phases(phases_of(self.points, nodes), weights)

    def measure_phases(self, phases: np.ndarray, weights: np.ndarray) -> Measurement:
        signs = np.tile(np.sign(weights), 2) if weights.min() < 0 else None
        return self.measure_features(features_of(phases, weights), signs)

    def measure_features(
        self, features: np.ndarray, signs: np.ndarray | None = None
    ) -> Measurement:
        """Of the features of `points`."""

        def band(top: int) -> tuple[np.ndarray, np.ndarray]:
            rows, before = slice(top, top + _BAND_ROWS), min(top + _BAND_ROWS, self.count)
            left = features[rows] if signs is None else features[rows] * signs
            errors = left @ features[:before].T
            errors -= self._kernel[rows, :before]
            errors *= errors
            return errors.sum(axis=1), errors[: max(0, self.count - top), :top].sum(axis=0)

        by_rows, by_columns = zip(
            *map_shards(band, range(0, len(features), _BAND_ROWS)), strict=True
        )
        squares, tail = np.split(np.concatenate(by_rows), [self.count])
        for sums in by_columns:
            squares[: len(sums)] += sums
        norm = self._kernel_squares.sum()
        error = squares.sum() / norm
        beyond = 2 * self.count * (self._tail_shares @ tail) / norm
        own = features[: self.count]
        diagonal = np.einsum("ij,ij->i", own, own if signs is None else own * signs) - 1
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
