"""Featurize on Dask workers that are SLURM jobs, for longer than any of them may live.

    python slurm_dask.py

Needs the `jobqueue` extra. This process holds the scheduler, so start it where it can stay: under
tmux on a login node, or as a long one-core job. Start it again to resume, or to append new rows.
The workers' logs go to slurm-*.out in the current folder.
"""

import shlex
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster

INPUT = "/shared/data.parquet"  # CHANGE: a file, a folder, a glob or a URL
STORE = "/shared/features.zarr"  # CHANGE: every node must see it
OPTIONS = ["--n-features", "1024"]  # CHANGE: see srff-dask featurize --help
JOBS = 8  # CHANGE: the workers at any one time
RESOURCES = {"cores": 4, "memory": "8GiB"}  # CHANGE: of each; add "queue" or "account"
WALL_MINUTES = 60  # CHANGE: of each
QUEUE_HOURS = 12  # CHANGE: how long to wait with no worker before giving up
INTERFACE = None  # CHANGE: a network that all nodes share, such as "ib0", if the default is not

# Dask's status pages would otherwise listen on every interface.
STATUS_PAGES = "127.0.0.1:0"


def worker_cluster() -> SLURMCluster:
    # Workers retire before SLURM would kill them, and not all at the same moment.
    margin = min(300, 15 * WALL_MINUTES)
    lifetime = [f"--lifetime={60 * WALL_MINUTES - margin}s", f"--lifetime-stagger={margin / 5}s"]
    return SLURMCluster(
        **RESOURCES,
        walltime=str(WALL_MINUTES),
        worker_extra_args=[*lifetime, f"--dashboard-address={STATUS_PAGES}"],
        # Dask replaces a lost job only if it held a single worker process.
        processes=1,
        job_name="srff-worker",
        interface=INTERFACE,
        # dask-jobqueue pastes this into a shell script as it is.
        python=shlex.quote(sys.executable),
        scheduler_options={"dashboard": False, "dashboard_address": STATUS_PAGES},
    )


async def submit_first_jobs(cluster: SLURMCluster) -> None:
    """Raises if sbatch refuses them. adapt() would only log that, and leave the run waiting."""
    cluster.scale(jobs=JOBS)
    await cluster


def main() -> int:
    # Leaving the block below cancels the workers' jobs, so SIGTERM must leave it too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped; start again to resume"))
    with worker_cluster() as cluster:
        cluster.sync(submit_first_jobs, cluster)
        # Unlike scale(), adapt() submits a new job for each worker that retires or dies.
        cluster.adapt(minimum_jobs=JOBS, maximum_jobs=JOBS)
        command = [sys.executable, "-m", "srff_dask", "featurize", *OPTIONS]
        command += ["--scheduler", cluster.scheduler_address]
        # This is the Dask setting srff.worker-timeout, whose 60 s are too short for a queue.
        command += ["--worker-timeout", str(3600 * QUEUE_HOURS)]
        return subprocess.call([*command, "--", INPUT, STORE])


if __name__ == "__main__":
    sys.exit(main())
