"""This module brings back chosen rows from blocks, or their summaries merged in a tree."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from srff_dask.errors import BadRowError, SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, is_sparse, stack

# Rows are not spread more thinly than this, since merging the summaries would outweigh them.
_FEWEST_TASK_ROWS = 4096
# A task reads at most this many values, so that it fits a small worker.
_TASK_VALUES = 2**22
# However narrow the rows are, a task takes no more than this many.
_MOST_TASK_ROWS = 2**14
# An input is cut into this many tasks, unless the limits above say otherwise. The number does not
# depend on that of threads, since sums must round alike on any machine.
_FEWEST_TASKS = 16


def gather_rows(array: da.Array, row_numbers: np.ndarray) -> Block:
    """Return the rows with these ascending numbers. Only the blocks that hold one are read."""
    return gather_together([array], row_numbers)[0]


def gather_together(arrays: Sequence[da.Array | None], row_numbers: np.ndarray) -> list[Block]:
    """Return the same rows of each array. A block that the arrays share is computed once."""
    graph, numbers = Graph(), np.asarray(row_numbers)
    tasks = [[] if array is None else graph.take(array, numbers) for array in arrays]
    pieces = iter(run(graph, [task for group in tasks for task in group]))
    return [stack([next(pieces) for _ in group]) if group else None for group in tasks]


def reduce_rows(
    summarise: Callable[..., Any],
    merge: Callable[[Any, Any], Any],
    shared: Any,
    arrays: Sequence[da.Array],
    weights: da.Array | None,
    advance: Advance | None = None,
) -> Any:
    """Merge `summarise(shared, first_row, weights, *blocks)` over ranges of rows, in a tree.

    Dask walks the tree depth first, so only a few summaries exist at a time. A summary is None
    where all weights are zero. `advance` is told of the rows that are done.
    """
    graph, n_rows = Graph(), int(arrays[0].shape[0])
    width = sum(1 if is_sparse(array._meta) else array.shape[1] for array in arrays)
    share = max(_FEWEST_TASK_ROWS, -(-n_rows // _FEWEST_TASKS))
    step = max(1, min(share, _MOST_TASK_ROWS, _TASK_VALUES // width))
    job = graph.constant((summarise, shared))
    level = []
    for start in range(0, n_rows, step):
        span = start, min(start + step, n_rows)
        blocks = [None if a is None else graph.rows(a, *span) for a in (weights, *arrays)]
        level.append(graph.task(_summarise_rows, job, start, *blocks))
    ticks = [graph.task(_tick, leaf) for leaf in level] if advance else []

    def report(position: int, _: Any) -> None:
        if advance and position < len(ticks):
            advance(min(step, n_rows - position * step))

    total = run(graph, [*ticks, merged_in_a_tree(graph, merge, level)], report)[-1]
    if total is None:
        raise SrffError("every sample_weight is zero; give at least one row a positive weight")
    return total


def reduce_blocks(summaries: da.Array, merge: Callable[[Any, Any], Any]) -> Any:
    """Merge the blocks of an array whose every block is a summary of any type."""
    graph = Graph()
    leaves = [graph.block(summaries, index) for index in range(summaries.numblocks[0])]
    return run(graph, [merged_in_a_tree(graph, merge, leaves)])[0]


def merged_in_a_tree(graph: Graph, merge: Callable[..., Any], level: list[TaskRef]) -> TaskRef:
    """Add tasks that merge the summaries in `level` pairwise, and return the final one."""
    merging = graph.constant(merge)
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        unpaired = level[-1:] if len(level) % 2 else []
        level = [graph.task(_merge_summaries, merging, *pair) for pair in pairs] + unpaired
    return level[0]


def _tick(_: Any) -> None:
    """Do nothing. As a task, this shows that a summary is done without fetching the summary."""


def _summarise_rows(job: Any, first_row: int, weights: Block | None, *blocks: Block) -> Any:
    """Return the summary of one range of rows, or None if all their weights are zero.

    `job` is the pair (summarise, shared) of `reduce_rows`, and `weights` has the shape (n, 1).
    """
    summarise, shared = job
    weights = np.ones(blocks[0].shape[0]) if weights is None else weights[:, 0].astype(np.float64)
    if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise BadRowError(
            f"the sample_weight of row {first_row + bad[0]} is {weights[bad[0]]}; "
            "weights must be finite and not negative"
        )
    return summarise(shared, first_row, weights, *blocks) if weights.any() else None


def _merge_summaries(merge: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    return merge(left, right)
