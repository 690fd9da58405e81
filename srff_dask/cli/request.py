"""From the options of `featurize` and `init` to a job: its input, and which rule it uses."""

from collections.abc import Mapping
from dataclasses import asdict
from math import isclose
from typing import Any

from dask.utils import format_bytes

from srff_dask.cli.command import Report
from srff_dask.cli.options import place_of
from srff_dask.errors import SrffError
from srff_dask.inputs.columns import listed
from srff_dask.inputs.files import open_input
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.rows import Rows
from srff_dask.jobs import resuming
from srff_dask.jobs.writing import StoreRequest, Work, plan_request
from srff_dask.locations import Location
from srff_dask.rule import Rule
from srff_dask.store.folder import open_folder
from srff_dask.store.lifecycle import check_destination
from srff_dask.store.metadata import read_header, read_rule
from srff_dask.store.reading import load_rule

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
    rows = open_input(source, reading, columns=rule.columns if rule else None)
    if rule is None:
        check_destination(folder, rows.sources, overwrite)
        rule = _fit(rows, rule_request, bool(output["dry_run"]), progress)
    dtype = output["dtype"] or (header.layout.dtype if header else None)
    chunk_rows, compress = output["chunk_rows"], output["compress"]
    return StoreRequest(rows, rule, place, dtype, overwrite, chunk_rows, compress, progress)


def _fit(rows: Rows, options: Mapping[str, Any], dry_run: bool, progress: bool) -> Rule:
    from srff_dask.fitting.fit import fit_rule

    # Tuning changes nothing in a plan, unless it decides the width.
    if dry_run and "target_error" not in options:
        return fit_rule(rows, **{**options, "effort": "none"})
    return fit_rule(rows, **options, progress=progress)


def _check_same_options(
    place: Location, rule: Rule, options: Mapping[str, Any], reading: InputOptions
) -> None:
    actual = {name: getattr(rule, name) for name in ("n_features", "sigma", "gamma", "method")}
    stored = actual | {name: value for name, value in rule.settings.items() if value is not None}
    asked = {name: value for name, value in options.items() if not _equal(value, actual.get(name))}
    if reading.columns and rule.columns and set(reading.columns) != set(rule.columns):
        stored["columns"], asked["columns"] = rule.columns, reading.columns
    if dropped := [name for name in reading.drop or () if name in (rule.columns or ())]:
        cause = f"was made with {listed(dropped)}, which --drop leaves out"
        raise resuming.refusal(place, cause, "keep the same columns")
    if cause := resuming.differences(stored, asked):
        remedy = "leave that option out to keep the stored rule"
        raise resuming.refusal(place, f"was made with {cause}", remedy)


def _equal(given: Any, actual: Any) -> bool:
    are_numbers = isinstance(given, float) and isinstance(actual, float)
    return isclose(given, actual, rel_tol=1e-12) if are_numbers else given == actual


def describe_rule(rule: Rule) -> str:
    text = f"Rule: {rule.method}, for {rule.dim:,} input columns, sigma {rule.sigma:.6g}"
    if rule.validation_error is None:
        return text
    return f"{text}, relative kernel error {rule.validation_error:.2g} on held-out rows"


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
        "validation_error": rule.validation_error,
    }
