"""A run that has lost its lease writes no more, and a busy one keeps it."""

import errno
import fcntl
import os
import pickle
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import srff_dask as srff
from srff_dask.io.locations import Location
from srff_dask.store import locking
from srff_dask.store.folder import open_folder
from srff_dask.store.locking import locked
from tests.support import contents, dense_features, normal_rows

RULE, X = srff.make_rule(3, 16), normal_rows(12, 3)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """On a file system without locks. Nothing beats, as if every holder were suspended."""

    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 600)
    monkeypatch.setattr(locking, "_SILENCE_SECONDS", 0.05)
    with dask.config.set(num_workers=1):
        yield tmp_path / "z"


def run_pausing(store, pause):
    def read(block, block_id=None):
        if block_id[0] == 1:
            pause()
        return block

    rows = da.zeros((12, 3), chunks=(4, 3)).map_blocks(read, meta=np.empty((0, 0)))
    return srff.featurize(rows, RULE, store, chunk_rows=4)


def test_a_run_that_wakes_leaves_its_successors_store_alone(store):
    finished = {}

    def succeed():
        srff.featurize(X, RULE, store, chunk_rows=4, overwrite=True)
        finished.update(contents(store))

    with pytest.raises(srff.SrffError, match=r"lost its hold.*run again"):
        run_pausing(store, succeed)
    assert contents(store) == finished


@pytest.mark.parametrize("jump", [(20, 0), (0, 20)], ids=["stopped", "lid closed"])
def test_a_run_whose_last_beat_is_old_beats_again_before_it_goes_on(store, monkeypatch, jump):
    def heartbeat():
        return min(store.glob("ledger/lease.*")).read_text()

    def later():
        return time.monotonic() + jump[0], time.time() + jump[1]

    def pause():
        beats.append(heartbeat())
        monkeypatch.setattr(locking, "_clocks", later)

    def replace(source, target):
        if target.endswith("features/c/1/0"):
            beats.append(heartbeat())
        rename(source, target)

    beats, rename = [], os.replace
    monkeypatch.setattr(os, "replace", replace)
    assert run_pausing(store, pause).shape == (12, 16)
    assert beats[0] != beats[-1]


@pytest.mark.parametrize("n_rows", [12, 6])
def test_a_write_that_was_under_way_unfinishes_the_store(store, monkeypatch, n_rows):
    rename, late = os.replace, []

    def slow_rename(source, target):
        if target.endswith("features/c/1/0") and not late:
            late.append(store.with_name("in flight"))
            rename(source, source := late[0])
            srff.featurize(X[:n_rows], RULE, store, chunk_rows=4, overwrite=True)
        rename(source, target)

    monkeypatch.setattr(os, "replace", slow_rename)
    with pytest.raises(srff.SrffError):
        srff.featurize(np.zeros((12, 3)), RULE, store, chunk_rows=4)
    assert not zarr.open_group(store, mode="r").attrs["srff_dask"]["complete"]
    Z = srff.featurize(X[:n_rows], RULE, store)
    np.testing.assert_allclose(Z, dense_features(X[:n_rows], RULE), atol=1e-14)


def test_a_worker_stops_once_the_lease_is_taken_over(store):
    folder = open_folder(Location.parse(store))
    with locked(folder) as guarded:
        on_a_worker = pickle.loads(pickle.dumps(guarded))
        on_a_worker.write("a", [b"1"])
        with locked(folder), pytest.raises(srff.SrffError, match="lost its hold"):
            on_a_worker.write("a", [b"2"])
    assert folder.read("a") == b"1"


def test_the_heartbeat_does_not_wait_behind_uploads(bucket, monkeypatch):
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Server

    serve, uploading, beats = Server.__call__, threading.Event(), threading.Semaphore(0)
    heard = []

    def hold_upload_for_two_beats(self, request, respond):
        if request["REQUEST_METHOD"] == "PUT" and "/features/c/" in request["PATH_INFO"]:
            uploading.set()
            heard.extend(beats.acquire(timeout=5) for _ in range(2))
        elif request["REQUEST_METHOD"] == "PUT" and uploading.is_set():
            beats.release()
        return serve(self, request, respond)

    monkeypatch.setattr(Server, "__call__", hold_upload_for_two_beats)
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.1)
    options = bucket[1] | {"config_kwargs": {"max_pool_connections": 1}}
    srff.featurize(X, RULE, f"{bucket[0]}/z", storage_options=options)
    assert heard == [True, True]
