"""Other file systems and systems. Windows is Linux here, with what differs put in."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import click.core
import dask.array as da
import numpy as np
import pytest
from click.testing import CliRunner

import srff_dask as srff
from srff_dask.cli import main
from tests.support import contents, invoke, normal_rows, run_command

RULE, X = srff.make_rule(3, 16), normal_rows(12, 3)
OPTIONS = "--n-features=16", "--effort=none", "--no-progress"


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


def test_a_file_system_that_reports_no_size(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, used=0, free=0))
    assert srff.featurize(X, RULE, "z").shape == (12, 16)


@pytest.mark.parametrize("name", [".DS_Store", "features/._zarr.json", "Thumbs.db", "lost+found/1"])
def test_what_the_system_leaves_in_a_folder_is_no_obstacle_and_stays(tmp_path, name):
    (tmp_path / "z" / name).parent.mkdir(parents=True)
    (tmp_path / "z" / name).write_bytes(b"\0Bud1")
    for overwrite in False, True:
        assert srff.featurize(X, RULE, "z", overwrite=overwrite).shape == (12, 16)
    assert contents("z")[name] == b"\0Bud1"


def test_windows_a_glob_reaches_the_command_unexpanded(monkeypatch):
    np.save("x2.npy", X)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**{**vars(os), "name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["srff-dask", "featurize", "x*.npy", "z", *OPTIONS])
    main(standalone_mode=False)
    assert srff.open_features("z").shape == (24, 16)


def test_windows_a_drive_that_is_not_there(tmp_path, monkeypatch):
    exists, store = os.path.exists, tmp_path / "z"
    monkeypatch.setattr(os.path, "exists", lambda p: not store.is_relative_to(p) and exists(p))
    with pytest.raises(srff.SrffError, match="there is no drive"):
        srff.featurize(X, RULE, store)


@pytest.mark.parametrize("operation", ["replace", "unlink"])
def test_windows_a_file_that_a_reader_has_open(monkeypatch, operation):
    real, refused = getattr(os, operation), set()

    def refuse_once(*paths):
        if paths not in refused:
            refused.add(paths)
            raise PermissionError(13, "Access is denied")
        real(*paths)

    monkeypatch.setattr(os, operation, refuse_once)
    assert srff.featurize(X, RULE, "z", chunk_rows=4).shape == (12, 16) and refused


def test_windows_an_output_whose_code_page_lacks_a_letter():
    result = CliRunner(charset="cp1252").invoke(main, ["featurize", "x.npy", "数据", *OPTIONS])
    assert result.exit_code == 0 and "\\u6570" in result.stdout


def test_dasks_query_planning_is_switched_off_by_commands_and_named_in_python():
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    assert run_command("featurize", "x.npy", "z", *OPTIONS, env=environment).returncode == 0
    program = "import numpy, srff_dask; srff_dask.featurize(numpy.ones((2, 2)), n_features=8)"
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert b"SrffError: Dask's experimental array.query-planning" in run.stderr


def test_too_many_workers_are_refused_and_a_dry_run_starts_none(monkeypatch):
    monkeypatch.setattr("distributed.LocalCluster", None)
    job = "featurize", "x.npy", "z", *OPTIONS, "--dry-run"
    status, values, _ = invoke(*job, "--workers=100000")
    assert status == 2 and "--scheduler" in values["error"]
    assert invoke(*job, "--workers=8")[0] == 0


def test_too_many_chunks_are_refused():
    with pytest.raises(srff.SrffError, match="at most 16,777,216; give a larger chunk_rows"):
        srff.plan(da.ones((10**9, 3), chunks=(10**7, 3)), RULE, chunk_rows=1)
