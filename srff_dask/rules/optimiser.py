"""SOAP (Vyas et al. 2024) runs Adam in the eigenbases of the gradient's two Gram matrices.

Nodes compensate for one another, which leaves long, narrow valleys in a loss, and those bases
line up with them. Without the bases it is plain Adam.
"""

import numpy as np

from srff_dask.compute.jit import compiled, wide_vectors

# These are the decay rates per step of the running mean (Adam's β₁), the running squares (β₂) and
# the Gram matrices. They are low, since the loss falls fast.
_MEAN_MEMORY, _SQUARES_MEMORY, _GRAM_MEMORY = 0.93, 0.95, 0.95
# The bases are renewed only once in this many steps, since that costs a QR decomposition and they
# change slowly.
_STEPS_PER_BASIS = 32
# A basis of n vectors is kept for n times this many steps, if that is longer.
_STEPS_PER_VECTOR = 0.25
# The latest gradients are kept for the next renewal. Large ones are limited to about this many
# values in all.
_RECENT_VALUES = 2**20
# The bases change fast at first, so they are also renewed at these steps.
_EARLY_BASES = 1, 8, _STEPS_PER_BASIS


def steps_per_basis(size: int) -> int:
    """Return the number of steps between renewals of an eigenbasis of `size` vectors."""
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
        """Return the step to subtract, which is still to be multiplied by the learning rate.

        `step` counts from 1. The optimiser keeps a reference to `gradient`, so do not overwrite it.
        """
        if self._grams:
            self._recent = [*self._recent[1 - self._n_recent :], gradient]
            if step in _EARLY_BASES or step % self._interval == 0:
                self._renew_bases()
        rotated = self._rotate(gradient) if self._bases else gradient.copy()
        constants = 1 - _MEAN_MEMORY, 1 - _SQUARES_MEMORY, 1 / (1 - _SQUARES_MEMORY**step)
        flat = (values.reshape(-1) for values in (rotated, self._mean, self._squares))
        _adam_direction(*flat, np.array(constants, rotated.dtype))
        return self._rotate(rotated, back=True)

    def _rotate(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        """Return the matrix in the eigenbases, or with `back` in the original coordinates again."""
        for axis, basis in self._bases.items():
            basis = basis.T if back else basis
            values = values @ basis if axis else basis.T @ values
        return values

    def _renew_bases(self) -> None:
        """Add the recent gradients to the Gram matrices, and update their eigenbases.

        Each basis takes one step of subspace iteration. Its vectors are first sorted by their
        estimated eigenvalues, and the running squares are reordered to match. The running mean is
        rotated into the new bases.
        """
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
    """Update both running averages, and overwrite the gradient with mean / √squares.

    `constants` are 1 − β₁, 1 − β₂ and the bias correction of the squares. The result is clipped to
    ±1, since after a change of basis the mean can be large where the squares are still near 0.
    """
    wide_vectors()
    mean_share, squares_share, unbiasing = constants[0], constants[1], constants[2]
    one, tiny = gradient.dtype.type(1), gradient.dtype.type(1e-30)
    for i in range(len(gradient)):
        mean[i] += mean_share * (gradient[i] - mean[i])
        squares[i] += squares_share * (gradient[i] * gradient[i] + tiny - squares[i])
        gradient[i] = min(max(mean[i] / np.sqrt(squares[i] * unbiasing), -one), one)
