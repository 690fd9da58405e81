"""Reading the input to compare it, chunk by chunk, with what a store has noted."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from srff_dask.blocks import Block, check_finite
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.kept import kept_between
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.inputs.rows import Rows
from srff_dask.jobs.planning import batches
from srff_dask.kept.copies import Copy
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import Record, digest_rows

# A chunk's index, and how many of its rows are meant.
Span = tuple[int, int]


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
