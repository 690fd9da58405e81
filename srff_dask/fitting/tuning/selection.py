"""The best rule of a given width for a sample, judged on rows that tuning does not see."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.fitting.geometry import norms, rescaled
from srff_dask.fitting.request import FitRequest
from srff_dask.fitting.sample import Sample, hold_out
from srff_dask.fitting.tuning.axes import MOST_FULL_DIM, Axes, LeadingAxes, principal_axes
from srff_dask.fitting.tuning.correction import corrected
from srff_dask.fitting.tuning.effort import Budget
from srff_dask.fitting.tuning.line import covering_rule
from srff_dask.fitting.tuning.on_model import on_leading_axes, on_model
from srff_dask.fitting.tuning.on_rows import on_radii, on_rows
from srff_dask.fitting.tuning.probe import Probe
from srff_dask.fitting.tuning.rounds import NEGLIGIBLE_ERROR
from srff_dask.fitting.tuning.starts import HADAMARD_DIM, Candidate, untuned_rules
from srff_dask.fitting.tuning.tails import extrapolated_tail
from srff_dask.fitting.tuning.task import Task
from srff_dask.names import METHODS
from srff_dask.quadrature.hadamard import HadamardNodes

# Fewer rows cannot be split, so nothing is tuned and all of them measure the error.
_FEWEST_ROWS_TO_TUNE = 32
_HELD_SHARE = 0.2
_MOST_HELD_ROWS = 1024
_PROBE_ROWS = 192
_PROBE_TAIL_ROWS, _HELD_TAIL_ROWS = 64, 128
# An untuned fit is over so soon that measuring it on all those rows would be most of it.
_FEWER_HELD_ROWS = 512
# At these widths, a dense product must cut the error by these factors to be preferred to Hadamard
# rotations. The wider the rows, the more time it costs.
_WORTH_A_DENSE_PRODUCT = (256, 512), (1.05, 1.2)
# The shares of the effort. Radii and weights alone settle fast.
_MODEL_SHARE, _RADIUS_SHARE, _CORRECTION_SHARE = 0.4, 0.1, 0.5


class Selector:
    def __init__(
        self, request: FitRequest, sample: Sample, lengths: np.ndarray, population: int
    ) -> None:
        self.request, self.kernel, self.dim = request, request.formula, len(lengths)
        self._points, self._population = rescaled(sample.block, lengths), population
        self.centre = np.zeros(self.dim)
        if not is_sparse(sample.block):
            nearest = np.argmin(norms(self._points))
            self.centre = sample.block[nearest] / lengths - self._points[nearest]
        # The range of a lone column, in σ.
        self.span = float(self._points.max() - self._points.min()) if self.dim == 1 else None
        count = len(sample.row_numbers)
        self._kept = self._held = np.arange(count)
        self._may_tune = request.method not in METHODS and count >= _FEWEST_ROWS_TO_TUNE
        if count >= _FEWEST_ROWS_TO_TUNE:
            size = min(_MOST_HELD_ROWS, int(_HELD_SHARE * count))
            self._kept, self._held = hold_out(sample, size, self.rng(0))
        self._seen = self._probe(self._kept[:_PROBE_ROWS], _PROBE_TAIL_ROWS)

    def best(self, n_nodes: int, budget: Budget, advance: Callable[[float], None]) -> Candidate:
        tunes = self._may_tune and budget.work > 0
        # Before the nodes of a very wide input fill the memory.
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

    def _corrected(
        self, task: Task, axes: Axes | LeadingAxes | None, untuned: list[Candidate]
    ) -> list[Candidate]:
        start, points = next(filter(self._is_fast, untuned), None), self.kept_points
        if not (start and axes) or self.request.method == "dense" or is_sparse(points):
            return []
        # A generator of its own leaves the dense rule as it would be without this one.
        part = replace(task.part(_CORRECTION_SHARE), rng=self.rng(len(start.weights), 2))
        return [rule] if (rule := corrected(part, points, axes, start)) else []

    def _tuned(
        self, task: Task, axes: Axes | LeadingAxes | None, untuned: list[Candidate]
    ) -> list[Candidate]:
        """The finalists. A rule that a stage has used up is replaced by its result."""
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
        """Where a few outliers decide the error, an untuned rule may lead by luck alone."""
        doubt = 1 if rule.method == "tuned" else 1 + 2 * rule.found.noise
        worth = float(np.interp(self.dim, *_WORTH_A_DENSE_PRODUCT)) if self._is_fast(rule) else 1
        return rule.found.risk * doubt / worth

    def _is_fast(self, rule: Candidate) -> bool:
        return isinstance(rule.stored_nodes, HadamardNodes) and self.dim >= HADAMARD_DIM

    def _untuned(self, n_nodes: int) -> list[Candidate]:
        return untuned_rules(self.request, n_nodes, self._seen)

    @cached_property
    def kept_points(self) -> Block:
        """The shuffled rows that tuning may see, in units of σ."""
        return self._points[self._kept]

    @cached_property
    def unseen(self) -> Probe:
        request = self.request
        is_full = request.target_error or (self._may_tune and request.effort != "none")
        return self._probe(self._held[: None if is_full else _FEWER_HELD_ROWS], _HELD_TAIL_ROWS)

    @cached_property
    def axes(self) -> Axes | LeadingAxes | None:
        return principal_axes(self.kept_points, self.kernel, self.rng(0, 1))

    def _probe(self, positions: np.ndarray, tail_rows: int) -> Probe:
        tail = extrapolated_tail(self._points, tail_rows, self.rng(0, tail_rows))
        return Probe(self.kernel, self._points[positions], tail, self._population)

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.request.seed, *purpose, 1])
