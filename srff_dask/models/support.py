"""How far rows lie beyond those that a ridge estimator, or a model of format 2, was fitted on.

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
_EXACT_ONSET, _LEARNED_ONSET = 1e-3, 0.6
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


def support_of(rule: Rule, box: np.ndarray) -> Support | None:
    """None for a rule with curves, which are level beyond their data and never recur."""
    rates = 1 / (rule.sigma * rule.scale)
    if rule.kernel != LEARNED:
        return Support(box[0], box[1], rates, rule.kernel, rule.nu, _EXACT_ONSET)
    if rule.curves is not None:
        return None
    rates = rates * np.sqrt(rule.weights @ rule.nodes**2)
    return Support(box[0], box[1], rates, "gaussian", None, _LEARNED_ONSET)
