"""Kept columns, `batches` and `export`."""

import datetime
import json
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from pyarrow import parquet

import srff_dask as srff
from srff_dask import SrffError
from srff_dask.jobs import batches
from tests.support import contents, invoke, normal_rows

N = 300
FRAME = pd.DataFrame(normal_rows(N, 2), columns=["a", "b"]).assign(
    id=2**60 + np.arange(N),
    label=np.repeat(["NA", "007", "=é/x"], N // 3),
    when=pd.date_range("2020-01-01", periods=N, freq="h"),
)
KEEP = ["id", "label", "when"]
RULE = srff.fit_rule(FRAME[["a", "b"]], 16, effort="none")
QUICK = "--n-features=16", "--effort=none", "--chunk-rows=64"


@pytest.fixture
def store(tmp_path):
    srff.featurize(FRAME, RULE, tmp_path / "z", keep=KEEP, chunk_rows=64)
    return tmp_path / "z"


def test_kept_columns_are_read_by_plain_zarr_and_xarray(store):
    ours, plain = srff.open_kept(store), zarr.open_group(store)["kept"]
    labelled = xr.open_zarr(store, group="kept")
    for name in KEEP:
        for found in ours[name].compute(), plain[name][:], labelled[name].values:
            assert found.tolist() == FRAME[name].to_numpy().tolist()
    assert (
        json.loads((store / "zarr.json").read_text())["attributes"]["srff_dask"]["format_version"]
        == 3
    )


def test_a_store_without_them_keeps_its_format(tmp_path):
    srff.featurize(FRAME, RULE, tmp_path, keep=[])
    assert srff.open_kept(tmp_path) == {}
    assert zarr.open_group(tmp_path).attrs["srff_dask"]["format_version"] == 1


@pytest.mark.parametrize("chunk_rows", [64, None])
def test_an_append_gives_the_same_bytes(tmp_path, chunk_rows):
    srff.featurize(FRAME[:100], RULE, tmp_path / "a", keep=KEEP, chunk_rows=chunk_rows)
    srff.featurize(FRAME, RULE, tmp_path / "a")
    srff.featurize(FRAME, RULE, tmp_path / "b", keep=KEEP, chunk_rows=chunk_rows)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_a_changed_label_or_another_choice_is_refused(store):
    before = contents(store)
    with pytest.raises(SrffError, match="changed within rows 64 to 127"):
        srff.featurize(FRAME.assign(label=FRAME["label"].mask(FRAME.index == 70, "x")), RULE, store)
    with pytest.raises(SrffError, match="keeps 'id', 'label', 'when', not 'id'"):
        srff.featurize(FRAME, RULE, store, keep="id")
    with pytest.raises(SrffError, match="kept column 'id' is int64"):
        srff.featurize(FRAME.assign(id=0.5), RULE, store)
    assert contents(store) == before


@pytest.mark.parametrize("damage", ["flipped", "gone", "another's"])
def test_verify_finds_a_damaged_kept_chunk_and_the_job_mends_it(store, damage):
    before, path = contents(store), store / "kept/id/c/2"
    content = path.read_bytes()
    path.unlink()
    if damage != "gone":
        other = (store / "kept/id/c/1").read_bytes()
        path.write_bytes(other if damage == "another's" else content[:-9] + b"?" + content[-8:])
    with pytest.raises(SrffError, match="chunk 2"):
        srff.open_kept(store)["id"].compute()
    assert invoke("verify", store, "--repair")[1]["damaged_chunks"] == [2]
    srff.featurize(FRAME, RULE, store)
    assert contents(store) == before


def test_rows_of_a_shuffled_dask_frame_keep_their_own_ids(tmp_path):
    lazy = dd.from_pandas(FRAME, 5).shuffle("label")
    Z = srff.featurize(lazy, RULE, tmp_path, keep="id").compute()
    rows = srff.open_kept(tmp_path)["id"].compute() - 2**60
    np.testing.assert_allclose(Z, RULE.transform(FRAME)[rows], atol=1e-12)


def test_export_gives_back_every_arrow_type(tmp_path):
    moment = datetime.datetime(2020, 5, 17, 3)
    columns = {
        "big": pa.array([2**63 - 1, None, -5]),
        "small": pa.array([1, None, 255], pa.uint8()),
        "float": pa.array([0.1, None, np.inf], pa.float32()),
        "truth": pa.array([True, None, False]),
        "Text": pa.array(["", None, "a\0b"]),
        "text": pa.array(["x", "y", None], pa.large_string()),
        "coded": pa.array(["x", None, "x"]).dictionary_encode(),
        "zoned": pa.array([1, None, 3], pa.timestamp("ns", "Asia/Tokyo")),
        "day": pa.array([moment.date(), None, moment.date()]),
        "clock": pa.array([moment.time(), None, moment.time()]),
        "length": pa.array([5, None, -7], pa.duration("ms")),
        "money": pa.array([Decimal("1.10"), None, Decimal("-12345678901234567890.01")]),
        "bytes": pa.array([b"\xff\0", None, b""]),
        "list": pa.array([[1, None], None, []]),
        "record": pa.array([{"t": moment, "b": [b"\xfe"]}, None, {"t": None, "b": None}]),
        "map": pa.array([[("k", 1)], None, []], pa.map_(pa.string(), pa.int8())),
        "uuid": pa.array([b"0123456789abcdef"] * 3, pa.uuid()),
    }
    parquet.write_table(pa.table({"x": [0.0, 1, 2], **columns}), tmp_path / "in.parquet")
    table, keep = parquet.read_table(tmp_path / "in.parquet"), ",".join(columns)
    assert (
        invoke("featurize", tmp_path / "in.parquet", tmp_path / "z", *QUICK, "--keep", keep)[0] == 0
    )
    assert invoke("export", tmp_path / "z", tmp_path / "out.parquet")[0] == 0
    exported = parquet.read_table(tmp_path / "out.parquet")
    assert exported.drop(["features"]).equals(table.drop(["x"]))
    assert exported["features"].type.list_size == 16
    np.testing.assert_array_equal(
        exported["features"].to_pylist(), srff.open_features(tmp_path / "z")
    )
    assert srff.open_kept(tmp_path / "z")["big"].compute().tolist() == [2**63 - 1, None, -5]
    assert "holds no export" in invoke("export", tmp_path / "z", tmp_path / "in.parquet")[2]


def test_a_csv_keeps_its_spellings_through_a_job_array(tmp_path):
    source, store = tmp_path / "in.csv", tmp_path / "z"
    table = FRAME.assign(code=["007", "10"] * 150, price=[1.0, None] * 150)
    table.to_csv(source, index=False)
    options = *QUICK, "--keep=id,label,code,price,a", "--columns=a,b"
    assert invoke("init", source, store, *options)[0] == 0
    for part in 1, 0:
        assert invoke("work", store, "--part", part, "--of=2")[0] == 0
    assert invoke("finalize", store)[0] == 0
    kept = pd.DataFrame({name: column.compute() for name, column in srff.open_kept(store).items()})
    pd.testing.assert_frame_equal(kept, table[["id", "label", "code", "price", "a"]])
    assert invoke("info", store)[1]["kept"]["id"] == "int64"
    assert srff.load_rule(store).columns == ("a", "b")


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("kind", ["store", "compressed", "frame"])
def test_a_pass_gives_each_row_once(tmp_path, monkeypatch, kind, shuffle):
    monkeypatch.setattr(batches, "_WINDOW_BYTES", 2000 if kind == "frame" else 10_000)
    source = FRAME, RULE
    if kind != "frame":
        srff.featurize(*source, tmp_path, keep=KEEP, chunk_rows=16, compress=kind == "compressed")
        source = (tmp_path,)

    def one_pass(seed):
        found = list(srff.batches(*source, keep=["id"], batch_size=32, shuffle=shuffle, seed=seed))
        assert [len(Z) for Z, _ in found] == [32] * 9 + [12]
        return np.vstack([Z for Z, _ in found]), np.concatenate([k["id"] for _, k in found]) - 2**60

    Z, rows = one_pass(0)
    assert sorted(rows) == list(range(N)) and (rows == one_pass(0)[1]).all()
    assert (rows != one_pass(1)[1]).any() == (np.diff(rows) < 0).any() == shuffle
    np.testing.assert_allclose(Z, RULE.transform(FRAME)[rows], atol=1e-12)
    if shuffle and kind != "frame":
        assert all(len(set(batch // 100)) == 3 for batch in rows[:288].reshape(9, 32))


def test_batches_refuse_a_damaged_chunk_and_name_mistakes(store):
    for arguments, options, message in [
        ((store,), {"keep": "a"}, "and not 'a'"),
        ((store,), {"batch_size": 0}, "batch_size"),
        ((FRAME,), {}, "a table and a rule"),
    ]:
        with pytest.raises(SrffError, match=message):
            srff.batches(*arguments, **options)
    path = store / "features/c/1/0"
    path.write_bytes(b"x" + path.read_bytes()[1:])
    with pytest.raises(SrffError, match=r"chunk 1 .* fails its checksum"):
        list(srff.batches(store, shuffle=True))


def test_ordered_categories_keep_their_order_and_the_unused_ones(tmp_path):
    grades = pd.Series(
        ["high", "low"] * 150, dtype=pd.CategoricalDtype(["low", "mid", "high"], True)
    )
    srff.featurize(FRAME.assign(grade=grades), RULE, tmp_path / "z", keep="grade", chunk_rows=64)
    assert invoke("export", tmp_path / "z", tmp_path / "out.parquet")[0] == 0
    assert pd.read_parquet(tmp_path / "out.parquet")["grade"].equals(grades)


def test_a_type_that_could_not_be_given_back_is_refused_at_once(tmp_path):
    views = pa.array([[1]] * N, pa.list_view(pa.int32()))
    with pytest.raises(SrffError, match="'id' cannot be kept"):
        srff.featurize(
            pa.table({**FRAME[["a", "b"]], "id": views}), RULE, tmp_path / "z", keep="id"
        )
    assert not (tmp_path / "z").exists()


def test_an_append_with_ids_of_another_type_leaves_the_store_finished(tmp_path):
    (parts := tmp_path / "parts").mkdir()
    words = "featurize", parts, tmp_path / "z", "--keep=id", *QUICK
    FRAME[["a", "b", "id"]].to_csv(parts / "1.csv", index=False)
    assert invoke(*words)[0] == 0
    before = contents(tmp_path / "z")
    FRAME[["a", "b"]].assign(id="A7").to_csv(parts / "2.csv", index=False)
    assert "later rows have 'A7'" in invoke(*words)[2]
    assert contents(tmp_path / "z") == before
