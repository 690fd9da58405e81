"""What a block really holds counts, whatever its container declares."""

import os
import pickle
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import ml_dtypes
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import xarray as xr
import zarr

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask.dataset.rows import as_rows
from tests.io.containers.entries import ENTRIES, FRAMES, assert_features
from tests.support import normal_rows

X = normal_rows(40, 3).round(2)
FRAME = pd.DataFrame(X, columns=list("abc"))
RULE = srff.make_rule(3, 16, sigma=2.0)
PACKED = np.round(X * 100).astype("i2")


def assert_refused(data, message):
    for entry in ENTRIES.values():
        with pytest.raises(SrffError, match=message):
            entry(data, RULE)


def test_a_gap_in_a_column_declared_as_whole_numbers_is_refused():
    left, right = (
        dd.from_pandas(FRAME[c][:n].astype(int), 3) for c, n in ((["a", "b"], 40), (["c"], 30))
    )
    assert_refused(left.join(right), "column 'c' is NaN")


@pytest.mark.parametrize("declared", ["i8", "f4", "?"])
def test_values_are_not_cast_to_the_declared_type(declared):
    frame = dd.from_pandas(FRAME + 1e6, 3).map_partitions(lambda p: p, meta=FRAME.astype(declared))
    assert_features(frame, RULE, X + 1e6)
    array = da.from_array(X + 1e6, (9, 2)).map_blocks(np.copy, dtype=declared)
    assert_features(array, RULE, X + 1e6)


def test_text_in_a_column_declared_as_numbers_is_named():
    frame = FRAME.astype({"b": object})
    frame.loc[33, "b"] = "n/a"
    lazy = dd.from_pandas(FRAME, 1).map_partitions(lambda _: frame, meta=FRAME)
    with pytest.raises(SrffError, match="row 33, column 'b' holds 'n/a'"):
        as_rows(lazy).array.compute()


def masked():
    values = X.copy()
    values[5, 1] = -9999
    return np.ma.masked_equal(values, -9999)


@pytest.mark.parametrize(
    "make",
    [
        masked,
        lambda: list(masked()),
        lambda: masked().astype(object),
        lambda: pd.DataFrame(masked()).astype("Float64").to_numpy(object),
        lambda: da.from_array(masked(), (9, 2)),
        lambda: da.from_array(masked().data, 9).map_blocks(np.ma.masked_equal, -9999, meta=X),
        lambda: xr.DataArray(masked().data, attrs={"_FillValue": -9999}),
        lambda: xr.DataArray(masked().data, attrs={"missing_value": -9999}).chunk(9),
        lambda: zarr.create_array({}, data=masked().data, attributes={"_FillValue": -9999}),
        lambda: masked().tolist(),
        *(
            lambda w=wrap: w(pd.DataFrame(masked(), columns=list("abc")))
            for wrap in FRAMES.values()
        ),
        lambda: pl.DataFrame(masked().astype(int).tolist(), orient="row"),
        lambda: pa.table([(c > 0).tolist() for c in masked().T], list("abc")),
    ],
)
def test_a_mask_a_null_or_a_fill_value_is_a_gap(make):
    assert_refused(make(), "row 5, column .* is NaN")


def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    encoding = {"v": {"_FillValue": -9999}}
    xr.Dataset({"v": (("a", "b"), masked())}).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert_refused(file["v"], "row 5, column 1 is NaN")


