"""One length scale for all columns, or one for each: whichever the likelihood bears out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.blocks import is_sparse
from srff_dask.compute.shards import map_shards
from srff_dask.learning import settings
from srff_dask.learning.process import Process, first_guess, fit_process
from srff_dask.learning.second_looks import cross_error, revived
from srff_dask.learning.settings import LearningRequest
from srff_dask.learning.splits import Dataset
from srff_dask.learning.units import Units


@dataclass(frozen=True, eq=False)
class Scales:
    """The process's inverse lengths and noise, and both kinds of lengths, for nodes to start from.

    `optimism` is the factor by which the lengths lower the squared error of their own rows.
    """

    rates: np.ndarray
    noise: float
    shared: np.ndarray
    separate: np.ndarray
    optimism: float = 1.0


def learn_scales(
    rows: Dataset,
    units: Units,
    groups: np.ndarray,
    is_stepwise: bool,
    request: LearningRequest,
    advance: Callable[[float], None],
) -> Scales:
    """From standardised rows. The columns of a group, such as a vector's, share one length."""
    kernel, budget, is_asked = request.formula, request.budget, request.learn == "scales"
    # Where the process is the result and not a start, it gets the rows and steps to settle.
    n_rows, steps = (n * (1 + is_asked) for n in (budget.process_rows, budget.process_steps))
    # A heavy row matters more but is no less noisy, and the process would bend to meet it.
    rows = Dataset(rows.X, rows.Y, np.minimum(rows.weights, 1))[:n_rows]
    few = rows[: settings.SHARED_ROWS]

    def fitted(rows: Dataset, start: Process, steps: int = settings.SHARED_STEPS) -> Process:
        return fit_process(kernel, rows, start, None, steps, is_stepwise)

    shapes = _shapes(units, kernel.power)
    found = [fitted(few, first_guess(kernel, few, shape)) for shape in shapes]
    shared = min(found, key=lambda process: process.loss)
    if is_sparse(rows.X) or not groups.any():
        shared = fitted(rows, shared, steps)
        return Scales(shared.rates, shared.noise, shared.rates, shared.rates)
    factor = found[0].rates[0] / shapes[0][0] if found[0].noise < settings.NOTHING_FOUND else 1
    start = Process(shapes[0] * max(1, factor), settings.FIRST_NOISE, np.inf)

    def freed(rows: Dataset, first: Process, *after_step: Any) -> Process:
        return fit_process(
            kernel, rows, first, groups, steps, is_stepwise, start.rates, *after_step
        )

    jobs = [
        lambda: freed(rows, start, lambda: advance(1 / steps)),
        lambda: shared if is_asked or len(rows) == len(few) else fitted(rows, shared, 6),
    ]
    plain, shared = map_shards(lambda job: job(), jobs)
    if plain.loss > shared.loss:  # which it includes, so it has not got there yet
        start = shared
        plain = freed(rows, start)
    separate = plain
    for _ in range(settings.SECOND_CHANCES):
        again = revived(kernel, rows, separate)
        if again is None or (again := freed(rows, again)).loss >= separate.loss:
            break
        separate = again
    gain, chance = (
        shared.loss - separate.loss,
        settings.GAIN_DEMANDED + settings.GAIN_BY_CHANCE * groups.max(),
    )
    is_better = gain > chance
    optimism = 1.0
    if (is_better or is_asked) and separate is plain and len(rows) <= settings.CROSS_CHECKED_ROWS:
        error = cross_error(kernel, rows, lambda part: freed(part, start))
        if gain < settings.BEYOND_DOUBT * chance:
            is_better = error < cross_error(kernel, rows, lambda part: fitted(part, shared))
        optimism = max(1.0, error / cross_error(kernel, rows, lambda _: plain))
    if is_better and is_stepwise and not is_asked:
        # Labels are steps, so a few rows at a boundary make the likelihood too sure of each length.
        halfway = fitted(rows, replace(separate, rates=np.sqrt(separate.rates * shared.rates)))
        return Scales(halfway.rates, halfway.noise, shared.rates, separate.rates)
    if is_asked or is_better:
        return Scales(separate.rates, separate.noise, shared.rates, separate.rates, optimism)
    return Scales(shared.rates, shared.noise, shared.rates, separate.rates)


def _shapes(units: Units, power: int) -> list[np.ndarray]:
    """Rates that put rows about 1 apart: for standardised columns, and for them as they came."""
    varies = np.isfinite(units.spreads)
    shapes = [np.full(len(varies), max(1, varies.sum()) ** (-1 / power))]
    spreads = units.spreads[varies]
    if spreads.size > 1 and spreads.min() < spreads.max() < settings.ONE_UNIT * np.median(spreads):
        relative = np.where(varies, units.spreads, spreads.min()) / spreads.max()
        shapes.append(relative / np.linalg.norm(relative[varies], power))
    return shapes
