"""This module turns whatever a caller passes for a table into rows of numbers.

`as_table` makes a `Source` of it, `open_dataset` gives some of its columns roles, and
`Dataset.read` encodes the features as a Dask array that is chunked by rows alone.
"""

from __future__ import annotations

import math
import operator
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

import srff_dask.io.source
from srff_dask.errors import SrffError
from srff_dask.io.blocks import WHOLE_INPUT, Origin, as_block, check_finite, is_sparse, stack
from srff_dask.io.cells import cut_columns, is_matrix
from srff_dask.io.columns import candidates, name_of, quoted
from srff_dask.io.input import as_input
from srff_dask.io.kept import KeptColumn
from srff_dask.io.locations import Location
from srff_dask.io.objects import object_table
from srff_dask.io.source import OBJECTS, Blocks, DaskBlocks, Source, SplitBlocks, Step
from srff_dask.io.stored_arrays import is_stored
from srff_dask.preprocessing.encoding import Encoding, fitted_to

if TYPE_CHECKING:
    import dask.array as da

# This default of `Rows.encoding` stands for the encoding that takes the numbers as they are.
_PLAIN: Any = None

# Categories can make a block hundreds of times as wide. Blocks are split if an encoded one would
# take more than this many times `BLOCK_BYTES`.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Kept:
    """`Kept` holds the kept columns. Each block of `array` is a list with a copy of each.

    Attributes:
        row_bytes: the memory that their text takes in a row.
        has_missing: whether each has a missing value, or None if only reading it all would tell.
    """

    columns: tuple[KeptColumn, ...]
    array: da.Array
    row_bytes: int
    has_missing: tuple[bool | None, ...]


