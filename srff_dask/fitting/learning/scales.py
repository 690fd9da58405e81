"""One length scale for all columns, or one for each: whichever the likelihood bears out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import is_sparse
from srff_dask.compute.shards import map_shards
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.process import Process, first_guess, fit_process, left_out_errors
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.learning.units import Units
from srff_dask.kernels import Kernel

# One shared length settles on few rows, and in few steps.
_SHARED_ROWS, _SHARED_STEPS = 384, 12
# Chance alone lets each free length gain about this much likelihood, and all together the second.
_GAIN_BY_CHANCE, _GAIN_DEMANDED = 0.25, 2.0
# Columns whose spreads differ by more than this factor cannot be in one unit, as pixels are.
_ONE_UNIT = 30.0
# Above this ratio of noise to amplitude, the shared length has found nothing to start from.
_NOTHING_FOUND = 2.0
_FIRST_NOISE = 0.15
# A column is given a second chance if the errors differ between its bins by so many deviations.
_BINS, _STRUCTURE, _SECOND_CHANCES = (8, 32, 128), 5.0, 2


@dataclass(frozen=True, eq=False)
class Scales:
    """The inverse lengths and the noise, and the other kind of lengths, which nodes may prefer."""

    rates: np.ndarray
    noise: float
    rival: np.ndarray


def learn_scales(
    cases: Cases,
    units: Units,
    groups: np.ndarray,
    are_classes: bool,
    request: LearningRequest,
    advance: Callable[[float], None],
) -> Scales:
    """From standardised cases. The columns of a group, such as a vector's, share one length."""
    kernel, allowance, is_asked = request.formula, request.allowance, request.learn == "scales"
    # Where the process is the result and not a start, it gets the rows and steps to settle.
    rows, steps = (n * (1 + is_asked) for n in (allowance.process_rows, allowance.process_steps))
    # A heavy row matters more but is no less noisy, and the process would bend to meet it.
    cases = Cases(cases.X, cases.Y, np.minimum(cases.weights, 1))[:rows]
    few = cases[:_SHARED_ROWS]

    def fitted(cases: Cases, start: Process, steps: int = _SHARED_STEPS) -> Process:
        return fit_process(kernel, cases, start, None, steps, are_classes)

    shapes = _shapes(units, kernel.power)
    found = [fitted(few, first_guess(kernel, few, shape)) for shape in shapes]
    shared = min(found, key=lambda process: process.loss)
    if is_sparse(cases.X) or not groups.any():
        shared = fitted(cases, shared, steps)
        return Scales(shared.rates, shared.noise, shared.rates)
    factor = found[0].rates[0] / shapes[0][0] if found[0].noise < _NOTHING_FOUND else 1
    start = Process(shapes[0] * max(1, factor), _FIRST_NOISE, np.inf)
    jobs = [
        lambda: fit_process(
            kernel, cases, start, groups, steps, are_classes, lambda: advance(1 / steps)
        ),
        lambda: shared if is_asked or len(cases) == len(few) else fitted(cases, shared, 6),
    ]
    separate, shared = map_shards(lambda job: job(), jobs)
    for _ in range(_SECOND_CHANCES):
        if (rates := _revived(kernel, cases, separate)) is None:
            break
        again = Process(rates, separate.noise, np.inf)
        again = fit_process(kernel, cases, again, groups, steps, are_classes, usual=start.rates)
        if again.loss >= separate.loss:
            break
        separate = again
    margin = _GAIN_DEMANDED + _GAIN_BY_CHANCE * groups.max()
    if is_asked or separate.loss + margin < shared.loss:
        return Scales(separate.rates, separate.noise, shared.rates)
    return Scales(shared.rates, shared.noise, separate.rates)


def _revived(kernel: Kernel, cases: Cases, process: Process) -> np.ndarray | None:
    """The rates with a short length for the column that the errors still follow, if any does.

    A column that acts over short distances looks like noise at a long length, and is dropped.
    """
    errors = left_out_errors(kernel, cases, process) * np.sqrt(cases.weights)[:, None]
    errors -= errors.mean(axis=0)
    mean_square, best = (errors**2).sum(axis=1).mean() or 1, (_STRUCTURE, -1, 0)
    for column, values in enumerate(cases.X.T):
        ordered = errors[np.argsort(values, kind="stable")]
        for count in (count for count in _BINS if 4 * count <= len(cases)):
            means = ordered[: len(cases) // count * count].reshape(count, -1, errors.shape[1])
            between = (means.mean(axis=1) ** 2).sum() * means.shape[1] / mean_square
            best = max(best, ((between - count) / (2 * count) ** 0.5, column, count))
    _, column, count = best
    if column < 0 or process.rates[column] >= count / 8:
        return None
    rates = process.rates.copy()
    rates[column] = count / 8
    return rates


def _shapes(units: Units, power: int) -> list[np.ndarray]:
    """Rates that put rows about 1 apart: for standardised columns, and for them as they came."""
    varies = np.isfinite(units.spreads)
    shapes = [np.full(len(varies), max(1, varies.sum()) ** (-1 / power))]
    spreads = units.spreads[varies]
    if spreads.size > 1 and spreads.min() < spreads.max() < _ONE_UNIT * np.median(spreads):
        relative = np.where(varies, units.spreads, spreads.min()) / spreads.max()
        shapes.append(relative / np.linalg.norm(relative[varies], power))
    return shapes
