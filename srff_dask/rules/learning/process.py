"""This module fits length scales and noise by the exact likelihood of a Gaussian process.

With C = K + noise / weights, the amplitude has the closed form a = tr(YᵀC⁻¹Y) / n. The loss is
then ½ (n log a + log det C), and its gradient ½ tr((C⁻¹ − AAᵀ / a) ∂C) with A = C⁻¹Y. Several
targets count as one together, since they share their rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from srff_dask.compute.pairs import separations
from srff_dask.compute.threads import map_shards
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.linear import Batch
from srff_dask.rules.learning.settings import LearningRequest
from srff_dask.theory.kernels import Kernel

# The loss is rescaled to that of this many rows. Its gradient, which sets the length of L-BFGS's
# first step, is then about 1.
_ROWS_PER_UNIT = 10
_QUANTILE_ROWS = 2**14
# A column that varies by less than this share of its size varies by rounding alone.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Units:
    """`Units` standardises each column. A constant has an infinite spread, and so no effect."""

    centre: np.ndarray
    spreads: np.ndarray

    def __call__(self, X: Block) -> Block:
        if is_sparse(X):
            return X.multiply(1 / self.spreads).tocsr()
        return np.clip((X - self.centre) / self.spreads, -settings.FARTHEST, settings.FARTHEST)

    def scale(self, rates: np.ndarray) -> np.ndarray:
        """Return a rule's length scales, from inverse lengths in these units."""
        idle = 1e9 * np.maximum(abs(self.centre), 1)
        return np.where(np.isfinite(self.spreads), self.spreads / rates, idle)


def winsorised(values: np.ndarray) -> np.ndarray:
    """Clip each column far outside its bulk, unless it is mostly one value."""
    low, high = np.quantile(values[:_QUANTILE_ROWS], (0.05, 0.95), axis=0)
    margin = np.where(high > low, settings.FENCE * (high - low), np.inf)
    return np.clip(values, low - margin, high + margin)


def column_units(X: Block, indicators: np.ndarray) -> Units:
    """Return the units of X. The one-hot columns, `indicators`, keep one scale however rare."""
    if is_sparse(X):
        spread = np.sqrt(X.multiply(X).mean()) or 1.0
        return Units(np.zeros(X.shape[1]), np.full(X.shape[1], spread))
    values = winsorised(X).astype(np.float64)
    first = values[0].copy()
    values -= first
    centre, spreads = first + values.mean(axis=0), values.std(axis=0)
    varies = spreads > _ROUNDING * abs(centre)
    return Units(centre, np.where(varies, np.where(indicators, 0.5, spreads), np.inf))


@dataclass(frozen=True, eq=False)
class Process:
    """A `Process` has inverse length scales, `rates`, and its negative log posterior, `loss`.

    `optimism` is the factor by which the lengths lower the squared error of their own rows.
    """

    rates: np.ndarray
    noise: float
    loss: float = np.inf
    optimism: float = 1.0


def likelihood_loss(
    kernel: Kernel, rows: Batch, rates: np.ndarray, noise: float, by_column: bool = True
) -> tuple[float, np.ndarray, float]:
    """Return the loss, and its gradients by the logarithms of the rates and of the noise.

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


def _first_guess(kernel: Kernel, rows: Batch, rates: np.ndarray) -> Process:
    """Return the best of a few multiples of the rates."""
    noise = settings.FIRST_NOISE
    guesses = (
        Process(f * rates, noise, likelihood_loss(kernel, rows, f * rates, noise, False)[0])
        for f in settings.FIRST_FACTORS
    )
    return min(guesses, key=lambda guess: guess.loss)


def fit_process(
    kernel: Kernel,
    rows: Batch,
    start: Process,
    groups: np.ndarray | None,
    steps: int,
    is_stepwise: bool,
    usual: np.ndarray | None = None,
    after_step: Callable[[], None] = lambda: None,
) -> Process:
    """Fit the noise, and a factor of the rates for each group of columns, or else one for all.

    A prior draws the rates towards a common multiple of the `usual` ones, by default those of the
    start. Its cost grows only linearly with the logarithm, so an irrelevant column's rate can still
    fall to almost 0.
    """
    owners = np.zeros(len(start.rates), int) if groups is None else groups
    n_groups, unit = int(owners.max()) + 1, _ROWS_PER_UNIT / len(rows)
    first = np.zeros(n_groups)
    first[owners] = 0 if usual is None else np.log(start.rates / usual)
    best = Process(start.rates, start.noise)

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        rates, noise = start.rates * np.exp(logs[owners]), float(np.exp(logs[-1]))
        loss, by_rates, by_noise = likelihood_loss(kernel, rows, rates, noise, n_groups > 1)
        after_step()
        # Two more priors favour long lengths and much noise.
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
        gradient = np.append(by_rates + by_shortness, by_noise - settings.NOISE_PRIOR)
        return min(loss * unit, 1e6), gradient * unit

    least, most = settings.LOG_NOISES
    noises = settings.LEAST_LOG_CLASS_NOISE if is_stepwise else least, most
    minimize(
        objective,
        np.append(np.zeros(n_groups), np.clip(np.log(start.noise), *noises)),
        jac=True,
        method="L-BFGS-B",
        bounds=[settings.LOG_FACTORS] * n_groups + [noises],
        options={"maxfun": steps, "maxls": 6, "ftol": 1e-3 * unit},
    )
    return best


def _cross_error(kernel: Kernel, rows: Batch, fit: Callable[[Batch], Process]) -> float:
    """Sum each row's squared leave-one-out error, at lengths that are fitted without its fold."""
    total, folds = 0.0, np.arange(len(rows)) % settings.FOLDS
    for fold in range(min(settings.FOLDS, len(rows))):
        total += np.sum(_errors(kernel, rows, fit(rows[folds != fold]))[folds == fold] ** 2)
    return max(total, 1e-300)


