import gc
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# No test may find real credentials, or look for them on the network.
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy-access-key",
    AWS_SECRET_ACCESS_KEY="dummy-secret-key",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)
# Idle BLAS threads would spin on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# So would idle workers, which sample their own stacks and clocks up to a hundred times a second.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
)


def pytest_collection_finish():
    """Spares every full garbage collection a walk through all that was imported."""
    gc.freeze()


@pytest.fixture(scope="session")
def s3_endpoint():
    """The address of moto's S3 server on loopback."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    """The URL of a new, empty bucket, and the storage options that reach it."""
    import uuid

    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    name = f"bucket-{uuid.uuid4().hex[:8]}"
    boto3.client("s3", endpoint_url=s3_endpoint).create_bucket(Bucket=name)
    options = {"key": "option-access-key", "secret": "option-secret", "endpoint_url": s3_endpoint}
    return f"s3://{name}", options


@pytest.fixture
def relay(s3_endpoint, bucket, monkeypatch):
    """A relay that counts, delays and cuts requests. The bucket is now reached through it."""
    import s3fs

    from benchmarks.object_store import Relay

    with Relay(s3_endpoint) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", relay.endpoint)
        bucket[1]["endpoint_url"] = relay.endpoint
        # A file system that took its address from the environment remembers it.
        s3fs.S3FileSystem.clear_instance_cache()
        yield relay
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="session")
def _cluster():
    from tests.support import local_cluster

    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """An active client of two worker processes that tests share, and so must not harm."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
