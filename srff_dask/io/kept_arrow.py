"""This module converts kept columns of Arrow's own types, and parses numbers in text files.

Numbers, times and text are stored in NumPy's types, and anything else as JSON text. Arrays are
built from buffers here, since `pyarrow.array` imports pandas.
"""

import base64
import json
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srff_dask.io.arrow import arrow_cells, arrow_times, in_one_piece, numpy_type, to_numpy
from srff_dask.io.cells import USUAL_MISSING
from srff_dask.io.columns import listed

# These are the keys of a field's metadata, called its notes here. They give the order of its
# categories, that only missing values were seen, and the `number_forms` of a text file's floats.
_CATEGORIES, UNSEEN, FORMS = b"categories", b"unseen", b"forms"
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType

_INTEGER, _BOOLEAN = r"0|-?[1-9]\d{0,18}", "(?i)true|false"
# A leading zero makes a code, and so does a capital E without a sign, as in 12E3.
_FLOAT = r"-?((0|[1-9]\d{0,14})(\.\d+)?|\.\d+|[1-9]\d{15}\.\d)(([eE][-+]|e)[0-2]?\d?\d)?|-?inf"
# The mark in 1.234 or 1,234 may group thousands.
_GROUPED = r"-?\d+\.\d{3}"
# A float64 holds every number of this many digits, so only longer cells need a check.
_DIGITS_OF_A_DOUBLE = 15
# The same holds for an int64 and whole numbers of this many digits.
_DIGITS_OF_AN_INT64 = 18
# Cells without a decimal mark fit every fixed count of decimals below this one.
_MOST_DECIMALS = 32
# These are two of the forms that `number_forms` describes.
ALL_MISSING, COMMA_UNPROVEN = "all missing", "comma unproven"


def field_from_text(text: str) -> pa.Field:
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))
    return schema[0].with_metadata(schema.metadata or {})


def field_as_text(field: pa.Field) -> str:
    schema = pa.schema([("", field.type)], field.metadata or None)
    return base64.b64encode(schema.serialize()).decode()


def usual_field(dtype: np.dtype, notes: dict[bytes, bytes] | None = None) -> pa.Field:
    """Return the field that NumPy's dtype stands for. Objects are text."""
    kind = pa.string() if dtype.kind == "O" else pa.from_numpy_dtype(dtype)
    return pa.field("", kind, metadata=notes or {})


def field_of(array: Any) -> pa.Field:
    """Return the array's type with its notes. Raises ValueError for one that cannot be rebuilt."""
    kind, notes = array.type, {UNSEEN: b""} if array.null_count == len(array) else {}
    _json_type(kind)  # called only for its ValueError
    if _is_ordered(kind):
        notes[_CATEGORIES] = _serialized(in_one_piece(array).dictionary)
    return pa.field("", pa.string() if pa.types.is_null(kind) else kind, metadata=notes)


def described(field: pa.Field) -> str:
    """Return the type in words, for a message."""
    if _is_ordered(field.type):
        return f"ordered as {listed([str(each) for each in _categories(field).to_pylist()])}"
    if FORMS in field.metadata:
        mark, count = (form := max(field.metadata[FORMS].decode().split()))[0], form[1:]
        return f"floats written like 0{mark}{'5'.ljust(int(count) if count.isdigit() else 1, '0')}"
    return str(field.type)


def integer_type(least: int, most: int) -> pa.DataType:
    """Return a type for these integers. Beyond 64 bits, that is a decimal without a fraction."""
    if least >= -(2**63) and most < 2**63:
        return pa.int64()
    if least >= 0 and most < 2**64:
        return pa.uint64()
    return pa.decimal128(38, 0) if max(-least, most) < 10**38 else pa.decimal256(76, 0)


def plain_dtype(field: pa.Field) -> np.dtype | None:
    """Return the NumPy dtype of the values, which is object for text, or None for JSON."""
    kind = _decoded(field.type)
    if (times := arrow_times(pa.nulls(0, kind))) is not None:
        return times.dtype
    if _is_text(kind):
        return np.dtype(object)
    return numpy_type(kind) if pa.types.is_primitive(kind) else None


