"""`fit_model` learns a rule on a sample, calibrates it, and then solves on all rows."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.execution.progress import share_meter
from srff_dask.io.blocks import MISSING_READING
from srff_dask.io.columns import quoted
from srff_dask.models.explanation import background_of, time_shares
from srff_dask.models.model import Model, Training
from srff_dask.models.noise import Dispersion, Noise, Residuals, learned_residuals, noise_class
from srff_dask.models.passes import Passes
from srff_dask.models.prediction import (
    Predictor,
    TargetOptions,
    measure_sensitivity,
    no_sensitivity,
)
from srff_dask.models.scores import held_out
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.kinds.left_out import is_named_as_id
from srff_dask.preprocessing.spellings import DAY
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.learn import learn
from srff_dask.rules.learning.linear import Batch, Solution
from srff_dask.rules.learning.sampling import LabelledSample, LearningProblem, draw
from srff_dask.rules.learning.settings import LearningRequest
from srff_dask.rules.learning.text_scores import Shortcut

# A target with at most this many distinct values, all whole numbers, may be classes.
_FEW_VALUES = 30
# A column needs this many distinct values to be taken for the ids of entities, such as patients.
_FEWEST_ENTITIES = 20
# Rows run in the order of a time if its steps one way outnumber those back by more than this,
_FEWEST_NET_STEPS = 20
# and by more than this share of all its steps.
_ORDERED_SHARE = 0.9
# The first rows of the sample, up to this many values, are kept for the hints about the split.
_HINT_VALUES = 2**19
# The quantiles in the background of explanations come from at most this many rows.
_BACKGROUND_ROWS = 2**15


def fit_model(
    X: Any,
    y: Any,
    n_features: int = 1024,
    seed: int = 0,
    *,
    sample_weight: Any = None,
    class_weight: Mapping[Any, float] | str | None = None,
    task: str | None = None,
    learn: str = "auto",
    effort: str = "normal",
    kernel: str = "gaussian",
    nu: float | None = None,
    missing: str | None = "mean",
    categorical: Any = "auto",
    progress: bool | None = None,
    time: Any = None,
    groups: Any = None,
    exposure: Any = None,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
) -> Model:
    """Return a model for numbers, classes or counts, on features that are fitted to the target.

    The table is taken as it is, as with `fit_rule(prepare=True)`, and rows with no target are left
    out. Equal rows and arguments give equal models, whatever the chunking.

    Args:
        X: shape (n, d); any table, path or `open_input` that `featurize` takes.
        y: shape (n,) or (n, targets), or the names of columns of X.
        n_features: the number of features, which is even.
        sample_weight: shape (n,), or the name of a column of X.
        class_weight: "balanced", or a weight for each label.
        task: "regression", "classification" or "counts". By default text is classes.
        learn: "scales" fits a length scale for each column and the noise, which is a Gaussian
            process with `kernel` and `nu`. "nodes" learns a curve for each column, and the nodes.
            "auto" keeps whichever is better on rows held out.
        effort: "none", "quick", "normal" or "thorough": how many steps the learning takes.
        missing: None refuses missing values.
        categorical: columns to take as categories whatever they hold. None refuses text.
        progress: show it on standard error; by default on a terminal or in a notebook.
        time: a column of X, or shape (n,). The latest rows are then the ones held out.
        groups: likewise. Whole groups are held out, and the column is no feature.
        exposure: for counts, the column of X to which the expected count is proportional. Given
            as shape (n,) instead, it leaves `predict` with the count at an exposure of 1.
        types, na_values, timezone: what is stated of the columns, as for `fit_rule`.

    >>> X = np.linspace(0, 3, 100)[:, None]
    >>> fit_model(X, np.sin(X[:, 0]), 64).predict([[1.0]]).round(2)
    array([0.84])
    """
    request = LearningRequest(
        n_features, learn=learn, effort=effort, seed=seed, kernel=kernel, nu=nu
    )
    problem = LearningProblem(
        X,
        y,
        sample_weight=sample_weight,
        class_weight=class_weight,
        task=task,
        missing=missing,
        categorical=categorical,
        time=time,
        groups=groups,
        exposure=exposure,
        stated=Stated(types, na_values, timezone),
    )
    return train(draw(problem, request), request, progress)


def train(sample: LabelledSample, request: LearningRequest, progress: bool | None) -> Model:
    """Return the model that is learned on this sample, and solved on all of its examples."""
    examples, likelihood, split = sample.examples, sample.likelihood, sample.split
    is_exact = request.learn == "scales"
    with one_blas_thread(), share_meter(progress, "Learning") as advance:
        shortcut = Shortcut.fitted(examples.rows.encoding, split.training, likelihood)
        finalist = learn(replace(sample, shortcut=shortcut), request, advance)
        # The scores come first, from a solution that has not seen the calibration rows.
        before_calibration = finalist.blind
        optimism = finalist.optimism * (
            1 + settings.GROUP_ALLOWANCE / (split.n_held_groups or np.inf)
        )
        # A held-out error has the variance noise · (1 + leverage), so the leverage is divided out.
        predictor = _uncalibrated(sample, before_calibration, request)
        predictor = _calibrated(
            predictor,
            before_calibration.held,
            before_calibration.outputs,
            optimism / (1 + before_calibration.leverages),
        )
        scorer = _with_prior(predictor) if is_exact else predictor
        scored = held_out(scorer, examples.classes, split.calibration, split.units)
        # The final solution's noise is calibrated anew, with the calibration rows' errors too.
        solution = finalist.finish()
        rows, outputs, leverages = solution.held, solution.outputs, solution.leverages
        if rows is before_calibration.held and len(more := split.calibration):
            rows, outputs = (
                rows + more,
                np.vstack([outputs, likelihood.start + before_calibration.linear(more.X)]),
            )
            leverages = np.append(leverages, np.full(len(more), np.median(leverages)))
        predictor = _calibrated(predictor, rows, outputs, optimism / (1 + leverages))
    passes = Passes(examples, predictor.options.class_weights, likelihood)
    linear, moments = passes.solve(solution.linear, solution.penalty, progress)
    remembered = {**linear.rule.settings, **sample.stated.settings}
    linear = replace(linear, rule=replace(linear.rule, settings=remembered))
    if likelihood.keeps_total:
        linear = passes.with_exact_total(linear)
    with one_blas_thread():
        whole = split.whole
        sensitivity = measure_sensitivity(linear, whole.X, moments.box, is_exact)
    predictor = replace(
        predictor, linear=linear, moments=moments, penalty=solution.penalty, sensitivity=sensitivity
    )
    owners = sample.prepared.owners if sample.prepared else np.arange(len(sensitivity.shares))
    first_rows = sample.in_order[: _HINT_VALUES // examples.rows.n_columns].copy()
    hints = partial(_split_hints, sample.prepared, first_rows)
    return Model(
        _with_prior(predictor) if is_exact else predictor,
        classes=examples.classes,
        importance=np.bincount(owners, sensitivity.shares, examples.rows.encoding.n_offered),
        validation=scored.scores if scored else {},
        targets=examples.target_names,
        _is_flat=examples.is_flat,
        _shares=time_shares(predictor, whole.X) if sample.prepared else None,
        _background=_background(predictor, whole) if sample.prepared else None,
        _training=Training(
            n_rows=examples.rows.n_rows,
            sources=examples.rows.sources,
            held_out=scored,
            task_hint=_task_hint(sample),
            split_hints=hints,
        ),
    )


def _uncalibrated(
    sample: LabelledSample, solution: Solution, request: LearningRequest
) -> Predictor:
    """Return the predictor of a solution, with noise that is learned but not yet calibrated."""
    examples, likelihood, weights = sample.examples, sample.likelihood, sample.class_weights
    options = TargetOptions(
        exposure=sample.exposure,
        weights=examples.weights_name,
        class_weights=None if weights is None else weights[0].tolist(),
        ignored=sample.target.stated_na_values,
        extras=sample.extras,
    )
    return Predictor(
        linear=solution.linear,
        likelihood=likelihood,
        readings=examples.rows.encoding,
        moments=solution.moments,
        penalty=solution.penalty,
        row_weight=solution.row_weight,
        sensitivity=no_sensitivity(examples.rows.n_columns, len(likelihood.start)),
        noise=_learned_noise(sample, solution, request),
        options=options,
        floors=np.zeros(len(likelihood.start)) if noise_class(likelihood) is Residuals else None,
    ).with_floors(sample.least_targets)


def _learned_noise(
    sample: LabelledSample, solution: Solution, request: LearningRequest
) -> Noise | None:
    """Return the task's noise model before its calibration, or None for classes.

    A regression's noise varies from row to row (is heteroscedastic) if there are enough rows to
    learn how.
    """
    split, likelihood = sample.split, sample.likelihood
    if (kind := noise_class(likelihood)) is not Residuals:
        if kind is not Dispersion:
            return None
        return Dispersion(excess=np.zeros(2), typical=np.ones(1), priors=np.ones(1))
    is_possible = sample.prepared and request.budget.descent_rows and request.learn != "scales"
    # A few groups differ by chance, which would pass for noise that varies.
    has_few_groups = (split.n_held_groups or np.inf) < settings.HELD_OUT_GROUPS
    varies = (
        is_possible and len(split.training) >= settings.ROWS_WORTH_DESCENT and not has_few_groups
    )
    parts = split.training[: 2 * settings.SOLVED_ROWS], split.validation
    return learned_residuals(solution.linear, likelihood, parts, request if varies else None)


def _calibrated(
    predictor: Predictor, rows: Batch, outputs: np.ndarray, inflation: np.ndarray
) -> Predictor:
    """Return the predictor with its noise or temperature fitted to `outputs` on held-out `rows`.

    In a regression, each row's squared error is first multiplied by its `inflation`.
    """
    likelihood, noise = predictor.likelihood, predictor.noise
    return replace(
        predictor,
        noise=noise and noise.calibrated(rows, outputs, inflation, likelihood),
        inverse_temperature=likelihood.inverse_temperature(outputs, rows.Y, rows.weights),
    )


def _background(predictor: Predictor, rows: Batch) -> np.ndarray:
    """Return the background of explanations, with an exposure among its columns if X had it."""
    # Evenly spaced rows are taken, since the first are the held-out ones, which may be the latest.
    X = (rows := rows[:: -(-len(rows) // _BACKGROUND_ROWS)]).X
    if (position := predictor.options.exposure) is not None:
        X = np.insert(X, np.searchsorted(predictor.encoding.owners, position), rows.Y[:, 1], axis=1)
    return background_of(predictor, X, rows.weights)


def _with_prior(predictor: Predictor) -> Predictor:
    """Return the predictor with the prior variance of a Gaussian process: noise / ridge penalty.

    Far from the training rows, the variance of the function returns to this prior.
    """
    if (noise := predictor.noise) is None:
        return predictor
    priors = noise.typical * predictor.row_weight / predictor.penalty
    return replace(predictor, noise=replace(noise, priors=priors))


def _task_hint(sample: LabelledSample) -> str | None:
    """Return a sentence for `train` to print, if the target's numbers may be classes."""
    values, examples = np.unique(sample.split.whole.Y), sample.examples
    is_few = 1 < len(values) <= min(_FEW_VALUES, examples.rows.n_rows / 2)
    if examples.classes is None and examples.is_flat and is_few and not (values % 1).any():
        return (
            f"The target takes {len(values)} whole numbers, and is fitted as a quantity. "
            "If they are classes, give --task classification."
        )
    return None


