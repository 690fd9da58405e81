"""Fitting an encoding to a source: the kind of each column, its categories and its mean."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.dataset.sample import chosen_rows, sample_cells, sampled_at
from srff_dask.dataset.targets import outlines_of
from srff_dask.errors import SrffError, one_of, tell, truth_value
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.io.blocks import Origin, check_width, is_sparse, unmasked
from srff_dask.io.cells import NUMBER, TEXT, VECTOR, cells, cut_columns, gaps_in
from srff_dask.io.columns import listed, numeral, quoted, unreadable
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.column import Place, Sampled
from srff_dask.preprocessing.encoding import Encoding, labels_in, prepared_encoding
from srff_dask.preprocessing.kinds import fit_column
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.kinds.unprepared import unprepared_columns
from srff_dask.preprocessing.spellings import folded, in_order, spellings

FILLS = ("mean",)
# Each category is a column, and the kernel learns little from one that few rows share.
MOST_CATEGORIES = 1000
# A column whose values differ in this share of its rows, and in this many, is an id.
_ID_SHARE = 0.8
_FEWEST_ID_VALUES = 20
_ROWS_FOR_GAPS = 16384
_FLOAT64 = np.dtype(np.float64)

_SAMPLE_ROWS = 16384
_SAMPLE_CELLS = 2**22
_FEWEST_SAMPLE_ROWS = 1024
# Wider numbers are pixels or embeddings, whose columns share their units.
_MOST_COLUMNS = 4096


def learn_encoding(*inputs: Any, missing: str | None = None, categorical: Any = None) -> Encoding:
    """One encoding for the rows of all the inputs, whose columns are matched to the first's."""
    if missing is not None:
        one_of("missing", missing, FILLS)
    first, *others = map(as_table, inputs)
    first.warn_of_features()
    header = first.schema
    bare = Encoding.plain(header)
    tables = [table.settled() for table in (first, *(matched_to(t, bare) for t in others))]
    chosen = categorical_positions(tables, categorical)
    for table in tables:
        refuse_unreadable(table, chosen, names_gaps=missing is None)
    kinds = enumerate(tables[0].kinds)
    vectors = {i: kind.width for i, kind in kinds if kind.what == VECTOR and i not in chosen}
    bare = replace(bare, offered=unprepared_columns(header.width, {}, vectors))
    if missing is None and not chosen:
        return bare
    shown = bare.for_messages(header)
    step = partial(_tally, bare, chosen, _numeric_part(shown, chosen) if missing else None)
    tallies = [reduce_blocks(t.blocks(chosen).apply(step, 1, OBJECTS), _merged) for t in tables]
    total = tallies[0]
    for tally in tallies[1:]:
        total = _merged(total, tally)
    n_rows = max(tally.n_rows for tally in tallies)
    categories = {i: _categories(total.found[i], n_rows, shown.label(i)) for i in chosen}
    encoding = replace(bare, offered=unprepared_columns(header.width, categories, vectors))
    return _with_fills(encoding, total, shown) if missing else encoding


def refuse_unreadable(table: Source, categorical: list[int], names_gaps: bool = True) -> None:
    """One error for all columns at fault. Only then is a sample read, to name those with gaps."""
    with_gaps: list[int] = []
    if names_gaps and unreadable(table.kinds, categorical):
        numeric = [i for i, kind in enumerate(table.kinds) if kind.what == NUMBER]
        with suppress(SrffError):
            found = sample_cells(table.taking(numeric), _ROWS_FOR_GAPS, 0)[0] if numeric else []
            with_gaps = [i for i, seen in zip(numeric, found, strict=True) if gaps_in(seen).any()]
    table.schema.check_readable(table.kinds, categorical, with_gaps)


def matched_to(table: Source, first: Encoding) -> Source:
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


def categorical_positions(tables: list[Source], categorical: Any) -> list[int]:
    if categorical is None:
        return []
    if isinstance(categorical, str) and categorical == "auto":
        return sorted({i for t in tables for i, kind in enumerate(t.kinds) if kind.what == TEXT})
    is_several = isinstance(categorical, Iterable) and not isinstance(categorical, str)
    labels = list(categorical) if is_several else [categorical]
    if any(isinstance(label, bool | np.bool_) for label in labels):
        raise SrffError(f"categorical must be 'auto' or a list of columns; got {categorical!r}")
    return sorted({tables[0].find(label, "categorical") for label in labels})


