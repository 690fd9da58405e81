"""srff-dask train."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report, note
from srff_dask.cli.plot import checked_plot_path
from srff_dask.cli.scores import score_lines
from srff_dask.errors import SrffError
from srff_dask.inputs.options import InputOptions
from srff_dask.locations import Location
from srff_dask.names import EFFORTS, KERNEL_ALIASES, KERNELS, LEARNING, TASKS

if TYPE_CHECKING:
    from srff_dask.fitting.examples import Examples
    from srff_dask.models.model import Model

_COLUMNS_SHOWN, _LEAST_SHARE_SHOWN = 8, 0.005
# So few whole numbers may be classes. So many rows are looked at to tell.
_FEW_VALUES, _ROWS_LOOKED_AT = 30, 4096


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("model")
@click.option("--target", required=True, help="The columns to predict.", **options.NAME_LIST)
@click.option("--task", type=click.Choice(TASKS), help="Default: text is classes, numbers are not.")
@click.option(
    "--learn",
    type=click.Choice(LEARNING),
    default="auto",
    help="scales: a Gaussian process. nodes: move the nodes too. Default: the better one.",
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
@click.option("--balanced", is_flag=True, help="Give every class the same total weight.")
@click.option(
    "--categorical", help="The columns of categories. Default: all text.", **options.NAME_LIST
)
@click.option("--missing", type=click.Choice(["mean"]), default="mean", help="Default: mean.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Default: 0.")
@click.option("--plot", metavar="FILE", help="Draw the fit and the columns that matter.")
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

    Columns are scaled, gaps filled and text encoded. The scores are from rows held out.

    \b
    Example:
      srff-dask train houses.csv model.npz --target price --drop id
    """
    from srff_dask.cli.reading import open_with_target
    from srff_dask.cli.writers import check_clear_of
    from srff_dask.fitting.examples import read_examples
    from srff_dask.models import fit
    from srff_dask.models.classes import plain_labels

    if not target or len({name.casefold() for name in target}) < len(target):
        raise click.BadParameter("name each column once", param_hint="--target")
    picture, request = plot and checked_plot_path(plot), fit.model_request(**learning)
    origin, place = (options.place_of(address, storage_options) for address in (source, model))
    check_clear_of(place, [origin], "the input")
    check_clear_of(place, [Location.parse(picture)] if picture else [], "the plot")
    _check_replaceable(place)
    with cluster.connected():
        others = [*target[1:], *filter(None, [weights])]
        table, y = open_with_target(origin, reading, target[0], others)
        check_clear_of(place, table.sources, "the input")
        examples = read_examples(
            table,
            y if len(target) == 1 else list(target),
            weights,
            task=task,
            missing=missing,
            categorical="auto" if categorical in (None, ("auto",)) else list(categorical or ()),
        )
        if examples.target_names is None and len(target) == 1:
            examples = replace(examples, target_names=target)
        if examples.classes is None and balanced:
            raise SrffError(
                "--balanced is for classes; give --task classification, or leave it out"
            )
        if task is None and examples.classes is None:
            _suggest_classes(examples)
        if examples.classes is not None:
            plain_labels(examples.classes)
        training = fit.train(examples, request, "balanced" if balanced else None, progress)
    training.model.save(place)
    used = {*target, weights}
    places = [str(p) for p in table.header.places or range(table.width) if str(p) not in used]
    shares = _shares(training.model, places)
    if picture:
        from srff_dask.cli.model_plot import draw

        draw(training, shares).savefig(picture)
    return _report(place, training.model, examples, shares)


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


def _suggest_classes(examples: "Examples") -> None:
    import numpy as np

    from srff_dask.execution.gather import gather_rows

    n_rows = examples.rows.n_rows
    rows = np.unique(np.linspace(0, n_rows - 1, _ROWS_LOOKED_AT, dtype=np.int64))
    values = np.unique(gather_rows(examples.targets, rows))
    if (
        examples.is_flat
        and 1 < len(values) <= min(_FEW_VALUES, n_rows / 2)
        and not (values % 1).any()
    ):
        note(
            f"The target takes {len(values)} whole numbers, and is fitted as a quantity. "
            "If they are classes, give --task classification."
        )


def _shares(model: "Model", places: list[str]) -> dict[str, float]:
    """The importance of each column, the largest first. `places` stand in for names."""
    names = model.rule.columns or places
    return dict(sorted(zip(names, model.importance.tolist(), strict=True), key=lambda p: -p[1]))


def _report(
    place: Location, model: "Model", examples: "Examples", shares: dict[str, float]
) -> Report:
    from srff_dask.cli.reading import describe_encoding

    rule, n_rows = model.rule, examples.rows.n_rows
    learned = "nodes" if rule.kernel == "learned" else "scales"
    kind = "regression" if model.classes is None else f"{len(model.classes):,} classes"
    lines = [
        f"{place}: {kind}, {n_rows:,} rows, {rule.n_features:,} features, learned {learned}",
        "Scaled the columns.",
        *describe_encoding(examples.rows.encoding),
    ]
    if model.validation:
        lines += score_lines(model.validation, "rows held out")
    else:
        lines.append("There are too few rows to hold any out, so there are no scores.")
    top = [item for item in shares.items() if item[1] >= _LEAST_SHARE_SHOWN][:_COLUMNS_SHOWN]
    if top:
        lines += ["The columns that matter most", *(f"  {s:4.0%}  {name}" for name, s in top)]
    values = {
        "model": str(place),
        "task": model.task,
        "classes": None if model.classes is None else model.classes.tolist(),
        "n_rows": n_rows,
        "n_features": rule.n_features,
        "learned": learned,
        "validation": dict(model.validation),
        "importance": shares,
    }
    return Report(values, lines)
