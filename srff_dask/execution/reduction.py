"""A reduction over ranges of rows: summarise each, then merge the summaries in a tree."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.errors import BadRowError, SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import parallelism, run

# Fewer rows do not outweigh the merging of their summary.
_FEWEST_TASK_ROWS = 4096
# A task reads at most this many values, so that it fits a small worker.
_TASK_VALUES = 2**22
_MOST_TASK_ROWS = 2**16
_TASKS_PER_THREAD = 4


def reduce_rows(
    summarise: Callable[..., Any],
    merge: Callable[[Any, Any], Any],
    shared: Any,
    arrays: Sequence[da.Array],
    weights: da.Array | None,
) -> Any:
    """Merge `summarise(shared, first_row, weights, *blocks)` over ranges of rows, in a tree.

    Dask walks the tree depth first, so only a few summaries exist at a time. A summary is None
    where all weights are zero.
    """
    graph, n_rows = Graph(), int(arrays[0].shape[0])
    width = sum(1 if is_sparse(array._meta) else array.shape[1] for array in arrays)
    share = max(_FEWEST_TASK_ROWS, -(-n_rows // (_TASKS_PER_THREAD * parallelism())))
    step = max(1, min(share, _MOST_TASK_ROWS, _TASK_VALUES // width))
    job, merging = graph.constant((summarise, shared)), graph.constant(merge)
    level = []
    for start in range(0, n_rows, step):
        span = start, min(start + step, n_rows)
        blocks = [None if a is None else graph.rows(a, *span) for a in (weights, *arrays)]
        level.append(graph.task(_summarise_rows, job, start, *blocks))
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        unpaired = level[-1:] if len(level) % 2 else []
        level = [graph.task(_merge_summaries, merging, *pair) for pair in pairs] + unpaired
    (total,) = run(graph, level)
    if total is None:
        raise SrffError("every sample_weight is zero; give at least one row a positive weight")
    return total


def _summarise_rows(job: Any, first_row: int, weights: Block | None, *blocks: Block) -> Any:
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
