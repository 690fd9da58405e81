"""This module fits an encoding to a source.

With `prepare`, each column's kind and scale come from a sample. Without it, the categories and the
means that `categorical=` and `missing=` ask for come from one pass over all rows.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.dataset.sample import Sample, chosen_rows, sample_cells
from srff_dask.errors import SrffError, one_of, tell, truth_value
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.io.blocks import Origin, as_block, check_width, is_sparse, unmasked
from srff_dask.io.cells import (
    NUMBER,
    TEXT,
    VECTOR,
    Columns,
    cells,
    is_total,
    joined_cells,
    missing_in,
    typed_cells,
)
from srff_dask.io.columns import listed, numeral, quoted, unreadable
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.column import Column, Place, Sampled
from srff_dask.preprocessing.encoding import Encoding, labels_in, prepared_encoding
from srff_dask.preprocessing.kinds import fit_column
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.kinds.unprepared import OneHot, unprepared_columns
from srff_dask.preprocessing.spellings import folded, in_order, spellings
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated, type_option, without_values

FILLS = ("mean",)
# Each category is a column, and the kernel learns little from one that few rows share.
MOST_CATEGORIES = 1000
# A column is an id if its distinct values number at least this share of its rows.
_ID_SHARE = 0.8
# An id also needs this many distinct values.
_FEWEST_ID_VALUES = 20
# A column is reported as numbers with stray words if it has more than this many values a word.
_VALUES_PER_STRAY = 20

# The columns are fitted on this many rows.
_SAMPLE_ROWS = 16384
# To bound the memory, a wide table gets only this many cells, down to `_FEWEST_SAMPLE_ROWS` rows.
_SAMPLE_CELLS = 2**22
_FEWEST_SAMPLE_ROWS = 1024
# A wider table of numbers is not prepared. It is pixels or embeddings, whose columns share a unit.
_MOST_COLUMNS = 4096
# A column that is constant in the sample is read whole, if the input has at most this many rows.
_MOST_ROWS_CHECKED = 2**25
# Up to this many of the cells that differ from the constant then join the sample.
_MOST_OTHER_CELLS = 64
# Each pair is a reason for leaving out a column, and the type that a user can state to keep it.
_TYPES_BY_REASON = ("an id", "category"), ("free text", "text")


def encoded_rows(
    X: Any,
    missing: str | None = None,
    categorical: Any = None,
    prepare: bool = False,
    stated: Stated = NOTHING_STATED,
) -> Rows:
    """Return the rows of X as numbers, through an encoding that is fitted with these options."""
    return rows_and_sample(X, missing, categorical, prepare, stated)[0]


def rows_and_sample(
    X: Any, missing: str | None, categorical: Any, prepare: bool, stated: Stated
) -> tuple[Rows, Sample | None]:
    """Return `encoded_rows`, and the sample that preparing a large table has read, encoded too.

    It is what `draw_sample` would read again for seed 0 and that size. It is None if no sample was
    read, or if the sample was the whole table.
    """
    table = as_table(
        X, raw=truth_value("prepare", prepare), as_text=stated.texts, na_values=stated.na_values
    )
    is_plain = missing is None and categorical is None and not stated.settings
    if not prepare and is_plain:
        refuse_unreadable(table, [])
        return as_rows(X if isinstance(X, Rows) else table), None
    encoding, sampled = fit_encoding(table, missing, categorical, prepare, stated)
    rows = as_rows(table, encoding=encoding)
    if not sampled or len(sampled[0]) == rows.n_rows:
        return rows, None
    numbers, runs = chosen_rows(rows.n_rows, len(sampled[0]), 0, scattered=False)
    block = Columns([sampled[i] for i in encoding.used], decimal=table.options.decimal)
    origin = Origin(None, locate=lambda i: f"row {numbers[i]}")
    return rows, Sample(
        as_block(rows.encoding.encode(block, rows.array.dtype, origin)), numbers, runs
    )


def stated_types(table: Source, categorical: Any, stated: Stated) -> dict[int, str]:
    """Return the type of each column that `types` or a list in `categorical` names, by position."""
    types = stated.types_in(table.schema)
    if categorical is None or _is_auto(categorical):
        return types
    is_several = isinstance(categorical, Iterable) and not isinstance(categorical, str)
    labels = list(categorical) if is_several else [categorical]
    if any(isinstance(label, bool | np.bool_) for label in labels):
        raise SrffError(f"categorical must be 'auto' or a list of columns; got {categorical!r}")
    for label in labels:
        position = table.find(label, "categorical")
        if (other := types.setdefault(position, "category")) != "category":
            raise SrffError(
                f"column {quoted(str(label))} is named in categorical, and is stated as {other!r}; "
                "leave out one of the two"
            )
    return types


def chosen_categories(
    table: Source, categorical: Any, stated: Stated = NOTHING_STATED
) -> list[int]:
    """Return the positions of the columns that a sample must hold as they are spelt."""
    types = stated_types(table, categorical, stated)
    return sorted(position for position, own in types.items() if own != "number")


def _is_auto(categorical: Any) -> bool:
    return isinstance(categorical, str) and categorical == "auto"


# Without prepare


def learn_encoding(
    *inputs: Any,
    missing: str | None = None,
    categorical: Any = None,
    stated: Stated = NOTHING_STATED,
) -> Encoding:
    """Return one unprepared encoding for all inputs, with columns matched to the first's."""
    if missing is not None:
        one_of("missing", missing, FILLS)
    first, *others = map(as_table, inputs)
    first.warn_of_features()
    schema, plain = first.schema, Encoding.plain(first.schema)
    tables = [table.settled() for table in (first, *(matched_to(t, plain) for t in others))]
    one_hot, na_values = (
        _one_hot_positions(tables, categorical, stated),
        stated.na_values_in(schema),
    )
    for table in tables:
        refuse_unreadable(table, one_hot, names_missing=missing is None)
    if any(na_values.values()) and first.blocks().is_sparse:
        raise SrffError("na_values cannot be given for a sparse input; put NaN in their places")
    kinds = enumerate(tables[0].kinds)
    vectors = {i: kind.width for i, kind in kinds if kind.what == VECTOR and i not in one_hot}
    numbers_only = replace(
        plain, offered=unprepared_columns(schema.width, {}, vectors), na_values=na_values
    )
    if missing is None and not one_hot:
        return numbers_only
    for_messages = numbers_only.for_messages(schema)
    step = partial(_tally, for_messages, one_hot, missing is not None)
    blocks = (table.blocks(one_hot, to_encode=one_hot) for table in tables)
    tallies = [reduce_blocks(own.apply(step, 1, OBJECTS), _merged) for own in blocks]
    total, n_rows = reduce(_merged, tallies), max(tally.n_rows for tally in tallies)
    categories = {i: _categories(total.found[i], n_rows, for_messages.label(i)) for i in one_hot}
    encoding = replace(numbers_only, offered=unprepared_columns(schema.width, categories, vectors))
    return _with_means(encoding, total, for_messages) if missing else encoding


