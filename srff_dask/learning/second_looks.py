"""What the likelihood misses, found in the errors of rows that a process was not fitted to."""

from collections.abc import Callable

import numpy as np

from srff_dask.compute.distances import separations
from srff_dask.kernels import Kernel
from srff_dask.learning import settings
from srff_dask.learning.process import Process
from srff_dask.learning.splits import Dataset


def cross_error(kernel: Kernel, rows: Dataset, fit: Callable[[Dataset], Process]) -> float:
    """The squared error of each row, from all the others, at lengths fitted without its fold."""
    total, folds = 0.0, np.arange(len(rows)) % settings.FOLDS
    for fold in range(min(settings.FOLDS, len(rows))):
        total += np.sum(_errors(kernel, rows, fit(rows[folds != fold]))[folds == fold] ** 2)
    return max(total, 1e-300)


def revived(kernel: Kernel, rows: Dataset, process: Process) -> Process | None:
    """A start with a short length for the column that the errors still follow, if any does.

    A column that acts over short distances looks like noise at a long length, and is dropped.
    """
    errors = _errors(kernel, rows, process)
    errors -= errors.mean(axis=0)
    mean_square, best = (errors**2).sum(axis=1).mean() or 1, (settings.STRUCTURE, -1, 0)
    for column, values in enumerate(rows.X.T):
        ordered = errors[np.argsort(values, kind="stable")]
        for count in (count for count in settings.BINS if 4 * count <= len(rows)):
            means = ordered[: len(rows) // count * count].reshape(count, -1, errors.shape[1])
            between = (means.mean(axis=1) ** 2).sum() * means.shape[1] / mean_square
            best = max(best, ((between - count) / (2 * count) ** 0.5, column, count))
    _, column, count = best
    # A standardised column spans about four, and a length about two bins.
    if column < 0 or process.rates[column] >= (rate := count / 8):
        return None
    rates = process.rates.copy()
    rates[column] = rate
    return Process(rates, process.noise, np.inf)


def _errors(kernel: Kernel, rows: Dataset, process: Process) -> np.ndarray:
    """How far each row's targets are from what the other rows predict, times its weight's root."""
    covariance = kernel.value(separations(rows.X * process.rates, power=kernel.power))
    precision = np.linalg.inv(covariance + np.diag(process.noise / rows.weights))
    return precision @ rows.Y * (np.sqrt(rows.weights) / precision.diagonal())[:, None]
