"""Rows with their targets and weights, each taken from the same computed block as its row."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.dataset.encoding import learn_encoding
from srff_dask.dataset.rows import Extra, Rows, as_table, read_together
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

# The first task of each of Dask's two shuffles that order a partition's rows as they arrive.
_UNORDERED_SHUFFLES = "zpartd-", "shuffle-barrier-", "p2p-barrier-"


def column_table(values: Any, name: str) -> tuple[Source, bool]:
    """One value or several for each row, as a table; and whether they were 1-D."""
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
    """scikit-learn takes numbers that are held as text for numbers."""
    is_plain = is_instance(values, "pandas", "Series") or type(values) is np.ndarray
    if is_plain and values.dtype.kind in "OU":
        with suppress(TypeError, ValueError):
            return values.astype(np.float64)
    return values


def side_by_side(table: Source, other: Source) -> Source | None:
    """Two Dask frames that were cut from one, as one again; None for any other two tables.

    Dask would optimise each alone, and a merge below them would then be shuffled twice.
    """
    if table.frame is None or other.frame is None:
        return None
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if not are_co_aligned(table.frame.expr, other.frame.expr):
        return None
    joined = dask_frame_table(beside(table.frame, other.frame))
    sources = tuple(dict.fromkeys(table.sources + other.sources))
    header, width = table.schema, joined.width
    added = range(table.width, width)
    names = header.names and (*header.names, *(f"added column {place}" for place in added))
    places = header.places and (*header.places, *(-place for place in added))
    header = replace(header, width=width, names=names, places=places)
    return replace(joined, schema=header, kinds=table.kinds + other.kinds, sources=sources)


def check_paired(rows: da.Array, other: da.Array, name: str, frames: Sequence[Any]) -> None:
    """Refuse arrays, made apart, that cannot be trusted to hold the same rows in the same order.

    `frames` are the Dask frames that they were made of, or None.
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


def _task_names(array: da.Array) -> set[str]:
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    return {str(key[0] if isinstance(key, tuple) else key) for layer in layers for key in layer}


def _shuffles(array: da.Array) -> set[str]:
    return {name for name in _task_names(array) if name.startswith(_UNORDERED_SHUFFLES)}


def _is_sorted(array: da.Array, frame: Any) -> bool:
    """Sorting shuffles too, but then only rows with equal keys can change places."""
    if frame is None:
        return any("sort" in name or "set_partitions" in name for name in _task_names(array))
    return any(type(step).__name__ in ("SortValues", "SetIndex") for step in frame.expr.walk())


@dataclass(frozen=True, eq=False)
class Examples:
    """The arrays' rows pair up within one graph. A shuffled frame has another order in the next.

    Attributes:
        targets: shape (n, t): numbers, or for each label its position in `classes`.
        weights, exposure: shape (n, 1), or None.
        is_flat: y was 1-D, or one name.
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
class Roles:
    """A table, and what is given beside it or named in it, by the name of its argument."""

    table: Source
    given: dict[str, Given]
    constant_weight: float | None

    @cached_property
    def named(self) -> set[int]:
        """The columns that are no features."""
        apart = (self.given.get(name) for name in ("y", "sample_weight", "groups"))
        return {position for one in apart if one for position in one.positions or ()}

    @cached_property
    def feature_positions(self) -> list[int]:
        return [position for position in range(self.table.width) if position not in self.named]

    @cached_property
    def features(self) -> Source:
        return self.table.taking(self.feature_positions)

    def among_features(self, name: str) -> int | None:
        positions = self.given[name].positions if name in self.given else None
        is_there = positions and positions[0] not in self.named
        return self.feature_positions.index(positions[0]) if positions and is_there else None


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
    roles = find_roles(X, y, sample_weight, task)
    if encoding is None:
        encoding = learn_encoding(roles.features, missing=missing, categorical=categorical)
    is_classification = find_task(roles.given["y"], task) == "classification"
    return paired_examples(
        roles, encoding, classes_of(roles.given["y"]) if is_classification else None
    )


def find_roles(X: Any, y: Any, sample_weight: Any, task: str | None, **others: Any) -> Roles:
    if y is None:
        raise SrffError("fit requires y to be passed, but the target y is None")
    table, is_constant = as_table(X), isinstance(sample_weight, numbers.Real)
    given = {"y": _given(table, numerals_read(y) if task == "regression" else y, "y")}
    if sample_weight is not None and not is_constant:
        others["sample_weight"] = numerals_read(sample_weight)
    for name, values in others.items():
        if values is not None:
            given[name] = _given(table, values, name)
            if not given[name].is_flat:
                raise SrffError(
                    f"{name} must be 1-D, with one {name.split('_')[-1].rstrip('s')} a row"
                )
    return Roles(table, given, float(sample_weight) if is_constant else None)


def paired_examples(
    roles: Roles, encoding: Encoding, classes: np.ndarray | None, allows_gaps: bool = False
) -> Examples:
    """With `allows_gaps`, a row without a target has NaN for it."""
    target = roles.given["y"]
    if allows_gaps:
        extras = {"y": as_targets(target, classes)}
    else:
        extras = {"y": as_values(target) if classes is None else as_codes(target, classes)}
    extras |= {
        n: as_values(roles.given[n]) for n in ("sample_weight", "exposure") if n in roles.given
    }
    given = [roles.given[name] for name in extras]
    rows, made = _paired(roles.table, encoding, roles.named, given, list(extras.values()))
    arrays = dict(zip(extras, made, strict=True))
    if (constant := roles.constant_weight) is not None:
        chunks = rows.array.chunks[0], 1
        arrays["sample_weight"] = da.full((rows.n_rows, 1), constant, chunks=chunks)
    weights = roles.given.get("sample_weight")
    return Examples(
        rows,
        arrays["y"],
        arrays.get("sample_weight"),
        classes,
        target.is_flat and arrays["y"].shape[1] == 1,
        target.table.names,
        arrays.get("exposure"),
        weights.table.names[0] if weights and weights.positions and weights.table.names else None,
    )


def _given(table: Source, values: Any, name: str) -> Given:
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


def find_task(target: Given, task: str | None, cells: Sequence[np.ndarray] = ()) -> str:
    """Text and truth values are classes, unless some `cells` of the text show it to be amounts."""
    if task is not None:
        return one_of("task", task, TASKS)
    kinds = target.table.kinds
    if not all(k.what == TEXT or (k.what == NUMBER and k.dtype == bool) for k in kinds):
        return "regression"
    return "regression" if cells and are_amounts(cells[0], kinds[0]) else "classification"


def _paired(
    table: Source, encoding: Encoding, named: set[int], given: list[Given], extras: list[Extra]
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


def is_labelled(Y: np.ndarray, ignored: tuple[float, ...]) -> np.ndarray:
    """Return which rows have a target that is not among the values that stand for none."""
    return ~(np.isnan(Y) | np.isin(Y, ignored)).any(axis=1)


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
