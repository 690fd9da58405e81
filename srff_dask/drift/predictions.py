"""This module keeps a model's predictions in a reference, with each column's effect on them.

The effect of a shift comes from individual conditional expectation curves. For a few background
rows, one column is set to a value from each of its bins in turn. The reference's histogram and a
window's then give two distributions of each row's prediction, and the effect is the mean
Wasserstein distance between them. So a shift over which the model is flat has no effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Dataset, Extra
from srff_dask.drift.binning import Binning
from srff_dask.drift.columns import Bins, Tally, bins_for
from srff_dask.drift.result import column_keys
from srff_dask.errors import SrffError
from srff_dask.io.blocks import MISSING_READING, Block, Origin, as_block
from srff_dask.io.locations import Location
from srff_dask.models.model import Model, model_from_record, model_record, predictor_of
from srff_dask.models.streaming import score_block
from srff_dask.preprocessing.encoding import READINGS, Encoding, fitted_to

# Of hundreds of classes, only the likeliest have their probabilities compared.
_MOST_OUTPUTS = 8
# The curves take columns × bins × rows predictions, so only this many leading columns get any.
_MOST_CURVES = 32
# Each such column has a curve for this many background rows.
_BACKGROUND_ROWS = 24


@dataclass(frozen=True, eq=False)
class ModelBinning:
    """This holds a model, the bins of its outputs, and its leading columns' effect curves.

    Attributes:
        outputs: the positions of the means, or of the classes' probabilities, that are compared.
        bins: the bins of those outputs.
        importance: the model's importance of each column that the reference compares.
        curved: the positions among those columns of the ones that have curves.
        curves: shape (curved columns, bins, background rows · outputs), each prediction divided by
            the standard deviation of that output.
    """

    model: Model
    outputs: np.ndarray
    bins: Bins
    importance: np.ndarray
    curved: np.ndarray
    curves: np.ndarray

    def sums(self, block: Block, targets: Any, first_row: int) -> tuple[Tally, Any]:
        """Return the histograms of a block's predictions, and its `score_sums`.

        The sums are 0 if no row has a target.
        """
        outputs, sums = score_block(self.model, block, targets, first_row)
        return self.bins.tally(outputs[:, self.outputs])[0], 0 if sums is None else sums

    def means(self, before: Tally, after: Tally) -> dict[str, tuple[float, float]]:
        """Return each output's mean on both sides, under the name that `predict` gives it."""
        classes, targets = self.model.classes, self.model.targets or range(len(self.outputs))
        if classes is not None:
            names = [f"probability_{label}" for label in classes.tolist()]
        else:
            names = [f"prediction_{name}" for name in targets] if targets[1:] else ["prediction"]
        x, y = ((t.sums.sum(axis=1) / t.counts.sum(axis=1)).tolist() for t in (before, after))
        return {names[i]: (a, b) for i, a, b in zip(self.outputs, x, y, strict=True)}

    def effects(
        self, binning: Binning, before: Tally, after: Tally, scores: Mapping[Any, float]
    ) -> dict[Any, float]:
        """Return how far each column's shift moves the predictions, the largest first.

        `scores` has the drift score of each column that is compared. A column without curves is
        taken to act linearly, so its effect is its score times √(its importance). Only a score up
        to 1 is a shift in standard deviations, so a larger one counts as 1.
        """
        keys, origins = column_keys(binning.encoding), binning.encoding.origins
        effects = np.array([min(scores.get(key, 0), 1) for key in keys]) * np.sqrt(self.importance)
        for position, curves in zip(self.curved.tolist(), self.curves, strict=True):
            x, y = (side.counts[np.searchsorted(origins, position)] for side in (before, after))
            # The Wasserstein distance is the area between the two distribution functions.
            order = np.argsort(curves, axis=0)
            moved = np.cumsum((x / x.sum() - y / y.sum())[order], axis=0)[:-1]
            steps = np.diff(np.take_along_axis(curves, order, axis=0), axis=0)
            effects[position] = (abs(moved) * steps).sum(axis=0).mean()
        ranked = (i for i in np.argsort(-effects, kind="stable").tolist() if keys[i] in scores)
        return {keys[i]: float(effects[i]) for i in ranked}

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the plain metadata and the arrays in which a reference saves this."""
        notes, arrays = model_record(self.model)
        own = {name: getattr(self, name) for name in ("outputs", "importance", "curved", "curves")}
        return notes, own | {"edges": self.bins.edges} | {f"own_{n}": a for n, a in arrays.items()}

    @staticmethod
    def from_record(notes: Any, arrays: dict[str, Any], place: Location) -> "ModelBinning":
        """Return the binning from the metadata and arrays of `to_record`. This alters `arrays`."""
        own = {name[4:]: arrays.pop(name) for name in list(arrays) if name.startswith("own_")}
        bins = Bins(arrays.pop("edges"))
        return ModelBinning(model=model_from_record(notes, own, place), bins=bins, **arrays)


def check_model(model: Any) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise SrffError(
            f"model must come from fit_model or load_model; got a {type(model).__name__}"
        )


def model_positions(data: Dataset, model: Model) -> list[int]:
    """Return where the model's columns lie among the dataset's features."""
    found = predictor_of(model).encoding.positions_in(data.features.schema)
    return list(range(data.features.width)) if found is None else found


def model_extra(data: Dataset, model: Model) -> Extra:
    """Return the step that encodes each block of the dataset as the model's input."""
    encoding, found = predictor_of(model).encoding, model_positions(data, model)
    table = data.features.taking(found).settled(encoding.texts)
    encoding = fitted_to(encoding, table.schema, table.kinds)
    positions = [data.feature_positions[i] for i in found]
    step = partial(_model_input, encoding, encoding.dtype_for(table.kinds))
    return Extra(positions, step, encoding.dim, as_text=[positions[i] for i in encoding.texts])