@dataclass(frozen=True, eq=False)
class _Tally:
    """The spellings in each categorical column, None for a gap; and the sums of the others.

    A sum is `high + low`, which holds twice the digits of a float. So a mean does not depend on
    how the rows were cut into blocks.
    """

    n_rows: int
    found: dict[int, set[str | None]]
    gaps: Any = 0
    high: Any = 0.0
    low: Any = 0.0


def _numeric_part(bare: Encoding, chosen: list[int]) -> tuple[list[int] | None, Encoding]:
    if not chosen:
        return None, bare
    others = sorted(set(range(bare.n_inputs)).difference(chosen))
    names = tuple(bare.columns[i] if bare.columns else str(i) for i in others)
    vectors = {new: bare.vectors[old] for new, old in enumerate(others) if old in bare.vectors}
    return others, Encoding(
        len(others), names, offered=unprepared_columns(len(others), {}, vectors)
    )


def _tally(bare: Encoding, chosen: list[int], numeric: Any, block: Any, origin: Origin) -> _Tally:
    check_width(block.shape[1], bare.n_inputs)
    found = {i: _capped(set(spellings(cells(block, i))[0])) for i in chosen}
    if numeric is None or numeric[0] == []:
        return _Tally(block.shape[0], found)
    values = numeric[1].encode(cut_columns(block, numeric[0]), _FLOAT64, origin, keep_missing=True)
    return _Tally(block.shape[0], found, *_sums(values))


def _capped(found: set[str | None]) -> set[str | None]:
    """Enough of them to know that they are too many."""
    return found if len(found) <= MOST_CATEGORIES + 2 else set(list(found)[: MOST_CATEGORIES + 2])


