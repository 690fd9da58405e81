"""`monitor`: each store, or each day, of a table against one reference, in one pass."""

import datetime
import re
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Extra, as_table, read_together
from srff_dask.dataset.sample import sample_cells
from srff_dask.drift.reference import (
    Reference,
    RowSums,
    against,
    job_of,
    reference_of,
    sum_batch,
    tell_of_new_columns,
)
from srff_dask.drift.result import Drift
from srff_dask.drift.watch import about, check_options
from srff_dask.errors import SrffError, tell, whole_number
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import merged_in_a_tree
from srff_dask.execution.running import run
from srff_dask.io.blocks import Origin, as_block
from srff_dask.io.cells import cells, is_gap, typed_cells
from srff_dask.io.columns import candidates, listed, name_of, quoted
from srff_dask.io.source import Source
from srff_dask.preprocessing.column import Place, Sampled
from srff_dask.preprocessing.kinds.times import Times
from srff_dask.preprocessing.spellings import distinct_cells

MOST_WINDOWS = 5000
_SECONDS = {
    "s": 1,
    "min": 60,
    "h": 3600,
    "H": 3600,
    "d": 86400,
    "D": 86400,
    "w": 604800,
    "W": 604800,
}
_MONTHS = {"M": 1, "MS": 1, "Q": 3, "QS": 3, "Y": 12, "YS": 12}
# 1970 began on a Thursday, and weeks begin on Mondays.
_MONDAY = 4 * 86400


def monitor(
    reference: Any,
    X: Any,
    by: Any,
    every: Any = None,
    *,
    permutations: int = 999,
    seed: int = 0,
    biased: bool = False,
    categorical: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> dict[Any, Drift]:
    """{window: what `mmd` finds in it}, in order. The p-values are each window's own.

    Args:
        reference: from `fit_reference`, or a table to make one of.
        by: the column whose values, or whose times, part the rows of X. It is not compared.
        every: the length of a window in time, such as "12h", "1D", "1W" or "1M". The keys are then
            the windows' starts, in UTC if the times have a zone.
        categorical, options: for `fit_reference`, if a table is given.
    """
    permutations, seed = (
        whole_number("permutations", permutations, least=0),
        whole_number("seed", seed, least=0),
    )
    table, length = as_table(X), None if every is None else _length(every)
    position = table.find(by, "by")
    name = table.names[position] if table.names else name_of(by)
    check_options(reference.rule if isinstance(reference, Reference) else None, options)
    if not isinstance(reference, Reference):
        with about(0):
            old = as_table(reference)
            own = (
                candidates([name], old.names)[0]
                if old.names
                else [position] * (old.width == table.width)
            )
            reference = reference_of(
                old, seed, categorical, progress, options, dict.fromkeys(own, "the windows")
            )
    tell_of_new_columns(reference, table, [name])
    watch, _ = job = job_of(reference)
    step = _values if length is None else partial(_starts, _times(table, position, name), length)
    with about(1):
        is_extra = table.width > watch.encoding.n_offered
        spare = [position] * (table.names is None and is_extra)
        rows, (keys,) = read_together(table, watch.encoding, [Extra([position], step)], spare)
        graph, edges = Graph(), rows.edges.tolist()
        shared = graph.constant(job)
        leaves = [
            graph.task(
                _sum_windows, shared, edges[i], graph.block(rows.array, i), graph.block(keys, i)
            )
            for i in range(len(edges) - 1)
        ]
        with progress_meter(progress, "Comparing", 1, "passes") as advance:
            (batches,) = run(
                graph, [merged_in_a_tree(graph, _merged, leaves)], lambda *_: advance(1)
            )
    names = watch.encoding.names or tuple(map(str, range(watch.encoding.dim)))
    skipped = [] if spare else candidates([name], names)[0]
    return {
        key: against(reference, batches[key], permutations, seed, biased, skipped)
        for key in _testable(batches, name, length)
    }


def _length(every: Any) -> tuple[int, bool]:
    """In seconds, or in months if the second is true."""
    if isinstance(every, datetime.timedelta) and every.total_seconds() >= 1:
        return int(every.total_seconds()), False
    found = re.fullmatch(r"([1-9]\d*)? ?([A-Za-z]+)", every) if isinstance(every, str) else None
    if not found or found[2] not in _SECONDS | _MONTHS:
        raise SrffError(f"every must be a length such as 30min, 12h, 1D, 1W or 1M; got {every!r}")
    return int(found[1] or 1) * (_SECONDS | _MONTHS)[found[2]], found[2] in _MONTHS


def _times(table: Source, position: int, name: str) -> tuple[Times, str]:
    column = table.taking([position]).settled()
    (found,), n_rows = sample_cells(column, 4096, 0)
    sample = Sampled(name, Place(quoted(name), None), found, column.kinds[0], n_rows)
    if not (sample.words and isinstance(times := Times.fit(sample), Times)):
        raise SrffError(
            f"every needs dates or times, which {quoted(name)} does not hold; leave it out"
        )
    return times, quoted(name)


def _values(block: Any, _: Origin) -> tuple[list[Any], np.ndarray]:
    """The distinct keys, with None for a gap, and the position among them of each row's."""
    distinct, owners = distinct_cells(cells(block, 0))
    plain = [
        c.astype("M8[us]").item()
        if isinstance(c, np.datetime64)
        else c.item()
        if isinstance(c, np.generic)
        else c
        for c in distinct
    ]
    whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in plain)
    return [None if is_gap(cell) else cell for cell in whole], owners


