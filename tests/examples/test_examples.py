import runpy
import subprocess
import sys

import pytest

from tests.support import ROOT


def score(output):
    return float(output.split()[-1])


@pytest.mark.parametrize(
    ("name", "least_score"),
    [
        ("table_to_model", 0.95),
        ("train_and_test", 0.97),
        ("stored_features", 0.95),
        ("a_week_of_nights", 0.97),
        ("training_loop", 0.95),
    ],
)
def test_an_example_ends_with_a_good_model(name, least_score, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert score(capsys.readouterr().out) > least_score
    assert not list(tmp_path.iterdir())


def test_the_kriging_example_draws_its_maps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    maps = runpy.run_path(str(ROOT / "examples/kriging.py"))["maps"]
    assert score(capsys.readouterr().out) > 0.9 and (tmp_path / "kriging.png").stat().st_size
    assert maps["Deviation"][0] > 5 * maps["Deviation"][60 * 80 + 60]


def test_the_cluster_example_runs_as_a_script(tmp_path):
    command = [sys.executable, ROOT / "examples" / "distributed_cluster.py"]
    assert score(subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)) > 0.95
