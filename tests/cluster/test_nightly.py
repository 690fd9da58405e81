import re
import shlex
import subprocess

import numpy as np

import srff_dask as srff
from tests.cluster.templates import AWKWARD, PROGRAM, assert_same_store, edited
from tests.support import normal_rows


def test_the_crontab_line_appends_each_night_and_speaks_only_on_failure(tmp_path):
    home = tmp_path / AWKWARD
    days, store, log = home / "days", home / "z.zarr", home / "z.log"
    days.mkdir(parents=True)
    rule, X = srff.make_rule(3, 32), normal_rows(100, 3)
    srff.featurize(X, rule, home / "expected.zarr", chunk_rows=16)
    paths = {"INPUT": days, "STORE": store, "LOG": log, "SRFF_DASK": PROGRAM}
    script = edited(
        "nightly.sh",
        home,
        OPTIONS="(--rule expected.zarr --chunk-rows 16)",
        **{name: shlex.quote(str(path)) for name, path in paths.items()},
    )
    line = re.search(r"^# +30 2 \* \* \* ([^%\n]*)$", script.read_text(), re.M)[1]

    def night():
        as_cron = {"cwd": home, "env": {"HOME": str(home), "PATH": "/usr/bin:/bin"}}
        done = subprocess.run(line, shell=True, capture_output=True, text=True, **as_cron)
        return done.returncode, done.stdout + done.stderr

    np.save(days / "9.npy", X[:40])
    assert night() == (0, "")
    np.save(days / "10.npy", X[40:])
    assert night() == (0, "")
    assert re.findall(r"Wrote (\d+) of (\d+)", log.read_text()) == [("3", "3"), ("5", "7")]

    (days / "9.npy").unlink()
    status, mail = night()
    assert status == 1
    assert str(log) in mail
    assert "Error:" in mail
    assert_same_store(store, home / "expected.zarr")
