"""A Gaussian model of the differences between rows, under which the loss has a closed form.

For δ ~ N(0, C):

    E cos⟨a,δ⟩ cos⟨b,δ⟩ = ½ Σ_± exp(−½ (a ± b)ᵀC(a ± b))
    E κ cos⟨a,δ⟩ = det(I + C)^−½ exp(−½ aᵀC(I + C)⁻¹a)
    E κ² = det(I + 2C)^−½
"""

from dataclasses import dataclass

import numpy as np

# Each component has the quantile of the distances that it matches, its share, and a margin for
# the sake of rows nearer and farther. The first three are a Gauss–Hermite rule. The others are
# kept only where heavy tails set them apart.
_COMPONENTS = (
    (0.04, 1 / 6, 0.8),
    (0.5, 4 / 6, 1.0),
    (0.96, 1 / 6, 1.25),
    (0.99, 0.015, 1.0),
    (0.999, 0.003, 1.0),
    (1.0, 0.0003, 1.0),
)
_BULK_COMPONENTS = 3
_DISTINCT_MULTIPLE = 1.5
_SIMULATED_PAIRS = 2048
_TILE_NODES = 64
# exp is many times slower where its result is subnormal.
_LEAST_EXPONENT = -50.0


@dataclass(frozen=True, eq=False)
class PairModel:
    """δ ~ Σ_j shares_j · N(0, multiples_j · C), where C = diag(variances).

    A wide input has many faint axes besides, along which the nodes stay as they are. There,
    `rest_variance` is the trace of C and `rest_gram` holds aᵀCb for each two nodes.
    """

    variances: np.ndarray
    multiples: np.ndarray
    shares: np.ndarray
    rest_variance: float = 0.0
    rest_gram: np.ndarray | None = None

    def loss(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """E(κ̂ − κ)², and its gradients by the nodes and by the weights."""
        dtype, rest = nodes.dtype, self.rest_gram
        overlap, pull = self._between_nodes(nodes, weights)
        variances = np.outer(self.multiples, self.variances)
        rest_variance = self.multiples * self.rest_variance
        damped = (variances / (1 + variances)).astype(dtype)
        exponents = (nodes * nodes) @ damped.T + np.log1p(variances).sum(axis=1) + rest_variance
        if rest is not None:
            exponents += np.outer(rest.diagonal(), self.multiples)
        matches = self.shares * np.exp(np.maximum(-exponents / 2, _LEAST_EXPONENT))
        match = matches.sum(axis=1)
        norm = self.shares @ np.exp(-np.log1p(2 * variances).sum(axis=1) / 2 - rest_variance)
        pull += 2 * nodes * (matches.astype(dtype) @ damped)
        pull *= weights[:, None]
        by_weights = (2 * (overlap - match)).astype(dtype)
        return float(weights @ (overlap - 2 * match) + norm), pull, by_weights

    def _between_nodes(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """E κ̂ cos⟨a,δ⟩ for each node a, and twice its gradient by a. Tiles stay in cache."""
        dtype, count = nodes.dtype, len(weights)
        stretched, weighted = nodes * self.variances.astype(dtype), nodes * weights[:, None]
        halves = np.einsum("ij,ij->i", stretched, nodes) / 2
        if self.rest_gram is not None:
            halves += self.rest_gram.diagonal() / 2
        overlap, slope, pull = np.zeros(count), np.zeros(count), np.zeros_like(nodes)
        for first in range(0, count, _TILE_NODES):
            tile, later = slice(first, first + _TILE_NODES), slice(first, None)
            products = stretched[tile] @ nodes[later].T
            if self.rest_gram is not None:
                products += self.rest_gram[tile, later]
            exponents = np.stack([products, -products])
            exponents -= halves[tile, None] + halves[later]
            np.fill_diagonal(exponents[0], 0)
            # The tile's own square is reached from both sides below.
            own = weights[later].copy()
            own[:_TILE_NODES] = 0
            values, slopes = np.empty_like(exponents), np.zeros_like(exponents)
            for multiple, share in zip(self.multiples.tolist(), self.shares.tolist(), strict=True):
                np.multiply(exponents, multiple, out=values)
                np.exp(np.clip(values, _LEAST_EXPONENT, 0, out=values), out=values)
                for part, sums in ((tile, values @ own), (later, weights[tile] @ values)):
                    sums = sums[0] + sums[1]
                    overlap[part] += share / 2 * sums
                    slope[part] += share * multiple * sums
                values *= share * multiple
                slopes += values
            differences = slopes[0] - slopes[1]
            pull[tile] += differences[:, _TILE_NODES:] @ weighted[later][_TILE_NODES:]
            pull[later] += differences.T @ weighted[tile]
        pull *= self.variances.astype(dtype)
        pull -= stretched * slope.astype(dtype)[:, None]
        return overlap, pull


def fit_model(
    variances: np.ndarray,
    rest_variance: float,
    squared_distances: np.ndarray,
    rng: np.random.Generator,
) -> PairModel:
    """The multiples of C at which the model's distances are spread like the data's."""
    simulated = rng.standard_normal((_SIMULATED_PAIRS, len(variances))) ** 2 @ variances
    quantiles, shares, margins = np.array(_COMPONENTS).T
    observed = np.quantile(squared_distances, quantiles)
    multiples = margins * observed / np.quantile(simulated + rest_variance, quantiles)
    kept = list(range(_BULK_COMPONENTS))
    for far in range(_BULK_COMPONENTS, len(multiples)):
        if multiples[far] > _DISTINCT_MULTIPLE * multiples[kept[-1]]:
            kept.append(far)
    return PairModel(variances, multiples[kept], shares[kept] / shares[kept].sum(), rest_variance)
