"""The one way in: the rule that a request asks for, from a sample of the rows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.compute.threads import one_blas_thread
from srff_dask.execution.shares import share_meter
from srff_dask.fitting.request import FitRequest
from srff_dask.fitting.sample import Sample
from srff_dask.fitting.tuning.compact import compacted, narrowed, uncentred, wide_width
from srff_dask.fitting.tuning.doubts import doubt_about
from srff_dask.fitting.tuning.effort import Budget, budget_for
from srff_dask.fitting.tuning.selection import Selector
from srff_dask.fitting.tuning.starts import Candidate
from srff_dask.fitting.tuning.width import narrowest
from srff_dask.names import METHODS
from srff_dask.quadrature.hadamard import HadamardNodes

# A search tunes about six widths, each with this share of the effort.
_SEARCH_SHARE = 0.3
# The wide rule behind a compact one need not be as exact, and gets this share.
_COMPACT_SHARE = 0.4
# A compact rule can be cut to any narrower width, so a search needs few fits.
_COMPACT_WIDTHS = 64, 256
# Less work than this is over before a progress bar could be read.
_LEAST_WORK_SHOWN = 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    """The parts of a `Rule` for the kernel of bandwidth 1, and its error on rows held out.

    `doubt` is a warning for whoever relies on that error.
    """

    nodes: np.ndarray | HadamardNodes
    weights: np.ndarray
    method: str
    error: float
    projection: np.ndarray | None
    doubt: str | None


def choose_rule(
    request: FitRequest,
    sample: Sample,
    lengths: np.ndarray,
    population: int,
    width: int,
    progress: bool | None,
) -> Choice:
    """A rule for the rows divided by `lengths`, which stand for an input of `population` rows.

    `width` is its number of columns, or the most that the search for a target may try.
    """
    effort = "none" if request.method in METHODS else request.effort
    budget, target = budget_for(effort, population, len(lengths)), request.target_error
    with one_blas_thread():
        selector = Selector(request, sample, lengths, population)
        if target is None:
            best = _fit_width(selector, width, budget, progress)
        elif request.method == "pca":
            best = _search_compact(selector, target, width, budget, progress)
        else:
            best = _search(selector, target, width, budget, progress)
        projection = uncentred(best, selector.centre)
    doubt = doubt_about(best, selector, width)
    return Choice(best.stored_nodes, best.weights, best.method, best.found.error, projection, doubt)


def _fit_width(selector: Selector, width: int, budget: Budget, progress: bool | None) -> Candidate:
    shown = progress if budget.work >= _LEAST_WORK_SHOWN else False
    with share_meter(shown, f"Tuning {width:,} columns") as advance:
        if selector.request.method != "pca":
            return selector.best(width // 2, budget.for_nodes(width // 2), advance)
        n_nodes, part = wide_width(width) // 2, budget.share(_COMPACT_SHARE)
        wide = selector.best(n_nodes, part, lambda share: advance(share / 2))
        rows = selector.kept_points, selector.unseen
        return compacted(wide, width, selector.kernel, *rows, selector.rng(width, 1))


def _search(
    selector: Selector, target: float, widest: int, budget: Budget, progress: bool | None
) -> Candidate:
    def fit(width: int) -> tuple[Candidate, float]:
        share = 1.0 if width == widest else _SEARCH_SHARE
        rule = _fit_width(selector, width, replace(budget, work=budget.work * share), progress)
        return rule, rule.found.bound

    return narrowest(fit, target, selector.request.recipe, selector.dim, widest)


def _search_compact(
    selector: Selector, target: float, widest: int, budget: Budget, progress: bool | None
) -> Candidate:
    for width in (*(width for width in _COMPACT_WIDTHS if width < widest), widest):
        rule = _fit_width(selector, width, budget, progress)
        if rule.found.bound <= target:
            return narrowed(rule, target, selector.unseen)
    return rule
