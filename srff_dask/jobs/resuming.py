"""Whether a job continues what a store holds: the same rule, the same form, the same rows."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from srff_dask.dataset.keeping import (
    kept_between,
    kept_columns,
    kept_names,
    read_keeping,
    spare_columns,
)
from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.errors import SrffError
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite
from srff_dask.io.columns import listed
from srff_dask.io.kept import Copy
from srff_dask.io.locations import Location
from srff_dask.io.source import Source
from srff_dask.jobs.planning import batches
from srff_dask.rules.rule import Rule, encoding_of, to_record
from srff_dask.store.folder import open_folder
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.metadata import Header, read_header
from srff_dask.store.state import State

# A chunk's index, and how many of its rows are meant.
Span = tuple[int, int]

# It read some inputs wrongly, such as packed values and Delta tables, so their digests differ.
_FIRST_RELEASE = "0.1.0"
# One call of make_rule gives nodes that differ by this much between BLAS builds and CPUs.
_ROUNDING = 1e-8


def changed_records(
    rows: Rows, layout: Layout, records: Sequence[Record], progress: bool | None
) -> list[Record]:
    """The records that the input does not bear out, in order."""
    covered = {
        (r.index, r.rows) for r in records if r.index * layout.chunk_rows + r.rows <= rows.n_rows
    }
    found = _digests(rows, layout, covered, progress, are_new=False)
    changed = [r for r in records if found.get((r.index, r.rows)) != r.digest]
    return sorted(changed, key=lambda record: record.index)


def new_digests(
    rows: Rows, layout: Layout, chunks: Iterable[int], progress: bool | None
) -> dict[int, str]:
    """The digests of these chunks' rows. A row that has no features is refused on the way."""
    spans = [(index, layout.rows_in(index)) for index in chunks]
    found = _digests(rows, layout, spans, progress, are_new=True)
    return {index: digest for (index, _), digest in found.items()}


def _digests(
    rows: Rows, layout: Layout, spans: Iterable[Span], progress: bool | None, are_new: bool
) -> dict[Span, str]:
    step, by_chunk = layout.chunk_rows, defaultdict(list)
    for span in spans:
        by_chunk[span[0]].append(span)
    graph, tasks, outputs = Graph(), batches(rows, layout, sorted(by_chunk)), []
    columns = graph.constant(rows.columns)
    for chunks in tasks:
        own = [by_chunk[index] for index in chunks]
        start, stop = chunks.start * step, chunks[-1] * step + max(n_rows for _, n_rows in own[-1])
        pieces = graph.pieces(rows.array, start, stop)
        kept = kept_between(graph, rows, start, stop)
        outputs.append(graph.task(_digest_rows, pieces, kept, step, own, are_new, columns))
    label = "Reading the input" if are_new else "Checking earlier rows"
    with progress_meter(progress, label, len(by_chunk), "chunks") as advance:
        found = run(graph, outputs, lambda position, _: advance(len(tasks[position])))
    return {span: digest for some in found for span, digest in some.items()}


def _digest_rows(
    pieces: list[Block],
    copies: list[Copy],
    step: int,
    spans_by_chunk: list[list[Span]],
    are_new: bool,
    columns: Sequence[str] | None,
) -> dict[Span, str]:
    found: dict[Span, str] = {}
    for spans, block in zip(spans_by_chunk, in_steps(pieces, step), strict=True):
        if are_new:
            check_finite(block, spans[0][0] * step, columns)
        for index, n_rows in spans:
            top = (index - spans_by_chunk[0][0][0]) * step
            kept = [copy[top : top + n_rows] for copy in copies]
            found[index, n_rows] = digest_rows(block[:n_rows], kept)
    return found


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


def check_same_rule(place: Location, stored: Rule, asked: Rule, aside: str = "") -> None:
    old, new = to_record(stored)[1], to_record(asked)[1]
    is_same = (
        np.isclose(stored.sigma, asked.sigma, rtol=1e-14, atol=0)
        and (stored.kernel, stored.nu) == (asked.kernel, asked.nu)
        # The first release kept no names of some tables. The digests still guard their order.
        and stored.columns in (asked.columns, None)
        and _coding(stored) == _coding(asked)
        and old.keys() == new.keys()
        and all(_is_close(name, old[name], new[name]) for name in old)
    )
    if not is_same:
        remedy = "pass the store's own rule, from load_rule (--rule)"
        cause = differences(_summary(stored), _summary(asked)) or _unnamed_difference(stored, asked)
        raise refusal(place, f"was made with a different rule, which has {cause}{aside}", remedy)


