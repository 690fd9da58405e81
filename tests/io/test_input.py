"""Files from Python: what `open_input` and a path give, and the identity of each file."""

import json
import os
import time

import deltalake
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.dataset.rows import Extra, as_rows, as_table, open_dataset
from srff_dask.io import formats
from srff_dask.io.cells import cells
from srff_dask.io.input import Input
from srff_dask.io.listing import Listing, NoRowsError
from srff_dask.io.locations import Location
from srff_dask.io.source import array_part
from srff_dask.io.stored_file import StoredFile
from tests.io.formats import save
from tests.io.reading import read, values
from tests.support import normal_rows

X = normal_rows(60, 3).round(3)
FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.fixture
def days(tmp_path):
    """Three files of 10, 0 and 50 rows, in folders whose keys have a leading zero."""
    for month, rows in ("09", FRAME[:10]), ("10", FRAME[:0]), ("11", FRAME[10:]):
        (tmp_path / f"in/month={month}").mkdir(parents=True)
        rows.to_parquet(tmp_path / f"in/month={month}/0.parquet", index=False)
    return srff.open_input(tmp_path / "in", drop="month")


def test_listing_opens_no_file_and_a_version_follows_its_file(days, tmp_path, monkeypatch):
    monkeypatch.setattr(StoredFile, "open", None)
    before = {file.name: file.version for file in days.list_files().files}
    assert list(before) == [f"month={month}/0.parquet" for month in ("09", "10", "11")]
    path = tmp_path / "in/month=11/0.parquet"
    status = path.stat()
    time.sleep(0.02)  # the clock of a file system ticks slowly
    path.write_bytes(path.read_bytes()[::-1])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = {file.name: file.version for file in days.list_files().files}
    assert [name for name in before if before[name] != after[name]] == ["month=11/0.parquet"]


def test_a_zarr_store_has_a_version_too(tmp_path):
    table = srff.open_input(save(tmp_path / "x.zarr", X))
    versions = [table.list_files().files[0].version for _ in range(2)]
    next(p for p in (tmp_path / "x.zarr/c").rglob("*") if p.is_file()).write_bytes(b"other")
    assert versions[0] == versions[1] != table.list_files().files[0].version


def test_a_source_knows_the_file_of_each_row(days):
    source = as_table(days)
    assert [n_rows for _, n_rows in source.files] == [10, 0, 50]
    assert [source.file_at(row)[6:8] for row in (0, 9, 10, 59)] == ["09", "09", "11", "11"]
    assert source.file_at(60) is None and as_table(X).file_at(0) is None


def test_some_files_are_opened_alone(days, tmp_path):
    listing = days.list_files()
    noted = Listing.from_json(json.loads(json.dumps(listing.to_json())), listing.base)
    for last in listing.files[2], noted.files[2]:
        rows = as_rows(days.only([last]).open(also=["month"]))
        assert np.array_equal(values(rows), np.c_[X[10:], np.full(50, 11)])
    with pytest.raises(NoRowsError, match="month=10"):
        as_table(days.only(listing.files[1:2]))
    alone = srff.open_input(tmp_path / "in/month=09/0.parquet").list_files(listing.base)
    assert [(f.name, f.version) for f in alone.files] == [
        (f.name, f.version) for f in listing.files[:1]
    ]


def test_skipped_files_keep_their_rows_in_the_count(tmp_path):
    for day in range(3):
        save(tmp_path / f"{day}.npy", X[20 * day : 20 * day + 20])
    (tmp_path / "1.npy").write_bytes(b"not to be opened")
    array = as_rows(Input(Location.parse(tmp_path), skipped={"0.npy": 20, "1.npy": 20})).array
    assert np.array_equal(array[40:].compute(), X[40:])
    with pytest.raises(srff.SrffError, match=r"1\.npy are wanted"):
        array[20:21].compute()


