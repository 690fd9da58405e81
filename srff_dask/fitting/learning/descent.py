"""Descent of a sum of waves towards the targets, held back as far as it overfits.

The gap between the errors on held-out and on training rows sets every restraint: noise on the
inputs, dropped waves, and decay. Data without noise is thus fitted freely, and noisy data is not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.compute.shards import map_shards
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.waves import Waves
from srff_dask.fitting.optimiser import Soap

BATCH_ROWS = 512
_SHARDS = slice(0, BATCH_ROWS // 2), slice(BATCH_ROWS // 2, BATCH_ROWS)
# The nodes' rate, in units of the lengths that they start from, and the coefficients' share of it.
_RATE, _COEFFICIENT_STRIDE = 0.07, 0.3
# Large steps find flatter minima, which overfit less. Between these gaps they grow by this factor.
_BOLD_GAPS, _BOLDEST = (0.01, 0.04), 3.5
_WARM_UP_STEPS = 50
_STEPS_PER_CHECK, _CHECKED_ROWS = 100, 1024
# The restraints at a gap of all the targets' variance. Noise on the inputs grows as its root.
# The nodes' decay is for each column, since most directions of a wide input carry nothing.
_JITTER, _DROPOUT, _COEFFICIENT_DECAY, _NODE_DECAY = 0.3, 0.5, 0.5, 0.002
# However small the gap, rows are learned by heart if it is all of the error. They get this noise.
_JITTER_BY_HEART = 0.14
# A gap well below the first of these is the spacing of the rows, which no restraint closes.
_HARMLESS_GAP, _LARGEST_GAP = 0.01, 0.5
# An earlier state is kept only if it leads the last by this over the root of the rows held out.
_LUCK = 4.0
# Errors beyond this many times the typical one pull no harder, so outliers bend no node.
_KNEE = 0.7
# Beyond this many numbers a node, the optimiser's eigenbasis costs more steps than it saves.
_MOST_ROTATED = 160
_NOISE_ROWS, _SHAPE_ROWS = 4096, 512


@dataclass(frozen=True, eq=False)
class Fit:
    """A state as `Waves` takes it, and its mean squared error on the rows held out."""

    state: np.ndarray
    error: float
    gap: float = 0.0


def step_work(n_nodes: int, dim: int, n_targets: int) -> float:
    """In the units of `Allowance.work`."""
    per_node = 1.1e-9 + 4.3e-11 * dim + (1.4e-10 * n_targets if n_targets > 1 else 0)
    return 6e-5 + BATCH_ROWS * n_nodes * per_node


def descend(
    start: Fit,
    training: Cases,
    held: Cases,
    steps: int,
    stride: float,
    are_classes: bool,
    rng: np.random.Generator,
    after_steps: Callable[[int], None],
) -> Fit:
    """The last state, or a clearly better one on the way. `stride` scales the nodes' steps."""
    state, best, gap = start.state.copy(), start, start.gap
    (count, width), dim = state.shape, training.X.shape[1]
    boldness = float(np.interp(gap, _BOLD_GAPS, (1, _BOLDEST)))
    strides = np.full(width, _COEFFICIENT_STRIDE / (count * boldness) ** 0.5, np.float32)
    decays = np.full(width, _COEFFICIENT_DECAY, np.float32)
    strides[:dim], decays[:dim] = stride, min(1, _NODE_DECAY * dim)
    optimiser = Soap(state, (1,) if width <= _MOST_ROTATED else ())
    noise = _input_noise(training.X[:_SHAPE_ROWS], rng)
    chances, error = rng.random(_NOISE_ROWS + count, np.float32), min(start.error, 1.0)
    for first in range(0, steps, _STEPS_PER_CHECK):
        restraint = gap**3 / (gap**2 + _HARMLESS_GAP**2)
        by_heart = min(1.0, gap / (error or 1)) ** 5
        jitter = max(_JITTER * restraint**0.5, _JITTER_BY_HEART * by_heart) * noise
        dropout = _DROPOUT * restraint
        kept = (chances >= dropout) / np.float32(1 - dropout)
        knee = np.inf if are_classes else _KNEE * error**0.5 + 1e-6
        size = min(_STEPS_PER_CHECK, steps - first)
        batches = rng.integers(len(training), size=(size, BATCH_ROWS))
        offsets = rng.integers(_NOISE_ROWS - BATCH_ROWS, size=size)
        for step, (rows, at) in enumerate(zip(batches, offsets, strict=True), first + 1):
            batch = training[rows]
            np.add(batch.X, jitter[at : at + BATCH_ROWS], out=batch.X)
            gradient = _gradient(Waves(state, dim), batch, kept[at : at + count], knee) * strides
            rate = _RATE * boldness * min(step / _WARM_UP_STEPS, 1) * (1 - (step - 1) / steps)
            state *= 1 - rate * restraint * decays
            state -= optimiser.direction(gradient, step) * (rate * strides)
        after_steps(size)
        waves = Waves(state, dim)
        error = _error(waves, held[: 2 * _CHECKED_ROWS])
        if not np.isfinite(error):
            return best
        found = error - _error(waves, training[:_CHECKED_ROWS])
        gap = (gap + min(max(found, 0), _LARGEST_GAP)) / 2
        if error < best.error:
            best = Fit(state.copy(), error, gap)
    is_worse = error > best.error * (1 + _LUCK / len(held) ** 0.5)
    return best if is_worse else Fit(state, error, gap)


def _input_noise(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With the root of the data's covariance, and a variance of about 1 along its main axes.

    White noise would smear data that lies in a thin sheet, and the data's own covariance would
    leave the faint directions of wide data free to overfit.
    """
    _, deviations, axes = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    sizes = np.sqrt(deviations * deviations.sum() / (deviations @ deviations or 1))
    return (rng.standard_normal((_NOISE_ROWS, len(sizes)), np.float32) * sizes) @ axes


def _gradient(waves: Waves, batch: Cases, kept: np.ndarray, knee: float) -> np.ndarray:
    def part(rows: slice) -> np.ndarray:
        return waves.gradient(batch.X[rows], batch.Y[rows], batch.weights[rows], kept, knee)

    return np.add(*map_shards(part, _SHARDS))


def _error(waves: Waves, cases: Cases) -> float:
    return float(np.average(((waves(cases.X) - cases.Y) ** 2).sum(axis=1), weights=cases.weights))
