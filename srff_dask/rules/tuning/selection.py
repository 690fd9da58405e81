"""This module chooses a rule: the best of a width, or the narrowest for a target error.

Rules are judged on rows that tuning does not see.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.sample import Sample, hold_out
from srff_dask.errors import METHODS
from srff_dask.execution.progress import share_meter
from srff_dask.io.blocks import Block, is_sparse
from srff_dask.preprocessing.kinds.categories import Vocabulary
from srff_dask.rules.request import FitRequest
from srff_dask.rules.rule import Rule, mismatches_at
from srff_dask.rules.scales import rescaled
from srff_dask.rules.tuning.axes import MOST_FULL_DIM, Axes, LeadingAxes, principal_axes
from srff_dask.rules.tuning.categories import HashedColumns
from srff_dask.rules.tuning.compact import compacted, narrowed, uncentred, wide_width
from srff_dask.rules.tuning.descent import NEGLIGIBLE_ERROR, Budget, Task, budget_for
from srff_dask.rules.tuning.probe import Probe, extrapolated_tail, norms
from srff_dask.rules.tuning.stages import (
    on_correction,
    on_leading_axes,
    on_model,
    on_radii,
    on_rows,
)
from srff_dask.rules.tuning.starts import HADAMARD_DIM, Candidate, covering_rule, untuned_rules
from srff_dask.theory.kernels import Kernel
from srff_dask.theory.quadrature.hadamard import HadamardNodes
from srff_dask.theory.quadrature.methods import Method

# Fewer rows cannot be split, so nothing is tuned and all of them measure the error.
_FEWEST_ROWS_TO_TUNE = 32
_HELD_SHARE = 0.2
_MOST_HELD_ROWS = 1024
_PROBE_ROWS = 192
_PROBE_TAIL_ROWS, _HELD_TAIL_ROWS = 64, 128
# An untuned fit is over so soon that measuring it on all those rows would be most of it.
_FEWER_HELD_ROWS = 512
# These are numbers of input columns, and the factor by which dense nodes must cut the error at each
# to be preferred to Hadamard nodes. The wider the rows, the more time dense nodes cost.
_WORTH_A_DENSE_PRODUCT = (256, 512), (1.05, 1.2)
# The stages get these shares of the effort. Radii and weights alone settle fast.
_MODEL_SHARE, _RADIUS_SHARE, _CORRECTION_SHARE = 0.4, 0.1, 0.5

# Under heavy tails, the error is unreliable if the made-up tail rows raise it by this factor. The
# second applies with a `target_error`, which is a promise.
_TAIL_FACTOR, _TARGET_TAIL_FACTOR = 1.8, 1.3
# It is also unreliable if its standard error is more than this share of it.
_NOISE = 0.3
# With fewer rows held out, the error is that noisy under any tails.
_FEWEST_STEADY_ROWS = 100
# An error below this gets no warning, since float32 features round off more.
_UNNOTICEABLE_ERROR = 1e-6
# On an input of one column, a rule covers about this many σ of its span for each feature.
_SPAN_PER_COLUMN = 0.7
# A rule that is too narrow for the span gets a warning if its error is above this.
_UNCOVERED_ERROR = 0.1
# A rule with fewer features gets none, since it would err as much on any span.
_FEWEST_COVERING_COLUMNS = 32

_FIRST_WIDTH = 64
# The error of a random rule falls as width^−½, and no rule's falls more slowly.
_SLOWEST_DECAY = 0.5
# A search aims each next width at most this factor from one that it has tried.
_LARGEST_STRIDE = 4

# A search tunes about six widths, each with this share of the effort.
_SEARCH_SHARE = 0.3
# The wide rule behind a compact one need not be as exact, and gets this share.
_COMPACT_SHARE = 0.4
# A compact rule can be cut to any narrower width, so a search needs few fits.
_COMPACT_WIDTHS = 64, 256
# Less work than this is over before a progress bar could be read.
_LEAST_WORK_SHOWN = 1.0

Fit = TypeVar("Fit")


def choose_rule(
    request: FitRequest,
    sample: Sample,
    sigma: float,
    scale: np.ndarray,
    population: int,
    *,
    progress: bool | None = False,
    vocabularies: Mapping[int, Vocabulary] | None = None,
) -> tuple[Rule, str | None]:
    """Return a rule for the sample, and any warning for whoever relies on its `validation_error`.

    The sample stands for an input of `population` rows. `vocabularies` are its hashed columns, by
    the position of each hash.
    """
    effort = "none" if request.method in METHODS else request.effort
    budget, target = budget_for(effort, population, len(scale)), request.target_error
    width, lengths = request.width(len(scale)), sigma * scale
    with one_blas_thread():
        selector = _Selector(request, request.formula, sample, lengths, population, vocabularies)
        if target is None:
            best = _fit_width(selector, width, budget, progress)
        else:
            search = _search_compact if request.method == "pca" else _search
            best = search(selector, target, width, budget, progress)
        projection = uncentred(best, selector.centre)
    rule = Rule(
        best.stored_nodes,
        best.weights,
        sigma,
        scale,
        method=best.method,
        settings=request.settings,
        validation_error=best.found.error,
        kernel=request.kernel,
        nu=request.nu,
        projection=projection,
        _categories=best.categories,
    )
    return rule, _warning_about(best, selector, width)


class _Selector:
    """A `_Selector` splits the sample into rows to tune on and to judge by, and searches rules."""

    def __init__(
        self,
        request: FitRequest,
        kernel: Kernel,
        sample: Sample,
        lengths: np.ndarray,
        population: int,
        vocabularies: Mapping[int, Vocabulary] | None = None,
    ) -> None:
        self.request, self.kernel, self.dim = request, kernel, len(lengths)
        self._points, self._population = rescaled(sample.block, lengths), population
        # `rescaled` subtracts a centre from dense rows, which is recovered here, in units of σ.
        self.centre = np.zeros(self.dim)
        if not is_sparse(sample.block):
            nearest = np.argmin(norms(self._points))
            self.centre = sample.block[nearest] / lengths - self._points[nearest]
        # The span is the range of a lone column, in σ.
        self.span = float(self._points.max() - self._points.min()) if self.dim == 1 else None
        count = len(sample.row_numbers)
        self._kept = self._held = np.arange(count)
        self._may_tune = request.method not in METHODS and count >= _FEWEST_ROWS_TO_TUNE
        if count >= _FEWEST_ROWS_TO_TUNE:
            size = min(_MOST_HELD_ROWS, int(_HELD_SHARE * count))
            self._kept, self._held = hold_out(sample, size, self.rng(0))
        self._hashed: HashedColumns | None = None
        if vocabularies:
            mismatches = mismatches_at(vocabularies, lengths, kernel.power)
            rows = self._points[self._kept[:_MOST_HELD_ROWS]]
            hashed = self._hashed = HashedColumns.of(kernel, vocabularies, mismatches, rows)
            self._points[:, hashed.halves] = sample.block[:, hashed.halves]
            if (others := hashed.others).size:
                # The categories' nodes are dense, so a structured rule would save no time.
                dense = replace(
                    request, method=request.method if request.method in METHODS else "dense"
                )
                rest = replace(sample, block=sample.block[:, others])
                self._rest = _Selector(
                    dense, kernel.beyond(hashed.offset), rest, lengths[others], population
                )

    def best(self, n_nodes: int, budget: Budget, advance: Callable[[float], None]) -> Candidate:
        """Return the best rule of this many nodes that the budget finds."""
        if self._hashed:
            return self._with_categories(self._hashed, n_nodes, budget, advance)
        tunes = self._may_tune and budget.work > 0
        # The axes come first, before the nodes of a very wide input take up the memory.
        axes = self.axes if tunes else None
        first, *others = self._untuned(n_nodes)
        finalists = [
            replace(rule, found=self.unseen.measure(rule.nodes, rule.weights))
            for rule in (first, *filter(self._is_fast, others))
        ]
        if comb := self._may_tune and self.span and covering_rule(self.kernel, self.span, n_nodes):
            rival = Candidate("tuned", *comb, self.unseen.measure(*comb))
            finalists = [min(*finalists, rival, key=self._score)]
        if tunes and finalists[0].found.risk > NEGLIGIBLE_ERROR:
            task = Task(self.kernel, self.unseen, budget, self.rng(n_nodes), advance)
            fast = self._corrected(task, axes, finalists)
            left = 1 - _CORRECTION_SHARE if fast else 1
            finalists = [
                *fast,
                *self._tuned(replace(task, advance=lambda s: advance(s * left)), axes, finalists),
            ]
        return min(finalists, key=self._score)

    def _with_categories(
        self, hashed: HashedColumns, n_nodes: int, budget: Budget, advance: Callable[[float], None]
    ) -> Candidate:
        """Return the best rule for the other columns, followed by nodes for the hashed ones.

        The ordinary nodes come first, in a number that the method allows. They approximate only
        part of the kernel, so their weights are multiplied by that part's `factor`.
        """
        dim, n_ordinary, request = hashed.others.size, 1, self.request
        if dim:
            valid = request.recipe.nearest_widths(
                dim, 2 * hashed.n_ordinary(n_nodes, request.method in METHODS)
            )
            n_ordinary = min(valid[0] // 2, n_nodes)
        of_hashed = hashed.nodes_from(n_ordinary, n_nodes, self.rng(n_nodes, 3))
        method = request.method if request.method in METHODS else "tuned"
        nodes, weights = (
            np.zeros((n_nodes, self.dim)),
            np.append(np.ones(n_ordinary), of_hashed.weights),
        )
        nodes[n_ordinary:, hashed.others] = of_hashed.nodes
        if dim:
            rest = self._rest.best(
                n_ordinary, replace(budget, fixed_error=of_hashed.error), advance
            )
            method, nodes[:n_ordinary, hashed.others], weights[:n_ordinary] = (
                rest.method,
                rest.nodes,
                rest.weights,
            )
        weights[:n_ordinary] *= of_hashed.factor
        found = self.unseen.measure(nodes, weights, of_hashed.phases)
        return Candidate(method, nodes, weights, found, categories=of_hashed.phases)

    def _corrected(
        self, task: Task, axes: Axes | LeadingAxes | None, untuned: list[Candidate]
    ) -> list[Candidate]:
        """Return a list of the Hadamard rule with a low-rank correction, or [] if none helps."""
        start, points = next(filter(self._is_fast, untuned), None), self.kept_points
        if not (start and axes) or self.request.method == "dense" or is_sparse(points):
            return []
        # A generator of its own leaves the dense rule as it would be without this one.
        part = replace(task.part(_CORRECTION_SHARE), rng=self.rng(len(start.weights), 2))
        return [rule] if (rule := on_correction(part, points, axes, start)) else []

    def _tuned(
        self, task: Task, axes: Axes | LeadingAxes | None, untuned: list[Candidate]
    ) -> list[Candidate]:
        """Run the stages that suit the input on the untuned rules, and return the finalists.

        A rule that a stage changed in place is replaced by its result.
        """
        finalists = []
        for rule in untuned:
            if self._is_fast(rule) or self.dim > MOST_FULL_DIM:
                rule = on_radii(task.part(_RADIUS_SHARE), self.kept_points, rule) or rule
            finalists.append(rule)
        if isinstance(axes, LeadingAxes):
            start = finalists[0]
            if moved := on_leading_axes(task.part(1 - _RADIUS_SHARE), axes, start):
                return [moved, *filter(self._is_fast, finalists)]
        elif axes:
            start, left = untuned[0], 1.0
            if axes.model:
                part, left = task.part(_MODEL_SHARE), 1 - _MODEL_SHARE
                modelled = on_model(part, axes, axes.model, start, lambda n: self._untuned(n)[0])
                if modelled and modelled.found.may_beat(start.found):
                    start = modelled
            finalists.append(on_rows(task.part(left), axes, start) or start)
        return finalists

    def _score(self, rule: Candidate) -> float:
        """Return the number by which finalists are ranked, the lowest first.

        It is the rule's risk, raised by two standard errors if the rule is untuned and so may lead
        by luck alone, and lowered if its Hadamard nodes save time.
        """
        luck = 1 if rule.method == "tuned" else 1 + 2 * rule.found.noise
        worth = float(np.interp(self.dim, *_WORTH_A_DENSE_PRODUCT)) if self._is_fast(rule) else 1
        return rule.found.risk * luck / worth

    def _is_fast(self, rule: Candidate) -> bool:
        """Return whether the rule has Hadamard nodes, on rows so wide that those save time."""
        return isinstance(rule.stored_nodes, HadamardNodes) and self.dim >= HADAMARD_DIM

    def _untuned(self, n_nodes: int) -> list[Candidate]:
        return untuned_rules(self.request, n_nodes, self._seen)

    @cached_property
    def _seen(self) -> Probe:
        """Return the probe of rows that tuning may see, by which its starts are chosen."""
        return self._probe(self._kept[:_PROBE_ROWS], _PROBE_TAIL_ROWS)

    @cached_property
    def kept_points(self) -> Block:
        """Return the shuffled rows that tuning may see, in units of σ."""
        return self._points[self._kept]

    @cached_property
    def unseen(self) -> Probe:
        """Return the probe of the held-out rows, by which the finalists are judged."""
        request = self.request
        is_full = request.target_error or (self._may_tune and request.effort != "none")
        return self._probe(self._held[: None if is_full else _FEWER_HELD_ROWS], _HELD_TAIL_ROWS)

    @cached_property
    def axes(self) -> Axes | LeadingAxes | None:
        return principal_axes(self.kept_points, self.kernel, self.rng(0, 1))

    def _probe(self, positions: np.ndarray, tail_rows: int) -> Probe:
        """Return a probe of the rows at these positions, with `tail_rows` made-up outlying ones.

        A hash cannot be extrapolated, so the outlying rows take their categories from random rows.
        """
        points, rng = self._points[positions], self.rng(0, tail_rows)
        if not (hashed := self._hashed):
            return Probe(
                self.kernel,
                points,
                extrapolated_tail(self._points, tail_rows, rng),
                self._population,
            )
        tail = extrapolated_tail(self._points[:, hashed.others], tail_rows, rng)
        outlying = self._points[rng.integers(len(self._points), size=len(tail.shares))]
        outlying[:, hashed.others] = tail.points
        tail = replace(tail, points=outlying)
        return Probe(self.kernel, points, tail, self._population, hashed.mismatches)

    def rng(self, *purpose: int) -> np.random.Generator:
        """Return a generator that depends only on the request's seed and these numbers."""
        return np.random.default_rng([self.request.seed, *purpose, 1])