@dataclass(frozen=True, eq=False)
class Rows:
    """`Rows` is a 2-D numeric input, whose blocks are NumPy arrays or SciPy sparse matrices.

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
    def edges(self) -> np.ndarray:
        """Return the first row of each block, then the number of rows."""
        return np.cumsum([0, *self.array.chunks[0]], dtype=np.int64)

    def check_values_in_memory(self, columns: tuple[str, ...] | None = None) -> None:
        """Name the first NaN or infinity before any work starts, where that needs no reading."""
        if self.in_memory is not None:
            names = self.columns or (columns if len(columns or ()) == self.n_columns else None)
            for start, stop in pairwise(self.edges.tolist()):
                check_finite(as_block(self.in_memory[start:stop]), start, names)


@dataclass(frozen=True, eq=False)
class Extra:
    """An `Extra` describes one more array to make from each block, beside the features.

    Attributes:
        positions: the source's columns that it is made from.
        step: takes a block of those columns and its `Origin`, and returns the array's block.
        width, dtype: those of the array.
        as_text: the positions that a text file must leave as they are written, or True for all.
    """

    positions: Sequence[int]
    step: Step
    width: int = 1
    dtype: Any = object
    as_text: Collection[int] | bool = ()


def as_table(
    X: Any,
    encoding: Encoding | None = None,
    *,
    also: Sequence[Any] = (),
    raw: bool = False,
    as_text: Sequence[Any] = (),
    na_values: Any = None,
    may_compute: bool = True,
) -> Source:
    """Return anything that a caller may pass for a table as a `Source`, with no column checked.

    Files are opened for the columns of the `encoding`, and read as they were when it was fitted.
    `Input.open` describes the other arguments, which matter only for files, and `na_values` are
    those of `Stated`. Nothing is computed but the unknown width of a Dask array.
    """
    if isinstance(X := X.table if isinstance(X, Rows) else X, Source):
        return X
    if getattr(sys.modules.get("dask.array"), "array_expr_enabled", bool)():
        raise SrffError(
            "Dask's experimental array.query-planning is on, and its arrays cannot be built from "
            "a task graph; switch it off before importing dask.array, for instance with "
            "DASK_ARRAY__QUERY_PLANNING=False"
        )
    if "distributed" in sys.modules and hasattr(X, "__dask_graph__"):
        from srff_dask.execution.running import check_cluster

        check_cluster()  # Dask itself may be asked for the collection's sizes and types.
    if files := as_input(X):
        na_values = (na_values if encoding is None else encoding.na_values) or ()
        return files.open(
            encoding.columns if encoding else None,
            also=also,
            raw=encoding.is_prepared if encoding else raw,
            as_text=as_text,
            na_words=chain(*na_values.values()) if isinstance(na_values, Mapping) else na_values,
            # Without an encoding one is about to be fitted, so the rows will be read again.
            is_read_again=encoding is None,
        )
    return object_table(X, may_compute)


def is_lazy(X: Any) -> bool:
    """Return whether X is on Dask or on disk, so that what is made of it should be lazy too."""
    if isinstance(X, Source | Rows):
        return not as_table(X).is_in_memory
    is_on_dask = "dask" in sys.modules and sys.modules["dask"].is_dask_collection(X)
    return is_on_dask or is_stored(X) or as_input(X) is not None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A `Dataset` is a source whose columns are features, or have roles such as "y" or "keep"."""

    source: Source
    roles: Mapping[str, tuple[int, ...]]
    feature_positions: Sequence[int]

    @cached_property
    def features(self) -> Source:
        return self.source.taking(self.feature_positions)

    def columns(self, role: str) -> Source:
        return self.source.taking(self.roles[role])

    def names(self, role: str) -> list[str]:
        """Return the role's columns as the source spells them, or their places if it has none."""
        labels = self.source.schema.labels
        return [labels[position] for position in self.roles.get(role, ())]

    def read(
        self, encoding: Encoding | None, extras: Sequence[Extra] = (), known_sizes: bool = True
    ) -> tuple[Rows, list[da.Array]]:
        """Return the encoded features, and an array for each extra, from one read of each block.

        Without an `encoding`, the features must be plain numbers.
        """
        source, features, read = self.source, self.features, list(self.feature_positions)
        if encoding is not None and (matched := encoding.positions_in(features.schema)) is not None:
            features, read = features.taking(matched), [read[i] for i in matched]
        features = features.settled(encoding.texts if encoding else ())
        encoding = fitted_to(encoding, features.schema, features.kinds)
        dtype, as_text = encoding.dtype_for(features.kinds), set(encoding.texts)
        step = partial(_numbers, encoding.for_messages(features.schema), dtype)
        steps: list[tuple[Sequence[int], Step]] = [(range(len(read)), step)]
        # `read` lists the source's columns to read, the features first, and each step has its
        # columns' places in that list. A file's reader can give a column twice, as numbers and as
        # text, and still reads it once. Other sources list each column once.
        can_repeat = any(part.select for part in source.partitions[:1])
        for extra in extras:
            places = []
            for position in extra.positions:
                read += [position] * (can_repeat or position not in read)
                places.append(len(read) - 1 if can_repeat else read.index(position))
                if extra.as_text is True or position in (extra.as_text or ()):
                    as_text.add(places[-1])
            steps.append((places, extra.step))
        to_encode = range(features.width) if can_repeat else ()
        blocks = (source.taking(read) if extras else features).blocks(
            as_text, known_sizes, to_encode
        )
        in_memory = None if extras else _in_memory(blocks, step, encoding, dtype)
        meta = _meta(dtype, is_sparse=blocks.is_sparse and encoding.keeps_columns)
        blocks = _bounded(blocks, encoding, dtype)
        if extras:
            together = blocks.apply(partial(_run_steps, steps), 1, OBJECTS)
            shapes = [(encoding.dim, meta), *((e.width, _meta(e.dtype)) for e in extras)]
            array, *others = (_member(together, i, *shape) for i, shape in enumerate(shapes))
        elif isinstance(blocks, DaskBlocks) and blocks.is_ready and encoding.is_plain:
            array, others = blocks.array, []
        else:
            array, others = blocks.apply(step, encoding.dim, meta), []
        rows = Rows(
            array,
            columns=encoding.names,
            sources=source.sources,
            in_memory=in_memory,
            encoding=encoding,
            table=features,
        )
        return rows, others


def open_dataset(
    X: Any,
    encoding: Encoding | None = None,
    *,
    raw: bool = False,
    as_text: Sequence[Any] = (),
    na_values: Any = None,
    optional: Collection[str] = (),
    **roles: Any,
) -> Dataset:
    """Return X with a role for some columns, each role given by one label, by several, or by None.

    A role that is `optional` is left empty unless X has all its columns. The features are the
    columns without a role, and in addition:

    - an "exposure", a "time", and a column to "keep" that the `columns` option names too;
    - those that the `encoding` names, or needs to make up its width, whatever their role.

    What the input options leave out is never a feature.
    """
    labels = {role: _labels(given) for role, given in roles.items() if given is not None}
    also = [label for own in labels.values() for label in own]
    source = as_table(X, encoding, also=also, raw=raw, as_text=as_text, na_values=na_values)
    schema, options, found = source.schema, source.options, dict[str, tuple[int, ...]]()
    for role, own in labels.items():
        if role not in optional or not schema.lacking(own):
            found[role] = tuple(schema.find_all(own, role))
            if len(set(found[role])) < len(own):
                twice = next(p for p, count in Counter(found[role]).items() if count > 1)
                raise SrffError(
                    f"{role} names {quoted(schema.labels[twice])} twice; name each column once"
                )
    named = {position for own in found.values() for position in own}
    if not named and not also:
        return Dataset(source, found, tuple(range(source.width)))
    chosen, dropped = (
        {place for places in candidates(given or (), schema.labels) for place in places}
        for given in (options.columns, options.drop)
    )
    opened_for_roles = {
        place for places in candidates(map(name_of, also), schema.labels) for place in places
    }
    # A role's column is opened even if the input options exclude it, but is then not a feature.
    left_out = {
        p for p in opened_for_roles if p in dropped or (options.columns and p not in chosen)
    }
    # These columns have a role that keeps them out of the features, unless the encoding needs them.
    role_only = {
        position
        for role, own in found.items()
        for position in own
        if role not in ("exposure", "time") and not (role == "keep" and position in chosen)
    }
    if encoding is not None:
        is_by_name = encoding.columns and source.names
        widths = encoding.n_inputs, encoding.n_offered
        if is_by_name:
            used = candidates(encoding.columns or (), schema.labels)
            role_only = set() if all(used) else role_only.difference(*used)
            left_out = left_out.difference(*used)
        elif source.width - len(left_out) in widths:
            role_only = set()
    features = tuple(i for i in range(source.width) if i not in role_only and i not in left_out)
    if not features:
        raise SrffError(
            f"every column is named by {' or '.join(found)}, and none is left for features; "
            "name those in columns (--columns)"
        )
    return Dataset(source, found, features)


