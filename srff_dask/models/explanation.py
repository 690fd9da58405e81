"""This module explains predictions by Shapley values, effect curves and the parts of a time.

A column's Shapley value is the mean change in the prediction when that column takes the row's
value after some others have, over random orders of the columns. A column that has not joined yet
takes its values from background rows. The changes along one order already sum to the prediction
less the background's mean. Each order is also run in reverse, which makes the effects exact
wherever no more than two columns interact.

A feature pair is cos φ + i sin φ, and the phase φ is a sum over the columns. So the features of a
mixed row are a product of one factor for each column, and a step along an order costs one
multiplication and one matrix product for all background rows, with no sine.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from srff_dask.compute.threads import map_shards, one_blas_thread
from srff_dask.io.blocks import MISSING_READING
from srff_dask.models.prediction import Predictor
from srff_dask.preprocessing.column import CYCLE, LABEL, LINE
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.spellings import DAY
from srff_dask.rules.learning.linear import FLOAT32

# The number of a model's background rows lies between these.
_MOST_BACKGROUND, _FEWEST_BACKGROUND = 256, 16
# Within those bounds, rows × columns is at most this, or half of it if there are several outputs.
_MOST_CELLS = 4096
# Likewise, rows × outputs is at most this.
_MOST_OUTPUTS = 2048
# A value that only one training row has is moved this share of the way to the next larger one, so
# that a saved background does not give it away.
_SHIFT = 0.25
# A pair is an order of the columns and its reverse. Pairs × columns is about this.
_STEPS = 128
# The number of pairs stays between these.
_FEWEST_PAIRS, _MOST_PAIRS = 4, 32
# At most this many rows are explained at a time, which keeps their running product in the cache.
_TILE_ROWS = 256
# A tile has fewer rows if rows × columns × nodes would exceed this.
_TILE_FACTORS = 2**22
# An effect curve has at most this many points.
_CURVE_POINTS = 48
# For a column of categories, it has at most this many of the commonest.
_CURVE_CATEGORIES = 12

# These are the parts of a time that its cycles stand for.
_PARTS = {"day": "hour", "week": "weekday", "year": "season"}
_YEAR = 365.2425 * DAY
# The importance of a time's parts is measured on at most this many rows.
_TIMED_ROWS = 1024
# A trend can be told from a season only if the times span this many years.
_FEWEST_YEARS = 1.5


@dataclass(frozen=True, eq=False)
class Explanation:
    """An `Explanation` has each row's effects: `base + values.sum(axis=1)` is its prediction.

    Attributes:
        base: the mean prediction for the background rows; one for each class or of several targets.
        values: shape (rows, columns), or (rows, columns, classes or targets). It is lazy if the
            input is. A column that the model leaves out has effects of 0.
        columns: the names of the input columns, in the order of `Model.importance`.
    """

    base: Any
    values: Any
    columns: tuple[str, ...]


def background_size(predictor: Predictor) -> int:
    """Return how many background rows keep an explanation of this model affordable."""
    n_outputs = len(predictor.likelihood.start)
    by_cells = _MOST_CELLS / (predictor.encoding.n_inputs * min(n_outputs, 2))
    size = np.clip(min(by_cells, _MOST_OUTPUTS / n_outputs), _FEWEST_BACKGROUND, _MOST_BACKGROUND)
    return 2 ** int(np.log2(size))


def background_of(predictor: Predictor, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return synthetic rows, in which each column holds its weighted quantiles in the block.

    Each column is shuffled on its own, so the rows keep the block's marginal distributions without
    copying its rows.
    """
    size, rng, found = background_size(predictor), np.random.default_rng(0), []
    levels = (np.arange(size) + 0.5) / size * weights.sum()
    for own, column in zip(_column_slices(predictor), predictor.encoding.fitted, strict=True):
        # The readings of a time or a text stay together. A vector's items are shuffled one by one.
        is_numeric = not column.is_text and all(r.shape == LINE for r in column.readings)
        for readings in block[:, own].T[:, :, None] if is_numeric else [block[:, own]]:
            if column.is_text:
                # A text has no quantiles of its own. Taken evenly along the predictions that they
                # give a fixed row, a few texts have about the mean effect of all.
                keys = predictor.outputs(_with_column_of(block[:1], block, own))[:, 0]
            else:
                keys = readings[:, 0]
            order = np.argsort(keys, kind="stable")
            ordered = _disguised(readings[order]) if is_numeric else readings[order]
            places = np.searchsorted(np.cumsum(weights[order]), levels)
            found.append(ordered[rng.permutation(places)])
    return np.hstack(found)


