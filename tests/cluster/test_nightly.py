import re
import shlex
import subprocess

import numpy as np

import srff_dask as srff
from tests.cluster.templates import AWKWARD, PROGRAM, edited
from tests.support import dense_features, normal_rows


def test_the_crontab_line_follows_the_input_tries_again_and_speaks_only_on_failure(tmp_path):
    home = tmp_path / AWKWARD
    days, store, log = home / "days", home / "z.zarr", home / "z.log"
    days.mkdir(parents=True)
    rule, X = srff.make_rule(3, 32), normal_rows(100, 3)
    rule.save(home / "rule.npz")
    paths = {"INPUT": days, "STORE": store, "LOG": log, "SRFF_DASK": PROGRAM}
    values = {name: shlex.quote(str(path)) for name, path in paths.items()}
    script = edited("nightly.sh", home, OPTIONS="(--rule rule.npz)", TRIES=2, **values)
    line = re.search(r"^# +30 2 \* \* \* ([^%\n]*)$", script.read_text(), re.M)[1]
    # The pause between two tries ends at once, and a late file has then arrived whole.
    (home / "sleep").write_text("#!/bin/sh\nmv late.npy days/1.npy\n")
    (home / "sleep").chmod(0o755)

    def night():
        as_cron = {"cwd": home, "env": {"HOME": str(home), "PATH": ".:/usr/bin:/bin"}}
        done = subprocess.run(line, shell=True, capture_output=True, text=True, **as_cron)
        return done.returncode, done.stdout + done.stderr

    np.save(days / "2.npy", X[40:])
    np.save(home / "late.npy", X[:40])
    (days / "1.npy").write_bytes((home / "late.npy").read_bytes()[:500])
    assert night() == (0, "")
    assert log.read_text().count("Error:") == 1

    (days / "2.npy").unlink()
    status, mail = night()
    assert status == 1 and str(log) in mail and "'2.npy' has gone" in mail and "try 2" in mail
    np.testing.assert_allclose(srff.open_features(store), dense_features(X, rule), atol=1e-14)
