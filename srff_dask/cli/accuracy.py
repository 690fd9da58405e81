"""This module holds the commands `error` and `compare`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report, checked_plot_path, save_plot
from srff_dask.errors import COMPARED_METHODS, EFFORTS, MOST_FEATURES, SrffError
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.rules.accuracy.compare import Comparison


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option("--exact", is_flag=True, help="Visit every pair of rows, however many.")
@click.option(
    "--rtol",
    type=options.Positive(),
    help="Sample until the error is known this closely. Default if large: 0.02.",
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

    Small inputs are measured over all pairs of rows, large ones on a sample. Of a partitioned
    store, the files that INPUT has are measured.

    \b
    Example:
      srff-dask error data.npy features.zarr --rtol 0.01
    """
    if exact and rtol:
        raise click.UsageError("--exact and --rtol exclude each other; give only one")
    from srff_dask.io.input import Input
    from srff_dask.jobs.updates import as_stored
    from srff_dask.rules.accuracy.error import kernel_error
    from srff_dask.rules.accuracy.exact import named_kernel
    from srff_dask.store.reading import load_rule, open_features

    place = options.place_of(store, storage_options)
    table = Input(options.place_of(source, storage_options), reading)
    table, common_files = as_stored(table, place)
    features, rule = open_features(place, partitions=common_files), load_rule(place)
    kernel = named_kernel(rule)
    tolerance = None if exact else rtol or "auto"
    with cluster.connected():
        found = kernel_error(
            table, rule, features=features, rtol=tolerance, seed=seed, progress=progress
        )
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


class _CommaList(click.ParamType):
    """This type splits a value at its commas, and converts each part with the type `item`."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self._item = item

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return [self._item.convert(part.strip(), param, ctx) for part in value.split(",")]


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.option(
    "--methods",
    type=_CommaList(click.Choice(COMPARED_METHODS)),
    metavar="A,B,...",
    help=f"Any of {', '.join(COMPARED_METHODS)}. Default for the Gaussian: tuned,sr-omc,orf,rff.",
)
@click.option(
    "--widths",
    type=_CommaList(click.IntRange(2, MOST_FEATURES)),
    metavar="N,N,...",
    help="Output columns; a method uses the nearest that it can fill. Default: 64,256,1024.",
)
@options.rule_options_of(
    *("sigma", "gamma", "kernel", "nu", "prepare", "standardize", "missing", "categorical"),
    *options.STATED,
)
@click.option("--seeds", type=options.COUNT, metavar="N", help="Rules for each mean. Default: 3.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Default: 0.")
@click.option("--effort", type=click.Choice(EFFORTS), help="How long to tune. Default: quick.")
@click.option("--plot", metavar="FILE", help="Draw the table too, as .png, .svg or .pdf.")
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def compare(
    source: str,
    plot: str | None,
    rule_request: dict[str, Any],
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    **choices: Any,
) -> Report:
    """Measure the error of several methods and widths on INPUT.

    Rules are fitted on a sample of the rows, and measured on other rows. With --effort normal,
    tuned is the method that featurize uses by default; rff is plain random Fourier features.

    \b
    Example:
      srff-dask compare data.npy --widths 128,512 --plot errors.png
    """
    given = options.given_rule_options(**choices) | rule_request
    path = None if plot is None else checked_plot_path(plot)
    from srff_dask.io.input import Input
    from srff_dask.rules.accuracy.compare import compare as compare_methods

    table = Input(options.place_of(source, storage_options), reading)
    with cluster.connected():
        comparison = compare_methods(table, **given)
    failure = None
    if path:
        from srff_dask.cli.plot import draw_comparison

        try:
            save_plot(draw_comparison(comparison), path)
        except SrffError as error:
            failure = str(error)
    return Report(asdict(comparison), _table(comparison), failure)


def _table(comparison: "Comparison") -> list[str]:
    """Return the lines that show each method's error at each width."""
    from srff_dask.theory.kernels import find_kernel

    kernel = find_kernel(comparison.kernel, comparison.nu)
    lines = [
        f"Relative Frobenius error at sigma = {comparison.sigma:.6g}, {kernel}",
        f"Fitted on {comparison.n_fit_rows:,} rows, measured on {comparison.n_test_rows:,} others; "
        f"seeds: {comparison.seeds}",
        "",
        f"{'method':<12}{'columns':>8}{'mean':>11}{'std':>10}",
    ]
    for error in comparison.errors:
        spread = "-" if error.std is None else f"{error.std:.1e}"
        lines.append(f"{error.method:<12}{error.n_features:>8}{error.mean:>11.2e}{spread:>10}")
    return lines
