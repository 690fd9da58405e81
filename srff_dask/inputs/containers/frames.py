"""pandas and Dask dataframes. Neither library is imported: the caller's frame brings it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.blocks import check_numeric
from srff_dask.errors import SrffError
from srff_dask.inputs.columns import Selection, string_names
from srff_dask.inputs.containers.memory import dense_rows, dtype_with_nan, sparse_rows
from srff_dask.inputs.graph import BLOCK_BYTES, array_part, check_matrix, lazy_array
from srff_dask.inputs.rows import Rows
from srff_dask.locations import Location


def pandas_rows(frame: Any, selection: Selection) -> Rows:
    frame, dtype = _numeric_columns(frame, selection)
    check_matrix(frame.shape, dtype)
    if all(getattr(column, "fill_value", None) == 0 for column in frame.dtypes):
        rows = sparse_rows(frame.sparse.to_coo())
    elif frame.size * dtype.itemsize <= BLOCK_BYTES or _is_one_array(frame, dtype):
        rows = dense_rows(_values(frame, dtype))
    else:
        part = array_part(_values, frame.shape, dtype)
        spans = [(frame.iloc[start:stop], dtype) for start, stop in part.spans]
        rows = Rows(lazy_array([replace(part, spans=spans)]))
    return replace(rows, columns=string_names(frame.columns))


def dask_frame_rows(frame: Any, selection: Selection) -> Rows:
    sources = tuple(_paths_read(frame))
    frame, dtype = _numeric_columns(frame, selection)
    check_matrix((np.nan, len(frame.columns)), dtype)
    meta = np.empty((0, len(frame.columns)), dtype)
    array = frame.map_partitions(_values, dtype, meta=meta, enforce_metadata=False)
    return Rows(array, string_names(frame.columns), sources)


def _numeric_columns(frame: Any, selection: Selection) -> tuple[Any, np.dtype]:
    names = string_names(frame.columns)
    positions = selection.positions(names, len(frame.columns), "the input")
    if positions is not None:
        frame = frame.iloc[:, positions]
    dtypes = {_column_dtype(name, dtype) for name, dtype in frame.dtypes.items()}
    return frame, np.result_type(*dtypes) if dtypes else np.dtype(np.float64)


def _column_dtype(name: Any, dtype: Any) -> np.dtype:
    if dtype.kind not in "biuf":
        if dtype.kind == "c":
            check_numeric(np.dtype(complex))
        what = {"M": "dates", "m": "durations"}.get(dtype.kind, "text or other objects")
        raise SrffError(
            f"column {name!r} holds {what} (dtype {dtype}), not numbers; "
            "drop it, or convert it to a numeric dtype"
        )
    if isinstance(dtype, np.dtype):
        return dtype
    # A nullable or sparse column, whose missing values become NaN.
    return dtype_with_nan(dtype.numpy_dtype if hasattr(dtype, "numpy_dtype") else dtype.subtype)


def _values(frame: Any, dtype: np.dtype) -> np.ndarray:
    if all(isinstance(column, np.dtype) for column in frame.dtypes):
        return frame.to_numpy(dtype=dtype)
    return frame.to_numpy(dtype=dtype, na_value=np.nan)


def _is_one_array(frame: Any, dtype: np.dtype) -> bool:
    """Whether the frame's values come without a copy."""
    top = frame.iloc[:2]
    return np.may_share_memory(_values(top, dtype), _values(top, dtype))


def _paths_read(frame: Any) -> Iterator[Location]:
    for expression in frame.expr.walk():
        if "path" in expression._parameters:
            paths = expression.operand("path")
            for path in paths if isinstance(paths, list | tuple) else [paths]:
                if isinstance(path, str | os.PathLike):
                    yield Location.parse(path)
