"""mmd: its accuracy, level and power beside the true kernel's, its speed, and its memory."""

import os
import subprocess
import time
from collections.abc import Iterator

import dask.array as da
import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from benchmarks.datasets import DATA
from benchmarks.measure import (
    best_seconds,
    local_cluster,
    parser,
    peak_memory,
    print_table,
    scratch,
)
from srff_dask.compute.threads import available_cpus
from srff_dask.drift.kernel import permuted_labels
from srff_dask.drift.mmd import mmd

TARGETS = {"letter": 0.01, "protein": 0.01, "pol": 0.01, "usps": 0.02}
FROUROS = """
import sys, time
from functools import partial
import numpy as np
from frouros.callbacks import PermutationTestDistanceBased
from frouros.detectors.data_drift import MMD
from frouros.utils.kernels import rbf_kernel

if __name__ == "__main__":
    (X, Y), sigma, jobs = np.load(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
    for callbacks in (None, PermutationTestDistanceBased(jobs, num_jobs=jobs, random_state=0)):
        start = time.perf_counter()
        detector = MMD(partial(rbf_kernel, sigma=sigma), chunk_size=1000, callbacks=callbacks)
        detector.fit(X=X)
        detector.compare(X=Y)
        print(time.perf_counter() - start)
"""


def gram_test(X, Y, sigma, permutations, dtype=np.float32, marked_y=None):
    """The unbiased MMD² and its p-value from the whole Gram matrix, with one product for all."""
    n, m, rows = len(X), len(Y), (np.vstack([X, Y]) / sigma).astype(dtype)
    halves, ones = -0.5 * (rows**2).sum(axis=1), np.ones(n + m, dtype)
    K = np.column_stack([rows, halves, ones]) @ np.column_stack([rows, ones, halves]).T
    np.exp(K, out=K)
    np.fill_diagonal(K, 0)
    marks = np.tile((np.arange(n + m) < n).astype(dtype), (1 + permutations, 1))
    if marked_y is None:
        np.random.default_rng(0).permuted(marks[1:], axis=1, out=marks[1:])
    else:
        marks[1:] = 1 - marked_y.T
    products = marks @ K
    xx, x_all = (products * marks).sum(axis=1, dtype=float), products.sum(axis=1, dtype=float)
    xy, yy = x_all - xx, (K @ ones).sum(dtype=float) - 2 * x_all + xx
    found = xx / (n * (n - 1)) + yy / (m * (m - 1)) - 2 * xy / (n * m)
    return found[0], np.mean(found >= found[0])


def real_rows(name):
    X = np.load(DATA / f"{name}.npz")["X"].astype(np.float64)
    return X / X.max() if name in ("letter", "usps") else (X - X.mean(axis=0)) / X.std(axis=0)


def mild_shift(rows, size, rng):
    """Y favours the rows on one side of a random plane, 60 to 40."""
    rows = rng.permutation(rows)
    X, rest = rows[:size], rows[size:]
    heights = rest @ rng.normal(size=rows.shape[1])
    odds = np.where(heights > np.median(heights), 0.6, 0.4)
    return X, rest[rng.choice(len(rest), size, replace=False, p=odds / odds.sum())]


def accuracy(options) -> None:
    from sklearn.kernel_approximation import RBFSampler

    def errors(rows, seed):
        X, Y = mild_shift(rows, 300 if options.quick else 2000, np.random.default_rng(seed))
        found = mmd(X, Y, permutations=0, biased=True, seed=seed)
        rule, pairs = found.rule, ((X, X), (Y, Y), (X, Y))
        xx, yy, xy = (np.exp(-rule.gamma * cdist(*p, "sqeuclidean")).mean() for p in pairs)
        peer = RBFSampler(gamma=rule.gamma, n_components=rule.n_features, random_state=seed).fit(X)
        gap = peer.transform(X).mean(axis=0) - peer.transform(Y).mean(axis=0)
        return abs(np.array([found.mmd2, gap @ gap]) / (xx + yy - 2 * xy) - 1)

    def table() -> Iterator[tuple]:
        for name, target in TARGETS.items():
            rows = real_rows(name)
            ours, peer = np.transpose([errors(rows, s) for s in range(1 if options.quick else 5)])
            yield name, *(f"{e:.2%}" for e in (ours.mean(), ours.max(), target, peer.mean()))

    if DATA.exists():
        print_table(("Error of MMD²", "Mean", "Worst of 5", "At most", "RBFSampler"), table())


