"""This module applies scikit-learn's conventions for X and y, in fitting and in scoring."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from srff_dask.dataset.encoding import fit_encoding
from srff_dask.dataset.examples import Examples, open_supervised, read_examples
from srff_dask.dataset.rows import as_table, is_lazy
from srff_dask.errors import truth_value
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block, as_array, is_instance
from srff_dask.io.cells import TEXT, is_pandas
from srff_dask.io.in_memory import is_variable
from srff_dask.io.input import as_input
from srff_dask.io.source import Source
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.lazy import RowFunction
from srff_dask.rules.rule import Rule, encoding_of


def checked_input(
    estimator: Any,
    X: Any,
    fitting: bool,
    *,
    encodes: bool = False,
    beside: Sequence[Any] = (),
    time: Any = None,
) -> Source:
    """Return X as a table, and note or check its width and column names as scikit-learn does.

    Missing values and text are allowed if `encodes` is set, or if the estimator has `prepare`,
    `types`, or a ready rule that encodes its input. Files are read as the commands read them, and
    after a fit their columns are matched to it by name. `beside` holds the arguments that go with
    X, such as y and the weights. A column that one of them names is read, but is no feature, so
    later rows may lack it. A column that `time` names is read, and stays a feature.
    """
    names = [label for label in beside if isinstance(label, str)]
    if fitting:
        estimator._non_features = names
    is_raw = encodes or truth_value("prepare", getattr(estimator, "prepare", False))
    encoding = given_encoding(estimator)
    encodes = is_raw or bool(getattr(estimator, "types", None))
    encodes = encodes or not (encoding is None or encoding.is_plain)
    if _is_plain_array(X) and not (encodes and _holds_text(X)):
        finite = "allow-nan" if encodes else True
        options = {"accept_sparse": "csr", "reset": fitting, "ensure_all_finite": finite}
        return as_table(validate_data(estimator, X, **options))
    if as_input(X) is None:
        table = as_table(X, may_compute=fitting)
    else:
        also, stated = [*names, time] if isinstance(time, str) else names, stated_by(estimator)
        if not fitting:
            space = getattr(estimator, "_space", None)
            encoding = (space and space.encoding) or encoding_of(estimator.rule_)
        table = as_table(
            X, encoding, also=also, raw=is_raw, as_text=stated.texts, na_values=stated.na_values
        )
        if not fitting:
            return table
    if is_pandas(X) and not encodes:
        table = _with_numerals_read(X, table)
    row = _stand_in_row(X, table, [*names, *getattr(estimator, "_non_features", ())])
    validate_data(estimator, row, reset=fitting, skip_check_array=True)
    return table


def stated_by(estimator: Any) -> Stated:
    return Stated(estimator.types, estimator.na_values, estimator.timezone)


def given_encoding(estimator: Any) -> Encoding | None:
    """Return the encoding of the estimator's ready `rule`, or None if it was given none."""
    rule = getattr(estimator, "rule", None)
    return encoding_of(rule) if isinstance(rule, Rule) else None


def _is_plain_array(values: Any) -> bool:
    """Return whether scikit-learn's conversion would lose no label, mask or laziness."""
    if (
        is_lazy(values)
        or type(values) is dict
        or any(hasattr(type(values), name) for name in ("columns", "coords", "to_frame"))
    ):
        return False
    if is_instance(values, "sparse", "SparseArray") or is_instance(values, "netCDF4", "Variable"):
        return False
    if is_variable(values) or (hasattr(values, "type") and hasattr(values.type, "value_field")):
        return False  # It is packed, or an Arrow array of vectors.
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "V":  # It has named fields, or is bfloat16.
        return False
    rows = values if isinstance(values, list | tuple) else [values]
    if rows and (isinstance(rows[0], dict) or is_instance(rows[0], "pandas", "Series")):
        return not isinstance(values, list | tuple)
    return not any(map(np.ma.isMaskedArray, rows))


