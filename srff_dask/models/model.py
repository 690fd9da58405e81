"""This module defines `Model`, which users predict with, and saves and loads it."""

from bisect import bisect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from srff_dask._version import __version__
from srff_dask.dataset.rows import as_rows, as_table, is_lazy, numbers_in_memory, open_dataset
from srff_dask.errors import SrffError, check_format_version, import_extra, tell, whole_number
from srff_dask.io.archive import check_seal, read_archive, sealed, write_archive
from srff_dask.io.blocks import Block, as_block
from srff_dask.io.columns import listed, printable, told_apart
from srff_dask.io.input import as_input
from srff_dask.io.locations import Location
from srff_dask.io.source import Source
from srff_dask.models import format_2
from srff_dask.models.explanation import Explainer, Explanation, background_size, time_parts
from srff_dask.models.prediction import MODEL_FORMAT, Predictor, by_tiles
from srff_dask.models.scores import HeldOut
from srff_dask.preprocessing.encoding import row_as_table
from srff_dask.rules.learning.linear import FLOAT64
from srff_dask.rules.learning.settings import MOST_COLUMNS
from srff_dask.rules.novelty import FEWEST_ROWS, RowCheck
from srff_dask.rules.rule import Rule

# A model's summary names at most this many columns.
_COLUMNS_SHOWN = 8
# It leaves out a column whose importance is below this.
_LEAST_SHOWN = 0.005
# Sparse input with more rows than this is made dense a block at a time.
_DENSE_ROWS = 4096
# A warning describes the faults of at most this many files.
_FILES_SHOWN = 3
MODEL_REMEDY = "name a file from Model.save or srff-dask train"


def labels_at(classes: np.ndarray, positions: Any) -> Any:
    """Return the classes at these positions, lazily if the positions are lazy."""
    if is_lazy(positions):
        return positions.map_blocks(classes.take, meta=classes[:0])
    return classes.take(positions)


