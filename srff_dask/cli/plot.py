"""This module draws the plots of `compare` and `drift`. It needs matplotlib, so it loads late."""

from collections.abc import Mapping
from itertools import cycle, groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srff_dask.drift.result import Drift, Profile, profiles, time_texts, window_label

if TYPE_CHECKING:
    from srff_dask.rules.accuracy.compare import Comparison

# At most this many columns get a histogram.
_HISTOGRAMS = 4
# At most this many columns get a row in the heatmap of the windows.
_HEATMAP_ROWS = 20
# At most this many windows are labelled on the x axis.
_MOST_TICKS = 20
# The plot shows the first of these scores that the model has, beside its value on held-out rows.
_SCORES = "deviance", "rmse", "log_loss"
_SIDES = ("reference", "C0"), ("current", "C1")
# A bar chart has at most this many categories, or this many bins plus the two outer ones.
_MOST_BARS = 10
_LONGEST_NAME = 28
# A density of times is labelled at this many places.
_TIME_TICKS = 4
# The axis grows by this factor, so that the legend lies above the bars.
_LEGEND_ROOM = 1.2
# These keep matplotlib from reading a name such as "$ per kg, $ total" as a formula.
_NO_MATH: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw_comparison(comparison: "Comparison") -> Figure:
    """Return a plot of error against width, with a band of one standard deviation."""
    figure = Figure((7, 4.5), dpi=120, layout="constrained")
    axes, markers = figure.add_subplot(), cycle("os^vDPX")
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


def draw_drift(found: Drift) -> Figure:
    """Return a figure of MMD² against its permuted values, above the top columns' histograms."""
    figure, (axes,) = _with_histograms(found, [2.8], "")
    _draw_test(axes, found)
    return figure


def draw_windows(results: dict[Any, Drift], validation: Mapping[str, float] | None) -> Figure:
    """Return a heatmap of the columns' scores by window, with a model's predictions and scores.

    Below them are the histograms of the window that moved most, which is an unusual one if any is.
    """
    labels = [_short(str(window_label(key))) for key in results]
    found = list(results.values())
    ranks = {
        name: (any(name in one.unusual_columns for one in found), max(_scores_of(name, found)))
        for name in found[0].columns
    }
    names = sorted(ranks, key=ranks.__getitem__, reverse=True)[:_HEATMAP_ROWS]
    worst = max(found, key=lambda one: (bool(one.is_unusual), next(iter(one.columns.values()), 0)))
    score = next((name for one in found for name in _SCORES if name in (one.scores or ())), None)
    heights = [1.2 + 0.2 * len(names), *[1.7] * (bool(worst.predictions) + bool(score))]
    heights[-1] += 0.6  # The last panel also holds the windows' labels.
    figure, panels = _with_histograms(worst, heights, f" in {labels[found.index(worst)]}")
    _draw_heatmap(panels[0], names, found)
    if worst.predictions:
        # The probabilities of two classes add up to 1, so only the second is drawn.
        outputs = list(worst.predictions.items())
        is_pair = len(outputs) == 2 and outputs[0][0].startswith("probability")
        for name, (before, _) in outputs[is_pair:]:
            means = [(one.predictions or {})[name][1] for one in found]
            _draw_over_time(panels[1], means, _short(name), before)
        panels[1].set_title("The mean prediction; dashed, in the reference")
    if score:
        values = [(one.scores or {}).get(score, np.nan) for one in found]
        _draw_over_time(panels[-1], values, score, (validation or {}).get(score))
        panels[-1].set_title("The model's error; dashed, on its held-out rows")
    ticks = range(0, len(found), 1 + len(found) // _MOST_TICKS)
    for axes in panels:
        shown = [labels[i] if axes is panels[-1] else "" for i in ticks]
        axes.set_xticks(ticks, shown, rotation=45, ha="right", **_NO_MATH)
        axes.set_xlim(-0.5, len(found) - 0.5)
        for i in (i for i, one in enumerate(found) if one.is_unusual):
            is_heatmap = axes is panels[0]
            axes.axvspan(
                i - 0.5, i + 0.5, fc="none" if is_heatmap else ("C3", 0.12), ec="C3", lw=is_heatmap
            )
    return figure


def _scores_of(name: Any, found: list[Drift]) -> list[float]:
    return [one.columns.get(name, 0) for one in found]


def _draw_heatmap(axes: Axes, names: list[Any], found: list[Drift]) -> None:
    """Draw the scores with a row for each of the columns in `names`, and the windows along x."""
    scores = [_scores_of(name, found) for name in names] or [[0.0] * len(found)]
    image = axes.imshow(scores, cmap="Oranges", aspect="auto", vmin=0, interpolation="none")
    what = "effect on the predictions" if found[0].predictions else "score"
    if found[0].is_unusual is None:
        marks = [[one.p_values.get(name, 1) <= 0.01 for one in found] for name in names]
        axes.set_title(f"Each column's {what}; a dot marks p ≤ 0.01")
    else:
        marks = [[name in one.unusual_columns for one in found] for name in names]
        axes.set_title(f"Each column's {what}; a dot marks what makes a window unusual")
    axes.plot(*np.nonzero(np.atleast_2d(marks))[::-1], "o", mfc="k", mec="w", markersize=5)
    axes.set_yticks(range(len(names)), [_short(str(name)) for name in names], **_NO_MATH)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.015, 1)))


