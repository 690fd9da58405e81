"""A kept column is an exact copy, whatever its spelling and however its files differ."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from tests.support import contents

RULE = srff.fit_rule(pd.DataFrame({"x": np.arange(9.0)}), 8, effort="none")
NOON = dt.datetime(2024, 5, 1, 12)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def write_csv(cells, name="in/0.csv"):
    with open(name, "w") as file:
        file.writelines(["x;k\n", *(f"{row};{cell}\n" for row, cell in enumerate(cells))])


def write_files(*columns, first=0):
    for number, column in enumerate(columns, first):
        table = pa.table({"x": np.arange(len(column), dtype=float), "k": column})
        parquet.write_table(table, f"in/{number}.parquet")


def kept(source="in", store="z", **options):
    srff.featurize(source, RULE, store, keep="k", **options)
    return srff.open_kept(store)["k"].compute().tolist()


def exported(store="z"):
    srff.export(store, "out.parquet")
    return parquet.read_table("out.parquet")["k"]


def ordered(values, categories):
    return pa.array(pd.Categorical(values, categories, ordered=True))


@pytest.mark.parametrize(
    "cells",
    [
        ["01", "10"],
        ["250.1", "250.10"],
        ["250", "250.0"],
        ["1.000000000000000001", "1.000000000000000002"],
        ["20240101120000.000001", "3.500000"],
        ["9223372036854775808", "1"],
        ["1234567890123456789", "0.5"],
        ["2e400", "1"],
        ["12E3", "1"],
        ["1,234", "5"],
        ["+44", "1"],
    ],
    ids=" ".join,
)
def test_cells_that_numbers_would_change_stay_text(cells):
    write_csv(cells)
    assert kept() == cells


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1700000000000000001", "-3", "NA"], [1700000000000000001, -3, None]),
        (["1.50", "2.25", "4"], [1.5, 2.25, 4]),
        (["1.0", "0.30000000000000004", "1e-05"], [1, 0.1 + 0.2, 1e-5]),
        ([f"{0.1:.18e}", f"{1 / 3:.18e}"], [0.1, 1 / 3]),
        (["1,5", "1,234"], [1.5, 1.234]),
        (["True", "False", ""], [True, False, None]),
    ],
)
def test_cells_that_lose_nothing_become_numbers(cells, numbers):
    write_csv(cells)
    assert kept() == numbers


def test_a_point_is_no_decimal_mark_under_a_decimal_comma():
    write_csv(["1.234", "12.500", "999"])
    assert kept(srff.open_input("in", decimal=",")) == ["1.234", "12.500", "999"]


def test_the_last_text_file_counts_as_much_as_the_first():
    write_csv(["", ""])
    write_csv(["7", "8"], "in/1.csv")
    assert kept() == [None, None, 7, 8]
    write_csv(["09"], "in/2.csv")
    assert kept(store="other") == [None, None, "7", "8", "09"]


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize(("cell", "values"), [("7", [None, 7]), ("DE", ["NA", "DE"])])
def test_a_day_of_only_missing_words_decides_nothing(cell, values, partitioned):
    write_csv(["NA"])
    write_csv([cell], "in/1.csv")
    assert kept(partitioned=partitioned) == values


@pytest.mark.parametrize("later", ["250.10", "1,234", "1.00000000000000000001", "oops"])
def test_an_append_refuses_a_cell_that_the_stored_numbers_would_change(later):
    write_csv(["250.1", "401.9"])
    assert kept() == [250.1, 401.9]
    before = contents("z")
    write_csv([later], "in/1.csv")
    with pytest.raises(SrffError, match="kept column 'k'"):
        kept()
    assert contents("z") == before
    write_csv(["3", "0.25"], "in/1.csv")
    assert kept() == [250.1, 401.9, 3, 0.25]


WIDENED = {
    "integers": (pa.array([1], pa.int8()), pa.array([2**40])),
    "floats": (pa.array([0.5], pa.float32()), pa.array([0.1])),
    "fractions": (pa.array([3]), pa.array([0.5])),
    "precision": (pa.array([Decimal("9.50")]), pa.array([Decimal("120.25")])),
    "integer and decimal": (pa.array([Decimal("1.5")]), pa.array([70000])),
    "scale": (pa.array([Decimal("9.5")]), pa.array([Decimal("0.125")])),
    "units": (pa.array([NOON], pa.timestamp("ms")), pa.array([NOON.replace(microsecond=7)])),
    "null": (pa.nulls(2), pa.array([5])),
    "typed null": (pa.nulls(2, pa.float64()), pa.array(["a"])),
    "lists": (pa.array([[]]), pa.array([[1]])),
    "order": (ordered(["b"], ["c", "b"]), ordered(["a"], ["c", "b", "a"])),
}


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("name", WIDENED)
def test_files_that_differ_get_a_type_that_holds_all(name, partitioned):
    for number, columns in enumerate(permutations(WIDENED[name])):
        write_files(*columns)
        srff.featurize("in", RULE, f"z{number}", keep="k", partitioned=partitioned)
        found = exported(f"z{number}")
        assert found.to_pylist() == [cell for column in columns for cell in column.to_pylist()]
        assert name != "order" or list(found.to_pandas().cat.categories) == ["c", "b", "a"]


CLASHES = {
    "time and number": (pa.array([NOON]), pa.array([1714564800])),
    "duration and number": (pa.array([5], pa.duration("s")), pa.array([5])),
    "zone and none": (pa.array([NOON], pa.timestamp("us", "Asia/Tokyo")), pa.array([NOON])),
    "two orders": (ordered(["a"], ["a", "b"]), ordered(["a"], ["b", "a"])),
    "long id and fraction": (pa.array([2**60 + 1]), pa.array([0.5])),
    "far and fine": (pa.array([dt.datetime(9999, 1, 1)]), pa.array([1], pa.timestamp("ns"))),
}


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("name", CLASHES)
def test_types_that_would_change_a_value_are_refused_by_name(name, partitioned):
    for number, (old, new) in enumerate(permutations(CLASHES[name])):
        write_files(old, old)
        before = kept(store=f"z{number}", partitioned=partitioned)
        write_files(new, first=2)
        for store in f"z{number}", f"fresh{number}":
            with pytest.raises(SrffError, match="kept column 'k'"):
                kept(store=store, partitioned=partitioned)
        assert srff.open_kept(f"z{number}")["k"].compute().tolist() == before
        write_files(old[:0], first=2)


@pytest.mark.parametrize("name", ["precision", "order"])
def test_an_append_widens_a_type_that_is_stored_alike(name):
    old, new = WIDENED[name]
    write_files(old)
    kept()
    write_files(new, first=1)
    assert kept() == exported().to_pylist() == old.to_pylist() + new.to_pylist()


def test_two_zones_keep_their_instants_and_are_named():
    write_files(*(pa.array([NOON], pa.timestamp("us", zone)) for zone in ("UTC", "Asia/Tokyo")))
    with pytest.warns(SrffWarning, match="'k' has times in UTC and in Asia/Tokyo"):
        assert kept() == [NOON, NOON]


@pytest.mark.parametrize(("count", "index"), [(50, pa.int8()), (100, pa.int32())])
def test_categories_that_grow_get_wider_indices_only_if_they_need_them(count, index):
    names = [f"shop {i}" for i in range(2 * count)]
    write_files(*(pa.array(pd.Categorical(half)) for half in (names[:count], names[count:])))
    kept(chunk_rows=64)
    found = exported()
    assert found.to_pandas().tolist() == names and found.type.index_type == index


def test_integers_beyond_64_bits_are_kept():
    ids = [2**70 + 1, None, -(2**127)]
    assert kept(pl.DataFrame({"x": [0.0, 1, 2], "k": pl.Series(ids, dtype=pl.Int128)})) == ids
    assert kept(pd.DataFrame({"x": 0.0, "k": ids}), "other") == ids


@pytest.mark.parametrize("other", [NOON.date(), NOON.replace(tzinfo=dt.UTC), 5])
def test_objects_of_two_meanings_are_refused(other):
    with pytest.raises(SrffError, match="'k' cannot be kept"):
        kept(pd.DataFrame({"x": 0.0, "k": pd.Series([other, NOON], dtype=object)}))


@pytest.mark.parametrize("values", [[1.5, True], [np.True_, 2]])
def test_true_beside_numbers_is_refused_rather_than_made_a_number(values):
    with pytest.raises(SrffError, match="'k' cannot be kept"):
        kept(pd.DataFrame({"x": 0.0, "k": pd.Series(values, dtype=object)}))


def test_all_batches_of_a_table_have_one_dtype():
    labels = [*range(5), None]
    frame = pd.DataFrame({"x": 0.0, "k": pd.array(labels, "Int64")})
    frame.to_csv("in.csv", index=False)
    write_files(pa.array(labels[:3]), pa.array(labels[3:]))
    for source, dtype in (frame, object), ("in.csv", object), ("in", object), ("in/0.*", int):
        found = [columns["k"] for _, columns in srff.batches(source, RULE, keep="k", batch_size=2)]
        assert {column.dtype for column in found} == {np.dtype(dtype)}


def test_keeping_imports_neither_pandas_nor_distributed():
    write_csv(["1.5", "2.5"], "in.csv")
    table = {"x": [0.0, 1], "k": ordered(["a", "b"], ["b", "a"]), "t": [NOON, None]}
    table |= {"d": [Decimal("1.5")] * 2, "day": ["01", "02"]}
    parquet.write_to_dataset(pa.table(table), "in", ["day"])
    script = """
