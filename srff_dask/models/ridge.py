"""For the ridge estimators: the choice among given alphas, and the deviation that they predict."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import SrffError
from srff_dask.linear.moments import Moments, merged
from srff_dask.linear.ridge import covariance_root, solve
from srff_dask.models.support import Support


def checked_alphas(alpha: Any) -> np.ndarray:
    try:
        alphas = np.atleast_1d(np.asarray(alpha, dtype=np.float64))
    except (TypeError, ValueError):
        alphas = np.empty(0)
    if alphas.ndim != 1 or not alphas.size or not (np.isfinite(alphas) & (alphas >= 0)).all():
        raise SrffError(f"alpha must be a number from 0 up, or a list of them; got {alpha!r}")
    return alphas


def cv_errors(folds: list[Moments], alphas: np.ndarray, has_intercept: bool) -> np.ndarray:
    """The mean squared error of each alpha on each fold in turn, fitted to the other folds.

    Generalised cross-validation would need no folds, but it overlooks the high leverage of rows
    in thinly covered regions, and so picks far too small an alpha for these features.
    """
    if len(folds) < 2:
        raise SrffError("there are too few rows to choose among alphas; give a single alpha")
    errors = np.zeros(len(alphas))
    for held in folds:
        rest = reduce(merged, (fold for fold in folds if fold is not held))
        rest = rest if has_intercept else rest.about_origin()
        for position, alpha in enumerate(alphas):
            slopes = solve(rest, alpha)
            offsets = (held.y_mean - rest.y_mean) - (held.z_mean - rest.z_mean) @ slopes
            scatter = held.yy.sum() + np.sum(slopes * (held.zz @ slopes - 2 * held.zy))
            errors[position] += max(scatter, 0) + held.weight * offsets @ offsets
    return errors / sum(fold.weight * fold.yy.size for fold in folds)


@dataclass(frozen=True, eq=False)
class Spread:
    """The posterior standard deviation of a Gaussian process whose noise variance is alpha."""

    centre: np.ndarray
    root: np.ndarray
    intercept_variance: float
    support: Support | None = None  # a pickle of format 1 has none

    def __call__(self, X: Block, Z: np.ndarray) -> np.ndarray:
        variances = self.variances(Z)
        if self.support is not None:
            trust = self.support.trust(X) ** 2
            variances = trust * variances + (1 - trust) * self.prior_variance
        return np.sqrt(variances)

    def variances(self, Z: np.ndarray) -> np.ndarray:
        """As the features alone have it, which holds only near the data."""
        whitened = (Z - self.centre) @ self.root
        return np.einsum("ij,ij->i", whitened, whitened) + self.intercept_variance

    @property
    def prior_variance(self) -> float:
        """The kernel's own, and what is left of the doubt about the intercept."""
        return 1 + float(self.variances(np.zeros((1, len(self.centre))))[0])


def spread_of(
    moments: Moments, alpha: float, has_intercept: bool, support: Support | None = None
) -> Spread:
    intercept_variance = alpha / moments.weight if has_intercept else 0
    return Spread(moments.z_mean, covariance_root(moments.zz, alpha), intercept_variance, support)
