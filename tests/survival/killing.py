"""Kills a job with SIGKILL just before each change that it makes to a store, then resumes it.

Run as a program of its own, since it forks: python -m tests.survival.killing FOLDER SCENARIO
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import zarr

import srff_dask as srff
from tests.support import chunks_rewritten, contents, invoke, normal_rows, stamps

THREADS = 2
SCENARIOS = "create", "append", "grow", "overwrite", "repair", "job array", "kept"


def fork_watching(store, job, on_change):
    """The id of a child that runs the job, with `on_change()` before each change to the store."""
    if child := os.fork():
        return child

    def watch(event, arguments):
        creates = event == "open" and arguments[2] & os.O_CREAT
        is_change = creates or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        if is_change and str(arguments[0]).startswith(str(store)):
            on_change()

    sys.addaudithook(watch)
    try:
        job()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
    os._exit(0)


def dies_at(step, store, job):
    """Whether the job got as far as this change, and so was killed."""
    changes = itertools.count()

    def die_if_due():
        if next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    status = os.waitstatus_to_exitcode(os.waitpid(fork_watching(store, job, die_if_due), 0)[1])
    assert status in (0, -signal.SIGKILL), status
    return status != 0


def run_scenario(folder, scenario):
    X, store, start = normal_rows(22, 3), folder / "z", folder / "start"
    srff.make_rule(3, 16).save(folder / "rule.npz")
    srff.make_rule(3, 8).save(folder / "other.npz")
    if scenario == "kept":  # an append, with a column of labels that has a gap
        X = np.column_stack([X, np.where(np.arange(22) == 12, np.nan, np.arange(22))])[:14]
    np.save(folder / "x.npy", X)
    np.save(folder / "head.npy", X[:10])
    # Left to itself, a small store has one chunk, which grows with it.
    chunking = [] if scenario == "grow" else ["--chunk-rows=4"]
    keeping = ["--keep=3"] if scenario == "kept" else []

    def command(name, source, target, rule="rule.npz", *more):
        options = "--rule", folder / rule, *chunking, *keeping, *more
        status, values, _ = invoke(name, folder / source, target, *options)
        assert status == 0, values
        return values

    def job():
        if scenario != "job array":
            more = ["--overwrite"] if scenario == "overwrite" else []
            return command("featurize", "x.npy", store, "rule.npz", *more)["chunks_written"]
        command("init", "x.npy", store)
        parts = [invoke("work", store, f"--part={part}", "--of=2")[1] for part in (1, 0)]
        assert invoke("finalize", store)[0] == 0
        return sum(part["chunks_written"] for part in parts)

    start.mkdir()
    if scenario != "create":
        source = "x.npy" if scenario == "repair" else "head.npy"
        command("featurize", source, start, "other.npz" if scenario == "overwrite" else "rule.npz")
    if scenario == "repair":
        os.truncate(start / "features/c/1/0", 7)
    shutil.copytree(start, store)
    job()
    whole, first = contents(store), contents(start)
    for step in itertools.count():
        shutil.rmtree(store)
        shutil.copytree(start, store)
        if not dies_at(step, store, job):
            return step
        left, before = contents(store), stamps(store)
        if invoke("status", store)[0] == 0:
            assert any(state.items() <= left.items() for state in (whole, first)), step
        if scenario == "kept":
            labels = zarr.open_array(store / "kept/3")[:10]
            assert labels.tolist() == list(range(10)), step
        if scenario in ("append", "job array"):
            for index, size in enumerate([512, 512, 256]):
                key = f"features/c/{index}/0"
                assert left[key][:size] == first[key][:size], step
        if scenario == "grow":
            assert left["features/c/0/0"][:1280] == first["features/c/0/0"][:1280], step
        computed = job()
        assert contents(store) == whole, step
        if scenario not in ("overwrite", "grow", "kept"):
            keys = [f"features/c/{index}/0" for index in range(6)]
            missing = {index for index, key in enumerate(keys) if left.get(key) != whole[key]}
            rewritten = chunks_rewritten(before, store)
            # A thread may have put its chunk in place but not yet recorded it.
            assert len(missing) <= computed == len(rewritten) <= len(missing) + THREADS, step


if __name__ == "__main__":
    import dask

    with dask.config.set(num_workers=THREADS):
        print(run_scenario(Path(sys.argv[1]), sys.argv[2]))
