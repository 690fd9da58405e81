"""The job that fills a plain store, whose input may only grow at its end.

A run compares the input with the ledger, readies the store, writes the missing chunks and
finalises. Every refusal comes before the first write.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.io.columns import listed, quoted
from srff_dask.io.input import Input
from srff_dask.io.kept import digest_copies
from srff_dask.io.locations import Location
from srff_dask.io.objects import places_read
from srff_dask.jobs.planning import (
    Plan,
    check_workers,
    make_plan,
    refuse_obstacles,
    task_load,
    task_runs,
)
from srff_dask.jobs.request import JobRequest, check_same_kept, misreading_note, refusal
from srff_dask.jobs.writing import (
    Chunk,
    ChunkTasks,
    JobReport,
    digest_chunks,
    first_header,
    job_report,
    read_rows,
    try_reading,
    warn_before_writing,
    write_chunks,
)
from srff_dask.rules.novelty import RowCheck
from srff_dask.rules.rule import Rule, encoding_of, feature_map, warn_if_far
from srff_dask.store import lifecycle
from srff_dask.store.chunks import delete_chunks, lost_chunks
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.kept import read_kept
from srff_dask.store.layout import chunk_key
from srff_dask.store.ledger import Record, recorded_files
from srff_dask.store.locking import locked
from srff_dask.store.metadata import Header
from srff_dask.store.state import State, input_digest, note_input, read_state
from srff_dask.store.zarr_files import decode_chunk

# A petabyte in the largest default chunks. Every run lists them all, and holds a record of each.
_MOST_CHUNKS = 2**24
# Machines differ by less than this share of the largest feature, and short types by a last bit.
_FEATURE_ROUNDING = {"float64": 1e-10, "float32": 2e-5, "float16": 1.1e-3, "int8": 0.0}


@dataclass(frozen=True)
class Work:
    """A request set against the store: its rows, the header and rule to use, and what to write."""

    rows: Rows
    header: Header
    rule: Rule
    chunks: Sequence[int]
    state: State | None


def plan_plain(request: JobRequest, header: Header | None) -> Plan:
    rows = rows_for(request, header)
    return _plan(request, _survey(request, _checked_folder(request, rows), rows))


def write_plain(request: JobRequest, header: Header | None) -> JobReport:
    """Bring the store up to date with the input. `header` is the store's, if there is one."""
    with opened(request, rows_for(request, header)) as (folder, work):
        if not work.header.complete:
            write_missing(folder, work, request.progress)
            lifecycle.finalize(folder, file_names(work.rows))
    n_rows = sum(map(work.header.layout.rows_in, work.chunks))
    done = {"complete": True, "chunks_written": len(work.chunks), "rows_written": n_rows}
    return job_report(folder.place, work.header, work.rule, **done)


def file_names(rows: Rows) -> list[str]:
    """Return the names of the input's files, if it has several."""
    files = rows.table.files if rows.table else ()
    return [file.name for file, _ in files] if len(files) > 1 else []


def rows_for(request: JobRequest, header: Header | None) -> Rows:
    """Return the input as the job reads it. A store has decided the kept columns and types."""
    if header is None or request.place is None or request.overwrite:
        return read_rows(request.X, request.rule, request.keep, as_text=request.kept_as_text)
    for column in header.kept:
        if column.name in request.kept_as_text and not column.is_text:
            cause = f"keeps {quoted(column.name)} as {column.dtype}, not as text"
            raise refusal(request.place, cause, "leave --type out")
    try:
        rows = read_rows(request.X, request.rule, request.keep, header.kept)
    except SrffError as error:
        if note := misreading_note(header):  # Then the stored rule may not even fit the columns.
            raise refusal(request.place, f"cannot go on: {error}{note}", "mend that") from None
        raise
    check_same_kept(request.place, header, [c.name for c in rows.kept.columns] if rows.kept else [])
    return rows


def _survey(request: JobRequest, folder: Folder | None, rows: Rows) -> Work:
    if folder is None or request.overwrite or (state := read_state(folder)) is None:
        header = first_header(request, rows)
        may_grow = request.chunk_rows is None and not request.compress
        header = _for_rows(header, rows.n_rows, may_grow)
        return Work(rows, header, request.rule, range(header.layout.n_chunks), None)
    old, kept = state.header, rows.kept.columns if rows.kept else ()
    rule = request.stored_rule(folder, old)
    header = _for_rows(replace(old, kept=kept), rows.n_rows, old.full_chunk_rows is not None)
    if old.is_partitioned or header.stamp != old.stamp:
        raise refusal(folder.place, "was made by another run meanwhile", "run the job again")
    header = replace(header, complete=False, job=old.job if header.layout == old.layout else None)
    return Work(rows, header, rule, state.missing(header.layout), state)