def common_field(fields: Sequence[pa.Field]) -> pa.Field:
    """Return the type that holds all these. Raises ValueError if they have none.

    Some values may still not fit it: a double holds no odd integer beyond 2⁵³, and nanoseconds
    reach only the year 2262.
    """
    kinds = list(dict.fromkeys(_decoded(field.type) for field in fields))
    families = set(map(_family, kinds))
    if families == {"text", "number"} and not any(map(_is_inexact_as_text, kinds)):
        kinds = [pa.string()]
    elif len(families) > 1 or (_any(kinds, "is_decimal") and _any(kinds, "is_floating")):
        raise ValueError
    elif families == {"instant"} and len({kind.tz for kind in kinds}) > 1:
        kinds = [pa.timestamp(kind.unit, "UTC") for kind in kinds]
    kind, notes = _unified(kinds), {}
    if any(_is_ordered(field.type) for field in fields):
        notes[_CATEGORIES] = _serialized(_common_order(fields).cast(kind))
    if all(pa.types.is_dictionary(field.type) for field in fields):
        index = _unified([field.type.index_type for field in fields])
        kind = pa.dictionary(index, kind, ordered=bool(notes))
    if forms := [set(field.metadata[FORMS].split()) for field in fields if FORMS in field.metadata]:
        if not set.intersection(*forms):
            raise ValueError
        notes[FORMS] = b" ".join(sorted(set.intersection(*forms)))
    return pa.field("", kind, metadata=notes)


def _unified(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """Return the type to which Arrow promotes all these, or raise ValueError."""
    try:
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except pa.ArrowException:
        raise ValueError from None


def _common_order(fields: Sequence[pa.Field]) -> pa.Array:
    """Return the longest of the fields' lists of ordered categories.

    Raises ValueError unless all fields are ordered, and each list is a subsequence of that one.
    """
    if not all(_is_ordered(field.type) for field in fields):
        raise ValueError
    longest = max(map(_categories, fields), key=len)
    for field in fields:
        remaining = iter(longest.to_pylist())
        if not all(category in remaining for category in _categories(field).to_pylist()):
            raise ValueError
    return longest


def to_values(array: Any, field: pa.Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in the field's type, and which are missing.

    Raises ValueError if that type would change any of them.
    """
    array = in_one_piece(array)
    if _is_ordered(array.type) and _is_ordered(field.type):
        _common_order([field, field_of(array)])
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    array = _cast_exactly(array, _decoded(field.type))
    if _is_ordered(field.type) and len(_encoded(array, field).dictionary) > len(_categories(field)):
        raise ValueError
    if plain_dtype(field) is None:
        rows = getattr(array, "storage", array).cast(_json_type(array.type)).to_pylist()
        values = np.array([json.dumps(row, default=bytes.hex) for row in rows], object)
    else:
        times = arrow_times(array)
        values = np.ma.getdata(arrow_cells(array)).copy() if times is None else times
    return values, to_numpy(array.is_null(), bool).copy()


def _cast_exactly(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return the array in this type. Raise ValueError if that would change a value."""
    if array.type == kind or array.null_count == len(array):
        return array if array.type == kind else pa.nulls(len(array), kind)
    is_id_as_text = _is_text(kind) and pa.types.is_integer(array.type)
    try:
        # Arrow casts integers only to a decimal with room for any value of their type. Between
        # decimals it checks just the actual values, so the cast goes through a wide decimal.
        is_integer_to_decimal = pa.types.is_integer(array.type) and pa.types.is_decimal(kind)
        cast = (array.cast(pa.decimal128(38, 0)) if is_integer_to_decimal else array).cast(kind)
        # Arrow's own check lets floats round, and numbers, times and text become each other.
        is_widened = _any([kind], "is_float64") and _any([array.type], "is_floating")
        if "null" in str(array.type):  # Arrow casts nothing back to that, as in empty lists.
            is_same = cast.to_pylist() == array.to_pylist()
        else:
            is_same = is_widened or cast.cast(array.type).equals(array)
    except pa.ArrowException:
        is_same = False
    if not (is_same and (is_id_as_text or _family(kind) == _family(array.type))):
        raise ValueError
    return cast


def from_values(values: np.ndarray, missing: np.ndarray, field: pa.Field) -> pa.Array:
    """Return the Arrow array that `to_values` was given."""
    kind = _decoded(field.type)
    if plain_dtype(field) is None:
        spelled = _json_type(kind)
        rows = [_with_bytes(json.loads(text or "null"), spelled) for text in values.tolist()]
        array = pa.array(rows, spelled).cast(getattr(kind, "storage_type", kind))
        array = kind.wrap_array(array) if hasattr(kind, "storage_type") else array
    else:
        array = from_numpy(values, missing).cast(kind)
    if kind == field.type:
        return array
    array = _encoded(array, field)
    return array.cast(with_indices_for(field.type, len(array.dictionary)))


def with_indices_for(kind: pa.DataType, n_categories: int) -> pa.DataType:
    """Return the type, with int32 indices if it is a dictionary too small for these categories."""
    if not pa.types.is_dictionary(kind) or n_categories < 2 ** (kind.index_type.bit_width - 1):
        return kind
    return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)


def from_numpy(values: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    """Return numbers, times or objects of text as an Arrow array, with nulls where `missing`."""
    valid = None if missing is None or not missing.any() else _bits(~missing)
    if values.dtype.kind != "O":
        content = _bits(values) if values.dtype == bool else np.ascontiguousarray(values).view("u1")
        kind, buffers = pa.from_numpy_dtype(values.dtype), [valid, pa.py_buffer(content)]
        return pa.Array.from_buffers(kind, len(values), buffers)
    joined = "".join(texts := values.tolist())
    sizes = map(len, texts if joined.isascii() else map(str.encode, texts))
    offsets = np.fromiter(chain([0], sizes), np.int64, len(texts) + 1).cumsum()
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(joined.encode())]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers).cast(pa.string())


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _encoded(array: pa.Array, field: pa.Field) -> pa.Array:
    """Return the array dictionary-encoded, with any ordered categories of the field first."""
    known = _categories(field) if _is_ordered(field.type) else array[:0]
    return pa.concat_arrays([known, array]).dictionary_encode()[len(known) :]


