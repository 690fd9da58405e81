"""What slurm_array.sh submits, with stand-ins for SLURM's commands. real_slurm.py runs the jobs."""

import os
import subprocess

import pytest

from tests.cluster.templates import edited


def submit(folder, parts, config="exit 1", refused="nothing"):
    programs = {
        "scontrol": config,
        "sbatch": f'case "$*" in *srff-{refused}*) exit 1;; esac; echo "$2" >>log; wc -l <log',
        "scancel": 'echo "cancel $*" >>log',
    }
    for name, body in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "log").touch()
    done = subprocess.run(
        ["bash", edited("slurm_array.sh", folder, PARTS=parts, SRFF_DASK="true")],
        cwd=folder,
        env={"PATH": f"{folder}{os.pathsep}{os.defpath}"},
        capture_output=True,
        text=True,
    )
    return done, (folder / "log").read_text().replace("--job-name=srff-", "").splitlines()


@pytest.mark.parametrize(("config", "most"), [("exit 1", 1001), ("echo 'MaxArraySize  = 50'", 50)])
def test_too_many_parts_are_refused_before_anything_is_queued(tmp_path, config, most):
    done, log = submit(tmp_path, most + 1, config)
    assert (done.returncode, log) == (2, []) and f"1 to {most}" in done.stderr
    done, log = submit(tmp_path, most, config)
    assert (done.returncode, log) == (0, ["init", "work", "finalize"])


@pytest.mark.parametrize(
    ("refused", "expected"),
    [("work", ["init", "cancel 1"]), ("finalize", ["init", "work", "cancel 1 2"])],
)
def test_a_refused_job_cancels_those_before_it(tmp_path, refused, expected):
    done, log = submit(tmp_path, 4, refused=refused)
    assert (done.returncode, log) == (1, expected)
