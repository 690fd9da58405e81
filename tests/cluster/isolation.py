"""What the tests that run inside isolated.sh share: daemons, a private address, and an S3."""

import os
import subprocess
from contextlib import contextmanager

import boto3
import numpy as np
import pandas as pd

from benchmarks.object_store import Relay, minio
from tests.support import plain_features

# The other hosts and the pods reach this one here. The network has no route out.
ADDRESS = "10.200.0.1"


def require_isolation():
    """These tests change routes and mounts, which must not be the machine's own."""
    is_isolated = os.environ.get("SRFF_ISOLATED") and not shell("ip route show default")
    assert is_isolated, "run this file through its make target, which uses isolated.sh"


def shell(script, *prefix):
    done = subprocess.run([*prefix, "bash", "-ec", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def daemon(command, log, **options):
    with open(log, "a") as output:
        process = subprocess.Popen([*map(str, command)], stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


class SharedBucket:
    """The bucket s3://data on MinIO, which the other hosts reach through `relay`."""

    def __init__(self, server, relay):
        self.relay, self.options = relay, {"endpoint_url": server}
        self._client = boto3.client("s3", endpoint_url=server)
        self._client.create_bucket(Bucket="data")

    def put_table(self, key, n_rows, seed):
        """Write a Parquet file with an id and three columns of numbers, and return it."""
        table = pd.DataFrame(np.random.default_rng(seed).normal(size=(n_rows, 3)), columns=[*"abc"])
        table["id"] = np.arange(n_rows) + 10**6 * seed
        self._client.put_object(Bucket="data", Key=key, Body=table.to_parquet(row_group_size=500))
        return table

    def features(self, key):
        return plain_features(f"s3://data/{key}", storage_options=self.options)


@contextmanager
def shared_bucket():
    with minio() as server, Relay(server, host=ADDRESS) as relay:
        yield SharedBucket(server, relay)
