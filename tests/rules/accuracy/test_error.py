import dataclasses
import json
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

from srff_dask import SrffError, SrffWarning, kernel_error, make_rule
from srff_dask.rules.accuracy import exact as exact_error
from srff_dask.rules.accuracy.exact import plan_groups
from tests.support import dense_features, dense_kernel, dense_relative_error, normal_rows

X = normal_rows(700, 3)
RULE = make_rule(3, 48, sigma=1.5)


def planned(X):
    return plan_groups(X.shape[0], 8 * X.shape[1], 8 * (X.shape[1] + RULE.n_features))


def assert_equals_dense(error, K, approximation, rel=1e-10):
    difference = K - approximation
    norm = np.linalg.norm(difference)
    assert error.frobenius == pytest.approx(norm, rel=rel, abs=1e-15)
    assert error.relative == pytest.approx(norm / np.linalg.norm(K), rel=rel, abs=1e-15)
    assert error.max_abs == pytest.approx(abs(difference).max(), rel=rel, abs=1e-15)
    assert (error.n_rows, error.n_pairs) == (len(K), len(K) * (len(K) + 1) // 2)
    assert error.interval is None and error.converged


def dense_pair(X, rule):
    Z = dense_features(X, rule)
    return dense_kernel(X / rule.scale, rule.sigma), (Z * rule.signs) @ Z.T


def chunked(values, cuts, columns=-1):
    edges = [0, *sorted(cut % (len(values) + 1) for cut in cuts), len(values)]
    return da.from_array(values, chunks=(tuple(np.diff(edges).tolist()), columns))


CUTS = st.lists(st.integers(0, 2000), max_size=8)


@given(st.integers(1, 300), CUTS, CUTS, st.sampled_from([1, 2, -1]), st.integers(12, 20))
def test_any_chunking_and_memory_equal_numpy(n_rows, cuts, feature_cuts, columns, log_memory):
    rows = X[:n_rows]
    lazy, features = chunked(rows, cuts, columns), chunked(RULE.transform(rows), feature_cuts, 20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact_error, "_WORKING_BYTES", 2**log_memory)
        assert_equals_dense(kernel_error(lazy, RULE), *dense_pair(rows, RULE))
        assert_equals_dense(kernel_error(lazy, RULE, features=features), *dense_pair(rows, RULE))


def test_bands_of_several_tiles(monkeypatch):
    monkeypatch.setattr(exact_error, "TILE_ROWS", 16)
    monkeypatch.setattr(exact_error, "TILE_COLUMNS", 48)
    with dask.config.set(num_workers=1):
        assert len(planned(X)[0][0]) > 2 * 48
        assert_equals_dense(kernel_error(X, RULE), *dense_pair(X, RULE))


def test_signed_weights():
    rule = dataclasses.replace(RULE, weights=RULE.weights * np.resize([2, 2, -1], 24))
    assert_equals_dense(kernel_error(X, rule), *dense_pair(X, rule))
    assert_equals_dense(kernel_error(X, rule, features=rule.transform(X)), *dense_pair(X, rule))
    other = RULE.transform(X)[:, :40]
    K = dense_kernel(X, rule.sigma)
    assert_equals_dense(kernel_error(X, rule, features=other), K, other @ other.T)


def test_length_scales():
    rule = dataclasses.replace(RULE, scale=np.array([0.5, 1.0, 7.0]))
    assert_equals_dense(kernel_error(X, rule), *dense_pair(X, rule))


def test_tiny_errors_keep_their_digits():
    rows, rule = X[:, :1], make_rule(1, 8, sigma=6.0, radial_nodes=4)
    error = kernel_error(rows, rule)
    assert 1e-13 < error.relative < 1e-9
    assert_equals_dense(error, *dense_pair(rows, rule), rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "sigma"),
    [(X + 1e6, 1.5), (np.linspace(500, 501, 513, dtype=np.float32)[:, None], 0.1)],
)
def test_an_offset_changes_nothing(rows, sigma):
    rule = make_rule(rows.shape[1], 12, sigma=sigma)
    centred = rows.astype(np.float64) - rows[0]
    assert_equals_dense(kernel_error(rows, rule), *dense_pair(centred, rule), rel=1e-7)


def test_features_of_other_libraries(tmp_path):
    from sklearn.kernel_approximation import Nystroem, RBFSampler

    K = dense_kernel(X, 2.0)
    for peer in RBFSampler, Nystroem:
        Z = peer(gamma=0.125, n_components=33, random_state=0).fit_transform(X).astype(np.float32)
        approximation = Z.astype(np.float64) @ Z.T
        stored = zarr.create_array(tmp_path / peer.__name__, data=Z, chunks=(90, 20))
        assert_equals_dense(kernel_error(X, features=stored, sigma=2.0), K, approximation)
        sparse = scipy.sparse.csr_array(Z)
        assert_equals_dense(kernel_error(X, features=sparse, gamma=0.125), K, approximation)


