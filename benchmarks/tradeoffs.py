"""What a tuned rule buys, against the other methods at equal columns and at equal time.

Errors are of float64 features. Times are of float32 ones, in which the peers are fastest.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import RidgeClassifierCV, RidgeCV
from sklearn.metrics.pairwise import rbf_kernel
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.datasets import TEST_ROWS, paper_set
from benchmarks.measure import best_seconds, parser, print_table

CASES = [("powerplant", 0.4, 512), ("letter", 1.0, 512), ("usps", 11.31, 1024)]
TIMED_ROWS, TIMINGS = 4096, 7
RIDGE_ROWS, RIDGES = 6000, np.logspace(-6, 0, 7)
GP_ROWS, GP_NOISE = 1500, 0.05
HEADER = [
    "Method", "Columns", "µs a row", "Kernel error", "Moved", "Spread", "Spectral",
    "Ridge score", "GP mean", "GP variance",
]  # fmt: skip

Transform = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    sigma: float

    @property
    def train(self) -> np.ndarray:
        return self.X[TEST_ROWS:]

    def kernel(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return rbf_kernel(A, B, gamma=0.5 / self.sigma**2)

    def peer(self, kind: Any, width: int, dtype: type) -> Transform:
        peer = kind(gamma=0.5 / self.sigma**2, n_components=width, random_state=0)
        return peer.fit(self.train.astype(dtype)).transform

    def microseconds(self, transform: Transform) -> float:
        work = partial(transform, self.X[:TIMED_ROWS].astype(np.float32))
        return 1e6 * best_seconds(work, TIMINGS, time.process_time) / TIMED_ROWS

    def scores(self, transform: Transform) -> list[str]:
        test = self.X[:TEST_ROWS]
        centre = test.mean(axis=0)
        inputs = test, test + test.std(axis=0), centre + 1.5 * (test - centre)
        errors = [
            srff.kernel_error(rows, sigma=self.sigma, features=transform(rows)).relative
            for rows in inputs
        ]
        spectral = srff.spectral_deviation(test, sigma=self.sigma, features=transform(test))
        mean, variance = self.posterior(lambda A, B: transform(A) @ transform(B).T)
        exact_mean, exact_variance = self.exact_posterior
        gp_errors = (
            np.linalg.norm(mean - exact_mean) / np.linalg.norm(exact_mean),
            np.mean(abs(variance / exact_variance - 1)),
        )
        return [
            *(f"{error:.1e}" for error in (*errors, spectral.deviation)),
            f"{self.ridge_score(transform):.3f}",
            *(f"{error:.1e}" for error in gp_errors),
        ]

    def ridge_score(self, transform: Transform) -> float:
        """R² or accuracy, with the ridge chosen by leave-one-out."""
        model = (RidgeCV if self.y.dtype.kind == "f" else RidgeClassifierCV)(alphas=RIDGES)
        model.fit(transform(self.train[:RIDGE_ROWS]), self.y[TEST_ROWS:][:RIDGE_ROWS])
        return model.score(transform(self.X[:TEST_ROWS]), self.y[:TEST_ROWS])

    @cached_property
    def exact_posterior(self) -> tuple[np.ndarray, np.ndarray]:
        return self.posterior(self.kernel)

    def posterior(self, kernel: Callable[..., np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Latent means and variances. The prior variance is 1 for all, which helps Nystroem."""
        train, y = self.train[:GP_ROWS], self.y[TEST_ROWS:][:GP_ROWS]
        targets = y[:, None] if y.dtype.kind == "f" else y[:, None] == np.unique(y)
        cross = kernel(train, self.X[:TEST_ROWS])
        solved = cho_solve(cho_factor(kernel(train, train) + GP_NOISE * np.eye(GP_ROWS)), cross)
        return solved.T @ (targets - targets.mean(axis=0)), 1 - (solved * cross).sum(axis=0)


def rows_for(problem: Problem, width: int, effort: str) -> Iterator[list[Any]]:
    dim, sigma = problem.X.shape[1], problem.sigma
    rules = {
        "Tuned": srff.fit_rule(problem.train, width, sigma, effort=effort),
        "SR-OMC": srff.make_rule(dim, width, sigma),
    }
    if dim >= 256:
        rules["SR-SORF"] = srff.make_rule(dim, width, sigma, "sr-sorf")
    times = {name: problem.microseconds(rule.transform) for name, rule in rules.items()}
    for name, rule in rules.items():
        yield [name, width, f"{times[name]:.2f}", *problem.scores(rule.transform)]
    for equal_time in (False, True):
        for kind in (RBFSampler, Nystroem):
            # Narrow the peer for as long as it stays at least as slow as the tuned rule.
            columns, spent = width, problem.microseconds(problem.peer(kind, width, np.float32))
            while equal_time and columns > 8:
                fewer = columns * 7 // 8
                less = problem.microseconds(problem.peer(kind, fewer, np.float32))
                if less < times["Tuned"]:
                    break
                columns, spent = fewer, less
            name = kind.__name__ + ", equal time" * equal_time
            scores = problem.scores(problem.peer(kind, columns, np.float64))
            yield [name, columns, f"{spent:.2f}", *scores]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    with threadpool_limits(1):
        for name, sigma, width in [("powerplant", 1.41, 32)] if quick else CASES:
            print(f"\n{name}, σ = {sigma}")
            problem = Problem(*paper_set(name), sigma)
            print_table(HEADER, rows_for(problem, width, "quick" if quick else "normal"))


if __name__ == "__main__":
    main()