def _for_rows(header: Header, n_rows: int, may_grow: bool) -> Header:
    """Return the header for so many rows. zarr pads chunks, so a small store gets a small one."""
    full = header.tile_limit
    chunk_rows = min(full, 1 << (n_rows - 1).bit_length()) if may_grow else full
    layout = replace(header.layout, n_rows=n_rows, chunk_rows=chunk_rows)
    if layout.n_chunks > _MOST_CHUNKS:
        raise SrffError(
            f"{n_rows:,} rows would take {layout.n_chunks:,} chunks of {chunk_rows:,}, and a store "
            f"has at most {_MOST_CHUNKS:,}; give a larger chunk_rows, or write several stores"
        )
    return replace(header, layout=layout, full_chunk_rows=full if chunk_rows < full else None)


def _plan(request: JobRequest, work: Work) -> Plan:
    rows, header, place = work.rows, work.header, request.place
    is_remote = place is not None and not place.is_local
    runs = task_runs(rows, header.layout, work.chunks, len(work.chunks), is_remote)
    load, sizes = (
        task_load(rows, work.rule, header, runs, is_remote),
        work.state and work.state.sizes,
    )
    freed = sum(sizes.get(i, 0) for i in work.chunks) if sizes else request.bytes_replaced()
    return make_plan(header, [header], work.rule, [load], place, freed)


def _checked_folder(request: JobRequest, rows: Rows) -> Folder | None:
    if request.place is None:
        return None
    folder, hidden = (
        open_folder(request.place),
        places_read(rows.array) if request.overwrite else [],
    )
    lifecycle.check_destination(folder, [*rows.sources, *hidden], request.overwrite)
    return folder


@contextmanager
def opened(
    request: JobRequest, rows: Rows, job: Callable[[Header], Mapping[str, Any]] | None = None
) -> Iterator[tuple[Folder, Work]]:
    """Yield the store, locked and ready for its missing chunks. A finished one is left untouched.

    For a job array, the input is digested, and the header notes what `job` returns.
    """
    folder = _checked_folder(request, rows)
    assert folder is not None
    work = _survey(request, folder, rows)
    refuse_obstacles(_plan(request, work))
    state = work.state
    lost = lost_chunks(folder, state.done(state.header.layout)) if state else set()
    is_finished = state and state.is_finished and state.header.layout == work.header.layout
    if state and is_finished and not state.ledger.pending and not lost:
        _outdated_chunks(folder, work, state, request.progress)
        if not state.is_tidy:  # A kill at the very end leaves a lock file.
            with locked(folder) as guarded:
                lifecycle.finalize(guarded)
        yield folder, replace(work, header=state.header)
        return
    rows.check_values_in_memory(work.rule.columns)
    if rows.in_memory is not None and not encoding_of(work.rule).is_prepared:
        warn_if_far(work.rule, rows.in_memory, rows.columns)
    if state and state.is_finished and rows.kept:
        # An append whose kept columns have changed type must leave the store finished.
        try_reading(rows.kept.array, -1)
    elif not state and (request.overwrite or isinstance(request.X, Input)):
        # Most faults show in the first block, and then no store is made, and none destroyed.
        try_reading(rows.array, 0)
    warn_before_writing(rows, work.rule, work.header, is_new=state is None)
    with lifecycle.held(folder) as guarded:
        check_workers(guarded)
        # Another run may have changed the store before the lock was taken.
        yield guarded, _make_ready(request, guarded, _survey(request, folder, rows), job, lost)


def _make_ready(
    request: JobRequest,
    folder: Folder,
    work: Work,
    job: Callable[[Header], Mapping[str, Any]] | None,
    lost: set[int],
) -> Work:
    state, outdated, digests = work.state, set(), []
    if state is not None:
        outdated = _outdated_chunks(folder, work, state, request.progress)
        again = {index for index in outdated | lost if index < work.header.layout.n_chunks}
        work = replace(work, chunks=sorted({*work.chunks, *again}))
    if job is not None:
        digests = _input_digests(work, request.progress)
        # New rows are shared out apart from old ones, so that an append keeps every part busy.
        first_new = state.ledger.finished_rows // work.header.layout.chunk_rows if state else 0
        earlier = work.header.job or {"first_new_chunk": first_new}
        notes = {**earlier, **job(work.header), "digest": input_digest(digests)}
        work = replace(work, header=replace(work.header, job=notes))
    if state is None:
        lifecycle.create(folder, work.header, work.rule)
    else:
        lifecycle.reopen(folder, state, work.header, outdated)
        delete_chunks(folder, work.header, lost)
    if digests:
        note_input(folder, digests)
    return work


