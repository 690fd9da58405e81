"""Plain stores of files: what a refusal names, what overwriting spares, and other machines."""

import os
import shutil
import threading
import time
from dataclasses import asdict

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.execution import running
from srff_dask.jobs import planning
from srff_dask.preprocessing.encoding import Encoding
from tests.support import ROOT, contents, dense_features, invoke, normal_rows

RULE = srff.make_rule(2, 8)
RELEASED = ROOT / "tests/released/format_3"


@pytest.fixture(autouse=True)
def _three_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("days")
    for day in 1, 2, 4:
        save(day)


def save(day, **columns):
    frame = pd.DataFrame(normal_rows(10, 2, day), columns=["a", "b"])
    frame.assign(**{"label": 0} | columns).to_parquet(f"days/{day}.parquet")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda: save(3), "'3.parquet'"),
        (lambda: save(2, b=0.0), "'2.parquet'"),
        (lambda: save(2, label=[0] * 9 + [1]), "'2.parquet'"),
        (lambda: os.unlink("days/2.parquet"), "'4.parquet', and lacks '2.parquet'"),
    ],
    ids=["late", "changed", "relabelled", "removed"],
)
def test_a_changed_input_is_refused_by_its_file_though_one_chunk_holds_several(change, name):
    srff.featurize("days", RULE, "z", keep="label")
    change()
    with pytest.raises(srff.SrffError, match=rf"differs at {name}; .*--partitioned"):
        srff.featurize("days", RULE, "z")


def test_the_function_takes_the_dtype_and_the_rule_from_the_store_as_the_command_does():
    X = normal_rows(20, 2)
    srff.featurize(X[:10], RULE, "z", dtype="float32")
    features = srff.featurize(X, store="z")
    assert features.dtype == np.float32
    np.testing.assert_allclose(features, dense_features(X, RULE), atol=1e-6)


def test_each_step_of_a_job_array_returns_what_its_command_prints():
    RULE.save("rule.npz")

    def assert_prints(result, *command):
        printed = invoke(*command)[1]
        assert asdict(result) | {"store": printed["store"]} == printed

    options = "--rule=rule.npz", "--keep=label"
    assert_prints(srff.init_job("days", RULE, "z", keep="label"), "init", "days", "y", *options)
    assert_prints(srff.run_part("z", 0, 1), "work", "y", "--part=0", "--of=1")
    assert_prints(srff.finalize_job("z"), "finalize", "y")
    assert contents("z") == contents("y")
    with pytest.raises(srff.SrffError, match="give the path"):
        srff.init_job(normal_rows(3, 2), RULE, "x")
    with pytest.raises(srff.SrffError, match="part must be a whole number from 0 to 1"):
        srff.run_part("z", 2, 2)


def test_a_part_opens_only_its_own_files_and_refuses_one_that_changed():
    srff.init_job("days", RULE, "z", keep="label", chunk_rows=10)
    os.rename("days/2.parquet", "aside.parquet")
    assert srff.run_part("z", 2, 3).chunks_written == 1
    save(2, b=0.0)
    with pytest.raises(srff.SrffError, match="run init again"):
        srff.run_part("z", 1, 3)
    os.replace("aside.parquet", "days/2.parquet")
    srff.run_part("z", 1, 3), srff.run_part("z", 0, 3), srff.finalize_job("z")
    expected = dense_features(pd.read_parquet("days")[["a", "b"]], RULE)
    np.testing.assert_allclose(srff.open_features("z"), expected, atol=1e-14)


@pytest.mark.parametrize("partitioned", [False, True])
def test_overwriting_with_an_input_that_fails_at_once_destroys_nothing(partitioned):
    srff.featurize("days", RULE, "z", keep="label")
    before = contents("z")
    save(1, b=np.nan)
    with pytest.raises(srff.SrffError, match="'b'"):
        srff.featurize("days", RULE, "z", keep="label", overwrite=True, partitioned=partitioned)
    assert contents("z") == before


@pytest.mark.parametrize("partitioned", [False, True])
def test_overwriting_a_store_that_the_workers_cannot_see_destroys_nothing(client, partitioned):
    """Each process has its own /proc/self/cwd, and the workers' is not this test's folder."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("it takes Linux's /proc to give a path another meaning on the workers")
    srff.featurize("days", RULE, "z", keep="label")
    before, options = contents("z"), {"overwrite": True, "partitioned": partitioned}
    with pytest.raises(srff.SrffError, match="cannot see the store"):
        srff.featurize("days", RULE, "/proc/self/cwd/z", keep="label", **options)
    assert contents("z") == before


def test_threads_that_would_not_fit_the_memory_are_left_idle(monkeypatch):
    for module in running, planning:
        monkeypatch.setattr(module, "memory_limit", lambda: 2**30)
    threads = set()

    def read(block):
        threads.add(threading.current_thread().name), time.sleep(0.02)
        return block

    X = da.from_array(normal_rows(192, 2), chunks=2).map_blocks(read, meta=np.empty((0, 0)))
    with dask.config.set(num_workers=96):
        plan = srff.plan(X, RULE, "z", chunk_rows=2)
        srff.featurize(X, RULE, "z", chunk_rows=2)
    assert not plan.obstacles and len(threads) > 1 and len(threads) * plan.task_memory < 2**30


def round_otherwise(monkeypatch):
    """Move every number of a prepared table by its last bit, as other sines would some."""
    numbers = Encoding.numbers
    monkeypatch.setattr(Encoding, "numbers", lambda *given: np.nextafter(numbers(*given), 9))


def test_a_store_with_times_is_finished_by_parts_under_another_maths_library(monkeypatch):
    times = pd.date_range("2026-01-01", periods=300, freq="67min")
    pd.DataFrame({"a": normal_rows(300, 1)[:, 0], "when": times}).to_parquet("x.parquet")
    rule = srff.fit_rule("x.parquet", 8, prepare=True, effort="none")
    srff.init_job("x.parquet", rule, "z", chunk_rows=100)
    srff.run_part("z", 0, 2)
    round_otherwise(monkeypatch)
    srff.run_part("z", 1, 2), srff.finalize_job("z")
    features = srff.featurize("x.parquet", rule, "z")
    np.testing.assert_allclose(features, rule.transform(pd.read_parquet("x.parquet")), atol=1e-12)
    assert b'"format_version": 4' in contents("z")["zarr.json"]


def test_a_released_store_with_times_resumes_there_too_and_still_sees_a_change(monkeypatch):
    shutil.copytree(RELEASED / "unfinished_csv_times.zarr", "z")
    round_otherwise(monkeypatch)
    table = pd.read_csv(RELEASED / "rows.csv", dtype=str, keep_default_na=False)
    for column in "a", "id":
        changed = table.assign(**{column: table[column].mask(table.index == 7, table[column][8])})
        changed.to_csv("changed.csv", index=False)
        assert "within rows 0 to 127" in invoke("featurize", "changed.csv", "z")[1]["error"]
    table.to_csv("same.csv", index=False)
    assert invoke("featurize", "same.csv", "z")[1]["chunks_written"] == 2
    assert b'"format_version": 3' in contents("z")["zarr.json"]
