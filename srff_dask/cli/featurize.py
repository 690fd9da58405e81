"""srff-dask featurize."""

import time
from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report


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