def _one_hot_positions(tables: list[Source], categorical: Any, stated: Stated) -> list[int]:
    """Return the columns that are to be one-hot. A type that needs `prepare` is refused."""
    types = stated_types(tables[0], categorical, stated)
    if _is_auto(categorical):
        texts = (i for table in tables for i, kind in enumerate(table.kinds) if kind.what == TEXT)
        types = dict.fromkeys(texts, "text") | types
        types = {i: "category" if own == "text" else own for i, own in types.items()}
    for position, own in types.items():
        if own not in ("number", "category"):
            label = quoted(labels_in(tables[0].schema)[position])
            raise SrffError(
                f"column {label} is stated as {own!r}, which only a prepared rule can use; "
                "give prepare=True (--prepare), or drop the column"
            )
    return sorted(position for position, own in types.items() if own == "category")


def refuse_unreadable(table: Source, categorical: list[int], names_missing: bool = True) -> None:
    """Raise one error for all columns that hold no numbers and are not among the categorical.

    With `names_missing`, the error also names the columns with missing values. The sample that
    shows those is read only if there is an error to raise.
    """
    incomplete: list[int] = []
    if names_missing and unreadable(table.kinds, categorical):
        numeric = [i for i, kind in enumerate(table.kinds) if kind.what == NUMBER]
        with suppress(SrffError):
            found = sample_cells(table.taking(numeric), _SAMPLE_ROWS, 0)[0] if numeric else []
            incomplete = [
                i for i, sampled in zip(numeric, found, strict=True) if missing_in(sampled).any()
            ]
    table.schema.check_readable(table.kinds, categorical, incomplete)


def matched_to(table: Source, first: Encoding) -> Source:
    """Return the table with its columns in the order of the first input's, which it must share."""
    positions = table.schema.match(first.schema, "the first input has")
    if positions is not None and len(positions) < table.width:
        extra = table.without(positions).names or ()
        raise SrffError(
            f"{table.schema.source} has {listed(extra) or 'columns'}, which the first input "
            "lacks; give both the same columns"
        )
    if positions is None and table.width != first.n_inputs:
        raise SrffError(
            f"the inputs have {first.n_inputs} and {table.width} columns; give both the same"
        )
    return table.taking(positions)


