"""This module holds the commands `drift` and `reference`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report, checked_plot_path, save_plot
from srff_dask.errors import SrffError
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.drift.reference import Reference
    from srff_dask.drift.result import Drift
    from srff_dask.models.model import Model

# This exit status tells drift from a failure (1) and from wrong usage (2).
_DRIFTED = 3
# A report lists at most this many columns.
_COLUMNS_SHOWN = 5
# A window's line names a column as changed only if its p-value is at most this.
_SHOWN_LEVEL = 0.05
_SCORES_SHOWN = "rmse", "deviance", "accuracy", "log_loss"

_every_option = click.option(
    "--every", metavar="TIME", help="With --by: windows of 12h, 1D, 1W, 1M or the like."
)


@click.command(cls=Command)
@click.argument("reference")
@click.argument("current")
@click.option(
    "--permutations",
    type=click.IntRange(min=0),
    default=999,
    metavar="N",
    help="Default: 999. With 0 there is no test.",
)
@click.option(
    "--fail-at",
    type=options.Positive(),
    metavar="P",
    help=f"Exit with status {_DRIFTED} if the p-value is at most P.",
)
@click.option(
    "--min-score",
    type=options.Positive(),
    metavar="S",
    help="With --fail-at: pass unless some column scores S, or the kernel's size is S / 2.",
)
@click.option(
    "--fail-unusual",
    is_flag=True,
    help=f"Exit with status {_DRIFTED} if a window strays further than the reference's own do. "
    "A model's scores do not count.",
)
@click.option("--by", metavar="COLUMN", help="Test the rows of each value of this column apart.")
@_every_option
@click.option("--biased", is_flag=True, help="Give the biased MMD^2, which is never negative.")
@click.option("--exact", is_flag=True, help="Take MMD^2 from the true kernel, over all pairs.")
@click.option("--plot", metavar="FILE", help="Draw the test and the columns: .png, .svg or .pdf.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For the test and the rule."
)
@options.rule_options_of(
    *("n_features", "target_error", "sigma", "gamma", "kernel", "nu", "standardize"),
    *("method", "radial_nodes", "effort", "missing", "categorical", "rule", *options.STATED),
)
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def drift(
    reference: str,
    current: str,
    permutations: int,
    fail_at: float | None,
    min_score: float | None,
    fail_unusual: bool,
    by: str | None,
    every: str | None,
    biased: bool,
    exact: bool,
    plot: str | None,
    seed: int,
    rule_request: dict[str, Any],
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Test whether CURRENT differs from REFERENCE.

    The report says how far, which columns changed, and how. REFERENCE is a table, or a file from
    the command `reference`. Here --effort is quick by default.

    \b
    Examples:
      srff-dask drift march.parquet april.parquet --fail-at 0.01
      srff-dask drift reference.npz april.parquet --by sold --every 1D --fail-unusual
    """
    if fail_at is not None:
        _check_level(fail_at, permutations)
    if min_score is not None and fail_at is None:
        raise click.UsageError("--min-score needs --fail-at")
    _check_every(by, every)
    if by and (exact or "rule" in rule_request):
        raise click.UsageError(
            "--by compares with a reference's sums; leave out --exact and --rule"
        )
    path = checked_plot_path(plot) if plot else None
    from srff_dask.drift.mmd import mmd
    from srff_dask.drift.reference import as_reference, fit_reference, monitor, windows_like
    from srff_dask.drift.result import window_label
    from srff_dask.io.input import Input
    from srff_dask.store.reading import load_rule

    if "rule" in rule_request:
        rule_request["rule"] = load_rule(options.place_of(rule_request["rule"], storage_options))
    old, new = (Input(options.place_of(p, storage_options), reading) for p in (reference, current))
    saved, common = as_reference(old), dict[str, Any](seed=seed, progress=progress)
    test: dict[str, Any] = {"permutations": permutations, "biased": biased}
    if fail_unusual and (saved.by if saved else by) is None:
        raise SrffError(
            f"--fail-unusual needs to know what is usual, and {reference} was fitted without "
            "windows; make a new reference with srff-dask reference ROWS FILE --by COLUMN --every "
            "TIME"
            if saved
            else "--fail-unusual needs --by, or a reference that was made with it"
        )
    if by:  # Windows are compared through a reference, which always takes missing values.
        rule_request.pop("missing", None)
        by, every = windows_like(saved, by, every)
    with cluster.connected():
        if fail_unusual and not saved:
            # The rule's options go into the new reference, and must not be passed again below.
            saved, rule_request = (
                fit_reference(old, by=by, every=every, **common, **rule_request),
                {},
            )
        settings = test | common | rule_request
        if by:
            results = monitor(saved or old, new, by, every, **settings)
        else:
            results = {None: mmd(saved or old, new, exact=exact, **settings)}
    validation = saved.model.validation if saved and saved.model else {}
    if path:
        from srff_dask.cli.plot import draw_drift, draw_windows

        save_plot(draw_windows(results, validation) if by else draw_drift(results[None]), path)
    has_failed = any(
        _has_drifted(found, fail_at, min_score) or (fail_unusual and found.is_unusual)
        for found in results.values()
    )
    status, test["exact"] = _DRIFTED if has_failed else 0, exact
    has_both_scores = validation and any(found.scores for found in results.values())
    notes = _weights_note(saved.model) if saved and saved.model and has_both_scores else []
    if not by:
        lines = [*_summary(results[None], exact, validation), *notes, *_table(results[None])]
        return Report(_values(results[None]) | test, lines, exit_status=status)
    windows = [{"window": window_label(key), **_values(found)} for key, found in results.items()]
    lines = _window_lines([one["window"] for one in windows], list(results.values()), validation)
    lines += notes
    return Report({"by": by, "every": every, "windows": windows, **test}, lines, exit_status=status)


