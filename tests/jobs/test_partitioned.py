"""Partitioned stores, held against the dense features of today's files."""

import json
import os
import shutil
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import srff_dask as srff
from srff_dask.jobs import partitioned
from srff_dask.rules.novelty import RowCheck
from srff_dask.store.locking import locked
from tests.support import contents, dense_features, invoke, normal_rows, stamps

RULE = srff.make_rule(2, 8, sigma=1.5)
OPENED = []


def note_opened(event, arguments):
    if event == "open" and OPENED:
        OPENED.append(str(arguments[0]))


sys.addaudithook(note_opened)


@pytest.fixture(autouse=True)
def _three_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RULE.save("rule.npz")
    for day in 1, 2, 4:
        save(day)


def save(day, n_rows=10, seed=0, name=None, **columns):
    frame = pd.DataFrame(normal_rows(n_rows, 2, 100 * seed + day), columns=["a", "b"])
    frame = frame.assign(**{"id": 1000 * day + np.arange(n_rows)} | columns)
    path = Path("days", name or f"{day:02}.parquet")
    path.parent.mkdir(exist_ok=True, parents=True)
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
    return frame


def todays_rows(folder="days"):
    return pd.concat(map(pd.read_parquet, sorted(Path(folder).rglob("*.parquet"))))


def assert_holds(rows, store="z", **options):
    features = srff.open_features(store, **options).compute()
    np.testing.assert_allclose(features, dense_features(rows[["a", "b"]], RULE), atol=1e-14)
    assert srff.open_kept(store, **options)["id"].compute().tolist() == rows["id"].tolist()


def first_run(source="days", **options):
    return srff.featurize(source, RULE, "z", keep="id", partitioned=True, chunk_rows=4, **options)


def command(*options, name="featurize", source="days"):
    status, values, _ = invoke(name, source, "z", *options)
    assert status == 0, values
    return values


def job_array(*options, n_parts=3):
    values = command(*options, name="init")
    for part in [*reversed(range(n_parts)), 0]:
        srff.run_part("z", part, n_parts)
    assert srff.finalize_job("z").complete
    return values


def changes(values):
    return {key: list(values[key]) for key in ("added", "replaced", "dropped") if values[key]}


def groups():
    return {p["name"]: p["group"] for p in zarr.open_group("z").attrs["srff_dask"]["partitions"]}


@pytest.mark.parametrize("how", ["threads", "workers", "job array"])
def test_late_changed_and_removed_files(how, request):
    if how == "workers":
        request.getfixturevalue("client")
    run = job_array if how == "job array" else command
    run("--rule=rule.npz", "--keep=id", "--partitioned", "--chunk-rows=4")
    assert_holds(todays_rows())
    save(3, 1), save(2, 13, seed=1), os.unlink("days/01.parquet")
    expected = {"added": ["03.parquet"], "replaced": ["02.parquet"], "dropped": ["01.parquet"]}
    before = stamps("z")
    assert changes(command("--removed=drop", "--dry-run")) == expected and stamps("z") == before
    assert changes(run("--removed=drop")) == expected
    assert_holds(todays_rows())
    assert srff.partitions("z") == {
        "02.parquet": slice(0, 13),
        "03.parquet": slice(13, 14),
        "04.parquet": slice(14, 24),
    }


def test_a_file_that_has_gone_is_refused_unless_it_is_kept_in_its_place():
    first_run()
    old, before = pd.read_parquet("days/02.parquet"), contents("z")
    os.unlink("days/02.parquet"), save(3)
    with pytest.raises(srff.SrffError, match=r"'02.parquet' has gone.*--removed"):
        srff.featurize("days", RULE, "z")
    assert contents("z") == before
    assert command("--removed=keep")["retained"] == ["02.parquet"]
    assert_holds(pd.concat([todays_rows(), old]).sort_values("id"))
    assert command("--removed=drop")["dropped"] == ["02.parquet"]
    assert_holds(todays_rows())


def test_an_emptied_input_never_empties_the_store():
    first_run()
    rows = todays_rows()
    shutil.rmtree("days"), os.mkdir("days")
    with pytest.raises(srff.SrffError, match="no rows"):
        srff.featurize("days", RULE, "z", removed="drop")
    srff.featurize("days", RULE, "z", removed="keep")
    assert_holds(rows)


