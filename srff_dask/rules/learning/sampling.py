"""From a table and its target to the rows in memory that a rule is learned on."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.encoding import chosen_categories, fit_columns, learn_encoding
from srff_dask.dataset.examples import (
    Examples,
    Roles,
    class_weights_of,
    find_roles,
    find_task,
    is_labelled,
    paired_examples,
    side_by_side,
)
from srff_dask.dataset.rows import as_rows
from srff_dask.dataset.sample import chosen_rows, draw_sample, row_hashes, sample_cells, sampled_at
from srff_dask.dataset.targets import (
    Given,
    as_targets,
    as_values,
    classes_of,
    outlines_of,
    outlines_of_all,
    stand_ins,
)
from srff_dask.errors import SrffError, tell
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import check_finite
from srff_dask.io.cells import NUMBER, TEXT, Columns
from srff_dask.io.columns import Schema, numeral
from srff_dask.preprocessing.column import Place, Sampled
from srff_dask.preprocessing.encoding import READINGS, Encoding
from srff_dask.preprocessing.kinds.categories import ManyCategories
from srff_dask.preprocessing.kinds.numbers import Numbers
from srff_dask.preprocessing.kinds.times import Durations, Times
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated, without_values
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.likelihoods import LIKELIHOODS, Likelihood
from srff_dask.rules.learning.linear import FLOAT64, Batch
from srff_dask.rules.learning.settings import MOST_CLASSES, MOST_COLUMNS, LearningRequest

# A score on the latest rows counts so many stretches of time as independent.
_STRETCHES = 16


@dataclass(frozen=True, eq=False)
class LearningProblem:
    """What is to be learned from what, as `fit_model` takes it."""

    X: Any
    y: Any
    sample_weight: Any = None
    class_weight: Any = None
    task: str | None = None
    missing: str | None = "mean"
    categorical: Any = "auto"
    time: Any = None
    groups: Any = None
    exposure: Any = None
    stated: Stated = NOTHING_STATED


@dataclass(frozen=True, eq=False)
class Split:
    """Each part is in random order.

    Attributes:
        validation: rows that move no node, and on which every choice is made.
        calibration: rows that choose nothing, and so give honest scores.
        units: a number for each calibration row, which rows share if they err together.
        is_random: rows are held out one by one, not by time or in groups.
    """

    training: Batch
    validation: Batch
    calibration: Batch
    units: np.ndarray
    is_random: bool = True
    n_held_groups: int | None = None

    @property
    def rows_per_group(self) -> float:
        """Of the rows held out, so many may err together."""
        count = len(self.validation) + len(self.calibration)
        return count / (self.n_held_groups or count or 1)

    @property
    def whole(self) -> Batch:
        return self.calibration + self.validation + self.training


@dataclass(frozen=True, eq=False)
class LabelledSample:
    """All rows, lazily, and some of them in memory. Both hold readings.

    Attributes:
        header: of the columns that were offered.
        ignored: values of the target that stand for none.
        exposure: its position among the offered columns, if it is one of them.
        extras: which of an exposure and weights were given.
        in_order: the first rows of the sample, as they came.
    """

    examples: Examples
    split: Split
    likelihood: Likelihood
    header: Schema
    class_weights: np.ndarray | None
    ignored: tuple[float, ...]
    exposure: int | None
    extras: tuple[str, ...]
    in_order: Any
    stated: Stated

    @property
    def prepared(self) -> Encoding | None:
        """The prepared columns; None for numbers that are too wide to prepare."""
        encoding = self.examples.rows.encoding
        return encoding if encoding.is_prepared else None


def draw(problem: LearningProblem, request: LearningRequest) -> LabelledSample:
    others = {name: getattr(problem, name) for name in ("time", "groups", "exposure")}
    stated, y = problem.stated, problem.y
    if problem.task is None and isinstance(y, str) and stated.type_of(y) in ("category", "text"):
        problem = replace(problem, task="classification")
    roles = find_roles(problem.X, y, problem.sample_weight, problem.task, **others)
    others = {roles.table.names[i]: i for i in roles.named} if roles.table.names else {}
    problem = replace(problem, stated=stated.without(others))
    table, target = roles.features.settled(), roles.given["y"]
    is_wide = table.width > MOST_COLUMNS and all(kind.what == NUMBER for kind in table.kinds)
    # A wide table gets fewer rows, so that the sample holds 64 values for each of the budget's.
    width, most = min(MOST_COLUMNS, sum(k.width for k in table.kinds)), request.budget.sample_rows
    size = max(MOST_COLUMNS, min(most, most * 64 // width))
    cells, n_rows = _sampled_cells(roles, problem, size, request.seed, is_wide)
    row_numbers = chosen_rows(n_rows, size, request.seed, scattered=True)[0]
    task = find_task(target, problem.task, cells["y"])
    classes = classes_of(target, allows_gaps=True) if task == "classification" else None
    _check_shape(n_rows, target, task, classes, problem)

    def values(name: str, extra: Any = None) -> np.ndarray:
        step = (extra or as_values(roles.given[name])).step
        return step(Columns(cells[name]), sampled_at(row_numbers)).astype(np.float64)

    Y, weights = values("y", as_targets(target, classes)), np.ones(len(row_numbers))
    if isinstance(problem.sample_weight, numbers.Real):
        weights *= float(problem.sample_weight)
    elif problem.sample_weight is not None:
        weights = values("sample_weight")[:, 0]
    ignored: tuple[float, ...] = ()
    na_values = (
        stated.na_values_of(target.table.names[0])
        if target.positions and target.table.names
        else None
    )
    if classes is None and na_values is not None:
        ignored = tuple(float(text) for text in na_values if numeral(text))
    elif classes is None:
        ignored = stand_ins(outlines_of(Y) if len(Y) == n_rows else outlines_of_all(target))
    weights = _checked_weights(weights) * is_labelled(Y, ignored)
    class_weights = class_weights_of(
        problem.class_weight, classes, 1, partial(_class_counts, Y, weights, classes)
    )
    if class_weights is not None:
        weights = weights * class_weights[0, np.nan_to_num(Y[:, 0]).astype(int)]
    n_unlabelled, used = int((~is_labelled(Y, ignored)).sum()), np.flatnonzero(weights)
    _check_varies(Y[used], target, classes, n_rows, len(Y), n_unlabelled)
    Y = LIKELIHOODS[task].with_exposure(Y, values("exposure") if "exposure" in cells else None)
    LIKELIHOODS[task].check(Y[used], row_numbers[used])
    keys = {
        name: _key(name, roles.given[name], cells[name][0], stated)
        for name in ("time", "groups")
        if name in cells
    }
    if is_wide:
        encoding = learn_encoding(table, missing=problem.missing, stated=problem.stated)
        rows = as_rows(table, encoding=encoding)
        X = draw_sample(rows, size, request.seed, scattered=True).block.astype(np.float64)
        check_finite(X, row_numbers, rows.columns)
        hashes = row_hashes(X)
    else:
        hashes = row_hashes(Columns([*cells["X"], *keys.values()]))
    merged, weights = merge_copies(hashes[used], row_hashes(Y[used]), weights[used])
    used = used[merged]
    if is_wide:
        X = X[used]
    else:
        origin, block = sampled_at(row_numbers[used]), Columns([c[used] for c in cells["X"]])
        encoding = _prepared(roles, block, n_rows * len(used) // len(Y), problem, origin)
        X = encoding.encode(Columns([block.arrays[i] for i in encoding.used]), FLOAT64, origin)
        if any(own.dtype.kind not in "biuf" for own in block.arrays):
            # The order sets the split, so it must follow what cells mean and not their spelling.
            order = np.lexsort((weights, row_hashes(Y[used]), row_hashes(X)))
            X, used, weights = X[order], used[order], weights[order]
    _check_sizes(X, Y[used], weights)
    examples = paired_examples(roles, encoding, classes, allows_gaps=True)
    tell_of_unlabelled(examples, ignored, n_unlabelled if len(Y) == n_rows else None)
    dataset = Batch(X, Y[used], weights)
    times, groups = (keys[name][used] if name in keys else None for name in ("time", "groups"))
    return LabelledSample(
        examples,
        split_rows(dataset, times, groups, request.seed),
        LIKELIHOODS[task].fit(dataset.Y, weights, 0 if classes is None else len(classes)),
        table.schema,
        class_weights,
        ignored,
        roles.among_features("exposure"),
        tuple(name for name in ("exposure", "sample_weight") if getattr(problem, name) is not None),
        X[np.argsort(used)[: 2**14]],
        stated,
    )


def _sampled_cells(
    roles: Roles, problem: LearningProblem, size: int, seed: int, is_wide: bool
) -> tuple[dict[str, list[np.ndarray]], int]:
    """Of X and of all that is given beside it. What shares X's blocks is read together with it."""
    table, cells = roles.table, {}
    places = {} if is_wide else {"X": roles.feature_positions}
    for name, given in roles.given.items():
        if given.positions is not None:
            places[name] = given.positions
        elif joined := side_by_side(table, given.table):
            table, places[name] = joined, list(range(table.width, joined.width))
    read = list(dict.fromkeys(place for own in places.values() for place in own)) or [0]
    texts = (
        [] if is_wide else chosen_categories(roles.features, problem.categorical, problem.stated)
    )
    found, n_rows = sample_cells(table.taking(read), size, seed, texts, scattered=True)
    by_place = dict(zip(read, found, strict=True))
    for name, given in roles.given.items():
        if name not in places:
            cells[name], count = sample_cells(given.table, size, seed, scattered=True)
            if count != n_rows:
                raise SrffError(f"{name} has {count} rows, but X has {n_rows}; match them")
    return cells | {name: [by_place[p] for p in own] for name, own in places.items()}, n_rows


