"""A model's outputs beside the targets of the same rows, for the estimators' `score`."""

import operator
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.execution.reduction import reduce_rows
from srff_dask.fitting.examples import read_examples
from srff_dask.inputs.table import Table
from srff_dask.jobs.lazy import RowFunction
from srff_dask.tables.encoding import Encoding


def paired_outputs(
    function: RowFunction, table: Table, encoding: Encoding, task: str, y: Any, sample_weight: Any
) -> tuple[np.ndarray, ...]:
    """Targets, outputs and weights. One graph computes them, since a shuffle never repeats."""
    y = y.toarray() if hasattr(y, "toarray") else y
    examples = read_examples(table, y, sample_weight, task=task, encoding=encoding)
    arrays = [examples.rows.array, examples.targets]
    pieces = reduce_rows(_piece, operator.add, function, arrays, examples.weights)
    truth, outputs, weights = map(np.concatenate, zip(*pieces, strict=True))
    if examples.classes is not None:
        truth = examples.classes.take(truth.astype(int))
    return truth, outputs, weights


def _piece(function: RowFunction, first_row: int, weights: np.ndarray, X: Block, y: Block) -> Any:
    return [(y, function(X, first_row), weights)]
