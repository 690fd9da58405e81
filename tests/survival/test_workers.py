import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import srff_dask as srff
from tests.support import (
    COMMAND,
    contents,
    dense_features,
    local_cluster,
    normal_rows,
    plain_features,
    wait_until,
)

RULE = srff.make_rule(3, 16)
X = normal_rows(96, 3)


def held_halfway(gate):
    """X, of which some blocks cannot be read until the gate exists."""

    def read(block, block_id=None):
        while block_id[0] in (11, 12) and not os.path.exists(gate):
            time.sleep(0.01)
        return block

    return da.from_array(X, chunks=4).map_blocks(read, meta=np.empty((0, 0)))


def test_workers_that_are_all_killed_and_then_gone_for_good(tmp_path):
    srff.featurize(X, RULE, tmp_path / "reference", chunk_rows=4)

    def start(name):
        rows = held_halfway(tmp_path / f"{name}.gate")
        job = pool.submit(srff.featurize, rows, RULE, tmp_path / name, chunk_rows=4)
        wait_until(lambda: job.done() or list((tmp_path / name).glob("ledger/chunk.*")))
        return job

    with local_cluster() as cluster, Client(cluster), ThreadPoolExecutor(1) as pool:
        job = start("replaced")
        for nanny in cluster.workers.values():
            os.kill(nanny.pid, signal.SIGKILL)
        assert not job.done()
        (tmp_path / "replaced.gate").touch()
        job.result(120)
        assert contents(tmp_path / "replaced") == contents(tmp_path / "reference")

        with dask.config.set({"srff.worker-timeout": "1s"}):
            job = start("abandoned")
            cluster.scale(0)
            with pytest.raises(srff.SrffError, match="no workers for 1 s"):
                job.result(120)
    assert srff.plan(X, RULE, tmp_path / "abandoned").chunks_to_write in range(1, 24)
    srff.featurize(X, RULE, tmp_path / "abandoned")
    assert contents(tmp_path / "abandoned") == contents(tmp_path / "reference")


def test_a_task_outlives_more_deaths_than_dask_allows(tmp_path):
    def read(block):
        if not os.path.exists(tmp_path / "died"):
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    rows = da.from_array(X).map_blocks(read, meta=np.empty((0, 0)))
    strict = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with strict, local_cluster(1) as cluster, Client(cluster):
        srff.featurize(rows, RULE, tmp_path / "z", chunk_rows=32)
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(plain_features(tmp_path / "z"), dense_features(X, RULE), atol=1e-14)


def test_a_relative_path_means_the_callers_folder(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    elsewhere = set(client.run(os.getcwd).values())
    assert str(tmp_path) not in elsewhere
    Z = srff.featurize(da.from_array(X, chunks=10), RULE, "relative.zarr", chunk_rows=8)
    np.testing.assert_allclose(Z.compute(), dense_features(X, RULE), atol=1e-14)
    assert not any(os.path.exists(f"{folder}/relative.zarr") for folder in elsewhere)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux's /proc")
def test_a_worker_that_cannot_see_the_store_makes_no_second(client, tmp_path, monkeypatch):
    # This absolute path leads each process to its own working folder.
    monkeypatch.chdir(tmp_path)
    with pytest.raises(srff.SrffError, match="cannot see the store"):
        srff.featurize(X, RULE, "/proc/self/cwd/unshared.zarr", chunk_rows=8)
    assert not any(client.run(os.path.exists, "unshared.zarr").values())


def test_the_work_runs_on_the_workers_with_the_rule_sent_once(client, tmp_path, monkeypatch):
    from distributed import get_task_stream

    rule = srff.make_rule(500, 4096, method="rff")
    sent, reduce = [], srff.Rule.__reduce__
    monkeypatch.setattr(srff.Rule, "__reduce__", lambda r: sent.append(r is rule) or reduce(r))
    with get_task_stream(client) as stream:
        srff.featurize(da.ones((200, 500), chunks=1_000), rule, tmp_path / "z", chunk_rows=4)
    names = [str(event["key"]) for event in stream.data]
    assert sum("featurize" in name for name in names) >= 16
    # The rule is one constant of the graph, and the job's other settings are a second.
    assert sum("constant" in name for name in names) <= 2
    assert sum(sent) == 1


def test_a_job_too_large_for_the_workers_is_refused(client, tmp_path):
    one_block = da.ones((2 * 10**6, 10_000), chunks=-1)
    with pytest.raises(srff.SrffError, match=r"a task needs up to .* smaller blocks"):
        srff.featurize(one_block, n_features=2, store=tmp_path / "z")
    assert not (tmp_path / "z").exists()


def test_a_client_that_is_not_the_default(_cluster, tmp_path):
    with Client(_cluster, set_as_default=False) as client, dask.config.set(scheduler=client):
        srff.featurize(X, RULE, tmp_path / "z", chunk_rows=32)
    np.testing.assert_allclose(plain_features(tmp_path / "z"), dense_features(X, RULE), atol=1e-14)


def test_a_scheduler_that_dies_gives_one_line(tmp_path):
    np.save(tmp_path / "x.npy", X)
    file, store = tmp_path / "scheduler.json", tmp_path / "z"
    local = "--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    start = [sys.executable, "-m", "distributed.cli.dask_scheduler", f"--scheduler-file={file}"]
    srff.featurize(X, RULE, store, chunk_rows=4)
    verify = [*COMMAND, "verify", store, f"--scheduler-file={file}", "--worker-timeout=10"]
    with subprocess.Popen([*start, *local], stderr=subprocess.DEVNULL) as scheduler:
        try:
            wait_until(file.exists)
            run = subprocess.Popen(verify, stderr=subprocess.PIPE, text=True)
            with Client(scheduler_file=file) as watcher:
                wait_until(
                    lambda: watcher.run_on_scheduler(
                        lambda dask_scheduler: len(dask_scheduler.tasks)
                    )
                )
        finally:
            scheduler.kill()
    message = run.communicate(timeout=200)[1]
    assert run.returncode == 1 and message.count("\n") == 1 and "went away" in message, message
