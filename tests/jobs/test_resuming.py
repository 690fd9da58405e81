import errno
import os
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import srff_dask as srff
from srff_dask.io.locations import Location
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.kinds.unprepared import unprepared_columns
from srff_dask.rules.rule import with_encoding
from srff_dask.store.chunks import write_chunk
from srff_dask.store.folder import open_folder
from srff_dask.store.metadata import read_header
from tests.support import (
    chunks_rewritten,
    contents,
    dense_features,
    normal_rows,
    plain_features,
    stamps,
)

RULE = srff.make_rule(3, 16, sigma=1.5)
X = normal_rows(30, 3)


@pytest.fixture
def store(tmp_path):
    srff.featurize(X, RULE, tmp_path / "z", chunk_rows=4)
    return tmp_path / "z"


def uninterrupted(rows, tmp_path):
    srff.featurize(rows, RULE, tmp_path / "reference", chunk_rows=4, overwrite=True)
    return contents(tmp_path / "reference")


def test_a_finished_store_is_not_written_to(store):
    before = stamps(store)
    srff.featurize(da.from_array(X, chunks=7), RULE, store)
    assert stamps(store) == before


@pytest.mark.parametrize(
    "harm", [os.unlink, lambda p: os.truncate(p, 0), lambda p: os.truncate(p, 99)]
)
def test_a_lost_chunk_is_never_read_and_only_it_is_rewritten(store, harm):
    whole = contents(store)
    harm(store / "features/c/3/0")
    before = stamps(store)
    with pytest.raises(srff.SrffError, match="lacks chunk 3"):
        srff.open_features(store)
    try:
        assert np.isnan(zarr.open_group(store)["features"][12:16]).all()
    except ValueError as error:
        assert os.path.exists(store / "features/c/3/0"), error
    srff.featurize(X, RULE, store)
    assert chunks_rewritten(before, store) == [3]
    assert contents(store) == whole


def test_a_flipped_bit_is_never_read(store):
    chunk = store / "features/c/2/0"
    content = bytearray(chunk.read_bytes())
    content[17] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(srff.SrffError, match="verify --repair"):
        srff.open_features(store).compute()
    with pytest.raises(ValueError, match="checksum"):
        plain_features(store)


def test_ten_rows_then_three_more(tmp_path):
    store = tmp_path / "z"
    srff.featurize(X[:10], RULE, store, chunk_rows=4)
    zarr.open_group(store).attrs["owner"] = "mine"
    before = stamps(store)
    Z = srff.featurize(X[:13], RULE, store)
    np.testing.assert_allclose(Z, dense_features(X[:13], RULE), atol=1e-14)
    assert chunks_rewritten(before, store) == [2, 3]
    assert zarr.open_group(store).attrs["owner"] == "mine"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidated_metadata_does_not_hide_appended_rows(store):
    zarr.consolidate_metadata(store)
    srff.featurize(normal_rows(35, 3), RULE, store)
    assert plain_features(store).shape == (35, 16)


def changed(rows, row):
    rows = rows.copy()
    rows[row, 1] = np.nextafter(rows[row, 1], 9)
    return rows


@pytest.mark.parametrize(
    ("rows", "rule", "options", "message"),
    [
        (X, srff.make_rule(3, 16, 2.0), {}, "sigma 1.5, not 2.0"),
        (X, srff.make_rule(3, 32, 1.5), {}, "n_features 16, not 32"),
        (X, srff.make_rule(3, 16, 1.5, seed=1), {}, "seed 0, not 1"),
        (X, srff.make_rule(3, 16, 1.5, "rff"), {}, "method 'sr-omc', not 'rff'"),
        (X, replace(RULE, scale=np.full(3, 2.0)), {}, "other nodes, weights or scales"),
        (X, replace(RULE, kernel="matern", nu=1.5), {}, "kernel 'gaussian', not 'matern'"),
        (X, replace(RULE, projection=np.eye(16)), {}, "no projection"),
        (X, RULE, {"dtype": "float32"}, "dtype 'float64', not 'float32'"),
        (X, RULE, {"chunk_rows": 8}, "chunk_rows 4, not 8"),
        (changed(X, 17), RULE, {}, "within rows 16 to 19"),
        (changed(normal_rows(50, 3), 29), RULE, {}, "within rows 28 to 29"),
        (X[:29], RULE, {}, "from 30 rows, but the input has only 29"),
    ],
)
def test_a_different_job_is_refused_and_changes_nothing(store, rows, rule, options, message):
    before = contents(store)
    with pytest.raises(srff.SrffError, match=message):
        srff.featurize(rows, rule, store, **options)
    assert contents(store) == before


