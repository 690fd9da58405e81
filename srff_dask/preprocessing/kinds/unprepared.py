"""These kinds of column are used without `prepare`, and leave numbers in their own units.

`missing="mean"` gives each of them values to impute, and `categorical=` makes a column one-hot.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import MISSING_REMEDY, as_array, is_sparse, number_dtype, unmasked
from srff_dask.io.cells import (
    is_matrix,
    is_missing_cell,
    is_number,
    is_pandas,
    is_vector,
    vector_of,
)
from srff_dask.io.columns import quoted
from srff_dask.preprocessing.column import Column, Place
from srff_dask.preprocessing.spellings import look_up, tell_if_foreign


@dataclass(frozen=True)
class AsGiven(Column):
    """This column passes on a number or a vector. Without `fills`, a missing one stays NaN."""

    kind = "as given"
    format_version = 2

    vector_length: int = 0
    fills: tuple[float, ...] = ()

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        return as_numbers(cells, self.n_scaled, place)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"[{item}]" for item in range(self.vector_length)) or ("",)

    @property
    def n_scaled(self) -> int:
        return self.vector_length or 1

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        out[...] = readings
        if self.fills:
            np.copyto(out, self.fills, where=np.isnan(out))


@dataclass(frozen=True)
class OneHot(Column):
    """This column is one-hot, and an unseen category is all zeros.

    A missing value is all zeros too if there are `fills`, and is refused otherwise.
    """

    kind = "one-hot"
    format_version = 2
    reads_text = True

    categories: tuple[str, ...] = ()
    fills: tuple[float, ...] = ()

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        positions, is_missing = look_up(cells, self.categories)
        if not self.fills and is_missing.any():
            raise place.bad_row(int(is_missing.argmax()), f"is missing; {MISSING_REMEDY}")
        if (positions < 0).all():
            tell_if_foreign(cells[~is_missing], place.label, self.categories)
        return positions[:, None] == np.arange(len(self.categories))

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"={category}" for category in self.categories)

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        out[...] = readings


@dataclass(frozen=True, eq=False)
class MatrixColumns(Sequence[Column]):
    """This stands for `width` columns of `AsGiven` numbers, without an object for each.

    A matrix may have millions of columns, so their values to impute share the array `fills`.
    """

    width: int
    fills: np.ndarray | None = None

    def __len__(self) -> int:
        return self.width

    def __getitem__(self, position: Any) -> Any:
        position = range(self.width)[position]
        return AsGiven(fills=() if self.fills is None else (self.fills[position],))

    def encode(self, matrix: Any, dtype: np.dtype) -> Any:
        """Return the dense or sparse matrix in `dtype` or wider, with missing values imputed."""
        matrix = matrix.astype(np.result_type(dtype, matrix.dtype), copy=False)
        if self.fills is None:
            return matrix
        is_missing = np.isnan(matrix.data if is_sparse(matrix) else matrix)
        if not is_missing.any():
            return matrix
        fills = self.fills.astype(matrix.dtype)
        if not is_sparse(matrix):
            return np.where(is_missing, fills, matrix)
        matrix = matrix.copy()
        matrix.data[is_missing] = fills[matrix.indices[is_missing]]
        return matrix


def unprepared_columns(
    width: int,
    categories: Mapping[int, tuple[str, ...]],
    vectors: Mapping[int, int],
    fills: Any = None,
) -> Sequence[Column]:
    """Return `width` columns, with categories or vectors at those positions and numbers elsewhere.

    `categories` and `vectors` map a position to its categories or its vector length. `fills` has
    a value to impute for each encoded number.
    """
    widths = {**vectors, **{i: len(values) for i, values in categories.items()}}
    if fills is not None:
        fills = np.array(fills, np.float64)
        fills.flags.writeable = False
        dim = width - len(widths) + sum(widths.values())
        if fills.shape != (dim,) or not np.isfinite(fills).all():
            raise SrffError("an encoding needs one finite value to impute for each of its columns")
    if not widths:
        return MatrixColumns(width, fills)
    edges = np.cumsum([widths.get(i, 1) for i in range(width)])[:-1]
    column_fills = (
        [()] * width if fills is None else [tuple(part) for part in np.split(fills, edges)]
    )
    return tuple(
        OneHot(categories[i], column_fills[i])
        if i in categories
        else AsGiven(vectors.get(i, 0), column_fills[i])
        for i in range(width)
    )


def as_matrix(block: Any) -> Any:
    """Return the block as one dense or sparse matrix; None unless it holds nothing but numbers."""
    if is_pandas(block):
        dtypes = set(block.dtypes)
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return None
        return block.to_numpy(np.result_type(bool, *dtypes))
    if not is_matrix(block) or (dtype := number_dtype(block.dtype)) is None:
        return None
    return unmasked(as_array(block).astype(dtype, copy=False))


def as_numbers(cells: np.ndarray, width: int, place: Place) -> np.ndarray:
    """Return cells of numbers or vectors in shape (rows, width), with NaN for missing values."""
    dtype = number_dtype(cells.dtype)
    if dtype is not None and cells.size == len(cells) * width:
        return unmasked(cells.astype(dtype, copy=False)).reshape(len(cells), width)
    rows = cells.tolist() if cells.dtype.kind in "OUST" else list(cells)
    one_of_each_type = dict(zip(map(type, rows), rows, strict=True))
    if width == 1 and all(cell is None or is_number(cell) for cell in one_of_each_type.values()):
        is_boolean = one_of_each_type.keys() <= {bool, type(None)}
        return np.array(rows, np.float32 if is_boolean else np.float64).reshape(-1, 1)
    if one_of_each_type.keys() <= {np.ndarray, list, tuple}:
        with suppress(ValueError):  # Vectors of uneven length are named below.
            vectors = np.array(rows)
            dtype = number_dtype(vectors.dtype)
            if dtype is not None and vectors.size == len(rows) * width > 0:
                return vectors.astype(dtype, copy=False).reshape(len(rows), width)
    converted = [_numbers_in(cell, width, row, place) for row, cell in enumerate(rows)]
    return np.array(converted).reshape(len(rows), width) if rows else np.empty((0, width), bool)


def _numbers_in(cell: Any, width: int, row: int, place: Place) -> np.ndarray:
    """Return the `width` numbers in one cell, or refuse a cell that holds anything else."""
    if is_missing_cell(cell):
        return np.full(width, np.nan, np.float32)
    items = vector_of(cell if is_vector(cell) else [cell])
    if items.dtype.kind == "O" and all(is_missing_cell(item) or is_number(item) for item in items):
        items = np.array([np.nan if is_missing_cell(item) else float(item) for item in items])
    if (dtype := number_dtype(items.dtype)) is None:
        remedy = "mend it, drop the column, or fit the rule with it as categorical"
        raise place.bad_row(row, f"holds {quoted(str(cell))}, not a number; {remedy}")
    if items.size != width:
        remedy = "give every row's vector the same length"
        raise place.bad_row(row, f"holds {items.size} numbers, not {width}; {remedy}")
    return unmasked(items.astype(dtype, copy=False))
