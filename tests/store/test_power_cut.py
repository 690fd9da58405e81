"""After a power cut, a file that was renamed and not synced has its name but not its content."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr

import srff_dask as srff
from srff_dask.store import chunks
from tests.support import chunks_rewritten, contents, invoke, normal_rows, plain_features, stamps

RULE, X = srff.make_rule(3, 512), normal_rows(14, 3)


@pytest.fixture
def at_risk(monkeypatch):
    """The files that have been renamed into place without a sync."""
    synced, found, rename = set(), set(), os.replace

    def watched_rename(source, target):
        inode = os.stat(source).st_ino
        (found.discard if inode in synced else found.add)(Path(target))
        synced.discard(inode)
        rename(source, target)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", watched_rename)
    return found


def empty(path):
    path.write_bytes(bytes(path.stat().st_size))


def test_only_new_chunks_are_at_risk_and_a_rerun_mends_them(tmp_path, at_risk):
    store = tmp_path / "z"
    RULE.save(tmp_path / "rule.npz")
    finished = srff.featurize(X[:6], RULE, store, chunk_rows=4).compute()
    assert at_risk == {store / "features/c/0/0", store / "features/c/1/0"}
    at_risk.clear()
    srff.featurize(X, RULE, store)
    whole = contents(store)
    for path in at_risk:
        empty(path)
    np.testing.assert_array_equal(zarr.open_group(store, mode="r")["features"][:6], finished)
    before = stamps(store)
    srff.featurize(X, RULE, store)
    assert chunks_rewritten(before, store) == [2, 3] and contents(store) == whole


def tear(path, hole):
    """Lose the second page, as zeros or as blocks that were never written."""
    content = path.read_bytes()
    with open(path, "wb") as file:
        file.write(content[:4096] + (b"" if hole else bytes(4096)))
        file.seek(8192)
        file.write(content[8192:])
    with open(path, "rb", buffering=0) as file:
        if hole and file.seek(0, os.SEEK_HOLE) == len(content):
            pytest.skip("this file system shows no holes")


@pytest.mark.parametrize("harm", ["emptied", "hole", "torn and recent"])
def test_what_a_rerun_notices_without_reading_every_chunk(tmp_path, monkeypatch, harm):
    store = tmp_path / "z"
    srff.featurize(X, RULE, store, chunk_rows=4)
    whole, chunk = contents(store), store / "features/c/1/0"
    monkeypatch.setattr(chunks, "_NEWEST_BYTES", 1)
    empty(chunk) if harm == "emptied" else tear(chunk, hole=harm == "hole")
    os.utime(chunk, (0, 2**31 - 1 if harm == "torn and recent" else 0))
    srff.featurize(X, RULE, store)
    assert contents(store) == whole


@pytest.mark.parametrize("first_to_look", ["work", "finalize"])
def test_a_job_array_does_not_finalise_zeros(tmp_path, first_to_look):
    store = tmp_path / "z"
    np.save(tmp_path / "x.npy", X)
    RULE.save(tmp_path / "rule.npz")
    invoke("init", tmp_path / "x.npy", store, "--rule", tmp_path / "rule.npz", "--chunk-rows=4")
    for part in 0, 1:
        invoke("work", store, "--part", part, "--of=2")
    empty(store / "features/c/3/0")
    if first_to_look == "finalize":
        assert invoke("finalize", store)[1]["missing_parts"] == [1]
    assert invoke("work", store, "--part=1", "--of=2")[1]["chunks_written"] == 1
    assert invoke("finalize", store)[0] == 0
    np.testing.assert_allclose(plain_features(store), RULE.transform(X), atol=1e-14)


@pytest.mark.parametrize("lost", ["zarr.json", "ledger/zarr.json", "rule/**/*", "**/*"])
def test_a_store_whose_metadata_came_back_empty_can_be_overwritten(tmp_path, lost):
    srff.featurize(X, RULE, tmp_path, chunk_rows=4)
    whole = contents(tmp_path)
    for path in filter(Path.is_file, tmp_path.glob(lost)):
        path.write_bytes(b"")
    with pytest.raises(srff.SrffError, match=r"damaged.*--overwrite"):
        srff.featurize(X, RULE, tmp_path)
    srff.featurize(X, RULE, tmp_path, chunk_rows=4, overwrite=True)
    assert contents(tmp_path) == whole


def test_someone_elses_damaged_group_is_not_overwritten(tmp_path):
    (tmp_path / "zarr.json").write_text("{half")
    with pytest.raises(srff.SrffError):
        srff.featurize(X, RULE, tmp_path, overwrite=True)
    assert contents(tmp_path) == {"zarr.json": b"{half"}