def _check_every(by: str | None, every: str | None) -> None:
    if every is not None and by is None:
        raise click.UsageError("--every needs --by")


def _weights_note(model: "Model") -> list[str]:
    """Return a line of caution if weights keep the held-out scores from being comparable."""
    from srff_dask.models.model import predictor_of

    training = getattr(predictor_of(model), "options", None)  # A model of format 2 has none.
    if training and (training.class_weights or "sample_weight" in training.extras):
        return ["The held-out scores are weighted as in training, but the current ones are not."]
    return []


def _has_drifted(found: "Drift", level: float | None, min_score: float | None) -> bool:
    """Return whether the p-value is at most `level`, and the drift reaches `min_score`, if given.

    The drift is the larger of twice the overall `size` and the top score of a significant column.
    """
    if level is None or found.p_value is None or found.p_value > level:
        return False
    # The score of a column that has not changed is noise, so only those that did count.
    scores = [score for name, score in found.columns.items() if found.p_values[name] <= level]
    return min_score is None or max([*scores, 2 * found.size]) >= min_score


def _values(found: "Drift") -> dict[str, Any]:
    """Return the fields of a result that --json prints."""
    names = "mmd2", "p_value", "joint_p_value", "size", "columns", "p_values", "changes", "n_rows"
    from_reference = "is_unusual", "unusual_columns", "predictions", "scores"
    return {name: getattr(found, name) for name in (*names, *from_reference)} | {
        "sigma": found.rule.sigma
    }


def _window_lines(
    labels: list[Any], results: "list[Drift]", validation: Mapping[str, float]
) -> list[str]:
    """Return a table with a line for each window: its rows, p-value, scores and changes.

    A last line gives the same scores from the model's `validation`, to compare with.
    """
    from srff_dask.io.columns import printable

    table = {"window": [printable(str(label)) for label in labels]}
    table["rows"] = [f"{one.n_rows[1]:,}" for one in results]
    table["p-value"] = ["-" if one.p_value is None else f"{one.p_value:.3g}" for one in results]
    if len(results[0].predictions or ()) == 1:
        means = (pair[1] for one in results for pair in (one.predictions or {}).values())
        table["prediction"] = [f"{mean:.4g}" for mean in means]
    for name in _SCORES_SHOWN:
        if any(name in (one.scores or ()) for one in results):
            scores = ((one.scores or {}).get(name) for one in results)
            table[name] = ["-" if score is None else f"{score:.4g}" for score in scores]
    heading = "what changed most" if results[0].is_unusual is None else "what is unusual"
    widths = [max(map(len, [name, *cells])) for name, cells in table.items()]
    rows = [[*table, heading], *zip(*table.values(), map(_describe_changes, results), strict=True)]
    lines = [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), words]).rstrip()
        for first, *cells, words in rows
    ]
    held = [f"{n} {validation[n]:.4g}" for n in _SCORES_SHOWN if n in table and n in validation]
    return [*lines, f"On the model's held-out rows: {', '.join(held)}"] if held else lines


def _describe_changes(found: "Drift") -> str:
    """Return a few words on what changed in the unusual columns, or "" for a usual window.

    If the reference has no windows to say what is usual, describe the first significant column.
    """
    from srff_dask.io.columns import printable

    names = found.unusual_columns[:_COLUMNS_SHOWN]
    if found.is_unusual is None:
        names = tuple(name for name, p in found.p_values.items() if p <= _SHOWN_LEVEL)[:1]
    elif found.is_unusual and not names:
        return "no column alone, but how they go together" + " or the predictions" * bool(
            found.predictions
        )
    return "; ".join(f"{printable(str(name))}: {found.changes[name]}" for name in names)


def _check_level(level: float, permutations: int) -> None:
    """Refuse a --fail-at above 1, or so low that no p-value reaches it and drift always passes."""
    if level > 1:
        raise click.BadParameter(
            f"give a p-value, such as 0.01, not {level:g}", param_hint="--fail-at"
        )
    if not permutations or 1 / (1 + permutations) > level:
        raise click.UsageError(
            f"{permutations:,} permutations cannot give a p-value of {level:g} or less; "
            f"give --permutations {max(1, math.ceil(1 / max(level, 1e-18)) - 1)} or more"
        )


