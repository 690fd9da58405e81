"""This module makes a `Source` of an array, memory map, sparse matrix, frame or Dask collection."""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import as_array, check_two_dimensional, check_width, is_instance, is_sparse
from srff_dask.io.cells import (
    TEXT,
    UNKNOWN,
    VECTOR,
    Kind,
    cells,
    cut_columns,
    cut_rows,
    is_arrow,
    is_matrix,
    is_pandas,
    kind_of_dtype,
    kinds_of,
)
from srff_dask.io.columns import Schema
from srff_dask.io.in_memory import (
    as_meant,
    cf_decoded,
    check_for_lost_chunks,
    raw_block,
    unwrapped,
    values_read,
    xarray_labels,
)
from srff_dask.io.locations import Location
from srff_dask.io.source import (
    BLOCK_BYTES,
    DaskBlocks,
    PartBlocks,
    Partition,
    Projection,
    Source,
    array_part,
    check_not_empty,
    row_spans,
    stacked,
    with_row_number_notes,
)
from srff_dask.io.stored_arrays import check_open
from srff_dask.io.stored_file import reading

if TYPE_CHECKING:
    import dask.array as da

# A worker compares this many values, to check that its file is the one that was mapped.
_PROBED_VALUES = 128
# The length of the text in this many first rows of a frame goes into the size of its blocks.
_ROWS_MEASURED = 64
# A frame of up to this many rows is too short for that to matter, and is not measured.
_MOST_ROWS_UNMEASURED = 2048

# The refusal of a Dask frame's "string" column prints this, since the column may not have been
# text.
_CONVERT_STRING_HINT = (
    "Dask makes text of decimals and arrays too, unless dataframe.convert-string is off"
)


def memory_map_under(X: Any) -> np.memmap | None:
    """Return the memory map that X is, or is a view of."""
    while isinstance(X, np.ndarray):
        if isinstance(X, np.memmap) and isinstance(X.base, mmap.mmap):
            return X
        X = X.base
    return None


def mapped_reader(view: np.ndarray, mapping: np.memmap) -> _MapReader | None:
    """Return a reader that workers can use too, or None if the file may differ from the map."""
    # Changes to a copy-on-write map are not in its file.
    if mapping.mode == "c" or not mapping.filename or not os.path.isfile(mapping.filename):
        return None
    return None if _was_replaced(mapping) else _MapReader(view, mapping)


def _was_replaced(mapping: np.memmap) -> bool:
    """Return whether Linux lists the map's file as deleted, as it does after a replacement.

    On other systems this is False, and a worker notices a change by comparing `_probe`.
    """
    try:
        with open("/proc/self/maps", "rb") as lines:
            gone = [line.split()[0].split(b"-") for line in lines if line.endswith(b"(deleted)\n")]
    except OSError:
        return False
    return any(int(start, 16) <= mapping.ctypes.data < int(stop, 16) for start, stop in gone)


def _probe(view: np.ndarray) -> bytes:
    """Return the bytes of a few values from all over the array, by which to recognise it."""
    spread = np.linspace(0, view.size - 1, _PROBED_VALUES, dtype=np.int64)
    return view[np.unravel_index(spread, view.shape)].tobytes()


@dataclass(frozen=True, eq=False)
class _MapReader:
    """This reader copies rows of a memory map. On a worker, it reads the map's file instead."""

    view: np.ndarray
    mapping: np.memmap

    def __call__(self, start: int, stop: int) -> np.ndarray:
        block = self.view[start:stop].copy()
        if hasattr(mmap, "MADV_DONTNEED"):  # or every page that was read would count as memory
            self.mapping.base.madvise(mmap.MADV_DONTNEED)  # type: ignore[union-attr]
        return block

    def __reduce__(self) -> tuple[Any, ...]:
        view, mapping = self.view, self.mapping
        offset = mapping.offset + view.ctypes.data - mapping.ctypes.data
        place = Location.parse(mapping.filename)
        return _MappedFileReader, (
            place,
            offset,
            view.shape,
            view.strides,
            view.dtype,
            _probe(view),
        )


