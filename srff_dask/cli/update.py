"""srff-dask update."""

from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report
from srff_dask.errors import SrffError
from srff_dask.inputs.options import InputOptions


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("model")
@click.option("--target", help="Default: the model's own.", **options.NAME_LIST)
@click.option("--weights", metavar="COLUMN", help="Default: the column that training used.")
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def update(
    source: str,
    model: str,
    target: tuple[str, ...] | None,
    weights: str | None,
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Add the rows of INPUT to MODEL, without the old rows.

    The features stay as they are. The file is replaced whole, or not at all.

    \b
    Example:
      srff-dask update january.csv model.npz
    """
    from srff_dask.cli.reading import target_in
    from srff_dask.inputs.files import open_for
    from srff_dask.models.model import load_model, predictor_of

    origin, place = (options.place_of(address, storage_options) for address in (source, model))
    fitted = load_model(place)
    if not (names := target or fitted.targets):
        raise SrffError("the model's target had no name; say which column it is with --target")
    with cluster.connected():
        also = [*names, *filter(None, [weights])]
        table = open_for(predictor_of(fitted).encoding, origin, reading, also=also)
        y = target_in(table, origin, reading, names[0]) if len(names) == 1 else list(names)
        newer = fitted.update(table, y, weights, progress)
    newer.save(place)
    n_rows = int(table.n_rows)
    return Report({"model": str(place), "n_rows": n_rows}, [f"{place}: added {n_rows:,} rows"])
