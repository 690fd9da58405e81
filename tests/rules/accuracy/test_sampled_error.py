import dataclasses
from itertools import product

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse

from srff_dask import SrffWarning, kernel_error, make_rule
from srff_dask.dataset.rows import as_rows
from srff_dask.rules.accuracy import sampled as error_design
from tests.support import dense_kernel, dense_relative_error, normal_rows

SEEDS = range(200)


def sorted_classes(n_rows, shares, spread):
    rng = np.random.default_rng(1)
    labels = np.sort(rng.choice(len(shares), n_rows, p=shares))
    return spread * rng.standard_normal((len(shares), 3))[labels] + normal_rows(n_rows, 3)


N_ROWS = 1600
CASES = {
    "sorted": (sorted_classes(N_ROWS, [0.5, 0.3, 0.15, 0.04, 0.01], spread=3), 2.0),
    "clustered": (sorted_classes(N_ROWS, [1 / 30] * 30, spread=20), 2.0),
    "heavy-tailed": (np.random.default_rng(2).standard_t(2, (N_ROWS, 3)), 4.0),
    "narrow": (normal_rows(N_ROWS, 3), 0.03),
}
# Limits under which these few rows are sampled as a long input, or one costly to read, would be.
LIMITS = {
    "every row": {},
    "single rows": {"_FIRST_ROWS": 512},
    "segments": {
        "_FIRST_ROWS": 512,
        "_FIRST_BYTES": 1,
        "_FIRST_DISTINCT_ROWS": 1,
        "_FIRST_SEGMENTS": 16,
    },
}


@pytest.fixture(params=LIMITS)
def as_sampled(request, monkeypatch):
    for name, value in LIMITS[request.param].items():
        monkeypatch.setattr(error_design, name, value)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        is_cut = request.param == "segments"
        yield lambda X: as_rows(da.from_array(X, chunks=(20, -1)) if is_cut else X)


