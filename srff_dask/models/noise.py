"""How a new observation scatters about its prediction, learned from rows held out.

A noise model gives deviations and quantiles of shape (rows, targets) and (rows, targets, levels),
in the target's own units. `Doubt` is what it is told of each row.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, ndtr, ndtri

from srff_dask.io.blocks import Block
from srff_dask.preprocessing.column import LINE
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.descent import Network
from srff_dask.rules.learning.learn import CandidateSolution
from srff_dask.rules.learning.likelihoods import LEVELS, Pinball, median_and_widths
from srff_dask.rules.learning.sampling import LabelledSample
from srff_dask.rules.learning.settings import LearningRequest
from srff_dask.rules.learning.solving import FLOAT32, Linear
from srff_dask.rules.learning.splits import Dataset

# 95% of a normal law lie within this many deviations.
NORMAL_QUANTILE = 1.959964
# Quantiles are kept at the levels that a normal law has at these points.
_POINTS = np.linspace(-4, 4, 81)
_MOST_LEARNED_TARGETS = 8


class Doubt(NamedTuple):
    """Of some rows. `outputs`, and the variances that gaps add to them, are the likelihood's.

    `to_guess` is how far each row has faded to the constant guess.
    """

    X: Block
    outputs: np.ndarray
    means: np.ndarray
    leverages: np.ndarray
    added: np.ndarray
    to_guess: np.ndarray


@dataclass(frozen=True, eq=False)
class Residuals:
    """For regression: a median and a width on either side of it, which may follow the row.

    Residuals are in the likelihood's units, and each array has a first axis of targets.

    Attributes:
        networks: for each target, what moves its `starts` by the row's readings and prediction.
        knots, units: at some predictions, the size of a residual that those take for 1.
        shapes: the quantiles of the held-out residuals, measured in their rows' widths.
        factors: from a row's mean width to its standard deviation.
        typical: the noise variance of an average row.
        priors: the variance of the function where nothing is known.
        spreads: the target's own units.
        floors: 0 for a target that is never negative.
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
        """Shape (3, rows, targets): the median, and the widths below and above."""
        found = []
        for target, start in enumerate(self.starts):
            moves = np.zeros((len(outputs), 1))
            if self.networks:
                moves = self.networks[target](np.column_stack([X, outputs[:, target]]))
            unit = np.interp(outputs[:, target], self.knots[target], self.units[target])
            found.append(unit[:, None] * median_and_widths(start + moves))
        return np.transpose(found)

    def _variances(self, doubt: Doubt, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the noise, and of all else."""
        noise, far = (self.factors * widths[1:].mean(axis=0)) ** 2, doubt.to_guess[:, None]
        rest = np.minimum(noise * doubt.leverages[:, None] + doubt.added, self.priors)
        return (1 - far) * noise, (1 - far) * rest + far * (self.priors + self.typical)

    def deviations(self, doubt: Doubt) -> np.ndarray:
        variances = self._variances(doubt, self._widths(doubt.X, doubt.outputs))
        return self.spreads * np.sqrt(np.add(*variances))

    def quantiles(self, doubt: Doubt, levels: np.ndarray) -> np.ndarray:
        points, widths = ndtri(levels), self._widths(doubt.X, doubt.outputs)
        beyond = (points - points.clip(-4, 4)) / 4
        shapes = np.array([np.interp(points, _POINTS, shape) for shape in self.shapes])
        shapes = shapes + abs(shapes) * beyond
        median, below, above = widths[..., None]
        own = (median + shapes * np.where(shapes < 0, below, above)) * np.sqrt(1 - doubt.to_guess)[
            :, None, None
        ]
        # The noise's own shape and a normal law, each by its share in the variance.
        noise, rest = (part[..., None] for part in self._variances(doubt, widths))
        offsets = (own * np.sqrt(noise) + points * rest) / np.sqrt(noise + rest)
        return np.maximum(
            doubt.means[..., None] + self.spreads[:, None] * offsets, self.floors[:, None]
        )

    def calibrated(
        self,
        rows: Dataset,
        outputs: np.ndarray,
        leverages: np.ndarray,
        likelihood: Any,
        optimism: float,
    ) -> "Residuals":
        """On rows that were held out, with their outputs and leverages."""
        errors = (
            -likelihood.gradient(outputs, rows.Y) * np.sqrt(optimism / (1 + leverages))[:, None]
        )
        noise = self._stretched(rows, outputs, errors) if self.networks else self
        median, below, above = widths = noise._widths(rows.X, outputs)
        sizes, weights = widths[1:].mean(axis=0), rows.weights
        count = weights.sum() ** 2 / (weights**2).sum()
        factors = np.sqrt([_variance(column, weights, count) for column in (errors / sizes).T])
        measured = (errors - median) / np.where(errors < median, below, above)
        # Few rows say little about a tail, so there a normal law has the say of five rows.
        levels = ndtr(_POINTS)
        trust = 1 / (1 + 5 / (count * np.minimum(levels, 1 - levels)))
        levels = (0.5 + (levels - 0.5) * (1 + 1 / count)).clip(0, 1)
        shapes = trust * _quantiles(measured, levels, weights).T + (1 - trust) * np.outer(
            factors, _POINTS
        )
        typical = np.average((factors * sizes) ** 2, axis=0, weights=weights)
        return replace(noise, shapes=np.sort(shapes), factors=factors, typical=typical)

    def _stretched(self, rows: Dataset, outputs: np.ndarray, errors: np.ndarray) -> "Residuals":
        """With units at which low and high predictions are covered alike.

        The networks learned from training rows, which the model may fit better in some places.
        """
        level = replace(self, units=np.ones_like(self.units))
        median, below, above = level._widths(rows.X, outputs)
        sizes = abs(errors - median * self.units.mean(axis=1)) / np.where(errors < 0, below, above)
        knots, units = [], []
        for own, size in zip(outputs.T, sizes.T, strict=True):
            fifths = np.array_split(np.argsort(own, kind="stable"), min(5, len(own)))
            overall = max(np.quantile(size, 0.88), 1e-12)
            ratios = np.array([np.quantile(size[part], 0.88) / overall for part in fifths])
            knots.append([np.median(own[part]) for part in fifths])
            units.append(overall * ratios.clip(0.1, 10) ** (len(own) / (len(own) + 100)))
        return replace(self, knots=np.array(knots), units=np.array(units))

    @staticmethod
    def learned(
        sample: LabelledSample, candidate: CandidateSolution, request: LearningRequest
    ) -> "Residuals":
        """With no calibration yet. The widths follow the row if there are rows enough to tell."""
        split, blind, likelihood = sample.split, candidate.blind, sample.likelihood
        spreads, count = likelihood.spread, len(likelihood.start)  # type: ignore[attr-defined]
        ones, floors = np.ones(count), np.where(split.whole.Y.min(axis=0) >= 0, 0, -np.inf)
        plain = Residuals(
            (),
            np.zeros((count, 3)),
            ones[:, None],
            ones[:, None],
            np.zeros((count, 0)),
            ones,
            ones,
            ones,
            spreads,
            floors,
        )
        is_possible = sample.prepared and request.budget.descent_rows and request.learn != "scales"
        # A few groups differ by chance, which would pass for noise that varies.
        has_few_groups = (split.n_held_groups or np.inf) < settings.HELD_OUT_GROUPS[0]
        is_worthwhile = len(split.training) >= settings.FEWEST_FOR_DESCENT[0] and not has_few_groups
        if not (is_possible and is_worthwhile and count <= _MOST_LEARNED_TARGETS):
            return plain
        assert sample.prepared is not None
        parts = split.training[: 2 * settings.SOLVED_ROWS], split.validation
        outputs = [blind.linear(part.X, FLOAT32) for part in parts]
        errors = [
            -likelihood.gradient(o, likelihood.tamed(p.Y))
            for o, p in zip(outputs, parts, strict=True)
        ]
        # Training rows err less than new ones, so only the pattern of their errors counts.
        sizes = [np.maximum(abs(part).mean(axis=0), 1e-12) for part in errors]
        shapes, networks, starts = (*sample.prepared.shapes, LINE), [], []
        for target in range(count):
            training, validation = (
                Dataset(np.column_stack([p.X, o[:, target]]), e[:, [target]] / s[target], p.weights)
                for p, o, e, s in zip(parts, outputs, errors, sizes, strict=True)
            )
            loss = Pinball(_quantiles(training.Y, LEVELS, training.weights)[:, 0])
            network = Network(
                training, shapes, loss, settings.NOISE, replace(request, n_features=128)
            )
            network.fit(training, validation, lambda _: None)
            networks.append(Linear.at(*network.result()))
            starts.append(loss.start)
        return replace(
            plain, networks=tuple(networks), starts=np.array(starts), units=sizes[1][:, None]
        )


def _quantiles(values: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.stack(
        [np.quantile(c, levels, weights=weights, method="inverted_cdf") for c in values.T], 1
    )


def _variance(errors: np.ndarray, weights: np.ndarray, count: float) -> float:
    """The mean square, moved only as far as it takes for 95% intervals to cover 95% of these rows
    within a standard error. Errors with heavy tails need that.
    """
    slack = np.sqrt(0.95 * 0.05 / count)
    levels = np.clip(0.95 * (1 + 1 / count) + np.array([-slack, slack]), 0, 1)
    bounds = _quantiles(errors[:, None] ** 2, levels, weights)[:, 0] / NORMAL_QUANTILE**2
    # A variance from few rows is itself in doubt. This is about what Student's t adds for it.
    mean = np.average(errors**2, weights=weights) * (1 + 2.5 / count)
    # Where nearly all errors are nothing, the quantile is no guide to the others.
    return max(float(np.clip(mean, *np.maximum(bounds, mean * 1e-4))), 1e-300)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """For counts: a negative binomial law, whose variance is (1 + a) · mean + b · mean².

    `excess` holds a and b. `priors` is b for a row of which nothing is known.
    """

    excess: np.ndarray
    typical: np.ndarray
    priors: np.ndarray
    networks: tuple[Linear, ...] = ()

    def _variances(self, doubt: Doubt) -> np.ndarray:
        far = doubt.to_guess[:, None]
        relative = np.minimum(np.expm1(doubt.added.clip(max=10)), self.priors)
        relative = self.excess[1] + (1 - far) * relative + far * self.priors
        return (1 + self.excess[0]) * doubt.means + relative * doubt.means**2

    def deviations(self, doubt: Doubt) -> np.ndarray:
        return np.sqrt(self._variances(doubt))

    def quantiles(self, doubt: Doubt, levels: np.ndarray) -> np.ndarray:
        from scipy.stats import nbinom

        means, variances = doubt.means[..., None], self._variances(doubt)[..., None]
        return nbinom.ppf(levels, means**2 / (variances - means), means / variances)

    def calibrated(
        self,
        rows: Dataset,
        outputs: np.ndarray,
        leverages: np.ndarray,
        likelihood: Any,
        optimism: float,
    ) -> "Dispersion":
        counts, exposure = rows.Y.T
        means = likelihood.mean(outputs)[:, 0] * exposure
        excess = _excess(counts, means, rows.weights)
        prior = _excess(counts, likelihood.guess * exposure, rows.weights) @ [1 / means.mean(), 1]
        # The loss is in units of the mean count, and so is the doubt about its coefficients.
        typical = (1 + excess[0] + excess[1] * means.mean()) / likelihood.mean_count
        return Dispersion(excess, np.array([typical]), np.array([prior]))

    @staticmethod
    def learned(
        sample: LabelledSample, candidate: CandidateSolution, request: LearningRequest
    ) -> "Dispersion":
        return Dispersion(np.zeros(2), np.ones(1), np.ones(1))


def _excess(counts: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By maximum likelihood."""

    def cost(logs: np.ndarray) -> float:
        odds = np.exp(logs[0]) + np.exp(logs[1]) * means
        size = means / odds
        logs = gammaln(counts + size) - gammaln(size) + counts * np.log(odds)
        return -float(np.average(logs - (counts + size) * np.log1p(odds), weights=weights))

    bounds = [(-10, 25), (-20, 5)]
    return np.exp(minimize(cost, [-1.0, -3.0], method="Nelder-Mead", bounds=bounds).x)


# By task. Classes have probabilities, and no noise beside them.
NOISES: dict[str, Any] = {"regression": Residuals, "counts": Dispersion}
Noise = Residuals | Dispersion
