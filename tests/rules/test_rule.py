import dataclasses
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import srff_dask as srff
from srff_dask import SrffError, make_rule
from tests.support import dense_features, normal_rows

X = normal_rows(6, 3)
both_routes = pytest.mark.parametrize("method", ["sr-omc", "sr-sorf"])


def named_rule(method="sr-omc", columns=("a", "b", "c")):
    rule = make_rule(3, 24, 1.5, method)
    return dataclasses.replace(rule, scale=[1, 2, 0.5], columns=columns, validation_error=0.1)


@both_routes
def test_a_rule_and_its_pickled_copy_are_immutable(method):
    original = named_rule(method)
    np.testing.assert_allclose(original.transform(X), dense_features(X, original), atol=1e-14)
    for rule in (original, pickle.loads(pickle.dumps(original))):
        assert rule == original and hash(rule) == hash(original)
        assert not any(a.flags.writeable for a in (rule.nodes, rule.weights, rule.signs))
        with pytest.raises(AttributeError):
            rule.sigma = 2.0
        with pytest.raises(TypeError):
            rule.settings["seed"] = 1


def test_rules_differ_by_whatever_changes_their_features():
    rule = named_rule()
    changes = {"sigma": 2}, {"scale": [1, 1, 1]}, {"columns": "cba"}, {"weights": -rule.weights}
    assert len({rule, *(dataclasses.replace(rule, **change) for change in changes)}) == 5


def test_negative_weights_show_in_the_signs_and_the_repr():
    rule = make_rule(3, 80, method="sr-okq-mc")
    assert f"negative weights: {(rule.weights < 0).sum()}" in repr(rule)
    Z = rule.transform(X)
    expected = np.cos((X - X[0]) @ rule.nodes.T) @ rule.weights
    np.testing.assert_allclose((Z * rule.signs) @ Z[0], expected, atol=1e-12)
    assert "negative" not in repr(make_rule(3, 80))


@pytest.mark.parametrize("given", ["f2", "f4", ">f4", "f8", ">f8", "i8", "u1", "?"])
def test_features_are_float64_only_for_float64_input(given):
    rule, rows = named_rule(), np.asfortranarray(abs(X * 3).astype(given))[::-1]
    Z = rule.transform(rows)
    assert Z.dtype == (np.float64 if given.endswith("f8") else np.float32)
    np.testing.assert_allclose(Z, dense_features(rows, rule), atol=3e-6)


def test_large_integers_are_not_rounded_to_float32():
    rule, rows = make_rule(1, 16), np.array([[2**30], [2**30 + 1]])
    np.testing.assert_allclose(rule.transform(rows), dense_features(rows, rule), atol=1e-5)


