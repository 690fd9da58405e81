"""The raw blocks of some columns, not yet read, and the Dask array of a step applied to each."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArrayBlockIdDep, ArraySliceDep
from dask.task_spec import DataNode, Task, TaskRef

from srff_dask.errors import SrffError
from srff_dask.inputs.parts import Part
from srff_dask.tables.cells import cut_rows
from srff_dask.tables.origin import Origin

Step = Callable[[Any, Origin], Any]
# The meta of an array whose blocks are no arrays, but whatever a step returned.
OBJECTS = np.empty((0, 0), object)


class Blocks(Protocol):
    @property
    def sizes(self) -> tuple[float, ...]:
        """The rows in each block; NaN where that is unknown."""

    @property
    def is_sparse(self) -> bool: ...

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
        """An array of this width, whose block i is `step(block i, its origin)`."""


@dataclass(frozen=True, eq=False)
class PartBlocks:
    """The parts one below the other. `whole` is all of them, where that lies in memory."""

    parts: Sequence[Part]
    whole: Any = None

    @property
    def sizes(self) -> tuple[float, ...]:
        return tuple(size for part in self.parts for size in part.sizes)

    @property
    def is_sparse(self) -> bool:
        return self.parts[0].is_sparse

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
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
    read, locate, step = reader
    return step(read(*span), Origin(first_row, locate=locate and partial(_locate, locate, span)))


def _locate(locate: Callable[..., str], span: tuple[Any, ...], row: int) -> str:
    return locate(row, *span)


@dataclass(frozen=True, eq=False)
class DaskBlocks:
    """`prepare` makes one raw block of each row of the array's chunks.

    If `is_ready`, the array is a matrix chunked by rows, and needs no step to be numbers.
    """

    array: da.Array
    prepare: Callable[[list[Any]], Any]
    is_sparse: bool = False
    is_ready: bool = False

    @property
    def sizes(self) -> tuple[float, ...]:
        return self.array.chunks[0]

    def sized(self) -> "DaskBlocks":
        array = self.array
        if not math.isnan(array.shape[0]):
            return self
        ones = (1,) * array.numblocks[0], (1,)
        sizes = array.blocks[:, 0].map_blocks(_length, chunks=ones, meta=np.empty((0, 0), int))
        chunks = tuple(sizes.compute()[:, 0].tolist()), array.chunks[1]
        return replace(self, array=da.Array(array.dask, array.name, chunks, meta=array._meta))

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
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
    """Blocks that are read whole and passed on in pieces, for a step that makes rows much wider."""

    blocks: Blocks
    most_rows: int
    is_sparse: bool = False

    @property
    def sizes(self) -> tuple[float, ...]:
        return tuple(stop - start for _, start, stop in self._pieces())

    def _pieces(self) -> list[tuple[int, int, int]]:
        return [
            (index, start, min(start + self.most_rows, int(size)))
            for index, size in enumerate(self.blocks.sizes)
            for start in range(0, int(size), self.most_rows)
        ]

    def apply(self, step: Step, width: int, meta: Any) -> da.Array:
        whole: Any = self.blocks.apply(_with_origin, 1, OBJECTS)
        token = uuid.uuid4().hex
        name, shared = f"split-rows-{token}", f"step-{token}"
        tasks: dict[Any, Any] = {shared: DataNode(shared, step)}
        for number, (index, *span) in enumerate(self._pieces()):
            key, block = (name, number, 0), TaskRef((whole.name, index, 0))
            tasks[key] = Task(key, _piece, TaskRef(shared), block, *span)
        graph = HighLevelGraph.from_collections(name, tasks, [whole])
        return da.Array(graph, name, (self.sizes, (width,)), meta=meta)


def _with_origin(block: Any, origin: Origin) -> tuple[Any, Origin]:
    return block, origin


def _piece(step: Step, whole: tuple[Any, Origin], start: int, stop: int) -> Any:
    block, origin = whole
    return step(cut_rows(block, start, stop), replace(origin, skipped=start))