@dataclass(frozen=True, eq=False)
class Training:
    """`Training` holds what a fit or an update saw. That is the user's data, so it is not saved.

    The hints are sentences that suggest another task, or a more honest choice of held-out rows.
    """

    n_rows: int
    sources: tuple[Location, ...] = ()
    held_out: HeldOut | None = None
    task_hint: str | None = None
    split_hints: Callable[[], Iterable[str]] = tuple


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A `Model` is a linear model on the features of a rule that was fitted to the target.

    Get one from `fit_model` or `load_model`; the constructor is not public. Its methods take any
    input that `featurize` takes, a dict of columns, or one row of a frame. Their results are lazy
    for files and Dask collections.

    Attributes:
        classes: the sorted labels of a classifier, else None.
        importance: for each input column, its share in moving the predictions. They sum to 1.
        validation: scores on rows that chose nothing, with their standard errors and beside those
            of a constant guess. It is empty if there were too few rows to spare any.
        targets: the names of the target's columns, or None.
    """

    _predictor: Predictor | format_2.Format2Predictor
    classes: np.ndarray | None
    importance: np.ndarray
    validation: Mapping[str, float]
    targets: tuple[str, ...] | None
    # Whether y was 1-D, so that results have no axis of targets.
    _is_flat: bool
    # The background rows of explanations.
    _background: np.ndarray | None = None
    # The importance of each reading, as `time_shares` gives it.
    _shares: np.ndarray | None = None
    _training: Training | None = None

    @property
    def rule(self) -> Rule:
        return self._predictor.rule

    @property
    def task(self) -> str:
        return self._predictor.task

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of each target, shaped as y was, or the likeliest class.

        `return_std` adds the standard deviation of a new observation, which follows the row's
        noise, missing values and unseen categories. A value far beyond its column's range counts
        as missing, with a warning.
        """
        if self.classes is not None:
            if return_std:
                raise SrffError("a classifier has no standard deviation; call predict_proba")
            likeliest = partial(by_tiles, partial(_likeliest, self._predictor), len(self.classes))
            return labels_at(self.classes, self._applied(X, likeliest, 1)[:, 0].astype(np.intp))
        count = len(self._predictor.guess)
        function = partial(self._predictor.outputs, with_std=return_std)
        outputs = self._applied(X, function, count * (1 + bool(return_std)))
        at: Any = (0, 1) if self._is_flat else (slice(count), slice(count, None))
        return (outputs[:, at[0]], outputs[:, at[1]]) if return_std else outputs[:, at[0]]

    def predict_proba(self, X: Any) -> Any:
        """Return shape (n, classes), with the columns in the order of `classes`."""
        if self.classes is None:
            raise SrffError(
                "this model is a regressor, and has no classes; call predict with return_std=True, "
                "or fit with task='classification'"
            )
        return self._applied(X, self._predictor.outputs, len(self.classes))

    def predict_quantiles(self, X: Any, levels: Any) -> Any:
        """Return quantiles of a new observation, in shape (n, levels), or (n, targets, levels).

        They never cross, and those of counts are whole numbers.
        """
        levels = checked_levels(self, levels)
        return self._by_target(X, partial(self._predictor.quantiles, levels), len(levels))

    def sample(self, X: Any, n_samples: int = 1, seed: int = 0) -> Any:
        """Return draws of the mean function, in shape (n, samples) or (n, targets, samples).

        One seed gives one set of functions, so blocks of rows may be sampled apart.
        """
        n_samples, seed = whole_number("n_samples", n_samples), whole_number("seed", seed, least=0)
        _refuse_classes(self, "samples of a function")
        return self._by_target(X, self._current("sample").sampler(n_samples, seed), n_samples)

    def explain(self, X: Any, *, background: Any = None) -> Explanation:
        """Return each row's effects by input column, which add up to its prediction.

        The effects are Shapley values of the mean or of each probability, so a column's effect is
        how far it moves the prediction from that of a usual row. Usual rows are made up from the
        quantiles of each training column, unless a table of `background` rows is given.

        >>> from srff_dask import fit_model
        >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
        >>> parts = fit_model(X, 3 * X[:, 0], 64).explain([[0.5, 0.5]])
        >>> abs(parts.values).round(), parts.columns
        (array([[1., 0.]]), ('0', '1'))
        """
        explainer, columns = explainer_of(self, background), tuple(column_names(self))
        count = len(explainer.base)
        values = self._applied(X, explainer, len(columns) * count)
        if self._is_flat and self.classes is None:
            return Explanation(float(explainer.base[0]), values, columns)
        return Explanation(explainer.base, _unflattened(len(columns), count, values), columns)

    def update(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        progress: bool | None = None,
        *,
        exposure: Any = None,
    ) -> "Model":
        """Return a new model that is solved on these rows too.

        y and sample_weight may name columns, and by default are those that training used. The
        features, the penalty, the noise and `validation` stay as they are. `exposure` is needed
        only if the model's was no column of its table.
        """
        from srff_dask.models.passes import updated  # Predicting alone imports no Dask.

        if y is None:
            if not self.targets:
                raise SrffError("the model's target had no name; say which column is y (--target)")
            y = self.targets[0] if len(self.targets) == 1 else list(self.targets)
        given: dict[str, Any] = {"sample_weight": sample_weight, "exposure": exposure}
        predictor, n_rows = updated(
            self._current("update"), self.classes, X, y, **given, progress=progress
        )
        training = replace(self._training or Training(0), n_rows=n_rows)
        return replace(self, _predictor=predictor, _training=training)

    def plot(self) -> Any:
        """Return a matplotlib figure of the fit, the columns that matter and their effects.

        A model that was loaded has no held-out rows, so it shows no fit.
        """
        import_extra("matplotlib", "plot", "plotting a model")
        from srff_dask.models.plots import Portrait, draw

        portrait = Portrait(
            predictor=self._predictor,
            classes=self.classes,
            targets=self.targets,
            shares=importance_by_name(self),
            times=importance_of_times(self),
            held=self._training.held_out if self._training else None,
            background=self._background,
            by_reading=self._shares,
        )
        return draw(portrait)

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model to exactly this path or URL, as one .npz file for `load_model`."""
        write_archive(Location.parse(path, storage_options), *model_record(self))

    def _current(self, what: str) -> Predictor:
        """Return the predictor, or refuse one of format 2, which cannot do `what`."""
        if not isinstance(self._predictor, Predictor):
            raise SrffError(
                f"this model comes from an earlier release, and lacks what {what} needs; "
                "train it again on all the rows"
            )
        return self._predictor

    def _by_target(self, X: Any, function: Callable[[Block, int], np.ndarray], width: int) -> Any:
        """Return `width` columns for each target, with an axis of targets unless y was 1-D."""
        count = len(self._predictor.guess)
        found = self._applied(X, function, count * width)
        return found if self._is_flat else _unflattened(count, width, found)

    def _applied(self, X: Any, function: Callable[[Block, int], np.ndarray], width: int) -> Any:
        """Return `function(block, first_row)` over X's encoded rows, in shape (rows, width).

        The result is lazy unless X is in memory. Rows unlike the training rows give a warning.
        """
        encoding, table = self._predictor.encoding, _features_of(self, X)
        function = partial(with_warning, self._predictor, function, file_at=file_finder(table))
        is_large = encoding.is_prepared and table.n_rows > _DENSE_ROWS
        if table.is_in_memory and not (is_large and table.blocks().is_sparse):
            return function(as_block(numbers_in_memory(table, encoding)), 0)
        from srff_dask.rules.lazy import map_rows

        found = map_rows(
            as_rows(table, encoding=encoding, known_sizes=False), function, width, FLOAT64
        )
        return found.compute() if table.is_in_memory else found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_training": None}

    def __repr__(self) -> str:
        parts = [repr(self.task), f"n_features={self.rule.n_features}"]
        names = "rmse", "r2", "deviance", "coverage", "accuracy", "log_loss"
        parts += (f"{n}={self.validation[n]:.4g}" for n in names if n in self.validation)
        return "\n".join([f"Model({', '.join(parts)})", *importance_lines(self)])


def _features_of(model: Model, X: Any) -> Source:
    """Return X as a table. A file without names may hold the target too, as it did in training."""
    encoding = model._predictor.encoding
    if as_input(X) and not encoding.columns:
        return open_dataset(X, encoding, y=model.targets, optional=("y",)).features
    return as_table(row_as_table(X, encoding), encoding, may_compute=False)


def _unflattened(outer: int, inner: int, values: Any) -> Any:
    """Reshape (rows, outer · inner) to (rows, outer, inner), even if Dask lacks the row count."""
    if not is_lazy(values):
        return values.reshape(len(values), outer, inner)
    chunks, meta = (values.chunks[0], (outer,), (inner,)), np.empty((0, 0, 0))
    return values.map_blocks(
        partial(_unflattened, outer, inner), new_axis=2, chunks=chunks, meta=meta
    )


def _likeliest(predictor: Any, block: Block, first_row: int) -> np.ndarray:
    """Return the position of each row's likeliest class, as one column of floats."""
    return predictor.outputs(block, first_row).argmax(axis=1)[:, None].astype(np.float64)