def _fit_width(selector: _Selector, width: int, budget: Budget, progress: bool | None) -> Candidate:
    shown = progress if budget.work >= _LEAST_WORK_SHOWN else False
    with share_meter(shown, f"Tuning {width:,} columns") as advance:
        if selector.request.method != "pca":
            return selector.best(width // 2, budget.for_nodes(width // 2), advance)
        n_nodes, part = wide_width(width) // 2, budget.share(_COMPACT_SHARE)
        wide = selector.best(n_nodes, part, lambda share: advance(share / 2))
        rows = selector.kept_points, selector.unseen
        return compacted(wide, width, *rows, selector.rng(width, 1))


def _search(
    selector: _Selector, target: float, widest: int, budget: Budget, progress: bool | None
) -> Candidate:
    """Return about the narrowest rule whose error meets the target, or else the widest."""

    def fit(width: int) -> tuple[Candidate, float]:
        share = 1.0 if width == widest else _SEARCH_SHARE
        rule = _fit_width(selector, width, replace(budget, work=budget.work * share), progress)
        return rule, rule.found.bound

    return narrowest(fit, target, selector.request.recipe, selector.dim, widest)


def _search_compact(
    selector: _Selector, target: float, widest: int, budget: Budget, progress: bool | None
) -> Candidate:
    """Return the narrowest compact rule that meets the target, or else the widest."""
    for width in (*(width for width in _COMPACT_WIDTHS if width < widest), widest):
        rule = _fit_width(selector, width, budget, progress)
        if rule.found.bound <= target:
            return narrowed(rule, target, selector.unseen)
    return rule


def narrowest(
    fit: Callable[[int], tuple[Fit, float]], target: float, recipe: Method, dim: int, widest: int
) -> Fit:
    """Return a fit within the target where the next narrower is not, or else the widest.

    `fit` gives the result at a width, and its error.
    """
    widths = _ladder(recipe, dim, widest)
    failing: list[tuple[int, float]] = []
    passing: tuple[int, float] | None = None
    guess: float = _FIRST_WIDTH
    while widths:
        at = min(bisect_left(widths, guess), len(widths) - 1)
        result, error = fit(widths[at])
        if error <= target or passing is None:
            best = result
        if error <= target:
            passing, widths = (widths[at], error), widths[:at]
        else:
            failing, widths = [*failing, (widths[at], error)], widths[at + 1 :]
        guess = _next_width(failing, passing, target)
    return best


def _ladder(recipe: Method, dim: int, widest: int) -> list[int]:
    """Return the widths that a search may try, in rising order and ending with `widest`.

    They are the valid widths near 2 to 7 times a power of two.
    """
    rounds = {factor << power for power in range(widest.bit_length()) for factor in range(2, 8)}
    widths = {recipe.nearest_widths(dim, width)[0] for width in rounds if width < widest}
    return sorted(widths | {widest})


def _next_width(
    failing: list[tuple[int, float]], passing: tuple[int, float] | None, target: float
) -> float:
    """Return the width at which a power law through the nearest two results meets the target.

    A result is (width, error). `failing` has those that missed the target, in rising width, and
    `passing` is the narrowest that met it.
    """
    if not failing:
        assert passing is not None
        return passing[0] / _LARGEST_STRIDE
    width, error = failing[-1]
    other_width, other_error = passing or failing[-2:][0]
    decay = _SLOWEST_DECAY
    if other_width != width and other_error > 0:
        decay = max(decay, math.log(error / other_error) / math.log(other_width / width))
    return width * math.exp(min(math.log(error / target) / decay, math.log(_LARGEST_STRIDE)))


def _warning_about(rule: Candidate, selector: _Selector, width: int) -> str | None:
    """Return any warning about the rule's error, for a request of at most `width` columns."""
    found, request, span = rule.found, selector.request, selector.span or 0.0
    target = request.target_error
    if target is not None and found.bound > target:
        return (
            f"target_error {target:.2g} is not met: the widest rule allowed, of {width:,} "
            f"columns, reached {found.error:.2g} on rows held out, and may reach "
            f"{found.bound:.2g} on others; raise effort or max_features, or set n_features"
        )
    is_short = _FEWEST_COVERING_COLUMNS <= width < span / _SPAN_PER_COLUMN
    if is_short and target is None and found.error > _UNCOVERED_ERROR:
        return (
            f"the column spans {span:.3g} sigma, which {width:,} features cannot cover: the kernel "
            f"is off by {found.error:.2g}; raise sigma, or n_features to about "
            f"{2 * math.ceil(span / _SPAN_PER_COLUMN / 2):,}"
        )
    factor = _TAIL_FACTOR if target is None else _TARGET_TAIL_FACTOR
    is_noisy = found.noise > _NOISE and selector.unseen.count >= _FEWEST_STEADY_ROWS
    # One row that the rule does not reach errs against every other as random features do. This is
    # about the error that it would add.
    lost_row = math.sqrt(rule.weights @ rule.weights / selector.unseen.count)
    is_shaky = is_noisy or found.error < lost_row / 2 or found.with_tail > factor * found.error
    if selector.unseen.has_heavy_tails and is_shaky and found.with_tail > _UNNOTICEABLE_ERROR:
        missed = "" if target is None else f", and miss target_error {target:.2g}"
        return (
            "the input has heavy tails, so a few far rows decide the kernel error: on other rows "
            f"it may be several times off validation_error {found.error:.2g}{missed}; measure it "
            "with kernel_error, or shorten the tails, for example with logarithms"
        )
    return None
