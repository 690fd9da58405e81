"""The phases and features of sample rows, which are already in units of σ."""

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.pairs import slices
from srff_dask.compute.sincos import write_cos_sin

# A product copies the nodes that it is given, so those of a very wide input come in parts.
_VALUES_AT_ONCE = 2**20


def node_parts(n_nodes: int, dim: int) -> list[slice]:
    return slices(n_nodes, max(1, _VALUES_AT_ONCE // dim))


def phases_of(points: Block, nodes: np.ndarray) -> np.ndarray:
    phases = np.empty((points.shape[0], len(nodes)))
    for part in node_parts(*nodes.shape):
        phases[:, part] = points @ nodes[part].T
    return phases


def features_of(phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    features = np.empty((len(phases), 2 * len(weights)), phases.dtype)
    write_cos_sin(phases, np.sqrt(abs(weights)).astype(phases.dtype), features)
    return features