def test_frames_are_matched_by_name_whatever_their_numeric_dtypes():
    rule = named_rule(columns=("dtype", "b", "c"))
    frame = pd.DataFrame(
        {"c": [True, False], "note": "text", "b": pd.array([1, 2], "Int64"), "dtype": [0.5, 0.1]}
    )
    np.testing.assert_array_equal(rule.transform(frame), rule.transform([[0.5, 1, 1], [0.1, 2, 0]]))
    with pytest.raises(SrffError, match="lacks 'b', which the rule was fitted on"):
        rule.transform(frame.drop(columns="b"))
    frame.loc[1, "b"] = pd.NA
    with pytest.raises(SrffError, match="row 1, column 'b' is NaN"):
        rule.transform(frame)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0, 0], [0, 0, np.nan]], "row 1, column 2 is NaN"),
        (np.float32([[0, -np.inf, 0]]), "row 0, column 1 is infinite"),
        (scipy.sparse.csr_array([[0, 0, 0], [0, np.nan, 1]]), "row 1, column 1 is NaN"),
        (np.ma.masked_equal([[1, 2, 3]], 3), "row 0, column 2 is NaN"),
        (X[0], "must be 2-D"),
        (X[:, :2], "has 2 columns, but the rule is for 3"),
        (X * 1j, "complex"),
        (X.astype(str), "text"),
        ([[1, 2, 3], [1]], "one length"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(SrffError, match=message):
        make_rule(3, 8).transform(rows)


def test_only_float_features_can_be_asked_for():
    with pytest.raises(SrffError, match="float32 or float64"):
        make_rule(3, 8).transform(X, "int8")


@both_routes
def test_a_saved_rule_comes_back_whole(tmp_path, method):
    rule = named_rule(method)
    rule.save(tmp_path / "rule")
    assert [path.name for path in tmp_path.iterdir()] == ["rule"]
    loaded = srff.load_rule(tmp_path / "rule")
    assert (loaded, loaded.settings, repr(loaded)) == (rule, rule.settings, repr(rule))
    np.testing.assert_array_equal(loaded.transform(X), rule.transform(X))


def test_a_saved_rule_is_plain_arrays_and_json(tmp_path):
    named_rule().save(tmp_path / "rule.npz")
    with np.load(tmp_path / "rule.npz", allow_pickle=False) as saved:
        assert set(saved) == {"metadata", "nodes", "weights", "scale"}
        assert json.loads(saved["metadata"].item())["format_version"] == 1
        np.testing.assert_array_equal(saved["nodes"], named_rule().nodes)


def test_saving_to_s3(bucket):
    url, options = bucket
    named_rule().save(f"{url}/rule.npz", options)
    assert srff.load_rule(f"{url}/rule.npz", storage_options=options) == named_rule()
    with pytest.raises(SrffError, match="cannot write"):
        named_rule().save(f"{url}-absent/rule.npz", options)


@pytest.mark.parametrize("name", ["absent/rule", "file/rule", "folder"])
def test_a_failed_save_leaves_nothing(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    with pytest.raises(SrffError, match="cannot write"):
        named_rule().save(tmp_path / name)
    assert {path.name for path in tmp_path.rglob("*")} == {"file", "folder"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metadata": json.dumps({"format_version": 5})}, "upgrade"),
        ({"metadata": json.dumps({"format_version": 1})}, "damaged"),
        ({"weights": np.array([{}], dtype=object)}, "not a saved rule"),
        ({"weights": np.ones(5)}, "damaged"),
        ({"weights": np.full(12, np.nan)}, "damaged"),
        ({"scale": np.zeros(3)}, "damaged"),
        ({"scale": np.array(["a", "b", "c"])}, "damaged"),
        ({"frame_sizes": np.array([2, 2, 2])}, "damaged"),
        ({"flips": np.ones((7, 2))}, "damaged"),
    ],
)
def test_a_damaged_or_newer_rule_is_refused(tmp_path, changes, message):
    path = tmp_path / "rule.npz"
    named_rule("sr-sorf").save(path)
    with np.load(path) as saved:
        members = dict(saved) | changes
    np.savez(path, **members)
    with pytest.raises(SrffError, match=message):
        srff.load_rule(path)


@pytest.mark.parametrize("kept", [0, 100, -30])
def test_a_truncated_file_is_refused(tmp_path, kept):
    path = tmp_path / "rule.npz"
    named_rule().save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(SrffError, match="not a saved rule"):
        srff.load_rule(path)


def test_a_saved_rule_transforms_rows_in_memory_without_dask(tmp_path):
    table = pd.DataFrame({"x": np.arange(400) % 7, "town": [f"t{i % 90}" for i in range(400)]})
    srff.fit_rule(table, 16, prepare=True, effort="none").save(tmp_path / "rule.npz")
    script = (
        "import sys, pandas, srff_dask as srff\n"
        "Z = srff.load_rule(sys.argv[1]).transform(pandas.DataFrame({'x': [1], 'town': ['t3']}))\n"
        "print(Z.shape, sorted({'dask', 'distributed', 'zarr'} & set(sys.modules)))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "rule.npz"])
    assert output.strip() == b"(1, 16) []"
