"""SOAP (Vyas et al. 2024) runs Adam in the eigenbases of the gradient's two Gram matrices.

Nodes compensate for one another, which leaves long, narrow valleys in a loss, and those bases
line up with them. Without the bases it is plain Adam.
"""

import numpy as np

from srff_dask.compute.jit import compiled, wide_vectors

# These shares of the running averages outlive a step. They are low, since the loss falls fast.
_MEAN_MEMORY, _SQUARES_MEMORY, _GRAM_MEMORY = 0.93, 0.95, 0.95
# A basis costs a QR decomposition, and goes stale only slowly after the first few steps. A large
# one is kept for a step to each of this share of its vectors.
_STEPS_PER_BASIS, _STEPS_PER_VECTOR = 32, 0.25
# Bases come from the gradients since the last, or from as many as hold this many values.
_RECENT_VALUES = 2**20
_EARLY_BASES = 1, 8, _STEPS_PER_BASIS


def steps_per_basis(size: int) -> int:
    return max(_STEPS_PER_BASIS, int(_STEPS_PER_VECTOR * size))


class Soap:
    """This optimises a matrix shaped `like` this one. The `rotated` axes get an eigenbasis."""

    def __init__(self, like: np.ndarray, rotated: tuple[int, ...]) -> None:
        self._mean, self._squares = np.zeros((2, *like.shape), like.dtype)
        self._grams = {axis: np.zeros((like.shape[axis],) * 2, like.dtype) for axis in rotated}
        self._interval = steps_per_basis(max(map(len, self._grams.values()), default=0))
        self._n_recent = max(2, min(_STEPS_PER_BASIS, _RECENT_VALUES // like.size))
        self._bases: dict[int, np.ndarray] = {}
        self._recent: list[np.ndarray] = []

    def direction(self, gradient: np.ndarray, step: int) -> np.ndarray:
        """Return the step to subtract, before its rate. Steps count from 1. `gradient` is kept."""
        if self._grams:
            self._recent = [*self._recent[1 - self._n_recent :], gradient]
            if step in _EARLY_BASES or step % self._interval == 0:
                self._renew_bases()
        rotated = self._rotate(gradient) if self._bases else gradient.copy()
        constants = 1 - _MEAN_MEMORY, 1 - _SQUARES_MEMORY, 1 / (1 - _SQUARES_MEMORY**step)
        # After a change of basis, the mean can be large where the squares have seen nothing.
        flat = (values.reshape(-1) for values in (rotated, self._mean, self._squares))
        _adam_direction(*flat, np.array(constants, rotated.dtype))
        return self._rotate(rotated, back=True)

    def _rotate(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        for axis, basis in self._bases.items():
            basis = basis.T if back else basis
            values = values @ basis if axis else basis.T @ values
        return values

    def _renew_bases(self) -> None:
        """Take one step of subspace iteration, keeping each vector beside its running squares."""
        from scipy.linalg import qr

        mean = self._rotate(self._mean, back=True)
        for axis, gram in self._grams.items():
            recent = np.hstack([gradient.T if axis else gradient for gradient in self._recent])
            gram *= _GRAM_MEMORY ** len(self._recent)
            gram += recent @ recent.T
            basis = self._bases.get(axis, np.eye(len(gram), dtype=gram.dtype))
            images = gram @ basis
            order = np.argsort(-np.einsum("ij,ij->j", basis, images), kind="stable")
            self._squares = self._squares.take(order, axis)
            self._bases[axis] = qr(images[:, order], check_finite=False)[0]
        self._mean = self._rotate(mean)
        self._recent.clear()


@compiled
def _adam_direction(
    gradient: np.ndarray, mean: np.ndarray, squares: np.ndarray, constants: np.ndarray
) -> None:
    """Update both running averages, and put mean / √squares, held to ±1, in place of the gradient.

    `constants` are the new gradient's share in each average, and the factor that unbiases the
    squares.
    """
    wide_vectors()
    mean_share, squares_share, unbiasing = constants[0], constants[1], constants[2]
    one, tiny = gradient.dtype.type(1), gradient.dtype.type(1e-30)
    for i in range(len(gradient)):
        mean[i] += mean_share * (gradient[i] - mean[i])
        squares[i] += squares_share * (gradient[i] * gradient[i] + tiny - squares[i])
        gradient[i] = min(max(mean[i] / np.sqrt(squares[i] * unbiasing), -one), one)
