"""How much each input column moves a model's predictions."""

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.sincos import write_cos_sin
from srff_dask.fitting.learning.waves import slopes_by_phase
from srff_dask.rule import Rule, encoding_of, feature_map

_ROWS = 512
# Shuffling costs a prediction for each column, so only those with the steepest slopes get it.
_MOST_SHUFFLED = 64


def importance(rule: Rule, coefficients: np.ndarray, X: Block) -> np.ndarray:
    """Half the mean squared change of the outputs when a column is shuffled, as shares of 1.

    For a small effect that is slope² · variance, which stands in for the columns not shuffled.
    """
    X, rng, origins = X[:_ROWS], np.random.default_rng(0), encoding_of(rule).origins
    count, frequencies = X.shape[0], rule.nodes / (rule.sigma * rule.scale)
    Z, others = feature_map(rule)(X, np.dtype(np.float64)), np.roll(np.arange(count), 1)
    changes = X[others] - X
    # Random signs mix the outputs, so that one product gives the squared slopes of them all.
    slopes = np.empty((count, len(frequencies)))
    slopes_by_phase(
        Z, rng.choice([-1.0, 1.0], (count, coefficients.shape[1])) @ coefficients.T, slopes
    )
    squares = np.einsum("ij,ij->j", (slopes.T @ slopes) @ frequencies, frequencies)
    effects = np.bincount(origins, squares * (changes * changes).mean(axis=0))
    (cosines, sines), turns = np.hsplit(Z, 2), np.empty_like(Z)
    for column in np.argsort(-effects, kind="stable")[:_MOST_SHUFFLED]:
        own = np.flatnonzero(origins == column)
        change = changes[:, own].toarray() if is_sparse(changes) else changes[:, own]
        write_cos_sin(change @ frequencies[:, own].T, np.ones(len(frequencies)), turns)
        c, s = np.hsplit(turns, 2)
        moved = np.hstack([cosines * c - sines * s, sines * c + cosines * s])
        effects[column] = np.sum(((moved - Z) @ coefficients) ** 2)
    return effects / (effects.sum() or 1)
