"""This module holds the commands `train`, `predict` and `update`."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report, checked_plot_path, note, save_plot
from srff_dask.errors import EFFORTS, KERNEL_ALIASES, KERNELS, LEARNING, TASKS, SrffError
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.models.model import Model

# `train` prints at most this many hints on the task and on how to hold rows out.
_MOST_HINTS = 3
# A report lists the scores or the base values of at most this many classes.
_MOST_CLASSES = 12
# Each score that is printed has a title and a format.
_SCORES = {
    "rmse": ("root mean squared error", ".4g"),
    "mae": ("mean absolute error", ".4g"),
    "r2": ("R squared", ".4f"),
    "deviance": ("Poisson deviance", ".4g"),
    "coverage": ("within the 95% interval", ".1%"),
    "accuracy": ("accuracy", ".2%"),
    "log_loss": ("log loss", ".4f"),
    "auc": ("area under the ROC curve (AUC)", ".3f"),
}


def score_lines(scores: Mapping[str, float], rows: str) -> list[str]:
    """Return a table of the scores, each ± its standard error, beside those of a constant guess.

    `rows` says in the heading which rows were scored, such as "held-out rows".
    """

    from srff_dask.io.columns import printable

    def shown(name: str, form: str, width: int = 22) -> str:
        text = f"{scores[name]:{form}}" if name in scores else "-"
        if (error := scores.get(f"{name}_standard_error")) is not None:
            text += f" ± {error:{form.replace('.4g', '.2g')}}"
        return f"{text:>{width}}"

    heading = f"On {scores['n_rows']:,} {rows}"
    lines = [f"{heading:<34}{'model':>22}{'constant guess':>17}"]
    for name, (title, form) in _SCORES.items():
        if name in scores:
            baseline = scores.get(f"constant_{name}")
            beside = "" if baseline is None else f"{baseline:>17{form}}"
            lines.append(f"  {title:<32}{shown(name, form)}{beside}")
    labels = [name.removeprefix("recall_") for name in scores if name.startswith("recall_")]
    # The key recall_A_standard_error belongs to the class A, if there is one, and is no class.
    labels = [x for x in labels if x.removesuffix("_standard_error") not in {*labels} - {x}]
    if labels:
        worst = sorted(labels, key=lambda label: scores[f"recall_{label}"])[:_MOST_CLASSES]
        title = "By class" if len(worst) == len(labels) else f"The {len(worst)} classes most missed"
        lines.append(f"{title:<34}{'recall':>22}{'precision':>17}")
        for label in (label for label in labels if label in worst):
            both = shown(f"recall_{label}", ".1%") + shown(f"precision_{label}", ".1%", 17)
            lines.append(f"  {printable(label)[:31]:<32}{both}")
    if count := scores.get("n_unknown_labels"):
        lines.append(
            f"  {count:,} rows have a label that the model has never seen, and no log loss"
        )
    return lines


def describe_model(model: "Model", rows: str) -> tuple[dict[str, Any], list[str]]:
    """Return the scores and the importances, as JSON values and as lines, for train and info."""
    from srff_dask.models.model import importance_by_name, importance_lines, importance_of_times

    if model.validation:
        lines = score_lines(model.validation, rows)
    else:
        lines = ["There were too few rows to hold any out, so there are no scores."]
    if top := importance_lines(model):
        lines += ["The columns that matter most", *top]
    values = {
        "task": model.task,
        "classes": None if model.classes is None else model.classes.tolist(),
        "validation": dict(model.validation),
        "importance": importance_by_name(model),
        "time_importance": importance_of_times(model),
    }
    return values, lines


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
@options.stated_options
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def train(
    source: str,
    model: str,
    target: tuple[str, ...],
    weights: str | None,
    balanced: bool,
    categorical: tuple[str, ...] | None,
    plot: str | None,
    statements: dict[str, Any],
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
    from srff_dask.io.input import Input
    from srff_dask.jobs.output_files import check_clear_of
    from srff_dask.models.fit import fit_model
    from srff_dask.models.model import training_of

    if not target or len({name.casefold() for name in target}) < len(target):
        raise click.BadParameter("name each column once", param_hint="--target")
    plot_path = checked_plot_path(plot) if plot else None
    origin, place = (options.place_of(address, storage_options) for address in (source, model))
    check_clear_of(place, [origin], "the input")
    check_clear_of(place, [Location.parse(plot_path)] if plot_path else [], "the plot")
    _check_replaceable(place)
    with cluster.connected():
        fitted = fit_model(
            Input(origin, reading),
            target[0] if len(target) == 1 else list(target),
            sample_weight=weights,
            class_weight="balanced" if balanced else None,
            categorical="auto" if categorical in (None, ("auto",)) else list(categorical or ()),
            progress=progress,
            **statements,
            **learning,
        )
    training, time, groups = training_of(fitted), learning["time"], learning["groups"]
    check_clear_of(place, training.sources, "the input")
    fitted.save(place)
    hints = [] if learning["task"] or not training.task_hint else [training.task_hint]
    for hint in [*hints, *(() if time or groups else training.split_hints())][:_MOST_HINTS]:
        note(hint)
    if plot_path:
        save_plot(fitted.plot(), plot_path)
    held = "latest rows" if time else "rows of unseen groups" if groups else "rows held out"
    return _report(place, fitted, training.n_rows, held)


def _check_replaceable(place: Location) -> None:
    """Refuse to overwrite anything but a saved model or an empty file."""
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
    """Return the report of `train`. `held` says in words which rows were held out."""
    from srff_dask.preprocessing.encoding import describe_encoding
    from srff_dask.rules.rule import encoding_of, rule_values

    rule, (values, model_lines) = model.rule, describe_model(model, held)
    learned = "nodes" if rule.kernel == "learned" else "scales"
    kind = model.task if model.classes is None else f"{len(model.classes):,} classes"
    lines = [
        f"{place}: {kind}, {n_rows:,} rows, {rule.n_features:,} features, learned {learned}",
        *describe_encoding(encoding_of(rule)),
        *model_lines,
    ]
    values |= {
        "model": str(place),
        "n_rows": n_rows,
        "n_features": rule.n_features,
        "learned": learned,
        "prepared": rule_values(rule)["prepared"],
    }
    return Report(values, lines)


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("model")
@click.argument("output")
@click.option("--keep", help="Copy these columns, such as an id.", **options.NAME_LIST)
@click.option(
    "--quantiles", help="Write these quantiles too, such as 0.05,0.95.", **options.NAME_LIST
)
@click.option("--explain", is_flag=True, help="Write each input column's effect too.")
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
    explain: bool,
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
    from srff_dask.io.input import Input
    from srff_dask.models.streaming import write_predictions

    origin, saved, place = (options.place_of(a, storage_options) for a in (source, model, output))
    with cluster.connected():
        found = write_predictions(
            Input(origin, reading),
            saved,
            place,
            keep=keep,
            quantiles=quantiles,
            explain=explain,
            progress=progress,
        )
    lines = [f"{place}: predictions for {found.n_rows:,} rows"]
    if found.base:
        lines.append(_describe_effects(found.columns, found.base))
    lines += score_lines(found.scores, "rows with a target") if found.scores else []
    return Report(asdict(found), lines)


def _describe_effects(columns: list[str], bases: list[float]) -> str:
    """Return a sentence on which of the written `columns` the effects add up to, from what base."""
    from srff_dask.io.columns import printable

    # Kept columns come first and may have any name, so the model's own are found from the end.
    last = next(name for name in reversed(columns) if not name.startswith("effect_"))
    has_classes = last.startswith("probability_")
    start = "probability_" if has_classes else "prediction"
    names = [printable(name) for name in columns if name.startswith(start)][-len(bases) :]
    if len(bases) == 1 or (has_classes and len(bases) == 2):
        return f"In each row, {names[-1]} is the sum of the effects and the base, {bases[-1]:.6g}"
    each = [f"{name} {base:.6g}" for name, base in zip(names, bases, strict=True)]
    what = "the predicted class's probability" if has_classes else "each target's prediction"
    more = ", … (--json has all)" if each[_MOST_CLASSES:] else ""
    shown = ", ".join(each[:_MOST_CLASSES]) + more
    return f"In each row, {what} is the sum of the effects and its base: {shown}"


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
    from srff_dask.io.input import Input
    from srff_dask.models.model import training_of
    from srff_dask.models.streaming import update_model

    origin, place = (options.place_of(address, storage_options) for address in (source, model))
    y = (target[0] if len(target) == 1 else list(target)) if target else None
    with cluster.connected():
        newer = update_model(
            Input(origin, reading), place, y=y, sample_weight=weights, progress=progress
        )
    n_rows = training_of(newer).n_rows
    return Report({"model": str(place), "n_rows": n_rows}, [f"{place}: added {n_rows:,} rows"])
