"""Ridge regression at every penalty, from one eigendecomposition of ZᵀZ."""

import numpy as np

# The penalties tried, in units of the rows' summed weight: the features of a row have norm 1.
_PENALTIES = np.logspace(-12, 1, 40)


class PenaltyPath:
    """From weighted sums about the means. Features and predictions are centred likewise.

    `first` is a penalty to put before the usual ones.
    """

    def __init__(
        self, zz: np.ndarray, zy: np.ndarray, weight: float, first: float | None = None
    ) -> None:
        values, self._vectors = np.linalg.eigh(zz)
        self.penalties = np.append([] if first is None else first, _PENALTIES * weight)
        self._weight = weight
        self._inverses = 1 / (np.maximum(values, 0) + self.penalties[:, None])
        self.degrees_of_freedom = self._inverses @ np.maximum(values, 0)
        self._pulls = self._vectors.T @ zy

    def predictions(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (penalties, rows, targets), and (penalties, rows) for zᵀ(ZᵀZ + penalty)⁻¹z."""
        turned = Z @ self._vectors
        means = np.stack([turned @ (inverse[:, None] * self._pulls) for inverse in self._inverses])
        return means, self._inverses @ (turned**2).T + 1 / self._weight

    def left_out(
        self, Z: np.ndarray, Y: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for rows that are in the sums, as if each in turn were not."""
        means, leverages = self.predictions(Z)
        rest = np.maximum(1 - weights * leverages, 1e-12)
        means -= Y
        means /= rest[:, :, None]
        means += Y
        return means, leverages / rest
