import dataclasses
import json
import math
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import srff_dask as srff
from srff_dask import SrffError
from srff_dask.dataset.encoding import encoded_rows, learn_encoding
from srff_dask.rules.rule import to_record
from tests.io.containers.entries import FRAMES, assert_features
from tests.support import dense_features, invoke, normal_rows, plain_features

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "load": normal_rows(90, 1)[:, 0] + 10,
        "site": RNG.choice(np.array(["north", "east", None]), 90),
        "shift": RNG.integers(9, 12, 90),
    }
)
TABLE.loc[::7, "load"] = np.nan


def by_pandas(table, columns=("site",)):
    """The rows as pandas encodes them, by the means and the categories of TABLE."""
    pieces = [
        pd.get_dummies(pd.Categorical(table[name], sorted(TABLE[name].dropna().unique())))
        if name in columns
        else table[[name]].fillna(TABLE[name].mean())
        for name in TABLE
    ]
    return np.hstack(pieces).astype(float)


def fitted(data, **options):
    options = {"missing": "mean", "categorical": "auto"} | options
    return srff.fit_rule(data, 16, method="rff", **options)


@pytest.mark.parametrize("kind", FRAMES)
def test_every_container_gives_one_rule_that_reads_later_tables_alike(kind):
    rule = fitted(FRAMES[kind](TABLE), categorical=["SITE", "shift"])
    assert rule == fitted(TABLE, categorical=["site", "shift"])
    assert rule.encoding.names == (
        "load",
        "site=east",
        "site=north",
        *(f"shift={n}" for n in (9, 10, 11)),
    )
    assert rule.encoding.filled == ("load", "site")
    later = TABLE[:20].assign(shift=[np.nan, 12, *[10.0] * 18]).replace({"east": "west"})
    assert_features(FRAMES[kind](later.iloc[:, ::-1]), rule, by_pandas(later, ["site", "shift"]))


@pytest.mark.parametrize("kind", FRAMES)
def test_days_as_categories_are_spelt_as_in_a_file(kind):
    days = "2020-01-01", "2020-01-02 09:30:00"
    table = FRAMES[kind](pd.DataFrame({"day": pd.to_datetime(days * 5, format="ISO8601")}))
    assert learn_encoding(table, categorical="day").categories == {0: days}


def test_auto_takes_text_and_categories_and_leaves_numbers_and_truths():
    table = TABLE.assign(size=pd.Categorical([1, 2] * 45, [2, 1, 7]), open=True)
    names = "load", "site=east", "site=north", "shift", "size=1", "size=2", "open"
    assert fitted(table).encoding.names == names
    assert_features(TABLE.to_numpy(), fitted(TABLE.to_numpy()), by_pandas(TABLE))


def test_the_encoding_is_part_of_the_rule_and_makes_it_format_2(tmp_path):
    rule = fitted(TABLE)
    rule.save(tmp_path / "rule.npz")
    srff.featurize(TABLE, rule, tmp_path / "z")
    saved = srff.load_rule(tmp_path / "rule.npz"), srff.load_rule(tmp_path / "z")
    for copy in *saved, pickle.loads(pickle.dumps(rule)), dataclasses.replace(rule):
        assert copy == rule
        assert_features(TABLE, copy, by_pandas(TABLE))
    assert (
        json.loads((tmp_path / "z/zarr.json").read_text())["attributes"]["srff_dask"][
            "format_version"
        ]
        == 2
    )
    assert to_record(fitted(TABLE[["shift"]], missing=None))[0]["format_version"] == 1
    other = fitted(TABLE.replace({"north": "south"})).encoding
    with pytest.raises(SrffError, match="different rule"):
        srff.featurize(TABLE, dataclasses.replace(rule, encoding=other), tmp_path / "z")


def test_a_category_in_one_row_of_many_is_found():
    table = pd.DataFrame({"x": np.arange(300_000.0), "site": "north"})
    table.loc[123_457, "site"] = "rare"
    rule = fitted(dd.from_pandas(table, 7), standardize=True)
    assert rule.encoding.categories == {1: ("north", "rare")}
    assert rule.scale == pytest.approx([table.x.std(ddof=0), 1, 1])


@given(st.integers(1, 300), st.sampled_from([0, 1e9]))
def test_the_means_are_exact_in_any_chunks(chunk, offset):
    X = normal_rows(300, 2) * [1e-3, 1e5] + offset
    X[::9, 0] = np.nan
    exact = [math.fsum(column[~np.isnan(column)]) / np.isfinite(column).sum() for column in X.T]
    assert learn_encoding(da.from_array(X, chunk), missing="mean").fills.tolist() == exact


