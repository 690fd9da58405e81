"""From what the user named to files: patterns, archives, compression, and what is not read."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import sqlite3
import tarfile
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

from srff_dask.errors import SrffError, SrffWarning
from srff_dask.io.locations import Location
from tests.io.formats import save
from tests.io.reading import opened, read
from tests.support import normal_rows

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning"),
]
X = normal_rows(40, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped({"export/data": content, "__MACOSX/export/._data": "\0"}),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("suffix", ["csv", "npy", "parquet", "h5"])
def test_a_packed_file_is_read_and_a_truncated_one_refused(tmp_path, saved, packer, suffix):
    packed = PACKERS[packer](save(tmp_path / f"plain.{suffix}", X).read_bytes())
    assert np.array_equal(read(saved(packed, f"in.{suffix}.{packer}")), X)
    with pytest.raises(SrffError, match=f"in.{suffix}.{packer}"):
        read(saved(packed[:-30], f"in.{suffix}.{packer}"))


def test_a_zip_file_is_a_folder(saved, client):
    members = {"2.csv": "b,a\n4,3\n", "1.csv": "a,b\n1,2\n", "README.md": "About"}
    with pytest.warns(SrffWarning, match="left out 'README.md'"):
        rows = opened(saved(zipped(members), "in.zip"))
    assert rows.array.compute().tolist() == [[1, 2], [3, 4]]


def test_a_workbook_or_an_archive_beside_the_data_is_left_out(tmp_path, saved):
    save(tmp_path / "a.csv", X)
    saved(zipped({"a.csv": "x\n1\n"}), "a.zip")
    FRAME.to_excel(tmp_path / "notes.xlsx")
    with pytest.warns(SrffWarning, match="left out 'a.zip', 'notes.xlsx'"):
        assert np.array_equal(read(tmp_path), X)


def test_an_order_that_other_tools_would_not_give_is_told(tmp_path):
    save(tmp_path / "31c07b.parquet", X[10:])
    save(tmp_path / "9ad4e1.parquet", X[:10])
    with pytest.warns(SrffWarning, match="natural order, 9ad4e1.parquet before 31c07b.parquet"):
        assert np.array_equal(read(tmp_path), X)


def test_a_name_that_exists_is_no_pattern(tmp_path, monkeypatch):
    save(tmp_path / "run1" / "day1.npy", X + 1)
    monkeypatch.chdir(save(tmp_path / "run[1]" / "day1.npy", X).parent)
    assert np.array_equal(read("day*.npy"), X)
    with pytest.raises(SrffError, match="does not exist"):
        opened("day2.npy")
    assert np.array_equal(read(tmp_path / "run[12]" / "day1.npy"), X + 1)


def test_a_folder_as_windows_spells_it(tmp_path, monkeypatch):
    save(tmp_path / "days" / "day1.npy", X)
    windows = SimpleNamespace(**vars(os) | {"sep": "\\"})
    monkeypatch.setattr("srff_dask.io.listing.os", windows)
    for name in "days", "days/*.npy":
        assert opened(Location(str(tmp_path / name).replace("/", "\\"))).n_rows == 40


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.add(__file__)


def write_sqlite(path):
    database = sqlite3.connect(path)
    FRAME.to_sql("rows", database)
    database.close()


NOT_READ = {
    "JSON": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "HTML": lambda path: FRAME.to_html(path),
    "ORC": lambda path: FRAME.to_orc(path),
    "Stata": lambda path: FRAME.to_stata(path),
    "MATLAB": lambda path: scipy.io.savemat(path, {"X": X}, appendmat=False),
    "pickle": lambda path: path.write_bytes(pickle.dumps(X, 2)),
    "SQLite": write_sqlite,
    "tar archive": write_tar,
    "ARFF": lambda path: path.write_text("% rows\n@RELATION x\n@attribute a real\n@data\n1\n"),
    "Matrix Market": lambda path: path.write_text("%%MatrixMarket matrix array real\n1 1\n5\n"),
    "PyTorch": lambda path: path.write_bytes(zipped({"x/data.pkl": "", "x/data/0": ""})),
}


@pytest.mark.parametrize("name", NOT_READ)
def test_what_is_not_read_is_refused_by_its_name(tmp_path, name):
    NOT_READ[name](tmp_path / "in")
    with pytest.raises(SrffError, match=f"in is (an? )?{name}"):
        opened(tmp_path / "in")


@pytest.mark.parametrize(
    ("marker", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")]
)
def test_other_tables_with_a_history_are_refused(tmp_path, saved, marker, name):
    save(tmp_path / "data" / "a.parquet", X)
    saved("{}", marker)
    with pytest.raises(SrffError, match=name):
        opened(tmp_path)


def test_text_of_another_format_is_read_below_the_rows_that_are_skipped(saved):
    path = saved("@relation x\n@attribute a real\n@attribute b real\n@data\n1,5\n2,7\n", "in.arff")
    assert read(path, skip_rows=4).tolist() == [[1, 5], [2, 7]]
