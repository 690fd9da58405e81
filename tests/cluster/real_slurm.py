"""Both SLURM templates on a real SLURM. `make slurm-test` runs this; `make test` does not.

The input comes from a web server that can stall, so "midway" does not depend on a race.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.cluster.one_node_slurm import assert_listens_on_loopback_only, one_node_slurm, wait_until
from tests.cluster.templates import AWKWARD, PROGRAM, assert_same_store, edited
from tests.support import normal_rows, run_command

# Each block of the input is one read, and makes two chunks.
BLOCKS, BLOCK_ROWS, DIM = 12, 32768, 64
OPTIONS = ["--n-features", "128", "--chunk-rows", str(BLOCK_ROWS // 2)]
DEFAULT_WORKER_TIMEOUT = 60


@pytest.fixture(scope="module")
def _slurm():
    with one_node_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(_slurm):
    yield _slurm
    _slurm.cancel_all()
    _slurm.run("scontrol", "update", "PartitionName=main", "State=UP")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A folder with the input, and the store of an uninterrupted run on threads."""
    folder = tmp_path_factory.mktemp("data")
    X = normal_rows(BLOCKS * BLOCK_ROWS, DIM, dtype=np.float32)
    zarr.create_array(folder / "x.zarr", data=X, chunks=(BLOCK_ROWS, DIM), compressors=None)
    done = run_command("featurize", folder / "x.zarr", folder / "expected.zarr", *OPTIONS)
    assert done.returncode == 0, done.stderr
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def home(tmp_path):
    """Where the reader works. The templates, the store and the Python all have awkward paths."""
    folder = tmp_path / AWKWARD
    folder.mkdir()
    (folder / "venv").symlink_to(sys.prefix)
    yield folder
    shutil.rmtree(folder / "z.zarr", ignore_errors=True)


@contextmanager
def served(folder, before_block):
    """The input's URL. `before_block(number)` may take its time."""

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            if block := re.search(r"/c/(\d+)/0$", self.path):
                before_block(int(block[1]))
            super().do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.handle_error = lambda *_: None  # cancelled jobs hang up
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/x.zarr"
        finally:
            server.shutdown()


def chunks_in(store):
    return {int(path.parent.name) for path in store.glob("features/c/*/0")}


def submit_array(slurm, home, source):
    """The ids of the three jobs, by step."""
    script = edited(
        "slurm_array.sh",
        home,
        INPUT=shlex.quote(str(source)),
        STORE=shlex.quote(str(home / "z.zarr")),
        OPTIONS=f"({shlex.join(OPTIONS)})",
        PARTS=3,
        RESOURCES="(--time=00:10:00 --cpus-per-task=1 --mem=2G)",
        SRFF_DASK=shlex.quote(str(home / "venv/bin" / PROGRAM.name)),
    )
    return dict(re.findall(r"(\w+): job (\d+)", slurm.run("bash", script, cwd=home)))


def log_of(home, job):
    return (home / f"slurm-{job}.out").read_text()


def test_job_array_resumes_after_a_cancelled_task(slurm, data, home):
    store, second_part = home / "z.zarr", set(range(8, 16))
    stalled, cancelled = threading.Event(), threading.Event()

    def stall_second_part(block):
        if 2 * block in second_part and chunks_in(store) & second_part:
            stalled.set()
            cancelled.wait()

    with served(data, stall_second_part) as url:
        jobs = submit_array(slurm, home, url)
        wait_until(stalled.is_set, "part 1 to be under way")
        slurm.run("scancel", f"{jobs['work']}_1")
        slurm.wait_until_idle()
        cancelled.set()
        states = slurm.states()
        parts = [states[f"{jobs['work']}_{part}"] for part in range(3)]
        assert parts == ["COMPLETED", "CANCELLED", "COMPLETED"]
        assert states[jobs["finalize"]] == "FAILED"
        assert "missing part 1 (--of 3)" in log_of(home, jobs["finalize"])
        missing = json.loads(run_command("status", store, "--json").stdout)["missing_chunks"]
        assert set() < set(missing) < second_part

        jobs = submit_array(slurm, home, url)
        slurm.wait_until_idle()
    assert slurm.states()[jobs["finalize"]] == "COMPLETED"
    logs = [log_of(home, f"{jobs['work']}_{part}") for part in range(3)]
    written = [int(re.search(r"chunks written: (\d+)", log)[1]) for log in logs]
    assert written == [0, len(missing), 0]
    assert_same_store(store, data / "expected.zarr")
    print(f"Cancelling part 1 left chunks {missing}; submitted again, the parts wrote {written}")


