"""Any Arrow column, or column of a text file, as an exact copy, and back in its own type."""

import base64
import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srff_dask.errors import SrffError
from srff_dask.io.arrow import arrow_cells, arrow_times, in_one_piece, numpy_type, to_numpy
from srff_dask.io.columns import quoted
from srff_dask.io.kept import JSON, STRING, Copy, KeptColumn

_CATEGORIES = b"categories"
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType

_WHOLE = r"^(0|-?[1-9]\d{0,18})$"
# Leading zeros make a code, and more digits than these would be rounded.
_NUMBER = r"^(-?((0|[1-9]\d{0,14})(%s\d+)?|%s\d+|[1-9]\d{15}%s\d)(([eE][-+]|e)[0-2]?\d?\d)?|-?inf)$"
_GAP = r"^(NA|N/A|n/a|#N/A|<NA>|NaN|nan|NULL|null|\\N)$"
_COMMA = "float64 with a decimal comma"
# In the order of preference.
_PATTERNS = {
    "int64": _WHOLE,
    "float64": _NUMBER % ((r"\.",) * 3),
    _COMMA: _NUMBER % ((r",",) * 3),
    "bool": r"^(?i:true|false)$",
}
# A comma before three digits may group thousands, so it alone proves nothing.
_GROUPED = r"^-?\d+(,\d{3})?$"
# 250.1 and 250.10 are two codes. Amounts have no spare zero, or else all as many decimals.
_UNPADDED = r"^[^.,]*([.,](0|\d*[1-9])([eE].*)?)?$"
_UNPROVEN, _EMPTY, _STYLE = "grouped", "empty", "style: "


def column_of(name: str, array: Any) -> KeptColumn:
    kind, order = array.type, None
    plain = kind.value_type if pa.types.is_dictionary(kind) else kind
    if _is_text(plain) or pa.types.is_null(plain):
        dtype = STRING
    elif (times := arrow_times(pa.nulls(0, plain))) is not None:
        dtype = times.dtype.name
    elif pa.types.is_primitive(plain) and (number := numpy_type(plain)) is not None:
        dtype = number.name
    else:
        dtype = JSON
    if pa.types.is_dictionary(kind) and kind.ordered:
        categories = pa.record_batch([in_one_piece(array).dictionary], [""])
        order = {_CATEGORIES: categories.serialize().to_pybytes()}
    spelt = base64.b64encode(pa.schema([("", kind)], order).serialize()).decode()
    is_usual = kind == _usual_type(dtype) or pa.types.is_null(kind)
    column = KeptColumn(name, dtype, None if is_usual else spelt)
    try:
        arrow_of(copy_of(column, array[:1]))
    except (pa.ArrowException, ValueError):
        raise SrffError(
            f"column {quoted(name)} cannot be kept, since Arrow cannot rebuild its type "
            f"({kind}); cast it to a plain list, or to text"
        ) from None
    return column


def _schema(spelt: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(spelt)))


def arrow_type(column: KeptColumn) -> pa.DataType:
    if column.arrow is None:
        return _usual_type(column.dtype)
    return _schema(column.arrow)[0].type


def _usual_type(dtype: str) -> pa.DataType:
    return pa.string() if dtype in (STRING, JSON) else pa.from_numpy_dtype(np.dtype(dtype))


def copy_of(column: KeptColumn, array: Any) -> Copy:
    """Raises ValueError if the values cannot be given the column's type without a loss."""
    array, kind = in_one_piece(array), arrow_type(column)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    array = _cast(array, kind.value_type if pa.types.is_dictionary(kind) else kind)
    gaps = to_numpy(array.is_null(), bool)
    if column.dtype == JSON:
        rows = _storage(array).cast(_spellable(array.type)).to_pylist()
        values = np.array([json.dumps(row, default=bytes.hex) for row in rows], object)
    else:
        times = arrow_times(array)
        values = np.ma.getdata(arrow_cells(array) if times is None else times).copy()
    values[gaps] = column.blank
    return Copy(column, values, gaps.copy())


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if array.type == kind or array.null_count == len(array):
        return array if array.type == kind else pa.nulls(len(array), kind)
    try:
        cast = array.cast(kind)
        # Arrow's own check lets floats round, and lets numbers and text become each other.
        is_exact = _is_text(kind) == _is_text(array.type) and (
            cast.cast(array.type).equals(array)
            or (kind == pa.float64() and pa.types.is_floating(array.type))
        )
    except pa.ArrowException:
        is_exact = False
    if not is_exact:
        raise ValueError(f"type {array.type}")
    return cast


def arrow_of(copy: Copy) -> pa.Array:
    kind = arrow_type(copy.column)
    plain = kind.value_type if pa.types.is_dictionary(kind) else kind
    if copy.column.dtype == JSON:
        spellable = _spellable(plain)
        rows = [_with_bytes(json.loads(text or "null"), spellable) for text in copy.values.tolist()]
        array = pa.array(rows, spellable).cast(getattr(plain, "storage_type", plain))
        array = plain.wrap_array(array) if hasattr(plain, "storage_type") else array
    else:
        array = pa.array(copy.values, _usual_type(copy.column.dtype), mask=copy.gaps).cast(plain)
    return _as_dictionary(array, _schema(copy.column.arrow or "")) if plain != kind else array


