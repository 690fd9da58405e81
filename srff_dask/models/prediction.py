"""This module holds the numbers of a fitted model, and predicts with them for a block of rows.

The features of a finite rule nearly repeat far away, and a piecewise-linear embedding ends with its
data, so a model cannot extrapolate. A value far beyond the range of its column therefore fades: the
prediction moves gradually to the one for a missing value. If the model relies on little else, the
prediction moves on to the constant guess, which is the best prediction without any column.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from srff_dask.io.blocks import MISSING_READING, Block, is_sparse
from srff_dask.io.locations import Location
from srff_dask.models.noise import Noise, Residuals, RowEstimate, noise_class
from srff_dask.preprocessing.column import LABEL, LINE
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.kinds.numbers import Numbers
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.likelihoods import Likelihood, check_exposure
from srff_dask.rules.learning.linear import FLOAT32, FLOAT64, Linear, Moments, covariance_root
from srff_dask.rules.novelty import RowCheck
from srff_dask.rules.rule import Rule, encoding_of, from_record, to_record

MODEL_FORMAT = 4
# A prediction holds this many bytes of features at a time.
_TILE_BYTES = 8 * 2**20
# Each reading is shuffled in turn, so a wider table gets fewer rows to measure its sensitivity on.
_SHUFFLED_VALUES, _FEWEST_SHUFFLED_ROWS, _MOST_SHUFFLED_ROWS = 2**14, 16, 2048
# For an input too wide to prepare, the columns' variances come from this many rows.
_VARIANCE_ROWS = 512
# A row fades to the guess by its faded share of the importance to this power, so it hardly does
# until most of the importance has faded.
_GUESS_POWER = 4
# Files and earlier pickles call these fields by other names.
_SAVED_NAMES = {"missing_variances": "gap_variances", "is_often_missing": "has_usual_gaps"}
_SAVED_NAMES |= {
    "inverse_temperature": "sharpness",
    "sensitivity": "reliance",
    "options": "reading",
}
_FIELD_NAMES = {saved: name for name, saved in _SAVED_NAMES.items()}

Arrays = dict[str, np.ndarray]


def _set_fields(value: Any, state: Mapping[str, Any]) -> None:
    """Restore a pickled dataclass, whose fields may have their earlier names."""
    vars(value).update({_FIELD_NAMES.get(name, name): field for name, field in state.items()})


class Fade(NamedTuple):
    """A `Fade` holds rows clipped to the model's reach, and how far they have faded.

    `lost` has shape (rows, readings), and says from 0 to 1 how far each value counts as missing.
    `to_guess` has shape (rows,), and says how far each prediction moves to the constant guess. Both
    are None if nothing fades.
    """

    rows: Block
    lost: np.ndarray | None
    to_guess: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A `Sensitivity` says how much the outputs depend on each reading.

    Attributes:
        shares: each reading's share in moving the outputs. They sum to 1.
        reaches: how far beyond its range a reading starts to fade; infinite if it never does.
        missing_variances: shape (readings, outputs), the variance that a missing value adds.
        is_often_missing: whether missing values were common enough to be part of the noise.
        joint_variance: shape (outputs,), what is added beyond that if all values are missing.
        known, known_edges: the sorted categories that training saw. Those of reading i are
            `known[known_edges[i] : known_edges[i + 1]]`.
    """

    shares: np.ndarray
    reaches: np.ndarray
    missing_variances: np.ndarray
    is_often_missing: np.ndarray
    joint_variance: np.ndarray
    known: np.ndarray
    known_edges: np.ndarray

    __setstate__ = _set_fields

    def fade(self, X: Block, box: np.ndarray) -> Fade:
        """Return how these rows fade. `box` has the least and greatest value of each reading.

        A value starts to fade at one reach beyond the box. At two it has faded fully, and is
        clipped. A reading of negligible importance is only clipped.
        """
        if is_sparse(X) or not ((box[0] > X) | (box[1] < X)).any():
            return Fade(X, None, None)
        is_kept = (X == MISSING_READING) | np.isinf(self.reaches)
        is_negligible = self.shares < settings.NEGLIGIBLE_SHARE
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            beyond = np.where(is_kept, 0, np.maximum(box[0] - X, X - box[1]))
            lost = np.nan_to_num(beyond / self.reaches - 1).clip(0, 1) * ~is_negligible
            rows = np.where(is_kept, X, X.clip(*(box + np.outer([-2, 2], self.reaches))))
        if not lost.any():
            return Fade(rows, None, None)
        return Fade(
            rows,
            lost,
            (lost @ self.shares / self.shares[~is_negligible].sum()).clip(0, 1) ** _GUESS_POWER,
        )

    def added_variance(self, X: Block, lost: np.ndarray | None) -> np.ndarray:
        """Return what missing, unseen and far values add to the variance of each output."""
        if is_sparse(X):
            return np.zeros((X.shape[0], len(self.joint_variance)))
        missing = ((X == MISSING_READING) & ~self.is_often_missing) * 1.0
        for reading in np.flatnonzero(np.diff(self.known_edges)).tolist():
            known = self.known[self.known_edges[reading] : self.known_edges[reading + 1]]
            nearest = known[np.searchsorted(known, X[:, reading]).clip(max=len(known) - 1)]
            missing[:, reading] += (nearest != X[:, reading]) & (X[:, reading] != MISSING_READING)
        missing = missing if lost is None else np.maximum(missing, lost)
        joint = np.outer((missing @ self.shares) ** 2, self.joint_variance)
        return missing @ self.missing_variances + joint


