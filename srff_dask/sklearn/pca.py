"""This module provides `FourierPCA`, which replaces scikit-learn's KernelPCA."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from srff_dask.dataset.encoding import encoded_rows
from srff_dask.dataset.rows import Rows
from srff_dask.errors import MOST_FEATURES, SrffError, whole_number
from srff_dask.io.blocks import Block
from srff_dask.models.principal import principal_components
from srff_dask.rules.lazy import map_rows, rows_for
from srff_dask.rules.rule import Rule, check_rule
from srff_dask.sklearn.space import FeatureSpace, fit_space, transformed
from srff_dask.sklearn.validation import checked_input, stated_by

# A rule approximates only the kernel's leading components, so its default width grows by this many
# columns for each component that is asked for.
_COLUMNS_PER_COMPONENT = 8
# The default width stays between these two.
_USUAL_WIDTH, _WIDEST_BY_DEFAULT = 1024, 4096
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class _ScoreSpace(FeatureSpace):
    """This space subtracts the components' offsets in float64, as they can dwarf the scores."""

    offsets: np.ndarray | float = 0.0

    def features(self, block: Block, first_row: int = 0, dtype: np.dtype = _FLOAT64) -> np.ndarray:
        return (super().features(block, first_row) - self.offsets).astype(dtype, copy=False)

    def transform(self, X: Rows | Block, dtype: np.dtype) -> Any:
        scores = partial(self.features, dtype=dtype)
        return map_rows(X, scores, self.width, dtype) if isinstance(X, Rows) else scores(X)


class FourierPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """This transformer does centred kernel PCA in linear time, and in memory that is bounded.

    Args:
        n_components: how many to keep; by default all whose eigenvalue is not zero.
        kernel, nu: as in `make_rule`. The default is exp(−gamma·‖x − y‖²).
        gamma: a number, "scale" for 1 / (n_features · X.var()), or None for 1 / n_features.
        n_features: the width of the rule; by default 1,024, or 8 for each component up to 4,096.
        random_state: None, an int or a RandomState. The default, 0, makes fits repeat.
        effort: how long the rule is tuned to the data, as in `fit_rule`.
        rule: a ready rule, in place of kernel, nu, gamma, n_features and effort.
        prepare, types, na_values, timezone: take a table as it is, as in `fit_rule`.

    Attributes:
        eigenvalues_: of the centred kernel matrix of all the rows, from the largest down.
        gamma_: the gamma in use.
        rule_: the `Rule` in use.

    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> FourierPCA(2).fit_transform(X).shape
    (100, 2)
    """

    # Earlier pickles have none of these.
    prepare = False
    types: Any = None
    na_values: Any = None
    timezone: Any = None

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: str = "gaussian",
        nu: float | None = None,
        gamma: float | str | None = None,
        n_features: int | None = None,
        random_state: Any = 0,
        effort: str = "normal",
        rule: Rule | None = None,
        prepare: bool = False,
        types: Mapping[Any, str] | None = None,
        na_values: Any = None,
        timezone: Any = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.nu = nu
        self.gamma = gamma
        self.n_features = n_features
        self.random_state = random_state
        self.effort = effort
        self.rule = rule
        self.prepare = prepare
        self.types = types
        self.na_values = na_values
        self.timezone = timezone

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of all rows of X, of shape (n_samples, n_features). y is ignored."""
        count = self.n_components
        count = None if count is None else whole_number("n_components", count)
        if self.rule is not None:
            check_rule(self.rule)
        random = check_random_state(self.random_state)
        table, seed = checked_input(self, X, fitting=True), random.randint(2**31 - 1)
        gamma = 1 / self.n_features_in_ if self.gamma is None else self.gamma
        # This stands in for the estimator in `fit_space`, with gamma and the generator resolved.
        settings = SimpleNamespace(**self.get_params() | {"gamma": gamma, "random_state": random})
        rows = (
            encoded_rows(table, prepare=self.prepare, stated=stated_by(self))
            if self.rule is None
            else rows_for(table, self.rule)
        )
        space = fit_space(settings, rows, None, self._width(min(count or 1, rows.n_rows)))
        found = principal_components(rows, space.rule, count, seed)
        self._n_features_out = width = found.eigenvalues.size
        self._space = _ScoreSpace(
            found.rule, width, phase=0.0, encoding=space.encoding, offsets=found.offsets
        )
        self.eigenvalues_, self.gamma_, self.rule_ = found.eigenvalues, space.rule.gamma, space.rule
        return self

    def _width(self, count: int) -> int:
        """Return the width of the rule, which must be at least the `count` of components."""
        if self.rule is not None:
            width = self.rule.n_features
        elif self.n_features is not None:
            width = whole_number("n_features", self.n_features, 2, MOST_FEATURES) // 2 * 2
        else:
            width = min(max(_USUAL_WIDTH, _COLUMNS_PER_COMPONENT * count), _WIDEST_BY_DEFAULT)
        if count > width:
            raise SrffError(
                f"a rule of {width:,} columns has no {count:,} components; "
                "lower n_components, or raise n_features"
            )
        return width

    def transform(self, X: Any) -> Any:
        """Return shape (n_samples, n_components): float32 if X is, and lazy if X is."""
        check_is_fitted(self, "eigenvalues_")
        return transformed(self, self._space, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.prepare is True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
