"""What the ridge estimators share: the parameters, the pass over the rows, and the outputs."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from srff_dask.blocks import Block, as_block
from srff_dask.errors import SrffError
from srff_dask.fitting.examples import Examples
from srff_dask.inputs.rows import Rows
from srff_dask.jobs.lazy import RowFunction, map_rows
from srff_dask.learning.solving import FLOAT64
from srff_dask.linear.moments import Moments, merged
from srff_dask.linear.ridge import solve
from srff_dask.models.gram import sum_moments, summing_dtype
from srff_dask.models.prediction import by_tiles
from srff_dask.models.ridge import Spread, checked_alphas, cv_errors
from srff_dask.rule import Rule, encoding_of
from srff_dask.sklearn.scoring import paired_outputs
from srff_dask.sklearn.space import FeatureSpace, fit_space
from srff_dask.sklearn.validation import checked_input

# scikit-learn's usual number. Each fold keeps a ZᵀZ of its own.
_FOLDS = 5


class RidgeBase(BaseEstimator):
    # Pickles of format 1 have none of these.
    kernel = "gaussian"
    nu: float | None = None
    prepare = False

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

    @property
    def coef_(self) -> np.ndarray:
        """scikit-learn's selectors would take these, one a feature, for the input's columns."""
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
        class_weights: np.ndarray | None = None,
    ) -> Moments:
        alphas, rows, weights = checked_alphas(self.alpha), examples.rows, examples.weights
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise SrffError(f"fit_intercept must be True or False; got {self.fit_intercept!r}")
        space = fit_space(self, rows, weights)
        n_folds = _FOLDS if len(alphas) > 1 else 1
        is_weighted = weights is not None or class_weights is not None
        dtype = FLOAT64 if is_weighted else summing_dtype(rows.array, alphas.min())
        features = partial(space.features, dtype=dtype)
        arrays = rows.array, examples.targets, weights
        folds = sum_moments(*arrays, features, encode, n_folds, class_weights)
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
        """A column for each target, then one for the standard deviation if it is asked for."""
        tile = partial(_linear, self._space, np.atleast_2d(self.coef_).T, self.intercept_, spread)
        return partial(by_tiles, tile, self._space.width)

    def _outputs(self, X: Any, spread: Spread | None = None) -> Any:
        rows = self._space.rows(checked_input(self, X, fitting=False))
        if not isinstance(rows, Rows):
            return self._function(spread)(as_block(rows), 0)
        width = len(np.atleast_2d(self.coef_)) + (spread is not None)
        return map_rows(rows, self._function(spread), width, FLOAT64)

    def _paired(self, X: Any, y: Any, weights: Any, task: str) -> tuple[np.ndarray, ...]:
        check_is_fitted(self, "coef_")
        table = checked_input(self, X, fitting=False)
        encoding = self._space.encoding or encoding_of(self.rule_)
        return paired_outputs(self._function(), table, encoding, task, y, weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _linear(
    space: FeatureSpace,
    coefficients: np.ndarray,
    intercept: Any,
    spread: Spread | None,
    rows: Block,
    first_row: int,
) -> np.ndarray:
    Z = space.features(rows, first_row)
    means = Z @ coefficients + intercept
    return means if spread is None else np.column_stack([means, spread(rows, Z)])
