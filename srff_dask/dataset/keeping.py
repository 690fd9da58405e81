"""The rows of an input together with the columns that are kept beside them."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask.task_spec import Task

from srff_dask.dataset.rows import Extra, Kept, Rows, as_rows, open_dataset, read_together
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.io.blocks import Origin
from srff_dask.io.cells import cells
from srff_dask.io.columns import quoted
from srff_dask.io.kept import STRING, Copy, KeptColumn, joined_copies
from srff_dask.io.kept_copier import copy_columns, find_column, is_from_text_file
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.encoding import Encoding


def kept_names(table: Source, keep: Any, what: str = "keep") -> list[str]:
    """The columns as the table spells them, or their positions where it has no names."""
    is_several = isinstance(keep, Iterable) and not isinstance(keep, str)
    positions = [table.find(label, what) for label in (keep if is_several else [keep])]
    labels = table.names or table.schema.places or range(table.width)
    names = [str(labels[position]) for position in positions]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SrffError(f"{what} names {quoted(repeated[0])} twice; name each column once")
    return names


def kept_columns(
    table: Source, names: Sequence[str], as_written: Collection[str] = ()
) -> tuple[KeptColumn, ...]:
    """Their types. A text file is read once for those, unless they are to stay `as_written`."""
    if not names:
        return ()
    blocks = _taking(table, names).blocks(range(len(names)))
    found: list[KeptColumn | None] = [None] * len(names)
    for block in blocks.apply(partial(_types, names), 1, OBJECTS).to_delayed().ravel():
        if (seen := block.compute()) is None:
            return _text_columns(blocks, names, as_written)
        found = [known or new for known, new in zip(found, seen, strict=True)]
        if all(found):
            break
    return tuple(column or KeptColumn(n, STRING) for n, column in zip(names, found, strict=True))


def _taking(table: Source, names: Iterable[str]) -> Source:
    return table.taking([table.find(name, "keep") for name in names])


def _types(names: Sequence[str], block: Any, origin: Origin) -> list[KeptColumn | None] | None:
    if is_from_text_file(block, origin):
        return None
    return [find_column(name, block, position) for position, name in enumerate(names)]


def _text_columns(
    blocks: Any, names: Sequence[str], as_written: Collection[str]
) -> tuple[KeptColumn, ...]:
    import dask

    from srff_dask.io.kept_arrow import best_type

    typed = [i for i, name in enumerate(names) if name not in as_written]
    tasks = blocks.apply(partial(_fitting_types, typed), 1, OBJECTS).to_delayed().ravel()
    by_column = zip(*dask.compute(*tasks), strict=True) if typed else ()
    types = {i: best_type(set.intersection(*s)) for i, s in zip(typed, by_column, strict=True)}
    return tuple(KeptColumn(name, types.get(i, STRING)) for i, name in enumerate(names))


def _fitting_types(positions: list[int], block: Any, _: Origin) -> list[set[str]]:
    from srff_dask.io.kept_arrow import types_that_fit

    return [types_that_fit(cells(block, position)) for position in positions]


def spare_columns(table: Source, encoding: Encoding | None, names: Sequence[str]) -> list[str]:
    """Those kept columns that are no features, where the rule has no names to tell by."""
    if encoding is None:
        return list(names)
    widths = encoding.n_inputs, encoding.n_offered
    return [] if (encoding.columns and table.names) or table.width in widths else list(names)


def read_keeping(
    table: Source,
    encoding: Encoding | None,
    columns: Sequence[KeptColumn],
    spare: Collection[str] = (),
    extras: Sequence[Extra] = (),
) -> tuple[Rows, list[Any]]:
    """The rows of all but the `spare` columns, with their `kept`, and the arrays of the extras."""
    left_out = [table.find(name, "keep") for name in spare]
    if not columns:
        return read_together(table, encoding, extras, left_out)
    names, step = [column.name for column in columns], partial(copy_columns, tuple(columns))
    positions = [table.find(name, "keep") for name in names]
    # Rows of a Dask collection pair up only if both come from one block. A file's always do, and
    # a text file's column cannot be read as numbers and as text at once.
    if table.is_in_memory or table.schema.file:
        rows, arrays = read_together(table, encoding, extras, left_out)
        copies = _taking(table, names).blocks(range(len(names))).apply(step, 1, OBJECTS)
    else:
        kept = Extra(positions, step)
        rows, (*arrays, copies) = read_together(table, encoding, [*extras, kept], left_out)
    return replace(rows, kept=Kept(tuple(columns), copies)), arrays


def rows_keeping(
    X: Any,
    encoding: Encoding,
    keep: Any,
    stored: Sequence[KeptColumn] = (),
    as_text: Sequence[str] = (),
) -> Rows:
    """Return X as the encoding reads it, with the columns to keep, or else those of a store."""
    keep = [column.name for column in stored] or None if keep is None else keep
    if keep is None and not as_text:
        return as_rows(X, encoding=encoding)
    data = open_dataset(X, encoding, keep=keep, as_text=as_text)
    table, names = data.source, data.names("keep")
    is_stored = {name.casefold() for name in names} == {c.name.casefold() for c in stored}
    columns = stored if is_stored else kept_columns(table, names, as_text)
    spare = [
        table.schema.labels[i]
        for i in data.roles.get("keep", ())
        if i not in data.feature_positions
    ]
    return read_keeping(table, encoding, columns, spare)[0]


def kept_between(graph: Graph, rows: Rows, start: int, stop: int) -> Task | tuple[()]:
    """A copy of these rows of each kept column."""
    if rows.kept is None:
        return ()
    pieces = graph.overlaps(rows.kept.array, start, stop)
    blocks = [graph.block(rows.kept.array, index) for index in pieces]
    return Task(None, _cut_and_joined, list(pieces.values()), *blocks)


def _cut_and_joined(cuts: Sequence[slice], *blocks: list[Copy]) -> list[Copy]:
    return joined_copies([[copy[c] for copy in b] for c, b in zip(cuts, blocks, strict=True)])