def _starts(column: tuple[Times, str], length: tuple[int, bool], block: Any, origin: Origin) -> Any:
    (times, label), (size, in_months) = column, length
    seconds = times.read(typed_cells(block, 0), Place(label, origin))[:, 0]
    if in_months:
        months = np.floor(seconds).astype("M8[s]").astype("M8[M]").astype(np.int64)
        starts = (months // size * size).astype("M8[M]").astype("M8[s]").astype(float)
    else:
        offset = _MONDAY * (size % _SECONDS["W"] == 0)
        starts = (seconds - offset) // size * size + offset
    distinct, owners = np.unique(np.where(np.isnan(seconds), np.nan, starts), return_inverse=True)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if times.is_zoned else None)
    return [
        None if s != s else epoch + datetime.timedelta(seconds=s) for s in distinct.tolist()
    ], owners


def _sum_windows(job: Any, first_row: int, block: Any, keys: Any) -> dict[Any, RowSums]:
    (distinct, owners), block, found = keys, as_block(block), dict[Any, RowSums]()
    _check_count(len(distinct))
    order = np.argsort(owners, kind="stable")
    for key, rows in zip(distinct, np.split(order, np.bincount(owners).cumsum()), strict=False):
        batch = sum_batch(job, first_row, None, block[rows])
        found[key] = found[key] + batch if key in found else batch
    return found


def _merged(a: dict[Any, RowSums], b: dict[Any, RowSums]) -> dict[Any, RowSums]:
    _check_count(len(a.keys() | b.keys()))
    return a | b | {key: a[key] + b[key] for key in a.keys() & b.keys()}


def _check_count(count: int) -> None:
    if count > MOST_WINDOWS:
        raise SrffError(
            f"there would be over {MOST_WINDOWS:,} windows; choose a column with fewer values, or "
            "give every (--every) a longer time"
        )


def _testable(batches: dict[Any, RowSums], name: str, length: tuple[int, bool] | None) -> list[Any]:
    if None in batches:
        tell(f"{batches[None].summary.n_rows:,} rows have no {quoted(name)}, and are in no window")
    keys = sorted(batches.keys() - {None}, key=lambda key: (isinstance(key, str), key))
    if single := [str(key) for key in keys if batches[key].summary.n_rows < 2]:
        tell(f"window {listed(single)} has a single row, too few to test, and is left out")
    if length is not None and keys:
        months = 12 * (keys[-1].year - keys[0].year) + keys[-1].month - keys[0].month
        span = months if length[1] else int((keys[-1] - keys[0]).total_seconds())
        if empty := span // length[0] + 1 - len(keys):
            tell(f"{empty:,} windows between {keys[0]} and {keys[-1]} are empty, and are left out")
    if not (keys := [key for key in keys if batches[key].summary.n_rows > 1]):
        raise SrffError(f"no window of {quoted(name)} has two rows to test; choose larger windows")
    return keys
