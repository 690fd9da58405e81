"""This module offers `fit_model` as scikit-learn estimators."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from srff_dask.errors import whole_number
from srff_dask.io.source import Source
from srff_dask.models.fit import train
from srff_dask.models.model import predictor_of, with_warning
from srff_dask.rules.learning.sampling import LearningProblem, draw
from srff_dask.rules.learning.settings import MOST_FEATURES, LearningRequest
from srff_dask.sklearn.validation import (
    check_labels,
    checked_input,
    checked_target,
    paired_outputs,
    stated_by,
)


def _seed(random_state: Any) -> int:
    is_whole = isinstance(random_state, int | np.integer)
    return random_state if is_whole else check_random_state(random_state).randint(2**31 - 1)


class _Learner(BaseEstimator):
    """This base class holds the parameters and the fit that both estimators share."""

    # Earlier pickles have none of these.
    types: Any = None
    na_values: Any = None
    timezone: Any = None

    def __init__(
        self,
        n_components: int = 1024,
        *,
        learn: str = "auto",
        effort: str = "normal",
        kernel: str = "gaussian",
        nu: float | None = None,
        missing: str | None = "mean",
        categorical: Any = "auto",
        random_state: Any = 0,
        types: Mapping[Any, str] | None = None,
        na_values: Any = None,
        timezone: Any = None,
    ) -> None:
        self.n_components = n_components
        self.learn = learn
        self.effort = effort
        self.kernel = kernel
        self.nu = nu
        self.missing = missing
        self.categorical = categorical
        self.random_state = random_state
        self.types = types
        self.na_values = na_values
        self.timezone = timezone

    def _fit(
        self, X: Any, y: Any, weights: Any, task: str, class_weight: Any = None, **roles: Any
    ) -> None:
        """Fit `model_`. `roles` are the arguments `groups` and `time`."""
        width = whole_number("n_components", self.n_components, most=MOST_FEATURES)
        seed = _seed(self.random_state)
        request = LearningRequest(
            width + width % 2,
            learn=self.learn,
            effort=self.effort,
            seed=seed,
            kernel=self.kernel,
            nu=self.nu,
        )
        beside, time = (y, weights, roles.get("groups")), roles.get("time")
        table = checked_input(self, X, fitting=True, encodes=True, beside=beside, time=time)
        stated = stated_by(self)
        problem = LearningProblem(
            table,
            checked_target(y, task),
            sample_weight=weights,
            class_weight=class_weight,
            task=task,
            missing=self.missing,
            categorical=self.categorical,
            stated=stated,
            **roles,
        )
        check_labels((sample := draw(problem, request)).examples)
        self.model_ = model = train(sample, request, progress=False)
        self.rule_, self.feature_importances_ = model.rule, model.importance

    def _table(self, X: Any, *beside: Any) -> Source:
        check_is_fitted(self, "model_")
        return checked_input(self, X, fitting=False, encodes=True, beside=beside)

    def _paired(self, X: Any, y: Any, weights: Any) -> tuple[np.ndarray, ...]:
        """Return the targets, the outputs and the weights of the same rows, for a score."""
        table, model = self._table(X, y, weights), self.model_
        predictor = predictor_of(model)
        function, encoding = partial(with_warning, predictor, predictor.outputs), predictor.encoding
        return paired_outputs(function, table, encoding, model.task, y, weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing is not None
        return tags


class FourierRegressor(MultiOutputMixin, RegressorMixin, _Learner):
    """This regressor fits its Fourier features to the target, and needs no parameter search.

    Args:
        n_components: the number of features. An odd one is rounded up.
        random_state: None, a RandomState, or an int, which is `fit_model`'s seed.
        learn, effort, kernel, nu, missing, categorical, types, na_values, timezone: as in
            `fit_model`.

    Attributes:
        model_, rule_: the `Model`, and its `Rule`.
        feature_importances_: the model's `importance`.

    >>> X = np.linspace(0, 3, 100)[:, None]
    >>> FourierRegressor(64).fit(X, np.sin(X[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None
    ) -> Self:
        """Fit the model to rows in memory or on Dask. `groups` and `time` are as in `fit_model`."""
        self._fit(X, y, sample_weight, "regression", groups=groups, time=time)
        return self

    def predict_quantiles(self, X: Any, levels: Any) -> Any:
        """Return quantiles of a new observation, in shape (n, levels), or (n, targets, levels)."""
        table = self._table(X)
        return self.model_.predict_quantiles(table, levels)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Any:
        """Return draws of the function, as `GaussianProcessRegressor.sample_y` shapes them."""
        table = self._table(X)
        return self.model_.sample(table, n_samples, _seed(random_state))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return predictions shaped like y, lazy if X is. A deviation includes the noise."""
        table = self._table(X)
        return self.model_.predict(table, return_std)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R². The predictions, but not the features, come into memory."""
        truth, means, weights = self._paired(X, y, sample_weight)
        return r2_score(truth, means, sample_weight=weights)


class FourierClassifier(ClassifierMixin, _Learner):
    """This classifier is `FourierRegressor` for classes, with calibrated probabilities.

    It also takes `class_weight`, "balanced" or a weight for each label, and has `classes_`.
    """

    def __init__(
        self,
        n_components: int = 1024,
        *,
        learn: str = "auto",
        effort: str = "normal",
        kernel: str = "gaussian",
        nu: float | None = None,
        missing: str | None = "mean",
        categorical: Any = "auto",
        class_weight: Mapping[Any, float] | str | None = None,
        random_state: Any = 0,
        types: Mapping[Any, str] | None = None,
        na_values: Any = None,
        timezone: Any = None,
    ) -> None:
        super().__init__(
            n_components,
            learn=learn,
            effort=effort,
            kernel=kernel,
            nu=nu,
            missing=missing,
            categorical=categorical,
            random_state=random_state,
            types=types,
            na_values=na_values,
            timezone=timezone,
        )
        self.class_weight = class_weight

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None
    ) -> Self:
        """Fit the model to rows in memory or on Dask. `groups` and `time` are as in `fit_model`."""
        self._fit(
            X, y, sample_weight, "classification", self.class_weight, groups=groups, time=time
        )
        self.classes_: Any = self.model_.classes
        return self

    def predict(self, X: Any) -> Any:
        """Return the likeliest class of each row; lazy if X is."""
        table = self._table(X)
        return self.model_.predict(table)

    def predict_proba(self, X: Any) -> Any:
        """Return shape (n, classes), in the order of `classes_`; lazy if X is."""
        table = self._table(X)
        return self.model_.predict_proba(table)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy. The predictions, but not the features, come into memory."""
        truth, chances, weights = self._paired(X, y, sample_weight)
        predicted = self.classes_.take(chances.argmax(axis=1))
        return accuracy_score(truth, predicted, sample_weight=weights)
