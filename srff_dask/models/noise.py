"""This module learns from held-out rows how a new observation scatters about its prediction.

A noise model gives deviations and quantiles of shape (rows, targets) and (rows, targets, levels),
in the target's own units. `RowEstimate` is what it is told of each row.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, ndtr, ndtri

from srff_dask.io.blocks import Block
from srff_dask.preprocessing.column import LINE
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.descent import Ensemble
from srff_dask.rules.learning.likelihoods import (
    LEVELS,
    GaussianLikelihood,
    Likelihood,
    Pinball,
    PoissonLikelihood,
    median_and_widths,
)
from srff_dask.rules.learning.linear import FLOAT32, Batch, Linear
from srff_dask.rules.learning.settings import RESCALED_QUANTILE, LearningRequest
from srff_dask.rules.rule import encoding_of

# 95% of a normal law lie within this many deviations.
NORMAL_QUANTILE = 1.959964
# The residuals' quantiles are kept at the levels Φ(z), for these values of z.
_POINTS = np.linspace(-4, 4, 81)


class RowEstimate(NamedTuple):
    """A `RowEstimate` holds the predictions for some rows, and what their variance depends on.

    Attributes:
        X: the readings, with far values clipped.
        outputs: the linear outputs, in the likelihood's units.
        means: the predictions, in the target's units.
        leverages: each row's posterior variance of the function, divided by that of the noise.
        added: the variance that missing, unseen and far values add to the `outputs`.
        to_guess: how far each row has faded to the constant guess, from 0 to 1.
    """

    X: Block
    outputs: np.ndarray
    means: np.ndarray
    leverages: np.ndarray
    added: np.ndarray
    to_guess: np.ndarray


@dataclass(frozen=True, eq=False)
class Residuals:
    """A regression's noise has a median and a width on either side, which may vary by row.

    Residuals are in the likelihood's units, and each array has a first axis of targets.

    Attributes:
        networks: for each target, a model of a row's readings and prediction, whose outputs are
            added to `starts`. There are none if the noise is the same in all rows.
        starts: the median, and the logs of the widths below and above it.
        knots, units: some predictions, and the factor that scales the median and the widths at
            each. It is interpolated between them.
        shapes: the quantiles at `_POINTS` of (held-out residual − median) / width.
        factors: a row's standard deviation, divided by the mean of its two widths.
        typical: the noise variance of an average row.
        priors: the prior variance of the function, which holds far from the training rows.
        spreads: the factor from the likelihood's units to the target's own.
        floors: 0 for a target that is never negative, else −∞.
    """

    networks: tuple[Linear, ...]
    starts: np.ndarray
    knots: np.ndarray
    units: np.ndarray
    shapes: np.ndarray
    factors: np.ndarray
    typical: np.ndarray
    priors: np.ndarray
    spreads: np.ndarray
    floors: np.ndarray

    def _widths(self, X: Block, outputs: np.ndarray) -> np.ndarray:
        """Return the median and the widths below and above it, in shape (3, rows, targets)."""
        found = []
        for target, start in enumerate(self.starts):
            moves = np.zeros((len(outputs), 1))
            if self.networks:
                moves = self.networks[target](np.column_stack([X, outputs[:, target]]))
            unit = np.interp(outputs[:, target], self.knots[target], self.units[target])
            found.append(unit[:, None] * median_and_widths(start + moves))
        return np.transpose(found)

    def _variances(
        self, estimate: RowEstimate, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the noise, and the predictive variance of the function."""
        noise, far = (self.factors * widths[1:].mean(axis=0)) ** 2, estimate.to_guess[:, None]
        rest = np.minimum(noise * estimate.leverages[:, None] + estimate.added, self.priors)
        return (1 - far) * noise, (1 - far) * rest + far * (self.priors + self.typical)

    def deviations(self, estimate: RowEstimate) -> np.ndarray:
        variances = self._variances(estimate, self._widths(estimate.X, estimate.outputs))
        return self.spreads * np.sqrt(np.add(*variances))

    def quantiles(self, estimate: RowEstimate, levels: np.ndarray) -> np.ndarray:
        points, widths = ndtri(levels), self._widths(estimate.X, estimate.outputs)
        # Beyond the outermost of `_POINTS`, a quantile grows in proportion to z.
        beyond = (points - points.clip(-4, 4)) / 4
        shapes = np.array([np.interp(points, _POINTS, shape) for shape in self.shapes])
        shapes = shapes + abs(shapes) * beyond
        median, below, above = widths[..., None]
        own = median + shapes * np.where(shapes < 0, below, above)
        own *= np.sqrt(1 - estimate.to_guess)[:, None, None]
        # The noise's own shape and a normal law each count by their share in the variance.
        noise, rest = (part[..., None] for part in self._variances(estimate, widths))
        offsets = (own * np.sqrt(noise) + points * rest) / np.sqrt(noise + rest)
        found = estimate.means[..., None] + self.spreads[:, None] * offsets
        return np.maximum(found, self.floors[:, None])

    def calibrated(
        self, rows: Batch, outputs: np.ndarray, inflation: np.ndarray, likelihood: Any
    ) -> "Residuals":
        """Return the noise fitted to held-out rows, with their squared errors times `inflation`.

        Widths that are far too narrow on some rows, as with a target of 0 and 1, call for a factor
        that makes all the other rows' far too wide. The mean variance then exceeds the mean squared
        error, and the widths are drawn toward a constant until it no longer does.
        """
        errors = likelihood.residuals(outputs, rows.Y) * np.sqrt(inflation)[:, None]
        limits = settings.MOST_NOISE_OVER_ERROR * np.average(errors**2, 0, rows.weights)
        noise = self._fitted(rows, outputs, errors)
        for power in settings.WIDTH_POWERS if self.networks else ():
            if not (is_too_wide := noise.typical > limits).any():
                break
            networks = (
                _with_width_power(original, power) if is_wide else current
                for original, current, is_wide in zip(
                    self.networks, noise.networks, is_too_wide, strict=True
                )
            )
            noise = replace(self, networks=tuple(networks))._fitted(rows, outputs, errors)
        return noise

    def _fitted(self, rows: Batch, outputs: np.ndarray, errors: np.ndarray) -> "Residuals":
        """Return the noise with the units, factors and shapes that these held-out errors have."""
        noise = self._with_fitted_units(rows, outputs, errors) if self.networks else self
        median, below, above = widths = noise._widths(rows.X, outputs)
        sizes, weights = widths[1:].mean(axis=0), rows.weights
        # This is the effective number of rows, given their weights.
        count = weights.sum() ** 2 / (weights**2).sum()
        factors = np.sqrt(
            [_calibrated_variance(column, weights, count) for column in (errors / sizes).T]
        )
        measured = (errors - median) / np.where(errors < median, below, above)
        levels = ndtr(_POINTS)
        # Each quantile is shrunk toward a normal law's, the more so the fewer rows lie beyond it.
        trust = 1 / (1 + settings.NORMAL_TAIL_ROWS / (count * np.minimum(levels, 1 - levels)))
        levels = (0.5 + (levels - 0.5) * (1 + 1 / count)).clip(0, 1)
        normal = np.outer(factors, _POINTS)
        shapes = trust * _quantiles(measured, levels, weights).T + (1 - trust) * normal
        typical = np.average((factors * sizes) ** 2, axis=0, weights=weights)
        return replace(noise, shapes=np.sort(shapes), factors=factors, typical=typical)

    def _with_fitted_units(
        self, rows: Batch, outputs: np.ndarray, errors: np.ndarray
    ) -> "Residuals":
        """Return the noise with `knots` and `units` that cover low and high predictions alike.

        The held-out rows are sorted by prediction and cut into fifths, each of which sets a unit.
        This corrects the networks, which learned from training rows that the model may fit better
        in some places than in others.
        """
        unscaled = replace(self, units=np.ones_like(self.units))
        median, below, above = unscaled._widths(rows.X, outputs)
        offsets = errors - median * self.units.mean(axis=1)
        sizes = abs(offsets) / np.where(offsets < 0, below, above)
        knots, units, trust = [], [], len(rows) / (len(rows) + settings.RESCALED_ROWS)
        for own, size in zip(outputs.T, sizes.T, strict=True):
            fifths = np.array_split(np.argsort(own, kind="stable"), min(5, len(own)))
            overall = max(np.quantile(size, RESCALED_QUANTILE), 1e-12)
            ratios = np.array(
                [np.quantile(size[part], RESCALED_QUANTILE) / overall for part in fifths]
            )
            knots.append([np.median(own[part]) for part in fifths])
            units.append(overall * ratios.clip(0.1, 10) ** trust)
        return replace(self, knots=np.array(knots), units=np.array(units))


