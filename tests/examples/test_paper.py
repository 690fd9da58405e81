"""The paper's script in quick mode, on made-up data in the form that the docs describe."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from tests.support import ROOT


def reproduce(*arguments):
    command = [sys.executable, ROOT / "examples/paper/reproduce.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    data, out = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("out")
    rng = np.random.default_rng(0)
    for name, dim in [("powerplant", 4), ("letter", 16), ("usps", 256), ("mnist5k", 784)]:
        X, y = rng.standard_normal((600, dim)), np.repeat([0, 1, 2], 200)
        X[:, : dim // 4] += 8 * y[:, None]
        np.savez(data / f"{name}.npz", X=X, y=y)
    run = reproduce("--data", data, "--out", out, "--quick")
    assert run.returncode == 0, run.stderr
    return out


def means(results, name, **wanted):
    points = json.loads((results / f"{name}.json").read_text())
    found = [point["mean"] for point in points if wanted.items() <= point.items()]
    assert found
    return np.array(found)


def test_quick_mode_draws_every_figure_of_the_docs(results):
    names = sorted(path.name for path in results.glob("*.png"))
    assert names == sorted(path.name for path in (ROOT / "docs/figures/paper").iterdir())
    assert {name[0] for name in names} == set("1234567")
    for name in names:
        assert np.ptp(imread(results / name)[..., :3], axis=2).max() > 0.5  # a coloured curve
        assert np.all(means(results, name.removesuffix(".png")) > 0)


def test_quick_mode_shows_the_main_findings(results):
    measured, exact, bound = (
        means(results, "1-sphere", kind=kind) for kind in ("measured", "exact", "bound")
    )
    assert np.median(measured / exact) == pytest.approx(1, rel=0.1)
    assert np.all(exact < bound)
    for name in ("2-spherical-rules", "4-frobenius"):
        assert np.all(means(results, name, series="sr-omc") < means(results, name, series="rff"))
    assert np.all(means(results, "5-prediction") > 0.85)


def test_replotting_needs_only_the_numbers(results, tmp_path):
    shutil.copy(results / "2-spherical-rules.json", tmp_path)
    assert reproduce("--out", tmp_path, "--only", "2", "--replot").returncode == 0
    plot = "2-spherical-rules.png"
    assert (tmp_path / plot).read_bytes() == (results / plot).read_bytes()


def test_missing_data_is_named_before_any_work(tmp_path):
    run = reproduce("--data", tmp_path, "--out", tmp_path / "out")
    assert run.returncode == 1
    assert "powerplant.npz" in run.stderr and "Traceback" not in run.stderr
    assert not (tmp_path / "out").exists()
