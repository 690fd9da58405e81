"""A rule that was fitted on an object reads the same table from a file, however that spells it."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import srff_dask as srff
from tests.io.reading import opened
from tests.support import dense_features, invoke, normal_rows, plain_features

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
X = normal_rows(30, 3).round(2)
THIRDS = np.arange(30) % 3


def assert_read_as(rows, path, fitted_on, **options):
    rule = srff.fit_rule(fitted_on, 16, sigma=2.0, method="rff", **options)
    saved, store = path.parent / "rule.npz", path.parent / "features"
    rule.save(saved)
    status, answer, _ = invoke("featurize", path, store, "--rule", saved)
    assert status == 0, answer
    np.testing.assert_allclose(plain_features(store), dense_features(rows, rule), atol=1e-5)


@pytest.mark.parametrize(
    "labels", [[3, 1, 2], [400.5, 410.0, 425.5], pd.date_range("2020", periods=3)]
)
def test_a_first_row_that_holds_the_rules_labels_is_the_header(tmp_path, labels):
    frame = pd.DataFrame(X, columns=labels)
    frame.iloc[:, ::-1].to_csv(tmp_path / "t.csv", index=False)
    assert_read_as(X, tmp_path / "t.csv", frame)


@pytest.mark.parametrize(
    "categories",
    [
        [" a", "b ", "c"],
        [0.5, 1.0, 2.5],
        np.array([0.1, 0.2, 0.3], "f4"),
        pd.to_datetime(["2020-01-01 00:00", "2020-01-01 06:30", "2020-01-02 00:00"]),
    ],
)
def test_categories_are_found_as_a_csv_spells_them(tmp_path, categories):
    frame = pd.DataFrame({"x": X[:, 0], "group": pd.Index(categories)[THIRDS]})
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    rows = np.column_stack([X[:, 0], np.eye(3)[THIRDS]])
    assert_read_as(rows, tmp_path / "t.csv", frame, categorical=["group"])


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations_are_found_whatever_their_unit(tmp_path, unit):
    frame = pd.DataFrame({"x": X[:, 0], "term": pd.to_timedelta([1, 2, 3], "D")[THIRDS]})
    frame.astype({"term": f"timedelta64[{unit}]"}).to_parquet(tmp_path / "t.parquet")
    rows = np.column_stack([X[:, 0], np.eye(3)[THIRDS]])
    assert_read_as(rows, tmp_path / "t.parquet", frame, categorical=["term"])


def test_categories_in_another_form_are_not_lost_in_silence(tmp_path):
    months = pd.period_range("2020-01", periods=3, freq="M")
    frame = pd.DataFrame({"x": X[:, 0], "month": months[THIRDS]})
    rule = srff.fit_rule(frame, 16, sigma=2.0, method="rff", categorical=["month"])
    rule.save(tmp_path / "rule.npz")
    frame.to_parquet(tmp_path / "t.parquet")
    options = "--rule", tmp_path / "rule.npz"
    status, _, told = invoke("featurize", tmp_path / "t.parquet", tmp_path / "z", *options)
    assert status == 0
    assert told.count("'month' holds none of the rule's categories, such as '2020-01'") == 1
    with pytest.warns(UserWarning, match="none of the rule's categories"):
        rule.transform(frame.assign(month=THIRDS))
    with warnings.catch_warnings(action="error"):
        rule.transform(frame.assign(month="2020-04"))
        rule.transform(frame.assign(month=months[THIRDS] + 2))


def test_a_big_endian_frame_is_matched_by_label():
    rule = srff.fit_rule(pd.DataFrame(X, columns=[*"abc"]), 16, sigma=2.0, method="rff")
    later = pd.DataFrame(X[:, [1, 2, 0]].astype(">f8"), columns=[*"bca"])
    np.testing.assert_allclose(rule.transform(later), dense_features(X, rule), atol=1e-12)
    np.testing.assert_allclose(srff.featurize(later, rule), dense_features(X, rule), atol=1e-6)
    assert set(later.dtypes) == {np.dtype(">f8")}


@pytest.mark.parametrize("labels", [["a", "bc", "d"], [400, 500, 600]])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4_CLASSIC", "NETCDF4", "zarr"])
def test_a_coordinate_labels_the_columns(tmp_path, form, labels):
    array = xr.DataArray(X, {"band": labels}, ("row", "band"), "v")
    path = tmp_path / "data"
    if form == "zarr":
        array[:, ::-1].to_zarr(path)
        path /= "v"
    else:
        array[:, ::-1].to_netcdf(path, format=form)
    assert_read_as(X, path, array)


def write_in_part(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("band", 3)
        file.createVariable("v", "i4", ("time", "band"))[:20] = np.ones((20, 3))
        file.createVariable("time", "i4", ("time",))[:] = np.arange(30)


def test_whole_numbers_that_netcdf_never_wrote_are_not_read(tmp_path):
    write_in_part(tmp_path / "3.nc", "NETCDF3_CLASSIC")
    status, answer, _ = invoke("featurize", tmp_path / "3.nc", tmp_path / "z", "--method", "rff")
    assert status == 1 and "row 20" in answer["error"]
    write_in_part(tmp_path / "4.nc", "NETCDF4")
    with pytest.warns(srff.SrffWarning, match="20 of the 30 rows"):
        assert opened(tmp_path / "4.nc").array.dtype == np.int32


QUICK = "--n-features", 16, "--effort", "none"


@pytest.mark.parametrize("labels", [THIRDS, THIRDS > 0])
def test_the_classes_of_a_csv_are_whole_numbers_or_truth_values(tmp_path, labels):
    pd.DataFrame({"x": X[:, 0], "y": labels}).to_csv(table := tmp_path / "t.csv", index=False)
    invoke("train", table, tmp_path / "m", "--target", "y", "--task", "classification", *QUICK)
    assert srff.load_model(tmp_path / "m").classes.dtype == labels.dtype


def test_a_target_beside_the_rows_is_not_said_to_be_left_out(tmp_path):
    np.savez(tmp_path / "d.npz", X=X, y=X[:, 0], other=THIRDS)
    status, _, said = invoke("train", tmp_path / "d.npz", tmp_path / "m", "--target", "y", *QUICK)
    assert status == 0 and "'X' is read and 'other' left out" in said


def test_a_store_is_not_taken_for_that_of_another_target(tmp_path):
    pd.DataFrame(X, columns=list("abc")).to_csv(table := tmp_path / "t.csv", index=False)
    learned, plain = (("featurize", table, tmp_path / name, "--columns", "a") for name in "lp")
    assert invoke(*learned, "--target", "b", "--learn", "nodes", "--dry-run")[0] == 0
    assert invoke(*learned, "--target", "b", *QUICK)[0] == invoke(*plain, *QUICK)[0] == 0
    assert invoke(*learned, "--target", "B", "--task", "regression")[0] == 0
    assert "target" in invoke(*learned, "--target", "c")[1]["error"]
    assert "without --target" in invoke(*plain, "--target", "c")[1]["error"]
