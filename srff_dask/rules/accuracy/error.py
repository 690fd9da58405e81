"""This module measures how far the kernel matrix of any features lies from the exact one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.compute.pairs import TILE_ROWS, centre_of, kernel_tile, slices
from srff_dask.dataset.examples import check_paired
from srff_dask.dataset.rows import Rows, as_rows
from srff_dask.dataset.sample import draw_sample
from srff_dask.errors import SrffError, positive_number, prefixed, tell, whole_number
from srff_dask.execution.reduction import gather_rows
from srff_dask.execution.running import parallelism
from srff_dask.rules.accuracy.exact import (
    ErrorProblem,
    KernelError,
    KernelPair,
    RowBatch,
    check_no_overflow,
    count_pairs,
    exact_error,
    named_kernel,
    values_per_row,
)
from srff_dask.rules.accuracy.sampled import SamplingCost, sampled_error
from srff_dask.rules.construction import bandwidth
from srff_dask.rules.lazy import rows_for
from srff_dask.rules.rule import Rule, check_rule, mismatches_of
from srff_dask.theory.kernels import find_kernel

# An exponential and the sums of one pair take as long as this many operations of a matrix product.
_OPERATIONS_PER_PAIR = 150
# A core of the last ten years does about this many in float64.
_OPERATIONS_PER_SECOND = 4e10
_LONG_RUN_SECONDS = 3600
# Sampling stops once pairs, features or reading have taken about half a minute of one core.
_SAMPLING_OPERATIONS = 1.2e12
_SAMPLING_BYTES = 16 * 2**30
# Drawing a row and finding it again take as long as this many operations.
_OPERATIONS_PER_ROW = 4e4
# Fewer pairs than this say nothing about their own spread.
_FEWEST_PAIRS = 4096
# With rtol="auto", an exact run of more than some ten seconds on a laptop gives way to a sample.
_MOST_EXACT_OPERATIONS, _AUTO_RTOL = 1e12, 0.02

# K's eigenvalues grow with the rows. A ridge that does too lets a sample stand for the whole.
_RIDGE_PER_ROW = 1e-3
# Up to here, all eigenvalues cost less than iterating for one.
_DIRECT_ROWS = 300
_LANCZOS_TOLERANCE = 1e-10
_LANCZOS_RESTARTS = 30


def kernel_error(
    X: Any,
    rule: Rule | None = None,
    *,
    features: Any = None,
    sigma: float | None = None,
    gamma: float | None = None,
    rtol: float | str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    max_pairs: int | None = None,
    kernel: str | None = None,
    nu: float | None = None,
) -> KernelError:
    """Return ‖K − K̂‖_F, with K the kernel of X's rows and K̂ = Z · diag(signs) · Zᵀ.

    Args:
        X: n rows, as a table in memory or a path.
        rule: gives the kernel, and Z unless `features` does.
        features: Z, of shape (n, any width). It takes the rule's signs if it has the rule's width.
        sigma, gamma: the kernel's bandwidth, for `features` without a rule.
        rtol: sample pairs until the 95% interval lies within this fraction of the relative
            error. By default every pair is evaluated. "auto" samples to 2% only if that is long.
        seed: chooses the sample.
        progress: whether to show progress; by default, on a terminal.
        max_pairs: the most pairs to sample; by default, about half a minute's work for one core.
            Above the default, it also raises the limit of 16 GiB on reading, in proportion.
        kernel, nu: as for `make_rule`, for `features` without a rule; by default the Gaussian.

    >>> import numpy as np
    >>> from srff_dask import make_rule
    >>> X = np.random.default_rng(0).standard_normal((500, 4))
    >>> kernel_error(X, make_rule(4, 512, sigma=4.0)).relative < 0.01
    True
    """
    seed = whole_number("seed", seed, least=0)
    if rtol not in (None, "auto") and (rtol := positive_number("rtol", rtol)) >= 1:
        raise SrffError(f"rtol is a fraction below 1, such as 0.02 for 2%; got {rtol:g}")
    if max_pairs is not None:
        max_pairs = whole_number("max_pairs", max_pairs, least=_FEWEST_PAIRS)
        if rtol is None:
            raise SrffError("max_pairs limits a sample; give rtol too, or leave it out")
    problem = _problem(X, rule, features, sigma=sigma, gamma=gamma, kernel=kernel, nu=nu)
    pair_cost = 2 * (values_per_row(problem.rows) + problem.comparison.n_features)
    pair_cost += _OPERATIONS_PER_PAIR
    operations = count_pairs(problem.rows.n_rows) * pair_cost
    if isinstance(rtol, str):
        rtol = _AUTO_RTOL if operations > _MOST_EXACT_OPERATIONS else None
    if rtol is None:
        if (seconds := operations / (_OPERATIONS_PER_SECOND * parallelism())) > _LONG_RUN_SECONDS:
            tell(
                f"the exact error over all pairs of {problem.rows.n_rows:,} rows will take roughly "
                f"{seconds / 3600:,.1f} hours; with rtol=0.02, a sample gives it to 2% in seconds"
            )
        return exact_error(problem, progress)
    error = sampled_error(problem, rtol, seed, _budget(problem, pair_cost, max_pairs), progress)
    if error.interval and not error.converged:
        tell(
            f"sampling reached its budget before rtol={rtol:g}: after {error.n_pairs:,} pairs, the "
            f"relative error lies between {error.interval[0]:.3g} and {error.interval[1]:.3g}; "
            "accept that interval, or raise rtol or max_pairs"
        )
    return error


def _budget(problem: ErrorProblem, pair_cost: float, max_pairs: int | None) -> SamplingCost:
    """Return how many pairs, rows and bytes the sampling may take."""
    usual_pairs = max(_SAMPLING_OPERATIONS // pair_cost, _FEWEST_PAIRS)
    pairs = max_pairs or usual_pairs
    transform = 0.0
    if rule := problem.comparison.rule:
        transform = 2 * values_per_row(problem.rows) * rule.weights.size
        transform += 0 if rule.projection is None else 2 * rule.projection.size
    rows = _SAMPLING_OPERATIONS / (_OPERATIONS_PER_ROW + transform)
    stretch = max(pairs / usual_pairs, 1)
    return SamplingCost(pairs, stretch * rows, stretch * _SAMPLING_BYTES)


@dataclass(frozen=True)
class SpectralDeviation:
    """The deviation is the least Δ with (1 − Δ)(K + λI) ⪯ K̂ + λI ⪯ (1 + Δ)(K + λI).

    Attributes:
        deviation: Δ.
        ridge: λ.
        n_rows: the rows that K was built from: all, or a sample.
    """

    deviation: float
    ridge: float
    n_rows: int


def spectral_deviation(
    X: Any,
    rule: Rule | None = None,
    *,
    ridge: float | None = None,
    features: Any = None,
    sigma: float | None = None,
    gamma: float | None = None,
    max_rows: int = 5000,
    seed: int = 0,
    kernel: str | None = None,
    nu: float | None = None,
) -> SpectralDeviation:
    """Return ‖(K + λI)^{-1/2} (K̂ + λI) (K + λI)^{-1/2} − I‖₂.

    Args:
        X, rule, features, sigma, gamma, kernel, nu: as for `kernel_error`.
        ridge: λ; by default 0.001 times the number of rows used.
        max_rows: a larger input is sampled down to this. Memory is 16 bytes times its square.
        seed: chooses the sample.
    """
    max_rows, seed = whole_number("max_rows", max_rows), whole_number("seed", seed, least=0)
    ridge = None if ridge is None else positive_number("ridge", ridge)
    problem = _problem(X, rule, features, sigma=sigma, gamma=gamma, kernel=kernel, nu=nu)
    sample = draw_sample(problem.rows, max_rows, seed)
    numbers = sample.row_numbers
    given = None if problem.given is None else gather_rows(problem.given.array, numbers)
    batch = problem.comparison.batch(numbers, sample.block, given)
    ridge = ridge or _RIDGE_PER_ROW * len(batch)
    exact, difference = _kernel_and_difference(problem.comparison, batch)
    return SpectralDeviation(_whitened_norm(exact, difference, ridge), ridge, len(batch))


@np.errstate(over="ignore", invalid="ignore")
def _kernel_and_difference(
    comparison: KernelPair, batch: RowBatch
) -> tuple[np.ndarray, np.ndarray]:
    """Return K and K̂ − K."""
    points = comparison.points(batch.block, centre_of(batch.block))
    kernel = np.empty((len(batch), len(batch)))
    for rows in slices(len(batch), TILE_ROWS):
        kernel_tile(comparison.kernel, points[rows], points, out=kernel[rows])
    np.fill_diagonal(kernel, 1.0)
    features = comparison.features(batch)
    difference = comparison.signed(features) @ features.T
    difference -= kernel
    check_no_overflow(np.vdot(difference, difference))
    return kernel, difference


def _whitened_norm(kernel: np.ndarray, difference: np.ndarray, ridge: float) -> float:
    """Return ‖L⁻¹ · difference · L⁻ᵀ‖₂ with L Lᵀ = kernel + ridge · I, overwriting the kernel."""
    from scipy import linalg
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    size = len(kernel)
    kernel.flat[:: size + 1] += ridge
    try:
        # The transpose is the same matrix in LAPACK's order, which saves a copy.
        factor = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise SrffError(
            f"ridge={ridge:g} is lost in the rounding of K; use at least {1e-12 * size:.0e}"
        ) from None

    def solve(values: np.ndarray, trans: str = "N") -> np.ndarray:
        return linalg.solve_triangular(factor, values, trans, lower=True, check_finite=False)

    if size > _DIRECT_ROWS:
        whitened = LinearOperator(
            kernel.shape, lambda vector: solve(difference @ solve(vector, "T")), dtype=np.float64
        )
        start = np.random.default_rng(0).standard_normal(size)
        options = {"v0": start, "tol": _LANCZOS_TOLERANCE, "maxiter": _LANCZOS_RESTARTS}
        try:
            return float(abs(eigsh(whitened, k=1, return_eigenvectors=False, **options)[0]))
        except ArpackError:  # the largest eigenvalues crowd together, or all are zero
            pass
    return float(abs(linalg.eigvalsh(solve(solve(difference).T), overwrite_a=True)).max())


def _problem(
    X: Any, rule: Rule | None, features: Any, *, sigma: Any, gamma: Any, kernel: Any, nu: Any
) -> ErrorProblem:
    """Check the arguments that both measures take, and return what is to be compared."""
    has_bandwidth = sigma is not None or gamma is not None
    if rule is not None:
        check_rule(rule)
        if has_bandwidth:
            raise SrffError("the rule already sets the bandwidth; give a rule, or sigma or gamma")
        if kernel is not None or nu is not None:
            raise SrffError("the rule already sets the kernel; give a rule, or kernel and nu")
        formula = named_kernel(rule)
    elif features is None:
        raise SrffError("there is nothing to measure; give a rule, or features with their sigma")
    elif not has_bandwidth:
        raise SrffError("the kernel that the features stand for is unknown; give sigma or gamma")
    else:
        formula = find_kernel("gaussian" if kernel is None else kernel, nu)

    rows = as_rows(X) if rule is None else rows_for(X, rule)
    given = None if features is None else _given_features(features, rows)
    if rule is None:
        assert given is not None
        factors = np.full(rows.n_columns, 1 / bandwidth(sigma, gamma, formula))
        n_features, signs = given.n_columns, None
    else:
        factors = 1 / (rule.sigma * rule.scale)
        n_features = rule.n_features if given is None else given.n_columns
        signs = rule.signs if n_features == rule.n_features and rule.signs.min() < 0 else None
    rows.check_values_in_memory(rows.columns)
    featurizing_rule = rule if given is None else None
    mismatches = {} if rule is None else mismatches_of(rule)
    kernels = KernelPair(
        kernel=formula,
        factors=factors,
        n_features=n_features,
        rule=featurizing_rule,
        signs=signs,
        columns=rows.columns,
        mismatches=mismatches,
    )
    return ErrorProblem(kernels, rows, given)


def _given_features(features: Any, rows: Rows) -> Rows:
    """Return the features as rows, after checking that they pair with those of the input."""
    with prefixed("in the features"):
        given = as_rows(features)
        given.check_values_in_memory()
    if given.n_rows != rows.n_rows:
        raise SrffError(
            f"the features have {given.n_rows:,} rows, but the input has {rows.n_rows:,}; "
            "pass the rows that the features were made from"
        )
    frames = [source.table and source.table.frame for source in (rows, given)]
    check_paired(rows.array, given.array, "the features", frames)
    return given