@dataclass(frozen=True, eq=False)
class _Tally:
    """A `_Tally` holds what `categorical=` and `missing=` need to know of some rows.

    Attributes:
        found: the spellings in each categorical column by its position, with None for missing.
        n_missing: for each other encoded number, how many rows lack it.
        high, low: the sum of each of those numbers is `high + low`, which holds twice the digits of
            a float. So a mean does not depend on how the rows were cut into blocks.
    """

    n_rows: int
    found: dict[int, set[str | None]]
    n_missing: Any = 0
    high: Any = 0.0
    low: Any = 0.0


def _tally(
    encoding: Encoding, one_hot: list[int], with_sums: bool, block: Any, origin: Origin
) -> _Tally:
    """Return the spellings in a block's `one_hot` columns, and the others' sums if asked."""
    check_width(block.shape[1], encoding.n_inputs)
    columns = {i: without_values(cells(block, i), encoding.na_values.get(i, ())) for i in one_hot}
    found = {i: _capped(set(spellings(own)[0])) for i, own in columns.items()}
    if not with_sums:
        return _Tally(block.shape[0], found)
    # A one-hot column of no categories gives no numbers.
    summed = (
        encoding.with_columns(dict.fromkeys(one_hot, OneHot(fills=(0,)))) if one_hot else encoding
    )
    values = summed.encode(block, np.dtype(np.float64), origin, keep_missing=True)
    return _Tally(block.shape[0], found, *_sums(values))


def _capped(found: set[str | None]) -> set[str | None]:
    """Return the spellings, or enough of them to know that they are too many."""
    # The 2 allows for None, and for one category beyond the limit.
    return found if len(found) <= MOST_CATEGORIES + 2 else set(list(found)[: MOST_CATEGORIES + 2])


