"""Fixed pieces of one computation, run on every core.

The caller cuts the work by its sizes alone and combines the results in order, so the outcome does
not depend on the number of threads.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from srff_dask.compute.threads import available_cpus

Shard = TypeVar("Shard")
Result = TypeVar("Result")


def map_shards(work: Callable[[Shard], Result], shards: Sequence[Shard]) -> list[Result]:
    """[work(shard) for shard in shards]. Worth it from about 0.2 ms a shard, outside the GIL."""
    if len(shards) < 2:
        return [work(shard) for shard in shards]
    pool, n_helpers = _helpers(os.getpid())
    results: list[Any] = [None] * len(shards)
    waiting = list(reversed(range(len(shards))))

    def drain() -> None:
        try:
            while (index := _next(waiting)) is not None:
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


def _next(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@cache
def _helpers(process: int) -> tuple[ThreadPoolExecutor, int]:
    """A pool for each process, since threads do not survive a fork."""
    count = available_cpus() - 1
    return ThreadPoolExecutor(max(1, count), "srff-shards"), count