def _with_width_power(network: Linear, power: float) -> Linear:
    """Return the network with the same median, and its factors on the widths to this power."""
    scales = np.array([1, power, power])
    return replace(
        network,
        learned=network.learned * scales,
        correction=network.correction * scales,
        intercept=network.intercept * scales,
    )


def learned_residuals(
    solution: Linear,
    likelihood: Any,
    parts: tuple[Batch, Batch],
    request: LearningRequest | None,
) -> Residuals:
    """Return the noise of a regression before its calibration.

    With a `request`, networks learn how it varies by row, from training and validation `parts`.
    """
    ones = np.ones(count := len(likelihood.start))
    plain = Residuals(
        networks=(),
        starts=np.zeros((count, len(LEVELS))),
        knots=ones[:, None],
        units=ones[:, None],
        shapes=np.zeros((count, 0)),
        factors=ones,
        typical=ones,
        priors=ones,
        spreads=likelihood.spread,
        floors=0 * ones,
    )
    if request is None or count > settings.MOST_NOISE_NETWORKS:
        return plain
    outputs = [solution(part.X, FLOAT32) for part in parts]
    pairs = zip(outputs, parts, strict=True)
    errors = [likelihood.residuals(own, likelihood.winsorised(part.Y)) for own, part in pairs]
    # Training rows err less than new ones, so only the pattern of their errors counts.
    sizes = [np.maximum(abs(part).mean(axis=0), 1e-12) for part in errors]
    shapes, networks, starts = (*encoding_of(solution.rule).shapes, LINE), [], []
    request = replace(request, n_features=settings.NOISE_FEATURES)
    for target in range(count):
        training, validation = (
            Batch(np.column_stack([p.X, o[:, target]]), e[:, [target]] / s[target], p.weights)
            for p, o, e, s in zip(parts, outputs, errors, sizes, strict=True)
        )
        loss = Pinball(_quantiles(training.Y, LEVELS, training.weights)[:, 0])
        ensemble = Ensemble(training, shapes, loss, settings.NOISE, request)
        ensemble.fit(training, validation)
        networks.append(ensemble.result())
        starts.append(loss.start)
    return replace(
        plain, networks=tuple(networks), starts=np.array(starts), units=sizes[1][:, None]
    )


