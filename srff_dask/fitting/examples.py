"""Rows with their targets and weights, each taken from the same computed block as its row."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import first_not_finite, is_sparse
from srff_dask.errors import BadRowError, SrffError, one_of
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.fitting.encoding import learn_encoding
from srff_dask.inputs.door import Extra, as_table, read_together
from srff_dask.inputs.lazy_blocks import OBJECTS, Step
from srff_dask.inputs.pairing import check_paired, column_table, side_by_side
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.tables.categories import codes_of
from srff_dask.tables.cells import cells, gaps_in
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import NUMBER, TEXT, UNKNOWN, VECTOR, is_number
from srff_dask.tables.labels import name_of, quoted
from srff_dask.tables.numbers import common_dtype, encode, fitted_to
from srff_dask.tables.origin import Origin

TASKS = "regression", "classification"
# Beyond this many, the labels are a measurement or an id, and their list would fill the memory.
_MOST_CLASSES = 100_000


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


@dataclass(frozen=True, eq=False)
class _Given:
    """y or the weights. `positions` are its columns in X, if it names them."""

    name: str
    table: Table
    positions: list[int] | None
    is_flat: bool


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
    given = [_given(table, y, "y")]
    if sample_weight is not None and not is_constant:
        given.append(weights := _given(table, sample_weight, "sample_weight"))
        if not weights.is_flat:
            raise SrffError("sample_weight must be 1-D, with one weight a row")
    named = {position for one in given for position in one.positions or ()}
    if encoding is None:
        encoding = learn_encoding(table.without(named), missing=missing, categorical=categorical)
    classes = _classes(given[0]) if _is_classification(given[0].table, task) else None
    extras = [_codes(given[0], classes) if classes is not None else _values(given[0])]
    extras += map(_values, given[1:])
    rows, (targets, *rest) = _paired(table, encoding, named, given, extras)
    if is_constant:
        rest = [da.full((rows.n_rows, 1), float(sample_weight), chunks=(rows.array.chunks[0], 1))]
    is_flat = given[0].is_flat and targets.shape[1] == 1
    return Examples(rows, targets, next(iter(rest), None), classes, is_flat, given[0].table.names)


def _given(table: Table, values: Any, name: str) -> _Given:
    is_one_name = isinstance(values, str | numbers.Integral) or (
        isinstance(values, tuple) and name_of(values) in (table.names or ())
    )
    is_list = isinstance(values, list) and 0 < len(values) < table.width and table.names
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
        return _Given(name, apart.settled(), None, is_flat)
    return _Given(name, table.taking(positions).settled(), positions, is_one_name)


def _is_classification(targets: Table, task: str | None) -> bool:
    if task is not None:
        return one_of("task", task, TASKS) == "classification"
    return all(k.what == TEXT or (k.what == NUMBER and k.dtype == bool) for k in targets.kinds)


def _paired(
    table: Table, encoding: Encoding, named: set[int], given: list[_Given], extras: list[Extra]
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


def _values(given: _Given) -> Extra:
    table = given.table
    for kind in table.kinds:
        if kind.what not in (NUMBER, VECTOR, UNKNOWN):
            remedy = "convert it" if given.name != "y" else "convert it, or treat it as classes"
            raise SrffError(f"{given.name} holds {kind.what}, not numbers; {remedy}")
    encoding = fitted_to(None, table.header, table.kinds)
    dtype = np.promote_types(common_dtype(table.kinds, encoding), np.float32)
    step: Step = partial(_finite, given.name, encoding, dtype)
    return Extra((), step, encoding.dim, dtype)


def _finite(name: str, encoding: Encoding, dtype: np.dtype, block: Any, origin: Origin) -> Any:
    values = encode(block, encoding, dtype, origin, keep_gaps=True)
    values = values.toarray() if is_sparse(values) else values
    if bad := first_not_finite(values):
        row, column, is_nan = bad
        raise _bad_target(
            name, encoding.names, origin, row, column, "NaN" if is_nan else "infinite"
        )
    return values


def _bad_target(
    name: str, names: Any, origin: Origin, row: int, column: int, what: str
) -> BadRowError:
    label = quoted(names[column]) if names else column
    error = origin.bad_row(row, f"column {label} is {what}; drop that row, or give it a value")
    error.args = (f"in {name}, {error}",)
    return error


def _classes(given: _Given) -> np.ndarray:
    step = partial(_distinct_labels, given.table.names)
    classes = reduce_blocks(given.table.blocks().apply(step, 1, OBJECTS), _joined_labels)
    # A category column gives objects even where its values are numbers.
    return (
        np.array(classes.tolist())
        if all(map(is_number, classes)) and classes.dtype.kind == "O"
        else classes
    )


def _labels(names: Any, block: Any, origin: Origin) -> list[np.ndarray]:
    columns = [cells(block, position) for position in range(block.shape[1])]
    for position, column in enumerate(columns):
        if column.ndim != 1:
            raise SrffError("y holds vectors, which cannot be classes; give one label a row")
        if (gaps := gaps_in(column)).any():
            raise _bad_target("y", names, origin, int(gaps.argmax()), position, "missing or NaN")
    return list(map(np.ma.getdata, columns))


def _distinct_labels(names: Any, block: Any, origin: Origin) -> np.ndarray:
    return _joined_labels(*_labels(names, block, origin))


def _joined_labels(*groups: np.ndarray) -> np.ndarray:
    labels = np.concatenate([group for group in groups if group.size] or groups[:1])
    try:
        if labels.dtype.kind == "O":  # sorting objects is slow, and a set leaves few
            labels = np.fromiter(set(labels.tolist()), object)
        classes = np.unique(labels)
    except TypeError:
        raise SrffError(
            "y mixes text and numbers, or holds lists; give it one kind of label"
        ) from None
    if len(classes) > _MOST_CLASSES:
        raise SrffError(f"y has over {_MOST_CLASSES:,} different values, too many to be classes")
    return classes


def _codes(given: _Given, classes: np.ndarray) -> Extra:
    return Extra((), partial(_coded, given.table.names, classes), given.table.width, np.intp)


def _coded(names: Any, classes: np.ndarray, block: Any, origin: Origin) -> np.ndarray:
    codes = np.column_stack([codes_of(column, classes) for column in _labels(names, block, origin)])
    if (codes < 0).any():
        raise SrffError(
            "y has changed since its classes were found; keep it at rest, or persist it"
        )
    return codes
