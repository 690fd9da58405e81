"""srff-dask error."""

from dataclasses import asdict
from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report
from srff_dask.inputs.options import InputOptions

# Some ten seconds on a laptop. Inputs that would take longer are sampled.
_MOST_EXACT_OPERATIONS = 1e12
_DEFAULT_RTOL = 0.02


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option("--exact", is_flag=True, help="Visit every pair of rows, however many.")
@click.option(
    "--rtol",
    type=options.Positive(),
    help=f"Sample until the error is known this closely. Default if large: {_DEFAULT_RTOL}.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For the sample.")
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def error(
    source: str,
    store: str,
    exact: bool,
    rtol: float | None,
    seed: int,
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Measure how well STORE gives the kernel of INPUT.

    Small inputs are measured over all pairs of rows, large ones on a sample.

    \b
    Example:
      srff-dask error data.npy features.zarr --rtol 0.01
    """
    if exact and rtol:
        raise click.UsageError("--exact and --rtol exclude each other; give only one")
    from srff_dask.inputs.door import rows_for
    from srff_dask.inputs.files import open_for
    from srff_dask.measuring.error import exact_operations, kernel_error
    from srff_dask.measuring.problem import named_kernel
    from srff_dask.rule import encoding_of
    from srff_dask.store.reading import load_rule, open_features

    place = options.place_of(store, storage_options)
    features, rule = open_features(place), load_rule(place)
    kernel = named_kernel(rule)
    table = open_for(encoding_of(rule), options.place_of(source, storage_options), reading)
    rows = rows_for(table, rule)
    is_large = exact_operations(rows.n_rows, rule.dim, rule.n_features) > _MOST_EXACT_OPERATIONS
    if is_large and not exact:
        rtol = rtol or _DEFAULT_RTOL
    with cluster.connected():
        found = kernel_error(rows, rule, features=features, rtol=rtol, seed=seed, progress=progress)
    if found.interval is None:
        how, within, largest = f"Exact, over all pairs of {found.n_rows:,} rows", "", ""
    else:
        how = f"Sampled, from {found.n_pairs:,} pairs of {found.n_rows:,} rows"
        within = " (95% interval {:.3g} to {:.3g})".format(*found.interval)
        largest = " in the sample"
    lines = [
        f"{how}, against the {kernel}",
        f"Relative Frobenius error: {found.relative:.3g}{within}",
        f"Absolute Frobenius error: {found.frobenius:.4g}",
        f"Largest error of an entry{largest}: {found.max_abs:.3g}",
    ]
    about = {"exact": found.interval is None, "kernel": kernel.name, "nu": kernel.nu}
    return Report(asdict(found) | about, lines)
