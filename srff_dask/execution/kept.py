"""The kept columns of some rows, as the argument of a task."""

from collections.abc import Sequence

from dask.task_spec import Task

from srff_dask.execution.graph import Graph
from srff_dask.inputs.rows import Rows
from srff_dask.kept.copies import Copy, joined_copies


def kept_between(graph: Graph, rows: Rows, start: int, stop: int) -> Task | tuple[()]:
    """A copy of these rows of each kept column."""
    if rows.kept is None:
        return ()
    pieces = graph.overlaps(rows.kept.array, start, stop)
    blocks = [graph.block(rows.kept.array, index) for index in pieces]
    return Task(None, _cut_and_joined, list(pieces.values()), *blocks)


def _cut_and_joined(cuts: Sequence[slice], *blocks: list[Copy]) -> list[Copy]:
    return joined_copies([[copy[c] for copy in b] for c, b in zip(cuts, blocks, strict=True)])
