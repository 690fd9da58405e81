"""This module reads the cells of a block from any library, and finds each column's type.

A block is a 2-D array, dense or sparse, a pandas frame, an Arrow table, a narwhals frame, or
`Columns`. pandas or Arrow is used here only for a block that has already imported it.
"""

import datetime
import numbers
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from srff_dask.io.blocks import (
    as_array,
    dtype_with_nan,
    is_instance,
    is_sparse,
    number_dtype,
    with_none,
)

NUMBER, VECTOR = "numbers", "vectors"
TEXT, DATE, OTHER = "text", "dates or times", "other objects"
# This is the kind of a column of objects in which no value has been seen, as in a lazy input.
UNKNOWN = "objects"
NUMBER_TYPES = numbers.Real, Decimal, np.bool_
_DATE_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_FLOAT64 = np.dtype(np.float64)

# pandas, R, Excel and databases write a missing value in these ways. A text file's reader treats
# these exact spellings as missing even in a column of text, except with prepare=True.
USUAL_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
# These are all the words for a missing value, in lower case: the usual ones, and what people type.
MISSING_WORDS = frozenset(
    [*map(str.lower, USUAL_MISSING), "n.a.", "#na", "-nan", "+nan", "nat", "none", "nil", "missing"]
) | {"?", "-", "--", "–", "—", ".", ".."}
CURRENCY_SIGNS = "$€£¥₹"
# A total needs this many nonzero values above it, since fewer can add up to it by chance.
_FEWEST_SUMMED = 3
# A total may be off by this share of itself, since the cells are often rounded after summing.
_ROUNDING_OF_TOTALS = 1e-3


def is_missing_word(text: str) -> bool:
    return text.strip().lower() in MISSING_WORDS


def is_total(last: Any, sum_above: Any, n_above: Any) -> Any:
    """Return whether a column's last value is the sum of the `n_above` nonzero ones above it.

    The arguments may be arrays with a value for each column. This is a guess from magnitudes,
    which may lead to a warning and never to a row being left out.
    """
    return (n_above >= _FEWEST_SUMMED) & (abs(sum_above - last) < _ROUNDING_OF_TOTALS * abs(last))


@dataclass(frozen=True, eq=False)
class Columns:
    """`Columns` is a table with one array for each column.

    An array holds numbers with NaN or objects with None, or it is 2-D for a column of vectors.

    `decimal` is the decimal mark of the text file that they come from, if it is known.
    """

    arrays: Sequence[np.ndarray]
    columns: Sequence[str] | None = None
    decimal: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.arrays[0]) if self.arrays else 0, len(self.arrays)


class MissingWord(str):
    """A `MissingWord` is a word such as NA that is read as missing, but copied as it is."""


def is_pandas(block: Any) -> bool:
    return is_instance(block, "pandas", "DataFrame")


def is_arrow(block: Any) -> bool:
    return is_instance(block, "pyarrow", "Table") or is_instance(block, "pyarrow", "RecordBatch")


def is_matrix(block: Any) -> bool:
    return isinstance(block, np.ndarray) or bool(is_sparse(block))


def labels_of(block: Any) -> Sequence[Any] | None:
    """Return the block's column labels, or None if it has none."""
    return block.column_names if is_arrow(block) else getattr(block, "columns", None)


def cut_rows(block: Any, start: int, stop: int) -> Any:
    if isinstance(block, Columns):
        return replace(block, arrays=[column[start:stop] for column in block.arrays])
    return block.iloc[start:stop] if is_pandas(block) else block[start:stop]


def cut_columns(block: Any, positions: Sequence[int] | None) -> Any:
    """Return these columns, in this order. None stands for all."""
    if positions is None:
        return block
    chosen = list(positions)
    if isinstance(block, Columns):
        return Columns([block.arrays[position] for position in chosen], None, block.decimal)
    if is_arrow(block):
        return block.select(chosen)
    return _in_native_order(block).iloc[:, chosen] if is_pandas(block) else block[:, chosen]


def _in_native_order(frame: Any) -> Any:
    """Return the frame without big-endian columns, which pandas holds but cannot reorder."""
    distinct = set(frame.dtypes)
    swapped = {dtype for dtype in distinct if isinstance(dtype, np.dtype) and not dtype.isnative}
    if not swapped:
        return frame
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype in swapped:
            frame.isetitem(position, frame.iloc[:, position].astype(dtype.newbyteorder()))
    return frame


