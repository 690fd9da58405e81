"""This module provides `featurize`, the main job, and `plan`, which says what it would do."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da

from srff_dask.dataset.rows import as_rows, open_dataset
from srff_dask.errors import SrffError
from srff_dask.io.blocks import feature_dtype
from srff_dask.io.input import Input, as_input
from srff_dask.io.locations import Location
from srff_dask.jobs.partitioned import plan_partitioned, write_partitioned
from srff_dask.jobs.plain import plan_plain, write_plain
from srff_dask.jobs.planning import Plan
from srff_dask.jobs.request import JobRequest
from srff_dask.jobs.writing import JobReport
from srff_dask.rules.construction import make_rule
from srff_dask.rules.lazy import lazy_features
from srff_dask.rules.rule import Rule, check_rule, encoding_of
from srff_dask.store.reading import open_features

# These arguments of `featurize` are passed on to `make_rule`.
_RECIPE = "n_features", "sigma", "gamma", "method", "radial_nodes", "seed", "kernel", "nu"


def featurize(
    X: Any,
    rule: Rule | None = None,
    store: Any = None,
    *,
    n_features: int | None = None,
    sigma: float | None = None,
    gamma: float | None = None,
    method: str | None = None,
    radial_nodes: int | None = None,
    seed: int | None = None,
    kernel: str | None = None,
    nu: float | None = None,
    dtype: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
    compress: bool | None = None,
    keep: Any = None,
    partitioned: bool | None = None,
    removed: str | None = None,
) -> da.Array:
    """Return the features of every row of X: lazy, or written to a store and read back lazily.

    Run again on the same store, it writes only what is missing and appends new rows. What the call
    leaves out is then taken from the store, the rule included, and what contradicts it is refused.

    Args:
        X: a table of shape (n, d) in any chunking, or the path or URL of files.
        rule: from `make_rule`, `fit_rule` or `load_rule`.
        store: a path or URL for the zarr store. Without one, nothing is computed.
        n_features, sigma, gamma, method, radial_nodes, seed, kernel, nu: for `make_rule`, in place
            of `rule`.
        dtype: float16, float32 or float64; by default float64 for float64 input, else float32.
            float16 features are computed in float32. A store also takes int8, which keeps a
            feature in one byte, and is read as float32.
        overwrite: replace an existing feature store. Other files are never replaced.
        progress: report on standard error; by default only on a terminal.
        storage_options: for fsspec, when `store` or X is a URL.
        chunk_rows: the rows in a stored chunk; by default about 8 MB of them.
        compress: store the chunks with zstd, which saves about a tenth and is much slower.
        keep: columns of X to copy into the store, row for row, for `open_kept` and `batches`.
        partitioned: give each input file a partition of its own. A later run then adds new files
            wherever they sort, replaces those that have changed, and opens no other.
        removed: "drop" or "keep" the partitions of files that have gone, which are otherwise
            refused.

    >>> import numpy as np
    >>> featurize(np.zeros((10, 3)), sigma=2.0, n_features=64).shape
    (10, 64)
    """
    request = job_request(**locals())
    if request.place is not None:
        write_store(request)
        return open_features(request.place)
    if keep is not None or partitioned or removed:
        what = "keep copies columns into" if keep is not None else "partitions are those of"
        raise SrffError(f"{what} a store; give a store, or use batches")
    rows = as_rows(request.X, encoding=encoding_of(request.rule), known_sizes=False)
    return lazy_features(rows, request.rule, feature_dtype(rows.array.dtype, dtype))


def plan(
    X: Any,
    rule: Rule | None = None,
    store: Any = None,
    *,
    dtype: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
    compress: bool | None = None,
    keep: Any = None,
    partitioned: bool | None = None,
    removed: str | None = None,
) -> Plan:
    """Return what `featurize` would do with these arguments, and write nothing.

    It compares no row of a plain store. Of a partitioned store's input, it opens the files that are
    new or have changed.
    """
    return plan_store(job_request(**locals()))


def job_request(
    X: Any,
    rule: Rule | None,
    store: Any,
    *,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> JobRequest:
    """Return the arguments of `featurize` as a request, with the rule given, made or stored."""
    recipe = {name: value for name in _RECIPE if (value := options.pop(name, None)) is not None}
    place = None if store is None else Location.parse(store, storage_options)
    request = JobRequest(as_input(X, storage_options) or X, place, **options)
    if rule is not None:
        check_rule(rule)
        if recipe:
            raise SrffError(f"the rule already sets {', '.join(recipe)}; give one or the other")
    elif "n_features" in recipe:
        rule = make_rule(_width(request), **recipe)
    elif recipe:
        raise SrffError("give a rule, or n_features and sigma to make one")
    request.take_rule(rule)
    return request


def _width(request: JobRequest) -> int:
    """Return the number of input columns that a new rule must take.

    An input that is not a path may be replaced in the request by its opened rows, so that it is not
    opened twice.
    """
    if request.manifest:
        return int(request.manifest.header.rule_settings["dim"])
    if keep := request.kept_labels:
        return as_rows(open_dataset(request.X, keep=keep).features, known_sizes=False).n_columns
    rows = as_rows(request.X, known_sizes=request.place is not None)
    request.X = request.X if isinstance(request.X, Input) else rows
    return rows.n_columns


def write_store(request: JobRequest) -> JobReport:
    """Carry out the request, and return what was done."""
    start = time.perf_counter()
    done = (write_partitioned if request.partitioned else write_plain)(request)
    return replace(done, seconds=time.perf_counter() - start)


def plan_store(request: JobRequest) -> Plan:
    return (plan_partitioned if request.partitioned else plan_plain)(request)
