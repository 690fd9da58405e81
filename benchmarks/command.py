"""The whole `featurize` command, from a CSV or a Parquet file, beside Dask with RBFSampler."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import zarr

from benchmarks.datasets import DATA
from benchmarks.measure import parser, print_table, scratch

DIM, COLUMNS = 32, 256
FLOORS = {"normal": 3, "none": 3}
HEADER = "Input", "Peer, s", "Default options, s", "× peer", "--effort none, s", "× peer"
# pip leaves the peer's bytecode ready. A clone has ours once it may write it.
AS_INSTALLED = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
# What the Dask documentation leads to. to_zarr needs chunks of known and equal lengths.
PEER = f"""
import sys
import dask.dataframe as dd
import numpy as np
from sklearn.kernel_approximation import RBFSampler

path, store = sys.argv[1:]
frame = dd.read_csv(path, dtype="float32") if path.endswith(".csv") else dd.read_parquet(path)
X = frame.to_dask_array(lengths=True)
sampler = RBFSampler(gamma={1 / (4 * DIM)}, n_components={COLUMNS}, random_state=0)
sampler.fit(np.zeros((1, {DIM}), "float32"))
X = X.rechunk((65536, {DIM}))
X.map_blocks(sampler.transform, chunks=(X.chunks[0], {COLUMNS}), dtype="float32").to_zarr(store)
"""
# The same from a raw table: calendar columns, one-hot text, and filled, scaled numbers.
RAW_PEER = f"""
import sys
import dask.array as da
import pandas as pd
from sklearn.compose import ColumnTransformer, make_column_selector as of_type
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import RBFSampler
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

path, store = sys.argv[1:]
frame = pd.read_parquet(path).drop(columns="target")
for name in frame.select_dtypes(["datetime", "datetimetz"]):
    times = frame.pop(name).dt
    for part in "dayofyear", "weekday", "hour":
        frame[name + part] = getattr(times, part)
numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
text = OneHotEncoder(max_categories=32, sparse_output=False, dtype="float32")
kinds = [("numbers", numbers, of_type(dtype_include="number"))]
X = ColumnTransformer(kinds, remainder=text).fit_transform(frame).astype("float32")
sampler = RBFSampler(gamma="scale", n_components={COLUMNS}, random_state=0).fit(X)
X = da.from_array(X, (65536, -1), name=False)
X.map_blocks(sampler.transform, chunks=(X.chunks[0], {COLUMNS}), dtype="float32").to_zarr(store)
"""


def write_inputs(folder, n_rows):
    X = np.random.default_rng(0).standard_normal((DIM, n_rows)).round(5)
    names = [f"c{i}" for i in range(DIM)]
    pyarrow.csv.write_csv(pa.table(list(X), names), folder / "rows.csv")
    pyarrow.parquet.write_table(pa.table(list(X.astype("float32")), names), folder / "rows.parquet")
    return {"CSV": folder / "rows.csv", "Parquet": folder / "rows.parquet"}


def write_raw_table(folder, n_rows):
    """The flights of New York, repeated to as many rows as the other inputs have."""
    table = pyarrow.parquet.read_table(DATA / "tables/nyc_flights.parquet")
    pyarrow.parquet.write_table(table.take(np.arange(n_rows) % len(table)), folder / "raw.parquet")
    return folder / "raw.parquet"


def seconds(command, store, array, n_rows):
    """Of one whole process, which must have stored every row."""
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL, env=AS_INSTALLED)
    taken = time.perf_counter() - start
    features = zarr.open_array(store / array, mode="r")
    assert (features.shape, features.dtype) == ((n_rows, COLUMNS), "float32")
    assert 0.5 < (features[-1] ** 2).sum() < 2
    shutil.rmtree(store)
    return taken


def measure(name, path, n_rows, rounds, peer=PEER, options=()):
    store = path.with_name("features.zarr")
    ours = [sys.executable, "-m", "srff_dask", "featurize", path, store, "--no-progress"]
    ours += ["--n-features", COLUMNS, "--dtype", "float32", *options]
    runs = {
        "peer": ([sys.executable, "-c", peer, path, store], ""),
        "normal": (ours, "features"),
        "none": ([*ours, "--effort", "none"], "features"),
    }
    best = dict.fromkeys(runs, np.inf)
    # The best of several rounds leaves out compiling, which the first run after an install does.
    for who, (command, array) in [*runs.items()] * rounds:
        best[who] = min(best[who], seconds(command, store, array, n_rows))
    row = [f"{name}, {path.stat().st_size / 1e6:.0f} MB", f"{best['peer']:.2f}"]
    for effort, floor in FLOORS.items():
        row += [f"{best[effort]:.2f}", f"{best['peer'] / best[effort]:.1f}×"]
        row[-1] += "" if options else f" (floor {floor}×)"
    return row


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    n_rows, rounds = (500, 1) if quick else (500_000, 3)
    print(f"{n_rows:,} rows of {DIM} columns to {COLUMNS} float32 features, whole processes.")
    with scratch() as folder:
        inputs = write_inputs(folder, n_rows)
        rows = [measure(*item, n_rows, rounds) for item in inputs.items()]
        if not quick:
            path, options = write_raw_table(folder, n_rows), ("--prepare", "--drop", "target")
            rows.append(measure("nyc_flights, --prepare", path, n_rows, rounds, RAW_PEER, options))
        print_table(HEADER, rows)
