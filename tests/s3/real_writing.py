"""The main job on MinIO."""

import numpy as np

import srff_dask as srff
from tests.support import dense_features, normal_rows, plain_features

RULE, X = srff.make_rule(3, 16), normal_rows(240, 3)


def test_the_main_job(bucket, relay):
    url, options = f"{bucket[0]}/z.zarr", bucket[1]
    srff.featurize(X, RULE, url, storage_options=options, chunk_rows=64)
    uploads = [r.path for r in relay.requests if r.method == "PUT" and "/features/c/" in r.path]
    assert len(uploads) == 4
    stored = plain_features(url, storage_options=options)
    np.testing.assert_allclose(stored, dense_features(X, RULE), atol=1e-14)
