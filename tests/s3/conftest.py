"""In this folder, `bucket` and `relay` lead to a real MinIO. `make s3-test` runs its files."""

import pytest

from benchmarks.object_store import ACCESS_KEY, SECRET_KEY, minio


@pytest.fixture(scope="session")
def s3_endpoint():
    with minio() as endpoint:
        yield endpoint


@pytest.fixture
def bucket(bucket):
    """Unlike moto, MinIO checks credentials."""
    bucket[1].update(key=ACCESS_KEY, secret=SECRET_KEY)
    return bucket