@dataclass(frozen=True)
class _MappedFileReader:
    """This reader maps the file anew for each block, so that its pages are freed."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    probe: bytes

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with reading(self.place, str(self.place)):
            content = np.memmap(self.place.address, mode="r")
            whole = np.ndarray(self.shape, self.dtype, content, self.offset, self.strides)
            if _probe(whole) != self.probe:
                raise SrffError(f"{self.place} has changed since it was mapped; map it again")
            return whole[start:stop].copy()


def memory_table(block: Any) -> Source:
    """Return the source of a block in memory."""
    check_not_empty(block.shape)
    kinds, sources = kinds_of(block), tuple(filter(None, [location_of(block)]))
    opener = partial(_open_matrix if is_matrix(block) else partial(_open_frame, kinds), block)
    return Source(
        Schema.of(block),
        kinds,
        open=opener,
        n_rows=block.shape[0],
        sources=sources,
        is_in_memory=True,
    )


def _open_matrix(X: Any, projection: Projection) -> PartBlocks:
    """Return the chosen columns of an array, a memory map or a CSR matrix, in blocks of rows."""
    mapping, positions = memory_map_under(X), projection.positions
    part = _sparse_part(X) if is_sparse(X) else _sliced(X, X.shape[1] * X.dtype.itemsize)
    if mapping is not None and not np.ma.isMaskedArray(X) and (reader := mapped_reader(X, mapping)):
        part = replace(part, read=reader, spans=row_spans(len(X), X.shape[1] * X.dtype.itemsize))
    # The matrix is also offered whole, unless it is a memory map, or choosing its columns would
    # copy more than one block.
    is_whole = mapping is None and (positions is None or len(part.sizes) == 1)
    part = replace(part, read=part.reader(projection))
    return PartBlocks([part], cut_columns(X, positions) if is_whole else None)


def _open_frame(kinds: tuple[Kind, ...], frame: Any, projection: Projection) -> PartBlocks:
    """Return the chosen columns of a frame in memory, in blocks of rows.

    `kinds` describes all of the frame's columns, and serves to estimate the bytes in a row.
    """
    frame = cut_columns(frame, positions := projection.positions)
    if is_pandas(frame):
        dtypes = set(frame.dtypes)
        # Only pandas' sparse dtypes have a `fill_value`, which is what their absent cells hold. If
        # it is 0 in every column, the frame is read as one CSR matrix, so that its blocks stay
        # sparse.
        fills = (getattr(dtype, "fill_value", None) for dtype in dtypes)
        if all(
            isinstance(fill, int | float | np.number | np.bool_) and fill == 0 for fill in fills
        ):
            return _open_matrix(frame.sparse.to_coo().tocsr(), Projection())
        is_uniform = len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype)
        if is_uniform and dtype.kind in "biuf" and _is_one_array(frame.iloc[:2]):
            return _open_matrix(frame.to_numpy(), Projection())
    chosen = kinds if positions is None else [kinds[position] for position in positions]
    itemsize = max(kind.read_as.itemsize for kind in chosen)
    row_bytes = itemsize * sum(kind.width for kind in chosen)
    if frame.shape[0] > _MOST_ROWS_UNMEASURED:
        top = cut_rows(frame, 0, _ROWS_MEASURED)
        texts = (c for i, kind in enumerate(chosen) if kind.what == TEXT for c in cells(top, i))
        row_bytes += sum(len(c) for c in texts if isinstance(c, str | bytes)) // _ROWS_MEASURED
    return PartBlocks([_sliced(frame, row_bytes)], frame)


def _is_one_array(frame: Any) -> bool:
    """Return whether `to_numpy` gives a view of the frame, so that two calls share memory."""
    return np.may_share_memory(frame.to_numpy(), frame.to_numpy())


def _sliced(block: Any, row_bytes: int) -> Partition:
    """Return a block in memory as a partition of smaller blocks."""
    spans = row_spans(block.shape[0], row_bytes)
    pieces = [(cut_rows(block, start, stop),) for start, stop in spans]
    sizes = [stop - start for start, stop in spans]
    return Partition(_unchanged, pieces, sizes, block.shape[1], np.dtype(object))


def _unchanged(block: Any) -> Any:
    return block


def _sparse_part(matrix: Any) -> Partition:
    """Return a CSR matrix as a partition whose blocks hold about `BLOCK_BYTES` each."""
    n_rows, n_columns = matrix.shape
    entries = max(BLOCK_BYTES // (matrix.data.itemsize + matrix.indices.itemsize), 1)
    by_entries = np.searchsorted(matrix.indptr, np.arange(entries, matrix.nnz, entries))
    by_rows = np.arange(0, n_rows, entries)
    edges = np.unique(np.concatenate([by_entries, by_rows, [n_rows]])).tolist()
    spans = []
    for start, stop in pairwise(edges):
        # Slicing the matrix itself would copy it.
        pointers = matrix.indptr[start : stop + 1]
        stored = slice(pointers[0], pointers[-1])
        spans.append((matrix.data[stored], matrix.indices[stored], pointers, n_columns))
    sizes = np.diff(edges).tolist()
    return Partition(_csr_block, spans, sizes, n_columns, matrix.dtype, is_sparse=True)


def _csr_block(data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, width: int) -> Any:
    """Return a CSR array from slices of a larger one's arrays. `pointers` slices its indptr."""
    import scipy.sparse

    shape = (len(pointers) - 1, width)
    return scipy.sparse.csr_array((data, indices, pointers - pointers[0]), shape=shape, copy=True)


