"""`mmd`: whether, how far and where two inputs differ."""

import inspect
import math
import operator
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import BadRowError, SrffError, SrffWarning, whole_number
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.inputs.door import as_rows
from srff_dask.inputs.rows import Rows
from srff_dask.measuring.drift.columns import Bins, bins_for
from srff_dask.measuring.drift.exact import exact_mmd2
from srff_dask.measuring.drift.result import Drift, Marginals
from srff_dask.measuring.drift.shuffles import Shuffles
from srff_dask.measuring.drift.sides import about, pooled_sample, read_sides
from srff_dask.measuring.drift.sums import Contrast, Job, Sums, contrast, sum_rows
from srff_dask.measuring.problem import named_kernel
from srff_dask.rule import Rule, check_rule, feature_map, projected, with_encoding
from srff_dask.rule_fitting import fit_rule

# At the default width this brings MMD² within 1%, and takes about as long as 70,000 rows do.
_DEFAULT_EFFORT = "quick"
# Permutations × columns: each task's sums take 8 bytes for each.
_MOST_SUMS = 2**26
_CENTRE_ROWS = 256
# A permutation that ties with the observed statistic counts against it. In float32 a tie is off by
# up to this share of the statistic and its bias, and equal rows' features by the root of this much.
_TIE_SHARE, _TIE_FLOOR = 1e-5, 1e-18


def mmd(
    X: Any,
    Y: Any,
    rule: Rule | None = None,
    *,
    permutations: int = 999,
    seed: int = 0,
    biased: bool = False,
    exact: bool = False,
    missing: str | None = None,
    categorical: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Drift:
    """MMD² = E κ(x, x′) + E κ(y, y′) − 2 E κ(x, y), and a permutation test of whether it is zero.

    All permutations share one pass over the rows, in memory that does not grow with them. Equal
    rows and arguments give equal results, whatever the chunking or the scheduler.

    Args:
        X, Y: any inputs that `featurize` takes. Named columns are matched by name.
        rule: by default one is fitted to both inputs, pooled. The test is exact only if the rule
            never saw which input a row is in, so do not fit it to one of them alone.
        permutations: 0 skips the test.
        seed: for the permutations and the rule.
        biased: count each row's kernel with itself too, so that MMD² is never negative.
        exact: take `mmd2` from the true kernel, over all pairs of rows. The rest still comes
            from the features.
        missing, categorical: how gaps and text are read, as in `fit_rule`.
        progress: show it on standard error; by default only on a terminal.
        options: `fit_rule`'s keywords, such as sigma, kernel and standardize. Here effort is
            "quick" by default.

    >>> import numpy as np
    >>> X, Y = np.random.default_rng(0).normal(size=(2, 300, 3))
    >>> result = mmd(X, Y * [1, 2, 1])
    >>> result.p_value, next(iter(result.columns))
    (0.001, 1)
    """
    permutations = whole_number("permutations", permutations, least=0)
    seed = whole_number("seed", seed, least=0)
    for name, value in {"biased": biased, "exact": exact}.items():
        if not isinstance(value, bool | np.bool_):
            raise SrffError(f"{name} must be True or False; got {value!r}")
    _check_options(rule, options)
    if exact and rule is not None:
        named_kernel(rule)
    sides = read_sides(X, Y, rule, missing, categorical)
    sample, encoding = pooled_sample(sides, seed), sides[0].encoding
    if rule is None:
        rule = _fitted_rule(sides[0], sample, seed, progress, options)
    if permutations * rule.n_features > _MOST_SUMS:
        raise SrffError(
            f"{permutations:,} permutations of {rule.n_features:,} columns do not fit in a task; "
            f"ask for at most {_MOST_SUMS // rule.n_features:,}, or for a smaller n_features"
        )
    sizes, bins = (sides[0].n_rows, sides[1].n_rows), bins_for(sample)
    # Marking the smaller side leaves the larger one, not the smaller, to a subtraction.
    shuffles = Shuffles(sum(sizes), min(sizes), permutations, seed)
    x, y = _sum_sides(sides, rule, sample, shuffles, bins, progress)
    with one_blas_thread():
        observed = contrast(x.total, y.total, sizes, rule.signs)
        marked, ordered = x.marked + y.marked, (min(sizes), max(sizes))
        permuted = contrast(marked, x.total + y.total - marked, ordered, rule.signs).mmd2(biased)
        direction = (x.total / sizes[0] - y.total / sizes[1])[:-1] * rule.signs
        witness = projected(with_encoding(rule, encoding), direction[:, None])
    marginals = Marginals(encoding, bins, (x.tally, y.tally))
    return Drift(
        mmd2=exact_mmd2(sides, rule, biased, progress) if exact else float(observed.mmd2(biased)),
        p_value=_p_value(observed, permuted, biased) if permutations else None,
        size=_size(observed),
        n_rows=sizes,
        rule=rule,
        columns=marginals.scores(),
        permuted=permuted,
        _marginals=marginals,
        _witness=witness,
    )


def _check_options(rule: Rule | None, options: dict[str, Any]) -> None:
    known = inspect.signature(fit_rule).parameters.keys() - {"X", "y", "sample_weight"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"mmd() got an unexpected keyword argument {unknown[0]!r}")
    if rule is not None:
        check_rule(rule)
        if options:
            raise SrffError(f"the rule is given, so nothing is fitted; leave out {min(options)}")


def _fitted_rule(
    like: Rows, sample: Block, seed: int, progress: bool | None, options: dict[str, Any]
) -> Rule:
    options = {"effort": _DEFAULT_EFFORT, **options}
    rows = replace(as_rows(sample), columns=like.columns, encoding=like.encoding)
    with warnings.catch_warnings():
        # A few far rows can decide the rule's error, but hardly move a mean of features.
        warnings.filterwarnings("ignore", "the input has heavy tails", SrffWarning)
        return fit_rule(rows, seed=seed, progress=progress, **options)


def _sum_sides(
    sides: list[Rows],
    rule: Rule,
    sample: Block,
    shuffles: Shuffles,
    bins: Bins,
    progress: bool | None,
) -> list[Sums]:
    centre = np.zeros(rule.n_features)
    with one_blas_thread(), suppress(BadRowError):  # the pass names such a row by its own number
        centre = feature_map(rule)(sample[:_CENTRE_ROWS], np.dtype(np.float64)).mean(axis=0)
    sums = []
    with progress_meter(progress, "Comparing", shuffles.n_rows, "rows") as advance:
        for side, rows in enumerate(sides):
            job = Job(rule, centre, shuffles, bins, side * sides[0].n_rows)
            with about(side):
                arrays = [rows.array]
                sums.append(reduce_rows(sum_rows, operator.add, job, arrays, None, advance=advance))
    return sums


def _p_value(observed: Contrast, permuted: np.ndarray, biased: bool) -> float:
    slack = _TIE_SHARE * (abs(observed.squared_gap) + abs(observed.bias)) + _TIE_FLOOR
    as_large = int(np.count_nonzero(permuted >= observed.mmd2(biased) - slack))
    return (1 + as_large) / (1 + permuted.size)


def _size(observed: Contrast) -> float:
    """E ‖z(x) − z(y)‖² is MMD² and the two variances."""
    shift, spread = float(observed.mmd2(biased=False)), max(0.0, float(sum(observed.variances)))
    return math.sqrt(shift / (shift + spread)) if shift > _TIE_FLOOR else 0.0
