"""This module chooses the ridge estimators' alpha, and gives their predictive deviation.

Far enough out, the features of a finite rule look like those of the data again, and a model would
be as sure there. So its variance fades to the prior's by the row's distance from the data's box.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.rules.learning.linear import Moments, covariance_root, merged, solve
from srff_dask.rules.rule import LEARNED, Rule
from srff_dask.theory.kernels import find_kernel

# Fading starts where the kernel between a row and the box falls below this. An exact Gaussian
# process has all but returned to its prior there.
_EXACT_ONSET = 1e-3
# Learned nodes approximate no known kernel, so their fading starts after about one length scale.
_LEARNED_ONSET = 0.6
# A distance is capped at this many length scales, so that its square does not swamp the others.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Support:
    """A `Support` is the bounding box of the training rows, with a kernel to fade beyond it.

    `rates` holds the inverse length scale of each column.
    """

    low: np.ndarray
    high: np.ndarray
    rates: np.ndarray
    kernel: str
    nu: float | None
    onset: float

    def trust(self, X: Block) -> np.ndarray:
        """Return min(1, κ(distance to the box) / onset) for each row: 1 near it, and 0 far away."""
        kernel = find_kernel(self.kernel, self.nu)

        def parts(values: Any, at: Any = slice(None)) -> np.ndarray:
            with np.errstate(over="ignore"):
                beyond = np.maximum(np.maximum(self.low[at] - values, values - self.high[at]), 0)
                return np.minimum(beyond * self.rates[at], _FAR) ** kernel.power

        if is_sparse(X):
            of_zeros = parts(0.0)
            changes = parts(X.data, X.indices) - of_zeros[X.indices]
            distances = of_zeros.sum() + type(X)((changes, X.indices, X.indptr), X.shape).sum(
                axis=1
            )
        else:
            distances = parts(X).sum(axis=1)
        return np.minimum(kernel.value(np.maximum(distances, 0)) / self.onset, 1)


def support_of(rule: Rule, box: np.ndarray) -> Support | None:
    """Return the support, or None for a rule with embeddings, which are flat beyond their data."""
    rates = 1 / (rule.sigma * rule.scale)
    if rule.kernel != LEARNED:
        return Support(box[0], box[1], rates, kernel=rule.kernel, nu=rule.nu, onset=_EXACT_ONSET)
    if rule.curves is not None:
        return None
    rates = rates * np.sqrt(rule.weights @ rule.nodes**2)
    return Support(box[0], box[1], rates, kernel="gaussian", nu=None, onset=_LEARNED_ONSET)


def checked_alphas(alpha: Any) -> np.ndarray:
    try:
        alphas = np.atleast_1d(np.asarray(alpha, dtype=np.float64))
    except (TypeError, ValueError):
        alphas = np.empty(0)
    if alphas.ndim != 1 or not alphas.size or not (np.isfinite(alphas) & (alphas >= 0)).all():
        raise SrffError(f"alpha must be a number from 0 up, or a list of them; got {alpha!r}")
    return alphas


def cv_errors(folds: list[Moments], alphas: np.ndarray, has_intercept: bool) -> np.ndarray:
    """Return each alpha's cross-validated mean squared error, from the moments of the folds.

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
    """A `Spread` gives the posterior deviation of a Gaussian process of noise variance alpha.

    `centre` is the mean of the features, and `root` times its transpose is the posterior covariance
    of the coefficients.
    """

    centre: np.ndarray
    root: np.ndarray
    intercept_variance: float
    support: Support | None = None  # A pickle of format 1 has none.

    def __call__(self, X: Block, Z: np.ndarray) -> np.ndarray:
        variances = self.variances(Z)
        if self.support is not None:
            trust = self.support.trust(X) ** 2
            variances = trust * variances + (1 - trust) * self.prior_variance
        return np.sqrt(variances)

    def variances(self, Z: np.ndarray) -> np.ndarray:
        """Return the variances that the features alone give, which hold only near the data."""
        whitened = (Z - self.centre) @ self.root
        return np.einsum("ij,ij->i", whitened, whitened) + self.intercept_variance

    @property
    def prior_variance(self) -> float:
        """Return the kernel's own variance, plus what is left of the intercept's."""
        return 1 + float(self.variances(np.zeros((1, len(self.centre))))[0])


def spread_of(
    moments: Moments, alpha: float, has_intercept: bool, support: Support | None = None
) -> Spread:
    intercept_variance = alpha / moments.weight if has_intercept else 0
    return Spread(
        centre=moments.z_mean,
        root=covariance_root(moments.zz, alpha),
        intercept_variance=intercept_variance,
        support=support,
    )
