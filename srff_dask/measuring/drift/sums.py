"""The one pass over each input, and the statistic that its sums give.

With z̄ and v the mean and the variance of a side's features, the biased MMD² is ‖z̄_X − z̄_Y‖², and
the unbiased one is that less v_X / n and v_Y / m. So a side is known by Σ z and Σ ‖z‖², and all
relabellings by one product of their marks with each tile.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block
from srff_dask.measuring.drift.columns import Bins, Tally
from srff_dask.measuring.drift.shuffles import Shuffles
from srff_dask.rule import Rule, feature_map

_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Job:
    """What a side's tasks share.

    Attributes:
        centre: is taken from every row of features. That changes no statistic, and leaves the
            float32 product of the relabellings all its digits, however wide the kernel.
        offset: the number of the side's first row among the pooled rows.
    """

    rule: Rule
    centre: np.ndarray
    shuffles: Shuffles
    bins: Bins
    offset: int


@dataclass(frozen=True, eq=False)
class Sums:
    """[Σ z, Σ ‖z‖²] over some rows, the same over those that each relabelling marks; a tally."""

    total: np.ndarray
    marked: np.ndarray
    tally: Tally

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.total + other.total, self.marked + other.marked, self.tally + other.tally)

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return self.marked.nbytes + self.tally.counts.nbytes


def sum_rows(job: Job, first_row: int, _weights: np.ndarray, block: Block) -> Sums:
    n_rows, width, shuffles = block.shape[0], job.rule.n_features + 1, job.shuffles
    total, marked = np.zeros(width), np.zeros((shuffles.count, width))
    terms = np.empty((min(n_rows, shuffles.tile_rows), width), np.float32)
    product = np.empty(marked.shape, np.float32)
    start, top = job.offset + first_row, 0
    for marks in shuffles.marks(start, start + n_rows):
        height = len(marks)
        total += _write_terms(job, block[top : top + height], first_row + top, terms)
        marked += np.matmul(marks.T, terms[:height], out=product)
        top += height
    return Sums(total, marked, job.bins.tally(block))


def _write_terms(job: Job, rows: Block, first_row: int, out: np.ndarray) -> np.ndarray:
    """Put [z, ‖z‖²] of each row at the top of `out`, and return their sum in float64."""
    total, top, signs = np.zeros(out.shape[1]), 0, job.rule.signs.astype(np.float64)
    for Z in feature_map(job.rule).tiles(rows, _FLOAT64, first_row, rows.shape[0]):
        Z -= job.centre
        out[top : top + len(Z), :-1] = Z
        total[:-1] += Z.sum(axis=0)
        out[top : top + len(Z), -1] = squares = np.square(Z, out=Z) @ signs
        total[-1] += squares.sum()
        top += len(Z)
    return total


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
