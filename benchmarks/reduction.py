"""The exact kernel error against the matrix product and plain Dask; the sampled one on 10⁹ rows."""

import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.measure import best_seconds, local_cluster, parser, peak_memory, print_table
from srff_dask.compute.threads import available_cpus

DIM, COLUMNS, SIGMA = 16, 512, 4.0
RULE = srff.make_rule(DIM, COLUMNS, sigma=SIGMA)
OTHER_KERNELS = {
    "`kernel_error`, Matérn with ν = 0.8": srff.make_rule(
        DIM, COLUMNS, SIGMA, kernel="matern", nu=0.8
    ),
    "`kernel_error`, Laplacian": srff.make_rule(DIM, COLUMNS, DIM, kernel="laplacian"),
}
# Blocks of K then have the 128 MB that Dask aims for.
DASK_BLOCK_ROWS = 4000
TUNED_BLOCK_ROWS = 1000, 2000, 4000
PLAIN, TUNED = "plain Dask", "tuned Dask: best block size, one BLAS thread a task"


def lazy_normal(n_rows: int, block_rows: int) -> da.Array:
    return da.random.default_rng(0).standard_normal((n_rows, DIM), chunks=(block_rows, DIM))


def product_rate(size: int) -> float:
    """Operations a second of a large square product on every core."""
    a, b, out = np.random.default_rng(0).random((3, size, size))
    with threadpool_limits(available_cpus(), "blas"):
        return 2 * size**3 / best_seconds(lambda: np.matmul(a, b, out=out), repeats=5)


def plain_dask(X: np.ndarray, block_rows: int, blas_threads: int | None = 1) -> float:
    """The obvious expression, given our transform."""
    rows = da.from_array(X, chunks=(block_rows, DIM))
    Z = rows.map_blocks(RULE.transform, chunks=(rows.chunks[0], COLUMNS), meta=np.empty((0, 0)))
    squares = (rows**2).sum(axis=1)
    K = da.exp(-(squares[:, None] + squares - 2 * rows @ rows.T) / (2 * SIGMA**2))
    with threadpool_limits(blas_threads, "blas"):
        error, norm = dask.compute(((K - Z @ Z.T) ** 2).sum(), (K**2).sum())
    return float(np.sqrt(error / norm))


def exact_rows(n_rows: int, quick: bool) -> Iterator[list[str]]:
    X = np.random.default_rng(0).standard_normal((n_rows, DIM))
    np.testing.assert_allclose(
        srff.kernel_error(X[:2000], RULE).relative, plain_dask(X[:2000], 500)
    )
    blocked = da.from_array(X, chunks=(100, DIM))
    rate, best = 0.0, defaultdict(lambda: math.inf)
    # In turns, so that a slow spell of the machine strikes all alike.
    for _ in range(1 if quick else 2):
        rate = max(rate, product_rate(512 if quick else 4096))
        time.sleep(1)  # BLAS threads spin for a while after a product
        runs = [("`kernel_error`, one array", partial(srff.kernel_error, X, RULE))]
        runs += [("`kernel_error`, 100-row blocks", partial(srff.kernel_error, blocked, RULE))]
        runs += [(name, partial(srff.kernel_error, X, r)) for name, r in OTHER_KERNELS.items()]
        runs += [(PLAIN, partial(plain_dask, X, DASK_BLOCK_ROWS, None))]
        runs += [(TUNED, partial(plain_dask, X, rows)) for rows in TUNED_BLOCK_ROWS]
        for name, work in runs:
            best[name] = min(best[name], best_seconds(work, repeats=1))
    for name, seconds in best.items():
        share = n_rows**2 * (COLUMNS + DIM) / seconds / rate
        gains = (f"{best[peer] / seconds:.1f}×" for peer in (PLAIN, TUNED))
        yield [
            name,
            f"{seconds:.2f}",
            f"{share:.0%}",
            *(["", ""] if name in OTHER_KERNELS else gains),
        ]


def sampled_rows(n_rows: int, block_sizes: list[int]) -> Iterator[list[str]]:
    for block_rows in block_sizes:
        X = lazy_normal(n_rows, block_rows)
        start = time.perf_counter()
        error = srff.kernel_error(X, RULE, rtol=0.02, progress=False)
        yield [
            f"{n_rows:,} lazy rows in blocks of {block_rows:,}",
            f"{time.perf_counter() - start:.1f}",
            "{:.4g} to {:.4g}".format(*error.interval),
            f"{error.n_pairs:,}",
            "yes" if error.converged else "no",
        ]


def large_row(n_rows: int) -> list[str]:
    from distributed import Client

    with local_cluster(memory_limit="1GB") as cluster, Client(cluster) as client:
        pids = sorted(client.run(os.getpid).values())
        with peak_memory(pids) as peak:
            start = time.perf_counter()
            error = srff.kernel_error(lazy_normal(n_rows, 10_000), RULE, progress=False)
            seconds = time.perf_counter() - start
        assert pids == sorted(client.run(os.getpid).values()), "a worker was restarted"
    return [f"{n_rows:,} rows", f"{seconds:.0f}", f"{peak() / 1e6:.0f}", f"{error.relative:.4g}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--large", action="store_true", help="200,000 rows on 1 GB workers")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", da.PerformanceWarning)
    if options.large:
        header = ["Exact, two workers", "Seconds", "Peak MB of a worker (limit 1,000)", "Error"]
        print_table(header, [large_row(5000 if options.quick else 200_000)])
        return
    n_rows = 2000 if options.quick else 20_000
    print_table(
        [
            f"Exact, {n_rows:,} rows, d = {DIM}, {COLUMNS} columns",
            "Seconds",
            "Of the matrix-product rate (at least 70%, goal 90%)",
            "Against plain Dask (target 3×)",
            "Against tuned Dask",
        ],
        exact_rows(n_rows, options.quick),
    )
    print_table(
        ["Sampled, rtol = 0.02", "Seconds (target 60)", "95% interval", "Pairs", "Converged"],
        sampled_rows(10**6, [1000]) if options.quick else sampled_rows(10**9, [10**5, 10**6]),
    )


if __name__ == "__main__":
    main()
