"""Run a graph on the active distributed client if there is one, else on local threads."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import TaskRef

from srff_dask.compute.threads import available_cpus, one_blas_thread
from srff_dask.execution.cluster import run_on_cluster
from srff_dask.execution.graph import Graph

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
        run_on_cluster(client, graph.to_dict(), keys, deliver)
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
    if _in_worker_task():
        return dask.local.get_sync
    return None if _client_is_asynchronous() else get_scheduler()


def _client_is_asynchronous() -> bool:
    """Such a client cannot be waited for from its own event loop, so threads do the work."""
    from distributed import default_client

    try:
        return bool(default_client().asynchronous)
    except ValueError:
        return False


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


def _run_on_threads(tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]) -> None:
    # Dask's shared pool would let tasks write on after a failure. This one is waited for.
    threads = parallelism()
    with one_blas_thread(), ThreadPoolExecutor(threads, "srff") as pool:
        callbacks = [(None, None, None, deliver, None)]
        dask.local.get_async(pool.submit, threads, tasks, keys, callbacks=callbacks, chunksize=1)