def test_no_unchanged_file_is_opened_and_nothing_to_do_writes_nothing():
    first_run()
    before = stamps("z")
    OPENED.append("watching")
    try:
        assert command()["chunks_written"] == 0 and stamps("z") == before
        save(5)
        srff.featurize("days", store="z")
    finally:
        opened, OPENED[:] = {Path(p).name for p in OPENED if p.endswith(".parquet")}, []
    assert opened == {"05.parquet"}


@pytest.mark.parametrize("run", [command, job_array])
def test_a_new_version_with_the_same_rows_is_not_written_again(run):
    first_run()
    before = groups()
    save(2), save(4, id=np.arange(10))
    run()
    assert [name for name, group in groups().items() if group != before[name]] == ["04.parquet"]
    assert_holds(todays_rows())
    assert command("--dry-run")["chunks_to_write"] == 0


def test_a_change_that_keeps_size_and_modification_time_is_noticed():
    np.save("x.npy", X := normal_rows(5, 2))
    srff.featurize("x.npy", RULE, "z", partitioned=True)
    status = os.stat("x.npy")
    np.save("x.npy", X + 1)
    os.utime("x.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    features = srff.featurize("x.npy", RULE, "z")
    np.testing.assert_allclose(features, dense_features(X + 1, RULE), atol=1e-14)


def test_a_replaced_partition_lasts_until_the_next_run():
    opened, old = first_run(), todays_rows()
    save(2, seed=1), command()
    np.testing.assert_allclose(opened, dense_features(old[["a", "b"]], RULE), atol=1e-14)
    command()
    assert sorted(os.listdir("z/partitions")) == sorted([*groups().values(), "zarr.json"])
    with pytest.raises(srff.SrffError):
        opened.compute()


def test_a_file_or_folder_below_the_input_speaks_only_for_itself():
    shutil.rmtree("days")
    for day, part in (1, 0), (3, 0), (3, 1):
        save(day, seed=part, name=f"dt=2026-12-0{day}/{part}.parquet")
    srff.featurize("days", RULE, "z", keep=["id", "dt"], partitioned=True)
    save(2, name="dt=2026-12-02/0.parquet"), save(4, name="dt=2026-12-04/0.parquet")
    alone = command(source="days/dt=2026-12-02/0.parquet")
    assert changes(alone) == {"added": ["dt=2026-12-02/0.parquet"]}
    os.unlink("days/dt=2026-12-03/1.parquet")
    folder = command("--removed=drop", source="days/dt=2026-12-03")
    assert changes(folder) == {"dropped": ["dt=2026-12-03/1.parquet"]}
    assert changes(command()) == {"added": ["dt=2026-12-04/0.parquet"]}
    assert_holds(todays_rows())
    assert srff.open_kept("z")["dt"][::10].compute().tolist() == [f"2026-12-0{d}" for d in "1234"]
    shutil.copy("days/dt=2026-12-02/0.parquet", "elsewhere.parquet")
    with pytest.raises(srff.SrffError, match="is not below it"):
        srff.featurize("elsewhere.parquet", RULE, "z", removed="drop")


def test_a_rule_without_names_finds_a_later_files_columns_by_the_first_files():
    first_run()
    save(3, c=1.0)[["id", "c", "b", "a"]].to_parquet("days/03.parquet")
    command()
    assert_holds(todays_rows())
    save(5)[["id", "a"]].assign(c=0.0).to_parquet("days/05.parquet")
    with pytest.raises(srff.SrffError, match=r"05\.parquet.*'b'|'b'.*05\.parquet"):
        srff.featurize("days", RULE, "z")


def test_a_glob_and_a_moved_input_keep_the_names():
    first_run("days/0*.parquet")
    before = groups()
    assert changes(command("--removed=drop", source="days/0[24].parquet")) == {
        "dropped": [before.pop("01.parquet") and "01.parquet"]
    }
    os.unlink("days/01.parquet"), shutil.copytree("days", "moved")
    assert command(source="moved")["chunks_written"] == 0 and groups() == before


@pytest.mark.filterwarnings("ignore:.*(in the order in which|pyarrow engine)")
def test_a_delta_log_decides_what_is_dropped():
    deltalake = pytest.importorskip("deltalake")
    frames = [save(day) for day in (1, 2, 3)]
    for frame in frames[:2]:
        deltalake.write_deltalake("table", frame, mode="append")
    first_run("table")
    deltalake.write_deltalake("table", frames[2], mode="append")
    assert len(command(source="table")["added"]) == 1
    assert_holds(pd.concat(frames))
    deltalake.DeltaTable("table").optimize.compact()
    values = command("--removed=keep", source="table")
    assert (len(values["added"]), len(values["dropped"])) == (1, 3)
    assert_holds(deltalake.DeltaTable("table").to_pandas())
    with pytest.raises(srff.SrffError, match="whose log says"):
        srff.featurize(next(Path("table").glob("*.parquet")), RULE, "z")


@pytest.mark.filterwarnings("ignore:.*(in the order in which|pyarrow engine)")
def test_the_log_of_a_delta_table_below_the_input_decides_for_its_own_files():
    deltalake = pytest.importorskip("deltalake")
    for day in 5, 6:
        deltalake.write_deltalake("days/table", save(day, name="../spare"), mode="append")
    first_run()
    rows = pd.concat([pd.read_parquet(f"days/0{day}.parquet") for day in (1, 2, 4)])
    deltalake.DeltaTable("days/table").optimize.compact(), os.unlink("days/02.parquet")
    with pytest.raises(srff.SrffError, match=r"^'02.parquet' has gone"):
        srff.featurize("days", RULE, "z")
    assert command("--removed=keep")["retained"] == ["02.parquet"]
    assert_holds(pd.concat([rows, deltalake.DeltaTable("days/table").to_pandas()]))


def write_table(path, day, **options):
    frame = save(day, name="../spare")
    pytest.importorskip("deltalake").write_deltalake(path, frame, **options)
    return frame


def test_a_delta_table_that_is_no_longer_listed_is_not_dropped_unasked():
    rows = pd.concat([write_table("lake/t1", 1), write_table("lake/t2", 2)])
    first_run("lake")
    with pytest.raises(srff.SrffError, match=r"^'t2/.* has gone"):
        srff.featurize("lake/*1", store="z")
    srff.featurize("lake/*1", store="z", removed="keep")
    assert_holds(rows)


def test_the_log_of_another_delta_table_drops_nothing_on_any_night():
    write_table("lake/t1", 1), write_table("lake/t2", 2)
    first_run("lake/t1")
    for _ in range(2):
        with pytest.raises(srff.SrffError, match="has gone"):
            srff.featurize("lake/t2", store="z")
        values = command("--removed=keep", source="lake/t2")
        assert (len(values["retained"]), len(srff.partitions("z"))) == (1, 2)


@pytest.mark.parametrize("schema_mode", [None, "overwrite"])
def test_the_log_of_a_moved_delta_table_still_decides(schema_mode):
    write_table("table", 1)
    first_run("table")
    os.rename("table", "moved")
    rows = save(2, **{"note": "new"} if schema_mode else {})
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake("moved", rows, mode="overwrite", schema_mode=schema_mode)
    srff.featurize("moved", store="z")
    assert_holds(rows)


def test_the_log_of_an_emptied_delta_table_still_decides():
    rows, _ = write_table("lake/t1", 1), write_table("lake/t2", 2)
    first_run("lake")
    pytest.importorskip("deltalake").DeltaTable("lake/t2").delete()
    srff.featurize("lake", store="z")
    assert_holds(rows)


@pytest.mark.parametrize("pattern", ["id=1000/*.parquet", "id=1000"])
def test_a_file_or_folder_inside_a_delta_table_below_the_input_is_refused(pattern):
    write_table("lake/t1", 1, partition_by="id")
    table = pytest.importorskip("deltalake").DeltaTable("lake/t1")
    table.delete("id < 1009")
    first_run("lake")
    with pytest.raises(srff.SrffError, match=r"Delta table 't1', whose log says.*pass the table"):
        srff.featurize(next(Path("lake/t1").glob(pattern)), store="z")
    assert not changes(command(source="lake/t1"))


def test_a_lone_file_of_the_same_name_replaces_nothing_unless_the_first_has_moved():
    rows, _ = save(1, name="a/part.parquet"), save(2, name="b/part.parquet")
    first_run("days/a/part.parquet")
    with pytest.raises(srff.SrffError, match="is not below it"):
        srff.featurize("days/b/part.parquet", RULE, "z")
    os.rename("days/a", "days/c")
    assert changes(command(source="days/c/part.parquet")) == {}
    assert_holds(rows)


def test_a_lone_file_keeps_its_name_after_a_first_run_that_failed():
    save(3, name="late/03.parquet", a=np.nan)
    with pytest.raises(srff.SrffError, match="NaN"):
        first_run()
    save(3, name="late/03.parquet")
    assert changes(command(source="days/late/03.parquet")) == {"added": ["late/03.parquet"]}
    command()
    assert_holds(todays_rows())


def test_a_damaged_partition_whose_file_has_gone_cannot_be_kept():
    first_run()
    os.unlink("days/02.parquet"), shutil.rmtree(Path("z/partitions", groups()["02.parquet"]))
    with pytest.raises(srff.SrffError, match=r"cannot keep '02.parquet'"):
        srff.featurize("days", RULE, "z", removed="keep")
    command("--removed=drop")
    assert_holds(todays_rows())


def test_parts_can_give_a_kept_column_another_type_in_every_file():
    first_run()
    for day in 1, 2, 4:
        save(day, id=pd.Timestamp(2026, 12, day))
    job_array()
    np.testing.assert_array_equal(srff.open_kept("z")["id"], todays_rows()["id"])


def test_uncommitted_work_is_not_reused_once_a_folders_key_has_another_type():
    shutil.rmtree("days"), save(1, name="k=1/a.parquet")
    srff.init_job("days", RULE, "z", keep=["id", "k"], partitioned=True), srff.run_part("z", 0, 1)
    save(2, name="k=1.5/a.parquet")
    command()
    assert srff.open_kept("z")["k"].compute().tolist() == [1.0] * 10 + [1.5] * 10


def first_run_by_site(*sites, keep=("id", "site")):
    shutil.rmtree("days")
    for site in sites:
        save(1, 1, name=f"site={site}/a.parquet")
    srff.featurize("days", RULE, "z", keep=keep, partitioned=True)


def kept_sites(store="z"):
    return srff.open_kept(store)["site"].compute().tolist()


@pytest.mark.parametrize("run", [command, job_array])
@pytest.mark.parametrize(("old", "new"), [("1.0", "x"), ("10", "01")])
def test_a_partition_column_changes_its_type_as_in_a_fresh_run(old, new, run):
    first_run_by_site(old)
    save(2, 1, name=f"site={new}/a.parquet")
    with pytest.raises(srff.SrffError, match=r"partition column.*pass the whole input"):
        srff.featurize(f"days/site={new}", store="z")
    run()
    srff.featurize("days", RULE, "fresh", keep=["id", "site"])
    assert kept_sites() == kept_sites("fresh")


@pytest.mark.filterwarnings("ignore:.*only in the names of the folders")
@pytest.mark.parametrize(("keep", "new"), [(["id", "site"], "2"), (["id"], "x")])
def test_a_new_partition_value_reopens_nothing_if_no_reading_changes(keep, new):
    first_run_by_site("1", keep=keep)
    save(2, 1, name=f"site={new}/a.parquet")
    assert srff.init_job("days", store="z").chunks_to_write == 1


def test_files_that_are_not_listed_count_for_the_type_of_a_partition_column():
    first_run_by_site("1", "x")
    save(2, 1, name="site=2/a.parquet")
    srff.featurize("days/site=2/a.parquet", store="z")
    shutil.rmtree("days/site=x")
    assert srff.init_job("days", store="z", removed="keep").chunks_to_write == 0
    assert kept_sites() == ["1", "2", "x"]


def test_a_repair_spares_a_partition_that_a_run_has_just_replaced(monkeypatch):
    def locked_after_a_run(folder):
        save(2, seed=1), command()
        return locked(folder)

    first_run()
    Path("z/partitions", groups()["02.parquet"], "features/c/0/0").write_bytes(b"x")
    monkeypatch.setattr("srff_dask.jobs.inspecting.locked", locked_after_a_run)
    srff.verify("z", repair=True)
    assert_holds(todays_rows())


def test_error_reads_the_input_as_the_store_did():
    first_run(srff.open_input("days", columns=["b", "a"]))
    expected = srff.kernel_error(todays_rows()[["b", "a"]].to_numpy(), RULE).relative
    assert command(name="error")["relative"] == pytest.approx(expected)


def test_an_export_names_the_files_that_a_moved_store_no_longer_has():
    first_run(), srff.export("z", "out/")
    os.unlink("days/02.parquet"), command("--removed=drop"), os.rename("z", "moved")
    with pytest.warns(srff.SrffWarning, match=r"still holds '02.parquet'"):
        assert srff.export("moved", "out/").written == []


def test_plain_zarr_and_xarray_read_each_partition():
    first_run()
    for name, group in groups().items():
        rows = pd.read_parquet(f"days/{name}")
        expected = dense_features(rows[["a", "b"]], RULE)
        own = zarr.open_group("z", mode="r")["partitions"][group]
        np.testing.assert_allclose(own["features"][:], expected, atol=1e-14)
        assert own["kept/id"][:].tolist() == rows["id"].tolist()
        features = xarray.open_zarr(f"z/partitions/{group}")["features"]
        np.testing.assert_allclose(features, expected, atol=1e-14)


def test_the_plan_counts_the_files_and_chunks_that_a_run_writes():
    plan = srff.plan("days", RULE, "z", keep="id", partitioned=True, chunk_rows=4)
    assert not os.path.exists("z") and plan.added == ("01.parquet", "02.parquet", "04.parquet")
    first_run()
    assert (plan.n_rows, plan.n_chunks, plan.n_files) == (30, 9, len(contents("z")))


def test_many_files_in_several_rounds_with_empty_ones_among_them(monkeypatch):
    monkeypatch.setattr(partitioned, "_FILES_AT_A_TIME", 2)
    save(0, 0), save(3, 0), save(5, 1)
    with pytest.warns(srff.SrffWarning, match="^'00.parquet', '03.parquet' have no rows;"):
        first_run()
    assert_holds(todays_rows())
    assert srff.partitions("z")["03.parquet"] == slice(20, 20)
    save(2, 0), save(3, 2)
    assert changes(command()) == {"replaced": ["02.parquet", "03.parquet"]}
    assert_holds(todays_rows())


def warnings_of_a_night(as_job_array=False):
    parts = [("work", "z", f"--part={part}", "--of=2") for part in (0, 1)]
    steps = [("init", "days", "z"), *parts, ("finalize", "z")]
    results = [invoke(*step) for step in (steps if as_job_array else [("featurize", "days", "z")])]
    assert not any(status for status, _, _ in results), results
    lines = (line for _, _, errors in results for line in errors.splitlines())
    return [line.partition(";")[0] for line in lines if line.startswith("Warning:")]


@pytest.mark.parametrize("as_job_array", [False, True])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_new_or_changed_file_without_rows_is_named_once(as_job_array, suffix):
    shutil.rmtree("days")
    rows, _ = save(1, name=f"01.{suffix}"), save(2, name=f"02.{suffix}")
    first_run()
    save(2, 0, name=f"02.{suffix}"), save(3, 0, name=f"03.{suffix}")
    assert warnings_of_a_night(as_job_array) == [
        f"Warning: '02.{suffix}' has no rows any more, so the store loses the 10 that it had "
        "from it",
        f"Warning: '03.{suffix}' has no rows",
    ]
    assert_holds(rows)
    save(3, 0, name=f"03.{suffix}"), save(4, name=f"04.{suffix}")
    assert warnings_of_a_night(as_job_array) == []


@pytest.mark.filterwarnings("error::srff_dask.SrffWarning")
def test_a_raised_warning_keeps_the_rows_of_an_emptied_file():
    first_run()
    rows, _ = todays_rows(), save(2, 0)
    with pytest.raises(srff.SrffWarning, match=r"'02\.parquet' has no rows any more"):
        srff.featurize("days", store="z")
    assert_holds(rows)
    save(2, seed=1), srff.featurize("days", store="z")
    assert_holds(todays_rows())


def test_an_empty_part_file_is_named_only_if_it_had_rows_or_its_folder_has_none():
    first_run()
    save(5, 0, name="05/part-00000.parquet"), save(5, name="05/part-00001.parquet")
    save(6, name="06/part.0.parquet"), save(6, name="06/part.1.parquet")
    save(6, 0, name="06/part.2.parquet")
    assert warnings_of_a_night() == []
    save(6, 0, name="06/part.1.parquet"), save(7, 0, name="07/part-00000.parquet")
    named = [warning.split("'")[1::2] for warning in warnings_of_a_night()]
    assert named == [["06/part.1.parquet"], ["07/part-00000.parquet"]]


def test_an_empty_file_that_a_delta_log_lists_is_not_named():
    first_run()
    write_table("days/table", 5), save(6, 0, name="table/empty.parquet")
    size = os.path.getsize("days/table/empty.parquet")
    added = {"path": "empty.parquet", "size": size, "partitionValues": {}, "modificationTime": 0}
    entry = json.dumps({"add": added | {"dataChange": True}})
    Path(f"days/table/_delta_log/{1:020}.json").write_text(entry)
    assert warnings_of_a_night() == [] and "table/empty.parquet" in srff.partitions("z")


def test_a_bad_file_is_named_and_leaves_the_old_state_and_the_finished_work(monkeypatch):
    monkeypatch.setattr(partitioned, "_FILES_AT_A_TIME", 1)
    first_run()
    old = todays_rows()
    save(3), save(5, b=np.where(np.arange(10) == 7, np.nan, 0))
    with pytest.raises(srff.SrffError, match=r"05\.parquet"):
        srff.featurize("days", RULE, "z")
    assert_holds(old)
    save(5)
    assert command()["chunks_written"] == 3
    assert_holds(todays_rows())


def test_kept_types_widen_or_are_refused_by_file():
    first_run()
    save(3, id=np.arange(10, dtype=np.int16)), save(5, id=[None] * 10)
    command()
    ids = srff.open_kept("z")["id"].compute().tolist()
    assert ids[20:30] == list(range(10)) and ids[30] == 4000 and ids[40:] == [None] * 10
    before = contents("z")
    save(6, id=pd.Timestamp("2026-01-01"))
    with pytest.raises(
        srff.SrffError, match=r"'06.parquet' does not agree with '01.parquet'.*'id'"
    ):
        srff.featurize("days", RULE, "z")
    assert contents("z") == before


def test_new_reading_options_take_the_whole_input():
    first_run()
    before, _ = contents("z"), save(3)
    lone = srff.open_input("days/03.parquet", format="parquet")
    with pytest.raises(srff.SrffError, match=r"new reading options.*pass the whole input"):
        srff.featurize(lone, store="z")
    assert contents("z") == before
    srff.featurize(srff.open_input("days", format="parquet"), store="z"), save(3, seed=1)
    srff.featurize(lone, store="z")
    assert_holds(todays_rows())


def test_reading_options_and_stated_text_are_remembered():
    shutil.rmtree("days"), os.mkdir("days")
    Path("days/1.csv").write_text("a;b;id;note\n1,5;2;7;x\n0,5;1;8;y\n")
    options = "--decimal=,", "--drop=note", "--keep=id", "--type=id=text"
    command("--rule=rule.npz", "--partitioned", *options)
    Path("days/2.csv").write_text("a;b;id;note\n1,250;3;9;z\n")
    assert changes(command()) == {"added": ["2.csv"]}
    assert_holds(pd.DataFrame({"a": [1.5, 0.5, 1.25], "b": [2, 1, 3], "id": ["7", "8", "9"]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "float32"}, "dtype 'float64', not 'float32'"),
        ({"keep": ["a"]}, "keeps 'id', not 'a'"),
        ({"partitioned": False}, "is partitioned"),
        ({"removed": "delete"}, "one of drop, keep"),
        ({"rule": srff.make_rule(2, 8)}, "sigma 1.5, not 1.0"),
        ({"X": normal_rows(3, 2)}, "give the path"),
        ({"store": "new", "removed": "drop"}, "is for a partitioned store"),
        ({"store": "days/z", "partitioned": True}, "overlaps the input"),
    ],
)
def test_a_different_job_is_refused_and_changes_nothing(options, message):
    first_run()
    before = contents(".")
    with pytest.raises(srff.SrffError, match=message):
        srff.featurize(**{"X": "days", "rule": RULE, "store": "z"} | options)
    assert contents(".") == before


