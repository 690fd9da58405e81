"""X, y and sample_weight: checked by scikit-learn if in memory, and left unread if not."""

import numbers
from typing import Any

import dask
import dask.array as da
import numpy as np
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from srff_dask.blocks import Block, is_instance
from srff_dask.errors import SrffError
from srff_dask.inputs.containers.arrays import as_rows
from srff_dask.inputs.rows import Rows


def _is_lazy(values: Any) -> bool:
    is_stored = is_instance(values, "zarr", "Array") or is_instance(values, "h5py", "Dataset")
    return is_stored or dask.is_dask_collection(values)


def checked_input(estimator: Any, X: Any, fitting: bool) -> Rows | Block:
    """Rows if X is lazy or on disk, else an array. Notes or checks its width and column names."""
    if not _is_lazy(X):
        return validate_data(estimator, X, accept_sparse="csr", reset=fitting)
    rows = as_rows(X, known_sizes=fitting)
    header: Any = np.zeros((1, rows.n_columns))
    if rows.columns:
        import pandas as pd

        header = pd.DataFrame(header, columns=list(rows.columns))
    validate_data(estimator, header, reset=fitting)
    return rows


def checked_targets(y: Any, n_rows: int) -> tuple[da.Array, bool]:
    """The targets with one column each, and whether y was 1-D."""
    _require(y)
    if _is_lazy(y):
        y = _dask_array(y)
    else:
        y = check_array(y, ensure_2d=False, dtype=[np.float64, np.float32], input_name="y")
    return _columns("y", y, n_rows), y.ndim == 1


def checked_labels(y: Any, n_rows: int) -> tuple[da.Array, np.ndarray]:
    """A column with the position of each label among the classes, and the sorted classes."""
    _require(y)
    if not _is_lazy(y):
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        classes = _distinct_labels(y)
        return _columns("y", np.searchsorted(classes, y), n_rows), classes
    y = _dask_array(y)
    if y.shape[1:] not in ((), (1,)):
        raise SrffError(f"y must hold one label a row; got shape {y.shape}")
    y = y.ravel()
    found = dask.compute(*map(dask.delayed(_distinct_labels), y.to_delayed()))
    classes = np.unique(np.concatenate([labels for labels in found if labels.size]))
    return _columns("y", y.map_blocks(classes.searchsorted, meta=np.empty(0, int)), n_rows), classes


def checked_weights(weights: Any, n_rows: int) -> da.Array | None:
    """A column of weights. Their values are checked as they are read."""
    if weights is None:
        return None
    if isinstance(weights, numbers.Real):
        weights = da.full(n_rows, float(weights))
    weights = _dask_array(weights) if _is_lazy(weights) else np.asarray(weights, np.float64)
    if weights.ndim != 1:
        raise SrffError(f"sample_weight must be 1-D; got shape {weights.shape}")
    return _columns("sample_weight", weights, n_rows)


def _require(y: Any) -> None:
    if y is None:
        raise SrffError("fit requires y to be passed, but the target y is None")


def _distinct_labels(labels: np.ndarray) -> np.ndarray:
    try:
        classes = np.unique(labels)
    except TypeError:
        raise SrffError("y has missing labels, or mixes text and numbers; clean it") from None
    if classes.size:
        # Twice over, since scikit-learn takes labels that never repeat for a regression target.
        check_classification_targets(np.tile(classes, 2))
    return classes


def _dask_array(values: Any) -> da.Array:
    if is_instance(values, "dask.dataframe", "DataFrame"):
        return as_rows(values).array
    if is_instance(values, "dask.dataframe", "Series"):
        values = values.map_partitions(np.asarray, meta=np.asarray(values._meta))
    array = da.asarray(values)
    # The copy is needed because compute_chunk_sizes works in place.
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _columns(name: str, values: Any, n_rows: int) -> da.Array:
    if values.ndim not in (1, 2) or values.shape[0] != n_rows:
        raise SrffError(f"{name} has shape {values.shape}, but X has {n_rows} rows; match them")
    return as_rows(values[:, None] if values.ndim == 1 else values).array