def _sums(block: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's count of non-finite values, and the sum of the others in two parts.

    Adding and subtracting `pivot`, a power of two above any partial sum, rounds the values so
    coarsely that their sum is exact in any order. The second part sums what the rounding removed.
    """
    n_rows, width = block.shape
    values = block.data if is_sparse(block) else block
    is_missing = ~np.isfinite(values)
    values = np.where(is_missing, 0.0, values)
    if is_sparse(block):
        largest = np.zeros(width)
        np.maximum.at(largest, block.indices, abs(values))
        largest = largest[block.indices]
        total = partial(np.bincount, block.indices, minlength=width)
    else:
        largest, total = abs(values).max(axis=0, initial=0), partial(np.sum, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        pivot = np.ldexp(1.0, np.frexp(largest)[1] + math.frexp(n_rows + 2)[1])
        high = (values + pivot) - pivot
        return total(is_missing), total(high), total(values - high)


def _merged(a: _Tally, b: _Tally) -> _Tally:
    """Return the tally of two sets of rows, with the rounding error of their sum kept in `low`."""
    found = {i: _capped(a.found[i] | b.found[i]) for i in a.found}
    with np.errstate(over="ignore", invalid="ignore"):
        # This is Knuth's two-sum: `lost` is exactly what rounding took from `high`.
        high = a.high + b.high
        of_b = high - a.high
        lost = (a.high - (high - of_b)) + (b.high - of_b)
    return _Tally(a.n_rows + b.n_rows, found, a.n_missing + b.n_missing, high, a.low + b.low + lost)


def _categories(found: set[str | None], n_rows: int, label: str) -> tuple[str, ...]:
    """Return a column's categories in order, or refuse it if it has none or too many."""
    texts = {text for text in found if text is not None}
    if not texts:
        raise SrffError(f"column {label} has no value in any row; leave it out (--drop)")
    is_id = len(texts) >= max(_FEWEST_ID_VALUES, _ID_SHARE * n_rows)
    if is_id or len(texts) > MOST_CATEGORIES:
        words = sorted(text for text in texts if numeral(text) is None)
        if 0 < len(words) < len(texts) / _VALUES_PER_STRAY:
            raise SrffError(
                f"column {label} holds numbers, but also {listed(words)}, and as text it has too "
                "many categories; if they are missing values, give prepare=True (--prepare)"
            )
        count = f"over {MOST_CATEGORIES:,}" if len(texts) > MOST_CATEGORIES else len(texts)
        raise SrffError(
            f"column {label} has too many categories: {count} different values in {n_rows:,} rows, "
            "like an id; leave it out (--drop), or group its values first, or fit the rule with "
            "prepare=True (--prepare), which takes any number"
        )
    categories = in_order(texts)
    _warn_of_near_duplicates(categories, label)
    return categories


def _warn_of_near_duplicates(categories: tuple[str, ...], label: str) -> None:
    """Warn of two categories that differ only in case, padding or the form of a number."""
    by_folded: dict[str, str] = {}
    for category in categories:
        if (earlier := by_folded.setdefault(folded(category.strip(". ")), category)) != category:
            return tell(
                f"column {label} has both {listed([earlier, category])}, which count as different "
                "categories; if they are one, spell them alike"
            )


def _with_means(encoding: Encoding, tally: _Tally, shown: Encoding) -> Encoding:
    """Return the encoding that imputes the tally's means, and zeros for a missing category.

    `shown` is the encoding whose column names the messages use.
    """
    is_number, origins = ~encoding.indicators, encoding.origins
    fills, n_missing = np.zeros(encoding.dim), np.zeros(encoding.dim)
    n_missing[is_number] = tally.n_missing
    if (empty := origins[n_missing == tally.n_rows]).size:
        label = shown.label(int(empty[0]))
        raise SrffError(
            f"column {label} has no value in any row, so no mean; leave it out (--drop)"
        )
    fills[is_number] = (tally.high + tally.low) / (tally.n_rows - tally.n_missing)
    if not np.isfinite(fills).all():
        raise SrffError("the input's values are too large to sum; rescale the data")
    incomplete = {
        *origins[n_missing > 0].tolist(),
        *(i for i in tally.found if None in tally.found[i]),
    }
    filled = tuple(shown.columns[i] if shown.columns else i for i in sorted(incomplete))
    offered = unprepared_columns(encoding.n_inputs, encoding.categories, encoding.vectors, fills)
    return replace(encoding, offered=offered, filled=filled)


# With prepare


def fit_encoding(
    table: Source, missing: str | None, categorical: Any, prepare: bool, stated: Stated
) -> tuple[Encoding, list[np.ndarray]]:
    """Return the encoding for these options, and each column's cells if a sample was drawn."""
    if not (prepare and is_preparable(table)):
        missing = missing or ("mean" if prepare else None)
        return learn_encoding(table, missing=missing, categorical=categorical, stated=stated), []
    table = table.settled()
    size = sum(kind.width for kind in table.kinds)
    size = max(_FEWEST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CELLS // size))
    texts = chosen_categories(table, categorical, stated)
    # The seed is fixed, so that rules of several seeds read a table alike.
    sampled, n_rows = sample_cells(table, size, seed=0, as_text=texts)
    cells = list(sampled)
    constants: dict[int, Any] = {}
    if len(cells[0]) == n_rows:
        _tell_of_totals(cells)
    elif n_rows <= _MOST_ROWS_CHECKED:
        # A column that is constant in the sample would have no effect, so look for other values.
        values = {i: _only_value(own) for i, own in enumerate(cells) if i not in texts}
        constants = {i: value for i, value in values.items() if value is not None}
    if constants:
        step = partial(_differing_cells, list(constants.values()))
        blocks = table.taking(list(constants)).blocks().apply(step, 1, OBJECTS)
        for i, others in zip(constants, reduce_blocks(blocks, _first_cells), strict=True):
            cells[i] = joined_cells([cells[i], *others])
    rows, runs = chosen_rows(n_rows, size, 0, scattered=False)
    encoding = fit_columns(
        table,
        cells,
        n_rows,
        missing,
        categorical,
        origin=Origin(None, locate=lambda i: f"row {rows[i]}" if i < len(rows) else "in some row"),
        stated=stated,
        checked=constants,
        fit=lambda sample: fit_column(sample).for_kernel(sample.cells, runs),
    )
    return encoding, sampled


def _only_value(cells: np.ndarray) -> Any:
    """Return the value of typed numbers or times that are all equal; None for any other cells."""
    if cells.ndim > 1 or cells.dtype.kind not in "biufMm":
        return None
    present = np.ma.getdata(cells)[~missing_in(cells)]
    return present[0] if len(present) and (present == present[0]).all() else None


def _differing_cells(usual: list[Any], block: Any, _: Origin) -> list[list[np.ndarray]]:
    """Return for each column a list with its first cells that are not the usual value, if any."""
    found = []
    for position, value in enumerate(usual):
        own = typed_cells(block, position)
        own = own[~missing_in(own)]
        own = own[np.ma.getdata(own) != value][:_MOST_OTHER_CELLS] if len(own) else own
        found.append([own] if len(own) else [])
    return found


def _first_cells(upper: list[list[np.ndarray]], lower: list[list[np.ndarray]]) -> list[Any]:
    """Merge the `_differing_cells` of two consecutive ranges of rows, keeping the first few."""
    both = (first + second for first, second in zip(upper, lower, strict=True))
    return [own and [joined_cells(own)[:_MOST_OTHER_CELLS]] for own in both]


def _tell_of_totals(cells: Sequence[np.ndarray]) -> None:
    """Warn if the last row is the sum of the others in at least half the columns of numbers.

    `cells` must hold all rows of each column.
    """
    if not (numbers := [unmasked(c) for c in cells if c.ndim == 1 and c.dtype.kind in "iuf"]):
        return
    values = np.nan_to_num(np.array(numbers, np.float64), posinf=0, neginf=0)
    above, last = values[:, :-1], values[:, -1]
    if np.mean(is_total(last, above.sum(axis=1), np.count_nonzero(above, axis=1))) >= 0.5:
        tell("the last row looks like a row of totals; it is read as a sample unless you remove it")


def is_preparable(table: Source) -> bool:
    """Return false for sparse or very wide numbers, which are only imputed and not centred."""
    if any(kind.what != NUMBER for kind in table.kinds[: _MOST_COLUMNS + 1]):
        return True
    return table.width <= _MOST_COLUMNS and not table.blocks().is_sparse


def fit_columns(
    table: Source,
    cells: Sequence[np.ndarray],
    n_rows: int,
    missing: str | None = None,
    categorical: Any = None,
    left_out: Mapping[int, str] | None = None,
    origin: Origin | None = None,
    *,
    stated: Stated = NOTHING_STATED,
    checked: Container[int] = (),
    fit: Callable[[Sampled], Column] = fit_column,
) -> Encoding:
    """Return the prepared columns, fitted to some cells of each, out of `n_rows`.

    Args:
        left_out: the reason for leaving out a column whatever it holds, by its position.
        checked: the columns whose cells show whether they are constant in all rows.
        fit: chooses and fits the kind of one column.
    """
    if missing is not None:
        one_of("missing", missing, FILLS)
    schema, columns = table.schema, []
    types, na_values = stated_types(table, categorical, stated), stated.na_values_in(schema)
    for i, name in enumerate(labels_in(schema)):
        own = na_values.get(i, ())
        sample = Sampled(
            name,
            Place(quoted(name) if schema.names else name, origin, name, na_values=own),
            without_values(cells[i], own),
            table.kinds[i],
            n_rows,
            stated_type=types.get(i),
            fills_with_mean=missing == "mean",
            has_na_values=i in na_values and stated.has_own_na_values(),
            shares_na_values=i in na_values,
            decimal=table.options.decimal,
            timezone=stated.timezone,
        )
        columns.append(LeftOut(left_out[i]) if left_out and i in left_out else fit(sample))
    encoding = prepared_encoding(schema, columns, na_values)
    _tell_of_left_out(encoding, left_out or ())
    if len(cells[0]) < n_rows:
        _tell_of_constants(encoding, checked, len(cells[0]))
    table.taking(encoding.used).warn_of_features()
    return encoding


def _tell_of_left_out(encoding: Encoding, known: Container[int]) -> None:
    """Warn of the columns that are left out and why, except those at the positions `known`."""
    by_reason = defaultdict(list)
    for position, (name, _, reason) in enumerate(encoding.table()):
        if not encoding.offered[position].is_used and position not in known:
            by_reason[reason].append(name)
    if by_reason:
        groups = ", ".join(f"{listed(names)} ({reason})" for reason, names in by_reason.items())
        hints = (
            type_option(by_reason[why][0], own) for why, own in _TYPES_BY_REASON if why in by_reason
        )
        tell(
            f"left out {groups}"
            + "".join(f"; to use one all the same, give {hint}" for hint in hints)
        )


def _tell_of_constants(encoding: Encoding, checked: Container[int], n_sampled: int) -> None:
    """Warn of columns that were constant in the sample and not checked in all rows."""
    pairs = enumerate(zip(encoding.labels or (), encoding.offered, strict=True))
    if names := [name for i, (name, column) in pairs if column.is_constant and i not in checked]:
        tell(
            f"{listed(names)} had one value in the {n_sampled:,} rows sampled, so no other value "
            f"has any effect; if other rows differ, give {type_option(names[0], 'category')}"
        )