def _with_column_of(row: np.ndarray, block: np.ndarray, own: slice) -> np.ndarray:
    """Return a copy of the one `row` for each row of the block, with that row's readings `own`."""
    mixed = np.repeat(row, len(block), axis=0)
    mixed[:, own] = block[:, own]
    return mixed


def _disguised(ordered: np.ndarray) -> np.ndarray:
    """Return a sorted column, with each value that occurs once moved `_SHIFT` of the way up.

    The way is that to the next value. The least and the greatest value stay as they are.
    """
    before, after = np.vstack([ordered[:1], ordered[:-1]]), np.vstack([ordered[1:], ordered[-1:]])
    is_lone = (before < ordered) & (ordered < after) & (ordered != MISSING_READING)
    return np.where(is_lone, ordered + _SHIFT * (after - ordered), ordered)


def _column_slices(predictor: Predictor) -> list[slice]:
    """Return where each input column's readings lie in a block."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *predictor.encoding.widths]).tolist())]


@dataclass(frozen=True, eq=False)
class Explainer:
    """An `Explainer` gives a block's Shapley values, in shape (rows, offered columns · means)."""

    predictor: Predictor
    background: np.ndarray

    @cached_property
    def base(self) -> np.ndarray:
        """Return the mean prediction for the background rows."""
        return self.predictor.outputs(self.background).mean(axis=0)

    def __call__(self, block: np.ndarray, first_row: int = 0) -> np.ndarray:
        predictor = self.predictor
        factors = self._factors(self._faded(self.background)[0])
        n_factors = predictor.encoding.n_inputs * predictor.rule.n_features // 2
        step = max(_FEWEST_BACKGROUND, min(_TILE_FACTORS // n_factors, _TILE_ROWS))

        def tile(top: int) -> np.ndarray:
            rows = block[top : top + step]
            means, (clipped, lost) = predictor.outputs(rows, first_row + top), self._faded(rows)
            effects = self._effects(self._factors(clipped), factors)
            # The effects must add up to the prediction. In a row that fades, the remainder goes to
            # the columns that made it fade. In other rows it is rounding, and is shared by size.
            is_faded = lost.sum(axis=1)[:, None, None] > 0
            shares = np.where(is_faded, lost[..., None], abs(effects) + 1e-300)
            remainder = means - self.base - effects.sum(axis=1)
            effects += remainder[:, None] * shares / shares.sum(axis=1, keepdims=True)
            found = np.zeros((len(rows), predictor.encoding.n_offered, len(self.base)))
            found[:, list(predictor.encoding.used)] = effects
            return found.reshape(len(rows), found.shape[1] * found.shape[2])

        with one_blas_thread():
            return np.vstack(map_shards(tile, range(0, max(1, len(block)), step)))

    def _faded(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows to explain, and how far each column has faded, in shape (rows, columns).

        In those rows a far value is clipped, or is missing if it has faded by more than half.
        """
        predictor, rows, lost = self.predictor, block.astype(np.float64), np.zeros(block.shape)
        fade = predictor.sensitivity.fade(predictor.apart(block)[0], predictor.moments.box)
        readings = predictor.encoding.owners != predictor.options.exposure
        lost[:, readings] = 0 if fade.lost is None else fade.lost
        rows[:, readings] = np.where(lost[:, readings] > 0.5, MISSING_READING, fade.rows)
        return rows, np.add.reduceat(lost, [own.start for own in _column_slices(predictor)], axis=1)

    def _parts(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features as cos φ + i sin φ, of shape (rows, nodes), and the additive terms.

        The terms have shape (rows, outputs + 1). They are what the readings that bypass the
        features add to each output, and last the log of the exposure, or 0 without one.
        """
        linear, (X, exposure) = self.predictor.linear, self.predictor.apart(block)
        Z, count = linear.features(X, FLOAT32), linear.rule.n_features // 2
        logs = np.zeros((len(Z), 1)) if exposure is None else np.log(exposure)
        added = np.hstack([Z[:, 2 * count :] @ linear.coefficients[2 * count :], logs])
        return Z[:, :count] + 1j * Z[:, count : 2 * count], added

    def _factors(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how the first background row's `_parts` change as one column takes a row's value.

        The features are multiplied by a factor, of shape (columns, rows, nodes). The additive terms
        grow by a difference, of shape (columns, rows, outputs + 1).
        """
        columns, (origin, constant) = (
            _column_slices(self.predictor),
            self._parts(self.background[:1]),
        )
        inverse = np.divide(1, origin, out=np.zeros_like(origin), where=origin != 0)
        factors = np.empty((len(columns), len(block), origin.shape[1]), np.complex64)
        terms = np.empty((len(columns), len(block), constant.shape[1]))
        for i, own in enumerate(columns):
            features, added = self._parts(_with_column_of(self.background[:1], block, own))
            factors[i], terms[i] = features * inverse, added - constant
        return factors, terms

    def _effects(self, of_rows: tuple[Any, Any], of_background: tuple[Any, Any]) -> np.ndarray:
        """Return the Shapley values, of shape (rows, columns, means).

        The arguments are the `_factors` of the rows to explain, and those of the background rows.
        """
        (factors, terms), linear, size = of_rows, self.predictor.linear, len(self.background)
        (n_columns, n_rows, count), rng = factors.shape, np.random.default_rng(0)
        origin, constant = self._parts(self.background[:1])
        constant[0, :-1] += linear.intercept
        cosines, sines = linear.coefficients[:count].T, linear.coefficients[count : 2 * count].T
        # An output is the dot product of these with the product of a row's factors, where each
        # complex number counts as two real ones.
        weights = (origin.conj() * (cosines + 1j * sines)).astype(np.complex64, order="C")
        n_pairs = int(np.clip(_STEPS // n_columns, _FEWEST_PAIRS, _MOST_PAIRS))
        # Each pair of orders has a group of background rows. Groups repeat if there are too few.
        groups = np.array_split(np.arange(size), min(n_pairs, size))
        groups *= -(-n_pairs // len(groups))
        effects = np.zeros((n_rows, n_columns, len(self.base)))
        for group in groups:
            forward = rng.permutation(n_columns)
            for order in forward, forward[::-1]:
                # Entry k of each list takes in the columns that still have the background's values
                # after k steps.
                folded = [np.repeat(weights[:, None], len(group), axis=1)]
                other_terms = [np.repeat(constant, len(group), axis=0)]
                for column in order[::-1]:
                    folded.insert(0, folded[0] * of_background[0][column, group].conj())
                    other_terms.insert(0, other_terms[0] + of_background[1][column, group])
                product, row_terms = np.ones((n_rows, count), np.complex64), 0 * terms[0]
                before = self._means(product[:1], folded[0], row_terms[:1], other_terms[0])
                for step, column in enumerate(order, 1):
                    product *= factors[column]
                    row_terms += terms[column]
                    after = self._means(product, folded[step], row_terms, other_terms[step])
                    effects[:, column] += len(group) * (after - before)
                    before = after
        return effects / (2 * sum(map(len, groups)))

    def _means(
        self, product: Any, folded: Any, row_terms: np.ndarray, other_terms: np.ndarray
    ) -> np.ndarray:
        """Return the prediction of each mixed row, averaged over a group of background rows.

        Args:
            product: shape (rows, nodes), the factors of the columns that have the row's values.
            folded: shape (outputs, group, nodes), the weights with the other columns' factors in.
            row_terms: shape (rows, outputs + 1), the additive terms of the row's columns.
            other_terms: shape (group, outputs + 1), those of the other columns, and the intercept.
        """
        (n_outputs, size, count), n_rows = folded.shape, len(product)
        outputs = folded.reshape(-1, count).view(np.float32) @ product.view(np.float32).T
        # The rows are the last axis in memory, since NumPy is slow along a short one.
        offsets = row_terms.T[:, None] + other_terms.T[..., None]
        outputs = outputs.reshape(n_outputs, size * n_rows) + offsets[:-1].reshape(n_outputs, -1)
        means = self.predictor.means_of(outputs.T).T.reshape(len(self.base), size, n_rows)
        if self.predictor.options.exposure is not None:
            means = means * np.exp(offsets[-1])
        return means.mean(axis=1).T


def effect_curve(
    predictor: Predictor, background: np.ndarray, reading: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of one reading, and the predictions as all background rows take each.

    The predictions have shape (values, rows, means), and their mean over the rows is the partial
    dependence. The values of a cycle are shares of its period.
    """
    encoding, values = (
        predictor.encoding,
        background[background[:, reading] != MISSING_READING, reading],
    )
    grid, counts = np.unique(values, return_counts=True)
    if encoding.shapes[reading] == LABEL:
        grid = grid[np.sort(np.argsort(-counts, kind="stable")[:_CURVE_CATEGORIES])]
    elif time_parts(encoding)[reading] == "weekday":
        grid = np.unique(np.floor(7 * grid + 1e-9)) / 7
    elif len(grid) > _CURVE_POINTS and encoding.shapes[reading] == CYCLE:
        grid = np.arange(_CURVE_POINTS) / _CURVE_POINTS
    elif len(grid) > _CURVE_POINTS:
        grid = np.unique(np.quantile(values, np.linspace(0.01, 0.99, _CURVE_POINTS)))
    rows = (_with_reading(background, encoding, reading, value) for value in grid)
    return grid, np.array([predictor.outputs(own) for own in rows])


def time_parts(encoding: Encoding) -> list[str | None]:
    """Return which part of a time each reading stands for, or None for those of other columns."""
    parts: list[Any] = []
    for column in encoding.fitted:
        own: Any = column
        if column.is_time:
            is_clock = 0 <= own.first <= own.last < DAY
            parts += ["hour" if is_clock else "trend", *(_PARTS[cycle] for cycle in own.cycles)]
        else:
            parts += [None] * len(column.readings)
    return parts


def _with_reading(X: np.ndarray, encoding: Encoding, reading: int, values: Any) -> np.ndarray:
    """Return the rows with other values of one reading, and a time's other readings to match.

    A time's place in the week depends on its hour, and its season on its date. The readings of
    cycles are shares of their period. A row whose time is missing stays as it is.
    """
    column: Any = encoding.offered[encoding.owners[reading]]
    changed, first = X.copy(), int(np.searchsorted(encoding.owners, encoding.owners[reading]))
    changed[:, reading], cycles = values, column.cycles if column.is_time else ()
    at = {cycle: first + i for i, cycle in enumerate(cycles, 1)}
    if "day" in at and "week" in at:
        days = np.floor(7 * changed[:, at["week"]] + 1e-9)
        changed[:, at["week"]] = (days + changed[:, at["day"]]) / 7
    if "year" in at and reading == first:
        changed[:, at["year"]] = (X[:, at["year"]] + (values - X[:, first]) / _YEAR) % 1
    elif reading == at.get("year"):
        moved = X[:, first] + (values - X[:, reading]) * _YEAR
        moved += _YEAR * ((moved < column.first) * 1 - (moved > column.last))
        changed[:, first] = moved.clip(column.first, column.last)
    return np.where(X[:, [first]] == MISSING_READING, X, changed) if column.is_time else changed


def time_shares(predictor: Predictor, X: np.ndarray) -> np.ndarray:
    """Return each reading's importance, with that of each time split by the calendar.

    A part's share is the change in the outputs when that part is taken from another row. The model
    may have learned a season from the date, so the trend is what changes between whole years.
    """
    encoding, shares = predictor.readings, predictor.sensitivity.shares.copy()
    for owner in (i for i in encoding.used if encoding.offered[i].is_time):
        own, column = np.flatnonzero(encoding.owners == owner), encoding.offered[owner]
        if len(own) > 1 and len(rows := X[X[:, own[0]] != MISSING_READING][:_TIMED_ROWS]):
            changes = _time_changes(predictor, rows, own, column)
            shares[own] = shares[own].sum() * changes / (changes.sum() or 1)
    return shares


def _time_changes(predictor: Predictor, X: np.ndarray, own: np.ndarray, column: Any) -> np.ndarray:
    """Return the mean squared change in the outputs as each reading of a time is shuffled.

    `own` has the positions in X of the `column`'s readings: the date first, and any season last.
    The rows must be in random order, since each takes its new value from the row before it.
    """
    linear, others, seconds = predictor.linear, np.roll(X, 1, axis=0), X[:, own[0]]
    outputs = linear(X, FLOAT32)

    def change(reading: int, values: np.ndarray) -> float:
        changed = _with_reading(X, predictor.readings, reading, values)
        return float(((linear(changed, FLOAT32) - outputs) ** 2).mean())

    changes = np.array([change(reading, others[:, reading]) for reading in own])
    if "year" in column.cycles:
        # A new date changes both the trend and the season, so its effect is split between them.
        n_years, of_date = (column.last - column.first) / _YEAR, changes[0]
        if n_years >= _FEWEST_YEARS:
            # Each row moves by a random number of whole years, within the range of the column.
            back, forth = (seconds - column.first) // _YEAR, (column.last - seconds) // _YEAR
            years = np.floor(np.random.default_rng(0).uniform(-back, forth + 1))
            # A steady trend has 1 / n² of its variance within each of n years.
            trend = change(own[0], seconds + years * _YEAR) / (1 - n_years**-2)
        else:
            # One year cannot tell the two apart, so the split is the one that the model made.
            learned = predictor.sensitivity.shares[own[[0, -1]]]
            trend = of_date * learned[0] / (learned.sum() or 1)
        changes[[0, -1]] = min(trend, of_date), max(of_date - trend, 0)
    return changes
