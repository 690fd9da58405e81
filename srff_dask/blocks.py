"""Blocks of rows in memory, dense or sparse, and the checks on their values."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from srff_dask.errors import BadRowError, SrffError

# A 2-D NumPy array or a SciPy CSR array.
Block: TypeAlias = Any

is_sparse = scipy.sparse.issparse


def check_numeric(dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise SrffError(
            "the input is complex; pass its real and imaginary parts as separate columns"
        )
    if dtype.kind not in "biuf":
        kind = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}
        raise SrffError(
            f"the input holds {kind.get(dtype.kind, 'objects')} (dtype {dtype}), not numbers; "
            "convert it to a numeric dtype"
        )


def check_two_dimensional(shape: Sequence[Any]) -> None:
    if len(shape) != 2:
        raise SrffError(
            f"the input must be 2-D with one sample a row; got shape {tuple(shape)}; "
            "reshape it, for instance with reshape(-1, 1) or reshape(len(X), -1)"
        )


def frame_values(values: Any) -> Any:
    """A numeric pandas frame as an array, though it mix booleans or nullable types; else as is."""
    if not hasattr(values, "iloc") or not hasattr(values, "to_numpy") or values.ndim != 2:
        return values
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in values.dtypes]
    if not dtypes or not all(isinstance(d, np.dtype) and d.kind in "biuf" for d in dtypes):
        return values.to_numpy()
    if all(isinstance(dtype, np.dtype) for dtype in values.dtypes):
        return values.to_numpy(np.result_type(*dtypes))
    return values.to_numpy(_float_type(np.result_type(*dtypes)), na_value=np.nan)


def as_block(values: Any) -> Block:
    """A checked 2-D array of float32 if that holds the values exactly, else of float64."""
    values = frame_values(values)
    if isinstance(values, np.ma.MaskedArray):
        check_numeric(values.dtype)
        values = np.ma.filled(values.astype(_float_type(values.dtype)), np.nan)
    if not is_sparse(values):
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise SrffError(f"the input's rows must all have one length ({error})") from None
    check_numeric(values.dtype)
    check_two_dimensional(values.shape)
    if not is_sparse(values):
        return np.ascontiguousarray(values, dtype=_float_type(values.dtype))
    block = scipy.sparse.csr_array(values, dtype=_float_type(values.dtype))
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def _float_type(dtype: np.dtype) -> type:
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def stack(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(is_sparse, blocks)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(b) for b in blocks], format="csr")
    return np.concatenate(blocks)


def check_finite(
    block: Block, rows: int | np.ndarray = 0, columns: Sequence[str] | None = None
) -> None:
    """Name the first NaN or infinity. `rows` is the first row's number, or every row's."""
    values = block.data if is_sparse(block) else block
    finite = np.isfinite(values)
    if finite.all():
        return
    first = int(np.argmin(finite))
    if is_sparse(block):
        row = int(np.searchsorted(block.indptr, first, side="right")) - 1
        column = int(block.indices[first])
    else:
        row, column = divmod(first, block.shape[1])
    raise BadRowError(
        f"row {rows[row] if isinstance(rows, np.ndarray) else rows + row}, "
        f"column {repr(columns[column]) if columns else column} is "
        f"{'NaN' if np.isnan(values.flat[first]) else 'infinite'}; "
        "drop or impute it, then run again"
    )


def feature_dtype(input_dtype: np.dtype, requested: Any = None) -> np.dtype:
    """The dtype asked for, or else float64 for float64 input and float32 for the rest."""
    if requested is None:
        is_double = input_dtype.kind == "f" and input_dtype.itemsize >= 8
        return np.dtype(np.float64 if is_double else np.float32)
    try:
        name = np.dtype(requested).name
    except TypeError:
        name = repr(requested)
    if name not in ("float32", "float64"):
        raise SrffError(f"dtype must be float32 or float64; got {name}")
    return np.dtype(name)
