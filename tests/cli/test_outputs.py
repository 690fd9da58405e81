"""Outputs are whole or absent, saved files are checked, and names stay text."""

import contextlib
import resource
import signal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet

import srff_dask as srff
from tests.support import invoke, normal_rows, run_command

QUICK = "--n-features=16", "--effort=none"
TABLE = pd.DataFrame(normal_rows(300, 3), columns=["a", "b", "y"])


@pytest.fixture(scope="module")
def model():
    return srff.fit_model(TABLE, "y", 16, effort="none")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    model.save("model.npz")


def small_files_only():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


@pytest.mark.parametrize(
    "words",
    [
        ("predict", "in.csv", "model.npz", "answers.csv"),
        ("drift", "in.csv", "in.csv", *QUICK, "--plot", "drift.png"),
        ("update", "in.csv", "model.npz"),
    ],
    ids=lambda words: words[0],
)
def test_a_failed_write_names_its_file_and_leaves_the_earlier_one(tmp_path, words):
    assert invoke(*words)[0] == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    done = run_command(*words, preexec_fn=small_files_only)
    assert done.returncode == 1 and words[-1] in done.stderr and "Traceback" not in done.stderr
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_rerun_removes_what_a_killed_run_left(tmp_path):
    for name in "out[1].csv.0123abcd.partial", "out[1].csv.mine.partial":
        (tmp_path / name).write_text("prediction\n1")
    assert invoke("predict", "in.csv", "model.npz", "out[1].csv")[0] == 0
    assert [path.name for path in tmp_path.glob("*.partial")] == ["out[1].csv.mine.partial"]


@pytest.mark.parametrize("damage", ["not finite", "cut short", "absent"])
@pytest.mark.parametrize("what", ["rule", "model", "reference"])
def test_every_array_of_a_saved_file_is_checked(model, what, damage):
    saved = {"model": model, "rule": model.rule}.get(what) or srff.fit_reference(
        TABLE, n_features=16
    )
    saved.save("whole.npz")
    members = dict(np.load("whole.npz"))
    names = [name for name, a in members.items() if a.dtype.kind == "f" and a.ndim and len(a) > 1]
    assert names
    for name in names:
        damaged = {"not finite": members[name] * np.nan, "cut short": members[name][1:]}
        others = {other: a for other, a in members.items() if other != name}
        np.savez("damaged.npz", **others, **({name: damaged[damage]} if damage in damaged else {}))
        with pytest.raises(srff.SrffError, match=r"damaged\.npz"):
            getattr(srff, f"load_{what}")("damaged.npz")


@pytest.mark.parametrize(
    "words",
    [
        ("featurize", "odd.parquet", "z", "--prepare"),
        ("train", "odd.parquet", "m.npz", "--target=y"),
        ("drift", "odd.parquet", "moved.parquet"),
        ("train", "odd.parquet", "m.npz", "--target=y", "--drop=no\nforged"),
    ],
    ids=str,
)
def test_a_line_break_in_a_name_starts_no_line(words):
    from click.testing import CliRunner

    from srff_dask.cli import main

    TABLE.rename(columns={"a": "a\nforged"}).to_parquet("odd.parquet")
    (pd.read_parquet("odd.parquet") + 1).to_parquet("moved.parquet")
    said = CliRunner().invoke(main, [*words, *QUICK], catch_exceptions=False).output
    assert "\\nforged" in said
    assert not any(line.lstrip().startswith("forged") for line in said.splitlines())


def test_columns_with_one_heading_are_told_apart():
    old = TABLE.set_axis(["x", "x", "y"], axis=1)
    result = srff.mmd(old, old + np.array([0, 1, 0]), n_features=16)
    assert result.p_values["x (2)"] < 0.01 < result.p_values["x (1)"]


def test_a_reference_is_known_for_what_it_is():
    srff.fit_reference(TABLE, n_features=16).save("reference.npz")
    values = invoke("info", "reference.npz")[1]
    assert (values["kind"], values["n_rows"]) == ("reference", 300)
    with pytest.raises(srff.SrffError, match="holds a reference"):
        srff.load_rule("reference.npz")


def test_a_number_is_not_given_to_a_heading_that_another_has():
    table = TABLE.set_axis(["x", "x", "x (1)"], axis=1)
    assert len(srff.mmd(table[:150], table[150:], n_features=16, effort="none").p_values) == 3


def test_kept_bytes_and_lists_lose_nothing_as_text():
    ids = [bytes([0x80, number]) for number in range(3)]
    kept = {"id": ids * 100, "name": ["café".encode()] * 300, "list": [[2**60 + 1, None]] * 300}
    parquet.write_table(pa.table({**TABLE, **kept}), "in.parquet")
    invoke("predict", "in.parquet", "model.npz", "out.csv", "--keep=id,name")
    invoke("predict", "in.parquet", "model.npz", "out.zarr", "--keep=id,name,list")
    for found in pd.read_csv("out.csv", dtype=str), zarr.open_group("out.zarr"):
        assert [*found["id"][:3], *found["name"][:1]] == ["0x8000", "0x8001", "0x8002", "café"]
    assert found["list"][:1] == [f"[{2**60 + 1}, null]"]


def test_a_model_is_not_scored_against_its_own_input():
    srff.fit_model(TABLE, np.sin(TABLE["a"]), 16, effort="none").save("sine.npz")
    assert not invoke("predict", "in.csv", "sine.npz", "out.csv")[1]["scores"]


def test_no_flipped_byte_of_a_saved_rule_gives_a_foreign_error(tmp_path):
    (rule := srff.make_rule(2, 8, 1.0)).save("rule.npz")
    sound = (tmp_path / "rule.npz").read_bytes()
    for at in range(0, len(sound), 3):
        (tmp_path / "rule.npz").write_bytes(sound[:at] + bytes([sound[at] ^ 9]) + sound[at + 1 :])
        with contextlib.suppress(srff.SrffError):
            assert srff.load_rule("rule.npz") == rule