def test_overwriting_turns_one_kind_of_store_into_the_other_once_every_file_opens():
    srff.featurize("days", RULE, "z", keep="id")
    plain = contents("z")
    with pytest.raises(srff.SrffError, match=r"is not partitioned.*--overwrite"):
        first_run()
    Path("days/09.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(srff.SrffError, match=r"09\.parquet"):
        first_run(overwrite=True)
    assert contents("z") == plain
    os.unlink("days/09.parquet"), first_run(overwrite=True)
    assert sorted(os.listdir("z")) == ["ledger", "partitions", "rule", "zarr.json"]
    srff.featurize("days", RULE, "z", keep="id", overwrite=True)
    assert len(srff.partitions("z")) == 3
    srff.featurize("days", RULE, "z", keep="id", overwrite=True, partitioned=False)
    assert contents("z") == plain


def test_every_file_of_a_partition_is_synced_before_the_manifest_names_it(monkeypatch):
    first_run()
    before, synced, fsync, replace = set(Path("z").rglob("*")), set(), os.fsync, os.replace

    def checked_replace(source, target):
        if target == os.path.abspath("z/zarr.json"):
            new = set(Path("z/partitions").rglob("*")) - before
            unsynced.append([path for path in new if path.stat().st_ino not in synced])
            assert len(new) > 10
        replace(source, target)

    unsynced = []
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd))[1])
    monkeypatch.setattr(os, "replace", checked_replace)
    save(3), command()
    assert unsynced == [[]]