def _input_digests(work: Work, progress: bool | None) -> list[str]:
    layout = work.header.layout
    done = work.state.done(layout) if work.state else {}
    tasks = ChunkTasks(work.rule, len(work.chunks))
    tasks.add(digest_chunks, work.rows, work.header, work.chunks, work.rows.columns)
    (new,) = tasks.run("Reading the input", progress)
    known = {index: record.digest for index, record in done.items()}
    known |= zip(work.chunks, new, strict=True)
    return [known[index] for index in range(layout.n_chunks)]


def write_missing(
    folder: Folder, work: Work, progress: bool | None, noted: Mapping[int, str] | None = None
) -> None:
    """Write the work's chunks. `noted` has the digests that `init` found for their rows."""
    state, check = work.state, RowCheck(work.rule)
    tasks = ChunkTasks(work.rule, len(work.chunks), is_remote=not folder.place.is_local)
    names, edges = _new_files(work.rows, state.ledger.finished_rows if state else 0)
    inspect = partial(_inspect, folder.place, noted or {}, check, edges)
    begun = state.kept_sizes.keys() & work.chunks if state else ()
    tasks.add(write_chunks, work.rows, work.header, work.chunks, folder, begun, inspect)
    counts: dict[int, Any] = defaultdict(int)
    for _, found in tasks.run("Featurizing", progress)[0]:
        for position, count in found.items():
            counts[position] = counts[position] + count
    for position, count in counts.items():
        check.warn(count, names[position])


def _new_files(rows: Rows, old_rows: int) -> tuple[list[str | None], np.ndarray]:
    """Return the input's files, and the edges of the rows that each appends to a finished store."""
    files: list[Any] = [(file.name, n) for file, n in rows.table.files] if rows.table else []
    names, sizes = zip(*files or [(None, rows.n_rows)], strict=True)
    return list(names), np.cumsum([0, *sizes]).clip(min=old_rows or rows.n_rows)


def _inspect(
    place: Location, noted: Mapping[int, str], check: RowCheck, edges: np.ndarray, chunk: Chunk
) -> dict[int, Any]:
    """Return the check's counts for the new rows of each file, by the file's position."""
    if chunk.index in noted and chunk.digest != noted[chunk.index]:
        raise changed_since_init(place, chunk.header, chunk.index)
    cuts = (edges - chunk.first_row).clip(0, chunk.block.shape[0])
    files = np.flatnonzero(np.diff(cuts)).tolist()
    return {i: check.count(chunk.block[cuts[i] : cuts[i + 1]]) for i in files}


def changed_since_init(place: Location, header: Header, index: int) -> SrffError:
    start, n_rows = index * header.layout.chunk_rows, header.layout.rows_in(index)
    return SrffError(
        f"the input has changed within rows {start} to {start + n_rows - 1} since {place} was "
        "initialised; restore it, or run init again"
    )


# Comparing the input with what the store was made from


def _outdated_chunks(folder: Folder, work: Work, state: State, progress: bool | None) -> set[int]:
    """Compare the input with every record, and refuse it if rows have changed or gone.

    Chunks that were never finalised may change after a bad row, whose mending can shift their
    rows, and when an append is taken back. Those are returned, to be written again.
    """
    ledger, n_rows, work = state.ledger, work.rows.n_rows, replace(work, header=state.header)
    changed = changed_records(folder, work, state.records, progress)
    first_free: float = math.inf
    if n_rows == ledger.finished_rows:
        first_free = 0
    elif ledger.rejected is not None:
        # Other bad rows may have been dropped too, from any chunk that was not written.
        unwritten = state.missing() if n_rows != state.header.layout.n_rows else []
        first_free = min([ledger.rejected, *unwritten])
    finished = set(ledger.manifest)
    for record in changed:
        if record in finished or not (record.index >= first_free or record.index in state.disputed):
            raise changed_rows(folder, work, record)
    return {record.index for record in changed}


