"""`fit_model`: learn a rule on a sample, then solve on all rows in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import whole_number
from srff_dask.execution.progress import progress_meter
from srff_dask.fitting.examples import Examples, read_examples
from srff_dask.fitting.learning.learn import learn_rule
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.learning.sampling import one_hot
from srff_dask.models.classes import class_weights_of
from srff_dask.models.gram import sum_moments
from srff_dask.models.importance import importance
from srff_dask.models.model import Model
from srff_dask.models.predictor import FLOAT64
from srff_dask.models.scores import score_sums, scores_of
from srff_dask.models.solving import moments_of, predictor_from
from srff_dask.rule import Rule, feature_map

# ZᵀZ of this many columns takes 2 GB, and several are held at once.
MOST_MODEL_FEATURES = 2**14


@dataclass(frozen=True, eq=False)
class Training:
    """A model, and the rows behind its validation: their targets, and what was predicted."""

    model: Model
    truth: np.ndarray
    outputs: np.ndarray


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
) -> Model:
    """A regressor or classifier on Fourier features whose nodes are fitted to the target.

    Columns need no scaling. Equal rows and arguments give equal models, whatever the chunking.

    Args:
        X: shape (n, d); any array or frame that `featurize` takes.
        y: shape (n,) or (n, targets), or the names of columns of X.
        n_features: the number of features, which is even.
        sample_weight: shape (n,), or the name of a column of X.
        class_weight: "balanced", or a weight for each label.
        task: "regression" or "classification". By default numbers are not classes.
        learn: "scales" fits a length scale for each column and the noise, which is a Gaussian
            process with `kernel` and `nu`. "nodes" then moves the nodes too. "auto" keeps
            whichever is better on rows held out.
        effort: "none", "quick", "normal" or "thorough": how many steps the learning takes.
        missing, categorical: as in `fit_rule`, but on by default.
        progress: show it on standard error; by default only on a terminal.

    >>> X = np.linspace(0, 3, 100)[:, None]
    >>> fit_model(X, np.sin(X[:, 0]), 64).predict([[1.0]]).round(2)
    array([0.84])
    """
    request = model_request(n_features, learn, effort, seed, kernel, nu)
    examples = read_examples(
        X, y, sample_weight, task=task, missing=missing, categorical=categorical
    )
    return train(examples, request, class_weight, progress).model


def model_request(n_features: int, *options: Any, **more: Any) -> LearningRequest:
    whole_number("n_features", n_features, least=2, most=MOST_MODEL_FEATURES)
    return LearningRequest(n_features, *options, **more)


def train(
    examples: Examples, request: LearningRequest, class_weight: Any, progress: bool | None
) -> Training:
    rows, classes = examples.rows, examples.classes
    class_weights = class_weights_of(class_weight, examples)
    lesson = learn_rule(examples, request, progress, class_weights)
    rule, judges, is_exact = lesson.rule, lesson.judges, request.learn == "scales"
    encode: Any = np.asarray if classes is None else partial(one_hot, len(classes))
    with progress_meter(progress, "Solving", rows.n_rows, "rows") as advance:
        arrays = rows.array, examples.targets, examples.weights
        (moments,) = sum_moments(
            *arrays, partial(_features, rule), encode, 1, class_weights, advance
        )
    with one_blas_thread():
        predictor = predictor_from(lesson, moments, classes is not None, is_exact)
        truth = judges.Y if classes is None else judges.Y.argmax(axis=1)
        outputs, validation = np.empty((0, 0)), {}
        if len(judges):
            rest = moments.without(moments_of(rule, judges))
            blind = predictor_from(lesson, rest, classes is not None, is_exact)
            outputs = blind.outputs(judges.X, with_std=True)
            validation = scores_of(score_sums(outputs, truth, judges.weights, blind.guess))
        units = np.sqrt(moments.yy) if classes is None else 1
        shares = importance(rule, predictor.coefficients / units, lesson.choosers.X)
    model = Model(predictor, classes, shares, validation, examples.target_names, examples.is_flat)
    return Training(model, truth, outputs)


def _features(rule: Rule, block: Block, first_row: int) -> np.ndarray:
    return feature_map(rule)(block, FLOAT64, first_row)
