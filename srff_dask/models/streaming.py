"""Predictions for a whole input, a few blocks at a time and in order, with their scores."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from srff_dask.dataset.keeping import kept_between, kept_columns, read_keeping
from srff_dask.dataset.rows import Extra
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import parallelism, run
from srff_dask.io.blocks import Block, Origin
from srff_dask.io.cells import cells, gaps_in, is_missing_word, plain_cells
from srff_dask.io.kept import Copy
from srff_dask.io.options import InputOptions
from srff_dask.io.source import Source
from srff_dask.models.model import Model, predictor_of, tell_of_fading
from srff_dask.models.prediction import Predictor
from srff_dask.models.scores import score_sums, scores_of
from srff_dask.preprocessing.spellings import amount, codes_of

# So many blocks for each thread keep it busy, and are all that waits to be written.
_BLOCKS_PER_THREAD = 4
# A block is cut where its output would have more numbers, as with hundreds of classes.
_BLOCK_VALUES = 2**19


def output_names(model: Model, levels: Sequence[float] = ()) -> list[str]:
    if model.classes is not None:
        return ["prediction", *(f"probability_{label}" for label in model.classes.tolist())]
    count = len(predictor_of(model).guess)
    ends = [""] if count == 1 else [f"_{name}" for name in model.targets or range(count)]
    names = [f"{kind}{end}" for kind in ("prediction", "std") for end in ends]
    return names + [f"quantile_{level}{end}" for end in ends for level in levels]


class Predictions:
    """Iterating gives the output's columns for each block. `scores` then holds the scores.

    `beside` is the target, where it is no column of the table.
    """

    def __init__(
        self,
        table: Source,
        reading: InputOptions,
        model: Model,
        keep: Sequence[str],
        beside: np.ndarray | None,
        levels: Sequence[float],
        progress: bool | None,
    ) -> None:
        self._model, self._levels, self._progress = model, np.array(levels), progress
        self._kept = [_name_in(table, name, "--keep") for name in keep]
        self._targets, spare = _roles(table, model, self._kept, reading)
        self.names = [*self._kept, *output_names(model, levels)]
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise SrffError(
                f"the output would have two columns named {repeated[0]!r}; "
                "leave it out of --keep, or give each quantile once"
            )
        has_text = model.classes is not None and model.classes.dtype.kind in "OU"
        encoding = predictor_of(model).encoding
        # A text file's columns are copied as they are spelt, unless the model takes their numbers.
        numbers = {n for i, n in enumerate(encoding.columns or ()) if i not in encoding.texts}
        numbers |= set() if has_text else set(self._targets)
        kept = kept_columns(table, self._kept, as_written=set(self._kept) - numbers)
        positions = [table.find(name, "the target") for name in self._targets]
        step = partial(_named_cells, tuple(self._targets))
        truth = [Extra(positions, step, as_text=positions if has_text else ())] if positions else []
        self._rows, self._cells = read_keeping(table, encoding, kept, spare, truth)
        self.n_rows = self._rows.n_rows
        self._beside = beside if beside is not None and len(beside) == self.n_rows else None
        self._sums: list[np.ndarray] = []

    def __iter__(self) -> Iterator[dict[str, np.ndarray | Copy]]:
        edges, most = self._rows.edges.tolist(), max(1, _BLOCK_VALUES // len(self.names))
        spans = [
            (index, top, min(top + most, stop))
            for index, (start, stop) in enumerate(pairwise(edges))
            for top in range(start, stop, most)
        ]
        step, faded = _BLOCKS_PER_THREAD * parallelism(), []
        with progress_meter(self._progress, "Predicting", self.n_rows, "rows") as advance:
            for first in range(0, len(spans), step):
                graph, tasks = Graph(), []
                shared = graph.constant((self._model, self._levels))
                for index, start, stop in spans[first : first + step]:
                    block = graph.rows(self._rows.array, start, stop)
                    kept = kept_between(graph, self._rows, start, stop)
                    truth = None if self._beside is None else {"y": self._beside[start:stop]}
                    cut = (
                        slice(start - edges[index], stop - edges[index])
                        if self._cells
                        else slice(None)
                    )
                    cells = graph.block(self._cells[0], index) if self._cells else truth
                    tasks.append(graph.task(_predict, shared, start, block, kept, cells, cut))
                for columns, sums, counts in run(graph, tasks):
                    self._sums = self._sums if sums is None else [sum(self._sums, sums)]
                    faded += [] if counts is None else [counts]
                    yield dict(zip(self.names, columns, strict=True))
                    advance(len(columns[0]))
        if faded:
            tell_of_fading(predictor_of(self._model), np.sum(faded, axis=0), self.n_rows)

    @property
    def scores(self) -> dict[str, float] | None:
        """Over the rows that have a target, if any does."""
        model = self._model
        return (
            scores_of(np.sum(self._sums, axis=0), model.task, model.classes) if self._sums else None
        )


def _named_cells(names: tuple[Any, ...], block: Any, _: Origin) -> dict[Any, np.ndarray]:
    return {name: plain_cells(cells(block, position)) for position, name in enumerate(names)}


def _name_in(table: Source, label: str, what: str) -> str:
    position = table.find(label, what)
    return table.names[position] if table.names else label


def _roles(
    table: Source, model: Model, kept: Sequence[str], reading: InputOptions
) -> tuple[list[str], list[str]]:
    """The target's columns, if the table has them, and the nameless ones that are no features."""
    try:
        targets = [_name_in(table, name, "the target") for name in model.targets or ()]
        # A y that was computed from a column may still carry that column's name.
        targets = [] if {*targets} & {*(predictor_of(model).encoding.columns or ())} else targets
    except SrffError:
        targets = []
    if table.names:
        return targets, []
    spare = {
        place
        for place in (*kept, *targets)
        if place in (reading.drop or ()) or (reading.columns and place not in reading.columns)
    }
    n_extra = table.width - len(spare) - predictor_of(model).encoding.n_inputs
    if n_extra > 0 and set(kept) - spare - set(targets):
        raise SrffError(
            "the input has no names and more columns than the model reads, so those of --keep "
            "may or may not be features; name the features with --columns, or the rest with --drop"
        )
    # The target's position holds a feature unless there is a column to spare.
    if n_extra != len(set(targets) - spare):
        return [], sorted(spare)
    return targets, sorted(spare | set(targets))


