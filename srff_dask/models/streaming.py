"""Predictions for a whole input, a few blocks at a time and in order, with their scores."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.kept import kept_between
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import parallelism, run
from srff_dask.inputs.door import Extra
from srff_dask.inputs.keeping import kept_columns, read_keeping
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.table import Table
from srff_dask.kept.copies import Copy
from srff_dask.models.model import Model, predictor_of
from srff_dask.models.scores import score_sums, scores_of
from srff_dask.rule import encoding_of
from srff_dask.tables.categories import codes_of
from srff_dask.tables.cells import cells, plain_cells
from srff_dask.tables.origin import Origin

# So many blocks for each thread keep it busy, and are all that waits to be written.
_BLOCKS_PER_THREAD = 4


def output_names(model: Model) -> list[str]:
    if model.classes is not None:
        return ["prediction", *(f"probability_{label}" for label in model.classes.tolist())]
    count = len(predictor_of(model).guess)
    ends = [""] if count == 1 else [f"_{name}" for name in model.targets or range(count)]
    return [f"{kind}{end}" for kind in ("prediction", "std") for end in ends]


class Predictions:
    """Iterating gives the output's columns for each block. `scores` then holds the scores.

    `beside` is the target, where it is no column of the table.
    """

    def __init__(
        self,
        table: Table,
        reading: InputOptions,
        model: Model,
        keep: Sequence[str],
        beside: np.ndarray | None,
        progress: bool | None,
    ) -> None:
        self._model, self._progress = model, progress
        self._kept = [_name_in(table, name, "--keep") for name in keep]
        self._targets, spare = _roles(table, model, self._kept, reading)
        self.names = [*self._kept, *output_names(model)]
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise SrffError(
                f"the output would have two columns named {repeated[0]!r}; leave it out of --keep"
            )
        has_text = model.classes is not None and model.classes.dtype.kind in "OU"
        encoding = encoding_of(model.rule)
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
        edges = self._rows.edges.tolist()
        blocks = [index for index in range(len(edges) - 1) if edges[index] < edges[index + 1]]
        step = _BLOCKS_PER_THREAD * parallelism()
        with progress_meter(self._progress, "Predicting", self.n_rows, "rows") as advance:
            for first in range(0, len(blocks), step):
                graph, tasks = Graph(), []
                shared = graph.constant((self._model, self._targets))
                for index in blocks[first : first + step]:
                    block = graph.rows(self._rows.array, *edges[index : index + 2])
                    cells = graph.block(self._cells[0], index) if self._cells else None
                    kept = kept_between(graph, self._rows, *edges[index : index + 2])
                    rows = slice(*edges[index : index + 2])
                    truth = None if self._beside is None else self._beside[rows]
                    tasks.append(
                        graph.task(_predict, shared, rows.start, block, kept, cells, truth)
                    )
                for columns, sums in run(graph, tasks):
                    self._sums += [] if sums is None else [sums]
                    yield dict(zip(self.names, columns, strict=True))
                    advance(len(columns[0]))

    @property
    def scores(self) -> dict[str, float] | None:
        """Over the rows that have a target, if any does."""
        return scores_of(np.sum(self._sums, axis=0)) if self._sums else None


def _named_cells(names: tuple[Any, ...], block: Any, _: Origin) -> dict[Any, np.ndarray]:
    return {name: plain_cells(cells(block, position)) for position, name in enumerate(names)}


def _name_in(table: Table, label: str, what: str) -> str:
    position = table.find(label, what)
    return table.names[position] if table.names else label


def _roles(
    table: Table, model: Model, kept: Sequence[str], reading: InputOptions
) -> tuple[list[str], list[str]]:
    """The target's columns, if the table has them, and the nameless ones that are no features."""
    try:
        targets = [_name_in(table, name, "the target") for name in model.targets or ()]
    except SrffError:
        targets = []
    if table.names:
        return targets, []
    spare = {
        place
        for place in (*kept, *targets)
        if place in (reading.drop or ()) or (reading.columns and place not in reading.columns)
    }
    n_extra = table.width - len(spare) - encoding_of(model.rule).n_inputs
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
    shared: Any,
    first_row: int,
    block: Block,
    kept: list[Copy],
    cells: Mapping[str, np.ndarray],
    beside: Any,
) -> tuple[list[Any], np.ndarray | None]:
    model, targets = shared
    predictor, sums = predictor_of(model), None
    outputs = predictor.outputs(block, first_row, with_std=True)
    labels = [] if model.classes is None else [model.classes.take(outputs.argmax(axis=1))]
    if targets or beside is not None:
        truth, known = _truth(model, {name: cells[name] for name in targets} or {"y": beside})
        if known.any():
            sums = score_sums(outputs[known], truth[known], np.ones(known.sum()), predictor.guess)
    return [*kept, *labels, *outputs.T], sums


def _truth(model: Model, cells: dict[str, np.ndarray]) -> tuple[np.ndarray, Any]:
    """As `score_sums` takes it, and which rows have any."""
    if model.classes is not None:
        (labels,) = cells.values()
        known = [label is not None and label == label for label in labels.tolist()]
        return codes_of(labels, model.classes), np.array(known)
    try:
        truth = np.column_stack([column.astype(np.float64) for column in cells.values()])
    except (TypeError, ValueError):
        raise SrffError(
            f"the target {next(iter(cells))!r} holds text here; correct it, or --drop it"
        ) from None
    return truth, np.isfinite(truth).all(axis=1)
