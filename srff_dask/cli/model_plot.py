"""The plot of `srff-dask train`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srff_dask.models.fit import Training

_COLUMNS_DRAWN, _CLASSES_DRAWN, _CLASSES_COUNTED = 15, 30, 12
_LONGEST_LABEL = 28
# Names come from the user's data, and must not be read as formulas.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(training: Training, shares: Mapping[str, float]) -> Figure:
    """Predicted against true on the rows held out, and the importance of the top columns."""
    figure = Figure((11, 5), dpi=120, layout="constrained")
    fit, bars = figure.subplots(1, 2)
    if not len(training.truth):
        fit.set_axis_off()
    elif training.model.classes is None:
        _scatter(fit, training)
    else:
        _confusion(fit, training, training.model.classes)
    top = list(shares)[:_COLUMNS_DRAWN][::-1]
    bars.barh(range(len(top)), [shares[name] for name in top])
    bars.set_yticks(range(len(top)), map(_short, top), **_PLAIN)
    bars.xaxis.set_major_formatter("{x:.0%}")
    bars.set(title="The columns that matter", xlabel="share in moving the predictions")
    return figure


def _scatter(axes: Any, training: Training) -> None:
    truth, names = training.truth[:, 0], training.model.targets or ("target",)
    axes.scatter(truth, training.outputs[:, 0], s=8, alpha=0.5, linewidths=0)
    axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
    axes.set_title(f"{_short(names[0])}, on {len(truth):,} rows held out", **_PLAIN)
    axes.set(xlabel="true", ylabel="predicted")


def _confusion(axes: Any, training: Training, classes: np.ndarray) -> None:
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, (training.truth, training.outputs.argmax(axis=1)), 1)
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
    axes.set(
        title=f"{len(training.truth):,} rows held out{part}", xlabel="predicted", ylabel="true"
    )


def _short(label: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
