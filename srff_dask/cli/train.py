"""srff-dask train."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report, note
from srff_dask.cli.plot import checked_plot_path, save_plot
from srff_dask.cli.scores import score_lines
from srff_dask.errors import SrffError
from srff_dask.inputs.options import InputOptions
from srff_dask.locations import Location
from srff_dask.names import EFFORTS, KERNEL_ALIASES, KERNELS, LEARNING, TASKS

if TYPE_CHECKING:
    from srff_dask.models.model import Model

_MOST_HINTS = 3


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("model")
@click.option("--target", required=True, help="The columns to predict.", **options.NAME_LIST)
@click.option("--task", type=click.Choice(TASKS), help="Default: text is classes, numbers are not.")
@click.option(
    "--learn",
    type=click.Choice(LEARNING),
    default="auto",
    help="scales: a Gaussian process. nodes: learn curves and nodes. Default: the better one.",
)
@click.option("--effort", type=click.Choice(EFFORTS), default="normal", help="Default: normal.")
@click.option("--n-features", type=options.COUNT, default=1024, metavar="N", help="Default: 1024.")
@click.option(
    "--kernel",
    type=click.Choice([*KERNELS, *KERNEL_ALIASES]),
    default="gaussian",
    metavar="NAME",
    help=f"Of the Gaussian process: {', '.join(KERNELS)}.",
)
@click.option("--nu", type=options.Positive(), help="The shape of that kernel.")
@click.option("--weights", metavar="COLUMN", help="The column with each row's weight.")
@click.option("--exposure", metavar="COLUMN", help="With --task counts: what they grow with.")
@click.option("--time", metavar="COLUMN", help="Hold out the latest rows by this column.")
@click.option("--groups", metavar="COLUMN", help="Hold out whole groups, such as patients.")
@click.option("--balanced", is_flag=True, help="Give every class the same total weight.")
@click.option(
    "--categorical", help="Columns to take as categories in any case.", **options.NAME_LIST
)
@click.option("--missing", type=click.Choice(["mean"]), default="mean", help="Default: mean.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Default: 0.")
@click.option("--plot", metavar="FILE", help="Draw the fit, its calibration and the top columns.")
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def train(
    source: str,
    model: str,
    target: tuple[str, ...],
    task: str | None,
    weights: str | None,
    exposure: str | None,
    time: str | None,
    groups: str | None,
    balanced: bool,
    missing: str,
    categorical: tuple[str, ...] | None,
    plot: str | None,
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
    **learning: Any,
) -> Report:
    """Learn to predict a column of INPUT, and save the MODEL.

    The table is taken as it is, as with featurize --prepare. The scores are from rows held out.

    \b
    Example:
      srff-dask train houses.csv model.npz --target price
    """
    from srff_dask.cli.hints import hold_out_hints, task_hints
    from srff_dask.cli.reading import open_with_target
    from srff_dask.cli.writers import check_clear_of
    from srff_dask.learning.sampling import Problem, draw
    from srff_dask.learning.settings import LearningRequest
    from srff_dask.models import fit
    from srff_dask.models.labels import plain_labels

    if not target or len({name.casefold() for name in target}) < len(target):
        raise click.BadParameter("name each column once", param_hint="--target")
    picture, request = checked_plot_path(plot) if plot else None, LearningRequest(**learning)
    origin, place = (options.place_of(address, storage_options) for address in (source, model))
    check_clear_of(place, [origin], "the input")
    check_clear_of(place, [Location.parse(picture)] if picture else [], "the plot")
    _check_replaceable(place)
    with cluster.connected():
        others = [*target[1:], *filter(None, [weights, exposure, time, groups])]
        table, y = open_with_target(origin, replace(reading, is_raw=True), target[0], others)
        check_clear_of(place, table.sources, "the input")
        y = y if len(target) == 1 else list(target)
        chosen = "auto" if categorical in (None, ("auto",)) else list(categorical or ())
        weighing = weights, "balanced" if balanced else None
        sample = draw(
            Problem(table, y, *weighing, task, missing, chosen, time, groups, exposure), request
        )
        if sample.examples.target_names is None and len(target) == 1:
            sample = replace(sample, examples=replace(sample.examples, target_names=target))
        if sample.examples.classes is not None:
            plain_labels(sample.examples.classes)
        hints = [
            *(() if task else task_hints(sample)),
            *(() if time or groups else hold_out_hints(sample)),
        ]
        for hint in hints[:_MOST_HINTS]:
            note(hint)
        fitted = fit.train(sample, request, progress)
    fitted.save(place)
    if picture:
        save_plot(fitted.plot(), picture)
    held = "latest rows" if time else "rows of unseen groups" if groups else "rows held out"
    return _report(place, fitted, sample.examples.rows.n_rows, held)


def _check_replaceable(place: Location) -> None:
    from srff_dask.models.model import load_model

    filesystem, path = place.filesystem()
    if filesystem.isdir(path) or (filesystem.exists(path) and filesystem.size(path)):
        try:
            load_model(place)
        except SrffError:
            raise SrffError(
                f"{place} exists, and is no model; remove it, or choose another"
            ) from None


def _report(place: Location, model: "Model", n_rows: int, held: str) -> Report:
    from srff_dask.cli.reading import describe_encoding
    from srff_dask.cli.request import rule_values
    from srff_dask.models.model import importance_by_name, importance_lines
    from srff_dask.rule import encoding_of

    rule, shares = model.rule, importance_by_name(model)
    learned = "nodes" if rule.kernel == "learned" else "scales"
    kind = model.task if model.classes is None else f"{len(model.classes):,} classes"
    lines = [
        f"{place}: {kind}, {n_rows:,} rows, {rule.n_features:,} features, learned {learned}",
        *describe_encoding(encoding_of(rule)),
    ]
    if model.validation:
        lines += score_lines(model.validation, held)
    else:
        lines.append("There are too few rows to hold any out, so there are no scores.")
    if top := importance_lines(shares):
        lines += ["The columns that matter most", *top]
    values = {
        "model": str(place),
        "task": model.task,
        "classes": None if model.classes is None else model.classes.tolist(),
        "n_rows": n_rows,
        "n_features": rule.n_features,
        "learned": learned,
        "validation": dict(model.validation),
        "importance": shares,
        "prepared": rule_values(rule)["prepared"],
    }
    return Report(values, lines)
