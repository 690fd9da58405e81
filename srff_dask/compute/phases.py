"""This module maps rows to phases, in float32 where that is accurate and in float64 elsewhere.

A float32 phase is off by about 1e-7 · gain · reach, where a node's gain is the root mean square
of its entries, and a row's reach is its distance from the origin in σ. Each row decides alone
which nodes it needs again, so its bytes do not depend on its neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.compute.categories import CategoryPhases
from srff_dask.compute.hadamard import HadamardProjection
from srff_dask.compute.jit import aligned_empty, compiled, compiled_sum, read_only, wide_vectors
from srff_dask.errors import BadRowError
from srff_dask.io.blocks import Block, check_finite, is_sparse
from srff_dask.theory.quadrature.hadamard import HadamardNodes

# A Gaussian spectrum has no gain as large as this.
_HEAVY_GAIN = 16.0
# Up to this amplitude · gain · reach, a feature is off by about 1e-6. A Hadamard rotation sums in a
# tree, and so rounds less than a dense product does.
DENSE_SWING, HADAMARD_SWING = 4.0, 12.0
# Up to this gain · reach, a phase stays well inside the fast range of the sine and cosine.
_LARGEST_PHASE = 2048.0
# This many times √M nodes count as heavy. For Matérn ½, the others then hold to a reach of 20.
_CANDIDATES = 4
_TURN = 2 * math.pi

# A float32 phase is off by about 1e-7 for each σ between its row and the origin. Rows farther
# out than this are projected in float64, so that an offset in the data costs no accuracy.
_FLOAT32_REACH = 64.0
# This many unit vectors at a time go through a Hadamard rotation, to read off its nodes.
_UNIT_ROWS = 64
_FLOAT64 = np.dtype(np.float64)


def heavy_nodes(
    gains: np.ndarray, amplitudes: np.ndarray, swing: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the nodes that float32 fails first, the reach of each, and that of all the others."""
    if gains.max() <= _HEAVY_GAIN:
        return np.empty(0, np.intp), np.empty(0), math.inf
    with np.errstate(divide="ignore"):
        reaches = 1 / (gains * np.maximum(amplitudes / swing, 1 / _LARGEST_PHASE))
    order = np.argsort(reaches, kind="stable")
    heavy, light = np.split(order, [math.ceil(_CANDIDATES * math.sqrt(gains.size))])
    return heavy, reaches[heavy], float(reaches[light].min(initial=math.inf))


@dataclass(frozen=True, eq=False)
class HeavyNodes:
    """`HeavyNodes` holds the nodes whose phases float32 may get wrong, times the column factors."""

    positions: np.ndarray
    reaches: np.ndarray
    nodes: np.ndarray
    column_factors: np.ndarray

    def mend(self, rows: Block, phases: np.ndarray) -> None:
        """Overwrite the phases that float32 got wrong with exact ones, less their whole turns."""
        nodes = self.column_factors, self.positions, self.reaches, self.nodes
        if is_sparse(rows):
            _mend_sparse(rows.indptr, rows.indices, rows.data, *nodes, phases)
        else:
            _mend(read_only(rows), *nodes, phases)


@compiled_sum
def _mend(
    rows: np.ndarray,
    factors: np.ndarray,
    positions: np.ndarray,
    reaches: np.ndarray,
    nodes: np.ndarray,
    phases: np.ndarray,
) -> None:
    wide_vectors()
    for row in range(rows.shape[0]):
        squared_reach = 0.0
        for column in range(rows.shape[1]):
            scaled = rows[row, column] * factors[column]
            squared_reach += scaled * scaled
        for node in range(positions.size):
            if squared_reach <= reaches[node] * reaches[node]:
                break
            phase = 0.0
            for column in range(rows.shape[1]):
                phase += rows[row, column] * nodes[node, column]
            phases[row, positions[node]] = phase - _TURN * np.rint(phase * (1 / _TURN))


@compiled
def _mend_sparse(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    positions: np.ndarray,
    reaches: np.ndarray,
    nodes: np.ndarray,
    phases: np.ndarray,
) -> None:
    for row in range(starts.size - 1):
        squared_reach = 0.0
        for entry in range(starts[row], starts[row + 1]):
            squared_reach += (values[entry] * factors[columns[entry]]) ** 2
        for node in range(positions.size):
            if squared_reach <= reaches[node] * reaches[node]:
                break
            phase = 0.0
            for entry in range(starts[row], starts[row + 1]):
                phase += values[entry] * nodes[node, columns[entry]]
            phases[row, positions[node]] = phase - _TURN * np.rint(phase * (1 / _TURN))


class PhaseMap:
    """This computes nodes · (x ∘ column_factors) plus the categories' phases, up to whole turns."""

    def __init__(
        self,
        nodes: np.ndarray | HadamardNodes,
        amplitudes: np.ndarray,
        column_factors: np.ndarray,
        columns: Sequence[str] | None,
        categories: CategoryPhases | None = None,
    ) -> None:
        self._nodes, self._categories = nodes, categories
        self._column_factors = column_factors
        self._columns = columns
        self._operators: dict[tuple[np.dtype, bool], Any] = {}
        gains = _gains(nodes)
        swing = HADAMARD_SWING if isinstance(nodes, HadamardNodes) else DENSE_SWING
        self._heavy, self._heavy_reaches, light_reach = heavy_nodes(gains, amplitudes, swing)
        self._reach = min(_FLOAT32_REACH, light_reach)
        self._largest_gain = float(gains.max())

    def far_rows(self, block: Block, dtype: np.dtype, first_row: int) -> np.ndarray:
        """Return which rows need float64 phases, and refuse values that are not finite."""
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
            return np.ones(block.shape[0], dtype=bool)  # float32 cannot hold the nodes.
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
        """Write the rows' phases, and return the array that holds those of the far rows."""
        if not far.all():
            with np.errstate(over="ignore", invalid="ignore"):  # Only far rows can overflow.
                self._multiply(rows, phases)
                if self._heavy.size and phases.dtype != _FLOAT64:
                    self._tail.mend(rows, phases)
            if self._categories:
                self._categories.add(rows, phases)
        if far.any():
            phases = np.empty(phases.shape)
            self._multiply(rows, phases)
            if self._categories:
                self._categories.add(rows, phases)
        return phases

    @cached_property
    def _tail(self) -> HeavyNodes:
        """Return the heavy nodes as dense rows, with which their phases are computed again."""
        nodes, factors = self._nodes, self._column_factors
        if isinstance(nodes, HadamardNodes):
            heavy = np.empty((self._heavy.size, nodes.dim))
            for top in range(0, nodes.dim, _UNIT_ROWS):
                units = np.eye(min(_UNIT_ROWS, nodes.dim - top), nodes.dim, top)
                self._multiply(units, phases := np.empty((len(units), nodes.shape[0])))
                heavy[:, top : top + _UNIT_ROWS] = phases[:, self._heavy].T
        else:
            heavy = nodes[self._heavy] * factors
        return HeavyNodes(self._heavy, self._heavy_reaches, heavy, factors)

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
        """Return the matrix or the Hadamard transform that gives phases in this precision."""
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
    """Return the root mean square of each node's entries, about 1 in a Gaussian spectrum."""
    if isinstance(nodes, HadamardNodes):
        sizes = np.repeat(nodes.frame_sizes, nodes.frame_sizes)[: nodes.radii.shape[1]]
        return (abs(nodes.radii) / np.sqrt(sizes)).ravel()
    return np.sqrt(np.einsum("ij,ij->i", nodes, nodes) / nodes.shape[1])