def _restarted(kernel: Kernel, rows: Batch, process: Process) -> Process | None:
    """Return a new start with a short length for the column that best explains the errors.

    A column that acts over short distances looks like noise at a long length, and is dropped. So
    the leave-one-out errors are binned by each column, and the bins' means get a χ² statistic. The
    result is None if no column stands out, or if its length is that short already.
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
    return Process(rates, process.noise)


def _errors(kernel: Kernel, rows: Batch, process: Process) -> np.ndarray:
    """Return each row's leave-one-out errors, times the root of its weight."""
    covariance = kernel.value(separations(rows.X * process.rates, power=kernel.power))
    precision = np.linalg.inv(covariance + np.diag(process.noise / rows.weights))
    return precision @ rows.Y * (np.sqrt(rows.weights) / precision.diagonal())[:, None]


def learn_scales(
    rows: Batch,
    units: Units,
    groups: np.ndarray,
    is_stepwise: bool,
    request: LearningRequest,
    advance: Callable[[float], None],
) -> Process:
    """Fit a process to standardised rows. The columns of a group share one length.

    One factor for all lengths is fitted first, and then one for each group. The separate lengths
    are kept if they gain more than chance would, or if `learn="scales"` asked for them.
    """
    kernel, budget, is_asked = request.formula, request.budget, request.learn == "scales"
    # Where the process is the result and not a start, it gets the rows and steps to settle.
    n_rows, steps = (n * (1 + is_asked) for n in (budget.process_rows, budget.process_steps))
    # A heavy row matters more but is no less noisy, and the process would bend to meet it.
    rows = Batch(rows.X, rows.Y, np.minimum(rows.weights, 1))[:n_rows]
    few = rows[: settings.SHARED_ROWS]

    def fit_shared(rows: Batch, start: Process, steps: int = settings.SHARED_STEPS) -> Process:
        return fit_process(kernel, rows, start, None, steps, is_stepwise)

    first_rates = _starting_rates(units, kernel.power)
    found = [fit_shared(few, _first_guess(kernel, few, rates)) for rates in first_rates]
    shared = min(found, key=lambda process: process.loss)
    if is_sparse(rows.X) or not groups.any():
        return fit_shared(rows, shared, steps)
    factor = found[0].rates[0] / first_rates[0][0] if found[0].noise < settings.NOTHING_FOUND else 1
    start = Process(first_rates[0] * max(1, factor), settings.FIRST_NOISE)

    def fit_each_group(rows: Batch, first: Process, *after_step: Any) -> Process:
        return fit_process(
            kernel, rows, first, groups, steps, is_stepwise, start.rates, *after_step
        )

    jobs = [
        lambda: fit_each_group(rows, start, lambda: advance(1 / steps)),
        lambda: shared if is_asked or len(rows) == len(few) else fit_shared(rows, shared, 6),
    ]
    plain, shared = map_shards(lambda job: job(), jobs)
    if plain.loss > shared.loss:  # The shared length is a special case, so this is a local optimum.
        start = shared
        plain = fit_each_group(rows, start)
    separate = plain
    for _ in range(settings.RESTARTS):
        again = _restarted(kernel, rows, separate)
        if again is None or (again := fit_each_group(rows, again)).loss >= separate.loss:
            break
        separate = again
    gain = shared.loss - separate.loss
    chance = settings.GAIN_DEMANDED + settings.GAIN_BY_CHANCE * groups.max()
    is_better, optimism = gain > chance, 1.0
    if (is_better or is_asked) and separate is plain and len(rows) <= settings.CROSS_CHECKED_ROWS:
        error = _cross_error(kernel, rows, lambda part: fit_each_group(part, start))
        if gain < settings.DECISIVE_GAIN * chance:
            is_better = error < _cross_error(kernel, rows, lambda part: fit_shared(part, shared))
        optimism = max(1.0, error / _cross_error(kernel, rows, lambda _: plain))
    if is_better and is_stepwise and not is_asked:
        # Labels jump at a boundary, where a few rows make the likelihood too sure of each length.
        # So the lengths go halfway back to the shared one, on a logarithmic scale.
        return fit_shared(rows, replace(separate, rates=np.sqrt(separate.rates * shared.rates)))
    return replace(separate, optimism=optimism) if is_asked or is_better else shared


def _starting_rates(units: Units, power: int) -> list[np.ndarray]:
    """Return one or two vectors of rates that put standardised rows about 1 apart.

    The first weighs all columns alike. The second keeps their raw proportions, and is offered only
    if their spreads are near enough to be in one unit.
    """
    varies = np.isfinite(units.spreads)
    shapes = [np.full(len(varies), max(1, varies.sum()) ** (-1 / power))]
    spreads = units.spreads[varies]
    if spreads.size > 1 and spreads.min() < spreads.max() < settings.ONE_UNIT * np.median(spreads):
        relative = np.where(varies, units.spreads, spreads.min()) / spreads.max()
        shapes.append(relative / np.linalg.norm(relative[varies], power))
    return shapes
