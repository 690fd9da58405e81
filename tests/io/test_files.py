import os
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

from srff_dask.errors import SrffError, SrffWarning
from tests.io.formats import SUFFIXES, save
from tests.io.reading import opened, read, values
from tests.support import normal_rows

X = normal_rows(70, 3)


@pytest.mark.parametrize("suffix", SUFFIXES)
class TestEveryFormat:
    @pytest.mark.filterwarnings("ignore:files are read in natural order")
    def test_a_file_a_folder_and_a_glob(self, tmp_path, small_blocks, suffix):
        rows = opened(save(tmp_path / f"one [1].{suffix}", X))
        assert np.array_equal(values(rows), X)
        assert rows.array.numblocks[0] > 2
        for name, part in [("p10", X[30:]), ("p2", X[5:30]), ("p3", X[:0]), ("p1", X[:5])]:
            save(tmp_path / "parts" / f"{name}.{suffix}", part)
        (tmp_path / "parts" / "_SUCCESS").touch()
        assert np.array_equal(read(tmp_path / "parts"), X)
        assert np.array_equal(read(tmp_path / "parts" / f"p?.{suffix}"), X[:30])

    def test_columns_are_chosen(self, tmp_path, suffix):
        path = save(tmp_path / f"data.{suffix}", X)
        names = opened(path).columns or "012"
        assert np.array_equal(read(path, columns=[names[2], names[0]]), X[:, [2, 0]])
        assert np.array_equal(read(path, drop=[names[1]]), X[:, [0, 2]])

    def test_the_format_is_found_without_a_suffix(self, tmp_path, suffix):
        assert np.array_equal(read(save(tmp_path / f"a.{suffix}", X).rename(tmp_path / "b")), X)

    def test_other_processes_read_it(self, tmp_path, small_blocks, monkeypatch, client, suffix):
        monkeypatch.chdir(save(tmp_path / f"data.{suffix}", X).parent)
        assert np.array_equal(opened(f"data.{suffix}").array.compute(), X)

    def test_a_file_that_goes_missing_is_named(self, tmp_path, suffix):
        rows = opened(path := save(tmp_path / f"data.{suffix}", X))
        path.rename(tmp_path / "elsewhere")
        with pytest.raises(SrffError, match=f"data.{suffix}: it does not exist"):
            values(rows)


@pytest.mark.parametrize("suffix", ["npy", "h5", "parquet", "csv"])
def test_a_file_that_changes_after_opening_is_refused(tmp_path, suffix):
    rows = opened(path := save(tmp_path / f"data.{suffix}", X))
    os.utime(save(path, X[::-1]), (1, 1))
    with pytest.raises(SrffError, match="changed while it was being read"):
        values(rows)


def test_opening_a_table_does_not_import_pandas(tmp_path, saved):
    paths = [save(tmp_path / "a.parquet", X), save(tmp_path / "a.csv", X), saved("a;b\n1,5;true\n")]
    script = (
        "import sys; from srff_dask.dataset.rows import as_rows\n"
        "for path in sys.argv[1:]: as_rows(path).array.compute()\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, *paths], check=True)


@pytest.mark.parametrize("form", [np.asfortranarray(X), X.astype(">f4"), X > 0, X.astype("i2")])
def test_npy_layouts(tmp_path, small_blocks, form):
    np.save(tmp_path / "a.npy", form)
    found = read(tmp_path / "a.npy")
    assert np.array_equal(found, form)
    assert found.dtype == form.dtype.newbyteorder("=")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: np.save(file, X[0]), "must be 2-D"),
        (lambda file: np.save(file, X.astype(object)), "holds objects"),
        (lambda file: np.save(file, X[:, :0]), "no columns"),
        (lambda file: (np.save(file, X), file.truncate(500)), "is truncated"),
        (lambda file: (np.save(file, X), file.seek(127), file.write(b"\r\n")), "transfer as text"),
        (lambda file: (np.save(file, X), np.save(file, X)), "several arrays"),
        (lambda file: np.savetxt(file, X), "not a .npy file"),
    ],
)
def test_bad_npy_files(tmp_path, write, message):
    with open(tmp_path / "a.npy", "wb") as file:
        write(file)
    with pytest.raises(SrffError, match=message):
        opened(tmp_path / "a.npy")