def test_sparse_rows_stay_sparse():
    dim = 100_000
    rows = scipy.sparse.random_array((600, dim), density=2e-4, rng=0, format="csr")
    rule = make_rule(dim, 8, sigma=3.0, method="rff")
    kernel_error(rows[:5], rule)
    tracemalloc.start()
    error = kernel_error(rows, rule)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gram = (rows @ rows.T).toarray()
    K = np.exp((gram - gram.diagonal() / 2 - gram.diagonal()[:, None] / 2) / 9)
    Z = rule.transform(rows)
    assert_equals_dense(error, K, Z @ Z.T)
    assert peak < 600 * dim * 8 / 10


def test_neither_kernel_nor_features_are_held_whole(monkeypatch):
    monkeypatch.setattr(exact_error, "_WORKING_BYTES", 2**21)
    rows, rule = normal_rows(6000, 3), make_rule(3, 480)
    features = da.from_array(rows, chunks=(100, 3)).map_blocks(
        rule.transform, chunks=(100, 480), meta=np.empty((0, 0))
    )
    kernel_error(rows[:5], rule)
    with dask.config.set(num_workers=1):
        tracemalloc.start()
        kernel_error(rows, rule, features=features)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < features.nbytes * 0.7


def test_tasks_do_not_follow_the_input_blocks():
    coarse, fine = (da.zeros((20_000, 3), chunks=(rows, 3)) for rows in (20_000, 10))
    plans = [planned(rows) for rows in (coarse, fine)]
    assert plans[0] == plans[1]


def test_on_worker_processes(client):
    lazy = da.from_array(X, chunks=(90, 3))
    assert_equals_dense(kernel_error(lazy, RULE), *dense_pair(X, RULE))
    rows = normal_rows(3000, 3)
    low, high = kernel_error(rows, RULE, features=RULE.transform(rows), rtol=0.1).interval
    assert low < dense_relative_error(rows, RULE) < high


def test_columns_are_matched_by_name():
    import pandas as pd

    rule = dataclasses.replace(RULE, columns=("a", "b", "c"))
    frame = pd.DataFrame(X, columns=rule.columns)[["c", "a", "b"]].copy()
    assert_equals_dense(kernel_error(frame, rule), *dense_pair(X, rule))
    frame.loc[650, "c"] = np.nan
    with pytest.raises(SrffError, match="row 650, column 'c' is NaN"):
        kernel_error(frame, rule)


@pytest.mark.parametrize("form", [np.asarray, lambda values: da.from_array(values, chunks=100)])
@pytest.mark.parametrize("options", [{}, {"rtol": 0.1}])
def test_bad_values_are_named(form, options):
    rows, features = X.copy(), RULE.transform(X)
    rows[612, 2], features[599, 7] = np.nan, np.inf
    with pytest.raises(SrffError, match=r"^row 612, column 2 is NaN"):
        kernel_error(form(rows), RULE, **options)
    with pytest.raises(SrffError, match="in the features: row 599, column 7 is infinite"):
        kernel_error(X, RULE, features=form(features), **options)
    rows[612, 2] = 1e305
    with pytest.raises(SrffError, match="row 612 is too large"):
        kernel_error(form(rows), RULE, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to measure"),
        ({"sigma": 1.0}, "nothing to measure"),
        ({"features": X}, "give sigma or gamma"),
        ({"rule": RULE, "sigma": 1.0}, "already sets the bandwidth"),
        ({"rule": X}, "rule must come from"),
        ({"rule": make_rule(2, 8)}, "has 3 columns"),
        ({"features": X, "sigma": 1.0, "gamma": 1.0}, "only one"),
        ({"features": X, "sigma": -1.0}, "sigma must be"),
        ({"features": X[1:], "sigma": 1.0}, "699 rows, but the input has 700"),
        ({"features": X[0], "sigma": 1.0}, "in the features: .* 2-D"),
        ({"features": X * 1e100, "sigma": 1.0}, "overflow"),
        ({"features": X * 1e100, "sigma": 1.0, "rtol": 0.1}, "overflow"),
        ({"rule": RULE, "rtol": 0}, "rtol must be"),
        ({"rule": RULE, "rtol": 2}, "fraction below 1"),
        ({"rule": RULE, "rtol": 0.1, "seed": -1}, "seed must be"),
        ({"rule": RULE, "rtol": 0.1, "max_pairs": 10}, "max_pairs must be"),
        ({"rule": RULE, "max_pairs": 10**6}, "give rtol too"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(SrffError, match=message):
        kernel_error(X, **arguments)


def test_a_run_of_hours_warns_before_it_reads():
    def unreadable(block):
        raise AssertionError("the input was read")

    rows = da.zeros((10**8, 3), chunks=(10**6, 3)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with warnings.catch_warnings(), pytest.raises(SrffWarning, match=r"hours.*rtol"):
        warnings.simplefilter("error", SrffWarning)
        kernel_error(rows, RULE)


def test_auto_samples_only_a_long_input():
    assert kernel_error(X, RULE, rtol="auto") == kernel_error(X, RULE)
    found = kernel_error(normal_rows(100_000, 3), RULE, rtol="auto")
    assert found.converged and found.interval and found.n_pairs < 100_000**2 / 20


def test_progress_and_a_plain_report(capsys):
    error = kernel_error(X, RULE, progress=True)
    assert "245,350 of 245,350 pairs" in capsys.readouterr().err
    assert json.loads(json.dumps(dataclasses.asdict(error)))["relative"] == error.relative
