import re
import shlex
import subprocess

import numpy as np
import pandas as pd

from tests.cluster.templates import AWKWARD, PROGRAM, edited
from tests.support import ROOT, invoke, normal_rows


def test_the_crontab_line_speaks_only_on_drift_or_failure(tmp_path):
    home = tmp_path / AWKWARD
    home.mkdir()
    reference, current, reports = home / "reference.npz", home / "day.parquet", home / "reports"
    paths = {"REFERENCE": reference, "CURRENT": current, "REPORTS": reports, "SRFF_DASK": PROGRAM}
    quoted = {name: shlex.quote(str(path)) for name, path in paths.items()}
    script = edited("nightly_drift.sh", home, **quoted)
    line = re.search(r"^# +30 3 \* \* \* ([^%\n]*)$", script.read_text(), re.M)[1]

    def night():
        as_cron = {"cwd": home, "env": {"HOME": str(home), "PATH": "/usr/bin:/bin"}}
        as_cron["env"]["PYTHONPATH"] = str(ROOT)
        done = subprocess.run(line, shell=True, capture_output=True, text=True, **as_cron)
        return done.returncode, done.stdout + done.stderr

    def write(path, rows, **more):
        pd.DataFrame(rows, columns=["price", "age"]).assign(**more).to_parquet(path)

    # Each day has a price level of its own, which a test of independent rows would call drift.
    days = np.arange(3000) // 150
    rows = normal_rows(3000, 2) + np.outer(np.sin(days), [1, 0])
    write(home / "training.parquet", rows, sold=np.datetime64("2024-01-01", "s") + 86400 * days)
    options = "--by", "sold", "--every", "1D", "--n-features=64"
    assert invoke("reference", home / "training.parquet", reference, *options)[0] == 0
    status, mail = night()
    assert status == 1 and "failed" in mail and "day.parquet" in mail

    write(current, normal_rows(150, 2, seed=1) + np.array([0.8, 0]))
    assert night() == (0, "")
    assert {path.suffix for path in reports.iterdir()} == {".txt", ".png"}

    write(current, normal_rows(150, 2, seed=1) * [1, 3])
    status, mail = night()
    assert status == 3 and "have drifted" in mail
    assert re.search(r"moved most.*\n  age ", mail)
