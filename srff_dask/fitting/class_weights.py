"""A weight for each class, from what the user asked for."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import SrffError
from srff_dask.execution.reduction import reduce_rows
from srff_dask.fitting.examples import Examples


def class_weights_of(
    class_weight: Any, classes: np.ndarray | None, n_columns: int, count: Callable[[], np.ndarray]
) -> np.ndarray | None:
    """A row for each column of labels, from "balanced", {label: weight} or a list of those.

    `count` gives the weight of each class's rows, in the same shape.
    """
    if class_weight is None:
        return None
    if classes is None:
        raise SrffError(
            "class_weight (--balanced) is for classes; leave it out, or ask for classification "
            "(--task classification)"
        )
    labels = classes.tolist()
    if isinstance(class_weight, str) and class_weight == "balanced":
        counts = count()
        typical = counts.sum(axis=1, keepdims=True) / (counts > 0).sum(axis=1, keepdims=True)
        return typical / np.where(counts > 0, counts, np.inf)
    tables = class_weight if isinstance(class_weight, list) else [class_weight] * n_columns
    if len(tables) != n_columns or not all(isinstance(table, Mapping) for table in tables):
        raise SrffError(
            "class_weight must be 'balanced', a dict of labels and weights, or one such dict for "
            f"each column of labels; got {class_weight!r}"
        )
    for table in tables:
        # A fold of a search may lack a class. A wrong name also leaves a class without a weight.
        if (strangers := table.keys() - set(labels)) and set(labels) - table.keys():
            raise SrffError(f"class_weight names {list(strangers)}, but the classes are {labels}")
    weights = [[table.get(label, 1) for label in labels] for table in tables]
    if not all(
        isinstance(w, numbers.Real) and 0 <= float(w) < np.inf for row in weights for w in row
    ):
        raise SrffError("every class_weight must be a finite number, and not negative")
    return np.array(weights, float)


def count_classes(examples: Examples) -> np.ndarray:
    assert examples.classes is not None
    return reduce_rows(_counts, np.add, len(examples.classes), [examples.targets], examples.weights)


def _counts(n_classes: int, _: int, weights: np.ndarray, codes: Block) -> np.ndarray:
    return np.array([np.bincount(column.astype(int), weights, n_classes) for column in codes.T])
