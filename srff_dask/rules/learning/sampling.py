"""This module samples a table and its target, and splits the rows that a rule is learned on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.encoding import chosen_categories, fit_columns, learn_encoding
from srff_dask.dataset.examples import (
    Examples,
    Supervised,
    class_weights_of,
    find_task,
    open_supervised,
    paired_examples,
)
from srff_dask.dataset.rows import as_rows
from srff_dask.dataset.sample import chosen_rows, draw_sample, row_hashes, sample_cells, sampled_at
from srff_dask.dataset.targets import Given, as_targets, as_values, classes_of, surveyed
from srff_dask.errors import SrffError
from srff_dask.io.blocks import Block, check_finite
from srff_dask.io.cells import NUMBER, TEXT, Columns
from srff_dask.io.source import Source
from srff_dask.preprocessing.column import Place, Sampled
from srff_dask.preprocessing.encoding import READINGS, Encoding
from srff_dask.preprocessing.kinds.numbers import Numbers
from srff_dask.preprocessing.kinds.times import Durations, Times
from srff_dask.preprocessing.spellings import spellings
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated, without_values
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.likelihoods import LIKELIHOODS, GaussianLikelihood, Likelihood
from srff_dask.rules.learning.linear import FLOAT64, Batch
from srff_dask.rules.learning.settings import MOST_CLASSES, MOST_COLUMNS, LearningRequest
from srff_dask.rules.learning.text_scores import Shortcut, scored_text

# Calibration rows that are held out by time are cut into at most this many periods, which a score's
# standard error counts as independent.
_STRETCHES = 16
# A table with more columns than this gets proportionally fewer rows in its sample.
_VALUES_PER_ROW = 64


@dataclass(frozen=True, eq=False)
class LearningProblem:
    """A `LearningProblem` holds the table, the target and the options as `fit_model` takes them."""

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
    """A `Split` holds the rows of a sample in three parts, each in random order.

    Attributes:
        validation: rows that move no node, and on which every choice is made.
        calibration: rows that choose nothing, and so give unbiased scores.
        units: a label for each calibration row, shared by rows whose errors may be correlated.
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
        """Return the mean number of held-out rows that may err together."""
        count = len(self.validation) + len(self.calibration)
        return count / (self.n_held_groups or count or 1)

    @property
    def whole(self) -> Batch:
        return self.calibration + self.validation + self.training


@dataclass(frozen=True, eq=False)
class LabelledSample:
    """A `LabelledSample` holds the readings of all rows lazily, and of some rows in memory.

    Attributes:
        target: where the target lies, and what is stated of it.
        least_targets: the least value of each of its columns, in all rows.
        exposure: the exposure's position among the offered columns, if it is one of them.
        extras: which of an exposure and weights were given.
        in_order: the first rows of the sample, as they came.
        shortcut: what a model adds to its rule's features. A rule alone must do without.
    """

    examples: Examples
    split: Split
    likelihood: Likelihood
    target: Given
    least_targets: np.ndarray
    class_weights: np.ndarray | None
    exposure: int | None
    extras: tuple[str, ...]
    in_order: Any
    stated: Stated
    shortcut: Shortcut | None = None

    @property
    def prepared(self) -> Encoding | None:
        """Return the prepared columns, or None for numbers that are too wide to prepare."""
        encoding = self.examples.rows.encoding
        return encoding if encoding.is_prepared else None


