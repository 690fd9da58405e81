import json

import dask.array as da
import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem

import srff_dask as srff
from tests.support import contents, normal_rows

RULE = srff.make_rule(3, 16)
X = normal_rows(10, 3)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["thesis.txt", "features/c/0/0", "ledger/accounts", "zarr.json"])
def test_a_folder_of_other_files_is_refused(tmp_path, name, overwrite):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(srff.SrffError, match="no part of a feature store"):
        srff.featurize(X, RULE, tmp_path, overwrite=overwrite)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize("name", ["notes.txt", "features/c/notes.txt", "labels/zarr.json"])
def test_other_files_in_a_store_allow_appending_but_not_overwriting(tmp_path, name):
    srff.featurize(X[:5], RULE, tmp_path, chunk_rows=4)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert srff.featurize(X, RULE, tmp_path).shape == (10, 16)
    before = contents(tmp_path)
    with pytest.raises(srff.SrffError, match=name):
        srff.featurize(X, RULE, tmp_path, overwrite=True)
    assert contents(tmp_path) == before and before[name] == b"mine"


def test_a_file_is_refused(tmp_path):
    (tmp_path / "z").write_text("mine")
    with pytest.raises(srff.SrffError, match="is a file"):
        srff.featurize(X, RULE, tmp_path / "z", overwrite=True)
    with pytest.raises(srff.SrffError, match="Not a directory"):
        srff.featurize(X, RULE, tmp_path / "z/inside")
    assert contents(tmp_path) == {"z": b"mine"}


@pytest.mark.parametrize("store", ["data/x", "data/x/z", "data", "link/z"])
@pytest.mark.parametrize("wrap", [lambda array: array, lambda array: da.from_zarr(array) * 2])
def test_a_store_that_overlaps_the_input_is_refused(tmp_path, store, wrap):
    source = zarr.create_array(tmp_path / "data/x", data=X)
    (tmp_path / "link").symlink_to(tmp_path / "data/x")
    before = contents(tmp_path)
    with pytest.raises(srff.SrffError, match="overlaps the input"):
        srff.featurize(wrap(source), RULE, tmp_path / store, overwrite=True)
    assert contents(tmp_path) == before


def through_a_frame(Z):
    import dask.dataframe

    return dask.dataframe.from_dask_array(Z)


def through_delayed(Z):
    return da.from_delayed(Z.to_delayed()[0, 0], Z.shape, Z.dtype)


def test_a_remote_file_system_with_real_folders_gets_them(tmp_path):
    class Share(LocalFileSystem):
        protocol = "share"

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("share://")

    fsspec.register_implementation("share", Share, clobber=True)
    Z = srff.featurize(X, RULE, f"share://{tmp_path}/z")
    np.testing.assert_array_equal(Z, srff.open_features(tmp_path / "z"))
    np.testing.assert_allclose(Z, RULE.transform(X))


def test_a_chain_of_urls_is_not_taken_for_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(srff.SrffError, match="chain of URLs"):
        srff.featurize(X, RULE, "simplecache::memory://z")


@pytest.mark.parametrize("derive", [lambda Z: Z, through_a_frame, through_delayed])
def test_a_store_cannot_be_overwritten_with_features_of_itself(tmp_path, derive):
    Z = srff.featurize(X, RULE, tmp_path)
    with pytest.raises(srff.SrffError, match="overlaps the input"):
        srff.featurize(derive(Z), n_features=8, store=tmp_path, overwrite=True)
    assert np.isfinite(Z.compute()).all()


@pytest.mark.parametrize("key", ["zarr.json", "rule/zarr.json"])
def test_a_newer_format_is_refused(tmp_path, key):
    srff.featurize(X, RULE, tmp_path, chunk_rows=4)
    document = json.loads((tmp_path / key).read_text())
    attributes = document["attributes"]
    attributes.get("srff_dask", attributes)["format_version"] = 5
    (tmp_path / key).write_text(json.dumps(document))
    before = contents(tmp_path)
    attempts = [lambda: srff.load_rule(tmp_path), lambda: srff.featurize(X, RULE, tmp_path)]
    if key == "zarr.json":
        attempts.append(lambda: srff.open_features(tmp_path))
        attempts.append(lambda: srff.featurize(X, RULE, tmp_path, overwrite=True))
    for attempt in attempts:
        with pytest.raises(srff.SrffError, match=r"format version 5.*upgrade"):
            attempt()
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "key", ["zarr.json", "ledger/zarr.json", "rule/zarr.json", "rule/nodes/c/0/0"]
)
def test_damaged_metadata_is_named(tmp_path, key):
    srff.featurize(X, RULE, tmp_path, chunk_rows=4)
    (tmp_path / key).write_bytes((tmp_path / key).read_bytes()[:-9])
    with pytest.raises(srff.SrffError, match=f"^{key} in .* damaged"):
        srff.featurize(X, RULE, tmp_path)


@pytest.mark.parametrize("read", [srff.open_features, srff.load_rule])
def test_reading_nothing_creates_nothing(tmp_path, read):
    with pytest.raises(srff.SrffError, match="there is no"):
        read(tmp_path / "absent")
    assert not (tmp_path / "absent").exists()
