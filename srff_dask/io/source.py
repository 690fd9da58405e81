"""This module defines `Source`, the one form that every object and every file is given.

A partition is one file or stored array as blocks of rows that can each be read alone. Dask is
imported only when blocks become a graph, so rows in memory need none of it.
"""

from __future__ import annotations

import math
import shlex
import uuid
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import Origin, check_numeric, check_two_dimensional
from srff_dask.io.cells import NUMBER, UNKNOWN, Kind, cut_columns, cut_rows, kind_of_dtype, kinds_of
from srff_dask.io.columns import Schema, candidates, is_saved_index, quoted
from srff_dask.io.listing import InputFile
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    import dask.array as da

Read = Callable[..., Any]

# A rule has a number for each node and column, and a few bytes of metadata can declare any size.
MOST_COLUMNS = 2**26
# A block is large enough to hide a task's overhead, and small enough for a worker to hold many.
BLOCK_BYTES = 8 * 2**20
# A stored chunk is decoded whole for any of its rows, so a block holds whole rows of chunks, unless
# one such row has more bytes than this.
_LARGEST_CHUNK_BAND = 128 * 2**20


@dataclass(frozen=True)
class ReadRequest:
    """A `ReadRequest` holds what a format's reader is told besides the file to open.

    Attributes:
        listed: the file as it was listed, of which the one to open may be a member.
        asked: the names, in lower case, that the user gave in any way. They bring in columns that
            are left out otherwise: an index, a partition key, a label.
        as_text: the names of the columns that the user has stated to be text.
        na_words: the words that the user has stated to mean a missing value, in any column.
        is_raw: the table will be prepared. A CSV file then keeps words such as NA and codes such as
            007, passes on stray words among numbers, and loses labelled rows of units and totals.
    """

    options: InputOptions
    listed: InputFile
    asked: frozenset[str] = frozenset()
    as_text: frozenset[str] = frozenset()
    na_words: frozenset[str] = frozenset()
    is_raw: bool = False


@dataclass(frozen=True)
class Projection:
    """A `Projection` says which columns to read, and in which form. A column may be listed twice.

    Attributes:
        positions: the columns, in order, or None for all.
        as_text: indices into `positions`, of the columns that a text file leaves as written.
        to_encode: indices into `positions`, of the columns that go only to an encoder, and so may
            come in whatever form is cheapest.
    """

    positions: tuple[int, ...] | None = None
    as_text: frozenset[int] = frozenset()
    to_encode: frozenset[int] = frozenset()

    def within(self, taken: Sequence[int] | None) -> Projection:
        """Return this projection with each position p replaced by `taken[p]`. None takes all."""
        if taken is None:
            return self
        chosen = taken if self.positions is None else (taken[i] for i in self.positions)
        return replace(self, positions=tuple(chosen))


@dataclass(frozen=True)
class Partition:
    """A `Partition` is one file or object, cut into blocks of rows.

    Block i is `read(*spans[i])`, and has `sizes[i]` rows.

    Attributes:
        kinds: what each column holds; by default, values of `dtype`.
        select: returns a function like `read` that reads only the columns of a `Projection`.
        locate: `locate(row, *span)` names a row of a block by its file and line.
        read_array: returns another array of the same file by name, or None if there is none.
        source: the file, for messages.
    """

    read: Read
    spans: Sequence[tuple[Any, ...]]
    sizes: Sequence[int]
    n_columns: int
    dtype: np.dtype
    names: tuple[str, ...] | None = None
    _: KW_ONLY
    kinds: tuple[Kind, ...] | None = None
    select: Callable[[Projection], Read] | None = None
    locate: Callable[..., str] | None = None
    read_array: Callable[[str], np.ndarray | None] | None = None
    source: str = ""
    is_sparse: bool = False

    @property
    def n_rows(self) -> int:
        return sum(self.sizes)

    @property
    def schema(self) -> Schema:
        return Schema(self.n_columns, self.names, file=self.source)

    @property
    def column_kinds(self) -> tuple[Kind, ...]:
        return self.kinds or (kind_of_dtype(np.dtype(self.dtype)),) * self.n_columns

    def reader(self, projection: Projection) -> Read:
        """Return the function that reads these columns of a block."""
        positions = projection.positions
        if self.select is not None:
            return self.select(
                projection if positions else projection.within(range(self.n_columns))
            )
        return self.read if positions is None else partial(_read_columns, self.read, positions)


