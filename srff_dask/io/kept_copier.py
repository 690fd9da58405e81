"""A column of any block as a copy, and back. Numbers, times and text in NumPy need no Arrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.blocks import Origin, with_none
from srff_dask.io.cells import Columns, cells, gaps_in, is_arrow, is_matrix, is_pandas
from srff_dask.io.columns import quoted
from srff_dask.io.kept import JSON, STRING, Copy, KeptColumn


def is_from_text_file(block: Any, origin: Origin) -> bool:
    return isinstance(block, Columns) and origin.locate is not None


def find_column(name: str, block: Any, position: int) -> KeptColumn | None:
    """The type of this column of the block. None if it has only gaps, and no type of its own."""
    source = _source(name, block, position)
    if not isinstance(source, np.ndarray):
        from srff_dask.io.kept_arrow import column_of

        return column_of(name, source) if source.type.id else None
    if source.dtype.kind != "O":
        return KeptColumn(name, source.dtype.name)
    return None if _gaps(source).all() else KeptColumn(name, STRING)


def copy_columns(columns: Sequence[KeptColumn], block: Any, origin: Origin) -> list[Copy]:
    copies = []
    for position, column in enumerate(columns):
        source = _source(column.name, block, position)
        try:
            copies.append(_copied(column, source, is_from_text_file(block, origin)))
        except ValueError as error:
            raise SrffError(
                f"the kept column {quoted(column.name)} is {column.dtype}, but later rows have "
                f"{error}; give it one type throughout, or write anew with overwrite=True "
                "(--overwrite) if the type has changed since the store was begun"
            ) from None
    return copies


def _copied(column: KeptColumn, source: Any, may_parse: bool) -> Copy:
    if isinstance(source, np.ndarray):
        is_text = source.dtype.kind == "O"
        if (STRING if is_text else source.dtype.name) == column.dtype:
            gaps, values = _gaps(source), np.ma.getdata(source).astype(source.dtype.name)
            values[gaps] = column.blank
            return Copy(column, _plain_text(values) if is_text else values, gaps)
        if is_text and may_parse:
            from srff_dask.io.kept_arrow import parsed

            source = parsed(source, column.dtype)
        else:
            source = _converted(column.name, source)
    from srff_dask.io.kept_arrow import copy_of

    return copy_of(column, source)


def _plain_text(values: np.ndarray) -> np.ndarray:
    return np.fromiter(map(str.__str__, values.tolist()), object, len(values))


def _gaps(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return gaps_in(values)
    return np.fromiter((not isinstance(cell, str) for cell in values.tolist()), bool, len(values))


def _source(name: str, block: Any, position: int) -> Any:
    """An Arrow array, or a 1-D NumPy array of numbers, of times, or of text and gaps."""
    if is_arrow(block):
        return block.column(position)
    if is_pandas(block):
        series = block.iloc[:, position]
        if not isinstance(series.dtype, np.dtype) and series.dtype.name != "str":
            is_sparse = hasattr(series, "sparse")
            return _converted(name, series.sparse.to_dense() if is_sparse else series)
    elif not (isinstance(block, Columns) or is_matrix(block)):
        import_extra("pyarrow", "tables", f"keeping the column {quoted(name)}")
        return block[:, position].to_arrow()
    values = cells(block, position)
    if values.dtype.kind in "UT":
        values = values.astype(object)
    if values.ndim == 1 and values.dtype.kind in "biuf":
        return values
    if values.ndim == 1 and values.dtype.kind in "Mm":
        is_coarse = np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns")
        return np.asarray(values.astype(f"{values.dtype.kind}8[s]") if is_coarse else values)
    if values.ndim == 1 and values.dtype.kind == "O" and gaps_in(values[_gaps(values)]).all():
        return values
    return _converted(name, list(values) if values.ndim > 1 else values)


def _converted(name: str, values: Any) -> Any:
    pa = import_extra("pyarrow", "tables", f"keeping the column {quoted(name)}")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise SrffError(
            f"column {quoted(name)} cannot be kept, since its cells have no one type ({error}); "
            "convert it to text"
        ) from None


def as_numpy(copy: Copy, has_gaps: bool) -> np.ndarray:
    """NaN and NaT mark their own gaps. Other columns that have any are objects, with None."""
    if copy.column.dtype == JSON:
        return np.fromiter(as_arrow(copy).to_pylist(), object, len(copy))
    is_marked = copy.values.dtype.kind in "fMm"
    return with_none(copy.values, copy.gaps) if has_gaps and not is_marked else copy.values


def as_arrow(copy: Copy) -> Any:
    import_extra("pyarrow", "tables", f"the kept column {quoted(copy.column.name)}")
    from srff_dask.io.kept_arrow import arrow_of

    return arrow_of(copy)
