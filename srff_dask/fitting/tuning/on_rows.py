"""The stages that descend on the rows themselves, and so correct all that is not Gaussian."""

from dataclasses import replace

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.pairs import kernel_matrix
from srff_dask.fitting.tuning.axes import Axes
from srff_dask.fitting.tuning.batches import BATCH_ROWS, BatchLoss, pair_loss
from srff_dask.fitting.tuning.descent import Schedule
from srff_dask.fitting.tuning.effort import batch_step_work
from srff_dask.fitting.tuning.phases import in_bands, phases_of
from srff_dask.fitting.tuning.rounds import COARSE_ERROR, FEWEST_STEPS, Stage
from srff_dask.fitting.tuning.starts import Candidate
from srff_dask.fitting.tuning.task import LOW_DIM, Task, strides_for
from srff_dask.quadrature.hadamard import HadamardNodes

_RATE, _RADIUS_RATE, _RADIUS_STRIDE = 0.03, 0.1, 0.6
# The eigenbasis among the nodes pays for itself if the effort leaves so many steps for each.
_STEPS_PER_NODE = 0.25
# Without a model, the rows make the long moves too: steps of this length in deviations, from a
# start that lacks this share of its fastest nodes.
_LONG_STRIDE, _LONG_WEIGHT_STRIDE, _TAIL_SHARE = 12.0, 2.0, 0.1
# Batches say little about faint axes, so steps along one scale as this power of its variance.
_FAINT_AXIS_POWER = 0.15
# Rows are blurred by this multiple of d/n, with limits on d and on the result.
_BLUR, _MOST_BLURRED_DIM, _MOST_BLUR = 8.0, 48, 0.3
# Below this error, float32 is too coarse.
_FLOAT32_ERROR = 4e-6
# Two numbers a node need few rows.
_RADIUS_ROWS = 1024


def on_rows(task: Task, axes: Axes, start: Candidate) -> Candidate | None:
    n_nodes, dim = start.nodes.shape
    rotated: tuple[int, ...] = ()
    if dim <= LOW_DIM:
        affordable = task.budget.work / batch_step_work(n_nodes, dim, (0, 1))
        rotated = (0, 1) if affordable >= _STEPS_PER_NODE * n_nodes else (1,)
    steps = task.budget.steps(batch_step_work(n_nodes, dim, rotated), n_nodes)
    if steps < FEWEST_STEPS:
        return None

    def schedule(steps: int, error: float) -> Schedule:
        # Without eigenbases, noisy steps spoil a fine rule.
        rate = _RATE * (1 if rotated else min(1, (error / COARSE_ERROR) ** 0.5))
        dtype = np.float64 if error < _FLOAT32_ERROR else np.float32
        return Schedule(steps, rate, rotated, dtype, task.diagonal_share)

    # Noise in every column would lengthen L1 distances far more than Euclidean ones.
    blur = (
        min(_MOST_BLUR, _BLUR * min(dim, _MOST_BLURRED_DIM) / len(axes.points)) if axes.model else 0
    )
    coordinates, variances = task.probe.points @ axes.basis, axes.variances
    rule = start.nodes @ axes.basis, start.weights
    strides = strides_for(variances, (variances / variances.max()) ** _FAINT_AXIS_POWER)
    if axes.model is None and start.method != "tuned":
        rule = task.without_tail(dim, n_nodes, _TAIL_SHARE)
        deviations = np.sqrt(np.maximum(variances, variances.mean() / 10))
        strides = np.append(_LONG_STRIDE / dim**0.5 / deviations, _LONG_WEIGHT_STRIDE)
    stage = Stage(
        BatchLoss(task.kernel, axes.points, axes.tail, np.sqrt(variances / 2), blur, task.rng),
        strides,
        schedule,
        lambda nodes, weights: task.probe.measure_phases(
            lambda part: coordinates @ nodes[part].T, weights
        ),
    )
    (nodes, weights), found = stage.in_rounds(
        rule, steps, task.budget.least_gain, task.ticker(steps)
    )
    if nodes is rule[0]:
        return None
    return Candidate("tuned", nodes @ axes.basis.T, weights, found)


def on_radii(task: Task, points: Block, start: Candidate) -> Candidate | None:
    """The nodes keep their directions, and so Hadamard nodes keep their speed.

    If it gains, `start` is used up: its nodes are stretched in place.
    """
    n_nodes, points = len(start.weights), points[:_RADIUS_ROWS]
    steps = task.budget.steps(batch_step_work(n_nodes, 1, ()), n_nodes)
    if steps < FEWEST_STEPS:
        return None
    exact = in_bands(lambda band: kernel_matrix(task.kernel, band, points, np.float32), points)
    phases = phases_of(points, start.nodes)
    phases -= np.median(phases[:BATCH_ROWS], axis=0)
    phases = phases.astype(np.float32)
    size = min(BATCH_ROWS, len(phases))
    shares = np.full(size, 1 / size)

    def loss(stretches: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        chosen = task.rng.choice(len(phases), size, replace=False)
        batch = phases[chosen]
        row_losses, by_stretches, by_weights = pair_loss(
            exact[chosen][:, chosen],
            shares,
            weights,
            lambda part: batch[:, part] * stretches[part, 0],
            lambda part, by_phases: np.einsum("ij,ij->j", by_phases, batch[:, part])[:, None],
            1,
        )
        return float(shares @ row_losses), by_stretches, by_weights

    held = phases_of(task.probe.points, start.nodes)
    stage = Stage(
        loss,
        np.array([_RADIUS_STRIDE, 1.0]),
        lambda steps, _: Schedule(steps, _RADIUS_RATE, (), np.float32, task.diagonal_share),
        lambda stretches, weights: task.probe.measure_phases(
            lambda part: held[:, part] * stretches[part].T, weights
        ),
    )
    rule = np.ones((n_nodes, 1)), start.weights
    (stretches, weights), found = stage.in_rounds(
        rule, steps, task.budget.least_gain, task.ticker(steps)
    )
    if found.risk >= start.found.risk:
        return None
    nodes = start.stored_nodes
    if isinstance(nodes, HadamardNodes):
        nodes = replace(nodes, radii=nodes.radii * stretches.reshape(nodes.radii.shape))
        return Candidate(start.method, nodes, weights, found)
    nodes *= stretches
    return Candidate("tuned", nodes, weights, found)