def _coding(rule: Rule) -> tuple[Any, ...]:
    """All of a rule's encoding but its fills, which are among its arrays."""
    encoding = encoding_of(rule)
    prepared = encoding.is_prepared and encoding.identity
    return encoding.n_inputs, dict(encoding.categories), dict(encoding.vectors), prepared


def _is_close(name: str, old: np.ndarray, new: np.ndarray) -> bool:
    """Each value against its own size, or that of the vector whose rounding it shares."""
    if old.shape != new.shape:
        return False
    old = old.astype(np.float64)
    size = abs(old)
    if name in ("nodes", "projection"):
        size = size.max(axis=1 if name == "nodes" else 0, keepdims=True)
        size = np.maximum(size, np.median(size))  # a node at the origin is all rounding
    elif name == "weights":
        size = size.max()
    return bool((abs(old - new) <= _ROUNDING * size).all())


def _summary(rule: Rule) -> dict[str, Any]:
    names = "dim", "n_features", "sigma", "method", "columns", "kernel", "nu"
    return {**rule.settings, **{name: getattr(rule, name) for name in names}}


def _unnamed_difference(stored: Rule, asked: Rule) -> str:
    if (stored.projection is None) != (asked.projection is None):
        return "no projection" if stored.projection is None else "a projection"
    old, new = (to_record(rule)[1].get("fills", ()) for rule in (stored, asked))
    if _coding(stored) != _coding(asked) or not np.array_equal(old, new):
        return "other categories, vectors or fills for gaps"
    if stored.dim == 1 and "radial_nodes" in stored.settings.keys() - asked.settings.keys():
        return (
            "the nodes of an earlier release, whose kernel for one column repeats from about "
            "16 sigma"
        )
    return "other nodes, weights or scales"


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
            raise changed_rows(place, state.header, rows, record)
    return {record.index for record in changed}


def misread_aside(header: Header, rows: Rows | Source) -> str:
    """For a refusal: a rule or dtype that follows the input differs once that is read rightly."""
    if header.written_by != _FIRST_RELEASE or not rows.misread:
        return ""
    ignored = "; and ".join(rows.misread)
    return f" (srff-dask {_FIRST_RELEASE} wrote it, and misread this input: it ignored {ignored})"


def misreading(place: Location, header: Header, rows: Rows | Source) -> SrffError | None:
    """The refusal for rows that differ from the stored ones, if the input itself need not have."""
    if not (aside := misread_aside(header, rows)):
        return None
    return SrffError(
        f"{place} was made from different rows{aside}; so unless the input has changed since, the "
        "stored features are wrong: write them again with overwrite=True (--overwrite)"
    )


def changed_rows(place: Location, header: Header, rows: Rows, record: Record) -> SrffError:
    if misread := misreading(place, header, rows):
        return misread
    layout = header.layout
    start = record.index * layout.chunk_rows
    if start + record.rows > rows.n_rows:
        cause = f"was made from {layout.n_rows:,} rows, but the input has only {rows.n_rows:,}"
    else:
        cause = (
            f"was made from different rows: the input has changed "
            f"within rows {start} to {start + record.rows - 1}"
        )
    if header.written_by == _FIRST_RELEASE:
        cause += f" (if it has not, srff-dask {_FIRST_RELEASE} misread it, and the store is wrong)"
    return refusal(place, cause, "pass the original input, with any new rows at its end")


def changed_since_init(place: Location, header: Header, index: int) -> SrffError:
    start, n_rows = index * header.layout.chunk_rows, header.layout.rows_in(index)
    return SrffError(
        f"the input has changed within rows {start} to {start + n_rows - 1} since {place} was "
        "initialised; restore it, or run init again"
    )


def rows_keeping(
    X: Any,
    rule: Rule | None,
    keep: Any,
    begun: Location | None = None,
    features: Collection[str] | None = None,
) -> Rows:
    """X as the rule reads it, with the columns to keep.

    A store that was `begun` has decided which those are, and their types. `features` names the
    kept columns that are features too, if the caller knows.
    """
    header = read_header(open_folder(begun)) if begun else None
    encoding, stored = encoding_of(rule) if rule else None, header.kept if header else ()
    if keep is None and not stored:
        return as_rows(X, encoding=encoding)
    table = as_table(X)
    names = kept_names(table, [column.name for column in stored] if keep is None else keep)
    if begun and header and {n.casefold() for n in names} != {c.name.casefold() for c in stored}:
        had = listed([column.name for column in stored]) or "no column"
        cause = f"keeps {had}, not {listed(names) or 'none'}"
        raise refusal(begun, cause, "leave keep (--keep) out to keep the same")
    spare = spare_columns(table, encoding, names)
    if features is not None and not (encoding and encoding.columns and table.names):
        spare = [name for name in names if name not in features]
    return read_keeping(table, encoding, stored or kept_columns(table, names), spare)[0]
