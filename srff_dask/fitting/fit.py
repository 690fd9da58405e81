"""`fit_rule`: a rule made for the data at hand."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.blocks import check_finite
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError, SrffWarning
from srff_dask.fitting.geometry import rescaled
from srff_dask.fitting.probe import Probe
from srff_dask.fitting.request import Request, checked_length_scale
from srff_dask.fitting.sample import draw_sample, hold_out
from srff_dask.fitting.scales import fit_scales
from srff_dask.fitting.starts import untuned_rules
from srff_dask.fitting.width import narrowest
from srff_dask.inputs.arrays import as_rows
from srff_dask.rule import Rule


class _Unset(str):
    """A default of "median" that can be told from one that the caller gave beside gamma."""


_DEFAULT_SIGMA = _Unset("median")


def fit_rule(
    X: Any,
    n_features: int | None = None,
    sigma: float | str | None = _DEFAULT_SIGMA,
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
) -> Rule:
    """A rule fitted to a sample of the rows of X."""
    if sigma is None or sigma is _DEFAULT_SIGMA:
        sigma = "median" if gamma is None else None
    request = Request(
        n_features, sigma, gamma, standardize, method, seed, target_error, max_features,
        radial_nodes, effort,
    )  # fmt: skip
    rows = as_rows(X)
    dim = rows.n_columns
    if not rows.n_rows:
        raise SrffError("the input has no rows to fit a rule to; use make_rule, which needs none")
    length_scale = checked_length_scale(length_scale, dim, request.standardize)
    width = request.width(dim) if request.target_error is None else 0
    sample = draw_sample(rows, 8192, request.seed)
    check_finite(sample.block, sample.row_numbers, rows.columns)
    with one_blas_thread():
        sigma, scale = fit_scales(request, length_scale, rows, sample)
        points = rescaled(sample.block, sigma * scale)
        kept = held = np.arange(points.shape[0])
        if len(kept) >= 32:
            kept, held = hold_out(sample, min(1024, len(kept) // 4), np.random.default_rng(seed))
        seen, unseen = Probe(points[kept[:256]], rows.n_rows), Probe(points[held], rows.n_rows)

        def fit(width: int) -> tuple[Rule, float]:
            best = untuned_rules(request, dim, width // 2, rows.is_sparse, seen)[0]
            found = unseen.measure(best.nodes, best.weights)
            parts = best.stored_nodes, best.weights, sigma, scale, best.method
            return Rule(*parts, asdict(request), rows.columns, found.error), found.bound

        if request.target_error is None:
            return fit(width)[0]
        rule, bound = narrowest(fit, request.target_error, request.recipe, dim, max_features)
    if bound > request.target_error:
        warnings.warn(f"target_error is not met: {rule}", SrffWarning, stacklevel=2)
    return rule