def test_chunks_that_a_power_cut_emptied_before_the_manifest_are_written_again(monkeypatch):
    first_run()
    save(3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(partitioned.partitions, "commit", lambda *_: 1 / 0)
        srff.featurize("days", RULE, "z")
    (group,) = Path("z/partitions").glob("03*")
    chunk = group / "features/c/1/0"
    chunk.write_bytes(bytes(chunk.stat().st_size)), (group / "kept/id/zarr.json").write_bytes(b"")
    assert command()["chunks_written"] == 1
    assert_holds(todays_rows())
    assert zarr.open_array(group / "kept/id").shape == (10,)


def test_a_repaired_partition_is_written_again():
    first_run()
    chunk = Path("z/partitions", groups()["02.parquet"], "features/c/0/0")
    chunk.write_bytes(b"\xff" + chunk.read_bytes()[1:])
    assert invoke("verify", "z", "--repair")[0] == invoke("status", "z")[0] == 1
    assert changes(command()) == {"replaced": ["02.parquet"]}
    assert invoke("verify", "z")[0] == 0
    assert_holds(todays_rows())


@pytest.mark.parametrize("run", [command, job_array])
def test_a_partition_whose_chunk_is_gone_or_cut_short_is_written_again_unasked(run):
    first_run()
    first, second, _ = (Path("z/partitions", group) for group in groups().values())
    shutil.rmtree(first), os.truncate(second / "features/c/2/0", 9)
    assert changes(run()) == {"replaced": ["01.parquet", "02.parquet"]}
    assert_holds(todays_rows())


@pytest.mark.parametrize("rows", [np.full((2, 2), np.nan), np.ones((2, 3))], ids=["NaN", "wide"])
def test_a_bad_file_of_an_array_format_is_named_too(rows):
    os.mkdir("arrays"), np.save("arrays/1.npy", np.ones((2, 2))), np.save("arrays/2.npy", rows)
    with pytest.raises(srff.SrffError, match=r"2\.npy"):
        srff.featurize("arrays", RULE, "z", partitioned=True)
    assert "run the job again" in invoke("status", "z")[1]["error"]


def test_parts_share_a_large_file_and_readers_keep_the_old_state_until_finalize(monkeypatch):
    monkeypatch.setattr(partitioned, "_SMALLEST_SHARED_BYTES", 0)
    srff.featurize("days", RULE, "z", keep="id", partitioned=True, chunk_rows=100)
    old = todays_rows()
    save(3, 2000), save(5)
    report = srff.init_job("days", store="z")
    assert json.loads(json.dumps(asdict(report))) == command(name="init")
    written = [srff.run_part("z", part, 4).chunks_written for part in (0, 1, 3)]
    with pytest.warns(srff.SrffWarning, match="not finalised"):
        assert srff.finalize_job("z").missing_parts == [2]
    assert_holds(old)
    assert min(written) >= 5 and sum(written) + srff.run_part("z", 2, 4).chunks_written == 21
    assert srff.finalize_job("z").complete and os.listdir("z/ledger") == ["zarr.json"]
    assert_holds(todays_rows())


def test_a_lone_file_does_not_cancel_a_job_array_but_the_whole_input_does_its_work():
    first_run()
    save(3), srff.init_job("days", store="z"), save(5)
    with pytest.raises(srff.SrffError, match="job array under way"):
        srff.featurize("days/05.parquet", store="z")
    command()
    assert srff.run_part("z", 0, 1).chunks_written == 0 and srff.finalize_job("z").complete
    assert_holds(todays_rows())


@pytest.mark.filterwarnings("error")
def test_an_ordinary_night_gives_no_warning():
    first_run()
    save(9, name="9.parquet"), save(10, name="10.parquet")
    assert len(srff.featurize("days", store="z")) == 50


def test_a_part_refuses_a_file_that_changed_since_init_and_finds_one_that_moved():
    srff.init_job("days", RULE, "z", keep="id", partitioned=True)
    shutil.copytree("days", "copy"), save(4, 11)
    assert srff.run_part("z", 0, 3).chunks_written == 1
    with pytest.raises(srff.SrffError, match=r"'04.parquet'.*run init again"):
        srff.run_part("z", 2, 3)
    for part in 1, 2:
        srff.run_part("z", part, 3, input="copy")
    srff.finalize_job("z")
    assert_holds(todays_rows("copy"))
    assert changes(command()) == {"replaced": ["04.parquet"]}


@pytest.mark.parametrize("how", ["plain", "partitioned", "workers", "plain parts", "parts"])
def test_a_night_on_another_scale_gives_one_warning_that_names_it(how, request):
    rule = srff.fit_rule(save(1, 300)[["a", "b"]], 8, effort="none")
    srff.featurize("days", rule, "z", keep="id", partitioned="plain" not in how, chunk_rows=128)
    if how == "workers":
        request.getfixturevalue("client")
    save(5, 300), save(6, 300, b=1000 * normal_rows(300, 1)[:, 0]), save(7, 300)
    with pytest.warns(srff.SrffWarning) as caught:
        if "parts" in how:
            srff.init_job("days", rule, "z"), srff.run_part("z", 0, 1)
        else:
            srff.featurize("days", rule, "z")
    (warning,) = caught
    assert "06.parquet" in str(warning.message) and "column 'b'" in str(warning.message)


def test_the_warning_is_not_lost_with_a_run_that_failed_after_writing_the_file(monkeypatch):
    srff.featurize(
        "days", srff.fit_rule(save(1, 300)[["a", "b"]], 8, effort="none"), "z", partitioned=True
    )
    save(6, 300, b=1000 * normal_rows(300, 1)[:, 0])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RowCheck, "warn", lambda *_: 1 / 0)
        srff.featurize("days", store="z")
    with pytest.warns(srff.SrffWarning, match=r"06\.parquet"):
        srff.featurize("days", store="z")


