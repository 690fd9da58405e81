"""The whole `featurize` command beside Dask with RBFSampler, from raw tables and plain numbers.

Each time is that of a whole process, imports and fitting included. With --release, the kernel
error of each rule is set beside that of the rule which an earlier release fits to the same input.
"""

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

import srff_dask as srff
from benchmarks.datasets import DATA
from benchmarks.measure import parser, print_table, scratch

DIM, COLUMNS = 32, 256
FILE_ROWS = 100_000
# Each case has its input, its rows, the least speed-up and the goal.
CASES = {
    "flights": ("nyc_flights", 4_000_000, 3, 6),
    "numeric": ("cpu_act", 4_000_000, 2.5, 6),
    "few-flights": ("nyc_flights", 500_000, 2, 4),
    "csv": ("rows.csv", 500_000, 3, 5),
    "parquet": ("rows.parquet", 500_000, 3, 5),
}
HEADER = "Input", "Rows", "Peer, s", "Ours, s", "× peer", "At least", "Goal", "Kernel error"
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
# The same from raw tables: calendar columns, one-hot text, and imputed, scaled numbers.
RAW_PEER = f"""
import pathlib, sys
import dask.dataframe as dd
import pyarrow.parquet
from sklearn.compose import ColumnTransformer, make_column_selector as of_type
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import RBFSampler
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

def with_calendar(frame):
    frame = frame.drop(columns="id")
    for name in frame.select_dtypes(["datetime", "datetimetz"]):
        times = frame.pop(name).dt
        for part in "dayofyear", "weekday", "hour":
            frame[name + part] = getattr(times, part)
    return frame

def encoded(frame):
    return columns.transform(with_calendar(frame)).astype("float32")

path, store = sys.argv[1:]
frame = dd.read_parquet(path)
sample = frame.head(16384)
numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
options = dict(max_categories=32, handle_unknown="infrequent_if_exist", dtype="float32")
text = OneHotEncoder(sparse_output=False, **options)
columns = ColumnTransformer([("numbers", numbers, of_type(dtype_include="number"))], remainder=text)
columns.fit(with_calendar(sample))
sampler = RBFSampler(gamma="scale", n_components={COLUMNS}, random_state=0).fit(encoded(sample))
meta = sampler.transform(encoded(sample[:1]))
Z = frame.map_partitions(lambda part: sampler.transform(encoded(part)), meta=meta)
# The files' footers give the lengths, which spares the peer a pass over the features.
files = sorted(pathlib.Path(path).iterdir())
Z._chunks = tuple(pyarrow.parquet.read_metadata(file).num_rows for file in files), ({COLUMNS},)
Z.to_zarr(store)
"""
# This prints the kernel error of the rule that the command fits, on the rows of a Parquet file.
ERROR = """
import sys, pandas as pd, srff_dask as srff
print(srff.kernel_error(pd.read_parquet(sys.argv[2]), srff.load_rule(sys.argv[1])).relative)
"""


def plain_numbers(n_rows, seed):
    X = np.random.default_rng(seed).standard_normal((DIM, n_rows)).round(5)
    return pa.table(list(X), [f"c{i}" for i in range(DIM)])


def drawn_rows(name, n_rows, seed):
    """Return rows drawn from a raw table. In cpu_act, the target's quartile is a text column."""
    table = pyarrow.parquet.read_table(DATA / f"tables/{name}.parquet")
    target, table = table["target"].to_numpy(), table.drop_columns("target")
    if name == "cpu_act":
        quartiles = np.searchsorted(np.quantile(target, [0.25, 0.5, 0.75]), target)
        table = table.append_column("load", [np.array(["top", "high", "low", "idle"])[quartiles]])
    rows = np.random.default_rng(seed).integers(len(table), size=n_rows)
    return table.take(rows).replace_schema_metadata()


def write_input(folder, name, n_rows):
    """Write the input, and return its path and 2,000 other rows like its own."""
    path = folder / name
    if name.startswith("rows."):
        table = plain_numbers(n_rows, 0)
        if name.endswith(".csv"):
            pyarrow.csv.write_csv(table, path)
        else:
            singles = pa.schema([(column, "float32") for column in table.column_names])
            pyarrow.parquet.write_table(table.cast(singles), path)
        return path, plain_numbers(2000, 1)
    path.mkdir()
    for top in range(0, n_rows, FILE_ROWS):
        table = drawn_rows(name, min(FILE_ROWS, n_rows - top), [top, 0])
        table = table.add_column(0, "id", [np.arange(top, top + len(table))])
        pyarrow.parquet.write_table(table, path / f"part-{top // FILE_ROWS:04}.parquet")
    return path, drawn_rows(name, 2000, [0, 1])


def seconds(command, store, array, n_rows, cwd=None):
    """Return the time of one whole process, which must have stored every row."""
    shutil.rmtree(store, ignore_errors=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=AS_INSTALLED, cwd=cwd, **quiet)
    taken = time.perf_counter() - start
    assert not done.returncode, done.stderr
    features = zarr.open_array(store / array, mode="r")
    assert (features.shape, features.dtype) == ((n_rows, COLUMNS), "float32")
    assert 0.5 < (features[-1] ** 2).sum() < 2
    return taken


def measure(case, n_rows, rounds, release):
    name, _, floor, goal = CASES[case]
    with scratch() as folder:
        (path, others), store = write_input(folder, name, n_rows), folder / "features.zarr"
        peer = [sys.executable, "-c", RAW_PEER if path.is_dir() else PEER, path, store]
        ours = [sys.executable, "-m", "srff_dask", "featurize", path, store, "--no-progress"]
        ours += ["--n-features", COLUMNS, "--dtype", "float32"]
        ours += ["--prepare", "--keep", "id"] if path.is_dir() else []
        # The best of several runs leaves out compiling, which the first after an install does.
        theirs = min(seconds(peer, store, "", n_rows) for _ in range(rounds))
        own = min(seconds(ours, store, "features", n_rows) for _ in range(rounds + 1))
        error = srff.kernel_error(others.to_pandas(), srff.load_rule(store)).relative
        shown = f"{error:.4f}"
        if release:
            # `python -m` and `python -c` look for a package in the working directory first.
            seconds(ours, store, "features", n_rows, cwd=release)
            pyarrow.parquet.write_table(others, folder / "others.parquet")
            command = [sys.executable, "-c", ERROR, store, folder / "others.parquet"]
            earlier = float(subprocess.check_output(command, cwd=release))
            shown += f", {error / earlier:.2f}× the release's (at most 1.2×, goal 1×)"
    times = f"{theirs:.2f}", f"{own:.2f}", f"{theirs / own:.1f}×"
    return name, f"{n_rows:,}", *times, f"{floor}×", f"{goal}×", shown


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=[*CASES], default=[*CASES])
    arguments.add_argument("--rows", type=int, help="this many rows in place of each case's own")
    arguments.add_argument("--release", metavar="FOLDER", help="a checkout of an earlier release")
    options = arguments.parse_args()
    cases = ["csv", "parquet"] if options.quick and not DATA.exists() else options.cases
    sizes = {case: options.rows or (500 if options.quick else CASES[case][1]) for case in cases}
    print(f"Whole processes that write {COLUMNS} float32 features.")
    rows = (
        measure(case, n_rows, 1 if options.quick or n_rows > 10**6 else 2, options.release)
        for case, n_rows in sizes.items()
    )
    print_table(HEADER, rows)
