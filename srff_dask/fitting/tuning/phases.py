"""The phases and features of sample rows, which are already in units of σ."""

from collections.abc import Callable

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.compute.pairs import slices
from srff_dask.compute.sincos import write_cos_sin

# A product copies the nodes that it is given, so those of a very wide input come in parts: of so
# many values, or as many as the rows hold.
_VALUES_AT_ONCE = 2**18
_SPARSE_BAND_ROWS = 128


def node_parts(n_nodes: int, dim: int, row_values: int = 0) -> list[slice]:
    return slices(n_nodes, max(1, max(_VALUES_AT_ONCE, row_values) // dim))


def phases_of(points: Block, nodes: np.ndarray) -> np.ndarray:
    phases = np.empty((points.shape[0], len(nodes)))
    for part in node_parts(len(nodes), nodes.shape[1], points.size):
        phases[:, part] = points @ nodes[part].T
    return phases


def in_bands(work: Callable[[Block], np.ndarray], rows: Block) -> np.ndarray:
    """work(rows), for work that pairs them with other rows. Sparse products are bulky."""
    if not is_sparse(rows):
        return work(rows)
    first = work(rows[:_SPARSE_BAND_ROWS])
    result = np.empty((rows.shape[0], first.shape[1]))
    for band in slices(rows.shape[0], _SPARSE_BAND_ROWS):
        result[band] = work(rows[band]) if band.start else first
    return result


def features_of(phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    features = np.empty((len(phases), 2 * len(weights)), phases.dtype)
    write_cos_sin(phases, np.sqrt(abs(weights)).astype(phases.dtype), features)
    return features
