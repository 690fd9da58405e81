"""The one pass over each input, and the statistic that its sums give.

With z̄ and v the mean and the variance of a side's features, the biased MMD² is ‖z̄_X − z̄_Y‖², and
the unbiased one is that less v_X / n and v_Y / m. So a side is known by Σ z and Σ ‖z‖², and all
relabellings by one product of their marks with the rows' terms.

Many rows are first dealt at random into bins of one size. Under the null those are exchangeable
too, so relabelling bins is as exact, at a cost that does not grow with the rows. Where the sides
are too uneven for that, or one is a saved reference, the null is that of a normal mean.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.jit import compiled_sum, wide_vectors
from srff_dask.measuring.drift.shuffles import Deal
from srff_dask.rule import Rule, feature_map

_FLOAT64 = np.dtype(np.float64)
_SPECTRUM_ROWS, _LEADING = 2048, 64


def feature_sums(
    rule: Rule, centre: np.ndarray, block: Block, first_row: int, deal: Deal | None = None
) -> np.ndarray:
    """[Σ z, Σ ‖z‖²] of each bin, and last of the rows that are left over.

    `centre` is taken from every row of features. That changes no statistic, and keeps their
    digits however wide the kernel.
    """
    n_rows, top = block.shape[0], 0
    bins = deal.bins(first_row, first_row + n_rows) if deal else np.zeros(n_rows, np.int64)
    sums = np.zeros((1 + (deal.n_bins if deal else 0), rule.n_features + 1))
    for Z in feature_map(rule).tiles(block, _FLOAT64, first_row, n_rows):
        _add_rows(Z, centre, rule.signs.astype(np.float64), bins[top : top + len(Z)], sums)
        top += len(Z)
    return sums


@compiled_sum
def _add_rows(
    Z: np.ndarray, centre: np.ndarray, signs: np.ndarray, bins: np.ndarray, sums: np.ndarray
) -> None:
    wide_vectors()
    for row in range(len(Z)):
        features, target, square = Z[row], sums[bins[row]], 0.0
        for i in range(len(centre)):
            value = features[i] - centre[i]
            target[i] += value
            square += signs[i] * value * value
        target[-1] += square


@dataclass(frozen=True, eq=False)
class Contrast:
    """Two sides in feature space: ‖z̄_X − z̄_Y‖², the variances, and the numbers of rows."""

    squared_gap: np.ndarray
    variances: tuple[np.ndarray, np.ndarray]
    sizes: tuple[int, int]

    @property
    def bias(self) -> np.ndarray:
        return self.variances[0] / self.sizes[0] + self.variances[1] / self.sizes[1]

    def mmd2(self, biased: bool) -> np.ndarray:
        return self.squared_gap if biased else self.squared_gap - self.bias


def contrast(x: np.ndarray, y: np.ndarray, sizes: tuple[int, int], signs: np.ndarray) -> Contrast:
    """From each side's [Σ z, Σ ‖z‖²], along the last axis."""
    (n, m), x_mean, y_mean = sizes, x[..., :-1] / sizes[0], y[..., :-1] / sizes[1]
    x_variance = (x[..., -1] - n * (x_mean**2 @ signs)) / (n - 1)
    y_variance = (y[..., -1] - m * (y_mean**2 @ signs)) / (m - 1)
    return Contrast((x_mean - y_mean) ** 2 @ signs, (x_variance, y_variance), sizes)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of the features' covariance, from the largest down."""

    variances: np.ndarray

    def null(self, observed: Contrast, count: int, seed: int, biased: bool) -> np.ndarray:
        """Draws of the statistic: Σ λ (χ² − 1) (1/n + 1/m), with the small λ as one normal."""
        leading, rest = np.split(self.variances, [_LEADING])
        draws = np.random.default_rng(seed).standard_normal((count, len(leading) + 1))
        sums = (draws[:, 1:] ** 2 - 1) @ leading + draws[:, 0] * np.sqrt(2 * rest @ rest)
        # A few rows have only m (m − 1) / 2 pairs, and scatter a little more.
        factor = sum((size * (size - 1)) ** -0.5 for size in observed.sizes)
        return sums * factor + biased * observed.bias


def spectrum_of(rule: Rule, sample: Block) -> Spectrum:
    Z = feature_map(rule)(sample[:: 1 + (sample.shape[0] - 1) // _SPECTRUM_ROWS], _FLOAT64)
    Z -= Z.mean(axis=0)
    gram = Z @ Z.T if len(Z) < Z.shape[1] else Z.T @ Z
    return Spectrum(np.linalg.eigvalsh(gram / (len(Z) - 1))[::-1].clip(0))
