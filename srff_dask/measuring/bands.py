"""A sum over all pairs of rows, as a reduction over the upper triangle.

Rows are cut into bands, and one task takes each pair of bands. Bands are grouped, and one graph
takes each pair of groups, so that the workers never hold more than two groups of the input.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import dask.array as da

from srff_dask.compute.pairs import TILE_ROWS
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import Advance
from srff_dask.execution.running import parallelism, run
from srff_dask.measuring.problem import working_bytes

Sums = TypeVar("Sums")

# So many tasks for each thread keep the idle time at the end to a few percent.
_TASKS_PER_THREAD = 24
# Beyond this, a task would run for seconds and save nothing.
_MOST_BAND_ROWS = 8192
_FEWEST_BAND_ROWS = 32
# Keeps a graph to some 16,000 tasks.
_MOST_GROUP_BANDS = 128


def count_pairs(n_rows: int) -> int:
    return n_rows * (n_rows + 1) // 2


def plan_groups(n_rows: int, bytes_read: float, bytes_held: float) -> list[list[range]]:
    """The bands of rows, in groups, from the bytes of one row as it is read and in a task."""
    threads, memory = parallelism(), working_bytes()
    fitting = min(memory / bytes_held, _MOST_BAND_ROWS)
    group_rows = memory * threads / bytes_read
    shared = min(n_rows, group_rows) / math.sqrt(2 * _TASKS_PER_THREAD * threads)
    height = math.ceil(shared / TILE_ROWS) * TILE_ROWS
    if height > fitting:
        height = int(fitting // TILE_ROWS) * TILE_ROWS or max(int(fitting), _FEWEST_BAND_ROWS)
    bands = [range(top, min(top + height, n_rows)) for top in range(0, n_rows, height)]
    n_groups = math.ceil(len(bands) / min(math.ceil(group_rows / height), _MOST_GROUP_BANDS))
    step = math.ceil(len(bands) / n_groups)
    return [bands[first : first + step] for first in range(0, len(bands), step)]


def sum_over_pairs(
    read_band: Callable[..., Any],
    pair_sums: Callable[[Any, Any, Any], Sums],
    shared: Any,
    arrays: Sequence[da.Array],
    groups: list[list[range]],
    advance: Advance,
) -> Sums:
    """Σ pair_sums(shared, earlier, later) over each two bands, and over each band with itself.

    A band is read_band(shared, its range of rows, a block of each array). `advance` is told of
    the pairs that are done, `count_pairs` of them in all.
    """

    def wave(left: list[range], right: list[range]) -> Iterator[Sums]:
        graph = Graph()
        constant, bands = graph.constant(shared), {}
        for band in dict.fromkeys(left + right):
            blocks = [graph.rows(array, band.start, band.stop) for array in arrays]
            bands[band] = graph.task(read_band, constant, band, *blocks)
        pairs = [(a, b) for a in left for b in right if a.start <= b.start]
        sizes = [count_pairs(len(a)) if a == b else len(a) * len(b) for a, b in pairs]
        outputs = [graph.task(pair_sums, constant, bands[a], bands[b]) for a, b in pairs]
        yield from run(graph, outputs, lambda position, _: advance(sizes[position]))

    waves = combinations_with_replacement(groups, 2)
    return reduce(operator.add, (sums for left, right in waves for sums in wave(left, right)))
