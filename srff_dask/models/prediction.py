"""The numbers of a fitted model, and what they make of a block of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from srff_dask.blocks import GAP, Block
from srff_dask.columns.numbers import Numbers
from srff_dask.columns.preparation import Preparation, prepared_encoding
from srff_dask.learning.solving import FLOAT64, Linear
from srff_dask.likelihoods import Likelihood
from srff_dask.likelihoods.poisson import check_exposure
from srff_dask.linear.moments import Moments
from srff_dask.linear.ridge import covariance_root
from srff_dask.models.noise import Doubt, Noise
from srff_dask.models.reliance import Fade, Reliance
from srff_dask.rule import Rule
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.header import Header

# The features that a prediction holds at a time.
_TILE_BYTES = 8 * 2**20


def by_tiles(
    function: Callable[[Block, int], np.ndarray], n_features: int, block: Block, first_row: int
) -> np.ndarray:
    step = max(1, _TILE_BYTES // (8 * n_features))
    tops = range(0, max(1, block.shape[0]), step)
    return np.concatenate([function(block[top : top + step], first_row + top) for top in tops])


@dataclass(frozen=True)
class Reading:
    """How training read a row beside its features, so that later rows are read alike.

    Attributes:
        exposure: its position among the offered columns, if it is one.
        weights: the name of their column, if it is one.
        ignored: values of the target that stand for none.
        extras: which of an exposure and weights were given.
    """

    exposure: int | None = None
    weights: str | None = None
    class_weights: list[float] | None = None
    ignored: tuple[float, ...] = ()
    extras: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear model on a rule's features, with the sums that it was solved from.

    Attributes:
        readings: the encoding of the rows that `linear` takes.
        row_weight: what an average row weighs in `moments`.
        sharpness: the factor of the outputs that calibrates them.
    """

    linear: Linear
    likelihood: Likelihood
    readings: Encoding
    moments: Moments
    penalty: float
    row_weight: float
    reliance: Reliance
    noise: Noise | None = None
    sharpness: float = 1.0
    reading: Reading = Reading()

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
        """Of the blocks that the methods take: the readings, and the exposure among them."""
        preparation, position = self.readings.preparation, self.reading.exposure
        if position is None or not isinstance(preparation, Preparation):
            return self.readings
        offered = list(preparation.offered)
        offered[position] = Numbers(0, 0, 0)
        header = Header(len(offered), self.readings.columns and preparation.names)
        return prepared_encoding(replace(preparation, offered=tuple(offered)), header)

    def apart(self, block: Block, first_row: int = 0) -> tuple[Block, np.ndarray | None]:
        """The readings, and the exposure as a column if there is one."""
        preparation = self.encoding.preparation
        if self.encoding is self.readings or not isinstance(preparation, Preparation):
            return block, None
        at = int(np.searchsorted(preparation.owners, self.reading.exposure or 0))
        check_exposure(block[:, at], first_row + np.arange(len(block)))
        return np.delete(block, at, axis=1), block[:, [at]].astype(np.float64)

    def outputs(self, block: Block, first_row: int = 0, with_std: bool = False) -> np.ndarray:
        """The probability of each class; or the mean of each target, then its deviation."""

        def tile(rows: Block, first: int) -> np.ndarray:
            if not with_std or self.noise is None:
                return self._predicted(*self.apart(rows, first), first)[-1]
            doubt = self.doubt(*self.apart(rows, first), first)
            return np.hstack([doubt.means, self.noise.deviations(doubt)])

        return by_tiles(tile, max(self.rule.n_features, len(self.guess)), block, first_row)

    def quantiles(self, levels: np.ndarray, block: Block, first_row: int = 0) -> np.ndarray:
        """Shape (rows, targets · levels)."""

        def tile(rows: Block, first: int) -> np.ndarray:
            assert self.noise is not None
            found = self.noise.quantiles(self.doubt(*self.apart(rows, first), first), levels)
            return found.reshape(len(found), len(self.guess) * len(levels))

        return by_tiles(tile, self.rule.n_features, block, first_row)

    def faded_rows(self, block: Block) -> np.ndarray:
        """How many rows fade: by each reading, and then in all."""
        lost = self.reliance.fade(self.apart(block)[0], self.moments.box).lost
        if lost is None:
            return np.zeros(self.readings.dim + 1, int)
        return np.append((lost > 0).sum(axis=0), lost.any(axis=1).sum())

    def _predicted(
        self, X: Block, exposure: np.ndarray | None, first_row: int
    ) -> tuple[Fade, np.ndarray, np.ndarray, np.ndarray]:
        """The fading, the features, the outputs and the means."""
        fade, linear = self.reliance.fade(X, self.moments.box), self.linear
        Z = linear.features(fade.rows, FLOAT64, first_row)
        outputs = Z @ linear.coefficients + linear.intercept
        if fade.lost is not None:
            far, lost = np.flatnonzero(fade.lost.any(axis=1)), fade.lost
            without = linear(np.where(lost[far] > 0, GAP, fade.rows[far]))
            outputs[far] += lost[far].max(axis=1, keepdims=True) * (without - outputs[far])
        outputs = self._start + self.sharpness * outputs
        means = self.likelihood.mean(outputs)
        if fade.to_guess is not None:
            means += fade.to_guess[:, None] * (self.guess - means)
        return fade, Z, outputs, means if exposure is None else means * exposure

    @cached_property
    def _start(self) -> np.ndarray:
        return self.likelihood.start

    @cached_property
    def _root(self) -> np.ndarray:
        """R with R·Rᵀ = (ZᵀZ + penalty)⁻¹, for rows of the average weight."""
        return (
            covariance_root(self.moments.zz, self.penalty) * (self.row_weight / self.penalty) ** 0.5
        )

    def doubt(self, X: Block, exposure: np.ndarray | None, first_row: int = 0) -> Doubt:
        fade, Z, outputs, means = self._predicted(X, exposure, first_row)
        whitened = (Z - self.moments.z_mean) @ self._root
        leverages = (
            np.einsum("ij,ij->i", whitened, whitened) + self.row_weight / self.moments.weight
        )
        to_guess = np.zeros(len(Z)) if fade.to_guess is None else fade.to_guess
        added = self.reliance.added_variance(X, fade.lost)
        return Doubt(fade.rows, outputs, means, leverages, added, to_guess)

    def sampler(self, n_samples: int, seed: int) -> Callable[[Block, int], np.ndarray]:
        """A function of blocks, with shape (rows, targets · samples).

        Coefficients are drawn from their posterior, and scatter as the members do. Those of the
        prior take over where rows fade.
        """
        assert self.noise is not None
        n_features, n_outputs = self.linear.learned.shape
        members = self._members()
        shape = n_samples, n_outputs, 2 * n_features + 1 + len(members)
        draws = np.random.default_rng(seed).standard_normal(shape).transpose(2, 1, 0)
        near, level, prior, of_members = np.split(
            draws, [n_features, n_features + 1, 2 * n_features + 1]
        )
        size = np.sqrt(self.noise.typical)[:, None]
        near = np.tensordot(self._root, near, 1) * size
        level = level[0] * size * (self.row_weight / self.moments.weight) ** 0.5
        near += np.einsum("mft,mts->fts", members, of_members)
        level -= np.tensordot(self.moments.z_mean, near, 1)
        tile = partial(self._sampled, near, level, prior * np.sqrt(self.noise.priors)[:, None])
        return partial(by_tiles, tile, max(n_features, n_outputs * n_samples))

    def _members(self) -> np.ndarray:
        """Shape (members, features, outputs): each one less their mean, over √(members − 1)."""
        learned, curves = self.linear.learned, self.rule.curves
        spans = list(pairwise(curves.groups)) if curves else []
        if len(spans) < 2:
            return np.zeros((0, *learned.shape))
        nodes = np.arange(len(learned)) % (len(learned) // 2)
        owns = np.array([(start <= nodes) & (nodes < stop) for start, stop in spans])
        return (len(spans) * owns[..., None] - 1) * learned / (len(spans) - 1) ** 0.5

    def _sampled(
        self, near: np.ndarray, level: np.ndarray, prior: np.ndarray, block: Block, first_row: int
    ) -> np.ndarray:
        X, exposure = self.apart(block, first_row)
        fade, Z, outputs, _ = self._predicted(X, None, first_row)
        draws = outputs[..., None] + np.tensordot(Z, near, 1) + level
        if fade.to_guess is not None:
            far, start = fade.to_guess[:, None, None], self._start[:, None]
            draws = start + (1 - far) * (draws - start) + np.sqrt(far) * np.tensordot(Z, prior, 1)
        means = self.likelihood.mean(draws.transpose(0, 2, 1)).transpose(0, 2, 1)
        means = means.reshape(len(Z), level.size)
        return means if exposure is None else means * exposure

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached."""
        return {name: vars(self)[name] for name in self.__dataclass_fields__}
