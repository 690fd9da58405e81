"""An array to a store on MinIO behind a delay, beside Dask with RBFSampler and plain uploads."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import s3fs
import zarr
from sklearn.kernel_approximation import RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.measure import parser, print_table
from benchmarks.object_store import ACCESS_KEY, SECRET_KEY, minio, relay_process

ROWS, DIM, COLUMNS = 120_000, 16, 1024
PLAIN_UPLOADS_AT_ONCE = 8
PEERS = "Dask with RBFSampler, to_zarr", "The same without compression, in our chunks"


def contenders(X, options):
    """Return functions that each write the features of X, or as many bytes, to a given URL."""
    rule = srff.make_rule(DIM, COLUMNS, sigma=DIM**0.5)
    sampler = RBFSampler(gamma=rule.gamma, n_components=COLUMNS, random_state=0).fit(X[:1])
    step = srff.plan(X, rule).chunk_rows
    rows = da.from_array(X, chunks=(step, DIM), name=False)
    peer = rows.map_blocks(sampler.transform, chunks=(rows.chunks[0], COLUMNS), meta=X[:0])
    chunk = rule.transform(X[:step]).tobytes()

    def tuned_peer(url):
        target = zarr.create_array(
            url,
            shape=peer.shape,
            chunks=(step, COLUMNS),
            dtype=X.dtype,
            compressors=[zarr.codecs.Crc32cCodec()],
            config={"write_empty_chunks": True},
            storage_options=options,
        )
        with threadpool_limits(1):
            peer.store(target, lock=False)

    def plain_uploads(url):
        files = s3fs.S3FileSystem(**options)
        with ThreadPoolExecutor(PLAIN_UPLOADS_AT_ONCE) as pool:
            list(pool.map(lambda i: files.pipe_file(f"{url}/{i}", chunk), range(rows.numblocks[0])))

    return {
        PEERS[0]: lambda url: peer.to_zarr(url, storage_options=options),
        PEERS[1]: tuned_peer,
        "Eight plain uploads at a time": plain_uploads,
        "srff-dask": lambda url: srff.featurize(
            X, rule, url, storage_options=options, progress=False
        ),
    }


def best_times(runs, direct, rounds):
    """Return each contender's least wall time and least CPU time, of rounds taken in turn."""
    times = {name: [] for name in runs}
    for number, name in enumerate(itertools.chain(*[runs] * rounds)):
        wall, cpu = time.perf_counter(), time.process_time()
        runs[name](f"s3://benchmark/{number}")
        times[name].append((time.perf_counter() - wall, time.process_time() - cpu))
        direct.rm(f"benchmark/{number}", recursive=True)
    return {name: np.min(pairs, axis=0) for name, pairs in times.items()}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--delay", type=float, default=0.03, help="seconds a round trip")
    arguments.add_argument("--rounds", type=int, default=4)
    given = arguments.parse_args()
    X = np.random.default_rng(0).standard_normal((5000 if given.quick else ROWS, DIM), np.float32)
    keys = {"key": ACCESS_KEY, "secret": SECRET_KEY}
    with minio() as server, relay_process(server, given.delay) as endpoint:
        direct = s3fs.S3FileSystem(**keys, endpoint_url=server, use_listings_cache=False)
        direct.mkdir("benchmark")
        runs = contenders(X, keys | {"endpoint_url": endpoint})
        times = best_times(runs, direct, 1 if given.quick else given.rounds)
    print(f"{len(X) * COLUMNS * 4 / 1e6:.0f} MB of features, {given.delay * 1e3:g} ms a round trip")
    print_table(
        ("Writer", "Seconds", "CPU seconds", "× the peer's speed", "× the tuned peer's"),
        (
            (name, f"{wall:.2f}", f"{cpu:.2f}", *(f"{times[p][0] / wall:.2f}" for p in PEERS))
            for name, (wall, cpu) in times.items()
        ),
    )


if __name__ == "__main__":
    main()
