"""Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber), as a peer with Nystroem's methods.

It is a Nyström approximation whose landmarks are drawn one at a time, each in proportion to the
diagonal of the kernel matrix that the earlier ones leave unexplained.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.metrics.pairwise import rbf_kernel

# What is left below this is rounding error, and a pivot there would divide by it.
_EXPLAINED = 1e-13


@dataclass
class PivotedCholesky:
    gamma: float
    n_components: int
    random_state: int

    def fit(self, X: np.ndarray) -> "PivotedCholesky":
        rng, pivots = np.random.default_rng(self.random_state), []
        factor, unexplained = np.zeros((self.n_components, len(X))), np.ones(len(X))
        while len(pivots) < self.n_components and unexplained.any():
            done, pivot = len(pivots), rng.choice(len(X), p=unexplained / unexplained.sum())
            column = np.exp(-self.gamma * ((X - X[pivot]) ** 2).sum(axis=1))
            column -= factor[:done, pivot] @ factor[:done]
            factor[done] = column / np.sqrt(column[pivot])
            unexplained -= factor[done] ** 2
            unexplained[unexplained < _EXPLAINED] = 0
            pivots.append(pivot)
        self.landmarks, self.triangle = X[pivots], factor[: len(pivots), pivots].T
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        kernel = rbf_kernel(self.landmarks, X, gamma=self.gamma)
        features = solve_triangular(self.triangle, kernel, lower=True).T
        return np.pad(features, [(0, 0), (0, self.n_components - len(self.landmarks))])
