"""This module holds the stages of tuning. Each returns a tuned rule, or None to keep its start.

A stage on the model of differences (`losses.PairModel`) has an exact gradient and cannot overfit,
so it makes the long moves. The stages on rows then correct all that is not Gaussian in the data.

A rate is a learning rate, and a stride is its multiple for one coordinate.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from srff_dask.compute.pairs import kernel_matrix
from srff_dask.io.blocks import Block
from srff_dask.rules.tuning.axes import Axes, LeadingAxes
from srff_dask.rules.tuning.descent import (
    COARSE_ERROR,
    FEWEST_STEPS,
    LOW_DIM,
    Schedule,
    Stage,
    Task,
    batch_step_work,
    model_step_work,
    strides_for,
)
from srff_dask.rules.tuning.losses import BATCH_ROWS, BatchLoss, PairModel, pair_loss
from srff_dask.rules.tuning.probe import Measurement, in_bands, phases_of
from srff_dask.rules.tuning.starts import Candidate
from srff_dask.theory.quadrature.hadamard import HadamardNodes
from srff_dask.theory.quadrature.methods import Quadrature, qmc

# On the model, a rule is made of mirror images of a core, which has this many nodes if it can.
_CORE_NODES = 128
# Beyond this many images the core grows instead, since it alone must match the moments that no
# mirror cancels.
_MOST_IMAGES = 8
# While the budget allows fewer than _WANTED_STEPS, the core is halved, down to _FEWEST_CORE_NODES.
_FEWEST_CORE_NODES, _WANTED_STEPS = 32, 400
# Mirroring an axis with less than this share of the largest variance makes no new node.
_FAINT_VARIANCE = 1e-3
# The nodes of a wide input are tuned in separate groups of at most so many.
_GROUP_NODES = 512
# Several starts are raced: each takes this many steps, and the one with the least loss goes on.
_RACE_STEPS = 60
# Spread-out starts join the race if the rule has at least this number to the power k of nodes,
# where k is the effective number of axes.
_CROWDED = 1.9
# Under a heavy-tailed spectrum, each other start lacks one of these shares of its highest
# frequencies.
_TAIL_SHARES = 0.1, 0.3, 0.5
# Each spread-out start has one of these effective sample sizes, as a share of its nodes.
_SPREADS = 0.6, 0.3, 0.12
# These are the rates on the model, with up to LOW_DIM axes and with more.
_MODEL_RATE, _WIDE_RATE = 0.1, 0.2
# Steps on the model need float64 below this error, where the loss's terms cancel too many digits,
# and above this variance, where those of the exponents do.
_MODEL_FLOAT32_ERROR, _FLOAT32_VARIANCE = 2e-3, 100.0

_ROWS_RATE, _RADIUS_RATE, _RADIUS_STRIDE = 0.03, 0.1, 0.6
# The optimiser's eigenbasis among the nodes pays for itself if the budget allows this many steps
# for each node.
_STEPS_PER_NODE = 0.25
# Without a model, the rows must make the long moves too. A node's stride along an axis is then
# _LONG_STRIDE / (√d · the axis's standard deviation).
_LONG_STRIDE, _LONG_WEIGHT_STRIDE = 12.0, 2.0
# That descent starts from a rule that lacks this share of its highest frequencies.
_TAIL_SHARE = 0.1
# Batches say little about faint axes, so steps along one scale as this power of its variance.
_FAINT_AXIS_POWER = 0.15
# Rows get Gaussian noise of _BLUR · d/n standard deviations. The other two cap d and the result.
_BLUR, _MOST_BLURRED_DIM, _MOST_BLUR = 8.0, 48, 0.3
# Below this error, float32 is too coarse.
_ROWS_FLOAT32_ERROR = 4e-6
# Tuning only each node's radius and weight needs no more rows than this.
_RADIUS_ROWS = 1024

# A low-rank correction has one axis for this many columns, within the two limits. It then costs
# about a seventh of a dense product.
_COLUMNS_PER_AXIS, _FEWEST_AXES, _MOST_AXES = 16, 32, 64
# The model gets this share of a correction's effort, and descends at this rate.
_CORRECTION_MODEL_SHARE, _CORRECTION_RATE = 0.8, 0.15
# These are the strides of a correction's axes, radii and weights. Its coefficients have 1.
_AXIS_STRIDE, _STRETCH_AND_WEIGHT_STRIDES = 0.07, (0.02, 0.2)
# Among more nodes, the optimiser's eigenbasis would cost more than the steps do.
_MOST_ROTATED_NODES = 1024
_CORRECTION_ROWS = 8192
# A correction slows the transform, so it must cut the error by this factor.
_WORTH_A_CORRECTION = 1.03


def on_model(
    task: Task, axes: Axes, model: PairModel, start: Candidate, narrower: Callable[[int], Candidate]
) -> Candidate | None:
    """Tune a core of nodes and its mirror images as one, on the model of differences.

    Mirroring an axis leaves the model as it is, and halves the nodes to move and the moments that
    they must match.
    """
    n_nodes, dim = start.nodes.shape
    rotated = (0, 1) if dim <= LOW_DIM else (0,)
    for n_images in _image_counts(model.variances, n_nodes):
        n_core = n_nodes // n_images
        steps = task.budget.steps(model_step_work(n_core, n_nodes, model, rotated), n_nodes)
        if steps >= min(_WANTED_STEPS, task.budget.settled_steps(n_nodes)):
            break
    if steps < FEWEST_STEPS:
        return None
    flips = _mirrors(model.variances, n_images)
    model, measure_images = replace(model, flips=flips), task.probe.measure_in(axes.basis)

    def measure(core: np.ndarray, shares: np.ndarray) -> Measurement:
        return measure_images(*_images(core, shares, flips, n_nodes))

    stage = Stage(
        model.loss, strides_for(model.variances), _schedule(task, model, rotated), measure
    )
    core = start if n_core == n_nodes else narrower(n_core)
    rivals = [
        (core.nodes @ axes.basis, core.weights),
        *_other_starts(task, model, n_core, n_images),
    ]
    tick = task.ticker(steps)
    if len(rivals) > 1 and 2 * _RACE_STEPS * len(rivals) < steps:
        steps -= _RACE_STEPS * len(rivals)
        rivals = [stage.run(rival, _RACE_STEPS, start.found.error, tick) for rival in rivals]
    diagonal = task.diagonal_share or 0.0
    first = min(rivals, key=lambda r: model.loss(*r)[0] + diagonal * (r[1].sum() - 1) ** 2)
    # The rows will redo the model's last small gains, so a round must gain twice as much here.
    brief = replace(task, budget=replace(task.budget, least_gain=task.budget.least_gain**2))
    tuned, found = stage.in_rounds(brief, first, steps, tick)
    nodes, weights = _images(*tuned, flips, n_nodes)
    return Candidate("tuned", nodes @ axes.basis.T, weights, found)


def on_leading_axes(task: Task, axes: LeadingAxes, start: Candidate) -> Candidate | None:
    """Move the nodes of a wide input along its leading axes, in place if that gains."""
    n_nodes = len(start.weights)
    n_groups = -(-n_nodes // _GROUP_NODES)
    size, rotated = n_nodes // n_groups, (0,) if n_groups == 1 else ()
    steps = task.budget.steps(n_groups * model_step_work(size, size, axes.model, rotated), n_nodes)
    if steps < FEWEST_STEPS:
        return None
    groups = [slice(first, None, n_groups) for first in range(n_groups)]
    models, along = [], np.empty((n_nodes, len(axes.model.variances)))
    for group in groups:
        model, along[group] = axes.model_for(start.nodes[group])
        models.append(model)

    def loss(nodes: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        total, by_nodes, by_weights = 0.0, np.empty_like(nodes), np.empty_like(weights)
        for group, model in zip(groups, models, strict=True):
            value, by_group, by_weights[group] = model.loss(nodes[group], n_groups * weights[group])
            total, by_nodes[group] = total + value / n_groups, by_group / n_groups
        return total, by_nodes, by_weights

    phases = phases_of(task.probe.points, start.nodes)
    coordinates = axes.coordinates(task.probe.points)
    stage = Stage(
        loss,
        strides_for(axes.model.variances),
        _schedule(task, axes.model, rotated),
        lambda nodes, weights: task.probe.measure_phases(
            lambda part: phases[:, part] + coordinates @ (nodes[part] - along[part]).T, weights
        ),
    )
    (nodes, weights), found = stage.in_rounds(task, (along, start.weights), steps)
    if found.risk >= start.found.risk:
        return None
    moved = start.nodes if start.nodes is start.stored_nodes else start.nodes.copy()
    axes.move(moved, nodes - along)
    return Candidate("tuned", moved, weights, found)


def _schedule(
    task: Task, model: PairModel, rotated: tuple[int, ...]
) -> Callable[[int, float], Schedule]:
    """Return the `Stage.schedule` for a stage on this model."""

    def schedule(steps: int, error: float) -> Schedule:
        is_coarse = error > _MODEL_FLOAT32_ERROR and model.variances.max() < _FLOAT32_VARIANCE
        rate = _MODEL_RATE if len(model.variances) <= LOW_DIM else _WIDE_RATE
        dtype = np.float32 if is_coarse else np.float64
        return Schedule(steps, rate, rotated, dtype, task.diagonal_share)

    return schedule


def _image_counts(variances: np.ndarray, n_nodes: int) -> list[int]:
    """Return the numbers of mirror images to try, as rising powers of two.

    The first gives the best rule, and the last has the smallest core and so the cheapest steps.
    """
    n_strong = int(np.count_nonzero(variances > _FAINT_VARIANCE * variances.max()))
    most = min(max(1, n_nodes // _FEWEST_CORE_NODES).bit_length(), max(1, n_strong)) - 1
    best = min(max(1, n_nodes // _CORE_NODES), _MOST_IMAGES).bit_length() - 1
    return [2**mirrors for mirrors in range(min(best, n_strong // 2, most), most + 1)]


def _mirrors(variances: np.ndarray, n_images: int) -> np.ndarray:
    """Return the sign of each axis in each mirror image, with shape (n_images, d).

    The rows form a group under multiplication, and the first is all ones. The strongest axis never
    changes sign, since the nodes ω and −ω give the same kernel.
    """
    # Bit k of an axis's label says whether mirror k flips it, and bit k of g whether image g uses
    # that mirror. The axes take the labels in turn, by falling variance.
    labels = np.array(sorted(range(n_images), key=int.bit_count))
    of_axes = labels[np.argsort(np.argsort(-variances)) % len(labels)]
    return np.array([[(-1) ** int(g & label).bit_count() for label in of_axes] for g in labels])


def _images(nodes: np.ndarray, weights: np.ndarray, flips: np.ndarray, n_nodes: int) -> Quadrature:
    """Return the whole rule of `n_nodes`, made of all the mirror images of these nodes."""
    images = (flips[:, None] * nodes).reshape(-1, nodes.shape[1])
    weights, spare = np.tile(weights / len(flips), len(flips)), n_nodes - len(images)
    # If the images fall short of `n_nodes`, the first few appear twice, at half their weight.
    weights[:spare] /= 2
    return np.vstack([images, images[:spare]]), np.append(weights, weights[:spare])


def _other_starts(task: Task, model: PairModel, n_nodes: int, n_images: int) -> list[Quadrature]:
    """Return further rules from which descent may start, to be raced against the usual one."""
    dim = len(model.variances)
    if task.diagonal_share is not None:
        return [task.without_tail(dim, n_nodes, share) for share in _TAIL_SHARES]
    strengths = (model.variances / model.variances.max()) ** 0.25
    if np.log(n_nodes * n_images) < strengths.sum() * np.log(_CROWDED) or dim > LOW_DIM:
        return []
    normal = qmc(task.rng, dim, n_nodes)[0]
    return [_spread_out(normal, strengths, left) for left in _SPREADS]


def _spread_out(normal: np.ndarray, strengths: np.ndarray, effective_share: float) -> Quadrature:
    """Return standard normal points, stretched along the strong axes, with importance weights.

    The stretch is that at which the effective sample size is nearest to `effective_share` of the
    points. An accurate rule has light nodes far out in the tails, and descent is slow to take any
    there.
    """
    stretches = 1 + np.geomspace(1e-3, 4, 200)[:, None] * strengths
    shares = np.prod(np.sqrt(2 * stretches**2 - 1) / stretches**2, axis=1)
    nodes = normal * stretches[np.argmin(abs(shares - effective_share))]
    weights = np.exp((normal**2 - nodes**2).sum(axis=1) / 2)
    return nodes, weights / weights.sum()


def on_rows(task: Task, axes: Axes, start: Candidate) -> Candidate | None:
    """Tune all nodes and weights on batches of rows."""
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
        rate = _ROWS_RATE * (1 if rotated else min(1, (error / COARSE_ERROR) ** 0.5))
        dtype = np.float64 if error < _ROWS_FLOAT32_ERROR else np.float32
        return Schedule(steps, rate, rotated, dtype, task.diagonal_share)

    # Noise in every column would lengthen L1 distances far more than Euclidean ones.
    blur = (
        min(_MOST_BLUR, _BLUR * min(dim, _MOST_BLURRED_DIM) / len(axes.points)) if axes.model else 0
    )
    variances, rule = axes.variances, (start.nodes @ axes.basis, start.weights)
    strides = strides_for(variances, (variances / variances.max()) ** _FAINT_AXIS_POWER)
    if axes.model is None and start.method != "tuned":
        rule = task.without_tail(dim, n_nodes, _TAIL_SHARE)
        deviations = np.sqrt(np.maximum(variances, variances.mean() / 10))
        strides = np.append(_LONG_STRIDE / dim**0.5 / deviations, _LONG_WEIGHT_STRIDE)
    loss = BatchLoss(task.kernel, axes.points, axes.tail, np.sqrt(variances / 2), blur, task.rng)
    stage = Stage(loss, strides, schedule, task.probe.measure_in(axes.basis))
    (nodes, weights), found = stage.in_rounds(task, rule, steps)
    if nodes is rule[0]:
        return None
    return Candidate("tuned", nodes @ axes.basis.T, weights, found)


def on_radii(task: Task, points: Block, start: Candidate) -> Candidate | None:
    """Tune the radii and weights alone, in place if that gains. Hadamard nodes stay fast."""
    n_nodes, points = len(start.weights), points[:_RADIUS_ROWS]
    steps = task.budget.steps(batch_step_work(n_nodes, 1, ()), n_nodes)
    if steps < FEWEST_STEPS:
        return None
    exact = in_bands(lambda band: kernel_matrix(task.kernel, band, points, np.float32), points)
    no_basis, strides = np.zeros((points.shape[1], 0)), np.array([_RADIUS_STRIDE, 1.0])
    stage = _stretching_stage(
        task,
        points,
        start.nodes,
        basis=no_basis,
        exact=lambda at: exact[at][:, at],
        strides=strides,
        rate=_RADIUS_RATE,
    )
    rule = np.ones((n_nodes, 1)), start.weights
    (stretches, weights), found = stage.in_rounds(task, rule, steps)
    if found.risk >= start.found.risk:
        return None
    nodes = start.stored_nodes
    if isinstance(nodes, HadamardNodes):
        nodes = replace(nodes, radii=nodes.radii * stretches.reshape(nodes.radii.shape))
        return Candidate(start.method, nodes, weights, found)
    nodes *= stretches
    return Candidate("tuned", nodes, weights, found)


def on_correction(
    task: Task, points: np.ndarray, axes: Axes | LeadingAxes, start: Candidate
) -> Candidate | None:
    """Give Hadamard nodes W a tuned correction of low rank, with which they stay fast.

    The phases are xᵀW + (xᵀU)A, and U, A, the radii and the weights move. U starts as the leading
    axes. It must move too, since a change along those alone spoils the nodes' orthogonality. While
    it is tuned, a node is its row of A and, last, the stretch of its Hadamard part.
    """
    nodes = start.stored_nodes
    assert isinstance(nodes, HadamardNodes)
    rank = int(np.clip(nodes.dim // _COLUMNS_PER_AXIS // 16 * 16, _FEWEST_AXES, _MOST_AXES))
    basis = (
        axes.basis[:, -rank:] if isinstance(axes, Axes) else axes.seen.T @ axes.blends[:, -rank:]
    )
    n_nodes, rank = len(start.weights), basis.shape[1]
    rule = np.column_stack([np.zeros((n_nodes, rank)), np.ones(n_nodes)]), start.weights
    if isinstance(axes, Axes) and axes.model:
        basis, rule = _correction_on_model(
            task.part(_CORRECTION_MODEL_SHARE), axes, axes.model, start, rule
        )
        task = task.part(1 - _CORRECTION_MODEL_SHARE)
    rows, strides = points[:_CORRECTION_ROWS], np.r_[np.ones(rank), _STRETCH_AND_WEIGHT_STRIDES]
    stage = _stretching_stage(
        task,
        rows,
        start.nodes,
        basis=basis,
        exact=lambda at: kernel_matrix(task.kernel, rows[at]),
        strides=strides,
        rate=_ROWS_RATE,
    )
    steps = task.budget.steps(batch_step_work(n_nodes, rank, ()), n_nodes)
    if steps >= FEWEST_STEPS:
        rule, found = stage.in_rounds(task, rule, steps)
    else:
        found = stage.measure(*rule)
    if found.risk * _WORTH_A_CORRECTION >= start.found.risk:
        return None
    radii = nodes.radii * rule[0][:, -1].reshape(nodes.radii.shape)
    nodes = replace(nodes, radii=radii, axes=basis, corrections=rule[0][:, :-1].T)
    return Candidate("tuned", nodes, rule[1], found)


def _correction_on_model(
    task: Task, axes: Axes, model: PairModel, start: Candidate, rule: Quadrature
) -> tuple[np.ndarray, Quadrature]:
    """Tune a low-rank correction on the model of differences, and return U and the rule.

    U and A are as in `on_correction`. With W the start's nodes as rows, U = leading axes + WᵀB /
    √d. B has a row for each node, so all parameters fit in one matrix, as `descend` needs: a node's
    row is its row of B, its row of A, and its stretch.
    """
    plain = (start.nodes @ axes.basis).astype(np.float32)
    (n_nodes, dim), rank = plain.shape, rule[0].shape[1] - 1
    leading, unit = np.eye(dim, dtype=np.float32)[:, -rank:], plain / np.float32(dim**0.5)

    def unpacked(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = leading + unit.T @ state[:, :rank]
        return basis, plain * state[:, -1:] + state[:, rank:-1] @ basis.T

    def loss(state: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        basis, nodes = unpacked(state)
        value, by_nodes, by_weights = model.loss(nodes, weights)
        by_axes = unit @ (by_nodes.T @ state[:, rank:-1])
        by_stretches = np.einsum("ij,ij->i", by_nodes, plain)
        return value, np.column_stack([by_axes, by_nodes @ basis, by_stretches]), by_weights

    measure = task.probe.measure_in(axes.basis)
    rotated = (0,) if n_nodes <= _MOST_ROTATED_NODES else ()
    stage = Stage(
        loss,
        np.r_[np.full(rank, _AXIS_STRIDE), np.ones(rank), _STRETCH_AND_WEIGHT_STRIDES],
        lambda steps, _: Schedule(
            steps, _CORRECTION_RATE, rotated, np.float32, task.diagonal_share
        ),
        lambda state, weights: measure(unpacked(state)[1], weights),
    )
    state, weights = np.hstack([np.zeros((n_nodes, rank)), rule[0]]), rule[1]
    # The step is in float32, which halves its work.
    steps = task.budget.steps(model_step_work(n_nodes, n_nodes, model, ()) / 2, n_nodes)
    if steps >= FEWEST_STEPS:
        tuned = stage.run((state, weights), steps, start.found.error, task.ticker(steps))
        if stage.measure(*tuned).may_beat(start.found):
            state, weights = tuned
    return axes.basis @ unpacked(state)[0], (state[:, rank:], weights)


def _stretching_stage(
    task: Task,
    points: Block,
    nodes: np.ndarray,
    basis: np.ndarray,
    exact: Callable[[np.ndarray], np.ndarray],
    strides: np.ndarray,
    rate: float,
) -> Stage:
    """Return a stage on batches of rows, in which node j has the parameters [a_j, stretch_j].

    Its phase for a row x is stretch_j · ⟨nodes_j, x⟩ + ⟨a_j, basisᵀx⟩. If `basis` has no columns,
    only the stretches and weights move. `exact(positions)` gives the kernel matrix of those rows of
    `points`. `rate` is the learning rate, and `strides` multiply it for each parameter.
    """
    # The kernel depends only on differences, so the rows can be centred before they are rounded.
    phases, coordinates = (
        np.subtract(own, np.median(own[:BATCH_ROWS], axis=0), out=np.empty(own.shape, np.float32))
        for own in (phases_of(points, nodes), points @ basis)
    )
    size = min(BATCH_ROWS, len(phases))
    shares = np.full(size, 1 / size)

    def loss(state: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        chosen = task.rng.choice(len(phases), size, replace=False)
        plain, along = phases[chosen], coordinates[chosen]
        row_losses, by_state, by_weights = pair_loss(
            exact(chosen),
            shares,
            weights,
            lambda part: plain[:, part] * state[part, -1] + along @ state[part, :-1].T,
            lambda part, by_phases: np.column_stack(
                [by_phases.T @ along, np.einsum("ij,ij->j", by_phases, plain[:, part])]
            ),
            basis.shape[1],
        )
        return float(shares @ row_losses), by_state, by_weights

    held, held_along = phases_of(task.probe.points, nodes), task.probe.points @ basis
    return Stage(
        loss,
        strides,
        lambda steps, _: Schedule(steps, rate, (), np.float32, task.diagonal_share),
        lambda state, weights: task.probe.measure_phases(
            lambda part: held[:, part] * state[part, -1] + held_along @ state[part, :-1].T, weights
        ),
    )
