"""The job that fills a store: look at what is there, ready it, write what is missing, finalise."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, SrffWarning
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run
from srff_dask.jobs import resuming
from srff_dask.jobs.chunk_tasks import write_chunks
from srff_dask.jobs.digests import new_digests
from srff_dask.jobs.planning import Plan
from srff_dask.jobs.rounding import rounding_warning
from srff_dask.jobs.surveying import StoreRequest, Work, plan_work, survey
from srff_dask.store import lifecycle
from srff_dask.store.chunks import delete_chunks
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.locking.lock import locked
from srff_dask.store.parts import input_digest, note_input
from srff_dask.store.unsynced import lost_chunks


def plan_request(request: StoreRequest) -> Plan:
    folder = open_folder(request.place) if request.place else None
    return plan_work(request, survey(request, folder))


def write_store(request: StoreRequest) -> Work:
    with opened(request) as (folder, work):
        if not work.header.complete:
            write_chunks(folder, work, request.rows, request.progress)
            lifecycle.finalize(folder)
    return work


@contextmanager
def opened(
    request: StoreRequest, job: Mapping[str, Any] | None = None
) -> Iterator[tuple[Folder, Work]]:
    """The store, locked and ready for its missing chunks. A finished one is left untouched.

    Every refusal comes before the first write.
    """
    assert request.place is not None
    folder = open_folder(request.place)
    work = survey(request, folder)
    if obstacles := plan_work(request, work).obstacles:
        raise SrffError(obstacles[0])
    state = work.state
    lost = lost_chunks(folder, state.done(state.header.layout)) if state else set()
    is_finished = state and state.is_finished and state.header.layout == work.header.layout
    if state and is_finished and not state.ledger.pending and not lost:
        resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
        if not state.is_tidy:  # a kill at the very end leaves a lock file
            with locked(folder) as guarded:
                lifecycle.finalize(guarded)
        yield folder, replace(work, header=state.header)
        return
    request.rows.check_values_in_memory(work.rule.columns)
    if state and state.is_finished and (kept := request.rows.kept):
        # An append whose kept columns have changed type must leave the store finished.
        graph = Graph()
        run(graph, [graph.task(len, graph.block(kept.array, kept.array.numblocks[0] - 1))])
    for doubt in _doubts(request, work):
        warnings.warn(doubt, SrffWarning, stacklevel=5)
    with lifecycle.held(folder) as guarded:
        # Another run may have changed the store before the lock was taken.
        yield guarded, _make_ready(request, guarded, survey(request, folder), job, lost)


def _doubts(request: StoreRequest, work: Work) -> Iterator[str]:
    if np.any(work.rule.signs < 0):
        yield (
            "this rule has negative weights, so the kernel is Z · diag(rule.signs) · Zᵀ and not "
            "Z · Zᵀ; apply the signs, or use a method such as sr-omc that has none"
        )
    is_new_in_halves = work.state is None and work.header.layout.dtype == "float16"
    if is_new_in_halves and (warning := rounding_warning(request.rows, work.rule)):
        yield warning


def _make_ready(
    request: StoreRequest, folder: Folder, work: Work, job: Mapping[str, Any] | None, lost: set[int]
) -> Work:
    state, outdated = work.state, set()
    if state is not None:
        outdated = resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
        again = {index for index in outdated | lost if index < work.header.layout.n_chunks}
        work = replace(work, chunks=sorted({*work.chunks, *again}))
    digests = []
    if job is not None:
        digests = _input_digests(request, work)
        work = _with_job(work, {**job, "digest": input_digest(digests)})
    if state is None:
        lifecycle.create(folder, work.header, work.rule)
    else:
        lifecycle.reopen(folder, state, work.header, outdated)
        delete_chunks(folder, work.header, lost)
    if digests:
        note_input(folder, digests)
    return work


def _input_digests(request: StoreRequest, work: Work) -> list[str]:
    layout = work.header.layout
    done = work.state.done(layout) if work.state else {}
    known = {index: record.digest for index, record in done.items()}
    known |= new_digests(request.rows, layout, work.chunks, request.progress)
    return [known[index] for index in range(layout.n_chunks)]


def _with_job(work: Work, job: Mapping[str, Any]) -> Work:
    # New rows are shared out apart from old ones, so that an append keeps every part busy.
    old_rows = work.state.ledger.finished_rows if work.state else 0
    earlier = work.header.job or {"first_new_chunk": old_rows // work.header.layout.chunk_rows}
    return replace(work, header=replace(work.header, job={**earlier, **job}))
