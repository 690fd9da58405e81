"""The numbers of a fitted model, and what they make of a block of rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block
from srff_dask.models.calibration import probabilities
from srff_dask.models.ridge import Spread
from srff_dask.models.support import Support
from srff_dask.rule import Rule, feature_map

# The features that a prediction holds at a time.
_TILE_BYTES = 8 * 2**20
FLOAT64 = np.dtype(np.float64)


def by_tiles(
    function: Callable[[Block, int], np.ndarray], n_features: int, block: Block, first_row: int
) -> np.ndarray:
    step = max(1, _TILE_BYTES // (8 * n_features))
    tops = range(0, max(1, block.shape[0]), step)
    return np.concatenate([function(block[top : top + step], first_row + top) for top in tops])


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Variances for each target: `noise` + `amplitude` · spread near the data, `prior` far away."""

    spread: Spread
    noise: np.ndarray
    amplitude: np.ndarray
    prior: np.ndarray


@dataclass(frozen=True, eq=False)
class Predictor:
    """A regressor has `uncertainty`, and a classifier a `link` from scores to probabilities.

    `guess` is the best constant: the mean of each target, or the share of each class.
    Predictions return to it beyond the support.
    """

    rule: Rule
    coefficients: np.ndarray
    intercept: np.ndarray
    guess: np.ndarray
    support: Support
    uncertainty: Uncertainty | None = None
    link: np.ndarray | None = None

    def outputs(self, block: Block, first_row: int = 0, with_std: bool = False) -> np.ndarray:
        """The probability of each class; or the mean of each target, then its deviation."""

        def tile(rows: Block, first: int) -> np.ndarray:
            return self._tile(rows, feature_map(self.rule)(rows, FLOAT64, first), with_std)

        return by_tiles(tile, self.rule.n_features, block, first_row)

    def _tile(self, rows: Block, Z: np.ndarray, with_std: bool) -> np.ndarray:
        means, trust = Z @ self.coefficients + self.intercept, self.support.trust(rows)[:, None]
        if self.link is not None:
            means = probabilities(self.link, means, self.guess)
        means = trust * means + (1 - trust) * self.guess
        if not with_std or (doubt := self.uncertainty) is None:
            return means
        near = doubt.noise + doubt.amplitude * doubt.spread.variances(Z)[:, None]
        variances = trust**2 * np.minimum(near, doubt.prior) + (1 - trust**2) * doubt.prior
        return np.hstack([means, np.sqrt(variances)])