def draw(problem: LearningProblem, request: LearningRequest) -> LabelledSample:
    """Return a sample of the problem's rows, with the columns fitted to it, and split in three."""
    stated, y, seed = problem.stated, problem.y, request.seed
    names = "sample_weight", "time", "groups", "exposure"
    others = {name: getattr(problem, name) for name in names}
    is_stated_label = isinstance(y, str) and stated.type_of(y) in ("category", "text")
    asked = problem.task or ("classification" if is_stated_label else None)
    supervised = open_supervised(problem.X, y, asked, stated=stated, **others)
    data, given = supervised.data, supervised.given
    table, target = data.features.settled(), given["y"]
    if is_stated_label:
        target = given["y"] = replace(target, na_values=target.na_values or ())
    apart = {label for one in given.values() for label in one.table.names or (one.name,)}
    problem = replace(problem, stated=stated.without(apart.difference(table.schema.labels)))
    is_wide = table.width > MOST_COLUMNS and all(kind.what == NUMBER for kind in table.kinds)
    width, most = min(MOST_COLUMNS, sum(k.width for k in table.kinds)), request.budget.sample_rows
    size = max(MOST_COLUMNS, min(most, most * _VALUES_PER_ROW // width))
    texts = [] if is_wide else chosen_categories(table, problem.categorical, problem.stated)
    as_text = ["groups", *["y"] * (find_task(target, asked) == "classification")]
    cells, n_rows = _sampled_cells(supervised, size, seed, None if is_wide else texts, as_text)
    row_numbers = chosen_rows(n_rows, size, seed, scattered=True)[0]
    task = find_task(target, asked, cells["y"])
    classes = classes_of(target, allows_missing=True) if task == "classification" else None
    _check_shape(n_rows, target, task, classes, problem)

    def values(name: str) -> np.ndarray:
        extra = as_targets(target, classes) if name == "y" else as_values(given[name])
        return extra.step(Columns(cells[name]), sampled_at(row_numbers)).astype(np.float64)

    Y, constant = values("y"), supervised.constant_weight
    least_targets = surveyed(target, classes, n_rows, Y if len(Y) == n_rows else None)
    weights = np.full(len(Y), 1.0 if constant is None else constant)
    weights = _checked_weights(values(names[0])[:, 0] if names[0] in given else weights)
    weights *= ~np.isnan(Y).any(axis=1)
    class_weights = class_weights_of(
        problem.class_weight, classes, 1, partial(_class_counts, Y, weights, classes)
    )
    if class_weights is not None:
        weights *= class_weights[0, np.nan_to_num(Y[:, 0]).astype(int)]
    used = np.flatnonzero(weights)
    _check_varies(Y, used, target, classes, n_rows)
    Y = LIKELIHOODS[task].with_exposure(Y, values("exposure") if "exposure" in given else None)
    LIKELIHOODS[task].check(Y[used], row_numbers[used])
    times = _times(given["time"], cells["time"][0], stated) if "time" in given else None
    groups = _groups(cells["groups"][0]) if "groups" in given else None
    keys = [key for key in (times, groups) if key is not None]
    if is_wide:
        encoding = learn_encoding(table, missing=problem.missing, stated=problem.stated)
        all_rows = as_rows(table, encoding=encoding)
        X = draw_sample(all_rows, size, seed, scattered=True).block.astype(np.float64)
        check_finite(X, row_numbers, all_rows.columns)
    hashes = row_hashes(X if is_wide else Columns([*cells["X"], *keys]))
    merged, weights = merge_copies(hashes[used], row_hashes(Y[used]), weights[used])
    used = used[merged]
    _check_sizes(y=Y[used], sample_weight=weights[:, None])

    def likelihood() -> Likelihood:
        return LIKELIHOODS[task].fit(Y[used], weights, 0 if classes is None else len(classes))

    def split(X: Block) -> Split:
        own = (None if key is None else key[used] for key in (times, groups))
        return split_rows(Batch(X, Y[used], weights), next(own), next(own), seed)

    exposure = next(
        (i for i, p in enumerate(data.feature_positions) if p in data.roles.get("exposure", ())),
        None,
    )
    if is_wide:
        X = X[used]
    else:
        origin, block = sampled_at(row_numbers[used]), [own[used] for own in cells["X"]]
        encoding = _prepared(table, block, n_rows * len(used) // len(Y), problem, exposure, origin)
        positions = np.arange(len(used))
        # Rows that are held out by time or in groups must be new to the scores of a text, too.
        is_held = ~np.isin(positions, split(positions).training.X) if keys else None
        scored = {
            i: scored_text(column, Batch(block[i], Y[used], weights), likelihood(), is_held)
            for i, column in enumerate(encoding.offered)
            if column.is_text
        }
        encoding = encoding.with_columns(scored)
        X = encoding.encode(Columns([block[i] for i in encoding.used]), FLOAT64, origin)
        if any(own.dtype.kind not in "biuf" for own in block):
            # The order sets the split, so it must follow what cells mean and not their spelling.
            order = np.lexsort((weights, row_hashes(Y[used]), row_hashes(X)))
            X, used, weights = X[order], used[order], weights[order]
    _check_sizes(**{"the input": X})
    return LabelledSample(
        examples=paired_examples(supervised, encoding, classes, allows_missing=True),
        split=split(X),
        likelihood=likelihood(),
        target=target,
        least_targets=least_targets,
        class_weights=class_weights,
        exposure=exposure,
        extras=tuple(name for name in ("exposure", "sample_weight") if others[name] is not None),
        in_order=X[np.argsort(used)[: 2**14]],
        stated=stated,
    )


def _sampled_cells(
    supervised: Supervised, size: int, seed: int, texts: list[int] | None, as_text: list[str]
) -> tuple[dict[str, list[np.ndarray]], int]:
    """Return the sampled cells, as a list of columns for each name, and the input's row count.

    The names are "X" for the features, and those of the given arguments, such as "y". The features
    at the positions `texts` and the arguments in `as_text` are read as text. If `texts` is None,
    the features are not read. Arguments that lie in the features' blocks are read in the same pass.
    """
    (table, places), cells = supervised.joined(supervised.given), {}
    places = places if texts is None else {"X": list(supervised.data.feature_positions), **places}
    read = list(dict.fromkeys(place for own in places.values() for place in own)) or [0]
    spelt = [*(texts or ()), *(read.index(p) for name in as_text for p in places.get(name, ()))]
    found, n_rows = sample_cells(table.taking(read), size, seed, spelt, scattered=True)
    by_place = dict(zip(read, found, strict=True))
    for name, given in supervised.given.items():
        if name not in places:
            cells[name], count = sample_cells(given.table, size, seed, scattered=True)
            if count != n_rows:
                raise SrffError(f"{name} has {count} rows, but X has {n_rows}; match them")
    return cells | {name: [by_place[p] for p in own] for name, own in places.items()}, n_rows


def _prepared(
    table: Source,
    cells: list[np.ndarray],
    n_rows: int,
    problem: LearningProblem,
    exposure: int | None,
    origin: Any,
) -> Encoding:
    """Return an encoding whose columns are fitted to these cells, and which gives readings.

    The column at the position `exposure` is left out. `origin` locates a bad cell for an error.
    """
    if problem.categorical is None:
        allowed = [i for i, kind in enumerate(table.kinds) if kind.what != TEXT]
        table.schema.check_readable(table.kinds, [*allowed, *problem.stated.types_in(table.schema)])
    encoding = fit_columns(
        table,
        cells,
        n_rows,
        missing=problem.missing,
        categorical=problem.categorical,
        left_out={} if exposure is None else {exposure: "the exposure"},
        origin=origin,
        stated=problem.stated,
    )
    return replace(encoding, form=READINGS, refuses_missing=problem.missing is None)


def _times(given: Given, cells: np.ndarray, stated: Stated) -> np.ndarray:
    """Return each row's time as a number. A missing one comes before all others."""
    place = Place("time", na_values=given.na_values or ())
    cells = without_values(cells, place.na_values)
    stated_type = stated.type_of(given.label)
    sampled = Sampled("time", place, cells, given.table.kinds[0], len(cells), stated_type)
    kinds = (Numbers, Times, Durations) if stated_type in (None, "number") else (Times,)
    if (found := next(filter(None, (kind.fit(sampled) for kind in kinds)), None)) is None:
        raise SrffError("time must be a column of dates, times or numbers; convert it")
    return np.nan_to_num(found.read(cells, place)[:, 0], nan=-1e300)


def _groups(cells: np.ndarray) -> np.ndarray:
    """Return a number for each row's group, by its exact spelling. Missing ones are one group."""
    found, owners = spellings(cells)
    texts = [(text or "").strip() for text in found]
    # pandas writes 17 as 17.0 in a file with a missing value, so those two are one group.
    whole = [text.removesuffix(".0") for text in texts]
    return np.unique(texts if "." in "".join(whole) else whole, return_inverse=True)[1][owners]


def _class_counts(Y: np.ndarray, weights: np.ndarray, classes: Any) -> np.ndarray:
    """Return the total weight of each class, with shape (1, classes)."""
    return np.bincount(np.nan_to_num(Y[:, 0]).astype(int), weights, len(classes))[None]


def _check_shape(
    n_rows: int, target: Given, task: str, classes: Any, problem: LearningProblem
) -> None:
    if n_rows < 2:
        raise SrffError(f"the input has {n_rows} sample; a model needs at least two")
    if problem.exposure is not None and task != "counts":
        raise SrffError("an exposure is for counts; give task='counts' (--task counts) too")
    takes_several = issubclass(LIKELIHOODS[task], GaussianLikelihood)
    if not takes_several and sum(kind.width for kind in target.table.kinds) > 1:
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


def _check_sizes(**arrays: Any) -> None:
    """Refuse values of a size at which weighted sums of squares overflow or vanish."""
    for name, values in arrays.items():
        sizes = abs(values).max(axis=0)
        sizes = np.ravel(sizes.toarray() if hasattr(sizes, "toarray") else sizes)
        if (odd := sizes[(sizes > 1e60) | ((sizes > 0) & (sizes < 1e-60))]).size:
            raise SrffError(
                f"{name} has a column whose largest value is {odd[0]:.3g}; rescale it to lie "
                "between 1e-60 and 1e+60"
            )


def _check_varies(
    Y: np.ndarray, used: np.ndarray, target: Given, classes: Any, n_rows: int
) -> None:
    """Refuse a target that is missing, without weight or constant in all the sampled rows."""
    if np.isnan(Y).any(axis=1).all():
        raise SrffError("no sampled row has a target; leave out the rows that have none")
    n_sampled, Y = len(Y), Y[used]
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
    """Return the positions of the rows to learn from, sorted by their hashes, and their weights.

    `inputs` and `targets` are hashes. Copies of a row become one row of their summed weight, so
    that none is held out while another is trained on. Weights play no part in what is a copy.

    Nothing is merged if equal inputs often have different targets, or if a few inputs fill the
    table. Rows then recur by chance, as new ones will, so each is an observation of its own.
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
    """Hold out random rows, the latest rows, whole groups, or the groups that end latest."""
    rng, count = np.random.default_rng(seed), len(rows)
    wanted = settings.HELD_OUT_ROWS + settings.HELD_OUT_SHARE * count
    size = int(min(wanted, settings.MOST_HELD_OUT_SHARE * count, settings.MOST_HELD_OUT_ROWS))
    shuffled = rng.permutation(count)
    if times is None and groups is None:
        size = size if size >= 4 else 0  # A score from fewer rows says nothing.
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
    # Units are ordered from the latest to the earliest, with ties at random. Those before `first`
    # are for calibration, those before `second` for validation, and the rest for training.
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
    return Split(
        rows[training],
        rows[validation],
        rows[calibration],
        units=ranks,
        is_random=False,
        n_held_groups=n_groups,
    )
