"""Independent references and scaffolding that many tests share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.measure import local_cluster as local_cluster

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("SRFF_SHARED", ROOT.parent / "shared"))
COMMAND = [sys.executable, "-m", "srff_dask"]


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project; point SRFF_SHARED at its folder")
    return path


def paper_data(name):
    """One of the paper's data sets, scaled as its authors scale it."""
    X = np.load(shared_file(f"data/{name}.npz"))["X"].astype(np.float64)
    if name == "powerplant":
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X / X.max()


def normal_rows(n_rows, dim, seed=0, dtype=np.float64):
    return np.random.default_rng(seed).standard_normal((n_rows, dim)).astype(dtype)


def dense_kernel(X, sigma):
    X = np.asarray(X, dtype=np.float64)
    return np.exp(-cdist(X, X, "sqeuclidean") / (2 * sigma**2))


def dense_features(X, rule):
    if rule.curves is not None:
        return curved_features(X, rule)
    """The definition of the features, in plain float64 NumPy."""
    phases = (np.asarray(X, dtype=np.float64) / rule.scale / rule.sigma) @ rule.nodes.T
    return np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(np.sqrt(abs(rule.weights)), 2)


def curved_features(X, rule):
    """For columns of numbers with no gaps, by NumPy's own interpolation."""
    curves, terms, phases = rule.curves, rule.curves.terms, []
    for table, nodes in zip(curves.tables, np.split(rule.nodes, curves.groups[1:-1]), strict=True):
        points = [
            np.interp(X[:, source], terms.knots[first : end - 2], heights[first : end - 2])
            for source, first, end in zip(terms.sources, terms.edges, terms.edges[1:], strict=False)
            for heights in table.T
        ]
        phases.append(np.column_stack(points) @ nodes.T)
    phases = np.hstack(phases)
    return np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(np.sqrt(rule.weights), 2)


def dense_relative_error(X, rule):
    K, Z = dense_kernel(X / rule.scale, rule.sigma), dense_features(X, rule)
    return np.linalg.norm(K - (Z * rule.signs) @ Z.T) / np.linalg.norm(K)


def wait_until(condition, seconds=120):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def run_command(*arguments, **options):
    """Run the real command line in a process of its own."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def invoke(*arguments):
    """Run a command in this process with --json: its exit status, its object and its stderr."""
    import json

    from click.testing import CliRunner

    from srff_dask.cli import main

    result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    return result.exit_code, json.loads(result.stdout), result.stderr


def contents(folder):
    """Every file below the folder, by relative path."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def stamps(folder):
    """What changes whenever anything below the folder is written, even with the same bytes."""
    paths = [Path(folder), *Path(folder).rglob("*")]
    return {
        path.relative_to(folder).as_posix(): (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in paths
    }


def chunks_rewritten(before, folder):
    """The indices of the feature chunks written since `before = stamps(folder)`."""
    changed = (key.split("/") for key, stamp in stamps(folder).items() if before.get(key) != stamp)
    return sorted(int(key[2]) for key in changed if key[0] == "features" and len(key) == 4)


def plain_features(store, **options):
    """The stored features as zarr reads them without this package."""
    import zarr

    return zarr.open_group(str(store), mode="r", **options)["features"][:]
