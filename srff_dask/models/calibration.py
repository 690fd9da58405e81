"""Noise levels and class probabilities, fitted to predictions for rows that were left out."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

# 95% of a normal law lie within this many deviations.
LEVEL, NORMAL_QUANTILE = 0.95, 1.959964
# A variance from n rows is itself in doubt. This over n is about what Student's t adds for it.
_FEW_ROWS = 2.5
# Scores estimate probabilities but stray below zero, so their logarithm starts from here.
_FAINT_SCORE = 0.01
# With no rows, probabilities are the scores themselves. This is the spread of that belief.
_PLAIN_LINK, _LINK_SPREAD = np.array([0.0, 1.0, 0.0]), np.array([10.0, 1.0, 0.5])


def noise_variances(errors: np.ndarray, leverages: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """s² for each target, where a new observation has a variance of s² · (1 + leverage).

    It is the mean square, moved only as far as it takes for 95% intervals to cover 95% of these
    rows within a standard error. Errors with heavy tails need that.
    """
    squares = errors**2 / (1 + leverages)[:, None]
    count = weights.sum() ** 2 / (weights**2).sum()
    slack = np.sqrt(LEVEL * (1 - LEVEL) / count)
    levels = np.clip(LEVEL * (1 + 1 / count) + np.array([-slack, slack]), 0, 1)
    bounds = np.array(
        [
            np.quantile(column, levels, weights=weights, method="inverted_cdf")
            for column in squares.T
        ]
    )
    means = np.average(squares, axis=0, weights=weights) * (1 + _FEW_ROWS / count)
    # Where nearly all errors are nothing, the quantile is no guide to the others.
    return np.clip(means, *np.maximum(bounds.T / NORMAL_QUANTILE**2, means * 1e-4))


def probabilities(link: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """From the ridge scores of one-hot targets, and each class's share of the rows."""
    return np.exp(log_softmax(_terms(scores, shares) @ link, axis=1))


def fit_link(
    scores: np.ndarray, Y: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The weights of the score, its logarithm and the class's share in a softmax."""
    terms, weights = _terms(scores, shares), weights / weights.mean()
    # As in Platt's scaling, rows that are all told apart still leave the doubt of one more.
    wanted = (Y * len(Y) + shares) / (len(Y) + 1) * weights[:, None]

    def loss(link: np.ndarray) -> tuple[float, np.ndarray]:
        logs, offsets = log_softmax(terms @ link, axis=1), (link - _PLAIN_LINK) / _LINK_SPREAD
        by_logits = np.exp(logs) * weights[:, None] - wanted
        gradient = np.tensordot(by_logits, terms, 2) + offsets / _LINK_SPREAD
        return offsets @ offsets / 2 - np.vdot(wanted, logs), gradient

    bounds = [(0, None), (0, None), (None, None)]
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return minimize(loss, _PLAIN_LINK, jac=True, bounds=bounds, options=options).x


def _terms(scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    shares = np.maximum(shares, 1e-12)
    floors = np.minimum(_FAINT_SCORE, shares)
    logs = np.log((scores + np.sqrt(scores**2 + floors**2)) / 2 + 1e-300)
    return np.stack([scores, logs, np.broadcast_to(np.log(shares), scores.shape)], axis=2)
