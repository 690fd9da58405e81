"""This module loads models of format 2, which predict what they did when they were saved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_softmax, ndtri

from srff_dask.io.blocks import Block
from srff_dask.io.locations import Location
from srff_dask.models.prediction import Arrays, arrays_of, by_tiles, under
from srff_dask.models.ridge import Spread, Support
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.rules.rule import Rule, encoding_of, feature_map, from_record, to_record

# These name the saved fields: of the linear model, of the `Support`, and of the `Uncertainty`.
_LINEAR, _BOX = ("coefficients", "intercept", "guess"), ("low", "high", "rates")
_FADING, _VARIANCES = ("kernel", "nu", "onset"), ("noise", "amplitude", "prior")


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The variance is `noise` + `amplitude` · spread near the data, and `prior` far from it."""

    spread: Spread
    noise: np.ndarray
    amplitude: np.ndarray
    prior: np.ndarray


@dataclass(frozen=True, eq=False)
class Format2Predictor:
    """This predicts as format 2 did, with `uncertainty` for numbers or a `link` for classes.

    The link turns scores into probabilities. `guess` is the best constant, to which predictions
    return beyond the support.
    """

    rule: Rule
    coefficients: np.ndarray
    intercept: np.ndarray
    guess: np.ndarray
    support: Support
    uncertainty: Uncertainty | None = None
    link: np.ndarray | None = None

    @property
    def task(self) -> str:
        return "regression" if self.link is None else "classification"

    @property
    def encoding(self) -> Encoding:
        return encoding_of(self.rule)

    def outputs(self, block: Block, first_row: int = 0, with_std: bool = False) -> np.ndarray:
        """Return each class's probability; or the mean of each target, then its deviation."""

        def tile(rows: Block, first: int) -> np.ndarray:
            return self._tile(rows, feature_map(self.rule)(rows, np.dtype(float), first), with_std)

        return by_tiles(tile, self.rule.n_features, block, first_row)

    def quantiles(self, levels: np.ndarray, block: Block, first_row: int = 0) -> np.ndarray:
        """Return the quantiles of a normal law."""
        means, deviations = np.hsplit(self.outputs(block, first_row, True)[..., None], 2)
        return (means + deviations * ndtri(levels)).reshape(-1, len(self.guess) * len(levels))

    def _tile(self, rows: Block, Z: np.ndarray, with_std: bool) -> np.ndarray:
        """Return the class probabilities, or the means and then any deviations, of a tile of rows.

        Z has the rows' features. Far from the training rows, `trust` falls from 1 to 0, and the
        predictions fade to the constant `guess`.
        """
        means, trust = Z @ self.coefficients + self.intercept, self.support.trust(rows)[:, None]
        if self.link is not None:
            # A logit is a weighted sum of the class's score, the log of that score made smoothly
            # positive, and the log of the class's share. `link` has the three weights.
            shares = np.maximum(self.guess, 1e-12)
            logs = np.log((means + np.sqrt(means**2 + np.minimum(0.01, shares) ** 2)) / 2 + 1e-300)
            terms = np.stack([means, logs, np.broadcast_to(np.log(shares), means.shape)], axis=2)
            means = np.exp(log_softmax(terms @ self.link, axis=1))
        means = trust * means + (1 - trust) * self.guess
        if not with_std or (uncertainty := self.uncertainty) is None:
            return means
        near = uncertainty.noise + uncertainty.amplitude * uncertainty.spread.variances(Z)[:, None]
        variances = (
            trust**2 * np.minimum(near, uncertainty.prior) + (1 - trust**2) * uncertainty.prior
        )
        return np.hstack([means, np.sqrt(variances)])

    def to_record(self) -> tuple[dict[str, Any], Arrays]:
        rule_notes, rule_arrays = to_record(self.rule)
        notes = {"format_version": 2, "model_rule": rule_notes}
        notes |= {name: getattr(self.support, name) for name in _FADING}
        arrays = {f"rule_{name}": array for name, array in rule_arrays.items()}
        arrays |= arrays_of(self, "") | {name: getattr(self.support, name) for name in _BOX}
        if (uncertainty := self.uncertainty) is not None:
            arrays |= arrays_of(uncertainty, "")
            arrays |= {"centre": uncertainty.spread.centre, "root": uncertainty.spread.root}
            notes["intercept_variance"] = uncertainty.spread.intercept_variance
        return notes, arrays

    @staticmethod
    def from_record(
        notes: Mapping[str, Any], arrays: Arrays, place: Location
    ) -> "Format2Predictor":
        """Return the predictor that `to_record` saved. A missing or bad part raises KeyError."""
        rule = from_record(notes["model_rule"], under(arrays, "rule_"), place)
        width, count = rule.n_features, (arrays["guess"].size,)
        shapes = {"coefficients": (width, *count), "centre": (width,), "root": (width, width)}
        shapes |= dict.fromkeys(_BOX, (rule.dim,))
        shapes |= dict.fromkeys([*_LINEAR[1:], *_VARIANCES], count)
        shapes |= {"link": (3,), "importance": (encoding_of(rule).n_inputs,)}
        for name in shapes.keys() & arrays.keys():
            if arrays[name].shape != shapes[name] or not np.isfinite(arrays[name]).all():
                raise KeyError(f"a sound {name}")
        for name in {"onset", "intercept_variance"} & notes.keys():
            if not isinstance(notes[name], int | float) or not np.isfinite(notes[name]):
                raise KeyError(f"a sound {name}")
        fading: Any = [*(arrays[name] for name in _BOX), *(notes[name] for name in _FADING)]
        link, uncertainty = arrays.get("link"), None
        if link is None:
            spread = Spread(arrays["centre"], arrays["root"], notes["intercept_variance"])
            uncertainty = Uncertainty(spread, *(arrays[name] for name in _VARIANCES))
        linear = {name: arrays[name] for name in _LINEAR}
        return Format2Predictor(
            rule, **linear, support=Support(*fading), uncertainty=uncertainty, link=link
        )
