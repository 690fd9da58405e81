"""srff-dask reference."""

from dataclasses import replace
from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report
from srff_dask.errors import SrffError
from srff_dask.inputs.options import InputOptions


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("file")
@options.rule_options_of("n_features", "sigma", "kernel", "nu", "effort", "categorical", "seed")
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def reference(
    source: str,
    file: str,
    rule_request: dict[str, Any],
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Save a small summary of INPUT, for drift to test later rows against.

    \b
    Example:
      srff-dask reference training.parquet reference.npz
    """
    from srff_dask.cli.writers import check_clear_of
    from srff_dask.inputs.files import open_table
    from srff_dask.measuring.drift.reference import fit_reference, is_reference

    origin, place = (options.place_of(address, storage_options) for address in (source, file))
    check_clear_of(place, [origin], "the input")
    filesystem, path = place.filesystem()
    if filesystem.exists(path) and filesystem.size(path) and not is_reference(place):
        raise SrffError(f"{place} exists, and is no reference; remove it, or choose another")
    with cluster.connected():
        table = open_table(origin, replace(reading, is_raw=True), is_read_again=True)
        made = fit_reference(table, progress=progress, **rule_request)
    made.save(place)
    line = f"{place}: a reference of {made.n_rows:,} rows"
    return Report({"reference": str(place), "n_rows": made.n_rows}, [line])
