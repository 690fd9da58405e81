"""srff-dask drift."""

import math
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.cluster import Cluster
from srff_dask.cli.command import Command, Report
from srff_dask.cli.plot import checked_plot_path, save_plot
from srff_dask.inputs.options import InputOptions

if TYPE_CHECKING:
    from srff_dask.measuring.drift.result import Drift, Marginals, Profile

_DRIFTED = 3
_COLUMNS_SHOWN = 5
# A kernel hardly sees columns that are this much narrower than the widest.
_UNEVEN_SPREAD = 30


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

    The report says how far, and in which columns. Here --effort is quick by default.

    \b
    Example:
      srff-dask drift march.parquet april.parquet --standardize --fail-at 0.01
    """
    if fail_at is not None:
        _check_level(fail_at, permutations)
    path = checked_plot_path(plot) if plot else None
    from srff_dask.cli.reading import describe_encoding
    from srff_dask.inputs.files import open_table
    from srff_dask.measuring.drift.mmd import mmd
    from srff_dask.measuring.drift.result import marginals_of
    from srff_dask.store.reading import load_rule

    columns = None
    if "rule" in rule_request:
        rule_request["rule"] = load_rule(options.place_of(rule_request["rule"], storage_options))
        columns = rule_request["rule"].columns
    places = [options.place_of(source, storage_options) for source in (reference, current)]
    with cluster.connected():
        tables = [
            open_table(place, reading, columns=columns, is_read_again=True) for place in places
        ]
        test: dict[str, Any] = {"permutations": permutations, "biased": biased, "exact": exact}
        found = mmd(tables[0], tables[1], **test, **rule_request, seed=seed, progress=progress)
    marginals = marginals_of(found)
    lines = [*describe_encoding(marginals.encoding), *_summary(found, exact)]
    lines += _table([p for p in marginals.profiles(_COLUMNS_SHOWN) if p.score > 0])
    lines += _advice(marginals, found.rule.scale)
    if path:
        from srff_dask.cli.drift_plot import draw

        save_plot(draw(found), path)
    values = {name: getattr(found, name) for name in ("mmd2", "p_value", "size", "columns")}
    values |= {"n_rows": found.n_rows, "sigma": found.rule.sigma, **test}
    has_drifted = fail_at is not None and found.p_value is not None and found.p_value <= fail_at
    return Report(values, lines, exit_status=_DRIFTED if has_drifted else 0)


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
    return [*lines, f"Size: the shift is {found.size:.1%} of the typical distance between two rows"]


def _table(moved: "list[Profile]") -> list[str]:
    if not moved:
        return []
    width = max(len(profile.name) for profile in moved)
    title = "Columns that moved most (0.1 is like a mean that moved by 0.1 standard deviations):"
    return [title, *(f"  {p.name:{width}}  {p.score:.3f}  {_change(p)}" for p in moved)]


def _change(profile: "Profile") -> str:
    if profile.categories:
        most = int(abs(profile.shares[0] - profile.shares[1]).argmax())
        before, after = profile.shares[:, most].clip(0, 1)
        return f"{profile.categories[most]!r} {before:.1%} -> {after:.1%} of the rows"
    # Enough digits to show a tenth of a standard deviation, however far out the mean lies.
    ratio = abs(profile.means).max() / max(profile.stds.max(), 1e-300)
    digits = 4 + (min(11, int(math.log10(ratio))) if 1 < ratio < math.inf else 0)
    means = " -> ".join(f"{mean:.{digits}g}" for mean in profile.means)
    return f"mean {means}, standard deviation " + " -> ".join(f"{s:.3g}" for s in profile.stds)


def _advice(marginals: "Marginals", scale: Any) -> list[str]:
    import numpy as np

    spreads = marginals.bins.mean_and_std(marginals.tallies[0])[1] / scale
    spreads = spreads[spreads > 0]
    if (
        not spreads.size
        or (ratio := spreads.max() / np.quantile(spreads, 0.5, method="lower")) < _UNEVEN_SPREAD
    ):
        return []
    return [
        f"The test sees little but one column, {ratio:,.0f} times as wide as the median one; "
        "give --standardize if their units differ"
    ]
