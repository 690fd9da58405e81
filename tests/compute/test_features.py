from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from srff_dask import SrffError, make_rule
from srff_dask.compute import features, jit
from srff_dask.rules.rule import feature_map
from tests.support import dense_features, normal_rows

TOLERANCE = {np.float32: 2e-6, np.float64: 1e-14}
both_dtypes = pytest.mark.parametrize("dtype", TOLERANCE)
both_routes = pytest.mark.parametrize("method", ["sr-omc", "sr-sorf"])


def kernel(rule, X):
    Z = rule.transform(X).astype(np.float64)
    return Z @ Z.T


@both_dtypes
@pytest.mark.parametrize(
    ("method", "dim", "n_features", "shells", "n_rows"),
    [
        ("sr-omc", 1, 2, None, 1),
        ("sr-omc", 5, 1030, None, 700),
        ("sr-omc", 100, 64, None, 1100),
        ("ssr", 3, 18, None, 9),
        ("sr-sorf", 1, 2, None, 3),
        ("sr-sorf", 2, 12, None, 17),
        ("sr-sorf", 5, 22, None, 16),
        ("sr-sorf", 16, 900, 3, 300),
        ("sr-sorf", 100, 10, None, 33),
        ("sr-sorf", 256, 1400, 2, 70),
        ("sr-sorf", 784, 1568, None, 35),
        ("sr-sorf", 1024, 2048, None, 35),
        ("sr-sorf", 4096, 70, None, 18),
        ("sr-sorf", 10_000, 40, None, 18),
    ],
)
def test_features_equal_their_definition(dtype, method, dim, n_features, shells, n_rows):
    rule = make_rule(dim, n_features, dim**0.5, method, shells)
    X = normal_rows(n_rows, dim, dtype=dtype)
    Z = rule.transform(X)
    assert Z.dtype == dtype
    np.testing.assert_allclose(Z, dense_features(X, rule), rtol=0, atol=TOLERANCE[dtype])


@given(dim=st.integers(1, 150), n_nodes=st.integers(1, 400), n_rows=st.integers(1, 40))
def test_the_hadamard_route_equals_the_dense_one_at_any_size(dim, n_nodes, n_rows):
    rule, X = make_rule(dim, 2 * n_nodes, dim**0.5, "sr-sorf"), normal_rows(n_rows, dim)
    np.testing.assert_allclose(rule.transform(X), dense_features(X, rule), rtol=0, atol=1e-13)


@both_dtypes
@both_routes
@given(cuts=st.lists(st.integers(0, 300), max_size=5))
def test_a_rows_features_do_not_depend_on_its_block(dtype, method, cuts):
    rule, X = make_rule(6, 1024, 2.0, method), normal_rows(300, 6, dtype=dtype)
    X[::50] += 1e4
    pieces = np.vstack([rule.transform(block) for block in np.split(X, sorted(cuts))])
    np.testing.assert_allclose(pieces, rule.transform(X), atol=max(1e-11, TOLERANCE[dtype]))


@both_dtypes
@both_routes
@pytest.mark.parametrize("dim", [6, 130])
def test_appending_rows_leaves_the_bytes_of_earlier_tiles(dtype, method, dim):
    rule, X = make_rule(dim, 1000, dim**0.5, method), normal_rows(333, dim, dtype=dtype)
    X[5] += 1e4

    def features(rows):
        tiles = feature_map(rule).tiles(rows, np.dtype(dtype), 0, 512)
        return np.vstack([tile.copy() for tile in tiles])

    whole = features(X)
    np.testing.assert_allclose(whole, dense_features(X, rule), atol=max(1e-10, TOLERANCE[dtype]))
    for n_rows in (1, 7, 130, 301):
        np.testing.assert_array_equal(features(X[:n_rows]), whole[:n_rows])


@both_routes
def test_float32_rows_far_from_the_origin_keep_their_kernel(method):
    X = np.linspace(500, 501, 513, dtype=np.float32)[:, None]
    rule = make_rule(1, 128, 0.1, method)
    np.testing.assert_allclose(kernel(rule, X), kernel(rule, X - np.float64(500.5)), atol=1e-6)


