"""Run a graph on the active distributed client if there is one, else on local threads."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import TaskRef
from dask.utils import parse_timedelta

from srff_dask.compute.threads import available_cpus, one_blas_thread
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph

WORKER_TIMEOUT_SETTING = "srff.worker-timeout"
# Long enough for a nanny or Kubernetes to replace a worker. Batch queues need more.
_DEFAULT_WORKER_TIMEOUT = "60s"
# Dask gives up on a task that saw several workers die, though wall-time limits kill innocents.
_RETRIES_AFTER_DEATHS = 2
_POLL_SECONDS = 0.005

OnResult = Callable[[int, Any], None]


def run(graph: Graph, outputs: Sequence[TaskRef], on_result: OnResult | None = None) -> list[Any]:
    """The outputs' values, which should be small. The first failure stops the run.

    `on_result(position, value)` is called in this thread as each output arrives.
    """
    keys = [output.key for output in outputs]
    positions = {key: position for position, key in enumerate(keys)}
    results: list[Any] = [None] * len(keys)

    def deliver(key: Any, value: Any, *_: Any) -> None:
        if key in positions:
            results[positions[key]] = value
            if on_result:
                on_result(positions[key], value)

    if not keys:
        return results
    if client := active_client():
        _run_on_cluster(client, graph.to_dict(), keys, deliver)
    elif (get := _scheduler()) in (None, dask.threaded.get):
        _run_on_threads(graph.to_dict(), keys, deliver)
    else:
        for key, value in zip(keys, get(graph.to_dict(), keys), strict=True):
            deliver(key, value)
    return results


def active_client() -> Any:
    owner = getattr(_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _scheduler() -> Any:
    # Asking Dask would import distributed, which is slow. Without it there is no client.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return None
    # A task that waited for other tasks could hold the only thread that they can run on.
    return dask.local.get_sync if _in_worker_task() else get_scheduler()


def _in_worker_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def parallelism() -> int:
    """How many tasks run at once."""
    if client := active_client():
        return max(1, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or available_cpus())


def task_memory() -> int | None:
    """The bytes that one task may use, or None on a cluster that sets no limit."""
    if client := active_client():
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
        return min(shares, default=None)
    from distributed.system import memory_limit

    return memory_limit() // parallelism()


def worker_timeout() -> float:
    return parse_timedelta(dask.config.get(WORKER_TIMEOUT_SETTING, _DEFAULT_WORKER_TIMEOUT))


def _run_on_threads(tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]) -> None:
    # Dask's shared pool would let tasks write on after a failure. This one is waited for.
    threads = parallelism()
    with one_blas_thread(), ThreadPoolExecutor(threads, "srff") as pool:
        callbacks = [(None, None, None, deliver, None)]
        dask.local.get_async(pool.submit, threads, tasks, keys, callbacks=callbacks, chunksize=1)


def _run_on_cluster(
    client: Any, tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]
) -> None:
    from distributed import KilledWorker, as_completed

    pending = dict(zip(keys, client.get(tasks, keys, sync=False), strict=True))
    arrivals = as_completed(pending.values(), with_results=True, raise_errors=False)
    deaths: Counter[Any] = Counter()
    watch = _WorkerWatch(client)
    try:
        while pending:
            if not arrivals.has_ready():
                watch.check()
                time.sleep(_POLL_SECONDS)
                continue
            future, value = next(arrivals)
            if isinstance(value, BaseException):
                raise SrffError(_LOST_SCHEDULER)
            if not (isinstance(value, tuple) and value and _is_exception_type(value[0])):
                deliver(future.key, value)
                # A result that is still held would be computed again when its worker dies.
                pending.pop(future.key).release()
            elif not isinstance(value[1], KilledWorker):
                raise value[1].with_traceback(value[2])
            elif deaths[future.key] < _RETRIES_AFTER_DEATHS:
                deaths[future.key] += 1
                future.retry()
                arrivals.add(future)
            else:
                raise SrffError(
                    "workers keep dying on one task, most often for lack of memory; "
                    "give them more, or chunk the input more finely, then run again"
                )
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending.values()))


_LOST_SCHEDULER = "the Dask scheduler went away or cancelled the work; restart it and run again"


def _is_exception_type(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, BaseException)


class _WorkerWatch:
    """Dask waits for workers for ever. This gives up once there have been none for a while."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._patience = worker_timeout()
        self._last_seen = self._last_asked = time.monotonic()

    def check(self) -> None:
        now = time.monotonic()
        if now - self._last_asked < 1:
            return
        self._last_asked = now
        try:
            has_workers = bool(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError):
            raise SrffError(_LOST_SCHEDULER) from None
        if has_workers:
            self._last_seen = now
        elif now - self._last_seen > self._patience:
            raise SrffError(
                f"the cluster has had no workers for {self._patience:g} s; start some and run "
                "again, or wait longer with --worker-timeout or the Dask setting "
                f"{WORKER_TIMEOUT_SETTING}"
            )
