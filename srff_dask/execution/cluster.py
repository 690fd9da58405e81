"""This module runs tasks on a cluster whose workers may die, pause, or lack this package."""

import logging
import os
import time
import uuid
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

import dask
from dask.core import get_dependencies
from dask.task_spec import Alias, DataNode, GraphNode

from srff_dask._version import __version__
from srff_dask.compute.threads import available_cpus
from srff_dask.errors import SrffError, SrffWarning
from srff_dask.io.outages import duration_setting

WORKER_TIMEOUT_SETTING = "srff.worker-timeout"
# This is long enough for a nanny or Kubernetes to replace a worker. Batch queues need more.
_DEFAULT_WORKER_SECONDS = 60.0
# A mistyped address should fail soon, however long workers may take to come.
_CONNECT_SECONDS = 30
# A request waits at least this long, since a scheduler that is taking in a large graph answers
# nothing else.
_SLOWEST_ANSWER_SECONDS = 30
# A waiting loop sleeps this long between its checks.
_POLL_SECONDS = 0.02
# While results are awaited, the scheduler is asked about its workers at most this often.
_WATCH_SECONDS = 1.0
# Dask gives up on a task after several workers died while running it, even if a wall-time limit
# killed them. Such tasks are submitted again, until this many rounds in a row have finished none.
_MOST_FAILED_ROUNDS = 3
# A graph is `inlined` only if it has this many outputs for each thread. With fewer, it takes
# separate tasks for the input blocks to keep every thread busy.
_OUTPUTS_PER_THREAD = 2
# Tasks are inlined to this depth, which covers reading a block, its conversion to numbers, and a
# few steps that Dask did not fuse.
_MOST_INLINED_DEPTH = 8
# A message names at most this many workers.
_WORKERS_NAMED = 3
_LOST_SCHEDULER = "the Dask scheduler went away or cancelled the work; restart it and run again"
# This is sent as text, which a process without the package can still evaluate.
_VERSION_EXPRESSION = "getattr(__import__('srff_dask'), '__version__', None)"

LOCAL_SETTINGS = {
    # Dask makes glibc hand every freed block back at once, and faulting it in again costs a tenth
    # of the run. These are the limits that glibc reaches by itself.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 * 2**20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
    # With no dashboard, nobody reads Dask's profiles, on which idle workers spend 5% of a core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "0.5s",
}

# For each client, these are the addresses of the processes that have the right version.
_CHECKED: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()
# On a worker, these are our warnings that the client has yet to fetch.
_HELD_WARNINGS: list[str] = []
# With the PID, this identifies a process, even among those of other machines.
_IMPORT_ID = uuid.uuid4().hex


def worker_timeout() -> float:
    seconds = duration_setting(WORKER_TIMEOUT_SETTING)
    return _DEFAULT_WORKER_SECONDS if seconds is None else seconds