# Segments differ from single rows only where the order of the rows means something.
@pytest.mark.parametrize(
    ("as_sampled", "case"),
    [
        *product(["every row", "single rows"], CASES),
        ("segments", "sorted"),
        ("segments", "clustered"),
    ],
    indirect=["as_sampled"],
)
def test_intervals_cover_the_truth(case, as_sampled):
    X, sigma = CASES[case]
    rule, rows = make_rule(3, 24, sigma=sigma), as_sampled(X)
    truth = dense_relative_error(X, rule)
    # Too few pairs for an exact run, which would always cover.
    options = {"rtol": 0.2, "max_pairs": N_ROWS**2 // 2}
    errors = [kernel_error(rows, rule, seed=seed, **options) for seed in SEEDS]
    estimates = np.array([error.relative for error in errors])
    low, high = np.array([error.interval for error in errors]).T
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert np.all((low >= 0.7999 * estimates) & (high <= 1.2001 * estimates))
    assert estimates.mean() == pytest.approx(truth, rel=0.03)


def test_the_narrow_case_is_mostly_diagonal():
    assert (dense_kernel(*CASES["narrow"]) ** 2).sum() < 1.1 * N_ROWS


@pytest.mark.filterwarnings("ignore::srff_dask.SrffWarning")
def test_one_round_is_unbiased_on_sorted_rows_in_uneven_blocks(as_sampled):
    X, sigma = CASES["sorted"]
    rule = make_rule(3, 24, sigma=sigma)
    rule = dataclasses.replace(rule, weights=rule.weights * np.resize([2, 2, -1], 12))
    features = da.from_array(rule.transform(X), chunks=((0, *[5, 0, 35] * 40), -1))
    rows, features = as_sampled(X), as_rows(features)
    options = {"features": features, "rtol": 0.9, "max_pairs": 8192}
    squares = [kernel_error(rows, rule, seed=seed, **options).frobenius ** 2 for seed in range(60)]
    truth = (dense_relative_error(X, rule) * np.linalg.norm(dense_kernel(X, sigma))) ** 2
    assert abs(np.mean(squares) - truth) < 3.5 * np.std(squares) / np.sqrt(60) < 0.15 * truth


def test_an_error_that_lies_on_the_diagonal(as_sampled):
    # With K = I and K̂ = 0, off-diagonal pairs show nothing.
    X = 100.0 * np.arange(N_ROWS)[:, None]
    error = kernel_error(as_sampled(X), features=np.zeros((N_ROWS, 1)), sigma=1.0, rtol=0.2)
    assert error.n_pairs < N_ROWS**2 / 2
    assert (error.frobenius, error.relative, error.max_abs) == pytest.approx((N_ROWS**0.5, 1, 1))


def test_a_billion_sorted_rows_are_barely_read():
    # Repeating every row equally often leaves the relative error as it is.
    base, sigma = sorted_classes(1000, [0.4, 0.3, 0.3], spread=1), 2.0
    rule, blocks_read = make_rule(3, 24, sigma=sigma), []

    def block(block_id=None):
        blocks_read.append(block_id[0])
        return np.broadcast_to(base[block_id[0] // 10], (10**5, 3))

    X = da.map_blocks(block, chunks=((10**5,) * 10**4, (3,)), meta=np.empty((0, 0)))
    error = kernel_error(X, rule, rtol=0.2)
    assert error.converged and error.n_rows == 10**9
    assert error.relative == pytest.approx(dense_relative_error(base, rule), rel=0.2)
    assert 0 < len(blocks_read) < 1000


def test_the_reading_budget_ends_sampling(monkeypatch):
    monkeypatch.setattr("srff_dask.rules.accuracy.error._SAMPLING_BYTES", 2**27)
    monkeypatch.setattr(error_design, "_FIRST_ROWS", 2048)
    blocks_read = []

    def block(block_id=None):
        blocks_read.append(block_id[0])
        return np.broadcast_to(float(block_id[0] % 7), (2**17, 1))

    X = da.map_blocks(block, chunks=((2**17,) * 2000, (1,)), meta=np.empty((0, 0)))
    with pytest.warns(SrffWarning, match="budget"):
        assert not kernel_error(X, make_rule(1, 4), rtol=0.001).converged
    assert len(blocks_read) * 2**20 <= 2**27


def test_an_unmet_rtol_is_reported():
    X, sigma = CASES["sorted"]
    with pytest.warns(SrffWarning, match=r"rtol=0.001.*lies between.*max_pairs"):
        error = kernel_error(X, make_rule(3, 24, sigma=sigma), rtol=0.001, max_pairs=500_000)
    assert not error.converged and error.n_pairs <= 500_000
    assert error.interval[0] < error.relative < error.interval[1]


@pytest.mark.parametrize(("n_rows", "rtol"), [(1, 0.1), (2, 0.1), (300, 0.1), (1500, 1e-5)])
def test_all_pairs_are_taken_when_that_is_cheaper(n_rows, rtol):
    X, rule = normal_rows(n_rows, 3), make_rule(3, 24)
    error = kernel_error(X, rule, rtol=rtol)
    low, high = error.interval
    assert low <= dense_relative_error(X, rule) <= high < low + 1e-8
    assert error.converged and error.n_pairs == n_rows * (n_rows + 1) // 2


def test_perfect_features_converge_at_zero():
    error = kernel_error(np.ones((3000, 2)), features=np.ones((3000, 1)), sigma=1.0, rtol=0.01)
    assert error.converged and error.relative == 0 and error.n_pairs < 10**6


def test_the_seed_alone_decides_the_sample(capsys):
    X, sigma = CASES["sorted"]
    rule = make_rule(3, 24, sigma=sigma)
    error = kernel_error(X, rule, rtol=0.1, seed=3, progress=True)
    assert f"{error.n_pairs:,} of {error.n_pairs:,} pairs" in capsys.readouterr().err
    assert {type(value) for value in (*error.interval, error.relative, error.max_abs)} == {float}
    assert (type(error.n_pairs), type(error.converged)) == (int, bool)
    assert kernel_error(X, rule, rtol=0.1, seed=4).relative != error.relative
    with dask.config.set(num_workers=3):
        for form in scipy.sparse.csr_array(X), X + 1e5, da.from_array(X, chunks=100):
            again = kernel_error(form, rule, rtol=0.1, seed=3)
            assert again.interval == pytest.approx(error.interval, rel=1e-8)
