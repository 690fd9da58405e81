"""The plot of a model, for `Model.plot` and `srff-dask train`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srff_dask.models.scores import WIDTHS, HeldOut

_COLUMNS_DRAWN, _CLASSES_DRAWN, _CLASSES_COUNTED = 15, 30, 12
_LONGEST_LABEL = 28
# Names come from the user's data, and must not be read as formulas.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(held: HeldOut | None, classes: Any, targets: Any, shares: Mapping[str, float]) -> Figure:
    """The fit and the calibration on the rows held out, and the importance of the top columns."""
    figure = Figure((15 if held else 6, 5), dpi=120, layout="constrained")
    *panels, bars = figure.subplots(1, 3 if held else 1, squeeze=False)[0]
    if held and classes is None:
        _scatter(panels[0], held, targets or ("target",))
        _calibration(panels[1], WIDTHS, held.coverage, "interval", "rows within it")
    elif held:
        _confusion(panels[0], held, classes)
        _calibration(panels[1], *_reliability(held), "probability given", "share that came true")
    top = list(shares)[:_COLUMNS_DRAWN][::-1]
    bars.barh(range(len(top)), [shares[name] for name in top])
    bars.set_yticks(range(len(top)), map(_short, top), **_PLAIN)
    bars.xaxis.set_major_formatter("{x:.0%}")
    bars.set(title="The columns that matter", xlabel="share in moving the predictions")
    return figure


def _reliability(held: HeldOut) -> tuple[np.ndarray, np.ndarray]:
    """The mean probability and the share of true classes, in each tenth that has ten cases."""
    chances = held.outputs.ravel()
    is_true = (held.truth[:, None] == np.arange(held.outputs.shape[1])).ravel()
    tenths = (10 * chances).astype(int).clip(max=9)
    counts, given, true = (np.bincount(tenths, values) for values in (None, chances, is_true))
    return given[counts >= 10] / counts[counts >= 10], true[counts >= 10] / counts[counts >= 10]


def _calibration(axes: Any, claimed: np.ndarray, found: Any, xlabel: str, ylabel: str) -> None:
    axes.plot([0, 1], [0, 1], color="grey", linewidth=1)
    axes.plot(claimed, found, marker="o")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter("{x:.0%}")
    axes.set(title="Calibration on the same rows", xlabel=xlabel, ylabel=ylabel)


def _scatter(axes: Any, held: HeldOut, names: Any) -> None:
    truth = held.truth[:, 0]
    axes.scatter(truth, held.outputs[:, 0], s=8, alpha=0.5, linewidths=0)
    axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
    axes.set_title(f"{_short(names[0])}, on {len(truth):,} rows held out", **_PLAIN)
    axes.set(xlabel="true", ylabel="predicted")


def _confusion(axes: Any, held: HeldOut, classes: np.ndarray) -> None:
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, (held.truth, held.outputs.argmax(axis=1)), 1)
    shown = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:_CLASSES_DRAWN])
    counts, labels = counts[np.ix_(shown, shown)], [_short(label) for label in classes[shown]]
    # The root keeps rare mistakes visible beside the diagonal.
    axes.imshow(np.sqrt(counts), cmap="Blues")
    axes.set_xticks(range(len(shown)), labels, rotation=90 * (max(map(len, labels)) > 2), **_PLAIN)
    axes.set_yticks(range(len(shown)), labels, **_PLAIN)
    if len(shown) <= _CLASSES_COUNTED:
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if count > counts.max() / 3 else "black"
            axes.text(column, row, count, ha="center", va="center", color=colour)
    part = f", the {len(shown)} commonest classes" if len(shown) < len(classes) else ""
    axes.set(title=f"{len(held.truth):,} rows held out{part}", xlabel="predicted", ylabel="true")


def _short(label: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
