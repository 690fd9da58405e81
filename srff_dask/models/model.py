"""A model learned from a target: what users predict with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from srff_dask.archive import write_archive
from srff_dask.blocks import Block, as_block
from srff_dask.errors import SrffError
from srff_dask.inputs.door import as_table, is_lazy, numbers_in_memory, rows_for
from srff_dask.jobs.lazy import map_rows
from srff_dask.locations import Location
from srff_dask.models.classes import labels_at, plain_labels
from srff_dask.models.predictor import FLOAT64, Predictor
from srff_dask.models.record import damaged_model, predictor_record, read_predictor
from srff_dask.rule import Rule, encoding_of


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """f(x) = z(x)·β + b on a rule that was fitted to the target.

    Get one from `fit_model` or `load_model`; the constructor is not public.

    Attributes:
        classes: the sorted labels of a classifier, else None.
        importance: for each input column, its share in moving the predictions. They sum to 1.
        validation: scores on rows that chose nothing, beside those of a constant guess. It is
            empty if there were too few rows to spare any.
        targets: the names of the target's columns, or None.
    """

    _predictor: Predictor
    classes: np.ndarray | None
    importance: np.ndarray
    validation: Mapping[str, float]
    targets: tuple[str, ...] | None
    _is_flat: bool

    @property
    def rule(self) -> Rule:
        return self._predictor.rule

    @property
    def task(self) -> str:
        return "regression" if self.classes is None else "classification"

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of each target, or the likeliest class. Lazy if X is, else NumPy.

        With `return_std`, also the standard deviation of a new observation, noise included.
        Far from the rows that it was fitted on, both return to the prior.
        """
        if self.classes is not None:
            if return_std:
                raise SrffError("a classifier has no standard deviation; call predict_proba")
            return labels_at(self.classes, self.predict_proba(X).argmax(axis=1))
        count = len(self._predictor.guess)
        function = partial(self._predictor.outputs, with_std=return_std)
        outputs = self._applied(X, function, count * (1 + bool(return_std)))
        at: Any = (0, 1) if self._is_flat else (slice(count), slice(count, None))
        return (outputs[:, at[0]], outputs[:, at[1]]) if return_std else outputs[:, at[0]]

    def predict_proba(self, X: Any) -> Any:
        """Shape (n, classes), with the columns in the order of `classes`. Lazy if X is."""
        if self.classes is None:
            raise SrffError(
                "this model is a regressor, and has no classes; call predict with return_std=True, "
                "or fit with task='classification'"
            )
        return self._applied(X, self._predictor.outputs, len(self.classes))

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model to exactly this path or URL, as one .npz file for `load_model`."""
        write_archive(Location.parse(path, storage_options), *_to_record(self))

    def _applied(self, X: Any, function: Callable[[Block, int], np.ndarray], width: int) -> Any:
        table = as_table(X, may_compute=False)
        if is_lazy(table):
            return map_rows(rows_for(table, self.rule, known_sizes=False), function, width, FLOAT64)
        return function(as_block(numbers_in_memory(table, encoding_of(self.rule))), 0)

    def __repr__(self) -> str:
        parts = [repr(self.task), f"n_features={self.rule.n_features}"]
        shown = self.validation.keys() & {"rmse", "accuracy"}
        return f"Model({', '.join([*parts, *(f'{n}={self.validation[n]:.4g}' for n in shown)])})"


def load_model(path: Any, storage_options: Mapping[str, Any] | None = None) -> Model:
    """The model that `Model.save` or `srff-dask train` wrote to this path or URL."""
    place = Location.parse(path, storage_options)
    predictor, notes, arrays = read_predictor(place)
    try:
        classes, targets = notes["classes"], notes["targets"]
        return Model(
            predictor,
            arrays.get("classes") if classes is None else np.array(classes, object),
            arrays["importance"],
            notes["validation"],
            targets and tuple(targets),
            notes["is_flat"],
        )
    except KeyError as error:
        raise damaged_model(place, error) from None


def _to_record(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    notes, arrays = predictor_record(model._predictor)
    notes |= {"validation": dict(model.validation), "targets": model.targets, "classes": None}
    notes["is_flat"], arrays["importance"] = model._is_flat, model.importance
    if model.classes is not None and model.classes.dtype.kind != "O":
        arrays["classes"] = model.classes
    elif model.classes is not None:
        notes["classes"] = plain_labels(model.classes)
    return notes, arrays


def predictor_of(model: Model) -> Predictor:
    return model._predictor
