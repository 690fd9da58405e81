"""The tasks that write a store's chunks."""

from collections.abc import Mapping

from dask.task_spec import TaskRef

from srff_dask.blocks import Block
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.kept import kept_between
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.inputs.rows import Rows
from srff_dask.jobs.planning import batches
from srff_dask.jobs.resuming import changed_since_init
from srff_dask.jobs.surveying import Work
from srff_dask.kept.copies import Copy
from srff_dask.rule import Rule, encoding_of, warn_if_far
from srff_dask.store.chunks import check_same_store, write_chunk
from srff_dask.store.folder import Folder
from srff_dask.store.ledger import digest_rows
from srff_dask.store.metadata import Header


def write_chunks(
    folder: Folder,
    work: Work,
    rows: Rows,
    progress: bool | None,
    noted: Mapping[int, str] | None = None,
) -> None:
    """`noted` has the digest that a chunk's rows must have, where `init` has read them before."""
    graph, outputs = chunk_graph(folder, work, rows, noted)
    total = sum(map(work.header.layout.rows_in, work.chunks))
    with progress_meter(progress, "Featurizing", total, "rows") as advance:
        run(graph, outputs, lambda _, n_rows: advance(n_rows))


def chunk_graph(
    folder: Folder, work: Work, rows: Rows, noted: Mapping[int, str] | None = None
) -> tuple[Graph, list[TaskRef]]:
    graph, layout, outputs = Graph(), work.header.layout, []
    shared = graph.constant((folder, work.header, work.rule, noted or {}))
    for chunks in batches(rows, layout, work.chunks):
        start = chunks.start * layout.chunk_rows
        stop = min(chunks.stop * layout.chunk_rows, layout.n_rows)
        pieces, kept = graph.pieces(rows.array, start, stop), kept_between(graph, rows, start, stop)
        outputs.append(graph.task(_featurize, shared, chunks, pieces, kept))
    return graph, outputs


def _featurize(
    shared: tuple[Folder, Header, Rule, Mapping[int, str]],
    chunks: range,
    pieces: list[Block],
    copies: list[Copy],
) -> int:
    folder, header, rule, noted = shared
    check_same_store(folder, header)
    for index, rows in zip(chunks, in_steps(pieces, header.layout.chunk_rows), strict=True):
        top = (index - chunks.start) * header.layout.chunk_rows
        kept = [copy[top : top + rows.shape[0]] for copy in copies]
        if index in noted and digest_rows(rows, kept) != noted[index]:
            raise changed_since_init(folder.place, header, index)
        if index == 0:
            warn_if_far(rule, rows, encoding_of(rule).names)
        write_chunk(folder, header, rule, index, rows, kept)
    return sum(piece.shape[0] for piece in pieces)
