"""The error over all pairs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.buffers import ROW_PADDING, aligned_empty
from srff_dask.compute.distances import centre_of
from srff_dask.compute.pairs import TILE_COLUMNS, TILE_ROWS, error_sums, slices
from srff_dask.errors import SrffError
from srff_dask.execution.progress import progress_meter
from srff_dask.measuring.bands import count_pairs, plan_groups, sum_over_pairs
from srff_dask.measuring.problem import Batch, Comparison, KernelError, Problem


@dataclass(frozen=True)
class _Sums:
    """Σ (K − K̂)², Σ K² and the largest (K − K̂)², over so many distinct pairs."""

    error: float = 0.0
    kernel: float = 0.0
    largest: float = 0.0
    n_pairs: int = 0

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.error + other.error,
            self.kernel + other.kernel,
            max(self.largest, other.largest),
            self.n_pairs + other.n_pairs,
        )


def exact_error(problem: Problem, progress: bool | None) -> KernelError:
    n_rows, comparison = problem.n_rows, problem.comparison
    groups = plan_groups(n_rows, problem.bytes_read_per_row, problem.bytes_held_per_row)
    with progress_meter(progress, "Kernel error", count_pairs(n_rows), "pairs") as advance:
        sums = sum_over_pairs(_error_band, _error_sums, comparison, problem.arrays, groups, advance)
    check_no_overflow(sums.error)
    return KernelError(
        frobenius=math.sqrt(sums.error),
        relative=math.sqrt(sums.error / sums.kernel),
        max_abs=math.sqrt(sums.largest),
        interval=None,
        n_rows=n_rows,
        n_pairs=sums.n_pairs,
        converged=True,
    )


def check_no_overflow(total: float) -> None:
    if not math.isfinite(total):
        raise SrffError("the features' products overflow; a row of features should have norm 1")


def _error_band(comparison: Comparison, rows: range, *blocks: Block) -> Batch:
    return comparison.batch(np.arange(rows.start, rows.stop), *blocks)


@np.errstate(over="ignore", invalid="ignore")
def _error_sums(comparison: Comparison, kept: Batch, passing: Batch) -> _Sums:
    """The sums over two bands and their mirror image. Only one band's features are kept."""
    is_diagonal, centre = kept.numbers[0] == passing.numbers[0], centre_of(kept.block)
    height, width = min(len(passing), TILE_ROWS), min(len(kept), TILE_COLUMNS)
    # Given features that are dense float64 are multiplied where they lie.
    given: Any = kept.features
    is_ready = isinstance(given, np.ndarray) and given.dtype == np.float64
    kept_features, spare_features, padded, flat = _workspace(
        (0 if is_ready else len(kept), comparison.n_features),
        (height, comparison.n_features),
        (height, width + ROW_PADDING),
        (height * width,),
    )
    kept_features = given if is_ready else comparison.features(kept, out=kept_features)
    kept_points = comparison.points(kept.block, centre)
    sums = _Sums(n_pairs=count_pairs(len(kept)) if is_diagonal else len(kept) * len(passing))
    for rows in slices(len(passing), TILE_ROWS):
        if is_diagonal:
            points, features = kept_points[rows], kept_features[rows]
        else:
            points = comparison.points(passing.block[rows], centre)
            features = comparison.features(passing[rows], out=spare_features)
        signed = comparison.signed(features)
        for columns in slices(rows.stop if is_diagonal else len(kept), TILE_COLUMNS):
            shape = len(signed), columns.stop - columns.start
            spare, products = flat[: math.prod(shape)].reshape(shape), padded[: shape[0]]
            np.matmul(signed, kept_features[columns].T, out=products[:, : shape[1]])
            counts = np.full(shape[1], 2.0)
            if is_diagonal and columns.stop == rows.stop:
                # The square on the diagonal holds its own mirror image.
                counts[-shape[0] :] = 1.0
            errors, kernels, largest = error_sums(
                comparison.kernel, points, kept_points[columns], products, spare
            )
            sums += _Sums(float(errors @ counts), float(kernels @ counts), float(largest.max()))
    return sums


def _workspace(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Arrays in one allocation, which malloc hands to the next task without new page faults."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(aligned_empty((1, int(ends[-1])), np.dtype(np.float64))[0], ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
