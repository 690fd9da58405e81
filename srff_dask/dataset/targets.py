"""This module reads targets and weights as checked numbers, or as positions among the classes."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srff_dask.dataset.rows import Extra
from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.io.blocks import Origin, first_not_finite, is_sparse
from srff_dask.io.cells import (
    CURRENCY_SIGNS,
    DATE,
    NUMBER,
    OTHER,
    TEXT,
    UNKNOWN,
    USUAL_MISSING,
    VECTOR,
    Columns,
    Kind,
    as_wanted_numbers,
    cells,
    is_missing_word,
    is_number,
    is_total,
    missing_in,
)
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.io.source import OBJECTS, Source, Step
from srff_dask.preprocessing.column import Place
from srff_dask.preprocessing.encoding import Encoding, fitted_to
from srff_dask.preprocessing.kinds.numbers import Numbers, find_sentinels
from srff_dask.preprocessing.spellings import amount, codes_of, folded, spelling, spellings
from srff_dask.preprocessing.stated import Stated, na_option, without_values

# Beyond this many, the labels are a measurement or an id, and their list would fill the memory.
_MOST_CLASSES = 100_000
_MARK_OF_AN_AMOUNT = re.compile(rf"[{CURRENCY_SIGNS}%]|\d,\d{{3}}")
# Text with more distinct values than this, nearly all of them amounts, is a quantity.
_MOST_AMOUNTS_AS_CLASSES = 30
# Fewer than this share of those values may be missing or something other than an amount.
_MOST_NON_AMOUNTS = 0.1
# A summary keeps this many of the smallest and of the largest distinct values, which is enough to
# include ordinary values beside any sentinels.
_KEPT_AT_AN_END = 32
# The last row counts as a total only if it is this many times as large as every other value, since
# a smaller one may equal their sum by coincidence.
_TOTAL_FACTOR = 3


@dataclass(frozen=True, eq=False)
class Given:
    """A `Given` is one argument that goes with the rows, such as y or the weights, as a table.

    Attributes:
        positions: its columns in X, if it names them.
        is_flat: whether it was 1-D, or one name.
        na_values: the spellings that stand for a missing value; None if none were stated.
        na_values_by_column: those of each column, if the table has names.
    """

    name: str
    table: Source
    positions: list[int] | None
    is_flat: bool
    na_values: tuple[str, ...] | None = None
    na_values_by_column: tuple[tuple[str, ...], ...] = ()

    def with_na_values(self, stated: Stated) -> "Given":
        """Return this argument with the missing values that are stated for its columns, if any."""
        found = [stated.na_values_of(label) for label in self.table.names or (self.name,)]
        if all(own is None for own in found):
            return self
        by_column = tuple(own or () for own in found)
        named = by_column if self.table.names else ()
        return replace(self, na_values=sum(by_column, ()), na_values_by_column=named)

    @property
    def label(self) -> str:
        """Return what a message calls it: its first column's name, or else the argument's."""
        return self.table.names[0] if self.table.names else self.name

    @property
    def has_decimal_comma(self) -> bool:
        """Return whether a comma was stated as the decimal mark of its file."""
        return self.table.options.decimal == ","

    @property
    def column_na_values(self) -> tuple[tuple[str, ...], ...]:
        """Return the stated missing values of each column."""
        return self.na_values_by_column or (self.na_values or (),) * self.table.width

    @property
    def stated_na_values(self) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
        """Return the missing values as `Stated` takes them: by name only if the columns differ."""
        if len({*self.na_values_by_column}) > 1:
            return dict(zip(self.table.names or (), self.na_values_by_column, strict=True))
        return self.na_values or ()


def as_values(given: Given, allows_missing: bool = False) -> Extra:
    """Return the step that reads the argument as finite numbers, or as NaN if that is allowed."""
    table = replace(given.table, kinds=as_wanted_numbers(given.table.kinds))
    for kind in table.kinds:
        if kind.what not in (NUMBER, VECTOR, UNKNOWN):
            remedy = "convert it" if given.name != "y" else "convert it, or treat it as classes"
            raise SrffError(f"{given.name} holds {kind.what}, not numbers; {remedy}")
    encoding = fitted_to(None, table.schema, table.kinds)
    dtype = np.promote_types(encoding.dtype_for(table.kinds), np.float32)
    step: Step = partial(_finite, given.name, encoding, dtype, allows_missing)
    return Extra((), step, width=encoding.dim, dtype=dtype)


def _finite(
    name: str, encoding: Encoding, dtype: np.dtype, allows_missing: bool, block: Any, origin: Origin
) -> Any:
    """Return a block of the argument `name` as dense numbers.

    Infinity is refused, and so is NaN unless `allows_missing`.
    """
    values = encoding.encode(block, dtype, origin, keep_missing=True)
    values = values.toarray() if is_sparse(values) else values
    if bad := first_not_finite(np.where(np.isnan(values), 0, values) if allows_missing else values):
        row, column, is_nan = bad
        raise _bad_target(
            name, encoding.names, origin, row, column, "NaN" if is_nan else "infinite"
        )
    return values


def _bad_target(
    name: str, names: Any, origin: Origin, row: int, column: int, what: str
) -> BadRowError:
    label = quoted(names[column]) if names else column
    error = origin.bad_row(row, f"column {label} is {what}; drop that row, or give it a value")
    error.args = (f"in {name}, {error}",)
    return error


def as_targets(given: Given, classes: np.ndarray | None, allows_unseen: bool = False) -> Extra:
    """Return the step that reads numbers or positions among the classes, and NaN for no target.

    A label that is none of the classes is refused, or with `allows_unseen` gets the position −1.
    """
    kinds = given.table.kinds
    may_be_text = given.table.schema.file or any(kind.what == TEXT for kind in kinds)
    if classes is not None:
        codes = partial(_class_codes, classes, allows_unseen)
        extra = Extra((), codes, width=1, dtype=np.float64, as_text=True)
    elif not may_be_text or any(kind.what in (DATE, OTHER, VECTOR) for kind in kinds):
        extra = as_values(given, allows_missing=True)
    else:
        pairs = zip(given.table.names or ["y"] * len(kinds), given.column_na_values, strict=True)
        places = [Place(quoted(name), name=name, na_values=own) for name, own in pairs]
        step = partial(_amounts, places, given.has_decimal_comma)
        extra = Extra((), step, width=len(kinds), dtype=np.float64)
    return replace(extra, step=_masking_na_values(given, extra.step))


def _masking_na_values(given: Given, step: Step) -> Step:
    """Return a step that makes the cells in `given.na_values` missing, and then runs `step`."""
    return partial(_step_after_masking, given.column_na_values, step) if given.na_values else step


def _step_after_masking(
    na_values: tuple[tuple[str, ...], ...], step: Step, block: Any, origin: Origin
) -> Any:
    columns = [without_values(cells(block, i), own) for i, own in enumerate(na_values)]
    masked = replace(block, arrays=columns) if isinstance(block, Columns) else Columns(columns)
    return step(masked, origin)


def _amounts(places: list[Place], has_comma: bool, block: Any, origin: Origin) -> np.ndarray:
    """Return a block's cells, which may be text such as "$1,200", as numbers or NaN."""
    parser = Numbers(centre=0, spread=0, fill=0, has_decimal_comma=has_comma)
    places = [replace(place, origin=origin).in_block(block) for place in places]
    return np.hstack([parser.read(cells(block, i), place) for i, place in enumerate(places)])


