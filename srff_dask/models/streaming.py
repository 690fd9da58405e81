"""This module predicts from file to file, and updates a saved model."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.dataset.examples import column_table
from srff_dask.dataset.keeping import kept_between, read_dataset
from srff_dask.dataset.rows import Dataset, Extra, Rows, open_dataset
from srff_dask.dataset.sample import row_hashes
from srff_dask.dataset.targets import Given, as_targets
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import parallelism, run
from srff_dask.io.archive import read_archive
from srff_dask.io.blocks import WHOLE_INPUT, Block
from srff_dask.io.cells import Columns
from srff_dask.io.input import as_input
from srff_dask.io.kept import Copy
from srff_dask.io.locations import Location
from srff_dask.jobs.output_files import check_clear_of, checked_suffix, write_columns
from srff_dask.models.model import (
    MODEL_REMEDY,
    Model,
    checked_levels,
    column_names,
    explainer_of,
    file_finder,
    load_model,
    model_from_record,
    odd_rows,
    predictor_of,
    tell_of_odd_rows,
)
from srff_dask.models.prediction import Predictor
from srff_dask.models.scores import score_sums, scores_of
from srff_dask.preprocessing.stated import Stated
from srff_dask.store.locking import locked_file

# This many blocks for each thread are computed at a time, and then written before any more are.
_BLOCKS_PER_THREAD = 4
# A block is split if its output would have more values than this, as with hundreds of classes.
_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class Predictions:
    """`Predictions` reports what `write_predictions` wrote.

    `scores` are those of the rows with a target, if any. With `explain`, `base` has what the
    effects are added to, for each target or class.
    """

    output: str
    n_rows: int
    columns: list[str]
    scores: dict[str, float] | None
    base: list[float] | None = None


def write_predictions(
    X: Any,
    model: Any,
    output: Any,
    *,
    keep: Any = None,
    quantiles: Any = None,
    explain: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Predictions:
    """Write a prediction for each row of X to a .csv, .parquet or .zarr, as `predict` does.

    The rows are streamed in order, and the output appears whole or not at all.

    Args:
        model: a `Model`, or the path of a saved one.
        keep: columns to copy, such as an id.
        quantiles: levels whose quantiles are written too.
        explain: write `effect_NAME` for each input column too, as `Model.explain` gives it. For two
            classes that is the effect on the second one's probability, and for more on the
            predicted one's.
    """
    place, files = Location.parse(output, storage_options), as_input(X, storage_options)
    check_clear_of(place, [files.location] if files else [], "the input")
    if not isinstance(model, Model):
        check_clear_of(place, [Location.parse(model, storage_options)], "the model")
        model = load_model(model, storage_options)
    checked_suffix(place)
    has_levels = quantiles is not None and np.size(quantiles)
    levels = checked_levels(model, quantiles) if has_levels else np.zeros(0)
    explainer = explainer_of(model) if explain else None
    encoding, targets = predictor_of(model).encoding, model.targets or ()
    dropped = {name.casefold() for name in (files and files.options.drop) or ()}
    targets = () if dropped & {name.casefold() for name in targets} else targets
    data = open_dataset(files or X, encoding, keep=keep, y=targets, optional=("y",))
    check_clear_of(place, data.source.sources, "the input")
    if keep and not data.source.names and len(data.feature_positions) < encoding.n_inputs:
        raise SrffError(
            "the input has no names, so the columns of --keep may or may not be features; "
            "name the features with --columns, or the rest with --drop"
        )
    names = [*data.names("keep"), *_output_names(model, levels.tolist(), explain)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SrffError(
            f"the output would have two columns named {repeated[0]!r}; "
            "leave it out of --keep, or give each quantile once"
        )
    rows, truth = _rows_and_truth(data, model, targets)
    sums, faded, by_file = None, 0, dict[str | None, Any]()

    def blocks() -> Iterator[dict[str, np.ndarray | Copy]]:
        nonlocal sums, faded
        with progress_meter(progress, "Predicting", rows.n_rows, "rows") as advance:
            done, file_at = 0, file_finder(data.source)
            for columns, own, odd in _predicted_blocks(
                (model, levels, explainer), rows, truth, len(names)
            ):
                sums = own if sums is None else sums + (0 if own is None else own)
                file, done = file_at(done), done + len(columns[0])
                faded, by_file[file] = faded + odd[0], by_file.get(file, 0) + odd[1]
                yield dict(zip(names, columns, strict=True))
                advance(len(columns[0]))

    write_columns(place, blocks())
    tell_of_odd_rows(predictor_of(model), faded, by_file, rows.n_rows)
    scores = None if sums is None else scores_of(sums, model.task, model.classes)
    return Predictions(
        output=str(place),
        n_rows=rows.n_rows,
        columns=names,
        scores=scores,
        base=explainer.base.tolist() if explainer else None,
    )


def _output_names(model: Model, levels: Sequence[float], explain: bool) -> list[str]:
    """Return the names of the columns that `_predict` gives after the kept ones, in its order."""
    effects = [f"effect_{name}" for name in column_names(model)] if explain else []
    if model.classes is not None:
        return [
            "prediction",
            *(f"probability_{label}" for label in model.classes.tolist()),
            *effects,
        ]
    count = len(predictor_of(model).guess)
    ends = [""] if count == 1 else [f"_{name}" for name in model.targets or range(count)]
    names = [f"{kind}{end}" for kind in ("prediction", "std") for end in ends]
    names += [f"quantile_{level}{end}" for end in ends for level in levels]
    return names + [effect + end for effect in effects for end in ends]


def target_extra(data: Dataset, model: Model) -> Extra | None:
    """Return the step that reads the role "y" for `score_block`, if the dataset has it.

    A y that was computed from a feature may carry that feature's name, and is then no target.
    """
    if not (positions := data.roles.get("y")):
        return None
    if {*data.names("y")} & {*(predictor_of(model).encoding.columns or ())}:
        return None
    if not data.source.names and {*positions} & {*data.feature_positions}:
        return None
    return replace(_target_reader(data.columns("y").settled(), model), positions=positions)


def _target_reader(table: Any, model: Model) -> Extra:
    """Return the step that reads a table of targets as training did, and allows unseen labels."""
    options = getattr(predictor_of(model), "options", None)
    stated = Stated(na_values=options.ignored if options else ())
    given = Given("y", table, positions=None, is_flat=True, na_values=())
    return as_targets(given.with_na_values(stated), model.classes, allows_unseen=True)


def _rows_and_truth(data: Dataset, model: Model, targets: Sequence[str]) -> tuple[Rows, Any]:
    """Return the readings with the kept columns, and the targets if the input has them."""
    table, encoding, extra = data.source, predictor_of(model).encoding, target_extra(data, model)
    # A text file's columns are copied as they are spelt, unless the model takes their numbers.
    numbers = {name for i, name in enumerate(encoding.columns or ()) if i not in encoding.texts}
    if model.classes is None or model.classes.dtype.kind not in "OU":
        numbers.update(data.names("y"))
    as_written = {*data.names("keep")} - numbers
    rows, arrays = read_dataset(data, encoding, [extra] if extra else [], as_written=as_written)
    # A file of several arrays may hold the target as an array of its own, beside the features.
    beside = table.array_beside(targets[0]) if len(targets) == 1 and not table.names else None
    if beside is not None and len(beside) == rows.n_rows:
        values = _target_reader(column_table(beside, "y")[0], model).step(
            Columns([beside]), WHOLE_INPUT
        )
        return rows, da.from_array(values, name=False)
    return rows, arrays[0] if arrays else None


def _predicted_blocks(job: Any, rows: Rows, truth: Any, width: int) -> Iterator[Any]:
    """Yield what `_predict` gives for each block in turn, with a few blocks computed at a time.

    `truth` is the lazy array of targets, or None. `width` is the number of output columns.
    """
    most, step = max(1, _BLOCK_VALUES // width), _BLOCKS_PER_THREAD * parallelism()
    edges = pairwise(rows.edges.tolist())
    spans = [
        (top, min(top + most, stop)) for start, stop in edges for top in range(start, stop, most)
    ]
    for first in range(0, len(spans), step):
        graph, tasks = Graph(), []
        shared = graph.constant(job)
        for span in spans[first : first + step]:
            block, kept = graph.rows(rows.array, *span), kept_between(graph, rows, *span)
            targets = None if truth is None else graph.rows(truth, *span)
            tasks.append(graph.task(_predict, shared, span[0], block, kept, targets))
        yield from run(graph, tasks)


def _predict(job: Any, first_row: int, block: Block, kept: list[Copy], truth: Any) -> Any:
    """Return a block's output columns, its sums for the scores, and what `odd_rows` counts in it.

    `job` holds the model, the levels of the quantiles, and an `Explainer` or None.
    """
    model, levels, explainer = job
    predictor, (outputs, sums) = predictor_of(model), score_block(model, block, truth, first_row)
    labels = [] if model.classes is None else [model.classes.take(outputs.argmax(axis=1))]
    effects = explainer(block, first_row).T if explainer else np.zeros((0, len(outputs)))
    if explainer and (count := 0 if model.classes is None else len(model.classes)):
        # Only one class's effects are written: the second of two, or else the predicted one.
        shown = 1 if count == 2 else outputs.argmax(axis=1)
        effects = effects.reshape(-1, count, len(outputs))[:, shown, np.arange(len(outputs))]
    quantiles = predictor.quantiles(levels, block, first_row).T if len(levels) else ()
    return [*kept, *labels, *outputs.T, *quantiles, *effects], sums, odd_rows(predictor, block)


def score_block(
    model: Model, block: Block, truth: np.ndarray | None, first_row: int = 0
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the outputs for a block of readings, and the `score_sums` of its rows with a target.

    `truth` is what `target_extra` made of the block. The sums are None if no row has a target.
    """
    predictor = predictor_of(model)
    outputs, guess = predictor.outputs(block, first_row, with_std=True), predictor.guess
    if truth is None or not (known := np.flatnonzero(~np.isnan(truth).any(axis=1))).size:
        return outputs, None
    if isinstance(predictor, Predictor) and (exposure := predictor.apart(block)[1]) is not None:
        guess = guess * exposure[known]
    truth = truth[known] if model.classes is None else truth[known, 0].astype(int)
    # Rows go to folds by a hash of their number. Dealt in turn, every fold would be an even slice
    # of a sorted file, and the folds would agree too well for a true standard error.
    units = (row_hashes((first_row + known)[:, None]) >> 32).astype(np.int64)
    return outputs, score_sums(outputs[known], truth, np.ones(len(known)), guess, units)


def update_model(
    X: Any,
    model: Any,
    *,
    y: Any = None,
    sample_weight: Any = None,
    exposure: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Model:
    """Add the rows of X to the model that is saved at this path, as `update` does, and return it.

    The file is replaced whole or not at all. If another run replaced it meanwhile, the rows are
    added to that run's model instead, so updates at the same time lose none.
    """
    place, X = Location.parse(model, storage_options), as_input(X, storage_options) or X
    while True:
        notes, arrays = read_archive(place, "model", MODEL_REMEDY)
        older = model_from_record(notes, arrays, place)
        newer = older.update(X, y, sample_weight, progress, exposure=exposure)
        with locked_file(place):
            if read_archive(place, "model", MODEL_REMEDY)[0] == notes:
                newer.save(place)
                return newer
