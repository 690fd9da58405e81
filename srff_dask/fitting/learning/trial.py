"""Moved nodes against the Gaussian process, on rows held out."""

import numpy as np

from srff_dask.compute.penalties import PenaltyPath
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.nodes import Course, Racer
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.learning.scales import Scales
from srff_dask.fitting.learning.units import Units
from srff_dask.rule import LEARNED, Rule, feature_map

# Nodes that trail the process by this factor after the race will not catch up.
_HOPELESS = 1.3
# Moved nodes must lead by a standard error on few held-out rows, which flatter them most. With
# many they are nearly always the better, and need not lead at all.
_FEW_HELD, _MANY_HELD = 200, 500
# A process that uses this share of its features is short of them, and errs in rare places that
# few held-out rows show. The moved nodes may then trail by a standard error.
_AMPLE, _STRAINED = 0.25, 0.6
_TRIAL_ROWS = 8192
_FLOAT64 = np.dtype(np.float64)


class Trial:
    """Ridge on a rule's features, tried on the first of the cases after a fit to the others."""

    def __init__(self, cases: Cases, n_held: int) -> None:
        self._held, self._training = cases[:n_held], cases[n_held : n_held + _TRIAL_ROWS]
        self.is_whole = len(cases) <= n_held + _TRIAL_ROWS

    def errors(self, rule: Rule) -> tuple[np.ndarray, float]:
        """Each held-out row's weighted squared error, and the share of the features in use."""
        held, training, features = self._held, self._training, feature_map(rule)
        Z, weights = features(training.X, _FLOAT64), training.weights
        z_mean, y_mean = (np.average(values, 0, weights) for values in (Z, training.Y))
        roots = np.sqrt(weights)[:, None]
        Z -= z_mean
        Z *= roots
        path = PenaltyPath(Z.T @ Z, Z.T @ (roots * (training.Y - y_mean)), weights.sum())
        means = path.predictions(features(held.X, _FLOAT64) - z_mean)[0]
        errors = ((means + y_mean - held.Y) ** 2).sum(axis=2) * held.weights / held.weights.mean()
        best = errors.mean(axis=1).argmin()
        return errors[best], path.degrees_of_freedom[best] / rule.n_features


def moved_rule(
    course: Course,
    trial: Trial,
    units: Units,
    scales: Scales,
    process: Rule,
    request: LearningRequest,
) -> Rule | None:
    """None if the process is as good on the rows held out."""

    def rule_of(racer: Racer) -> Rule:
        nodes, scale = racer.nodes * np.isfinite(units.spreads), units.scale(racer.rates)
        return Rule(nodes, racer.weights, 1.0, scale, LEARNED, request.settings, kernel=LEARNED)

    leader = course.race(scales)
    if request.learn == "nodes":
        return rule_of(course.finish(leader))
    errors, use = trial.errors(process)
    # With more rows than the race has seen, its leader may still be far from its best.
    if trial.is_whole and trial.errors(rule_of(leader))[0].mean() > _HOPELESS * errors.mean():
        return None
    moved = rule_of(course.finish(leader))
    gains = errors - trial.errors(moved)[0]
    lead = np.interp(len(gains), (_FEW_HELD, _MANY_HELD), (1, 0))
    lead = np.interp(use, (_AMPLE, _STRAINED), (lead, -1))
    return moved if gains.mean() > lead * gains.std() / len(gains) ** 0.5 else None
