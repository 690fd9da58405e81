"""What a nightly run, and one part of a job array, ask of a real object store."""

import io

import numpy as np
import pandas as pd
import pytest
import s3fs

import srff_dask as srff
from tests.support import dense_features, normal_rows

N_FILES, N_ROWS = 60, 64
RULE, X = srff.make_rule(2, 8), normal_rows(N_FILES * N_ROWS, 2)
ROWS = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "id": range(len(X)), "label": "x"})


def upload(url, options, days):
    files = {}
    for day in days:
        ROWS[day * N_ROWS : (day + 1) * N_ROWS].to_parquet(content := io.BytesIO(), index=False)
        files[f"{url}/days/dt={day:02}/part.parquet"] = content.getvalue()
    s3fs.S3FileSystem(**options).pipe(files)


def files_opened(relay):
    return {request.path.split("/")[-2] for request in relay.requests if ".parquet" in request.path}


@pytest.mark.filterwarnings("ignore:.*names of the folders")
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_part_that_needs_one_of_sixty_files(bucket, relay, partitioned):
    url, options = bucket
    upload(url, options, range(N_FILES))
    store, settings = f"{url}/z", {"storage_options": options}
    job = {"keep": ["id", "label"], "chunk_rows": N_ROWS, "partitioned": partitioned}
    srff.init_job(f"{url}/days", RULE, store, **job, **settings)
    relay.requests.clear()
    assert srff.run_part(store, 37, N_FILES, **settings).chunks_written == 1
    print(f"{len(relay.requests)} requests")
    assert len(relay.requests) <= 60 and files_opened(relay) - {"dt=00"} == {"dt=37"}
    srff.run_part(store, 0, 1, **settings)
    assert srff.finalize_job(store, **settings).complete
    features = srff.open_features(store, **settings)
    np.testing.assert_allclose(features, dense_features(X, RULE), atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*names of the folders")
def test_a_night_opens_only_its_own_file(bucket, relay):
    url, options = bucket
    upload(url, options, range(1, 12))
    job = {"keep": ["id", "label"], "partitioned": True, "storage_options": options}
    srff.featurize(f"{url}/days", RULE, f"{url}/z", **job)
    relay.requests.clear()
    srff.featurize(f"{url}/days", RULE, f"{url}/z", **job)
    assert not files_opened(relay) and {r.method for r in relay.requests} <= {"GET", "HEAD"}
    upload(url, options, [0])
    features = srff.featurize(f"{url}/days", RULE, f"{url}/z", **job)
    assert files_opened(relay) == {"dt=00"}
    np.testing.assert_allclose(features, dense_features(X[: 12 * N_ROWS], RULE), atol=1e-14)
