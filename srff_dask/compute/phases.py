"""Rows to phases, in float32 wherever that is accurate and in float64 elsewhere."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.compute.buffers import aligned_empty, read_only
from srff_dask.compute.hadamard import HadamardProjection
from srff_dask.compute.tails import DENSE_SWING, HADAMARD_SWING, Tail, heavy_nodes
from srff_dask.errors import BadRowError
from srff_dask.quadrature.hadamard import HadamardNodes

# A float32 phase is off by about 1e-7 for each σ between its row and the origin. Rows farther
# out than this are projected in float64, so that an offset in the data costs no accuracy.
_FLOAT32_REACH = 64.0
# The unit vectors that are sent through a Hadamard rotation at once, to read off its nodes.
_UNIT_ROWS = 64
_FLOAT64 = np.dtype(np.float64)


class PhaseMap:
    """x ↦ nodes · (x ∘ column_factors), up to whole turns."""

    def __init__(
        self,
        nodes: np.ndarray | HadamardNodes,
        amplitudes: np.ndarray,
        column_factors: np.ndarray,
        columns: Sequence[str] | None,
    ) -> None:
        self._nodes = nodes
        self._column_factors = column_factors
        self._columns = columns
        self._operators: dict[tuple[np.dtype, bool], Any] = {}
        gains = _gains(nodes)
        swing = HADAMARD_SWING if isinstance(nodes, HadamardNodes) else DENSE_SWING
        self._heavy, self._heavy_reaches, light_reach = heavy_nodes(gains, amplitudes, swing)
        self._reach = min(_FLOAT32_REACH, light_reach)
        self._largest_gain = float(gains.max())

    def far_rows(self, block: Block, dtype: np.dtype, first_row: int) -> np.ndarray:
        """Which rows need float64 phases. The same pass finds values that are not finite."""
        values = block.data if is_sparse(block) else block
        largest = float(max(values.max(initial=0), -values.min(initial=0)))
        factors = self._column_factors
        if not np.isfinite(largest):
            check_finite(block, first_row, self._columns)
        bound = largest * float(factors.max()) * factors.size**0.5
        if bound * max(1.0, self._largest_gain) > 1e300:
            row = first_row + int(abs(block).argmax()) // block.shape[1]
            raise BadRowError(f"row {row} is too large for this sigma; rescale or drop it")
        if dtype == _FLOAT64:
            return np.zeros(block.shape[0], dtype=bool)
        if not 1e-15 < factors.min() <= factors.max() < 1e15 or self._largest_gain > 1e15:
            return np.ones(block.shape[0], dtype=bool)  # float32 cannot hold the nodes
        if bound < self._reach / 2:
            return np.zeros(block.shape[0], dtype=bool)
        squared_factors = (factors**2).astype(block.dtype)
        with np.errstate(over="ignore"):
            if is_sparse(block):
                squared_reach = block.multiply(block) @ squared_factors
            else:
                squared_reach = np.einsum("ij,ij,j->i", block, block, squared_factors)
        return squared_reach > self._reach**2

    def __call__(self, rows: Block, far: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Fill in the phases, and return those that the far rows use."""
        if not far.all():
            with np.errstate(over="ignore", invalid="ignore"):  # only far rows can overflow
                self._multiply(rows, phases)
                if self._heavy.size and phases.dtype != _FLOAT64:
                    self._tail.mend(rows, phases)
        if far.any():
            phases = np.empty(phases.shape)
            self._multiply(rows, phases)
        return phases

    @cached_property
    def _tail(self) -> Tail:
        nodes, factors = self._nodes, self._column_factors
        if isinstance(nodes, HadamardNodes):
            heavy = np.empty((self._heavy.size, nodes.dim))
            for top in range(0, nodes.dim, _UNIT_ROWS):
                units = np.eye(min(_UNIT_ROWS, nodes.dim - top), nodes.dim, top)
                self._multiply(units, phases := np.empty((len(units), nodes.shape[0])))
                heavy[:, top : top + _UNIT_ROWS] = phases[:, self._heavy].T
        else:
            heavy = nodes[self._heavy] * factors
        return Tail(self._heavy, self._heavy_reaches, heavy, factors)

    def _multiply(self, rows: Block, phases: np.ndarray) -> None:
        dtype, sparse = phases.dtype, is_sparse(rows)
        operator = self._operator(dtype, sparse)
        rows = rows.astype(dtype, copy=False)
        if sparse:
            phases[:] = rows @ operator
        elif isinstance(operator, HadamardProjection):
            operator(read_only(rows), phases)
        else:
            np.matmul(rows, operator, out=phases)

    def _operator(self, dtype: np.dtype, sparse: bool) -> Any:
        nodes = self._nodes
        key = dtype, sparse and isinstance(nodes, HadamardNodes)
        if key not in self._operators:
            operator: Any
            if isinstance(nodes, HadamardNodes) and not sparse:
                operator = HadamardProjection(nodes, self._column_factors, dtype)
            else:
                dense = nodes.dense() if isinstance(nodes, HadamardNodes) else nodes
                operator = aligned_empty((dense.shape[1], dense.shape[0]), dtype)
                np.multiply(dense.T, self._column_factors[:, None], out=operator)
            self._operators[key] = operator
        return self._operators[key]


def _gains(nodes: np.ndarray | HadamardNodes) -> np.ndarray:
    """The root mean square of each node's entries: about 1 in a Gaussian spectrum."""
    if isinstance(nodes, HadamardNodes):
        sizes = np.repeat(nodes.frame_sizes, nodes.frame_sizes)[: nodes.radii.shape[1]]
        return (abs(nodes.radii) / np.sqrt(sizes)).ravel()
    return np.sqrt(np.einsum("ij,ij->i", nodes, nodes) / nodes.shape[1])
