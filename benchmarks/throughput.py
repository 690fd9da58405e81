"""Rows per second into a checksummed local store, beside RBFSampler and the machine's limit."""

import itertools
import multiprocessing
import os
import platform
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client
from sklearn.kernel_approximation import RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.datasets import paper_set
from benchmarks.measure import best_seconds, local_cluster, parser, print_table, scratch
from benchmarks.transform import AVX2_ONLY
from srff_dask.compute.threads import available_cpus
from srff_dask.execution.cluster import LOCAL_SETTINGS

COLUMNS = {4: 1024, 16: 1024, 256: 1024, 784: 1568, 4096: 2048}
SLOW = "default", "tuned"
SMALL_BLOCK = 1000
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


def contenders(X, columns, folder, rule=None):
    """Each writes, or computes, the features of all of X."""
    (n_rows, dim), store = X.shape, folder / "store"
    rule = rule or srff.make_rule(dim, columns, sigma=dim**0.5)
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
        "float16": lambda: srff.featurize(rows, rule, store, dtype="float16", progress=False),
        "int8": lambda: srff.featurize(rows, rule, store, dtype="int8", progress=False),
        "sr-sorf": lambda: srff.featurize(rows, hadamard, store, progress=False),
        "default": lambda: peer(rows).to_zarr(str(store)),
        "tuned": tuned_peer,
        "product": lambda: in_threads(multiply, range(0, n_rows, 1024)),
        "files": plain_files,
    }


def best_rates(runs, n_rows, store, quick):
    rates = dict.fromkeys(runs, 0.0)
    # Runs of one contender follow each other, since fresh pages can cost more than writing
    # does. Two such rounds keep a slow spell of the machine from striking one alone.
    for name, work in [*runs.items()] * (1 if quick else 2):
        for _ in range(1 if quick or name in SLOW else 3):
            rates[name] = max(rates[name], n_rows / best_seconds(work, repeats=1))
            shutil.rmtree(store, ignore_errors=True)
    return rates


def rows_to_write(dim, dtype, quick):
    columns, itemsize = COLUMNS[dim], np.dtype(dtype).itemsize
    n_rows = min(OUTPUT_BYTES / (columns * itemsize), OPERATIONS * 4 / (itemsize * dim * columns))
    return 4096 if quick else int(n_rows) // 8192 * 8192


def rates_of(names, dim, dtype, quick):
    X = np.random.default_rng(0).standard_normal((rows_to_write(dim, dtype, quick), dim), dtype)
    with scratch() as folder:
        runs = contenders(X, COLUMNS[dim], folder)
        return best_rates({name: runs[name] for name in names}, len(X), folder / "store", quick)


def against_the_limit(dim, dtype, quick):
    rates = rates_of(("ours", "sr-sorf", *SLOW, "product", "files"), dim, dtype, quick)
    ours, bound = rates["ours"], min(("product", "files"), key=rates.get)
    in_turn = 1 / (1 / rates["product"] + 1 / rates["files"])
    return [
        *(dim, COLUMNS[dim], dtype, f"{ours:,.0f}"),
        f"{ours / rates['default']:.1f}×",
        f"{ours / rates['tuned']:.1f}×",
        f"{rates[bound]:,.0f} ({bound})",
        f"{ours / rates[bound]:.0%}",
        f"{ours / in_turn:.0%}",
        f"{rates['sr-sorf'] / rates[bound]:.0%}",
    ]


