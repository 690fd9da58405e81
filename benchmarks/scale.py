"""How time and memory grow with rows and workers, what planning costs, and start-up time."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client

import srff_dask as srff
from benchmarks.listing import listing
from benchmarks.measure import (
    best_seconds,
    local_cluster,
    parser,
    peak_memory,
    print_table,
    scratch,
)
from srff_dask.dataset.rows import as_rows
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run
from srff_dask.jobs.inspecting import verify
from srff_dask.jobs.planning import Work, loads_of
from srff_dask.jobs.writing import chunk_graph
from srff_dask.store.layout import Layout
from srff_dask.store.lifecycle import new_header

MB = 2**20


def in_fresh_process(function, *arguments):
    """So that no measurement inherits another's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def random_rows(n_rows, dim, dtype="float32", block_rows=16_384):
    return da.random.default_rng(0).random((n_rows, dim), dtype=dtype, chunks=(block_rows, dim))


def timed_with_peak(work):
    with peak_memory() as peak:
        seconds = best_seconds(work, repeats=1)
        time.sleep(0.01)
        return seconds, peak()


def write_resume_verify(n_rows):
    X, rule = random_rows(n_rows, 16), srff.make_rule(16, 1024)
    best = {}
    with scratch() as folder:
        store = folder / "z"
        srff.featurize(X[:10], rule, folder / "warm")

        def note(name, work):
            seconds, peak = timed_with_peak(work)
            earlier = best.get(name, (seconds, peak))
            best[name] = min(seconds, earlier[0]), max(peak, earlier[1])

        def plain_files():
            store.mkdir()
            for top in range(0, n_rows, len(features)):
                (store / str(top)).write_bytes(features.data)

        features = rule.transform(X[:8192].compute())
        for _ in range(3):
            shutil.rmtree(store, ignore_errors=True)
            os.sync()
            note("the same bytes to plain files", plain_files)
            shutil.rmtree(store)
            os.sync()
            note("writing", lambda: srff.featurize(X, rule, store))
            for chunk in list(store.glob("features/c/*/0"))[::2]:
                chunk.unlink()
            note("resuming half", lambda: srff.featurize(X, rule, store))
            note("verifying", lambda: verify(store, progress=False))
    return best


def growth(quick):
    n_rows = 8192 if quick else 81_920
    few, many = (in_fresh_process(write_resume_verify, n) for n in (n_rows, 10 * n_rows))
    for name in few:
        (short, small), (long, large) = few[name], many[name]
        yield (
            f"Ten times the rows, {name}",
            f"{long / short:.1f}× the time, {large / small:.2f}× the memory ({large / MB:.0f} MB)",
            "" if "plain" in name else "11×, 1.25×",
        )


def workers(quick):
    X = random_rows(4096 if quick else 131_072, 2048, "float64", block_rows=4096)
    rule = srff.make_rule(2048, 2048, sigma=10.0)

    def best_of_three():
        times = []
        for _ in range(3):
            with scratch() as folder:
                times.append(best_seconds(lambda: srff.featurize(X, rule, folder / "z"), 1))
        return min(times)

    with dask.config.set(num_workers=2):
        threads = best_of_three()
    seconds = []
    for count in (1, 2):
        with local_cluster(count) as cluster, Client(cluster):
            seconds.append(best_of_three())
    yield "Two worker processes against one", f"{seconds[0] / seconds[1]:.2f}×", "1.7×"
    yield "Two worker processes against two threads", f"{threads / seconds[1]:.0%}", "80%"


def plan_and_build(n_rows):
    def build():
        X, rule = random_rows(n_rows, 16, block_rows=131_072), srff.make_rule(16, 1024)
        plan = srff.plan(X, rule)
        header = new_header(rule, Layout(n_rows, 1024, plan.dtype, plan.chunk_rows, False))
        works = [Work(as_rows(X), header, rule, range(plan.n_chunks), None)]
        graph, _ = chunk_graph(list, works, loads_of(works), lambda _: ())
        sizes.append(len(graph.to_dict()))

    sizes = []
    return *timed_with_peak(build), sizes[0]


def planning(quick):
    n_rows = 10**7 if quick else 10**9
    seconds, peak, tasks = in_fresh_process(plan_and_build, n_rows)
    result = f"{seconds:.1f} s, {peak / MB:.0f} MB, {tasks:,} tasks"
    yield f"Plan and graph for {n_rows:.0e} rows of 1,024 columns", result, "20 s, 1 GB"


def scheduler_cost(quick):
    count = 200 if quick else 4000
    X = da.ones((count, 1), chunks=1)
    with local_cluster(2) as cluster, Client(cluster):
        graph = Graph()
        shared = graph.constant(0)
        outputs = [graph.task(np.add, shared, graph.rows(X, i, i + 1)) for i in range(count)]
        # The scheduler and the client both live in this process, and the workers do not.
        seconds = best_seconds(lambda: run(graph, outputs), 1, time.process_time)
    yield "Scheduler and client CPU for a task and its read", f"{seconds / count * 1e3:.2f} ms", ""


def start_up(quick):
    with scratch() as folder:
        np.save(folder / "x.npy", np.random.default_rng(0).random((1000, 8)))
        command = [sys.executable, "-m", "srff_dask", "featurize", folder / "x.npy", folder / "z"]
        for name, more in ("fitting and writing", ["--overwrite"]), ("already finished", []):
            seconds = best_seconds(
                lambda more=more: subprocess.run(command + more, check=True, capture_output=True)
            )
            yield f"Second run of a small command, {name}", f"{seconds:.1f} s", "3 s"


def task_memory(dim, columns, dtype, method, block_rows, compress):
    n_rows = max(2 * block_rows, 2**28 // (columns * 8))
    X, rule = random_rows(n_rows, dim, dtype, block_rows), srff.make_rule(dim, columns, 9, method)
    with scratch() as folder, dask.config.set(num_workers=1):
        # Loads the libraries and the compiled loops, which the projection leaves out.
        small = srff.make_rule(2, 8, method=method)
        srff.featurize(np.ones((2, 2), dtype), small, folder / "warm", chunk_rows=2)
        projected = srff.plan(X, rule, compress=compress).task_memory
        before = psutil.Process().memory_info().rss
        _, peak = timed_with_peak(lambda: srff.featurize(X, rule, folder / "z", compress=compress))
    return peak - before, projected


def projections(quick):
    cases = [
        (16, 1024, "float32", "sr-omc", 16_384, False),
        (16, 1024, "float64", "sr-omc", 100, True),
        (16, 16_384, "float32", "sr-omc", 10_000, False),
        (784, 1568, "float64", "sr-omc", 30_000, False),
        (4096, 2048, "float32", "rff", 1000, False),
        (4096, 4096, "float32", "sr-sorf", 3000, True),
    ]
    for case in cases[: 1 if quick else None]:
        measured, projected = in_fresh_process(task_memory, *case)
        name = "Task memory: d = {}, {} {} columns, {}, blocks of {:,}".format(*case)
        yield name + ", zstd" * case[-1], f"{measured / MB:.0f} MB", f"{projected / MB:.0f} MB"


if __name__ == "__main__":
    cases = growth, listing, workers, planning, scheduler_cost, start_up, projections
    parts = {case.__name__: case for case in cases}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=[*parts], choices=[*parts])
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")
    rows = (row for name in options.only for row in parts[name](options.quick))
    print_table(["Case", "Measured", "Target"], rows)
