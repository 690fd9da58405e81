"""Chosen rows of Dask arrays, brought into this process."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from srff_dask.blocks import Block, stack
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run


def gather_rows(array: da.Array, row_numbers: np.ndarray) -> Block:
    """The rows with these ascending numbers. Only the blocks that hold one are read."""
    return gather_together([array], row_numbers)[0]


def gather_together(arrays: Sequence[da.Array | None], row_numbers: np.ndarray) -> list[Block]:
    """The same rows of each array, in one run, so that a block they share is computed once."""
    graph, numbers = Graph(), np.asarray(row_numbers)
    tasks = [[] if array is None else graph.take(array, numbers) for array in arrays]
    pieces = iter(run(graph, [task for group in tasks for task in group]))
    return [stack([next(pieces) for _ in group]) if group else None for group in tasks]