def are_amounts(values: np.ndarray, kind: Kind, has_decimal_comma: bool = False) -> bool:
    """Return whether a target's text is a quantity rather than classes.

    It must have many distinct values, nearly all of them numbers, and some with a fraction, a
    currency or percent sign, or a thousands comma.
    """
    if kind.what != TEXT or kind.is_category:
        return False
    texts = [text for text in spellings(values)[0] if text]
    found = np.array([amount(text, has_decimal_comma) for text in texts], float)
    is_fraction = np.nan_to_num(found, posinf=0, neginf=0) % 1 != 0
    is_marked = is_fraction.any() or any(map(_MARK_OF_AN_AMOUNT.search, texts))
    is_many = len(found) > _MOST_AMOUNTS_AS_CLASSES
    return is_many and np.isnan(found).mean() < _MOST_NON_AMOUNTS and is_marked


def classes_of(given: Given, allows_missing: bool = False) -> np.ndarray:
    """Return the sorted labels, from a pass over all rows. A text file's keep their spelling."""
    table, is_from_file = given.table, bool(given.table.schema.file)
    step = partial(_distinct_labels, table.names, allows_missing)
    found = table.blocks(range(table.width)).apply(_masking_na_values(given, step), 1, OBJECTS)
    classes = reduce_blocks(found, _joined_labels)
    if classes.dtype.kind in "OU" and allows_missing:
        classes = _without_missing_words(classes, given)
    labels = classes.tolist()
    if classes.dtype.kind in "OU" and is_from_file and not all(type(x) is int for x in labels):
        return _labels_of_file(labels, table.kinds[0])
    # A category column gives objects even where its values are numbers.
    if classes.dtype.kind == "O" and all(map(is_number, labels)):
        classes = np.array(labels, object if max(map(abs, labels), default=0) >= 2**63 else None)
    is_whole = (
        classes.dtype.kind == "f" and (classes == classes.round().clip(-(2**53), 2**53)).all()
    )
    return classes.astype(np.int64) if is_from_file and is_whole else classes


