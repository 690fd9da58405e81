"""How good predictions are, beside a constant guess, from sums that add up over blocks."""

import numpy as np

from srff_dask.models.calibration import NORMAL_QUANTILE

# A class that the model has never seen counts as this likely.
_LEAST_PROBABILITY = 1e-15


def score_sums(
    outputs: np.ndarray, truth: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """From a predictor's outputs, and the targets' columns or else the classes' positions."""
    return (_class_sums if truth.ndim == 1 else _regression_sums)(outputs, truth, weights, guess)


def scores_of(sums: np.ndarray) -> dict[str, float]:
    return _class_scores(sums) if sums.ndim == 1 else _regression_scores(sums)


def _regression_sums(
    outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """`outputs` are the means, then the deviations. A row of sums for each target."""
    means, deviations = np.hsplit(outputs, 2)
    errors, plain = Y - means, Y - guess
    terms = [errors**2, abs(errors), abs(errors) <= NORMAL_QUANTILE * deviations, plain**2, plain]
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
    terms = []
    for guess in chances, np.broadcast_to(shares, chances.shape):
        given = np.where(codes < 0, 0, guess[np.arange(len(codes)), codes])
        terms += [guess.argmax(axis=1) == codes, -np.log(np.maximum(given, _LEAST_PROBABILITY))]
    return np.array([len(codes), weights.sum(), *(weights @ term for term in terms)])


def _class_scores(sums: np.ndarray) -> dict[str, float]:
    names = "accuracy", "log_loss", "constant_accuracy", "constant_log_loss"
    return {"n_rows": int(sums[0])} | dict(zip(names, (sums[2:] / sums[1]).tolist(), strict=True))
