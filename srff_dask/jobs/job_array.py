"""This module runs the main job as a job array, in parts that share nothing but the store."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell, whole_number
from srff_dask.io.input import Input, as_input
from srff_dask.io.listing import Listing
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.jobs import partitioned, plain
from srff_dask.jobs.featurize import job_request
from srff_dask.jobs.inspecting import StoreStatus, status
from srff_dask.jobs.planning import Work, input_row_bytes
from srff_dask.jobs.request import JobRequest, is_unchanged, misreading_note, noted_options
from srff_dask.jobs.writing import (
    JobReport,
    changed_since_init,
    digests_of,
    gathered_chunk,
    job_report,
    read_rows,
    write,
)
from srff_dask.rules.rule import Rule
from srff_dask.store import lifecycle
from srff_dask.store.chunks import lost_chunks
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.layout import INPUT, JOB
from srff_dask.store.ledger import Record, joint_digest
from srff_dask.store.metadata import Header, read_header, read_rule
from srff_dask.store.state import (
    no_store,
    note_number_of_parts,
    noted_input,
    part_of,
    require_state,
    state_with,
)

# Each part compares every row that it featurizes with what init read. It first compares this many,
# from all over the input, to notice a wrong file at once. Each may cost the reading of a block.
_PROBE_ROWS = 24
# An input of up to this size, which takes about a second to read, is compared whole by every part
# before it writes.
_WHOLLY_COMPARED_BYTES = 256 * 2**20


@dataclass(frozen=True)
class PartReport:
    """A `PartReport` says what one part of a job array did, as `work --json` prints it."""

    store: str
    part: int
    of: int
    chunks_written: int


def init_job(X: Any, rule: Rule | None = None, store: Any = None, **options: Any) -> JobReport:
    """Set up a store for a job array, whose parts then run anywhere and in any order.

    It takes the arguments of `featurize`. X must be files, since each part opens them for itself.
    """
    if store is None:
        raise SrffError("a job array writes to a store; give its path or URL")
    return init_store(job_request(X, rule, store, **options))


def init_store(request: JobRequest) -> JobReport:
    if not isinstance(table := request.X, Input):
        raise SrffError(
            f"the parts of a job array open the input for themselves, but it is a "
            f"{type(table).__name__}; save it, and give the path of a file, a folder or a glob"
        )
    if request.partitioned:
        return partitioned.init_partitioned(request)
    request.X = table = table if table.listing else replace(table, listing=table.list_files())
    digests: list[str] = []

    def note_job(work: Work) -> Work:
        """Fill `digests` for every chunk, and return the work with the job in its header."""
        layout, state = work.header.layout, work.state
        known = {i: record.digest for i, record in (state.done(layout) if state else {}).items()}
        (new,) = digests_of([work], "Reading the input", request.progress)
        known |= zip(work.chunks, new, strict=True)
        digests.extend(known[index] for index in range(layout.n_chunks))
        # New rows are shared out apart from old ones, so that an append keeps every part busy.
        first_new = work.first_new // layout.chunk_rows
        job = {**(work.header.job or {"first_new_chunk": first_new}), "input": str(table.location)}
        job |= {"options": noted_options(table), "probe": _probe(work)}
        return replace(
            work, header=replace(work.header, job=job | {"digest": joint_digest(digests)})
        )

    with plain.opened(request, note_job) as work:
        if work.folder and work.rows.table and digests:
            listing, notes = table.list_files(), {INPUT: "\n".join(digests)}
            if names := plain.file_names(work.rows):
                files: dict[str, Any] = {
                    "files": names,
                    "rows": [n_rows for _, n_rows in work.rows.table.files],
                }
                files |= {"base": str(listing.base), "listing": listing.to_json()}
                notes[JOB] = json.dumps(files | {"digest": joint_digest(digests)})
            work.folder.write_many({key: text.encode() for key, text in notes.items()})
    return job_report(request, work.header, chunks_to_write=len(work.chunks))


def run_part(
    store: Any,
    part: int,
    of: int,
    *,
    input: Any = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> PartReport:
    """Write one part of a job array that `init_job` has set up.

    Parts may run in any order, at once, and more than once.

    Args:
        part: this part's number, from 0.
        of: the number of parts.
        input: the input's address, if it is not where `init_job` found it.
        progress: report on standard error; by default only on a terminal.
        storage_options: for fsspec, when the store or the input is a URL.
    """
    n_parts = whole_number("of", of)
    part = whole_number("part", part, 0, n_parts - 1)
    folder = open_folder(Location.parse(store, storage_options))
    if (header := read_header(folder)) is None:
        raise no_store(folder)

    def locate(address: str, options: Mapping[str, Any]) -> Input:
        found: Any = as_input(address if input is None else input, storage_options)
        return Input(found.location, InputOptions(**options))

    if header.is_partitioned:
        written = partitioned.run_partitioned_part(folder, part, n_parts, locate, progress)
    elif header.complete and require_state(folder).is_finished:
        written = 0
    else:
        with lifecycle.held(folder, shared=True) as guarded:
            written = _run_plain_part(guarded, part, n_parts, locate, progress)
    return PartReport(str(folder.place), part, n_parts, written)


def _run_plain_part(
    folder: Folder, part: int, n_parts: int, locate: Callable[..., Input], progress: bool | None
) -> int:
    """Check the input against what `init` saw, write this part's missing chunks, and count them."""
    if (header := read_header(folder)) is None or header.is_partitioned:
        raise SrffError(f"{folder.place} was replaced meanwhile; run the part again")
    state, layout = state_with(folder, header, for_reading=True), header.layout
    if (job := header.job) is None:
        raise SrffError(f"{folder.place} was not set up for a job array; run init on it first")
    note_number_of_parts(folder, n_parts)
    own = {index for index in range(layout.n_chunks) if part_of(header, index, n_parts) == part}
    lost = lost_chunks(folder, own & state.done(layout).keys())
    chunks = sorted(own.intersection(state.missing()) | lost)
    if not (touched := own & {*chunks, *(record.index for record in state.ledger.pending)}):
        return 0
    rule, noted = read_rule(folder, header), noted_input(folder, state)
    table = locate(job["input"], job["options"])
    needed = _needed_files(folder, header, table, touched)
    rows = read_rows(needed or table, rule, keep=None, stored=header.kept, is_settled=True)
    work = Work(rows, header, rule, chunks, folder, state, first_new=state.ledger.finished_rows)
    # Rows that were added since init are no change. They wait for the next one.
    if not needed and (rows.n_rows < layout.n_rows or _probe(work) != job["probe"]):
        raise SrffError(
            f"{table.location} is not the input that {folder.place} was initialised with, or has "
            f"changed since{misreading_note(header)}; restore it, or run init again"
        )
    records = [record for record in state.records if record.index in touched]
    for record in plain.changed_records(work, records, progress):
        if record.index not in state.disputed:
            raise plain.changed_rows(work, record)
    if not needed and layout.n_rows * input_row_bytes(rows) <= _WHOLLY_COMPARED_BYTES:
        records = [
            Record(index, layout.rows_in(index), size=0, digest=d) for index, d in noted.items()
        ]
        if changed := plain.changed_records(work, records, progress=False):
            raise changed_since_init(folder.place, header, changed[0].index)
    lifecycle.forget(folder, state, state.disputed & set(chunks))
    write([work] if chunks else [], "Featurizing", progress, noted)
    return len(chunks)


