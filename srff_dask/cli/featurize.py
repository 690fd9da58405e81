"""srff-dask featurize, and init, work and finalize for job arrays."""

import time
from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@options.rule_options
@options.output_options
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def featurize(source: str, store: str, cluster: Cluster, **given: Any) -> Report:
    """Write the features of INPUT to a zarr STORE.

    INPUT is a file, a folder or a quoted glob, as a path or a URL: CSV, Excel, Parquet, Feather,
    Delta, NumPy, zarr, HDF5, netCDF, AnnData or libsvm.
    Run again, the job resumes: it keeps its rule, writes what is missing and appends new rows.

    \b
    Examples:
      srff-dask featurize train.csv train.zarr --prepare --keep id,label
      srff-dask featurize pixels.npy pixels.zarr --n-features 2048
      srff-dask featurize test.csv test.zarr --rule train.zarr
    """
    from srff_dask.cli.request import describe_rule, make_request, plan_report, work_values

    places = [options.place_of(address, given["storage_options"]) for address in (source, store)]
    with cluster.connected(given["output"]["dry_run"]):
        request = make_request(places[0], places[1], **given)
        if given["output"]["dry_run"]:
            return plan_report(request)
        from srff_dask.jobs.writing import write_store

        start = time.perf_counter()
        work = write_store(request)
        seconds = time.perf_counter() - start
    layout, written = work.header.layout, len(work.chunks)
    rate = sum(map(layout.rows_in, work.chunks)) / seconds
    values = {"complete": True, "chunks_written": written, "seconds": seconds}
    lines = [
        f"{request.place}: {layout.n_rows:,} rows of {layout.n_features:,} {layout.dtype} features",
        describe_rule(work.rule),
        f"Wrote {written:,} of {layout.n_chunks:,} chunks in {seconds:.1f} s ({rate:,.0f} rows/s)"
        if written
        else "Every chunk was there already",
    ]
    return Report(work_values(request, work) | values, lines)


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@options.rule_options
@options.output_options
@options.input_options
@options.storage_option
@options.progress_option
def init(source: str, store: str, **given: Any) -> Report:
    """Set up STORE for a job array.

    This fits the rule and notes where INPUT is. Run again after INPUT has grown, it checks the
    earlier rows and makes room for the new.

    \b
    Example:
      srff-dask init data.parquet features.zarr --n-features 2048
    """
    from srff_dask.cli.request import (
        describe_rule,
        make_request,
        plan_report,
        reading_for_parts,
        work_values,
    )
    from srff_dask.jobs.job_array import initialize

    places = [options.place_of(address, given["storage_options"]) for address in (source, store)]
    request = make_request(places[0], places[1], **given)
    if given["output"]["dry_run"]:
        return plan_report(request)
    job = initialize(request, places[0], reading_for_parts(given["reading"], given["rule_request"]))
    layout = job.header.layout
    lines = [
        f"{request.place}: {len(job.chunks):,} of {layout.n_chunks:,} chunks to write",
        describe_rule(job.rule),
    ]
    values = {"complete": job.header.complete, "chunks_to_write": len(job.chunks)}
    return Report(work_values(request, job) | values, lines)


@click.command(cls=Command)
@click.argument("store")
@click.option("--part", type=click.IntRange(min=0), required=True, metavar="I", help="From 0.")
@click.option("--of", "n_parts", type=options.COUNT, required=True, metavar="N", help="All parts.")
@click.option("--input", "source", metavar="INPUT", help="If it is not where init found it.")
@options.storage_option
@options.progress_option
def work(
    store: str,
    part: int,
    n_parts: int,
    source: str | None,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Write one part of a job array's chunks.

    Parts may run in any order, at once, and more than once.

    \b
    Example:
      srff-dask work features.zarr --part 0 --of 8
    """
    if part >= n_parts:
        raise click.UsageError(f"--part counts from 0, so it must be below --of {n_parts}")
    from srff_dask.jobs.job_array import work_on_part

    place = options.place_of(store, storage_options)
    written = work_on_part(
        place, part, n_parts, lambda noted: options.place_of(source or noted, storage_options),
        progress,
    )  # fmt: skip
    values = {"store": str(place), "part": part, "of": n_parts, "chunks_written": written}
    line = f"{place}: part {part} of {n_parts} is done; chunks written: {written:,}"
    return Report(values, [line if written else f"{line} (rows added since init need another)"])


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
    from srff_dask.store.folder import open_folder
    from srff_dask.store.lifecycle import finalize_if_whole

    place = options.place_of(store, storage_options)
    return status_report(place, finalize_if_whole(open_folder(place)))
