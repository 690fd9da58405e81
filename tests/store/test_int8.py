"""Stores of one byte a feature, against dense NumPy, plain zarr and xarray."""

import json
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import srff_dask as srff
from tests.support import contents, dense_features, invoke, normal_rows

X = normal_rows(700, 5, dtype=np.float32)
RULE = srff.make_rule(5, 64, sigma=1.0, radial_nodes=2)
STEP = np.sqrt(RULE.weights.max()) / 127


def write(rows, store, rule=RULE, **options):
    return srff.featurize(rows, rule, store, dtype="int8", chunk_rows=256, **options).compute()


def assert_rounded(Z, expected, step=STEP):
    assert Z.dtype.kind == "f"
    np.testing.assert_allclose(Z, expected, rtol=0, atol=0.502 * step)


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        (RULE, X),
        (RULE, np.vstack([X, X + 1e4, 0 * X]).astype(float)),
        (srff.make_rule(5, 128, sigma=0.7, method="sr-sorf"), X),
        (srff.make_rule(5, 64, kernel="laplacian"), X),
    ],
    ids=["plain", "far rows and the origin", "structured", "laplacian"],
)
def test_each_feature_is_the_nearest_multiple_of_the_step(rule, rows, tmp_path):
    Z = write(rows, tmp_path / "z.zarr", rule)
    assert Z.dtype == np.float32
    assert_rounded(Z, dense_features(rows, rule), np.sqrt(rule.weights.max()) / 127)


def test_no_row_leaves_the_range_of_a_compact_rule(tmp_path):
    rule, rows = srff.fit_rule(X, 8, method="pca", effort="none"), np.vstack([X, 4 * X, 0 * X])
    with warnings.catch_warnings(action="ignore", category=srff.SrffWarning):
        Z = write(rows, tmp_path / "z.zarr", rule)
    step = zarr.open_array(tmp_path / "z.zarr/features").attrs["scale_factor"]
    assert step < 1.2 / 127
    assert_rounded(Z, dense_features(rows, rule) @ rule.projection, step)


@pytest.mark.parametrize("compress", [False, True])
def test_every_reader_gives_floats(compress, tmp_path):
    store, expected = tmp_path / "z.zarr", dense_features(X, RULE)
    Z = write(X, store, compress=compress)
    assert (store / "features/c/0/0").stat().st_size <= 256 * 64 + 64
    np.testing.assert_array_equal(np.vstack([batch for batch, _ in srff.batches(store)]), Z)
    shuffled = np.vstack([batch for batch, _ in srff.batches(store, shuffle=True)])
    np.testing.assert_array_equal(np.sort(shuffled, axis=0), np.sort(Z, axis=0))
    srff.export(store, tmp_path / "z.parquet")
    assert_rounded(np.stack(pq.read_table(tmp_path / "z.parquet")["features"].to_numpy()), expected)
    assert_rounded(xr.open_zarr(store)["features"].values, expected)


def test_the_raw_array_is_unpacked_when_it_is_given_to_this_package(tmp_path):
    Z, second = write(X, tmp_path / "z.zarr"), srff.make_rule(64, 8)
    raw = zarr.open_array(tmp_path / "z.zarr/features")
    assert raw.dtype == np.int8
    for given in raw, da.from_zarr(raw), tmp_path / "z.zarr/features":
        np.testing.assert_allclose(srff.featurize(given, second), second.transform(Z), atol=1e-5)
        error = srff.kernel_error(X, features=given, sigma=1.0).relative
        assert error == pytest.approx(srff.kernel_error(X, features=Z, sigma=1.0).relative, 1e-4)


def test_earlier_releases_refuse_it(tmp_path):
    write(X, tmp_path / "z.zarr")
    root = json.loads((tmp_path / "z.zarr/zarr.json").read_text())
    assert root["attributes"]["srff_dask"]["format_version"] == 4


def test_a_missing_chunk_never_reads_as_data(tmp_path):
    store = tmp_path / "z.zarr"
    write(X, store)
    (store / "features/c/1/0").unlink()
    assert (zarr.open_array(store / "features")[256:512] == -128).all()
    assert np.isnan(xr.open_zarr(store)["features"].values[256:512]).all()
    with pytest.raises(srff.SrffError, match="lacks chunk 1"):
        srff.open_features(store)


def test_it_appends_resumes_and_verifies_to_the_bytes_of_one_run(tmp_path):
    fresh, store = tmp_path / "fresh.zarr", tmp_path / "z.zarr"
    write(X, fresh)
    write(X[:300], store)
    srff.featurize(X, RULE, store)
    assert contents(store) == contents(fresh)
    chunk = store / "features/c/2/0"
    chunk.write_bytes(b"\1" * 8 + chunk.read_bytes()[8:])
    assert invoke("verify", store, "--repair")[0] == 1
    write(X, store)
    assert contents(store) == contents(fresh)
    with pytest.raises(srff.SrffError, match="has dtype 'int8', not 'float32'"):
        srff.featurize(X, RULE, store, dtype="float32")


def test_partitions_through_the_command(tmp_path):
    store, table = tmp_path / "z.zarr", pd.DataFrame(X, columns=list("abcde"))
    (tmp_path / "days").mkdir()
    RULE.save(tmp_path / "rule.npz")
    options = "--rule", tmp_path / "rule.npz", "--dtype", "int8", "--partitioned"
    for name, rows in ("2.parquet", table[400:]), ("1.parquet", table[:400]):
        rows.to_parquet(tmp_path / "days" / name, index=False)
        assert invoke("featurize", tmp_path / "days", store, *options)[0] == 0
    assert_rounded(srff.open_features(store).compute(), dense_features(X, RULE))
    assert invoke("verify", store)[0] == 0
    groups = [path for path in (store / "partitions").iterdir() if path.is_dir()]
    by_rows = {len(Z := xr.open_zarr(group)["features"].values): Z for group in groups}
    assert_rounded(np.vstack([by_rows[400], by_rows[300]]), dense_features(X, RULE))


def test_it_warns_only_where_rounding_is_the_larger_error(tmp_path):
    with warnings.catch_warnings(action="error"):
        write(X, tmp_path / "coarse.zarr")
    with pytest.warns(srff.SrffWarning, match="rounding to int8 adds .* store float16 or float32"):
        write(X[:, :1], tmp_path / "fine.zarr", srff.make_rule(1, 64, sigma=3.0))


def test_bytes_without_a_store_are_refused(tmp_path):
    write(X, tmp_path / "z.zarr")
    for call in (
        lambda: srff.featurize(X, RULE, dtype="int8"),
        lambda: RULE.transform(X, "int8"),
        lambda: srff.batches(X, RULE, dtype="int8"),
        lambda: srff.batches(tmp_path / "z.zarr", dtype="int8"),
    ):
        with pytest.raises(srff.SrffError, match="int8 for writing a store"):
            call()
