"""How far rows lie beyond those that a model was fitted on.

Any finite rule recurs: far enough out, its features look like those of the data again, and a model
would be as sure there. So a model fades to its prior by the true distance from its data's box.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.kernels import find_kernel
from srff_dask.rule import LEARNED, Rule

# The kernel values at which fading starts. An exact process has forgotten its data by the first.
# Moved nodes have no kernel to hold them, so they are trusted for about one length only.
_EXACT_ONSET, _KERNEL_ONSET, _LEARNED_ONSET = 1e-3, 0.05, 0.6
# No length counts as longer than this share of the box's diagonal, unless the process is exact.
_LONGEST = 0.4


@dataclass(frozen=True, eq=False)
class Support:
    """The box of the rows, and a kernel with the inverse length of each column."""

    low: np.ndarray
    high: np.ndarray
    rates: np.ndarray
    kernel: str
    nu: float | None
    onset: float

    def trust(self, X: Block) -> np.ndarray:
        """For each row: 1 in and near the box, falling to 0 far from it."""
        kernel = find_kernel(self.kernel, self.nu)
        values, at = (X.data, X.indices) if is_sparse(X) else (X, slice(None))
        with np.errstate(over="ignore"):
            beyond = np.maximum(np.maximum(self.low[at] - values, values - self.high[at]), 0)
            parts = np.minimum(beyond * self.rates[at], 1e100) ** kernel.power
        if is_sparse(X):
            parts = type(X)((parts, X.indices, X.indptr), X.shape)
        return np.minimum(kernel.value(parts.sum(axis=1)) / self.onset, 1)


def support_of(rule: Rule, box: np.ndarray, is_exact: bool) -> Support:
    """`is_exact` keeps to the Gaussian process of the rule's kernel for as long as that knows."""
    rates, kernel, nu = 1 / (rule.sigma * rule.scale), rule.kernel, rule.nu
    low, high = box
    onset = _EXACT_ONSET if is_exact else _KERNEL_ONSET
    if kernel == LEARNED:
        rates, kernel, onset = (
            rates * np.sqrt(rule.weights @ rule.nodes**2),
            "gaussian",
            _LEARNED_ONSET,
        )
    if not is_exact:
        rates = rates / min(1, _LONGEST * np.linalg.norm(rates * (high - low)) or 1)
    return Support(low, high, rates, kernel, nu, onset)
