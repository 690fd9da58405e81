"""What the benchmarks share: timing, peak memory, scratch folders and tables."""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

# A child starts with its parent's peak memory, so a small process stands between the two.
_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.check_call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, time.perf_counter() - start, used.ru_maxrss / 1024)"""


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return arguments


def best_seconds(
    work: Callable[[], Any], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The shortest of several runs, which leaves out compiling and most noise."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def process_costs(*arguments: Any) -> list[float]:
    """Run Python with these arguments, and return its CPU seconds, wall seconds and peak MB."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command).split()]


@contextmanager
def peak_memory(pids: Iterable[int] | None = None) -> Iterator[Callable[[], int]]:
    """Yields a function that gives the largest resident size yet seen in any of the processes."""
    processes = [psutil.Process(pid) for pid in pids] if pids else [psutil.Process()]
    peak, finished = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.002):
            peak = max(peak, *(process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield lambda: peak
    finally:
        finished.set()
        watcher.join()


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="srff-benchmark-") as folder:
        yield Path(folder)


def local_cluster(n_workers: int = 2, **options: Any) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, each row printed as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