def _quantiles(values: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles of each column, in shape (levels, columns)."""
    return np.stack(
        [np.quantile(c, levels, weights=weights, method="inverted_cdf") for c in values.T], 1
    )


def _calibrated_variance(errors: np.ndarray, weights: np.ndarray, count: float) -> float:
    """Return the mean square of the errors, with an allowance for heavy tails.

    The result is moved just far enough for normal 95% intervals to cover 95% of these rows, within
    a standard error. `count` is the effective number of rows.
    """
    slack = np.sqrt(0.95 * 0.05 / count)
    levels = np.clip(0.95 * (1 + 1 / count) + np.array([-slack, slack]), 0, 1)
    bounds = _quantiles(errors[:, None] ** 2, levels, weights)[:, 0] / NORMAL_QUANTILE**2
    mean = np.average(errors**2, weights=weights) * (1 + settings.ROW_ALLOWANCE / count)
    # Where nearly all errors are 0, the quantile is no guide to the others, so it has a floor.
    return max(float(np.clip(mean, *np.maximum(bounds, mean * 1e-4))), 1e-300)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The noise of counts is negative binomial, with variance (1 + a) · mean + b · mean².

    Attributes:
        excess: a and b.
        typical: the noise variance of an average row, in the units of the loss.
        priors: the variance / mean² that is added for a row far from the training rows.
        networks: always empty, so that both kinds of noise are saved alike.
    """

    excess: np.ndarray
    typical: np.ndarray
    priors: np.ndarray
    networks: tuple[Linear, ...] = ()

    def _variances(self, estimate: RowEstimate) -> np.ndarray:
        """Return each count's variance, with b raised for missing, unseen and far values."""
        far = estimate.to_guess[:, None]
        # A variance v of the log mean gives the mean a relative variance of exp(v) − 1.
        relative = np.minimum(np.expm1(estimate.added.clip(max=10)), self.priors)
        relative = self.excess[1] + (1 - far) * relative + far * self.priors
        return (1 + self.excess[0]) * estimate.means + relative * estimate.means**2

    def deviations(self, estimate: RowEstimate) -> np.ndarray:
        return np.sqrt(self._variances(estimate))

    def quantiles(self, estimate: RowEstimate, levels: np.ndarray) -> np.ndarray:
        from scipy.stats import nbinom

        means, variances = estimate.means[..., None], self._variances(estimate)[..., None]
        return nbinom.ppf(levels, means**2 / (variances - means), means / variances)

    def calibrated(
        self, rows: Batch, outputs: np.ndarray, inflation: np.ndarray, likelihood: Any
    ) -> "Dispersion":
        """Return the dispersion fitted to held-out rows. `inflation` is not used for counts."""
        counts, exposure = rows.Y.T
        means = likelihood.mean(outputs)[:, 0] * exposure
        excess = _fitted_excess(counts, means, rows.weights)
        prior = _fitted_excess(counts, likelihood.guess * exposure, rows.weights) @ [
            1 / means.mean(),
            1,
        ]
        # The loss is in units of the mean count, and so is the variance of its coefficients.
        typical = (1 + excess[0] + excess[1] * means.mean()) / likelihood.mean_count
        return Dispersion(excess, np.array([typical]), np.array([prior]))


def _fitted_excess(counts: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a `Dispersion`'s a and b, by maximum likelihood, searching over their logarithms."""

    def cost(logs: np.ndarray) -> float:
        odds = np.exp(logs[0]) + np.exp(logs[1]) * means
        size = means / odds
        logs = gammaln(counts + size) - gammaln(size) + counts * np.log(odds)
        return -float(np.average(logs - (counts + size) * np.log1p(odds), weights=weights))

    bounds = [(-10, 25), (-20, 5)]
    return np.exp(minimize(cost, [-1.0, -3.0], method="Nelder-Mead", bounds=bounds).x)


Noise = Residuals | Dispersion


def noise_class(likelihood: Likelihood) -> Any:
    """Return the class of the likelihood's noise, or None for classes, which have probabilities."""
    if isinstance(likelihood, GaussianLikelihood):
        return Residuals
    if isinstance(likelihood, PoissonLikelihood):
        return Dispersion
    if likelihood.is_stepwise:
        return None
    raise TypeError(f"{type(likelihood).__name__} has no noise; give it one in noise_class")