def _predict(
    shared: Any, first_row: int, block: Block, kept: list[Copy], cells: Any, cut: slice
) -> tuple[list[Any], np.ndarray | None, np.ndarray | None]:
    """The output's columns, the sums for the scores, and the counts of rows that fade."""
    model, levels = shared
    predictor, sums = predictor_of(model), None
    outputs, guess = predictor.outputs(block, first_row, with_std=True), predictor.guess
    labels = [] if model.classes is None else [model.classes.take(outputs.argmax(axis=1))]
    quantiles = predictor.quantiles(levels, block, first_row).T if len(levels) else ()
    is_current = isinstance(predictor, Predictor)
    if cells:
        truth, known = _truth(model, {name: column[cut] for name, column in cells.items()})
        if is_current and (exposure := predictor.apart(block)[1]) is not None:
            guess = guess * exposure[known]
        if (rows := first_row + np.flatnonzero(known)).size:
            sums = score_sums(outputs[known], truth[known], np.ones(len(rows)), guess, rows)
    faded = predictor.faded_rows(block) if is_current else None
    return [*kept, *labels, *outputs.T, *quantiles], sums, faded


def _truth(model: Model, cells: dict[str, np.ndarray]) -> tuple[np.ndarray, Any]:
    """As `score_sums` takes it, and which rows have any."""
    if model.classes is not None:
        (labels,) = cells.values()
        codes, gaps = codes_of(labels, model.classes), gaps_in(labels)
        for row in np.flatnonzero(codes < 0).tolist():
            gaps[row] |= isinstance(labels[row], str) and is_missing_word(labels[row])
        return codes, ~gaps
    try:
        truth = np.column_stack([_numbers(column) for column in cells.values()])
    except (TypeError, ValueError):
        raise SrffError(
            f"the target {next(iter(cells))!r} holds text here; correct it, or --drop it"
        ) from None
    return truth, np.isfinite(truth).all(axis=1)


def _numbers(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "O":
        found = [amount(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
        column = np.array(
            [c if f is None else f for c, f in zip(column, found, strict=True)], object
        )
    return column.astype(np.float64)
