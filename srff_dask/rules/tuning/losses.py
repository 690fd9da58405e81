"""Tuning has two losses: one on a Gaussian model of the rows' differences, and one on the rows.

A radial kernel is a mixture of Gaussians g_τ = exp(−τ‖δ‖²/2), and for δ ~ N(0, C):

    E cos⟨a,δ⟩ cos⟨b,δ⟩ = ½ Σ_± exp(−½ (a ± b)ᵀC(a ± b))
    E g_τ cos⟨a,δ⟩ = det(I + τC)^−½ exp(−½ aᵀC(I + τC)⁻¹a)
    E g_τ g_υ = det(I + (τ + υ)C)^−½

A name such as `by_nodes` is the gradient of the loss with respect to the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srff_dask.compute.elementary import fast_exp, write_cos_sin
from srff_dask.compute.jit import compiled, compiled_sum, wide_vectors
from srff_dask.compute.pairs import Points, as_points, kernel_tile, slices
from srff_dask.compute.threads import map_shards
from srff_dask.rules.tuning.probe import OutlyingRows, norms
from srff_dask.theory.kernels import Kernel

# Each component of the model is (quantile, share, margin). Its multiple of C matches that quantile
# of the squared distances, times a margin that widens the mixture for nearer and farther rows. The
# first three are a Gauss–Hermite rule.
_COMPONENTS = (
    (0.04, 1 / 6, 0.8),
    (0.5, 4 / 6, 1.0),
    (0.96, 1 / 6, 1.25),
    (0.99, 0.015, 1.0),
    (0.999, 0.003, 1.0),
    (1.0, 0.0003, 1.0),
)
_BULK_COMPONENTS = 3
# A later component is kept only if its multiple is this many times the last kept one's, as happens
# under heavy tails.
_DISTINCT_MULTIPLE = 1.5
_SIMULATED_PAIRS = 2048
# Lower exponents are raised to this, since products with their values could be subnormal.
_LEAST_EXPONENT = -50.0
# So many pairs of nodes stay in the second-level cache, and a shard of so many is worth a thread.
_TILE_PAIRS, _SHARD_PAIRS = 2**14, 2**16

BATCH_ROWS = 128
# Rows are drawn in proportion to their recent error, but this share of draws is uniform.
_UNIFORM_SHARE = 0.3
_STEPS_PER_DRAW = 8
# Rows beyond _OUTLYING typical radii get more noise, which rises towards _OUTLIER_BLUR.
_OUTLYING, _OUTLIER_BLUR = 2.5, 0.7
# Beyond this many columns that limit falls, since noise would hide the outliers' directions.
_FEW_COLUMNS = 12
# A shard of the nodes is worth a thread from this many multiply-adds on.
_SHARD_PRODUCTS = 2**24


@dataclass(frozen=True, eq=False)
class PairModel:
    """This models differences as δ ~ Σ_j shares_j · N(0, multiples_j · C), C = diag(variances).

    Attributes:
        mixture: the kernel's precisions τ, and their shares.
        flips: a group of sign changes of the axes, the identity first. The loss is that of the
            rule made of all these images of the nodes, which share each weight equally.
        rest_variance, rest_gram: a wide input has many faint axes besides, along which the nodes
            stay as they are. These are the trace of C there, and aᵀCb for each two nodes.
    """

    variances: np.ndarray
    multiples: np.ndarray
    shares: np.ndarray
    mixture: tuple[np.ndarray, np.ndarray]
    flips: np.ndarray | None = None
    rest_variance: float = 0.0
    rest_gram: np.ndarray | None = None

    def loss(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return E(κ̂ − κ)², and its gradients by the nodes and by the weights."""
        dtype, (damped, offsets, multiples, shares) = nodes.dtype, self._terms
        overlap, by_nodes = self._between_nodes(nodes, weights)
        damped = damped.astype(dtype, copy=False)
        exponents = (nodes * nodes) @ damped.T + offsets
        if self.rest_gram is not None:
            exponents += np.outer(self.rest_gram.diagonal(), multiples)
        matches = shares * np.exp(np.maximum(-0.5 * exponents, _LEAST_EXPONENT))
        match = matches.sum(axis=1)
        by_nodes += nodes * ((2 * matches).astype(dtype, copy=False) @ damped)
        by_nodes *= weights[:, None]
        by_weights = (2 * (overlap - match)).astype(dtype, copy=False)
        return float(weights @ (overlap - 2 * match) + self._mean_square), by_nodes, by_weights

    @cached_property
    def _terms(self) -> tuple[np.ndarray, ...]:
        """Return four arrays, with an entry for each pair of a component and a precision τ.

        With C the component's covariance, they are the diagonal of C(I + τC)⁻¹, log det(I + τC),
        the component's multiple, and the product of the two shares.
        """
        precisions, masses = self.mixture
        multiples = np.repeat(self.multiples, len(masses))
        products = np.outer(self.multiples, precisions).ravel()
        damped = np.outer(multiples, self.variances) / (1 + np.outer(products, self.variances))
        return damped, self._log_det(products), multiples, np.outer(self.shares, masses).ravel()

    @cached_property
    def _mean_square(self) -> float:
        """Return E κ², the term of the loss that no node changes."""
        precisions, masses = self.mixture
        logs = self._log_det(np.multiply.outer(self.multiples, precisions[:, None] + precisions))
        return float(self.shares @ (np.exp(-logs / 2) @ masses @ masses))

    def _log_det(self, factors: np.ndarray) -> np.ndarray:
        """Return log det(I + fC) for each factor f. The faint axes count to first order."""
        along_axes = np.log1p(np.multiply.outer(factors, self.variances)).sum(axis=-1)
        return along_axes + factors * self.rest_variance

    def _between_nodes(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return E κ̂ cos⟨a,δ⟩ for each node a, and twice its gradient by a."""
        dtype, count, rest = nodes.dtype, len(weights), self.rest_gram
        variances = self.variances.astype(dtype, copy=False)
        stretched, images = nodes * variances, nodes
        halves = image_halves = np.einsum("ij,ij->i", stretched, nodes) / 2
        if rest is not None:
            halves += rest.diagonal() / 2
        if self.flips is not None and len(self.flips) > 1:
            images = (self.flips.astype(dtype)[:, None] * nodes).reshape(-1, nodes.shape[1])
            weights, image_halves = (np.tile(v, len(self.flips)) for v in (weights, halves))
            weights /= len(self.flips)
        weighted, components = images * weights[:, None], np.array([self.multiples, self.shares])
        multiples, shares = components.astype(dtype)
        overlap, slope, gradient = np.empty(count), np.empty(count, dtype), np.empty_like(nodes)
        height = max(1, _TILE_PAIRS // len(images))

        def shard(own: slice) -> None:
            products = stretched[own] @ images.T
            if rest is not None:
                products += rest[own]
            # A node's exponent against itself is zero, however large the node is.
            np.fill_diagonal(products[:, own], 2 * halves[own])
            parts = [slice(top, top + height) for top in range(0, len(products), height)]
            for part in parts:
                tile = products[part]
                sums = np.empty((2, *tile.shape), dtype)
                _write_overlaps(tile, halves[own][part], image_halves, multiples, shares, sums)
                overlap[own][part], slope[own][part] = sums @ weights
            np.matmul(products, weighted, out=gradient[own])

        step = max(32, _SHARD_PAIRS // len(images))
        map_shards(shard, [slice(top, min(top + step, count)) for top in range(0, count, step)])
        gradient *= variances
        gradient -= stretched * slope[:, None]
        return overlap / 2, gradient


def model_of_differences(
    variances: np.ndarray,
    rest_variance: float,
    squared_distances: np.ndarray,
    mixture: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> PairModel:
    """Return the mixture of multiples of C whose distances are spread like the data's."""
    simulated = rng.standard_normal((_SIMULATED_PAIRS, len(variances))) ** 2 @ variances
    quantiles, shares, margins = np.array(_COMPONENTS).T
    observed = np.quantile(squared_distances, quantiles)
    multiples = margins * observed / np.quantile(simulated + rest_variance, quantiles)
    kept = list(range(_BULK_COMPONENTS))
    for far in range(_BULK_COMPONENTS, len(multiples)):
        if multiples[far] > _DISTINCT_MULTIPLE * multiples[kept[-1]]:
            kept.append(far)
    shares = shares[kept] / shares[kept].sum()
    return PairModel(variances, multiples[kept], shares, mixture, None, rest_variance)


def pair_loss(
    exact: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    phases_of: Callable[[slice], np.ndarray],
    chain: Callable[[slice, np.ndarray], np.ndarray],
    dim: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Σ_{b≠a} shares_b (κ̂_ab − κ_ab)² for each row a, and the gradients of their sum.

    `phases_of` gives the rows' phases for some of the nodes. `chain` takes the gradient by those
    to the gradient by the nodes, which have `dim` numbers each.
    """
    dtype, count = weights.dtype, len(weights)
    n_shards = max(1, count * len(exact) * (2 * dim + 4 * len(exact)) // _SHARD_PRODUCTS)
    parts = [slice(i * count // n_shards, (i + 1) * count // n_shards) for i in range(n_shards)]
    amplitudes, shares = np.sqrt(weights), shares.astype(dtype)

    def forward(part: slice) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
        phases = phases_of(part)
        features = np.empty((len(phases), 2 * phases.shape[1]), dtype)
        write_cos_sin(phases, amplitudes[part], features)
        return part, phases, features, features @ features.T

    def backward(shard: tuple[slice, np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        part, by_phases, features, _ = shard
        by_logs = np.zeros(by_phases.shape[1], dtype)
        _write_phase_gradients(features, residual @ features, by_phases, by_logs)
        return chain(part, by_phases), by_logs

    shards = map_shards(forward, parts)
    residual = sum((shard[-1] for shard in shards[1:]), shards[0][-1])
    row_losses = _weigh_residual(residual, exact.astype(np.float64, copy=False), shares)
    by_nodes, by_logs = map(np.concatenate, zip(*map_shards(backward, shards), strict=True))
    return row_losses, by_nodes, by_logs / (2 * weights)


def loss_on_rows(
    exact: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `pair_loss` for nodes that move freely, on rows whose kernel is `exact`."""
    rows = points.astype(nodes.dtype)
    return pair_loss(
        exact,
        shares,
        weights,
        lambda part: rows @ nodes[part].T,
        lambda _, by_phases: by_phases.T @ rows,
        rows.shape[1],
    )


class BatchLoss:
    """This loss draws batches of rows, and favours the few outlying ones where a rule errs most.

    Each draw gets Gaussian noise of `blur` times the columns' standard `deviations`, so that the
    rule cannot overfit the sample. That needs no labels: the kernel is known everywhere.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: np.ndarray,
        tail: OutlyingRows,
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
        self._drawn: list[tuple[np.ndarray, np.ndarray, Points]] = []

    def __call__(
        self, nodes: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if not self._drawn:
            self._draw()
        chosen, shares, batch = self._drawn.pop(0)
        exact = kernel_tile(self._kernel, batch, batch)
        row_losses, by_nodes, by_weights = loss_on_rows(exact, batch.block, shares, nodes, weights)
        loss = float(shares @ row_losses)
        if loss > 0:
            self._errors[chosen] += (row_losses * (shares.sum() / loss) - self._errors[chosen]) / 2
        return loss, by_nodes, by_weights

    def _draw(self) -> None:
        """Choose the rows of the next few batches, and add their noise.

        This is stratified importance sampling: a row's odds grow with its recent error, and its
        share of the loss is divided by them.
        """
        count = len(self._errors)
        errors = self._errors * self._masses
        odds = _UNIFORM_SHARE + (1 - _UNIFORM_SHARE) * errors / errors.mean()
        ends = np.cumsum(odds)
        spots = np.arange(BATCH_ROWS) + self._rng.random((_STEPS_PER_DRAW, BATCH_ROWS))
        chosen = np.searchsorted(ends, spots * (ends[-1] / BATCH_ROWS)).clip(max=count - 1)[::-1]
        shares = self._masses[chosen] / (BATCH_ROWS * odds[chosen])
        rows = self._points[chosen.ravel()]
        noise = self._rng.standard_normal(rows.shape, dtype=np.float32)
        rows += noise * self._deviations * self._blurs[chosen.ravel(), None]
        points = as_points(
            rows, np.ones(rows.shape[1]), np.zeros(rows.shape[1]), self._kernel.power
        )
        batches = (points[part] for part in slices(len(rows), BATCH_ROWS))
        self._drawn = list(zip(chosen, shares, batches, strict=True))


@compiled
def _write_overlaps(
    products: np.ndarray,
    row_halves: np.ndarray,
    column_halves: np.ndarray,
    multiples: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum e± = exp(multiple · (±product − row half − column half)) over the components.

    out[0] = Σ share (e₊ + e₋) and out[1] = Σ share · multiple (e₊ + e₋). The products are replaced
    by Σ share · multiple (e₊ − e₋).
    """
    wide_vectors()
    least, zero = products.dtype.type(_LEAST_EXPONENT), products.dtype.type(0)
    source = np.empty_like(column_halves)
    for row in range(products.shape[0]):
        values, slopes, differences, own = out[0, row], out[1, row], products[row], row_halves[row]
        for column in range(len(source)):
            source[column] = differences[column]
            values[column] = slopes[column] = differences[column] = zero
        for component in range(len(multiples)):
            multiple, share = multiples[component], shares[component]
            for column in range(len(source)):
                halves = own + column_halves[column]
                near = share * fast_exp(min(max(multiple * (source[column] - halves), least), zero))
                far = share * fast_exp(min(max(-multiple * (source[column] + halves), least), zero))
                values[column] += near + far
                slopes[column] += multiple * (near + far)
                differences[column] += multiple * (near - far)


@compiled_sum
def _weigh_residual(residual: np.ndarray, exact: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Overwrite K̂ with 4 · shares_a · shares_b · (κ̂_ab − κ_ab), and return each row's loss.

    `residual` holds K̂ = ZZᵀ on entry. Afterwards, residual · Z is the loss's gradient by Z.
    """
    wide_vectors()
    real, losses = residual.dtype.type, np.empty_like(shares)
    for a in range(len(shares)):
        own, total, factor = residual[a], real(0), real(4) * shares[a]
        own[a] = exact[a, a]  # The diagonal is left out.
        for b in range(len(shares)):
            error = real(own[b] - exact[a, b])
            total += shares[b] * error * error
            own[b] = factor * shares[b] * error
        losses[a] = total
    return losses


@compiled
def _write_phase_gradients(
    features: np.ndarray, by_features: np.ndarray, by_phases: np.ndarray, by_logs: np.ndarray
) -> None:
    """Apply the chain rule from cosines and sines back to their phases and log amplitudes."""
    wide_vectors()
    count = len(by_logs)
    for row in range(len(features)):
        cosines, sines = features[row, :count], features[row, count:]
        by_cosines, by_sines = by_features[row, :count], by_features[row, count:]
        target = by_phases[row]
        for node in range(count):
            target[node] = by_sines[node] * cosines[node] - by_cosines[node] * sines[node]
        for node in range(count):
            by_logs[node] += by_cosines[node] * cosines[node] + by_sines[node] * sines[node]
