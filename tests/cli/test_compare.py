import json
import sys
from dataclasses import asdict

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import srff_dask
from srff_dask.cli.accuracy import compare
from srff_dask.cli.plot import draw_comparison
from tests.support import normal_rows

X = normal_rows(120, 3)
CHEAP = "--methods", "sr-omc, ssr", "--widths", "32,64"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    return lambda *arguments, source="x.npy": CliRunner().invoke(compare, [source, *arguments])


def test_json_is_the_librarys_result(run):
    np.savetxt("x.csv", np.c_[X, np.arange(120)], delimiter=",", header="a,b,c,id", comments="")
    arguments = "--drop id --methods tuned,rff --widths 16 --gamma 0.1 --standardize --seeds 2"
    result = run(*arguments.split(), "--seed=5", "--effort=none", "--json", source="x.csv")
    settings = {"gamma": 0.1, "standardize": True, "seeds": 2, "seed": 5, "effort": "none"}
    expected = srff_dask.compare(X, methods=["tuned", "rff"], widths=16, **settings)
    assert json.loads(result.stdout) == json.loads(json.dumps(asdict(expected)))
    assert "4 of 4 rules" in result.stderr


def test_the_table_has_a_line_for_each_method_and_width(run):
    result = run(*CHEAP, "--no-progress")
    assert (result.exit_code, result.stderr) == (0, "")
    expected = srff_dask.compare(X, methods=["sr-omc", "ssr"], widths=[32, 64]).errors
    for line, error in zip(result.stdout.splitlines()[4:], expected, strict=True):
        method, width, mean, std = line.split()
        assert (method, int(width)) == (error.method, error.n_features)
        assert float(mean) == pytest.approx(error.mean, rel=0.006)
        assert float(std) == pytest.approx(error.std, rel=0.06)


def test_the_plot_shows_the_means(run):
    assert run(*CHEAP, "--seeds", "1", "--plot", "a $b_.png").exit_code == 0
    assert imread("a $b_.png").std() > 0
    comparison = srff_dask.compare(X, methods=["sr-omc", "ssr"], widths=[32, 64])
    lines = draw_comparison(comparison).axes[0].lines
    drawn = [(line.get_label(), x, y) for line in lines for x, y in line.get_xydata()]
    assert drawn == [(e.method, e.n_features, e.mean) for e in comparison.errors]


def test_errors_of_zero_can_be_plotted(run):
    np.save("same.npy", np.zeros((30, 2)))
    arguments = "--methods=rff", "--widths=2,8", "--plot=p.svg", "--no-progress"
    result = run(*arguments, source="same.npy")
    assert (result.exit_code, result.stderr) == (0, "")


def test_the_table_survives_a_plot_that_cannot_be_written(run, tmp_path):
    (tmp_path / "taken.png").mkdir()
    result = run(*CHEAP, "--plot", "taken.png")
    assert result.exit_code == 1
    assert "sr-omc" in result.stdout and "cannot write the plot" in result.stderr


def test_a_missing_matplotlib_is_named_before_the_input_is_read(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("--plot", "p.png", source="absent.npy")
    assert result.exit_code == 1 and "'plot' extra" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--methods rff,rbf", "'rbf' is not one of"),
        ("--widths 64,wide", "'wide'"),
        ("--sigma 1 --gamma 1", "only one"),
        ("--plot x.npy", "must end in"),
        ("--plot absent/p.png", "no folder absent"),
    ],
)
def test_wrong_usage_exits_with_2(run, arguments, message):
    result = run(*arguments.split(), "--json")
    assert result.exit_code == 2
    assert message in json.loads(result.stdout)["error"]