def _model_input(encoding: Encoding, dtype: np.dtype, block: Any, origin: Origin) -> Block:
    """Return a block of cells as the model takes it: as readings, or in its encoding's form."""
    return as_block(encoding.encode(block, dtype, origin))


def bin_model(
    model: Model, positions: Sequence[int], rows: Block, binning: Binning, sample: Block
) -> ModelBinning:
    """Return the bins of the model's outputs, with its effect curves.

    `rows` and `sample` must hold the same rows in the same order, the first in the model's encoding
    and the second in the binning's. `positions` says where the model's columns lie among those that
    the binning was offered.
    """
    predictor, encoding = predictor_of(model), binning.encoding
    predicted = predictor.outputs(rows)
    outputs = np.arange(min(predicted.shape[1], _MOST_OUTPUTS))
    if model.classes is not None:
        outputs = np.sort(np.argsort(-predicted.mean(axis=0))[:_MOST_OUTPUTS])
    predicted = predicted[:, outputs]
    # These are the positions of the compared columns among those that the model uses.
    inputs = np.argsort(positions)[np.searchsorted(np.sort(positions), encoding.used)]
    importance = model.importance[offered := np.take(predictor.encoding.used, inputs)]
    curved, is_exposure = [], np.zeros(len(inputs), bool)
    if predictor.encoding.form == READINGS:
        # An exposure has no importance, yet the predictions are in proportion to it.
        is_exposure = ~np.isin(offered, predictor.readings.used)
        leading = np.argsort(-importance - is_exposure)[:_MOST_CURVES]
        curved = [i for i in leading if importance[i] + is_exposure[i] and encoding.widths[i] == 1]
    places = binning.places(sample) if curved else sample
    background = rows[np.linspace(0, rows.shape[0] - 1, _BACKGROUND_ROWS).astype(int)]
    n_bins, curves = binning.bins.edges.shape[1] + 1, []
    for position in curved:
        reading, is_own = np.searchsorted(encoding.origins, position), predictor.encoding.origins
        is_own = is_own == inputs[position]
        values = _bin_values(places[:, reading], rows[:, is_own], n_bins, binning.is_label[reading])
        # Bin 0 is for missing values, but an exposure cannot be missing.
        values[0] = values[1] if is_exposure[position] else MISSING_READING
        distinct, owners = np.unique(values, axis=0, return_inverse=True)
        changed = np.tile(background, (len(distinct), 1))
        changed[:, is_own] = np.repeat(distinct, _BACKGROUND_ROWS, axis=0)
        found = predictor.outputs(changed)[:, outputs] / np.maximum(predicted.std(axis=0), 1e-12)
        curves.append(found.reshape(len(distinct), -1)[owners.ravel()])
    return ModelBinning(
        model=model,
        outputs=outputs,
        bins=bins_for(predicted),
        importance=importance,
        curved=np.array(curved, int),
        curves=np.array(curves, np.float32),
    )


def _bin_values(places: np.ndarray, values: np.ndarray, n_bins: int, is_label: bool) -> np.ndarray:
    """Return an example of one column's values for each bin, in shape (n_bins, readings).

    `places` has each sampled row's bin, and `values` its readings of the column. An empty bin gets
    the example of the nearest bin that has one. For categories it gets a missing value instead,
    which the model treats much as it does an unseen category. Bin 0 always gets a missing value.
    """
    filled, rows = np.unique(places[places > 0], return_index=True)
    found = np.full((n_bins, values.shape[1]), MISSING_READING)
    if len(filled):
        distances = abs(np.arange(1, n_bins)[:, None] - filled)
        found[1:] = values[places > 0][rows[distances.argmin(axis=1)]]
        found[1:][is_label & (distances.min(axis=1) > 0)] = MISSING_READING
    return found
