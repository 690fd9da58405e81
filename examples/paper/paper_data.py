"""The paper's four data sets, read from NAME.npz and scaled as its authors scale them."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Setting(NamedTuple):
    title: str
    dim: int
    sigma: float
    radial_nodes: int


SETTINGS = {
    "powerplant": Setting("Powerplant", 4, 1.41, 2),
    "letter": Setting("Letter", 16, 1.0, 1),
    "usps": Setting("USPS", 256, 11.31, 1),
    "mnist5k": Setting("MNIST", 784, 10.58, 1),
}


class DataError(Exception):
    """A data file is missing or has the wrong form."""


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Rows and targets, shuffled, since a file may be sorted by class."""
    path, dim = folder / f"{name}.npz", SETTINGS[name].dim
    remedy = f"it must hold arrays X (n × {dim}) and y (n); docs/paper.md says how to make it"
    try:
        with np.load(path) as arrays:
            X, y = arrays["X"].astype(np.float64), arrays["y"]
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise DataError(f"cannot read {path} ({error}); {remedy}") from None
    if X.shape[1:] != (dim,) or y.shape != X.shape[:1]:
        raise DataError(f"{path} has X of shape {X.shape} and y of shape {y.shape}; {remedy}")
    if name == "powerplant":
        X, y = (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()
    order = np.random.default_rng(0).permutation(len(X))
    return X[order] / X.max(), y[order]
