"""This job fills a plain store, whose input may only grow at its end.

A run compares the input with the ledger, readies the store, writes the missing chunks and
finalises. Every refusal comes before the first write.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.io.columns import listed, quoted
from srff_dask.io.input import Input
from srff_dask.io.kept import digest_copies
from srff_dask.io.objects import places_read
from srff_dask.jobs.planning import (
    Plan,
    Work,
    check_workers,
    loads_of,
    make_plan,
    obstacles,
    refuse,
)
from srff_dask.jobs.request import JobRequest, misreading_note, refusal
from srff_dask.jobs.writing import (
    Chunk,
    JobReport,
    first_header,
    job_report,
    read_rows,
    run_chunks,
    try_reading,
    warn_before_writing,
    write,
)
from srff_dask.rules.rule import encoding_of, feature_map, warn_if_far
from srff_dask.store import lifecycle
from srff_dask.store.chunks import delete_chunks, lost_chunks
from srff_dask.store.folder import Folder
from srff_dask.store.kept import read_kept
from srff_dask.store.layout import chunk_key
from srff_dask.store.ledger import Record, recorded_files
from srff_dask.store.locking import locked
from srff_dask.store.metadata import Header
from srff_dask.store.state import State, read_state
from srff_dask.store.zarr_files import decode_chunk

# A store has at most this many chunks, since every run lists them all and holds a record of each.
# That is a petabyte in the largest default chunks.
_MOST_CHUNKS = 2**24
# Two machines' features differ by less than this share of the largest feature. For float16 that is
# its last bit. `_features_differ` allows int8 one step instead.
_FEATURE_ROUNDING = {"float64": 1e-10, "float32": 2e-5, "float16": 1.1e-3, "int8": 0.0}


def plan_plain(request: JobRequest) -> Plan:
    work = _survey(request, _rows(request), request.folder)
    return make_plan(request, work.header, [work.header], loads_of([work]))


def write_plain(request: JobRequest) -> JobReport:
    """Bring the store up to date with the input."""
    with opened(request) as work:
        if work.folder and not work.header.complete:
            write([work], "Featurizing", request.progress)
            lifecycle.finalize(work.folder, file_names(work.rows))
    n_rows = sum(map(work.header.layout.rows_in, work.chunks))
    done = {"complete": True, "chunks_written": len(work.chunks), "rows_written": n_rows}
    return job_report(request, work.header, **done)


def file_names(rows: Rows) -> list[str]:
    """Return the names of the input's files, if it has several."""
    files = rows.table.files if rows.table else ()
    return [file.name for file, _ in files] if len(files) > 1 else []


def _rows(request: JobRequest) -> Rows:
    """Return the input as the job reads it, after checking its kept columns and the destination."""
    stored = request.header.kept if request.header else ()
    for column in stored:
        if column.name in request.kept_as_text and not column.is_text:
            cause = f"keeps {quoted(column.name)} as {column.dtype}, not as text"
            raise request.refusal(cause, "leave --type out")
    rows = read_rows(request.X, request.rule, request.keep, request.kept_as_text, stored=stored)
    request.check_same_kept([column.name for column in rows.kept.columns] if rows.kept else [])
    if request.folder:
        # Overwriting must not delete a stored array that the input's Dask graph reads.
        in_graph = places_read(rows.array) if request.overwrite else []
        lifecycle.check_destination(request.folder, [*rows.sources, *in_graph], request.overwrite)
    return rows


def _survey(request: JobRequest, rows: Rows, folder: Folder | None) -> Work:
    """Return the work that is left: the header to write, and the chunks that the store lacks."""
    header = request.header or first_header(request, rows)
    header = replace(header, kept=rows.kept.columns if rows.kept else (), complete=False)
    if folder is None or request.overwrite or (state := read_state(folder)) is None:
        may_grow = request.chunk_rows is None and not request.compress
        header = _for_rows(header, rows.n_rows, may_grow)
        return Work(rows, header, request.rule, range(header.layout.n_chunks), folder)
    if (old := state.header).is_partitioned or header.stamp != old.stamp:
        raise request.refusal("was made by another run meanwhile", "run the job again")
    header = replace(old, kept=header.kept, complete=False)
    header = _for_rows(header, rows.n_rows, may_grow=old.full_chunk_rows is not None)
    header = replace(header, job=old.job if header.layout == old.layout else None)
    chunks, old_rows = state.missing(header.layout), state.ledger.finished_rows
    return Work(rows, header, request.rule, chunks, folder, state, first_new=old_rows)