def with_warning(
    predictor: Any, function: Any, block: Block, first_row: int, file_at: Any = None
) -> np.ndarray:
    """Return `function(block, first_row)`, and warn if the rows are unlike the training rows."""
    found, n_rows = function(block, first_row), block.shape[0]
    faded, counts = odd_rows(predictor, block, is_checked=n_rows >= FEWEST_ROWS)
    tell_of_odd_rows(predictor, faded, {file_at and file_at(first_row): counts}, n_rows)
    return found


def file_finder(table: Source) -> Callable[[int], str | None]:
    """Return a small function that gives the name of the file in which a row lies, or None."""
    names = [*(file.name for file, _ in table.files), None]
    return partial(_name_at, names, list(accumulate(n_rows for _, n_rows in table.files)))


def _name_at(names: list[str | None], ends: list[int], row: int) -> str | None:
    """Return the name of the file that holds the row. `ends` has the files' cumulative rows."""
    return names[bisect(ends, row)]


def odd_rows(predictor: Any, block: Block, is_checked: bool = True) -> tuple[Any, Any]:
    """Return a block's `Predictor.faded_rows` and its `RowCheck.count`, to be summed over blocks.

    The first is 0 for a model of format 2, and the second is 0 unless `is_checked`.
    """
    if not isinstance(predictor, Predictor):
        return 0, RowCheck(predictor.rule).count(block) if is_checked else 0
    counts = predictor.row_check.count(predictor.apart(block)[0]) if is_checked else 0
    return predictor.faded_rows(block), counts