def test_a_small_length_scale_beside_a_large_one_tells_rules_apart(tmp_path):
    one, other = (replace(RULE, scale=[1e9, 1, last]) for last in (1, 5))
    srff.featurize(X, one, tmp_path / "z")
    with pytest.raises(srff.SrffError, match="different rule"):
        srff.featurize(X, other, tmp_path / "z")


@pytest.mark.parametrize("other", [{"category": "y"}, {"fills": [0, 1, 0]}])
def test_another_encoding_is_another_rule(tmp_path, other):
    def one_hot(category="x", fills=(0, 0, 0)):
        return Encoding(3, tuple("abc"), offered=unprepared_columns(3, {2: (category,)}, {}, fills))

    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": "x"})
    encoding = one_hot()
    srff.featurize(frame, with_encoding(RULE, encoding), tmp_path / "z")
    with pytest.raises(srff.SrffError, match="other categories, vectors or imputed values"):
        srff.featurize(frame, with_encoding(RULE, one_hot(**other)), tmp_path / "z")


@pytest.mark.parametrize("version", ["0.1.0", srff.__version__])
def test_a_refusal_says_when_the_first_release_misread_the_input(tmp_path, version):
    """That release stored the features of packed values as they lie."""
    packed = np.arange(90.0).reshape(30, 3)
    srff.featurize(packed, RULE, tmp_path / "z")
    attributes = zarr.open_group(tmp_path / "z").attrs
    attributes["srff_dask"] = attributes["srff_dask"] | {"version": version}
    unpacked = xarray.DataArray(packed, attrs={"scale_factor": 0.5})
    with pytest.raises(srff.SrffError, match=r"different rows.*--overwrite") as caught:
        srff.featurize(unpacked, RULE, tmp_path / "z")
    assert ("0.1.0 misread this input" in str(caught.value)) == (version == "0.1.0")


def test_changed_rows_are_refused_even_where_their_chunk_is_gone(store):
    os.unlink(store / "features/c/4/0")
    with pytest.raises(srff.SrffError, match="different rows"):
        srff.featurize(changed(X, 17), RULE, store)


def test_a_rule_rebuilt_with_other_rounding_resumes_with_the_stored_one(store, tmp_path):
    rounded = replace(RULE, _nodes=RULE.nodes * (1 + 1e-14))
    srff.featurize(normal_rows(41, 3), rounded, store)
    assert contents(store) == uninterrupted(normal_rows(41, 3), tmp_path)


def test_overwrite_leaves_nothing_of_the_old_store(store, tmp_path):
    srff.featurize(X, srff.make_rule(3, 16, method="sr-sorf"), store, overwrite=True, chunk_rows=2)
    srff.featurize(X[:5], RULE, store, overwrite=True, chunk_rows=4)
    assert contents(store) == uninterrupted(X[:5], tmp_path)


@pytest.mark.parametrize("mend", ["impute", "drop"])
def test_a_late_nan_leaves_a_store_that_resumes(tmp_path, mend):
    bad, store = normal_rows(64, 3), tmp_path / "z"
    bad[33, 0] = np.nan

    stop_at_nan(bad, RULE, store, order=[0, 1, *range(15, 1, -1)])
    with pytest.raises(srff.SrffError, match="unfinished"):
        srff.open_features(store)
    before = stamps(store)
    assert "features/c/15/0" in before
    good = np.nan_to_num(bad) if mend == "impute" else np.delete(bad, 33, axis=0)
    with pytest.raises(srff.SrffError, match="rows 0 to 3"):
        srff.featurize(changed(good, 0), RULE, store)
    srff.featurize(good, RULE, store)
    rewritten = chunks_rewritten(before, store)
    assert 0 not in rewritten and (15 in rewritten) == (mend == "drop")
    assert contents(store) == uninterrupted(good, tmp_path)


