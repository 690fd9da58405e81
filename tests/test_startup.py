"""What a fresh process imports for a job."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from tests.support import ROOT

USE_IN_MEMORY = """
import sys, numpy as np, pandas as pd, srff_dask as srff
table = srff.open_input("days/", drop="note")
frame = pd.DataFrame({"size": [0.5, None], "site": ["a", "b"]})
rule, model = srff.load_rule("rule.npz"), srff.load_model("model.npz")
assert rule.transform(frame).shape == (2, 16) and np.isfinite(model.predict(frame)).all()
assert model.predict({"size": 0.5, "site": "a"}).shape == (1,)
print(sorted({"dask", "distributed", "zarr"} & set(sys.modules)))
"""
KEEP = """
import sys
from srff_dask.cli import main
for name in "in.csv", "in":
    words = ["featurize", name, f"{name}.zarr", "--rule=rule.npz", "--keep=y,site", "--json"]
    assert not main(words, standalone_mode=False)
print(sorted({"distributed", "pandas"} & set(sys.modules)))
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder with a rule, a model, and their table as CSV and as Parquet in key=value folders."""
    folder, size = tmp_path_factory.mktemp("saved"), np.linspace(0, 1, 40)
    frame = pd.DataFrame({"size": size, "site": ["a", "b"] * 20, "y": size**2})
    frame.to_csv(folder / "in.csv", index=False)
    frame.to_parquet(folder / "in", partition_cols=["site"], index=False)
    srff.fit_rule(frame[["size", "site"]], 16, prepare=True, effort="none").save(
        folder / "rule.npz"
    )
    srff.fit_model(frame, "y", 16, effort="none").save(folder / "model.npz")
    return folder


@pytest.mark.parametrize("script", [USE_IN_MEMORY, KEEP], ids=["rows in memory", "keep"])
def test_slow_libraries_are_imported_only_where_they_are_needed(saved, script):
    settings = os.environ | {"PYTHONPATH": str(ROOT)}
    said = subprocess.check_output(
        [sys.executable, "-c", script], cwd=saved, env=settings, text=True
    )
    assert said.splitlines()[-1] == "[]"
