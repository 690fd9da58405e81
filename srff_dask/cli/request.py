"""From the options of `featurize` and `init` to a job: its input, and which rule it uses."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from math import isclose
from typing import Any

import numpy as np
from dask.utils import format_bytes

from srff_dask.cli.command import Report
from srff_dask.cli.options import place_of
from srff_dask.cli.reading import describe_encoding, open_with_target
from srff_dask.errors import SrffError
from srff_dask.execution.gather import gather_rows
from srff_dask.inputs.columns import listed
from srff_dask.inputs.door import rows_for
from srff_dask.inputs.files import open_table
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.jobs import resuming
from srff_dask.jobs.surveying import StoreRequest, Work
from srff_dask.jobs.writing import plan_request
from srff_dask.locations import Location
from srff_dask.rule import Rule, encoding_of
from srff_dask.store.folder import open_folder
from srff_dask.store.lifecycle import check_destination
from srff_dask.store.metadata import Header, read_header
from srff_dask.store.reading import load_rule
from srff_dask.store.stored_rule import read_rule

_FILE_SUFFIXES = ".csv", ".npy", ".npz", ".parquet", ".h5", ".hdf5"


def make_request(
    source: Location,
    place: Location,
    reading: InputOptions,
    rule_request: Mapping[str, Any],
    output: Mapping[str, Any],
    storage_options: Mapping[str, Any],
    progress: bool,
) -> StoreRequest:
    """A store keeps its rule and its dtype; only options that are given are held against them."""
    folder, overwrite = open_folder(place), bool(output["overwrite"])
    check_destination(folder, (), overwrite)
    if place.address.lower().endswith(_FILE_SUFFIXES) and not read_header(folder):
        raise SrffError(f"{place} is named like a file, but a store is a zarr folder; use .zarr")
    header = None if overwrite else read_header(folder)
    rule = None
    if "rule" in rule_request:
        rule = load_rule(place_of(rule_request["rule"], storage_options))
    elif header:
        rule = read_rule(folder)
        _check_same_options(place, rule, rule_request, reading)
    if rule is None:
        table, y = open_with_target(source, reading, rule_request.get("target"))
        check_destination(folder, table.sources, overwrite)
        rule = _fit(table, y, rule_request, bool(output["dry_run"]), progress)
        rows = rows_for(
            table.without([table.find(y, "--target")]) if isinstance(y, str) else table, rule
        )
    else:
        table = open_table(source, reading_for_parts(reading, rule_request), columns=rule.columns)
        rows = _rows_for_stored(table, rule, place, header)
        if header is None and not output["dry_run"]:
            # Gaps that the rule cannot fill mostly show in the first block: then make no store.
            gather_rows(rows.array, np.arange(1))
    dtype = output["dtype"] or (header.layout.dtype if header else None)
    chunk_rows, compress = output["chunk_rows"], output["compress"]
    return StoreRequest(rows, rule, place, dtype, overwrite, chunk_rows, compress, progress)


def reading_for_parts(reading: InputOptions, rule_request: Mapping[str, Any]) -> InputOptions:
    """How to read the input once there is a rule, which cannot leave out a target by position."""
    target = rule_request.get("target", "")
    return replace(reading, drop=(*(reading.drop or ()), target)) if target.isdecimal() else reading


def _rows_for_stored(table: Table, rule: Rule, place: Location, header: Header | None) -> Rows:
    """Where the input was once misread, the stored rule may not even fit its columns."""
    try:
        return rows_for(table, rule)
    except SrffError as error:
        raise (header and resuming.misreading(place, header, table)) or error from None


def _fit(table: Table, y: Any, given: Mapping[str, Any], dry_run: bool, progress: bool) -> Rule:
    from srff_dask.fitting.fit import fit_rule

    options = {name: value for name, value in given.items() if name != "target"}
    options |= {} if y is None else {"y": y}
    # Tuning changes nothing in a plan, unless it decides the width.
    if dry_run and "target_error" not in options:
        return fit_rule(table, **{**options, "effort": "none"})
    return fit_rule(table, **options, progress=progress)


def _check_same_options(
    place: Location, rule: Rule, options: Mapping[str, Any], reading: InputOptions
) -> None:
    names = "n_features", "sigma", "gamma", "method", "kernel", "nu"
    actual = {name: getattr(rule, name) for name in names}
    stored = actual | {name: value for name, value in rule.settings.items() if value is not None}
    asked = {name: value for name, value in options.items() if not _equal(value, actual.get(name))}
    target = asked.pop("target", None)
    kept = [name for name in reading.columns or () if name != target]
    if kept and rule.columns and _folded(kept) != _folded(rule.columns):
        stored["columns"], asked["columns"] = rule.columns, reading.columns
    for flag, left_out in ("--drop", reading.drop or ()), ("--target", [target] if target else []):
        if dropped := [name for name in left_out if name in (rule.columns or ())]:
            cause = f"was made with {listed(dropped)}, which {flag} leaves out"
            raise resuming.refusal(place, cause, "keep the same columns")
    if cause := resuming.differences(stored, asked):
        remedy = "leave that option out to keep the stored rule"
        raise resuming.refusal(place, f"was made with {cause}", remedy)


def _folded(names: Sequence[str]) -> set[str]:
    return {name.casefold() for name in names}


def _equal(given: Any, actual: Any) -> bool:
    are_numbers = isinstance(given, float) and isinstance(actual, float)
    return isclose(given, actual, rel_tol=1e-12) if are_numbers else given == actual


def describe_rule(rule: Rule) -> str:
    text = f"Rule: {rule.method}, for {rule.dim:,} input columns, sigma {rule.sigma:.6g}"
    if rule.kernel != "gaussian":
        text += f", {rule.kernel} kernel" + ("" if rule.nu is None else f" (nu {rule.nu:g})")
    if rule.validation_error is not None:
        text += f", relative kernel error {rule.validation_error:.2g} on held-out rows"
    return "\n".join([text, *describe_encoding(encoding_of(rule))])


def plan_report(request: StoreRequest) -> Report:
    plan = plan_request(request)
    lines = [
        f"Store:   {request.place}",
        f"Rows:    {plan.n_rows:,} of {plan.n_features:,} {plan.dtype} features",
        f"Chunks:  {plan.n_chunks:,} of {plan.chunk_rows:,} rows; {plan.chunks_to_write:,} to "
        f"write; tasks: {plan.n_tasks:,}",
        f"Files:   {plan.n_files:,}, {format_bytes(plan.n_bytes)} in all",
        f"Memory:  at most {format_bytes(plan.task_memory)} for each task",
        *(f"Would be refused here: {obstacle}" for obstacle in plan.obstacles),
    ]
    return Report({"store": str(request.place), **asdict(plan)}, lines)


def work_values(request: StoreRequest, work: Work) -> dict[str, Any]:
    layout, rule = work.header.layout, work.rule
    return {
        "store": str(request.place),
        **asdict(layout),
        "n_chunks": layout.n_chunks,
        "method": rule.method,
        "sigma": rule.sigma,
        "kernel": rule.kernel,
        "nu": rule.nu,
        "validation_error": rule.validation_error,
    }
