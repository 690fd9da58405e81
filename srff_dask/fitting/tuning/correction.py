"""Hadamard nodes, tuned only along the leading axes of the rows, so that they stay fast.

Nearly all that tuning gains on wide rows lies in a few principal directions. With W the Hadamard
nodes and U those directions, the phases are xᵀW + (xᵀU)A, and A, the radii and the weights move.
"""

from dataclasses import replace

import numpy as np

from srff_dask.compute.pairs import kernel_matrix
from srff_dask.fitting.tuning.axes import LeadingAxes
from srff_dask.fitting.tuning.batches import BATCH_ROWS, pair_loss
from srff_dask.fitting.tuning.descent import Schedule
from srff_dask.fitting.tuning.effort import batch_step_work
from srff_dask.fitting.tuning.on_model import steps_along
from srff_dask.fitting.tuning.rounds import FEWEST_STEPS, Stage
from srff_dask.fitting.tuning.starts import Candidate
from srff_dask.fitting.tuning.task import Task
from srff_dask.quadrature.hadamard import HadamardNodes

# One axis for so many columns, within these limits, costs about a seventh of a dense product.
_COLUMNS_PER_AXIS, _FEWEST_AXES, _MOST_AXES = 16, 16, 64
# The model's exact gradient does the long moves, and the rows correct what is not Gaussian.
_MODEL_SHARE, _RATE, _RADIUS_STRIDE = 0.5, 0.05, 0.1
_ROWS = 8192
# The model weighs so many nodes together, since those of one rotation cancel each other's errors.
_GROUP_NODES = 1024


def correction_rank(dim: int) -> int:
    return int(np.clip(dim // _COLUMNS_PER_AXIS // 16 * 16, _FEWEST_AXES, _MOST_AXES))


def corrected(
    task: Task, points: np.ndarray, axes: LeadingAxes, start: Candidate
) -> Candidate | None:
    nodes = start.stored_nodes
    assert isinstance(nodes, HadamardNodes)
    basis = axes.seen.T @ axes.blends
    moved = steps_along(task.part(_MODEL_SHARE), axes, start, _GROUP_NODES)
    steps, weights = (
        moved[:2] if moved else (np.zeros((len(start.weights), basis.shape[1])), start.weights)
    )
    # The last coordinate of a node stretches its Hadamard part.
    rule = np.column_stack([steps, np.ones(len(steps))]), weights
    task = task.part(1 - _MODEL_SHARE)
    stage = _row_stage(task, points[:_ROWS], start.nodes, basis)
    n_steps = task.budget.steps(batch_step_work(len(steps), basis.shape[1], ()), len(steps))
    if n_steps >= FEWEST_STEPS:
        rule, found = stage.in_rounds(rule, n_steps, task.budget.least_gain, task.ticker(n_steps))
    else:
        found = stage.measure(*rule)
    if found.risk >= start.found.risk:
        return None
    radii = nodes.radii * rule[0][:, -1].reshape(nodes.radii.shape)
    nodes = replace(nodes, radii=radii, axes=basis, corrections=rule[0][:, :-1].T)
    return Candidate("tuned", nodes, rule[1], found)


def _row_stage(task: Task, points: np.ndarray, nodes: np.ndarray, basis: np.ndarray) -> Stage:
    centred = points - np.median(points[:BATCH_ROWS], axis=0)
    rows = centred.astype(np.float32)
    phases, coordinates = rows @ nodes.T.astype(np.float32), rows @ basis.astype(np.float32)
    size = min(BATCH_ROWS, len(rows))
    shares = np.full(size, 1 / size)

    def loss(state: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        chosen = task.rng.choice(len(rows), size, replace=False)
        plain, along = phases[chosen], coordinates[chosen]
        row_losses, by_state, by_weights = pair_loss(
            kernel_matrix(task.kernel, centred[chosen]),
            shares,
            weights,
            lambda part: plain[:, part] * state[part, -1] + along @ state[part, :-1].T,
            lambda part, by_phases: np.column_stack(
                [by_phases.T @ along, np.einsum("ij,ij->j", by_phases, plain[:, part])]
            ),
            basis.shape[1],
        )
        return float(shares @ row_losses), by_state, by_weights

    held, held_along = task.probe.points @ nodes.T, task.probe.points @ basis
    return Stage(
        loss,
        np.r_[np.ones(basis.shape[1]), _RADIUS_STRIDE, 0.8],
        lambda steps, _: Schedule(steps, _RATE, (), np.float32, task.diagonal_share),
        lambda state, weights: task.probe.measure_phases(
            lambda part: held[:, part] * state[part, -1] + held_along @ state[part, :-1].T, weights
        ),
    )
