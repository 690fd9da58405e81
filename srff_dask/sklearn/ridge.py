"""This module does kernel ridge regression and classification on any number of rows."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from srff_dask.dataset.examples import Examples, class_weights_of, count_classes
from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block, as_block
from srff_dask.models.model import labels_at
from srff_dask.models.passes import Passes
from srff_dask.models.prediction import by_tiles
from srff_dask.models.ridge import Spread, checked_alphas, cv_errors, spread_of, support_of
from srff_dask.rules.lazy import RowFunction, map_rows
from srff_dask.rules.learning.linear import FLOAT32, FLOAT64, Batch, Moments, merged, solve
from srff_dask.rules.rule import Rule, encoding_of
from srff_dask.sklearn.space import FeatureSpace, fit_space
from srff_dask.sklearn.validation import checked_examples, checked_input, paired_outputs

# This is scikit-learn's usual number. Each fold keeps a ZᵀZ of its own.
_FOLDS = 5
# From this many rows on, unweighted float32 input may be summed in float32, which is twice as fast.
_FEWEST_FLOAT32_ROWS = 2**15
# That needs alpha / rows of at least this, a hundred times the rounding that a row adds to ZᵀZ.
_FLOAT32_PENALTY = 1e-7


class RidgeBase(BaseEstimator):
    """This base class holds the parameters and the solve that both ridge estimators share."""

    # Pickles of format 1 have none of these.
    kernel = "gaussian"
    nu: float | None = None
    prepare = False
    types: Any = None
    na_values: Any = None
    timezone: Any = None

    def __init__(
        self,
        alpha: float | Sequence[float] = 1.0,
        *,
        gamma: float | str = "scale",
        n_components: int = 512,
        fit_intercept: bool = True,
        random_state: Any = None,
        effort: str = "quick",
        rule: Rule | None = None,
        kernel: str = "gaussian",
        nu: float | None = None,
        prepare: bool = False,
        types: Mapping[Any, str] | None = None,
        na_values: Any = None,
        timezone: Any = None,
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.effort = effort
        self.rule = rule
        self.kernel = kernel
        self.nu = nu
        self.prepare = prepare
        self.types = types
        self.na_values = na_values
        self.timezone = timezone

    @property
    def coef_(self) -> np.ndarray:
        """Return the coefficients, one for each feature.

        They are hidden from scikit-learn's selectors, which would take them for the input's
        columns.
        """
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if "coef_" not in vars(self) or caller.startswith("sklearn.feature_selection"):
            raise AttributeError("coef_ has an entry for each feature, once the model is fitted")
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, values: np.ndarray) -> None:
        self.__dict__["coef_"] = values

    def _fit(
        self,
        examples: Examples,
        encode: Callable[..., np.ndarray] = np.asarray,
        class_weights: Any = None,
    ) -> Moments:
        """Fit the feature space and the coefficients, and return the moments that were solved.

        `encode` turns a block of `examples.targets` into the numbers to regress on.
        """
        alphas, rows, weights = checked_alphas(self.alpha), examples.rows, examples.weights
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise SrffError(f"fit_intercept must be True or False; got {self.fit_intercept!r}")
        space = fit_space(self, rows, weights)
        n_folds = _FOLDS if len(alphas) > 1 else 1
        is_single = weights is None and class_weights is None and rows.array.dtype == FLOAT32
        is_safe = _FEWEST_FLOAT32_ROWS <= rows.n_rows <= alphas.min() / _FLOAT32_PENALTY
        dtype = FLOAT32 if is_single and is_safe else FLOAT64
        passes = Passes(examples, class_weights)
        folds = passes.moments(partial(_least_squares, space, dtype, encode), n_folds)
        errors = cv_errors(folds, alphas, self.fit_intercept) if n_folds > 1 else None
        moments = reduce(merged, folds)
        if not self.fit_intercept:
            moments = moments.about_origin()
        alpha = float(alphas[0 if errors is None else errors.argmin()])
        coefficients = solve(moments, alpha)
        self._space, self.rule_, self.alpha_, self.cv_errors_ = space, space.rule, alpha, errors
        self.coef_ = coefficients.T
        self.intercept_ = moments.y_mean - moments.z_mean @ coefficients
        return moments

    def _function(self, spread: Spread | None = None) -> RowFunction:
        """Return a function from a block to a column for each target, then one for any `spread`."""
        tile = partial(_linear, self._space, np.atleast_2d(self.coef_).T, self.intercept_, spread)
        return partial(by_tiles, tile, self._space.width)

    def _outputs(self, X: Any, spread: Spread | None = None) -> Any:
        """Return what `_function` gives for X, as a Dask array if X is lazy."""
        rows = self._space.rows(checked_input(self, X, fitting=False))
        if not isinstance(rows, Rows):
            return self._function(spread)(as_block(rows), 0)
        width = len(np.atleast_2d(self.coef_)) + (spread is not None)
        return map_rows(rows, self._function(spread), width, FLOAT64)

    def _paired(self, X: Any, y: Any, weights: Any, task: str) -> tuple[np.ndarray, ...]:
        """Return the targets, the outputs and the weights of the same rows, for a score."""
        check_is_fitted(self, "coef_")
        table = checked_input(self, X, fitting=False, beside=(y, weights))
        encoding = self._space.encoding or encoding_of(self.rule_)
        return paired_outputs(self._function(), table, encoding, task, y, weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.prepare is True
        return tags


def _least_squares(
    space: FeatureSpace, dtype: np.dtype, encode: Any, rows: Batch, first_row: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a batch's features, targets and weights, whose moments `Passes` sums."""
    return space.features(rows.X, first_row, dtype), encode(rows.Y), rows.weights


