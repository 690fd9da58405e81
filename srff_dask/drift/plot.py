"""The plot of `srff-dask drift`."""

from itertools import pairwise, starmap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srff_dask.drift.result import Drift, Profile, marginals_of

_COLUMNS_DRAWN, _ROWS_DRAWN = 4, 20
_SIDES = ("reference", "C0"), ("current", "C1")
# Up to so many distinct values are drawn as bars, and so are this many categories.
_MOST_BARS = 10
_LONGEST_NAME = 28
# The axis grows by this factor, so that the legend lies above the bars.
_LEGEND_ROOM = 1.2
# A name such as "$ per kg, $ total" is not mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(found: Drift) -> Figure:
    """The statistic against its permutations, above both distributions of the top columns."""
    shown = marginals_of(found).profiles(_COLUMNS_DRAWN)
    n_rows = (len(shown) + 1) // 2
    figure = Figure((9, 2.8 + 2.6 * n_rows), dpi=120, layout="constrained")
    grid = figure.add_gridspec(1 + n_rows, 2)
    _draw_test(figure.add_subplot(grid[0, :]), found)
    _draw_columns(figure, grid, shown, "")
    return figure


def draw_windows(results: dict[Any, Drift]) -> Figure:
    """Each column's score in each window, above the top columns of the window that moved most."""
    keys, found = list(results), list(results.values())
    peaks = {name: max(one.columns.get(name, 0) for one in found) for name in found[0].columns}
    names = sorted(peaks, key=lambda name: -peaks[name])[:_ROWS_DRAWN]
    worst = max(keys, key=lambda key: max(results[key].columns.values(), default=0))
    shown = marginals_of(results[worst]).profiles(_COLUMNS_DRAWN)
    heights = [1.8 + 0.2 * len(names), *[2.6] * ((len(shown) + 1) // 2)]
    figure = Figure((9, sum(heights)), dpi=120, layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    axes = figure.add_subplot(grid[0, :])
    scores = [[one.columns.get(name, 0) for one in found] for name in names]
    image = axes.imshow(scores, cmap="Oranges", aspect="auto", vmin=0, interpolation="none")
    is_sure = np.array([[one.p_values.get(name, 1) <= 0.01 for one in found] for name in names])
    axes.plot(*np.nonzero(is_sure)[::-1], "k.", markersize=3)
    labels = [_short(str(key).removesuffix(" 00:00:00")) for key in keys]
    ticks = range(0, len(keys), 1 + len(keys) // _ROWS_DRAWN)
    axes.set_xticks(ticks, [labels[i] for i in ticks], rotation=45, ha="right", **_PLAIN)
    axes.set_yticks(range(len(names)), [_short(str(name)) for name in names], **_PLAIN)
    axes.set_title("Each column's score in each window; a dot marks p ≤ 0.01")
    figure.colorbar(image, ax=axes)
    _draw_columns(figure, grid, shown, f" in {labels[keys.index(worst)]}")
    return figure


def _draw_columns(figure: Figure, grid: Any, shown: list[Profile], where: str) -> None:
    for place, profile in enumerate(shown):
        axes = figure.add_subplot(grid[1 + place // 2, place % 2])
        _draw_column(axes, profile)
        gaps = "\ngaps {:.1%} and {:.1%}".format(*profile.gaps) if profile.gaps.any() else ""
        axes.set_title(f"{_short(profile.name)}: score {profile.score:.3f}{where}{gaps}", **_PLAIN)
        if place == 0:
            axes.set_ylim(top=axes.get_ylim()[1] * _LEGEND_ROOM)
            axes.legend(frameon=False, ncols=2, loc="upper center")


def _draw_test(axes: Axes, found: Drift) -> None:
    verdict = "no permutations"
    if found.p_value is not None:
        label = f"{found.permuted.size:,} permutations"
        low, high = found.permuted.min(), found.permuted.max()
        edges = np.linspace(low, max(high, low + 1e-6 * abs(low) + 1e-18), 41)
        # The outline keeps them in sight where the statistic lies thousands of widths away.
        counts = np.histogram(found.permuted, edges)[0]
        axes.stairs(counts, edges, fill=True, fc="0.75", ec="0.4", lw=1, label=label)
        verdict = f"kernel test: p = {found.joint_p_value:.3g}"
    axes.axvline(found.mmd2, color="C3", label="observed")
    title = f"{verdict}; the shift is {found.size:.1%} of the typical distance between two rows"
    axes.set(title=title, xlabel="MMD²", ylabel="permutations")
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)


def _draw_column(axes: Axes, profile: Profile) -> None:
    shares, edges = profile.shares, profile.edges
    occupied = np.flatnonzero(shares.sum(axis=0))
    if profile.categories:
        chosen = occupied[np.argsort(-abs(shares[0] - shares[1])[occupied])][:_MOST_BARS]
        _draw_bars(axes, [profile.categories[i] for i in chosen], shares[:, chosen])
    elif len(occupied) <= _MOST_BARS + 2 or len(np.unique(edges[1:-1])) < 3:
        names = [f"< {edges[0]:.4g}", *starmap(_bin_name, pairwise(edges)), f"> {edges[-1]:.4g}"]
        _draw_bars(axes, [names[i] for i in occupied], shares[:, occupied])
    else:
        _draw_densities(axes, edges, shares)


def _bin_name(low: float, high: float) -> str:
    """Edges lie halfway between values, so a bin of whole numbers is named by the one it holds."""
    if np.isfinite(middle := (low + high) / 2) and np.allclose(
        [low, high], round(middle) + np.array([-0.5, 0.5]), rtol=0, atol=0.01
    ):
        return str(round(middle))
    return f"{low:.4g} to {high:.4g}"


def _draw_bars(axes: Axes, names: list[str], shares: np.ndarray) -> None:
    places = np.arange(len(names))
    for (side, colour), heights, offset in zip(_SIDES, shares, (-0.2, 0.2), strict=True):
        axes.bar(places + offset, heights, 0.4, color=colour, label=side)
    axes.set_xticks(places, list(map(_short, names)), rotation=30, ha="right", **_PLAIN)
    axes.set_ylabel("share of the rows")


def _draw_densities(axes: Axes, edges: np.ndarray, shares: np.ndarray) -> None:
    """Without the outermost bins, which one outlier could stretch across the whole plot."""
    inner, firsts = np.unique(edges[1 : np.argmax(edges)], return_index=True)
    below = shares.cumsum(axis=1)[:, 1 + firsts]
    for (side, colour), cumulative in zip(_SIDES, below, strict=True):
        heights = np.diff(cumulative) / np.diff(inner)
        axes.stairs(heights, inner, fill=True, fc=(colour, 0.25), ec=colour, lw=1.2, label=side)
    outside = "{:.1%} and {:.1%}".format(*(1 - below[:, -1] + below[:, 0]))
    axes.set(xlabel=f"not drawn, at the ends: {outside}", ylabel="density")


def _short(name: str) -> str:
    name = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
