"""`prepare`: each column of a raw table is recognised and fitted, on a sample of its cells."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from srff_dask.blocks import unmasked
from srff_dask.columns.column import Place, Sampled
from srff_dask.columns.kinds import fit_column
from srff_dask.columns.left_out import LeftOut
from srff_dask.columns.preparation import Preparation, prepared_encoding
from srff_dask.errors import one_of, tell, truth_value
from srff_dask.fitting.encoding import (
    FILLS,
    categorical_positions,
    learn_encoding,
    refuse_unreadable,
)
from srff_dask.fitting.sample import chosen_rows, sample_cells, sampled_at
from srff_dask.fitting.stand_ins import outlines_of
from srff_dask.inputs.door import as_rows, as_table
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import NUMBER
from srff_dask.tables.labels import listed, quoted
from srff_dask.tables.origin import Origin

_SAMPLE_ROWS = 16384
_SAMPLE_CELLS = 2**22
_FEWEST_SAMPLE_ROWS = 1024
# Wider numbers are pixels or embeddings, whose columns share their units.
_MOST_COLUMNS = 4096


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


def prepare_table(table: Table, *, missing: str | None = None, categorical: Any = None) -> Encoding:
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
    return prepared_encoding(
        fit_columns(table, cells, n_rows, missing, categorical, None, origin), table.header
    )


def _tell_of_totals(cells: Sequence[np.ndarray]) -> None:
    """A text file's reader leaves such a row out. Any other table gets features row for row."""
    numbers = [unmasked(own) for own in cells if own.ndim == 1 and own.dtype.kind in "iuf"]
    found = [outlines_of(own[:, None])[0].ends_in_total for own in numbers]
    if any(found) and 2 * sum(found) >= len(found):
        tell("the last row looks like a row of totals; it is read as a sample unless you remove it")


def is_preparable(table: Table) -> bool:
    """Sparse and very wide numbers only get their gaps filled: centring would not suit them."""
    if any(kind.what != NUMBER for kind in table.kinds[: _MOST_COLUMNS + 1]):
        return True
    return table.width <= _MOST_COLUMNS and not table.blocks().is_sparse


def chosen_categories(table: Table, categorical: Any) -> list[int]:
    is_auto = isinstance(categorical, str) and categorical == "auto"
    return [] if is_auto else categorical_positions([table], categorical)


def fit_columns(
    table: Table,
    cells: Sequence[np.ndarray],
    n_rows: int,
    missing: str | None = None,
    categorical: Any = None,
    left_out: Mapping[int, str] | None = None,
    origin: Origin | None = None,
) -> Preparation:
    """From some cells of each column, out of `n_rows`. `left_out` gives positions and reasons."""
    if missing is not None:
        one_of("missing", missing, FILLS)
    header, chosen = table.header, chosen_categories(table, categorical)
    names = header.names or tuple(map(str, header.places or range(header.width)))
    columns = []
    for i, (name, kind) in enumerate(zip(names, table.kinds, strict=True)):
        place = Place(quoted(name) if header.names else name, origin)
        sample = Sampled(name, place, cells[i], kind, n_rows, i in chosen, missing == "mean")
        columns.append(LeftOut(left_out[i]) if left_out and i in left_out else fit_column(sample))
    preparation = Preparation(tuple(columns), names)
    if preparation.used:
        _tell_of_left_out(preparation, left_out or ())
        table.taking(preparation.used).warn_of_features()
    return preparation


def _tell_of_left_out(preparation: Preparation, known: Container[int]) -> None:
    by_reason = defaultdict(list)
    for position, column in enumerate(preparation.offered):
        if isinstance(column, LeftOut) and position not in known:
            by_reason[column.reason].append(preparation.names[position])
    if by_reason:
        groups = (f"{listed(names)} ({reason})" for reason, names in by_reason.items())
        tell(f"left out {', '.join(groups)}; name a column as categorical to use it all the same")
