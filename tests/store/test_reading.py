"""Readers beside writers, in stores of both kinds."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from tests.support import invoke, normal_rows, stamps

FRAME = pd.DataFrame({"x": normal_rows(200, 1)[:, 0], "id": np.arange(200)})
RULE = srff.fit_rule(FRAME[["x"]], 8, effort="none")
FEATURES = RULE.transform(FRAME)
DAYS = {"dt=1/a.csv": slice(0, 70), "dt=2/a.csv": slice(70, 80), "dt=30/a.csv": slice(80, 200)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(frame, **options):
    return srff.featurize(frame, RULE, "z", keep="id", **options)


def write_days(days=DAYS, frame=FRAME, **options):
    for name, rows in days.items():
        os.makedirs(Path("in", name).parent, exist_ok=True)
        frame[rows].to_csv(Path("in", name), index=False)
    return write("in", partitioned=True, chunk_rows=32, **options)


def as_an_old_release_left_it():
    ledger = json.loads(Path("z/ledger/zarr.json").read_text())
    del ledger["attributes"]["checksums"]
    Path("z/ledger/zarr.json").write_text(json.dumps(ledger))


def assert_gives(rows, **options):
    np.testing.assert_allclose(srff.open_features("z", **options), FEATURES[rows], atol=1e-12)
    assert srff.open_kept("z", **options)["id"].compute().tolist() == [*FRAME["id"][rows]]
    ((Z, kept),) = srff.batches("z", **options)
    np.testing.assert_allclose(Z, FEATURES[rows], atol=1e-12)
    assert srff.export("z", "z.parquet", **options).n_rows == len(Z)
    assert parquet.read_table("z.parquet")["id"].to_pylist() == kept["id"].tolist()


@pytest.mark.parametrize("options", [{}, {"chunk_rows": 32}, {"chunk_rows": 32, "compress": True}])
def test_during_an_append_readers_get_the_last_finished_run(options):
    FRAME[:50].to_parquet("in.parquet")
    write("in.parquet", **options)
    FRAME.to_parquet("in.parquet")
    srff.init_job("in.parquet", RULE, "z")
    for _ in "before any chunk", "with all chunks":
        with pytest.warns(SrffWarning, match="the 50 rows of the last one that finished"):
            assert_gives(slice(50))
        assert not srff.status("z").complete
        srff.run_part("z", 0, 1)
    assert srff.finalize_job("z") == srff.status("z")
    assert_gives(slice(200))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("chunk_rows", [None, 32])
def test_an_open_array_outlasts_an_append_and_refuses_another_store(chunk_rows, is_old):
    write(FRAME[:50], chunk_rows=chunk_rows)
    if is_old:
        as_an_old_release_left_it()
    Z, ids = srff.open_features("z"), srff.open_kept("z")["id"]
    write(FRAME)
    np.testing.assert_allclose(Z, FEATURES[:50], atol=1e-12)
    assert ids.compute().tolist() == list(range(50))
    for other in FRAME[::-1], FRAME[:49].assign(id=0):
        write(other, chunk_rows=chunk_rows, overwrite=True)
        for array in Z, ids:
            with pytest.raises(SrffError, match="replaced after it was opened"):
                array.compute()


def test_a_store_is_no_input_of_its_own_overwrite():
    Z = write(FRAME)
    with pytest.raises(SrffError, match="overlaps the input"):
        srff.featurize(Z[:, :1] + 1, RULE, "z", overwrite=True)


@pytest.mark.parametrize("partitioned", [False, True])
def test_chunks_in_each_others_place_are_refused_found_and_mended(partitioned):
    run = write_days if partitioned else lambda: write(FRAME, chunk_rows=32)
    run()
    group = next(Path("z/partitions").glob("dt=1_*")) if partitioned else Path("z")
    first, second = (group / f"features/c/{index}/0" for index in (0, 1))
    first.rename("aside"), second.rename(first), Path("aside").rename(second)
    with pytest.raises(SrffError, match="fails its checksum"):
        srff.open_features("z").compute()
    found = srff.verify("z")
    assert found.damaged_chunks == [0, 1] and found.complete
    assert found.damaged_partitions == ["dt=1/a.csv"] * partitioned
    status, report, _ = invoke("verify", "z")
    assert status == 1 and report == vars(found) | {"error": report["error"]}
    assert not srff.verify("z", repair=True).complete
    assert srff.status("z").missing_chunks == [0, 1]
    with pytest.raises(SrffError, match="is unfinished"):
        srff.open_features("z")
    run()
    assert invoke("verify", "z")[0] == 0
    assert_gives(slice(200))


@pytest.mark.parametrize("key", ["ledger/zarr.json", "features/zarr.json", "kept/id/c/1"])
def test_a_partition_that_has_lost_a_file_is_found_and_mended(key):
    write_days()
    (next(Path("z/partitions").glob("dt=1_*")) / key).unlink()
    assert srff.verify("z", repair=True).damaged_partitions == ["dt=1/a.csv"]
    assert len(srff.open_features("z", partitions="dt=2")) == 10
    write("in")
    assert invoke("verify", "z")[0] == 0
    assert_gives(slice(200))


def test_kept_columns_are_read_in_linear_time_even_one_by_one(monkeypatch):
    names, reads, read_bytes = [f"k{i}" for i in range(12)], [], Path.read_bytes
    srff.featurize(FRAME.assign(**{name: i for i, name in enumerate(names)}), RULE, "z", keep=names)
    columns = srff.open_kept("z")
    monkeypatch.setattr(Path, "read_bytes", lambda path: reads.append(path) or read_bytes(path))
    assert [columns[name].compute()[0] for name in names] == list(range(12))
    assert len(reads) <= 2 * len(names)


def test_partitions_are_chosen_by_name_glob_or_folder():
    write_days()
    assert srff.partitions("z") == DAYS and list(srff.partitions("z")) == list(DAYS)
    assert_gives(slice(200))
    assert_gives(slice(70, 80), partitions="dt=2")
    assert_gives(np.r_[:70, 80:200], partitions="dt=[13]*")
    assert_gives(slice(70, 200), partitions=["dt=30/a.csv", "dt=2/a.csv"])
    assert invoke("info", "z")[1]["n_partitions"] == srff.status("z").n_partitions == 3
    assert invoke("error", "in", "z")[1]["n_rows"] == 200
    for wanted, message in ("dt=3", "no partition .* matches 'dt=3'"), ([], "a glob or a list"):
        with pytest.raises(SrffError, match=message):
            srff.open_features("z", partitions=wanted)
    write(FRAME, overwrite=True, partitioned=False)
    for call in lambda: srff.partitions("z"), lambda: srff.batches("z", partitions="*"):
        with pytest.raises(SrffError, match="is a plain store"):
            call()


def test_an_open_array_has_its_partitions_until_the_run_after_next():
    Z = write_days()
    write_days({"dt=2/a.csv": slice(5)})
    np.testing.assert_allclose(Z, FEATURES, atol=1e-12)
    write_days({"dt=2/a.csv": slice(6)})
    with pytest.raises(SrffError, match=r"partition 'dt=2/a.csv' of .* was replaced"):
        Z.compute()


def test_workers_read_a_store_or_are_said_not_to_see_it(client):
    Z = write_days()
    np.testing.assert_allclose(Z, FEATURES, atol=1e-12)
    assert srff.verify("z").chunks_checked == Z.numblocks[0]
    shutil.rmtree("z")
    with pytest.raises(SrffError, match="a worker cannot see the store"):
        Z[:1].compute()
    with pytest.raises(SrffError, match="was removed after it was opened"):
        Z[:1].compute(scheduler="sync")


def test_a_folder_gets_only_the_partitions_that_changed():
    write_days()
    names = [name.replace(".csv", ".parquet") for name in DAYS]
    assert srff.export("z", "out/").written == names
    Path("out/mine.parquet").write_bytes(b"not ours")
    before = stamps("out")
    assert invoke("export", "z", "out")[1]["written"] == [] and stamps("out") == before
    os.remove("in/dt=1/a.csv")
    write_days({"dt=2/a.csv": slice(5), "dt=3/a.csv": slice(0)}, removed="drop")
    assert invoke("export", "z", "out/", "--partitions=dt=30")[1]["removed"] == []
    found = srff.export("z", "out/")
    assert (found.written, found.removed) == ([names[1], "dt=3/a.parquet"], names[:1])
    os.remove("out/mine.parquet")
    assert sorted(parquet.read_table("out")["id"].to_pylist()) == [*range(5), *range(80, 200)]
    FRAME.to_parquet(f"out/{names[1]}")
    for output, message in ("out/", "holds no export"), ("in/out/", "lies in the store's input"):
        with pytest.raises(SrffError, match=message):
            srff.export("z", output)
