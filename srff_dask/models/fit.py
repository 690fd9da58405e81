"""`fit_model`: learn a rule on a sample, then solve on all rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.execution.progress import share_meter
from srff_dask.models.model import Model
from srff_dask.models.noise import NOISES
from srff_dask.models.passes import Passes
from srff_dask.models.prediction import Predictor, Reading, measure_reliance, no_reliance
from srff_dask.models.scores import held_out
from srff_dask.rules.learning.learn import CandidateSolution, learn
from srff_dask.rules.learning.sampling import LabelledSample, LearningProblem, draw
from srff_dask.rules.learning.settings import LearningRequest
from srff_dask.rules.learning.solving import Solution, summing_dtype
from srff_dask.rules.learning.splits import Dataset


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
) -> Model:
    """A model for numbers, classes or counts, on Fourier features that are fitted to the target.

    The table is taken as it is, as with `fit_rule(prepare=True)`, and rows with no target are left
    out. Equal rows and arguments give equal models, whatever the chunking.

    Args:
        X: shape (n, d); any array or frame that `featurize` takes.
        y: shape (n,) or (n, targets), or the names of columns of X.
        n_features: the number of features, which is even.
        sample_weight: shape (n,), or the name of a column of X.
        class_weight: "balanced", or a weight for each label.
        task: "regression", "classification" or "counts". By default text is classes.
        learn: "scales" fits a length scale for each column and the noise, which is a Gaussian
            process with `kernel` and `nu`. "nodes" learns a curve for each column, and the nodes.
            "auto" keeps whichever is better on rows held out.
        effort: "none", "quick", "normal" or "thorough": how many steps the learning takes.
        missing: None refuses gaps.
        categorical: columns to take as categories whatever they hold. None refuses text.
        progress: show it on standard error; by default on a terminal or in a notebook.
        time: a column of X, or shape (n,). The latest rows are then the ones held out.
        groups: likewise. Whole groups are held out, and the column is no feature.
        exposure: for counts, the column of X to which the expected count is proportional. Given
            as shape (n,) instead, it leaves `predict` with the count at an exposure of 1.

    >>> X = np.linspace(0, 3, 100)[:, None]
    >>> fit_model(X, np.sin(X[:, 0]), 64).predict([[1.0]]).round(2)
    array([0.84])
    """
    request = LearningRequest(n_features, learn, effort, seed, kernel, nu)
    weights = sample_weight, class_weight
    problem = LearningProblem(X, y, *weights, task, missing, categorical, time, groups, exposure)
    return train(draw(problem, request), request, progress)


def train(sample: LabelledSample, request: LearningRequest, progress: bool | None) -> Model:
    examples, likelihood = sample.examples, sample.likelihood
    with one_blas_thread(), share_meter(progress, "Learning") as advance:
        candidate = learn(sample, request, advance)
        if n_groups := sample.split.n_held_groups:
            # About what Student's t, and the choices made on half of them, add to the variance.
            candidate = replace(candidate, optimism=candidate.optimism * (1 + 5 / n_groups))
        blind = _blind_predictor(sample, candidate, request)
        scored = held_out(blind, sample.split.calibration)
        solution = candidate.finish()
        calibrated = _calibrated(blind, *_held(solution, sample, candidate), candidate.optimism)
    passes = Passes(examples, likelihood, blind.reading, progress)
    linear, moments = passes.solve(
        solution.linear, solution.penalty, summing_dtype(solution.linear)
    )
    if likelihood.keeps_total:
        linear = passes.with_exact_total(linear)
    with one_blas_thread():
        is_exact = request.learn == "scales"
        reliance = measure_reliance(linear, sample.split.whole.X, moments.box, is_exact)
    predictor = replace(
        calibrated, linear=linear, moments=moments, penalty=solution.penalty, reliance=reliance
    )
    predictor = _with_prior(predictor, is_exact)
    owners = sample.prepared.owners if sample.prepared else np.arange(len(reliance.shares))
    importance = np.bincount(owners, reliance.shares, sample.header.width)
    validation = scored.scores if scored else {}
    names = examples.target_names
    return Model(
        predictor, examples.classes, importance, validation, names, examples.is_flat, scored
    )


def _blind_predictor(
    sample: LabelledSample, candidate: CandidateSolution, request: LearningRequest
) -> Predictor:
    """One that knows nothing of the calibration rows."""
    solution, examples, likelihood = candidate.blind, sample.examples, sample.likelihood
    weights = sample.class_weights
    class_weights = None if weights is None else weights[0].tolist()
    names = sample.exposure, examples.weights_name
    reading = Reading(*names, class_weights, sample.ignored, sample.extras)
    kind = NOISES.get(likelihood.task)
    predictor = Predictor(
        solution.linear,
        likelihood,
        examples.rows.encoding,
        solution.moments,
        solution.penalty,
        solution.row_weight,
        no_reliance(examples.rows.n_columns, len(likelihood.start)),
        kind and kind.learned(sample, candidate, request),
        reading=reading,
    )
    held = solution.held, solution.outputs, solution.leverages
    return _with_prior(_calibrated(predictor, *held, candidate.optimism), request.learn == "scales")


def _held(
    solution: Solution, sample: LabelledSample, candidate: CandidateSolution
) -> tuple[Dataset, np.ndarray, np.ndarray]:
    """All rows that have held-out outputs, with those and their leverages."""
    rows, blind = sample.split.calibration, candidate.blind
    if solution.held is not blind.held or not len(rows):
        return solution.held, solution.outputs, solution.leverages
    outputs = np.vstack([blind.outputs, sample.likelihood.start + blind.linear(rows.X)])
    leverages = np.append(blind.leverages, np.full(len(rows), np.median(blind.leverages)))
    return blind.held + rows, outputs, leverages


def _calibrated(
    predictor: Predictor, rows: Dataset, outputs: np.ndarray, leverages: np.ndarray, optimism: float
) -> Predictor:
    likelihood, noise = predictor.likelihood, predictor.noise
    noise = noise and noise.calibrated(rows, outputs, leverages, likelihood, optimism)
    return replace(
        predictor, noise=noise, sharpness=likelihood.sharpness(outputs, rows.Y, rows.weights)
    )


def _with_prior(predictor: Predictor, is_exact: bool) -> Predictor:
    """Far from its data, an exact process returns to its own amplitude."""
    if not is_exact or (noise := predictor.noise) is None:
        return predictor
    priors = noise.typical * predictor.row_weight / predictor.penalty
    return replace(predictor, noise=replace(noise, priors=priors))
