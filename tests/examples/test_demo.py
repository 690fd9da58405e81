import re
import subprocess
import sys

import srff_dask as srff
from tests.support import ROOT


def test_the_demo_stores_features_that_beat_rbfsampler(tmp_path):
    program = [sys.executable, ROOT / "examples/demo.py", tmp_path / "z", "3000"]
    run = subprocess.run(program, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("rows/s") == 2 and str(tmp_path / "z") in run.stdout
    ours, _, theirs = map(float, re.findall(r"relative (\S+)", run.stdout))
    assert ours < theirs / 3
    ours, *theirs = map(float, re.findall(r"(\S+)%$", run.stdout, re.MULTILINE))
    assert len(theirs) == 2 and ours < min(theirs)
    assert srff.open_features(tmp_path / "z").shape == (3000, 512)
