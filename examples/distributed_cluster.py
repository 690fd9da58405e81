"""The same calls on a distributed cluster: all work goes to the active client.

For a real cluster, connect with Client("tcp://scheduler:8786"), and give the store a path or
URL that every worker can reach.
"""

import tempfile
from pathlib import Path

import dask.array as da
from distributed import Client, LocalCluster

import srff_dask as srff
from srff_dask.sklearn import FourierRidge


def main() -> None:
    X = da.random.default_rng(0).normal(size=(60_000, 4), chunks=(10_000, 4))
    y = da.sin(X[:, 0]) * X[:, 1]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        rule = srff.fit_rule(X, n_features=256, effort="quick")
        Z = srff.featurize(X, rule, store=Path(folder, "features.zarr"))
        print(f"stored features: {Z.shape}")
        print(f"kernel error: {srff.kernel_error(X[:2000], rule, features=Z[:2000]).relative:.1e}")
        model = FourierRidge(alpha=1e-3, rule=rule).fit(X[:50_000], y[:50_000])
        print(f"test R2: {model.score(X[50_000:], y[50_000:]):.3f}")


# Worker processes import this file, and must not start clusters of their own.
if __name__ == "__main__":
    main()
