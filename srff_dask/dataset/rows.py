"""Any object or opened file, as a Dask array of numbers that is chunked by rows alone."""

import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from srff_dask.errors import SrffError
from srff_dask.io import partitions
from srff_dask.io.blocks import WHOLE_INPUT, Origin, as_block, check_finite, is_sparse, stack
from srff_dask.io.cells import cut_columns, is_matrix
from srff_dask.io.columns import Schema
from srff_dask.io.kept import KeptColumn
from srff_dask.io.locations import Location
from srff_dask.io.objects import object_table
from srff_dask.io.source import OBJECTS, Blocks, DaskBlocks, Source, SplitBlocks, Step
from srff_dask.io.stored_arrays import is_stored
from srff_dask.preprocessing.encoding import Encoding, fitted_to

_PLAIN: Any = None

# Categories can make a block hundreds of times as wide. Beyond this many blocks' bytes it is split.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Kept:
    """Each block of `array` is a list with a copy of each column. Its chunks are its own."""

    columns: tuple[KeptColumn, ...]
    array: da.Array


@dataclass(frozen=True, eq=False)
class Rows:
    """A 2-D numeric input. Each block is a NumPy array or a SciPy sparse matrix.

    Attributes:
        columns: a name for each column of numbers, if the input has names.
        sources: the places it is read from, which a store must keep clear of.
        in_memory: all the numbers, where they already lie in this process's memory, so that
            they can be checked before anything is written.
        encoding, table: how the numbers are made, and from what.
        kept: the columns that are copied beside the rows.
    """

    array: da.Array
    columns: tuple[str, ...] | None = None
    sources: tuple[Location, ...] = ()
    in_memory: Any = None
    encoding: Encoding = _PLAIN
    table: Source | None = None
    kept: Kept | None = None

    def __post_init__(self) -> None:
        if self.encoding is _PLAIN:
            vars(self)["encoding"] = Encoding(self.n_columns, self.columns)

    @property
    def n_rows(self) -> int:
        return int(self.array.shape[0])

    @property
    def n_columns(self) -> int:
        return int(self.array.shape[1])

    @property
    def is_sparse(self) -> bool:
        return bool(is_sparse(self.array._meta))

    @property
    def misread(self) -> tuple[str, ...]:
        return () if self.table is None else self.table.misread

    @property
    def edges(self) -> np.ndarray:
        """The first row of each block, then the number of rows."""
        return np.cumsum([0, *self.array.chunks[0]], dtype=np.int64)

    def check_values_in_memory(self, columns: tuple[str, ...] | None = None) -> None:
        """Name the first NaN or infinity before any work starts, where that needs no reading."""
        if self.in_memory is not None:
            names = self.columns or (columns if len(columns or ()) == self.n_columns else None)
            for start, stop in pairwise(self.edges.tolist()):
                check_finite(as_block(self.in_memory[start:stop]), start, names)


@dataclass(frozen=True, eq=False)
class Extra:
    """What else is made of each block: `step` of the table's columns at `positions`."""

    positions: Sequence[int]
    step: Step
    width: int = 1
    dtype: Any = object
    as_text: Collection[int] = ()


def as_table(X: Any, *, may_compute: bool = True) -> Source:
    """X with its columns named, and nothing judged. Only an unknown width is computed."""
    if isinstance(X, Source):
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
    header = Schema(X.n_columns, X.columns)
    return replace(object_table(X.array, may_compute), schema=header, sources=X.sources)


def is_lazy(X: Any) -> bool:
    """Whether X is on Dask or on disk, so that what is made of it should be lazy too."""
    if isinstance(X, Source | Rows):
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
        table = table.taking(table.schema.match(Schema(len(columns), tuple(columns))))
    elif encoding is None and isinstance(X, Rows):
        encoding = X.encoding
    elif encoding is None:
        table.warn_of_features()
    return read_together(table, encoding, (), known_sizes=known_sizes)[0]


def numbers_in_memory(table: Source, encoding: Encoding) -> Any:
    """All the numbers of a table in memory, in the dtype that they have, with no Dask."""
    table = table.taking(encoding.positions_in(table.schema))
    encoding = fitted_to(encoding, table.schema, table.kinds)
    blocks: Any = table.blocks()
    (part,) = blocks.parts
    pieces = (part.read(*span) for span in part.spans) if blocks.whole is None else [blocks.whole]
    dtype = encoding.dtype_for(table.kinds)
    return stack([encoding.encode(piece, dtype) for piece in pieces])


def read_together(
    table: Source,
    encoding: Encoding | None,
    extras: Sequence[Extra],
    left_out: Collection[int] = (),
    known_sizes: bool = True,
) -> tuple[Rows, list[da.Array]]:
    """The rows of all columns but those left out, and the extras, each block read once for all."""
    offered = [i for i in range(table.width) if i not in left_out] if left_out else None
    features = table.taking(offered)
    positions = offered or range(table.width)
    if encoding is not None and (matched := encoding.positions_in(features.schema)) is not None:
        features, positions = features.taking(matched), [positions[i] for i in matched]
    features = features.settled(encoding.texts if encoding else ())
    encoding = fitted_to(encoding, features.schema, features.kinds)
    dtype = encoding.dtype_for(features.kinds)
    step = partial(_numbers, encoding.for_messages(features.schema), dtype)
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
    return encoding.encode(block, dtype, origin)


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
    is_small = whole.shape[0] * encoding.dim * dtype.itemsize <= partitions.BLOCK_BYTES
    return step(whole, WHOLE_INPUT) if is_small else None


def _bounded(blocks: Blocks, encoding: Encoding, dtype: np.dtype) -> Blocks:
    most_rows = max(1, partitions.BLOCK_BYTES // (encoding.dim * max(dtype.itemsize, 4)))
    is_grown = (encoding.texts or (encoding.is_prepared and blocks.is_sparse)) and max(
        blocks.sizes
    ) > _MOST_GROWTH * most_rows
    return SplitBlocks(blocks, most_rows) if is_grown else blocks
