import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srff_dask as srff
from tests.support import dense_features, normal_rows

RULE = srff.make_rule(3, 16, sigma=1.5)


def test_nothing_is_computed_even_when_row_counts_are_unknown():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    X = da.from_array(normal_rows(20, 3), chunks=(4, 2))
    with dask.config.set(scheduler=refuse):
        assert srff.featurize(X, RULE).shape == (20, 16)
        assert srff.featurize(X[X[:, 0] > 0], sigma=1.0, n_features=8).shape[1] == 8


@given(st.lists(st.integers(0, 7), min_size=1, max_size=6).filter(sum), st.integers(1, 3))
def test_any_chunking_gives_the_definition(row_chunks, column_chunk):
    X = normal_rows(sum(row_chunks), 3)
    Z = srff.featurize(da.from_array(X, chunks=(tuple(row_chunks), column_chunk)), RULE)
    np.testing.assert_allclose(Z.compute(), dense_features(X, RULE), atol=1e-14)


def test_filtered_rows_come_in_order():
    X = normal_rows(30, 3)
    lazy = da.from_array(X, chunks=4)
    Z = srff.featurize(lazy[lazy[:, 0] > 0], RULE)
    np.testing.assert_allclose(Z.compute(), dense_features(X[X[:, 0] > 0], RULE), atol=1e-14)


@pytest.mark.parametrize(
    ("given", "asked", "expected"),
    [("f4", None, "f4"), ("f8", None, "f8"), ("i8", None, "f4"), ("f8", "float32", "f4")],
)
def test_dtype_is_the_same_in_the_graph_the_blocks_and_the_store(given, asked, expected, tmp_path):
    X = da.ones((6, 3), chunks=2, dtype=given)
    Z = srff.featurize(X, RULE, dtype=asked)
    stored = srff.featurize(X, RULE, tmp_path / "z", dtype=asked)
    assert Z.dtype == Z.blocks[1].compute().dtype == stored.compute().dtype == expected


def test_one_large_block_is_split_by_bytes_of_output():
    Z = srff.featurize(da.ones((100_000, 3), chunks=-1), n_features=8192)
    assert max(Z.chunks[0]) * 8192 * 8 <= 64 * 2**20
    expected = dense_features(np.ones((1, 3)), srff.make_rule(3, 8192))
    np.testing.assert_allclose(Z[-1:].compute(), expected, atol=1e-14)


def test_a_large_rule_is_in_the_graph_once():
    rule = srff.make_rule(500, 4096, method="rff")
    Z = srff.featurize(da.ones((1000, 500), chunks=(1, 500)), rule)
    tasks = dict(dask.optimize(Z)[0].dask).values()
    assert (
        rule.nodes.nbytes < sum(len(pickle.dumps(task)) for task in tasks) < 2 * rule.nodes.nbytes
    )


def test_two_rules_on_one_input_stay_apart():
    X = da.from_array(normal_rows(8, 3), chunks=4)
    first, second = dask.compute(*(srff.featurize(X, n_features=8, seed=seed) for seed in (0, 1)))
    assert abs(first - second).max() > 0.01


def test_a_bad_value_is_named_by_its_row_in_the_whole():
    X = normal_rows(20, 3)
    X[13, 2] = np.inf
    with pytest.raises(srff.SrffError, match="row 13, column 2 is infinite"):
        srff.featurize(da.from_array(X, chunks=5), RULE).compute()


def test_on_worker_processes(client):
    X = normal_rows(50, 3)
    Z = srff.featurize(da.from_array(X, chunks=7), RULE)
    np.testing.assert_allclose(Z.compute(), dense_features(X, RULE), atol=1e-14)