def held_to_avx2(*arguments):
    """numba and OpenBLAS choose their instructions on import. NumPy's cosine keeps all of its."""
    with (
        mock.patch.dict(os.environ, AVX2_ONLY, OPENBLAS_CORETYPE="Haswell"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(rates_of, *arguments).result()


def on_threads_and_workers(quick):
    """Rows per second from small blocks: on two threads, on a default cluster of two workers, and
    on the cluster that `--workers 2` starts. They take turns, since the page cache's speed drifts.
    """
    dim, n_rows = 784, rows_to_write(784, "float32", quick)
    X = da.random.default_rng(0).random((n_rows, dim), dtype="float32", chunks=(SMALL_BLOCK, dim))
    rule = srff.make_rule(dim, COLUMNS[dim], sigma=dim**0.5)
    with scratch() as folder:
        store = folder / "store"
        runs = {"ours": lambda: srff.featurize(X, rule, store, progress=False)}

        def on_workers(settings):
            with dask.config.set(settings), local_cluster(2) as cluster, Client(cluster):
                return best_rates(runs, n_rows, store, quick)["ours"]

        def each():
            with dask.config.set(num_workers=2):
                threads = best_rates(runs, n_rows, store, quick)["ours"]
            return threads, on_workers({}), on_workers(LOCAL_SETTINGS)

        return np.max([each() for _ in range(1 if quick else 2)], axis=0)


def like_embeddings(n_rows, dim=768):
    """Normal rows whose variances fall as 1/k, along directions that are not the columns."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    return rng.standard_normal((n_rows, dim)) / np.arange(1, dim + 1) ** 0.5 @ rotation


def fitted_wide_rule(X, quick):
    """`fit_rule`'s default: its rate, the peer's, and its error over the dense rule's."""
    X, columns = X.astype("float32"), 2 * X.shape[1]
    train, test, effort = X[1000:], X[:1000], "none" if quick else "normal"
    rules = [srff.fit_rule(train, columns, method=m, effort=effort) for m in ("auto", "dense")]
    ours, dense = (srff.kernel_error(test, rule).relative for rule in rules)
    X = np.resize(X, (rows_to_write(784, "float32", quick), X.shape[1]))
    with scratch() as folder:
        runs = contenders(X, columns, folder, rules[0])
        runs = {name: runs[name] for name in ("ours", "default")}
        return *best_rates(runs, len(X), folder / "store", quick).values(), ours / dense


def floors(quick):
    def row(case, rate, other, *targets):
        return case, f"{rate:,.0f}", f"{rate / other:.2f}×", *targets

    pair, peer = ("ours", "default"), "against the default peer"
    rates = rates_of(("ours", "float16", "int8", "default"), 16, "float32", quick)
    yield row(f"d = 16, float32, {peer}", rates["ours"], rates["default"], "10×", "20×")
    yield row("float16 against that store", rates["float16"], rates["ours"], "1.3×", "1.8×")
    yield row("int8 against that store", rates["int8"], rates["ours"], "1.5×", "2×")
    if platform.machine().lower() in ("x86_64", "amd64"):
        rates = held_to_avx2(pair, 16, "float32", quick)
        yield row(f"d = 16, float32, AVX2 only, {peer}", *rates.values(), "8×", "20×")
    rates = rates_of(pair, 16, "float64", quick)
    yield row(f"d = 16, float64, {peer}", *rates.values(), "12×", "25×")
    rates = rates_of(("ours", "sr-sorf", "default"), 784, "float32", quick)
    yield row(f"d = 784, a dense rule, {peer}", rates["ours"], rates["default"], "3×", "")
    yield row("The same with `sr-sorf`", rates["sr-sorf"], rates["default"], "", "10×")
    wide = {"rows like embeddings, d = 768": lambda: like_embeddings(5000)}
    if not quick:
        wide["MNIST, d = 784"] = lambda: paper_set("mnist5k")[0]
    for name, rows in wide.items():
        ours, theirs, error = fitted_wide_rule(rows(), quick)
        yield row(f"`fit_rule`'s default on {name}, {peer}", ours, theirs, "6.5×", "12×")
        yield "Its kernel error over the dense rule's", "", f"{error:.2f}×", "at most 1.2×", "1×"
    threads, workers, own_workers = on_threads_and_workers(quick)
    case = f"Two workers against two threads, d = 784, blocks of {SMALL_BLOCK} rows"
    yield row(case, workers, threads, "0.9×", "1×")
    yield row("The same with the settings of `--workers`", own_workers, threads, "0.9×", "1×")


if __name__ == "__main__":
    arguments = parser(__doc__)
    explanation = "instead of the floors, these widths beside a tuned peer and the machine's limit"
    arguments.add_argument("--dims", type=int, nargs="+", choices=[*COLUMNS], help=explanation)
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")
    print(f"{THREADS} threads.")
    if options.dims:
        cases = itertools.product(options.dims, ("float32", "float64"))
        print_table(HEADER, (against_the_limit(*case, options.quick) for case in cases))
    else:
        print_table(("Case", "Rows/s", "Ratio", "At least", "Goal"), floors(options.quick))
