"""float64 phases for the few nodes of a heavy-tailed spectrum that float32 cannot carry.

A float32 phase is off by about 1e-7 · gain · reach, where a node's gain is the root mean square
of its entries, and a row's reach is its distance from the origin in σ. Each row decides alone
which nodes it needs again, so its bytes do not depend on its neighbours.
"""

import math
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.buffers import read_only
from srff_dask.compute.jit import compiled, compiled_sum, wide_vectors

# A Gaussian spectrum has no gain as large as this.
_HEAVY_GAIN = 16.0
# amplitude · gain · reach, up to which a feature is off by 1e-6 or so. A Hadamard rotation sums in
# a tree, and so rounds less than a dense product does.
DENSE_SWING, HADAMARD_SWING = 4.0, 12.0
# gain · reach, up to which a phase stays well inside the fast range of the sine and cosine.
_LARGEST_PHASE = 2048.0
# Times √M. With the tail of Matérn ½, the other nodes then hold out to a reach of 20.
_CANDIDATES = 4
_TURN = 2 * math.pi


def heavy_nodes(
    gains: np.ndarray, amplitudes: np.ndarray, swing: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The nodes that float32 fails first, the reach at which it fails each, and then the rest."""
    if gains.max() <= _HEAVY_GAIN:
        return np.empty(0, np.intp), np.empty(0), math.inf
    with np.errstate(divide="ignore"):
        reaches = 1 / (gains * np.maximum(amplitudes / swing, 1 / _LARGEST_PHASE))
    order = np.argsort(reaches, kind="stable")
    heavy, light = np.split(order, [math.ceil(_CANDIDATES * math.sqrt(gains.size))])
    return heavy, reaches[heavy], float(reaches[light].min(initial=math.inf))


@dataclass(frozen=True, eq=False)
class Tail:
    """The result of `heavy_nodes`, and those nodes times the column factors, one a row."""

    positions: np.ndarray
    reaches: np.ndarray
    nodes: np.ndarray
    column_factors: np.ndarray

    def mend(self, rows: Block, phases: np.ndarray) -> None:
        """Put in the phases that float32 got wrong, less their whole turns."""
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