def _labels(given: Any) -> list[Any]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return list(given) if is_several else [given]


def as_rows(X: Any, *, encoding: Encoding | None = None, known_sizes: bool = True) -> Rows:
    """Return X as a 2-D Dask array of numbers, chunked by rows alone, in the dtype that it has.

    An input with labels is matched to the columns of the `encoding` that reads it. Nothing is
    computed, except unknown row counts if `known_sizes` is set, and a first block where a lazy
    column is declared only as objects. NaN and infinity are passed on.
    """
    if isinstance(X, Rows):
        if encoding in (None, X.encoding) and not (known_sizes and math.isnan(X.array.shape[0])):
            return X
        encoding = encoding or X.encoding
    table = as_table(X, encoding, may_compute=known_sizes)
    if encoding is None:
        table.warn_of_features()
    return Dataset(table, {}, range(table.width)).read(encoding, known_sizes=known_sizes)[0]


def numbers_in_memory(table: Source, encoding: Encoding) -> Any:
    """Return all the numbers of a table in memory, in the dtype that they have, with no Dask."""
    table = table.taking(encoding.positions_in(table.schema))
    encoding = fitted_to(encoding, table.schema, table.kinds)
    blocks: Any = table.blocks()
    (part,) = blocks.parts
    pieces = (part.read(*span) for span in part.spans) if blocks.whole is None else [blocks.whole]
    dtype = encoding.dtype_for(table.kinds)
    return stack([encoding.encode(piece, dtype) for piece in pieces])


def _meta(dtype: Any, is_sparse: bool = False) -> Any:
    """Return an empty block that tells Dask the type of an array's blocks."""
    if not is_sparse:
        return np.empty((0, 0), dtype)
    import scipy.sparse

    return scipy.sparse.csr_array((0, 0), dtype=dtype)


def _numbers(encoding: Encoding, dtype: np.dtype, block: Any, origin: Origin) -> Any:
    return encoding.encode(block, dtype, origin)


def _run_steps(
    steps: list[tuple[Sequence[int], Step]], block: Any, origin: Origin
) -> tuple[Any, ...]:
    """Return the result of each step on its own columns of the block."""
    return tuple(step(cut_columns(block, positions), origin) for positions, step in steps)


def _member(together: da.Array, index: int, width: int, meta: Any) -> da.Array:
    """Return the Dask array of item `index` of each block, where the blocks are tuples."""
    chunks = together.chunks[0], (width,)
    return together.map_blocks(operator.itemgetter(index), chunks=chunks, meta=meta)


def _in_memory(blocks: Blocks, step: Step, encoding: Encoding, dtype: np.dtype) -> Any:
    """Return all the numbers if they are in memory or quick to encode, or else None."""
    if (whole := getattr(blocks, "whole", None)) is None:
        return None
    if encoding.is_plain and is_matrix(whole) and whole.dtype.kind != "O":
        return whole
    is_small = whole.shape[0] * encoding.dim * dtype.itemsize <= srff_dask.io.source.BLOCK_BYTES
    return step(whole, WHOLE_INPUT) if is_small else None


def _bounded(blocks: Blocks, encoding: Encoding, dtype: np.dtype) -> Blocks:
    """Return the blocks, split into pieces if encoding would make them far larger."""
    most_rows = max(1, srff_dask.io.source.BLOCK_BYTES // (encoding.dim * max(dtype.itemsize, 4)))
    is_grown = (encoding.texts or (encoding.is_prepared and blocks.is_sparse)) and max(
        blocks.sizes
    ) > _MOST_GROWTH * most_rows
    return SplitBlocks(blocks, most_rows) if is_grown else blocks
