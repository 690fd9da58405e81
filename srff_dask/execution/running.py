"""This module runs a graph on the active distributed client, or else on threads.

Importing distributed takes a third of a second, so a job on threads never does.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler, named_schedulers
from dask.task_spec import TaskRef

from srff_dask.compute.threads import available_cpus, one_blas_thread
from srff_dask.execution.cluster import Workers, is_checked, run_on_cluster
from srff_dask.execution.graph import Graph

OnResult = Callable[[int, Any], None]

# Python takes about this much with NumPy, numba, Dask, Arrow and an S3 client loaded.
_INTERPRETER_BYTES = 400 * 2**20
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def run(
    graph: Graph,
    outputs: Sequence[TaskRef],
    on_result: OnResult | None = None,
    *,
    task_bytes: int = 0,
) -> list[Any]:
    """Return the outputs' values, which should be small. The first failure stops the run.

    `on_result(position, value)` is called in this thread as each output arrives. `task_bytes` is
    the peak memory of one task, by which the number of local threads is limited.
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
        _run_on_threads(graph.to_dict(), keys, deliver, parallelism(task_bytes))
    else:
        for key, value in zip(keys, get(graph.to_dict(), keys), strict=True):
            deliver(key, value)
    return results


def active_client() -> Any:
    owner = getattr(_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def check_cluster() -> None:
    """Raise if the active cluster lacks this version of the package. Each is asked only once."""
    if (client := active_client()) and not is_checked(client):
        Workers(client).check()


def _scheduler() -> Any:
    """Return the `get` function that Dask would use, or None where the choice is ours."""
    if "distributed" not in sys.modules:  # Then there is no client, and Dask would import it.
        chosen = dask.config.get("scheduler", None)
        if isinstance(chosen, str) and chosen.lower() in named_schedulers:
            return named_schedulers[chosen.lower()]
        return get_scheduler() if chosen else None
    # A task that waited for other tasks could hold the only thread that they can run on.
    if _in_worker_task():
        return dask.local.get_sync
    return None if _client_is_asynchronous() else get_scheduler()


def _client_is_asynchronous() -> bool:
    """Return whether the client runs on the caller's event loop, where waiting would block it."""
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


def parallelism(task_bytes: int = 0) -> int:
    """Return how many tasks run at once. Threads are fewer if tasks of this size would not fit."""
    if client := active_client():
        return max(1, sum(client.nthreads().values()))
    threads = int(dask.config.get("num_workers", None) or available_cpus())
    if task_bytes and threads > 1:
        return max(1, min(threads, (memory_limit() - _INTERPRETER_BYTES) // task_bytes))
    return threads


def task_memory() -> int | None:
    """Return the bytes that one task may use with all threads busy, or None if nothing says."""
    if client := active_client():
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
        return min(shares, default=None)
    return memory_limit() // parallelism()


def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, or its container's or job's."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # An unlimited group says "max".
            limits.append(int(file.read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield the files that may limit the memory of this cgroup or its parents, in v1 or v2."""
    groups = [Path()]
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups += [own, *own.parents]
    for group in dict.fromkeys(groups):
        yield from (_CGROUPS / group / name for name in ("memory.max", "memory.high"))
        yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"


def _run_on_threads(
    tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None], threads: int
) -> None:
    # Dask's shared pool would let tasks write on after a failure. This one is waited for.
    with one_blas_thread(), ThreadPoolExecutor(threads, "srff") as pool:
        # The fourth of Dask's five callbacks is `posttask`, which gets each key and its result.
        callbacks = [(None, None, None, deliver, None)]
        dask.local.get_async(pool.submit, threads, tasks, keys, callbacks=callbacks, chunksize=1)