def test_a_failed_append_keeps_the_finished_rows_and_can_be_taken_back(store):
    whole, finished = contents(store), plain_features(store)
    stop_at_nan(np.vstack([normal_rows(45, 3), np.full((1, 3), np.nan)]), RULE, store)
    np.testing.assert_array_equal(plain_features(store)[:30], finished)
    srff.featurize(X, RULE, store)
    assert contents(store) == whole


def test_a_failing_read_leaves_a_store_that_resumes(tmp_path):
    def read(block, block_id=None):
        if block_id[0] == 4:
            raise OSError(errno.EIO, "Input/output error")
        return block

    failing = da.from_array(X, chunks=4).map_blocks(read, meta=np.empty((0, 0)))
    with pytest.raises(OSError, match="Input/output"):
        srff.featurize(failing, RULE, tmp_path / "z", chunk_rows=4)
    srff.featurize(X, RULE, tmp_path / "z")
    assert contents(tmp_path / "z") == uninterrupted(X, tmp_path)


@pytest.mark.parametrize(("rows", "rule"), [(X + 1, RULE), (X, srff.make_rule(3, 16, 9.0))])
def test_a_chunk_from_a_dead_runs_late_worker_is_made_anew(store, tmp_path, rows, rule):
    whole, other = contents(store), tmp_path / "other"
    stop_at_nan(np.where(np.arange(30)[:, None] == 29, np.nan, rows), rule, other)
    for late in other / "features/c/2/0", *other.glob("ledger/chunk.2.*"):
        os.replace(late, store / late.relative_to(other))
    with pytest.raises(srff.SrffError, match="lacks chunk 2"):
        srff.open_features(store)
    srff.featurize(X, RULE, store)
    assert contents(store) == whole


def test_a_worker_stops_once_its_store_is_replaced(store):
    folder = open_folder(Location.parse(store))
    header = read_header(folder)
    srff.featurize(X, srff.make_rule(3, 16, 9.0), store, overwrite=True, chunk_rows=4)
    before = contents(store)
    with pytest.raises(srff.SrffError, match="different store"):
        write_chunk(folder, header, RULE, 0, X[:4])
    assert contents(store) == before


def stop_at_nan(rows, rule, store, order=None):
    """Run the chunks one by one, in this order, until one of them meets a NaN."""

    def in_order(graph, keys, **_):
        return [dask.get(graph, keys[index]) for index in order or range(len(keys))]

    with dask.config.set(scheduler=in_order), pytest.raises(srff.SrffError, match="is NaN"):
        srff.featurize(da.from_array(rows, chunks=4), rule, store, chunk_rows=4)


def test_dropping_a_bad_row_that_was_not_yet_met_resumes_too(tmp_path):
    bad = normal_rows(40, 3)
    bad[[5, 30], 0] = np.nan
    stop_at_nan(bad, RULE, tmp_path / "z", order=[0, 2, 3, 7])
    good = np.delete(bad, [5, 30], axis=0)
    srff.featurize(good, RULE, tmp_path / "z")
    assert contents(tmp_path / "z") == uninterrupted(good, tmp_path)


def test_a_chunk_that_goes_after_opening_is_not_read_as_nan(store):
    Z = srff.open_features(store)
    os.unlink(store / "features/c/1/0")
    with pytest.raises(srff.SrffError, match="has gone"):
        Z.compute()


def test_the_description_of_the_features_is_restored(store):
    whole = contents(store)
    os.truncate(store / "features/zarr.json", 0)
    srff.featurize(X, RULE, zarr.storage.LocalStore(store))
    assert contents(store) == whole
