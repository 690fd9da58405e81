"""The main job's public face: `featurize`, and `plan` for what it would do."""

from collections.abc import Mapping
from typing import Any

import dask.array as da

from srff_dask.dataset.rows import Rows, as_rows
from srff_dask.errors import SrffError
from srff_dask.io.blocks import feature_dtype
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import Plan
from srff_dask.jobs.resuming import rows_keeping
from srff_dask.jobs.writing import StoreRequest, plan_request, write_store
from srff_dask.rules.construction import make_rule
from srff_dask.rules.lazy import lazy_features
from srff_dask.rules.rule import Rule, check_rule, encoding_of, warn_if_far
from srff_dask.store.reading import open_features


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
) -> da.Array:
    """The features of every row of X: lazy, or written to a store and read back lazily.

    Run again on the same store, it writes only what is missing and appends new rows.

    Args:
        X: shape (n, d), in any chunking.
        rule: from `make_rule`, `fit_rule` or `load_rule`.
        store: a path or URL for the zarr store. Without one, nothing is computed.
        n_features, sigma, gamma, method, radial_nodes, seed, kernel, nu: for `make_rule`, in place
            of `rule`.
        dtype: float16, float32 or float64; by default float64 for float64 input, else float32.
            float16 features are computed in float32.
        overwrite: replace an existing feature store. Other files are never replaced.
        progress: report on standard error; by default only on a terminal.
        storage_options: for fsspec, when `store` is a URL.
        chunk_rows: the rows in a stored chunk; by default about 8 MB of them.
        compress: store the chunks with zstd, which saves about a tenth and is much slower.
        keep: columns of X to copy into the store, row for row, for `open_kept` and `batches`.

    >>> import numpy as np
    >>> featurize(np.zeros((10, 3)), sigma=2.0, n_features=64).shape
    (10, 64)
    """
    recipe = {"n_features": n_features, "sigma": sigma, "gamma": gamma, "method": method}
    recipe |= {"radial_nodes": radial_nodes, "seed": seed, "kernel": kernel, "nu": nu}
    place = None if store is None else Location.parse(store, storage_options)
    rows, rule = _rows_and_rule(X, rule, recipe, keep, place, overwrite)
    if place is None:
        return lazy_features(rows, rule, feature_dtype(rows.array.dtype, dtype))
    if rows.in_memory is not None:
        warn_if_far(rule, rows.in_memory, rows.columns)
    write_store(StoreRequest(rows, rule, place, dtype, overwrite, chunk_rows, compress, progress))
    return open_features(place)


def plan(
    X: Any,
    rule: Rule,
    store: Any = None,
    *,
    dtype: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
    compress: bool | None = None,
    keep: Any = None,
) -> Plan:
    """What `featurize` would do with these arguments. It writes nothing and compares no row."""
    check_rule(rule)
    place = None if store is None else Location.parse(store, storage_options)
    rows = rows_keeping(X, rule, keep, None if overwrite else place)
    return plan_request(StoreRequest(rows, rule, place, dtype, overwrite, chunk_rows, compress))


def _rows_and_rule(
    X: Any,
    rule: Rule | None,
    recipe: dict[str, Any],
    keep: Any,
    place: Location | None,
    overwrite: bool,
) -> tuple[Rows, Rule]:
    given = {name: value for name, value in recipe.items() if value is not None}
    if rule is None and "n_features" not in given:
        raise SrffError("give a rule, or n_features and sigma to make one")
    if rule is not None:
        check_rule(rule)
        if given:
            raise SrffError(f"the rule already sets {', '.join(given)}; give one or the other")
    if place is not None:
        rows = rows_keeping(X, rule, keep, None if overwrite else place)
    elif keep is None:
        rows = as_rows(X, encoding=encoding_of(rule) if rule else None, known_sizes=False)
    else:
        raise SrffError("keep copies columns into a store; give a store, or use batches")
    return rows, rule or make_rule(rows.n_columns, **given)
