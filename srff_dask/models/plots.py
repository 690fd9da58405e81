"""This module draws the plot of a model, for `Model.plot` and `srff-dask train`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from srff_dask.io.blocks import MISSING_READING
from srff_dask.models.explanation import effect_curve, time_parts
from srff_dask.models.scores import WIDTHS, HeldOut
from srff_dask.preprocessing.column import CYCLE

# The chart of importance has at most this many bars.
_COLUMNS_DRAWN = 15
# The confusion matrix has at most this many classes.
_CLASSES_DRAWN = 30
# Up to this many classes, its cells show their counts.
_CLASSES_COUNTED = 12
_LONGEST_LABEL = 28
# At most this many effect curves are drawn, in rows of three.
_CURVES = 6
# Each has a line for at most this many classes or targets.
_LINES = 5
# A column or a part of a time gets no curve below this share.
_LEAST_SHARE = 0.01
# A curve of up to this many points has a marker on each.
_MARKED_POINTS = 12
# The band around a curve runs between these quantiles of the background rows' own curves.
_BAND = (0.1, 0.9)
_PARTS = "trend", "hour", "weekday", "season"
_WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
# The weekly cycle starts on the first day of 1970, which was a Thursday.
_FIRST_WEEKDAY = 3
_MONTHS = "Jan", "Apr", "Jul", "Oct"
# Names come from the user's data, and must not be read as formulas.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Portrait(NamedTuple):
    """A `Portrait` holds what the plot shows of a model.

    A model that was loaded has no `held` rows, and one from an earlier release has no `background`.

    `shares` has the importance of each column, `times` that of each part of each time, and
    `by_reading` that of each reading.
    """

    predictor: Any
    classes: Any
    targets: Any
    shares: Mapping[str, float]
    times: Mapping[str, Mapping[str, float]]
    held: HeldOut | None
    background: Any
    by_reading: Any


def draw(model: Portrait) -> Figure:
    """Return a figure of the fit, its calibration, the columns that matter and their effects."""
    held, readings = model.held, [] if model.background is None else _leading(model)
    n_rows = -(-len(readings) // 3)
    figure = Figure((15 if held or readings else 6, 5 + 3.2 * n_rows), 120, layout="constrained")
    grid = figure.add_gridspec(1 + n_rows, 3, height_ratios=[5, *[3.2] * n_rows])
    if held and model.classes is None:
        _scatter(figure.add_subplot(grid[0, 0]), held, model.targets or ("target",))
        panel = figure.add_subplot(grid[0, 1])
        _calibration(panel, WIDTHS, held.coverage, xlabel="interval", ylabel="rows within it")
    elif held:
        _confusion(figure.add_subplot(grid[0, 0]), held, model.classes)
        panel = figure.add_subplot(grid[0, 1])
        _calibration(
            panel, *_reliability(held), xlabel="probability given", ylabel="share that came true"
        )
    _importance(figure.add_subplot(grid[0, 2] if held else grid[0, :]), model)
    first = None
    for i, reading in enumerate(readings):
        axes = figure.add_subplot(grid[1 + i // 3, i % 3], sharey=first)
        _effect(axes, model, reading, is_first=first is None)
        first = first or axes
    return figure


def _importance(axes: Any, model: Portrait) -> None:
    """Draw a bar for each of the most important columns, with a time's bar split into its parts."""
    top = list(model.shares)[:_COLUMNS_DRAWN][::-1]
    axes.barh(range(len(top)), [0 if name in model.times else model.shares[name] for name in top])
    left = np.zeros(len(top))
    for number, part in enumerate(_PARTS, 1):
        if any(widths := [model.times.get(name, {}).get(part, 0) for name in top]):
            axes.barh(range(len(top)), widths, left=left, label=part, color=f"C{number}")
            left += widths
    if left.any():
        axes.legend(loc="lower right")
    axes.set_yticks(range(len(top)), map(_short, top), **_PLAIN)
    axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set(title="The columns that matter", xlabel="share in moving the predictions")


def _leading(model: Portrait) -> list[int]:
    """Return where a block holds the most important of the readings that an axis can show."""
    predictor, shares = model.predictor, model.by_reading
    encoding = predictor.readings
    columns = [encoding.offered[owner] for owner in encoding.owners]
    is_shown = [
        c.is_time or c.categories or (len(c.readings) == 1 and not c.is_label) for c in columns
    ]
    found = [
        i for i in np.argsort(-shares, kind="stable") if is_shown[i] and shares[i] >= _LEAST_SHARE
    ]
    # A block holds the exposure too, which these readings do not.
    places = np.flatnonzero(predictor.encoding.owners != predictor.options.exposure)
    # A column that is nearly always missing may have no value in the background to draw a curve at.
    has_values = (model.background != MISSING_READING).any(axis=0)
    return [place for place in places[found].tolist() if has_values[place]][:_CURVES]


