"""A rule learned from a target, on a bounded sample of the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be held to one thread)

from srff_dask.blocks import is_sparse
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError
from srff_dask.execution.shares import share_meter
from srff_dask.fitting.examples import Examples
from srff_dask.fitting.learning.cases import Cases, set_aside, shuffled
from srff_dask.fitting.learning.nodes import Course
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.learning.sampling import WIDEST_DENSE, sample_cases
from srff_dask.fitting.learning.scales import Scales, learn_scales
from srff_dask.fitting.learning.trial import Trial, moved_rule
from srff_dask.fitting.learning.units import Units, column_units, standard_targets
from srff_dask.fitting.request import FitRequest
from srff_dask.fitting.sample import Sample
from srff_dask.fitting.tuning.rules import choose_rule
from srff_dask.rule import Rule, with_encoding

# Fewer rows cannot tell whether moving the nodes helped, and seldom gain from it.
_FEWEST_FOR_NODES, _FEWEST_IF_ASKED = 400, 50
_TUNING_ROWS, _CHOOSING_ROWS = 4096, 8192
_SCALES_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Lesson:
    """A rule, and rows of the input for what is still to be chosen and judged.

    Attributes:
        choosers: rows that moved no node, so the rule does not flatter them.
        judges: rows that chose nothing at all.
        penalty: the ridge penalty of the Gaussian process, unless the nodes were moved.
        flattery: the factor by which the choosers' squared errors are still too small.
    """

    rule: Rule
    choosers: Cases
    judges: Cases
    penalty: float | None = None
    flattery: float = 1.0


def learn_rule(
    examples: Examples,
    request: LearningRequest,
    progress: bool | None,
    class_weights: np.ndarray | None = None,
) -> Lesson:
    rng, encoding = np.random.default_rng(request.seed), examples.rows.encoding
    sample = sample_cases(examples, request, class_weights)
    judges, cases = set_aside(shuffled(sample, request.allowance.sample_rows, rng))
    are_classes, typical_weight = examples.classes is not None, cases.weights.mean()
    with one_blas_thread(), share_meter(progress, "Learning") as advance:
        units = column_units(cases.X, encoding.indicators)
        Y, weights = standard_targets(cases, are_classes), cases.weights / typical_weight
        standard = Cases(units(cases.X), Y, weights)
        scales = learn_scales(
            standard,
            units,
            encoding.origins,
            are_classes,
            request,
            lambda share: advance(share * _SCALES_SHARE),
        )
        rule = _process_rule(cases, units, scales, request)
        penalty = scales.noise * typical_weight
        lesson = Lesson(rule, cases[:_CHOOSING_ROWS], judges, penalty, scales.flattery)
        if _moves_nodes(cases, request):
            held, training = set_aside(standard)
            course = Course(
                training, held, are_classes, request, lambda s: advance(s * (1 - _SCALES_SHARE))
            )
            trial = Trial(Cases(cases.X, Y, weights), len(held))
            if moved := moved_rule(course, trial, units, scales, rule, request):
                lesson = Lesson(moved, cases[: len(held)], judges)
    return replace(lesson, rule=with_encoding(lesson.rule, encoding))


def _moves_nodes(cases: Cases, request: LearningRequest) -> bool:
    is_narrow = cases.X.shape[1] <= WIDEST_DENSE
    if request.learn == "nodes" and not (is_narrow and len(cases) >= _FEWEST_IF_ASKED):
        raise SrffError(
            f"learn='nodes' needs at least {2 * _FEWEST_IF_ASKED} distinct rows, and at most "
            f"{WIDEST_DENSE:,} columns; use learn='auto'"
        )
    is_worthwhile = is_narrow and len(cases) >= _FEWEST_FOR_NODES and request.allowance.work > 0
    return request.learn == "nodes" or (request.learn == "auto" and is_worthwhile)


def _process_rule(cases: Cases, units: Units, scales: Scales, request: LearningRequest) -> Rule:
    """The named kernel at the learned scales, with nodes tuned to it."""
    block, scale = cases.X[:_TUNING_ROWS], units.scale(scales.rates)
    effort = request.effort if request.learn == "scales" or request.effort == "none" else "quick"
    options: dict[str, Any] = {"kernel": request.kernel, "nu": request.nu}
    width, seed = request.n_features, request.seed
    tuning = FitRequest(width, 1.0, None, False, "auto", seed, None, width, None, effort, **options)
    numbers = np.arange(block.shape[0])
    sample = Sample(block if is_sparse(block) else np.ascontiguousarray(block), numbers, numbers)
    found = choose_rule(tuning, sample, scale, _TUNING_ROWS, width, False)
    parts = found.nodes, found.weights, 1.0, scale, found.method, request.settings
    return Rule(*parts, validation_error=found.error, **options)
