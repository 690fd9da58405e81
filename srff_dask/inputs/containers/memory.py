"""Arrays, sparse matrices and frames in memory, cut into blocks without a copy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from srff_dask.blocks import is_sparse
from srff_dask.inputs.containers.mapped import mapped_reader, memory_map_under
from srff_dask.inputs.lazy_blocks import PartBlocks
from srff_dask.inputs.parts import BLOCK_BYTES, Part, check_not_empty, row_spans
from srff_dask.inputs.table import Table
from srff_dask.locations import Location
from srff_dask.tables.cells import cut_columns, cut_rows, is_matrix, is_pandas
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import Kind, kinds_of


def memory_table(block: Any) -> Table:
    check_not_empty(block.shape)
    header, kinds = Header.of(block), kinds_of(block)
    mapping = memory_map_under(block)
    sources = (
        (Location.parse(mapping.filename),) if mapping is not None and mapping.filename else ()
    )
    opener = (
        partial(_open_matrix, block) if is_matrix(block) else partial(_open_frame, block, kinds)
    )
    is_newly_named = header.names and not (
        is_pandas(block) and header.names == tuple(block.columns)
    )
    misread = ("the labels of its columns",) if is_newly_named else ()
    return Table(header, kinds, opener, block.shape[0], sources, misread, is_in_memory=True)


def _open_matrix(X: Any, positions: Sequence[int] | None, as_text: frozenset[int]) -> PartBlocks:
    mapping = memory_map_under(X)
    part = _sparse_part(X) if is_sparse(X) else _sliced(X, X.shape[1] * X.dtype.itemsize)
    if mapping is not None and not np.ma.isMaskedArray(X) and (reader := mapped_reader(X, mapping)):
        part = replace(part, read=reader, spans=row_spans(len(X), X.shape[1] * X.dtype.itemsize))
    is_whole = mapping is None and (positions is None or len(part.sizes) == 1)
    part = replace(part, read=part.reader(positions, as_text))
    return PartBlocks([part], cut_columns(X, positions) if is_whole else None)


def _open_frame(
    frame: Any, kinds: tuple[Kind, ...], positions: Sequence[int] | None, as_text: frozenset[int]
) -> PartBlocks:
    frame = cut_columns(frame, positions)
    if is_pandas(frame):
        dtypes = set(frame.dtypes)
        if all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
            return _open_matrix(frame.sparse.to_coo().tocsr(), None, as_text)
        is_uniform = len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype)
        if is_uniform and dtype.kind in "biuf" and _is_one_array(frame.iloc[:2]):
            return _open_matrix(frame.to_numpy(), None, as_text)
    chosen = kinds if positions is None else [kinds[position] for position in positions]
    itemsize = max(kind.read_as.itemsize for kind in chosen)
    return PartBlocks([_sliced(frame, itemsize * sum(kind.width for kind in chosen))], frame)


def _is_one_array(frame: Any) -> bool:
    """Whether the frame's values come without a copy."""
    return np.may_share_memory(frame.to_numpy(), frame.to_numpy())


def _sliced(block: Any, row_bytes: int) -> Part:
    spans = row_spans(block.shape[0], row_bytes)
    pieces = [(cut_rows(block, start, stop),) for start, stop in spans]
    sizes = [stop - start for start, stop in spans]
    return Part(_same, pieces, sizes, block.shape[1], np.dtype(object))


def _same(block: Any) -> Any:
    return block


def _sparse_part(matrix: Any) -> Part:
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
    return Part(_csr_block, spans, sizes, n_columns, matrix.dtype, is_sparse=True)


def _csr_block(data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, width: int) -> Any:
    shape = (len(pointers) - 1, width)
    return scipy.sparse.csr_array((data, indices, pointers - pointers[0]), shape=shape, copy=True)
