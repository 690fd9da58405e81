"""The stand-in for RBFSampler."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from srff_dask.inputs.containers.arrays import as_rows
from srff_dask.inputs.rows import Rows
from srff_dask.rule import Rule
from srff_dask.sklearn.space import fit_space
from srff_dask.sklearn.validation import checked_input


class SphericalRadialFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Features whose inner products approximate exp(−gamma·‖x − y‖²).

    Args:
        gamma: a number from 0 up, or "scale" for 1 / (n_features · X.var()).
        n_components: the number of output columns.
        random_state: None, an int or a RandomState.
        effort: how long the rule is tuned to the data, as in `fit_rule`.
        rule: a ready rule, in place of all the above.

    Attributes:
        rule_: the `Rule` in use.

    >>> SphericalRadialFeatures(n_components=5, random_state=0).fit_transform(np.eye(3)).shape
    (3, 5)
    """

    def __init__(
        self,
        *,
        gamma: float | str = 1.0,
        n_components: int = 100,
        random_state: Any = None,
        effort: str = "quick",
        rule: Rule | None = None,
    ) -> None:
        self.gamma = gamma
        self.n_components = n_components
        self.random_state = random_state
        self.effort = effort
        self.rule = rule

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rule to X, of shape (n_samples, n_features). y is ignored."""
        self._space = fit_space(self, as_rows(checked_input(self, X, fitting=True)).array, None)
        self.rule_ = self._space.rule
        self._n_features_out = self._space.width
        return self

    def transform(self, X: Any) -> Any:
        """Shape (n_samples, n_components): float32 if X is, and lazy if X is."""
        check_is_fitted(self, "rule_")
        X = checked_input(self, X, fitting=False)
        given = (X.array if isinstance(X, Rows) else X).dtype
        return self._space.transform(X, np.dtype(np.float32 if given == np.float32 else np.float64))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
