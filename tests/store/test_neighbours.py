"""What other readers find: consolidated metadata, and small stores that are small."""

import json
import shutil
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import srff_dask as srff
from tests.support import contents, invoke, normal_rows, plain_features

RULE, X = srff.make_rule(3, 1024), normal_rows(1500, 3)
SPOILT = da.from_array(np.vstack([X[:40], np.full((1, 3), np.nan)]))


def opened_quietly(store):
    with warnings.catch_warnings(action="error"):
        return xarray.open_zarr(store)


def test_xarray_opens_a_store_quietly_and_sees_an_append(tmp_path):
    for n_rows in 10, 1500:
        srff.featurize(X[:n_rows], RULE, tmp_path)
        features = opened_quietly(tmp_path)["features"]
        np.testing.assert_allclose(features, RULE.transform(X[:n_rows]), atol=1e-14)


def test_an_unfinished_store_has_no_consolidated_metadata(tmp_path):
    srff.featurize(X[:10], RULE, tmp_path)
    with pytest.raises(srff.SrffError, match="row 40"):
        srff.featurize(SPOILT, RULE, tmp_path)
    assert "consolidated_metadata" not in json.loads((tmp_path / "zarr.json").read_text())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_finalize_takes_in_what_the_user_added_as_zarr_would(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    srff.featurize(X[:10], RULE, ours)
    zarr.create_array(ours / "labels", data=np.arange(10), dimension_names=["row"])
    zarr.open_array(ours / "features").attrs["unit"] = "none"
    assert invoke("finalize", ours)[0] == 0
    dataset = opened_quietly(ours)
    assert dataset["labels"].sum() == 45 and dataset["features"].attrs["unit"] == "none"
    zarr.consolidate_metadata(shutil.copytree(ours, theirs))
    found, expected = (
        {path: str(member.metadata.to_dict()) for path, member in group.members(max_depth=None)}
        for group in (zarr.open_consolidated(store, mode="r") for store in (ours, theirs))
    )
    assert found.keys() == expected.keys() >= {"labels", "ledger", "rule/nodes"}
    assert all(found[path] == expected[path] for path in ("features", "labels", "rule/nodes"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_small_store_is_small_and_grows_into_a_large_one(tmp_path, dtype):
    rows, rule = normal_rows(2500, 130, dtype=dtype), srff.make_rule(130, 1024, 9.0)
    first = srff.featurize(rows[:10], rule, tmp_path / "grown").compute()
    assert len(contents(tmp_path / "grown")["features/c/0/0"]) < 2 * first.nbytes
    for n_rows in 11, 100, 2500:
        srff.featurize(rows[:n_rows], rule, tmp_path / "grown")
        srff.featurize(rows[:n_rows], rule, tmp_path / "whole", overwrite=True)
        assert contents(tmp_path / "grown") == contents(tmp_path / "whole")
    np.testing.assert_array_equal(plain_features(tmp_path / "grown")[:10], first)


def test_a_failed_append_to_a_small_store_keeps_its_rows_and_can_be_taken_back(tmp_path):
    finished = srff.featurize(X[:10], RULE, tmp_path).compute()
    whole = contents(tmp_path)
    with pytest.raises(srff.SrffError, match="row 40"):
        srff.featurize(SPOILT, RULE, tmp_path)
    np.testing.assert_array_equal(plain_features(tmp_path)[:10], finished)
    srff.featurize(X[:10], RULE, tmp_path)
    assert contents(tmp_path) == whole


def test_features_opened_before_a_small_store_grew_still_read(tmp_path):
    rows, rule = normal_rows(300, 3), srff.make_rule(3, 16)
    early = srff.featurize(rows[:10], rule, tmp_path / "z")
    srff.featurize(rows, rule, tmp_path / "z")
    np.testing.assert_allclose(early.compute(), rule.transform(rows[:10]), atol=1e-14)
    np.testing.assert_allclose(early[-3:, 2].compute(), rule.transform(rows[7:10])[:, 2])
    srff.featurize(rows, srff.make_rule(3, 16, seed=1), tmp_path / "z", overwrite=True)
    with pytest.raises(srff.SrffError, match="replaced after it was opened"):
        early.compute()