def _split_hints(encoding: Encoding | None, X: np.ndarray) -> Iterator[str]:
    """Yield a sentence for each column by which a random split may give too good a score.

    X holds the readings of some rows, in the order of the input.
    """
    if encoding is None:
        return
    firsts = np.unique(encoding.owners, return_index=True)[1].tolist()
    for first, position, column in zip(firsts, encoding.used, encoding.fitted, strict=True):
        name = (encoding.labels or ())[position]
        if column.is_time:
            if _runs_in_order(X[X[:, first] != MISSING_READING, first]):
                yield (
                    f"The rows run in the order of {quoted(name)}. To score the model on later "
                    f"rows, as it will meet them, give --time {shlex.quote(name)}."
                )
        elif _is_entity(X, first, name, column.is_label):
            yield (
                f"Rows repeat the values of {quoted(name)}, as they would a patient's. To score "
                f"the model on new ones, give --groups {shlex.quote(name)}."
            )


def _runs_in_order(times: np.ndarray) -> bool:
    """Return whether these times, in seconds, mostly move one way from row to row.

    Times within one day must never turn back, since a time of day that starts again is no order.
    """
    signs = np.sign(np.diff(times))
    net, n_moves = abs(signs.sum()), abs(signs).sum()
    return bool(
        net > max(_FEWEST_NET_STEPS, _ORDERED_SHARE * n_moves)
        and (net == n_moves or np.ptp(times) > DAY)
    )