@pytest.mark.parametrize("kind", ["h5", "zarr2", "zarr3"])
def test_the_array_inside_a_group(tmp_path, kind):
    path = tmp_path / "data"

    def add(name, data):
        if kind == "h5":
            with h5py.File(path, "a") as file:
                file.create_dataset(name, data=data, compression="gzip")
        else:
            zarr.open_group(path, zarr_format=int(kind[-1])).create_array(name, data=data)

    add("train/X", X)
    add("y", X[:, 0])
    with pytest.warns(SrffWarning, match="'train/X' is read and 'y' left out"):
        assert np.array_equal(read(path), X)
    add("test", X[:4])
    assert np.array_equal(read(path, array="/test"), X[:4])
    for array in (None, "nothing"):
        with pytest.raises(SrffError, match="'test', 'train/X'; choose one with --array"):
            opened(path, array=array)
    with pytest.raises(SrffError, match="must be 2-D"):
        opened(path, array="y")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_array_that_grew_after_consolidation_is_read_whole(tmp_path):
    array = zarr.open_group(tmp_path).create_array("X", data=X[:10])
    zarr.consolidate_metadata(tmp_path)
    array.append(X[10:])
    assert np.array_equal(read(tmp_path), X)


def test_later_files_are_matched_by_name(saved):
    saved("a,b\n1,2\n", "in/1.csv")
    saved("", "in/2.csv")
    folder = saved("b;a\n4,5;3\n", "in/sub/3.csv").parents[1]
    assert read(folder).tolist() == [[1, 2], [3, 4.5]]
    assert read(folder, match=["b"]).tolist() == [[2], [4.5]]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("a,b\n1,2\n", "3,5\n", "has a header and .*2.csv has none"),
        ("a,b\n1,2\n", "a,b,c\n1,2,3\n", "2.csv has 'c', which"),
        ("a,b\n1,2\n", "a\n1\n", "2.csv lacks 'b'"),
        ("1,2\n", "1,2,4\n", "2.csv has 3 columns"),
    ],
)
def test_files_that_disagree_are_refused(saved, first, second, message):
    saved(first, "1.csv")
    with pytest.raises(SrffError, match=message):
        opened(saved(second, "2.csv").parent)


def test_the_first_file_sets_the_dtype(tmp_path):
    save(tmp_path / "1.npy", X)
    save(tmp_path / "2.npy", X.astype(np.float32))
    assert read(tmp_path).dtype == np.float64
    save(tmp_path / "0.npy", X.astype(np.float32))
    with pytest.raises(SrffError, match="one dtype"):
        opened(tmp_path)


def test_a_folder_says_what_it_leaves_out(tmp_path, saved):
    save(tmp_path / "a.npy", X)
    saved("about the data", "README.txt")
    with pytest.warns(SrffWarning, match="left out .*README.txt"):
        assert np.array_equal(read(tmp_path), X)


def test_places_that_hold_no_input(tmp_path):
    save(tmp_path / "mixed" / "a.npy", X)
    save(tmp_path / "mixed" / "b.csv", X)
    save(tmp_path / "a.zarr", X)
    pd.DataFrame(X).to_pickle(tmp_path / "a.pkl")
    (tmp_path / "empty").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for name, options, message in [
        ("nothing.csv", {}, "does not exist"),
        ("*.csv", {}, "no file matches"),
        ("empty", {}, "no data file"),
        ("mixed", {}, "mixes formats"),
        ("a.pkl", {}, "pickle"),
        ("pipe", {}, "not a regular file"),
        ("a.zarr", {"format": "csv"}, "leave out --format"),
        ("a.zarr", {"format": "word"}, "--format must be one of"),
        ("a.zarr", {"array": "X"}, "leave out --array"),
        ("a.zarr", {"delimiter": ";"}, "--delimiter is for csv"),
    ]:
        with pytest.raises(SrffError, match=message):
            opened(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["tmp"]}, "did you mean 'temp'"),
        ({"drop": ["z"]}, "its columns are 'temp', 'b', 'b'"),
        ({"columns": ["temp", "temp"]}, "twice"),
        ({"columns": ["b"]}, "several columns named 'b'"),
        ({"drop": ["temp", "b"]}, "leaves no column"),
        ({"match": ["temp", "c"]}, "lacks 'c', which the rule was fitted on"),
    ],
)
def test_bad_choices_of_columns(saved, options, message):
    with pytest.raises(SrffError, match=message):
        opened(saved("temp,b,b\n1,2,4\n"), **options)


def test_a_table_to_predict_on_may_lack_the_dropped_label(saved):
    rows = opened(saved("b,note,a\n1,x,2\n"), drop=["label"], match=["a", "b"])
    assert (rows.columns, values(rows).tolist()) == (("a", "b"), [[2, 1]])
