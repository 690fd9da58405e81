"""Reading stores on MinIO: how many requests it takes, and how well a shuffle mixes."""

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

import srff_dask as srff
from srff_dask.jobs import batches

N_CHUNKS, CHUNK_ROWS = 32, 64
N = N_CHUNKS * CHUNK_ROWS
RULE = srff.make_rule(1, 256, sigma=1.0)
TABLE = {
    "x": np.linspace(0, 1, N),
    "id": np.arange(N),
    "label": (np.arange(N) * 8 // N).astype(str),
}
FEATURES = RULE.transform(TABLE["x"][:, None])


def written(bucket, relay, chunk_rows=CHUNK_ROWS):
    url = f"{bucket[0]}/z.zarr"
    srff.featurize(TABLE, RULE, url, keep=["id", "label"], chunk_rows=chunk_rows)
    relay.requests.clear()
    return url


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_chunk_with_two_kept_columns_takes_four_requests_fetched_ahead(bucket, relay, shuffle):
    url, relay.delay, relay.most_at_once = written(bucket, relay), 0.03, 0
    found = list(srff.batches(url, shuffle=shuffle))
    assert len(relay.requests) <= 4 * N_CHUNKS and relay.most_at_once >= 8
    ids = np.concatenate([kept["id"] for _, kept in found])
    assert sorted(ids) == list(range(N))
    np.testing.assert_allclose(np.vstack([Z for Z, _ in found]), FEATURES[ids], atol=1e-12)


def test_a_shuffle_draws_on_all_of_eight_chunks_that_are_half_a_window_each(
    bucket, relay, monkeypatch
):
    monkeypatch.setattr(batches, "_WINDOW_BYTES", FEATURES.nbytes // 4)
    monkeypatch.setattr(batches, "_SMALL_INPUT_BYTES", 0)
    url = written(bucket, relay, chunk_rows=N // 8)
    assert all(len(set(kept["label"])) == 8 for _, kept in srff.batches(url, shuffle=True))
    assert sum(request.answer_bytes for request in relay.requests) < 1.1 * FEATURES.nbytes


def test_a_shard_fetches_only_its_share(bucket, relay):
    url = written(bucket, relay)
    found = [kept["label"] for _, kept in srff.batches(url, shuffle=True, shard=(2, 4))]
    assert [len(set(labels)) for labels in found] == [8, 8]
    assert sum(request.answer_bytes for request in relay.requests) < 1.2 * FEATURES.nbytes / 4


def test_partitions_are_exported_with_listings_that_suit_a_directory_bucket(
    bucket, relay, tmp_path
):

    for day in range(3):
        parquet.write_table(pa.table(TABLE)[day::3], tmp_path / f"{day}.parquet")
    url, out = f"{bucket[0]}/z.zarr", f"{bucket[0]}/out/"
    srff.featurize(tmp_path, RULE, url, keep=["id", "label"], partitioned=True)
    relay.requests.clear()
    assert srff.export(url, out).written == ["0.parquet", "1.parquet", "2.parquet"]
    assert srff.export(url, out).written == []
    assert srff.export(url, f"{bucket[0]}/all.parquet").n_rows == N
    assert srff.verify(url).complete
    prefixes = [request.query["prefix"] for request in relay.requests if "prefix" in request.query]
    assert prefixes and all(prefix.endswith("/") for prefix in prefixes)