def _for_rows(header: Header, n_rows: int, may_grow: bool) -> Header:
    """Return the header for a store of `n_rows` rows.

    zarr pads a chunk to its full size. So with `may_grow`, a small store gets one small chunk, of
    the next power of two of rows, which later appends enlarge.
    """
    full = header.tile_limit
    chunk_rows = min(full, 1 << (n_rows - 1).bit_length()) if may_grow else full
    layout = replace(header.layout, n_rows=n_rows, chunk_rows=chunk_rows)
    if layout.n_chunks > _MOST_CHUNKS:
        raise SrffError(
            f"{n_rows:,} rows would take {layout.n_chunks:,} chunks of {chunk_rows:,}, and a store "
            f"has at most {_MOST_CHUNKS:,}; give a larger chunk_rows, or write several stores"
        )
    return replace(header, layout=layout, full_chunk_rows=full if chunk_rows < full else None)


@contextmanager
def opened(request: JobRequest, note_job: Callable[[Work], Work] | None = None) -> Iterator[Work]:
    """Lock the store, create or reopen it, and yield the work of writing its missing chunks.

    If the store is finished and matches the input, the work has no chunks and no lock is held.
    `note_job` returns the work with what a job array's parts must find in its header.
    """
    folder, rows = request.folder, _rows(request)
    assert folder is not None
    work = _survey(request, rows, folder)
    refuse(obstacles(loads_of([work]), request.place, request.overwrite))
    state = work.state
    lost = lost_chunks(folder, state.done(state.header.layout)) if state else set()
    is_finished = state and state.is_finished and state.header.layout == work.header.layout
    if state and is_finished and not state.ledger.pending and not lost:
        _outdated_chunks(work, state, request.progress)  # This raises if any row has changed.
        if not state.is_tidy:  # A kill at the very end leaves a lock file.
            with locked(folder) as guarded:
                lifecycle.finalize(guarded)
        yield replace(work, header=state.header)
        return
    rows.check_values_in_memory(work.rule.columns)
    if rows.in_memory is not None and not encoding_of(work.rule).is_prepared:
        warn_if_far(work.rule, rows.in_memory, rows.columns)
    if not state and (request.overwrite or isinstance(request.X, Input)):
        try_reading(rows.array)
    elif state and state.is_finished and rows.kept:
        # An append whose kept columns have changed type must leave the store finished.
        try_reading(rows.kept.array, -1)
    warn_before_writing(work)
    with lifecycle.held(folder) as guarded:
        check_workers(guarded)
        # Another run may have changed the store before the lock was taken.
        work, outdated = _survey(request, rows, guarded), set()
        if state := work.state:
            outdated = _outdated_chunks(work, state, request.progress)
            again = {index for index in outdated | lost if index < work.header.layout.n_chunks}
            work = replace(work, chunks=sorted({*work.chunks, *again}))
        work = note_job(work) if note_job else work
        if state:
            lifecycle.reopen(guarded, state, work.header, outdated)
            delete_chunks(guarded, work.header, lost)
        else:
            lifecycle.create(guarded, work.header, work.rule)
        yield work


# Comparing the input with what the store was made from


def _outdated_chunks(work: Work, state: State, progress: bool | None) -> set[int]:
    """Return the chunks to write again because their rows have changed, or refuse the change.

    A finalised chunk may never change. Any other may in three cases: the input is back at its
    finalised length, so that an append was taken back; a bad row stopped a run, and mending it may
    have shifted the chunk's rows; or the chunk is disputed.
    """
    ledger, n_rows, work = state.ledger, work.rows.n_rows, replace(work, header=state.header)
    changed = changed_records(work, state.records, progress)
    first_changeable: float = math.inf
    if n_rows == ledger.finished_rows:
        first_changeable = 0
    elif ledger.rejected is not None:
        # Other bad rows may have been dropped too, from any chunk that was not written.
        unwritten = state.missing() if n_rows != state.header.layout.n_rows else []
        first_changeable = min([ledger.rejected, *unwritten])
    finished = set(ledger.manifest)
    for record in changed:
        if record in finished or not (
            record.index >= first_changeable or record.index in state.disputed
        ):
            raise changed_rows(work, record)
    return {record.index for record in changed}


