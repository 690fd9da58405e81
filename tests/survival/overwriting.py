"""Kills the overwriting of a partitioned store before each change, and then cuts the power.

Run as a program of its own, since it forks: python -m tests.survival.overwriting FOLDER
"""

import itertools
import os
import random
import shutil
import sys
from pathlib import Path

import dask
import numpy as np

import srff_dask as srff
from tests.support import normal_rows
from tests.survival.killing import THREADS, dies_at
from tests.survival.nights import Disk, read


def play(folder):
    """Return the number of kills. The old store itself has leftovers of an earlier one."""
    store, days, rng = folder / "z", folder / "days", random.Random(0)
    days.mkdir(parents=True)
    disk, rules = Disk(folder), [srff.make_rule(2, n_features) for n_features in (4, 8, 12)]
    np.save(days / "0.npy", normal_rows(3, 3))

    def job(rule=rules[2]):
        srff.featurize(days, rule, store, keep=2, partitioned=True, overwrite=True)

    def state():
        return read(store), srff.load_rule(store)

    job(rules[0]), job(rules[1])
    # Hard links keep the files' identities, by which the disk knows them to be synced.
    shutil.copytree(store, folder / "start", copy_function=os.link)
    old, _, new = state(), job(), state()
    assert old[0] and new[0] and old != new
    for step in itertools.count():
        shutil.rmtree(store)
        shutil.copytree(folder / "start", store, copy_function=os.link)
        was_killed = dies_at(step, store, job)
        disk.cut_the_power(store, rng)
        if not was_killed:
            assert state() == new
            return step
        assert state() in (old, new), step
        if step % 5 == 0:  # A rerun takes most of the time, since it waits for the disk.
            job()
            assert state() == new, step


if __name__ == "__main__":
    with dask.config.set(num_workers=THREADS):
        print(play(Path(sys.argv[1])))
