"""Every format, from the command line to the store."""

import json

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import srff_dask as srff
from srff_dask.cli import main
from tests.io.formats import SUFFIXES, save
from tests.support import dense_features, normal_rows, run_command

X = normal_rows(50, 3)
RULE = ["--n-features", "24", "--sigma", "2", "--method", "sr-omc", "--chunk-rows", "8"]


def run(*arguments, status=0):
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"])
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)


def assert_holds(store, rows):
    expected = dense_features(rows, srff.load_rule(store))
    np.testing.assert_allclose(zarr.open_array(store / "features")[:], expected, atol=1e-12)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_store_resumes_and_grows_with_its_input(tmp_path, small_blocks, suffix):
    folder, store = tmp_path / "in", tmp_path / "z.zarr"
    save(folder / f"9.{suffix}", X[:16])
    assert run("featurize", folder, store, *RULE)["chunks_written"] == 2
    save(folder / f"9.{suffix}", X[:24])
    save(folder / f"10.{suffix}", X[24:])
    (store / "features" / "c" / "0" / "0").unlink()
    assert run("featurize", folder, store, *RULE)["chunks_written"] == 6
    assert_holds(store, X)
    save(folder / f"9.{suffix}", X[:24] + 1)
    run("featurize", folder, store, *RULE, status=1)
    assert_holds(store, X)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_job_array(tmp_path, small_blocks, suffix):
    path, store = save(tmp_path / f"data.{suffix}", X), tmp_path / "z.zarr"
    run("init", path, store, *RULE, "--drop", "1" if suffix in ("npy", "zarr", "h5") else "c1")
    for part in (2, 0, 1):
        run("work", store, "--part", part, "--of", 3)
    run("finalize", store)
    assert_holds(store, X[:, [0, 2]])


def test_the_csv_options_reach_each_task_of_a_job_array(tmp_path, saved):
    path = saved("Отчёт:1\n5:20:код\n1,234:2:да\n3,500:7:нет\n".encode("cp1251"))
    flags = ["--delimiter", ":", "--decimal", ",", "--encoding", "cp1251", "--skip-rows", "1"]
    run("init", path, store := tmp_path / "z.zarr", *RULE, *flags, "--header", "--drop", "код")
    run("work", store, "--part", 0, "--of", 1)
    run("finalize", store)
    assert_holds(store, [[1.234, 2], [3.5, 7]])


def test_a_later_table_is_matched_by_name(tmp_path, saved):
    train, test = saved("a,b,y\n1,2,x\n4,3,z\n", "train.csv"), saved("id;b;a\nq;0,5;7\n")
    run("featurize", train, tmp_path / "train.zarr", *RULE, "--drop", "y")
    run("featurize", test, tmp_path / "test.zarr", "--rule", tmp_path / "train.zarr")
    assert_holds(tmp_path / "test.zarr", [[7, 0.5]])


def test_a_bad_cell_past_the_first_block_ends_in_one_message(tmp_path, saved):
    path = saved("a,b\n" + "1.25000000000000,2.50000000000000\n" * 150_000 + "3,oops\n")
    result = run_command("featurize", path, tmp_path / "z.zarr", *RULE[:6])
    assert result.returncode == 1
    assert "line 150002, column 'b' holds text" in " ".join(result.stderr.split())
    assert "Traceback" not in result.stderr
