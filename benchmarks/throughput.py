"""Rows per second into a checksummed local store, beside RBFSampler and the machine's limit."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import zarr
from sklearn.kernel_approximation import RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.measure import parser, print_table, scratch
from srff_dask.compute.threads import available_cpus

COLUMNS = {4: 1024, 16: 1024, 256: 1024, 784: 1568, 4096: 2048}
FLOORS = {(16, "float32"): 8, (16, "float64"): 12, (784, "float32"): 3}
OUTPUT_BYTES = 2**31
# Wide inputs get fewer rows, so that a product takes about this many float32 operations.
OPERATIONS = 4e11
THREADS = available_cpus()
HEADER = (
    *("d", "Columns", "dtype", "Our rows/s", "× default peer", "× tuned peer"),
    *("Limit, rows/s", "Of the limit", "Of product, then files", "sr-sorf, of the limit"),
)


def in_threads(work, items):
    with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, [items[thread::THREADS] for thread in range(THREADS)]))


def contenders(X, columns, folder):
    """Each writes, or computes, the features of all of X."""
    (n_rows, dim), store = X.shape, folder / "store"
    rule = srff.make_rule(dim, columns, sigma=dim**0.5)
    hadamard = srff.make_rule(dim, columns, rule.sigma, "sr-sorf")
    sampler = RBFSampler(gamma=rule.gamma, n_components=columns, random_state=0).fit(X[:1])
    step = srff.plan(X, rule).chunk_rows
    rows = da.from_array(X, chunks=(4 * step, dim), name=False)
    nodes = np.ascontiguousarray(rule.nodes.T, dtype=X.dtype)
    chunk = rule.transform(X[:step])

    def peer(rows):
        return rows.map_blocks(sampler.transform, chunks=(rows.chunks[0], columns), meta=X[:0])

    def tuned_peer():
        target = zarr.create_array(
            store,
            shape=(n_rows, columns),
            chunks=(step, columns),
            dtype=X.dtype,
            compressors=[zarr.codecs.Crc32cCodec()],
            config={"write_empty_chunks": True},
        )
        with threadpool_limits(1):
            peer(da.from_array(X, chunks=(step, dim), name=False)).store(target, lock=False)

    def multiply(tops):
        phases = np.empty((1024, columns // 2), X.dtype)
        for top in tops:
            np.matmul(X[top : top + 1024], nodes, out=phases)

    def write(tops):
        for top in tops:
            (store / str(top)).write_bytes(chunk.data)

    def plain_files():
        store.mkdir()
        in_threads(write, range(0, n_rows, step))

    return {
        "ours": lambda: srff.featurize(rows, rule, store, progress=False),
        "sr-sorf": lambda: srff.featurize(rows, hadamard, store, progress=False),
        "default": lambda: peer(rows).to_zarr(str(store)),
        "tuned": tuned_peer,
        "product": lambda: in_threads(multiply, range(0, n_rows, 1024)),
        "files": plain_files,
    }


def measure(dim, dtype, quick):
    columns, itemsize = COLUMNS[dim], np.dtype(dtype).itemsize
    n_rows = min(OUTPUT_BYTES / (columns * itemsize), OPERATIONS * 4 / (itemsize * dim * columns))
    n_rows = 4096 if quick else int(n_rows) // 8192 * 8192
    X = np.random.default_rng(0).standard_normal((n_rows, dim), dtype=dtype)
    with scratch() as folder:
        runs = contenders(X, columns, folder)
        rates = dict.fromkeys(runs, 0.0)
        # Runs of one contender follow each other, since fresh pages can cost more than writing
        # does. Two such rounds keep a slow spell of the machine from striking one alone.
        for name, work in [*runs.items()] * (1 if quick else 2):
            for _ in range(1 if quick else 2 if name in ("default", "tuned") else 3):
                start = time.perf_counter()
                work()
                rates[name] = max(rates[name], n_rows / (time.perf_counter() - start))
                shutil.rmtree(folder / "store", ignore_errors=True)
    ours, bound = rates["ours"], min(("product", "files"), key=rates.get)
    floor = f" (floor {FLOORS[dim, dtype]}×)" if (dim, dtype) in FLOORS else ""
    in_turn = 1 / (1 / rates["product"] + 1 / rates["files"])
    return [
        *(dim, columns, dtype, f"{ours:,.0f}"),
        f"{ours / rates['default']:.1f}×{floor}",
        f"{ours / rates['tuned']:.1f}×",
        f"{rates[bound]:,.0f} ({bound})",
        f"{ours / rates[bound]:.0%}",
        f"{ours / in_turn:.0%}",
        f"{rates['sr-sorf'] / rates[bound]:.0%}",
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--dims", type=int, nargs="+", default=[*COLUMNS], choices=[*COLUMNS])
    options = arguments.parse_args()
    print(f"{THREADS} threads. The target is 70% of the limit.")
    print_table(
        HEADER,
        (measure(d, t, options.quick) for d in options.dims for t in ("float32", "float64")),
    )
