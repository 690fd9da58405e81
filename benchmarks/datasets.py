"""The paper's data sets, and synthetic ones that are awkward in known ways."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

# The paper's data is not distributed with the project.
DATA = Path(os.environ.get("SRFF_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data"
TEST_ROWS = 1500
_TRAINING_ROWS = {"letter": 16000, "usps": 7291}


def _content(name: str) -> dict[str, np.ndarray]:
    path = DATA / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"{path} is missing; set SRFF_SHARED to the folder that holds data/")
    with np.load(path) as content:
        return dict(content)


def usual_split(name: str) -> tuple[np.ndarray, ...]:
    """Unscaled training rows and targets, then those of the test that published figures use."""
    content = _content(name)
    X, y = content["X"].astype(np.float64), content["y"]
    test = content["test"] != 0 if "test" in content else np.arange(len(X)) >= _TRAINING_ROWS[name]
    return X[~test], y[~test], X[test], y[test]


def raw_table(name: str, most_rows: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training rows and test rows, of one of the raw tables or of any Parquet file like them."""
    path = Path(name) if name.endswith(".parquet") else DATA / "tables" / f"{name}.parquet"
    if not path.exists():
        raise SystemExit(f"{path} is missing; set SRFF_SHARED to the folder that holds data/")
    table = pd.read_parquet(path)
    order = np.random.RandomState(0).permutation(len(table))[:most_rows]
    return table.iloc[order[len(order) // 5 :]], table.iloc[order[: len(order) // 5]]


def paper_set(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled rows and their targets, scaled as the paper's authors scale them."""
    content = _content(name)
    X, y = content["X"].astype(np.float64), content["y"]
    if name == "powerplant":
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    order = np.random.default_rng(0).permutation(len(X))
    return (X / X.max())[order], y[order]


def _heavy_tails(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.standard_t(2, (n, 6))


def _outliers(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.standard_normal((n, 8)) * np.where(rng.random((n, 1)) < 0.01, 100, 1)


def _clusters(rng: np.random.Generator, n: int) -> np.ndarray:
    centres, spreads = 4 * rng.standard_normal((7, 12)), rng.uniform(0.1, 1, (7, 1))
    chosen = rng.choice(7, n, p=rng.dirichlet(np.full(7, 2)))
    return centres[chosen] + spreads[chosen] * rng.standard_normal((n, 12))


def _correlated(rng: np.random.Generator, n: int) -> np.ndarray:
    mixing = rng.standard_normal((48, 48)) / np.arange(1, 49)[:, None]
    return rng.standard_normal((n, 48)) @ mixing


def _skewed(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.lognormal(size=(n, 2))


def _isotropic(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.standard_normal((n, 128))


SYNTHETIC: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "log-normal": _skewed,
    "heavy tails": _heavy_tails,
    "outliers": _outliers,
    "clusters": _clusters,
    "correlated": _correlated,
    "isotropic": _isotropic,
}