def _categories(field: pa.Field) -> pa.Array:
    schema = pa.schema([("", field.type.value_type)])
    return pa.ipc.read_record_batch(field.metadata[_CATEGORIES], schema)[0]


def _serialized(categories: pa.Array) -> bytes:
    """Return ordered categories as bytes, which is all that a field's metadata can hold."""
    return pa.record_batch([categories], [""]).serialize().to_pybytes()


def _family(kind: pa.DataType) -> str:
    """Return what the values mean, such as "number" or "text". No cast may change that."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "instant" if getattr(kind, "tz", None) else "local time"
    if numpy_type(kind) is not None:
        return "number"
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return "duration" if pa.types.is_duration(kind) else "time of day"
    return "text" if _is_text(kind) else "other"


def _any(kinds: Sequence[pa.DataType], test: str) -> bool:
    """Return whether any type passes the function of `pyarrow.types` that `test` names."""
    return any(map(getattr(pa.types, test), kinds))


def _is_inexact_as_text(kind: pa.DataType) -> bool:
    return not (_is_text(kind) or pa.types.is_integer(kind))


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_ordered(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) and kind.ordered)


def _decoded(kind: pa.DataType) -> pa.DataType:
    """Return the type of a dictionary's values, and any other type as it is."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _json_type(kind: pa.DataType) -> pa.DataType:
    """Return the type with integers for times and text for decimals, which JSON holds exactly."""
    kind = _decoded(getattr(kind, "storage_type", kind))
    if pa.types.is_map(kind):
        return pa.map_(_json_type(kind.key_type), _json_type(kind.item_type))
    if isinstance(kind, pa.FixedSizeListType):
        return pa.list_(_json_type(kind.value_type), kind.list_size)
    if isinstance(kind, _LISTS):
        return pa.large_list(_json_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_json_type(field.type)) for field in kind])
    if kind.num_fields:  # unions, list views and run-end encodings
        raise ValueError
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_float16(kind):
        return pa.float32()
    return pa.string() if pa.types.is_decimal(kind) else kind


def _with_bytes(value: Any, kind: pa.DataType) -> Any:
    """Return a value that was parsed from JSON, with hexadecimal text turned back into bytes."""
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


def number_forms(texts: np.ndarray, decimal: str | None) -> set[str]:
    """Return the forms of number in which all these cells of a text file can be held without loss.

    A form is "int64", "bool", or a float's decimal mark followed by one of its `_styles`, as in
    ".2" or ",shortest". `ALL_MISSING` is added if no cell has a value, and `COMMA_UNPROVEN` if no
    cell shows that a comma is a decimal mark, as 1,234 does not.

    Intersect the forms over a column's blocks. `decimal` is the file's decimal mark, if that is
    known.
    """
    cells = _present(texts)[0]
    forms = {dtype for dtype in ("int64", "bool") if _all_fit(cells, dtype, decimal)}
    forms |= set() if len(cells) else {ALL_MISSING}
    # If the longest integer fits a float, all do, so only that one is checked below.
    if "int64" in forms and len(cells):
        digits = to_numpy(pc.binary_length(pc.ascii_ltrim(cells, "-")), np.int32)
        cells = cells.slice(int(digits.argmax()), 1)
    if not _fit(cells[:1], "float64", decimal)[1].all():  # Most text ends here.
        return forms
    values, fits = _fit(cells, "float64", decimal)
    marks = [mark for mark in ".," if pc.any(pc.match_substring(cells, mark)).as_py()]
    # 250 and 250.0 are two codes, and so are 250.1 and 250.10.
    n_values = len(from_numpy(values.view("i8")).unique())
    is_merged = n_values < len(cells) and n_values < len(cells.unique())
    if len(marks) > 1 or is_merged or not fits.all():
        return forms
    if not marks or _matches(cells, r"-?\d+(,\d{3})?").all():
        forms.add(COMMA_UNPROVEN)
    styles = _styles(cells if marks else cells[:0])
    return forms | {mark + style for style in styles for mark in marks or ".,"}