# A file without rows gives this, whatever its columns.
NO_ROWS = Partition(np.empty, (), (), 0, np.dtype(np.float64))


def _read_columns(read: Read, positions: Sequence[int], *span: Any) -> Any:
    return cut_columns(read(*span), positions)


def check_not_empty(shape: Sequence[Any]) -> None:
    """Refuse a shape with no rows or no columns, or with more than `MOST_COLUMNS` columns."""
    if shape[1] > MOST_COLUMNS:
        raise SrffError(
            f"the input declares {shape[1]:,} columns, above the limit of {MOST_COLUMNS:,}; if "
            "that is right, hash or select its columns first, or transpose it"
        )
    for size, what in zip(shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise SrffError(
                f"the input has no {what} (shape {tuple(shape)}); it needs at least one"
            )


def check_stored_matrix(shape: Sequence[int], dtype: np.dtype, source: str) -> None:
    """Refuse a stored array that is no matrix of numbers. One without rows may pass."""
    try:
        check_numeric(dtype)
        check_two_dimensional(shape)
    except SrffError as error:
        raise SrffError(f"{source}: {error}") from None


def row_spans(n_rows: int, row_bytes: int, chunk_rows: int = 1) -> list[tuple[int, int]]:
    """Return the start and stop of each block of about `BLOCK_BYTES`.

    A block is rounded up to whole stored chunks of `chunk_rows` rows, unless those are too large.
    """
    row_bytes = max(row_bytes, 1)
    if chunk_rows * row_bytes > _LARGEST_CHUNK_BAND:
        step = max(_LARGEST_CHUNK_BAND // row_bytes, 1)
    else:
        step = -(-BLOCK_BYTES // (row_bytes * chunk_rows)) * chunk_rows
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def array_part(
    read: Read, shape: Sequence[int], dtype: np.dtype, chunk_rows: int = 1, row_bytes: int = 0
) -> Partition:
    """Return the blocks of an array whose rows `read(start, stop)` returns."""
    spans = row_spans(shape[0], row_bytes or shape[1] * dtype.itemsize, chunk_rows)
    sizes = [stop - start for start, stop in spans]
    return Partition(read, spans, sizes, shape[1], dtype.newbyteorder("="))


def with_row_number_notes(
    schema: Schema, kinds: Iterable[Kind], counters: Collection[str]
) -> tuple[Kind, ...]:
    """Return the kinds with a warning on each numeric column that looks like a row number.

    Such a column is named like a saved index, or its name is among `counters`.
    """

    def noted(name: str, kind: Kind) -> Kind:
        if kind.what != NUMBER or not (name in counters or is_saved_index(name)):
            return kind
        looks, remedy = "looks like a saved index", "drop it"
        if schema.file:
            looks = f"of {schema.file} looks like a row number"
            remedy = f"leave it out with --drop {shlex.quote(name)}"
        note = f"column {quoted(name)} {looks}, and would count in every distance"
        return replace(kind, note=f"{note}; unless it is a feature, {remedy}")

    return tuple(map(noted, schema.labels, kinds))


# A step is what a task does with a raw block. It also gets the block's origin, for its errors.
Step = Callable[[Any, Origin], Any]
# This is the meta of an array whose blocks are no arrays, but whatever a step returned.
OBJECTS = np.empty((0, 0), object)


@dataclass(frozen=True, eq=False)
class PartBlocks:
    """`PartBlocks` stacks the blocks of partitions. `whole` is all of them, if in memory."""

    parts: Sequence[Partition]
    whole: Any = None

    @property
    def sizes(self) -> tuple[float, ...]:
        return tuple(size for part in self.parts for size in part.sizes)

    @property
    def is_sparse(self) -> bool:
        return self.parts[0].is_sparse

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
        import dask.array as da
        from dask.task_spec import DataNode, Task, TaskRef

        # A random name, since hashing the data would cost as much as reading it.
        token = uuid.uuid4().hex
        name, graph, first_row, index = f"read-rows-{token}", dict[Any, Any](), 0, 0
        for number, part in enumerate(self.parts):
            reader = (f"row-reader-{token}", number)
            graph[reader] = DataNode(reader, (part.read, part.locate, step))
            for span, size in zip(part.spans, part.sizes, strict=True):
                key = (name, index, 0)
                graph[key] = Task(key, _read, TaskRef(reader), DataNode(None, span), first_row)
                first_row, index = first_row + size, index + 1
        return da.Array(graph, name, (self.sizes, (width,)), meta=meta)


def _read(reader: tuple[Any, Any, Step], span: tuple[Any, ...], first_row: int) -> Any:
    """Read one block and return the step's result for it. `reader` is (read, locate, step)."""
    read, locate, step = reader
    return step(read(*span), Origin(first_row, locate=locate and partial(_locate, locate, span)))


def _locate(locate: Callable[..., str], span: tuple[Any, ...], row: int) -> str:
    return locate(row, *span)


@dataclass(frozen=True, eq=False)
class DaskBlocks:
    """`DaskBlocks` makes each block by calling `prepare` on one row of a Dask array's chunks.

    If `is_ready`, the array is dense numbers chunked only by rows, so its chunks can be used as
    they are.
    """

    array: da.Array
    prepare: Callable[[list[Any]], Any]
    is_sparse: bool = False
    is_ready: bool = False

    @property
    def sizes(self) -> tuple[float, ...]:
        return self.array.chunks[0]

    def sized(self) -> DaskBlocks:
        """Return the same blocks with known sizes, which are computed if need be."""
        import dask.array as da

        array = self.array
        if not math.isnan(array.shape[0]):
            return self
        ones = (1,) * array.numblocks[0], (1,)
        sizes = array.blocks[:, 0].map_blocks(_length, chunks=ones, meta=np.empty((0, 0), int))
        chunks = tuple(sizes.compute()[:, 0].tolist()), array.chunks[1]
        return replace(self, array=da.Array(array.dask, array.name, chunks, meta=array._meta))

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
        import dask.array as da
        from dask.layers import ArrayBlockIdDep, ArraySliceDep

        is_sized = not math.isnan(self.array.shape[0])
        places = (ArraySliceDep if is_sized else ArrayBlockIdDep)(self.array.chunks[:1])
        return da.blockwise(
            partial(_prepared, self.prepare, step),
            "ik",
            *(self.array, "ij", places, "i"),
            new_axes={"k": width},
            adjust_chunks={"i": self.sizes},
            align_arrays=False,
            name=f"read-rows-{uuid.uuid4().hex}",
            meta=meta,
        )


def _length(block: Any) -> np.ndarray:
    return np.array([[np.shape(block)[0]]])


def _prepared(prepare: Any, step: Step, pieces: list[Any], place: tuple[Any]) -> Any:
    """Make a block of one row of chunks, and return the step's result for it.

    `place` holds the block's slice of rows, or just its index if the sizes of blocks are unknown.
    """
    block, (where,) = prepare(pieces), place
    if not isinstance(where, slice):
        return step(block, Origin(None, where))
    if block.shape[0] != where.stop - where.start:
        raise SrffError(
            f"a block of the input has shape {block.shape}, but its Dask array declares "
            f"{where.stop - where.start} rows; correct the array's chunks"
        )
    return step(block, Origin(where.start))


@dataclass(frozen=True, eq=False)
class SplitBlocks:
    """`SplitBlocks` passes each block on in pieces, for a step that makes rows much wider."""

    blocks: Blocks
    most_rows: int
    is_sparse: bool = False

    @property
    def sizes(self) -> tuple[float, ...]:
        return tuple(stop - start for _, start, stop in self._pieces())

    def _pieces(self) -> list[tuple[int, int, int]]:
        """Return each piece as its block's index, and its start and stop within that block."""
        return [
            (index, start, min(start + self.most_rows, int(size)))
            for index, size in enumerate(self.blocks.sizes)
            for start in range(0, int(size), self.most_rows)
        ]

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import DataNode, Task, TaskRef

        whole: Any = self.blocks.apply(_with_origin, 1, OBJECTS)
        token = uuid.uuid4().hex
        name, shared = f"split-rows-{token}", f"step-{token}"
        tasks: dict[Any, Any] = {shared: DataNode(shared, step)}
        for number, (index, *span) in enumerate(self._pieces()):
            key, block = (name, number, 0), TaskRef((whole.name, index, 0))
            tasks[key] = Task(key, _piece, TaskRef(shared), block, *span)
        graph = HighLevelGraph.from_collections(name, tasks, [whole])
        return da.Array(graph, name, (self.sizes, (width,)), meta=meta)


# These hold a source's raw blocks. Each has their `sizes`, with NaN where one is unknown, and
# `apply(step, width, meta)` returns the Dask array whose block i is `step(block i, its origin)`.
Blocks = PartBlocks | DaskBlocks | SplitBlocks


def _with_origin(block: Any, origin: Origin) -> tuple[Any, Origin]:
    return block, origin


def _piece(step: Step, whole: tuple[Any, Origin], start: int, stop: int) -> Any:
    """Return the step's result for these rows of a block, which comes with its origin."""
    block, origin = whole
    return step(cut_rows(block, start, stop), replace(origin, skipped=start))


@dataclass(frozen=True, eq=False)
class Source:
    """A `Source` is a table from anywhere: a schema, and blocks of rows that are read on demand.

    Attributes:
        open: returns the blocks of the columns of a `Projection`.
        n_rows: NaN where only computing would tell.
        sources: the places it is read from, which an output store must not overlap.
        frame: the Dask frame that it is, if it is one.
        partitions: the files or stored arrays that have rows, each with all of its own columns.
        files: each file of the input with its number of rows, in the order of the rows.
        options: the input options with which the files were opened.
    """

    schema: Schema
    kinds: tuple[Kind, ...]
    open: Callable[[Projection], Blocks]
    n_rows: float
    sources: tuple[Location, ...] = ()
    _: KW_ONLY
    is_in_memory: bool = False
    frame: Any = None
    partitions: tuple[Partition, ...] = ()
    files: tuple[tuple[InputFile, int], ...] = ()
    options: InputOptions = InputOptions()  # noqa: RUF009, since it is frozen

    def __post_init__(self) -> None:
        check_not_empty((self.n_rows, self.width))

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.schema.names

    @property
    def width(self) -> int:
        return self.schema.width

    def find(self, label: Any, what: str = "y") -> int:
        return self.schema.find(label, what)

    def taking(self, positions: Sequence[int] | None) -> Source:
        """Return these columns, in this order. None stands for all."""
        if positions is None or list(positions) == list(range(self.width)):
            return self
        return replace(
            self,
            schema=self.schema.taking(positions),
            kinds=tuple(self.kinds[position] for position in positions),
            open=partial(_open_within, self.open, positions),
            frame=None if self.frame is None else self.frame.iloc[:, list(positions)],
        )

    def without(self, positions: Collection[int]) -> Source:
        return self.taking([i for i in range(self.width) if i not in positions])

    def file_at(self, row: int) -> str | None:
        """Return the name of the file that holds this row, or None if no file does."""
        ends = accumulate(n_rows for _, n_rows in self.files)
        return next(
            (f.name for (f, _), end in zip(self.files, ends, strict=True) if row < end), None
        )

    def array_beside(self, name: str) -> np.ndarray | None:
        """Return all of another array of the files, such as a y beside an X, if each has one."""
        found = [part.read_array and part.read_array(name) for part in self.partitions]
        arrays = [array for array in found if array is not None]
        return np.concatenate(arrays) if found and len(arrays) == len(found) else None

    def blocks(
        self,
        as_text: Collection[int] = (),
        known_sizes: bool = False,
        to_encode: Collection[int] = (),
    ) -> Blocks:
        """Return the blocks of all columns, in the forms that a `Projection` describes."""
        blocks = self.open(Projection(None, frozenset(as_text), frozenset(to_encode)))
        if known_sizes and isinstance(blocks, DaskBlocks):
            blocks = blocks.sized()
            check_not_empty((sum(blocks.sizes), self.width))
        return blocks

    def settled(self, passed_over: Collection[int] = ()) -> Source:
        """Return the source with each `UNKNOWN` kind replaced by what the column's values show.

        Blocks are computed in order until each such column has shown a value. The columns at the
        positions `passed_over` are left as they are.
        """
        kinds = list(self.kinds)
        unknown = [
            i for i, kind in enumerate(kinds) if kind.what == UNKNOWN and i not in passed_over
        ]
        if not unknown or self.is_in_memory:
            return self
        block_kinds = self.open(Projection(tuple(unknown))).apply(_kinds, 1, OBJECTS)
        for block in block_kinds.to_delayed().ravel():
            for position, kind in zip(unknown, block.compute(), strict=True):
                if kinds[position].what == UNKNOWN:
                    kinds[position] = replace(kind, note=kinds[position].note)
            if all(kinds[position].what != UNKNOWN for position in unknown):
                break
        return replace(self, kinds=tuple(kinds))

    def warn_of_features(self) -> None:
        """Give each column's warning about becoming a feature, such as a row number's."""
        for note in dict.fromkeys(kind.note for kind in self.kinds if kind.note):
            tell(note)


def _open_within(
    open: Callable[[Projection], Blocks], taken: Sequence[int], chosen: Projection
) -> Blocks:
    """Open a projection whose positions count among the columns that were `taken`."""
    return open(chosen.within(taken))


def _kinds(block: Any, _: Origin) -> tuple[Kind, ...]:
    return kinds_of(block)


def stacked(
    parts: Sequence[Partition],
    sources: Sequence[Location] = (),
    choices: Sequence[Sequence[int] | None] | None = None,
) -> Source:
    """Return the partitions one below the other, of each the columns that `choices` has for it.

    The first partition sets the columns, and those of the others are matched to them by name.
    """
    chosen = list(zip(parts, choices or [None] * len(parts), strict=True))
    schema, kinds = parts[0].schema.taking(chosen[0][1]), list(kinds_taken(*chosen[0]))
    # A column that is empty in the first file takes its kind from the next file that has values in
    # it. If those are numbers, the first file's kind stays.
    for position in (i for i, kind in enumerate((parts[0].kinds and kinds) or ()) if kind.is_empty):
        later = (_kind_in(part, choice, schema, position) for part, choice in chosen[1:])
        shown = next((kind for kind in later if kind and not kind.is_empty), kinds[position])
        kinds[position] = kinds[position] if shown.what == NUMBER else shown
    return Source(
        schema,
        tuple(kinds),
        partial(_open_partitions, chosen),
        sum(part.n_rows for part in parts),
        tuple(dict.fromkeys(sources)),
        partitions=tuple(parts),
    )


def kinds_taken(part: Partition, choice: Sequence[int] | None) -> Sequence[Kind]:
    kinds = part.column_kinds
    return kinds if choice is None else [kinds[position] for position in choice]


def _kind_in(
    part: Partition, choice: Sequence[int] | None, first: Schema, position: int
) -> Kind | None:
    """Return the kind that a later partition has for a column of the first, if it has it."""
    names = part.schema.taking(choice).names
    places = candidates([first.names[position]], names)[0] if names and first.names else [position]
    return kinds_taken(part, choice)[places[0]] if places else None


def _open_partitions(
    chosen: Sequence[tuple[Partition, Sequence[int] | None]], projection: Projection
) -> PartBlocks:
    """Return the blocks of all partitions, each of which comes with its chosen columns.

    The projection counts among the first partition's chosen columns. A partition whose names differ
    from those is matched to them by name.
    """
    first, *_ = schemas = [part.schema.taking(choice) for part, choice in chosen]
    wanted, opened = first.taking(projection.positions), []
    for (part, choice), schema in zip(chosen, schemas, strict=True):
        own = projection
        if schema.names and first.names and schema.names != first.names:
            positions = schema.match(wanted, f"{first.source} has")
            own = replace(projection, positions=tuple(positions or range(schema.width)))
        opened.append(replace(part, read=part.reader(own.within(choice)), select=None))
    return PartBlocks(opened)
