import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import srff_dask as srff
from tests.support import contents, dense_features, normal_rows, plain_features

RULE = srff.make_rule(3, 16, sigma=1.5)


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=8).filter(sum),
    st.integers(1, 3),
    st.integers(1, 12),
    st.booleans(),
)
def test_plain_zarr_reads_the_definition_for_any_chunking(rows, columns, chunk_rows, compress):
    X = normal_rows(sum(rows), 3)
    lazy = da.from_array(X, chunks=(tuple(rows), columns))
    with tempfile.TemporaryDirectory() as store, dask.config.set(num_workers=2):
        Z = srff.featurize(lazy, RULE, store, chunk_rows=chunk_rows, compress=compress)
        np.testing.assert_allclose(plain_features(store), dense_features(X, RULE), atol=1e-14)
        np.testing.assert_array_equal(Z.compute(), plain_features(store))


@pytest.mark.parametrize("method", ["sr-omc", "sr-sorf"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bytes_do_not_depend_on_the_input_chunking_or_on_appending(tmp_path, method, dtype):
    X, rule = normal_rows(700, 130, dtype=dtype), srff.make_rule(130, 300, 9.0, method)
    srff.featurize(X, rule, tmp_path / "whole", chunk_rows=256)
    srff.featurize(X[:301], rule, tmp_path / "grown", chunk_rows=256)
    srff.featurize(da.from_array(X, chunks=(37, 50)), rule, tmp_path / "grown")
    assert contents(tmp_path / "whole") == contents(tmp_path / "grown")
    assert srff.load_rule(tmp_path / "whole") == rule
    np.testing.assert_allclose(
        plain_features(tmp_path / "whole"), dense_features(X, rule), atol=1e-6
    )


def test_filtered_rows_and_sparse_rows(tmp_path):
    X = normal_rows(30, 3)
    lazy = da.from_array(X, chunks=4)
    Z = srff.featurize(lazy[lazy[:, 0] > 0], RULE, tmp_path / "filtered")
    np.testing.assert_allclose(Z, dense_features(X[X[:, 0] > 0], RULE), atol=1e-14)
    X[X < 0] = 0
    for stop in (13, 30):
        Z = srff.featurize(scipy.sparse.csr_matrix(X[:stop]), RULE, tmp_path / "s", chunk_rows=8)
    np.testing.assert_allclose(Z, dense_features(X, RULE), atol=1e-14)


def test_the_short_form_is_make_rule(tmp_path):
    srff.featurize(normal_rows(5, 3), gamma=0.125, n_features=16, seed=3, store=tmp_path / "z")
    assert srff.load_rule(tmp_path / "z") == srff.make_rule(3, 16, sigma=2.0, seed=3)


def test_chunks_follow_the_bytes_of_output():
    tiny_blocks = srff.plan(da.ones((1_000_000, 3), chunks=(10, 3)), RULE)
    assert tiny_blocks.n_files < 40
    one_block = srff.plan(da.ones((100_000, 3), chunks=-1), srff.make_rule(3, 8192))
    assert one_block.chunk_rows * 8192 * 8 <= 64 * 2**20


def test_the_plan_is_what_gets_written(tmp_path):
    X, store = normal_rows(100, 3), tmp_path / "z"
    plan = srff.plan(X, RULE, store, chunk_rows=16)
    assert not store.exists()
    srff.featurize(X, RULE, store, chunk_rows=16)
    files = contents(store)
    assert plan.n_files == len(files)
    data = sum(len(content) for key, content in files.items() if not key.endswith(".json"))
    assert plan.n_bytes == pytest.approx(data, abs=16)
    assert (plan.chunks_to_write, srff.plan(X, RULE, store).chunks_to_write) == (7, 0)


def test_a_job_larger_than_the_disk_is_refused_before_it_starts(tmp_path):
    X = da.ones((10**11, 3), chunks=(10**7, 3))
    with pytest.raises(srff.SrffError, match=r"the store needs .* free"):
        srff.featurize(X, n_features=1024, store=tmp_path / "z")
    assert not (tmp_path / "z").exists()


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.array([[0, 1, 2], [3, np.nan, 5]]), {}, "row 1, column 1 is NaN"),
        (np.array([[0, 1, -np.inf]]), {}, "row 0, column 2 is infinite"),
        (np.ones(3), {}, "2-D"),
        (np.ones((2, 3, 1)), {}, "2-D"),
        (np.ones((2, 4)), {}, "4 columns, but the rule is for 3"),
        (np.ones((2, 3), complex), {}, "complex"),
        (np.full((2, 3), "a"), {}, "text"),
        (np.ones((0, 3)), {}, "no rows"),
        (np.ones((2, 3)), {"dtype": "int32"}, "float32 or float64"),
        (np.ones((2, 3)), {"chunk_rows": 0}, "chunk_rows"),
        (np.ones((2, 3)), {"sigma": 2.0}, "already sets sigma"),
        (np.ones((2, 3)), {"rule": None, "n_features": 8, "sigma": 0.0}, "sigma"),
        (np.ones((2, 3)), {"rule": None, "n_features": 8, "sigma": 1, "gamma": 1}, "only one"),
        (np.ones((2, 3)), {"rule": None}, "give a rule"),
        (np.ones((2, 3)), {"rule": "rule.npz"}, "load_rule"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(tmp_path, X, options, message):
    with pytest.raises(srff.SrffError, match=message):
        srff.featurize(X, store=tmp_path / "z", **{"rule": RULE, **options})
    assert not (tmp_path / "z").exists()


def test_blocks_that_are_not_as_declared_are_refused(tmp_path):
    X = da.ones((8, 3), chunks=4).map_blocks(lambda block: block[:-1], meta=np.empty((0, 0)))
    with pytest.raises(srff.SrffError, match=r"shape \(3, 3\), but its Dask array declares"):
        srff.featurize(X, RULE, tmp_path / "z")


def test_writing_negative_weights_warns(tmp_path):
    rule = srff.make_rule(3, 400, method="sr-okq-mc")
    with pytest.warns(srff.SrffWarning, match="negative weights") as caught:
        srff.featurize(normal_rows(4, 3), rule, tmp_path / "z")
    assert caught[0].filename == __file__


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_one_blas_thread_in_tasks_and_the_callers_setting_afterwards(tmp_path):
    seen = []

    def spy(block):
        seen.append(blas_threads())
        return block

    X = da.ones((40, 3), chunks=4).map_blocks(spy, meta=np.empty((0, 0)))
    with threadpool_limits(2, "blas"), dask.config.set(num_workers=2):
        srff.featurize(X, RULE, tmp_path / "z", chunk_rows=4)
        assert blas_threads() == {2}
        assert seen == [{1}] * 10
        srff.featurize(X, RULE).compute()
        assert blas_threads() == {2}


def test_a_slow_store_does_not_let_input_pile_up(tmp_path, monkeypatch):
    written, lead, lock, rename = [], [], threading.Lock(), os.replace

    def slow_rename(source, target):
        time.sleep(0.003)
        rename(source, target)
        written.extend([target] if "features/c" in target else [])

    def read(block):
        with lock:
            lead.append(len(lead) - len(written))
        return block

    monkeypatch.setattr(os, "replace", slow_rename)
    X = da.ones((800, 3), chunks=4).map_blocks(read, meta=np.empty((0, 0)))
    with dask.config.set(num_workers=2):
        srff.featurize(X, RULE, tmp_path / "z", chunk_rows=4)
    assert len(written) == 200
    assert max(lead) < 60


def test_a_script_without_a_main_guard_and_a_bar_on_a_terminal(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numpy, srff_dask\n"
        "Z = srff_dask.featurize(numpy.ones((9, 2)), n_features=8, store='[red]z')\n"
        "print(Z.compute().shape)\n"
    )
    screen, terminal = os.openpty()
    run = subprocess.Popen(
        [sys.executable, script],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = ""
    with open(screen, errors="replace") as lines, contextlib.suppress(OSError):
        for line in lines:
            shown += line
    assert run.communicate()[0] == b"(9, 8)\n"
    assert "Featurizing" in shown and "100%" in shown and "\x1b[" in shown


def test_no_progress_without_a_terminal_unless_asked(tmp_path, capsys):
    srff.featurize(normal_rows(9, 3), RULE, tmp_path / "quiet")
    assert capsys.readouterr() == ("", "")
    srff.featurize(normal_rows(9, 3), RULE, tmp_path / "logged", progress=True)
    assert capsys.readouterr().err.startswith("Featurizing: 9 of 9 rows (100%)")


def test_the_store_is_what_zarr_itself_would_write(tmp_path):
    import xarray

    X = normal_rows(10, 3, dtype=np.float32)
    Z = srff.featurize(X, RULE, tmp_path / "z", chunk_rows=4).compute()
    theirs = zarr.create_array(
        tmp_path / "theirs",
        data=Z,
        chunks=(4, 16),
        fill_value=np.nan,
        compressors=[zarr.codecs.Crc32cCodec()],
        dimension_names=("row", "feature"),
    )
    ours, expected = contents(tmp_path / "z/features"), contents(tmp_path / "theirs")
    assert (
        json.loads(ours.pop("zarr.json")).items() <= json.loads(expected.pop("zarr.json")).items()
    )
    assert ours == expected
    dataset = xarray.open_zarr(tmp_path / "z", consolidated=False)
    np.testing.assert_array_equal(dataset["features"], theirs[:])
    assert dataset.attrs["srff_dask"]["complete"] is True
    assert dataset.attrs["srff_dask"]["format_version"] == 1
    group = zarr.open_group(tmp_path / "z", mode="r")
    assert sorted(group.keys()) == ["features", "ledger", "rule"]
    np.testing.assert_array_equal(group["rule/nodes"], RULE.nodes)
    np.testing.assert_array_equal(da.from_zarr(tmp_path / "z", "features"), Z)
