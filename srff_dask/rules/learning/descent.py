"""This module learns embeddings, nodes and coefficients by gradient descent, for every recipe.

Each ensemble member has its own piecewise-linear embeddings (curves) and its own loss, and the
prediction is the members' mean. So the whole is one linear model on the members' features, and
the members are trained apart, one on each core.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srff_dask.compute.curves import EXTRA_ROWS, Curves, Terms
from srff_dask.compute.threads import map_shards
from srff_dask.io.blocks import MISSING_READING
from srff_dask.preprocessing.column import CYCLE, LABEL, LINE, centre_and_spread
from srff_dask.rules.learning import settings, steps
from srff_dask.rules.learning.likelihoods import Loss
from srff_dask.rules.learning.linear import Batch, Linear
from srff_dask.rules.learning.settings import LearningRequest, Recipe
from srff_dask.rules.optimiser import Soap
from srff_dask.rules.rule import LEARNED, Rule

_SINGLE = np.float32


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """This is the embedding table's prior, row for row. `steps.write_table` gives the formula.

    `rare_dropout` is the chance that training shows a value as unseen. It is high for a rare one.
    """

    terms: Terms
    start: np.ndarray
    memory: np.ndarray
    gain: np.ndarray
    rare_dropout: np.ndarray


def curve_prior(X: np.ndarray, shapes: Sequence[str], recipe: Recipe) -> CurvePrior:
    """Return the prior for readings of shape (rows, len(shapes)). A constant one gets no term."""
    width, most_knots = recipe.width, recipe.knots
    if len(shapes) >= settings.WIDE:
        width, most_knots = 1, min(settings.WIDE_KNOTS, most_knots)
    sources: list[tuple[int, bool]] = []
    parts = []
    for source, shape in enumerate(shapes):
        values = np.sort(X[X[:, source] != MISSING_READING, source])
        distinct, counts = np.unique(values, return_counts=True)
        is_constant = len(distinct) + (len(values) < len(X)) < 2
        if is_constant and (sources or source + 1 < len(shapes)):
            continue
        # A time whose values each have many rows gets a lookup beside its curve. Rows of one day
        # share effects, such as the weather, that no smooth trend could follow.
        is_time = shape == LINE and CYCLE in shapes[source + 1 : source + 2]
        is_shared = is_time and most_knots < len(distinct) <= len(values) / settings.RARE_COUNT
        if shape == LABEL or is_shared or not len(values):
            sources.append((source, True))
            parts.append(_lookup(distinct, counts, width, freedom=0.5 if is_shared else 1))
        if shape != LABEL and len(values):
            sources.append((source, False))
            n_knots = recipe.cycle_knots if shape == CYCLE else most_knots
            parts.append(_curve(values, distinct, shape, width, n_knots))
    knots, start, memory, gain, rare_dropout = (
        np.concatenate([_with_extra_rows(part[i], extra) for part in parts])
        for i, extra in enumerate((0, 0, 0, 1, 0))
    )
    edges = np.cumsum([0, *(len(part[0]) + EXTRA_ROWS for part in parts)])
    columns, is_lookup = map(np.array, zip(*sources, strict=True))
    tables = (array.astype(np.float32) for array in (start, memory, gain / 2, rare_dropout))
    return CurvePrior(Terms(columns, is_lookup, edges, knots), *tables)


def _with_extra_rows(array: np.ndarray, value: float) -> np.ndarray:
    """Append a term's rows for an unseen and for a missing value, filled with `value`."""
    return np.concatenate([array, np.full((EXTRA_ROWS, *array.shape[1:]), value)])


def _lookup(
    distinct: np.ndarray, counts: np.ndarray, width: int, freedom: float
) -> tuple[np.ndarray, ...]:
    """Return (knots, start, memory, gain, rare_dropout) for a term with a row for each value.

    The rows start at 0 and are independent. Their gain, which sets how far they move, is `freedom`
    for a common value and less for a rare one.
    """
    kept = np.sort(np.argsort(-counts, kind="stable")[: settings.MOST_VALUES])
    counts, rarity = counts[kept], settings.RARE_COUNT
    gain = freedom * np.sqrt(counts / (counts + 2 * rarity))
    return distinct[kept], np.zeros((len(kept), width)), 0 * gain, gain, rarity / (rarity + counts)


