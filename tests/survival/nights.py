"""Plays seeded nights of changes and kills: python -m tests.survival.nights [NIGHTS]

Each night some files come, change or go, and the real command follows them in a partitioned store.
It is killed on the way, and after some kills the power is cut too, which empties every file that
was never synced. A reader must then get the old state or the new, and after a rerun the store must
equal a fresh run's.
"""

import gc
import json
import os
import random
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import dask
import numpy as np

import srff_dask as srff
from tests.support import invoke, normal_rows
from tests.survival.killing import THREADS
from tests.survival.soak import run_forked

DAYS, MOST_ROWS, CHUNK_ROWS, PARTS = 8, 40, 16, 2
NIGHTS_A_STORE = 12
CHANGES = "write", "write", "relabel", "touch", "remove", "empty"


class Disk:
    """Notes what this process and its children sync, and can lose all else."""

    def __init__(self, folder):
        self.log, fsync = folder / "synced", os.fsync
        descriptor = os.open(self.log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)

        def noted_fsync(file):
            fsync(file)
            os.write(descriptor, f"{self._identity(os.fstat(file))}\n".encode())

        os.fsync = noted_fsync

    @staticmethod
    def _identity(status):
        return f"{status.st_ino}-{status.st_mtime_ns}-{status.st_size}"

    def cut_the_power(self, store, rng):
        synced = set(self.log.read_text().split())
        for path in sorted(store.rglob("*")):
            if path.is_file() and self._identity(status := path.stat()) not in synced:
                path.write_bytes(bytes(rng.choice([0, status.st_size])))


def read(store):
    """All that a reader gets, or None if it is refused."""
    try:
        features, (ids,) = srff.open_features(store), srff.open_kept(store).values()
    except srff.SrffError:
        return None
    features, ids = dask.compute(features, ids, scheduler="sync")
    return list(srff.partitions(store).items()), features.tobytes(), ids.tobytes()


def change(days, rng):
    """The file of day 0 never goes, so the input always has rows."""
    path, kind = days / f"{rng.randrange(DAYS)}.npy", rng.choice(CHANGES)
    if kind == "write" or not path.exists():
        np.save(path, normal_rows(rng.randint(1, MOST_ROWS), 3, seed=rng.randrange(2**32)))
    elif kind in ("relabel", "touch"):
        rows = np.load(path)
        rows[-1:, 2] += kind == "relabel"
        np.save(path, rows)
    elif path.stem != "0":
        path.unlink() if kind == "remove" else np.save(path, np.empty((0, 3)))


def commands(folder, store, as_job_array):
    options = "--rule", folder / "rule.npz", "--keep=2", f"--chunk-rows={CHUNK_ROWS}"
    job = folder / "days", store, *options, "--partitioned", "--removed=drop", "--no-progress"
    if not as_job_array:
        return [("featurize", *job)]
    parts = [("work", store, f"--part={i}", f"--of={PARTS}", "--no-progress") for i in range(PARTS)]
    return [("init", *job), *parts, ("finalize", store)]


def finish(some):
    for command in some:
        status, values, _ = invoke(*command)
        assert status == 0, (command, values)


def night(folder, disk, rng, seen):
    store, fresh, days = folder / "z", folder / "fresh", folder / "days"
    for _ in range(rng.randint(1, 3)):
        change(days, rng)
    shutil.rmtree(fresh, ignore_errors=True)
    finish(commands(folder, fresh, as_job_array=False))
    old, new, steps = read(store), read(fresh), commands(folder, store, rng.random() < 0.4)
    victim = rng.randrange(len(steps))
    finish(steps[:victim])
    # Writing one partition takes some 40 changes to the store, and init or finalize under 10.
    most_changes = rng.choice([8, 40, 100]) if steps[victim][0] in ("featurize", "work") else 8
    if run_forked(steps[victim], store, rng.randint(1, most_changes), rng.random())[1]:
        seen["kills"] += 1
        if rng.random() < 0.5:
            disk.cut_the_power(store, rng)
            seen["power cuts"] += 1
        left = read(store)
        assert left in (old, new)
        seen["old states" if left == old else "new states"] += 1
        if rng.random() < 0.2:  # Nobody reruns it, and the input moves on.
            return
    finish(steps[victim:] if rng.random() < 0.7 else commands(folder, store, rng.random() < 0.5))
    assert new is not None and read(store) == new


def play(folder, n_nights, seed=0):
    rng, disk, seen = random.Random(seed), Disk(folder), Counter()
    srff.make_rule(2, 8).save(folder / "rule.npz")
    gc.freeze()  # A child's collector would copy every page that it looks at.
    for first in range(0, n_nights, NIGHTS_A_STORE):
        for name in "days", "z":
            shutil.rmtree(folder / name, ignore_errors=True)
        (folder / "days").mkdir()
        np.save(folder / "days/0.npy", normal_rows(MOST_ROWS, 3))
        for _ in range(min(NIGHTS_A_STORE, n_nights - first)):
            night(folder, disk, rng, seen)
        finish(2 * commands(folder, folder / "z", as_job_array=False))
        assert invoke("verify", folder / "z")[0] == 0
        n_groups = sum(rows.stop > rows.start for rows in srff.partitions(folder / "z").values())
        assert len(list(folder.glob("z/partitions/*/"))) == n_groups
    return seen


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(num_workers=THREADS):
        found = play(Path(scratch), *map(int, sys.argv[1:] or [500]))
    print(f"Every night ended as a fresh run does. Seen: {json.dumps(found)}")
