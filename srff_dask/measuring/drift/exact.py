"""MMD² from the true kernel, over all pairs of rows."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from srff_dask.blocks import Block
from srff_dask.compute.distances import as_points, centre_of
from srff_dask.compute.pairs import TILE_COLUMNS, TILE_ROWS, kernel_tile, slices
from srff_dask.execution.progress import progress_meter
from srff_dask.inputs.rows import Rows
from srff_dask.kernels import Kernel
from srff_dask.measuring.bands import count_pairs, plan_groups, sum_over_pairs
from srff_dask.measuring.problem import Batch, named_kernel, values_per_row
from srff_dask.rule import Rule


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The kernel of x ∘ factors. Rows from `split` on are the second input's."""

    kernel: Kernel
    factors: np.ndarray
    split: int
    is_sparse: bool


def exact_mmd2(sides: list[Rows], rule: Rule, biased: bool, progress: bool | None) -> float:
    """The rows' values must have been checked."""
    n, m = (rows.n_rows for rows in sides)
    is_sparse = any(rows.is_sparse for rows in sides)
    pairs = _Pairs(named_kernel(rule), 1 / (rule.sigma * rule.scale), n, is_sparse)
    row_bytes = 8 * max(map(values_per_row, sides))
    groups = plan_groups(n, row_bytes, 2 * row_bytes)
    for group in plan_groups(m, row_bytes, 2 * row_bytes):
        groups.append([range(band.start + n, band.stop + n) for band in group])
    pooled = [_one_below_the_other(sides[0].array, sides[1].array)]
    with progress_meter(progress, "Exact MMD", count_pairs(n + m), "pairs") as advance:
        xx, xy, yy = sum_over_pairs(_band, _unlikeness, pairs, pooled, groups, advance)
    # A row is exactly like itself, so leaving the diagonal out changes only the counts.
    left_out = 0 if biased else 1
    return float(xy / (n * m) - xx / (n * (n - left_out)) - yy / (m * (m - left_out)))


def _one_below_the_other(top: da.Array, bottom: da.Array) -> da.Array:
    """Unlike da.concatenate, this converts no block, so one may be sparse and the other dense."""
    name = f"pooled-{top.name}-{bottom.name}"
    keys = [(array.name, i, 0) for array in (top, bottom) for i in range(array.numblocks[0])]
    layer: Any = {(name, i, 0): Alias((name, i, 0), key) for i, key in enumerate(keys)}
    sides: Any = [top, bottom]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sides)
    return da.Array(graph, name, (top.chunks[0] + bottom.chunks[0], top.chunks[1]), meta=top._meta)


def _band(pairs: _Pairs, rows: range, block: Block) -> Batch:
    block = scipy.sparse.csr_array(block) if pairs.is_sparse else block
    return Batch(np.arange(rows.start, rows.stop), block)


def _unlikeness(pairs: _Pairs, earlier: Batch, later: Batch) -> np.ndarray:
    """Σ (1 − K) over two bands and their mirror image: within X, between the two, or within Y.

    MMD² is a small difference of means of K. Those of 1 − K keep its digits under a wide kernel.
    """
    centre, kernel = centre_of(earlier.block), pairs.kernel
    left, right = (
        as_points(b.block, pairs.factors, centre, kernel.power) for b in (earlier, later)
    )
    is_diagonal, total = earlier.numbers[0] == later.numbers[0], 0.0
    spare = np.empty(min(len(earlier), TILE_ROWS) * min(len(later), TILE_COLUMNS))
    for rows in slices(len(earlier), TILE_ROWS):
        for columns in slices(len(later), TILE_COLUMNS):
            shape = rows.stop - rows.start, columns.stop - columns.start
            tile = spare[: shape[0] * shape[1]].reshape(shape)
            kernel_tile(kernel, left[rows], right[columns], tile)
            total += np.subtract(1, tile, out=tile).sum()
    sums = np.zeros(3)
    sums[sum(int(band.numbers[0] >= pairs.split) for band in (earlier, later))] = total
    return sums if is_diagonal else 2 * sums