def test_job_array_appends_and_stops_at_a_refused_init(slurm, home):
    X, source, store = normal_rows(40_000, 4), home / "x.npy", home / "z.zarr"
    for n_rows in (20_000, 40_000):
        np.save(source, X[:n_rows])
        jobs = submit_array(slurm, home, source)
        slurm.wait_until_idle()
        assert f"{n_rows:,} rows" in log_of(home, jobs["finalize"])
    run_command("featurize", source, home / "whole.zarr", "--rule", store, *OPTIONS[2:])
    assert_same_store(store, home / "whole.zarr")

    np.save(source, X[::-1])
    jobs = submit_array(slurm, home, source)
    slurm.wait_until_idle()
    states = slurm.states()
    assert (states[jobs["init"]], states[jobs["finalize"]]) == ("FAILED", "CANCELLED")
    assert "different rows" in log_of(home, jobs["init"])
    assert_same_store(store, home / "whole.zarr")


@contextmanager
def dask_script(slurm, home, source, queue="main"):
    script = edited(
        "slurm_dask.py",
        home,
        INPUT=repr(str(source)),
        STORE=repr(str(home / "z.zarr")),
        OPTIONS=OPTIONS,
        JOBS=2,
        RESOURCES={"cores": 1, "memory": "2GiB", "queue": queue},
        WALL_MINUTES=2,
        INTERFACE=repr("lo"),
    )
    python = home / "venv/bin" / Path(sys.executable).name
    with subprocess.Popen([python, script], cwd=home, env=slurm.environment) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_dask_script_outlives_its_workers_and_a_long_queue(slurm, data, home):
    store, reopened, earlier = home / "z.zarr", threading.Event(), slurm.states()

    def trickle(block):
        if store.exists():
            reopened.wait(10)

    def workers(state):
        return [job for job, now in slurm.states().items() if now == state and job not in earlier]

    with served(data, trickle) as url, dask_script(slurm, home, url) as script:
        wait_until(lambda: len(workers("RUNNING")) == 2, "two worker jobs")
        slurm.run("scontrol", "update", "PartitionName=main", "State=DOWN")
        victim, survivor = workers("RUNNING")
        wait_until(lambda: chunks_in(store), "the first chunk")
        pids = re.findall(r"^(\d+) ", slurm.run("scontrol", "listpids", survivor), re.M)
        assert_listens_on_loopback_only([script.pid, *map(int, pids)])
        slurm.run("scancel", victim)

        wait_until(lambda: not workers("RUNNING") + workers("COMPLETING"), "a worker to retire")
        assert (workers("CANCELLED"), workers("COMPLETED")) == ([victim], [survivor])
        midway = len(chunks_in(store))
        assert 0 < midway < 2 * BLOCKS
        time.sleep(DEFAULT_WORKER_TIMEOUT + 5)
        assert script.poll() is None
        assert len(workers("PENDING")) == 2

        reopened.set()
        slurm.run("scontrol", "update", "PartitionName=main", "State=UP")
        assert script.wait(180) == 0
    slurm.wait_until_idle()
    assert_same_store(store, data / "expected.zarr")
    print(
        f"Job {victim} was cancelled and {survivor} retired after {midway} chunks of {2 * BLOCKS}"
    )


def test_stopping_the_dask_script_withdraws_its_jobs(slurm, data, home):
    slurm.run("scontrol", "update", "PartitionName=main", "State=DOWN")
    with dask_script(slurm, home, data / "x.zarr") as script:
        wait_until(lambda: list(slurm.states().values()).count("PENDING") == 2, "two worker jobs")
    assert script.returncode == 1
    assert not slurm.run("squeue", "--noheader")


def test_the_dask_script_fails_at_once_if_sbatch_refuses(slurm, data, home, capfd):
    with dask_script(slurm, home, data / "x.zarr", queue="mistyped") as script:
        assert script.wait(60) == 1
    assert "invalid partition specified: mistyped" in capfd.readouterr().err