def _needed_files(folder: Folder, header: Header, table: Input, chunks: set[int]) -> Input | None:
    """Return the input in which only the files with these chunks' rows are opened.

    The result is None unless `init` listed several files at this address, and the needed ones have
    not changed since. The caller then opens the whole input.
    """
    job = header.job or {}
    notes = json.loads(folder.read(JOB) or "{}")
    if not notes or notes["digest"] != job["digest"] or str(table.location) != job["input"]:
        return None
    base = Location.parse(notes["base"], table.location.storage_options)
    listing, step = Listing.from_json(notes["listing"], base), header.layout.chunk_rows
    skipped, needed, start = {}, [], 0
    for file, n_rows in zip(listing.files, notes["rows"], strict=True):
        is_needed = not chunks.isdisjoint(range(start // step, -(-(start + n_rows) // step)))
        if not (n_rows and is_needed):
            skipped[file.name] = n_rows
        if n_rows and (is_needed or start == 0):  # The first file sets the columns.
            needed.append(file)
        start += n_rows
    return replace(table, listing=listing, skipped=skipped) if is_unchanged(needed) else None


def _probe(work: Work) -> str:
    """Return the digest of a few rows from all over the input, by which a part recognises it."""
    spread = np.linspace(0, work.header.layout.n_rows - 1, _PROBE_ROWS, dtype=np.int64)
    return gathered_chunk(work, np.unique(spread)).digest


def finalize_job(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> StoreStatus:
    """End a job array whose parts have all run, and return the store's status.

    If some have not, it warns, and the status is not `complete` and names the `missing_parts`.
    """
    found = finalize_if_whole(Location.parse(store, storage_options))
    if not found.complete:
        cause = "some of its parts have not ended; run those"
        if found.n_partitions and found.missing_chunks and found.of is None:
            cause = "some of its partitions are damaged; run the job again from init"
        tell(f"{found.store} is not finalised, since {cause}")
    return found


def finalize_if_whole(place: Location) -> StoreStatus:
    folder = open_folder(place)
    if (header := read_header(folder)) and header.is_partitioned:
        partitioned.finalize_partitioned(folder)
    else:
        lifecycle.finalize_if_whole(folder)
    return status(folder.place)
