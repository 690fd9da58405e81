"""The Frobenius error of a rule's kernel, or of anyone's features."""

import warnings
from typing import Any

from srff_dask.errors import SrffError, SrffWarning, positive_number, whole_number
from srff_dask.execution.running import parallelism
from srff_dask.rules.accuracy.exact import count_pairs, exact_error
from srff_dask.rules.accuracy.problem import ErrorProblem, KernelError, make_problem, values_per_row
from srff_dask.rules.accuracy.sampled import SamplingCost, sampled_error
from srff_dask.rules.rule import Rule

# An exponential and the sums of one pair take as long as this many operations of a matrix product.
_OPERATIONS_PER_PAIR = 150
# A core of the last ten years, in float64.
_OPERATIONS_PER_SECOND = 4e10
_LONG_RUN_SECONDS = 3600
# Sampling stops once pairs, features or reading have taken about half a minute of one core.
_SAMPLING_OPERATIONS = 1.2e12
_SAMPLING_BYTES = 16 * 2**30
# Drawing a row and finding it again take as long as this many operations.
_OPERATIONS_PER_ROW = 4e4
# Fewer pairs than this say nothing about their own spread.
_FEWEST_PAIRS = 4096


def kernel_error(
    X: Any,
    rule: Rule | None = None,
    *,
    features: Any = None,
    sigma: float | None = None,
    gamma: float | None = None,
    rtol: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    max_pairs: int | None = None,
    kernel: str | None = None,
    nu: float | None = None,
) -> KernelError:
    """‖K − K̂‖_F, with K the kernel of X's rows and K̂ = Z · diag(signs) · Zᵀ.

    Args:
        X: shape (n, d).
        rule: gives the kernel, and Z unless `features` does.
        features: Z, of shape (n, any width). It takes the rule's signs if it has the rule's width.
        sigma, gamma: the kernel's bandwidth, for `features` without a rule.
        rtol: sample pairs until the 95% interval lies within this fraction of the relative
            error. By default every pair is evaluated.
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
    if rtol is not None and (rtol := positive_number("rtol", rtol)) >= 1:
        raise SrffError(f"rtol is a fraction below 1, such as 0.02 for 2%; got {rtol:g}")
    if max_pairs is not None:
        max_pairs = whole_number("max_pairs", max_pairs, least=_FEWEST_PAIRS)
        if rtol is None:
            raise SrffError("max_pairs limits a sample; give rtol too, or leave it out")
    problem = make_problem(X, rule, features, sigma, gamma, kernel, nu)
    pair_cost = _pair_operations(values_per_row(problem.rows), problem.comparison.n_features)
    if rtol is None:
        _warn_if_long(problem, count_pairs(problem.n_rows) * pair_cost)
        return exact_error(problem, progress)

    error = sampled_error(problem, rtol, seed, _budget(problem, pair_cost, max_pairs), progress)
    if error.interval and not error.converged:
        warnings.warn(
            f"sampling reached its budget before rtol={rtol:g}: after {error.n_pairs:,} pairs, the "
            f"relative error lies between {error.interval[0]:.3g} and {error.interval[1]:.3g}; "
            "accept that interval, or raise rtol or max_pairs",
            SrffWarning,
            stacklevel=2,
        )
    return error


def exact_operations(n_rows: int, dim: int, n_features: int) -> float:
    """The floating-point operations of an exact run. A core does some 4e10 of them a second."""
    return count_pairs(n_rows) * _pair_operations(dim, n_features)


def _pair_operations(dim: float, n_features: int) -> float:
    return 2.0 * (dim + n_features) + _OPERATIONS_PER_PAIR


def _budget(problem: ErrorProblem, pair_cost: float, max_pairs: int | None) -> SamplingCost:
    usual_pairs = max(_SAMPLING_OPERATIONS // pair_cost, _FEWEST_PAIRS)
    pairs = max_pairs or usual_pairs
    transform = 0.0
    if rule := problem.comparison.rule:
        transform = 2 * values_per_row(problem.rows) * rule.weights.size
        transform += 0 if rule.projection is None else 2 * rule.projection.size
    rows = _SAMPLING_OPERATIONS / (_OPERATIONS_PER_ROW + transform)
    stretch = max(pairs / usual_pairs, 1)
    return SamplingCost(pairs, stretch * rows, stretch * _SAMPLING_BYTES)


def _warn_if_long(problem: ErrorProblem, operations: float) -> None:
    seconds = operations / (_OPERATIONS_PER_SECOND * parallelism())
    if seconds > _LONG_RUN_SECONDS:
        warnings.warn(
            f"the exact error over all pairs of {problem.n_rows:,} rows will take roughly "
            f"{seconds / 3600:,.1f} hours; with rtol=0.02, a sample gives it to 2% in seconds",
            SrffWarning,
            stacklevel=3,
        )