def _as_dictionary(array: pa.Array, schema: pa.Schema) -> pa.Array:
    """Ordered categories come back in their order, the unused ones too."""
    kind, known = schema[0].type, array[:0]
    if order := (schema.metadata or {}).get(_CATEGORIES):
        known = pa.ipc.read_record_batch(order, pa.schema([("", array.type)]))[0]
    return pa.concat_arrays([known, array]).dictionary_encode()[len(known) :].cast(kind)


def exact_texts(copy: Copy) -> list[str | None]:
    """For formats that hold only numbers and text. Bytes that are no text are in hexadecimal."""
    array = arrow_of(copy)
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_nested(_storage(array).type):
        return [text or None for text in copy.values.tolist()]
    if pa.types.is_time(array.type):
        array = array.cast(pa.string())
    is_id = pa.types.is_fixed_size_binary(array.type)
    return [cell if cell is None else _exact_text(cell, is_id) for cell in array.to_pylist()]


def _exact_text(cell: Any, is_id: bool) -> str:
    if not isinstance(cell, bytes):
        return str(cell)
    is_text = not is_id and b"\0" not in cell and cell.decode(errors="ignore").encode() == cell
    return cell.decode() if is_text else f"0x{cell.hex()}"


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _storage(array: pa.Array) -> pa.Array:
    return getattr(array, "storage", array)


def _spellable(kind: pa.DataType) -> pa.DataType:
    """The type with whole numbers for times and text for decimals, which JSON holds exactly."""
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_dictionary(kind):
        return _spellable(kind.value_type)
    if pa.types.is_map(kind):
        return pa.map_(_spellable(kind.key_type), _spellable(kind.item_type))
    if isinstance(kind, pa.FixedSizeListType):
        return pa.list_(_spellable(kind.value_type), kind.list_size)
    if isinstance(kind, _LISTS):
        return pa.large_list(_spellable(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_spellable(field.type)) for field in kind])
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_float16(kind):
        return pa.float32()
    return pa.string() if pa.types.is_decimal(kind) else kind


def _with_bytes(value: Any, kind: pa.DataType) -> Any:
    """What JSON gave, with the bytes that were written in hexadecimal."""
    if value is None:
        return None
    if pa.types.is_map(kind):
        return [(_with_bytes(k, kind.key_type), _with_bytes(v, kind.item_type)) for k, v in value]
    if isinstance(kind, _LISTS):
        is_plain = pa.types.is_primitive(kind.value_type)
        return value if is_plain else [_with_bytes(item, kind.value_type) for item in value]
    if pa.types.is_struct(kind):
        return {field.name: _with_bytes(value[field.name], field.type) for field in kind}
    if pa.types.is_interval(kind):
        return tuple(value)
    return bytes.fromhex(value) if "binary" in str(kind) else value


def types_that_fit(cells: np.ndarray) -> set[str]:
    """Intersect these over all blocks, and pass the result to `best_type`."""
    present = _present(cells).drop_null()
    patterns = _PATTERNS | {_UNPROVEN: _GROUPED, _EMPTY: "^$", _STYLE: _UNPADDED}
    found = {name for name, pattern in patterns.items() if _all_match(present, pattern)}
    if found & {"float64", _COMMA}:
        marked = present.filter(pc.match_substring_regex(present, "[.,]"))
        decimals = pc.replace_substring_regex(marked, r"^[^.,]*[.,](\d*).*$", r"\1")
        lengths = set(pc.unique(pc.utf8_length(decimals)).to_pylist())
        found |= {f"{_STYLE}{count}" for count in range(1, 32) if lengths <= {count}}
    try:
        if "int64" in found:
            present.cast(pa.int64())
    except pa.ArrowInvalid:
        found.remove("int64")
    return found


def best_type(fitting: set[str]) -> str:
    fitting = fitting - {_COMMA} if _UNPROVEN in fitting else fitting
    if not any(name.startswith(_STYLE) for name in fitting):
        return STRING
    best = next((name for name in _PATTERNS if name in fitting), STRING)
    return STRING if _EMPTY in fitting else "float64" if best == _COMMA else best


def parsed(cells: np.ndarray, dtype: str) -> pa.Array:
    """Raises ValueError, with the first cell that is not of the type."""
    present = _present(cells)
    allowed = _PATTERNS.get(dtype, _PATTERNS["float64"])
    if dtype == "float64":
        allowed += f"|{_PATTERNS[_COMMA]}"
    is_bad = pc.invert(pc.match_substring_regex(present, allowed))
    if pc.any(is_bad).as_py():
        raise ValueError(repr(present.filter(is_bad)[0].as_py()))
    return pc.replace_substring(present, ",", ".").cast(pa.from_numpy_dtype(np.dtype(dtype)))


def _present(cells: np.ndarray) -> pa.Array:
    array = pa.array(cells, pa.string())
    return pc.if_else(pc.match_substring_regex(array, _GAP), None, array)


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern)).as_py() is not False
