"""Running tasks on a distributed cluster whose workers may die, or never come back.

On a cluster each task costs the scheduler a millisecond or two, and a block that one worker has
read is often copied to another. With small blocks that is more than the work on them.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.core import get_dependencies
from dask.task_spec import Alias, DataNode, GraphNode
from dask.utils import parse_timedelta

from srff_dask.errors import SrffError

# A block, its conversion to numbers, and a few steps of the caller's that Dask did not fuse.
_DEEPEST = 8

WORKER_TIMEOUT_SETTING = "srff.worker-timeout"
# Long enough for a nanny or Kubernetes to replace a worker. Batch queues need more.
_DEFAULT_WORKER_TIMEOUT = "60s"
# Dask gives up on a task that saw several workers die, though wall-time limits kill innocents.
# Such tasks are submitted again, until this many rounds in a row have finished none.
_FRUITLESS_ROUNDS = 3
_OUTPUTS_PER_THREAD = 2
_POLL_SECONDS = 0.02
# A scheduler that is taking in a large graph answers nothing else.
_SLOWEST_ANSWER_SECONDS = 30
_LOST_SCHEDULER = "the Dask scheduler went away or cancelled the work; restart it and run again"


def inlined(tasks: dict[Any, Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """The same graph, in which each output computes what it alone needs. Nothing runs twice."""
    needs = {key: get_dependencies(tasks, key) for key in tasks}
    users = Counter([*outputs, *(needed for keys in needs.values() for needed in keys)])
    result = dict(tasks)

    def is_own(key: Any) -> bool:
        """A task that joins results stays apart, or a whole tree's leaves would be held at once."""
        joined = [k for k in needs.get(key, ()) if not isinstance(tasks.get(k), DataNode)]
        return users[key] == 1 and isinstance(tasks.get(key), GraphNode) and len(joined) < 2

    def with_own_inputs(node: GraphNode, key: Any, depth: int) -> GraphNode:
        own = [k for k in needs[key] if is_own(k)]
        if not own or depth == _DEEPEST:
            return node
        inputs: dict[Any, Any] = {k: with_own_inputs(result.pop(k), k, depth + 1) for k in own}
        return inputs[own[0]] if isinstance(node, Alias) else node.substitute(inputs)

    for key in outputs:
        if not isinstance(tasks[key], Alias):
            result[key] = with_own_inputs(tasks[key], key, 0)
    return result


def worker_timeout() -> float:
    setting = dask.config.get(WORKER_TIMEOUT_SETTING, _DEFAULT_WORKER_TIMEOUT)
    try:
        return float(parse_timedelta(setting))
    except (KeyError, ValueError, TypeError):
        raise SrffError(
            f"the worker timeout must be a duration such as 90s or 2h; got {setting!r}"
        ) from None


def run_on_cluster(
    client: Any, tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]
) -> None:
    # With fewer outputs, reading their blocks apart is what keeps every thread busy.
    if len(keys) >= _OUTPUTS_PER_THREAD * max(1, sum(client.nthreads().values())):
        tasks = inlined(tasks, keys)
    fruitless = 0
    while abandoned := _run_round(client, tasks, keys, deliver):
        fruitless = fruitless + 1 if len(abandoned) == len(keys) else 0
        if fruitless == _FRUITLESS_ROUNDS:
            raise SrffError(
                "workers keep dying on the same tasks, most often for lack of memory; "
                "give them more, or chunk the input more finely, then run again"
            )
        # Futures are released in the background, and the scheduler must forget these first.
        while any(key in client.futures for key in abandoned):
            time.sleep(_POLL_SECONDS)
        keys = abandoned


def _run_round(
    client: Any, tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]
) -> list[Any]:
    """Deliver what can be computed, and return the keys that Dask gave up on."""
    from distributed import KilledWorker, as_completed

    watch, abandoned = _WorkerWatch(client), []
    pending = dict(zip(keys, client.get(tasks, keys, sync=False), strict=True))
    arrivals = as_completed(pending.values(), client.loop, with_results=True, raise_errors=False)
    try:
        while pending:
            if not arrivals.has_ready():
                watch.check()
                time.sleep(_POLL_SECONDS)
                continue
            future, value = next(arrivals)
            if isinstance(value, BaseException):
                raise SrffError(_LOST_SCHEDULER)
            if not _is_failure(value):
                deliver(future.key, value)
            elif isinstance(value[1], KilledWorker):
                abandoned.append(future.key)
            else:
                raise value[1].with_traceback(value[2])
            # A result that is still held would be computed again when its worker dies.
            pending.pop(future.key).release()
    finally:
        for future in pending.values():
            future.release()
    return abandoned


def _is_failure(value: Any) -> bool:
    """A failure arrives in the form of sys.exc_info()."""
    return isinstance(value, tuple) and len(value) == 3 and isinstance(value[1], BaseException)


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
        wait = max(self._patience, _SLOWEST_ANSWER_SECONDS)
        try:
            has_workers = bool(self._client.nthreads(callback_timeout=wait))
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
