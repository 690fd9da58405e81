"""Writing a plot to its file, and the plot of `srff-dask compare`."""

from itertools import cycle, groupby
from pathlib import Path
from typing import TYPE_CHECKING

import click

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.disk import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from srff_dask.rules.accuracy.compare import Comparison

_SUFFIXES = (".png", ".svg", ".pdf")
_MARKERS = "os^vDPX"


def checked_plot_path(name: str) -> Path:
    """Refuse before the work what would fail after it."""
    path = Path(name).expanduser()
    if "://" in name:
        problem = "give a local file"
    elif path.suffix.lower() not in _SUFFIXES:
        problem = f"the name must end in one of {', '.join(_SUFFIXES)}"
    elif not path.parent.is_dir():
        problem = f"there is no folder {path.parent}; create it first"
    else:
        import_extra("matplotlib", "plot", "--plot")
        return path
    raise click.BadParameter(problem, param_hint="--plot")


def save_plot(figure: "Figure", path: Path) -> None:
    """Whole or not at all, so that a full disk leaves an earlier plot as it was."""
    try:
        with replacing(str(path)) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
    except OSError as error:
        raise SrffError(
            f"cannot write the plot to {path} ({error.strerror}); choose another file"
        ) from None


def draw(comparison: "Comparison") -> "Figure":
    """Error against width, with a band of one standard deviation."""
    from matplotlib.figure import Figure

    figure = Figure((7, 4.5), dpi=120, layout="constrained")
    axes, markers = figure.add_subplot(), cycle(_MARKERS)
    for method, group in groupby(comparison.errors, lambda error: error.method):
        errors = list(group)
        widths, means = [e.n_features for e in errors], [e.mean for e in errors]
        (line,) = axes.plot(widths, means, marker=next(markers), label=method)
        # A band that reached zero would run off a logarithmic axis.
        low = [max(e.mean - (e.std or 0), e.mean / 10) for e in errors]
        high = [e.mean + (e.std or 0) for e in errors]
        axes.fill_between(widths, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    kernel = comparison.kernel + (f" (nu = {comparison.nu:g})" if comparison.nu else "")
    axes.set(
        title=f"{kernel}, σ = {comparison.sigma:.4g}, on {comparison.n_test_rows:,} unseen rows",
        xlabel="output columns",
        ylabel="relative Frobenius error",
        yscale="log" if all(error.mean > 0 for error in comparison.errors) else "linear",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
