"""What a night costs as a store grows: whole processes of the command, in CPU time and memory."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import srff_dask as srff
from benchmarks.measure import parser, print_table, process_costs, scratch

N_COLUMNS, N_FEATURES, REPEATS = 16, 64, 3


def write_days(folder: Path, days: range, n_rows: int) -> None:
    for day in days:
        values = np.random.default_rng(day).standard_normal((N_COLUMNS, n_rows), np.float32)
        columns = {f"x{i}": column for i, column in enumerate(values)}
        (folder / "days").mkdir(parents=True, exist_ok=True)
        table = pa.table(columns | {"id": day * n_rows + np.arange(n_rows)})
        pq.write_table(table, folder / f"days/{day:05}.parquet")


def run(folder: Path, *options: str) -> np.ndarray:
    """Return the CPU seconds, the wall seconds and the peak megabytes of one run."""
    command = "-m", "srff_dask", "featurize", folder / "days", folder / "z", "--no-progress"
    return np.array(process_costs(*command, *options))


def build(folder: Path, n_days: int, n_rows: int, *options: str) -> np.ndarray:
    write_days(folder, range(n_days), n_rows)
    srff.make_rule(N_COLUMNS, N_FEATURES, sigma=4.0).save(folder / "rule.npz")
    return run(folder, f"--rule={folder / 'rule.npz'}", "--keep=id", *options)


def night(folder: Path, number: int, n_rows: int, *options: str) -> float:
    """Return the CPU seconds of adding one day: the least of this night and the next two."""
    build(folder, number - 1, n_rows, *options)
    seconds = []
    for day in range(number - 1, number - 1 + REPEATS):
        write_days(folder, range(day, day + 1), n_rows)
        seconds.append(run(folder)[0])
    shutil.rmtree(folder)
    return min(seconds)


def rows(folder: Path, quick: bool) -> Iterator[tuple[str, str, str]]:
    late, n_rows, many = (5, 100, 30) if quick else (200, 10_000, 10_000)
    for kind, options in ("partitioned", ["--partitioned"]), ("plain", []):
        second, last = (night(folder / "nights", n, n_rows, *options) for n in (2, late))
        result = f"{last / second:.2f}× ({last:.2f} s over {second:.2f} s)"
        yield f"CPU of night {late} over night 2, {kind}", result, "1.25×" if options else ""
    costs = {}
    for count in 10, many:
        first = build(folder / str(count), count, 10, "--partitioned")
        costs[count] = first, np.min([run(folder / str(count)) for _ in range(REPEATS)], axis=0)
    (_, few), (first, idle) = costs.values()
    result = f"{first[1]:.0f} s, {first[2]:.0f} MB ({costs[10][0][2]:.0f} MB for 10)"
    yield f"The first run on {many:,} files of ten rows", result, ""
    for position, (what, unit, target) in enumerate(
        [("CPU", "s", "3×"), ("time", "s", "3×"), ("memory", "MB", "flat")]
    ):
        large, small = idle[position], few[position]
        result = f"{large / small:.2f}× ({large:.3g} {unit} over {small:.3g} {unit})"
        yield f"Nothing to do with {many:,} partitions over ten, {what}", result, target


if __name__ == "__main__":
    is_quick = parser(__doc__).parse_args().quick
    with scratch() as scratch_folder:
        print_table(["Work", "Measured", "Target"], rows(scratch_folder, is_quick))
