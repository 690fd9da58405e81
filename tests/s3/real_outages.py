"""Outages of MinIO at their real length, with no constant of the package shortened."""

import json
import os
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from benchmarks.object_store import Relay
from tests.s3.real_writing import objects
from tests.support import COMMAND, dense_features, normal_rows, plain_features, wait_until

RULE, X = srff.make_rule(3, 16), normal_rows(400, 3)


def cut_at(relay, method, text, kind):
    """Start an outage at the first such request, and return an event that is then set."""
    is_cut = threading.Event()

    def cut(request):
        if request.method == method and text in request.path and not is_cut.is_set():
            relay.cut(kind)
            is_cut.set()

    relay.on_request = cut
    return is_cut


def test_runs_ride_out_a_minute_without_the_store_or_the_input(s3_endpoint, bucket, tmp_path):
    url, direct = bucket
    RULE.save(rule := tmp_path / "rule.npz")
    pd.DataFrame(X, columns=[*"abc"]).to_parquet(f"{url}/x.parquet", storage_options=direct)
    outages = [
        ("PUT", "/features/c/20/", "reset"),
        ("PUT", "/features/c/20/", "hang"),
        ("PUT", "/ledger/chunk.39.", "503"),
        ("GET", "/x.parquet", "reset"),
    ]

    def run(number):
        store = f"{url}/z{number}"
        with Relay(s3_endpoint) as relay:
            is_cut = cut_at(relay, *outages[number])
            words = "featurize", f"{url}/x.parquet", store, f"--rule={rule}", "--chunk-rows=10"
            settings = os.environ | {"AWS_ENDPOINT_URL": relay.endpoint}
            with subprocess.Popen([*COMMAND, *words], env=settings) as job:
                try:
                    assert is_cut.wait(120)
                    with pytest.raises(subprocess.TimeoutExpired):
                        job.wait(60)
                    relay.restore()
                    assert job.wait(120) == 0
                finally:
                    job.kill()
        return plain_features(store, storage_options=direct)

    with ThreadPoolExecutor(len(outages)) as runs:
        for stored in runs.map(run, range(len(outages))):
            np.testing.assert_allclose(stored, dense_features(X, RULE), atol=1e-14)


def test_a_server_that_has_never_answered_is_given_up_on_soon(bucket, relay):
    relay.cut()
    with pytest.raises(srff.SrffError, match=r"has not answered for \d\d? s") as caught:
        srff.featurize(X, RULE, f"{bucket[0]}/z", storage_options=bucket[1])
    assert int(re.search(r"for (\d+) s", str(caught.value))[1]) < 60


def keep_deletes_behind_held_heartbeats(relay):
    """Fix an order that MinIO leaves open. The other order has a test of its own."""
    held = [r for r in relay.requests if r.method == "PUT" and "/ledger/lease." in r.path]

    def wait(request):
        if "delete" in request.query:
            wait_until(lambda: all(beat.answer_bytes for beat in held))

    relay.on_request = wait


@pytest.mark.parametrize("kind", ["reset", "hang"])
def test_a_run_that_was_replaced_while_it_was_cut_off_changes_nothing(s3_endpoint, bucket, kind):
    """After a hang, the upload that was under way arrives once the successor has finished."""
    store, direct = f"{bucket[0]}/z", bucket[1]
    with Relay(s3_endpoint) as relay, ThreadPoolExecutor(1) as pool:
        options = direct | {"endpoint_url": relay.endpoint}
        is_cut = cut_at(relay, "PUT", "/features/c/0/", kind)
        first = pool.submit(srff.featurize, X[:10] + 1, RULE, store, storage_options=options)
        assert is_cut.wait(60)
        srff.featurize(X[:10], RULE, store, storage_options=direct, overwrite=True)
        time.sleep(2)  # By now the first run has given up waiting for its upload's answer.
        finished = objects(store, direct)
        if kind == "hang":
            keep_deletes_behind_held_heartbeats(relay)
        relay.restore()
        with pytest.raises(srff.SrffError, match="lost its hold"):
            first.result(60)
        late = next(request for request in relay.requests if "/features/c/0/" in request.path)
        if kind == "hang":
            wait_until(lambda: late.answer_bytes)
    assert objects(store, direct) == finished
    stored = plain_features(store, storage_options=direct)
    np.testing.assert_allclose(stored, dense_features(X[:10], RULE), atol=1e-14)


def test_a_heartbeat_that_arrives_after_its_run_has_ended_is_cleared_by_the_next(bucket):
    store, direct = f"{bucket[0]}/z", bucket[1]
    srff.featurize(X[:10], RULE, store, storage_options=direct)
    beat = {"machine": "another", "pid": 1, "granted": True, "beat": "0"}
    with fsspec.open(f"{store}/ledger/lease.sole.{'0' * 32}", "w", **direct) as file:
        json.dump(beat, file)
    assert srff.open_features(store, storage_options=direct).shape[0] == 10
    srff.featurize(X[:20], RULE, store, storage_options=direct)
    assert not [key for key in objects(store, direct) if "lease" in key]
    stored = plain_features(store, storage_options=direct)
    np.testing.assert_allclose(stored, dense_features(X[:20], RULE), atol=1e-14)
