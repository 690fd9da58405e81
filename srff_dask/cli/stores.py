"""This module holds the commands `status`, `verify` and `export`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report

if TYPE_CHECKING:
    from srff_dask.jobs.inspecting import StoreStatus


@click.command(cls=Command)
@click.argument("store")
@options.storage_option
def status(store: str, storage_options: dict[str, Any]) -> Report:
    """Say how far STORE is. The exit status is 1 until it is complete.

    \b
    Example:
      srff-dask status features.zarr --json
    """
    from srff_dask.jobs import inspecting

    return status_report(inspecting.status(options.place_of(store, storage_options)))


@click.command(cls=Command)
@click.argument("store")
@click.option("--repair", is_flag=True, help="Mark damaged chunks for the next run to rewrite.")
@options.cluster_options
@options.storage_option
@options.progress_option
def verify(
    store: str, repair: bool, cluster: Cluster, storage_options: dict[str, Any], progress: bool
) -> Report:
    """Read every chunk of STORE and name the damaged ones.

    The exit status is 1 unless the store is complete and intact.

    \b
    Example:
      srff-dask verify features.zarr --repair
    """
    from srff_dask.io.columns import listed
    from srff_dask.jobs import inspecting
    from srff_dask.store.state import named

    place = options.place_of(store, storage_options)
    with cluster.connected():
        found = inspecting.verify(place, repair=repair, progress=progress)
    report = status_report(found)
    failure = report.failure
    if found.damaged_chunks:
        where = listed(found.damaged_partitions) or named("chunk", found.damaged_chunks)
        remedy = "it is marked, so" if repair else "mark it with --repair, then"
        failure = f"damage in {where}; {remedy} run the job again"
    counts = f"{found.chunks_checked:,}, of which damaged: {len(found.damaged_chunks):,}"
    return Report(report.values, [*report.lines, f"Chunks checked: {counts}"], failure)


def status_report(found: "StoreStatus") -> Report:
    """Return a store's status as a report. If work is left, its `failure` says what to run."""
    from srff_dask.io.columns import listed
    from srff_dask.store.state import named

    partitions = "" if found.n_partitions is None else f" in {found.n_partitions:,} partitions"
    line = (
        f"{found.store}: {'complete' if found.complete else 'unfinished'}, {found.chunks_done:,} "
        f"of {found.n_chunks:,} chunks{partitions}; {found.n_rows:,} rows of "
        f"{found.n_features:,} {found.dtype} features"
    )
    failure = None
    if found.missing_parts:
        parts = named("part", found.missing_parts)
        failure = f"missing {parts} (--of {found.of}); run work again, then finalize"
    elif found.missing_partitions or found.missing_chunks:
        lacking = listed(found.missing_partitions) or named("chunk", found.missing_chunks)
        remedy = "run the job again, or else the parts of its job array and finalize"
        if found.missing_partitions and found.missing_chunks:
            remedy = "run verify --repair, then the job again"
        failure = f"missing {lacking}; {remedy}"
    elif not found.n_chunks:
        failure = "no run has ended yet; run the job again"
    elif not found.complete:
        failure = "every chunk is there, but the store is not finalised; run finalize"
    return Report(asdict(found), [line], failure)


@click.command(cls=Command)
@click.argument("store")
@click.argument("output")
@click.option("--partitions", multiple=True, metavar="GLOB", help="Only these. May be repeated.")
@options.storage_option
@options.progress_option
def export(
    store: str,
    output: str,
    partitions: tuple[str, ...],
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Write STORE as Parquet.

    OUTPUT has the kept columns in their own types, then `features` as a list of fixed size. A
    FOLDER/ gets one file for each partition, and on a rerun only those that have changed.

    \b
    Example:
      srff-dask export features.zarr features.parquet
    """
    from srff_dask.jobs import output_files

    found = output_files.export(
        options.place_of(store, storage_options),
        output,
        partitions=partitions or None,
        progress=progress,
        storage_options=options.place_of(output, storage_options).storage_options,
    )
    line = f"{found.output}: {found.n_rows:,} rows of {', '.join(map(repr, found.columns))}"
    if found.written is not None:
        line += f"; files written: {len(found.written):,}, removed: {len(found.removed or ()):,}"
    return Report(asdict(found), [line])