def _summary(found: "Drift", exact: bool, validation: Mapping[str, float]) -> list[str]:
    """Return the lines that report the overall test, its size, and a model's scores."""
    from srff_dask.io.columns import printable

    rule, count = found.rule, found.permuted.size
    source = "exact" if exact else f"from {rule.n_features:,} features"
    lines = [
        "Compared {:,} reference rows with {:,} current rows".format(*found.n_rows),
        f"MMD^2: {found.mmd2:.4g} ({source}, {rule.kernel} kernel, sigma {rule.sigma:.4g})",
    ]
    if found.p_value is not None:
        least = "the least possible with " if found.p_value == 1 / (1 + count) else "from "
        lines.append(f"p-value: {found.p_value:.3g}, {least}{count:,} permutations")
        lines[-1] += f" (the kernel's test alone: {found.joint_p_value:.3g})"
    lines.append(f"Size: the shift is {found.size:.1%} of the typical distance between two rows")
    for name, (before, after) in (found.predictions or {}).items():
        lines.append(f"Mean {printable(name)}: {before:.4g} → {after:.4g}")
    if scores := found.scores:
        shown = (
            f"{name} {scores[name]:.4g}"
            + (f" (held out: {validation[name]:.4g})" if name in validation else "")
            for name in _SCORES_SHOWN
            if name in scores
        )
        lines.append(f"Scores on {scores['n_rows']:,} rows: {', '.join(shown)}")
    if found.is_unusual is not None:
        usual = "Usual: within what the reference's own windows do"
        lines.append(f"Unusual: {_describe_changes(found)}" if found.is_unusual else usual)
    return lines


def _table(found: "Drift") -> list[str]:
    """Return the lines that list the columns which moved most."""
    from srff_dask.io.columns import printable

    moved = [
        name for name, score in found.columns.items() if score > 0 or name in found.unusual_columns
    ][:_COLUMNS_SHOWN]
    if not moved:
        return []
    names = [printable(name) if isinstance(name, str) else f"column {name}" for name in moved]
    width = max(map(len, names))
    like = "moves the predictions by about" if found.predictions else "is like a mean that moved by"
    lines = [f"Columns that moved most (0.1 {like} 0.1 standard deviations):"]
    for name, key in zip(names, moved, strict=True):
        p_value = f"p = {found.p_values[key]:.2g}" if found.p_values[key] >= 1e-9 else "p < 1e-09"
        lines.append(
            f"  {name:{width}}  {found.columns[key]:.3f}  {p_value:11}  {found.changes[key]}"
        )
    return lines


@click.command(cls=Command)
@click.argument("source", metavar="INPUT")
@click.argument("file")
@click.option("--model", metavar="FILE", help="Watch this model's columns, predictions and scores.")
@click.option("--by", metavar="COLUMN", help="Learn how far the windows of this column stray.")
@_every_option
@options.rule_options_of(
    "n_features", "sigma", "kernel", "nu", "effort", "categorical", "seed", *options.STATED
)
@options.input_options
@options.cluster_options
@options.storage_option
@options.progress_option
def reference(
    source: str,
    file: str,
    model: str | None,
    by: str | None,
    every: str | None,
    rule_request: dict[str, Any],
    reading: InputOptions,
    cluster: Cluster,
    storage_options: dict[str, Any],
    progress: bool,
) -> Report:
    """Save a small summary of INPUT, for drift to test later rows against.

    \b
    Examples:
      srff-dask reference training.parquet reference.npz
      srff-dask reference training.parquet reference.npz --model model.npz --by sold --every 1M
    """
    _check_every(by, every)
    from srff_dask.drift.reference import fit_reference, is_reference
    from srff_dask.io.input import Input
    from srff_dask.jobs.output_files import check_clear_of

    origin, place = (options.place_of(address, storage_options) for address in (source, file))
    check_clear_of(place, [origin], "the input")
    filesystem, path = place.filesystem()
    if filesystem.exists(path) and filesystem.size(path) and not is_reference(place):
        raise SrffError(f"{place} exists, and is no reference; remove it, or choose another")
    trained = None if model is None else options.place_of(model, storage_options)
    with cluster.connected():
        made = fit_reference(
            Input(origin, reading),
            model=trained,
            by=by,
            every=every,
            progress=progress,
            **rule_request,
        )
    made.save(place)
    values, line = describe_reference(made)
    return Report({"reference": str(place), **values}, [f"{place}: {line}"])


def describe_reference(made: "Reference") -> tuple[dict[str, Any], str]:
    """Return what `reference` and `info` say of a reference, as JSON values and as words."""
    from srff_dask.io.columns import quoted

    line = f"a reference of {made.n_rows:,} rows"
    if made.by is not None:
        line += f", with windows by {quoted(made.by)}" + (f" of {made.every}" if made.every else "")
    values = {"n_rows": made.n_rows, "by": made.by, "every": made.every}
    return values | {"has_model": bool(made.model)}, line + ", for a model" * bool(made.model)
