"""How far rows lie beyond those that a model was fitted on.

Any finite rule recurs: far enough out, its features look like those of the data again, and a model
would be as sure there. So a model fades to its prior by the true distance from its data's box.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.kernels import find_kernel
from srff_dask.rule import LEARNED, Rule

# The kernel values at which fading starts. An exact process has forgotten its data by the first.
# Moved nodes have no kernel to hold them, so they are trusted for about one length only.
_EXACT_ONSET, _KERNEL_ONSET, _LEARNED_ONSET = 1e-3, 0.05, 0.6
# No length counts as longer than this share of the box's diagonal, unless the process is exact.
_LONGEST = 0.4
# So many lengths are as far as any, and their squares still add up without losing the small ones.
_FAR = 1e6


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

        def parts(values: Any, at: Any = slice(None)) -> np.ndarray:
            with np.errstate(over="ignore"):
                beyond = np.maximum(np.maximum(self.low[at] - values, values - self.high[at]), 0)
                return np.minimum(beyond * self.rates[at], _FAR) ** kernel.power

        if is_sparse(X):
            of_zeros = parts(0.0)
            changes = parts(X.data, X.indices) - of_zeros[X.indices]
            apart = of_zeros.sum() + type(X)((changes, X.indices, X.indptr), X.shape).sum(axis=1)
        else:
            apart = parts(X).sum(axis=1)
        return np.minimum(kernel.value(np.maximum(apart, 0)) / self.onset, 1)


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