def dask_table(X: da.Array, may_compute: bool) -> Source:
    """Return the source of a Dask array. An unknown width is computed only if `may_compute`."""
    check_two_dimensional(X.shape)
    sources = tuple(dict.fromkeys(filter(None, map(location_of, values_read(X)))))
    X = as_meant(X, location_of)
    if math.isnan(X.shape[1]):
        if not may_compute:
            raise SrffError("the input's width is unknown; call compute_chunk_sizes() on it first")
        # compute_chunk_sizes works in place, so it gets an array of its own.
        X = type(X)(X.dask, X.name, X.chunks, meta=X._meta).compute_chunk_sizes()
    kind = replace(kind_of_dtype(X.dtype), is_nullable=np.ma.isMaskedArray(X._meta))
    kinds = (kind,) * X.shape[1]
    return Source(Schema(X.shape[1]), kinds, partial(_open_dask_array, X), X.shape[0], sources)


def _open_dask_array(X: da.Array, projection: Projection) -> DaskBlocks:
    """Return the chosen columns of a Dask array, with a block for each row of its chunks."""
    positions = projection.positions
    is_plain = type(X._meta) is np.ndarray and X.dtype.kind in "biuf"
    is_ready = is_plain and positions is None and X.numblocks[1] == 1
    prepare = partial(_joined, X.shape[1], positions)
    return DaskBlocks(X, prepare, is_sparse=is_sparse(as_array(X._meta)), is_ready=is_ready)


def _joined(width: int, positions: Sequence[int] | None, pieces: list[Any]) -> Any:
    """Return the chosen columns of one row of a Dask array's chunks, as one block."""
    pieces = list(map(as_array, pieces))
    if any(map(is_sparse, pieces)):
        import scipy.sparse

        block = scipy.sparse.hstack(list(map(scipy.sparse.csr_array, pieces)), format="csr")
    else:
        join = np.ma.hstack if any(map(np.ma.isMaskedArray, pieces)) else np.hstack
        block = pieces[0] if len(pieces) == 1 else join(pieces)
    if block.shape[1:] != (width,):
        raise SrffError(
            f"a block of the input has shape {block.shape}, but its Dask array declares "
            f"{width} columns; correct the array's chunks"
        )
    return cut_columns(block, positions)


