import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from srff_dask import SrffError, featurize, load_rule, make_rule
from srff_dask.errors import METHODS, PAPER_METHODS
from tests.support import dense_kernel, normal_rows


def kernel(rule, X):
    Z = rule.transform(X)
    return (Z * rule.signs) @ Z.T


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bandwidth", [{"gamma": 0.5}, {"sigma": 1.0}])
def test_no_factor_of_two_is_lost(method, bandwidth):
    rule = make_rule(1, 4098 if method == "ssr" else 4096, method=method, **bandwidth)
    np.testing.assert_allclose(kernel(rule, [[0.0], [1.0]])[0], [1, np.exp(-0.5)], atol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_approximates_the_kernel_and_follows_its_seed(method):
    X, width = normal_rows(40, 3), 1202 if method == "ssr" else 1200
    rule = make_rule(3, width, 2.5, method, seed=1)
    assert abs(kernel(rule, X) - dense_kernel(X, 2.5)).mean() < 0.03
    assert rule.weights.sum() == pytest.approx(1)
    assert rule == make_rule(3, width, 2.5, method, seed=1) != make_rule(3, width, 2.5, method)


def test_a_rule_does_not_depend_on_the_number_of_blas_threads():
    rules = set()
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            rules |= {make_rule(300, 1000), make_rule(8, 1024, method="sr-okq-omc")}
    assert len(rules) == 2


@given(dim=st.integers(1, 60), n_nodes=st.integers(1, 150))
def test_the_default_method_takes_any_even_width(dim, n_nodes):
    rule = make_rule(dim, 2 * n_nodes)
    assert rule.nodes.shape == (n_nodes, dim) and (rule.signs == 1).all()
    assert rule.weights.sum() == pytest.approx(1)
    if n_nodes >= dim:
        np.testing.assert_allclose(rule.nodes.T * rule.weights @ rule.nodes, np.eye(dim), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@given(dim=st.integers(1, 12), width=st.integers(1, 120))
def test_a_refused_width_names_the_nearest_that_work(method, dim, width):
    def works(n_features):
        try:
            return make_rule(dim, n_features, method=method).n_features == n_features
        except SrffError:
            return False

    if not works(width):
        with pytest.raises(SrffError) as refusal:
            make_rule(dim, width, method=method)
        named = [int(n) for n in re.findall(r"\d+", str(refusal.value).partition("; use")[2])]
        start = named[0] if named[0] < width else 1
        assert [n for n in range(start, named[-1] + 1) if works(n)] == named


@pytest.mark.parametrize("method", ["sr-mc", "sr-omc", "sr-okq-omc", "sr-sorf", "orf", "qmc"])
def test_a_few_directions_in_many_dimensions_take_little_memory(method):
    make_rule(2, 8, method=method)  # its imports are not what is measured
    tracemalloc.start()
    try:
        nodes = make_rule(10_000, 8, method=method).nodes
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    np.testing.assert_allclose(np.linalg.norm(nodes, axis=1), 100, rtol=0.05)


@pytest.mark.parametrize("method", ["sr-somc", "sr-okq-somc"])
def test_folding_gives_the_same_kernel_at_half_the_width(method):
    X, whole = normal_rows(20, 4), make_rule(4, 192, 2.0, method, 2)
    folded = make_rule(4, 96, 2.0, method, 2, folded=True)
    np.testing.assert_allclose(kernel(folded, X), kernel(whole, X), atol=1e-8)


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("width", [64, 250, 2048])
def test_one_column_reaches_as_far_as_its_width_allows(method, width):
    t = np.linspace(0, width / 5, 200)[:, None]
    found = kernel(make_rule(1, width, method=method), t)
    np.testing.assert_allclose(found, dense_kernel(t, 1.0), rtol=0, atol=1e-4)
    np.testing.assert_allclose(found[0, t[:, 0] < 4], np.exp(-(t[t < 4] ** 2) / 2), atol=1e-12)


def test_a_store_with_the_earlier_rule_for_one_column_resumes_with_its_own_rule(tmp_path):
    t, store = np.arange(20.0)[:, None], tmp_path / "z.zarr"
    earlier = make_rule(1, 128, radial_nodes=32)  # what the default was
    featurize(t[:10], earlier, store)
    with pytest.raises(SrffError, match="pass the store's own rule"):
        featurize(t, store=store, n_features=128, sigma=1.0)
    np.testing.assert_allclose(featurize(t, load_rule(store), store), earlier.transform(t))


def test_options_reach_the_rule():
    radii = np.linalg.norm(make_rule(4, 100, radial_nodes=5).nodes, axis=1)
    assert len(np.unique(radii.round(9))) == 5
    options = {}, {"okq_bandwidth": 0.5}, {"okq_ridge": 0.1}
    assert len({make_rule(4, 100, method="sr-okq-mc", **option) for option in options}) == 3
    assert make_rule(np.int64(4), np.int32(8), gamma=np.float32(2)).sigma == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"sigma": bad}, "sigma must") for bad in (0, -1, np.nan, np.inf, "1", True, 1e-200)),
        ({"gamma": 0}, "gamma must"),
        ({"sigma": 1.0, "gamma": 0.5}, "only one"),
        ({"sigma": "median"}, "fit_rule"),
        ({"gamma": "scale"}, "fit_rule"),
        *(({"method": name}, "fit_rule") for name in ("auto", "pca")),
        ({"dim": 0}, "dim must"),
        ({"n_features": 8.0}, "n_features must"),
        ({"n_features": 7}, "use 6 or 8"),
        ({"seed": -1}, "seed must"),
        ({"method": "omc"}, "sr-omc"),
        ({"radial_nodes": 0}, "radial_nodes must"),
        ({"radial_nodes": 20}, "use 40"),
        ({"method": "rff", "radial_nodes": 2}, "no radial rule"),
        ({"folded": True}, "can be folded"),
        ({"method": "sr-okq-mc", "n_features": 10**6}, "at most 8,192"),
        ({"n_features": 10**7}, "from 1 to 1,048,576"),
        ({"dim": 10**6, "n_features": 10**5}, "400 GB; lower n_features"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(SrffError, match=message):
        make_rule(**{"dim": 3, "n_features": 24} | options)
