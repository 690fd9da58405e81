"""This module places the nodes for columns of many categories, beside those tuned on the rest.

With s the separation of two rows' other columns, and S that of differing in every such column,
the kernel is κ(s + S), plus a gain for each category that the rows share. The ordinary tuner
takes the first part, and never sees the categories. Each gain is a weighted sum over its column's
own nodes, which is zero between different categories. The main nodes ignore the other columns, so
a linear model can give each common category an effect of its own, free of noise.

`compute.categories` defines slots, and the main, interaction and joint nodes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from srff_dask.compute.categories import CategoryPhases
from srff_dask.preprocessing.kinds.categories import Vocabulary
from srff_dask.rules.tuning.probe import DIAGONAL_ROWS
from srff_dask.theory.kernels import GAUSSIAN, Kernel

# The other columns get this many nodes for each direction in which they vary, within these shares
# of all nodes. Fewer would raise the kernel error, and more would leave categories without a slot.
_NODES_PER_DIRECTION, _FEWEST_SHARE, _MOST_SHARE = 8, 1 / 8, 3 / 4
# In a rule of more nodes than this, that number grows as their square root.
_USUAL_NODES = 512
# Once every category has a slot, up to this many interaction nodes for each main one are useful.
_INTERACTIONS_PER_MAIN = 6
# Interaction nodes are at least this share of the categories' nodes. The share grows as a Gaussian
# kernel's mean falls below _USUAL_KERNEL, since constant main nodes then suit it less.
_FEWEST_INTERACTION_SHARE, _USUAL_KERNEL = 0.1, 0.55
# Each column wants this many more slots, for unseen categories.
_SPARE_SLOTS = 8
# At most this share of all slots is set aside for the categories that have none of their own.
_MOST_SHARED = 3 / 4
# Interaction nodes have this multiple of the kernel's frequencies in the other columns, to make up
# for the main nodes, which have frequency 0 there.
_INTERACTION_SPEED = 1.25
# The product of a 48-bit hash and a multiplier up to this size keeps 25 bits of its fraction, which
# is the phase.
_LARGEST_MULTIPLIER = 2.0**28
# Neither run of nodes gets less than this share of its column's weight.
_LEAST_WEIGHT_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class CategoryNodes:
    """This holds the categories' nodes, in the other columns' coordinates, and their error.

    The ordinary nodes approximate κ(s + S) / κ(S), so their weights are multiplied by `factor`.
    """

    nodes: np.ndarray
    weights: np.ndarray
    phases: CategoryPhases
    factor: float
    error: float


@dataclass(frozen=True, eq=False)
class HashedColumns:
    """`HashedColumns` describes a sample's hashed columns, and lays out nodes for them.

    Attributes:
        vocabularies: the fitted column whose hash starts at each position of a row.
        mismatches: the separation of two different categories, by the same positions.
        others: the positions of the numbers that are no part of a hash.
        separations: those of some pairs of rows, in the other numbers alone.
        n_directions: about how many directions the other numbers vary in.
    """

    kernel: Kernel
    vocabularies: Mapping[int, Vocabulary]
    mismatches: Mapping[int, float]
    others: np.ndarray
    separations: np.ndarray
    n_directions: float

    @staticmethod
    def of(
        kernel: Kernel,
        vocabularies: Mapping[int, Vocabulary],
        mismatches: Mapping[int, float],
        rows: np.ndarray,
    ) -> "HashedColumns":
        """Describe these shuffled rows, which are in units of σ."""
        others = np.delete(np.arange(rows.shape[1]), [[i, i + 1] for i in vocabularies])
        differences = (rows - np.roll(rows, 1, axis=0))[:, others]
        separations = (abs(differences) ** kernel.power).sum(axis=1)
        spreads = np.linalg.svd(differences[:, differences.any(axis=0)], compute_uv=False)
        n_directions = spreads.sum() ** 2 / (spreads @ spreads) if spreads.any() else 0.0
        return HashedColumns(kernel, vocabularies, mismatches, others, separations, n_directions)

    @property
    def halves(self) -> list[int]:
        """Return the positions of the numbers that hold the two halves of each hash."""
        return [position + half for position in self.vocabularies for half in (0, 1)]

    @property
    def offset(self) -> float:
        """Return the separation S of two rows that differ in every hashed column and no other."""
        return sum(self.mismatches.values())

    @property
    def _wanted_slots(self) -> int:
        """Return how many slots would hold all the categories, even those the sample missed.

        A category that was seen only once counts twice, for one more that was not seen. That count
        is divided by the share of rows whose category recurs.
        """
        total = 0.0
        for column in self.vocabularies.values():
            known, share = len(column.counts), (1 + sum(column.counts)) / column.n_rows
            total += known + 2 * max(0, column.n_seen - known) / share + _SPARE_SLOTS
        return int(total)

    def n_ordinary(self, n_nodes: int, is_named: bool) -> int:
        """Return how many of a rule's nodes go to the other columns. A named method needs more."""
        wanted = _NODES_PER_DIRECTION * self.n_directions * max(1, n_nodes / _USUAL_NODES) ** 0.5
        share = _MOST_SHARE if is_named else np.clip(wanted / n_nodes, _FEWEST_SHARE, _MOST_SHARE)
        useful = (1 + _INTERACTIONS_PER_MAIN) * self._wanted_slots // 2
        return max(1, int(share * n_nodes), n_nodes - useful)

    def nodes_from(self, first: int, n_nodes: int, rng: np.random.Generator) -> CategoryNodes:
        """Return the nodes that follow the `first` ordinary ones in a rule of `n_nodes`."""
        count, squared_error = len(self.vocabularies), 0.0
        floor = float(self._value(self.offset)) if first < n_nodes else 1.0
        # `totals` has the kernel's gain from sharing each column's category alone. `several` is the
        # rest up to 1, which comes from sharing more than one, and goes to the joint nodes. It
        # matters only under a narrow kernel, and is left out where weights need not sum to 1.
        totals = self._value(self.offset - np.array([*self.mismatches.values()])) - floor
        several = max(0, 1 - floor - totals.sum()) if self.kernel == GAUSSIAN else 0
        n_joint = int((n_nodes - first) * several / (several + totals.sum() or 1))
        if n_nodes - first - n_joint < 2 * count:
            n_joint, several = n_nodes - first, 1 - floor
        elif not n_joint:
            totals += several / count
        runs, sizes = self._layout(first, n_nodes - n_joint)
        counts = np.diff(runs, append=n_nodes)
        by_run = np.append(np.zeros(2 * count), several)
        multipliers = rng.uniform(0, _LARGEST_MULTIPLIER, n_nodes)
        for c in np.flatnonzero(counts[:-1:2]).tolist():
            n_main, n_interactions = counts[2 * c : 2 * c + 2]
            multipliers[runs[2 * c] : runs[2 * c + 1]] = (np.arange(n_main) + 0.25) / n_main
            found, square = self._weights(c, totals[c], sizes[c], n_main, n_interactions)
            by_run[2 * c : 2 * c + 2], squared_error = found, squared_error + square
        speeds = np.repeat([*[0, _INTERACTION_SPEED] * count, 1], counts)[:, None]
        drawn = speeds * self.kernel.draw(rng, self.others.size, len(speeds))
        weights = np.repeat(by_run / np.maximum(counts, 1), counts)
        columns = zip(self.vocabularies.values(), sizes, strict=True)
        phases = CategoryPhases(
            positions=np.array([*self.vocabularies]),
            runs=runs,
            vocabulary=np.concatenate([np.sort(own.fractions[:size]) for own, size in columns]),
            edges=np.cumsum([0, *sizes]),
            multipliers=multipliers,
        )
        norm = np.mean(self._value(self.separations + self.offset) ** 2) + 1 / DIAGONAL_ROWS
        return CategoryNodes(drawn, weights, phases, floor, float(squared_error / norm) ** 0.5)

    def _layout(self, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Divide the nodes from `first` to `end` into each column's main and interaction nodes.

        Return `CategoryPhases.runs`, and how many of each column's categories get their own slots.
        Those are the commonest of all the columns. The remaining slots go to the columns in
        proportion to their rows that have no slot yet, since those rows collide in them.
        """
        columns, count = list(self.vocabularies.values()), len(self.vocabularies)
        if not (n_free := end - first):
            return np.full(2 * count + 1, first), np.zeros(count, int)
        alike = (
            self._value(self.separations).mean() / _USUAL_KERNEL if self.kernel == GAUSSIAN else 1
        )
        fewest = max(
            count, min(int(max(1 - alike, _FEWEST_INTERACTION_SHARE) * n_free), n_free - count)
        )
        n_main = min(n_free - fewest, self._wanted_slots // 2)
        shares = np.concatenate([np.divide(column.counts, column.n_rows) for column in columns])
        owners = np.repeat(np.arange(count), [len(column.counts) for column in columns])
        order = np.argsort(-shares, kind="stable")

        def left_over(n_own: int) -> np.ndarray:
            return 1 + 1e-3 - np.bincount(owners[order[:n_own]], shares[order[:n_own]], count)

        n_own = int(2 * n_main * (1 - min(left_over(2 * n_main).mean(), _MOST_SHARED)))
        owned = np.bincount(owners[order[:n_own]], minlength=count)
        shared = (2 * n_main - owned.sum()) * left_over(n_own) / left_over(n_own).sum()
        mains = 1 + _split(n_main - count, owned + shared)
        interactions = _split(n_free - n_main, np.ones(count))
        runs = np.cumsum([first, *np.column_stack([mains, interactions]).ravel()])
        return runs, np.minimum(owned, 2 * mains - 1)

    def _weights(
        self, index: int, total: float, n_own: int, n_main: int, n_interactions: int
    ) -> tuple[np.ndarray, float]:
        """Return the total weights of a column's main and interaction nodes, and the squared error.

        The two weights solve a least-squares problem with three aims. Pairs of rows that share a
        category should get its gain. Other pairs should get little noise from the interaction nodes
        and from shared slots. The weights should sum to `total`, so that a row's kernel with itself
        is 1. `n_own` categories have a slot of their own.
        """
        position, column = [*self.vocabularies.items()][index]
        s, mismatch = self.separations, self.mismatches[position]
        shares = np.divide(column.counts, column.n_rows)
        gains = self._value(s + (self.offset - mismatch)) - self._value(s + self.offset)
        terms = np.array([np.ones(len(s)), self._value(_INTERACTION_SPEED**self.kernel.power * s)])
        per_pair = (shares @ shares + 1 / column.n_rows) / len(s)
        noise = (1 - shares[:n_own].sum()) ** 2 / (2 * n_main - n_own), 1 / (2 * n_interactions)
        # The Gaussian's weights must sum to 1. The tuner lets those of other kernels fall short.
        diagonal = 1e3 if self.kernel == GAUSSIAN else 1 / DIAGONAL_ROWS
        matrix = per_pair * terms @ terms.T + np.diag(noise) + diagonal
        found = np.linalg.solve(matrix, per_pair * terms @ gains + diagonal * total)
        found = np.maximum(found, _LEAST_WEIGHT_SHARE * found.sum()) + np.finfo(np.float32).tiny
        found *= total / found.sum() if self.kernel == GAUSSIAN else 1
        return found, per_pair * np.sum((found @ terms - gains) ** 2) + found**2 @ noise

    def _value(self, separations: np.ndarray | float) -> np.ndarray:
        return self.kernel.value(np.atleast_1d(separations)).reshape(np.shape(separations))


def _split(total: int, shares: np.ndarray) -> np.ndarray:
    """Return whole numbers that sum to `total`, nearly in proportion to the shares."""
    return np.diff(np.rint(np.cumsum(shares) * (total / shares.sum())).astype(int), prepend=0)
