import errno
import fcntl
import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import pytest

import srff_dask as srff
from srff_dask.io.locations import Location
from srff_dask.store import locking
from srff_dask.store.folder import open_folder
from srff_dask.store.locking import locked, locked_file
from tests.support import contents, normal_rows


@pytest.fixture(params=["file locks", "no file locks", "s3"])
def folder(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(524, "Unknown error 524")  # Cray's DVS

    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.1)
    if request.param == "s3":
        url, options = request.getfixturevalue("bucket")
        return open_folder(Location.parse(f"{url}/z", options))
    if request.param == "no file locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    return open_folder(Location.parse(tmp_path / "z"))


@pytest.mark.parametrize(("first", "second"), [(False, False), (False, True), (True, False)])
def test_a_sole_holder_excludes_every_other(folder, first, second):
    refused = pytest.raises(srff.SrffError, match="another run")
    with locked(folder, shared=first), refused, locked(folder, shared=second):
        pass
    with locked(folder):
        pass
    assert not list(folder.files())


def test_parts_share_the_store(folder):
    with locked(folder, shared=True), locked(folder, shared=True):
        assert list(folder.files())


def test_of_claims_made_at_once_exactly_one_wins(folder):
    start, refusals, others_refused = Barrier(3), [], Event()

    def claim(_):
        start.wait()
        try:
            with locked(folder):
                return others_refused.wait(30)
        except srff.SrffError:
            refusals.append(1)
            if len(refusals) == 2:
                others_refused.set()
            return None

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(claim, range(3)), key=bool) == [None, None, True]


def test_the_lease_of_a_dead_run_on_another_machine_expires(bucket, monkeypatch):
    monkeypatch.setattr(locking, "_SILENCE_SECONDS", 0.5)
    folder = open_folder(Location.parse(f"{bucket[0]}/z", bucket[1]))
    dead = {"machine": "elsewhere", "pid": 1, "granted": True, "beat": "0"}
    folder.write("ledger/lease.sole.0", [json.dumps(dead).encode()])
    srff.featurize(normal_rows(5, 3), n_features=8, store=folder.place, chunk_rows=4)
    assert [key for key, _ in folder.files("ledger")] == ["ledger/zarr.json"]


@pytest.mark.parametrize("seed", range(8))
def test_two_jobs_at_once_never_mix(tmp_path, seed):
    inputs, start = [normal_rows(60, 3, seed), normal_rows(60, 3, seed + seed % 2)], Barrier(2)

    def attempt(X, store=tmp_path / "z"):
        start.wait()
        try:
            return srff.featurize(X, n_features=8, store=store, chunk_rows=4) is not None
        except srff.SrffError as error:
            assert "another run" in str(error) or "different rows" in str(error)
            return False

    with ThreadPoolExecutor(2) as pool:
        succeeded = list(pool.map(attempt, inputs))
    assert any(succeeded)
    for X in (X for X, success in zip(inputs, succeeded, strict=True) if success):
        srff.featurize(X, n_features=8, store=tmp_path / "alone", chunk_rows=4, overwrite=True)
        assert contents(tmp_path / "z") == contents(tmp_path / "alone")


@pytest.mark.parametrize("code", [errno.EINVAL, errno.EACCES, errno.ENOLCK])
def test_any_refusal_of_every_lock_falls_back_on_a_lease(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "Refused")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert srff.featurize(normal_rows(5, 3), n_features=8, store=tmp_path / "z").shape == (5, 8)


def test_a_share_that_answers_eacces_for_a_held_lock_is_busy(tmp_path, monkeypatch):
    flock, folder = fcntl.flock, open_folder(Location.parse(tmp_path))

    def like_smb(*arguments):
        try:
            flock(*arguments)
        except BlockingIOError:
            raise OSError(errno.EACCES, "Permission denied") from None

    monkeypatch.setattr(fcntl, "flock", like_smb)
    with locked(folder), pytest.raises(srff.SrffError, match="another run"), locked(folder):
        pass


def test_the_lock_on_one_file_is_waited_for_and_leaves_nothing(folder):
    place, total = folder.subfolder("model.npz").place, [0]

    def add_one(_):
        with locked_file(place):
            before = total[0]
            time.sleep(0.05)
            total[0] = before + 1

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add_one, range(3)))
    assert total == [3] and not folder.names()