def _styles(cells: pa.Array) -> set[str]:
    """Return the styles that all these numbers share: "shortest", or a count of decimals as text.

    "shortest" means that no cell has a trailing zero like that of 2.50. Real quantities are written
    so, or else all with equally many decimals. Any other mixture may be codes, and has no style.
    """
    marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
    if not len(marked):
        return {"shortest", *map(str, range(1, _MOST_DECIMALS))}
    count = len(re.split("[.,eE]", marked[0].as_py())[1])
    styles = {str(count)} if _matches(marked, rf".*[.,]\d{{{count}}}([eE].*)?").all() else set()
    return styles | (set() if _matches(marked, r".*[.,]\d+0([eE].*)?").any() else {"shortest"})


def parsed(texts: np.ndarray, dtype: str, decimal: str | None) -> tuple[np.ndarray, ...]:
    """Return a text file's cells as numbers, a mask of missing cells, and a mask of unfit cells.

    A cell is unfit if `dtype` cannot hold it without loss. If any is, all the numbers are 0.
    """
    cells, missing = _present(texts)
    numbers, fits = _fit(cells, dtype, decimal)
    values, is_unfit = np.zeros(len(texts), numbers.dtype), np.zeros(len(texts), bool)
    values[~missing], is_unfit[~missing] = numbers if fits.all() else 0, ~fits
    return values, missing, is_unfit


def _present(texts: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    """Return the cells that are not missing, and a mask of those that are missing."""
    missing = np.fromiter(
        map({None, *USUAL_MISSING}.__contains__, texts.tolist()), bool, len(texts)
    )
    return from_numpy(texts[~missing]), missing


def _all_fit(cells: pa.Array, dtype: str, decimal: str | None) -> bool:
    """Return whether all cells fit the dtype. The first is tried alone, to fail fast on text."""
    return all(_fit(some, dtype, decimal)[1].all() for some in (cells[:1], cells))


def _fit(cells: pa.Array, dtype: str, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' values, and which cells fit the dtype. Use the values only if all do."""
    kind = "bool" if dtype == "bool" else "int64" if "int" in dtype else "float64"
    if kind == "float64":
        is_grouped = _matches(cells, _GROUPED) if decimal == "," else np.False_
        fits = _matches(cells := pc.replace_substring(cells, ",", "."), _FLOAT) & ~is_grouped
    else:
        fits = _matches(cells, _BOOLEAN if kind == "bool" else _INTEGER)
    lengths = to_numpy(pc.binary_length(cells), np.int32)
    if kind == "int64" and len(long := np.flatnonzero(fits & (lengths > _DIGITS_OF_AN_INT64))):
        fits[long] = [-(2**63) <= int(text) < 2**63 for text in _taken(cells, long).to_pylist()]
    if not fits.all():
        return np.zeros(len(cells), kind), fits
    numbers = cells.cast(pa.from_numpy_dtype(np.dtype(kind)))
    if kind == "float64" and len(long := np.flatnonzero(lengths > _DIGITS_OF_A_DOUBLE)):
        shortest = _taken(numbers, long).cast(pa.string())
        long = long[to_numpy(pc.not_equal(shortest, _taken(cells, long)), bool)]
        fits[long] = list(map(_has_the_digits_of_a_double, _taken(cells, long).to_pylist()))
    return to_numpy(numbers, kind), fits


def _has_the_digits_of_a_double(text: str) -> bool:
    """Return whether the text's float64 prints as the same number, shortest or at this length."""
    written, value = Decimal(text), float(text)
    as_long = f"{value:.{len(written.as_tuple().digits) - 1}e}"
    return written in (Decimal(repr(value)), Decimal(as_long))


def _taken(array: pa.Array, rows: np.ndarray) -> pa.Array:
    return array.take(from_numpy(rows))


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return which cells match the pattern from start to end."""
    return to_numpy(pc.match_substring_regex(cells, f"^({pattern})$"), bool).copy()