def _draw_over_time(axes: Axes, values: list[float], label: str, usual: float | None) -> None:
    """Draw one value for each window, and a dashed line at `usual` if that is given."""
    (line,) = axes.plot(values, marker=".", label=label)
    if usual is not None:
        axes.axhline(usual, color=line.get_color(), linestyle="--", linewidth=0.8)
    for text in axes.legend(frameon=False, ncols=4, fontsize="small").get_texts():
        text.set(**_NO_MATH)


def _with_histograms(found: Drift, heights: list[float], where: str) -> tuple[Figure, list[Axes]]:
    """Return a figure and its empty, full-width axes, which lie above the top columns' histograms.

    `heights` are those of the empty axes, in inches. `where` is added to each histogram's title.
    """
    shown, top = profiles(found, _HISTOGRAMS), len(heights)
    heights = [*heights, *[2.6] * ((len(shown) + 1) // 2)]
    figure = Figure((9, sum(heights)), dpi=120, layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    panels = [figure.add_subplot(grid[row, :]) for row in range(top)]
    for place, (key, profile) in enumerate(shown.items()):
        axes = figure.add_subplot(grid[top + place // 2, place % 2])
        _draw_column(axes, profile)
        title = f"{_short(profile.name)}: score {found.columns[key]:.3f}{where}"
        if profile.missing.any():
            title += "\nmissing {:.1%} and {:.1%}".format(*profile.missing)
        axes.set_title(title, **_NO_MATH)
        if place == 0:
            axes.set_ylim(top=axes.get_ylim()[1] * _LEGEND_ROOM)
            axes.legend(frameon=False, ncols=2, loc="upper center")
    return figure, panels


def _draw_test(axes: Axes, found: Drift) -> None:
    """Draw a histogram of the permuted values of MMD², and a line at the observed one."""
    verdict = "no permutations"
    if found.p_value is not None:
        label = f"{found.permuted.size:,} permutations"
        low, high = found.permuted.min(), found.permuted.max()
        edges = np.linspace(low, max(high, low + 1e-6 * abs(low) + 1e-18), 41)
        # The outline keeps the histogram visible when a far observed value squeezes it to a line.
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
    """Draw a column's two histograms: as bars for categories or few values, else as densities."""
    shares, edges = profile.shares, profile.edges
    occupied = np.flatnonzero(shares.sum(axis=0))
    if profile.categories:
        chosen = occupied[np.argsort(-abs(shares[0] - shares[1])[occupied])][:_MOST_BARS]
        _draw_bars(axes, [profile.categories[i] for i in chosen], shares[:, chosen])
    elif len(occupied) <= _MOST_BARS + 2 or len(np.unique(edges[1:-1])) < 3:
        names = _length_names(edges) if profile.is_length else _bin_names(edges, profile.is_time)
        _draw_bars(axes, [names[i] for i in occupied], shares[:, occupied])
    else:
        _draw_densities(axes, edges.clip(0) ** 2 if profile.is_length else edges, shares)
        if profile.is_length:
            axes.set_xlabel(f"words; {axes.get_xlabel()}")
        elif profile.is_time:
            ticks = np.linspace(axes.dataLim.xmin, axes.dataLim.xmax, _TIME_TICKS)
            axes.set_xticks(ticks, time_texts(ticks), rotation=30, ha="right")


def _length_names(edges: np.ndarray) -> list[str]:
    """Return the numbers of words that each bin holds. The edges are their square roots."""
    most = np.floor(edges.clip(0) ** 2).astype(int).tolist()
    spans = (f"{a + 1} to {b}" if b > a + 1 else str(b) for a, b in pairwise(most))
    names = f"up to {most[0]}", *spans, f"over {most[-1]}"
    return [f"{name} {'word' if name in ('1', 'up to 1', 'over 1') else 'words'}" for name in names]


def _bin_names(edges: np.ndarray, is_time: bool) -> list[str]:
    """Return each bin's range, or the whole number that it holds if it holds only one."""
    if is_time:
        texts = time_texts(edges)
        return [*(f"up to {text}" for text in texts), f"after {texts[-1]}"]
    # Take the fewest digits, from four, that tell all the edges apart.
    for digits in range(4, 18):
        texts = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(texts)) == len(set(edges)):
            break
    names = [f"{low} to {high}" for low, high in pairwise(texts)]
    for i, (low, high) in enumerate(pairwise(edges)):
        if np.isfinite(middle := (low + high) / 2) and np.allclose(
            [low, high], round(middle) + np.array([-0.5, 0.5]), rtol=0, atol=0.01
        ):
            names[i] = str(round(middle))
    return [f"< {texts[0]}", *names, f"> {texts[-1]}"]


def _draw_bars(axes: Axes, names: list[str], shares: np.ndarray) -> None:
    """Draw a pair of bars for each name. `shares` has a row for each of the `_SIDES`."""
    places = np.arange(len(names))
    for (side, colour), heights, offset in zip(_SIDES, shares, (-0.2, 0.2), strict=True):
        axes.bar(places + offset, heights, 0.4, color=colour, label=side)
    axes.set_xticks(places, list(map(_short, names)), rotation=30, ha="right", **_NO_MATH)
    axes.set_ylabel("share of the rows")


def _draw_densities(axes: Axes, edges: np.ndarray, shares: np.ndarray) -> None:
    """Draw both densities without the outer bins, which one outlier could stretch far out."""
    # The edges are padded by repeating the last, so the true last is the first of the largest.
    last = np.argmax(edges)
    inner, firsts = np.unique(edges[1:last], return_index=True)
    below = shares.cumsum(axis=1)[:, 1 + firsts]
    for (side, colour), cumulative in zip(_SIDES, below, strict=True):
        heights = np.diff(cumulative) / np.diff(inner)
        axes.stairs(heights, inner, fill=True, fc=(colour, 0.25), ec=colour, lw=1.2, label=side)
    outside = "{:.1%} and {:.1%}".format(*(1 - below[:, -1] + below[:, 0]))
    axes.set(xlabel=f"not drawn, at the ends: {outside}", ylabel="density")


def _short(name: str) -> str:
    """Return a name as a label, with unprintable characters escaped and a long end cut off."""
    name = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
