import tracemalloc
from functools import reduce

import dask
import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof
from hypothesis import given
from hypothesis import strategies as st

from srff_dask import SrffError, make_rule
from srff_dask.dataset.examples import Examples
from srff_dask.dataset.rows import Rows
from srff_dask.models.passes import Passes, _fold_moments
from srff_dask.rules.learning.linear import Batch, merged
from srff_dask.rules.rule import feature_map
from srff_dask.sklearn import FourierRidge
from tests.support import normal_rows

N = 9000
cuts = st.lists(st.integers(0, N), max_size=5)


def copied(block, first_row):
    return np.array(block, dtype=np.float64)


def sum_moments(X, y, weights, features, n_folds=1):
    def problem(rows, first_row):
        return features(rows.X, first_row), rows.Y, rows.weights

    return Passes(Examples(Rows(X), y, weights)).moments(problem, n_folds)


def chunked(values, edges=()):
    return da.from_array(values, chunks=(tuple(np.diff([0, *sorted(edges), len(values)])), -1))


@pytest.mark.parametrize("n_folds", [1, 5])
@given(x_cuts=cuts, y_cuts=cuts, weight_cuts=cuts, n_zeros=st.integers(0, N - 10))
def test_equals_numpy_for_any_chunking(n_folds, x_cuts, y_cuts, weight_cuts, n_zeros):
    Z, y = np.sort(normal_rows(N, 5), axis=0), np.sort(normal_rows(N, 2, seed=1), axis=0)
    weights = np.random.default_rng(2).uniform(size=N)
    weights[:n_zeros] = 0
    arrays = chunked(Z, x_cuts), chunked(y, y_cuts), chunked(weights[:, None], weight_cuts)
    found = reduce(merged, sum_moments(*arrays, copied, n_folds=n_folds))
    assert found.weight == pytest.approx(weights.sum())
    both = np.hstack([Z, y])
    means = np.average(both, axis=0, weights=weights)
    np.testing.assert_allclose([*found.z_mean, *found.y_mean], means, atol=1e-13)
    centred = np.cov(both.T, aweights=weights, ddof=0) * weights.sum()
    for moments, sums in ((found, centred), (found.about_origin(), both.T * weights @ both)):
        np.testing.assert_allclose(np.hstack([moments.zz, moments.zy]), sums[:5], rtol=1e-10)
        np.testing.assert_allclose(moments.yy, sums.diagonal()[5:], rtol=1e-10)


def test_offsets_cost_no_digits_of_the_sums():
    Z, y = normal_rows(N, 3), normal_rows(N, 1, seed=1)
    (plain,) = sum_moments(chunked(Z), chunked(y), None, copied)
    (offset,) = sum_moments(chunked(Z + 1e8), chunked(y + 1e9), None, copied)
    for name in ("zz", "zy", "yy"):
        np.testing.assert_allclose(getattr(offset, name), getattr(plain, name), atol=1e-3)


@pytest.mark.parametrize("period", [2, 5, 10])
def test_folds_are_alike_for_sorted_and_periodic_rows(period):
    Z, y = np.linspace(0, 1, N)[:, None], np.eye(period)[np.arange(N) % period]
    folds = sum_moments(chunked(Z), chunked(y), None, copied, n_folds=5)
    np.testing.assert_allclose([fold.weight for fold in folds], [N / 5] * 5, rtol=0.01)
    np.testing.assert_allclose([fold.z_mean for fold in folds], 0.5, rtol=0.01)
    np.testing.assert_allclose([fold.y_mean for fold in folds], 1 / period, rtol=0.05)


def test_a_bad_row_keeps_its_number_inside_a_fold():
    def features(block, first_row):
        return feature_map(make_rule(2, 4))(block, block.dtype, first_row)

    X = normal_rows(N, 2)
    X[7001, 1] = np.nan
    with pytest.raises(SrffError, match="row 7001, column 1 is NaN"):
        sum_moments(chunked(X), chunked(np.ones((N, 1))), None, features, n_folds=5)


def test_memory_does_not_grow_with_the_rows():
    def widened(block, first_row):
        return np.repeat(block, 48, axis=1)

    def peak(n_rows):
        X = da.random.default_rng(0).normal(size=(n_rows, 1), chunks=(20_000, 1))
        tracemalloc.start()
        try:
            with dask.config.set(num_workers=1):
                assert sum_moments(X, X, None, widened)[0].weight == n_rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1_500_000) < 1.5 * peak(260_000)


@pytest.mark.parametrize(
    ("target", "weight", "message"),
    [
        (np.nan, 1, "in y, row 7000, column 0 is NaN"),
        (1, -1, "sample_weight of row 7000 is -1"),
        (1, np.inf, "sample_weight, row 7000, column 0 is infinite"),
        (1, 0, "every sample_weight is zero"),
    ],
)
def test_bad_targets_and_weights_are_named(target, weight, message):
    y, weights = np.ones((N, 1)), np.zeros((N, 1))
    y[7000], weights[7000] = target, weight
    with pytest.raises(SrffError, match=message):
        FourierRidge(n_components=2, gamma=1).fit(
            chunked(normal_rows(N, 2)), chunked(y), chunked(weights)[:, 0]
        )


def test_workers_hold_one_triangle_and_know_its_size():
    Z = normal_rows(N, 64)
    rows = Batch(Z, Z[:, :1], np.ones(N))
    folds = _fold_moments(lambda own, _: (own.X.copy(), own.Y, own.weights), 2, rows, 0)
    triangles = 2 * 8 * 64 * 65 // 2
    assert triangles < sizeof(folds) < 1.2 * triangles
