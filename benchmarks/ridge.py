"""FourierRidge: its speed against RBFSampler + Ridge, and two million rows on 1 GB workers."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline

from benchmarks.measure import best_seconds, local_cluster, parser, peak_memory, print_table
from srff_dask.sklearn import FourierRidge, SphericalRadialFeatures

DIM = 16
FEATURES = {"gamma": 1 / 32, "n_components": 1024, "random_state": 0}


def normal(n_rows: int, dim: int = DIM, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((n_rows, dim))


def target(X: Any) -> Any:
    return np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2


def speed_rows(n_rows: int) -> Iterator[tuple]:
    # On float32 both multiply in float32, at twice the rate. FourierRidge also tunes its rule.
    for dtype, floor in (("float64", "2×"), ("float32", "1×")):
        X, new = normal(n_rows).astype(dtype), normal(5000, seed=1).astype(dtype)
        models = FourierRidge(**FEATURES), make_pipeline(RBFSampler(**FEATURES), Ridge())
        ours, theirs = (best_seconds(partial(model.fit, X, target(X)), 2) for model in models)
        scores = (f"{model.score(new, target(new)):.3f}" for model in models)
        times = f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}×"
        yield dtype, f"{n_rows:,}", *times, floor, *scores


def cluster_row(n_rows: int) -> tuple:
    from distributed import Client

    X = da.random.default_rng(0).standard_normal((n_rows, DIM), chunks=(50_000, DIM))
    with local_cluster(memory_limit="1GB") as cluster, Client(cluster):
        pids = [worker.pid for worker in cluster.workers.values()]
        with peak_memory(pids) as peak:
            start = time.perf_counter()
            model = FourierRidge([0.01, 1, 100], **FEATURES).fit(X, target(X))
            seconds = time.perf_counter() - start
        restarts = len(set(pids) - {worker.pid for worker in cluster.workers.values()})
    new = normal(5000, seed=1)
    sizes = f"{n_rows:,}", f"{n_rows * 8 * FEATURES['n_components'] / 1e9:.1f}"
    memory = f"{peak() / 1e6:.0f}", 1000, restarts
    return *sizes, f"{seconds:.1f}", *memory, f"{model.score(new, target(new)):.3f}"


def transformer_rows(n_seeds: int) -> Iterator[tuple]:
    """A kernel is wide at gamma = 1/4d, and narrow at 4/d."""
    for dim, width in ((4, 100), (16, 100), (16, 1024), (256, 1024)):
        X, new = normal(5000, dim), normal(500, dim, seed=1)
        for gamma in (0.25 / dim, 4 / dim):
            K, errors, seconds = rbf_kernel(new, gamma=gamma), np.zeros(2), np.inf
            for seed in range(n_seeds):
                options = {"gamma": gamma, "n_components": width, "random_state": seed}
                ours = SphericalRadialFeatures(**options)
                seconds = min(seconds, best_seconds(partial(ours.fit, X), 1))
                for i, Z in enumerate(
                    f.transform(new) for f in (ours, RBFSampler(**options).fit(X))
                ):
                    errors[i] += np.linalg.norm(K - Z @ Z.T) / np.linalg.norm(K) / n_seeds
            yield dim, width, f"{gamma:.3g}", f"{seconds:.2f}", *(f"{e:.1e}" for e in errors)


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    times = "FourierRidge s", "RBFSampler + Ridge s", "Speed-up", "At least"
    print_table(
        ("dtype", "Rows", *times, "R²", "Peer's R²"), speed_rows(5000 if quick else 150_000)
    )
    memory = "Peak worker MB", "Limit", "Workers lost"
    rows = [cluster_row(20_000 if quick else 2_000_000)]
    print_table(("Rows", "GB of features", "Seconds", *memory, "R²"), rows)
    errors = "SphericalRadialFeatures error", "RBFSampler error"
    print_table(("d", "Columns", "gamma", "Fit s", *errors), transformer_rows(1 if quick else 3))


if __name__ == "__main__":
    main()
