"""`batches` from MinIO behind a delay: requests, speed, mixing, and what shards and skips fetch."""

import time

import numpy as np
import s3fs

import srff_dask as srff
from benchmarks.measure import parser, print_table
from benchmarks.object_store import ACCESS_KEY, SECRET_KEY, Relay, minio

ROWS, COLUMNS, LABELS, BATCH_SIZE = 2**17, 1024, 8, 256


def one_pass(relay, url, options, size, **arguments):
    """Return a row of the table. `size` is that of all the features, in bytes."""
    relay.requests.clear()
    start = time.perf_counter()
    found = srff.batches(url, batch_size=BATCH_SIZE, storage_options=options, **arguments)
    labels = [len(set(kept["label"])) for _, kept in found]
    seconds, fetched = time.perf_counter() - start, sum(r.answer_bytes for r in relay.requests)
    n_chunks = len({r.path for r in relay.requests if "/features/c/" in r.path})
    return (
        f"{seconds:.2f}",
        f"{fetched / seconds / 1e6:.0f}",
        f"{len(relay.requests) / n_chunks:.1f}",
        f"{fetched / size:.3f}",
        f"{np.mean(labels):.1f}",
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--delay", type=float, default=0.03, help="seconds a round trip")
    given = arguments.parse_args()
    n_rows = ROWS // 32 if given.quick else ROWS
    table = {
        "x": np.random.default_rng(0).standard_normal(n_rows, np.float32),
        "id": np.arange(n_rows),
        "label": np.arange(n_rows) * LABELS // n_rows,
    }
    rule, size, rows = srff.make_rule(1, COLUMNS), n_rows * COLUMNS * 4, []
    passes = {
        "in order": {},
        "shuffled": {"shuffle": True},
        "shuffled, one shard of 4": {"shuffle": True, "shard": (1, 4)},
        "shuffled, the last tenth": {"shuffle": True, "skip": n_rows // BATCH_SIZE * 9 // 10},
    }
    keys = {"key": ACCESS_KEY, "secret": SECRET_KEY}
    with minio() as server, Relay(server, given.delay) as relay:
        direct, slow = (keys | {"endpoint_url": address} for address in (server, relay.endpoint))
        s3fs.S3FileSystem(**direct).mkdir("benchmark")
        for n_chunks in 64, 8:
            url, form = "s3://benchmark/z", {"chunk_rows": n_rows // n_chunks, "overwrite": True}
            srff.featurize(table, rule, url, keep=["id", "label"], storage_options=direct, **form)
            rows += [
                (f"{n_chunks} chunks, {name}", *one_pass(relay, url, slow, size, **options))
                for name, options in passes.items()
            ]
    print(f"{size / 1e6:.0f} MB of features, {given.delay * 1e3:g} ms a round trip")
    heading = "Seconds", "MB/s", "Requests a chunk", "Share fetched", f"Of {LABELS} sorted labels"
    print_table(("Pass", *heading), rows)


if __name__ == "__main__":
    main()
