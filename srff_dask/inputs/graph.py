"""Readers of row blocks, and the Dask array that calls them."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from srff_dask.blocks import check_numeric, check_two_dimensional
from srff_dask.errors import SrffError

# Large enough to hide a task's overhead, small enough for many in flight on a small worker.
BLOCK_BYTES = 8 * 2**20
# A stored chunk is decoded whole for any of its rows, so blocks follow chunks up to this size.
_LARGEST_CHUNK_BAND = 128 * 2**20


@dataclass(frozen=True)
class Part:
    """Consecutive blocks of rows. Block i is `read(*spans[i])` and has `sizes[i]` rows.

    `counters` are the columns that look like row numbers, as --drop calls them.
    """

    read: Callable[..., Any]
    spans: Sequence[tuple[Any, ...]]
    sizes: Sequence[int]
    n_columns: int
    dtype: np.dtype
    names: tuple[str, ...] | None = None
    counters: tuple[str, ...] = ()


def check_matrix(shape: Sequence[Any], dtype: np.dtype) -> None:
    check_numeric(dtype)
    check_two_dimensional(shape)
    for size, what in zip(shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise SrffError(
                f"the input has no {what} (shape {tuple(shape)}); it needs at least one"
            )


def check_stored_matrix(shape: Sequence[int], dtype: np.dtype, source: str) -> None:
    """One file among several may have no rows, so that is left for the whole to check."""
    try:
        check_numeric(dtype)
        check_two_dimensional(shape)
    except SrffError as error:
        raise SrffError(f"{source}: {error}") from None


def row_spans(n_rows: int, row_bytes: int, chunk_rows: int = 1) -> list[tuple[int, int]]:
    """The start and stop of each block, on the boundaries of stored chunks where they allow."""
    row_bytes = max(row_bytes, 1)
    if chunk_rows * row_bytes > _LARGEST_CHUNK_BAND:
        step = max(_LARGEST_CHUNK_BAND // row_bytes, 1)
    else:
        step = -(-BLOCK_BYTES // (row_bytes * chunk_rows)) * chunk_rows
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def array_part(
    read: Callable[..., Any], shape: Sequence[int], dtype: np.dtype, chunk_rows: int = 1
) -> Part:
    """The blocks of an array whose rows `read(start, stop)` returns."""
    spans = row_spans(shape[0], shape[1] * dtype.itemsize, chunk_rows)
    sizes = [stop - start for start, stop in spans]
    return Part(read, spans, sizes, shape[1], dtype.newbyteorder("="))


def lazy_array(parts: Sequence[Part], meta: Any = None) -> da.Array:
    """The parts one below the other, in the first one's dtype. Each reader is one graph node."""
    # A random name, since hashing the data would cost as much as reading it.
    token = uuid.uuid4().hex
    name, dtype = f"read-rows-{token}", parts[0].dtype
    graph: dict[Any, Any] = {}
    sizes: list[int] = []
    for number, part in enumerate(parts):
        reader = (f"row-reader-{token}", number)
        graph[reader] = DataNode(reader, part.read)
        for span, size in zip(part.spans, part.sizes, strict=True):
            key = (name, len(sizes), 0)
            graph[key] = Task(key, _read_block, TaskRef(reader), DataNode(None, span), dtype)
            sizes.append(size)
    meta = np.empty((0, 0), dtype) if meta is None else meta
    return da.Array(graph, name, (tuple(sizes), (parts[0].n_columns,)), meta=meta)


def _read_block(read: Callable[..., Any], span: tuple[Any, ...], dtype: np.dtype) -> Any:
    return read(*span).astype(dtype, copy=False)