@pytest.mark.filterwarnings("ignore:the 2 files of the Delta table")
def test_a_delta_table_is_listed_from_its_log(tmp_path):
    for day, rows in ("2026-01-09", FRAME[:10]), ("2026-01-02", FRAME[10:]):
        rows = rows.assign(day=pd.Timestamp(day).date())
        deltalake.write_deltalake(tmp_path, rows, partition_by=["day"], mode="append")
    listing = srff.open_input(tmp_path).list_files()
    assert listing.is_delta and listing.files[1].name.startswith("day=2026-01-02/")
    os.remove(listing.files[0].path)
    noted = Listing.from_json(json.loads(json.dumps(listing.to_json())), listing.base)
    source = Input(Location.parse(tmp_path)).only(noted.files[1:]).open()
    (part,) = source.blocks().parts
    block = part.read(*part.spans[0]).to_pandas()
    assert np.array_equal(block[["a", "b", "c"]], X[10:]) and str(block["day"][0]) == "2026-01-02"


def first_column(block, origin):
    return np.array(cells(block, 0), object)[:, None]


def test_a_column_is_a_feature_and_is_copied_as_written_in_one_read(saved, days):
    path = saved("code,x\n250.10,1\n007,2\n")
    data = open_dataset(srff.open_input(path, columns=["x", "code"]), keep="code")
    rows, (copy,) = data.read(None, [Extra(data.roles["keep"], first_column, as_text=True)])
    assert values(rows).tolist() == [[1, 250.1], [2, 7]]
    assert copy.compute().ravel().tolist() == ["250.10", "007"]
    data = open_dataset(days, keep="month")
    rows, (copy,) = data.read(None, [Extra(data.roles["keep"], first_column, as_text=True)])
    assert rows.n_columns == 3 and copy.compute().ravel().tolist() == ["09"] * 10 + ["11"] * 50


def open_raw_bytes(file, request):
    matrix = np.frombuffer(file.head(file.size)[4:], np.uint8).reshape(-1, 2)
    return array_part(lambda start, stop: matrix[start:stop], matrix.shape, matrix.dtype)


def test_a_format_is_one_function_and_one_line(saved, monkeypatch):
    monkeypatch.setattr("srff_dask.io.formats.numpy_files.open_raw", open_raw_bytes, raising=False)
    line = formats.Format("numpy_files.open_raw", formats.ARRAYS, ".raw", rb"RAW!")
    monkeypatch.setitem(formats.FORMATS, "raw", line)
    path = saved(b"RAW!\1\2\3\4", "a.raw")
    assert read(path).tolist() == read(path, format="raw").tolist() == [[1, 2], [3, 4]]
    with pytest.raises(srff.SrffError, match=r"--sheet is for excel input, and .* is raw"):
        read(path, sheet="a")


def test_each_use_of_an_input_sees_the_files_as_they_are(tmp_path):
    table = srff.open_input(tmp_path)
    for n_rows in 10, 60:
        FRAME[:n_rows].to_csv(tmp_path / "a.csv", index=False)
        assert np.array_equal(values(as_rows(table)), X[:n_rows])


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (X, {}, "expected a path or a URL; got a ndarray"),
        ("a.csv", {"format": "json"}, "must be one of npy"),
        ("a.csv", {"decimal": ";"}, "must be '.' or ','"),
        ("a.csv", {"header": 0}, "header must be True or False"),
        ("a.xlsx", {"sheet": 0}, "sheet must be text"),
    ],
)
def test_bad_options_are_refused_at_once(path, options, message):
    with pytest.raises(srff.SrffError, match=message):
        srff.open_input(path, **options)


@pytest.mark.parametrize("n_words", [1, 30])
def test_stated_words_for_a_missing_value_pass_through_a_csv_file(tmp_path, n_words):
    cells = ["k.A."] * n_words + X[n_words:, 2].tolist()
    FRAME.assign(c=cells).to_csv(path := tmp_path / "a.csv", index=False)
    rule = srff.fit_rule(path, 16, missing="mean", na_values={"c": ["k.A."]}, effort="none")
    imputed = FRAME.assign(c=[X[n_words:, 2].mean()] * n_words + cells[n_words:])
    assert np.allclose(srff.featurize(path, rule), rule.transform(imputed))
    FRAME.assign(a=cells[::-1]).to_csv(path, index=False)
    with pytest.raises(srff.SrffError, match=r"line \d+, column 'a' holds 'k.A.'"):
        srff.featurize(path, rule).compute()
