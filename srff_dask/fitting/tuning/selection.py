"""The best rule of a given width for a sample, judged on rows that tuning does not see."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from srff_dask.fitting.geometry import rescaled
from srff_dask.fitting.request import Request
from srff_dask.fitting.sample import Sample, hold_out
from srff_dask.fitting.tuning.axes import Axes, principal_axes
from srff_dask.fitting.tuning.effort import Budget
from srff_dask.fitting.tuning.probe import Measurement, Probe
from srff_dask.fitting.tuning.stages import Tuner
from srff_dask.fitting.tuning.starts import HADAMARD_DIM, Candidate, untuned_rules
from srff_dask.fitting.tuning.tails import extrapolated_tail

# Fewer rows cannot be split, so nothing is tuned and all of them measure the error.
_FEWEST_ROWS_TO_TUNE = 32
_HELD_SHARE = 0.2
_MOST_HELD_ROWS = 1024
_PROBE_ROWS = 192
_PROBE_TAIL_ROWS, _HELD_TAIL_ROWS = 64, 128
# Measuring costs rows² × nodes, so wide rules and untuned fits are measured on fewer rows.
_FULLY_MEASURED_NODES = 2048
_FEWER_HELD_ROWS = 512
# A dense product must cut the error by this factor to be preferred to Hadamard rotations.
_WORTH_A_DENSE_PRODUCT = 1.15
# An error that is already near rounding error is left alone.
_NEGLIGIBLE_ERROR = 1e-10


class Selector:
    def __init__(
        self, request: Request, sample: Sample, lengths: np.ndarray, population: int
    ) -> None:
        self._request, self.dim = request, len(lengths)
        self._points, self._population = rescaled(sample.block, lengths), population
        count = len(sample.row_numbers)
        self._kept = self._held = np.arange(count)
        self._may_tune = request.method == "auto" and count >= _FEWEST_ROWS_TO_TUNE
        if count >= _FEWEST_ROWS_TO_TUNE:
            size = min(_MOST_HELD_ROWS, int(_HELD_SHARE * count))
            self._kept, self._held = hold_out(sample, size, self._rng(0))
        self._seen = self._probe(self._kept[:_PROBE_ROWS], _PROBE_TAIL_ROWS)

    def best(
        self, n_nodes: int, budget: Budget, advance: Callable[[float], None]
    ) -> tuple[Candidate, Measurement]:
        untuned = self._untuned(n_nodes)
        finalists = [untuned[0], *(rule for rule in untuned[1:] if rule.method == "sr-sorf")]
        tunes = self._may_tune and budget.work > 0 and untuned[0].error > _NEGLIGIBLE_ERROR
        if tunes and self._axes:
            tuner = Tuner(self._axes, self._seen, budget, self._rng(n_nodes), advance)
            # A kernel far narrower than the rows' spacing can overflow float32, which ends a stage.
            with np.errstate(over="ignore", invalid="ignore"):
                finalists += tuner.stages(untuned[0], lambda count: self._untuned(count)[0])
        is_full = self._request.target_error or (tunes and n_nodes <= _FULLY_MEASURED_NODES)
        unseen = self._probe(
            self._held if is_full else self._held[:_FEWER_HELD_ROWS], _HELD_TAIL_ROWS
        )
        results = [(rule, unseen.measure(rule.nodes, rule.weights)) for rule in finalists]
        return min(results, key=lambda result: self._score(*result))

    def _score(self, rule: Candidate, found: Measurement) -> float:
        """Where a few outliers decide the error, an untuned rule may lead by luck alone."""
        if rule.method == "tuned":
            return found.risk
        is_faster = rule.method == "sr-sorf" and self.dim >= HADAMARD_DIM
        return found.risk * (1 + 2 * found.noise) / (_WORTH_A_DENSE_PRODUCT if is_faster else 1)

    def _untuned(self, n_nodes: int) -> list[Candidate]:
        return untuned_rules(self._request, n_nodes, self._seen)

    @cached_property
    def _axes(self) -> Axes | None:
        return principal_axes(self._points[self._kept], self._rng(0, 1))

    def _probe(self, positions: np.ndarray, tail_rows: int) -> Probe:
        tail = extrapolated_tail(self._points, tail_rows, self._rng(0, tail_rows))
        return Probe(self._points[positions], tail, self._population)

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._request.seed, *purpose, 1])
