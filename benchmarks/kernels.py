"""Tuned rules for the other kernels on unseen rows, beside plain draws and Nystroem."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.gaussian_process.kernels import Matern, RationalQuadratic
from sklearn.metrics.pairwise import laplacian_kernel

import srff_dask as srff
from benchmarks.accuracy import PEER_SEEDS, error_of, standardised_split
from benchmarks.measure import parser, print_table

COLUMNS = 512
DATA = "powerplant", "letter", "usps"
# The least gain over plain draws on each of those, where one is promised.
FLOORS = {
    ("matern", 0.5): (6, 3.5, 2.5),
    ("matern", 1.5): (20, 6, 3),
    ("matern", 2.5): (30, 7, 2.8),
    ("rational-quadratic", 1.0): (None, None, None),
    ("laplacian", None): (9, 4.5, None),
}


def formula(rule: srff.Rule) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    if rule.kernel == "laplacian":
        return lambda A, B: laplacian_kernel(A, B, gamma=rule.gamma)
    if rule.kernel == "matern":
        return Matern(rule.sigma, nu=rule.nu)
    return RationalQuadratic(rule.sigma, alpha=rule.nu)


def nystroem_error(train: np.ndarray, test: np.ndarray, rule: srff.Rule, seed: int) -> float:
    """scikit-learn's class would call these kernels once for each pair."""
    kernel = formula(rule)
    landmarks = np.random.default_rng(seed).permutation(train)[: rule.n_features]
    values, vectors = np.linalg.eigh(kernel(landmarks, landmarks))
    features = kernel(test, landmarks) @ (vectors / np.sqrt(np.maximum(values, 1e-12)))
    return srff.kernel_error(test, rule, features=features).relative


def rows(quick: bool) -> Iterator[list[str]]:
    for place, name in enumerate(DATA[: 1 if quick else None]):
        train, test = standardised_split(name)
        for (kernel, nu), floors in list(FLOORS.items())[: 1 if quick else None]:
            options, start = {"kernel": kernel, "nu": nu}, time.process_time()
            rule = srff.fit_rule(train, COLUMNS, effort="quick" if quick else "normal", **options)
            seconds = time.process_time() - start
            sizes = rule.dim, COLUMNS, rule.sigma
            draws = [srff.make_rule(*sizes, "rff", seed=seed, **options) for seed in PEER_SEEDS]
            errors = [
                np.median([error_of(draw, test) for draw in draws]),
                error_of(srff.make_rule(*sizes, **options), test),
                error_of(rule, test),
                np.median([nystroem_error(train, test, rule, seed) for seed in PEER_SEEDS]),
            ]
            figures = f"{errors[0] / errors[2]:.1f}", floors[place] or "", f"{seconds:.0f}"
            yield [name, f"{kernel} {nu or ''}", *(f"{e:.1e}" for e in errors), *figures]


def main() -> None:
    warnings.simplefilter("ignore", srff.SrffWarning)
    header = ["Data", "Kernel", "rff", "make_rule", "Tuned", "Nystroem"]
    header += ["Gain on rff", "At least", "Fit, CPU s"]
    print_table(header, rows(parser(__doc__).parse_args().quick))


if __name__ == "__main__":
    main()
