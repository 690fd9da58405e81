"""Length scales and noise that maximise the exact likelihood of a Gaussian process.

With C = K + noise / weights, the amplitude has the closed form a = tr(YᵀC⁻¹Y) / n. The loss is
then ½ (n log a + log det C), and its gradient ½ tr((C⁻¹ − AAᵀ / a) ∂C) with A = C⁻¹Y. Several
targets count as one together, since they share their rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from srff_dask.blocks import is_sparse
from srff_dask.compute.distances import separations
from srff_dask.kernels import Kernel
from srff_dask.learning import settings
from srff_dask.learning.splits import Dataset

# L-BFGS first steps by the gradient's size, which is about 1 when the loss is per this many rows.
_ROWS_PER_UNIT = 10


@dataclass(frozen=True, eq=False)
class Process:
    """`rates` are the inverse length scales, and `loss` is minus the log posterior."""

    rates: np.ndarray
    noise: float
    loss: float


def likelihood_loss(
    kernel: Kernel, rows: Dataset, rates: np.ndarray, noise: float, by_column: bool = True
) -> tuple[float, np.ndarray, float]:
    """The loss, and its gradients by the logarithms of the rates and of the noise.

    Without `by_column`, the rates have one gradient, for a factor that they share.
    """
    points = rows.X.multiply(rates).tocsr() if is_sparse(rows.X) else rows.X * rates
    apart, count = separations(points, power=kernel.power), len(rows)
    covariance, noises = kernel.value(apart), noise / rows.weights
    covariance.flat[:: count + 1] += noises
    factor, failure = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failure:
        return np.inf, np.zeros(len(rates) if by_column else 1), 0.0
    half_log_determinant = np.log(factor.diagonal()).sum()
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    inverse += np.triu(inverse, 1).T
    solved = inverse @ rows.Y
    amplitude = max(np.vdot(solved, rows.Y) / count, 1e-300)
    inverse -= (solved / amplitude) @ solved.T
    by_noise = inverse.diagonal() @ noises / 2
    inverse *= kernel.slope(apart)
    np.fill_diagonal(inverse, 0)
    if not by_column:
        by_rates = np.array([np.vdot(inverse, apart) * kernel.power / 2])
    elif kernel.power == 2:
        by_rates = 2 * (inverse.sum(axis=1) @ points**2 - (points * (inverse @ points)).sum(axis=0))
    else:
        by_rates = np.array([np.vdot(inverse, abs(c[:, None] - c)) / 2 for c in points.T])
    return count * np.log(amplitude) / 2 + half_log_determinant, by_rates, by_noise


def first_guess(kernel: Kernel, rows: Dataset, rates: np.ndarray) -> Process:
    """The best of a few multiples of the rates."""
    noise = settings.FIRST_NOISE
    guesses = (
        Process(f * rates, noise, likelihood_loss(kernel, rows, f * rates, noise, False)[0])
        for f in settings.FIRST_FACTORS
    )
    return min(guesses, key=lambda guess: guess.loss)


def fit_process(
    kernel: Kernel,
    rows: Dataset,
    start: Process,
    groups: np.ndarray | None,
    steps: int,
    is_stepwise: bool,
    usual: np.ndarray | None = None,
    after_step: Callable[[], None] = lambda: None,
) -> Process:
    """The rates of each group of columns get a factor of their own; without groups, all share one.

    A prior draws the rates to one multiple of the `usual` ones, by default those of the start. It
    grows only linearly, so an idle column can still leave.
    """
    owners = np.zeros(len(start.rates), int) if groups is None else groups
    n_groups, unit = int(owners.max()) + 1, _ROWS_PER_UNIT / len(rows)
    first = np.zeros(n_groups)
    first[owners] = 0 if usual is None else np.log(start.rates / usual)
    best = Process(start.rates, start.noise, np.inf)

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        rates, noise = start.rates * np.exp(logs[owners]), float(np.exp(logs[-1]))
        loss, by_rates, by_noise = likelihood_loss(kernel, rows, rates, noise, n_groups > 1)
        after_step()
        shares = np.bincount(owners, rates**kernel.power) / settings.SMOOTH
        loss += np.log1p(shares.sum()) - settings.NOISE_PRIOR * logs[-1]
        by_shortness = kernel.power * shares / (1 + shares.sum())
        if n_groups > 1:
            offsets = first + logs[:-1] - (first + logs[:-1]).mean()
            costs = np.sqrt(1 + offsets**2)
            loss += (costs - 1).sum()
            by_rates = np.bincount(owners, by_rates) + offsets / costs - (offsets / costs).mean()
        if loss < best.loss:
            best = Process(rates, noise, loss)
        return min(loss * unit, 1e6), np.append(
            by_rates + by_shortness, by_noise - settings.NOISE_PRIOR
        ) * unit

    noises = (
        (settings.LEAST_LOG_CLASS_NOISE, settings.LOG_NOISES[1])
        if is_stepwise
        else settings.LOG_NOISES
    )
    minimize(
        objective,
        np.append(np.zeros(n_groups), np.clip(np.log(start.noise), *noises)),
        jac=True,
        method="L-BFGS-B",
        bounds=[settings.LOG_FACTORS] * n_groups + [noises],
        options={"maxfun": steps, "maxls": 6, "ftol": 1e-3 * unit},
    )
    return best