def _effect(axes: Any, model: Portrait, reading: int, is_first: bool) -> None:
    """Draw the mean prediction against one column, or against one part of a time."""
    predictor, encoding = model.predictor, model.predictor.encoding
    owner, part = encoding.owners[reading], time_parts(encoding)[reading]
    x, each = effect_curve(predictor, model.background, reading)
    names: Sequence[str] = ()
    is_label = encoding.offered[owner].is_label
    if part == "weekday":
        x = (np.rint(7 * x).astype(int) + _FIRST_WEEKDAY) % 7
        x, each, names = np.sort(x), each[np.argsort(x)], [_WEEKDAYS[day] for day in np.sort(x)]
    elif categories := encoding.offered[owner].categories:
        x, names = np.arange(len(x)), [_short(categories[int(code)]) for code in x]
    elif part == "hour":
        x = 24 * x if encoding.shapes[reading] == CYCLE else x / 3600
    elif part == "season":
        axes.set_xticks(np.arange(len(_MONTHS)) / len(_MONTHS), _MONTHS)
    elif part == "trend":
        x = x.astype("datetime64[s]")
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif _is_skewed(x):
        axes.set_xscale("symlog", linthresh=abs(x[x != 0]).min())
    means = each.mean(axis=1)
    if model.classes is None:
        labels, shown = model.targets or range(means.shape[1]), np.arange(means.shape[1])
    else:
        # The commonest classes come first. Of two, only the rarer is drawn: the other mirrors it.
        labels, shown = model.classes, np.argsort(-predictor.guess)[len(model.classes) == 2 :]
    style = {
        "marker": "o" if len(x) <= _MARKED_POINTS else "",
        "linestyle": "" if is_label else "-",
    }
    lines = [axes.plot(x, means[:, i], **style)[0] for i in shown[:_LINES]]
    if len(shown) == 1:
        # Each row's own curve is moved to the mean's level, so the band shows only interactions.
        curves = each[..., shown[0]] - each[..., shown[0]].mean(axis=0) + means[:, shown[0]].mean()
        band = axes.vlines if is_label else axes.fill_between
        band(x, *np.quantile(curves, _BAND, axis=1), alpha=0.25, linewidth=6 * is_label)
    if names:
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 2 * _LONGEST_LABEL else {}
        axes.set_xticks(x, names, **slant, **_PLAIN)
    axes.set_xlabel(
        _short(encoding.labels[owner]) + (f": {part}" if part not in (None, "trend") else ""),
        **_PLAIN,
    )
    axes.set_ylabel("mean prediction" if model.classes is None else "mean probability")
    if is_first and means.shape[1] > 1:
        legend = axes.legend(lines, [_short(labels[i]) for i in shown[:_LINES]])
        for text in legend.get_texts():
            text.set(**_PLAIN)


def _is_skewed(x: np.ndarray) -> bool:
    """Return whether a linear axis from 0 would crowd half of the sorted x into its first tenth."""
    return len(x) > _MARKED_POINTS and x[0] >= 0 and np.median(x) < x[-1] / 10


def _reliability(held: HeldOut) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean probability and the share that came true, in ten bins of probability.

    A bin with fewer than ten cases is left out.
    """
    chances = held.outputs.ravel()
    is_true = (held.truth[:, None] == np.arange(held.outputs.shape[1])).ravel()
    tenths = (10 * chances).astype(int).clip(max=9)
    counts, given, true = (np.bincount(tenths, values) for values in (None, chances, is_true))
    return given[counts >= 10] / counts[counts >= 10], true[counts >= 10] / counts[counts >= 10]


def _calibration(axes: Any, claimed: np.ndarray, found: Any, xlabel: str, ylabel: str) -> None:
    """Draw observed shares against claimed probabilities, with the diagonal on which they agree."""
    axes.plot([0, 1], [0, 1], color="grey", linewidth=1)
    axes.plot(claimed, found, marker="o")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter("{x:.0%}")
    axes.set(title="Calibration on the same rows", xlabel=xlabel, ylabel=ylabel)


def _scatter(axes: Any, held: HeldOut, names: Any) -> None:
    """Draw the first target's predictions against its true values."""
    truth = held.truth[:, 0]
    axes.scatter(truth, held.outputs[:, 0], s=8, alpha=0.5, linewidths=0)
    axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
    axes.set_title(f"{_short(names[0])}, on {len(truth):,} rows held out", **_PLAIN)
    axes.set(xlabel="true", ylabel="predicted")


def _confusion(axes: Any, held: HeldOut, classes: np.ndarray) -> None:
    """Draw the confusion matrix of the commonest classes."""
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