import sys
from srff_dask.cli import main
for source, keep in ("in.csv", "k"), ("in", "k,t,d,day"):
    words = "featurize", source, keep, "--keep", keep, "--n-features=8", "--effort=none"
    assert not main(words, standalone_mode=False)
sys.exit(", ".join({"pandas", "distributed"} & sys.modules.keys()) or None)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert srff.open_kept("k,t,d,day")["day"].compute().tolist() == ["01", "02"]


@pytest.mark.parametrize("value", [pd.Timestamp(1), pd.Timestamp(1, tz="CET"), pd.Timedelta(1)])
def test_pandas_objects_keep_their_nanoseconds(value):
    frame = pd.DataFrame({"x": [1.0, 2.0], "k": pd.Series([None, value], dtype=object)})
    ((_, kept),) = srff.batches(frame, RULE, keep="k")
    assert kept["k"][1] == value.to_numpy()


@pytest.mark.parametrize("values", [[dt.time(1, tzinfo=dt.UTC)] * 2, [np.timedelta64(1, "s"), 5]])
def test_objects_that_arrow_cannot_hold_are_refused(values):
    frame = pd.DataFrame({"x": [1.0, 2.0], "k": pd.Series(values, dtype=object)})
    with pytest.raises(SrffError, match="'k' cannot be kept"):
        list(srff.batches(frame, RULE, keep="k"))
