"""Any object or opened file, as a table and then as rows of numbers."""

import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from srff_dask.blocks import stack
from srff_dask.errors import SrffError
from srff_dask.inputs import parts
from srff_dask.inputs.containers.objects import object_table
from srff_dask.inputs.lazy_blocks import OBJECTS, Blocks, DaskBlocks, SplitBlocks, Step
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.rule import Rule, encoding_of
from srff_dask.tables.cells import cut_columns, is_matrix
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.header import Header
from srff_dask.tables.numbers import common_dtype, encode, fitted_to
from srff_dask.tables.origin import WHOLE_INPUT, Origin
from srff_dask.tables.stored.whole import is_stored

# Categories can make a block hundreds of times as wide. Beyond this many blocks' bytes it is split.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Extra:
    """What else is made of each block: `step` of the table's columns at `positions`."""

    positions: Sequence[int]
    step: Step
    width: int = 1
    dtype: Any = object
    as_text: Collection[int] = ()


def as_table(X: Any, *, may_compute: bool = True) -> Table:
    """X with its columns named, and nothing judged. Only an unknown width is computed."""
    if isinstance(X, Table):
        return X
    if getattr(da, "array_expr_enabled", bool)():
        raise SrffError(
            "Dask's experimental array.query-planning is on, and its arrays take no task graph; "
            "switch it off before importing dask.array, for instance with "
            "DASK_ARRAY__QUERY_PLANNING=False"
        )
    if not isinstance(X, Rows):
        return object_table(X, may_compute)
    if X.table is not None:
        return X.table
    header = Header(X.n_columns, X.columns)
    return replace(object_table(X.array, may_compute), header=header, sources=X.sources)


def is_lazy(X: Any) -> bool:
    """Whether X is on Dask or on disk, so that what is made of it should be lazy too."""
    if isinstance(X, Table | Rows):
        return not as_table(X).is_in_memory
    return is_stored(X) or dask.is_dask_collection(X)


def as_rows(
    X: Any,
    *,
    columns: Sequence[str] | None = None,
    encoding: Encoding | None = None,
    known_sizes: bool = True,
) -> Rows:
    """X as a 2-D Dask array of numbers that is chunked by rows alone, in the dtype that it has.

    An input with labels is matched to `columns`, or to those of the `encoding` that reads it.
    Nothing is computed, except unknown row counts if `known_sizes` is set, and a first block
    where a lazy column is declared only as objects. NaN and infinity are passed on.
    """
    if isinstance(X, Rows) and not (known_sizes and math.isnan(X.array.shape[0])):
        has_columns = not columns or X.encoding.columns in (None, tuple(columns))
        if has_columns and encoding in (None, X.encoding):
            return X
    table = as_table(X, may_compute=known_sizes)
    if columns:
        table = table.taking(table.header.match(Encoding(len(columns), tuple(columns))))
    elif encoding is None and isinstance(X, Rows):
        encoding = X.encoding
    elif encoding is None:
        table.warn_of_features()
    return read_together(table, encoding, (), known_sizes=known_sizes)[0]


def rows_for(X: Any, rule: Rule, *, known_sizes: bool = True) -> Rows:
    """X as this rule reads it."""
    return as_rows(X, encoding=encoding_of(rule), known_sizes=known_sizes)


def numbers_in_memory(table: Table, encoding: Encoding) -> Any:
    """All the numbers of a table in memory, in the dtype that they have, with no Dask."""
    table = table.taking(table.header.match(encoding))
    encoding = fitted_to(encoding, table.header, table.kinds)
    blocks: Any = table.blocks()
    (part,) = blocks.parts
    pieces = (part.read(*span) for span in part.spans) if blocks.whole is None else [blocks.whole]
    dtype = common_dtype(table.kinds, encoding)
    return stack([encode(piece, encoding, dtype) for piece in pieces])


def read_together(
    table: Table,
    encoding: Encoding | None,
    extras: Sequence[Extra],
    left_out: Collection[int] = (),
    known_sizes: bool = True,
) -> tuple[Rows, list[da.Array]]:
    """The rows of all columns but those left out, and the extras, each block read once for all."""
    offered = [i for i in range(table.width) if i not in left_out] if left_out else None
    features = table.taking(offered)
    positions = offered or range(table.width)
    if encoding is not None and (matched := features.header.match(encoding)) is not None:
        features, positions = features.taking(matched), [positions[i] for i in matched]
    features = features.settled(encoding.texts if encoding else ())
    encoding = fitted_to(encoding, features.header, features.kinds)
    dtype = common_dtype(features.kinds, encoding)
    step = partial(_numbers, features.header.for_messages(encoding), dtype)
    texts = set(encoding.texts)
    read = list(positions)
    steps: list[tuple[Sequence[int], Step]] = [(range(len(read)), step)]
    for extra in extras:
        # A column that is wanted twice is read once.
        read += [position for position in dict.fromkeys(extra.positions) if position not in read]
        steps.append(([read.index(position) for position in extra.positions], extra.step))
        texts |= {read.index(p) for p in extra.as_text if p not in positions}
    blocks = (table.taking(read) if extras else features).blocks(texts, known_sizes)
    is_sparse = blocks.is_sparse and encoding.keeps_columns
    meta = scipy.sparse.csr_array((0, 0), dtype=dtype) if is_sparse else np.empty((0, 0), dtype)
    in_memory = None if extras else _in_memory(blocks, step, encoding, dtype)
    blocks = _bounded(blocks, encoding, dtype)
    if extras:
        together = blocks.apply(partial(_each, steps), 1, OBJECTS)
        shapes = [(encoding.dim, meta), *((e.width, np.empty((0, 0), e.dtype)) for e in extras)]
        array, *others = (_member(together, i, *shape) for i, shape in enumerate(shapes))
    elif isinstance(blocks, DaskBlocks) and blocks.is_ready and encoding.is_plain:
        array, others = blocks.array, []
    else:
        array, others = blocks.apply(step, encoding.dim, meta), []
    return Rows(array, encoding.names, table.sources, in_memory, encoding, features), others


def _numbers(encoding: Encoding, dtype: np.dtype, block: Any, origin: Origin) -> Any:
    return encode(block, encoding, dtype, origin)


def _each(steps: list[tuple[Sequence[int], Step]], block: Any, origin: Origin) -> tuple[Any, ...]:
    return tuple(step(cut_columns(block, positions), origin) for positions, step in steps)


def _member(together: da.Array, index: int, width: int, meta: Any) -> da.Array:
    chunks = together.chunks[0], (width,)
    return together.map_blocks(operator.itemgetter(index), chunks=chunks, meta=meta)


def _in_memory(blocks: Blocks, step: Step, encoding: Encoding, dtype: np.dtype) -> Any:
    if (whole := getattr(blocks, "whole", None)) is None:
        return None
    if encoding.is_plain and is_matrix(whole) and whole.dtype.kind != "O":
        return whole
    is_small = whole.shape[0] * encoding.dim * dtype.itemsize <= parts.BLOCK_BYTES
    return step(whole, WHOLE_INPUT) if is_small else None


def _bounded(blocks: Blocks, encoding: Encoding, dtype: np.dtype) -> Blocks:
    most_rows = max(1, parts.BLOCK_BYTES // (encoding.dim * max(dtype.itemsize, 4)))
    is_grown = (encoding.texts or (encoding.preparation and blocks.is_sparse)) and max(
        blocks.sizes
    ) > _MOST_GROWTH * most_rows
    return SplitBlocks(blocks, most_rows) if is_grown else blocks
