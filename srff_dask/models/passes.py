"""This module streams over all rows, on threads or a cluster, and never holds all the features.

One pass sums ZᵀZ and Zᵀy for models, the ridge estimators and principal components alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.examples import Examples, open_supervised, paired_examples
from srff_dask.dataset.rows import as_table
from srff_dask.dataset.targets import surveyed
from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.execution.progress import Advance, progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block
from srff_dask.models.prediction import Predictor
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.learning.likelihoods import Likelihood
from srff_dask.rules.learning.linear import Batch, LeastSquares, Linear, Moments, merged, moments_of

# Row i is in the fold that the fractional part of i times this, the golden ratio's, falls in. That
# fills the folds evenly, and has no period that a pattern in the rows could match.
_GOLDEN_STEP = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Passes:
    """`Passes` sums over all the examples, but skips rows without a target or without weight.

    `class_weights` has a weight for each class, or a row of them for each column of labels.
    """

    examples: Examples
    class_weights: Any = None
    likelihood: Likelihood = field(default_factory=Likelihood)

    def moments(
        self, problem: LeastSquares, n_folds: int = 1, advance: Advance | None = None
    ) -> list[Moments]:
        """Return the moments of a least-squares problem, for each fold that has any weight."""
        folds = self._reduce(partial(_fold_moments, problem, n_folds), _merged_folds, advance)
        if not folds:
            raise SrffError(
                "every row has a weight of zero; give some class a positive class_weight"
            )
        return [folds.pop(number).unpacked() for number in sorted(folds)]

    def solve(
        self, linear: Linear, penalty: float, progress: bool | None, earlier: Moments | None = None
    ) -> tuple[Linear, Moments]:
        """Return the model after Newton steps from `linear`, and the moments of the last step.

        Each step is one pass. In an update, `earlier` holds the moments of the rows solved before.
        """
        # A learned rule's penalty was chosen for one step, and a second would overfit at it.
        n_steps = 1 if linear.rule.curves and not earlier else self.likelihood.passes
        dtype = np.dtype(np.float64) if earlier else linear.summing_dtype
        total = n_steps * self.examples.rows.n_rows
        with progress_meter(progress, "Solving", total, "rows") as advance:
            for _ in range(n_steps):
                problem = partial(linear.newton_step, self.likelihood, dtype)
                (moments,) = self.moments(problem, advance=advance)
                moments = merged(earlier, moments) if earlier else moments
                with one_blas_thread():
                    linear = linear.solved(moments, penalty)
        return linear, moments

    def with_exact_total(self, linear: Linear) -> Linear:
        """Return a model of counts with the intercept at which its means add up to the targets."""
        wanted, found = self._reduce(partial(_totals, linear, self.likelihood), np.add, None)
        return replace(linear, intercept=linear.intercept + np.log(wanted / found))

    def _reduce(self, summarise: Callable[..., Any], merge: Any, advance: Advance | None) -> Any:
        """Return `summarise(batch, first_row)` of every block of examples, joined by `merge`."""
        examples, job = self.examples, (summarise, self.likelihood, self.class_weights)
        arrays = [examples.rows.array, examples.targets]
        arrays += [] if examples.exposure is None else [examples.exposure]
        return reduce_rows(_summarise, merge, job, arrays, examples.weights, advance)


def _summarise(
    job: Any, first_row: int, weights: np.ndarray, X: Block, Y: np.ndarray, exposure: Any = None
) -> Any:
    """Return what the job's function makes of a block, as a `Batch` with its final weights.

    Class weights are multiplied in, and a row with a missing target gets a weight of zero.
    """
    summarise, likelihood, class_weights = job
    weights = weights * ~np.isnan(Y).any(axis=1)
    if class_weights is not None:
        table, codes = np.atleast_2d(class_weights), np.nan_to_num(Y).astype(int)
        weights = weights * table[np.arange(Y.shape[1]), codes].prod(axis=1)
    Y, used = likelihood.with_exposure(Y.astype(np.float64), exposure), np.flatnonzero(weights)
    likelihood.check(Y[used], first_row + used)
    return summarise(Batch(X, Y, weights), first_row)


def _fold_moments(
    problem: LeastSquares, n_folds: int, rows: Batch, first_row: int
) -> dict[int, Moments]:
    """Return the moments of a block's rows in each fold, by the fold's number."""
    turns = (first_row + np.arange(len(rows))) * _GOLDEN_STEP % 1
    owners = np.where(rows.weights > 0, (turns * n_folds).astype(int), -1)
    folds = {n: owners == n for n in range(n_folds) if n in owners}
    try:
        return {
            n: moments_of(problem, rows if own.all() else rows[own]) for n, own in folds.items()
        }
    except BadRowError:
        # A fold's rows are not consecutive, so the whole block is run to name the right row.
        problem(rows, first_row)
        raise


def _merged_folds(a: dict[int, Moments], b: dict[int, Moments]) -> dict[int, Moments]:
    return a | b | {number: merged(a[number], b[number]) for number in a.keys() & b.keys()}


def _totals(linear: Linear, likelihood: Likelihood, rows: Batch, _: int) -> np.ndarray:
    """Return the weighted sums of a block's counts and of its predicted means."""
    rows = rows[rows.weights > 0]
    # For counts, Y has two columns: the count and the exposure.
    means = likelihood.mean(likelihood.start + linear(rows.X))[:, 0] * rows.Y[:, 1]
    return rows.weights @ np.column_stack([rows.Y[:, 0], means])


