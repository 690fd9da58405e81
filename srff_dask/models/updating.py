"""New rows added to a model's sums, with its features fixed and without the old rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.fitting.examples import find_roles, paired_examples
from srff_dask.fitting.stand_ins import outlines_of_all, stand_ins
from srff_dask.inputs.door import as_table
from srff_dask.learning.sampling import tell_of_unlabelled
from srff_dask.learning.solving import FLOAT64
from srff_dask.models.passes import Passes
from srff_dask.models.prediction import Predictor


def updated(
    predictor: Predictor,
    classes: np.ndarray | None,
    X: Any,
    y: Any,
    sample_weight: Any,
    exposure: Any,
    progress: bool | None,
) -> Predictor:
    """For squared error, the solve on all rows. Otherwise the old rows count by their quadratic."""
    table, reading = as_table(X), predictor.reading
    if sample_weight is None and reading.weights in (table.names or ()):
        sample_weight = reading.weights
    if exposure is None and reading.exposure is not None and predictor.readings.preparation:
        exposure = predictor.readings.preparation.table()[reading.exposure][0]
    if (exposure is None) == ("exposure" in reading.extras):
        had, remedy = ("an", "give theirs too") if exposure is None else ("no", "leave it out")
        raise SrffError(f"the model was trained with {had} exposure; for the new rows, {remedy}")
    if sample_weight is None and "sample_weight" in reading.extras:
        tell(
            "the model was trained with weights, and the new rows have none, so each weighs 1; "
            "give sample_weight (--weights) on the same scale"
        )
    roles = find_roles(table, y, sample_weight, predictor.task, exposure=exposure)
    examples = paired_examples(roles, predictor.readings, classes, allows_gaps=True)
    wanted = 1 if classes is not None else len(predictor.guess)
    if examples.targets.shape[1] != wanted:
        raise SrffError(
            f"y has {examples.targets.shape[1]} columns, and the model has {wanted}; match them"
        )
    if classes is None:
        spread = getattr(predictor.likelihood, "spread", np.sqrt(abs(predictor.guess)))
        usual = predictor.guess[:, None] + np.outer(spread, [-3, 0, 3])
        found = stand_ins(outlines_of_all(roles.given["y"]), usual)
        reading = replace(reading, ignored=(*reading.ignored, *found))
    tell_of_unlabelled(examples, reading.ignored, None)
    passes = Passes(examples, predictor.likelihood, reading, progress)
    linear, moments = passes.solve(predictor.linear, predictor.penalty, FLOAT64, predictor.moments)
    return replace(predictor, linear=linear, moments=moments)
