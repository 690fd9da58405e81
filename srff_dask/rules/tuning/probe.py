"""This module measures rules against the exact kernel on some rows of the sample.

Under heavy tails, one unseen row can hold most of an accurate rule's error. A rule that is tuned
and chosen on the sample alone would trade that row away for a small gain on the others.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from srff_dask.compute.categories import CategoryPhases
from srff_dask.compute.elementary import write_cos_sin
from srff_dask.compute.pairs import kernel_matrix, slices
from srff_dask.compute.threads import map_shards
from srff_dask.io.blocks import Block, is_sparse, stack
from srff_dask.theory.kernels import Kernel

# A matrix product copies its nodes, so those of a very wide input are multiplied in parts. A part
# has this many values, or as many as the rows have if that is more.
_VALUES_AT_ONCE = 2**18
_SPARSE_BAND_ROWS = 128

# The made-up tail extends to rows that occur once in this many samples.
_REACH = 8
# Heaviness is Hill's estimate of 1/α, for a Pareto tail P(‖x‖ > r) ∝ r^−α. It is capped at
# Cauchy's, since more means a few outliers far from the bulk, and not a power law.
_HEAVIEST = 1.0
# The heaviness of k outer rows from a normal law stays below _LIGHT + _LIGHT_MARGIN / k², so a tail
# above that is heavy.
_LIGHT, _LIGHT_MARGIN = 0.16, 5.0
# A few outer rows can hide a heavy tail. So a heaviness above _PEAKED_LIGHT is enough if the
# squared norms have _PEAKED times the variance that normal rows would give.
_PEAKED_LIGHT, _PEAKED = 0.12, 2.5
_PAIRED_ROWS = 256

# Features are made for this many nodes at a time, so that a wide rule needs no more memory.
_NODES_AT_ONCE = 512
# Rows are measured against those before them in bands of this height, which stay in the cache.
_BAND_ROWS = 128
# Rules are tuned and compared with κ̂(x, x) counting as in a kernel matrix of this many rows.
DIAGONAL_ROWS = 2000
# A `bound` lies this many standard errors above the error. That is more than the usual two, since a
# search keeps the luckiest of several widths.
_STANDARD_ERRORS = 3
# This much of a relative standard error is common to two rules, and cancels in a comparison.
_SHARED_NOISE = 0.04
# A rule whose risk is higher by more than this share is worse, whatever the noise.
_MOST_NOISE_ALLOWED = 0.15


def norms(points: Block) -> np.ndarray:
    return np.sqrt((points * points).sum(axis=1))


def scaled_rows(points: Block, factors: np.ndarray) -> Block:
    scaled = points * factors[:, None]
    return scaled.tocsr() if is_sparse(scaled) else scaled


def node_parts(n_nodes: int, dim: int, row_values: int = 0) -> list[slice]:
    """Return slices of the nodes, each small enough to multiply by rows of `row_values` values."""
    return slices(n_nodes, max(1, max(_VALUES_AT_ONCE, row_values) // dim))


def phases_of(
    points: Block, nodes: np.ndarray, categories: CategoryPhases | None = None
) -> np.ndarray:
    phases = np.empty((points.shape[0], len(nodes)))
    for part in node_parts(len(nodes), nodes.shape[1], points.size):
        phases[:, part] = points @ nodes[part].T
    if categories:
        categories.add(points, phases)
    return phases


def in_bands(work: Callable[[Block], np.ndarray], rows: Block) -> np.ndarray:
    """Return work(rows), a band at a time if they are sparse, since sparse products are bulky."""
    if not is_sparse(rows):
        return work(rows)
    first = work(rows[:_SPARSE_BAND_ROWS])
    result = np.empty((rows.shape[0], first.shape[1]))
    for band in slices(rows.shape[0], _SPARSE_BAND_ROWS):
        result[band] = work(rows[band]) if band.start else first
    return result


def features_of(phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    features = np.empty((len(phases), 2 * len(weights)), phases.dtype)
    write_cos_sin(phases, np.sqrt(abs(weights)).astype(phases.dtype), features)
    return features


@dataclass(frozen=True, eq=False)
class OutlyingRows:
    """This holds made-up rows far out, and the share of the input that each stands for."""

    points: Block
    shares: np.ndarray
    is_heavy: bool = False


def extrapolated_tail(points: Block, size: int, rng: np.random.Generator) -> OutlyingRows:
    """Return rows from a Pareto tail, fitted by Hill's estimator to the outermost rows' norms."""
    count, radii = points.shape[0], norms(points)
    n_outer = min(math.isqrt(count // 4) + 1, int(np.count_nonzero(radii)))
    if n_outer < 2:
        return OutlyingRows(points[:0], np.zeros(0))
    outer = np.argsort(radii, kind="stable")[-n_outer:]
    edge = radii[outer[0]]
    heaviness = min(_HEAVIEST, np.log(radii[outer[1:]] / edge).mean())
    levels = np.geomspace(1, 1 / (_REACH * n_outer), size + 1)
    # Each direction mixes those of two outer rows, so it is new, yet likely under the data.
    first, second = (
        scaled_rows(points[chosen], factor / radii[chosen])
        for chosen, factor in zip(
            rng.choice(outer, (2, size)), (1, rng.uniform(-0.9, 0.9, size)), strict=True
        )
    )
    directions = first + second
    lengths = edge * levels[1:] ** -heaviness
    shares = -np.diff(levels) * n_outer / count
    is_heavy = bool(heaviness > _LIGHT + _LIGHT_MARGIN / n_outer**2) or (
        heaviness > _PEAKED_LIGHT and _is_peaked(points, radii)
    )
    return OutlyingRows(scaled_rows(directions, lengths / norms(directions)), shares, is_heavy)


def _is_peaked(points: Block, radii: np.ndarray) -> bool:
    """Return whether Var ‖x‖² is well above 2 E⟨x, y⟩², its value for centred normal rows."""
    if is_sparse(points):
        return False
    some = points[:: 1 + len(points) // _PAIRED_ROWS] / radii.max()
    products = (some @ some.T)[np.triu_indices(len(some), 1)]
    return bool(np.var((radii / radii.max()) ** 2) > _PEAKED * 2 * np.mean(products**2))


@dataclass(frozen=True)
class Measurement:
    """A `Measurement` holds a rule's relative Frobenius errors on a probe.

    Attributes:
        error: the error on the real rows.
        risk: what rules are compared by. The tail is only a guess, so this is the geometric mean
            of the errors with it and without.
        bound: what the error of the whole input is unlikely to exceed.
        noise: the standard error of `error`, as a share of it.
        with_tail: the error of the real rows and the tail together.
    """

    error: float
    risk: float
    bound: float
    noise: float
    with_tail: float

    def may_beat(self, other: "Measurement", factor: float = 1.0) -> bool:
        """Return whether this risk, times `factor`, is below the other's or within noise of it."""
        return self.risk * factor < other.risk * (
            1 + min(max(0, self.noise - _SHARED_NOISE), _MOST_NOISE_ALLOWED)
        )