def _linear(
    space: FeatureSpace,
    coefficients: np.ndarray,
    intercept: Any,
    spread: Spread | None,
    rows: Block,
    first_row: int,
) -> np.ndarray:
    """Return Z @ coefficients + intercept, and with a `spread` a last column of deviations."""
    Z = space.features(rows, first_row)
    means = Z @ coefficients + intercept
    return means if spread is None else np.column_stack([means, spread(rows, Z)])


class FourierRidge(MultiOutputMixin, RegressorMixin, RidgeBase):
    """This regressor is `Ridge` on `SphericalRadialFeatures`, but never holds the features.

    Args:
        alpha: the penalty, or a list from which five-fold cross-validation picks one.
        fit_intercept: whether to fit an unpenalised constant.
        gamma, n_components, random_state, effort, rule, kernel, nu: as in
            `SphericalRadialFeatures`.
        prepare, types, na_values, timezone: likewise.

    Attributes:
        coef_: shape (n_components,) for a 1-D y, else (n_targets, n_components).
        intercept_: a number for a 1-D y, else shape (n_targets,).
        alpha_: the penalty in use.
        cv_errors_: the held-out mean squared error of each alpha, or None if there is only one.
        rule_: the `Rule` in use.

    >>> X = np.linspace(0, 3, 50)[:, None]
    >>> FourierRidge(1e-6, random_state=0).fit(X, np.sin(X[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X, y and sample_weight may each be in memory or on Dask, in any chunks."""
        table = checked_input(self, X, fitting=True, beside=(y, sample_weight))
        examples = checked_examples(self, table, y, sample_weight, "regression")
        moments = self._fit(examples)
        support = support_of(self.rule_, moments.box)
        self._spread = spread_of(moments, self.alpha_, self.fit_intercept, support)
        if examples.is_flat:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return predictions that are shaped like y, and lazy if X is.

        `return_std` adds the standard deviation of the Gaussian process that has this
        kernel and noise of variance alpha. The noise itself is not included. Far from the
        data it is the prior's.
        """
        check_is_fitted(self, "coef_")
        outputs = self._outputs(X, self._spread if return_std else None)
        if self.coef_.ndim == 1:
            return (outputs[:, 0], outputs[:, 1]) if return_std else outputs[:, 0]
        return (outputs[:, :-1], outputs[:, [-1] * len(self.coef_)]) if return_std else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R². The predictions, but not the features, come into memory."""
        truth, means, weights = self._paired(X, y, sample_weight, "regression")
        return r2_score(truth, means, sample_weight=weights)