def threads_each(n_workers: int) -> int:
    return max(1, available_cpus() // n_workers)


@contextmanager
def local_client(n_workers: int) -> Iterator[Any]:
    """Yield the client of new worker processes on loopback, which share this machine's CPUs."""
    from distributed import Client, LocalCluster

    with (
        dask.config.set(LOCAL_SETTINGS),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads_each(n_workers),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def remote_client(address: str | None, scheduler_file: str | None) -> Any:
    """Return a client of the scheduler at this address, or at the one in this file."""
    from distributed import Client

    patience = worker_timeout()
    deadline = time.monotonic() + patience
    try:
        # A scheduler that starts in the same job may not have written its file yet.
        while scheduler_file and not os.path.exists(scheduler_file):
            if time.monotonic() > deadline:
                raise FileNotFoundError(f"the file did not appear within {patience:g} s")
            time.sleep(_POLL_SECONDS)
        timeout = min(patience, _CONNECT_SECONDS)
        return Client(address, scheduler_file=scheduler_file, timeout=timeout)
    except (OSError, ValueError) as error:
        raise SrffError(
            f"cannot reach the scheduler at {address or scheduler_file}: {error}; "
            "start it, or correct the address"
        ) from None


def named_workers(addresses: Collection[str]) -> str:
    """Return a phrase such as "the worker A" or "the workers A, B, C and 5 more"."""
    more = f" and {n} more" if (n := len(addresses) - _WORKERS_NAMED) > 0 else ""
    shown = ", ".join(sorted(addresses)[:_WORKERS_NAMED])
    return f"the worker{'s' * (len(addresses) > 1)} {shown}{more}"


def is_checked(client: Any) -> bool:
    """Return whether the package's version has been checked on this client's cluster."""
    return bool(_CHECKED.get(client))


class Workers:
    """`Workers` checks that a client's workers exist, make progress and have this version.

    Dask itself would wait for ever for a worker, and would use one with any version.
    """

    def __init__(self, client: Any) -> None:
        self.client, self._patience = client, worker_timeout()
        self._last_able = self._last_asked = time.monotonic()

    def wait(self) -> None:
        """Return once a worker can take tasks, and every process has the right version."""
        if self.check():
            return
        # An adaptive cluster starts workers only for a task.
        demand = self.client.submit(int, key=f"wait-for-workers-{uuid.uuid4().hex}")
        try:
            while not demand.done():
                self.watch()
                time.sleep(_POLL_SECONDS)
        finally:
            demand.release()
        self.note_progress()
        self.check()

    def note_progress(self) -> None:
        """Restart the timeout after which `check` gives up on the cluster."""
        self._last_able = time.monotonic()

    def watch(self) -> None:
        """Call `check`, unless that was done a moment ago."""
        if time.monotonic() - self._last_asked >= _WATCH_SECONDS:
            self.check()

    def check(self) -> bool:
        """Return whether work can go on. Raise after too long a stall, or at a wrong version."""
        self._last_asked = now = time.monotonic()
        with self._asking() as timeout:
            facts = self.client.sync(self.client.scheduler.identity, callback_timeout=timeout)
        workers = facts["workers"]
        self._check_versions(facts["address"], workers)
        # A paused worker keeps the tasks that it was given, even if others are idle.
        paused = [name for name, worker in workers.items() if worker.get("status") == "paused"]
        if workers and (not paused or any(map(_is_executing, workers.values()))):
            self._last_able = now
            return True
        if now - self._last_able <= self._patience:
            return False
        longer = f"wait longer with --worker-timeout or the Dask setting {WORKER_TIMEOUT_SETTING}"
        if paused:
            raise SrffError(
                f"nothing has run for {self._patience:g} s, with {named_workers(paused)} paused "
                "for lack of memory; restart the workers with more memory or fewer threads and "
                f"run again, or {longer}"
            )
        raise SrffError(
            f"the cluster has had no workers for {self._patience:g} s; start some and run again, "
            f"or {longer}"
        )

    def ask(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> dict[str, Any]:
        """Call the function on the workers, and return each one's result or exception by address.

        Workers that cannot be reached are left out, and after a timeout all of them are.
        """
        answers = {}
        with self._asking() as timeout, suppress(TimeoutError):  # A worker's link may be cut.
            options |= {"on_error": "return", "callback_timeout": timeout}
            answers = self.client.run(function, *arguments, **options)
        return {name: a for name, a in answers.items() if not _is_lost_connection(a)}

    def pass_on_warnings(self) -> None:
        """Fetch the warnings that the workers have kept, and give each once in this process."""
        with suppress(SrffError):
            answers = self.ask(_take_warnings).values()
            texts = [text for held in answers if isinstance(held, list) for text in held]
            for text in dict.fromkeys(texts):
                warnings.warn(text, SrffWarning, stacklevel=2)

    @contextmanager
    def _asking(self) -> Iterator[float]:
        """Yield the timeout for a request to the scheduler, and explain a lost connection."""
        try:
            yield max(self._patience, _SLOWEST_ANSWER_SECONDS)
        except (OSError, RuntimeError, AttributeError):
            raise SrffError(_LOST_SCHEDULER) from None

    def _check_versions(self, scheduler: str, workers: Mapping[str, Any]) -> None:
        """Raise if a process not yet checked lacks this version. Have new workers hold warnings."""
        checked, versions = _CHECKED.setdefault(self.client, set()), {}
        if new := list(workers.keys() - checked):
            versions = self.ask(eval, _VERSION_EXPRESSION, {}, workers=new)
        if scheduler not in checked:
            with self._asking():
                try:
                    versions[scheduler] = self.client.run_on_scheduler(
                        eval, _VERSION_EXPRESSION, {}
                    )
                except ImportError as error:
                    versions[scheduler] = error
        unfit = defaultdict(list)
        for address, version in versions.items():
            if version != __version__:
                unfit[_described(version)].append(address)
        if unfit:
            raise _unfit_cluster(unfit, scheduler)
        if new:
            self.ask(_hold_warnings, (_IMPORT_ID, os.getpid()), workers=new)
        checked.update(versions)


def _is_executing(worker: Mapping[str, Any]) -> bool:
    return bool(worker.get("metrics", {}).get("task_counts", {}).get("executing"))


def _is_lost_connection(answer: Any) -> bool:
    return isinstance(answer, OSError | KeyError)


def _described(version: Any) -> str:
    if isinstance(version, ModuleNotFoundError) and "srff_dask" in str(version):
        return "srff-dask is not installed"
    if isinstance(version, BaseException):
        return f"srff-dask cannot be imported ({version})"
    return f"srff-dask has version {version}"


def _unfit_cluster(unfit: Mapping[str, list[str]], scheduler: str) -> SrffError:
    faults = []
    for fault, addresses in unfit.items():
        names = [f"the scheduler {scheduler}"] if scheduler in addresses else []
        if workers := set(addresses) - {scheduler}:
            names.append(named_workers(workers))
        faults.append(f"{fault} on {' and '.join(names)}")
    return SrffError(
        f"{'; '.join(faults)}; install version {__version__}, as here, on the scheduler and every "
        "worker, and restart them"
    )


def _hold_warnings(clients_process: tuple[str, int]) -> None:
    """Make a worker keep our warnings for the client, whose user never sees the worker's log."""
    show = warnings.showwarning

    def hold(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
        if not issubclass(category, SrffWarning):
            show(message, category, *place, **options)
        elif str(message) not in _HELD_WARNINGS:
            _HELD_WARNINGS.append(str(message))

    # A worker inside the client's process warns the user by itself.
    is_apart = tuple(clients_process) != (_IMPORT_ID, os.getpid())
    if is_apart and getattr(show, "__module__", None) != __name__:
        warnings.showwarning = hold
        warnings.simplefilter("always", SrffWarning)


def _take_warnings() -> list[str]:
    return [_HELD_WARNINGS.pop(0) for _ in range(len(_HELD_WARNINGS))]


def run_on_cluster(
    client: Any, tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]
) -> None:
    """Compute the keys, and call `deliver(key, value)` in this thread as each arrives."""
    workers = Workers(client)
    workers.wait()
    if len(keys) >= _OUTPUTS_PER_THREAD * max(1, sum(client.nthreads().values())):
        tasks = inlined(tasks, keys)
    failed_rounds = 0
    while abandoned := _run_round(workers, tasks, keys, deliver):
        failed_rounds = failed_rounds + 1 if len(abandoned) == len(keys) else 0
        if failed_rounds == _MOST_FAILED_ROUNDS:
            raise SrffError(
                "workers keep dying on the same tasks, most often for lack of memory; "
                "give them more, or chunk the input more finely, then run again"
            )
        # Futures are released in the background, and the scheduler must forget these first.
        while any(key in client.futures for key in abandoned):
            time.sleep(_POLL_SECONDS)
        keys = abandoned
    workers.pass_on_warnings()


def _run_round(
    workers: "Workers", tasks: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]
) -> list[Any]:
    """Deliver what can be computed, and return the keys that Dask gave up on."""
    from distributed import KilledWorker, as_completed

    client, abandoned = workers.client, []
    pending = dict(zip(keys, client.get(tasks, keys, sync=False), strict=True))
    arrivals = as_completed(pending.values(), client.loop, with_results=True, raise_errors=False)
    try:
        while pending:
            if not arrivals.has_ready():
                workers.watch()
                time.sleep(_POLL_SECONDS)
                continue
            future, value = next(arrivals)
            workers.note_progress()
            if isinstance(value, BaseException):
                raise SrffError(_LOST_SCHEDULER)
            if _is_failure(value):
                workers.check()  # A new worker with another version would explain the failure.
                if not isinstance(value[1], KilledWorker):
                    raise value[1].with_traceback(value[2])
                abandoned.append(future.key)
            else:
                deliver(future.key, value)
            # A result that is still held would be computed again when its worker dies.
            pending.pop(future.key).release()
    finally:
        for future in pending.values():
            future.release()
    return abandoned


def _is_failure(value: Any) -> bool:
    """Return whether this is a failure, which arrives in the form of sys.exc_info()."""
    return isinstance(value, tuple) and len(value) == 3 and isinstance(value[1], BaseException)


def inlined(tasks: dict[Any, Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """Return an equivalent graph, with the tasks that only one output needs fused into it.

    On a cluster each task costs the scheduler a millisecond or two, and a block that one worker
    has read is often copied to another. With small blocks that is more than the work on them.
    """
    needs = {key: get_dependencies(tasks, key) for key in tasks}
    users = Counter([*outputs, *(needed for keys in needs.values() for needed in keys)])
    result = dict(tasks)

    def is_own(key: Any) -> bool:
        """Return whether a task has one user and at most one computed input, so it can be fused."""
        # Fusing tasks with several inputs would hold all the leaves of a tree of merges at once.
        joined = [k for k in needs.get(key, ()) if not isinstance(tasks.get(k), DataNode)]
        return users[key] == 1 and isinstance(tasks.get(key), GraphNode) and len(joined) < 2

    def with_own_inputs(node: GraphNode, key: Any, depth: int) -> GraphNode:
        own = [k for k in needs[key] if is_own(k)]
        if not own or depth == _MOST_INLINED_DEPTH:
            return node
        inputs: dict[Any, Any] = {k: with_own_inputs(result.pop(k), k, depth + 1) for k in own}
        return inputs[own[0]] if isinstance(node, Alias) else node.substitute(inputs)

    for key in outputs:
        if not isinstance(tasks[key], Alias):
            result[key] = with_own_inputs(tasks[key], key, 0)
    return result