def _sums(block: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's gaps, and its sum as one part that is exact and one that is tiny."""
    n_rows, width = block.shape
    values = block.data if is_sparse(block) else block
    gaps = ~np.isfinite(values)
    values = np.where(gaps, 0.0, values)
    if is_sparse(block):
        largest = np.zeros(width)
        np.maximum.at(largest, block.indices, abs(values))
        largest, total = (
            largest[block.indices],
            partial(np.bincount, block.indices, minlength=width),
        )
    else:
        largest, total = abs(values).max(axis=0, initial=0), partial(np.sum, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        pivot = np.ldexp(1.0, np.frexp(largest)[1] + math.frexp(n_rows + 2)[1])
        high = (values + pivot) - pivot
        return total(gaps), total(high), total(values - high)


def _merged(a: _Tally, b: _Tally) -> _Tally:
    found = {i: _capped(a.found[i] | b.found[i]) for i in a.found}
    with np.errstate(over="ignore", invalid="ignore"):
        high = a.high + b.high
        of_b = high - a.high
        lost = (a.high - (high - of_b)) + (b.high - of_b)
    return _Tally(a.n_rows + b.n_rows, found, a.gaps + b.gaps, high, a.low + b.low + lost)


def _categories(found: set[str | None], n_rows: int, label: str) -> tuple[str, ...]:
    texts = {text for text in found if text is not None}
    if not texts:
        raise SrffError(f"column {label} has no value in any row; leave it out (--drop)")
    is_id = len(texts) >= max(_FEWEST_ID_VALUES, _ID_SHARE * n_rows)
    if is_id or len(texts) > MOST_CATEGORIES:
        words = sorted(text for text in texts if numeral(text) is None)
        if 0 < len(words) < len(texts) / _FEWEST_ID_VALUES:
            raise SrffError(
                f"column {label} holds numbers, but also {listed(words)}, and as text it has too "
                "many categories; empty those cells if they are gaps, or leave it out (--drop)"
            )
        count = f"over {MOST_CATEGORIES:,}" if len(texts) > MOST_CATEGORIES else len(texts)
        raise SrffError(
            f"column {label} has too many categories: {count} different values in {n_rows:,} rows, "
            "like an id; leave it out (--drop), or group its values first, or fit the rule with "
            "prepare=True (--prepare), which takes any number"
        )
    categories = in_order(texts)
    _warn_of_twins(categories, label)
    return categories


def _warn_of_twins(categories: tuple[str, ...], label: str) -> None:
    seen: dict[str, str] = {}
    for category in categories:
        if (twin := seen.setdefault(folded(category.strip(". ")), category)) != category:
            return tell(
                f"column {label} has both {listed([twin, category])}, which count as different "
                "categories; if they are one, spell them alike"
            )


def _with_fills(encoding: Encoding, tally: _Tally, shown: Encoding) -> Encoding:
    """A gap among categories is none of them, so their fills are zero."""
    is_number, origins = ~encoding.indicators, encoding.origins
    fills, gaps = np.zeros(encoding.dim), np.zeros(encoding.dim)
    gaps[is_number] = tally.gaps
    if (empty := origins[gaps == tally.n_rows]).size:
        label = shown.label(int(empty[0]))
        raise SrffError(
            f"column {label} has no value in any row, so no mean; leave it out (--drop)"
        )
    fills[is_number] = (tally.high + tally.low) / (tally.n_rows - tally.gaps)
    if not np.isfinite(fills).all():
        raise SrffError("the input's values are too large to sum; rescale the data")
    had_gaps = {*origins[gaps > 0].tolist(), *(i for i in tally.found if None in tally.found[i])}
    filled = tuple(shown.columns[i] if shown.columns else i for i in sorted(had_gaps))
    offered = unprepared_columns(encoding.n_inputs, encoding.categories, encoding.vectors, fills)
    return replace(encoding, offered=offered, filled=filled)


def encoded_rows(
    X: Any, missing: str | None = None, categorical: Any = None, prepare: bool = False
) -> Rows:
    """The rows: prepared, or with gaps filled and categories encoded, if that is asked for."""
    table = as_table(X)
    if missing is None and categorical is None and not truth_value("prepare", prepare):
        refuse_unreadable(table, [])
        return as_rows(X if isinstance(X, Rows) else table)
    learn = prepare_table if prepare else learn_encoding
    return as_rows(table, encoding=learn(table, missing=missing, categorical=categorical))


def prepare_table(
    table: Source, *, missing: str | None = None, categorical: Any = None
) -> Encoding:
    if not is_preparable(table):
        return learn_encoding(table, missing=missing or "mean", categorical=categorical)
    table = table.settled()
    size = sum(kind.width for kind in table.kinds)
    size = max(_FEWEST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CELLS // size))
    texts = chosen_categories(table, categorical)
    # The seed is fixed, so that rules of several seeds read a table alike.
    cells, n_rows = sample_cells(table, size, seed=0, as_text=texts)
    if len(cells[0]) == n_rows:
        _tell_of_totals(cells)
    origin = sampled_at(chosen_rows(n_rows, size, 0, scattered=False)[0])
    return fit_columns(table, cells, n_rows, missing, categorical, None, origin)


def _tell_of_totals(cells: Sequence[np.ndarray]) -> None:
    """A text file's reader leaves such a row out. Any other table gets features row for row."""
    numbers = [unmasked(own) for own in cells if own.ndim == 1 and own.dtype.kind in "iuf"]
    found = [outlines_of(own[:, None])[0].ends_in_total for own in numbers]
    if any(found) and 2 * sum(found) >= len(found):
        tell("the last row looks like a row of totals; it is read as a sample unless you remove it")


def is_preparable(table: Source) -> bool:
    """Sparse and very wide numbers only get their gaps filled: centring would not suit them."""
    if any(kind.what != NUMBER for kind in table.kinds[: _MOST_COLUMNS + 1]):
        return True
    return table.width <= _MOST_COLUMNS and not table.blocks().is_sparse


def chosen_categories(table: Source, categorical: Any) -> list[int]:
    is_auto = isinstance(categorical, str) and categorical == "auto"
    return [] if is_auto else categorical_positions([table], categorical)


def fit_columns(
    table: Source,
    cells: Sequence[np.ndarray],
    n_rows: int,
    missing: str | None = None,
    categorical: Any = None,
    left_out: Mapping[int, str] | None = None,
    origin: Origin | None = None,
) -> Encoding:
    """From some cells of each column, out of `n_rows`. `left_out` gives positions and reasons."""
    if missing is not None:
        one_of("missing", missing, FILLS)
    header, chosen = table.schema, chosen_categories(table, categorical)
    names = labels_in(header)
    columns = []
    for i, (name, kind) in enumerate(zip(names, table.kinds, strict=True)):
        place = Place(quoted(name) if header.names else name, origin)
        sample = Sampled(name, place, cells[i], kind, n_rows, i in chosen, missing == "mean")
        columns.append(LeftOut(left_out[i]) if left_out and i in left_out else fit_column(sample))
    encoding = prepared_encoding(header, columns)
    _tell_of_left_out(encoding, left_out or ())
    table.taking(encoding.used).warn_of_features()
    return encoding


def _tell_of_left_out(encoding: Encoding, known: Container[int]) -> None:
    by_reason = defaultdict(list)
    for position, (name, _, reason) in enumerate(encoding.table()):
        if not encoding.offered[position].is_used and position not in known:
            by_reason[reason].append(name)
    if by_reason:
        groups = (f"{listed(names)} ({reason})" for reason, names in by_reason.items())
        tell(f"left out {', '.join(groups)}; name a column as categorical to use it all the same")