def test_a_store_and_its_input_on_s3(bucket):
    import s3fs

    url, options = bucket
    remote = s3fs.S3FileSystem(**options)
    remote.put("days", f"{url}/days", recursive=True)
    arguments = {"X": f"{url}/days", "store": f"{url}/z", "storage_options": options}
    srff.featurize(rule=RULE, keep="id", partitioned=True, **arguments)
    save(2, 7, seed=1), os.unlink("days/01.parquet")
    remote.put("days/02.parquet", f"{url}/days/02.parquet"), remote.rm(f"{url}/days/01.parquet")
    report = srff.init_job(removed="drop", **arguments)
    assert changes(asdict(report)) == {"replaced": ["02.parquet"], "dropped": ["01.parquet"]}
    srff.run_part(f"{url}/z", 0, 1, storage_options=options)
    assert srff.finalize_job(f"{url}/z", storage_options=options).complete
    assert_holds(todays_rows(), f"{url}/z", storage_options=options)
    assert options["secret"].encode() not in remote.cat(f"{url}/z/zarr.json")


@pytest.mark.parametrize(
    ("source", "name"),
    [("days", ".05.parquet"), ("days", "_temporary/05.parquet"), ("days/0*", "other.parquet")],
)
def test_a_lone_file_that_the_whole_input_leaves_out_is_refused(source, name):
    first_run(source)
    rows = todays_rows()
    save(5, name=name)
    with pytest.raises(srff.SrffError, match=f"leaves out '{name}'"):
        srff.featurize(f"days/{name}", store="z")
    assert_holds(rows)