def _curve(
    values: np.ndarray, distinct: np.ndarray, shape: str, width: int, most_knots: int
) -> tuple[np.ndarray, ...]:
    """Return (knots, start, memory, gain, rare_dropout) for a term that interpolates.

    `values` must be sorted. Half of the knots are quantiles of them, and half are quantiles of the
    `distinct` ones. With `most_knots` of 2, the term is a fixed line out to 10 spreads each way.
    """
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
        # The start mixes the rank, which no skew distorts, with the value, which keeps distances.
        ranks = (np.searchsorted(values, knots) + np.searchsorted(values, knots, "right")) / 2
        z = ((knots - centre) / spread).clip(-1e9, 1e9)
        heights = 12**0.5 * ranks / len(values) + z / np.sqrt(1 + z**2 / 9)
        of_rows = np.interp(values, knots, heights)
        start[:, 0] = (heights - of_rows.mean()) / of_rows.std()
    reach = np.clip(len(knots) - 1, 1, settings.SMOOTH_KNOTS - 1)
    memory = np.r_[0, np.full(len(knots) - 1, np.exp(-settings.ROUGHNESS / reach))]
    return knots, start, memory, np.sqrt(1 - memory**2), 0 * memory


class Member:
    """A `Member` is one ensemble member with its optimiser. Its result averages its steps."""

    def __init__(
        self,
        prior: CurvePrior,
        loss: Loss,
        recipe: Recipe,
        n_nodes: int,
        scales: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Draw random nodes, and start each term's embedding at its entry of `scales`."""
        self._prior, self._loss, self._recipe, self._rng = prior, loss, recipe, rng
        self._start = loss.start.astype(_SINGLE)
        n_terms, (n_rows, width) = len(prior.terms), prior.start.shape
        self.dim = n_terms * width
        nodes = recipe.start_size / n_terms**0.5 * rng.standard_normal((n_nodes, self.dim))
        weights = np.hstack([nodes, np.zeros((n_nodes, 2 * len(self._start)))])
        embedding = np.zeros((n_rows + n_terms, width))
        embedding[:n_rows] = settings.EMBEDDING_NOISE * rng.standard_normal((n_rows, width))
        embedding[n_rows:, 0] = np.log(scales)
        self.values = [weights.astype(_SINGLE), embedding.astype(_SINGLE)]
        self.averages = [array.copy() for array in self.values]
        is_rotated = recipe.is_rotated and weights.shape[1] <= settings.MOST_ROTATED
        self._optimisers = Soap(self.values[0], (1,) * is_rotated), Soap(self.values[1], ())
        self.n_steps, self.best_loss = 0, np.inf

    def table(self, embedding: np.ndarray) -> np.ndarray:
        prior, table = self._prior, np.empty_like(self._prior.start, embedding.dtype)
        steps.write_table(
            prior.terms.edges, prior.start, prior.memory, prior.gain, embedding, table
        )
        return table

    def outputs(self, places: np.ndarray) -> np.ndarray:
        """Return the outputs of the averaged weights, for rows of places in the embedding table."""
        (weights, embedding), edges = self.averages, self._prior.terms.edges
        table, tiles = self.table(embedding), np.array_split(places, 1 + len(places) // 256)
        found = (steps.forward(t, edges, table, weights, *self._buffers(len(t))) for t in tiles)
        return np.vstack(list(found)) + self._start

    def gradients(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients of the batch's weighted loss by the weights and the embedding."""
        (weights, embedding), prior, places = self.values, self._prior, batch.X
        points, features = self._buffers(len(batch))
        edges = prior.terms.edges
        outputs = steps.forward(places, edges, self.table(embedding), weights, points, features)
        by_outputs = self._loss.gradient(outputs + self._start, batch.Y) * batch.weights[:, None]
        by_weights, by_points = steps.backward(
            points, features, weights, by_outputs.astype(weights.dtype)
        )
        parts = edges, prior.memory, prior.gain, embedding, points, by_points
        return by_weights, steps.embedding_gradient(places, *parts)

    def sensitivities(self, places: np.ndarray) -> np.ndarray:
        """Return, for each term, the mean square of its linearised effect on the outputs."""
        (weights, embedding), edges = self.averages, self._prior.terms.edges
        points, features = self._buffers(len(places))
        outputs = steps.forward(places, edges, self.table(embedding), weights, points, features)
        # With random signs, one pass sums the squares over all the outputs.
        signs = self._rng.choice([-1, 1], outputs.shape).astype(weights.dtype)
        changes = steps.backward(points, features, weights, signs)[1] * (
            points - points.mean(axis=0)
        )
        return (changes.reshape(*places.shape, -1).sum(axis=2, dtype=np.float64) ** 2).mean(axis=0)

    def _buffers(self, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return empty arrays for the embedded points and the features of so many rows."""
        weights = self.values[0]  # It has a row for each node, and a node gives two features.
        dtype, n_features = weights.dtype, 2 * len(weights)
        return np.empty((n_rows, self.dim), dtype), np.empty((n_rows, n_features), dtype)

    def train(self, rows: Batch, n_steps: int, last_step: int = 0) -> None:
        """Take steps on rows of places. With a `last_step`, the rate falls to zero there."""
        prior, recipe, size = self._prior, self._recipe, batch_rows(len(rows), self._recipe)
        rules = self._rates_and_penalties((size / len(rows)) ** 0.5)
        strides = rules[0][0].reshape(self.values[0].shape)
        # Dropout reuses one pool of random numbers, which each step reads from a random offset.
        draws = self._rng.random(2 * size * len(prior.terms), _SINGLE)
        dropout = prior.rare_dropout, recipe.input_dropout
        for first in self._rng.integers(len(draws) // 2, size=n_steps).tolist():
            batch = rows[self._rng.integers(len(rows), size=size)]
            steps.drop_inputs(batch.X, prior.terms.edges, *dropout, draws[first:])
            by_weights, by_embedding = self.gradients(batch)
            self.n_steps = step = self.n_steps + 1
            rate = recipe.learning_rate * min(1, step / settings.WARM_UP_STEPS)
            rate *= max(0, 1 - (step - 1) / last_step) if last_step else 1
            reach = settings.AVERAGED_STEPS + settings.AVERAGED_SHARE * step
            share = 1.0 if last_step else 1 / reach
            for i, gradient in enumerate((by_weights * strides, by_embedding)):
                direction = self._optimisers[i].direction(gradient, step).reshape(-1)
                values, average = self.values[i].reshape(-1), self.averages[i].reshape(-1)
                steps.update(values, direction, rules[i], rate, average, share)

    def _rates_and_penalties(self, noise: float) -> list[np.ndarray]:
        """Return the `rules` of `steps.update`, for the weights and for the embedding.

        `noise` is √(batch rows / all rows): the noise in the gradient of all rows, divided by that
        in the gradient of a batch. It scales the L1 penalty.
        """
        recipe, n_rows = self._recipe, len(self._prior.start)
        of_weights, of_embedding = (np.zeros((2, *array.shape), _SINGLE) for array in self.values)
        of_weights[0] = settings.COEFFICIENT_RATE / len(self.values[0]) ** 0.5
        of_weights[0, :, : self.dim] = recipe.node_rate
        of_weights[1, :, : self.dim] = recipe.sparsity * noise
        of_embedding[0, :n_rows], of_embedding[0, n_rows:] = recipe.curve_rate, recipe.scale_rate
        return [of_weights.reshape(2, -1), of_embedding.reshape(2, -1)]

    def fit(self, training: Batch, validation: Batch, most_steps: int) -> None:
        """Stop early when the validation loss has ceased to fall, and go back to its best."""
        best_step, best, patience = 0, self.averages, float(settings.PATIENCE_STEPS)
        last_step = most_steps if self._recipe.is_annealed else 0
        while self.n_steps < most_steps and (last_step or self.n_steps < patience):
            interval = max(20, self.n_steps // 16, len(validation) // 100)
            self.train(training, min(interval, most_steps - self.n_steps), last_step)
            loss = validation.weights @ self._loss.loss(self.outputs(validation.X), validation.Y)
            if loss < self.best_loss:
                self.best_loss, best_step = loss, self.n_steps
                best = [array.copy() for array in self.averages]
                patience = settings.PATIENCE_FACTOR * best_step + settings.PATIENCE_STEPS
        self.n_steps, self.averages, self.values = best_step, best, [a.copy() for a in best]


def batch_rows(n_rows: int, recipe: Recipe) -> int:
    is_large = n_rows >= settings.ROWS_FOR_DOUBLE_BATCH
    return settings.BATCH_ROWS * (1 + is_large) * (1 + recipe.is_annealed)


class Ensemble:
    """An `Ensemble` trains the members of one recipe, for readings of these shapes."""

    def __init__(
        self,
        training: Batch,
        shapes: Sequence[str],
        loss: Loss,
        recipe: Recipe,
        request: LearningRequest,
    ) -> None:
        self._prior = curve_prior(training.X, shapes, recipe)
        self._loss, self._recipe, self._request = loss, recipe, request
        self._n_readings, n_nodes = len(shapes), request.n_features // 2
        count = min(recipe.members, max(1, n_nodes // settings.SMALLEST_MEMBER))
        self._edges = np.arange(count + 1) * n_nodes // count
        self.members: list[Member] = []

    def _member(self, recipe: Recipe, n_nodes: int, scales: np.ndarray, *seed: int) -> Member:
        rng = np.random.default_rng([self._request.seed, *seed])
        return Member(self._prior, self._loss, recipe, n_nodes, scales, rng)

    def _piloted_scales(self, training: Batch, validation: Batch) -> np.ndarray:
        """Return a starting scale of up to 1 for each term, from its effect in short pilot fits.

        An irrelevant column overfits if it starts large. Each round trains two small members, from
        the scales of the round before.
        """
        scales = np.ones(len(self._prior.terms))
        recipe = replace(self._recipe, start_size=1.0)

        def pilot(member: Member) -> np.ndarray:
            member.fit(training, validation, settings.PILOT_STEPS)
            return member.sensitivities(training.X[: settings.PILOT_ROWS])

        for _ in range(self._recipe.pilots):
            pilots = [
                self._member(recipe, 2 * settings.SMALLEST_MEMBER, scales, 2, i) for i in range(2)
            ]
            found = np.sum(map_shards(pilot, pilots), axis=0) + 1e-300
            scales = np.maximum((found / found.max()) ** settings.PILOT_POWER, settings.LEAST_SCALE)
        return scales

    def _placed(self, rows: Batch) -> Batch:
        """Return the rows with readings as places in the table, and weights that average 1."""
        weights = (rows.weights / rows.weights.mean()).astype(_SINGLE)
        return Batch(self._prior.terms.places(rows.X, _SINGLE), rows.Y, weights)

    def fit(
        self,
        training: Batch,
        validation: Batch,
        advance: Callable[[float], None] = lambda _: None,
        rates: np.ndarray | None = None,
    ) -> None:
        """Train the members. `rates` has an inverse length for each reading, to start from."""
        training, validation = self._placed(training), self._placed(validation)
        recipe, counts, terms = self._recipe, np.diff(self._edges).tolist(), self._prior.terms
        if rates is None:
            scales = self._piloted_scales(training, validation)
        else:
            # The rates set the nodes' size, so each of a node's entries starts near 1.
            scales = recipe.start_size * rates[terms.sources]
            recipe = replace(recipe, start_size=len(terms) ** 0.5)

        def trained(number: int) -> Member:
            member = self._member(recipe, counts[number], scales, len(counts), number)
            member.fit(training, validation, self._most_steps(len(training), member))
            advance(1 / len(counts))
            return member

        self.members = map_shards(trained, range(len(counts)))

    def _most_steps(self, n_rows: int, member: Member) -> int:
        """Return the most steps that the member may take, fewer if its nodes have many weights."""
        cost = max(1, member.values[0].shape[1] / settings.FULL_BUDGET_WEIGHTS)
        affordable_rows = self._request.budget.descent_rows * self._recipe.budget / cost
        n_steps = min(affordable_rows, settings.MOST_EPOCHS * n_rows) / batch_rows(
            n_rows, self._recipe
        )
        return max(settings.FEWEST_STEPS, int(n_steps))

    def refit(self, rows: Batch) -> None:
        """Train each member a little longer, on rows that include those that were held out."""
        rows, share = self._placed(rows), self._recipe.refit
        map_shards(lambda member: member.train(rows, int(share * member.n_steps)), self.members)

    def result(self) -> Linear:
        """Return the rule and the coefficients that give the mean of the members."""
        dim, count = self.members[0].dim, len(self.members)
        weights = np.vstack([member.averages[0] for member in self.members])
        tables = np.stack([member.table(member.averages[1]) for member in self.members])
        pairs = weights[:, dim:].astype(np.float64) / count
        # A node's weight follows its power, the sum of its squared coefficients, so that a ridge
        # penalty shrinks the strong nodes less.
        powers = (pairs**2).sum(axis=1)
        powers += settings.LEAST_POWER * powers.mean() or 1.0
        shares, curves = powers / powers.sum(), Curves(self._prior.terms, tables, self._edges)
        rule = Rule(
            weights[:, :dim],
            shares,
            sigma=1.0,
            scale=np.ones(self._n_readings),
            method=LEARNED,
            settings=self._request.settings,
            kernel=LEARNED,
            curves=curves,
        )
        return Linear.at(rule, np.vstack(np.hsplit(pairs / np.sqrt(shares)[:, None], 2)))