def tell_of_odd_rows(predictor: Any, faded: Any, by_file: Mapping[Any, Any], n_rows: int) -> None:
    """Give at most one warning for what `odd_rows` counted in `n_rows` rows.

    `faded` is the sum of its first counts, and `by_file` has the sum of its second for each file.
    """
    notes = []
    if counted := {name: counts for name, counts in by_file.items() if np.ndim(counts)}:
        is_current = isinstance(predictor, Predictor)
        check = predictor.row_check if is_current else RowCheck(predictor.rule)
        found = (check.complaint(counts, name, "model") for name, counts in counted.items())
        notes = list(filter(None, found))
    if more := notes[_FILES_SHOWN:]:
        notes[_FILES_SHOWN:] = [f"so are those of {len(more):,} more files"]
    if np.ndim(faded) and faded[-1]:
        names = predictor.readings.names or ()
        far = [names[i] for i in np.argsort(-faded[:-1], kind="stable") if faded[i]]
        notes.append(
            f"{faded[-1]:,} of {n_rows:,} rows lie far beyond the training range of column "
            f"{listed(far)}, so their predictions fade toward what the other columns say; "
            "train on rows like these, or without that column"
        )
    if notes:
        tell("; and ".join(notes))


def _refuse_classes(model: Model, what: str) -> None:
    if model.classes is not None:
        raise SrffError(f"a classifier has no {what}; call predict_proba")


def checked_levels(model: Model, levels: Any) -> np.ndarray:
    """Return the levels of quantiles as an array, or refuse them."""
    _refuse_classes(model, "quantiles")
    try:
        found = np.atleast_1d(np.asarray(levels, np.float64))
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 1 or not found.size or not ((found > 0) & (found < 1)).all():
        raise SrffError(
            f"the levels of quantiles must lie between 0 and 1, such as 0.05; got {levels!r}"
        )
    return found


def explainer_of(model: Model, background: Any = None) -> Explainer:
    """Return the function that explains blocks, against these rows or the model's own."""
    predictor = model._current("explain")
    if not predictor.encoding.is_prepared:
        raise SrffError(
            f"a model of over {MOST_COLUMNS:,} columns has too many to explain; see its importance"
        )
    if background is None and model._background is None:
        raise SrffError(
            "this model comes from an earlier release, and lacks the quantiles that explain needs; "
            "train it again, or in Python give some usual rows as background"
        )
    if background is None:
        return Explainer(predictor, np.asarray(model._background))
    rows = np.asarray(model._applied(background, lambda block, _: block, predictor.encoding.dim))
    if len(rows) > (most := background_size(predictor)):
        rows = rows[np.random.default_rng(0).choice(len(rows), most, replace=False)]
    return Explainer(predictor, rows.astype(np.float64))


def column_names(model: Model) -> list[str]:
    """Return a different name for each entry of the model's importance."""
    encoding = model._predictor.encoding
    names: Any = encoding.labels if encoding.is_prepared else model.rule.columns
    return list(told_apart(names or ()) or map(str, range(len(model.importance))))


def importance_by_name(model: Model) -> dict[str, float]:
    """Return each column's importance by its name, the largest first."""
    pairs = zip(column_names(model), model.importance.tolist(), strict=True)
    return dict(sorted(pairs, key=lambda pair: -pair[1]))


def importance_of_times(model: Model) -> dict[str, dict[str, float]]:
    """Return the importance of each time, split into its trend, hour, weekday and season."""
    predictor, names, found = model._predictor, column_names(model), dict[str, Any]()
    if isinstance(predictor, Predictor) and (encoding := predictor.readings).is_prepared:
        # A model of format 3 has only the split that it happened to learn.
        shares = (predictor.sensitivity.shares if model._shares is None else model._shares).tolist()
        for owner, part, share in zip(encoding.owners, time_parts(encoding), shares, strict=True):
            if part:
                parts = found.setdefault(names[owner], {})
                parts[part] = parts.get(part, 0) + share
    return found


