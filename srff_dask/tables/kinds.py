"""What a column holds: numbers, text, vectors, dates or something else."""

import datetime
import numbers
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from srff_dask.blocks import dtype_with_nan, number_dtype
from srff_dask.tables.cells import (
    cells,
    is_arrow,
    is_gap,
    is_matrix,
    is_pandas,
    is_vector,
    vector_of,
)

NUMBER, VECTOR = "numbers", "vectors"
TEXT, DATE, OTHER = "text", "dates or times", "other objects"
# A lazy input says only that these are objects, and no value has been seen.
UNKNOWN = "objects"
NUMBER_TYPES = numbers.Real, Decimal, np.bool_
_DATE_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True)
class Kind:
    """What a column is declared or seen to hold. Each block is still read for what it holds.

    `width` is a vector's length. `detail` explains a refusal. `note` is a warning for whoever
    makes the column a feature of a new rule. `is_nullable` numbers are read as floats.
    `is_coded` text is categories whose values are numbers, and serves where numbers are wanted.
    `is_category` text has a type that says so, whatever it looks like.
    """

    what: str
    dtype: np.dtype = _FLOAT64
    width: int = 1
    detail: str = ""
    note: str = ""
    is_nullable: bool = False
    is_coded: bool = False
    is_category: bool = False

    @property
    def read_as(self) -> np.dtype:
        return dtype_with_nan(self.dtype) if self.is_nullable else np.dtype(self.dtype)


def kinds_of(block: Any) -> tuple[Kind, ...]:
    width = block.shape[1]
    if is_matrix(block) and block.dtype.kind != "O":
        kind, is_masked = kind_of_dtype(block.dtype), np.ma.getmask(block) is not np.ma.nomask
        return (replace(kind, is_nullable=True) if is_masked else kind,) * width
    if is_arrow(block):
        return tuple(_arrow_kind(column.type, column) for column in block.columns)
    if is_pandas(block):
        known = {dtype: _pandas_kind(dtype) for dtype in set(block.dtypes)}
        return tuple(known[d] or _seen_kind(block, i) for i, d in enumerate(block.dtypes))
    return tuple(_seen_kind(block, position) for position in range(width))


def as_wanted_numbers(kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
    return tuple(Kind(NUMBER) if kind.is_coded else kind for kind in kinds)


def kind_of_dtype(dtype: np.dtype) -> Kind:
    if (number := number_dtype(dtype)) is not None:
        return Kind(NUMBER, number)
    whats = {"O": UNKNOWN, "c": "complex numbers", "M": DATE, "m": DATE}
    return Kind(
        TEXT if dtype.kind in "UST" else whats.get(dtype.kind, OTHER), detail=f"dtype {dtype}"
    )


def _pandas_kind(dtype: Any) -> Kind | None:
    """None if only the values can tell."""
    if isinstance(dtype, np.dtype):
        return None if dtype.kind == "O" else kind_of_dtype(dtype)
    if hasattr(dtype, "pyarrow_dtype"):
        kind = _arrow_kind(dtype.pyarrow_dtype)
        return None if kind.what == UNKNOWN else replace(kind, is_nullable=True)
    if dtype.kind in "biuf":
        plain = dtype.numpy_dtype if hasattr(dtype, "numpy_dtype") else dtype.subtype
        return Kind(NUMBER, plain, is_nullable=True)
    is_text = dtype.name in ("category", "string", "str")
    what = TEXT if is_text else DATE if dtype.kind in "Mm" else OTHER
    is_category = dtype.name == "category"
    is_coded = is_category and dtype.categories.dtype.kind in "biuf"
    return Kind(what, detail=f"dtype {dtype}", is_coded=is_coded, is_category=is_category)


def _arrow_kind(kind: Any, column: Any = None) -> Kind:
    import pyarrow as pa

    from srff_dask.tables import arrow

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
    scalars = () if column is None else column
    return next(filter(None, (len(scalar.as_py() or ()) for scalar in scalars)), 0)


def _seen_kind(block: Any, position: int) -> Kind:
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
    """Where the type says enough, which spares making an object of every cell."""
    name = type(series.dtype).__name__
    if name not in ("String", "Categorical", "Enum"):
        return None
    return Kind(TEXT, detail=f"dtype {name}", is_category=name != "String")


def _object_kind(values: list[Any]) -> Kind:
    present = (cell for cell in values if not is_gap(cell))
    first = next((cell for cell in present if not is_vector(cell) or vector_of(cell).size), None)
    if first is None:
        return Kind(UNKNOWN)
    if is_vector(first):
        vector = vector_of(first)
        dtype = number_dtype(vector.dtype)
        if dtype is None and _object_kind(vector.tolist()).what != NUMBER:
            return Kind(OTHER, detail="lists of other things than numbers")
        return Kind(VECTOR, _FLOAT64 if dtype is None else dtype, vector.size)
    examples = {type(cell): cell for cell in values if not is_gap(cell)}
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