class FourierRidgeClassifier(ClassifierMixin, RidgeBase):
    """This is `RidgeClassifier` on `SphericalRadialFeatures`, which fits targets of ±1.

    It has the parameters and attributes of `FourierRidge`, and `class_weight` and `classes_`. Two
    classes share one row of `coef_`; more have one each. A y with several columns of 0 and 1 gives
    each row several labels.
    """

    # Pickles of format 1 have neither of these two.
    class_weight: Any = None
    # This is the dtype of a multilabel y, and None if each row has one class.
    _tags_dtype: np.dtype | None = None

    def __init__(
        self,
        alpha: float | Sequence[float] = 1.0,
        *,
        gamma: float | str = "scale",
        n_components: int = 512,
        fit_intercept: bool = True,
        random_state: Any = None,
        effort: str = "quick",
        rule: Rule | None = None,
        kernel: str = "gaussian",
        nu: float | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
        prepare: bool = False,
        types: Mapping[Any, str] | None = None,
        na_values: Any = None,
        timezone: Any = None,
    ) -> None:
        super().__init__(
            alpha,
            gamma=gamma,
            n_components=n_components,
            fit_intercept=fit_intercept,
            random_state=random_state,
            effort=effort,
            rule=rule,
            kernel=kernel,
            nu=nu,
            prepare=prepare,
            types=types,
            na_values=na_values,
            timezone=timezone,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X, y and sample_weight may each be in memory or on Dask, in any chunks."""
        table = checked_input(self, X, fitting=True, beside=(y, sample_weight))
        examples = checked_examples(self, table, y, sample_weight, "classification")
        classes, n_labels = np.asarray(examples.classes), examples.targets.shape[1]
        if len(classes) < 2:
            raise SrffError("y holds only one class; a classifier needs at least two")
        if n_labels > 1 and classes.tolist() != [0, 1]:
            raise SrffError("y must hold one label a row, or a column of 0 and 1 for each label")
        # As in RidgeClassifier, "balanced" counts the rows and not their weights.
        count = partial(count_classes, replace(examples, weights=None))
        class_weights = class_weights_of(
            self.class_weight, examples.classes, examples.targets.shape[1], count
        )
        self._fit(examples, partial(_signs, len(classes)), class_weights)
        self.classes_ = classes if n_labels == 1 else np.arange(n_labels)
        self._tags_dtype = None if n_labels == 1 else classes.dtype
        return self

    def decision_function(self, X: Any) -> Any:
        """Return a score for each class or label, or for the second of two; lazy if X is."""
        check_is_fitted(self, "classes_")
        scores = self._outputs(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """Return the class of each row, or its 0 or 1 for each label; lazy if X is."""
        check_is_fitted(self, "classes_")
        return self._decided(self._outputs(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy. The predictions, but not the features, come into memory."""
        truth, scores, weights = self._paired(X, y, sample_weight, "classification")
        return accuracy_score(truth, self._decided(scores), sample_weight=weights)

    def _decided(self, scores: Any) -> Any:
        """Return the class, or the 0 or 1 of each label, that these scores choose."""
        if self._tags_dtype is not None:
            return (scores > 0).astype(self._tags_dtype)
        is_binary = scores.shape[1] == 1
        return labels_at(self.classes_, scores[:, 0] > 0 if is_binary else scores.argmax(axis=1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _signs(n_classes: int, codes: np.ndarray) -> np.ndarray:
    """Return targets of ±1 for these classes: one column for two classes, or else one for each."""
    return np.where(codes == (np.arange(n_classes) if n_classes > 2 else 1), 1.0, -1.0)
