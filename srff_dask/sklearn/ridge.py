"""Kernel ridge regression and classification on any number of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from srff_dask.errors import SrffError
from srff_dask.fitting.class_weights import class_weights_of, count_classes
from srff_dask.models.labels import labels_at
from srff_dask.models.ridge import spread_of
from srff_dask.models.support import support_of
from srff_dask.rule import Rule
from srff_dask.sklearn.ridge_base import RidgeBase
from srff_dask.sklearn.validation import checked_examples, checked_input


class FourierRidge(MultiOutputMixin, RegressorMixin, RidgeBase):
    """`Ridge` on `SphericalRadialFeatures`, without ever holding the features.

    Args:
        alpha: the penalty, or a list from which five-fold cross-validation picks one.
        fit_intercept: whether to fit an unpenalised constant.
        gamma, n_components, random_state, effort, rule, kernel, nu: as in
            `SphericalRadialFeatures`.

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
        table = checked_input(self, X, fitting=True)
        examples = checked_examples(self, table, y, sample_weight, "regression")
        moments = self._fit(examples)
        support = support_of(self.rule_, moments.box)
        self._spread = spread_of(moments, self.alpha_, self.fit_intercept, support)
        if examples.is_flat:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Shaped like y, and lazy if X is.

        With `return_std`, also the standard deviation of the Gaussian process that has this
        kernel and noise of variance alpha. The noise itself is not included. Far from the
        data it is the prior's.
        """
        check_is_fitted(self, "coef_")
        outputs = self._outputs(X, self._spread if return_std else None)
        if self.coef_.ndim == 1:
            return (outputs[:, 0], outputs[:, 1]) if return_std else outputs[:, 0]
        return (outputs[:, :-1], outputs[:, [-1] * len(self.coef_)]) if return_std else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². The predictions, though not the features, are brought into memory."""
        truth, means, weights = self._paired(X, y, sample_weight, "regression")
        return r2_score(truth, means, sample_weight=weights)


class FourierRidgeClassifier(ClassifierMixin, RidgeBase):
    """`RidgeClassifier` on `SphericalRadialFeatures`: `FourierRidge` on targets of ±1.

    It has the parameters and attributes of `FourierRidge`, and `class_weight` and `classes_`. Two
    classes share one row of `coef_`; more have one each. A y with several columns of 0 and 1 gives
    each row several labels.
    """

    # Pickles of format 1 have neither.
    class_weight: Any = None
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
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X, y and sample_weight may each be in memory or on Dask, in any chunks."""
        table = checked_input(self, X, fitting=True)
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
        """A score for each class or label, or for the second of two classes; lazy if X is."""
        check_is_fitted(self, "classes_")
        scores = self._outputs(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """The class of each row, or its 0 or 1 for each label; lazy if X is."""
        check_is_fitted(self, "classes_")
        return self._decided(self._outputs(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. The predictions, though not the features, are brought into memory."""
        truth, scores, weights = self._paired(X, y, sample_weight, "classification")
        return accuracy_score(truth, self._decided(scores), sample_weight=weights)

    def _decided(self, scores: Any) -> Any:
        if self._tags_dtype is not None:
            return (scores > 0).astype(self._tags_dtype)
        is_binary = scores.shape[1] == 1
        return labels_at(self.classes_, scores[:, 0] > 0 if is_binary else scores.argmax(axis=1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _signs(n_classes: int, codes: np.ndarray) -> np.ndarray:
    return np.where(codes == (np.arange(n_classes) if n_classes > 2 else 1), 1.0, -1.0)
