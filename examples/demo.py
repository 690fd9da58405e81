"""The main job, then a model learned from a target, beside RBFSampler on scikit-learn's data."""

import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from sklearn.datasets import load_digits, load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline

import srff_dask as srff

N_FEATURES = 512
N_MODEL_FEATURES = 32


def grey_patches(count):
    photographs = [image.mean(axis=2) / 255 for image in load_sample_images().images]
    patches = [
        extract_patches_2d(photograph, (4, 4), max_patches=count // 2, random_state=0)
        for photograph in photographs
    ]
    return np.concatenate(patches).reshape(-1, 16).astype(np.float32)


def timed_featurize(X, rule, store, where):
    start = time.perf_counter()
    Z = srff.featurize(X, rule, store, overwrite=True)
    print(f"On {where}: {len(X) / (time.perf_counter() - start):,.0f} rows/s")
    return Z


def approximate_the_kernel(store="output/demo.zarr", count=120_000):
    patches = grey_patches(int(count))
    X = da.from_array(patches, chunks=(20_000, 16))
    print(f"Fitting a rule of {N_FEATURES} columns to {len(X):,} patches of 4 × 4 pixels")
    rule = srff.fit_rule(X, N_FEATURES)

    # The first call in a process loads the compiled loops, which is no part of the rate.
    srff.featurize(patches[:1], rule, store, overwrite=True)
    timed_featurize(X, rule, store, "threads")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        srff.featurize(X[:40_000], rule, store, overwrite=True)
        Z = timed_featurize(X, rule, store, "two worker processes")
    print(f"The store is {Path(store).resolve()}")

    sampler = RBFSampler(gamma=rule.gamma, n_components=N_FEATURES, random_state=0).fit(patches)
    theirs = X.map_blocks(sampler.transform, chunks=(X.chunks[0], N_FEATURES), meta=patches[:0])
    paper = srff.make_rule(16, N_FEATURES, rule.sigma)
    errors = {
        "srff-dask, fitted": srff.kernel_error(X, rule, features=Z, rtol=0.05),
        "srff-dask, untuned": srff.kernel_error(X, paper, rtol=0.05),
        "RBFSampler": srff.kernel_error(X, features=theirs, sigma=rule.sigma, rtol=0.05),
    }
    print(f"\nKernel error at σ = {rule.sigma:.3g}, from a sample of all pairs (lower is better):")
    for name, error in errors.items():
        print(f"  {name:20} ‖K − K̂‖_F = {error.frobenius:8.4g}   relative {error.relative:.2e}")


def learn_from_a_target():
    X, new, y, truth = train_test_split(*load_digits(return_X_y=True), random_state=0)
    print(f"\nLearning {len(X):,} handwritten digits with {N_MODEL_FEATURES} columns")
    models = {"srff-dask, fit_model": srff.fit_model(X, y, N_MODEL_FEATURES, task="classification")}
    for kind in RBFSampler, Nystroem:
        steps = [
            ("features", kind(n_components=N_MODEL_FEATURES, random_state=0)),
            ("ridge", RidgeClassifierCV(np.logspace(-6, 1, 8))),
        ]
        search = GridSearchCV(Pipeline(steps), {"features__gamma": np.geomspace(1e-5, 3e-3, 6)})
        models[f"{kind.__name__}, searched"] = search.fit(X, y)
    print(f"Mistakes on {len(new)} other digits:")
    for name, model in models.items():
        print(f"  {name:22} {np.mean(model.predict(new) != truth):5.1%}")


if __name__ == "__main__":
    approximate_the_kernel(*sys.argv[1:])
    learn_from_a_target()