def cells(block: Any, position: int) -> np.ndarray:
    """Return one column as numbers (masked or NaN if missing), objects, or rows of vectors."""
    if isinstance(block, Columns):
        return block.arrays[position]
    if is_sparse(block):
        return block[:, [position]].toarray()[:, 0]
    if isinstance(block, np.ndarray):
        return block[:, position]
    if is_arrow(block):
        from srff_dask.io.arrow import arrow_cells

        return arrow_cells(block.column(position))
    if is_pandas(block):
        return _pandas_cells(block.iloc[:, position])
    # What is left is a narwhals frame, such as one from polars.
    series = block[:, position]
    if type(series.dtype).__name__.endswith("Int128"):  # which NumPy lacks
        return np.fromiter(series.to_list(), object, len(series))
    if series.dtype.is_integer() and series.null_count():
        return np.ma.masked_array(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return series.to_numpy()


class Zoned(np.ndarray):
    """A `Zoned` array holds datetime64 cells in UTC, and names their column's time `zone`."""

    zone: str | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.zone = getattr(source, "zone", None)

    def __reduce__(self) -> tuple[Any, ...]:
        return zoned, (np.asarray(self), self.zone)


def zoned(times: np.ndarray, zone: Any) -> np.ndarray:
    """Return times in UTC that remember their column's zone, or as they are if it has none."""
    if zone is None:
        return times
    marked = times.view(Zoned)
    marked.zone = str(zone)
    return marked


class Coded(np.ndarray):
    """A `Coded` array of text has a `coding`: its distinct values, and each row's index in them.

    A slice of it, or any array that is computed from it, has None for `coding`.
    """

    coding: tuple[list[Any], np.ndarray] | None = None


def typed_cells(block: Any, position: int) -> np.ndarray:
    """Return a column as `cells` does, but with times as datetime64 and timedelta64.

    Arrow's text comes `Coded`, which saves hashing every cell again.
    """
    column = block.column(position) if is_arrow(block) else None
    if is_pandas(block):
        series = block.iloc[:, position]
        if getattr(series.dtype, "tz", None) is not None:
            return zoned(series.dt.tz_convert(None).to_numpy(), series.dtype.tz)
        if not hasattr(series.dtype, "pyarrow_dtype"):
            return _pandas_cells(series)
        column = series.array.__arrow_array__()
    if column is not None:
        from srff_dask.io.arrow import arrow_times, coded_texts, is_text

        if is_text(column.type):
            distinct, codes = coded_texts(column)
            texts = distinct[codes].view(Coded)
            texts.coding = distinct.tolist(), codes
            return texts
        if (times := arrow_times(column)) is not None:
            return zoned(times, getattr(column.type, "tz", None))
    values = cells(block, position)
    # Only a narwhals frame has an `implementation`. Its time zone is lost in `to_numpy`.
    is_narwhals_time = values.dtype.kind == "M" and hasattr(block, "implementation")
    return zoned(
        values, getattr(block[:, position].dtype, "time_zone", None) if is_narwhals_time else None
    )


def joined_cells(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Return the pieces of one column, which blocks may hold in different types, as one array."""
    are_alike = len({(piece.dtype.kind, piece.shape[1:]) for piece in pieces}) == 1
    if not are_alike and any(piece.dtype.kind not in "biuf" or piece.ndim > 1 for piece in pieces):
        return np.fromiter((cell for piece in pieces for cell in plain_cells(piece)), object)
    if any(map(np.ma.is_masked, pieces)):
        return np.ma.concatenate(pieces)
    joined = np.concatenate([np.asarray(piece) for piece in pieces])
    return zoned(joined, getattr(pieces[0], "zone", None))


def _pandas_cells(series: Any) -> np.ndarray:
    """Return a pandas Series in the form that `cells` returns."""
    dtype = series.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        from srff_dask.io.arrow import arrow_cells

        return arrow_cells(series.array.__arrow_array__())
    # These are pandas' nullable numbers, such as Int64.
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return np.ma.masked_array(values, series.isna().to_numpy()) if series.hasnans else values
    if dtype.kind == "O":
        return with_none(series.astype(object).to_numpy(), series.isna().to_numpy())
    return series.to_numpy()


def missing_in(values: np.ndarray) -> np.ndarray:
    """Return which cells of a 1-D column are masked, None, NaN or NaT. An empty text is not."""
    data, masked = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "OUST":
        found = (type(cell) not in (str, bytes) and is_missing_cell(cell) for cell in data.tolist())
        return masked | np.fromiter(found, bool, len(data))
    return masked | (data != data)


def is_vector(cell: Any) -> bool:
    """Return whether a cell is a list or any library's array, such as a Series or a tensor."""
    return isinstance(cell, list | tuple | np.ndarray | array) or getattr(cell, "ndim", 0) > 0


def vector_of(cell: Any) -> np.ndarray:
    """Return a cell that holds a vector, dense or sparse, as a 1-D array."""
    return as_array(cell.toarray() if is_sparse(cell) else cell).ravel()


def is_missing_cell(cell: Any) -> bool:
    """Return whether a cell is None, NaN, NaT, NA, masked, an empty text or a `MissingWord`."""
    if isinstance(cell, str | bytes):
        return not cell or type(cell) is MissingWord
    if type(cell) is float:
        return cell != cell
    if is_vector(cell):
        return cell is np.ma.masked
    # pandas' NA is neither equal nor unequal to itself.
    same = cell == cell
    return cell is None or not (isinstance(same, bool | np.bool_) and same)


def plain_cells(values: np.ndarray) -> np.ndarray:
    """Return the cells without a mask: floats with NaN where it was set, and others with None.

    Integers with missing values thus become objects, which keeps each digit.
    """
    if not np.ma.is_masked(values):
        return np.ma.getdata(values)
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    return np.where(mask, np.nan, data) if data.dtype.kind == "f" else with_none(data, mask)


@dataclass(frozen=True)
class Kind:
    """A `Kind` says what a column is declared or seen to hold, though a block may hold other cells.

    Attributes:
        what: the contents in words, such as `NUMBER` or `TEXT`. Messages print it.
        dtype: the type of the numbers, or of a vector's items.
        width: the length of a vector, and 1 for any other column.
        detail: the evidence for `what`, which a refusal of the column prints.
        note: a warning to give if the column becomes a feature of a new rule.
        is_nullable: the numbers may have missing values, so they are read as floats.
        is_coded: it is categories whose values are numbers, and serves where numbers are wanted.
        is_category: its type declares categories, whatever the values look like.
        is_empty: it holds only missing values in the file, or in the file's first rows, so its
            type tells nothing.
        arrow: the Arrow type that the file declares.
        has_nulls: whether it has nulls according to the file's footer, or None if that is unknown.
    """

    what: str
    dtype: np.dtype = _FLOAT64
    width: int = 1
    detail: str = ""
    note: str = ""
    is_nullable: bool = False
    is_coded: bool = False
    is_category: bool = False
    is_empty: bool = False
    arrow: Any = field(default=None, compare=False)
    has_nulls: bool | None = field(default=None, compare=False)

    @property
    def read_as(self) -> np.dtype:
        """Return the dtype in which the values are read, which is a float if it may hold NaN."""
        return dtype_with_nan(self.dtype) if self.is_nullable else np.dtype(self.dtype)


STATED_TEXT = Kind(TEXT, detail="as was stated")


def kinds_of(block: Any) -> tuple[Kind, ...]:
    """Return what each column of a block holds, by its type or else by its values."""
    width = block.shape[1]
    if is_matrix(block) and block.dtype.kind != "O":
        kind, is_masked = kind_of_dtype(block.dtype), np.ma.getmask(block) is not np.ma.nomask
        return (replace(kind, is_nullable=True) if is_masked else kind,) * width
    if is_arrow(block):
        return tuple(arrow_kind(column.type, column) for column in block.columns)
    if is_pandas(block):
        known = {dtype: _pandas_kind(dtype) for dtype in set(block.dtypes)}
        return tuple(known[d] or _kind_from_values(block, i) for i, d in enumerate(block.dtypes))
    return tuple(_kind_from_values(block, position) for position in range(width))


def as_wanted_numbers(kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """Return the kinds, with categories whose values are numbers taken as numbers."""
    return tuple(Kind(NUMBER) if kind.is_coded else kind for kind in kinds)


def kind_of_dtype(dtype: np.dtype) -> Kind:
    if (number := number_dtype(dtype)) is not None:
        return Kind(NUMBER, number)
    whats = {"O": UNKNOWN, "c": "complex numbers", "M": DATE, "m": DATE}
    return Kind(
        TEXT if dtype.kind in "UST" else whats.get(dtype.kind, OTHER), detail=f"dtype {dtype}"
    )


def _pandas_kind(dtype: Any) -> Kind | None:
    """Return what a column of this dtype holds, or None if only its values can tell."""
    if isinstance(dtype, np.dtype):
        return None if dtype.kind == "O" else kind_of_dtype(dtype)
    if hasattr(dtype, "pyarrow_dtype"):
        kind = arrow_kind(dtype.pyarrow_dtype)
        return None if kind.what == UNKNOWN else replace(kind, is_nullable=True)
    if dtype.kind in "biuf":
        plain = dtype.numpy_dtype if hasattr(dtype, "numpy_dtype") else dtype.subtype
        return Kind(NUMBER, plain, is_nullable=True)
    is_text = dtype.name in ("category", "string", "str")
    what = TEXT if is_text else DATE if dtype.kind in "Mm" else OTHER
    is_category = dtype.name == "category"
    is_coded = is_category and dtype.categories.dtype.kind in "biuf"
    return Kind(what, detail=f"dtype {dtype}", is_coded=is_coded, is_category=is_category)


def arrow_kind(kind: Any, column: Any = None) -> Kind:
    """Return the `Kind` of an Arrow type. The `column` can give the length of its vectors."""
    import pyarrow as pa

    from srff_dask.io import arrow

    if (dtype := arrow.numpy_type(kind)) is not None:
        return Kind(NUMBER, dtype)
    item = arrow.item_type(kind)
    if item is not None and (dtype := arrow.numpy_type(item)) is not None:
        width = getattr(kind, "list_size", 0) or _first_length(column)
        return Kind(VECTOR, dtype, width) if width else Kind(UNKNOWN, dtype, detail=f"type {kind}")
    what = TEXT if arrow.is_text(kind) else DATE if pa.types.is_temporal(kind) else OTHER
    is_category = pa.types.is_dictionary(kind)
    is_coded = is_category and arrow.numpy_type(kind.value_type) is not None
    return Kind(what, detail=f"type {kind}", is_coded=is_coded, is_category=is_category)


def _first_length(column: Any) -> int:
    """Return the length of the first list in an Arrow column that is not empty, or else 0."""
    scalars = () if column is None else column
    return next(filter(None, (len(scalar.as_py() or ()) for scalar in scalars)), 0)


def _kind_from_values(block: Any, position: int) -> Kind:
    """Return the kind of one column, judged by its values unless its narwhals type says text."""
    if hasattr(block, "implementation") and (declared := _narwhals_kind(block[:, position])):
        return declared
    values = cells(block, position)
    if values.dtype.kind != "O":
        kind = replace(kind_of_dtype(values.dtype), is_nullable=bool(np.ma.is_masked(values)))
        if values.ndim > 1 and kind.what == NUMBER:
            return replace(kind, what=VECTOR, width=int(np.prod(values.shape[1:])))
        return kind
    return _object_kind(values.tolist())


def _narwhals_kind(series: Any) -> Kind | None:
    """Return the kind of a text column by its type, which spares making an object of each cell."""
    name = type(series.dtype).__name__
    if name not in ("String", "Categorical", "Enum"):
        return None
    return Kind(TEXT, detail=f"dtype {name}", is_category=name != "String")


def _object_kind(values: list[Any]) -> Kind:
    """Return the kind of a column of Python objects, judged by the cells that are present."""
    present = (cell for cell in values if not is_missing_cell(cell))
    first = next((cell for cell in present if not is_vector(cell) or vector_of(cell).size), None)
    if first is None:
        return Kind(UNKNOWN)
    if is_vector(first):
        vector = vector_of(first)
        dtype = number_dtype(vector.dtype)
        if dtype is None and _object_kind(vector.tolist()).what != NUMBER:
            return Kind(OTHER, detail="lists of other things than numbers")
        return Kind(VECTOR, _FLOAT64 if dtype is None else dtype, vector.size)
    examples = {type(cell): cell for cell in values if not is_missing_cell(cell)}
    if all(issubclass(kind, bool | np.bool_) for kind in examples):
        return Kind(NUMBER, np.dtype(bool), is_nullable=True)
    for cell in examples.values():
        if isinstance(cell, str | bytes):
            return Kind(TEXT, detail=f"such as {cell[:40]!r}")
        if isinstance(cell, _DATE_TYPES) or not is_number(cell):
            return Kind(
                DATE if isinstance(cell, _DATE_TYPES) else OTHER, detail=type(cell).__name__
            )
    return Kind(NUMBER)


def is_number(cell: Any) -> bool:
    if isinstance(cell, np.generic):
        return number_dtype(cell.dtype) is not None
    return isinstance(cell, NUMBER_TYPES)
