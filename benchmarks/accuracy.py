"""The kernel error of fitted rules on rows that they never saw, beside the other methods."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem, RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.datasets import SYNTHETIC, TEST_ROWS, paper_set
from benchmarks.measure import parser, print_table
from benchmarks.pivoted_cholesky import PivotedCholesky

CEILINGS = [
    ("powerplant", 1.41, 128, 2e-4),
    ("powerplant", 0.4, 512, 1.5e-3),
    ("letter", 1.0, 512, 2e-3),
    ("usps", 11.31, 1024, 2.2e-2),
    ("mnist5k", 10.58, 1568, 6e-3),
]
MOST_SECONDS = 30
WIDTHS = 512, 1024, 2048, 4096
SWEEP_COLUMNS, SWEEP_TRAIN_ROWS, SWEEP_TEST_ROWS = 256, 2000, 1000
PEER_SEEDS = 1, 2, 3


def standardised_split(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit on, and those to measure on."""
    X = paper_set(name)[0]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X[TEST_ROWS:], X[:TEST_ROWS]


def error_of(rule: srff.Rule, X: np.ndarray) -> float:
    return srff.kernel_error(X, rule).relative


def peer_error(peer: Any, train: np.ndarray, test: np.ndarray, rule: srff.Rule, seed: int) -> float:
    fitted = peer(gamma=rule.gamma, n_components=rule.n_features, random_state=seed).fit(train)
    return srff.kernel_error(test, rule, features=fitted.transform(test)).relative


def ceiling_rows(quick: bool) -> Iterator[list[str]]:
    for name, sigma, width, ceiling in CEILINGS[: 1 if quick else None]:
        X = paper_set(name)[0]
        train, test = X[TEST_ROWS:], X[:TEST_ROWS]
        start = time.process_time()
        rule = srff.fit_rule(train, width, sigma, effort="quick" if quick else "normal")
        seconds = time.process_time() - start
        errors = [
            peer_error(RBFSampler, train, test, rule, 0),
            error_of(srff.make_rule(X.shape[1], width, sigma), test),
            error_of(rule, test),
            rule.validation_error,
            ceiling,
            peer_error(Nystroem, train, test, rule, 0),
            peer_error(PivotedCholesky, train, test, rule, 0),
        ]
        yield [f"{name}, {sigma}, {width}", *(f"{e:.1e}" for e in errors), f"{seconds:.0f}"]


def width_rows(quick: bool) -> Iterator[list[str]]:
    X, last = paper_set("letter")[0], np.nan
    train, test = X[TEST_ROWS:], X[:TEST_ROWS]
    for width in (64,) if quick else WIDTHS:
        rule = srff.fit_rule(train, width, 1.0)
        error, peer = error_of(rule, test), peer_error(Nystroem, train, test, rule, 0)
        yield [f"{width:,}", f"{error:.1e}", f"{error / last:.2f}", f"{peer:.1e}"]
        last = error


def sweep_rows(quick: bool) -> Iterator[list[str]]:
    for name, generate in list(SYNTHETIC.items())[: 1 if quick else None]:
        X = generate(np.random.default_rng(0), SWEEP_TRAIN_ROWS + SWEEP_TEST_ROWS)
        train, test = X[:SWEEP_TRAIN_ROWS], X[SWEEP_TRAIN_ROWS:]
        median = srff.fit_rule(train, 2, method="rff").sigma
        for multiple in (1,) if quick else (0.1, 0.3, 1, 10):
            rule = srff.fit_rule(train, SWEEP_COLUMNS, multiple * median)
            sampler, nystroem = (
                np.median([peer_error(peer, train, test, rule, seed) for seed in PEER_SEEDS])
                for peer in (RBFSampler, Nystroem)
            )
            orf, *papers = (
                named_error(method, train, test, rule) for method in ("orf", "sr-omc", "sr-okq-omc")
            )
            ours = error_of(rule, test)
            errors = sampler, orf, min(papers), ours, nystroem
            gain = f"{min(sampler, orf, *papers) / ours:.2f}"
            yield [f"{name}, {X.shape[1]}", f"{multiple:g}", *(f"{e:.1e}" for e in errors), gain]


def named_error(method: str, train: np.ndarray, test: np.ndarray, like: srff.Rule) -> float:
    rules = (
        srff.fit_rule(train, like.n_features, like.sigma, method=method, seed=seed)
        for seed in PEER_SEEDS
    )
    return float(np.median([error_of(rule, test) for rule in rules]))


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore", srff.SrffWarning)
    with threadpool_limits(1):
        header = ["Data, σ, columns", "RBFSampler", "SR-OMC", "Tuned", "Its own estimate"]
        header += [
            "Ceiling",
            "Nystroem",
            "Pivoted Cholesky",
            f"Fit, CPU s (at most {MOST_SECONDS})",
        ]
        print_table(header, ceiling_rows(quick))
        header = ["Letter, columns", "Tuned", "Of the last (at most 0.67)", "Nystroem"]
        print_table(header, width_rows(quick))
        header = ["Data, d", "σ / median", "RBFSampler", "ORF", "Paper's best", "Fitted"]
        header += ["Nystroem", "Gain on the best Fourier peer (at least 1, within seed noise)"]
        print_table(header, sweep_rows(quick))


if __name__ == "__main__":
    main()
