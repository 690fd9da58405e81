"""Kernel ridge regression and classification on any number of rows."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Self

import dask.array as da
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from srff_dask.errors import SrffError
from srff_dask.inputs.containers.arrays import as_rows
from srff_dask.models.gram import Moments, merged, sum_moments
from srff_dask.models.ridge import Spread, checked_alphas, covariance_root, cv_errors, solve
from srff_dask.rule import Rule
from srff_dask.sklearn.space import fit_space
from srff_dask.sklearn.validation import (
    checked_input,
    checked_labels,
    checked_targets,
    checked_weights,
)

# scikit-learn's usual number. Each fold keeps a ZᵀZ of its own.
_FOLDS = 5


class _FourierModel(BaseEstimator):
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
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.effort = effort
        self.rule = rule

    def _fit(
        self, X: da.Array, y: da.Array, weights: Any, encode: Callable[..., np.ndarray] = np.asarray
    ) -> Moments:
        alphas, weights = checked_alphas(self.alpha), checked_weights(weights, int(X.shape[0]))
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise SrffError(f"fit_intercept must be True or False; got {self.fit_intercept!r}")
        space = fit_space(self, X, weights)
        n_folds = _FOLDS if len(alphas) > 1 else 1
        folds = sum_moments(X, y, weights, space.features, encode, n_folds)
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

    def _outputs(self, X: Any, spread: Spread | None = None) -> Any:
        """A column for each target, then one for the standard deviation if it is asked for."""
        coefficients = np.atleast_2d(self.coef_)
        head = partial(_linear, coefficients.T, self.intercept_, spread)
        n_outputs = len(coefficients) + (spread is not None)
        return self._space.apply(head, n_outputs, checked_input(self, X, fitting=False))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class FourierRidge(MultiOutputMixin, RegressorMixin, _FourierModel):
    """`Ridge` on `SphericalRadialFeatures`, without ever holding the features.

    Args:
        alpha: the penalty, or a list from which five-fold cross-validation picks one.
        fit_intercept: whether to fit an unpenalised constant.
        gamma, n_components, random_state, effort, rule: as in `SphericalRadialFeatures`.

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
        """X, y and sample_weight may each be in memory or on Dask, in any chunks."""
        rows = as_rows(checked_input(self, X, fitting=True))
        targets, is_flat = checked_targets(y, rows.n_rows)
        moments = self._fit(rows.array, targets, sample_weight)
        root, noise = covariance_root(moments.zz, self.alpha_), self.alpha_ / moments.weight
        self._spread = Spread(moments.z_mean, root, noise if self.fit_intercept else 0)
        if is_flat:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Shaped like y, and lazy if X is.

        With `return_std`, also the standard deviation of the Gaussian process that has this
        kernel and noise of variance alpha. The noise itself is not included.
        """
        check_is_fitted(self, "coef_")
        outputs = self._outputs(X, self._spread if return_std else None)
        if self.coef_.ndim == 1:
            return (outputs[:, 0], outputs[:, 1]) if return_std else outputs[:, 0]
        return (outputs[:, :-1], outputs[:, [-1] * len(self.coef_)]) if return_std else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². The predictions, though not the features, are brought into memory."""
        y, predicted, weights = _computed(y, self.predict(X), sample_weight)
        return r2_score(y, predicted, sample_weight=weights)


class FourierRidgeClassifier(ClassifierMixin, _FourierModel):
    """`RidgeClassifier` on `SphericalRadialFeatures`: `FourierRidge` on targets of ±1.

    It has the parameters and attributes of `FourierRidge`, and `classes_`. Two classes share one
    row of `coef_`; more have one each.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X, y and sample_weight may each be in memory or on Dask, in any chunks."""
        rows = as_rows(checked_input(self, X, fitting=True))
        codes, classes = checked_labels(y, rows.n_rows)
        if len(classes) < 2:
            raise SrffError("y holds only one class; a classifier needs at least two")
        self._fit(rows.array, codes, sample_weight, partial(_signs, len(classes)))
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Any:
        """A score for each class, or for the second of two; lazy if X is."""
        check_is_fitted(self, "classes_")
        scores = self._outputs(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Any:
        """The class of each row; lazy if X is."""
        check_is_fitted(self, "classes_")
        scores, best = self._outputs(X), partial(_best_class, self.classes_)
        if isinstance(scores, da.Array):
            return scores.map_blocks(best, drop_axis=1, meta=self.classes_[:0])
        return best(scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. The predictions, though not the features, are brought into memory."""
        y, predicted, weights = _computed(y, self.predict(X), sample_weight)
        return accuracy_score(y, predicted, sample_weight=weights)


def _linear(
    coefficients: np.ndarray, intercept: Any, spread: Spread | None, Z: np.ndarray
) -> np.ndarray:
    means = Z @ coefficients + intercept
    return means if spread is None else np.column_stack([means, spread(Z)])


def _signs(n_classes: int, codes: np.ndarray) -> np.ndarray:
    return np.where(codes == (np.arange(n_classes) if n_classes > 2 else 1), 1.0, -1.0)


def _best_class(classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return classes.take(scores.argmax(axis=1) if len(classes) > 2 else scores[:, 0] > 0)


def _computed(*values: Any) -> list[Any]:
    return [value.compute() if hasattr(value, "compute") else value for value in values]
