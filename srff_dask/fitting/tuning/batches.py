"""The loss on the data's own pairs, estimated from a fresh batch of rows at each step."""

import numpy as np

from srff_dask.fitting.geometry import norms
from srff_dask.fitting.tuning.tails import Tail

BATCH_ROWS = 128
# Rows are drawn in proportion to their recent error, but this share of draws is uniform.
_UNIFORM_SHARE = 0.3
_STEPS_PER_DRAW = 8
# Rows beyond this many typical radii are outlying, and their blur rises towards this one.
_OUTLYING, _OUTLIER_BLUR = 2.5, 0.7


def pair_loss(
    points: np.ndarray, shares: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σ_b shares_b (κ̂_ab − κ_ab)² for each row a, and the gradients of their weighted sum.

    κ is always found in float64, where expanding the squared distances is safe.
    """
    dtype, count = nodes.dtype, len(weights)
    exponents = points @ points.T
    halves = exponents.diagonal() / 2
    exponents -= halves[:, None] + halves
    points, shares = points.astype(dtype), shares.astype(dtype)
    phases = points @ nodes.T
    features = np.empty((len(points), 2 * count), dtype)
    cosines, sines = features[:, :count], features[:, count:]
    np.cos(phases, out=cosines)
    np.sin(phases, out=sines)
    scaled = features * np.tile(np.sqrt(weights), 2)
    residual = scaled @ scaled.T
    residual -= np.exp(np.maximum(exponents, -50).astype(dtype))
    row_losses = (residual * residual) @ shares
    residual *= np.outer(2 * shares, shares)
    pulled = residual @ features
    by_phases = pulled[:, count:] * cosines
    by_phases -= pulled[:, :count] * sines
    by_columns = np.einsum("ij,ij->j", pulled, features)
    by_nodes = (by_phases.T @ points) * (2 * weights[:, None])
    return row_losses, by_nodes, by_columns[:count] + by_columns[count:]


class BatchLoss:
    """An accurate rule errs mostly at a few outlying rows, so those are drawn more often.

    Each draw is blurred by `blur` times the deviations, so that the rule cannot learn the
    sample by heart. That costs no labels: the kernel is known everywhere.
    """

    def __init__(
        self,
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
        blurs = np.maximum(blur, _OUTLIER_BLUR * (1 - _OUTLYING / np.maximum(radii, _OUTLYING)))
        self._points = points * np.sqrt(1 - blurs**2)[:, None]
        self._blurs, self._deviations = blurs * np.maximum(radii, 1), deviations
        self._rng = rng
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
        row_losses, by_nodes, by_weights = pair_loss(batch, shares, nodes, weights)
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
        self._drawn = [(rows, self._masses[rows] / (BATCH_ROWS * odds[rows])) for rows in chosen]
