"""The linear solve on a rule's features, and the choice of its penalty on rows held out.

Every likelihood is solved by Newton steps, each a weighted ridge regression. The penalty draws
the coefficients toward those that descent has learned, which are zero for a Gaussian process.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from srff_dask.io.blocks import Block
from srff_dask.rules.learning.likelihoods import Likelihood
from srff_dask.rules.learning.linear import (
    TILE_ROWS,
    Moments,
    PenaltyPath,
    merged,
    packed_moments,
    solve,
)
from srff_dask.rules.learning.settings import SOLVED_ROWS
from srff_dask.rules.learning.splits import Dataset
from srff_dask.rules.rule import Rule, encoding_of, feature_map

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Linear:
    """outputs = the likelihood's start + features · (learned + correction) + intercept.

    `learned` and `correction` have shape (features, outputs).
    """

    rule: Rule
    learned: np.ndarray
    correction: np.ndarray
    intercept: np.ndarray

    @staticmethod
    def at(rule: Rule, learned: np.ndarray) -> "Linear":
        return Linear(rule, learned, np.zeros_like(learned), np.zeros(learned.shape[1]))

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.learned + self.correction

    def features(self, X: Block, dtype: np.dtype = FLOAT64, first_row: int = 0) -> np.ndarray:
        """Of readings, whichever form the rule takes its rows in."""
        if (encoding := encoding_of(self.rule)).is_prepared:
            X = encoding.numbers(X)
        return feature_map(self.rule)(X, dtype, first_row)

    def __call__(self, X: Block, dtype: np.dtype = FLOAT64) -> np.ndarray:
        """The outputs, less the start."""
        tiles = (X[top : top + 1024] for top in range(0, max(1, X.shape[0]), 1024))
        coefficients = self.coefficients.astype(dtype)
        return np.vstack([self.features(t, dtype) @ coefficients for t in tiles]) + self.intercept

    def working(
        self, likelihood: Likelihood, Z: np.ndarray, rows: Dataset
    ) -> tuple[np.ndarray, np.ndarray]:
        """The targets and weights of the least-squares problem whose solution is a Newton step."""
        corrections = Z @ self.correction.astype(Z.dtype) + self.intercept
        outputs = likelihood.start + Z @ self.learned.astype(Z.dtype) + corrections
        curvature = likelihood.curvature(outputs, rows.Y)
        steps = likelihood.gradient(outputs, rows.Y) / curvature[:, None]
        return corrections - steps, rows.weights * curvature

    def moments(self, likelihood: Likelihood, rows: Dataset, dtype: np.dtype) -> Moments:
        """Of that problem, packed."""

        def of(tile: Dataset) -> Moments:
            Z = self.features(tile.X, dtype)
            return packed_moments(tile.X, Z, *self.working(likelihood, Z, tile))

        return reduce(merged, (of(rows[i : i + TILE_ROWS]) for i in range(0, len(rows), TILE_ROWS)))

    def solved(self, moments: Moments, penalty: float) -> "Linear":
        correction = solve(moments, penalty)
        intercept = moments.y_mean - moments.z_mean @ correction
        return replace(self, correction=correction, intercept=intercept)


@dataclass(frozen=True, eq=False)
class Solution:
    """`outputs`, `leverages` and `losses` are of the rows `held`, each as if it were unseen.

    `row_weight` is what an average row weighs in the moments.
    """

    linear: Linear
    moments: Moments
    penalty: float
    row_weight: float
    held: Dataset
    outputs: np.ndarray
    leverages: np.ndarray
    losses: np.ndarray


def summing_dtype(linear: Linear) -> np.dtype:
    """Members are corrected only a little, so float32 serves, at twice the speed."""
    curves = linear.rule.curves
    return FLOAT32 if curves and len(curves.tables) > 1 else FLOAT64


def choose_penalty(
    linear: Linear,
    likelihood: Likelihood,
    training: Dataset,
    held: Dataset,
    rows_per_group: float,
    leaves_one_out: bool,
    usual: float | None = None,
) -> Solution:
    """The penalty with the least loss on `held`, which has moved no node.

    With `leaves_one_out` those rows join the solve, and each is predicted from all the others.
    A `usual` penalty yields only to a clear lead.
    """
    dtype, is_learned = summing_dtype(linear), linear.rule.curves is not None
    rows = (held + training if leaves_one_out else training)[:SOLVED_ROWS]
    held = held[: max(256, min(SOLVED_ROWS // 4, 2**20 // linear.learned.shape[1]))]
    Z, tamed = linear.features(held.X), likelihood.tamed(held.Y)
    offsets = likelihood.start + Z @ linear.learned
    # The features of a row have norm 1, so these run from no effect on the solve to all of it.
    grid = np.logspace(1, -12 if dtype == FLOAT64 else -6, 40) * rows.weights.sum()
    penalties = np.append([] if usual is None else usual, grid)
    n_steps = 1 if is_learned else likelihood.steps_from_scratch
    for step in range(n_steps):
        moments = linear.moments(likelihood, rows, dtype).unpacked()
        if 0 < step < n_steps - 1:  # nothing is chosen or reported, so no path is needed
            linear = linear.solved(moments, float(penalties[0]))
            continue
        path, working = PenaltyPath(moments, Z), linear.working(likelihood, Z, held)
        found = (
            path.left_out(p, *working) if leaves_one_out else path.predictions(p) for p in penalties
        )
        losses = np.array([likelihood.loss(offsets + means, tamed) for means, _ in found])
        losses *= held.weights / held.weights.mean()
        if rows_per_group > 1:
            best = _safest(losses, len(held) / rows_per_group)
        else:
            best = _best(losses, penalties, usual is not None, is_learned)
        linear = linear.solved(moments, penalty := float(penalties[best]))
        # As rows get separated, leaving one out seems to cost ever less. So the choice of the
        # first step, where it is exact, stands.
        penalties = penalties[[best]]
    means, leverages = (
        path.left_out(penalty, *working) if leaves_one_out else path.predictions(penalty)
    )
    weight = moments.weight / len(rows)
    of_held = offsets + means, leverages * weight, losses[best]
    return Solution(linear, moments, penalty, weight, held, *of_held)


def _best(losses: np.ndarray, penalties: np.ndarray, has_usual: bool, is_learned: bool) -> int:
    gains = losses[0] - losses
    merits = gains.mean(axis=1)
    if has_usual or is_learned:
        # The lead, in standard errors. A marginal likelihood is steadier than a few errors are,
        # and a smaller penalty is the riskier.
        leads = np.where((penalties > penalties[0]) | is_learned, 0.5, 2.0)
        # Where a few rows hold most of the loss, even a vast gain is within its standard error.
        doubts = np.minimum(leads * gains.std(axis=1) / gains.shape[1] ** 0.5, losses[0].mean() / 2)
        merits[merits < doubts] = -np.inf
    return int(np.nanargmax(merits))


def _safest(losses: np.ndarray, n_groups: float) -> int:
    """The first penalty within one standard error of the best. A group's rows err together."""
    excess = losses - losses[np.nanargmin(losses.mean(axis=1))]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / n_groups**0.5))