def _labels_of_file(labels: list[Any], kind: Kind) -> np.ndarray:
    """Return a file's labels as numbers if that changes the spelling of none, or else as text."""
    if all(isinstance(label, bool | float) for label in labels):
        return np.array(labels)
    texts = [label if isinstance(label, str) else str(label) for label in labels]
    if kind.what == NUMBER and kind.dtype == bool and {*map(folded, texts)} <= {"0", "1"}:
        return np.unique([folded(text) == "1" for text in texts])
    for dtype, ending in ((np.int64, ".0"), (np.float64, "")) if kind.what == NUMBER else ():
        bare = [text.removesuffix(ending) for text in texts]
        with suppress(ValueError, OverflowError):
            values = np.array(bare).astype(dtype)
            pairs = zip(bare, values.tolist(), strict=True)
            # pandas writes 1 as 1.0 in a file with a missing label, so those two are one class.
            is_apart = len({*values}) == len({*bare})
            if is_apart and all(text in (str(value), spelling(value)) for text, value in pairs):
                return np.unique(values)
    return np.array(sorted(texts), object)


def _labels(names: Any, allows_missing: bool, block: Any, origin: Origin) -> list[np.ndarray]:
    """Return each column's labels. A missing one is left out if `allows_missing`, or refused."""
    found = []
    for position in range(block.shape[1]):
        if (column := cells(block, position)).ndim != 1:
            raise SrffError("y holds vectors, which cannot be classes; give one label a row")
        if (is_missing := missing_in(column)).any() and not allows_missing:
            raise _bad_target(
                "y", names, origin, int(is_missing.argmax()), position, "missing or NaN"
            )
        found.append(np.ma.getdata(column)[~is_missing])
    return found


def _without_missing_words(labels: np.ndarray, given: Given) -> np.ndarray:
    """Leave out blanks, and a file's usual words for a missing value. Warn of other such words."""
    texts = [label for label in labels.tolist() if isinstance(label, str)]
    words = {"", *(USUAL_MISSING if given.table.schema.file else ())}
    if all(text.isupper() for text in texts if text.strip()):
        words -= {"NA"}  # Among codes in capitals, it is North America or Namibia.
    ambiguous = [text for text in texts if is_missing_word(text) and text.strip() not in words]
    if ambiguous and given.na_values is None:
        tell(
            f"the target {quoted(given.label)} holds {listed(ambiguous)}, which counts as a class; "
            f"if it stands for a missing label, give {na_option(given.label, *ambiguous)}"
        )
    return labels[[not (isinstance(x, str) and x.strip() in words) for x in labels.tolist()]]


def _class_codes(
    classes: np.ndarray, allows_unseen: bool, block: Any, origin: Origin
) -> np.ndarray:
    """Return each label's position among the classes, NaN if it is missing, or −1 if unseen."""
    column = cells(block, 0)
    codes = np.where(missing_in(column), np.nan, codes_of(column, classes))
    unseen = np.flatnonzero(codes < 0)
    plain = [folded(name_of(label)) for label in classes.tolist()] if len(unseen) else []
    # Padding and case make no new class, unless training told them apart.
    by_spelling = {text: plain.index(text) for text, count in Counter(plain).items() if count == 1}
    for row in unseen.tolist():
        label = name_of(column[row])
        is_missing = label.strip() in USUAL_MISSING or (allows_unseen and is_missing_word(label))
        codes[row] = np.nan if is_missing else by_spelling.get(folded(label), -1)
        if codes[row] < 0 and not allows_unseen:
            remedy = "a model cannot gain a class, so train it again on all the rows"
            raise origin.bad_row(
                row, f"y is {quoted(label)}, which is none of its classes; {remedy}"
            )
    return codes[:, None]


def _distinct_labels(names: Any, allows_missing: bool, block: Any, origin: Origin) -> np.ndarray:
    return _joined_labels(*_labels(names, allows_missing, block, origin))


def _joined_labels(*groups: np.ndarray) -> np.ndarray:
    """Return the sorted, distinct labels of all groups, and refuse too many."""
    labels = np.concatenate([group for group in groups if group.size] or groups[:1])
    try:
        if labels.dtype.kind == "O":  # Sorting objects is slow, and a set leaves few.
            labels = np.fromiter(set(labels.tolist()), object)
        classes = np.unique(labels)
    except TypeError:
        raise SrffError(
            "y mixes text and numbers, or holds lists; give it one kind of label"
        ) from None
    if len(classes) > _MOST_CLASSES:
        raise SrffError(f"y has over {_MOST_CLASSES:,} different values, too many to be classes")
    return classes


