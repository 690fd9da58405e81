"""SIGKILLs the real command at seeded moments, and resumes it: python -m tests.survival.soak"""

import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from tests.support import COMMAND, chunks_rewritten, contents, invoke, normal_rows, stamps

OPTIONS = "--n-features=256", "--method=sr-omc", "--chunk-rows=128"
CHUNKS = 300
# What to wait for, and the longest delay after it, so that short phases are hit too.
MOMENTS = {
    "creating": (lambda store: (store / "zarr.json").exists(), 0.002),
    "writing": (lambda store: (store / "features/c/0/0").exists(), 0.1),
    "appending": (lambda store: (store / "ledger/lock").exists(), 0.3),
    "finalising": (lambda store: _size(store / "ledger/zarr.json") > 10_000, 0.003),
}


def _size(path):
    return path.stat().st_size if path.exists() else 0


def soak(folder, kills, seed=0):
    """Kill and resume until this many kills have struck an unfinished job."""
    rng, X, store = random.Random(seed), normal_rows(CHUNKS * 128, 8), folder / "z"
    np.save(folder / "x.npy", X)
    np.save(folder / "head.npy", X[:5000])
    invoke("featurize", folder / "head.npy", folder / "head", *OPTIONS)
    job = "featurize", folder / "x.npy", store, "--rule", folder / "head", OPTIONS[2]
    invoke(*job)
    whole, struck = contents(store), Counter()
    for _ in range(5 * kills + 10):
        moment = min(MOMENTS, key=struck.__getitem__)
        has_come, delay = MOMENTS[moment]
        shutil.rmtree(store)
        if moment == "appending":
            shutil.copytree(folder / "head", store)
        with subprocess.Popen([*COMMAND, *job, "--no-progress"], stdout=subprocess.DEVNULL) as run:
            while run.poll() is None and not has_come(store):
                time.sleep(0.0001)
            time.sleep(rng.uniform(0, delay))
            run.kill()
        left, before = contents(store), stamps(store)
        struck[moment] += run.returncode == -signal.SIGKILL and left != whole
        status, values, _ = invoke(*job)
        assert status == 0 and contents(store) == whole, (moment, values)
        missing = sum(left.get(key) != whole[key] for key in whole if key.startswith("features/c"))
        assert values["chunks_written"] == len(chunks_rewritten(before, store))
        assert missing <= values["chunks_written"] <= missing + _threads()
        if struck.total() == kills:
            return struck
    raise AssertionError(f"too few kills struck a running job: {struck}")


def _threads():
    from srff_dask.compute.threads import available_cpus

    return available_cpus()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = soak(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 60)
    print(f"Every resumed store equals the uninterrupted one. Kills: {dict(found)}")
