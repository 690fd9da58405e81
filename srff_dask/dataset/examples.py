"""This module pairs rows with their targets and weights, taken from the same computed block."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.dataset.encoding import learn_encoding
from srff_dask.dataset.rows import Dataset, Extra, Rows, as_table, open_dataset
from srff_dask.dataset.targets import (
    Given,
    are_amounts,
    as_codes,
    as_targets,
    as_values,
    classes_of,
)
from srff_dask.errors import TASKS, SrffError, one_of, tell
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block, Origin, as_array, is_instance
from srff_dask.io.cells import NUMBER, TEXT, Columns
from srff_dask.io.columns import name_of
from srff_dask.io.in_memory import cf_decoded
from srff_dask.io.objects import beside, dask_frame_table
from srff_dask.io.source import Source
from srff_dask.io.stored_arrays import is_stored, read_stored
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated

# Tasks with these prefixes belong to a Dask shuffle that leaves a partition's rows in the order in
# which they arrive, so that the order differs from run to run.
_UNORDERED_SHUFFLES = "zpartd-", "shuffle-barrier-", "p2p-barrier-"


def column_table(values: Any, name: str) -> tuple[Source, bool]:
    """Return one value or several for each row as a table, and whether they were 1-D."""
    if is_instance(values, "xarray", "DataArray"):
        values = cf_decoded(values).data
    if is_instance(values, "pyarrow", "Array") or is_instance(values, "pyarrow", "ChunkedArray"):
        import pyarrow as pa

        return as_table(pa.table([values], [name])), True
    if hasattr(values, "to_frame") and getattr(values, "ndim", 1) == 1:
        return as_table(values.to_frame()), True
    if is_instance(values, "pandas.api.extensions", "ExtensionArray"):
        import pandas as pd

        return as_table(pd.DataFrame({name: values})), True
    if is_stored(values) and values.ndim == 1:
        values = read_stored(values, name)
    if not (hasattr(values, "columns") or isinstance(values, da.Array) or is_stored(values)):
        values = as_array(values)
    n_axes = getattr(values, "ndim", 2)
    if n_axes not in (1, 2):
        raise SrffError(
            f"{name} must be 1-D or 2-D with one sample a row; got shape {values.shape}"
        )
    if n_axes == 1 and isinstance(values, np.ndarray) and values.dtype.kind == "O":
        return as_table(Columns([values])), True
    return as_table(values[:, None] if n_axes == 1 else values), n_axes == 1


def numerals_read(values: Any) -> Any:
    """Return numbers that are held as text as numbers, which is how scikit-learn takes them."""
    is_plain = is_instance(values, "pandas", "Series") or type(values) is np.ndarray
    if is_plain and values.dtype.kind in "OU":
        with suppress(TypeError, ValueError):
            return values.astype(np.float64)
    return values


def _side_by_side(table: Source, other: Source) -> Source | None:
    """Return one table with the columns of both if they are Dask frames cut from one, or None.

    Apart, Dask would optimise each alone. A merge that they come from would then be shuffled twice,
    and their rows would not pair up.
    """
    if table.frame is None or other.frame is None:
        return None
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if not are_co_aligned(table.frame.expr, other.frame.expr):
        return None
    joined = dask_frame_table(beside(table.frame, other.frame))
    sources = tuple(dict.fromkeys(table.sources + other.sources))
    schema, width = table.schema, joined.width
    added = range(table.width, width)
    names = schema.names and (*schema.names, *(f"added column {place}" for place in added))
    places = schema.places and (*schema.places, *(-place for place in added))
    schema = replace(schema, width=width, names=names, places=places)
    return replace(joined, schema=schema, kinds=table.kinds + other.kinds, sources=sources)


def check_paired(rows: da.Array, other: da.Array, name: str, frames: Sequence[Any]) -> None:
    """Refuse two arrays that cannot be trusted to hold the same rows in the same order.

    `frames` has the Dask frame that each was made of, or None. If their shuffles are only sorts,
    this warns instead.
    """
    if other.shape[0] != rows.shape[0]:
        raise SrffError(f"{name} has {other.shape[0]} rows, but X has {rows.shape[0]}; match them")
    ours, theirs = _shuffles(rows), _shuffles(other)
    if ours == theirs:
        return
    cause = f"X and {name} do not come from the same run of a Dask shuffle (a merge, say)"
    remedy = "cut both from one Dask frame without converting them, or persist that frame first"
    pairs = zip((rows, other), frames, strict=True)
    if not all(_is_sorted(array, frame) for array, frame in pairs if _shuffles(array)):
        raise SrffError(f"{cause}, which orders its rows anew each time; {remedy}")
    tell(f"{cause}, so their rows may not pair up; {remedy}")


def _dask_task_names(array: da.Array) -> set[str]:
    """Return the names of the tasks in the materialised layers of the array's Dask graph."""
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    return {str(key[0] if isinstance(key, tuple) else key) for layer in layers for key in layer}


def _shuffles(array: da.Array) -> set[str]:
    """Return the names of the array's tasks that belong to a shuffle with no fixed row order."""
    return {name for name in _dask_task_names(array) if name.startswith(_UNORDERED_SHUFFLES)}