def test_gaps_in_masked_and_sparse_rows_are_filled():
    X = np.maximum(normal_rows(50, 3), 0)
    X[::7, 1] = np.nan
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    for data in np.ma.masked_equal(np.nan_to_num(X, nan=-9), -9), scipy.sparse.csr_array(X):
        assert_features(data, rule := fitted(data), filled)
        assert rule.encoding.filled == (1,)
    assert encoded_rows(scipy.sparse.csr_array(X), "mean").is_sparse


def test_many_categories_do_not_make_a_huge_block():
    table = pd.DataFrame({"code": np.arange(60_000) % 900, "x": np.arange(60_000.0)})
    rows = encoded_rows(table, categorical="code")
    assert max(rows.array.chunks[0]) * rows.n_columns * 8 <= 2**23
    assert rows.array[54_321].compute().nonzero()[0].tolist() == [54_321 % 900, 900]
    assert rows.array[54_321, -1].compute() == 54_321


def test_categories_that_differ_only_in_spelling_are_told_of():
    with pytest.warns(srff.SrffWarning, match="'site' has both 'North ', 'north'"):
        fitted(TABLE.replace({"east": "North "}))


def test_two_inputs_are_pooled_by_name():
    top, bottom = TABLE[:40], TABLE[40:].replace({"east": "west"})
    pooled = learn_encoding(top, bottom.iloc[:, ::-1], missing="mean", categorical="auto")
    assert pooled == learn_encoding(pd.concat([top, bottom]), missing="mean", categorical="auto")
    with pytest.raises(SrffError, match="has 'extra', which the first input lacks"):
        learn_encoding(top, bottom.assign(extra=1), categorical="auto")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"categorical": None}, "'site' holds text.*categorical"),
        (TABLE.dropna(subset="site"), {"missing": None}, "'load' is NaN.*missing"),
        (TABLE.dropna(subset="load"), {"missing": None}, "'site' is missing"),
        (TABLE.assign(key=[f"k{i}" for i in range(90)]), {}, "'key' has too many categories"),
        (pd.DataFrame({"k": np.arange(9000) % 2000}), {"categorical": "k"}, "'k' has too many"),
        (TABLE.assign(load=["?", *range(89)]), {}, "'load' holds numbers, but also '.'"),
        (TABLE.assign(day=pd.Timestamp(0)), {}, "'day' holds dates"),
        (TABLE.assign(load=np.nan), {}, "'load' has no value"),
        (TABLE.fillna({"load": np.inf}), {}, "'load' is infinite"),
        (TABLE, {"categorical": ["sight"]}, "lacks 'sight'"),
        (TABLE, {"categorical": True}, "categorical must"),
        (TABLE, {"missing": "median"}, "missing must"),
    ],
)
def test_what_cannot_be_encoded_is_named(table, options, message):
    with pytest.raises(SrffError, match=message):
        fitted(table, **options)


def test_a_rule_from_a_frame_reads_its_csv_and_the_reverse(tmp_path):
    table = TABLE.assign(shift=TABLE["shift"].where(TABLE.index != 3))  # written as 9.0, 10.0
    table.to_csv(tmp_path / "in.csv", index=False)
    options = "--missing", "mean", "--categorical", "site,shift", "--method", "rff"
    assert invoke("featurize", tmp_path / "in.csv", tmp_path / "z", *options)[0] == 0
    rule, rows = srff.load_rule(tmp_path / "z"), by_pandas(table, ["site", "shift"])
    np.testing.assert_allclose(
        plain_features(tmp_path / "z"), dense_features(rows, rule), atol=1e-9
    )
    assert_features(table, rule, rows)
    assert rule.encoding.categories == fitted(table, categorical=[*TABLE][1:]).encoding.categories


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_a_job_array_reads_as_init_did(tmp_path, name):
    source, store = tmp_path / name, tmp_path / "z"
    (TABLE.to_csv if name == "in.csv" else TABLE.to_parquet)(source, index=False)
    options = "--missing", "mean", "--categorical", "auto", "--method", "rff", "--chunk-rows", 8
    assert invoke("init", source, store, *options)[0] == 0
    for part in range(2):
        assert invoke("work", store, "--part", part, "--of", 2)[0] == 0
    assert invoke("finalize", store)[0] == 0
    expected = dense_features(by_pandas(TABLE), srff.load_rule(store))
    np.testing.assert_allclose(plain_features(store), expected, atol=1e-9)


def test_on_worker_processes(client, tmp_path):
    rule = fitted(lazy := dd.from_pandas(TABLE, 4))
    Z = srff.featurize(lazy, rule, tmp_path / "z").compute()
    np.testing.assert_allclose(Z, dense_features(by_pandas(TABLE), rule), atol=1e-9)