def _is_entity(X: np.ndarray, column: int, name: str, is_label: bool) -> bool:
    """Return whether this column of X seems to identify entities that have several rows each.

    It needs many distinct values, with at least 1.5 rows each on average. Then it needs an id's
    name, or these signs: an entity's rows are adjacent in X, and they agree in some other column
    in which unrelated rows often differ. X must be in the order of the input.
    """
    if not is_label and (X[:, column] % 1).any():
        return False
    order = np.argsort(X[:, column], kind="stable")
    is_same = np.diff(X[order, column]) == 0
    if not _FEWEST_ENTITIES <= (~is_same).sum() + 1 <= len(X) / 1.5:
        return False
    # For each column, these are how often two rows of one entity agree, and two unrelated rows.
    within_entity = (np.diff(X[order], axis=0) == 0)[is_same].mean(axis=0)
    by_chance = (X[: len(X) // 2] == X[::-1][: len(X) // 2]).mean(axis=0)
    is_grouped = (np.diff(X[:, column]) == 0).sum() > 0.9 * is_same.sum()
    # The column itself always counts as one that agrees, so a second is needed.
    signs = is_grouped, ((within_entity > 0.99) & (by_chance < 0.6)).sum() > 1
    # Whole numbers may be an amount that the rows are sorted by, so they need both signs.
    return is_named_as_id(name) or (any(signs) if is_label else all(signs))
