"""Writing stores on MinIO: the main job, its requests and memory, job arrays and a kill."""

import gc
import signal
import subprocess
import threading
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import s3fs

import srff_dask as srff
from tests.support import COMMAND, contents, dense_features, invoke, normal_rows, plain_features

RULE, X = srff.make_rule(3, 16), normal_rows(960, 3)
TABLE = pd.DataFrame(X, columns=[*"abc"]).assign(id=range(len(X)), label="yes")
KEPT = ["id", "label"]


def objects(url, options):
    files, root = s3fs.S3FileSystem(**options, use_listings_cache=False), url.removeprefix("s3://")
    return {path[len(root) + 1 :]: content for path, content in files.cat(files.find(root)).items()}


@pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])
def test_a_chunk_with_two_kept_columns_takes_few_requests(bucket, relay, on_workers, request):
    if on_workers:
        request.getfixturevalue("client")
    url, options = f"{bucket[0]}/z", bucket[1]
    srff.featurize(TABLE, RULE, url, storage_options=options, keep=KEPT, chunk_rows=8)
    # This includes all that a run asks once, and the lease.
    assert 4 <= len(relay.requests) / 120 <= 5.5
    prefixes = [r.query["prefix"] for r in relay.requests if "list-type" in r.query]
    assert prefixes and all(prefix.endswith("/") for prefix in prefixes)
    stored = plain_features(url, storage_options=options)
    np.testing.assert_allclose(stored, dense_features(X, RULE), atol=1e-14)
    assert srff.open_kept(url, options)["id"].compute().tolist() == list(range(len(X)))


def test_partitions_follow_their_files_with_as_few_requests_a_chunk(bucket, relay):
    (url, options), days = bucket, {"1": TABLE[:40], "3": TABLE[40:80]}
    for night in days.copy(), {"2": TABLE, "3": TABLE[:8]}:  # One is late, and one is corrected.
        days |= night
        for day, table in night.items():
            table.to_parquet(f"{url}/days/{day}.parquet", storage_options=options)
        relay.requests.clear()
        settings = {"keep": KEPT, "chunk_rows": 8, "partitioned": True}
        Z = srff.featurize(f"{url}/days", RULE, f"{url}/z", storage_options=options, **settings)
    assert 4 <= len(relay.requests) / 121 <= 5.5
    rows = pd.concat([days[day] for day in sorted(days)])
    np.testing.assert_allclose(Z, dense_features(rows[[*"abc"]], RULE), atol=1e-14)
    assert srff.open_kept(f"{url}/z", options)["id"].compute().tolist() == rows["id"].tolist()


def test_uploads_overlap_within_the_planned_memory(bucket, relay):
    url, options = f"{bucket[0]}/z", bucket[1]
    rule, rows = srff.make_rule(3, 1024), normal_rows(40_000, 3, dtype=np.float32)
    srff.featurize(rows[:10], rule, f"{url}0", storage_options=options)  # This imports all.
    uploading, is_full = [], threading.Event()

    def hold_the_first_four(request):
        if request.method == "PUT" and "/z/features/c/" in request.path:
            uploading.append(request)
            if len(uploading) == 4:
                threading.Timer(1, is_full.set).start()  # Computing could run far ahead meanwhile.
            assert is_full.wait(30)

    relay.on_request = hold_the_first_four
    with dask.config.set(num_workers=1):
        planned = srff.plan(rows, rule, url, storage_options=options)
        tracemalloc.start()
        gc.disable()  # The commands hardly ever collect, so no cycle may hold a chunk.
        try:
            srff.featurize(rows, rule, url, storage_options=options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()
    assert is_full.is_set() and len(uploading) == planned.n_chunks
    assert peak < planned.task_memory < planned.n_bytes


def test_a_killed_run_resumes_to_the_same_bytes(bucket, relay, tmp_path):
    TABLE.to_parquet(source := tmp_path / "x.parquet")
    RULE.save(tmp_path / "rule.npz")
    options = f"--rule={tmp_path}/rule.npz", "--keep=id,label", "--chunk-rows=16"

    def kill_midway(request):
        if request.path.endswith("/features/c/25/0"):
            run.kill()

    relay.on_request = kill_midway
    with subprocess.Popen([*COMMAND, "featurize", source, f"{bucket[0]}/z", *options]) as run:
        assert run.wait(120) == -signal.SIGKILL
    relay.on_request = lambda request: None
    status, said, _ = invoke("featurize", source, f"{bucket[0]}/z", *options)
    assert status == 0 and 0 < said["chunks_written"] < 60, said
    assert invoke("featurize", source, tmp_path / "z", *options)[0] == 0
    assert objects(f"{bucket[0]}/z", bucket[1]) == contents(tmp_path / "z")


def test_the_parts_of_a_job_array_run_at_once(bucket, tmp_path):
    source, store = f"{bucket[0]}/x.parquet", f"{bucket[0]}/z"
    TABLE.to_parquet(source, storage_options=bucket[1])
    RULE.save(tmp_path / "rule.npz")
    options = f"--rule={tmp_path}/rule.npz", "--keep=id,label", "--chunk-rows=64"
    assert invoke("init", source, store, *options)[0] == 0
    parts = [subprocess.Popen([*COMMAND, "work", store, f"--part={i}", "--of=2"]) for i in (0, 1)]
    assert [part.wait(120) for part in parts] == [0, 0]
    assert invoke("finalize", store)[0] == invoke("verify", store)[0] == 0
    stored = plain_features(store, storage_options=bucket[1])
    np.testing.assert_allclose(stored, dense_features(X, RULE), atol=1e-14)
    assert [key for key in objects(store, bucket[1]) if "ledger" in key] == ["ledger/zarr.json"]