def changed_records(
    folder: Folder, work: Work, records: Sequence[Record], progress: bool | None
) -> list[Record]:
    """Return the records that the input does not bear out, in order."""
    step, by_chunk, last_row = work.header.layout.chunk_rows, defaultdict(list), 0
    for record in records:
        if (stop := record.index * step + record.rows) <= work.rows.n_rows:
            by_chunk[record.index].append(record)
            last_row = max(last_row, stop)
    tasks, header = ChunkTasks(work.rule, len(by_chunk)), _up_to(work.header, last_row)
    tasks.add(_matching_records, work.rows, header, sorted(by_chunk), folder, by_chunk)
    matching = set(tasks.run("Checking earlier rows", progress)[0])
    return sorted((r for r in records if r not in matching), key=lambda record: record.index)


def _up_to(header: Header, n_rows: int) -> Header:
    return replace(header, layout=replace(header.layout, n_rows=n_rows))


def _matching_records(
    chunks: Iterator[Chunk], folder: Folder, records: Mapping[int, Sequence[Record]]
) -> list[Record]:
    return [
        record
        for chunk in chunks
        for record in records[chunk.index]
        if _matches(folder, chunk.head(record.rows), record)
    ]


def _matches(folder: Folder, chunk: Chunk, record: Record) -> bool:
    """Return whether the stored chunk was made from these rows.

    Release 0.3 digested the sines of times, whose last bit follows the maths library. Where such
    a digest differs, the rows match if the stored features and kept columns are theirs.
    """
    if chunk.digest == record.digest:
        return True
    if chunk.header.digests_readings or not encoding_of(chunk.rule).has_cycles:
        return False
    differs = _features_differ(folder, chunk)
    is_kept = record.digest.endswith(digest_copies(chunk.kept))
    return is_kept and differs is not None and not differs.any()


def _features_differ(folder: Folder, chunk: Chunk) -> np.ndarray | None:
    """Return whether each row's stored features are not its own; None if they cannot be read."""
    layout = chunk.header.layout
    stored = decode_chunk(folder.read(chunk_key(chunk.index)), layout.dtype, layout.compress)
    if stored is None:
        return None
    own = feature_map(chunk.rule)(chunk.numbers, stored.dtype, chunk.first_row)
    stored = stored.reshape(-1, layout.n_features)[: len(own)]
    tolerance = _FEATURE_ROUNDING[layout.dtype] * float(abs(own).max())
    if chunk.header.int8_step:
        own, tolerance = own.astype(np.int16), 1
    return ~(abs(stored - own) <= tolerance).all(axis=1) if len(stored) == len(own) else None


def _first_changed_row(chunks: Iterator[Chunk], folder: Folder) -> list[int]:
    """Return the first row of one chunk that is not as it is stored, if that shows."""
    chunk = next(chunks)
    if (differs := _features_differ(folder, chunk)) is None:
        return []
    stored = read_kept(folder, chunk.header.kept, chunk.index, len(differs))
    for old, new in zip(stored or (), chunk.kept, strict=False):
        differs |= (old.missing != new.missing) | ((old.values != new.values) & ~new.missing)
    return (chunk.first_row + np.flatnonzero(differs)[:1]).tolist()


def changed_rows(folder: Folder, work: Work, record: Record) -> SrffError:
    """Return the refusal of an input that does not bear out this record, naming the file."""
    rows, header = work.rows, work.header
    start = record.index * header.layout.chunk_rows
    stop = min(start + record.rows, rows.n_rows)
    if stop < start + record.rows:
        cause = f"from {header.layout.n_rows:,} rows, but the input has only {rows.n_rows:,}"
    else:
        cause = f"from different rows: the input has changed within rows {start} to {stop - 1}"
    remedy = "pass the original input, with any new rows at its end"
    if rows.table and rows.table.files:
        tasks = ChunkTasks(work.rule, 1)
        some = [record.index] if start < stop else []
        tasks.add(_first_changed_row, rows, _up_to(header, stop), some, folder)
        ends = tasks.run("", progress=False)[0] or [min(start, stop - 1), stop - 1]
        names = dict.fromkeys(rows.table.file_at(row) for row in ends)
        cause += f"; it first differs at {' to '.join(map(repr, names))}"
        present = {file.name for file, _ in rows.table.files}
        if gone := [name for name in recorded_files(folder) if name not in present]:
            cause += f", and lacks {listed(gone)}"
        remedy += ", or follow late, changed and removed files in a new store with --partitioned"
    return refusal(folder.place, f"was made {cause}{misreading_note(header)}", remedy)
