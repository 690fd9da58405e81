"""A target or weights that are given apart from X, as a table whose rows are surely X's."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import as_array, is_instance
from srff_dask.errors import SrffError, tell
from srff_dask.inputs.containers.frames import beside, dask_frame_table
from srff_dask.inputs.door import as_table
from srff_dask.inputs.table import Table
from srff_dask.tables.cells import Columns
from srff_dask.tables.raw import cf_decoded
from srff_dask.tables.stored.whole import is_stored, read_stored

# The first task of each of Dask's two shuffles that order a partition's rows as they arrive.
_UNORDERED_SHUFFLES = "zpartd-", "shuffle-barrier-", "p2p-barrier-"


def column_table(values: Any, name: str) -> tuple[Table, bool]:
    """One value or several for each row, as a table; and whether they were 1-D."""
    if is_instance(values, "xarray", "DataArray"):
        values = cf_decoded(values).data
    if is_instance(values, "pyarrow", "Array") or is_instance(values, "pyarrow", "ChunkedArray"):
        import pyarrow as pa

        return as_table(pa.table([values], [name])), True
    if hasattr(values, "to_frame") and getattr(values, "ndim", 1) == 1:
        return as_table(values.to_frame()), True
    if is_instance(values, "pandas.api.extensions", "ExtensionArray"):
        import pandas as pd

        return as_table(pd.DataFrame({name: values})), True
    if is_stored(values) and values.ndim == 1:
        values = read_stored(values, name)
    if not (hasattr(values, "columns") or isinstance(values, da.Array) or is_stored(values)):
        values = as_array(values)
    n_axes = getattr(values, "ndim", 2)
    if n_axes not in (1, 2):
        raise SrffError(
            f"{name} must be 1-D or 2-D with one sample a row; got shape {values.shape}"
        )
    if n_axes == 1 and isinstance(values, np.ndarray) and values.dtype.kind == "O":
        return as_table(Columns([values])), True
    return as_table(values[:, None] if n_axes == 1 else values), n_axes == 1


def numerals_read(values: Any) -> Any:
    """scikit-learn takes numbers that are held as text for numbers."""
    is_plain = is_instance(values, "pandas", "Series") or type(values) is np.ndarray
    if is_plain and values.dtype.kind in "OU":
        with suppress(TypeError, ValueError):
            return values.astype(np.float64)
    return values


def side_by_side(table: Table, other: Table) -> Table | None:
    """Two Dask frames that were cut from one, as one again; None for any other two tables.

    Dask would optimise each alone, and a merge below them would then be shuffled twice.
    """
    if table.frame is None or other.frame is None:
        return None
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if not are_co_aligned(table.frame.expr, other.frame.expr):
        return None
    joined = dask_frame_table(beside(table.frame, other.frame))
    sources = tuple(dict.fromkeys(table.sources + other.sources))
    header, width = table.header, joined.width
    added = range(table.width, width)
    names = header.names and (*header.names, *(f"added column {place}" for place in added))
    places = header.places and (*header.places, *(-place for place in added))
    header = replace(header, width=width, names=names, places=places)
    return replace(joined, header=header, kinds=table.kinds + other.kinds, sources=sources)


def check_paired(rows: da.Array, other: da.Array, name: str, frames: Sequence[Any]) -> None:
    """Refuse arrays, made apart, that cannot be trusted to hold the same rows in the same order.

    `frames` are the Dask frames that they were made of, or None.
    """
    if other.shape[0] != rows.shape[0]:
        raise SrffError(f"{name} has {other.shape[0]} rows, but X has {rows.shape[0]}; match them")
    ours, theirs = _shuffles(rows), _shuffles(other)
    if ours == theirs:
        return
    cause = f"X and {name} do not come from the same run of a Dask shuffle (a merge, say)"
    remedy = "cut both from one Dask frame without converting them, or persist that frame first"
    pairs = zip((rows, other), frames, strict=True)
    if not all(_is_sorted(array, frame) for array, frame in pairs if _shuffles(array)):
        raise SrffError(f"{cause}, which orders its rows anew each time; {remedy}")
    tell(f"{cause}, so their rows may not pair up; {remedy}")


def _task_names(array: da.Array) -> set[str]:
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    return {str(key[0] if isinstance(key, tuple) else key) for layer in layers for key in layer}


def _shuffles(array: da.Array) -> set[str]:
    return {name for name in _task_names(array) if name.startswith(_UNORDERED_SHUFFLES)}


def _is_sorted(array: da.Array, frame: Any) -> bool:
    """Sorting shuffles too, but then only rows with equal keys can change places."""
    if frame is None:
        return any("sort" in name or "set_partitions" in name for name in _task_names(array))
    return any(type(step).__name__ in ("SortValues", "SetIndex") for step in frame.expr.walk())