@pytest.mark.parametrize("source", ["days/*.parquet", "days/**/0?.parquet", "days/01.parquet"])
def test_a_lone_file_that_the_whole_input_has_is_added(source):
    first_run(source)
    save(5)
    srff.featurize("days/05.parquet", store="z")
    assert "05.parquet" in srff.partitions("z")


@pytest.mark.parametrize(
    ("source", "output", "is_refused"),
    [
        ("days/*.parquet", "days/all.parquet", True),
        ("days/*.parquet", "days/", True),
        ("days/**/*.parquet", "days/out/", True),
        ("days/*.parquet", "days/out/", False),
        ("days/0*.parquet", "days/all.parquet", False),
    ],
)
def test_an_export_that_the_inputs_glob_would_match_is_refused(source, output, is_refused):
    first_run(source)
    if is_refused:
        with pytest.raises(srff.SrffError, match="lies in the store's input"):
            srff.export("z", output)
    else:
        srff.export("z", output)
    assert srff.featurize(source, store="z").shape[0] == 30


def test_a_file_without_the_stores_columns_is_not_blamed_on_an_option():
    first_run()
    save(5).drop(columns="b").to_parquet("days/05.parquet")
    with pytest.raises(srff.SrffError, match=r"05\.parquet") as caught:
        srff.featurize("days", store="z")
    assert "--columns" not in str(caught.value) and "'b'" in str(caught.value)
