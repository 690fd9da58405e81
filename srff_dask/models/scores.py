"""This module scores predictions beside a constant guess, from sums that add up over blocks.

The rows are dealt into folds, each with sums of its own. The standard error of every score is
then the jackknife's: the scatter of that score as one fold after another is left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit, xlogy

from srff_dask.io.columns import name_of
from srff_dask.models.noise import NORMAL_QUANTILE
from srff_dask.models.prediction import Predictor
from srff_dask.rules.learning.linear import Batch

STANDARD_ERROR = "_standard_error"
# A plot shows the coverage of the central intervals of these widths.
WIDTHS = np.array([0.2, 0.4, 0.6, 0.8, 0.9, 0.95])

# No class counts as less likely than this.
_LEAST_PROBABILITY = 1e-15
# With this many folds, a standard error is right to about a tenth of itself.
_FOLDS = 64
# To save memory, many classes get fewer folds, so that folds × classes stays within this,
_FOLDS_TIMES_CLASSES = 1024
# but never fewer than this.
_FEWEST_FOLDS = 16
# The AUC ranks rows by asinh(log odds − the constant guess's log odds), cut into `_BINS` bins
# between ± `_BINNED_RANGE`. That is right to about three decimals.
_BINS, _BINNED_RANGE = 128, 3.5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`HeldOut` holds the targets of the rows behind a model's validation, and its outputs.

    `coverage` has the share of the rows whose first target lies in the central interval of each of
    the `WIDTHS`. It is None for classes.
    """

    truth: np.ndarray
    outputs: np.ndarray
    coverage: np.ndarray | None
    scores: dict[str, float]


def held_out(
    predictor: Predictor, classes: np.ndarray | None, rows: Batch, units: np.ndarray
) -> HeldOut | None:
    """Score the predictor on these rows, if there are any. `units` is as in `score_sums`."""
    if not len(rows):
        return None
    guess, coverage = predictor.guess, None
    if (noise := predictor.noise) is None:
        outputs, truth = predictor.outputs(rows.X), rows.Y[:, 0].astype(int)
    else:
        truth, exposure = np.hsplit(rows.Y, [len(guess)])
        estimate = predictor.estimate(rows.X, exposure if exposure.size else None)
        outputs = np.hstack([estimate.means, noise.deviations(estimate)])
        ends = noise.quantiles(estimate, np.r_[1 - WIDTHS, 1 + WIDTHS] / 2)[:, 0]
        low, high = np.hsplit(ends, 2)
        is_within = (low <= truth[:, :1]) & (truth[:, :1] <= high)
        coverage = np.average(is_within, axis=0, weights=rows.weights)
        guess = guess * exposure if exposure.size else guess
    sums = score_sums(outputs, truth, rows.weights, guess, units)
    return HeldOut(truth, outputs, coverage, scores_of(sums, predictor.task, classes))


