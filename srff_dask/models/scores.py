"""How good predictions are, beside a constant guess, from sums that add up over blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from srff_dask.models.noise import NORMAL_QUANTILE
from srff_dask.models.prediction import Predictor
from srff_dask.rules.learning.splits import Dataset

# No class counts as less likely than this.
_LEAST_PROBABILITY = 1e-15
# The central intervals whose coverage a plot shows.
WIDTHS = np.array([0.2, 0.4, 0.6, 0.8, 0.9, 0.95])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The rows behind a model's validation: their targets, its outputs, and its scores.

    `coverage` has the share of the first target within each of the `WIDTHS`, unless it is classes.
    """

    truth: np.ndarray
    outputs: np.ndarray
    coverage: np.ndarray | None
    scores: dict[str, float]


def held_out(predictor: Predictor, rows: Dataset) -> HeldOut | None:
    if not len(rows):
        return None
    guess, coverage = predictor.guess, None
    if (noise := predictor.noise) is None:
        outputs, truth = predictor.outputs(rows.X), rows.Y[:, 0].astype(int)
    else:
        truth, exposure = np.hsplit(rows.Y, [len(guess)])
        doubt = predictor.doubt(rows.X, exposure if exposure.size else None)
        outputs = np.hstack([doubt.means, noise.deviations(doubt)])
        ends = noise.quantiles(doubt, np.r_[1 - WIDTHS, 1 + WIDTHS] / 2)[:, 0]
        is_within = np.logical_and(
            *np.hsplit((ends - truth[:, :1]) * np.repeat([-1, 1], len(WIDTHS)) >= 0, 2)
        )
        coverage = np.average(is_within, axis=0, weights=rows.weights)
        guess = guess * exposure if exposure.size else guess
    sums = score_sums(outputs, truth, rows.weights, guess)
    return HeldOut(truth, outputs, coverage, scores_of(sums, predictor.task))


def score_sums(
    outputs: np.ndarray, truth: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """From a predictor's outputs, and the targets' columns or else the classes' positions."""
    return (_class_sums if truth.ndim == 1 else _regression_sums)(outputs, truth, weights, guess)


def scores_of(sums: np.ndarray, task: str) -> dict[str, float]:
    if sums.ndim == 1:
        return _class_scores(sums)
    deviances = zip(
        ("deviance", "constant_deviance"), (sums[0, -2:] / sums[0, 1]).tolist(), strict=True
    )
    return _regression_scores(sums[:, :-2]) | dict(deviances if task == "counts" else ())


def _deviance(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson's. It means nothing for other targets, and is not reported for them."""
    counts, means = np.maximum(counts, 0), np.maximum(means, 1e-100)
    return 2 * (xlogy(counts, counts / means) - counts + means)


def _regression_sums(
    outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """`outputs` are the means, then the deviations. A row of sums for each target."""
    means, deviations = np.hsplit(outputs, 2)
    errors, plain = Y - means, Y - guess
    terms = [errors**2, abs(errors), abs(errors) <= NORMAL_QUANTILE * deviations, plain**2, plain]
    terms += _deviance(Y, means), _deviance(Y, guess + 0 * Y)
    counts = np.full(Y.shape[1], len(Y)), np.full(Y.shape[1], weights.sum())
    return np.column_stack([*counts, *(weights @ term for term in terms)])


def _regression_scores(sums: np.ndarray) -> dict[str, float]:
    """Several targets are averaged."""
    squares, sizes, covered, plain_squares, plain = (sums[:, 2:] / sums[:, 1:2]).T
    variances = plain_squares - plain**2
    scores = {
        "rmse": np.sqrt(squares.mean()),
        "mae": sizes.mean(),
        "coverage": covered.mean(),
        "constant_rmse": np.sqrt(plain_squares.mean()),
    }
    if (variances > 1e-12 * plain_squares).all():
        scores["r2"] = 1 - (squares / variances).mean()
    return {"n_rows": int(sums[0, 0])} | {name: float(value) for name, value in scores.items()}


def _class_sums(
    chances: np.ndarray, codes: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """`codes` are positions among the classes, or −1 for another label."""
    terms, is_known = [], codes >= 0
    for guess in chances, np.broadcast_to(shares, chances.shape):
        given = np.maximum(guess[np.arange(len(codes)), codes], _LEAST_PROBABILITY)
        terms += [guess.argmax(axis=1) == codes, -np.log(given) * is_known]
    totals = len(codes), weights.sum(), weights @ is_known, (~is_known).sum()
    return np.array([*totals, *(weights @ term for term in terms)])


def _class_scores(sums: np.ndarray) -> dict[str, float]:
    """A label that the model does not know is a mistake, but has no log loss."""
    names = "accuracy", "log_loss", "constant_accuracy", "constant_log_loss"
    values = sums[4:] / np.tile(np.maximum(sums[1:3], 1e-300), 2)
    unknown = {"n_unknown_labels": int(sums[3])} if sums[3] else {}
    return {"n_rows": int(sums[0])} | dict(zip(names, values.tolist(), strict=True)) | unknown
