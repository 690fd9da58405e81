"""Where each column's curve has its knots, where it starts, and how freely it may bend."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import GAP
from srff_dask.columns.column import CYCLE, LABEL, LINE
from srff_dask.columns.scaling import centre_and_spread
from srff_dask.compute.curves import EXTRA_ROWS, Terms
from srff_dask.learning import settings
from srff_dask.learning.settings import WIDE, Recipe


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """A row of each array for each row of the terms' table. `steps.write_table` combines them.

    `hiding` is the chance that training shows a value as unknown, which is high for a rare one.
    """

    terms: Terms
    start: np.ndarray
    memory: np.ndarray
    gain: np.ndarray
    hiding: np.ndarray


def curve_prior(X: np.ndarray, shapes: Sequence[str], recipe: Recipe) -> CurvePrior:
    """From readings of shape (rows, len(shapes)). A constant one gets no term."""
    is_wide = len(shapes) >= WIDE
    width, most_knots = (1, min(16, recipe.knots)) if is_wide else (recipe.width, recipe.knots)
    sources: list[tuple[int, bool]] = []
    parts = []
    for source, shape in enumerate(shapes):
        values = np.sort(X[X[:, source] != GAP, source])
        distinct, counts = np.unique(values, return_counts=True)
        is_constant = len(distinct) + (len(values) < len(X)) < 2
        if is_constant and (sources or source + 1 < len(shapes)):
            continue
        # Many rows of one day share its weather and its news, which no smooth trend could follow.
        is_time = shape == LINE and CYCLE in shapes[source + 1 : source + 2]
        is_shared = is_time and most_knots < len(distinct) <= len(values) / recipe.rarity
        if shape == LABEL or is_shared or not len(values):
            sources.append((source, True))
            parts.append(_lookup(distinct, counts, width, recipe.rarity, 0.5 if is_shared else 1))
        if shape != LABEL and len(values):
            sources.append((source, False))
            n_knots = recipe.cycle_knots if shape == CYCLE else most_knots
            parts.append(_curve(values, distinct, shape, width, n_knots))
    knots, start, memory, gain, hiding = (
        np.concatenate([_with_extra_rows(part[i], extra) for part in parts])
        for i, extra in enumerate((0, 0, 0, 1, 0))
    )
    edges = np.cumsum([0, *(len(part[0]) + EXTRA_ROWS for part in parts)])
    columns, is_lookup = map(np.array, zip(*sources, strict=True))
    tables = (array.astype(np.float32) for array in (start, memory, gain / 2, hiding))
    return CurvePrior(Terms(columns, is_lookup, edges, knots), *tables)


def _with_extra_rows(array: np.ndarray, value: float) -> np.ndarray:
    return np.concatenate([array, np.full((EXTRA_ROWS, *array.shape[1:]), value)])


def _lookup(
    distinct: np.ndarray, counts: np.ndarray, width: int, rarity: float, freedom: float
) -> tuple[np.ndarray, ...]:
    kept = np.sort(np.argsort(-counts, kind="stable")[: settings.MOST_VALUES])
    counts = counts[kept]
    gain = freedom * np.sqrt(counts / (counts + 2 * rarity))
    return distinct[kept], np.zeros((len(kept), width)), 0 * gain, gain, rarity / (rarity + counts)


def _curve(
    values: np.ndarray, distinct: np.ndarray, shape: str, width: int, most_knots: int
) -> tuple[np.ndarray, ...]:
    """Half the knots follow the rows, and half the distinct values. `values` are sorted."""
    centre, spread = centre_and_spread(values)
    if most_knots == 2:
        knots = centre + np.array([-10.0, 10.0]) * (spread or 1)
        return knots, np.array([[-10.0], [10.0]]) * np.ones(width), *np.zeros((3, 2))
    half, knots = most_knots // 2, distinct
    if len(distinct) > 2 * half:
        spaced = (
            among[np.linspace(0, len(among) - 1, half, dtype=int)] for among in (values, distinct)
        )
        knots = np.union1d(*spaced)
    start = np.zeros((len(knots), width))
    if shape == CYCLE:
        start[:, -1], start[:, 0] = np.sin(2 * np.pi * knots), np.cos(2 * np.pi * knots)
    elif spread:
        # Between the rank, which no skew can distort, and the value, which keeps distances.
        ranks = (np.searchsorted(values, knots) + np.searchsorted(values, knots, "right")) / 2
        z = ((knots - centre) / spread).clip(-1e9, 1e9)
        heights = 12**0.5 * ranks / len(values) + z / np.sqrt(1 + z**2 / 9)
        of_rows = np.interp(values, knots, heights)
        start[:, 0] = (heights - of_rows.mean()) / of_rows.std()
    # A curve of many knots forgets as fast from one to the next, or it could not single one out.
    reach = np.clip(len(knots) - 1, 1, settings.MEMBERS.knots - 1)
    memory = np.r_[0, np.full(len(knots) - 1, np.exp(-settings.ROUGHNESS / reach))]
    return knots, start, memory, np.sqrt(1 - memory**2), 0 * memory
