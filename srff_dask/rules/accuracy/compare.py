"""This module measures the error of several methods and widths on a sample of the user's rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any

import numpy as np

from srff_dask.dataset.encoding import encoded_rows
from srff_dask.dataset.sample import draw_sample, hold_out
from srff_dask.errors import (
    COMPARED_METHODS,
    EFFORTS,
    MOST_FEATURES,
    SrffError,
    one_of,
    whole_number,
)
from srff_dask.execution.progress import progress_meter
from srff_dask.io.blocks import check_finite
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.accuracy.error import kernel_error
from srff_dask.rules.fit import DEFAULT_SIGMA, encoded_as, fit_rows
from srff_dask.rules.request import FitRequest, check_compact_width
from srff_dask.theory.kernels import Kernel, find_kernel

# Rules are fitted on about as many rows as `fit_rule` draws, and measured on half a million pairs.
_FIT_ROWS = 8192
_TEST_ROWS = 1024
# A third of the rows are held out to measure on, and that must give at least one pair.
_FEWEST_ROWS = 6
# A method that needs whole bases may round a width up to this, or to twice what was asked. On a
# very wide input, more would take hours.
_WIDEST_UNASKED = 8192


@dataclass(frozen=True)
class MethodError:
    """This holds the relative Frobenius error of one method at one width, over the seeds.

    `n_features` is the width that was really used. `std` is None for a single seed.
    """

    method: str
    n_features: int
    mean: float
    std: float | None


@dataclass(frozen=True)
class Comparison:
    """A `Comparison` holds what `compare` measured.

    Attributes:
        sigma: the bandwidth that all the rules share.
        n_fit_rows: the rows that the rules were fitted on.
        n_test_rows: the other rows, on which they were measured.
        seeds: the number of rules behind each mean.
        errors: by method, in the order given, then by rising width.
        kernel, nu: the kernel that all the rules share.
    """

    sigma: float
    n_fit_rows: int
    n_test_rows: int
    seeds: int
    errors: tuple[MethodError, ...]
    kernel: str = "gaussian"
    nu: float | None = None


def compare(
    X: Any,
    *,
    methods: str | Iterable[str] | None = None,
    widths: int | Iterable[int] = (64, 256, 1024),
    sigma: float | str | None = DEFAULT_SIGMA,
    gamma: float | str | None = None,
    standardize: bool = False,
    seeds: int = 3,
    seed: int = 0,
    effort: str = "quick",
    progress: bool | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
    missing: str | None = None,
    categorical: Any = None,
    prepare: bool = False,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
) -> Comparison:
    """Return ‖K − K̂‖_F / ‖K‖_F for each method and width, on a bounded sample of the rows of X.

    Every rule comes from `fit_rule`, so the paper's methods get their best number of shells.
    It is measured on up to 1,024 rows that had no say in its nodes or weights.

    Args:
        X: a table in memory, or a path.
        methods: those of `make_rule`, "pca", and "tuned" for `fit_rule`'s method="auto". By
            default tuned, the kernel's default method, orf if the kernel has it, and rff.
        widths: numbers of output columns. A method that cannot fill one uses the nearest it can.
        sigma, gamma, standardize, kernel, nu, missing, categorical, prepare: as for `fit_rule`,
            which finds the same bandwidth from this seed.
        types, na_values, timezone: as for `fit_rule`.
        seeds: how many rules to make for each method and width.
        seed: chooses the sample, and is the first of the rules' seeds.
        effort: how hard to tune, as for `fit_rule`, whose own default works harder.
        progress: whether to show progress; by default, on a terminal.

    >>> X = np.random.default_rng(0).standard_normal((300, 4))
    >>> ours, baseline = compare(X, methods=["sr-omc", "rff"], widths=128).errors
    >>> ours.mean < baseline.mean
    True
    """
    formula = find_kernel(kernel, nu)
    if methods is not None:
        methods = [one_of("method", name, COMPARED_METHODS) for name in _listed("methods", methods)]
    widths = [whole_number("every width", n, 2, MOST_FEATURES) for n in _listed("widths", widths)]
    seeds, effort = whole_number("seeds", seeds), one_of("effort", effort, EFFORTS)
    rows = encoded_rows(X, missing, categorical, prepare, Stated(types, na_values, timezone))
    if rows.n_rows < _FEWEST_ROWS:
        raise SrffError(
            f"compare fits on some rows and measures on others, so it needs at least "
            f"{_FEWEST_ROWS}; the input has {rows.n_rows}"
        )
    cases = dict.fromkeys(
        (method, _nearest_width(formula, method, rows.n_columns, width))
        for method in methods or _usual_methods(formula, rows.n_columns)
        for width in sorted(widths)
    )
    if sigma is None or sigma is DEFAULT_SIGMA:
        sigma = "median" if gamma is None else None
    # The cheapest rule there is gives the bandwidth and the length scales that all others share.
    cheapest = FitRequest(
        n_features=2,
        sigma=sigma,
        gamma=gamma,
        standardize=standardize,
        method="rff",
        seed=seed,
        effort=effort,
        kernel=kernel,
        nu=nu,
    )
    scaled = fit_rows(rows, cheapest, length_scale=None, progress=False)[0]
    shared = replace(cheapest, sigma=scaled.sigma, gamma=None, standardize=False)
    sample = draw_sample(rows, _FIT_ROWS + _TEST_ROWS, seed)
    check_finite(sample.block, sample.row_numbers, rows.columns)
    n_test_rows = min(_TEST_ROWS, len(sample.row_numbers) // 3)
    kept, held = hold_out(sample, n_test_rows, np.random.default_rng(seed))
    fitting_rows, test_rows = (encoded_as(sample.block[at], rows) for at in (np.sort(kept), held))

    def measure(method: str, width: int, rule_seed: int) -> float:
        name = "auto" if method == "tuned" else method
        request = replace(shared, n_features=width, method=name, seed=rule_seed)
        rule = fit_rows(fitting_rows, request, scaled.scale, progress=False)[0]
        return kernel_error(test_rows, rule, progress=False).relative

    errors = []
    with progress_meter(progress, "compare", len(cases) * seeds, "rules") as advance:
        for method, width in cases:
            values = []
            for rule_seed in range(seed, seed + seeds):
                values.append(measure(method, width, rule_seed))
                advance(1)
            spread = stdev(values) if seeds > 1 else None
            errors.append(MethodError(method, width, fmean(values), spread))
    return Comparison(
        sigma=scaled.sigma,
        n_fit_rows=len(kept),
        n_test_rows=len(held),
        seeds=seeds,
        errors=tuple(errors),
        kernel=formula.name,
        nu=formula.nu,
    )


def _listed(name: str, given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise SrffError(f"{name} is empty; give at least one, or leave it out")
    return values


def _usual_methods(kernel: Kernel, dim: int) -> list[str]:
    baselines = [name for name in ("orf", "rff") if name in kernel.methods]
    return ["tuned", kernel.default_method(dim), *baselines]


def _nearest_width(kernel: Kernel, method: str, dim: int, asked: int) -> int:
    """Return the number of columns nearest to `asked` that the method can fill."""
    if method == "pca":
        check_compact_width(asked)
        return asked
    recipe = kernel.method(None if method == "tuned" else method)
    width = recipe.nearest_width(dim, asked)
    if width > max(2 * asked, _WIDEST_UNASKED):
        raise SrffError(
            f"{method} needs at least {width:,} columns in {dim:,} dimensions; "
            "ask for such a width, or leave the method out"
        )
    recipe.check_width(dim, width)
    return width