def changed_records(work: Work, records: Sequence[Record], progress: bool | None) -> list[Record]:
    """Return the records whose rows are different or absent in the input, in order of chunk."""
    step, by_chunk, last_row = work.header.layout.chunk_rows, defaultdict(list), 0
    for record in records:
        if (stop := record.index * step + record.rows) <= work.rows.n_rows:
            by_chunk[record.index].append(record)
            last_row = max(last_row, stop)
    some, label = _first_rows(work, last_row, sorted(by_chunk)), "Checking earlier rows"
    matching = set(run_chunks(_matching, [some], label, progress, lambda _: (by_chunk,))[0])
    return sorted((r for r in records if r not in matching), key=lambda record: record.index)


def _first_rows(work: Work, n_rows: int, chunks: Sequence[int]) -> Work:
    """Return the work of reading these chunks, and no row beyond the first `n_rows`."""
    layout = replace(work.header.layout, n_rows=n_rows)
    return replace(work, header=replace(work.header, layout=layout), chunks=chunks)


def _matching(chunks: Iterator[Chunk], records: Mapping[int, Sequence[Record]]) -> list[Record]:
    return [r for chunk in chunks for r in records[chunk.index] if _matches(chunk.head(r.rows), r)]


def _matches(chunk: Chunk, record: Record) -> bool:
    """Return whether the stored chunk was made from these rows.

    Release 0.3 digested the sines of times, whose last bit follows the maths library. Where such
    a digest differs, the rows match if the stored features and kept columns are theirs.
    """
    if chunk.digest == record.digest:
        return True
    if chunk.header.digests_readings or not encoding_of(chunk.rule).has_cycles:
        return False
    differs = _features_differ(chunk)
    is_kept = record.digest.endswith(digest_copies(chunk.kept))
    return is_kept and differs is not None and not differs.any()


def _features_differ(chunk: Chunk) -> np.ndarray | None:
    """Return for each row whether its stored features differ from fresh ones beyond rounding.

    The result is None if the stored chunk cannot be read, or has too few rows.
    """
    layout = chunk.header.layout
    content = chunk.folder.read(chunk_key(chunk.index))
    if (stored := decode_chunk(content, layout.dtype, layout.compress)) is None:
        return None
    own = feature_map(chunk.rule)(chunk.numbers, stored.dtype, chunk.first_row)
    stored = stored.reshape(-1, layout.n_features)[: len(own)]
    tolerance = _FEATURE_ROUNDING[layout.dtype] * float(abs(own).max())
    if chunk.header.int8_step:
        own, tolerance = own.astype(np.int16), 1
    return ~(abs(stored - own) <= tolerance).all(axis=1) if len(stored) == len(own) else None


def _first_changed_row(chunks: Iterator[Chunk]) -> list[int]:
    """Return a list of the first row whose stored features or kept values differ, in one chunk.

    The list is empty if none is found.
    """
    chunk = next(chunks)
    if (differs := _features_differ(chunk)) is None:
        return []
    stored = read_kept(chunk.folder, chunk.header.kept, chunk.index, len(differs))
    for old, new in zip(stored or (), chunk.kept, strict=False):
        differs |= (old.missing != new.missing) | ((old.values != new.values) & ~new.missing)
    return (chunk.first_row + np.flatnonzero(differs)[:1]).tolist()


def changed_rows(work: Work, record: Record) -> SrffError:
    """Return the error for an input that does not match this record, naming the file at fault."""
    rows, header, folder = work.rows, work.header, work.folder
    assert folder is not None
    start = record.index * header.layout.chunk_rows
    stop = min(start + record.rows, rows.n_rows)
    if stop < start + record.rows:
        cause = f"from {header.layout.n_rows:,} rows, but the input has only {rows.n_rows:,}"
    else:
        cause = f"from different rows: the input has changed within rows {start} to {stop - 1}"
    remedy = "pass the original input, with any new rows at its end"
    if rows.table and rows.table.files:
        some = _first_rows(work, stop, [record.index] if start < stop else [])
        ends = run_chunks(_first_changed_row, [some])[0] or [min(start, stop - 1), stop - 1]
        names = dict.fromkeys(rows.table.file_at(row) for row in ends)
        cause += f"; it first differs at {' to '.join(map(repr, names))}"
        present = {file.name for file, _ in rows.table.files}
        if gone := [name for name in recorded_files(folder) if name not in present]:
            cause += f", and lacks {listed(gone)}"
        remedy += ", or follow late, changed and removed files in a new store with --partitioned"
    return refusal(folder.place, f"was made {cause}{misreading_note(header)}", remedy)
