"""Whether a job continues what a store holds: the same rule, the same form, the same rows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from srff_dask.blocks import Block
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.inputs.rows import Rows
from srff_dask.jobs.planning import batches
from srff_dask.locations import Location
from srff_dask.rule import Rule, to_record
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.state import State

# One call of make_rule gives nodes that differ by this much between BLAS builds and CPUs.
_ROUNDING = 1e-8


def refusal(place: Location, cause: str, remedy: str) -> SrffError:
    return SrffError(
        f"{place} {cause}; {remedy}, or choose another store, "
        "or replace this one with overwrite=True (--overwrite)"
    )


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    """Names each value that is asked for and is not the stored one."""
    return " and ".join(
        f"{name} {stored.get(name)!r}, not {value!r}"
        for name, value in asked.items()
        if value is not None and value != stored.get(name)
    )


def check_same_rule(place: Location, stored: Rule, asked: Rule) -> None:
    old, new = to_record(stored)[1], to_record(asked)[1]
    is_same = (
        np.isclose(stored.sigma, asked.sigma, rtol=1e-14, atol=0)
        and stored.columns == asked.columns
        and old.keys() == new.keys()
        and all(_is_close(old[name], new[name]) for name in old)
    )
    if not is_same:
        cause = differences(_summary(stored), _summary(asked)) or "other nodes, weights or scales"
        remedy = "pass the store's own rule, from load_rule (--rule)"
        raise refusal(place, f"was made with a different rule, which has {cause}", remedy)


def _is_close(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and abs(old - new).max() <= _ROUNDING * abs(old).max()


def _summary(rule: Rule) -> dict[str, Any]:
    names = "dim", "n_features", "sigma", "method", "columns"
    return {**rule.settings, **{name: getattr(rule, name) for name in names}}


def outdated_chunks(place: Location, state: State, rows: Rows, progress: bool | None) -> set[int]:
    """Compare the input with every record, and refuse it if rows have changed or gone.

    Chunks that were never finalised may change after a bad row, whose mending can shift their
    rows, and when an append is taken back. Those are returned, to be written again.
    """
    layout, ledger = state.header.layout, state.ledger
    changed = changed_records(rows, layout, state.records, progress)
    first_free: float = math.inf
    if rows.n_rows == ledger.finished_rows:
        first_free = 0
    elif ledger.rejected is not None:
        # Other bad rows may have been dropped too, from any chunk that was not written.
        gaps = state.missing() if rows.n_rows != layout.n_rows else []
        first_free = min([ledger.rejected, *gaps])
    finished = set(ledger.manifest)
    for record in changed:
        if record in finished or not (record.index >= first_free or record.index in state.disputed):
            raise changed_rows(place, layout, rows, record)
    return {record.index for record in changed}


def changed_rows(place: Location, layout: Layout, rows: Rows, record: Record) -> SrffError:
    start = record.index * layout.chunk_rows
    if start + record.rows > rows.n_rows:
        cause = f"was made from {layout.n_rows:,} rows, but the input has only {rows.n_rows:,}"
    else:
        cause = (
            f"was made from different rows: the input has changed "
            f"within rows {start} to {start + record.rows - 1}"
        )
    return refusal(place, cause, "pass the original input, with any new rows at its end")


def changed_records(
    rows: Rows, layout: Layout, records: Sequence[Record], progress: bool | None
) -> list[Record]:
    """The records that the input does not bear out, in order."""
    step = layout.chunk_rows
    changed: list[Record] = []
    by_chunk: dict[int, list[Record]] = defaultdict(list)
    for record in records:
        is_covered = record.index * step + record.rows <= rows.n_rows
        (by_chunk[record.index] if is_covered else changed).append(record)
    graph, tasks = Graph(), batches(rows, layout, sorted(by_chunk))
    outputs = []
    for chunks in tasks:
        start, stop = chunks.start * step, min(chunks.stop * step, rows.n_rows)
        claims = [record for index in chunks for record in by_chunk[index]]
        block = graph.rows(rows.array, start, stop)
        outputs.append(graph.task(_compare_rows, block, start, step, claims))
    with progress_meter(progress, "Checking earlier rows", len(by_chunk), "chunks") as advance:
        for found in run(graph, outputs, lambda position, _: advance(len(tasks[position]))):
            changed += found
    return sorted(changed, key=lambda record: record.index)


def _compare_rows(block: Block, start: int, step: int, records: list[Record]) -> list[Record]:
    return [
        record
        for record in records
        if digest_rows(block[record.index * step - start :][: record.rows]) != record.digest
    ]
