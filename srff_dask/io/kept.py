"""This module makes exact copies of kept columns, such as ids and labels, from any input.

Numbers, times and text in NumPy are copied without Arrow, which is optional. The cells of a text
file become numbers only where that loses nothing, so `007` and `250.10` stay text.
"""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from types import ModuleType
from typing import Any

import numpy as np
import xxhash

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.blocks import with_none
from srff_dask.io.cells import Columns, cells, is_arrow, is_matrix, is_pandas, missing_in
from srff_dask.io.columns import quoted

# These stand in place of a NumPy dtype: text, and any other Arrow type as JSON text.
STRING, JSON = "string", "json"

# A text takes this much memory in Python beside its characters.
TEXT_OVERHEAD_BYTES = 56


class Misfit(ValueError):
    """A `Misfit` is raised if a column's type would change a value. `row` has it, if known."""

    def __init__(self, what: str, row: int = 0) -> None:
        super().__init__(what)
        self.row = row


@dataclass(frozen=True)
class KeptColumn:
    """A `KeptColumn` gives the name and the type of a column that is copied beside features.

    `dtype` is what is stored: a NumPy dtype's name, `STRING` or `JSON`. `arrow` is the Arrow field
    (its type and metadata) in base64, or None if `dtype` implies it.
    """

    name: str
    dtype: str
    arrow: str | None = None

    @property
    def is_text(self) -> bool:
        return self.dtype in (STRING, JSON)

    @property
    def blank(self) -> Any:
        """Return the placeholder for a missing value, chosen to be as unusual as possible."""
        if self.is_text:
            return ""
        dtype = np.dtype(self.dtype)
        if dtype.kind in "iu":
            return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
        return np.array({"b": False, "f": np.nan}.get(dtype.kind, "NaT"), dtype)[()]

    def numpy_dtype(self, has_missing: bool) -> np.dtype:
        """Return the dtype that users get. NaN and NaT mark their own missing values."""
        is_objects = self.is_text or (has_missing and np.dtype(self.dtype).kind not in "fMm")
        return np.dtype(object if is_objects else self.dtype)

    @property
    def field(self) -> Any:
        """Return the Arrow field, which holds the type and its metadata."""
        if self.arrow is None:
            return _arrow(self.name).usual_field(self.numpy_dtype(has_missing=False))
        return _arrow(self.name).field_from_text(self.arrow)

    @property
    def is_unseen(self) -> bool:
        """Return whether all its values were missing, so that its type says nothing."""
        return self.arrow is not None and _arrow(self.name).UNSEEN in self.field.metadata

    @property
    def is_ordered(self) -> bool:
        return self.arrow is not None and getattr(self.field.type, "ordered", False)

    @property
    def zone(self) -> str | None:
        return None if self.arrow is None else getattr(self.field.type, "tz", None)

    def is_stored_like(self, other: "KeptColumn") -> bool:
        """Return whether both types store a value alike, so that stored chunks serve either.

        Two different types that are stored as JSON do so only if they are decimals of one scale.
        """
        if self == other or self.dtype != JSON or other.dtype != JSON:
            return self.dtype == other.dtype
        scale, other_scale = (getattr(each.field.type, "scale", None) for each in (self, other))
        return scale is not None and scale == other_scale

    def __str__(self) -> str:
        if self.arrow is None:
            return self.dtype
        return _arrow(self.name).described(self.field)


@dataclass(frozen=True, eq=False)
class Copy:
    """A `Copy` holds rows of a kept column, with the column's `blank` wherever `missing` is set."""

    column: KeptColumn
    values: np.ndarray
    missing: np.ndarray

    def __getitem__(self, rows: Any) -> "Copy":
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def memory(self) -> int:
        """Return about how many bytes the values take."""
        if not self.column.is_text:
            return self.values.nbytes
        return sum(map(len, self.values.tolist())) + len(self) * TEXT_OVERHEAD_BYTES

    def to_numpy(self, has_missing: bool) -> np.ndarray:
        """Return the values in the column's `numpy_dtype`. Objects are None where missing."""
        if self.column.dtype == JSON:
            return np.fromiter(self.to_arrow().to_pylist(), object, len(self))
        is_objects = has_missing and self.column.numpy_dtype(has_missing).kind == "O"
        return with_none(self.values, self.missing) if is_objects else self.values

    def to_arrow(self) -> Any:
        return _arrow(self.column.name).from_values(self.values, self.missing, self.column.field)

    def cast(self, column: KeptColumn) -> "Copy":
        """Return the same values in a wider type. Raises `Misfit` if one would change."""
        if column.is_stored_like(self.column):
            return replace(self, column=column)
        # An unseen column of a text file may hold words such as NA, all of which become missing.
        known = replace(self, missing=self.missing | self.column.is_unseen)
        return _copy_of_arrow(column, known.to_arrow())


