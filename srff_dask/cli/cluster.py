"""Where a command's tasks run: threads, local processes, or someone's scheduler."""

import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import click

from srff_dask.cli.command import signal_handler
from srff_dask.errors import SrffError

# A mistyped address should fail soon, however long workers may take to come.
_CONNECT_SECONDS = 30
# Each worker takes a second to start and over 100 MB, and more than these only wait for a CPU.
_WORKERS_ANYWHERE = 64
_WORKERS_PER_CPU = 4
# Dask makes glibc hand every freed block back at once, and faulting it in again costs a tenth of
# the run. These are the limits that glibc reaches by itself.
_KEEPING_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 * 2**20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
}
# With no dashboard, nobody reads Dask's profiles, and idle workers spend 5% of a core on them.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "0.5s",
}
LOCAL_SETTINGS = _KEEPING_MEMORY | _UNWATCHED


@dataclass(frozen=True)
class Cluster:
    workers: int | None
    scheduler: str | None
    scheduler_file: str | None
    worker_timeout: str | None

    def __post_init__(self) -> None:
        if sum(map(bool, (self.workers, self.scheduler, self.scheduler_file))) > 1:
            raise click.UsageError("give only one of --workers, --scheduler and --scheduler-file")
        most = max(_WORKERS_ANYWHERE, _WORKERS_PER_CPU * (os.cpu_count() or 1))
        if (self.workers or 0) > most:
            raise click.UsageError(
                f"--workers starts processes on this machine, which takes at most {most:,}; "
                "for more, start a cluster and give --scheduler"
            )

    @contextmanager
    def connected(self, dry_run: bool = False) -> Iterator[None]:
        """A dry run starts no workers, but plans for as many threads as they would have."""
        if not (self.workers or self.scheduler or self.scheduler_file):
            yield
            return
        import dask

        if self.workers and dry_run:
            with dask.config.set(num_workers=self.workers * _threads_each(self.workers)):
                yield
            return
        from distributed import Client

        from srff_dask.execution.cluster import WORKER_TIMEOUT_SETTING, worker_timeout

        with ExitStack() as stack:
            if self.worker_timeout:
                stack.enter_context(dask.config.set({WORKER_TIMEOUT_SETTING: self.worker_timeout}))
            # The command reports a failure itself, in one line.
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable()
            if self.workers:
                stack.enter_context(dask.config.set(LOCAL_SETTINGS))
                # Workers inherit this, and so leave it to the command to stop them quietly.
                with signal_handler(signal.SIGINT, signal.SIG_IGN):
                    cluster = stack.enter_context(_local_cluster(self.workers))
                stack.enter_context(Client(cluster))
            else:
                stack.enter_context(self._client(worker_timeout()))
            yield

    def _client(self, patience: float) -> Any:
        from distributed import Client

        timeout = min(patience, _CONNECT_SECONDS)
        try:
            if self.scheduler_file:
                _wait_for(self.scheduler_file, patience)
            return Client(self.scheduler, scheduler_file=self.scheduler_file, timeout=timeout)
        except (OSError, ValueError) as error:
            raise SrffError(
                f"cannot reach the scheduler at {self.scheduler or self.scheduler_file}: {error}; "
                "start it, or correct the address"
            ) from None


def _wait_for(path: str, seconds: float) -> None:
    """A scheduler that starts in the same job may not have written its file yet."""
    deadline = time.monotonic() + seconds
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            raise FileNotFoundError(f"the file did not appear within {seconds:g} s")
        time.sleep(0.1)


def _threads_each(n_workers: int) -> int:
    from srff_dask.compute.threads import available_cpus

    return max(1, available_cpus() // n_workers)


def _local_cluster(n_workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=_threads_each(n_workers),
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