def importance_lines(model: Model) -> list[str]:
    """Return a line for each of the columns that matter most, with the parts of a time."""
    times, lines = importance_of_times(model), []
    for name, share in list(importance_by_name(model).items())[:_COLUMNS_SHOWN]:
        parts = ", ".join(f"{part} {own:.0%}" for part, own in times.get(name, {}).items())
        if share >= _LEAST_SHOWN:
            lines.append(f"  {share:4.0%}  {printable(name)}" + (parts and f" ({parts})"))
    return lines


def load_model(path: Any, storage_options: Mapping[str, Any] | None = None) -> Model:
    """Return the model that `Model.save` or `srff-dask train` wrote to this path or URL."""
    place = Location.parse(path, storage_options)
    notes, arrays = read_archive(place, "model", MODEL_REMEDY)
    return model_from_record(notes, arrays, place)


def model_from_record(notes: Mapping[str, Any], arrays: dict[str, Any], place: Location) -> Model:
    """Return the model from the metadata and arrays of `model_record`. Errors name the place."""
    if "format_version" in notes:
        check_format_version(f"the model at {place}", notes["format_version"], MODEL_FORMAT)
    if "model_rule" not in notes:
        raise SrffError(f"{place} holds no model; {MODEL_REMEDY}, or open a rule with load_rule")
    is_current = notes.get("format_version", 0) >= 3
    if is_current:
        check_seal(f"the model at {place}", notes, arrays)
    try:
        read = Predictor.from_record if is_current else format_2.Format2Predictor.from_record
        classes, targets = notes["classes"], notes["targets"]
        labels: Any = arrays.get("classes") if classes is None else np.array(classes, object)
        predictor = read(notes, arrays, place)
        if predictor.task == "classification" and np.shape(labels) != predictor.guess.shape:
            raise KeyError("its classes")
        return Model(
            predictor,
            classes=labels,
            importance=arrays["importance"],
            validation=notes["validation"],
            targets=targets and tuple(targets),
            _is_flat=notes["is_flat"],
            _background=arrays.get("background"),
            _shares=arrays.get("shares"),
        )
    except KeyError as error:
        raise SrffError(f"the model at {place} is damaged: it lacks {error}; restore it") from None


def model_record(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the plain metadata and the arrays that a saved model consists of."""
    predictor, background = model._predictor, model._background
    (notes, arrays), is_current = predictor.to_record(), isinstance(predictor, Predictor)
    # A reader of format 3 does not clip means at their floors. So a model whose predictions for
    # the background reach a floor is saved in the newer format, which that reader refuses.
    floors = arrays.get("floors") if background is not None else None
    if floors is not None and (predictor.outputs(background) <= floors).any():
        notes["format_version"] = MODEL_FORMAT
    notes |= {"validation": dict(model.validation), "targets": model.targets, "classes": None}
    notes |= {"version": __version__, "is_flat": model._is_flat}
    more = {
        "importance": model.importance,
        "background": model._background,
        "shares": model._shares,
    }
    arrays |= {name: array for name, array in more.items() if array is not None}
    if model.classes is not None and model.classes.dtype.kind != "O":
        arrays["classes"] = model.classes
    elif model.classes is not None:
        labels = [x.item() if isinstance(x, np.generic) else x for x in model.classes.tolist()]
        if others := [label for label in labels if not isinstance(label, str | int | float)]:
            raise SrffError(
                f"a class of type {type(others[0]).__name__} cannot be saved; "
                "fit with labels that are text or numbers"
            )
        notes["classes"] = labels
    return sealed(notes, arrays) if is_current else notes, arrays


def predictor_of(model: Model) -> Any:
    return model._predictor


def training_of(model: Model) -> Training:
    assert model._training is not None, "only a model that was just fitted has its training"
    return model._training
