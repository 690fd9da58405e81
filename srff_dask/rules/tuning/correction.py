"""Hadamard nodes with a tuned correction of low rank, so that they stay fast.

Nearly all that tuning gains on wide rows lies in a few principal directions. With W the Hadamard
nodes, the phases are xᵀW + (xᵀU)A, and U, A, the radii and the weights move. U starts as the
leading axes. It must move too: a change along those alone spoils the orthogonality of the nodes,
and other directions repair it.
"""

from dataclasses import replace

import numpy as np

from srff_dask.compute.pairs import kernel_matrix
from srff_dask.rules.tuning.axes import Axes, LeadingAxes
from srff_dask.rules.tuning.descent import (
    FEWEST_STEPS,
    Schedule,
    Stage,
    Task,
    batch_step_work,
    model_step_work,
)
from srff_dask.rules.tuning.losses import BATCH_ROWS, PairModel, pair_loss
from srff_dask.rules.tuning.starts import Candidate
from srff_dask.theory.quadrature.hadamard import HadamardNodes
from srff_dask.theory.quadrature.methods import Quadrature

# One axis for so many columns, within these limits, costs about a seventh of a dense product.
_COLUMNS_PER_AXIS, _FEWEST_AXES, _MOST_AXES = 16, 32, 64
# The model's exact gradient does the long moves, and the rows correct what is not Gaussian.
_MODEL_SHARE, _MODEL_RATE, _ROW_RATE = 0.8, 0.15, 0.03
# The steps of U, the radii and the weights, beside those of A.
_AXIS_STRIDE, _RADIUS_STRIDE, _WEIGHT_STRIDE = 0.07, 0.02, 0.2
# Among more nodes, the optimiser's eigenbasis would cost more than the steps do.
_MOST_ROTATED_NODES = 1024
_ROWS = 8192
# A correction slows the transform, so it must cut the error by this factor.
_WORTH_A_CORRECTION = 1.03


def corrected(
    task: Task, points: np.ndarray, axes: Axes | LeadingAxes, start: Candidate
) -> Candidate | None:
    """While it is tuned, a node is its row of A and, last, the stretch of its Hadamard part."""
    nodes = start.stored_nodes
    assert isinstance(nodes, HadamardNodes)
    rank = int(np.clip(nodes.dim // _COLUMNS_PER_AXIS // 16 * 16, _FEWEST_AXES, _MOST_AXES))
    basis = (
        axes.basis[:, -rank:] if isinstance(axes, Axes) else axes.seen.T @ axes.blends[:, -rank:]
    )
    n_nodes, rank = len(start.weights), basis.shape[1]
    rule = np.column_stack([np.zeros((n_nodes, rank)), np.ones(n_nodes)]), start.weights
    if isinstance(axes, Axes) and axes.model:
        basis, rule = _on_model(task.part(_MODEL_SHARE), axes, axes.model, start, rule)
        task = task.part(1 - _MODEL_SHARE)
    stage = _row_stage(task, points[:_ROWS], start.nodes, basis)
    steps = task.budget.steps(batch_step_work(n_nodes, rank, ()), n_nodes)
    if steps >= FEWEST_STEPS:
        rule, found = stage.in_rounds(rule, steps, task.budget.least_gain, task.ticker(steps))
    else:
        found = stage.measure(*rule)
    if found.risk * _WORTH_A_CORRECTION >= start.found.risk:
        return None
    radii = nodes.radii * rule[0][:, -1].reshape(nodes.radii.shape)
    nodes = replace(nodes, radii=radii, axes=basis, corrections=rule[0][:, :-1].T)
    return Candidate("tuned", nodes, rule[1], found)


def _on_model(
    task: Task, axes: Axes, model: PairModel, start: Candidate, rule: Quadrature
) -> tuple[np.ndarray, Quadrature]:
    """U and the rule. U moves by blends of the nodes, so that every parameter is a node's own."""
    plain = (start.nodes @ axes.basis).astype(np.float32)
    (n_nodes, dim), rank = plain.shape, rule[0].shape[1] - 1
    leading, unit = np.eye(dim, dtype=np.float32)[:, -rank:], plain / np.float32(dim**0.5)

    def unpacked(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = leading + unit.T @ state[:, :rank]
        return basis, plain * state[:, -1:] + state[:, rank:-1] @ basis.T

    def loss(state: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        basis, nodes = unpacked(state)
        value, by_nodes, by_weights = model.loss(nodes, weights)
        by_blends = unit @ (by_nodes.T @ state[:, rank:-1])
        by_stretches = np.einsum("ij,ij->i", by_nodes, plain)
        return value, np.column_stack([by_blends, by_nodes @ basis, by_stretches]), by_weights

    coordinates = task.probe.points @ axes.basis
    rotated = (0,) if n_nodes <= _MOST_ROTATED_NODES else ()
    stage = Stage(
        loss,
        np.r_[np.full(rank, _AXIS_STRIDE), np.ones(rank), _RADIUS_STRIDE, _WEIGHT_STRIDE],
        lambda steps, _: Schedule(steps, _MODEL_RATE, rotated, np.float32, task.diagonal_share),
        lambda state, weights: task.probe.measure_phases(
            lambda part: coordinates @ unpacked(state)[1][part].T, weights
        ),
    )
    state, weights = np.hstack([np.zeros((n_nodes, rank)), rule[0]]), rule[1]
    # The step is in float32, which halves its work.
    steps = task.budget.steps(model_step_work(n_nodes, n_nodes, model, ()) / 2, n_nodes)
    if steps >= FEWEST_STEPS:
        tuned = stage.run((state, weights), steps, start.found.error, task.ticker(steps))
        if stage.measure(*tuned).may_beat(start.found):
            state, weights = tuned
    return axes.basis @ unpacked(state)[0], (state[:, rank:], weights)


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
        np.r_[np.ones(basis.shape[1]), _RADIUS_STRIDE, _WEIGHT_STRIDE],
        lambda steps, _: Schedule(steps, _ROW_RATE, (), np.float32, task.diagonal_share),
        lambda state, weights: task.probe.measure_phases(
            lambda part: held[:, part] * state[part, -1] + held_along @ state[part, :-1].T, weights
        ),
    )