def _prepared(
    roles: Roles, block: Columns, n_rows: int, problem: LearningProblem, origin: Any
) -> Encoding:
    table, exposure = roles.features.settled(), roles.among_features("exposure")
    if problem.categorical is None:
        allowed = [i for i, kind in enumerate(table.kinds) if kind.what != TEXT]
        table.schema.check_readable(table.kinds, [*allowed, *problem.stated.types_in(table.schema)])
    left_out = {} if exposure is None else {exposure: "the exposure"}
    options = problem.missing, problem.categorical, left_out, origin
    encoding = fit_columns(table, block.arrays, n_rows, *options, stated=problem.stated)
    return replace(encoding, form=READINGS, refuses_missing=problem.missing is None)


def _key(name: str, given: Given, cells: np.ndarray, stated: Stated) -> np.ndarray:
    """A number for each row: its time, or a hash of its group. Gaps are early, and one group."""
    place, column = Place(name, None), ManyCategories(0)
    if name == "time":
        (label,) = given.table.names or (name,)
        cells = without_values(cells, stated.na_values_of(label) or ())
        sampled = Sampled(
            name, place, cells, given.table.kinds[0], len(cells), stated.type_of(label)
        )
        kinds = (
            (Times,) if sampled.stated_type not in (None, "number") else (Numbers, Times, Durations)
        )
        if (found := next(filter(None, (kind.fit(sampled) for kind in kinds)), None)) is None:
            raise SrffError("time must be a column of dates, times or numbers; convert it")
        return np.nan_to_num(found.read(cells, place)[:, 0], nan=-1e300)
    return np.nan_to_num(column.read(cells, place)[:, 0])


