"""This module turns Arrow columns into NumPy arrays.

Arrow's own `to_numpy` is avoided because it imports pandas, which takes long.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from srff_dask.io.blocks import LARGEST_EXACT, unmasked, with_none

_BYTES = "binary", "large_binary", "binary_view"


def to_numpy(values: Any, dtype: Any) -> np.ndarray:
    """Return a view of an array's values. Where it is null, they are arbitrary."""
    values, dtype = in_one_piece(values), np.dtype(dtype)
    if not len(values):
        return np.empty(0, dtype)
    if dtype.kind == "b":
        values = values.cast(pa.uint8())
    return np.frombuffer(values.buffers()[1], dtype, len(values), values.offset * dtype.itemsize)


def numpy_type(kind: pa.DataType) -> np.dtype | None:
    """Return the dtype in which a column of plain numbers is read; None for any other."""
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.dtype(np.float64)
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if _is_bfloat16(kind):
        return np.dtype(np.float32)
    for letter, is_kind in (
        ("f", pa.types.is_floating),
        ("i", pa.types.is_signed_integer),
        ("u", pa.types.is_unsigned_integer),
    ):
        if is_kind(kind):
            return np.dtype(f"{letter}{kind.bit_width // 8}")
    return None


def item_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type of a list's or a tensor's items; None if it is neither."""
    kind = getattr(kind, "storage_type", kind)
    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    return kind.value_type if isinstance(kind, lists) else None


def is_text(kind: pa.DataType) -> bool:
    """Return whether this type is read as text: a string, a dictionary of any values, or bytes.

    Bytes count because Impala and older Hive write text as bytes.
    """
    name = str(kind).partition("<")[0]
    return pa.types.is_dictionary(kind) or "string" in name or name in _BYTES


def arrow_cells(column: Any) -> np.ndarray:
    """Return a column as numbers (masked or NaN if missing), objects, or rows of vectors."""
    column = in_one_piece(column)
    kind = column.type
    if pa.types.is_null(kind):
        return np.full(len(column), np.nan, np.float32)
    if (dtype := numpy_type(kind)) is not None:
        return _numbers(column, dtype)
    if (item := item_type(kind)) is not None and numpy_type(item) is not None:
        return _vectors(getattr(column, "storage", column))
    if is_text(kind):
        distinct, codes = coded_texts(column)
        return distinct[codes]
    return np.fromiter(column.to_pylist(), object, len(column))


def arrow_times(column: Any) -> np.ndarray | None:
    """Return timestamps, dates and durations in NumPy's own types, or None for other columns."""
    column = in_one_piece(column)
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
        return None
    letter = "m" if pa.types.is_duration(column.type) else "M"
    times = to_numpy(column, f"{letter}8[{column.type.unit}]")
    if not column.null_count:
        return times
    return np.where(to_numpy(column.is_null(), bool), np.array("NaT", times.dtype), times)


def in_one_piece(values: Any) -> pa.Array:
    """Return the values as one Arrow array, joining their chunks if they have several."""
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def _is_bfloat16(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", "").endswith("bfloat16")


def _numbers(column: pa.Array, dtype: np.dtype) -> np.ndarray:
    """Return a numeric column as an array that is masked where it is null.

    Whole decimals that are too large for a float64 come as Python integers, with None for nulls.
    """
    if _is_bfloat16(column.type):  # the upper half of a float32
        values = (to_numpy(column.storage, np.uint16).astype(np.uint32) << 16).view(np.float32)
    elif pa.types.is_decimal(column.type):
        # The cast goes through text, since the direct cast can be off in the last digit.
        values = to_numpy(column.cast(pa.string()).cast(pa.float64()), dtype)
        present = values[~to_numpy(column.is_null(), bool)]
        if column.type.scale == 0 and (abs(present) >= LARGEST_EXACT).any():
            # These are ids, which floats would merge.
            whole = (cell if cell is None else int(cell) for cell in column.to_pylist())
            return np.fromiter(whole, object, len(column))
    else:
        values = to_numpy(column, dtype)
    if column.null_count:
        return np.ma.masked_array(values, to_numpy(column.is_null(), bool))
    return values


def _vectors(column: pa.Array) -> np.ndarray:
    """Return a 2-D array if all vectors have one length, else an array or None for each row."""
    items = unmasked(arrow_cells(column.flatten()))
    is_null = to_numpy(column.is_null(), bool)
    lengths = np.where(is_null, 0, to_numpy(column.value_lengths().cast(pa.int64()), np.int64))
    if len(items) and (lengths == lengths[0]).all():
        return items.reshape(len(column), -1)
    ends = np.cumsum(lengths).tolist()
    rows = (items[end - length : end] for end, length in zip(ends, lengths.tolist(), strict=True))
    return with_none(np.fromiter(rows, object, len(column)), is_null)


def coded_texts(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct texts, with None last if there are nulls, and each row's index there."""
    column = in_one_piece(column)
    if not pa.types.is_dictionary(column.type):
        wide = pa.large_binary() if str(column.type) in _BYTES else pa.large_string()
        column = column.cast(wide).dictionary_encode()
    words, indices = column.dictionary, column.indices
    codes = to_numpy(indices, numpy_type(indices.type)).astype(np.intp)
    if indices.null_count:
        codes[to_numpy(indices.is_null(), bool)] = len(words)
    occurs = np.zeros(len(words) + 1, bool)
    occurs[codes] = True
    if not occurs[:-1].all():
        words, codes = taken(words, np.flatnonzero(occurs[:-1])), (np.cumsum(occurs) - 1)[codes]
    cells = [*words.to_pylist(), *[None] * bool(indices.null_count)]
    texts = (c.decode(errors="backslashreplace") if type(c) is bytes else c for c in cells)
    return np.fromiter(texts, object, len(cells)), codes


def taken(values: Any, rows: np.ndarray) -> Any:
    """Return these rows of an array or a table."""
    buffer = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    try:
        return values.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, buffer]))
    except pa.ArrowNotImplementedError:  # as for string views
        pieces = [values[row : row + 1] for row in rows.tolist()] or [values[:0]]
        return (pa.concat_tables if isinstance(values, pa.Table) else pa.concat_arrays)(pieces)
