"""Chosen rows of a Dask array, brought into this process."""

import dask.array as da
import numpy as np

from srff_dask.blocks import Block, stack
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run


def gather_rows(array: da.Array, row_numbers: np.ndarray) -> Block:
    """The rows with these ascending numbers. Only the blocks that hold one are read."""
    graph = Graph()
    return stack(run(graph, graph.take(array, np.asarray(row_numbers))))
