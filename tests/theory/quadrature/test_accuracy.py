"""Mean kernel errors: against the paper's authors' code, and between our own rules."""

import csv

import numpy as np
import pytest

from srff_dask import make_rule
from srff_dask.compute.threads import one_blas_thread
from tests.support import dense_kernel, normal_rows, paper_data, shared_file


def mean_error(X, sigma, n_features, runs, dtype=np.float64, **options):
    K, errors = dense_kernel(X, sigma).astype(dtype), []
    with one_blas_thread():
        for seed in range(runs):
            rule = make_rule(X.shape[1], n_features, sigma, seed=seed, **options)
            Z = rule.transform(X, dtype)
            difference = Z @ (Z * rule.signs).T
            difference -= K
            errors.append(np.linalg.norm(difference))
    return np.mean(errors) / np.linalg.norm(K)


@pytest.mark.parametrize("name", ["powerplant", "letter", "usps"])
def test_errors_match_the_authors_code(name):
    with shared_file("reference/authors_errors.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["dataset"] == name]
    X, misses = paper_data(name), []
    for row in rows:
        runs = int(row["runs"])
        error = mean_error(
            X[: int(row["rows"])],
            float(row["sigma"]),
            int(row["n_features"]),
            runs,
            np.float32,  # its rounding is under a hundredth of the smallest error here
            method=row["method"],
            radial_nodes=int(row["radial_nodes"]) if row["radial_nodes"] else None,
        )
        if abs(error - float(row["mean"])) > 4 * float(row["sd"]) * np.sqrt(2 / runs):
            misses.append((row, error))
    assert rows and not misses


@pytest.mark.parametrize(
    ("dim", "bases", "shells"), [(2, 3, 2), (3, 1, 1), (4, 1, 2), (4, 4, 2), (7, 2, 2), (16, 1, 1)]
)
@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_a_width_between_whole_bases_is_about_as_good_as_the_one_below(dim, bases, shells, spread):
    X, whole = normal_rows(80, dim) * spread / np.sqrt(dim), dim * bases * shells
    below = mean_error(X, 1.0, 2 * whole, 30)
    for extra in {1, 2, dim * shells // 2, dim * shells - 1}:
        assert mean_error(X, 1.0, 2 * (whole + extra), 30) < 1.3 * below


@pytest.mark.parametrize(
    ("name", "sigma", "n_features"),
    [
        ("usps", 11.31, 512),
        ("usps", 11.31, 1300),
        ("mnist5k", 10.58, 512),
        ("mnist5k", 10.58, 1568),
        ("mnist5k", 10.58, 2048),
    ],
)
def test_hadamard_rotations_are_as_accurate_as_haars(name, sigma, n_features):
    X = paper_data(name)[::10][:400]
    sorf, omc = (
        mean_error(X, sigma, n_features, 6, np.float32, method=m) for m in ("sr-sorf", "sr-omc")
    )
    assert sorf < 1.1 * omc