def level(options) -> None:
    rng, p_values = np.random.default_rng(0), []
    for seed in range(20 if options.quick else 1000):
        X, Y = (rng.lognormal(size=(n_rows, 3)) for n_rows in (rng.integers(40, 120), 17))
        blocks = da.from_array(X, chunks=(13, 3)), da.from_array(Y, chunks=(5, 3))
        p_values.append(mmd(*blocks, n_features=64, permutations=199, seed=seed).joint_p_value)
    rows = []
    for alpha in (0.01, 0.05, 0.1, 0.5):
        margin = 2 * (alpha * (1 - alpha) / len(p_values)) ** 0.5
        rows.append((alpha, f"{np.mean(np.array(p_values) <= alpha):.3f}", f"± {margin:.3f}"))
    print_table(("Level", f"Rejected, of {len(p_values):,} pairs", "By chance"), rows)


def power(options) -> None:
    changes = {
        "one mean of 8": lambda Y: Y + 0.4 * np.eye(8)[0],
        "all spreads": lambda Y: Y * 1.14,
        "a tenth of the rows": lambda Y: Y + 1.5 * (np.arange(len(Y)) % 10 == 0)[:, None],
    }

    def table() -> Iterator[tuple]:
        rng = np.random.default_rng(0)
        for name, change in changes.items():
            p_values = []
            for seed in range(5 if options.quick else 150):
                X, Y = rng.normal(size=(150, 8)), change(rng.normal(size=(100, 8)))
                found = mmd(X, Y, seed=seed)
                # The same permutations for both, so that only the kernels differ.
                (marks,) = permuted_labels(250, 100, 999, seed)
                _, exact = gram_test(X, Y, found.rule.sigma, 999, float, marks)
                p_values.append((found.joint_p_value, exact))
            yield name, *(f"{share:.1%}" for share in (np.array(p_values) <= 0.05).mean(axis=0))

    with threadpool_limits(1):
        print_table(("Power at 5%, a change in", "mmd", "The true kernel's test"), table())


def frouros_seconds(python, X, Y, sigma):
    """Of 999 permutations, from the time of one on each core."""
    cores = available_cpus()
    with scratch() as folder:
        np.save(folder / "rows.npy", [X, Y])
        (folder / "peer.py").write_text(FROUROS)
        command = [python, folder / "peer.py", folder / "rows.npy", str(sigma), str(cores)]
        alone, tested = map(float, subprocess.check_output(command).split())
    return alone + (tested - alone) * 999 / cores


def speed(options) -> None:
    def table() -> Iterator[tuple]:
        for dim in (16, 256):
            X, Y = np.random.default_rng(0).normal(size=(2, 1000 if options.quick else 10_000, dim))
            sigma = mmd(X[:500], Y[:500]).rule.sigma
            ours = best_seconds(lambda X=X, Y=Y: mmd(X, Y), 2)
            gram = best_seconds(lambda X=X, Y=Y, sigma=sigma: gram_test(X, Y, sigma, 999), 2)
            peer = "–"
            if options.frouros_python and dim == 16:
                peer = f"{frouros_seconds(options.frouros_python, X, Y, sigma) / ours:,.0f}×"
            yield len(X), dim, f"{ours:.2f} s", f"{gram / ours:.1f}×", peer

    peers = "Over NumPy's Gram matrix (1×)", "Over frouros, extrapolated (20×)"
    print_table(("Rows a side", "d", "mmd, with its fit", *peers), table())


def scale(options) -> None:
    from distributed import Client

    def table(client) -> Iterator[tuple]:
        pids = client.run(os.getpid).values()
        for n_rows in (20_000,) if options.quick else (1_000_000, 10_000_000):
            rng, shape, chunks = da.random.default_rng(0), (n_rows, 16), (65_536, 16)
            X, Y = (rng.standard_normal(shape, chunks=chunks, dtype="float32") for _ in "XY")
            start = time.perf_counter()
            with peak_memory(pids) as peak:
                found = mmd(X, Y + np.float32(0.01) * np.eye(16, dtype="float32")[3])
            costs = f"{time.perf_counter() - start:.0f} s", f"{peak() / 2**20:.0f} MB"
            yield f"{n_rows:,}", *costs, found.p_value, next(iter(found.columns))

    header = "Rows a side", "Two workers of 1 GB", "Largest worker", "p", "Top column (3 moved)"
    with local_cluster(memory_limit="1GB") as cluster, Client(cluster) as client:
        print_table(header, table(client))


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, level, power, speed, scale)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=parts, action="append", help="by default, all")
    arguments.add_argument("--frouros-python", metavar="PATH", help="a Python that has frouros")
    options = arguments.parse_args()
    for name in options.only or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