class Probe:
    """A `Probe` measures rules on rows in units of σ, and on a tail beyond them.

    The rows stand for an input of `population` rows.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Block,
        tail: OutlyingRows,
        population: int,
        mismatches: Mapping[int, float] | None = None,
    ) -> None:
        self.kernel, (self.count, self.dim) = kernel, points.shape
        self.is_sparse = is_sparse(points)
        self.points = stack([points, tail.points])
        self._tail_shares, self.has_heavy_tails = tail.shares, tail.is_heavy
        self._population = population
        self.kernel_matrix = partial(kernel_matrix, kernel, mismatches=mismatches or {})
        self._kernel = in_bands(lambda band: self.kernel_matrix(band, points), self.points)
        # Fresh pages for each measurement would cost as much as its product does.
        real, self._residual = self._kernel[: self.count], np.empty_like(self._kernel)
        self._kernel_squares = np.einsum("ij,ij->i", real, real)

    def measure(
        self, nodes: np.ndarray, weights: np.ndarray, categories: CategoryPhases | None = None
    ) -> Measurement:
        if categories:
            phases = phases_of(self.points, nodes, categories)
            return self.measure_phases(lambda part: np.ascontiguousarray(phases[:, part]), weights)
        return self.measure_phases(lambda part: phases_of(self.points, nodes[part]), weights)

    def measure_in(self, basis: np.ndarray) -> Callable[[np.ndarray, np.ndarray], Measurement]:
        """Return `measure` for nodes whose coordinates are along the columns of this basis."""
        along = self.points @ basis
        return lambda nodes, weights: self.measure_phases(lambda p: along @ nodes[p].T, weights)

    def measure_phases(
        self, phases: Callable[[slice], np.ndarray], weights: np.ndarray
    ) -> Measurement:
        """Measure a rule, given a function from a slice of its nodes to the phases of `points`."""
        residual = np.negative(self._kernel, out=self._residual)
        for part in slices(len(weights), _NODES_AT_ONCE):
            features = features_of(phases(part), weights[part])
            signs = np.tile(np.sign(weights[part]), 2)
            self._add_product(residual, features * signs if signs.min() < 0 else features, features)
        return self._measurement(residual)

    def measure_features(self, features: np.ndarray) -> Measurement:
        """Measure a rule, given its features Z of `points`, for which K̂ = ZZᵀ."""
        residual = np.negative(self._kernel, out=self._residual)
        self._add_product(residual, features, features)
        return self._measurement(residual)

    def _lower_blocks(self) -> list[tuple[slice, slice]]:
        """Return (rows, columns) slices that cover the lower triangle of the kernel matrix.

        That matrix has a column for each real row, and a row for each real and then each tail row.
        A block runs to the end of its square on the diagonal, and symmetry gives the rest.
        """
        bands = slices(len(self._kernel), _BAND_ROWS)
        return [(rows, slice(min(rows.stop, self.count))) for rows in bands]

    def _add_product(self, residual: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Add left · rightᵀ to the lower blocks of the residual, in place."""

        def add(block: tuple[slice, slice]) -> None:
            residual[block] += left[block[0]] @ right[block[1]].T

        map_shards(add, self._lower_blocks())

    def _measurement(self, residual: np.ndarray) -> Measurement:
        """Return the errors that follow from the lower blocks of the residual K̂ − K."""
        sums = np.zeros(len(residual))
        for rows, columns in self._lower_blocks():
            errors = residual[rows, columns] ** 2
            sums[rows] += errors.sum(axis=1)
            mirrored = errors[: max(0, self.count - rows.start), : rows.start].sum(axis=0)
            sums[: len(mirrored)] += mirrored
        squares, tail = np.split(sums, [self.count])
        norm = self._kernel_squares.sum()
        # The errors below are squared and relative. A tail row counts twice, as row and as column.
        error = squares.sum() / norm
        tail_error = 2 * self.count * (self._tail_shares @ tail) / norm
        diagonal = residual.diagonal()
        # The diagonal weighs more among few rows, so it is cut to its weight in a larger matrix.
        excess = max(0, 1 - self.count / min(self._population, DIAGONAL_ROWS))
        reweighted = max(0, error - excess * (diagonal @ diagonal) / norm)
        risk = np.sqrt(reweighted * (reweighted + tail_error))
        whole, noise = self._extrapolated(squares)
        bound = max(error, whole) * (1 + 2 * _STANDARD_ERRORS * noise) + tail_error
        return Measurement(
            math.sqrt(error),
            math.sqrt(risk),
            math.sqrt(bound),
            noise,
            math.sqrt(error + tail_error),
        )

    def _extrapolated(self, squares: np.ndarray) -> tuple[float, float]:
        """Return the squared relative error of the whole input, and the noise of its root.

        `squares` has each real row's sum of squared residuals. The diagonal, which is exact or
        nearly, weighs less among more rows.

        The noise is a relative standard error. Each row enters a mean over pairs twice, which
        doubles that of the square, and the root halves it again.
        """
        count = len(squares)
        if count < 2 or not squares.any():
            return 0.0, 0.0
        growth = (self._population - 1) / (count - 1)
        errors, norms = growth * squares, growth * (self._kernel_squares - 1) + 1
        spread = np.std(errors / errors.mean() - norms / norms.mean(), ddof=1)
        return errors.sum() / norms.sum(), float(spread / math.sqrt(count))
