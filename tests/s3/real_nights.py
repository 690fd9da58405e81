"""Partitioned stores on MinIO, night after night, held against a fresh run on the local disk."""

import shutil
import signal
import subprocess

import dask
import pandas as pd
import pytest
import s3fs
from distributed import get_task_stream

import srff_dask as srff
from tests.support import COMMAND, invoke, normal_rows

RULE, OTHER = srff.make_rule(2, 8, sigma=1.5), srff.make_rule(2, 12, sigma=3.0)
JOB = {"keep": ["id", "label"], "chunk_rows": 8, "partitioned": True}


@pytest.fixture
def save(bucket, relay, tmp_path):
    """A function that writes a day's file to the bucket and the disk, or for None removes it."""
    files = s3fs.S3FileSystem(**bucket[1])
    (tmp_path / "days").mkdir()

    def save(day, n_rows, seed=0):
        path, url = tmp_path / f"days/{day}.parquet", f"{bucket[0]}/days/{day}.parquet"
        if n_rows is None:
            path.unlink(), files.rm_file(url)
            return
        rows = pd.DataFrame(normal_rows(n_rows, 2, 100 * seed + day), columns=["a", "b"])
        rows.assign(id=1000 * day + rows.index, label=f"v{seed}").to_parquet(path)
        files.pipe_file(url, path.read_bytes())

    return save


def opened(store, options=None):
    """Open a store now, and return a function that reads all that it had then."""
    arrays = {"features": srff.open_features(store, options), **srff.open_kept(store, options)}
    rest = {
        "partitions": list(srff.partitions(store, storage_options=options).items()),
        "rule": srff.load_rule(store, options),
    }
    return lambda: rest | {name: array.compute().tolist() for name, array in arrays.items()}


def fresh(folder, rule):
    """All that a new local store has, when threads write it from today's files."""
    shutil.rmtree(folder / "fresh", ignore_errors=True)
    with dask.config.set(scheduler="threads"):
        srff.featurize(folder / "days", rule, folder / "fresh", **JOB)
        return opened(folder / "fresh")()


def test_workers_follow_late_changed_and_removed_files(bucket, relay, save, client, tmp_path):
    (url, options), store = bucket, f"{bucket[0]}/z"
    save(1, 20), save(2, 30), save(4, 20)
    srff.featurize(f"{url}/days", RULE, store, storage_options=options, **JOB)
    reader, old = opened(store, options), fresh(tmp_path, RULE)
    assert reader() == old
    save(3, 17), save(2, 30, seed=1), save(1, None)
    with pytest.raises(srff.SrffError, match=r"'1\.parquet' has gone"):
        srff.featurize(f"{url}/days", store=store, storage_options=options)
    relay.requests.clear()
    with get_task_stream(client) as stream:
        srff.featurize(f"{url}/days", store=store, storage_options=options, removed="drop")
    assert any("featurize" in str(task["key"]) for task in stream.data)
    read = {request.path.split("/")[-1] for request in relay.requests if "/days/" in request.path}
    assert read == {"2.parquet", "3.parquet"}
    assert opened(store, options)() == fresh(tmp_path, RULE) != old
    assert reader() == old and srff.verify(store, storage_options=options).complete


@pytest.mark.parametrize("rule", [RULE, OTHER], ids=["same", "other"])
def test_an_overwrite_leaves_an_open_reader_the_old_store_until_the_next_run(
    bucket, save, tmp_path, rule
):
    days, store = f"{bucket[0]}/days", f"{bucket[0]}/z"
    save(1, 20), save(2, 40)
    srff.featurize(days, RULE, store, **JOB)
    reader, old = opened(store), fresh(tmp_path, RULE)
    save(1, 20, seed=1), save(3, 5)
    srff.featurize(days, rule, store, overwrite=True, **JOB)
    assert reader() == old
    srff.featurize(days, store=store)
    assert opened(store)() == fresh(tmp_path, rule)
    with pytest.raises(srff.SrffError, match="was replaced after it was opened"):
        reader()


@pytest.mark.parametrize("lost_write", ["/features/c/3/0", "/z/zarr.json"], ids=["chunk", "root"])
def test_a_killed_overwrite_leaves_the_old_store_and_resumes(
    bucket, relay, save, tmp_path, lost_write
):
    days, store = f"{bucket[0]}/days", f"{bucket[0]}/z"
    save(1, 20), save(2, 40)
    srff.featurize(days, RULE, store, **JOB)
    reader, old = opened(store), fresh(tmp_path, RULE)
    save(1, 21, seed=1), save(3, 5), OTHER.save(tmp_path / "rule.npz")
    job = "featurize", days, store, "--overwrite", f"--rule={tmp_path}/rule.npz"
    job += "--keep=id,label", "--chunk-rows=8"

    def kill_before_the_write(request):
        if request.method == "PUT" and request.path.endswith(lost_write):
            run.kill()
            raise ConnectionResetError

    relay.on_request = kill_before_the_write
    with subprocess.Popen([*COMMAND, *job]) as run:
        assert run.wait(120) == -signal.SIGKILL
    relay.on_request = lambda request: None
    assert opened(store)() == old
    status, said, _ = invoke(*job)
    assert status == 0 and (said["chunks_written"] == 0) == (lost_write == "/z/zarr.json"), said
    assert opened(store)() == fresh(tmp_path, OTHER) and invoke("verify", store)[0] == 0
    assert reader() == old