def _class_counts(Y: np.ndarray, weights: np.ndarray, classes: Any) -> np.ndarray:
    return np.bincount(np.nan_to_num(Y[:, 0]).astype(int), weights, len(classes))[None]


def tell_of_unlabelled(examples: Examples, ignored: tuple[float, ...], count: int | None) -> None:
    if count is None:
        count = reduce_rows(_count_unlabelled, np.add, ignored, [examples.targets], None)
    if count == examples.rows.n_rows:
        raise SrffError("no row has a target; give one that has values")
    if count:
        tell(f"{count:,} of {examples.rows.n_rows:,} rows have no target, and are left out")


def _count_unlabelled(ignored: tuple[float, ...], _: int, __: Any, Y: np.ndarray) -> int:
    return int((~is_labelled(Y, ignored)).sum())


def _check_shape(
    n_rows: int, target: Given, task: str, classes: Any, problem: LearningProblem
) -> None:
    if n_rows < 2:
        raise SrffError(f"the input has {n_rows} sample; a model needs at least two")
    if problem.exposure is not None and task != "counts":
        raise SrffError("an exposure is for counts; give task='counts' (--task counts) too")
    if task != "regression" and sum(kind.width for kind in target.table.kinds) > 1:
        raise SrffError(f"a model for {task} takes one label a row; fit one for each column")
    if classes is not None and len(classes) > MOST_CLASSES:
        raise SrffError(
            f"the target has {len(classes):,} classes, more than the limit of "
            f"{MOST_CLASSES:,}; if it holds numbers, clean them and ask for regression"
        )


def _checked_weights(weights: np.ndarray) -> np.ndarray:
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise SrffError("every sample_weight must be finite and not negative")
    return weights


def _check_sizes(X: Any, Y: np.ndarray, weights: np.ndarray) -> None:
    """Beyond these sizes, weighted sums of squares overflow or vanish."""
    for name, values in ("the input", X), ("y", Y), ("sample_weight", weights[:, None]):
        sizes = abs(values).max(axis=0)
        sizes = np.ravel(sizes.toarray() if hasattr(sizes, "toarray") else sizes)
        if (odd := sizes[(sizes > 1e60) | ((sizes > 0) & (sizes < 1e-60))]).size:
            raise SrffError(
                f"{name} has a column whose largest value is {odd[0]:.3g}; rescale it to lie "
                "between 1e-60 and 1e+60"
            )


