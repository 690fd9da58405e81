"""This module provides `SphericalRadialFeatures`, which replaces scikit-learn's RBFSampler."""

from collections.abc import Mapping
from typing import Any, Self

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from srff_dask.rules.rule import Rule
from srff_dask.sklearn.space import fit_space, transformed
from srff_dask.sklearn.validation import checked_input


class SphericalRadialFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """This gives features whose products approximate a kernel, by default exp(−gamma·‖x − y‖²).

    Args:
        gamma: a number from 0 up, or "scale" for 1 / (n_features · X.var()).
        n_components: the number of output columns.
        random_state: None, an int or a RandomState.
        effort: how long the rule is tuned to the data, as in `fit_rule`.
        kernel, nu: as for `make_rule`. gamma is 1 / 2σ², or 1 / σ for the Laplacian.
        prepare: take a table as it is, as in `fit_rule`. gamma="scale" suits that.
        types, na_values, timezone: what is stated of the columns, as in `fit_rule`.
        rule: a ready rule, in place of all the above.

    Attributes:
        rule_: the `Rule` in use.

    >>> import numpy as np
    >>> SphericalRadialFeatures(n_components=5, random_state=0).fit_transform(np.eye(3)).shape
    (3, 5)
    """

    # These defaults serve estimators that were pickled before there were such options.
    kernel: str = "gaussian"
    nu: float | None = None
    prepare: bool = False
    types: Any = None
    na_values: Any = None
    timezone: Any = None

    def __init__(
        self,
        *,
        gamma: float | str = 1.0,
        n_components: int = 100,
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
        self.gamma = gamma
        self.n_components = n_components
        self.random_state = random_state
        self.effort = effort
        self.rule = rule
        self.kernel = kernel
        self.nu = nu
        self.prepare = prepare
        self.types = types
        self.na_values = na_values
        self.timezone = timezone

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rule to X, of shape (n_samples, n_features). y is ignored."""
        self._space = fit_space(self, checked_input(self, X, fitting=True), None)
        self.rule_ = self._space.rule
        self._n_features_out = self._space.width
        return self

    def transform(self, X: Any) -> Any:
        """Return shape (n_samples, n_components): float32 if X is, and lazy if X is."""
        check_is_fitted(self, "rule_")
        return transformed(self, self._space, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.prepare is True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
