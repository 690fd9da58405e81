"""SIGKILLs the real command at seeded moments and resumes it: python -m tests.survival.soak [N]

Each command is forked from this process, which has done its imports, and is killed from outside.
A moment is a number of changes to the store and then a share of the time that one takes, so it
falls within the work however loaded the machine is.
"""

import gc
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import dask
import numpy as np

import srff_dask as srff
from srff_dask.cli import main
from tests.support import chunks_rewritten, contents, invoke, normal_rows, stamps
from tests.survival.killing import THREADS, fork_watching

KINDS = "fresh run", "append", "finalize", "job array"
CHUNKS, CHUNK_ROWS, OLD_ROWS, PARTS = 24, 256, 1400, 3
# Some resumed runs are killed in their turn.
SECOND_KILL_SHARE = 0.3


def run_forked(command, store, changes=None, share=0.0):
    """Run the command and kill it after so many changes. Returns those seen, and if it died."""
    reports, reporter = os.pipe()

    def job():
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        assert not main([*map(str, command)], standalone_mode=False)

    child = fork_watching(store, job, lambda: os.write(reporter, b"."))
    os.close(reporter)
    seen, start = 0, None
    while news := os.read(reports, 4096):
        seen, start = seen + len(news), start or time.perf_counter()
        if changes is not None and seen >= changes:
            time.sleep(share * (time.perf_counter() - start) / seen)
            os.kill(child, signal.SIGKILL)
            break
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reports)
    assert status in (0, -signal.SIGKILL), (command, status)
    return seen, status != 0


class Trial:
    """A job of one kind: the store that it starts from, its commands, and what they must leave."""

    def __init__(self, folder, kind):
        self.store, self.start = folder / "z", folder / kind
        options = "--rule", folder / "rule.npz", f"--chunk-rows={CHUNK_ROWS}", "--no-progress"
        featurize = "featurize", folder / "x.npy", self.store, *options
        parts = [
            ("work", self.store, f"--part={part}", f"--of={PARTS}", "--no-progress")
            for part in range(PARTS)
        ]
        array = [("init", *featurize[1:]), *parts, ("finalize", self.store)]
        before, self.commands = {
            "fresh run": ([], [featurize]),
            "append": ([("featurize", folder / "head.npy", *featurize[2:])], [featurize]),
            "finalize": (array[:-1], array[-1:]),
            "job array": ([], array),
        }[kind]
        shutil.rmtree(self.store, ignore_errors=True)
        self.store.mkdir()
        self._finish(before)
        shutil.copytree(self.store, self.start)
        self.first, self.kind = contents(self.start), kind
        self.changes = [run_forked(command, self.store)[0] for command in self.commands]
        self.whole = contents(self.store)

    def kill_and_resume(self, rng, most):
        """Returns the kills that struck a live process and left the job unfinished."""
        shutil.rmtree(self.store)
        shutil.copytree(self.start, self.store)
        # finalize has a kind of its own, so in a job array it is init or a part that dies.
        victim = rng.randrange(max(1, len(self.commands) - 1))
        self._finish(self.commands[:victim])
        kills = 0
        for _ in range(min(most, 1 + (rng.random() < SECOND_KILL_SHARE))):
            moment = rng.randint(1, self.changes[victim]), rng.random()
            died = run_forked(self.commands[victim], self.store, *moment)[1]
            left = contents(self.store)
            kills += died and left != self.whole
            self._check_what_is_left(left)
        before = stamps(self.store)
        written = self._finish(self.commands[victim:])
        assert contents(self.store) == self.whole, self.kind
        chunks = [key for key in self.whole if key.startswith("features/c/")]
        missing = sum(left.get(key) != self.whole[key] for key in chunks)
        assert written == len(chunks_rewritten(before, self.store))
        # At each kill, a thread may have put its chunk in place but not yet recorded it.
        assert missing <= written <= missing + 2 * THREADS, self.kind
        return kills

    def _check_what_is_left(self, left):
        root = json.loads(left.get("zarr.json", "null"))
        if root and root["attributes"]["srff_dask"]["complete"]:
            assert any(
                known and known.items() <= left.items() for known in (self.first, self.whole)
            )
        if self.kind == "append":
            keys = [f"features/c/{index}/0" for index in range(-(-OLD_ROWS // CHUNK_ROWS))]
            old, now = (b"".join(files[k][:-4] for k in keys) for files in (self.first, left))
            size = len(old) // (len(keys) * CHUNK_ROWS) * OLD_ROWS
            assert now[:size] == old[:size]

    def _finish(self, commands):
        written = 0
        for command in commands:
            status, values, _ = invoke(*command)
            assert status == 0, (self.kind, command, values)
            written += values.get("chunks_written", 0)
        return written


def soak(folder, kills, seed=0):
    """Kill and resume until this many kills have struck an unfinished job."""
    rng, X = random.Random(seed), normal_rows(CHUNKS * CHUNK_ROWS - 50, 8, dtype=np.float32)
    np.save(folder / "x.npy", X)
    np.save(folder / "head.npy", X[:OLD_ROWS])
    srff.make_rule(8, 64).save(folder / "rule.npz")
    srff.featurize(X, n_features=64, store=folder / "warm")
    trials, struck = {kind: Trial(folder, kind) for kind in KINDS}, Counter()
    gc.freeze()  # a child's collector would copy every page that it looks at
    for _ in range(10 * kills + 50):
        kind = min(KINDS, key=struck.__getitem__)
        struck[kind] += trials[kind].kill_and_resume(rng, kills - struck.total())
        if struck.total() == kills:
            return struck
    raise AssertionError(f"too few kills struck a running job: {struck}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(num_workers=THREADS):
        found = soak(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
    print(f"Every resumed store equals the uninterrupted one. Kills: {json.dumps(found)}")
