"""How far a model relies on each reading, and so what a gap or a far value in it costs.

Any finite rule recurs and every curve ends, so beyond its data a model knows nothing. A value far
beyond the range of its column therefore counts as a gap. If the model relies on little else, it
returns to the constant guess.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from srff_dask.blocks import GAP, Block, is_sparse
from srff_dask.columns.column import LABEL, LINE
from srff_dask.columns.preparation import Preparation
from srff_dask.learning.solving import FLOAT32, Linear
from srff_dask.rule import encoding_of

# A column with a smaller share in the predictions fades nothing.
_NEGLIGIBLE = 0.01
# Fading starts this many ranges beyond a column's range, or this many length scales of a Gaussian
# process, and is complete at twice that.
_RANGES, _LENGTHS = 0.75, 4.0
# Where this share of the rows had a gap, the noise already includes what that costs.
_USUAL_GAPS = 0.02


class Fade(NamedTuple):
    """Rows as the features may see them; how far each reading is lost; and each row as a whole."""

    rows: Block
    lost: np.ndarray | None
    to_guess: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Reliance:
    """Each array has an entry for each reading, unless it says otherwise.

    Attributes:
        shares: in moving the outputs. They sum to 1.
        reaches: how far beyond its range a reading starts to fade; infinite if it never does.
        gap_variances: shape (readings, outputs), what a gap adds to the outputs' variance.
        has_usual_gaps: whether gaps were common enough to be part of the noise.
        joint_variance: shape (outputs,), what gaps add beyond that if they take all the shares.
        known, known_edges: the labels that were seen, reading after reading.
    """

    shares: np.ndarray
    reaches: np.ndarray
    gap_variances: np.ndarray
    has_usual_gaps: np.ndarray
    joint_variance: np.ndarray
    known: np.ndarray
    known_edges: np.ndarray

    def fade(self, X: Block, box: np.ndarray) -> Fade:
        """`box` has the least and the greatest value of each reading."""
        if is_sparse(X) or not ((box[0] > X) | (box[1] < X)).any():
            return Fade(X, None, None)
        is_kept = (X == GAP) | np.isinf(self.reaches)
        is_idle = self.shares < _NEGLIGIBLE
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            beyond = np.where(is_kept, 0, np.maximum(box[0] - X, X - box[1]))
            lost = np.nan_to_num(beyond / self.reaches - 1).clip(0, 1) * ~is_idle
            rows = np.where(is_kept, X, X.clip(*(box + np.outer([-2, 2], self.reaches))))
        if not lost.any():
            return Fade(rows, None, None)
        return Fade(rows, lost, (lost @ self.shares / self.shares[~is_idle].sum()).clip(0, 1) ** 4)

    def added_variance(self, X: Block, lost: np.ndarray | None) -> np.ndarray:
        """Shape (rows, outputs): from gaps, unseen labels and far values."""
        if is_sparse(X):
            return np.zeros((X.shape[0], len(self.joint_variance)))
        missing = ((X == GAP) & ~self.has_usual_gaps) * 1.0
        for reading in np.flatnonzero(np.diff(self.known_edges)).tolist():
            known = self.known[self.known_edges[reading] : self.known_edges[reading + 1]]
            nearest = known[np.searchsorted(known, X[:, reading]).clip(max=len(known) - 1)]
            missing[:, reading] += (nearest != X[:, reading]) & (X[:, reading] != GAP)
        missing = missing if lost is None else np.maximum(missing, lost)
        return missing @ self.gap_variances + np.outer(
            (missing @ self.shares) ** 2, self.joint_variance
        )


def no_reliance(n_readings: int, n_outputs: int) -> Reliance:
    """Nothing fades, and no gap adds doubt."""
    gaps = np.zeros((n_readings, n_outputs)), np.zeros(n_readings, bool), np.zeros(n_outputs)
    labels = np.zeros(0), np.zeros(n_readings + 1, int)
    return Reliance(np.zeros(n_readings), np.full(n_readings, np.inf), *gaps, *labels)


def measure_reliance(linear: Linear, X: Block, box: np.ndarray, is_exact: bool) -> Reliance:
    """On rows in random order. `is_exact` follows a Gaussian process for as long as that knows."""
    rule, (n_readings, n_outputs) = linear.rule, (X.shape[1], linear.learned.shape[1])
    encoding, nothing = encoding_of(rule), np.zeros(0)
    if not isinstance(preparation := encoding.preparation, Preparation):
        # Too wide to shuffle. A small effect is the slope squared, times the variance.
        changes = X[:512][1:] - X[:512][:-1]
        effects = np.ravel((changes * changes).mean(axis=0)) / rule.scale**2
        return replace(no_reliance(n_readings, n_outputs), shares=_shares(effects))
    rows = X[: int(np.clip(2**14 // n_readings, 16, 2048))]
    outputs = linear(rows, FLOAT32)

    def change(replacement: np.ndarray | float, where: np.ndarray) -> np.ndarray:
        return ((linear(np.where(where, replacement, rows), FLOAT32) - outputs) ** 2).mean(axis=0)

    each, others = np.eye(n_readings, dtype=bool), np.roll(rows, 1, axis=0)
    shares = _shares(np.array([change(others, one).sum() for one in each]))
    singly = np.array([change(GAP, one) for one in each])
    half = np.random.default_rng(0).random(rows.shape) < 0.5
    joint = (change(GAP, half) - (half @ singly).mean(axis=0)) / ((half @ shares) ** 2).mean().clip(
        0.1
    )
    is_usual = (X == GAP).mean(axis=0) >= _USUAL_GAPS
    shapes = np.array(preparation.shapes)
    reaches = _RANGES * np.maximum(box[1] - box[0], 0)
    if rule.curves is None:
        firsts = np.cumsum([0, *encoding.widths])[
            np.searchsorted(preparation.used, preparation.owners)
        ]
        items = np.arange(n_readings) - np.searchsorted(preparation.owners, preparation.owners)
        lengths = _LENGTHS * rule.scale[firsts + items]
        reaches = lengths if is_exact else np.minimum(reaches, lengths)
    known = [np.unique(X[:, i]) if shape == LABEL else nothing for i, shape in enumerate(shapes)]
    return Reliance(
        shares,
        np.where(shapes == LINE, reaches, np.inf),
        singly,
        is_usual,
        joint.clip(0),
        np.concatenate(known),
        np.cumsum([0, *map(len, known)]),
    )


def _shares(effects: np.ndarray) -> np.ndarray:
    return effects / (effects.sum() or 1)
