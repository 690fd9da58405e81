"""Rows to features, a tile at a time so that the phases never leave the cache."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.compute.buffers import aligned_empty, workspace
from srff_dask.compute.hadamard import HadamardProjection
from srff_dask.compute.sincos import write_cos_sin
from srff_dask.errors import BadRowError
from srff_dask.quadrature.hadamard import HadamardNodes

# A float32 phase is off by about 1e-7 for each σ between its row and the origin. Rows farther
# out than this are projected in float64, so that an offset in the data costs no accuracy.
_FLOAT32_REACH = 64.0
# The phases of one tile. Larger tiles leave the cache; smaller ones make threads fight for the GIL.
_TILE_BYTES = 512 * 1024
# From here on, repacking the nodes for each product costs more than leaving the cache does.
_WIDE_INPUT = 96
_WIDE_TILE_ROWS = 1024
_WIDE_TILE_BYTES = 32 * 2**20
_FLOAT64 = np.dtype(np.float64)


def power_of_two_below(value: float) -> int:
    return 1 << (max(1, int(value)).bit_length() - 1)


class FeatureMap:
    """z(x) = √|w| ∘ [cos, sin](nodes · (x ∘ column_factors))."""

    def __init__(
        self,
        nodes: np.ndarray | HadamardNodes,
        weights: np.ndarray,
        column_factors: np.ndarray,
        columns: Sequence[str] | None = None,
    ) -> None:
        self._nodes = nodes
        self._n_nodes = weights.size
        self._amplitudes = {
            bytes_: np.sqrt(np.abs(weights)).astype(f"f{bytes_}") for bytes_ in (4, 8)
        }
        self._column_factors = column_factors
        self._columns = columns
        self._projections: dict[tuple[np.dtype, bool], Any] = {}

    def tile_rows(self, dtype: np.dtype) -> int:
        n_nodes, dim = self._nodes.shape
        if dim < _WIDE_INPUT or isinstance(self._nodes, HadamardNodes):
            return self._cached_rows(dtype)
        fitting = power_of_two_below(_WIDE_TILE_BYTES / (n_nodes * dtype.itemsize))
        return min(_WIDE_TILE_ROWS, fitting)

    def __call__(self, block: Block, dtype: np.dtype, first_row: int = 0) -> np.ndarray:
        """The features of a block from `as_block`. Errors count its rows from `first_row`."""
        n_rows, step = block.shape[0], self.tile_rows(dtype)
        out = aligned_empty((n_rows, 2 * self._n_nodes), dtype)
        far = self._far_rows(block, dtype, first_row)
        phases = aligned_empty((min(step, n_rows), self._n_nodes), dtype)
        for top in range(0, n_rows, step):
            tile = slice(top, min(top + step, n_rows))
            precise = self._project(block[tile], far[tile], phases[: tile.stop - top])
            self._write(phases, precise, far[tile], out[tile])
        return out

    def tiles(
        self, block: Block, dtype: np.dtype, first_row: int, chunk_rows: int
    ) -> Iterator[np.ndarray]:
        """The features of a block in pieces, each valid until the next is asked for.

        BLAS rounds a row by its place in the product, so a short last tile is padded. A row's
        bytes then stay the same when more rows are appended to its chunk.
        """
        n_rows, step = block.shape[0], min(chunk_rows, self.tile_rows(dtype))
        far = self._far_rows(block, dtype, first_row)
        piece_rows = min(step, self._cached_rows(dtype))
        shapes = (step, self._n_nodes), (piece_rows, 2 * self._n_nodes)
        with workspace(dtype, *shapes) as (phases, out):
            for top in range(0, n_rows, step):
                rows, far_here = block[top : top + step], far[top : top + step]
                height = rows.shape[0]
                if height < step and not is_sparse(rows):
                    rows = np.pad(rows, ((0, step - height), (0, 0)))
                precise = self._project(rows, far_here, phases[: rows.shape[0]])
                for first in range(0, height, piece_rows):
                    piece, rest = out[: height - first], slice(first, first + piece_rows)
                    self._write(phases[rest], precise[rest], far_here[rest], piece)
                    yield piece

    def _cached_rows(self, dtype: np.dtype) -> int:
        return max(16, power_of_two_below(_TILE_BYTES / (self._n_nodes * dtype.itemsize)))

    def _far_rows(self, block: Block, dtype: np.dtype, first_row: int) -> np.ndarray:
        """Which rows need float64 phases. The same pass finds values that are not finite."""
        values = block.data if is_sparse(block) else block
        largest = float(max(values.max(initial=0), -values.min(initial=0)))
        factors = self._column_factors
        if not np.isfinite(largest):
            check_finite(block, first_row, self._columns)
        bound = largest * float(factors.max()) * factors.size**0.5
        if bound > 1e300:
            row = first_row + int(abs(block).argmax()) // block.shape[1]
            raise BadRowError(f"row {row} is too large for this sigma; rescale or drop it")
        if dtype == _FLOAT64:
            return np.zeros(block.shape[0], dtype=bool)
        if not 1e-15 < factors.min() <= factors.max() < 1e15:  # float32 cannot hold the nodes
            return np.ones(block.shape[0], dtype=bool)
        if bound < _FLOAT32_REACH / 2:
            return np.zeros(block.shape[0], dtype=bool)
        squared_factors = (factors**2).astype(block.dtype)
        with np.errstate(over="ignore"):
            if is_sparse(block):
                squared_reach = block.multiply(block) @ squared_factors
            else:
                squared_reach = np.einsum("ij,ij,j->i", block, block, squared_factors)
        return squared_reach > _FLOAT32_REACH**2

    def _project(self, rows: Block, far: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Fill in the phases, and return those that the far rows use."""
        if not far.all():
            with np.errstate(over="ignore", invalid="ignore"):  # only far rows can overflow
                self._multiply(rows, phases)
        if far.any():
            phases = np.empty(phases.shape)
            self._multiply(rows, phases)
        return phases

    def _write(
        self, phases: np.ndarray, precise: np.ndarray, far: np.ndarray, out: np.ndarray
    ) -> None:
        n_far = np.count_nonzero(far)
        if n_far < len(far):
            write_cos_sin(phases, self._amplitudes[phases.itemsize], out)
        if n_far:
            target = out if n_far == len(far) else np.empty_like(out)
            write_cos_sin(precise, self._amplitudes[precise.itemsize], target)
            if target is not out:
                out[far] = target[far]

    def _multiply(self, rows: Block, phases: np.ndarray) -> None:
        dtype, sparse = phases.dtype, is_sparse(rows)
        projection = self._projection(dtype, sparse)
        rows = rows.astype(dtype, copy=False)
        if sparse:
            phases[:] = rows @ projection
        elif isinstance(projection, HadamardProjection):
            projection(_read_only(rows), phases)
        else:
            np.matmul(rows, projection, out=phases)

    def _projection(self, dtype: np.dtype, sparse: bool) -> Any:
        nodes = self._nodes
        key = dtype, sparse and isinstance(nodes, HadamardNodes)
        if key not in self._projections:
            projection: Any
            if isinstance(nodes, HadamardNodes) and not sparse:
                projection = HadamardProjection(nodes, self._column_factors, dtype)
            else:
                dense = nodes.dense() if isinstance(nodes, HadamardNodes) else nodes
                projection = aligned_empty((dense.shape[1], dense.shape[0]), dtype)
                np.multiply(dense.T, self._column_factors[:, None], out=projection)
            self._projections[key] = projection
        return self._projections[key]


def _read_only(array: np.ndarray) -> np.ndarray:
    """numba compiles writable and read-only arrays apart; this way it sees one kind."""
    view = array.view()
    view.flags.writeable = False
    return view