def _is_sorted(array: da.Array, frame: Any) -> bool:
    """Return whether the shuffle is a sort, in which only rows with equal keys change places."""
    if frame is None:
        return any("sort" in name or "set_partitions" in name for name in _dask_task_names(array))
    return any(type(step).__name__ in ("SortValues", "SetIndex") for step in frame.expr.walk())


@dataclass(frozen=True, eq=False)
class Examples:
    """`Examples` holds lazy rows and their targets, which stay paired even after a shuffle.

    Attributes:
        targets: shape (n, t): numbers, or for each label its position in `classes`.
        weights, exposure: shape (n, 1), or None.
        is_flat: y was 1-D, or one name.
        weights_name: the name of the column of X that holds the weights, if one does.
    """

    rows: Rows
    targets: da.Array
    weights: da.Array | None = None
    classes: np.ndarray | None = None
    is_flat: bool = False
    target_names: tuple[str, ...] | None = None
    exposure: da.Array | None = None
    weights_name: str | None = None


@dataclass(frozen=True, eq=False)
class Supervised:
    """`Supervised` holds a dataset and the arguments that go with its rows.

    Attributes:
        given: each such argument by its name, such as "y" or "sample_weight".
        constant_weight: `sample_weight`, if it was one number for all rows.
    """

    data: Dataset
    given: dict[str, Given]
    constant_weight: float | None

    def joined(self, names: Iterable[str]) -> tuple[Source, dict[str, list[int]]]:
        """Return X's table, widened by the named arguments that can be read in its blocks.

        Also return the positions of their columns, by name. The other arguments must be read apart.
        """
        table, places = self.data.source, {}
        for name in names:
            if (given := self.given[name]).positions is not None:
                places[name] = given.positions
            elif both := _side_by_side(table, given.table):
                table, places[name] = both, list(range(table.width, both.width))
        return table, places


def read_examples(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    task: str | None = None,
    encoding: Encoding | None = None,
) -> Examples:
    """Return the examples. y and sample_weight are given apart, or name columns of X.

    Without a `task`, text, categories and truth values are classes. Without an `encoding`, the
    other columns must be numbers.
    """
    supervised = open_supervised(X, y, task, encoding, sample_weight=sample_weight)
    encoding, target = encoding or learn_encoding(supervised.data.features), supervised.given["y"]
    classes = classes_of(target) if find_task(target, task) == "classification" else None
    return paired_examples(supervised, encoding, classes)


def open_supervised(
    X: Any,
    y: Any,
    task: str | None,
    encoding: Encoding | None = None,
    stated: Stated = NOTHING_STATED,
    **others: Any,
) -> Supervised:
    """Open X, to be prepared unless there is an `encoding`, and find y and the other arguments.

    Each names columns of X or another array in its file, or else holds a value for each row.
    """
    if y is None:
        raise SrffError("fit requires y to be passed, but the target y is None")
    weight: Any = others.get("sample_weight")
    is_constant = isinstance(weight, numbers.Real)
    others["sample_weight"] = None if is_constant else numerals_read(weight)
    arguments = {"y": y if task in (None, "classification") else numerals_read(y)} | others
    also = [label for values in arguments.values() for label in _labels_in(values)]
    table = as_table(X, encoding, also=also, raw=True, as_text=stated.texts)
    given = {name: _given(table, own, name) for name, own in arguments.items() if own is not None}
    for name, one in given.items():
        if name != "y" and not one.is_flat:
            raise SrffError(f"{name} must be 1-D, with one {name.split('_')[-1].rstrip('s')} a row")
        given[name] = one.with_na_values(stated)
    labels = table.schema.labels
    roles: Any = {
        n: [labels[i] for i in one.positions] for n, one in given.items() if one.positions
    }
    data = open_dataset(table, encoding, **roles)
    return Supervised(data, given, float(weight) if is_constant else None)


def paired_examples(
    supervised: Supervised,
    encoding: Encoding,
    classes: np.ndarray | None,
    allows_missing: bool = False,
) -> Examples:
    """Return the examples. With `allows_missing`, a row without a target has NaN for it."""
    given, target = supervised.given, supervised.given["y"]
    if allows_missing:
        extras = {"y": as_targets(target, classes)}
    else:
        extras = {"y": as_values(target) if classes is None else as_codes(target, classes)}
    extras |= {n: as_values(given[n]) for n in ("sample_weight", "exposure") if n in given}
    rows, arrays = _paired(supervised, encoding, extras)
    if (constant := supervised.constant_weight) is not None:
        chunks = rows.array.chunks[0], 1
        arrays["sample_weight"] = da.full((rows.n_rows, 1), constant, chunks=chunks)
    weights = given.get("sample_weight")
    return Examples(
        rows,
        targets=arrays["y"],
        weights=arrays.get("sample_weight"),
        classes=classes,
        is_flat=target.is_flat and arrays["y"].shape[1] == 1,
        target_names=target.table.names,
        exposure=arrays.get("exposure"),
        weights_name=weights.label
        if weights and weights.positions and weights.table.names
        else None,
    )


