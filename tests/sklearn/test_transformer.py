import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from scipy import stats
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from srff_dask import SrffError, make_rule
from srff_dask.sklearn import SphericalRadialFeatures
from tests.support import normal_rows

X = normal_rows(120, 3)


def sampler(**options):
    return SphericalRadialFeatures(**{"n_components": 32, "random_state": 0} | options)


def kernel(estimator, rows):
    Z = estimator.transform(rows)
    return Z @ Z.T


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize(("dim", "gamma"), [(2, 0.1), (2, 5), (4, 3), (16, 0.03), (16, 0.3)])
def test_is_no_worse_than_rbfsampler_on_new_rows_from_wide_kernels_to_narrow(dim, gamma):
    train, test = normal_rows(500, dim), normal_rows(200, dim, seed=1)

    def error(kind):
        fits = (kind(gamma=gamma, random_state=seed).fit(train) for seed in range(3))
        return sum(np.linalg.norm(kernel(f, test) - rbf_kernel(test, gamma=gamma)) for f in fits)

    assert error(SphericalRadialFeatures) < 1.02 * error(RBFSampler)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_few_columns_are_unbiased(width):
    rows = np.array([[0.0, 0.0], [1.0, 0.7]])
    fits = (sampler(gamma=0.5, n_components=width, random_state=s).fit(rows) for s in range(400))
    estimates = np.array([kernel(fit, rows)[0] for fit in fits])
    bias = estimates.mean(axis=0) - rbf_kernel(rows, gamma=0.5)[0]
    assert (abs(bias) < 4 * stats.sem(estimates) + 1e-12).all()


def test_an_odd_width_has_the_kernel_of_the_even_width_below():
    odd, even = (sampler(n_components=width).fit(X) for width in (33, 32))
    assert odd.transform(X).shape[1] == len(odd.get_feature_names_out()) == 33
    np.testing.assert_allclose(kernel(odd, X), kernel(even, X), atol=1e-14)


def test_gamma_zero_is_the_constant_kernel():
    np.testing.assert_allclose(kernel(sampler(gamma=0).fit(X), X.astype("f4")), 1, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, da.from_array])
def test_gamma_scale_uses_the_variance_of_all_the_data(form):
    rows = np.maximum(normal_rows(9000, 3) + np.linspace(-3, 50, 9000)[:, None], 0)
    fitted = sampler(gamma="scale", n_components=2).fit(form(rows))
    assert fitted.rule_.gamma == pytest.approx(1 / (3 * rows.var()), rel=1e-12)
    assert sampler(gamma="scale").fit(form(np.full((7, 3), 0.1))).rule_.gamma == pytest.approx(1)


def test_random_state_has_scikit_learns_meaning():
    shared = np.random.RandomState(5)
    states = 5, shared, shared, None, None
    first, same, *others = (sampler(random_state=state).fit(X).rule_ for state in states)
    assert first == same and len({first, *others}) == 4


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8", "?"])
@pytest.mark.parametrize("width", [1, 5, 6])
def test_lazy_output_equals_eager_and_has_rbfsamplers_dtype(dtype, width):
    rows = X.astype(dtype)
    fitted = sampler(n_components=width).fit(rows)
    with dask.config.set(scheduler=refuse):
        lazy = fitted.transform(da.from_array(rows, chunks=((50, 0, 70), 2)))
    eager, computed = fitted.transform(rows), lazy.compute()
    assert lazy.dtype == computed.dtype == eager.dtype == RBFSampler().fit_transform(rows).dtype
    assert lazy.shape == eager.shape == (len(X), width)
    np.testing.assert_allclose(computed, eager, atol=1e-6)


def test_the_rule_does_not_depend_on_order_repeats_or_container():
    rows = normal_rows(5000, 3)
    shuffled = np.random.default_rng(0).permutation(np.vstack([rows, rows[:999]]))
    forms = rows, shuffled, da.from_array(rows, chunks=(700, 2)), zarr.array(rows)
    assert len({sampler().fit(form).rule_ for form in forms}) == 1


def test_a_dask_frame_keeps_its_names_and_stays_lazy():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    lazy = dd.from_pandas(frame, npartitions=3)
    fitted = sampler(n_components=33).fit(lazy)
    assert list(fitted.feature_names_in_) == ["a", "b", "c"]
    with dask.config.set(scheduler=refuse):
        Z = fitted.transform(lazy[lazy.a > 0])
    np.testing.assert_allclose(Z.compute(), fitted.transform(frame[frame.a > 0]), atol=1e-14)
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(lazy[["b", "a", "c"]])
    with pytest.raises(ValueError, match="has 2 features"):
        sampler().fit(X).transform(da.zeros((4, 2)))


def test_wide_sparse_input_is_never_made_dense():
    rows = scipy.sparse.random_array((3000, 100_000), density=1e-4, format="csr", rng=0)
    tracemalloc.start()
    try:
        fitted = sampler(gamma=0.05).fit(rows)
        estimate = kernel(fitted, rows[:100])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6  # 250 dense rows
    assert abs(estimate - rbf_kernel(rows[:100], gamma=0.05)).mean() < 0.1


def test_a_grid_search_finds_the_bandwidth():
    pipeline = Pipeline([("features", sampler(n_components=64)), ("ridge", Ridge(1e-3))])
    search = GridSearchCV(pipeline, {"features__gamma": [0, 0.2, 100]}, cv=2)
    assert search.fit(X, np.sin(X[:, 0])).best_params_ == {"features__gamma": 0.2}


def test_a_ready_rule_is_used_without_reading_the_data():
    rule = make_rule(3, 20)
    with dask.config.set(scheduler=refuse):
        fitted = sampler(rule=rule).fit(da.from_array(X))
    np.testing.assert_array_equal(fitted.transform(X), rule.transform(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"gamma": bad}, "gamma must") for bad in (-1, np.nan, "auto", None, [1, 2])),
        ({"n_components": 0}, "n_components must"),
        ({"effort": "great"}, "effort must"),
        ({"rule": "rule.npz"}, "rule must"),
        ({"rule": make_rule(2, 8)}, "rule is for 2"),
        ({"rule": make_rule(3, 80, method="sr-okq-mc")}, "negative weights"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(SrffError, match=message):
        sampler(**options).fit(X)
