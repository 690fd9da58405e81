"""Where tasks run: on how many threads, and on which workers."""

import subprocess
import sys
import threading
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import srff_dask as srff
from srff_dask.dataset.rows import as_table
from srff_dask.execution import cluster, running
from srff_dask.execution.graph import Graph

MB = 2**20
LOOPBACK = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def run_one(function, *arguments):
    graph = Graph()
    return running.run(graph, [graph.task(function, *arguments)])[0]


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Return a function that puts this process in a group, and writes one limit."""
    monkeypatch.setattr(running, "_CGROUPS", tmp_path)
    monkeypatch.setattr(running, "_OWN_CGROUPS", tmp_path / "own")

    def limit(membership, file, text):
        (tmp_path / "own").write_text(membership)
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{text}\n")

    return limit


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/\n", "memory.max"),
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("4:memory:/docker/abc\n1:cpu:/\n", "memory/memory.limit_in_bytes"),
    ],
    ids=["pod", "batch job", "version 1"],
)
def test_the_memory_limit_is_the_containers_or_the_jobs(cgroups, membership, file):
    cgroups(membership, file, "max")
    assert running.memory_limit() > 1024 * MB
    cgroups(membership, file, 1024 * MB)
    assert running.memory_limit() == 1024 * MB


def test_96_threads_become_as_many_as_fit_a_small_pod(cgroups, tmp_path, monkeypatch):
    X, rule, pools = np.ones((2000, 3)), srff.make_rule(3, 16), []
    start = running.ThreadPoolExecutor
    monkeypatch.setattr(running, "ThreadPoolExecutor", lambda n, _: pools.append(n) or start(n))
    cgroups("0::/\n", "memory.max", 2048 * MB)
    with dask.config.set(num_workers=96):
        plan = srff.plan(X, rule, chunk_rows=20)
        srff.featurize(X, rule, tmp_path / "z", chunk_rows=20)
        assert running.parallelism(MB) == 96
    assert not plan.obstacles and 1024 * MB < pools[-1] * plan.task_memory < 2048 * MB


def test_a_job_on_threads_does_not_import_distributed(tmp_path):
    script = (
        "import sys, dask, numpy as np, srff_dask as s\n"
        "from srff_dask.execution.running import task_memory\n"
        "X, rule = np.ones((9, 2)), s.make_rule(2, 8)\n"
        "s.featurize(X, rule, 'a')\n"
        "with dask.config.set(scheduler='threads'): s.featurize(X, rule, 'b'), task_memory()\n"
        "sys.exit('distributed' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_workers_that_are_all_paused_for_memory_end_the_run():
    settings = {"distributed.worker.memory.pause": 0.001, "srff.worker-timeout": "100ms"}
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "memory_limit": "4GB"}
    with dask.config.set(settings), LocalCluster(n_workers=1, **options, **LOOPBACK) as paused:
        while paused.scheduler.running:
            threading.Event().wait(0.05)
        with Client(paused), pytest.raises(srff.SrffError, match="paused for lack of memory"):
            run_one(int)


def test_another_version_is_named_on_the_scheduler_and_the_workers(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(srff.SrffError) as caught:
        run_one(int)
    unsized = da.ones((4, 2))[da.arange(4) > 0]
    with pytest.raises(srff.SrffError, match=r"install version 99\.0"):
        as_table(unsized)
    message = str(caught.value)
    assert f"version {srff.__version__} on the scheduler {client.scheduler.address}" in message
    assert all(worker in message for worker in client.nthreads()) and "version 99.0" in message


def test_a_worker_without_the_package_is_named(client):
    lacking, sound = client.nthreads()
    hide = "import sys; sys.hidden = sys.modules.get('srff_dask'); sys.modules['srff_dask'] = None"
    restore = "import sys; sys.modules['srff_dask'] = sys.hidden"
    client.run(exec, f"import srff_dask; {hide}", {}, workers=[lacking])
    try:
        with pytest.raises(
            srff.SrffError, match=f"not installed on the worker {lacking};"
        ) as caught:
            run_one(int)
    finally:
        client.run(exec, restore, {}, workers=[lacking])
    assert sound not in str(caught.value) and run_one(int) == 0


def test_our_warnings_on_workers_reach_the_caller_each_time(client):
    for _ in range(2):
        with pytest.warns(srff.SrffWarning, match="from afar"):
            run_one(warnings.warn, srff.SrffWarning("from afar"))
