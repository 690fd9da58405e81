"""`fit_rule`: a rule made for the data at hand."""

import warnings
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.blocks import check_finite
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError, SrffWarning
from srff_dask.execution.progress import progress_meter
from srff_dask.fitting.request import FitRequest, checked_length_scale
from srff_dask.fitting.sample import draw_sample
from srff_dask.fitting.scales import fit_scales
from srff_dask.fitting.tuning.effort import Budget, budget_for
from srff_dask.fitting.tuning.probe import Measurement
from srff_dask.fitting.tuning.selection import Selector
from srff_dask.fitting.tuning.starts import Candidate
from srff_dask.fitting.tuning.width import narrowest
from srff_dask.inputs.containers.arrays import as_rows
from srff_dask.inputs.rows import Rows
from srff_dask.rule import Rule

# More rows add nothing measurable. A wide dense input gets fewer, to bound the memory.
_SAMPLE_ROWS = 16384
_SAMPLE_VALUES = 2**23
_FEWEST_SAMPLE_ROWS = 1024
# A search tunes about six widths, each with this share of the effort.
_SEARCH_SHARE = 0.3
# Less work than this is over before a progress bar could be read.
_LEAST_WORK_SHOWN = 1.0


class _Unset(str):
    """A default of "median" that can be told from one that the caller gave beside gamma."""


DEFAULT_SIGMA = _Unset("median")


def fit_rule(
    X: Any,
    n_features: int | None = None,
    sigma: float | str | None = DEFAULT_SIGMA,
    standardize: bool = False,
    method: str = "auto",
    seed: int = 0,
    *,
    gamma: float | str | None = None,
    length_scale: Any = None,
    target_error: float | None = None,
    max_features: int = 16384,
    radial_nodes: int | None = None,
    effort: str = "normal",
    progress: bool | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> Rule:
    """A rule for a kernel of (x − y) / (σ · scale), fitted to a sample of the rows of X.

    Equal rows and arguments give equal rules, whatever the chunking or the scheduler. Other rows
    give another rule, so pass this one on to featurize them into the same space.

    Args:
        X: shape (n, d); any array or frame that `featurize` takes.
        n_features: the number of output columns; 1,024 unless `target_error` is given.
        sigma: the bandwidth, or "median" for the median distance between scaled rows that
            differ. Or give `gamma` = 1 / 2σ², or "scale" for 1 / (d · variance of X).
        standardize: divide each column by its standard deviation. Or give `length_scale`, one
            divisor for each column.
        method: "auto" tunes the nodes and weights, and keeps whichever rule is best on rows held
            out. A method of `make_rule` is not tuned: only its number of shells is chosen.
        target_error: search for a narrow rule with at most this relative Frobenius error on
            unseen rows. If `max_features` columns do not reach it, warn and return the widest.
        radial_nodes: the number of shells, of the named method or of the start of the tuning.
        effort: "none", "quick", "normal" or "thorough": how many steps the tuning takes.
        progress: show it on standard error; by default only on a terminal.
        kernel, nu: as for `make_rule`. The Laplacian's median is that of the L1 distance.

    >>> import numpy as np
    >>> rule = fit_rule(np.random.default_rng(0).normal(size=(500, 3)), 64)
    >>> rule.method, rule.validation_error < 0.01
    ('tuned', True)
    """
    if sigma is None or sigma is DEFAULT_SIGMA:
        sigma = "median" if gamma is None else None
    request = FitRequest(
        n_features=n_features,
        sigma=sigma,
        gamma=gamma,
        standardize=standardize,
        method=method,
        seed=seed,
        target_error=target_error,
        max_features=max_features,
        radial_nodes=radial_nodes,
        effort=effort,
        kernel=kernel,
        nu=nu,
    )
    rows = as_rows(X)
    if not rows.n_rows:
        raise SrffError("the input has no rows to fit a rule to; use make_rule, which needs none")
    length_scale = checked_length_scale(length_scale, rows.n_columns, request.standardize)
    width = request.width(rows.n_columns)
    sample = draw_sample(rows, _sample_size(rows), request.seed)
    check_finite(sample.block, sample.row_numbers, rows.columns)
    budget = budget_for(request.effort if request.method == "auto" else "none", rows.n_rows)
    with one_blas_thread():
        sigma, scale = fit_scales(request, length_scale, rows, sample)
        selector = Selector(request, sample, sigma * scale, rows.n_rows)
        if request.target_error is None:
            best, found = _fit_width(selector, width, budget, progress)
        else:
            best, found = _search(selector, request, width, budget, progress)
    parts = best.stored_nodes, best.weights, sigma, scale, best.method
    return Rule(*parts, request.settings, rows.columns, found.error, request.kernel, request.nu)


def _sample_size(rows: Rows) -> int:
    if rows.is_sparse:
        return _SAMPLE_ROWS // 2
    return max(_FEWEST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_VALUES // rows.n_columns))


def _fit_width(
    selector: Selector, width: int, budget: Budget, progress: bool | None
) -> tuple[Candidate, Measurement]:
    shown = progress if budget.work >= _LEAST_WORK_SHOWN else False
    with progress_meter(shown, f"Tuning {width:,} columns", 100, "shares") as advance:
        left = 100.0

        def advance_share(share: float) -> None:
            nonlocal left
            # Half a part is kept for the end, so that the meter ends once, and exactly.
            parts = min(int(share * 100 * 2**20) / 2**20, left - 0.5)
            left -= parts
            advance(parts)

        result = selector.best(width // 2, budget, advance_share)
        advance(left)
    return result


def _search(
    selector: Selector, request: FitRequest, widest: int, budget: Budget, progress: bool | None
) -> tuple[Candidate, Measurement]:
    target = request.target_error
    assert target is not None

    def fit(width: int) -> tuple[tuple[Candidate, Measurement], float]:
        share = 1.0 if width == widest else _SEARCH_SHARE
        result = _fit_width(
            selector, width, Budget(budget.work * share, budget.most_steps), progress
        )
        return result, result[1].bound

    best, found = narrowest(fit, target, request.recipe, selector.dim, widest)
    if found.bound > target:
        warnings.warn(
            f"target_error {target:.2g} is not met: the widest rule allowed, of {widest:,} "
            f"columns, reached {found.error:.2g} on rows held out, and may reach "
            f"{found.bound:.2g} on others; raise effort or max_features, or set n_features",
            SrffWarning,
            stacklevel=3,
        )
    return best, found