@both_routes
def test_float64_rows_offset_by_a_million_keep_their_kernel(method):
    rule, X = make_rule(4, 128, 1.0, method), normal_rows(50, 4)
    np.testing.assert_allclose(kernel(rule, X + 1e6), kernel(rule, X), atol=1e-8)
    Z = rule.transform(X + 1e6, np.float32)
    np.testing.assert_allclose(Z @ Z.T, kernel(rule, X), atol=2e-6)


@both_routes
@pytest.mark.parametrize("unit", [1e-100, 1e-30, 1e-14, 1e14, 1e30, 1e100])
def test_float32_features_in_any_unit(method, unit):
    X = normal_rows(20, 3)
    Z = make_rule(3, 32, unit, method).transform(X * unit, np.float32)
    np.testing.assert_allclose(Z, make_rule(3, 32, 1.0, method).transform(X), atol=2e-6)


@pytest.mark.filterwarnings("error")
@both_routes
def test_the_largest_float32_has_finite_features(method):
    X = normal_rows(5, 3, dtype=np.float32)
    X[2] = np.finfo(np.float32).max
    Z = make_rule(3, 32, 0.5, method).transform(X)
    np.testing.assert_allclose((Z**2).sum(axis=1), 1, rtol=1e-5)


def test_a_row_whose_phase_would_overflow_is_named():
    X = normal_rows(5, 3)
    X[3, 1] = -1e308
    for rows in (X, scipy.sparse.csr_array(X)):
        with pytest.raises(SrffError, match="row 3 is too large"):
            make_rule(3, 32).transform(rows)


@both_dtypes
@both_routes
def test_sparse_rows_give_the_dense_result(dtype, method):
    X = scipy.sparse.random_array((90, 120), density=0.05, rng=0, dtype=dtype).toarray()
    X[7, 3] = 1e4
    rule = make_rule(120, 64, 1.5, method)
    Z = rule.transform(scipy.sparse.csc_matrix(X))
    assert Z.dtype == dtype
    np.testing.assert_allclose(Z, dense_features(X, rule), atol=max(1e-11, TOLERANCE[dtype]))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize(("dim", "chunk_rows"), [(33, 2048), (33, 700), (130, 2048)])
def test_pieces_follow_the_cache_and_bytes_do_not(monkeypatch, dtype, dim, chunk_rows):
    rule, X = make_rule(dim, 2002, dim**0.5), normal_rows(chunk_rows - 9, dim)
    found = []
    for size in (2**19, 2**21):
        monkeypatch.setattr(features, "core_cache_bytes", lambda size=size: size)
        pieces = [z.copy() for z in feature_map(rule).tiles(X, np.dtype(dtype), 0, chunk_rows)]
        assert size / 2 < pieces[0].nbytes <= size
        found.append(np.vstack(pieces))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], dense_features(X, rule), atol=2e-5)


@pytest.mark.parametrize(("text", "size"), [("1280K\n", 1280 * 1024), ("", 2**20)])
def test_the_cache_size_is_read_from_the_system_or_assumed(monkeypatch, tmp_path, text, size):
    for level, content in ((1, "48K"), (2, text), (3, "32768K")):
        (folder := tmp_path / f"index{level}").mkdir()
        (folder / "level").write_text(f"{level}\n")
        (folder / "size").write_text(content)
    monkeypatch.setattr(jit, "_LINUX_CACHES", tmp_path)
    assert jit.core_cache_bytes.__wrapped__() == size


@pytest.mark.parametrize(
    ("dim", "n_features", "shells", "rank"), [(70, 300, 1, 5), (20, 512, 2, 17), (300, 100, 1, 32)]
)
def test_a_correction_of_any_rank_is_added_to_every_frame_and_shell(dim, n_features, shells, rank):
    rng, rule = np.random.default_rng(0), make_rule(dim, n_features, dim**0.5, "sr-sorf", shells)
    axes, corrections = rng.normal(size=(dim, rank)) / 9, rng.normal(size=(rank, n_features // 2))
    X, nodes = rng.normal(size=(37, dim)), rule.nodes + (axes @ corrections).T
    rule = replace(rule, _nodes=replace(rule._nodes, axes=axes, corrections=corrections))
    phases = X @ nodes.T / rule.sigma
    expected = np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(rule.weights, 2) ** 0.5
    np.testing.assert_allclose(rule.transform(X), expected, atol=1e-13)
    np.testing.assert_allclose(rule.transform(X, "float32"), expected, atol=1e-6)
