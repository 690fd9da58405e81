"""From the options of `featurize` and `init` to a job: its input, and which rule it uses.

Whatever needs Dask or numba is imported late, while a thread is already parsing the input.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from math import isclose
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.cli.command import Report
from srff_dask.cli.options import place_of
from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.io.columns import listed
from srff_dask.io.files import open_for, open_table, vector_beside
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.io.source import Source
from srff_dask.jobs import resuming
from srff_dask.jobs.resuming import rows_keeping
from srff_dask.preprocessing.encoding import Encoding, column_table
from srff_dask.rules.rule import Rule, encoding_of
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.lifecycle import check_destination
from srff_dask.store.metadata import Header, read_header, read_rule
from srff_dask.store.reading import load_rule

if TYPE_CHECKING:
    from srff_dask.dataset.rows import Rows
    from srff_dask.io.source import Source
    from srff_dask.jobs.writing import StoreRequest, Work

_FILE_SUFFIXES = ".csv", ".npy", ".npz", ".parquet", ".h5", ".hdf5"


def open_with_target(
    source: Location, reading: InputOptions, target: str | None, also: Sequence[str] = ()
) -> tuple["Source", Any]:
    """The table, to be read more than once, and y: the label of its column, or else its values."""
    table = open_table(source, reading, also=[*filter(None, [target]), *also], is_read_again=True)
    return table, None if target is None else target_in(table, source, reading, target)


def target_in(table: "Source", source: Location, reading: InputOptions, target: str) -> Any:
    try:
        position = table.find(target, "--target")
    except SrffError:
        if (values := vector_beside(source, reading, target)) is None:
            raise
        return values
    return table.names[position] if table.names else target


def describe_encoding(encoding: Encoding) -> list[str]:
    """The table of prepared columns, or one line if gaps were filled or categories encoded."""
    if encoding.is_prepared:
        return ["Input:", *column_table(encoding)]
    done = []
    if encoding.filled:
        done.append(f"filled the gaps in {listed([str(name) for name in encoding.filled])}")
    if encoding.categories:
        names = [encoding.columns[i] if encoding.columns else str(i) for i in encoding.categories]
        count = sum(map(len, encoding.categories.values()))
        done.append(f"encoded {listed(names)} as {count:,} columns, one for each value")
    return [f"Input: {'; '.join(done)}"] if done else []


def check_same_options(
    place: Location, rule: Rule, options: Mapping[str, Any], reading: InputOptions
) -> None:
    names = "n_features", "sigma", "gamma", "method", "kernel", "nu"
    actual = {name: getattr(rule, name) for name in names}
    stored = actual | {name: value for name, value in rule.settings.items() if value is not None}
    asked = {name: value for name, value in options.items() if not _equal(value, actual.get(name))}
    target = asked.pop("target", None)
    kept = [name for name in reading.columns or () if name != target]
    offered = encoding_of(rule).labels or ()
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
    table: Source, rule: Rule, place: Location, header: Header, keep: Any, features: Sequence[str]
) -> Rows:
    """Where the input was once misread, the stored rule may not even fit its columns."""
    try:
        return rows_keeping(table, rule, keep, place, features)
    except SrffError as error:
        raise resuming.misreading(place, header, table) or error from None


def make_request(
    source: Location,
    place: Location,
    reading: InputOptions,
    rule_request: Mapping[str, Any],
    output: Mapping[str, Any],
    storage_options: Mapping[str, Any],
    progress: bool,
) -> "StoreRequest":
    """A store keeps its rule and its dtype; only options that are given are held against them."""
    folder, overwrite = open_folder(place), bool(output["overwrite"])
    check_destination(folder, (), overwrite)
    if place.address.lower().endswith(_FILE_SUFFIXES) and not read_header(folder):
        raise SrffError(f"{place} is named like a file, but a store is a zarr folder; use .zarr")
    header = None if overwrite else read_header(folder)
    given, keep = rule_request.get("rule"), output["keep"]
    rule = None if given is None else load_rule(place_of(given, storage_options))
    if header:
        if rule is None:
            rule = read_rule(folder)
            check_same_options(place, rule, rule_request, reading)
        also = keep or [column.name for column in header.kept]
        table = open_for(
            encoding_of(rule), source, reading_for_parts(reading, rule_request), also=also
        )
        rows = rows_for_store(table, rule, place, header, keep, reading.columns or ())
    elif rule:
        rows = _first_rows_for(source, reading, rule, output)
    else:
        rule, rows = _fitted(source, folder, reading, rule_request, output, progress)
    from srff_dask.jobs.writing import StoreRequest

    dtype = output["dtype"] or (header.layout.dtype if header else None)
    chunk_rows, compress = output["chunk_rows"], output["compress"]
    return StoreRequest(rows, rule, place, dtype, overwrite, chunk_rows, compress, progress)


def reading_for_parts(reading: InputOptions, rule_request: Mapping[str, Any]) -> InputOptions:
    """How to read the input once there is a rule, which cannot leave out a target by position."""
    target = rule_request.get("target", "")
    return replace(reading, drop=(*(reading.drop or ()), target)) if target.isdecimal() else reading


def _first_rows_for(
    source: Location, reading: InputOptions, rule: Rule, output: Mapping[str, Any]
) -> "Rows":
    """Gaps that the rule cannot fill mostly show in the first block, and then no store is made."""
    from srff_dask.execution.reduction import gather_rows
    from srff_dask.jobs.resuming import rows_keeping

    table = open_for(encoding_of(rule), source, reading, also=output["keep"] or ())
    rows = rows_keeping(table, rule, output["keep"], features=reading.columns or ())
    if not output["dry_run"]:
        gather_rows(rows.array, np.arange(1))
    return rows


def _fitted(
    source: Location,
    folder: Folder,
    reading: InputOptions,
    given: Mapping[str, Any],
    output: Mapping[str, Any],
    progress: bool,
) -> tuple[Rule, "Rows"]:
    keep, reading = output["keep"], replace(reading, is_raw="prepare" in given or "target" in given)
    table, y = open_with_target(source, reading, given.get("target"), keep or ())
    check_destination(folder, table.sources, bool(output["overwrite"]))
    from srff_dask.dataset.keeping import kept_names
    from srff_dask.jobs.resuming import rows_keeping
    from srff_dask.rules.fit import fit_rule

    kept = {table.find(name, "--keep") for name in kept_names(table, keep or (), "--keep")}
    target = {table.find(y, "--target")} if isinstance(y, str) else set()
    named = {table.find(name, "--columns") for name in reading.columns or ()} if kept else set()
    if len(spare := kept - named - target) + len(target) == table.width:
        raise SrffError(
            "every column is kept, and none is left for features; name those in --columns"
        )
    options = {name: value for name, value in given.items() if name != "target"}
    options |= {"progress": progress} if y is None else {"progress": progress, "y": y}
    # Tuning changes nothing in a plan, unless it decides the width.
    if output["dry_run"] and "target_error" not in options:
        options |= {"effort": "none", "progress": False}
        options.pop("learn", None)
    rule = fit_rule(table.without(spare), **options)
    features = [name for name in reading.columns or () if name != y]
    return rule, rows_keeping(table.without(target - kept), rule, keep, features=features)


def describe_rule(rule: Rule) -> str:
    encoding = encoding_of(rule)
    n_inputs = encoding.n_inputs if encoding.is_prepared else rule.dim
    text = f"Rule: {rule.method}, for {n_inputs:,} input columns, sigma {rule.sigma:.6g}"
    if rule.kernel != "gaussian":
        text += f", {rule.kernel} kernel" + ("" if rule.nu is None else f" (nu {rule.nu:g})")
    if rule.validation_error is not None:
        text += f", relative kernel error {rule.validation_error:.2g} on held-out rows"
    return "\n".join([text, *describe_encoding(encoding)])


def plan_report(request: "StoreRequest") -> Report:
    from dask.utils import format_bytes

    from srff_dask.jobs.writing import plan_request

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


def work_values(request: "StoreRequest", work: "Work") -> dict[str, Any]:
    layout = work.header.layout
    return {
        "store": str(request.place),
        **asdict(layout),
        "n_chunks": layout.n_chunks,
        "kept": [column.name for column in work.header.kept],
        **rule_values(work.rule),
    }


def rule_values(rule: Rule) -> dict[str, Any]:
    keys = "name", "kind", "details"
    table = [dict(zip(keys, row, strict=True)) for row in encoding_of(rule).table()] or None
    return {
        "prepared": table,
        "method": rule.method,
        "sigma": rule.sigma,
        "kernel": rule.kernel,
        "nu": rule.nu,
        "validation_error": rule.validation_error,
    }
