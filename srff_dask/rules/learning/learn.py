"""This module fits candidate rules to a target, and chooses among them on validation rows.

An ensemble suits nearly every table. A Gaussian process wins on few rows or few columns, and one
joint network on a smooth target with little noise, so each is tried only there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.dataset.sample import Sample
from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import is_sparse
from srff_dask.preprocessing.column import LINE
from srff_dask.preprocessing.encoding import UNSCALED
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.descent import Ensemble
from srff_dask.rules.learning.linear import Batch, Linear, Solution, choose_penalty
from srff_dask.rules.learning.process import column_units, learn_scales, winsorised
from srff_dask.rules.learning.sampling import LabelledSample
from srff_dask.rules.learning.settings import LearningRequest, Recipe
from srff_dask.rules.request import FitRequest
from srff_dask.rules.rule import Rule, with_encoding
from srff_dask.rules.tuning.selection import choose_rule

Advance = Callable[[float], None]

# A Gaussian process standardises its columns and targets on at most this many rows.
_PROCESS_ROWS = 2**14
# Its rule is tuned to its kernel on at most this many.
_TUNED_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Finalist:
    """A `Finalist` is a solution without the calibration rows, and a way to add them.

    Attributes:
        blind: the solution without those rows.
        finish: gives the final solution, with the best held-out predictions there are.
        optimism: the factor by which those predictions' squared errors are still too small.
        rates: a Gaussian process's inverse length for each standardised reading.
    """

    blind: Solution
    finish: Callable[[], Solution]
    optimism: float = 1.0
    rates: np.ndarray | None = None


def learn(sample: LabelledSample, request: LearningRequest, advance: Advance) -> Finalist:
    """Fit each candidate that suits the sample, and return the best."""
    split, shapes = sample.split, sample.prepared.shapes if sample.prepared else ()
    count = len(split.training) + len(split.validation)
    worthwhile, possible = settings.ROWS_WORTH_DESCENT, settings.FEWEST_FOR_DESCENT
    can_descend = 0 < len(shapes) <= settings.MOST_COLUMNS and count >= possible
    if request.learn == "nodes" and not can_descend:
        raise SrffError(
            f"learn='nodes' needs at least {2 * possible} distinct rows, and at most "
            f"{settings.MOST_COLUMNS:,} columns; use learn='auto'"
        )
    is_free = request.learn == "auto"
    descends = can_descend and count >= worthwhile and request.budget.descent_rows > 0
    if request.learn == "scales" or (is_free and not descends):
        return _process(sample, request, advance, is_alone=True)
    best = _descended(sample, request, settings.ENSEMBLE, lambda share: advance(0.7 * share))
    held, likelihood = best.blind.held, sample.likelihood
    starts = np.tile(likelihood.start, (len(held), 1))
    constant = np.average(likelihood.loss(starts, likelihood.winsorised(held.Y)), 0, held.weights)
    is_clean = best.blind.losses.mean() < settings.LOW_NOISE * constant
    is_smooth = is_clean and not likelihood.is_stepwise and set(shapes) == {LINE}
    if is_smooth or count <= settings.MOST_FOR_PROCESS or len(shapes) <= settings.FEW_COLUMNS:
        process = _process(sample, request, lambda share: advance(0.1 * share), is_alone=False)
        # Descent finds a fine scale slowly, so it starts from the process's.
        if is_smooth or _leads(process, best, 0):
            joint = _descended(
                sample, request, settings.JOINT, lambda s: advance(0.2 * s), process.rates
            )
            best = joint if _leads(joint, best, settings.CLEAR_LEAD) else best
        lead = np.interp(len(held), settings.FLATTERED_ROWS, (settings.CLEAR_LEAD, 0))
        best = process if is_free and not _leads(best, process, lead) else best
    if request.kernel != "gaussian" and best.blind.linear.rule.curves is not None:
        tell(
            f"learned nodes were kept, and they follow no formula, so kernel={request.kernel!r} "
            "has no effect; give learn='scales' for a Gaussian process with that kernel"
        )
    return best


def _leads(one: Finalist, other: Finalist, standard_errors: float) -> bool:
    """Return whether `one` has a lower validation loss than `other`, by so many standard errors.

    A gain of a quarter of the other's loss is always enough.
    """
    gains = other.blind.losses - one.blind.losses
    # Where a few rows hold most of the loss, even a vast gain is within its standard error.
    margin = standard_errors * gains.std() / len(gains) ** 0.5
    return bool(gains.mean() > min(margin, other.blind.losses.mean() / 4))


def _descended(
    sample: LabelledSample,
    request: LearningRequest,
    recipe: Recipe,
    advance: Advance,
    rates: np.ndarray | None = None,
) -> Finalist:
    """Return the candidate whose embeddings and nodes are learned by gradient descent."""
    split, likelihood, encoding = sample.split, sample.likelihood, sample.examples.rows.encoding
    shortcut = sample.shortcut

    def winsorised(rows: Batch) -> Batch:
        Y = likelihood.winsorised(rows.Y)
        return replace(rows, Y=np.hstack([Y, shortcut.outputs(rows)]) if shortcut else Y)

    def linear() -> Linear:
        found = ensemble.result()
        found = replace(found, rule=with_encoding(found.rule, encoding))
        return shortcut.attached(found) if shortcut else found

    def finish() -> Solution:
        if not recipe.refit:
            return solution
        ensemble.refit(winsorised(split.whole))
        return replace(solution, linear=linear(), penalty=settings.REFIT_PENALTY * solution.penalty)

    ensemble = Ensemble(split.training, encoding.shapes, shortcut or likelihood, recipe, request)
    ensemble.fit(winsorised(split.training), winsorised(split.validation), advance, rates)
    solution = choose_penalty(
        linear(), likelihood, split.training, split.validation, rows_per_group=split.rows_per_group
    )
    return Finalist(solution, finish)


def _process(
    sample: LabelledSample, request: LearningRequest, advance: Advance, is_alone: bool
) -> Finalist:
    """Return the Gaussian process candidate: the named kernel, at fitted length scales.

    The scales maximise the marginal likelihood of the residuals at the start, which are the loss's
    negative gradients. `is_alone` says that there is no other candidate.
    """
    split, likelihood, encoding = sample.split, sample.likelihood, sample.examples.rows.encoding
    # The validation rows join the training rows in fitting the length scales if no other candidate
    # is compared on them, and they were held out at random.
    is_pooled = is_alone and split.is_random
    rows = (split.validation + split.training if is_pooled else split.training)[:_PROCESS_ROWS]
    X = rows.X
    if encoding.is_prepared:
        encoding = encoding.in_form(UNSCALED)
        X = encoding.numbers(X)
    units, typical = column_units(X, encoding.indicators), rows.weights.mean()
    shortcut, outputs = sample.shortcut, np.tile(likelihood.start, (len(rows), 1))
    Y = winsorised(
        -likelihood.gradient(outputs + (shortcut.outputs(rows) if shortcut else 0), rows.Y)
    )
    Y = Y - np.average(Y, axis=0, weights=rows.weights)
    Y /= np.sqrt(np.average(Y**2, axis=0, weights=rows.weights).sum()) or 1
    standard = Batch(units(X), Y, rows.weights / typical)
    scales = learn_scales(
        standard, units, encoding.origins, likelihood.is_stepwise, request, advance
    )
    rule = with_encoding(_tuned_rule(X[:_TUNED_ROWS], units.scale(scales.rates), request), encoding)
    start = Linear.at(rule, np.zeros((rule.n_features, len(likelihood.start))))
    start = shortcut.attached(start) if shortcut else start
    # Under the squared loss, the process's noise is a default for the ridge penalty. With groups it
    # is too low, since the process takes what a group's rows share for signal.
    has_usual = likelihood.steps_from_scratch == 1 and not split.n_held_groups
    usual = scales.noise * typical if has_usual else None

    choose = partial(
        choose_penalty, rows_per_group=split.rows_per_group, leaves_one_out=split.is_random
    )

    def solved(training: Batch, held: Batch) -> Solution:
        return choose(start, likelihood, training, held, usual=usual)

    solution = (
        solved(split.training[:0], rows) if is_pooled else solved(split.training, split.validation)
    )
    rates = None
    if encoding.is_prepared:
        by_column = np.bincount(encoding.origins, scales.rates**2 * np.isfinite(units.spreads))
        owners = np.searchsorted(encoding.used, encoding.owners)
        rates = np.sqrt(by_column / np.bincount(owners))[owners]
        # Lengths far beyond the data's spread need huge coefficients, which descent reaches late.
        # So the rates are scaled up to a norm of at least 0.7.
        rates = np.maximum(rates, 1e-6) * max(1, 0.7 / (np.linalg.norm(rates) or 1))

    def finish() -> Solution:
        return solved(split.training[:0], split.whole) if split.is_random else solution

    return Finalist(solution, finish, scales.optimism, rates)


def _tuned_rule(X: Any, scale: np.ndarray, request: LearningRequest) -> Rule:
    """Return a rule for the process's kernel, tuned to these rows at these length scales."""
    effort = request.effort if request.learn == "scales" or request.effort == "none" else "quick"
    tuning = FitRequest(
        request.n_features,
        sigma=1.0,
        seed=request.seed,
        effort=effort,
        kernel=request.kernel,
        nu=request.nu,
    )
    numbers = np.arange(X.shape[0])
    sample = Sample(X if is_sparse(X) else np.ascontiguousarray(X), numbers, numbers)
    return replace(
        choose_rule(tuning, sample, 1.0, scale, _TUNED_ROWS)[0], settings=request.settings
    )