def as_codes(given: Given, classes: np.ndarray) -> Extra:
    """Return the step that reads columns of labels, none of them missing, as positions."""
    codes = partial(_coded, given.table.names, classes)
    return Extra((), codes, width=given.table.width, dtype=np.intp, as_text=True)


def _coded(names: Any, classes: np.ndarray, block: Any, origin: Origin) -> np.ndarray:
    """Return a block's labels as positions among the classes, in shape (rows, columns)."""
    codes = np.column_stack(
        [codes_of(own, classes) for own in _labels(names, False, block, origin)]
    )
    if (codes < 0).any():
        raise SrffError(
            "y has changed since its classes were found; keep it at rest, or persist it"
        )
    return codes


class _Outline(NamedTuple):
    """An `_Outline` summarises a column of targets, for the warnings of `surveyed`.

    Attributes:
        ends: its few smallest and few largest distinct values, sorted.
        total, n_values: the sum and the count of its values.
        last: the value in its last row, which may be a row of totals.
    """

    ends: np.ndarray
    total: float
    n_values: int
    last: float


def _outlines_of(Y: np.ndarray) -> list[_Outline]:
    """Return the outline of each column, in the rows that have a value in every column."""
    found, is_whole = [], np.isfinite(Y).all(axis=1)
    for column in Y.astype(np.float64).T:
        present, last = column[is_whole], column[-1] if len(column) else np.nan
        found.append(_Outline(_ends(present), present.sum(), len(present), last))
    return found


def surveyed(
    target: Given, classes: np.ndarray | None, n_rows: int, Y: Any = None, usual: Any = None
) -> np.ndarray:
    """Warn of missing targets, sentinels and a row of totals; return each target's least value.

    A sample would miss the one row that spoils a solve, so all are read unless `Y` holds them.
    `usual` has some ordinary values for each column, against which a sentinel stands out even if
    there are few rows.
    """
    if Y is None:
        step = partial(_outlines_of_block, as_targets(target, classes).step)
        # Labels are read as text, and numbers are not.
        blocks = target.table.blocks(range(target.table.width * (classes is not None)))
        outlines = reduce_blocks(blocks.apply(step, 1, OBJECTS), _joined)
    else:
        outlines = _outlines_of(Y)
    if not (n_labelled := outlines[0].n_values):
        raise SrffError("no row has a target; give one that has values")
    if n_labelled < n_rows:
        tell(f"{n_rows - n_labelled:,} of {n_rows:,} rows have no target, and are left out")
    names = target.table.names or ()
    for i, outline in enumerate(outlines if classes is None and target.na_values is None else ()):
        name = names[i] if len(names) > i else target.name
        if far := find_sentinels(np.append(outline.ends, [] if usual is None else usual[i])):
            shown = [f"{value:.15g}" for value in far]
            remedy = f"give {na_option(name, *shown)}" if usual is None else "empty those cells"
            tell(
                f"the target holds {' and '.join(shown)}, far from the rest, and the model is "
                f"fitted to that; if it stands for a missing value, {remedy}"
            )
        is_far = abs(outline.last) > _TOTAL_FACTOR * abs(
            outline.ends[outline.ends != outline.last]
        ).max(initial=0)
        if is_far and is_total(outline.last, outline.total - outline.last, outline.n_values - 1):
            tell(
                "the last row's target is the sum of the others, and the model is fitted to it; "
                "if that is a row of totals, remove it"
            )
    return np.array([outline.ends[0] for outline in outlines])


def _ends(values: np.ndarray) -> np.ndarray:
    """Return the few smallest and the few largest distinct values."""
    distinct = np.unique(values)
    return np.union1d(distinct[:_KEPT_AT_AN_END], distinct[-_KEPT_AT_AN_END:])


def _outlines_of_block(read: Step, block: Any, origin: Origin) -> list[_Outline]:
    return _outlines_of(read(block, origin))


def _joined(*parts: list[_Outline]) -> list[_Outline]:
    """Return the outlines of parts that are given in the order of their rows."""
    return [
        _Outline(
            _ends(np.concatenate([one.ends for one in own])),
            sum(one.total for one in own),
            sum(one.n_values for one in own),
            next((one.last for one in reversed(own) if one.n_values), np.nan),
        )
        for own in zip(*parts, strict=True)
    ]
