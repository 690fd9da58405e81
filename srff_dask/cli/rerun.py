"""A command that is run again on its store: whether its options and its input fit the rule."""

from collections.abc import Mapping, Sequence
from math import isclose
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.jobs import resuming
from srff_dask.jobs.keeping import rows_keeping
from srff_dask.locations import Location
from srff_dask.rule import Rule, encoding_of
from srff_dask.store.metadata import Header
from srff_dask.tables.labels import listed


def check_same_options(
    place: Location, rule: Rule, options: Mapping[str, Any], reading: InputOptions
) -> None:
    names = "n_features", "sigma", "gamma", "method", "kernel", "nu"
    actual = {name: getattr(rule, name) for name in names}
    stored = actual | {name: value for name, value in rule.settings.items() if value is not None}
    asked = {name: value for name, value in options.items() if not _equal(value, actual.get(name))}
    target = asked.pop("target", None)
    kept = [name for name in reading.columns or () if name != target]
    prepared = encoding_of(rule).preparation
    offered = [row[0] for row in prepared.table()] if prepared else rule.columns or ()
    if kept and rule.columns and _folded(kept) not in map(_folded, (rule.columns, offered)):
        stored["columns"], asked["columns"] = rule.columns, reading.columns
    for flag, left_out in ("--drop", reading.drop or ()), ("--target", [target] if target else []):
        if dropped := [name for name in left_out if name in (rule.columns or ())]:
            cause = f"was made with {listed(dropped)}, which {flag} leaves out"
            raise resuming.refusal(place, cause, "keep the same columns")
    if target is not None and "learn" not in rule.settings:
        raise resuming.refusal(place, "was made without --target", "leave that option out")
    if target is not None and stored.get("target", target).casefold() != target.casefold():
        asked["target"] = target
    if cause := resuming.differences(stored, asked):
        remedy = "leave that option out to keep the stored rule"
        raise resuming.refusal(place, f"was made with {cause}", remedy)


def _folded(names: Sequence[str]) -> set[str]:
    return {name.casefold() for name in names}


def _equal(given: Any, actual: Any) -> bool:
    are_numbers = isinstance(given, float) and isinstance(actual, float)
    return isclose(given, actual, rel_tol=1e-12) if are_numbers else given == actual


def rows_for_store(
    table: Table, rule: Rule, place: Location, header: Header, keep: Any, features: Sequence[str]
) -> Rows:
    """Where the input was once misread, the stored rule may not even fit its columns."""
    try:
        return rows_keeping(table, rule, keep, place, features)
    except SrffError as error:
        raise resuming.misreading(place, header, table) or error from None
