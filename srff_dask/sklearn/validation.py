"""scikit-learn's conventions for X and y, on top of the door that every input takes."""

import numbers
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
import numpy as np
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from srff_dask.blocks import as_array, is_instance
from srff_dask.errors import SrffError
from srff_dask.fitting.examples import Examples, read_examples
from srff_dask.inputs.door import as_rows, as_table, is_lazy
from srff_dask.inputs.table import Table
from srff_dask.rule import Rule, encoding_of
from srff_dask.tables.cells import is_pandas
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import TEXT


def checked_input(estimator: Any, X: Any, fitting: bool, *, encodes: bool = False) -> Table:
    """X as a table. Notes or checks its width and column names, as scikit-learn does.

    An estimator that `encodes` takes gaps and text, and so does one whose rule has an encoding.
    """
    encoding = given_encoding(estimator)
    encodes = encodes or not (encoding is None or encoding.is_plain)
    if _is_bare(X) and not (encodes and _holds_text(X)):
        finite = "allow-nan" if encodes else True
        options = {"accept_sparse": "csr", "reset": fitting, "ensure_all_finite": finite}
        return as_table(validate_data(estimator, X, **options))
    table = as_table(X, may_compute=fitting)
    if is_pandas(X) and not encodes:
        table = _with_numerals_read(X, table)
    validate_data(estimator, _stand_in(X, table), reset=fitting, skip_check_array=True)
    return table


def given_encoding(estimator: Any) -> Encoding | None:
    rule = getattr(estimator, "rule", None)
    return encoding_of(rule) if isinstance(rule, Rule) else None


def _is_bare(values: Any) -> bool:
    """Whether scikit-learn's conversion loses nothing: there is no label, mask or laziness."""
    if is_lazy(values) or any(hasattr(values, name) for name in ("columns", "coords", "to_frame")):
        return False
    if is_instance(values, "sparse", "SparseArray") or is_instance(values, "netCDF4", "Variable"):
        return False
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "V":  # named fields, or bfloat16
        return False
    rows = values if isinstance(values, list | tuple) else [values]
    return not any(map(np.ma.isMaskedArray, rows))


def _holds_text(X: Any) -> bool:
    values = as_array(X)
    is_objects = values.ndim == 2 and values.dtype.kind in "OUST"
    return is_objects and any(isinstance(cell, str) for cell in values.flat)


def _with_numerals_read(frame: Any, table: Table) -> Table:
    """scikit-learn takes categories that are numbers, and numbers held as text, for numbers."""
    if texts := [position for position, kind in enumerate(table.kinds) if kind.what == TEXT]:
        frame = frame.copy(deep=False)
        for position in texts:
            with suppress(TypeError, ValueError):
                frame.isetitem(position, frame.iloc[:, position].astype(np.float64))
        return as_table(frame)
    return table


def _stand_in(X: Any, table: Table) -> Any:
    """What shows scikit-learn the width, and the labels if all are text. The door checks others."""
    row = np.zeros((1, table.width))
    is_xarray = is_instance(X, "xarray", "DataArray")
    if is_xarray or hasattr(X, "iloc"):
        labels = X.get_index(X.dims[1]) if is_xarray else X.columns
        if not all(isinstance(label, str) for label in labels):
            return row
    if table.names is None:
        return row
    try:
        import pandas as pd
    except ImportError:
        return X
    return pd.DataFrame(row, columns=list(table.names))


def checked_examples(
    estimator: Any, X: Table, y: Any, sample_weight: Any, task: str, **encode: Any
) -> Examples:
    """`read_examples`, after scikit-learn's checks of y. `encode`: `missing`, `categorical`."""
    if y is not None and _is_bare(y):
        if task == "regression":
            y = check_array(y, ensure_2d=False, dtype=[np.float64, np.float32], input_name="y")
        else:
            y = check_array(y, accept_sparse="csr", ensure_2d=False, dtype=None, input_name="y")
    elif is_instance(y, "pandas", "Series") and task == "regression" and y.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            y = y.astype(np.float64)
    encoding = given_encoding(estimator)
    examples = read_examples(X, y, sample_weight, task=task, encoding=encoding, **encode)
    examples.rows.check_values_in_memory()
    if examples.classes is not None:
        if examples.targets.shape[1] == 1 and not examples.is_flat:
            column_or_1d(examples.classes[:, None], warn=True)
        # Twice over, since scikit-learn takes labels that never repeat for a regression target.
        check_classification_targets(np.tile(examples.classes, 2))
    return examples


def checked_targets(y: Any, n_rows: int) -> tuple[da.Array, bool]:
    """The targets with one column each, and whether y was 1-D."""
    _require(y)
    if is_lazy(y):
        y = _dask_array(y)
    else:
        y = check_array(y, ensure_2d=False, dtype=[np.float64, np.float32], input_name="y")
    return _columns("y", y, n_rows), y.ndim == 1


def checked_labels(y: Any, n_rows: int) -> tuple[da.Array, np.ndarray]:
    """A column with the position of each label among the classes, and the sorted classes."""
    _require(y)
    if not is_lazy(y):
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
    weights = _dask_array(weights) if is_lazy(weights) else np.asarray(weights, np.float64)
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
