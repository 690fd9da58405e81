"""Rows with their targets and weights, each taken from the same computed block as its row."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.errors import SrffError, one_of
from srff_dask.fitting.encoding import learn_encoding
from srff_dask.fitting.targets import (
    Given,
    are_amounts,
    as_codes,
    as_targets,
    as_values,
    classes_of,
)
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
        weights, exposure: shape (n, 1), or None.
        is_flat: y was 1-D, or one name.
    """

    rows: Rows
    targets: da.Array
    weights: da.Array | None
    classes: np.ndarray | None
    is_flat: bool
    target_names: tuple[str, ...] | None
    exposure: da.Array | None = None
    weights_name: str | None = None


@dataclass(frozen=True, eq=False)
class Roles:
    """A table, and what is given beside it or named in it, by the name of its argument."""

    table: Table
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
    def features(self) -> Table:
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


def find_task(target: Given, task: str | None, cells: Sequence[np.ndarray] = ()) -> str:
    """Text and truth values are classes, unless some `cells` of the text show it to be amounts."""
    if task is not None:
        return one_of("task", task, TASKS)
    kinds = target.table.kinds
    if not all(k.what == TEXT or (k.what == NUMBER and k.dtype == bool) for k in kinds):
        return "regression"
    return "regression" if cells and are_amounts(cells[0], kinds[0]) else "classification"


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
