"""The job that fills a store: look at what is there, ready it, write what is missing, finalise."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from srff_dask.blocks import Block, feature_dtype
from srff_dask.errors import SrffError, SrffWarning, whole_number
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.inputs.containers.dask_arrays import places_read
from srff_dask.inputs.rows import Rows
from srff_dask.jobs import resuming
from srff_dask.jobs.planning import Plan, batches, choose_chunk_rows, make_plan
from srff_dask.locations import Location
from srff_dask.rule import Rule, check_dim
from srff_dask.store import lifecycle
from srff_dask.store.chunks import check_same_store, write_chunk
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.layout import Layout
from srff_dask.store.lock import locked
from srff_dask.store.metadata import Header, read_rule
from srff_dask.store.state import State, read_state


@dataclass(frozen=True)
class StoreRequest:
    """A job as it was asked for. `chunk_rows` and `compress` left at None follow the store."""

    rows: Rows
    rule: Rule
    place: Location | None
    dtype: Any = None
    overwrite: bool = False
    chunk_rows: int | None = None
    compress: bool | None = None
    progress: bool | None = None


Request = StoreRequest


@dataclass(frozen=True)
class Work:
    """A request set against the store: the header and rule to use, and the chunks to write."""

    header: Header
    rule: Rule
    chunks: Sequence[int]
    state: State | None


def plan_request(request: StoreRequest) -> Plan:
    folder = open_folder(request.place) if request.place else None
    return _plan(request, _survey(request, folder))


def write_store(request: StoreRequest) -> Work:
    with opened(request) as work:
        assert request.place is not None
        if not work.header.complete:
            write_chunks(request.place, work, request.rows, request.progress)
            lifecycle.finalize(open_folder(request.place))
    return work


@contextmanager
def opened(request: StoreRequest, job: Mapping[str, Any] | None = None) -> Iterator[Work]:
    """The store, locked and ready for its missing chunks. A finished one is left untouched.

    Every refusal comes before the first write.
    """
    assert request.place is not None
    folder = open_folder(request.place)
    work = _survey(request, folder)
    if obstacles := _plan(request, work).obstacles:
        raise SrffError(obstacles[0])
    state = work.state
    is_finished = state and state.is_finished and state.header.layout == work.header.layout
    if state and is_finished and not state.ledger.pending:
        resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
        if not state.is_tidy:  # a kill at the very end leaves a lock file
            lifecycle.finalize_if_whole(folder)
        yield replace(work, header=state.header)
        return
    request.rows.check_values_in_memory(work.rule.columns)
    if np.any(work.rule.weights < 0):
        warnings.warn(
            "this rule has negative weights, so the kernel is Z · diag(rule.signs) · Zᵀ and not "
            "Z · Zᵀ; apply the signs, or use a method such as sr-omc that has none",
            SrffWarning,
            stacklevel=5,
        )
    with locked(folder):
        # Another run may have changed the store before the lock was taken.
        yield _make_ready(request, folder, _survey(request, folder), job)


def write_chunks(place: Location, work: Work, rows: Rows, progress: bool | None) -> None:
    graph, outputs = chunk_graph(place, work, rows)
    total = sum(map(work.header.layout.rows_in, work.chunks))
    with progress_meter(progress, "Featurizing", total, "rows") as advance:
        run(graph, outputs, lambda _, n_rows: advance(n_rows))


def chunk_graph(place: Location, work: Work, rows: Rows) -> tuple[Graph, list[TaskRef]]:
    graph, layout, outputs = Graph(), work.header.layout, []
    shared = graph.constant((place, work.header, work.rule))
    for chunks in batches(rows, layout, work.chunks):
        start = chunks.start * layout.chunk_rows
        block = graph.rows(rows.array, start, min(chunks.stop * layout.chunk_rows, layout.n_rows))
        outputs.append(graph.task(_featurize, shared, chunks, block))
    return graph, outputs


def _featurize(shared: tuple[Location, Header, Rule], chunks: range, block: Block) -> int:
    place, header, rule = shared
    folder, step = open_folder(place), header.layout.chunk_rows
    check_same_store(folder, header)
    for offset, index in enumerate(chunks):
        write_chunk(folder, header, rule, index, block[offset * step : (offset + 1) * step])
    return block.shape[0]


def _survey(request: StoreRequest, folder: Folder | None) -> Work:
    rows, rule = request.rows, request.rule
    check_dim(rule, rows.n_columns)
    dtype = feature_dtype(rows.array.dtype, request.dtype)
    if request.chunk_rows is not None:
        whole_number("chunk_rows", request.chunk_rows)
    if folder is not None:
        hidden = places_read(rows.array) if request.overwrite else []
        lifecycle.check_destination(folder, [*rows.sources, *hidden], request.overwrite)
    if folder is None or request.overwrite or (state := read_state(folder)) is None:
        step = request.chunk_rows or choose_chunk_rows(rows, rule.n_features * dtype.itemsize)
        layout = Layout(rows.n_rows, rule.n_features, dtype.name, int(step), bool(request.compress))
        return Work(lifecycle.new_header(rule, layout), rule, range(layout.n_chunks), None)
    stored = read_rule(folder)
    resuming.check_same_rule(folder.place, stored, rule)
    asked = {"dtype": dtype.name, "chunk_rows": request.chunk_rows, "compress": request.compress}
    if cause := resuming.differences(asdict(state.header.layout), asked):
        raise resuming.refusal(folder.place, f"has {cause}", "ask for what it has")
    layout = replace(state.header.layout, n_rows=rows.n_rows)
    job = state.header.job if layout == state.header.layout else None
    header = replace(state.header, layout=layout, complete=False, job=job)
    return Work(header, stored, state.missing(layout), state)


def _plan(request: StoreRequest, work: Work) -> Plan:
    place, held = request.place, 0
    if work.state:
        held = sum(work.state.sizes.values())
    elif place and place.is_local and request.overwrite:
        held = sum(size for _, size in open_folder(place).files())
    return make_plan(request.rows, work.rule, work.header.layout, work.chunks, place, held)


def _make_ready(
    request: StoreRequest, folder: Folder, work: Work, job: Mapping[str, Any] | None
) -> Work:
    header, state = work.header, work.state
    if job is not None and header.job:
        header = replace(header, job={**header.job, **job})
    elif job is not None:
        # New rows are shared out apart from old ones, so that an append keeps every part busy.
        old_rows = state.ledger.finished_rows if state else 0
        first_new_chunk = old_rows // header.layout.chunk_rows
        header = replace(header, job={**job, "first_new_chunk": first_new_chunk})
    if state is None:
        lifecycle.create(folder, header, work.rule)
        return replace(work, header=header)
    outdated = resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
    lifecycle.reopen(folder, state, header, outdated)
    again = {index for index in outdated if index < header.layout.n_chunks}
    return replace(work, header=header, chunks=sorted({*work.chunks, *again}))
