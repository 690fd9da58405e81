"""Stored features need only zarr or xarray to read. Here they train a model chunk by chunk."""

import tempfile
from pathlib import Path

import xarray as xr
import zarr
from sklearn.datasets import make_moons
from sklearn.linear_model import SGDClassifier

import srff_dask as srff

X, y = make_moons(22_000, noise=0.2, random_state=0)
N_TRAIN = 20_000

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "features.zarr")
    srff.featurize(X, sigma=0.7, n_features=128, store=store, chunk_rows=2000)

    features = zarr.open_array(store / "features", mode="r")
    model, step = SGDClassifier(random_state=0), features.chunks[0]
    for top in range(0, N_TRAIN, step):
        model.partial_fit(features[top : top + step], y[top : top + step], classes=[0, 1])

    held_out = xr.open_zarr(store, consolidated=False)["features"][N_TRAIN:]
    print(f"test accuracy: {model.score(held_out.values, y[N_TRAIN:]):.3f}")
