"""Whether columns go together as they did, whatever their units and their own shapes.

Each cell becomes the normal score of its bin, and rows are whitened, so that a row which breaks a
tight relation stands out. The mean of each product of two whitened columns is then tested. So
is that of each column's residual, which shows a shift that its neighbours did not follow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.measuring.drift.column_tests import normal_scores, sum_p_values

_MOST_COLUMNS = 128
# Keeps the whitening finite where one column decides another.
_RIDGE = 0.02
_CLIP = 4.0


@dataclass(frozen=True, eq=False)
class Relations:
    """`scores` has a row for each of the `related` columns, with a number for each bin."""

    related: np.ndarray
    scores: np.ndarray
    whitening: np.ndarray

    def sums(self, places: np.ndarray) -> np.ndarray:
        """Shape (3, columns, columns + 1): of the products and, last, of the residuals; then of
        their squares, and of their cubes.
        """
        if not len(self.related):
            return np.zeros((3, 0, 1))
        points = self.scores[np.arange(len(self.related)), places[:, self.related]]
        white = points @ self.whitening
        residuals = white @ (self.whitening / np.linalg.norm(self.whitening, axis=0))
        white, residuals = white.clip(-_CLIP, _CLIP), residuals.clip(-_CLIP, _CLIP)
        return np.array(
            [
                np.column_stack([whites.T @ whites, own.sum(axis=0)])
                for whites, own in zip(_powers(white), _powers(residuals), strict=True)
            ]
        )


def _powers(values: np.ndarray) -> tuple[np.ndarray, ...]:
    squares = values * values
    return values, squares, squares * values


def relations_for(places: np.ndarray, columns: Any) -> Relations:
    """From the bins of some rows, of shape (rows, all columns)."""
    related = np.array(columns if 2 <= len(columns) <= _MOST_COLUMNS else [], int)
    if not len(related):
        return Relations(related, np.zeros((0, 0)), np.zeros((0, 0)))
    counts = np.array([np.bincount(column, minlength=256) for column in places[:, related].T])
    scores = normal_scores(counts)
    scores -= (scores * counts).sum(axis=1, keepdims=True) / len(places)
    scores /= np.sqrt((scores**2 * counts).sum(axis=1, keepdims=True) / len(places)).clip(0.3)
    points = scores[np.arange(len(related)), places[:, related]]
    values, vectors = np.linalg.eigh(points.T @ points / len(points))
    return Relations(related, scores, vectors / np.sqrt(values.clip(0) + _RIDGE) @ vectors.T)


def relations_p_value(x: np.ndarray, y: np.ndarray, n: int, m: int) -> float | None:
    """From both sides' sums. The pairs and the residuals each have half of the level."""
    if not x.size:
        return None
    pairs, residuals = np.triu_indices(x.shape[1]), (slice(None), -1)
    families = (sum_p_values(y[0][at], (x + y)[:, *at], n, m) for at in (pairs, residuals))
    return min(1.0, *(2 * float(p_values.min()) * len(p_values) for p_values in families))
