"""This module builds task graphs that read ranges of rows from Dask arrays of any chunking."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block, as_array, as_block, is_sparse, stack

# Keys count down from here. They then all have nine digits, and sort as text as they do as numbers.
_FIRST_KEY_NUMBER = 999_999_999


class Graph:
    """A `Graph` collects tasks. What its methods return can be passed to `task` as an argument.

    Arrays must be chunked by rows alone, with known sizes. Only the blocks asked for are read.
    """

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._arrays: dict[str, da.Array] = {}
        self._known_edges: dict[str, np.ndarray] = {}
        self._blocks_read: dict[str, set[int]] = defaultdict(set)

    def constant(self, value: Any) -> TaskRef:
        """Put the value in the graph once. Unlike scattered data, it outlives every worker."""
        key = self._new_key("constant")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a call that runs with one BLAS thread. References inside lists are not resolved."""
        key = self._new_key(function.__name__.strip("_"))
        self._tasks[key] = Task(key, _call, function, *arguments)
        return TaskRef(key)

    def rows(self, array: da.Array, start: int, stop: int) -> Task:
        """Return rows start to stop as one block, put together inside the task that uses it."""
        return Task(None, stack, self.pieces(array, start, stop))

    def pieces(self, array: da.Array, start: int, stop: int) -> Task:
        """Return rows start to stop as a list of blocks, which `in_steps` takes."""
        return self._cut(array, self.overlaps(array, start, stop))

    def overlaps(self, array: da.Array, start: int, stop: int) -> dict[int, slice]:
        """Return the slice of each block, by its index, that holds some of rows start to stop."""
        edges = self._edges(array)
        first = int(np.searchsorted(edges, start, side="right")) - 1
        last = int(np.searchsorted(edges, stop, side="left"))
        return {
            index: slice(max(start - int(edges[index]), 0), stop - int(edges[index]))
            for index in range(first, last)
            if edges[index] < edges[index + 1]
        }

    def take(self, array: da.Array, row_numbers: np.ndarray) -> list[TaskRef]:
        """Return tasks that give the rows with these ascending numbers, one task for each block."""
        edges = self._edges(array)
        owners = np.searchsorted(edges, row_numbers, side="right") - 1
        indices, firsts = np.unique(owners, return_index=True)
        return [
            self.task(_take, self._cut(array, {index: numbers - edges[index]}))
            for index, numbers in zip(
                indices.tolist(), np.split(row_numbers, firsts[1:]), strict=True
            )
        ]

    def block(self, array: da.Array, index: int) -> TaskRef:
        """Return one block as it is, whatever object that may be. Its size need not be known."""
        self._arrays.setdefault(array.name, array)
        self._blocks_read[array.name].add(index)
        return TaskRef(_block_key(array, index))

    def to_dict(self) -> dict[Any, Any]:
        if not (arrays := [self._arrays[name] for name in self._blocks_read]):
            return dict(self._tasks)
        keys = [_block_key(a, index) for a in arrays for index in sorted(self._blocks_read[a.name])]
        # The graphs are optimised as one, so that a block that X and y share is computed once.
        graphs = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        return dict(arrays[0].__dask_optimize__(graphs, keys)) | self._tasks

    def _new_key(self, name: str) -> tuple[str, int]:
        # Dask breaks ties by the largest key as text, so counting down favours early rows.
        return f"{name}-{self._token}", _FIRST_KEY_NUMBER - len(self._tasks)

    def _edges(self, array: da.Array) -> np.ndarray:
        """Return the first row of each block, and then the number of rows."""
        if array.name not in self._known_edges:
            self._known_edges[array.name] = np.cumsum([0, *array.chunks[0]], dtype=np.int64)
        return self._known_edges[array.name]

    def _cut(self, array: da.Array, pieces: dict[int, Any]) -> Task:
        """Return a task that lists rows of blocks. `pieces` has a slice or positions by block."""
        cuts = [((array.chunks[0][i], array.shape[1]), piece) for i, piece in pieces.items()]
        blocks = [self.block(array, index) for index in pieces]
        return Task(None, _checked_pieces, cuts, *blocks)


def in_steps(pieces: list[Block], step: int) -> Iterator[Block]:
    """Yield the pieces' rows, `step` at a time. Each block is valid until the next is asked for.

    Blocks that join several pieces share one buffer, since on Dask's workers every new array costs
    a page fault for each of its pages.
    """
    waiting: list[Block] = []
    buffer, lacking = None, step
    for piece in pieces:
        top = 0
        while piece.shape[0] - top >= lacking:
            parts = [*waiting, piece[top : top + lacking]]
            top, waiting, lacking = top + lacking, [], step
            if len(parts) == 1 or any(map(is_sparse, parts)):
                yield stack(parts)
                continue
            fits = buffer is not None and buffer.dtype == np.result_type(*parts)
            yield (buffer := np.concatenate(parts, out=buffer if fits else None))
        if top < piece.shape[0]:
            waiting.append(piece[top:])
            lacking -= piece.shape[0] - top
    if waiting:
        yield stack(waiting)


def _block_key(array: da.Array, index: int) -> tuple[str, int, int]:
    return array.name, index, 0


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)


def _take(pieces: list[Block]) -> Block:
    return pieces[0]


def _checked_pieces(cuts: list[tuple[tuple[int, int], Any]], *blocks: Any) -> list[Block]:
    """Return the chosen rows of each block. `cuts` has each one's declared shape and those rows."""
    pieces = []
    for block, (shape, piece) in zip(blocks, cuts, strict=True):
        if np.shape(block) != shape:
            raise SrffError(
                f"a block of the input has shape {np.shape(block)}, but its Dask array declares "
                f"{shape}; correct the array's chunks"
            )
        pieces.append(as_block(as_array(block)[piece]))
    return pieces
