"""A scheduler and workers on hosts of their own, which share no disk. See the Makefile.

Each host is a network and a mount namespace on one bridge, and sees an empty disk at /mnt.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import srff_dask as srff
from tests.cluster.isolation import (
    ADDRESS,
    daemon,
    require_isolation,
    shared_bucket,
    shell,
)
from tests.support import (
    COMMAND,
    ROOT,
    contents,
    dense_features,
    normal_rows,
    run_command,
    wait_until,
)

RULE = srff.make_rule(3, 64, sigma=2.0)
NUMBERS = itertools.count(2)
DASK_SETTINGS = {
    # Dask takes five minutes by default to give up on a worker that has gone silent.
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class Host:
    """One process in namespaces of its own. `{address}` in its arguments is its address."""

    def __init__(self, stack, folder, module, *arguments, package=ROOT):
        self.number = number = next(NUMBERS)
        self.address = f"{ADDRESS.rpartition('.')[0]}.{number}"
        setup = (
            f"mount -t tmpfs tmpfs /mnt; cd /mnt; echo >{folder}/{number}; read; ip link set lo up;"
            f'ip address add {self.address}/24 dev eth0; ip link set eth0 up; exec "$@"'
        )
        command = ["unshare", "--net", "--mount", "bash", "-ec", setup, "host", sys.executable]
        command += ["-m", module, *(word.format(address=self.address) for word in arguments)]
        settings = os.environ | DASK_SETTINGS | {"PYTHONPATH": str(package), "TMPDIR": "/mnt"}
        running = daemon(command, folder / f"{number}.log", env=settings, stdin=subprocess.PIPE)
        self.process = stack.enter_context(running)
        wait_until((folder / str(number)).exists)
        shell(
            f"ip link add host{number} type veth peer name eth0 netns {self.process.pid}\n"
            f"ip link set host{number} master br0 up"
        )
        self.process.stdin.write(b"\n")
        self.process.stdin.close()

    def cut_link(self):
        shell(f"ip link set host{self.number} down")


@pytest.fixture(scope="module")
def bucket():
    require_isolation()
    shell(
        f"mount -t tmpfs tmpfs /mnt; ip link add name br0 type bridge\n"
        f"ip address add {ADDRESS}/24 dev br0; ip link set br0 up"
    )
    with shared_bucket() as bucket, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", bucket.relay.endpoint)
        RULE.save("/mnt/rule.npz")
        yield bucket


@contextmanager
def cluster(folder, packages):
    """Yield the address of a scheduler, and its workers' hosts, each with one of the packages."""
    with ExitStack() as stack:
        quiet = "--host={address}", "--no-dashboard"
        scheduler = Host(stack, folder, "distributed.cli.dask_scheduler", *quiet)
        address = f"tcp://{scheduler.address}:8786"
        worker = "distributed.cli.dask_worker", address, *quiet, "--nthreads=1", "--no-nanny"
        workers = [Host(stack, folder, *worker, package=package) for package in packages]
        with Client(address, timeout=90) as client:
            client.wait_for_workers(len(workers), timeout=90)
        yield address, workers


def test_a_job_outlives_a_worker_that_dies_and_one_whose_link_is_cut(bucket, tmp_path):
    table, is_midway = bucket.put_table("x.parquet", 12_000, 0), threading.Event()
    uploads, may_go_on = itertools.count(), threading.Event()

    def hold_uploads(request):
        if request.method == "PUT" and "/features/c/" in request.path and next(uploads) >= 8:
            is_midway.set()
            may_go_on.wait(60)

    bucket.relay.on_request = hold_uploads
    with cluster(tmp_path, [ROOT] * 3) as (address, workers):
        options = "--rule=/mnt/rule.npz", "--keep=id", "--chunk-rows=100", f"--scheduler={address}"
        job = [*COMMAND, "featurize", "s3://data/x.parquet", "s3://data/z.zarr", *options, "--json"]
        run = subprocess.Popen(job, stdout=subprocess.PIPE, text=True)
        wait_until(lambda: is_midway.is_set() or run.poll() is not None)
        with Client(address) as client:
            wait_until(lambda: all(client.processing().values()), 30)
        workers[0].process.kill()
        workers[1].cut_link()
        may_go_on.set()
        said = json.loads(run.communicate(timeout=200)[0])
        assert run.returncode == 0 and said["chunks_written"] == 120, said
        verified = run_command("verify", "s3://data/z.zarr", f"--scheduler={address}")
        assert verified.returncode == 0, verified.stderr
    wanted = dense_features(table[[*"abc"]], RULE)
    np.testing.assert_allclose(bucket.features("z.zarr"), wanted, atol=1e-12)
    assert srff.open_kept("s3://data/z.zarr")["id"].compute().tolist() == table["id"].tolist()


def test_workers_that_cannot_see_a_store_are_named_and_nothing_is_destroyed(bucket, tmp_path):
    X, store = normal_rows(100, 3), Path("/mnt/z.zarr")
    opened = srff.featurize(X, RULE, store, chunk_rows=16)
    before = contents(store)
    with cluster(tmp_path, [ROOT]) as (address, (worker,)), Client(address):
        with pytest.raises(srff.SrffError, match=rf"{worker.address}:\d+ cannot see the store"):
            srff.featurize(X + 1, RULE, store, overwrite=True)
        with pytest.raises(srff.SrffError, match="cannot see the store"):
            opened.compute()
        assert "cannot see the store" in run_command("verify", store, "--scheduler", address).stderr
    assert contents(store) == before


def test_workers_with_another_version_or_none_are_named_in_one_line(bucket, tmp_path):
    older, none = tmp_path / "older/srff_dask", tmp_path / "none/srff_dask"
    shutil.copytree(ROOT / "srff_dask", older, ignore=shutil.ignore_patterns("__pycache__"))
    (older / "_version.py").write_text('__version__ = "0.0.1"\n')
    # The hosts share one Python, in which this hides the installed package.
    none.mkdir(parents=True)
    (none / "__init__.py").write_text("raise ModuleNotFoundError(\"No module named 'srff_dask'\")")
    np.save("/mnt/x.npy", normal_rows(100, 3))
    with cluster(tmp_path, [older.parent, none.parent]) as (address, workers):
        options = "--rule=/mnt/rule.npz", f"--scheduler={address}"
        done = run_command("featurize", "/mnt/x.npy", "s3://data/never.zarr", *options)
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert f"has version 0.0.1 on the worker tcp://{workers[0].address}:" in done.stderr
    assert f"is not installed on the worker tcp://{workers[1].address}:" in done.stderr
