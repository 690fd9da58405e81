"""Corners of each format's specification, in files made by the format's own libraries."""

import gzip
import io
import json
from pathlib import Path

import anndata
import dask
import deltalake
import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
import zarr

import srff_dask as srff
from srff_dask.errors import SrffError, SrffWarning
from srff_dask.io.formats.hdf5 import _read_array
from srff_dask.io.locations import Location
from srff_dask.io.stored_file import StoredFile
from tests.io.reading import opened, read
from tests.io.test_remote import WholeFiles, serving
from tests.support import invoke, normal_rows

X = normal_rows(30, 3)
COUNTS = np.arange(1, 91).reshape(30, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))
QUICK = "--n-features=16", "--effort=none"


def netcdf(path, stored, form="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        axes = file.createDimension("row", len(stored)), file.createDimension("column", 3)
        variable = file.createVariable("v", stored.dtype, axes)
        variable[:] = stored
        variable.setncatts(attributes)
    return path


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_an_unwritten_netcdf_cell_is_a_gap(tmp_path, dtype):
    stored = np.ma.array(COUNTS, dtype, mask=COUNTS == 5)
    (found,) = dask.compute(*opened(netcdf(tmp_path / "in.nc", stored)).array.to_delayed().ravel())
    np.testing.assert_array_equal(found, np.where(COUNTS == 5, np.nan, COUNTS))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_valid_range_of_floats_is_one_of_unpacked_values(tmp_path, form):
    attributes = {"scale_factor": np.float32(0.5), "valid_range": np.float32([2, 40])}
    with pytest.warns(SrffWarning, match="valid_range"):
        found = read(netcdf(tmp_path / "in.nc", COUNTS.astype("i2"), form, **attributes))
    np.testing.assert_array_equal(found, np.where(abs(COUNTS - 42) <= 38, COUNTS / 2, np.nan))


def test_bytes_that_are_declared_signed(tmp_path):
    path = netcdf(tmp_path / "in.nc", (COUNTS + 100).astype("u1"), _Unsigned="false")
    with xr.open_dataset(path) as expected:
        assert expected.v.min() < 0
        np.testing.assert_array_equal(read(path), expected.v)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fill", [0, None])
@pytest.mark.parametrize("version", [2, 3])
def test_zeros_in_zarr_are_gaps_just_where_xarray_says_so(tmp_path, fill, version):
    data = xr.Dataset({"v": (("row", "column"), COUNTS % 7)})
    data.to_zarr(tmp_path / "in", zarr_format=version, encoding={"v": {"_FillValue": fill}})
    expected = xr.open_zarr(tmp_path / "in").v.values
    assert np.isnan(expected).any() == (fill == 0)
    np.testing.assert_array_equal(read(tmp_path / "in"), expected)


def test_classic_netcdf_has_targets_too(tmp_path):
    data = xr.Dataset({"X": (("row", "column"), X), "y": ("row", np.where(X[:, 0] > 0, "p", "n"))})
    data.to_netcdf(tmp_path / "in.nc", engine="scipy")
    assert invoke("train", tmp_path / "in.nc", tmp_path / "m.npz", "--target=y", *QUICK)[0] == 0
    assert srff.load_model(tmp_path / "m.npz").classes.tolist() == ["n", "p"]


def vector(path, name):
    return _read_array(StoredFile(Location.parse(path), str(path)), name).tolist()


@pytest.mark.parametrize("dtype", ["category", "Int64", "boolean", "string"])
def test_each_encoding_of_anndatas_obs(tmp_path, dtype):
    cells = {"Int64": [3, None, 5], "boolean": [True, None, False]}.get(dtype, ["T", None, "B"])
    obs = pd.DataFrame({"kind": pd.array(cells, dtype)}, index=list("xyz"))
    with anndata.settings.override(allow_write_nullable_strings=True):
        data = anndata.AnnData(X[:3], obs)
        data.write_h5ad(tmp_path / "in.h5ad", convert_strings_to_categoricals=False)
    assert vector(tmp_path / "in.h5ad", "kind") == cells


def test_the_categories_of_older_anndata(tmp_path):
    codes, labels = np.int8([1, -1, 0]), np.array([b"B", b"T"])
    with h5py.File(tmp_path / "0.7.h5ad", "w") as file:
        file["obs/kind"], file["obs/__categories/kind"] = codes, labels
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
    with h5py.File(tmp_path / "0.6.h5ad", "w") as file:
        file["obs"], file["uns/kind_categories"] = codes.astype([("kind", "i1")]), labels
    for name in "0.7.h5ad", "0.6.h5ad":
        assert vector(tmp_path / name, "kind") == ["T", None, "B"]


def test_matlab_stores_its_arrays_transposed(tmp_path, small_blocks):
    with h5py.File(path := tmp_path / "in.mat", "w", userblock_size=512) as file:
        for name, values in ("X", X), ("y", X[:, :1]):
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert np.array_equal(read(path, array="X"), X) and vector(path, "y") == X[:, 0].tolist()


def sheet(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_numeric_cell_is_not_read_in_the_notation_of_the_text_beside_it(tmp_path):
    rows = [[1.125 + i, f"{i + 1}.234.000"] for i in range(9)]
    expected = [[1.125 + i, 1e6 * (i + 1) + 234_000] for i in range(9)]
    assert read(sheet(tmp_path / "in.xlsx", [["ratio", "sales"], *rows])).tolist() == expected


def test_a_row_of_error_cells_keeps_its_place(tmp_path):
    rows = [list("abc"), *COUNTS[:4].tolist(), ["#DIV/0!"] * 3, [], *COUNTS[4:].tolist()]
    path, store = sheet(tmp_path / "in.xlsx", rows), tmp_path / "z"
    assert invoke("featurize", path, store, "--missing=mean", "--keep=a", "--columns=b,c")[0] == 0
    kept = srff.open_kept(store)["a"].compute()
    assert len(kept) == 31 and float(kept[5]) == COUNTS[4, 0]


@pytest.mark.parametrize("values", [["1_12", "11_2"], ["nan", "inf"], ["01", "1"], ["٣", "3"]])
def test_partition_values_that_only_python_takes_for_numbers(tmp_path, values):
    for value, half in zip(values, (FRAME[:15], FRAME[15:]), strict=True):
        (tmp_path / f"in/plot={value}").mkdir(parents=True)
        half.to_parquet(tmp_path / f"in/plot={value}/0.parquet", index=False)
    invoke("featurize", tmp_path / "in", tmp_path / "z", "--keep=plot", *QUICK)
    assert set(srff.open_kept(tmp_path / "z")["plot"].compute()) == set(values)


def test_parquet_text_without_its_annotation(tmp_path):
    for name, kind in ("bare", pa.binary()), ("text", pa.string()):
        table = pa.table({**FRAME, "site": pa.array(["Zürich", "Bern"] * 15, kind)})
        pq.write_table(table, path := tmp_path / f"{name}.parquet")
        assert invoke("featurize", path, tmp_path / name, "--prepare", *QUICK)[0] == 0
    bare, text = (srff.open_features(tmp_path / name).compute() for name in ("bare", "text"))
    assert np.array_equal(bare, text)


def rewrite_log(table, version, change):
    path = table / f"_delta_log/{version:020}.json"
    actions = [json.loads(line) for line in path.read_text().splitlines()]
    for action in actions:
        change(action)
    path.write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.filterwarnings("ignore:the 2 files")
def test_delta_commits_are_ordered_by_version_and_not_by_clock(tmp_path):
    for half in FRAME[:20], FRAME[20:].reset_index(drop=True):
        deltalake.write_deltalake(tmp_path, half, mode="append")
    rewrite_log(tmp_path, 1, lambda action: action.get("add", {}).update(modificationTime=1))
    assert np.array_equal(read(tmp_path), X)


def test_a_delta_column_that_was_widened_is_read_in_its_new_type(tmp_path):
    def widen(action):
        if metadata := action.get("metaData"):
            metadata["schemaString"] = metadata["schemaString"].replace('"float"', '"double"')

    deltalake.write_deltalake(tmp_path, FRAME.astype("f4"))
    rewrite_log(tmp_path, 0, widen)
    assert read(tmp_path).dtype == "f8" and np.array_equal(read(tmp_path), X.astype("f4"))
    deltalake.write_deltalake(tmp_path, FRAME, mode="append")
    assert invoke("featurize", tmp_path, store := f"{tmp_path}.zarr", "--keep=a", *QUICK)[0] == 0
    assert np.array_equal(srff.open_kept(store)["a"], np.r_[X[:, 0].astype("f4"), X[:, 0]])


class Compressing(WholeFiles):
    def send_head(self):
        if not (path := Path(self.translate_path(self.path))).is_file():
            return super().send_head()
        body = gzip.compress(path.read_bytes())
        self.send_response(200)
        self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_server_that_compresses_its_replies(tmp_path, form):
    getattr(FRAME, f"to_{form}")(tmp_path / f"in.{form}", index=False)
    with serving(tmp_path, Compressing) as url:
        assert np.array_equal(read(f"{url}/in.{form}"), X)
        (rule := srff.make_rule(3, 8, 1.0)).save(tmp_path / "rule.npz")
        assert srff.load_rule(f"{url}/rule.npz") == rule


@pytest.mark.filterwarnings("ignore:.*lacks 1 of its 1 chunks")
def test_an_input_that_declares_a_billion_columns_is_told_the_limit(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(4, 10**9), chunks=(4, 10**9), dtype="f4")
    wide = scipy.sparse.csr_array((4, 10**9))
    scipy.sparse.save_npz(tmp_path / "in.npz", wide)
    with pytest.raises(SrffError, match="1,000,000,000 columns, above the limit"):
        srff.fit_rule(wide)
    for name in "in.zarr", "in.npz":
        with pytest.raises(SrffError, match="1,000,000,000 columns, above the limit"):
            opened(tmp_path / name)


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.ma.array(COUNTS, "f4", mask=COUNTS == 5), {}),
        (COUNTS.astype("f4"), {"valid_range": np.float32([2, 40])}),
        (COUNTS.astype("i2"), {"valid_max": np.int16(40), "scale_factor": np.float32(0.1)}),
    ],
)
def test_xarray_gives_the_gaps_that_netcdf4_does(tmp_path, stored, attributes):
    path = netcdf(tmp_path / "in.nc", stored, **attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].filled(np.nan)
    rule = srff.fit_rule(expected, 16, missing="mean", effort="none")
    with xr.open_dataset(path) as file:
        for found in rule.transform(file["v"]), srff.featurize(file["v"], rule):
            np.testing.assert_allclose(found, rule.transform(expected), atol=1e-5)


def test_attributes_of_a_classic_file_may_have_any_name(tmp_path):
    path = netcdf(tmp_path / "in.nc", X, "NETCDF3_CLASSIC", data="raw")
    with netCDF4.Dataset(path, "a") as file:
        file.setncatts({"mode": "fast", "variables": "v"})
    assert np.array_equal(read(path), X)