def joined_copies(pieces: Sequence[Sequence[Copy]]) -> list[Copy]:
    """Return a copy of each column, from pieces that each have some rows of every column."""
    return [
        Copy(
            parts[0].column,
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.missing for part in parts]),
        )
        for parts in zip(*pieces, strict=True)
    ]


def digest_copies(copies: Sequence[Copy]) -> str:
    """Return a digest of the values, which is empty if there are no columns."""
    digest = xxhash.xxh3_64()
    for copy in copies:
        digest.update(copy.missing.tobytes())
        if copy.column.is_text:
            texts = copy.values.tolist()
            digest.update(np.fromiter(map(len, texts), "<i8", len(texts)).tobytes())
            digest.update("".join(texts).encode(errors="surrogatepass"))
        else:
            digest.update(copy.values.astype(copy.values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest() if copies else ""


def widened(columns: Iterable[KeptColumn]) -> KeptColumn:
    """Return one type that holds all these types of a column, whatever their order.

    A type that was seen with only missing values is ignored, unless there is no other.
    """
    distinct = sorted(set(columns), key=repr)
    seen = [column for column in distinct if not column.is_unseen] or distinct[:1]
    if len(seen) == 1:
        return seen[0]
    name = seen[0].name
    try:
        return _column_of_field(name, _arrow(name).common_field([column.field for column in seen]))
    except ValueError:
        raise SrffError(
            f"the kept column {quoted(name)} is {' and also '.join(map(str, seen))}, and no type "
            "holds all that without loss; give it one type throughout, or keep a text file's "
            "column as it is spelled with --type NAME=text"
        ) from None


def column_in(name: str, block: Any, position: int) -> KeptColumn | None:
    """Return the type of this column of a block, or None for objects that are all missing."""
    source = _column_values(name, block, position)
    if not isinstance(source, np.ndarray):
        try:
            return _column_of_field(name, _arrow(name).field_of(source))
        except ValueError:
            raise SrffError(
                f"column {quoted(name)} cannot be kept, since Arrow cannot rebuild its type "
                f"({source.type}); cast it to a plain list, or to text"
            ) from None
    is_untyped = source.dtype.kind == "O" and _missing(source).all()
    return None if is_untyped else KeptColumn(name, _dtype_name(source.dtype))


def copy_column(column: KeptColumn, block: Any, position: int, is_spelled: bool) -> Copy:
    """Return a copy of this column of a block. Raise `Misfit` if its type would change a value.

    If `is_spelled`, the block is `Columns` of a text file's cells as they were written, and they
    are parsed unless the column is kept as text.
    """
    source = block.arrays[position] if is_spelled else _column_values(column.name, block, position)
    if isinstance(source, np.ndarray):
        if is_spelled and column.dtype != STRING:
            values, missing, unfit = _arrow(column.name).parsed(source, column.dtype, block.decimal)
            if unfit.any():
                raise Misfit(repr(str(source[row := int(unfit.argmax())])), row)
        else:
            values, missing = np.ma.getdata(source), _missing(source)
        is_text = values.dtype.kind == "O"
        values = _plain_text(values, missing) if is_text else values.astype(values.dtype.name)
        if column.arrow is None and column.dtype == _dtype_name(values.dtype):
            values[missing] = column.blank
            return Copy(column, values, missing)
        source = _arrow(column.name).from_numpy(values, missing)
    return _copy_of_arrow(column, source)


def _arrow(name: str) -> ModuleType:
    """Import and return `kept_arrow`, or say that the kept column `name` needs pyarrow."""
    import_extra("pyarrow", "tables", f"the kept column {quoted(name)}")
    from srff_dask.io import kept_arrow

    return kept_arrow


def _dtype_name(dtype: np.dtype) -> str:
    return STRING if dtype.kind == "O" else dtype.name


def _column_of_field(name: str, field: Any) -> KeptColumn:
    """Return the column for an Arrow field, which it records only if the dtype loses something."""
    dtype = _arrow(name).plain_dtype(field)
    column = KeptColumn(name, JSON if dtype is None else _dtype_name(dtype))
    is_usual = field.type == column.field.type and not field.metadata
    return column if is_usual else replace(column, arrow=_arrow(name).field_as_text(field))


def _copy_of_arrow(column: KeptColumn, array: Any) -> Copy:
    """Return an Arrow array as a copy in the column's type, or raise `Misfit`."""
    try:
        values, missing = _arrow(column.name).to_values(array, column.field)
    except ValueError:
        raise Misfit(f"type {array.type}") from None
    values[missing] = column.blank
    return Copy(column, values, missing)


def _plain_text(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the cells as exactly `str`, which is all that zarr's codec takes."""
    texts = np.where(missing, "", values).tolist()
    return np.fromiter(map(str.__str__, texts), object, len(texts))


def _missing(values: np.ndarray) -> np.ndarray:
    """Return which cells are missing. Among objects, that is every cell that is not a `str`."""
    if values.dtype.kind != "O":
        return missing_in(values)
    return ~np.fromiter(map(isinstance, values.tolist(), repeat(str)), bool, len(values))


def _column_values(name: str, block: Any, position: int) -> Any:
    """Return a block's column as an Arrow array, or as NumPy numbers, times, or text with None.

    NumPy is used where it holds the values exactly. `name` is for messages.
    """
    if is_arrow(block):
        return block.column(position)
    if is_pandas(block):
        series = block.iloc[:, position]
        if not isinstance(series.dtype, np.dtype) and series.dtype.name != "str":
            is_sparse = hasattr(series, "sparse")
            return _inferred_arrow_array(name, series.sparse.to_dense() if is_sparse else series)
    elif not (isinstance(block, Columns) or is_matrix(block)):
        _arrow(name)
        if "Int128" not in str(block[:, position].dtype):  # Arrow has no such type.
            return block[:, position].to_arrow()
    values = cells(block, position)
    if values.ndim > 1:
        return _inferred_arrow_array(name, list(values))
    if values.dtype.kind in "UT":
        return values.astype(object)
    if values.dtype.kind in "Mm":
        is_coarse = np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns")
        return np.asarray(values.astype(f"{values.dtype.kind}8[s]") if is_coarse else values)
    is_text = values.dtype.kind == "O" and missing_in(values[_missing(values)]).all()
    return values if is_text or values.dtype.kind in "biuf" else _inferred_arrow_array(name, values)


def _inferred_arrow_array(name: str, values: Any) -> Any:
    """Return Python's or pandas' values as an Arrow array of the type that they all have."""
    pa, kind = _arrow(name).pa, None
    if isinstance(values, np.ndarray) and values.dtype.kind == "O":
        present = values[~missing_in(values)].tolist()
        # Arrow would make a date of a time, a time of a number, a number of True, and UTC of a time
        # without a zone.
        meanings = set(map(_sort_of_value, present))
        if len(meanings) > 1:
            raise _mixed(name, " and ".join(sorted(meanings)))
        if present and all(type(cell) is int for cell in present):
            kind = _arrow(name).integer_type(min(present), max(present))
        elif meanings == {"time"} and any(cell.tzinfo for cell in present):
            raise _mixed(name, "Arrow has no time of day with a zone")
        # Arrow would cut pandas' times and durations to microseconds.
        elif any(getattr(cell, "nanosecond", 0) for cell in present):
            kind = pa.timestamp("ns", pa.array(present[:1]).type.tz)
        elif meanings == {"timedelta"} and any(getattr(c, "nanoseconds", 0) for c in present):
            kind = pa.duration("ns")
    try:
        return pa.array(values, kind, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise _mixed(name, error) from None


def _sort_of_value(cell: Any) -> str:
    """Return in words what sort of value a cell holds. A column may hold only one sort."""
    if isinstance(cell, datetime.datetime):
        return "times with a zone" if cell.tzinfo else "times without a zone"
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | bytes):
        return type(cell).__name__.lower()
    if isinstance(cell, bool | np.bool_):
        return "true or false"
    return "text" if isinstance(cell, str) else "numbers or lists"


def _mixed(name: str, cause: Any) -> SrffError:
    return SrffError(
        f"column {quoted(name)} cannot be kept, since its cells have no one type ({cause}); "
        "convert it to text"
    )


def column_of_forms(name: str, forms: set[str], stored: KeptColumn | None = None) -> KeptColumn:
    """Return the type for a text file's column, from the `kept_arrow.number_forms` of its cells.

    It is numbers if that loses nothing, and otherwise text. `stored` is the type that a store
    already has for the column: float64 stays float64 if the cells allow it, and any other gives
    text.
    """
    arrow, is_float = _arrow(name), stored is not None and stored.dtype == "float64"
    if arrow.ALL_MISSING in forms and not is_float:
        return _column_of_field(name, arrow.usual_field(np.dtype(object), {arrow.UNSEEN: b""}))
    if stored and not is_float:
        return KeptColumn(name, STRING)
    if not is_float and (whole := forms & {"int64", "bool"}):
        return KeptColumn(name, whole.pop())
    marks = "." if arrow.COMMA_UNPROVEN in forms else ".,"
    if not (floats := " ".join(sorted(form for form in forms if form[0] in marks))):
        return KeptColumn(name, STRING)
    field = arrow.usual_field(np.dtype(np.float64), {arrow.FORMS: floats.encode()})
    return _column_of_field(name, field)