def score_sums(
    outputs: np.ndarray,
    truth: np.ndarray,
    weights: np.ndarray,
    guess: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """Return the sums for `scores_of`. Those of several blocks of rows may be added.

    Args:
        outputs: the probability of each class; or the mean of each target, then its deviation.
        truth: each row's position among the classes, or −1; or the targets' columns.
        guess: the constant prediction.
        units: a whole number for each row, which rows share only if they err together.
    """
    if truth.ndim == 1:
        return _class_sums(outputs, truth, weights, guess, units)
    means, deviations = np.hsplit(outputs, 2)
    errors, guess_errors = truth - means, truth - guess
    terms = [np.ones_like(errors), errors**2, abs(errors)]
    terms += abs(errors) <= NORMAL_QUANTILE * deviations, guess_errors**2, guess_errors
    terms += _deviance(truth, means), _deviance(truth, guess)
    # The shape is (folds, targets, 9): the number of rows, and then the weighted sum of each term.
    sums = np.zeros((_FOLDS, truth.shape[1], 1 + len(terms)))
    rows = np.stack([terms[0], *(weights[:, None] * term for term in terms)], axis=2)
    np.add.at(sums, units % _FOLDS, rows)
    return sums


def _deviance(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return Poisson's deviance. It means nothing for other targets, which do not report it."""
    counts, means = np.maximum(counts, 0), np.maximum(means, 1e-100)
    return 2 * (xlogy(counts, counts / means) - counts + means)


def _class_sums(
    chances: np.ndarray,
    codes: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """Return sums of shape (folds, classes + 1, terms), with unknown labels in the last class.

    `chances` are the predicted probabilities, `codes` the true classes, and `shares` the constant
    guess. The terms of a class are, in order: its number of rows; their weight; the weight that the
    model gets right, and its log loss; the same two for the guess; the weight that is predicted to
    be this class; and two histograms for the AUC.
    """
    n_rows, n_classes = chances.shape
    n_folds = int(np.clip(_FOLDS_TIMES_CLASSES // n_classes, _FEWEST_FOLDS, _FOLDS))
    folds, terms = units % n_folds, [np.ones(n_rows), weights]
    for guess in chances, np.broadcast_to(shares, chances.shape):
        given = np.maximum(guess[np.arange(n_rows), codes], _LEAST_PROBABILITY)
        terms += weights * (guess.argmax(axis=1) == codes), -weights * np.log(given)
    sums = np.zeros((n_folds, n_classes + 1, len(terms) + 1 + 2 * _BINS))
    np.add.at(sums[..., : len(terms)], (folds, codes), np.column_stack(terms))
    np.add.at(sums[..., len(terms)], (folds, chances.argmax(axis=1)), weights)
    # Each class has a histogram of the other classes' rows, and then one of its own rows.
    odds = logit(chances) - logit(shares.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    bins = ((np.arcsinh(odds) / _BINNED_RANGE + 1) * _BINS / 2).clip(0, _BINS - 1).astype(int)
    each = np.arange(n_classes)
    places = folds[:, None], each, bins + _BINS * (codes[:, None] == each)
    np.add.at(sums[..., -2 * _BINS :], places, weights[:, None])
    return sums


def scores_of(sums: np.ndarray, task: str, classes: np.ndarray | None) -> dict[str, float]:
    """Return each score that the rows define, with its standard error, and the counts of rows."""
    total, folds = sums.sum(axis=0), sums[sums[..., 0].any(axis=1)]
    # The first replicate has all rows, and each of the others lacks one fold.
    replicates = np.concatenate([total[None], total - folds])
    with np.errstate(divide="ignore", invalid="ignore"):
        if classes is None:
            found, n_rows, n_unknown = _regression_scores(replicates, task), total[0, 0], 0
        else:
            found, n_rows = _class_scores(replicates, classes), total[:, 0].sum()
            n_unknown = int(total[-1, 0])
    scores: dict[str, float] = {"n_rows": int(n_rows)}
    for name, values in found.items():
        if np.isfinite(values[0]):
            scores[name], others = float(values[0]), values[1:][np.isfinite(values[1:])]
            if len(others) > 1:
                scores[name + STANDARD_ERROR] = float(others.std() * (len(others) - 1) ** 0.5)
    return scores | ({"n_unknown_labels": n_unknown} if n_unknown else {})


def _regression_scores(sums: np.ndarray, task: str) -> dict[str, np.ndarray]:
    """Return each score of each replicate, averaged over the targets.

    `sums` has shape (replicates, targets, terms), with the terms of `score_sums`.
    """
    squares, sizes, covered, guess_squares, guess_errors, *deviances = (
        sums[..., 2:] / sums[..., 1:2]
    ).T
    variances = guess_squares - guess_errors**2
    variances[variances <= 1e-12 * guess_squares] = np.nan
    scores = {
        "rmse": np.sqrt(squares.mean(axis=0)),
        "mae": sizes.mean(axis=0),
        "coverage": covered.mean(axis=0),
        "constant_rmse": np.sqrt(guess_squares.mean(axis=0)),
        "r2": 1 - (squares / variances).mean(axis=0),
    }
    if task == "counts":
        scores |= {"deviance": deviances[0][0], "constant_deviance": deviances[1][0]}
    return scores


def _class_scores(sums: np.ndarray, classes: np.ndarray) -> dict[str, np.ndarray]:
    """Return each score of each replicate, from `_class_sums` with replicates in place of folds.

    A label that the model does not know is a mistake, but has no log loss. The AUC is the mean
    over the classes of each one's against the rest.
    """
    known, total = sums[:, :-1], sums[..., 1].sum(axis=1)
    _, weight, right, loss, guess_right, guess_loss, predicted = known[..., : -2 * _BINS].T
    others, own = known[..., -2 * _BINS : -_BINS], known[..., -_BINS:]
    pairs = own.sum(axis=2) * others.sum(axis=2)
    aucs = (own * (others.cumsum(axis=2) - others / 2)).sum(axis=2) / pairs
    scores = {
        "accuracy": right.sum(axis=0) / total,
        "log_loss": loss.sum(axis=0) / weight.sum(axis=0),
        "constant_accuracy": guess_right.sum(axis=0) / total,
        "constant_log_loss": guess_loss.sum(axis=0) / weight.sum(axis=0),
        "auc": np.nansum(aucs, axis=1) / (pairs > 0).sum(axis=1),
    }
    for i, label in enumerate(map(name_of, classes.tolist())):
        scores[f"recall_{label}"] = right[i] / weight[i]
        scores[f"precision_{label}"] = right[i] / predicted[i]
    return scores