def _labels_in(values: Any) -> list[Any]:
    """Return the column labels that an argument may be, before the table is open to check them."""
    if isinstance(values, str | numbers.Integral):
        return [values]
    is_list = isinstance(values, list) and all(isinstance(value, str) for value in values)
    return values if is_list and len(set(values)) == len(values) else []


def _given(table: Source, values: Any, name: str) -> Given:
    """Return an argument as columns of the table, an array in its file, or values given apart."""
    is_one_name = isinstance(values, str | numbers.Integral) or (
        isinstance(values, tuple) and name_of(values) in (table.names or ())
    )
    is_absent = isinstance(values, str) and table.schema.lacking([values])
    if is_absent and (found := table.array_beside(values)) is not None:
        apart, is_flat = column_table(found, name)
        schema = replace(apart.schema, names=(values,)) if is_flat else apart.schema
        return Given(name, replace(apart, schema=schema), None, is_flat)
    # A list of names is told from a list of labels by its length.
    is_list = isinstance(values, list) and 0 < len(values) <= table.width
    is_list = is_list and len(values) != table.n_rows and all(isinstance(v, str) for v in values)
    if is_one_name or (is_list and (table.names or table.partitions)):
        positions = [table.find(label, name) for label in ([values] if is_one_name else values)]
        named = table.taking(positions).settled()
        if table.partitions and not named.names:  # A file's column is then called by its place.
            named = replace(named, schema=replace(named.schema, names=tuple(named.schema.labels)))
        return Given(name, named, positions, is_one_name)
    try:
        apart, is_flat = column_table(values, name)
    except SrffError as error:
        raise SrffError(str(error).replace("the input", name)) from None
    return Given(name, apart.settled(), None, is_flat)


def find_task(target: Given, task: str | None, cells: Sequence[np.ndarray] = ()) -> str:
    """Return the stated task, or else guess it from the target.

    Text and truth values mean classification, unless the sampled `cells` are amounts such as
    "$1,200". Anything else means regression.
    """
    if task is not None:
        return one_of("task", task, TASKS)
    kinds = target.table.kinds
    if not all(k.what == TEXT or (k.what == NUMBER and k.dtype == bool) for k in kinds):
        return "regression"
    is_quantity = cells and are_amounts(cells[0], kinds[0], target.has_decimal_comma)
    return "regression" if is_quantity else "classification"


def _paired(
    supervised: Supervised, encoding: Encoding, extras: Mapping[str, Extra]
) -> tuple[Rows, dict[str, da.Array]]:
    """Return the encoded rows, and an array for each argument that `extras` names.

    Each `Extra` says how to convert its argument. That is read in X's own blocks where possible,
    and otherwise apart, with a check that the rows pair up.
    """
    table, places = supervised.joined(extras)
    together = [replace(extras[name], positions=own) for name, own in places.items()]
    rows, made = replace(supervised.data, source=table).read(encoding, together)
    arrays = dict(zip(places, made, strict=True))
    for name in (name for name in extras if name not in places):
        apart, extra = supervised.given[name].table, extras[name]
        # Either all its columns are read as text, or none.
        blocks = apart.blocks(range(apart.width * bool(extra.as_text)), known_sizes=True)
        if (whole := getattr(blocks, "whole", None)) is not None:
            extra.step(whole, Origin())  # A bad value in memory is refused now, not later.
        arrays[name] = blocks.apply(extra.step, extra.width, np.empty((0, 0), extra.dtype))
        check_paired(rows.array, arrays[name], name, (table.frame, apart.frame))
    return rows, arrays


def class_weights_of(
    class_weight: Any, classes: np.ndarray | None, n_columns: int, count: Callable[[], np.ndarray]
) -> np.ndarray | None:
    """Return the class weights in shape (columns of labels, classes), or None without any.

    `class_weight` is "balanced", {label: weight}, or a list with such a dict for each column.
    `count()` gives the total weight of each class's rows in that shape, and only "balanced" calls
    it.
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
        # A fold of a search may lack a class, so an unknown label counts as a mistake only if some
        # class is also left without a weight.
        if (unknown := table.keys() - set(labels)) and set(labels) - table.keys():
            raise SrffError(f"class_weight names {list(unknown)}, but the classes are {labels}")
    weights = [[table.get(label, 1) for label in labels] for table in tables]
    if not all(
        isinstance(w, numbers.Real) and 0 <= float(w) < np.inf for row in weights for w in row
    ):
        raise SrffError("every class_weight must be a finite number, and not negative")
    return np.array(weights, float)


def count_classes(examples: Examples) -> np.ndarray:
    """Return the total weight of each class's rows, with a row for each column of labels."""
    assert examples.classes is not None
    return reduce_rows(_counts, np.add, len(examples.classes), [examples.targets], examples.weights)


def _counts(n_classes: int, _: int, weights: np.ndarray, codes: Block) -> np.ndarray:
    """Return `count_classes` for one block of class positions."""
    return np.array([np.bincount(column.astype(int), weights, n_classes) for column in codes.T])
