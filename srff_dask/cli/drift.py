"""srff-dask drift and reference."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report
from srff_dask.cli.plot import checked_plot_path, save_plot
from srff_dask.errors import SrffError
from srff_dask.io.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.drift.result import Drift

_DRIFTED = 3
_COLUMNS_SHOWN = 5
_SHOWN_LEVEL = 0.05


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
@click.option("--by", metavar="COLUMN", help="Test the rows of each value of this column apart.")
@click.option("--every", metavar="TIME", help="With --by: windows of 12h, 1D, 1W, 1M or the like.")
@click.option("--biased", is_flag=True, help="Give the biased MMD^2, which is never negative.")
@click.option("--exact", is_flag=True, help="Take MMD^2 from the true kernel, over all pairs.")
@click.option("--plot", metavar="FILE", help="Draw the test and the columns: .png, .svg or .pdf.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For the test and the rule."
)
@options.rule_options_of(
    *("n_features", "target_error", "sigma", "gamma", "kernel", "nu", "standardize"),
    *("method", "radial_nodes", "effort", "missing", "categorical", "rule"),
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
      srff-dask drift reference.npz april.parquet --by sold --every 1D
    """
    if fail_at is not None:
        _check_level(fail_at, permutations)
    for flag, value, needed, other in (
        ("--min-score", min_score, "--fail-at", fail_at),
        ("--every", every, "--by", by),
    ):
        if value is not None and other is None:
            raise click.UsageError(f"{flag} needs {needed}")
    if by and (exact or "rule" in rule_request):
        raise click.UsageError(
            "--by compares with a reference's sums; leave out --exact and --rule"
        )
    path = checked_plot_path(plot) if plot else None
    from srff_dask.drift.mmd import mmd
    from srff_dask.drift.windows import monitor
    from srff_dask.store.reading import load_rule

    if "rule" in rule_request:
        rule_request["rule"] = load_rule(options.place_of(rule_request["rule"], storage_options))
    places = [options.place_of(source, storage_options) for source in (reference, current)]
    test: dict[str, Any] = {"permutations": permutations, "biased": biased}
    with cluster.connected():
        old, new = _opened(places, reading, rule_request, by)
        more = {**test, **rule_request, "seed": seed, "progress": progress}
        if by:
            more.pop("missing", None)
            results = monitor(old, new, by, every, **more)
        else:
            results = {None: mmd(old, new, exact=exact, **more)}
    if path:
        from srff_dask.drift.plot import draw, draw_windows

        save_plot(draw_windows(results) if by else draw(results[None]), path)
    failing = [key for key, found in results.items() if _has_drifted(found, fail_at, min_score)]
    status, test["exact"] = _DRIFTED if failing else 0, exact
    if not by:
        lines = [*_summary(results[None], exact), *_table(results[None])]
        return Report(_values(results[None]) | test, lines, exit_status=status)
    windows = [{"window": _label(key), **_values(found)} for key, found in results.items()]
    return Report(
        {"by": by, "every": every, "windows": windows, **test},
        _window_lines(results),
        exit_status=status,
    )


def _opened(
    places: list[Any], reading: InputOptions, request: dict[str, Any], by: str | None
) -> list[Any]:
    from srff_dask.drift.reference import is_reference, load_reference
    from srff_dask.io.files import open_for, open_table
    from srff_dask.rules.rule import encoding_of

    if "rule" in request:
        return [
            open_for(encoding_of(request["rule"]), p, reading, is_read_again=True) for p in places
        ]
    # With these options the kernel reads the files as it always has.
    reading = replace(reading, is_raw=not request.keys() & {"missing", "categorical"})
    new = open_table(places[1], reading, also=[by] if by else (), is_read_again=True)
    if is_reference(places[0]):
        return [load_reference(places[0]), new]
    return [open_table(places[0], reading, is_read_again=True), new]


def _has_drifted(found: "Drift", level: float | None, least: float | None) -> bool:
    if level is None or found.p_value is None or found.p_value > level:
        return False
    # The score of a column that has not changed is noise, so only those that did count.
    scores = [score for name, score in found.columns.items() if found.p_values[name] <= level]
    return least is None or max([*scores, 2 * found.size]) >= least


def _values(found: "Drift") -> dict[str, Any]:
    names = "mmd2", "p_value", "joint_p_value", "size", "columns", "p_values", "changes", "n_rows"
    return {name: getattr(found, name) for name in names} | {"sigma": found.rule.sigma}


def _label(key: Any) -> Any:
    return key if isinstance(key, str | int | float) else str(key).removesuffix(" 00:00:00")


def _window_lines(results: "dict[Any, Drift]") -> list[str]:
    from srff_dask.io.columns import printable

    labels = [printable(str(_label(key))) for key in results]
    width = max(len("window"), *map(len, labels))
    lines = [f"{'window':{width}}  {'rows':>9}  {'p-value':>7}  what changed most"]
    for label, found in zip(labels, results.values(), strict=True):
        changed = [name for name, p in found.p_values.items() if p <= _SHOWN_LEVEL][:1]
        words = "".join(f"{printable(str(name))}: {found.changes[name]}" for name in changed)
        p_value = "-" if found.p_value is None else f"{found.p_value:.3g}"
        lines.append(f"{label:{width}}  {found.n_rows[1]:>9,}  {p_value:>7}  {words}".rstrip())
    return lines


def _check_level(level: float, permutations: int) -> None:
    """A check that can never fail would pass every night."""
    if level > 1:
        raise click.BadParameter(
            f"give a p-value, such as 0.01, not {level:g}", param_hint="--fail-at"
        )
    if not permutations or 1 / (1 + permutations) > level:
        raise click.UsageError(
            f"{permutations:,} permutations cannot give a p-value of {level:g} or less; "
            f"give --permutations {max(1, math.ceil(1 / max(level, 1e-18)) - 1)} or more"
        )


def _summary(found: "Drift", exact: bool) -> list[str]:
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
    return [*lines, f"Size: the shift is {found.size:.1%} of the typical distance between two rows"]


def _table(found: "Drift") -> list[str]:
    from srff_dask.io.columns import printable

    moved = [name for name, score in found.columns.items() if score > 0][:_COLUMNS_SHOWN]
    if not moved:
        return []
    names = [printable(name) if isinstance(name, str) else f"column {name}" for name in moved]
    width = max(map(len, names))
    lines = ["Columns that moved most (0.1 is like a mean that moved by 0.1 standard deviations):"]
    for name, key in zip(names, moved, strict=True):
        p_value = f"p = {found.p_values[key]:.2g}" if found.p_values[key] >= 1e-9 else "p < 1e-09"
        lines.append(
            f"  {name:{width}}  {found.columns[key]:.3f}  {p_value:11}  {found.changes[key]}"
        )
    return lines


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
    from srff_dask.drift.reference import fit_reference, is_reference
    from srff_dask.io.files import open_table
    from srff_dask.jobs.output_files import check_clear_of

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
