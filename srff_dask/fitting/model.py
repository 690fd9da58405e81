"""A Gaussian model of the differences between rows, under which the loss has a closed form.

For δ ~ N(0, C):

    E cos⟨a,δ⟩ cos⟨b,δ⟩ = ½ Σ_± exp(−½ (a ± b)ᵀC(a ± b))
    E κ cos⟨a,δ⟩ = det(I + C)^−½ exp(−½ aᵀC(I + C)⁻¹a)
    E κ² = det(I + 2C)^−½
"""

from dataclasses import dataclass

import numpy as np

# The multiples of C match these quantiles of the distances. Quantiles and shares are those of
# the three-point Gauss–Hermite rule.
_QUANTILES = 0.04, 0.5, 0.96
_SHARES = np.array([1, 4, 1]) / 6
# The model is a little wider than the sample, for the sake of rows farther out.
_MARGINS = np.array([0.8, 1.0, 1.25])
_SIMULATED_PAIRS = 1024
_TILE_NODES = 64
# exp is many times slower where its result is subnormal.
_LEAST_EXPONENT = -50.0


@dataclass(frozen=True, eq=False)
class Remainder:
    """The many faint directions of a wide input, along which the nodes stay as they are.

    `gram` holds aᵀCb for each two nodes there, and `variance` the trace of C.
    """

    gram: np.ndarray
    variance: float


@dataclass(frozen=True, eq=False)
class PairModel:
    """δ ~ Σ_j shares_j · N(0, multiples_j · diag(variances))."""

    variances: np.ndarray
    multiples: np.ndarray
    shares: np.ndarray
    remainder: Remainder | None = None

    def loss(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """E(κ̂ − κ)², and its gradients by the nodes and by the weights."""
        dtype, rest = nodes.dtype, self.remainder
        overlap, pull = self._between_nodes(nodes, weights)
        variances = np.outer(self.multiples, self.variances)
        rest_variance = self.multiples * (rest.variance if rest else 0)
        damped = (variances / (1 + variances)).astype(dtype)
        exponents = (nodes * nodes) @ damped.T + np.log1p(variances).sum(axis=1) + rest_variance
        if rest:
            exponents += np.outer(rest.gram.diagonal(), self.multiples)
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
        if self.remainder:
            halves += self.remainder.gram.diagonal() / 2
        overlap, slope, pull = np.zeros(count), np.zeros(count), np.zeros_like(nodes)
        for first in range(0, count, _TILE_NODES):
            tile, later = slice(first, first + _TILE_NODES), slice(first, None)
            products = stretched[tile] @ nodes[later].T
            if self.remainder:
                products += self.remainder.gram[tile, later]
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
    squared_distances: np.ndarray,
    remainder: Remainder | None,
    rng: np.random.Generator,
) -> PairModel:
    """The multiples of C at which the model's distances are spread like the data's."""
    simulated = rng.standard_normal((_SIMULATED_PAIRS, len(variances))) ** 2 @ variances
    simulated += remainder.variance if remainder else 0
    ratios = np.quantile(squared_distances, _QUANTILES) / np.quantile(simulated, _QUANTILES)
    return PairModel(variances, ratios * _MARGINS, _SHARES, remainder)
