"""Targets and weights as checked numbers, or as positions among the classes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srff_dask.dataset.rows import Extra
from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.io.blocks import Origin, first_not_finite, is_sparse
from srff_dask.io.cells import (
    DATE,
    NUMBER,
    OTHER,
    TEXT,
    UNKNOWN,
    VECTOR,
    Kind,
    as_wanted_numbers,
    cells,
    gaps_in,
    is_number,
)
from srff_dask.io.columns import name_of, quoted
from srff_dask.io.source import OBJECTS, Source, Step
from srff_dask.preprocessing.column import Place
from srff_dask.preprocessing.encoding import Encoding, fitted_to
from srff_dask.preprocessing.kinds.numbers import Numbers, find_sentinels
from srff_dask.preprocessing.spellings import amount, codes_of, folded, spellings

# Beyond this many, the labels are a measurement or an id, and their list would fill the memory.
_MOST_CLASSES = 100_000
_MARK_OF_AN_AMOUNT = re.compile(r"[$€£¥₹%]|\d,\d{3}")
_GAP_LABELS = "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N"

# So many distinct values at either end reach past any sentinels.
_KEPT_AT_AN_END = 32
_FEWEST_SUMMED = 10


@dataclass(frozen=True, eq=False)
class Given:
    """y or the weights. `positions` are its columns in X, if it names them."""

    name: str
    table: Source
    positions: list[int] | None
    is_flat: bool


def as_values(given: Given, allows_gaps: bool = False) -> Extra:
    table = replace(given.table, kinds=as_wanted_numbers(given.table.kinds))
    for kind in table.kinds:
        if kind.what not in (NUMBER, VECTOR, UNKNOWN):
            remedy = "convert it" if given.name != "y" else "convert it, or treat it as classes"
            raise SrffError(f"{given.name} holds {kind.what}, not numbers; {remedy}")
    encoding = fitted_to(None, table.schema, table.kinds)
    dtype = np.promote_types(encoding.dtype_for(table.kinds), np.float32)
    step: Step = partial(_finite, given.name, encoding, dtype, allows_gaps)
    return Extra((), step, encoding.dim, dtype)


def _finite(
    name: str, encoding: Encoding, dtype: np.dtype, allows_gaps: bool, block: Any, origin: Origin
) -> Any:
    values = encoding.encode(block, dtype, origin, keep_missing=True)
    values = values.toarray() if is_sparse(values) else values
    if bad := first_not_finite(np.where(np.isnan(values), 0, values) if allows_gaps else values):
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


def as_targets(given: Given, classes: np.ndarray | None) -> Extra:
    """As numbers or positions among the classes, with NaN for a row that has no target."""
    if classes is not None:
        is_text = classes.dtype.kind in "OU"
        return Extra((), partial(_coded_with_gaps, classes), 1, np.float64, is_text)
    kinds = given.table.kinds
    may_be_text = given.table.schema.file or any(kind.what == TEXT for kind in kinds)
    if not may_be_text or any(kind.what in (DATE, OTHER, VECTOR) for kind in kinds):
        return as_values(given, allows_gaps=True)
    labels = [quoted(name) for name in given.table.names or ["y"] * len(kinds)]
    return Extra((), partial(_amounts, labels), len(kinds), np.float64)


def _amounts(labels: list[str], block: Any, origin: Origin) -> np.ndarray:
    places = enumerate(Place(label, origin) for label in labels)
    return np.hstack([Numbers(0, 0, 0).read(cells(block, i), place) for i, place in places])


def are_amounts(values: np.ndarray, kind: Kind) -> bool:
    """Whether text is many numbers, with fractions or marks, which nobody means for classes."""
    if kind.what != TEXT or kind.is_category:
        return False
    texts = [text for text in spellings(values)[0] if text]
    found = np.array(list(map(amount, texts)), float)
    is_fraction = np.nan_to_num(found, posinf=0, neginf=0) % 1 != 0
    is_marked = is_fraction.any() or any(map(_MARK_OF_AN_AMOUNT.search, texts))
    return len(found) > 30 and np.isnan(found).mean() < 0.1 and is_marked


def classes_of(given: Given, allows_gaps: bool = False) -> np.ndarray:
    step = partial(_present_labels if allows_gaps else _distinct_labels, given.table.names)
    classes = reduce_blocks(given.table.blocks().apply(step, 1, OBJECTS), _joined_labels)
    if allows_gaps and classes.dtype.kind in "OU":
        classes = classes[~_are_gap_words(classes, given.table.schema.file != "")]
    # A category column gives objects even where its values are numbers.
    if classes.dtype.kind == "O" and all(map(is_number, classes)):
        classes = np.array(classes.tolist())
    # A CSV gives floats for truth values and whole numbers too.
    if given.table.schema.file and classes.dtype.kind == "f":
        if all(kind.dtype == bool for kind in given.table.kinds):
            return classes.astype(bool)
        if (classes == np.clip(classes.round(), -(2.0**53), 2.0**53)).all():
            return classes.astype(np.int64)
    return classes


def _labels(names: Any, block: Any, origin: Origin) -> list[np.ndarray]:
    columns = [cells(block, position) for position in range(block.shape[1])]
    for position, column in enumerate(columns):
        if column.ndim != 1:
            raise SrffError("y holds vectors, which cannot be classes; give one label a row")
        if (gaps := gaps_in(column)).any():
            raise _bad_target("y", names, origin, int(gaps.argmax()), position, "missing or NaN")
    return list(map(np.ma.getdata, columns))


def _present_labels(names: Any, block: Any, origin: Origin) -> np.ndarray:
    if (column := cells(block, 0)).ndim != 1:
        raise SrffError("y holds vectors, which cannot be classes; give one label a row")
    return _joined_labels(np.ma.getdata(column)[~gaps_in(column)])


def _are_gap_words(labels: np.ndarray, is_from_file: bool) -> np.ndarray:
    """Blanks, and in a file the words for a gap. Among codes in capitals, NA is a label."""
    texts = [label for label in labels.tolist() if isinstance(label, str)]
    are_codes = all(text.isupper() for text in texts if text.strip())
    words = {"", *(_GAP_LABELS if is_from_file else ())} - ({"NA"} if are_codes else set())
    return np.array([isinstance(x, str) and x.strip() in words for x in labels.tolist()], bool)


def _coded_with_gaps(classes: np.ndarray, block: Any, origin: Origin) -> np.ndarray:
    column = cells(block, 0)
    codes = codes_of(column, classes)
    strangers = np.flatnonzero((codes < 0) & ~gaps_in(column))
    plain = [folded(name_of(label)) for label in classes.tolist()] if len(strangers) else []
    # Padding and case make no new class, unless training told them apart.
    by_spelling = {text: plain.index(text) for text, count in Counter(plain).items() if count == 1}
    for row in strangers.tolist():
        if (label := name_of(column[row])).strip() in ("", *_GAP_LABELS):
            continue
        codes[row] = by_spelling.get(folded(label), -1)
        if codes[row] < 0:
            remedy = "a model cannot gain a class, so train it again on all the rows"
            raise origin.bad_row(
                row, f"y is {quoted(label)}, which is none of its classes; {remedy}"
            )
    return np.where(codes < 0, np.nan, codes)[:, None]


def _distinct_labels(names: Any, block: Any, origin: Origin) -> np.ndarray:
    return _joined_labels(*_labels(names, block, origin))


def _joined_labels(*groups: np.ndarray) -> np.ndarray:
    labels = np.concatenate([group for group in groups if group.size] or groups[:1])
    try:
        if labels.dtype.kind == "O":  # sorting objects is slow, and a set leaves few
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
    return Extra((), partial(_coded, given.table.names, classes), given.table.width, np.intp)


def _coded(names: Any, classes: np.ndarray, block: Any, origin: Origin) -> np.ndarray:
    codes = np.column_stack([codes_of(column, classes) for column in _labels(names, block, origin)])
    if (codes < 0).any():
        raise SrffError(
            "y has changed since its classes were found; keep it at rest, or persist it"
        )
    return codes


class Outline(NamedTuple):
    """Of one column's finite values. `last` is its last row's, and NaN if it has no rows."""

    ends: np.ndarray
    total: float
    n_values: int
    last: float

    @property
    def ends_in_total(self) -> bool:
        size, others = abs(self.last), self.ends[self.ends != self.last]
        is_far = self.n_values > _FEWEST_SUMMED and size > 3 * abs(others).max(initial=0)
        return bool(is_far and abs(self.total - 2 * self.last) <= 1e-3 * size)


def outlines_of(Y: np.ndarray) -> list[Outline]:
    found = []
    for column in Y.astype(np.float64).T:
        present, last = column[np.isfinite(column)], column[-1] if len(column) else np.nan
        found.append(Outline(_ends(present), present.sum(), len(present), last))
    return found


def outlines_of_all(target: Given) -> list[Outline]:
    """In one pass. A sample would miss the single row that can spoil a solve."""
    step = partial(_outlined, as_targets(target, None).step)
    return reduce_blocks(target.table.blocks().apply(step, 1, OBJECTS), _joined)


def stand_ins(outlines: Sequence[Outline], usual: Any = None) -> tuple[float, ...]:
    """`usual` has a row of ordinary values for each column, beside which a few rows are judged."""
    found: list[float] = []
    for i, outline in enumerate(outlines):
        ends = outline.ends
        sentinels = find_sentinels(ends if usual is None else np.append(ends, usual[i]))
        for value in sentinels:
            tell(
                f"the target holds {value:.15g}, far from the rest: it counts as none; "
                "if it is a real value, rescale the target"
            )
        if outline.ends_in_total:
            tell("the last row's target is the sum of the others: that row of totals is left out")
            found.append(float(outline.last))
        found += sentinels
    return tuple(found)


def _ends(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return np.union1d(distinct[:_KEPT_AT_AN_END], distinct[-_KEPT_AT_AN_END:])


def _outlined(read: Step, block: Any, origin: Origin) -> list[Outline]:
    return outlines_of(read(block, origin))


def _joined(*parts: list[Outline]) -> list[Outline]:
    """The parts are in the order of their rows."""
    return [
        Outline(
            _ends(np.concatenate([one.ends for one in own])),
            sum(one.total for one in own),
            sum(one.n_values for one in own),
            next((one.last for one in reversed(own) if one.n_values), np.nan),
        )
        for own in zip(*parts, strict=True)
    ]
