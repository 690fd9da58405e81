"""This module holds the command `featurize`, and `init`, `work` and `finalize` for job arrays."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.jobs.planning import Plan
    from srff_dask.jobs.request import JobRequest
    from srff_dask.jobs.writing import JobReport

# A report names at most this many files for each kind of change. --json lists them all.
_FILES_SHOWN = 20


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@options.rule_options
@options.output_options
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def featurize(cluster: Cluster, **given: Any) -> Report:
    """Write the features of INPUT to a zarr STORE.

    INPUT is a file, a folder or a quoted glob, as a path or a URL: CSV, Excel, Parquet, Feather,
    Delta, NumPy, zarr, HDF5, netCDF, AnnData or libsvm.
    Run again, the job resumes: it keeps its rule, writes what is missing and appends new rows.
    With --partitioned, the store also follows files that come late, change or go.

    \b
    Examples:
      srff-dask featurize train.csv train.zarr --prepare --keep id,label
      srff-dask featurize pixels.npy pixels.zarr --n-features 2048
      srff-dask featurize test.csv test.zarr --rule train.zarr
      srff-dask featurize days/ days.zarr --partitioned --removed drop
    """
    with cluster.connected(given["output"]["dry_run"]):
        request = _request(**given)
        if given["output"]["dry_run"]:
            return _plan_report(request)
        from srff_dask.jobs.featurize import write_store

        job = write_store(request)
    written = (
        f"Wrote {job.chunks_written:,} of {job.n_chunks:,} chunks in {job.seconds:.1f} s "
        f"({job.rows_written / job.seconds:,.0f} rows/s)"
    )
    first = f"{job.store}: {job.n_rows:,} rows of {job.n_features:,} {job.dtype} features"
    last = written if job.chunks_written else "Every chunk was there already"
    return _job_report(request, job, first, last)


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@options.rule_options
@options.output_options
@options.input_options
@options.storage_option
@options.progress_option
def init(**given: Any) -> Report:
    """Set up STORE for a job array.

    This fits the rule and notes where INPUT is. Run again after INPUT has grown, it checks the
    earlier rows and makes room for the new. For a partitioned store, it notes which files are new
    or have changed.

    \b
    Example:
      srff-dask init data.parquet features.zarr --n-features 2048
    """
    request = _request(**given)
    if given["output"]["dry_run"]:
        return _plan_report(request)
    from srff_dask.jobs.job_array import init_store

    job = init_store(request)
    left = "files to read" if job.partitioned else f"of {job.n_chunks:,} chunks to write"
    return _job_report(request, job, f"{job.store}: {job.chunks_to_write:,} {left}")


@click.command(cls=Command)
@click.argument("store")
@click.option("--part", type=click.IntRange(min=0), required=True, metavar="I", help="From 0.")
@click.option("--of", "n_parts", type=options.COUNT, required=True, metavar="N", help="All parts.")
@click.option("--input", "source", metavar="INPUT", help="If it is not where init found it.")
@options.storage_option
@options.progress_option
def work(store: str, part: int, n_parts: int, source: str | None, **given: Any) -> Report:
    """Write one part of a job array's chunks.

    Parts may run in any order, at once, and more than once.

    \b
    Example:
      srff-dask work features.zarr --part 0 --of 8
    """
    if part >= n_parts:
        raise click.UsageError(f"--part counts from 0, so it must be below --of {n_parts}")
    from srff_dask.jobs.job_array import run_part

    done = run_part(store, part, n_parts, input=source, **given)
    line = (
        f"{done.store}: part {part} of {n_parts} is done; chunks written: {done.chunks_written:,}"
    )
    hint = "" if done.chunks_written else " (rows added since init need another)"
    return Report(asdict(done), [line + hint])


@click.command(cls=Command)
@click.argument("store")
@options.storage_option
def finalize(store: str, storage_options: dict[str, Any]) -> Report:
    """Mark STORE complete, or name the parts still missing.

    \b
    Example:
      srff-dask finalize features.zarr
    """
    from srff_dask.cli.stores import status_report
    from srff_dask.jobs.job_array import finalize_if_whole

    return status_report(finalize_if_whole(options.place_of(store, storage_options)))


def _request(
    source: str,
    store: str,
    reading: InputOptions,
    rule_request: Mapping[str, Any],
    output: Mapping[str, Any],
    storage_options: Mapping[str, Any],
    progress: bool,
) -> "JobRequest":
    """Return the job that the options of `featurize` or `init` ask for, with its rule."""
    from srff_dask.io.input import Input
    from srff_dask.jobs.request import request_with_rule

    origin, place = (options.place_of(address, storage_options) for address in (source, store))
    rule = dict(rule_request)
    if "rule" in rule:
        rule["rule"] = options.place_of(rule["rule"], storage_options)
    return request_with_rule(Input(origin, reading), place, rule, progress=progress, **output)


def _job_report(request: "JobRequest", job: "JobReport", first: str, *last: str) -> Report:
    """Return a report whose lines are `first`, the rule, the changed files, and `last`."""
    from srff_dask.rules.rule import describe_rule

    return Report(asdict(job), [first, describe_rule(request.rule), *_file_lines(job), *last])


def _plan_report(request: "JobRequest") -> Report:
    """Return the report of --dry-run, which says what the job would write."""
    from dask.utils import format_bytes

    from srff_dask.jobs.featurize import plan_store

    plan = plan_store(request)
    lines = [
        f"Store:    {request.place}",
        f"Rows:     {plan.n_rows:,} of {plan.n_features:,} {plan.dtype} features",
        f"Chunks:   {plan.n_chunks:,}, of up to {plan.chunk_rows:,} rows each; "
        f"{plan.chunks_to_write:,} to write; tasks: {plan.n_tasks:,}",
        f"Files:    {plan.n_files:,} make up the store, {format_bytes(plan.n_bytes)} in all",
        f"Memory:   at most {format_bytes(plan.task_memory)} for each task",
        *_file_lines(plan),
        *(f"Would be refused here: {obstacle}" for obstacle in plan.obstacles),
    ]
    return Report({"store": str(request.place), **asdict(plan)}, lines)


def _file_lines(job: "JobReport | Plan") -> list[str]:
    """Return a line for each kind of change to a partitioned store, naming the input files."""
    lines = []
    for change in "added", "replaced", "dropped", "retained":
        if names := getattr(job, change):
            more = f" and {len(names) - _FILES_SHOWN:,} more" if names[_FILES_SHOWN:] else ""
            shown = ", ".join(map(repr, names[:_FILES_SHOWN]))
            lines.append(f"{change.capitalize() + ':':9} {shown}{more}")
    return lines