def _check_varies(
    Y: np.ndarray, target: Given, classes: Any, n_rows: int, n_sampled: int, n_unlabelled: int
) -> None:
    if n_unlabelled == n_sampled:
        raise SrffError("no row has a target; give one that has values")
    if not len(Y):
        raise SrffError("every sample_weight is zero; give at least one row a positive weight")
    if not (constant := np.flatnonzero((Y[0] == Y).all(axis=0))).size:
        return
    column, names = constant[0], target.table.names
    name = f"the target {names[column]!r}" if names and len(names) == Y.shape[1] else "y"
    if not names and Y.shape[1] > 1:
        name = f"column {column} of y"
    found = f"is constant, {Y[0, column]:g}"
    if classes is not None:
        found = f"has only one class, {classes.tolist()[int(Y[0, 0])]!r}"
    where = f", in all {n_sampled:,} rows sampled" if n_sampled < n_rows else ""
    raise SrffError(f"{name} {found}{where}, so there is nothing to learn; give one that varies")


def merge_copies(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows to learn from, in an order that their values set, and weights.

    `inputs` and `targets` are hashes. Copies of a row become one row of their summed weight, so
    that none is held out while its twin is trained on. But where equal inputs come with different
    targets, or a few inputs fill the table, rows recur by chance and new ones will too. There
    each is an observation of its own. A weight never makes a copy.
    """
    order = np.lexsort((weights, targets, inputs))
    is_new_input = np.r_[True, np.diff(inputs[order]) != 0]
    is_new_row = is_new_input | np.r_[True, np.diff(targets[order]) != 0]
    n_inputs, n_repeated = is_new_input.sum(), (is_new_input[:-1] & ~is_new_input[1:]).sum()
    is_crowded = n_inputs <= 64 and len(order) >= 8 * n_inputs
    if is_crowded or is_new_row.sum() - n_inputs > n_repeated / 10:
        return order, weights[order]
    return order[is_new_row], np.add.reduceat(weights[order], np.flatnonzero(is_new_row))


def split_rows(
    rows: Batch, times: np.ndarray | None, groups: np.ndarray | None, seed: int
) -> Split:
    """The latest rows are held out, or whole groups, or the groups that end latest."""
    rng, count = np.random.default_rng(seed), len(rows)
    wanted = settings.HELD_OUT_ROWS + settings.HELD_OUT_SHARE * count
    size = int(min(wanted, settings.MOST_HELD_OUT_SHARE * count, settings.MOST_HELD_OUT_ROWS))
    shuffled = rng.permutation(count)
    if times is None and groups is None:
        size = size if size >= 4 else 0  # a score from fewer rows says nothing
        calibration, validation, training = np.split(shuffled, [size, 2 * size])
        return Split(rows[training], rows[validation], rows[calibration], np.arange(size))
    units, owners = np.unique(np.asarray(times if groups is None else groups), return_inverse=True)
    if len(units) < 3:
        name, what = ("time", "time") if groups is None else ("groups", "group")
        raise SrffError(
            f"the rows have {'a single ' + what if len(units) == 1 else f'only two {what}s'}, and "
            f"one each is needed to train, to validate and to score; add more, or leave {name} out"
        )
    if groups is not None:
        # A group's rows err together, so it is the number of groups that makes a score.
        share = min(settings.HELD_OUT_GROUPS / len(units), settings.MOST_GROUPED_SHARE)
        size = max(size, int(count * share))
    last = np.full(len(units), -np.inf)
    np.maximum.at(last, owners, 0 if times is None else times)
    order = np.lexsort((rng.permutation(len(units)), -last))
    ends = np.cumsum(np.bincount(owners)[order])
    first = min(int(np.searchsorted(ends, size)) + 1, len(units) - 2)
    second = min(int(np.searchsorted(ends, ends[first - 1] + max(size, 1))) + 1, len(units) - 1)
    part_of = np.searchsorted([first, second], np.argsort(order), "right")[owners][shuffled]
    calibration, validation, training = (shuffled[part_of == part] for part in range(3))
    ranks = np.unique(owners[calibration], return_inverse=True)[1]
    ranks = ranks * _STRETCHES // first if groups is None else ranks
    n_groups = None if groups is None else second
    return Split(rows[training], rows[validation], rows[calibration], ranks, False, n_groups)