def places_read(X: da.Array) -> list[Location]:
    """Return the places of all stored arrays that the first and the last block's tasks refer to."""
    import cloudpickle

    places = []

    # Pickling is the one walk that reaches into closures and fused tasks alike.
    class PlaceFinder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if place := location_of(value):
                places.append(place)
            return 0 if place or isinstance(value, np.ndarray) else None

    keys = {(X.name, index, 0) for index in (0, X.numblocks[0] - 1)}
    finder = PlaceFinder(SimpleNamespace(write=lambda _: None))
    for task in dict(X.dask.cull(keys)).values():
        with suppress(Exception):  # whatever cannot be pickled stays unsearched
            finder.dump(task)
    return places


def location_of(array: Any) -> Location | None:
    """Return where a memory map, zarr array or h5py dataset lies, also inside xarray's wrappers."""
    array = unwrapped(array)
    if is_instance(array, "srff_dask.store.reading", "StoredRows"):
        return array.place
    if is_instance(array, "zarr", "Array"):
        from srff_dask.io.formats.zarr_arrays import zarr_location

        return zarr_location(array)
    if is_instance(array, "h5py", "Dataset"):
        from srff_dask.io.formats.hdf5 import dataset_location

        return dataset_location(array) if array else None
    mapping = memory_map_under(array)
    return Location.parse(mapping.filename) if mapping is not None and mapping.filename else None


def dask_frame_table(frame: Any) -> Source:
    schema, kinds = Schema.of(frame._meta), kinds_of(frame._meta)
    kinds = tuple(
        replace(k, detail=_CONVERT_STRING_HINT) if k.detail == "dtype string" else k for k in kinds
    )
    sources = tuple(_paths_read(frame))
    return Source(schema, kinds, partial(_open_dask_frame, frame), math.nan, sources, frame=frame)


def _open_dask_frame(frame: Any, projection: Projection) -> DaskBlocks:
    """Return the chosen columns of a Dask frame, with a block for each of its partitions."""
    frame = frame if projection.positions is None else frame.iloc[:, list(projection.positions)]
    # An array for `meta` makes this a Dask array, whose chunks are still the pandas partitions.
    # Dask optimises the frame here, once, so all that is made of this array sees the same rows.
    array = frame.map_partitions(_unchanged, meta=np.empty((0, 1), object), enforce_metadata=False)
    return DaskBlocks(_with_keyed_aliases(array), partial(_as_declared, Schema.of(frame._meta)))


def _with_keyed_aliases(array: da.Array) -> da.Array:
    """Return the array with each `Alias` in its graph carrying the key that it is stored under.

    Dask's from_delayed(verify_meta=False) makes aliases whose own key differs from that one.
    """
    from dask.task_spec import Alias

    graph = dict(array.dask)
    misfiled = {
        k: Alias(k, t.target) for k, t in graph.items() if isinstance(t, Alias) and t.key != k
    }
    if not misfiled:
        return array
    return type(array)(graph | misfiled, array.name, array.chunks, meta=array._meta)


def beside(frame: Any, other: Any) -> Any:
    """Return two Dask frames side by side. Partitions, and rows in them, pair up by position."""
    join = partial(_joined_partition, Schema.of(frame._meta), Schema.of(other._meta))
    meta = join(frame._meta, other._meta)
    options = {"enforce_metadata": False, "align_dataframes": False}
    return frame.map_partitions(join, other, meta=meta, **options)


def _joined_partition(ours: Schema, theirs: Schema, partition: Any, other: Any) -> Any:
    """Return two pandas partitions side by side, with the columns numbered from 0."""
    import pandas as pd

    if len(partition) != len(other):
        raise SrffError(
            f"a partition of X has {len(partition)} rows, and that of y or sample_weight has "
            f"{len(other)}; filter both alike"
        )
    halves = _as_declared(ours, [partition]), _as_declared(theirs, [other])
    return pd.concat([half.reset_index(drop=True) for half in halves], axis=1, ignore_index=True)


