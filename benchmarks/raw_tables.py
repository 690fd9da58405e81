"""`fit_model` with no options on raw tables, beside LightGBM, CatBoost and an earlier release.

Each peer runs in its own process, and the boosted trees in their own environment. Times are CPU
seconds of the fit. The score is the log loss, or the RMSE over the test targets' deviation.
"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy

import srff_dask as srff
from benchmarks.boosted_trees import LEVELS
from benchmarks.datasets import DATA, raw_table
from benchmarks.measure import parser, print_table, scratch

TREES = Path(__file__).with_name("boosted_trees.py")
# The release took neither dates nor thousands of categories.
RELEASE = """
import sys, time, numpy as np, pandas as pd, srff_dask as srff
train, test = map(pd.read_parquet, sys.argv[1:3])
for name, column in list(train.items()):
    for table in train, test:
        if column.dtype.kind == "M":
            table[name] = table[name].astype("int64") / 1e9
        elif column.dtype.kind == "O" and column.nunique() > 1000:
            del table[name]
srff.fit_model(train[:500], "target", 16, learn="nodes", effort="quick")
start = time.process_time()
model = srff.fit_model(train, "target")
print(time.process_time() - start)
np.save(sys.argv[3], model.predict(test) if model.classes is None else model.predict_proba(test))
"""


def score(predicted: np.ndarray, train: pd.DataFrame, test: pd.DataFrame) -> float:
    y = test["target"].to_numpy()
    if predicted.ndim == 1:
        return float(np.sqrt(np.mean((predicted - y) ** 2)) / y.std())
    given = predicted[np.arange(len(y)), np.searchsorted(np.unique(train["target"]), y)]
    return float(-np.log(given.clip(1e-15)).mean())


def our_score(
    train: pd.DataFrame, test: pd.DataFrame, **options
) -> tuple[float, float, srff.Model]:
    start = time.process_time()
    model = srff.fit_model(train, "target", **options)
    seconds = time.process_time() - start
    predicted = model.predict(test) if model.classes is None else model.predict_proba(test)
    return score(predicted, train, test), seconds, model


def apart(command: list, train, test, *more: str, source: str = "") -> tuple[np.ndarray, float]:
    with scratch() as folder:
        paths = [folder / name for name in ("train.parquet", "test.parquet", "out.npy")]
        train.to_parquet(paths[0])
        test.to_parquet(paths[1])
        settings = os.environ | {"PYTHONPATH": source, "PYTHONWARNINGS": "ignore"}
        seconds = subprocess.check_output([*command, *paths, *more], env=settings, cwd=folder)
        return np.load(paths[2]), float(seconds)


def pinball(quantiles: np.ndarray, y: np.ndarray) -> float:
    misses = y[:, None] - quantiles
    return float(np.mean(misses * (np.array(LEVELS) - (misses < 0))))


def errors(options, intervals: list) -> Iterator[list]:
    peers = {
        name: [options.peers, TREES, name] for name in ("lightgbm", "catboost") if options.peers
    }
    peers |= {"release": [sys.executable, "-c", RELEASE]} if options.release else {}
    found = []
    for name in options.tables:
        train, test = raw_table(name, 600 if options.quick else None)
        ours, seconds, model = our_score(
            train, test, **({"effort": "none"} if options.quick else {})
        )
        found.append([(ours, seconds)])
        for peer, command in peers.items():
            predicted, seconds = apart(
                command, train, test, source=options.release * (peer == "release")
            )
            found[-1].append((score(predicted, train, test), seconds))
        if model.classes is None:
            intervals.append(interval_row(name, model, train, test, peers.get("lightgbm")))
        yield [Path(name).stem, *(f"{error:.3f} ({seconds:.1f} s)" for error, seconds in found[-1])]
    scores, times = np.transpose(found)
    ratios = scores / scores[1 if options.peers else 0]
    yield ["Over LightGBM: geometric mean", *(f"{r:.3f}" for r in np.exp(np.log(ratios).mean(1)))]
    yield ["Over LightGBM: worst", *(f"{r:.3f}" for r in ratios.max(axis=1))]
    yield ["Median CPU seconds", *(f"{t:.1f}" for t in np.median(times, axis=1))]


def interval_row(name: str, model: srff.Model, train, test, lightgbm: list | None) -> list:
    y, quantiles = test["target"].to_numpy(), model.predict_quantiles(test, LEVELS)
    is_within = (quantiles[:, 0] <= y) & (y <= quantiles[:, 2])
    fifths = np.array_split(is_within[np.argsort(model.predict(test))], 5)
    theirs = lightgbm and pinball(apart(lightgbm, train, test, "quantiles")[0], y)
    ratio = f"{pinball(quantiles, y) / theirs:.2f}" if theirs else "–"
    return [Path(name).stem, ", ".join(f"{part.mean():.2f}" for part in fifths), ratio]


def counts(options) -> Iterator[list]:
    """Hourly rentals as they are, and thinned by a random exposure."""
    train, test = raw_table("bike_hourly", 600 if options.quick else None)
    rng = np.random.default_rng(0)
    for name, least, most in (
        ("bike_hourly", 1, 1),
        ("the same, at exposures under 0.02", 0.002, 0.02),
    ):
        parts = [
            part.assign(exposure=rng.uniform(least, most, len(part))) for part in (train, test)
        ]
        old, new = (
            p.assign(target=rng.binomial(p["target"].astype(int), p["exposure"])) for p in parts
        )
        effort = "none" if options.quick else "normal"
        means = [
            srff.fit_model(
                old, "target", task="counts", exposure="exposure", effort=effort
            ).predict(new)
        ]
        means += (
            [apart([options.peers, TREES, "lightgbm"], old, new, "counts")[0]]
            if options.peers
            else []
        )
        y = new["target"].to_numpy()
        yield [name, *(f"{2 * np.mean(xlogy(y, y / mean) - y + mean):.3f}" for mean in means)]


def main() -> None:
    arguments = parser(__doc__)
    everything = sorted(path.stem for path in (DATA / "tables").glob("*.parquet"))
    arguments.add_argument("tables", nargs="*", default=everything, help="names, or Parquet files")
    arguments.add_argument("--peers", metavar="PYTHON", help="one that has LightGBM and CatBoost")
    arguments.add_argument("--release", metavar="FOLDER", default="", help="an earlier checkout")
    options = arguments.parse_args()
    options.tables = options.tables[: 1 if options.quick else None] or ["abalone"]
    warnings.simplefilter("ignore", srff.SrffWarning)
    for name in ("abalone", "hpc_jobs")[: 2 * (not options.quick)]:  # loads the compiled loops
        srff.fit_model(raw_table(name, 700)[0], "target", 16, learn="nodes", effort="quick")
    names = ["fit_model", *["LightGBM", "CatBoost"] * bool(options.peers)]
    intervals: list = []
    print_table(
        ["Table", *names, *["The release"] * bool(options.release)], errors(options, intervals)
    )
    print_table(("Table", "Cover of 90% in each fifth", "Pinball over LightGBM's"), intervals)
    if "bike_hourly" in options.tables or options.quick:
        print_table(("Poisson deviance", *names[:2]), counts(options))


if __name__ == "__main__":
    main()