def test_packed_values_are_unpacked(tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 2.0}
    stored = zarr.create_array({}, data=PACKED, attributes=attrs)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=PACKED).attrs.update(attrs)
        labelled = xr.DataArray(PACKED, attrs=attrs)
        for data in labelled, labelled.chunk(9), stored, file["x"]:
            assert_features(data, RULE, X + 2)
        assert_features(da.from_array(file["x"], 9) * 0.01, RULE, X)
        assert_features(da.from_array(file["x"], (9, 2)), RULE, X + 2)
    assert_features(labelled.variable, RULE, X + 2)
    assert_features(da.from_zarr(stored).rechunk(7)[:30], RULE, X[:30] + 2)
    with pytest.warns(SrffWarning, match="without its scale_factor"):
        assert_features(da.from_zarr(stored) // 2, RULE, PACKED // 2)


def test_a_lost_chunk_under_dask_or_xarray_is_not_zeros(tmp_path):
    options = {
        "zarr_format": 2,
        "fill_value": None,
        "attributes": {"_ARRAY_DIMENSIONS": ["a", "b"]},
    }
    stored = zarr.create_array(tmp_path, name="x", data=X, chunks=(10, 3), **options)
    os.remove(tmp_path / "x/3.0")
    assert_refused(stored, "lacks 1 of its 4 chunks")
    for data in da.from_zarr(stored), xr.open_zarr(tmp_path, chunks=None, consolidated=False)["x"]:
        assert_refused(data, "lacks 1 of its 4 chunks")
    assert_refused(xr.open_zarr(tmp_path, consolidated=False)["x"], "lacks 1 of its 4 chunks")
    with pytest.warns(SrffWarning, match="lacks 1 of its 4 chunks"):
        assert_features(da.from_zarr(stored)[:30], RULE, X[:30])


@pytest.mark.parametrize("kind", FRAMES)
def test_decimals_are_numbers(kind):
    assert_features(FRAMES[kind](FRAME.map(lambda v: Decimal(str(v)))), RULE, X, atol=1e-14)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("cell", [list, np.float32, np.float16])
def test_a_vector_counts_as_that_many_columns(kind, cell):
    vectors = [cell(row[:2]) for row in X]
    data = FRAMES[kind](pd.DataFrame({"v": vectors, "c": X[:, 2].astype("f4")}))
    rows = np.column_stack([vectors, X[:, 2]])
    assert_features(data, RULE, rows)
    assert srff.featurize(data, n_features=8).dtype == ("f8" if cell is list else "f4")
    rule = srff.fit_rule(data, 16, method="rff")
    assert (rule.dim, rule.columns) == (3, ("v", "c"))
    assert_features(data, rule, rows)
    assert_features(rows, rule, rows)


def test_fixed_lists_tensors_and_bfloat16():
    halves = X.astype(ml_dtypes.bfloat16)
    rows = halves.astype("f4")
    fixed = pa.FixedSizeListArray.from_arrays(rows.ravel(), 3)
    for data in (
        halves,
        da.from_array(halves, 9),
        pd.DataFrame({"v": list(halves)}),
        pa.table({"v": pa.chunked_array([fixed[:9], fixed[9:]])}),
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(rows)}),
        pl.DataFrame({"v": rows}),
        pd.Series(list(rows)),
        fixed,
        FRAMES["dask"](pd.DataFrame({"v": list(rows)}))["v"],
    ):
        assert_features(data, RULE, rows)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize(
    ("cell", "message"),
    [([1.0], "holds 1 numbers, not 3"), (None, "is NaN"), ([1.0, None, 2.0], "is NaN")],
)
def test_a_vector_that_is_short_or_has_gaps_is_named(kind, cell, message):
    vectors = X.tolist()
    vectors[4] = cell
    assert_refused(FRAMES[kind](pd.DataFrame({"v": vectors})), f"row 4, column 'v.*' {message}")


@pytest.mark.parametrize("fill", [0, 1])
def test_pydata_sparse(fill):
    rows = np.where(X > 0, X, fill)
    whole = sparse.COO.from_numpy(rows, fill_value=fill)
    for data in whole, whole.asformat("gcxs"), da.from_array(whole, (9, 2)), xr.DataArray(whole):
        assert_features(data, RULE, rows)
    assert as_rows(whole).is_sparse == (fill == 0)


def test_a_memory_map_whose_file_was_replaced_gives_what_it_holds(tmp_path):
    np.save(tmp_path / "m.npy", X)
    mapped = np.load(tmp_path / "m.npy", mmap_mode="r")
    before = srff.featurize(mapped, RULE)
    np.save(tmp_path / "new.npy", X + 1)
    os.replace(tmp_path / "new.npy", tmp_path / "m.npy")
    assert_features(mapped, RULE, X)
    np.testing.assert_allclose(before.compute(), RULE.transform(X), atol=1e-14)
    with pytest.raises(SrffError, match=r"m\.npy has changed"):
        pickle.loads(pickle.dumps(before)).compute()


def test_delayed_partitions_whose_meta_is_not_verified():
    pieces = [dask.delayed(FRAME[:20]), dask.delayed(FRAME[20:][["c", "a", "b"]])]
    assert_features(dd.from_delayed(pieces, meta=FRAME[:0], verify_meta=False), RULE, X)


@pytest.mark.parametrize("vector", [pd.Series, scipy.sparse.csr_matrix, xr.DataArray])
def test_a_vector_of_another_library_is_no_gap(vector):
    cells = np.fromiter(map(vector, X[:, 1:]), object)
    frame = pd.DataFrame({"a": X[:, 0], "rest": cells})
    assert_features(frame, srff.fit_rule(frame, 16, method="rff", missing="mean"), X)


@pytest.mark.parametrize("kind", ["pandas", "dask", "arrow"])
def test_categories_that_are_numbers_serve_a_rule_that_wants_numbers(kind):
    frame = FRAMES[kind](FRAME.astype({"b": "category"}))
    assert_features(frame, RULE, X)
    with pytest.raises(SrffError, match="categorical"):
        srff.fit_rule(frame, 16)


def test_stored_features_are_not_paired_with_another_run_of_a_shuffle():
    keyed = dd.from_pandas(FRAME.assign(key=range(40)), 4)
    merged = keyed.merge(keyed[["key"]], on="key", broadcast=False)[list("abc")]
    with pytest.raises(SrffError, match="same run of a Dask shuffle"):
        srff.kernel_error(merged, RULE, features=srff.featurize(merged, RULE).compute())


def test_lazy_rows_far_from_zero_are_told_of_on_their_way_into_a_store(tmp_path):
    with pytest.warns(SrffWarning, match="so far from zero"):
        srff.featurize(da.from_array(np.add(X, [0, 1.7e18, 0]), 20), RULE, tmp_path / "z")