def no_sensitivity(n_readings: int, n_outputs: int) -> Sensitivity:
    """Return a sensitivity at which nothing fades, and nothing adds variance."""
    return Sensitivity(
        shares=np.zeros(n_readings),
        reaches=np.full(n_readings, np.inf),
        missing_variances=np.zeros((n_readings, n_outputs)),
        is_often_missing=np.zeros(n_readings, bool),
        joint_variance=np.zeros(n_outputs),
        known=np.zeros(0),
        known_edges=np.zeros(n_readings + 1, int),
    )


def measure_sensitivity(linear: Linear, X: Block, box: np.ndarray, is_exact: bool) -> Sensitivity:
    """Return the model's sensitivity, measured on the rows X, which are in random order.

    A reading's share is its permutation importance: the mean squared change in the outputs when
    each row takes that reading from the row before. With `is_exact`, for a plain Gaussian process,
    the length scales set where a reading starts to fade, and its range does not.
    """
    rule, (n_readings, n_outputs) = linear.rule, (X.shape[1], linear.learned.shape[1])
    encoding, nothing = encoding_of(rule), np.zeros(0)
    if not encoding.is_prepared:
        # There are too many columns to shuffle, so each counts by its variance over its squared
        # length scale. Differences of rows give twice the variance, and keep sparse rows sparse.
        changes = X[:_VARIANCE_ROWS][1:] - X[:_VARIANCE_ROWS][:-1]
        effects = np.ravel((changes * changes).mean(axis=0)) / rule.scale**2
        return replace(no_sensitivity(n_readings, n_outputs), shares=_shares(effects))
    n_rows = np.clip(_SHUFFLED_VALUES // n_readings, _FEWEST_SHUFFLED_ROWS, _MOST_SHUFFLED_ROWS)
    rows = X[: int(n_rows)]
    outputs = linear(rows, FLOAT32)

    def change(changed: np.ndarray) -> np.ndarray:
        return ((linear(changed, FLOAT32) - outputs) ** 2).mean(axis=0)

    each, others = np.eye(n_readings, dtype=bool), np.roll(rows, 1, axis=0)
    shares = _shares(np.array([change(np.where(one, others, rows)).sum() for one in each]))
    singly = np.array([change(np.where(one, MISSING_READING, rows)) for one in each])
    # With a random half of the values missing, the change beyond the sum of the single changes is
    # taken to grow with the square of the missing share of the importance.
    half = np.random.default_rng(0).random(rows.shape) < 0.5
    joint = change(np.where(half, MISSING_READING, rows)) - (half @ singly).mean(axis=0)
    joint /= ((half @ shares) ** 2).mean().clip(0.1)
    is_often_missing = (X == MISSING_READING).mean(axis=0) >= settings.OFTEN_MISSING
    shapes = np.array(encoding.shapes)
    ranges = np.maximum(box[1] - box[0], 0)
    reaches = settings.FADE_RANGES * ranges
    if rule.curves is None:
        # A reading's length scale is that of the matching number of its column, in the rule.
        firsts = np.cumsum([0, *encoding.widths])[np.searchsorted(encoding.used, encoding.owners)]
        items = np.arange(n_readings) - np.searchsorted(encoding.owners, encoding.owners)
        lengths = settings.FADE_LENGTHS * rule.scale[firsts + items]
        reaches = lengths if is_exact else np.minimum(reaches, lengths)
    reaches = np.where(shares < settings.NEGLIGIBLE_SHARE, settings.IDLE_RANGES * ranges, reaches)
    known = [np.unique(X[:, i]) if shape == LABEL else nothing for i, shape in enumerate(shapes)]
    return Sensitivity(
        shares=shares,
        reaches=np.where(shapes == LINE, reaches, np.inf),
        missing_variances=singly,
        is_often_missing=is_often_missing,
        joint_variance=joint.clip(0),
        known=np.concatenate(known),
        known_edges=np.cumsum([0, *map(len, known)]),
    )


def _shares(effects: np.ndarray) -> np.ndarray:
    return effects / (effects.sum() or 1)


def by_tiles(
    function: Callable[[Block, int], np.ndarray], n_features: int, block: Block, first_row: int
) -> np.ndarray:
    """Return `function(rows, first_row)` for the block, computed a tile of rows at a time.

    `n_features` is how many float64 values the function holds for a row, which sets a tile's size.
    """
    step = max(1, _TILE_BYTES // (8 * n_features))
    tops = range(0, max(1, block.shape[0]), step)
    return np.concatenate([function(block[top : top + step], first_row + top) for top in tops])


@dataclass(frozen=True)
class TargetOptions:
    """`TargetOptions` says how training read the target, so that later rows are read alike.

    Attributes:
        exposure: the exposure's position among the offered columns, if it is one.
        weights: the name of the column of weights, if they are one.
        ignored: the values of the target that stand for a missing one, by name if targets differ.
        extras: which of an exposure and weights were given.
    """

    exposure: int | None = None
    weights: str | None = None
    class_weights: list[float] | None = None
    ignored: Sequence[float | str] | Mapping[str, Sequence[str]] = ()
    extras: tuple[str, ...] = ()


# Pickles of format 3 look for the class under this name.
Reading = TargetOptions


@dataclass(frozen=True, eq=False)
class Predictor:
    """A `Predictor` is a linear model on a rule's features, with the sums it was solved from.

    Attributes:
        readings: the encoding of the rows that `linear` takes.
        row_weight: what an average row weighs in `moments`.
        floors: the least that each mean may be, or None if nothing bounds them.
        inverse_temperature: the factor of the outputs that calibrates them.
    """

    linear: Linear
    likelihood: Likelihood
    readings: Encoding
    moments: Moments
    penalty: float
    row_weight: float
    sensitivity: Sensitivity
    noise: Noise | None = None
    inverse_temperature: float = 1.0
    options: TargetOptions = TargetOptions()
    floors: np.ndarray | None = None

    __setstate__ = _set_fields

    @property
    def rule(self) -> Rule:
        return self.linear.rule

    @property
    def task(self) -> str:
        return self.likelihood.task

    @cached_property
    def guess(self) -> np.ndarray:
        return self.likelihood.guess

    @cached_property
    def encoding(self) -> Encoding:
        """Return the encoding of the blocks that the methods take: readings, and any exposure."""
        if (position := self.options.exposure) is None or not self.readings.is_prepared:
            return self.readings
        return self.readings.with_columns({position: Numbers(0, 0, 0)})

    def with_floors(self, least: np.ndarray) -> "Predictor":
        """Return the predictor without the floor of each target whose `least` value is below it."""
        if not isinstance(noise := self.noise, Residuals):
            return self
        floors = np.where(least < noise.floors, -np.inf, noise.floors)
        has_any = self.floors is not None and np.isfinite(floors).any()
        return replace(
            self, noise=replace(noise, floors=floors), floors=floors if has_any else None
        )

    def apart(self, block: Block, first_row: int = 0) -> tuple[Block, np.ndarray | None]:
        """Split a block into the readings and a column of exposures, which is None without one."""
        if self.encoding is self.readings:
            return block, None
        at = int(np.searchsorted(self.encoding.owners, self.options.exposure or 0))
        check_exposure(block[:, at], first_row + np.arange(len(block)))
        return np.delete(block, at, axis=1), block[:, [at]].astype(np.float64)

    def outputs(self, block: Block, first_row: int = 0, with_std: bool = False) -> np.ndarray:
        """Return each class's probability; or the mean of each target, then its deviation."""

        def tile(rows: Block, first: int) -> np.ndarray:
            if not with_std or self.noise is None:
                return self._predicted(*self.apart(rows, first), first)[-1]
            estimate = self.estimate(*self.apart(rows, first), first)
            return np.hstack([estimate.means, self.noise.deviations(estimate)])

        return by_tiles(tile, max(self.rule.n_features, len(self.guess)), block, first_row)

    def quantiles(self, levels: np.ndarray, block: Block, first_row: int = 0) -> np.ndarray:
        """Return quantiles of a new observation, in shape (rows, targets · levels)."""

        def tile(rows: Block, first: int) -> np.ndarray:
            assert self.noise is not None
            found = self.noise.quantiles(self.estimate(*self.apart(rows, first), first), levels)
            return found.reshape(len(found), len(self.guess) * len(levels))

        return by_tiles(tile, self.rule.n_features, block, first_row)

    @cached_property
    def row_check(self) -> RowCheck:
        """Return the check of new rows, which knows the columns that matter and their labels."""
        sensitivity, origins = self.sensitivity, self.readings.origins
        matters = np.bincount(origins, sensitivity.shares)[origins] >= settings.NEGLIGIBLE_SHARE
        # By Good and Turing's estimate, the share of new labels is at most labels / rows.
        n_rows = min(self.moments.weight / self.row_weight, settings.SOLVED_ROWS)
        labels = enumerate(np.split(sensitivity.known, sensitivity.known_edges[1:-1]))
        known = {i: (own, len(own) / n_rows) for i, own in labels if len(own)}
        return RowCheck(self.rule, matters, known)

    def faded_rows(self, block: Block) -> np.ndarray:
        """Return how many rows fade by each reading, and then how many in all."""
        lost = self.sensitivity.fade(self.apart(block)[0], self.moments.box).lost
        if lost is None:
            return np.zeros(self.readings.dim + 1, int)
        return np.append((lost > 0).sum(axis=0), lost.any(axis=1).sum())

    def _predicted(
        self, X: Block, exposure: np.ndarray | None, first_row: int
    ) -> tuple[Fade, np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows' `Fade`, their features, their linear outputs and their means.

        A row with far values has its outputs moved toward those it would have if they were missing,
        as far as its farthest value has faded. The means include the exposure.
        """
        fade, linear = self.sensitivity.fade(X, self.moments.box), self.linear
        Z = linear.features(fade.rows, FLOAT64, first_row)
        outputs = Z @ linear.coefficients + linear.intercept
        if fade.lost is not None:
            far, lost = np.flatnonzero(fade.lost.any(axis=1)), fade.lost
            without = linear(np.where(lost[far] > 0, MISSING_READING, fade.rows[far]))
            outputs[far] += lost[far].max(axis=1, keepdims=True) * (without - outputs[far])
        means, outputs = self.means_of(outputs), self._start + self.inverse_temperature * outputs
        if fade.to_guess is not None:
            means += fade.to_guess[:, None] * (self.guess - means)
        return fade, Z, outputs, means if exposure is None else means * exposure

    def means_of(self, outputs: np.ndarray) -> np.ndarray:
        """Return the means or probabilities for what `linear` gives, at an exposure of 1."""
        means = self.likelihood.mean(self._start + self.inverse_temperature * outputs)
        return means if self.floors is None else np.maximum(means, self.floors)

    @cached_property
    def _start(self) -> np.ndarray:
        return self.likelihood.start

    @cached_property
    def _root(self) -> np.ndarray:
        """Return the matrix R with R·Rᵀ = row_weight · (ZᵀZ + penalty · I)⁻¹."""
        factor = (self.row_weight / self.penalty) ** 0.5
        return factor * covariance_root(self.moments.zz, self.penalty)

    def estimate(self, X: Block, exposure: np.ndarray | None, first_row: int = 0) -> RowEstimate:
        """Return the means of these rows, with all that their variances depend on."""
        fade, Z, outputs, means = self._predicted(X, exposure, first_row)
        whitened = (Z - self.moments.z_mean) @ self._root
        leverages = np.einsum("ij,ij->i", whitened, whitened)
        leverages += self.row_weight / self.moments.weight
        to_guess = np.zeros(len(Z)) if fade.to_guess is None else fade.to_guess
        added = self.sensitivity.added_variance(X, fade.lost)
        return RowEstimate(
            X=fade.rows,
            outputs=outputs,
            means=means,
            leverages=leverages,
            added=added,
            to_guess=to_guess,
        )

    def sampler(self, n_samples: int, seed: int) -> Callable[[Block, int], np.ndarray]:
        """Return a function that draws for a block, in shape (rows, targets · samples).

        Coefficients are drawn from their posterior, with the covariance of the ensemble members
        added. Coefficients drawn from the prior take over where rows fade.
        """
        assert self.noise is not None
        n_features, n_outputs = self.linear.learned.shape
        members = self._members()
        shape = n_samples, n_outputs, 2 * n_features + 1 + len(members)
        draws = np.random.default_rng(seed).standard_normal(shape).transpose(2, 1, 0)
        posterior, intercepts, prior, of_members = np.split(
            draws, [n_features, n_features + 1, 2 * n_features + 1]
        )
        size = np.sqrt(self.noise.typical)[:, None]
        posterior = np.tensordot(self._root, posterior, 1) * size
        intercepts = intercepts[0] * size * (self.row_weight / self.moments.weight) ** 0.5
        posterior += np.einsum("mft,mts->fts", members, of_members)
        intercepts -= np.tensordot(self.moments.z_mean, posterior, 1)
        tile = partial(
            self._sampled, posterior, intercepts, prior * np.sqrt(self.noise.priors)[:, None]
        )
        return partial(by_tiles, tile, max(n_features, n_outputs * n_samples))

    def _members(self) -> np.ndarray:
        """Return each ensemble member's coefficients less their mean, over √(members − 1).

        The shape is (members, features, outputs), with no members unless there are at least two.
        Each member has its own span of the nodes, and `learned` holds the members' mean.
        """
        learned, curves = self.linear.learned, self.rule.curves
        spans = list(pairwise(curves.groups)) if curves else []
        if len(spans) < 2:
            return np.zeros((0, *learned.shape))
        nodes = np.arange(len(learned)) % (self.rule.n_features // 2)
        # What bypasses the features is the same for all members.
        learned = learned * (np.arange(len(learned)) < self.rule.n_features)[:, None]
        owns = np.array([(start <= nodes) & (nodes < stop) for start, stop in spans])
        return (len(spans) * owns[..., None] - 1) * learned / (len(spans) - 1) ** 0.5

    def _sampled(
        self,
        posterior: np.ndarray,
        intercepts: np.ndarray,
        prior: np.ndarray,
        block: Block,
        first_row: int,
    ) -> np.ndarray:
        """Return draws of the mean for a block, from the coefficients that `sampler` drew.

        `posterior` has the deviations from the fitted coefficients, and `prior` the draws from the
        prior, both of shape (features, outputs, samples). `intercepts` has the intercept's
        deviations, of shape (outputs, samples).
        """
        X, exposure = self.apart(block, first_row)
        fade, Z, outputs, _ = self._predicted(X, None, first_row)
        draws = outputs[..., None] + np.tensordot(Z, posterior, 1) + intercepts
        if fade.to_guess is not None:
            far, start = fade.to_guess[:, None, None], self._start[:, None]
            draws = start + (1 - far) * (draws - start) + np.sqrt(far) * np.tensordot(Z, prior, 1)
        means = self.likelihood.mean(draws.transpose(0, 2, 1))
        means = means if self.floors is None else np.maximum(means, self.floors)
        means = means.transpose(0, 2, 1).reshape(len(Z), intercepts.size)
        return means if exposure is None else means * exposure

    def __getstate__(self) -> dict[str, object]:
        """Return the fields, without what is cached."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def to_record(self) -> tuple[dict[str, Any], Arrays]:
        """Return the plain metadata and the arrays of a saved model."""
        readings, noise = self.readings, self.noise
        # A reader of format 3 knows only numbers as a target's missing values.
        has_words = any(isinstance(value, str) for value in self.options.ignored)
        rule, arrays = _linear_record(self.linear, "")
        notes = {
            "format_version": max(3, readings.format_version, MODEL_FORMAT * has_words),
            "model_rule": rule,
            "noise_rules": [],
            "penalty": self.penalty,
            "row_weight": self.row_weight,
            "sharpness": self.inverse_temperature,
            "likelihood": self.likelihood.to_json(),
            "reading": asdict(self.options),
            "readings": [readings.to_json(), readings.columns] if readings.is_prepared else None,
        }
        arrays |= {} if self.floors is None else {"floors": self.floors}
        arrays |= arrays_of(self.moments.packed(), "sums_")
        arrays |= arrays_of(self.sensitivity, "reliance_")
        if noise is not None:
            records = [_linear_record(one, f"network_{i}_") for i, one in enumerate(noise.networks)]
            notes["noise_rules"] = [rule for rule, _ in records]
            arrays |= {name: array for _, own in records for name, array in own.items()}
            arrays |= arrays_of(noise, "noise_")
        return notes, arrays

    @staticmethod
    def from_record(notes: Mapping[str, Any], arrays: Arrays, place: Location) -> "Predictor":
        def linear_from(rule: Mapping[str, Any], prefix: str) -> Linear:
            found = from_record(rule, under(arrays, f"{prefix}rule_"), place)
            return Linear(found, **under(arrays, f"{prefix}linear_"))

        linear, noise = linear_from(notes["model_rule"], ""), None
        likelihood = Likelihood.from_json(notes["likelihood"])
        if kind := noise_class(likelihood):
            networks = (linear_from(r, f"network_{i}_") for i, r in enumerate(notes["noise_rules"]))
            noise = kind(**under(arrays, "noise_"), networks=tuple(networks))
        saved, options = notes["readings"], TargetOptions(**notes["reading"])
        sums: Any = under(arrays, "sums_")
        return Predictor(
            linear=linear,
            likelihood=likelihood,
            readings=Encoding.from_json(*saved) if saved else encoding_of(linear.rule),
            moments=Moments(**sums | {"weight": float(sums["weight"])}).unpacked(),
            penalty=notes["penalty"],
            row_weight=notes["row_weight"],
            sensitivity=Sensitivity(**under(arrays, "reliance_")),
            noise=noise,
            floors=arrays.get("floors"),
            inverse_temperature=notes["sharpness"],
            options=replace(options, extras=tuple(options.extras)),
        )


def _linear_record(linear: Linear, prefix: str) -> tuple[dict[str, Any], Arrays]:
    """Return the metadata of the model's rule, and the arrays of both, named with the prefix."""
    notes, arrays = to_record(linear.rule)
    named = {f"{prefix}rule_{name}": array for name, array in arrays.items()}
    return notes, named | arrays_of(linear, f"{prefix}linear_")


def arrays_of(value: Any, prefix: str) -> Arrays:
    """Return the numeric fields of a dataclass, each under the prefix and its saved name."""
    members = ((_SAVED_NAMES.get(f.name, f.name), getattr(value, f.name)) for f in fields(value))
    return {prefix + n: np.asarray(m) for n, m in members if isinstance(m, np.ndarray | float)}


def under(arrays: Arrays, prefix: str) -> Arrays:
    """Return the arrays that `arrays_of` put under this prefix, by the names of their fields."""
    found = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return {_FIELD_NAMES.get(name, name): array for name, array in found.items()}
