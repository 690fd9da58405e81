"""From the moments of all rows to a predictor: penalty, coefficients and calibration."""

from dataclasses import dataclass, replace

import numpy as np

from srff_dask.compute.penalties import PenaltyPath
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.learn import Lesson
from srff_dask.fitting.learning.units import fenced
from srff_dask.models.calibration import fit_link, noise_variances
from srff_dask.models.gram import Moments, tile_moments
from srff_dask.models.predictor import FLOAT64, Predictor, Uncertainty
from srff_dask.models.ridge import solve, spread_of
from srff_dask.models.support import support_of
from srff_dask.rule import Rule, feature_map

# The process's own penalty comes from a likelihood, which is steadier than errors on a few rows.
# It yields to a lead of so many standard errors: of a larger penalty, or a riskier, smaller one.
_LEAD_OF_LARGER, _LEAD_OF_SMALLER = 0.5, 2.0
# Trying every penalty on every class takes this many values at most.
_PATH_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Calibration:
    """A regressor's noise variances, or a classifier's link."""

    penalty: float
    noise: np.ndarray | None = None
    link: np.ndarray | None = None


def moments_of(rule: Rule, cases: Cases) -> Moments:
    return tile_moments(cases.X, feature_map(rule)(cases.X, FLOAT64), cases.Y, cases.weights)


def _calibrate(lesson: Lesson, moments: Moments, are_classes: bool) -> Calibration:
    """Each of the lesson's choosers is predicted from the moments as if it were not in them."""
    cases = lesson.choosers[: _PATH_VALUES // len(moments.yy)]
    path = PenaltyPath(moments.zz, moments.zy, moments.weight, lesson.penalty)
    Z = feature_map(lesson.rule)(cases.X, FLOAT64) - moments.z_mean
    means, leverages = path.left_out(Z, cases.Y - moments.y_mean, cases.weights)
    means += moments.y_mean
    wanted = cases.Y if are_classes else fenced(cases.Y)
    importance = np.ones(len(moments.yy)) if are_classes else 1 / np.maximum(moments.yy, 1e-300)
    errors = np.array([(mean - wanted) ** 2 @ importance for mean in means]) * cases.weights
    gains = errors[0] - errors
    merits = gains.mean(axis=1)
    if lesson.penalty is not None:
        # Labels do not have the normal noise that the likelihood supposes, so it yields sooner.
        is_safe = (path.penalties > lesson.penalty) | are_classes
        leads = np.where(is_safe, _LEAD_OF_LARGER, _LEAD_OF_SMALLER)
        # Where a few rows hold most of the error, even a vast gain is within its standard error.
        doubts = np.minimum(leads * gains.std(axis=1) / len(cases) ** 0.5, errors[0].mean() / 2)
        merits[merits < doubts] = -np.inf
    best = int(merits.argmax())
    penalty = float(path.penalties[best])
    if are_classes:
        return Calibration(
            penalty, link=fit_link(means[best], cases.Y, cases.weights, moments.y_mean)
        )
    # A new observation counts as one of the typical weight.
    leverage = leverages[best] * cases.weights.mean()
    noise = noise_variances(means[best] - cases.Y, leverage, cases.weights)
    return Calibration(penalty, noise=noise * lesson.flattery)


def predictor_from(
    lesson: Lesson, moments: Moments, are_classes: bool, is_exact: bool
) -> Predictor:
    """`is_exact` returns to the Gaussian process's own prior, and not to the target's spread."""
    calibration = _calibrate(lesson, moments, are_classes)
    rule, penalty, guess = lesson.rule, calibration.penalty, moments.y_mean
    coefficients = solve(moments, penalty)
    intercept = guess - moments.z_mean @ coefficients
    support = support_of(rule, moments.box, is_exact)
    plain = Predictor(rule, coefficients, intercept, guess, support, link=calibration.link)
    if (noise := calibration.noise) is None:
        return plain
    spread = spread_of(moments, penalty, has_intercept=True)
    amplitude = noise * lesson.choosers.weights.mean() / penalty
    prior = noise + (amplitude if is_exact else moments.yy / moments.weight)
    return replace(plain, uncertainty=Uncertainty(spread, noise, amplitude, prior))
