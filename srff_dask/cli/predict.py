"""srff-dask predict."""

from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report
from srff_dask.cli.scores import score_lines
from srff_dask.inputs.options import InputOptions


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("model")
@click.argument("output")
@click.option("--keep", help="Copy these columns, such as an id.", **options.NAME_LIST)
@click.option(
    "--quantiles", help="Write these quantiles too, such as 0.05,0.95.", **options.NAME_LIST
)
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def predict(
    source: str,
    model: str,
    output: str,
    keep: tuple[str, ...] | None,
    quantiles: tuple[str, ...] | None,
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Write what MODEL predicts for each row of INPUT.

    OUTPUT is a .csv, .parquet or .zarr, with the columns `prediction`, and `std` or a probability
    for each class. If INPUT has the target, the scores are printed too.

    \b
    Example:
      srff-dask predict new.csv model.npz predictions.csv --keep id
    """
    from srff_dask.cli.writers import check_clear_of, checked_suffix, write_columns
    from srff_dask.inputs.files import open_for, vector_beside
    from srff_dask.models.model import checked_levels, load_model, predictor_of
    from srff_dask.models.streaming import Predictions

    origin, saved, place = (options.place_of(a, storage_options) for a in (source, model, output))
    check_clear_of(place, [origin], "the input")
    check_clear_of(place, [saved], "the model")
    checked_suffix(place)
    fitted = load_model(saved)
    levels = checked_levels(fitted, quantiles).tolist() if quantiles else []
    with cluster.connected():
        dropped = {name.casefold() for name in reading.drop or ()}
        targets = [name for name in fitted.targets or () if name.casefold() not in dropped]
        also = [*(keep or ()), *targets]
        table = open_for(predictor_of(fitted).encoding, origin, reading, also=also)
        check_clear_of(place, table.sources, "the input")
        may_lie_beside = len(targets) == 1 and table.names is None
        beside = vector_beside(origin, reading, targets[0]) if may_lie_beside else None
        predictions = Predictions(table, reading, fitted, keep or (), beside, levels, progress)
        write_columns(place, predictions)
    scores = predictions.scores
    values = {"output": str(place), "n_rows": predictions.n_rows, "columns": predictions.names}
    lines = [f"{place}: predictions for {predictions.n_rows:,} rows"]
    lines += score_lines(scores, "rows with a target") if scores else []
    return Report(values | {"scores": scores}, lines)