def _holds_text(X: Any) -> bool:
    values = as_array(X)
    is_objects = values.ndim == 2 and values.dtype.kind in "OUST"
    return is_objects and any(isinstance(cell, str) for cell in values.flat)


def _with_numerals_read(frame: Any, table: Source) -> Source:
    """Return the frame with numeric text and categories as numbers, as scikit-learn has them."""
    if texts := [position for position, kind in enumerate(table.kinds) if kind.what == TEXT]:
        frame = frame.copy(deep=False)
        for position in texts:
            with suppress(TypeError, ValueError):
                frame.isetitem(position, frame.iloc[:, position].astype(np.float64))
        return as_table(frame)
    return table


def _stand_in_row(X: Any, table: Source, non_features: Sequence[str]) -> Any:
    """Return one row of zeros that shows scikit-learn the width, and the labels if all are text."""
    names = [name for name in table.names or () if name not in non_features]
    row = np.zeros((1, table.width if table.names is None else len(names)))
    is_xarray = is_instance(X, "xarray", "DataArray")
    if is_xarray or (hasattr(X, "iloc") and X.ndim == 2):
        labels = X.get_index(X.dims[1]) if is_xarray else X.columns
        if not all(isinstance(label, str) for label in labels):
            return row
    if table.names is None:
        return row
    try:
        import pandas as pd
    except ImportError:
        return X
    return pd.DataFrame(row, columns=names)


def checked_examples(estimator: Any, X: Source, y: Any, sample_weight: Any, task: str) -> Examples:
    """Return the examples, after scikit-learn's checks of y."""
    y, encoding = checked_target(y, task), given_encoding(estimator)
    if encoding is None and ((stated := stated_by(estimator)).settings or estimator.prepare):
        features = open_supervised(X, y, task, sample_weight=sample_weight).data.features
        encoding = fit_encoding(features, None, None, estimator.prepare, stated)[0]
    examples = read_examples(X, y, sample_weight, task=task, encoding=encoding)
    examples.rows.check_values_in_memory()
    check_labels(examples)
    return examples


def checked_target(y: Any, task: str) -> Any:
    """Return y after scikit-learn's `check_array`, or as it is if that would lose anything."""
    if y is None or not _is_plain_array(y):
        return y
    if task == "regression":
        return check_array(y, ensure_2d=False, dtype=[np.float64, np.float32], input_name="y")
    return check_array(y, accept_sparse="csr", ensure_2d=False, dtype=None, input_name="y")


def check_labels(examples: Examples) -> None:
    """Refuse continuous labels and warn of a column-vector y, as scikit-learn's classifiers do."""
    if examples.classes is not None:
        if examples.targets.shape[1] == 1 and not examples.is_flat:
            column_or_1d(examples.classes[:, None], warn=True)
        # Each is given twice, since scikit-learn takes labels that never repeat for numbers.
        check_classification_targets(np.tile(examples.classes, 2))


def paired_outputs(
    function: RowFunction, table: Source, encoding: Encoding, task: str, y: Any, sample_weight: Any
) -> tuple[np.ndarray, ...]:
    """Return the targets, what `function` gives for the rows, and the weights, all in memory.

    They come from one graph, since a Dask shuffle would order the rows differently a second time.
    """
    y = y.toarray() if hasattr(y, "toarray") else y
    examples = read_examples(table, y, sample_weight, task=task, encoding=encoding)
    arrays = [examples.rows.array, examples.targets]
    pieces = reduce_rows(_piece, operator.add, function, arrays, examples.weights)
    truth, outputs, weights = map(np.concatenate, zip(*pieces, strict=True))
    if examples.classes is not None:
        truth = examples.classes.take(truth.astype(int))
    return truth, outputs, weights


def _piece(function: RowFunction, first_row: int, weights: np.ndarray, X: Block, y: Block) -> Any:
    """Return one block's targets, outputs and weights in a list, so that `+` joins the blocks."""
    return [(y, function(X, first_row), weights)]
