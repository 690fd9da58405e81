"""Curves, nodes and coefficients by gradient descent: the one loop that every recipe runs.

Each member has its own curves and its own loss, and the prediction is their mean. So the whole is
one linear model on the members' features, and members are trained apart, one on each core.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.compute.curves import EXTRA_ROWS, Curves, Terms
from srff_dask.compute.threads import map_shards
from srff_dask.io.blocks import GAP
from srff_dask.preprocessing.column import CYCLE, LABEL, LINE, centre_and_spread
from srff_dask.rules.learning import settings, steps
from srff_dask.rules.learning.likelihoods import Loss
from srff_dask.rules.learning.settings import WIDE, LearningRequest, Recipe
from srff_dask.rules.learning.splits import Dataset
from srff_dask.rules.optimiser import Soap
from srff_dask.rules.rule import LEARNED, Rule

_SINGLE = np.float32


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


class Member:
    """A small network with its optimiser. Its result is a running average of its steps."""

    def __init__(
        self,
        prior: CurvePrior,
        loss: Loss,
        recipe: Recipe,
        n_nodes: int,
        scales: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Each term's curve starts at its scale."""
        self._prior, self._loss, self._recipe, self._rng = prior, loss, recipe, rng
        self._start = loss.start.astype(_SINGLE)
        n_terms, (n_rows, width) = len(prior.terms), prior.start.shape
        self.dim = n_terms * width
        nodes = recipe.start_size / n_terms**0.5 * rng.standard_normal((n_nodes, self.dim))
        if recipe.terms_per_node < n_terms:
            nodes *= np.repeat(_few_terms(n_nodes, scales, recipe.terms_per_node, rng), width, 1)
        waves = np.hstack([nodes, np.zeros((n_nodes, 2 * len(self._start)))])
        free = np.zeros((n_rows + n_terms, width))
        free[:n_rows] = 0.1 * rng.standard_normal((n_rows, width))
        free[n_rows:, 0] = np.log(scales)
        self.values = [waves.astype(_SINGLE), free.astype(_SINGLE)]
        self.averages = [array.copy() for array in self.values]
        is_rotated = recipe.is_rotated and waves.shape[1] <= settings.MOST_ROTATED
        self._optimisers = Soap(self.values[0], (1,) * is_rotated), Soap(self.values[1], ())
        self.n_steps, self.best_loss = 0, np.inf

    def table(self, free: np.ndarray) -> np.ndarray:
        prior, table = self._prior, np.empty_like(self._prior.start, free.dtype)
        steps.write_table(prior.terms.edges, prior.start, prior.memory, prior.gain, free, table)
        return table

    def outputs(self, places: np.ndarray) -> np.ndarray:
        (waves, free), edges = self.averages, self._prior.terms.edges
        table, tiles = self.table(free), np.array_split(places, 1 + len(places) // 256)
        found = (steps.forward(t, edges, table, waves, *self._buffers(len(t))) for t in tiles)
        return np.vstack(list(found)) + self._start

    def gradients(self, batch: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Of the batch's weighted loss, by the waves and by the curves' free numbers."""
        (waves, free), prior, places = self.values, self._prior, batch.X
        points, features = self._buffers(len(batch))
        edges = prior.terms.edges
        outputs = steps.forward(places, edges, self.table(free), waves, points, features)
        by_outputs = self._loss.gradient(outputs + self._start, batch.Y) * batch.weights[:, None]
        by_waves, by_points = steps.backward(
            points, features, waves, by_outputs.astype(waves.dtype)
        )
        parts = edges, prior.memory, prior.gain, free, points, by_points
        return by_waves, steps.free_gradient(places, *parts)

    def sensitivities(self, places: np.ndarray) -> np.ndarray:
        """For each term, the mean square of the change that it makes in the outputs, linearised."""
        (waves, free), edges = self.averages, self._prior.terms.edges
        points, features = self._buffers(len(places))
        outputs = steps.forward(places, edges, self.table(free), waves, points, features)
        # With random signs, one pass sums the squares over all the outputs.
        signs = self._rng.choice([-1, 1], outputs.shape).astype(waves.dtype)
        changes = steps.backward(points, features, waves, signs)[1] * (points - points.mean(axis=0))
        return (changes.reshape(*places.shape, -1).sum(axis=2, dtype=np.float64) ** 2).mean(axis=0)

    def _buffers(self, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        waves = self.values[0]
        return np.empty((n_rows, self.dim), waves.dtype), np.empty(
            (n_rows, 2 * len(waves)), waves.dtype
        )

    def train(self, rows: Dataset, n_steps: int, last_step: int = 0) -> None:
        """`rows.X` are places. With a `last_step`, the rate falls to zero there."""
        prior, recipe, size = self._prior, self._recipe, batch_rows(len(rows), self._recipe)
        rules = self._rules((size / len(rows)) ** 0.5)
        strides = rules[0][0].reshape(self.values[0].shape)
        draws = self._rng.random(2 * size * len(prior.terms), _SINGLE)
        for first in self._rng.integers(len(draws) // 2, size=n_steps).tolist():
            batch = rows[self._rng.integers(len(rows), size=size)]
            steps.hide_cells(batch.X, prior.terms.edges, prior.hiding, recipe.hiding, draws[first:])
            by_waves, by_free = self.gradients(batch)
            self.n_steps = step = self.n_steps + 1
            rate = recipe.learning_rate * min(1, step / 30)
            rate *= max(0, 1 - (step - 1) / last_step) if last_step else 1
            # The average reaches back over about a sixth of the steps.
            share = 1.0 if last_step else 1 / (10 + step / 6)
            for i, gradient in enumerate((by_waves * strides, by_free)):
                direction = self._optimisers[i].direction(gradient, step).reshape(-1)
                values, average = self.values[i].reshape(-1), self.averages[i].reshape(-1)
                steps.update(values, direction, rules[i], rate, average, share)

    def _rules(self, noise: float) -> list[np.ndarray]:
        """As `steps.update` takes them. `noise` is that of all rows' gradient over a batch's."""
        recipe, n_rows = self._recipe, len(self._prior.start)
        of_waves, of_free = (np.zeros((2, *array.shape), _SINGLE) for array in self.values)
        of_waves[0] = 8 / len(self.values[0]) ** 0.5
        of_waves[0, :, : self.dim] = recipe.node_rate
        of_waves[1, :, : self.dim] = recipe.sparsity * noise
        of_free[0, :n_rows], of_free[0, n_rows:] = recipe.curve_rate, recipe.scale_rate
        return [of_waves.reshape(2, -1), of_free.reshape(2, -1)]

    def fit(self, training: Dataset, validation: Dataset, most_steps: int) -> None:
        """Stop early when the validation loss has ceased to fall, and go back to its best."""
        best_step, best = 0, self.averages
        last_step = most_steps if self._recipe.is_annealed else 0
        while self.n_steps < most_steps and (last_step or self.n_steps < 1.3 * best_step + 150):
            interval = max(20, self.n_steps // 16, len(validation) // 100)
            self.train(training, min(interval, most_steps - self.n_steps), last_step)
            loss = validation.weights @ self._loss.loss(self.outputs(validation.X), validation.Y)
            if loss < self.best_loss:
                self.best_loss, best_step = loss, self.n_steps
                best = [array.copy() for array in self.averages]
        self.n_steps, self.averages, self.values = best_step, best, [a.copy() for a in best]


def _few_terms(
    n_nodes: int, scales: np.ndarray, count: float, rng: np.random.Generator
) -> np.ndarray:
    """Factors of shape (nodes, terms) that leave each node one term, and about `count` more.

    Terms of a large scale are kept more often, and each keeps its mean square over the nodes.
    """
    shares = scales**2 / (scales**2).sum()
    chances = np.minimum(1, count * shares)
    is_kept = rng.random((n_nodes, len(scales))) < chances
    is_kept[np.arange(n_nodes), rng.choice(len(scales), n_nodes, p=shares)] = True
    return is_kept / np.sqrt(np.maximum(is_kept.mean(axis=0), chances / 2))


def batch_rows(n_rows: int, recipe: Recipe) -> int:
    return (128 if n_rows < 20_000 else 256) * (1 + recipe.is_annealed)


class Network:
    """The members of one recipe, for readings of these shapes."""

    def __init__(
        self,
        training: Dataset,
        shapes: Sequence[str],
        loss: Loss,
        recipe: Recipe,
        request: LearningRequest,
        rates: np.ndarray | None = None,
    ) -> None:
        """`rates` has an inverse length scale for each standardised reading, to start from."""
        self._prior = prior = curve_prior(training.X, shapes, recipe)
        self._loss, self._recipe, self._request = loss, recipe, request
        self._n_readings, n_nodes = len(shapes), request.n_features // 2
        count = min(recipe.members, max(1, n_nodes // settings.SMALLEST_MEMBER))
        self._edges = np.arange(count + 1) * n_nodes // count
        self._rates = None if rates is None else rates[prior.terms.sources]
        self.members: list[Member] = []

    def _member(self, recipe: Recipe, n_nodes: int, scales: np.ndarray, *seed: int) -> Member:
        rng = np.random.default_rng([self._request.seed, *seed])
        return Member(self._prior, self._loss, recipe, n_nodes, scales, rng)

    def _piloted_scales(self, training: Dataset, validation: Dataset) -> np.ndarray:
        """Up to 1 for each term. Idle columns that start as large as the others are overfitted."""
        scales = np.ones(len(self._prior.terms))
        recipe = replace(self._recipe, start_size=1.0, terms_per_node=np.inf)

        def pilot(member: Member) -> np.ndarray:
            member.fit(training, validation, settings.PILOT_STEPS)
            return member.sensitivities(training.X[: settings.PILOT_ROWS])

        for _ in range(self._recipe.pilots):
            pilots = [
                self._member(recipe, 2 * settings.SMALLEST_MEMBER, scales, 2, i) for i in range(2)
            ]
            found = np.sum(map_shards(pilot, pilots), axis=0) + 1e-300
            # A pilot can miss a column, so none starts too small to grow.
            scales = np.maximum((found / found.max()) ** 0.35, 0.05)
        return scales

    def _placed(self, rows: Dataset) -> Dataset:
        weights = (rows.weights / rows.weights.mean()).astype(_SINGLE)
        return Dataset(self._prior.terms.places(rows.X, _SINGLE), rows.Y, weights)

    def fit(self, training: Dataset, validation: Dataset, advance: Callable[[float], None]) -> None:
        training, validation = self._placed(training), self._placed(validation)
        recipe, counts = self._recipe, np.diff(self._edges).tolist()
        if self._rates is None:
            scales = self._piloted_scales(training, validation)
        else:
            scales = recipe.start_size * self._rates
            recipe = replace(recipe, start_size=len(scales) ** 0.5)
        most_steps, variations = self._most_steps(len(training)), recipe.variations

        def trained(number: int) -> Member:
            own = recipe.varied(variations[number % len(variations)])
            member = self._member(own, counts[number], scales, len(counts), number)
            member.fit(training, validation, most_steps)
            advance(1 / len(counts))
            return member

        n_tried = len(counts) if len(variations) == 1 else min(len(variations), len(counts))
        self.members = map_shards(trained, range(n_tried))
        if n_tried < len(counts):
            ranks = np.argsort([member.best_loss for member in self.members], kind="stable")
            variations = tuple(variations[i] for i in ranks[: n_tried // 2])
            self.members += map_shards(trained, range(n_tried, len(counts)))

    def _most_steps(self, n_rows: int) -> int:
        """Wide rows and many classes cost more each, so fewer are seen."""
        numbers = len(self._prior.terms) * self._prior.start.shape[1] + 2 * len(self._loss.start)
        seen = self._request.budget.descent_rows * self._recipe.budget / max(1, numbers / 128)
        return max(300, int(min(seen, 400 * n_rows) / batch_rows(n_rows, self._recipe)))

    def refit(self, rows: Dataset) -> None:
        """Go on for a while with the rows that were held out, too."""
        rows, share = self._placed(rows), self._recipe.refit
        map_shards(lambda member: member.train(rows, int(share * member.n_steps)), self.members)

    def result(self) -> tuple[Rule, np.ndarray]:
        """The rule, and coefficients of shape (features, outputs) for the mean of the members."""
        dim, count = self.members[0].dim, len(self.members)
        waves = np.vstack([member.averages[0] for member in self.members])
        tables = np.stack([member.table(member.averages[1]) for member in self.members])
        pairs = waves[:, dim:].astype(np.float64) / count
        # A node's weight follows its power, so that a ridge penalty spares the strong ones.
        powers = (pairs**2).sum(axis=1)
        powers += 0.1 * powers.mean() or 1.0
        weights, curves = powers / powers.sum(), Curves(self._prior.terms, tables, self._edges)
        parts = waves[:, :dim], weights, 1.0, np.ones(self._n_readings), LEARNED
        rule = Rule(*parts, self._request.settings, kernel=LEARNED, curves=curves)
        return rule, np.vstack(np.hsplit(pairs / np.sqrt(weights)[:, None], 2))
