"""The linear solve over all rows, in streamed passes on threads or the cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.examples import Examples
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block
from srff_dask.models.prediction import Reading
from srff_dask.rules.learning.likelihoods import Likelihood
from srff_dask.rules.learning.linear import Moments, merged
from srff_dask.rules.learning.sampling import is_labelled
from srff_dask.rules.learning.solving import Linear
from srff_dask.rules.learning.splits import Dataset


@dataclass(frozen=True, eq=False)
class Passes:
    examples: Examples
    likelihood: Likelihood
    reading: Reading
    progress: bool | None

    def solve(
        self, linear: Linear, penalty: float, dtype: np.dtype, earlier: Moments | None = None
    ) -> tuple[Linear, Moments]:
        """Newton steps from `linear`. `earlier` are the sums of rows that are no longer at hand."""
        # A learned rule's penalty was chosen for one step, and a second would overfit at it.
        n_steps = 1 if linear.rule.curves and not earlier else self.likelihood.passes
        total = n_steps * self.examples.rows.n_rows
        with progress_meter(self.progress, "Solving", total, "rows") as advance:
            for _ in range(n_steps):
                moments = self._reduce(_moments, merged, (linear, dtype), advance)
                moments = merged(earlier, moments.unpacked()) if earlier else moments.unpacked()
                with one_blas_thread():
                    linear = linear.solved(moments, penalty)
        return linear, moments

    def with_exact_total(self, linear: Linear) -> Linear:
        """For outputs that are logarithms: moved so that the means add up to the targets."""
        wanted, found = self._reduce(_totals, np.add, linear, None)
        return replace(linear, intercept=linear.intercept + np.log(wanted / found))

    def _reduce(self, summarise: Any, merge: Any, shared: Any, advance: Advance | None) -> Any:
        examples = self.examples
        arrays = [examples.rows.array, examples.targets]
        arrays += [] if examples.exposure is None else [examples.exposure]
        job = summarise, shared, self.likelihood, self.reading
        return reduce_rows(_summarise, merge, job, arrays, examples.weights, advance)


def _summarise(
    job: Any, first_row: int, weights: np.ndarray, X: Block, Y: np.ndarray, exposure: Any = None
) -> Any:
    summarise, shared, likelihood, reading = job
    used = np.flatnonzero((weights > 0) & is_labelled(Y, reading.ignored))
    Y, weights = likelihood.with_exposure(Y.astype(np.float64), exposure)[used], weights[used]
    likelihood.check(Y, first_row + used)
    if reading.class_weights is not None:
        weights = weights * np.take(reading.class_weights, Y[:, 0].astype(int))
    rows = Dataset(X if len(used) == X.shape[0] else X[used], Y, weights)
    return (
        summarise(shared, likelihood, rows if weights.all() else rows[weights > 0])
        if weights.any()
        else None
    )


def _moments(shared: tuple[Linear, np.dtype], likelihood: Likelihood, rows: Dataset) -> Moments:
    return shared[0].moments(likelihood, rows, shared[1])


def _totals(linear: Linear, likelihood: Likelihood, rows: Dataset) -> np.ndarray:
    means = likelihood.mean(likelihood.start + linear(rows.X))[:, 0] * rows.Y[:, 1]
    return rows.weights @ np.column_stack([rows.Y[:, 0], means])
