"""Rows with their targets and weights, each taken from the same computed block as its row."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.errors import SrffError, one_of
from srff_dask.fitting.encoding import learn_encoding
from srff_dask.fitting.targets import Given, as_codes, as_values, classes_of
from srff_dask.inputs.door import Extra, as_table, read_together
from srff_dask.inputs.pairing import check_paired, column_table, numerals_read, side_by_side
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.names import TASKS
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import NUMBER, TEXT
from srff_dask.tables.labels import name_of
from srff_dask.tables.origin import Origin


@dataclass(frozen=True, eq=False)
class Examples:
    """The arrays' rows pair up within one graph. A shuffled frame has another order in the next.

    Attributes:
        targets: shape (n, t): numbers, or for each label its position in `classes`.
        weights: shape (n, 1), or None.
        is_flat: y was 1-D, or one name.
    """

    rows: Rows
    targets: da.Array
    weights: da.Array | None
    classes: np.ndarray | None
    is_flat: bool
    target_names: tuple[str, ...] | None


def read_examples(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    task: str | None = None,
    missing: str | None = None,
    categorical: Any = None,
    encoding: Encoding | None = None,
) -> Examples:
    """y and sample_weight are given apart, or name columns of X, which are then no features.

    Without a `task`, text, categories and truth values are classes. Without an `encoding`, one is
    learned as `missing` and `categorical` ask.
    """
    if y is None:
        raise SrffError("fit requires y to be passed, but the target y is None")
    table = as_table(X)
    is_constant = isinstance(sample_weight, numbers.Real)
    given = [_given(table, numerals_read(y) if task == "regression" else y, "y")]
    if sample_weight is not None and not is_constant:
        given.append(weights := _given(table, numerals_read(sample_weight), "sample_weight"))
        if not weights.is_flat:
            raise SrffError("sample_weight must be 1-D, with one weight a row")
    named = {position for one in given for position in one.positions or ()}
    if encoding is None:
        encoding = learn_encoding(table.without(named), missing=missing, categorical=categorical)
    classes = classes_of(given[0]) if _is_classification(given[0].table, task) else None
    extras = [as_codes(given[0], classes) if classes is not None else as_values(given[0])]
    extras += map(as_values, given[1:])
    rows, (targets, *rest) = _paired(table, encoding, named, given, extras)
    if is_constant:
        rest = [da.full((rows.n_rows, 1), float(sample_weight), chunks=(rows.array.chunks[0], 1))]
    is_flat = given[0].is_flat and targets.shape[1] == 1
    return Examples(rows, targets, next(iter(rest), None), classes, is_flat, given[0].table.names)


def _given(table: Table, values: Any, name: str) -> Given:
    is_one_name = isinstance(values, str | numbers.Integral) or (
        isinstance(values, tuple) and name_of(values) in (table.names or ())
    )
    is_list = isinstance(values, list) and 0 < len(values) <= table.width and table.names
    # A list of names is told from a list of labels by its length.
    if is_list and len(values) != table.n_rows and all(isinstance(v, str) for v in values):
        positions = [table.find(label, name) for label in values]
    elif is_one_name:
        positions = [table.find(values, name)]
    else:
        try:
            apart, is_flat = column_table(values, name)
        except SrffError as error:
            raise SrffError(str(error).replace("the input", name)) from None
        return Given(name, apart.settled(), None, is_flat)
    return Given(name, table.taking(positions).settled(), positions, is_one_name)


def _is_classification(targets: Table, task: str | None) -> bool:
    if task is not None:
        return one_of("task", task, TASKS) == "classification"
    return all(k.what == TEXT or (k.what == NUMBER and k.dtype == bool) for k in targets.kinds)


def _paired(
    table: Table, encoding: Encoding, named: set[int], given: list[Given], extras: list[Extra]
) -> tuple[Rows, list[da.Array]]:
    own, together = table.width, {}
    for index, (one, extra) in enumerate(zip(given, extras, strict=True)):
        positions = one.positions
        if positions is None and (joined := side_by_side(table, one.table)):
            table, positions = joined, list(range(table.width, joined.width))
        if positions is not None:
            together[index] = replace(extra, positions=positions)
    left_out = named | set(range(own, table.width))
    rows, made = read_together(table, encoding, list(together.values()), left_out)
    arrays = dict(zip(together, made, strict=True))
    for index, (one, extra) in enumerate(zip(given, extras, strict=True)):
        if index not in arrays:
            blocks = one.table.blocks(known_sizes=True)
            if (whole := getattr(blocks, "whole", None)) is not None:
                extra.step(whole, Origin())  # what is in memory is refused at once
            arrays[index] = blocks.apply(extra.step, extra.width, np.empty((0, 0), extra.dtype))
            check_paired(rows.array, arrays[index], one.name, (table.frame, one.table.frame))
    return rows, [arrays[index] for index in range(len(given))]
