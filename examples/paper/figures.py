"""Draw an experiment's points as a grid of panels."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from experiments import Point
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator, StrMethodFormatter

# A series looks the same in every figure.
_LOOKS = {
    "sr-omc": ("tab:red", "o"),
    "sr-mc": ("tab:blue", "s"),
    "sr-somc": ("tab:orange", "^"),
    "sr-okq-mc": ("tab:cyan", "v"),
    "sr-okq-omc": ("tab:pink", "P"),
    "sr-okq-somc": ("tab:purple", "D"),
    "rff": ("tab:gray", "x"),
    "orf": ("tab:blue", "s"),
    "qmc": ("tab:olive", "^"),
    "ssr": ("tab:green", "+"),
    "exact kernel": ("black", ""),
    "$M_R$ = 1": ("tab:blue", "o"),
    "$M_R$ = 2": ("tab:orange", "s"),
    "$M_R$ = 3": ("tab:green", "^"),
    "$M_R$ = 5": ("tab:red", "v"),
    "$M_R$ = 7": ("tab:purple", "D"),
}


@dataclass(frozen=True)
class Layout:
    y_label: str = "relative Frobenius error"
    x_label: str = "columns"
    y_scale: str = "log"
    columns: int = 5
    panel_inches: tuple[float, float] = (3.2, 3.2)


def draw(points: list[Point], layout: Layout, path: Path) -> None:
    panels = list(dict.fromkeys(point.panel for point in points))
    columns = min(layout.columns, len(panels))
    rows, (width, height) = math.ceil(len(panels) / columns), layout.panel_inches
    figure = Figure((columns * width + 1.4, rows * height), dpi=80, layout="constrained")
    for number, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, number, title=panel, yscale=layout.y_scale)
        _draw_panel(axes, [point for point in points if point.panel == panel])
    figure.supxlabel(layout.x_label)
    figure.supylabel(layout.y_label)
    figure.legend(handles=_legend(points), loc="outside right upper", frameon=False)
    figure.savefig(path)


def _draw_panel(axes: Axes, points: list[Point]) -> None:
    curves: dict[tuple[str, str], list[tuple[float, float, float]]] = {}
    for point in points:
        curves.setdefault((point.series, point.kind), []).append((point.x, point.mean, point.sd))
    for (series, kind), values in curves.items():
        (x, mean, sd), (colour, marker) = np.transpose(values), _LOOKS[series]
        if kind != "measured":
            axes.plot(x, mean, color=colour, linestyle="-" if kind == "exact" else ":")
            continue
        line = "" if (series, "exact") in curves else "-"
        axes.plot(x, mean, color=colour, marker=marker, markersize=5, linestyle=line)
        # A band that reached zero would run off a logarithmic axis.
        low = np.maximum(mean - sd, mean / 3)
        axes.fill_between(x, low, mean + sd, color=colour, alpha=0.12, linewidth=0)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)


def _legend(points: list[Point]) -> list[Line2D]:
    handles = [
        Line2D([], [], color=_LOOKS[series][0], marker=_LOOKS[series][1], label=series)
        for series in dict.fromkeys(point.series for point in points)
    ]
    kinds = {point.kind for point in points if point.series != "exact kernel"}
    for kind, line, label in [("exact", "-", "theory"), ("bound", ":", "paper's bound")]:
        if kind in kinds:
            handles.append(Line2D([], [], color="black", linestyle=line, label=label))
    return handles