def _as_declared(wanted: Schema, pieces: list[Any]) -> Any:
    """Return a Dask frame's partition with the columns that the frame declares, in order."""
    (partition,) = pieces
    schema = Schema.labelled(partition.columns, partition.shape[1], "a partition of the input")
    partition = cut_columns(partition, schema.match(wanted, "its Dask frame declares"))
    check_width(partition.shape[1], wanted.width)
    return partition


def _paths_read(frame: Any) -> Iterator[Location]:
    """Yield the paths in a Dask frame's expression, such as the one given to read_parquet."""
    for expression in frame.expr.walk():
        if "path" in expression._parameters:
            paths = expression.operand("path")
            for path in paths if isinstance(paths, list | tuple) else [paths]:
                if isinstance(path, str | os.PathLike):
                    yield Location.parse(path)


def object_table(X: Any, may_compute: bool) -> Source:
    """Return any object of the caller's as a source, with a note on columns that are an index."""
    table = _any_table(X, may_compute)
    if not table.names:
        return table
    metadata = (is_arrow(X) and X.schema.pandas_metadata) or {}
    indexes = [name for name in metadata.get("index_columns", ()) if isinstance(name, str)]
    return replace(table, kinds=with_row_number_notes(table.schema, table.kinds, indexes))


def _any_table(X: Any, may_compute: bool) -> Source:
    if is_instance(X, "dask.array", "Array"):
        return dask_table(X, may_compute)
    if is_instance(X, "dask.dataframe", "DataFrame"):
        return dask_frame_table(X)
    if is_instance(X, "dask.dataframe", "Series"):
        table = dask_frame_table(X.to_frame())
        if table.kinds[0].what not in (VECTOR, UNKNOWN):
            raise SrffError(
                "the input must be 2-D with one sample a row; got a Series; use to_frame()"
            )
        return replace(table, schema=Schema(1))
    if is_instance(X, "xarray", "DataArray"):
        return _xarray_table(X, may_compute)
    if is_instance(X, "zarr", "Array"):
        from srff_dask.io.formats.zarr_arrays import zarr_part

        _check_matrix(X.shape)
        return _stored_table(zarr_part(X, location_of(X)), X)
    if is_instance(X, "h5py", "Dataset"):
        from srff_dask.io.formats.hdf5 import dataset_part

        check_open(X)
        _check_matrix(X.shape or ())
        return _stored_table(dataset_part(X), X)
    return memory_table(raw_block(X))


def _check_matrix(shape: tuple[int, ...]) -> None:
    check_two_dimensional(shape)
    check_not_empty(shape)


def _stored_table(part: Partition, array: Any) -> Source:
    return stacked([part], [*filter(None, [location_of(array)])])


def _xarray_table(given: Any, may_compute: bool) -> Source:
    """Return the source of a DataArray, with its CF attributes applied."""
    _check_matrix(given.shape)
    X = cf_decoded(given)
    # Data in memory or in Dask is read as it is. What xarray loads lazily from a file lies inside
    # its wrappers, and is read by slicing the variable.
    if given.variable._in_memory or unwrapped(given.variable._data) is given.variable._data:
        table = _any_table(X.data, may_compute)
    else:
        chunk_rows = X.encoding.get("preferred_chunks", {}).get(X.dims[0], 1)
        part = array_part(partial(_xarray_rows, X.variable), X.shape, X.dtype, chunk_rows)
        check_for_lost_chunks(stored := unwrapped(given.variable._data), X.shape, location_of)
        table = _stored_table(part, stored)
    if not table.sources and (source := X.encoding.get("source")):
        table = replace(table, sources=(Location.parse(source),))
    return replace(table, schema=Schema.labelled(xarray_labels(X), table.width))


def _xarray_rows(variable: Any, start: int, stop: int) -> Any:
    return variable[start:stop].values
