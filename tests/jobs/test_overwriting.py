"""Overwriting a partitioned store, which leaves readers the old store or the new one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr

import srff_dask as srff
from srff_dask.jobs import partitioned, planning
from tests.support import ROOT, contents, dense_features, normal_rows

RULE, OTHER = srff.make_rule(2, 8, sigma=1.5), srff.make_rule(2, 12, sigma=3.0)
either_rule = pytest.mark.parametrize("rule", [RULE, OTHER], ids=["same", "other"])


@pytest.fixture(autouse=True)
def _a_store_of_two_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("days")
    save(1), save(2)
    srff.featurize("days", RULE, "z", partitioned=True, chunk_rows=4)


def rows_of(*days):
    return np.vstack([normal_rows(10, 2, day) for day in days])


def save(day, last=None, order="ab"):
    frame = pd.DataFrame(rows_of(day), columns=["a", "b"])
    if last is not None:
        frame.loc[9, "b"] = last
    frame[list(order)].to_parquet(f"days/{day}.parquet")


def overwrite(rule=RULE, run=srff.featurize, **options):
    return run("days", rule, "z", overwrite=True, chunk_rows=4, **options)


def assert_holds(rule, rows=None):
    expected = dense_features(rows_of(1, 2) if rows is None else rows, rule)
    np.testing.assert_allclose(srff.open_features("z"), expected, atol=1e-14)
    assert srff.load_rule("z") == rule
    assert srff.verify("z").complete


def damage(pattern):
    path = min(Path("z").glob(pattern))
    path.write_bytes(bytes(path.stat().st_size))


@pytest.mark.parametrize("run", [srff.featurize, srff.init_job])
@pytest.mark.parametrize("is_root_damaged", [False, True])
def test_a_job_that_does_not_fit_destroys_nothing(monkeypatch, run, is_root_damaged):
    if is_root_damaged:
        damage("zarr.json")
    before = contents("z")
    assert overwrite(run=srff.plan, partitioned=True).chunks_to_write == 6
    monkeypatch.setattr(planning, "memory_limit", lambda: 2**20)
    with pytest.raises(srff.SrffError, match="of memory"):
        overwrite(run=run, partitioned=True)
    assert contents("z") == before


def test_the_old_store_counts_as_free_space_only_where_it_is_removed_first(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=2**30, free=100))
    assert "free" in overwrite(run=srff.plan).obstacles[0]
    assert not overwrite(run=srff.plan, partitioned=False).obstacles


@either_rule
def test_a_bad_row_midway_leaves_the_old_store_and_its_rule(rule):
    save(2, last=np.nan)
    with pytest.raises(srff.SrffError, match="'b'"):
        overwrite(rule)
    assert_holds(RULE)
    save(2, last=5.0)
    overwrite(rule)
    assert_holds(rule, pd.read_parquet("days").to_numpy())


def test_chunks_of_a_failed_overwrite_are_kept_unless_the_columns_have_another_order(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(partitioned, "_commit", lambda *_: 1 / 0)
        overwrite(OTHER)
    assert overwrite(OTHER, srff.plan).chunks_to_write == 0
    save(1, order="ba")
    overwrite(OTHER)
    assert_holds(OTHER, rows_of(1, 2)[:, ::-1])


def test_the_old_store_serves_its_readers_until_the_next_run_deletes_it():
    for old, new in (RULE, OTHER), (OTHER, OTHER), (OTHER, RULE):
        opened, n_files = srff.open_features("z"), overwrite(new, srff.plan).n_files
        overwrite(new)
        np.testing.assert_allclose(opened, dense_features(rows_of(1, 2), old), atol=1e-14)
        srff.featurize("days", store="z")
        assert_holds(new)
        assert len(contents("z")) == n_files and not os.path.exists("z/rule")
    root = zarr.open_group("z", mode="r")
    stored = root["partitions"][root.attrs["srff_dask"]["rule_group"]]["rule"]
    np.testing.assert_array_equal(stored["nodes"], RULE.nodes)


def test_a_job_array_continues_with_the_new_rule():
    overwrite(OTHER), save(3)
    srff.init_job("days", store="z"), srff.run_part("z", 0, 1), srff.finalize_job("z")
    assert_holds(OTHER, rows_of(1, 2, 3))


@pytest.mark.parametrize(
    "key", ["rule/nodes/c/0/0", "partitions/zarr.json", "partitions/*/features/c/0/0"]
)
def test_overwriting_mends_damage(key):
    damage(key), overwrite()
    assert_holds(RULE)
    zarr.open_group("z/partitions", mode="r")


def test_a_run_that_ends_just_before_the_lock_is_taken_keeps_its_partitions(monkeypatch):
    held = partitioned.lifecycle.held

    def held_after_another_run(folder):
        monkeypatch.setattr(partitioned.lifecycle, "held", held)
        save(3), srff.featurize("days", store="z")
        return held(folder)

    monkeypatch.setattr(partitioned.lifecycle, "held", held_after_another_run)
    with pytest.raises(srff.SrffError, match="another run"):
        overwrite(OTHER)
    assert_holds(RULE, rows_of(1, 2, 3))


def test_a_kill_and_a_power_cut_before_any_change_leave_one_whole_store(tmp_path):
    program = [sys.executable, "-m", "tests.survival.overwriting", tmp_path / "killed"]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) >= 30


def test_a_store_with_a_damaged_root_stays_partitioned():
    damage("zarr.json"), overwrite()
    assert len(srff.partitions("z")) == 2


@pytest.mark.parametrize("again", [True, False])
def test_a_store_that_was_cleared_and_not_yet_created_stays_partitioned(monkeypatch, again):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(partitioned.partitions, "rule_files", lambda _: 1 / 0)
        overwrite(run=srff.init_job)
    assert not os.path.exists("z/partitions")
    srff.featurize("days", RULE, "z", overwrite=again)
    assert len(srff.partitions("z")) == 2


def test_a_part_does_not_reuse_a_partition_that_was_repaired_after_init():
    damage("partitions/1*/features/c/0/0"), save(1)
    srff.init_job("days", store="z"), srff.verify("z", repair=True)
    srff.run_part("z", 0, 1), srff.finalize_job("z")
    assert_holds(RULE)


def test_finalize_keeps_the_mark_of_a_repair_that_followed_the_part():
    damage("partitions/1*/features/c/0/0"), save(1)
    srff.init_job("days", store="z"), srff.run_part("z", 0, 1), srff.verify("z", repair=True)
    with pytest.warns(srff.SrffWarning, match="damaged"):
        assert not srff.finalize_job("z").complete
    with pytest.raises(srff.SrffError, match=r"verify found '1\.parquet' damaged"):
        srff.open_features("z")
    srff.featurize("days", store="z")
    assert_holds(RULE)


def test_overwriting_refuses_to_keep_files_that_have_gone():
    os.unlink("days/1.parquet")
    before = contents("z")
    with pytest.raises(srff.SrffError, match=r"--overwrite.*--removed keep"):
        overwrite(removed="keep")
    assert contents("z") == before
