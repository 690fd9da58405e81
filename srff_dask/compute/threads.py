"""This module counts CPUs, limits BLAS to one thread, and spreads fixed shards over threads.

The caller cuts the work by its sizes alone and combines the results in order, so the outcome does
not depend on the number of threads.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

# Batch systems say in these variables how many CPUs a job has, even if they do not enforce it.
_CPU_COUNT_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "LSB_DJOB_NUMPROC",
)

Shard = TypeVar("Shard")
Result = TypeVar("Result")


def available_cpus() -> int:
    """Return the number of CPUs that affinity, cgroup quotas and the batch system allow."""
    from dask.system import cpu_count

    grants = [
        int(value) for name in _CPU_COUNT_VARIABLES if (value := os.environ.get(name, "")).isdigit()
    ]
    return max(1, min([cpu_count(), *grants]))


class _SharedLimit:
    """This reference-counts a limit of one BLAS thread, which holds for the whole process.

    The first holder sets it, and the last lifts it. A BLAS library that is loaded in between is
    limited by the next `acquire`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits: list[Any] = []
        self._libraries: Any = None
        self._modules_seen = 0

    def acquire(self) -> None:
        with self._lock:
            # Looking for libraries takes milliseconds, and only an import can bring a new one.
            if imported := self._modules_seen != len(sys.modules):
                self._libraries = ThreadpoolController().select(user_api="blas")
                self._modules_seen = len(sys.modules)
            if imported or not self._holders:
                self._limits.append(self._libraries.limit(limits=1))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            while self._limits and not self._holders:
                self._limits.pop().restore_original_limits()


_LIMIT = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _LIMIT.acquire()
    try:
        yield
    finally:
        _LIMIT.release()


def map_shards(work: Callable[[Shard], Result], shards: Sequence[Shard]) -> list[Result]:
    """Return [work(shard) for shard in shards], using threads.

    That is faster than a plain loop if a shard takes at least 0.2 ms.
    """
    if len(shards) < 2:
        return [work(shard) for shard in shards]
    pool, n_helpers = _helpers(os.getpid())
    results: list[Any] = [None] * len(shards)
    waiting = list(reversed(range(len(shards))))

    def drain() -> None:
        try:
            while (index := _pop_or_none(waiting)) is not None:
                results[index] = work(shards[index])
        finally:
            waiting.clear()

    # The context carries NumPy's error settings.
    futures = [pool.submit(copy_context().run, drain) for _ in shards[1 : n_helpers + 1]]
    drain()
    # The caller works too and never waits for a helper to start, so calls may be nested.
    for future in futures:
        if not future.cancel():
            future.result()
    return results


def _pop_or_none(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@cache
def _helpers(process: int) -> tuple[ThreadPoolExecutor, int]:
    """Return a thread pool, and how many of its threads may work beside the caller.

    The process id is only the key of the cache. A forked child has lost its parent's threads, and
    so needs a pool of its own.
    """
    count = available_cpus() - 1
    return ThreadPoolExecutor(max(1, count), "srff-shards"), count
