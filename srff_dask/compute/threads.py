"""How many threads to run, and one BLAS thread in each."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# Batch systems that do not confine a job to its CPUs still say how many they gave it.
_GRANTS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC")


def available_cpus() -> int:
    """The CPUs that affinity, cgroup quotas and the batch system leave to this process."""
    from dask.system import cpu_count

    grants = [int(value) for name in _GRANTS if (value := os.environ.get(name, "")).isdigit()]
    return max(1, min([cpu_count(), *grants]))


class _SharedLimit:
    """The limit is process-wide, so the first task in sets it and the last one out lifts it."""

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
