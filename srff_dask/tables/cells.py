"""The rows and columns of a block as they are, whichever library holds them.

A block is a 2-D array, dense or sparse, a pandas frame, an Arrow table, a narwhals frame, or
`Columns`. No library is imported here that the block has not brought along.
"""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.blocks import as_array, is_instance, is_sparse, with_none


@dataclass(frozen=True, eq=False)
class Columns:
    """One array a column: numbers with NaN, objects with None, or 2-D for a vector."""

    arrays: Sequence[np.ndarray]
    columns: Sequence[str] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.arrays[0]) if self.arrays else 0, len(self.arrays)


class GapWord(str):
    """A word such as NA that is read as a gap. A column that is only copied keeps the word."""


def is_pandas(block: Any) -> bool:
    return is_instance(block, "pandas", "DataFrame")


def is_arrow(block: Any) -> bool:
    return is_instance(block, "pyarrow", "Table") or is_instance(block, "pyarrow", "RecordBatch")


def is_matrix(block: Any) -> bool:
    return isinstance(block, np.ndarray) or bool(is_sparse(block))


def labels_of(block: Any) -> Sequence[Any] | None:
    return block.column_names if is_arrow(block) else getattr(block, "columns", None)


def cut_rows(block: Any, start: int, stop: int) -> Any:
    if isinstance(block, Columns):
        return Columns([column[start:stop] for column in block.arrays], block.columns)
    return block.iloc[start:stop] if is_pandas(block) else block[start:stop]


def cut_columns(block: Any, positions: Sequence[int] | None) -> Any:
    """These columns, in this order. None stands for all."""
    if positions is None:
        return block
    chosen = list(positions)
    if isinstance(block, Columns):
        return Columns([block.arrays[position] for position in chosen])
    if is_arrow(block):
        return block.select(chosen)
    return _in_native_order(block).iloc[:, chosen] if is_pandas(block) else block[:, chosen]


def _in_native_order(frame: Any) -> Any:
    """pandas holds big-endian columns, as from a FITS file, but cannot reorder them."""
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
    """One column: numbers, masked or NaN where there are gaps; objects; or 2-D for vectors."""
    if isinstance(block, Columns):
        return block.arrays[position]
    if is_sparse(block):
        return block[:, [position]].toarray()[:, 0]
    if isinstance(block, np.ndarray):
        return block[:, position]
    if is_arrow(block):
        from srff_dask.tables.arrow import arrow_cells

        return arrow_cells(block.column(position))
    if is_pandas(block):
        return _pandas_cells(block.iloc[:, position])
    series = block[:, position]
    if type(series.dtype).__name__.endswith("Int128"):  # which NumPy lacks
        return np.fromiter(series.to_list(), object, len(series))
    if series.dtype.is_integer() and series.null_count():
        return np.ma.masked_array(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return series.to_numpy()


class Zoned(np.ndarray):
    """datetime64 cells in UTC, from a column that has a time zone."""


class Coded(np.ndarray):
    """Text cells that know their distinct values, and each row's position among those.

    Whatever is cut or computed from them has no `coding`.
    """

    coding: tuple[list[Any], np.ndarray] | None = None


def typed_cells(block: Any, position: int) -> np.ndarray:
    """As `cells`, but times and durations come as datetime64 and timedelta64, not as objects.

    Arrow's text comes `Coded`, which saves hashing every cell again.
    """
    column = block.column(position) if is_arrow(block) else None
    if is_pandas(block):
        series = block.iloc[:, position]
        if getattr(series.dtype, "tz", None) is not None:
            return series.dt.tz_convert(None).to_numpy().view(Zoned)
        if not hasattr(series.dtype, "pyarrow_dtype"):
            return _pandas_cells(series)
        column = series.array.__arrow_array__()
    if column is not None:
        from srff_dask.tables.arrow import arrow_times, coded_texts, is_text

        if is_text(column.type):
            distinct, owners = coded_texts(column)
            texts = distinct[owners].view(Coded)
            texts.coding = distinct.tolist(), owners
            return texts
        if (times := arrow_times(column)) is not None:
            return times.view(Zoned) if getattr(column.type, "tz", None) else times
    values = cells(block, position)
    is_frame = values.dtype.kind == "M" and hasattr(block, "implementation")
    return values.view(Zoned) if is_frame and _zone_of(block[:, position]) else values


def _zone_of(series: Any) -> str | None:
    return getattr(series.dtype, "time_zone", None)


def joined_cells(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Pieces of one column, which blocks may hold in different types, one after the other."""
    are_alike = len({(piece.dtype.kind, piece.shape[1:]) for piece in pieces}) == 1
    if not are_alike and any(piece.dtype.kind not in "biuf" or piece.ndim > 1 for piece in pieces):
        return np.fromiter((cell for piece in pieces for cell in plain_cells(piece)), object)
    if any(map(np.ma.is_masked, pieces)):
        return np.ma.concatenate(pieces)
    joined = np.concatenate([np.asarray(piece) for piece in pieces])
    return joined.view(Zoned) if isinstance(pieces[0], Zoned) else joined


def _pandas_cells(series: Any) -> np.ndarray:
    dtype = series.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        from srff_dask.tables.arrow import arrow_cells

        return arrow_cells(series.array.__arrow_array__())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return np.ma.masked_array(values, series.isna().to_numpy()) if series.hasnans else values
    if dtype.kind == "O":
        return with_none(series.astype(object).to_numpy(), series.isna().to_numpy())
    return series.to_numpy()


def gaps_in(values: np.ndarray) -> np.ndarray:
    """Which cells of a 1-D column are masked, None, NaN, or NaT. An empty text is a value here."""
    data, masked = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "OUST":
        gaps = (type(cell) not in (str, bytes) and is_gap(cell) for cell in data.tolist())
        return masked | np.fromiter(gaps, bool, len(data))
    return masked | (data != data)


def is_vector(cell: Any) -> bool:
    """A list, or any library's array: a Series, a sparse row, a tensor."""
    return isinstance(cell, list | tuple | np.ndarray | array) or getattr(cell, "ndim", 0) > 0


def vector_of(cell: Any) -> np.ndarray:
    return as_array(cell.toarray() if is_sparse(cell) else cell).ravel()


def is_gap(cell: Any) -> bool:
    if isinstance(cell, str | bytes):
        return not cell or type(cell) is GapWord
    if type(cell) is float:
        return cell != cell
    if is_vector(cell):
        return cell is np.ma.masked
    # pandas' NA is neither equal nor unequal to itself.
    same = cell == cell
    return cell is None or not (isinstance(same, bool | np.bool_) and same)


def plain_cells(values: np.ndarray) -> np.ndarray:
    """Without a mask. Whole numbers with gaps become objects, so that an id keeps every digit."""
    if not np.ma.is_masked(values):
        return np.ma.getdata(values)
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    return np.where(mask, np.nan, data) if data.dtype.kind == "f" else with_none(data, mask)