def updated(
    predictor: Predictor,
    classes: np.ndarray | None,
    X: Any,
    y: Any,
    *,
    sample_weight: Any,
    exposure: Any,
    progress: bool | None,
) -> tuple[Predictor, int]:
    """Return the predictor solved on these rows too, and their number.

    For squared error this equals a solve on all rows. For other losses, the old rows enter through
    the quadratic approximation of their loss that the saved moments hold.
    """
    options, encoding = predictor.options, predictor.readings
    if sample_weight is None and options.weights:
        table = as_table(X, predictor.encoding, also=[options.weights])
        sample_weight = None if table.schema.lacking([options.weights]) else options.weights
    if exposure is None and options.exposure is not None and encoding.is_prepared:
        exposure = encoding.table()[options.exposure][0]
    if (exposure is None) == ("exposure" in options.extras):
        had, remedy = ("an", "give theirs too") if exposure is None else ("no", "leave it out")
        raise SrffError(f"the model was trained with {had} exposure; for the new rows, {remedy}")
    if sample_weight is None and "sample_weight" in options.extras:
        tell(
            "the model was trained with weights, and the new rows have none, so each weighs 1; "
            "give sample_weight (--weights) on the same scale"
        )
    stated = Stated(na_values=options.ignored or None)
    supervised = open_supervised(
        X, y, predictor.task, encoding, stated, sample_weight=sample_weight, exposure=exposure
    )
    examples = paired_examples(supervised, encoding, classes, allows_missing=True)
    wanted = 1 if classes is not None else len(predictor.guess)
    if examples.targets.shape[1] != wanted:
        raise SrffError(
            f"y has {examples.targets.shape[1]} columns, and the model has {wanted}; match them"
        )
    spread = getattr(predictor.likelihood, "spread", np.sqrt(abs(predictor.guess)))
    usual = predictor.guess[:, None] + np.outer(spread, [-3, 0, 3])
    least = surveyed(supervised.given["y"], classes, examples.rows.n_rows, usual=usual)
    passes = Passes(examples, options.class_weights, predictor.likelihood)
    linear, moments = passes.solve(predictor.linear, predictor.penalty, progress, predictor.moments)
    predictor = replace(predictor, linear=linear, moments=moments)
    return predictor.with_floors(least), examples.rows.n_rows
