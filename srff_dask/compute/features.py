"""This module maps rows to features, a tile at a time so that the phases stay in the cache."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from srff_dask.compute.categories import CategoryPhases
from srff_dask.compute.curves import CurvedPhases, Curves
from srff_dask.compute.elementary import (
    as_bits,
    computing_dtype,
    write_cos_sin,
    write_rounded,
)
from srff_dask.compute.jit import aligned_empty, core_cache_bytes, workspace
from srff_dask.compute.phases import PhaseMap
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.theory.quadrature.hadamard import HadamardNodes

# A tile's phases take this much. Larger tiles leave the cache, and smaller ones make threads fight
# for the GIL. A row's last bit depends on its place in a tile, so no machine may change it.
_TILE_BYTES = 512 * 1024
_FEWEST_ROWS = 16
# A piece of features is as large as the core's cache, in which it is checksummed and written.
_SMALLEST_PIECE_BYTES, _LARGEST_PIECE_BYTES = 512 * 1024, 2 * 2**20
# From here on, repacking the nodes for each product costs more than leaving the cache does.
_WIDE_INPUT = 96
_WIDE_TILE_ROWS = 1024
_WIDE_TILE_BYTES = 32 * 2**20
# A compact rule's projection is repacked for each product too. So many rows outweigh that.
_COMPACT_TILE_ROWS = 256
# An int8 feature counts at most this many steps. −128 stays free, to mark what was never written.
_MOST_STEPS = 127


def power_of_two_below(value: float) -> int:
    return 1 << (max(1, int(value)).bit_length() - 1)


class FeatureMap:
    """This computes z(x) = √|w| ∘ [cos, sin](nodes · (x ∘ column_factors)), and any projection.

    A rule with curves passes x through them first. float16 features are rounded float32 ones, and
    int8 features count whole multiples of `int8_step`.
    """

    def __init__(
        self,
        nodes: np.ndarray | HadamardNodes,
        weights: np.ndarray,
        column_factors: np.ndarray,
        columns: Sequence[str] | None = None,
        projection: np.ndarray | None = None,
        curves: Curves | None = None,
        categories: CategoryPhases | None = None,
    ) -> None:
        amplitudes = np.sqrt(np.abs(weights))
        self._phases = (
            PhaseMap(nodes, amplitudes, column_factors, columns, categories)
            if curves is None
            else CurvedPhases(curves, np.asarray(nodes), columns)
        )
        self._amplitudes, self._projection = amplitudes, projection
        self._converted: dict[tuple[bool, np.dtype, bool], np.ndarray] = {}
        self._n_nodes = weights.size
        self._is_wide = nodes.shape[1] >= _WIDE_INPUT and not isinstance(nodes, HadamardNodes)
        self._is_compact = projection is not None
        self._n_features = 2 * weights.size if projection is None else projection.shape[1]

    @cached_property
    def int8_step(self) -> float:
        """Return the smallest step with which no feature of any row leaves the range of an int8.

        A compact rule's feature j is Σ_i a_i (P_ij cos φ_i + P_(M+i)j sin φ_i), which is at most
        Σ_i a_i √(P_ij² + P_(M+i)j²).
        """
        bounds = self._amplitudes
        if self._projection is not None:
            bounds = self._amplitudes @ np.hypot(*np.split(self._projection, 2))
        return float(np.float32(bounds.max() / _MOST_STEPS))

    def _factors(self, values: np.ndarray, real: np.dtype, out: np.ndarray) -> np.ndarray:
        """Return the amplitudes or the projection in this precision, and in the units of `out`."""
        key = values is self._projection, real, out.dtype == np.int8
        if key not in self._converted:
            in_units = values / self.int8_step if out.dtype == np.int8 else values
            self._converted[key] = in_units.astype(real, copy=False)
        return self._converted[key]

    def tile_rows(self, dtype: np.dtype) -> int:
        row_bytes = self._n_nodes * computing_dtype(dtype).itemsize
        if self._is_wide:
            return min(_WIDE_TILE_ROWS, power_of_two_below(_WIDE_TILE_BYTES / row_bytes))
        fitting = min(_COMPACT_TILE_ROWS, power_of_two_below(_WIDE_TILE_BYTES / (3 * row_bytes)))
        usual = max(_FEWEST_ROWS, power_of_two_below(_TILE_BYTES / row_bytes))
        return max(usual, fitting) if self._is_compact else usual

    def __call__(self, block: Block, dtype: np.dtype, first_row: int = 0) -> np.ndarray:
        """Return the features of a block from `as_block`. Errors count rows from `first_row`."""
        n_rows, real = block.shape[0], computing_dtype(dtype)
        step = max(1, min(n_rows, self.tile_rows(dtype)))
        out = aligned_empty((n_rows, self._n_features), dtype)
        far = self._phases.far_rows(block, real, first_row)
        phases, *spare = (aligned_empty(shape, real) for shape in self._shapes(step, step))
        for top in range(0, n_rows, step):
            tile = slice(top, min(top + step, n_rows))
            precise = self._phases(block[tile], far[tile], phases[: tile.stop - top])
            self._write(phases, precise, far[tile], out[tile], *spare)
        return out

    def tiles(
        self, block: Block, dtype: np.dtype, first_row: int, chunk_rows: int
    ) -> Iterator[np.ndarray]:
        """Yield the features of a block in pieces, each valid until the next is asked for.

        BLAS rounds a row by its place in the product, so a short last tile is padded. A row's
        bytes then stay the same when more rows are appended to its chunk.
        """
        n_rows, real = block.shape[0], computing_dtype(dtype)
        step = min(chunk_rows, self.tile_rows(dtype))
        far = self._phases.far_rows(block, real, first_row)
        piece_rows = self._piece_rows(dtype, chunk_rows)
        batch_rows = min(step, _COMPACT_TILE_ROWS if self._is_compact else piece_rows)
        size, filled = max(piece_rows, batch_rows) * self._n_features, 0
        shapes = (-(-size * dtype.itemsize // real.itemsize),), *self._shapes(step, batch_rows)
        with workspace(real, *shapes) as (flat, phases, *spare):
            out = flat.view(dtype)[:size].reshape(-1, self._n_features)
            for top in range(0, n_rows, step):
                rows, far_here = block[top : top + step], far[top : top + step]
                height = rows.shape[0]
                if height < step and not is_sparse(rows):
                    rows = np.pad(rows, ((0, step - height), (0, 0)))
                precise = self._phases(rows, far_here, phases[: rows.shape[0]])
                for first in range(0, height, batch_rows):
                    batch = slice(first, min(first + batch_rows, height))
                    target = out[filled : filled + batch.stop - first]
                    self._write(phases[batch], precise[batch], far_here[batch], target, *spare)
                    filled += len(target)
                    if filled + batch_rows > len(out) or top + batch.stop == n_rows:
                        yield out[:filled]
                        filled = 0

    def _piece_rows(self, dtype: np.dtype, chunk_rows: int) -> int:
        """Return how many rows of features `tiles` yields at a time, to fit the core's cache."""
        size = min(max(core_cache_bytes(), _SMALLEST_PIECE_BYTES), _LARGEST_PIECE_BYTES)
        fitting = power_of_two_below(size / (self._n_features * dtype.itemsize))
        return min(chunk_rows, max(_FEWEST_ROWS, fitting))

    def _shapes(self, tile_rows: int, batch_rows: int) -> list[tuple[int, int]]:
        """Return the shapes of the phases, and of a compact rule's features before and after."""
        widths = (2 * self._n_nodes, self._n_features) if self._is_compact else ()
        return [(tile_rows, self._n_nodes), *((batch_rows, width) for width in widths)]

    def _write(
        self,
        phases: np.ndarray,
        precise: np.ndarray,
        far: np.ndarray,
        out: np.ndarray,
        *spare: np.ndarray,
    ) -> None:
        """Write the features of these phases to `out`.

        Rows that are `far` use the `precise` ones.
        """
        if self._projection is None:
            self._write_sinusoids(phases, precise, far, out)
            return
        sinusoids, projected = spare
        self._write_sinusoids(phases, precise, far, sinusoids[: len(out)])
        sinusoids[len(out) :] = 0
        np.matmul(sinusoids, self._factors(self._projection, sinusoids.dtype, out), out=projected)
        if out.dtype != projected.dtype:
            write_rounded(projected, as_bits(out))
        else:
            out[:] = projected[: len(out)]

    def _write_sinusoids(
        self, phases: np.ndarray, precise: np.ndarray, far: np.ndarray, out: np.ndarray
    ) -> None:
        n_far = np.count_nonzero(far)
        if n_far < len(far):
            write_cos_sin(phases, self._factors(self._amplitudes, phases.dtype, out), as_bits(out))
        if n_far:
            target = out if n_far == len(far) else np.empty_like(out)
            amplitudes = self._factors(self._amplitudes, precise.dtype, out)
            write_cos_sin(precise, amplitudes, as_bits(target))
            if target is not out:
                out[far] = target[far]
