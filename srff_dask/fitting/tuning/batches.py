"""The loss on the data's own pairs, estimated from a fresh batch of rows at each step."""

from collections.abc import Callable

import numpy as np

from srff_dask.compute.pairs import kernel_matrix
from srff_dask.compute.shards import map_shards
from srff_dask.compute.sincos import write_cos_sin
from srff_dask.compute.tuning import write_phase_gradients
from srff_dask.fitting.geometry import norms
from srff_dask.fitting.tuning.tails import Tail
from srff_dask.kernels import Kernel

BATCH_ROWS = 128
# Rows are drawn in proportion to their recent error, but this share of draws is uniform.
_UNIFORM_SHARE = 0.3
_STEPS_PER_DRAW = 8
# Rows beyond this many typical radii are outlying, and their blur rises towards this one.
_OUTLYING, _OUTLIER_BLUR = 2.5, 0.7
# Among more columns than this it is less, since noise would hide where the outliers point.
_FEW_COLUMNS = 12
# Multiply-adds that make a shard of the nodes worth a thread.
_SHARD_PRODUCTS = 2**24


def pair_loss(
    exact: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    phases_of: Callable[[slice], np.ndarray],
    chain: Callable[[slice, np.ndarray], np.ndarray],
    dim: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σ_{b≠a} shares_b (κ̂_ab − κ_ab)² for each row a, and the gradients of their weighted sum.

    `phases_of` gives the rows' phases for some of the nodes. `chain` takes the gradient by those
    to the gradient by the nodes, which have `dim` numbers each.
    """
    dtype, count = weights.dtype, len(weights)
    n_shards = max(1, count * len(exact) * (2 * dim + 4 * len(exact)) // _SHARD_PRODUCTS)
    edges = np.arange(n_shards + 1) * count // n_shards
    parts = list(map(slice, edges[:-1], edges[1:]))
    amplitudes, shares = np.sqrt(weights), shares.astype(dtype)

    def forward(part: slice) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
        phases = phases_of(part)
        features = np.empty((len(phases), 2 * phases.shape[1]), dtype)
        write_cos_sin(phases, amplitudes[part], features)
        return part, phases, features, features @ features.T

    def backward(shard: tuple[slice, np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        part, by_phases, features, _ = shard
        by_logs = np.zeros(by_phases.shape[1], dtype)
        write_phase_gradients(features, residual @ features, by_phases, by_logs)
        return chain(part, by_phases), by_logs

    shards = map_shards(forward, parts)
    residual = np.negative(exact, dtype=dtype)
    for shard in shards:
        residual += shard[-1]
    np.fill_diagonal(residual, 0)
    row_losses = (residual * residual) @ shares
    residual *= np.outer(4 * shares, shares)
    by_nodes, by_logs = map(np.concatenate, zip(*map_shards(backward, shards), strict=True))
    return row_losses, by_nodes, by_logs / (2 * weights)


def loss_on_rows(
    kernel: Kernel, points: np.ndarray, shares: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`pair_loss` for nodes that move freely. κ is always found in float64."""
    rows = points.astype(nodes.dtype)
    return pair_loss(
        kernel_matrix(kernel, points),
        shares,
        weights,
        lambda part: rows @ nodes[part].T,
        lambda _, by_phases: by_phases.T @ rows,
        rows.shape[1],
    )


class BatchLoss:
    """An accurate rule errs mostly at a few outlying rows, so those are drawn more often.

    Each draw is blurred by `blur` times the deviations, so that the rule cannot learn the
    sample by heart. That costs no labels: the kernel is known everywhere.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: np.ndarray,
        tail: Tail,
        deviations: np.ndarray,
        blur: float,
        rng: np.random.Generator,
    ) -> None:
        self._masses = np.append(np.ones(len(points)), len(points) * tail.shares)
        points = np.vstack([points, tail.points])
        # Far out, few rows stand for many unseen ones, so the blur grows with the radius.
        radii = norms(points) / np.linalg.norm(deviations)
        most = _OUTLIER_BLUR * min(1, _FEW_COLUMNS / len(deviations)) ** 0.5
        blurs = np.maximum(blur, most * (1 - _OUTLYING / np.maximum(radii, _OUTLYING)))
        self._points = points * np.sqrt(1 - blurs**2)[:, None]
        self._blurs, self._deviations = blurs * np.maximum(radii, 1), deviations
        self._kernel, self._rng = kernel, rng
        self._errors = np.ones(len(points))
        self._drawn: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(
        self, nodes: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if not self._drawn:
            self._draw()
        chosen, shares = self._drawn.pop()
        noise = self._rng.standard_normal((len(chosen), len(self._deviations)), dtype=np.float32)
        batch = self._points[chosen] + noise * self._deviations * self._blurs[chosen, None]
        row_losses, by_nodes, by_weights = loss_on_rows(self._kernel, batch, shares, nodes, weights)
        loss = float(shares @ row_losses)
        if loss > 0:
            self._errors[chosen] += (row_losses * (shares.sum() / loss) - self._errors[chosen]) / 2
        return loss, by_nodes, by_weights

    def _draw(self) -> None:
        count = len(self._errors)
        errors = self._errors * self._masses
        odds = _UNIFORM_SHARE + (1 - _UNIFORM_SHARE) * errors / errors.mean()
        ends = np.cumsum(odds)
        spots = np.arange(BATCH_ROWS) + self._rng.random((_STEPS_PER_DRAW, BATCH_ROWS))
        chosen = np.searchsorted(ends, spots * (ends[-1] / BATCH_ROWS)).clip(max=count - 1)
        shares = self._masses[chosen] / (BATCH_ROWS * odds[chosen])
        self._drawn = list(zip(chosen, shares, strict=True))
