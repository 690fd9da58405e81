"""`fit_rule` tunes a rule to a sample of the rows, or learns one from a target."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.encoding import rows_and_sample
from srff_dask.dataset.rows import Rows, as_rows
from srff_dask.dataset.sample import Sample, draw_sample
from srff_dask.errors import SrffError, SrffWarning, tell
from srff_dask.execution.progress import share_meter
from srff_dask.io.blocks import Block, check_finite
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.novelty import profile_of
from srff_dask.rules.request import FitRequest, checked_length_scale
from srff_dask.rules.rule import Rule, vocabularies_in, with_encoding
from srff_dask.rules.scales import fit_scales
from srff_dask.rules.tuning.selection import choose_rule

# More rows add nothing measurable.
_SAMPLE_ROWS = 16384
# To bound the memory, a wide dense input gets only as many rows as hold this many values.
_SAMPLE_VALUES = 2**23
_FEWEST_SAMPLE_ROWS = 1024


class _DefaultMedian(str):
    """This type tells the default "median" from one that the caller gave beside gamma."""


DEFAULT_SIGMA = _DefaultMedian("median")


def fit_rows(
    rows: Rows,
    request: FitRequest,
    length_scale: Any,
    progress: bool | None,
    sample: Sample | None = None,
) -> tuple[Rule, str | None]:
    """Return a rule for the rows, and any warning for whoever relies on its `validation_error`.

    A `sample` that was drawn with seed 0 spares a read of the input, if it is the one needed.
    """
    if not rows.n_rows:
        raise SrffError("the input has no rows to fit a rule to; use make_rule, which needs none")
    length_scale = checked_length_scale(length_scale, rows.n_columns, request.standardize)
    request.width(rows.n_columns)  # This refuses a bad width before any row is read.
    if sample is None or request.seed or len(sample.row_numbers) != sample_size(rows):
        sample = draw_sample(rows, sample_size(rows), request.seed)
    check_finite(sample.block, sample.row_numbers, rows.columns)
    with one_blas_thread():
        sigma, scale = fit_scales(request, length_scale, rows, sample)
    rule, warning = choose_rule(
        request,
        sample,
        sigma,
        scale,
        rows.n_rows,
        progress=progress,
        vocabularies=vocabularies_in(rows.encoding),
    )
    rule = replace(rule, _profile=profile_of(rows.encoding, sample.block))
    return with_encoding(rule, rows.encoding), warning


def encoded_as(block: Block, rows: Rows) -> Rows:
    """Wrap a block that is already encoded as `rows` are, so that it can be fitted or measured.

    It keeps their encoding only if that has hashed categories, which a rule must be able to find.
    """
    plain = as_rows(block)
    return replace(plain, encoding=rows.encoding) if vocabularies_in(rows.encoding) else plain


def sample_size(rows: Rows) -> int:
    if rows.is_sparse:
        return _SAMPLE_ROWS // 2
    return max(_FEWEST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_VALUES // rows.n_columns))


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
    missing: str | None = None,
    categorical: Any = None,
    y: Any = None,
    learn: str = "auto",
    task: str | None = None,
    sample_weight: Any = None,
    prepare: bool = False,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
) -> Rule:
    """Return a rule for a kernel of (x − y) / (σ · scale), fitted to a sample of the rows of X.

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
            out. From 256 columns on it prefers a fast, structured rule, and "dense" does not.
            "pca" keeps the `n_features` principal directions of a wider tuned rule, 128 by
            default. A method of `make_rule` is not tuned: only its number of shells is chosen.
        target_error: search for a narrow rule with at most this relative Frobenius error on
            unseen rows. If `max_features` columns do not reach it, warn and return the widest.
        radial_nodes: the number of shells, of the named method or of the start of the tuning.
        effort: "none", "quick", "normal" or "thorough": how many steps the tuning takes.
        progress: show it on standard error; by default only on a terminal.
        kernel, nu: as for `make_rule`. The Laplacian's median is that of the L1 distance.
        missing: "mean" imputes each column's mean. By default missing values are refused.
        categorical: "auto" for the text and category columns, or a list of columns. Each is
            one-hot encoded. The rule remembers the means and the categories.
        y: a target, or the name of its column. The table is then prepared, and curves and nodes
            are learned to predict it, so the options that would set them are refused.
        learn, task, sample_weight: with `y`, as for `fit_model`.
        prepare: take a table as it is. Missing values are imputed and marked, text and dates are
            encoded, numbers are scaled, and ids are left out. `print(rule)` says what was done.
        types: by column, "number", "category", "text", "time", "duration", "excel", "unix", or a
            format of times such as "%d/%m/%Y". What is stated is not guessed.
        na_values: the values that stand for a missing one, as a list or a list for each column.
        timezone: the zone, such as "Europe/Rome", whose clock the cycles of times follow.

    >>> import numpy as np
    >>> rule = fit_rule(np.random.default_rng(0).normal(size=(500, 3)), 64)
    >>> rule.method, rule.validation_error < 0.01
    ('tuned', True)
    """
    is_sigma_given = sigma is not None and sigma is not DEFAULT_SIGMA
    if not is_sigma_given:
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
        missing=missing,
        categorical=categorical,
        prepare=prepare,
    )
    stated = Stated(types, na_values, timezone)
    if y is not None:
        _refuse(
            "cannot be given with a target, from which the rule is learned",
            sigma=is_sigma_given,
            gamma=gamma is not None,
            length_scale=length_scale is not None,
            method=method != "auto",
            target_error=target_error is not None,
            radial_nodes=radial_nodes is not None,
        )
        return _learned_rule(X, y, sample_weight, task, learn, request, stated, progress)
    _refuse(
        "can be given only with a target y",
        learn=learn != "auto",
        task=task is not None,
        sample_weight=sample_weight is not None,
    )
    rows, sample = rows_and_sample(X, missing, request.categorical, request.prepare, stated)
    rule, warning = fit_rows(rows, request, length_scale, progress, sample)
    if warning:
        warnings.warn(warning, SrffWarning, stacklevel=2)
    return replace(rule, settings={**rule.settings, **stated.settings})


def _refuse(reason: str, **is_given: bool) -> None:
    if names := [name for name, given in is_given.items() if given]:
        them = "them" if len(names) > 1 else "it"
        raise SrffError(f"{' and '.join(names)} {reason}; leave {them} out")


def _learned_rule(
    X: Any,
    y: Any,
    sample_weight: Any,
    task: str | None,
    learn: str,
    request: FitRequest,
    stated: Stated,
    progress: bool | None,
) -> Rule:
    """Return the rule that is learned from the target y, with the request's settings."""
    # These are imported here, so that a rule without a target starts sooner.
    from srff_dask.rules.learning.learn import learn as learn_rule
    from srff_dask.rules.learning.sampling import LearningProblem, draw
    from srff_dask.rules.learning.settings import LearningRequest

    width = request.n_features or min(LearningRequest.n_features, request.max_features // 2 * 2)
    learning = LearningRequest(
        width,
        learn=learn,
        effort=request.effort,
        seed=request.seed,
        kernel=request.kernel,
        nu=request.nu,
    )
    if width > request.max_features:
        raise SrffError(
            f"n_features is {width}, over max_features={request.max_features}; give one"
        )
    if request.standardize:
        tell("standardize has no effect with a target, since each column's scale is then learned")
    problem = LearningProblem(
        X,
        y,
        sample_weight=sample_weight,
        task=task,
        missing=request.missing or "mean",
        categorical="auto" if request.categorical is None else request.categorical,
        stated=stated,
    )
    sample = draw(problem, learning)
    with one_blas_thread(), share_meter(progress, "Learning") as advance:
        rule = learn_rule(sample, learning, advance).finish().linear.rule
    # The same command must be able to resume its store, so all of its options are kept.
    about = {
        "sigma": None,
        "task": sample.likelihood.task,
        "target": y if isinstance(y, str) else None,
    }
    return replace(rule, settings={**request.settings, **stated.settings, **about, **rule.settings})
