import json
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.support import COMMAND, ROOT, contents, invoke, normal_rows, run_command
from tests.survival.killing import SCENARIOS

OPTIONS = "--n-features=16", "--method=sr-omc"


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_kill_before_any_change_to_the_store_resumes(tmp_path, scenario):
    program = [sys.executable, "-m", "tests.survival.killing", tmp_path, scenario]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) >= 10


def test_the_command_killed_at_seeded_moments():
    program = [sys.executable, "-m", "tests.survival.soak", "8"]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    kills = json.loads(run.stdout.partition("Kills: ")[2])
    assert len(kills) == 4 and sum(kills.values()) == 8


def test_a_partitioned_store_through_seeded_nights_of_changes_and_kills():
    program = [sys.executable, "-m", "tests.survival.nights", "8"]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout.partition("Seen: ")[2])["kills"] >= 2


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "x.npy", normal_rows(6000, 3))
    return tmp_path / "x.npy"


def assert_resumes(source, store, *options):
    assert invoke("status", store)[0] == 1
    assert invoke("featurize", source, store)[0] == 0
    invoke("featurize", source, store.with_name("reference"), *OPTIONS, *options)
    assert contents(store) == contents(store.with_name("reference"))


@pytest.mark.parametrize(
    ("stop", "where"), [(signal.SIGTERM, []), (signal.SIGINT, []), (signal.SIGINT, ["--workers=1"])]
)
def test_a_signal_gives_a_short_message_and_a_store_that_resumes(source, tmp_path, stop, where):
    store = tmp_path / "z"
    job = [
        *COMMAND,
        "featurize",
        source,
        store,
        *OPTIONS,
        "--chunk-rows=2",
        "--no-progress",
        *where,
    ]
    run = subprocess.Popen(
        job,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while run.poll() is None and not (store / "features/c").exists():
        time.sleep(0.001)
    os.killpg(run.pid, stop)
    message = run.communicate(timeout=120)[1]
    assert run.returncode == 1
    assert message.startswith("Error: interrupted") and message.count("\n") == 1, message
    assert_resumes(source, store, "--chunk-rows=2")


def test_a_disk_that_takes_no_more_gives_a_short_message(source, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    job = "featurize", source, tmp_path / "z", *OPTIONS, "--chunk-rows=4096", "--no-progress"
    run = run_command(*job, preexec_fn=limit_files)
    assert run.returncode == 1
    assert run.stderr.startswith("Error: cannot write to") and run.stderr.count("\n") == 1
    assert not list((tmp_path / "z").glob("ledger/partial.*"))
    assert_resumes(source, tmp_path / "z", "--chunk-rows=4096")
