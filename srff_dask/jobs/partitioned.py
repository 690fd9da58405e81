"""The job that makes a partitioned store follow its input, file by file.

A run writes a new group for each file that is new or has changed, and then replaces the manifest.
It opens no other file. A job array does the same in three steps, between which the update and
each part's outcome lie in the ledger.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.io.columns import listed, name_of
from srff_dask.io.input import Input
from srff_dask.io.listing import InputFile, Listing, NoRowsError
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import (
    Load,
    Plan,
    check_workers,
    make_plan,
    most_chunk_rows,
    refuse_obstacles,
)
from srff_dask.jobs.request import JobRequest, check_same_kept, input_places, is_unchanged, refusal
from srff_dask.jobs.updates import Update, find_update, size_of, widest_kept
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
from srff_dask.rules.rule import Rule
from srff_dask.store import lifecycle, partitions
from srff_dask.store.folder import Folder, open_folder, side_by_side
from srff_dask.store.layout import JOB, LEDGER, OUTCOME, PARTS, ROOT
from srff_dask.store.ledger import Record
from srff_dask.store.locking import locked
from srff_dask.store.metadata import read_rule
from srff_dask.store.partitions import Manifest, StoredPartition, partition_folder, read_manifest
from srff_dask.store.reading import check_widening
from srff_dask.store.state import note_number_of_parts

# So many files are open at a time, which bounds the memory and still fills a large cluster.
_FILES_AT_A_TIME = 256
# Each part that shares a file opens it, so a smaller one is left to a single part.
_SMALLEST_SHARED_BYTES = 2**20


@dataclass(frozen=True)
class _Job:
    """An update with all that it takes to carry it out.

    `files` are those of the drafts.
    For a file that several parts write, `shares` has this part's place and their number.
    """

    folder: Folder | None
    manifest: Manifest
    rule: Rule
    update: Update
    table: Input
    files: Sequence[InputFile]
    progress: bool | None
    shares: Mapping[str, tuple[int, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class _OpenFile:
    """A draft whose file is open. `rows` is None if nothing is to be written or sealed."""

    entry: StoredPartition
    rows: Rows | None = None
    done: Sequence[Record] = ()
    chunks: Sequence[int] = ()


def plan_partitioned(request: JobRequest, manifest: Manifest | None) -> Plan:
    return _plan(request, _job_for(request, manifest))


def write_partitioned(request: JobRequest, manifest: Manifest | None) -> JobReport:
    """Bring the store up to date with the input. `manifest` is the store's, if there is one."""
    with _readied(request, manifest) as (folder, job):
        entries, done = _write(job)
        after = job.manifest
        if not job.update.changes_nothing_in(after):
            check_widening(folder, job.manifest, after := job.update.applied(after, entries))
            partitions.commit(folder, after)
    return _report(folder, after, job, **job.update.changes(job.manifest, entries), **done)


def _report(folder: Folder, manifest: Manifest, job: _Job, **more: Any) -> JobReport:
    return job_report(folder.place, manifest.header, job.rule, n_chunks=manifest.n_chunks, **more)


def _job_for(request: JobRequest, manifest: Manifest | None) -> _Job:
    """Set the request against the store. Only a new store needs a file opened for that."""
    folder, rule = open_folder(request.place) if request.place else None, request.rule
    manifest = None if request.overwrite else manifest
    if folder and manifest:
        rule = request.stored_rule(folder, manifest.header)
        if request.keep is not None:
            check_same_kept(folder.place, manifest.header, list(map(name_of, request.keep)))
    update, table = find_update(request, manifest)
    if folder:
        lifecycle.check_destination(folder, input_places(table), request.overwrite)
    listed_files = {file.name: file for file in table.list_files().files}
    files = [listed_files[draft.name] for draft in update.drafts]
    if manifest is None:
        manifest = _first_manifest(request, update, table)
        update = replace(update, input=manifest.input)
    update = replace(update, drafts=partitions.with_groups(manifest, update.drafts))
    return _Job(folder, manifest, rule, update, table, files, request.progress)


def _first_manifest(request: JobRequest, update: Update, table: Input) -> Manifest:
    """Return the manifest of a store without partitions. The first file decides its form.

    Where the rule has no names for its columns, that file's are recorded to find them by.
    """
    for file in table.list_files().files:
        if rows := _read(table, file, update, request.rule, request.keep):
            try_reading(rows.array, 0)
            header = first_header(request, rows)
            warn_before_writing(rows, request.rule, header, is_new=True)
            names = rows.table.names if rows.table and not request.rule.columns else None
            features = list(names) if names and len(set(names)) == len(names) else None
            return partitions.empty_manifest(header, {**update.input, "features": features})
    raise SrffError(f"{table.location} has no rows; it needs at least one")


def _read(table: Input, file: InputFile, update: Update, rule: Rule, keep: Any) -> Rows | None:
    """Return the rows of one file of the input, or None if it has none."""
    if not table.options.columns and (features := update.input.get("features")):
        table = replace(table, options=replace(table.options, columns=features))
    try:
        return read_rows(table.only([file]), rule, keep, as_text=update.input["as_text"])
    except NoRowsError:
        return None


@contextmanager
def _readied(request: JobRequest, manifest: Manifest | None) -> Iterator[tuple[Folder, _Job]]:
    """Yield the job on a store that is locked, and rid of what no reader or draft needs any more.

    A store that is up to date and tidy is left untouched.
    """
    job = _job_for(request, manifest)
    folder, is_new = job.folder, manifest is None or request.overwrite
    assert folder is not None
    if not is_new and job.update.changes_nothing_in(job.manifest) and _is_tidy(folder, job):
        yield folder, job
        return
    if request.overwrite:  # Every file must open, and the job fit, before anything is destroyed.
        refuse_obstacles(_plan(request, job))
    with lifecycle.held(folder) as guarded:
        check_workers(guarded)
        header, now = (None, None) if request.overwrite else partitions.read_root(folder)
        if header and not now:
            raise refusal(folder.place, "was made by another run meanwhile", "run the job again")
        if now != manifest and not request.overwrite:  # Another run came before the lock.
            job = _job_for(request, now)
        if now is None:
            partitions.create(guarded, job.manifest, job.rule)
        guarded.delete(partitions.ledger_notes(folder))
        side_by_side(partial(partitions.delete_group, guarded), _unneeded_groups(folder, job))
        yield guarded, job


def _is_tidy(folder: Folder, job: _Job) -> bool:
    return set(folder.names(LEDGER)) <= {ROOT} and not _unneeded_groups(folder, job)


def _unneeded_groups(folder: Folder, job: _Job) -> list[str]:
    needed = job.manifest.groups | {draft.group for draft in job.update.drafts}
    return partitions.unneeded_groups(folder, needed)


def _opened_files(job: _Job) -> Iterator[tuple[str, list[_OpenFile]]]:
    """Yield the drafts' files, some at a time, with what a progress meter calls them."""
    drafts = list(zip(job.update.drafts, job.files, strict=True))
    seen = job.update.unread(job.manifest)
    before = {partition.name: partition for partition in job.manifest.partitions}
    for first in range(0, len(drafts), _FILES_AT_A_TIME):
        some = drafts[first : first + _FILES_AT_A_TIME]
        files = side_by_side(lambda pair: _open(job, *pair), some)
        seen += (file.entry for file in files)
        widest_kept(seen)
        label = f" files {first + 1:,} to {first + len(some):,} of {len(drafts):,}"
        label = label if len(some) < len(drafts) else ""
        yield label, _without_same_rows(job, files, before, label)


def _open(job: _Job, draft: StoredPartition, file: InputFile) -> _OpenFile:
    header = job.manifest.header
    keep = [column.name for column in header.kept] or None
    if not (rows := _read(job.table, file, job.update, job.rule, keep)):
        return _OpenFile(replace(draft, group=""))
    # The chunks are of equal size, so that the last one needs next to no padding.
    n_chunks = -(-rows.n_rows // most_chunk_rows(rows, header.layout.chunk_rows))
    chunk_rows, kept = -(-rows.n_rows // n_chunks), rows.kept.columns if rows.kept else ()
    entry = replace(draft, n_rows=rows.n_rows, chunk_rows=chunk_rows, kept=kept)
    done = partitions.written_records(job.folder, job.manifest, entry) if job.folder else {}
    place, n_parts = job.shares.get(draft.name, (0, 1))
    own = range(place * entry.n_chunks // n_parts, (place + 1) * entry.n_chunks // n_parts)
    return _OpenFile(entry, rows, list(done.values()), [i for i in own if i not in done])


def _without_same_rows(
    job: _Job, files: list[_OpenFile], before: Mapping[str, StoredPartition], label: str
) -> list[_OpenFile]:
    """Return the files, of which those with a new version and the old rows keep their groups."""
    alike = [
        (file, file.rows)
        for file in files
        if file.rows and file.entry.name not in job.shares
        if (old := before.get(file.entry.name)) and old.version
        if (old.n_rows, old.kept) == (file.entry.n_rows, file.entry.kept)
    ]
    tasks = ChunkTasks(job.rule, sum(file.entry.n_chunks for file, _ in alike))
    for file, rows in alike:
        header, chunks = job.manifest.header_of(file.entry), range(file.entry.n_chunks)
        tasks.add(digest_chunks, rows, header, chunks, rows.columns)
    same = {
        old.name: _OpenFile(replace(old, version=file.entry.version))
        for (file, _), digests in zip(
            alike, tasks.run(f"Comparing{label}", job.progress), strict=True
        )
        if (old := before[file.entry.name]).digest == partitions.joint_digest(digests)
    }
    return [same.get(file.entry.name, file) for file in files]


def _tasks(job: _Job, files: Sequence[_OpenFile]) -> ChunkTasks:
    """Return the tasks that write the missing chunks of the files that have `rows`."""
    folder, n_chunks = job.folder, sum(len(file.chunks) for file in files)
    tasks = ChunkTasks(job.rule, n_chunks, is_remote=bool(folder and not folder.place.is_local))
    inspect = partial(_count, RowCheck(job.rule) if job.update.is_checked else None)
    for file in files:
        if file.rows:
            header, group = job.manifest.header_of(file.entry), file.entry.group
            own = folder and partition_folder(folder, group)
            tasks.add(write_chunks, file.rows, header, file.chunks, own, (), inspect)
    return tasks


def _count(check: RowCheck | None, chunk: Chunk) -> Any:
    return check.count(chunk.block) if check else 0


def _plan(request: JobRequest, job: _Job) -> Plan:
    entries, loads = list[StoredPartition](), list[Load]()
    for _, files in _opened_files(job):
        entries += (file.entry for file in files)
        loads += _tasks(job, files).loads
    after = job.update.applied(job.manifest, entries)
    groups = [after.header_of(partition) for partition in after.partitions if partition.n_rows]
    plan = make_plan(after.header, groups, job.rule, loads, request.place, request.bytes_replaced())
    changes: dict[str, Any] = job.update.changes(job.manifest, entries)
    changes = {change: tuple(names) for change, names in changes.items()}
    return replace(plan, **changes)


def _write(job: _Job) -> tuple[list[StoredPartition], dict[str, int]]:
    """Write the drafts' groups. Return their entries, and the counts of chunks and rows written."""
    folder, manifest = job.folder, job.manifest
    assert folder is not None
    entries, sizes, check = list[StoredPartition](), list[int](), RowCheck(job.rule)
    for label, files in _opened_files(job):
        tasks, records = _tasks(job, files), {}
        refuse_obstacles(make_plan(manifest.header, [], job.rule, tasks.loads, folder.place))
        results = tasks.run(f"Featurizing{label}", job.progress)
        for file, written in zip((file for file in files if file.rows), results, strict=True):
            check.warn(sum(counts for _, counts in written), file.entry.name)
            records[file.entry.name] = [*file.done, *(record for record, _ in written)]
            sizes += (record.rows for record, _ in written)
        _check_resumed(job, check, [file for file in files if file.done and not file.chunks])
        entries += side_by_side(partial(_finished, job, records), [file.entry for file in files])
    return entries, {"chunks_written": len(sizes), "rows_written": sum(sizes)}


def _check_resumed(job: _Job, check: RowCheck, files: Sequence[_OpenFile]) -> None:
    """Check a chunk of each file that a failed run wrote, since that run may not have warned."""
    tasks, names = ChunkTasks(job.rule, len(files)), []
    for file in files:
        if file.rows and job.update.is_checked:
            tasks.add(_counts, file.rows, job.manifest.header_of(file.entry), [0], check)
            names.append(file.entry.name)
    for name, (counts,) in zip(names, tasks.run("", progress=False), strict=True):
        check.warn(counts, name)


def _counts(chunks: Iterator[Chunk], check: RowCheck) -> list[Any]:
    return [check.count(chunk.block) for chunk in chunks]


def _finished(
    job: _Job, records: Mapping[str, Sequence[Record]], entry: StoredPartition
) -> StoredPartition:
    """Return a file's entry, with its new group sealed unless other parts write to it too."""
    if job.folder is None or entry.name not in records:
        return entry
    if entry.name not in job.shares:
        return partitions.seal(job.folder, job.manifest, entry, records[entry.name])
    partitions.make_durable(partition_folder(job.folder, entry.group))
    return entry


# The three steps of a job array


def init_partitioned(request: JobRequest, manifest: Manifest | None) -> JobReport:
    with _readied(request, manifest) as (folder, job):
        update, is_pending = job.update, not job.update.changes_nothing_in(job.manifest)
        if is_pending:
            folder.write(JOB, [update.to_bytes()])
    left = {"complete": not is_pending, "chunks_to_write": len(update.drafts)}
    return _report(folder, job.manifest, job, **update.changes(job.manifest, update.drafts), **left)


def run_partitioned_part(
    folder: Folder, part: int, n_parts: int, locate: Callable[..., Input], progress: bool | None
) -> int:
    """Write this part's files, and return how many chunks that took.

    `locate(address, options)` returns the input, which may have moved since `init`.
    """
    key = f"{OUTCOME}{part}.{n_parts}"
    if not _has_work(folder, key):
        return 0
    with lifecycle.held(folder, shared=True) as guarded:
        manifest, content = read_manifest(folder), folder.read(JOB)
        if manifest is None or content is None:
            return 0
        note_number_of_parts(guarded, n_parts)
        update = Update.from_bytes(content)
        own = {i: share for i, share in enumerate(_shares(update, n_parts)) if part in share}
        if not own:
            return 0
        table = locate(update.input["address"], update.input["options"])
        files, drafts = _files_now(table, update, list(own)), update.drafts
        shares = {drafts[i].name: (part - s.start, len(s)) for i, s in own.items() if len(s) > 1}
        update = replace(update, drafts=[drafts[i] for i in own])
        job = _Job(guarded, manifest, read_rule(folder), update, table, files, progress, shares)
        entries, done = _write(job)
        guarded.write(key, [json.dumps(partitions.partitions_to_json(entries)).encode()])
    return done["chunks_written"]


def _has_work(folder: Folder, outcome_key: str) -> bool:
    job, outcome = (folder.read(key, 0, 1) for key in (JOB, outcome_key))
    return job is not None and outcome is None


def _files_now(table: Input, update: Update, positions: Sequence[int]) -> list[InputFile]:
    """Return these drafts' files as `init` listed them, or their copies if the input has moved."""
    location, names = table.location, [update.drafts[i].name for i in positions]
    if str(location) == update.input["address"] and not location.is_web:
        base = Location.parse(update.input["base"], location.storage_options)
        noted = Listing.from_json(update.listing, base).files
        files = [noted[i] for i in positions]
        changed = [] if is_unchanged(files) else [f.name for f in files if not is_unchanged([f])]
    else:  # A copy has another version, so only its size can tell a wrong one.
        copies = {file.name: file for file in table.list_files().files}
        found = {(name, size_of(file)) for name, file in copies.items()}
        changed = [
            n for n, i in zip(names, positions, strict=True) if (n, update.sizes[i]) not in found
        ]
        files = [copies[name] for name in names if name in copies]
    if changed:
        raise SrffError(
            f"{listed(changed)} in {location} has changed or gone since the store was "
            "initialised; restore it, or run init again"
        )
    return files


def _shares(update: Update, n_parts: int) -> list[range]:
    """Return the parts that write each draft, so that all get about the same bytes of input."""
    weights = [size + 1 for size in update.sizes]
    total, shares = sum(weights), []
    for stop, weight in zip(accumulate(weights), weights, strict=True):
        start = stop - weight
        first, end = (round(edge * n_parts / total) for edge in (start, stop))
        if end - first < 2 or weight < _SMALLEST_SHARED_BYTES:
            first = (start + stop) * n_parts // (2 * total)
            end = first + 1
        shares.append(range(first, end))
    return shares


@dataclass(frozen=True)
class PendingJob:
    """A job array that `init` has set up and `finalize` has not ended.

    Attributes:
        written: the entries that the parts have left, by name.
        missing_files, missing_parts: what is still to be written, and who would write it.
        n_parts: None until a part has started.
    """

    update: Update
    written: Mapping[str, StoredPartition]
    missing_files: list[str]
    missing_parts: list[int]
    n_parts: int | None


def pending_job(folder: Folder) -> PendingJob | None:
    """Return how far a partitioned store's job array is, if it has one."""
    job, noted_parts = folder.read_many([JOB, PARTS])
    if job is None:
        return None
    update, n_parts = Update.from_bytes(job), int(noted_parts) if noted_parts else None
    keys = [key for key, _ in folder.files(LEDGER) if key.startswith(OUTCOME)]
    outcomes = (json.loads(content) for content in folder.read_many(keys) if content)
    written = {p.name: p for saved in outcomes for p in partitions.partitions_from_json(saved)}
    files, parts, ended = [], set[int](), set(keys)
    for draft, share in zip(update.drafts, _shares(update, n_parts or 1), strict=True):
        left = [part for part in share if f"{OUTCOME}{part}.{n_parts}" not in ended]
        if left and not (draft.name in written and written[draft.name].is_sealed):
            files.append(draft.name)
            parts.update(left if n_parts else ())
    return PendingJob(update, written, files, sorted(parts), n_parts)


def finalize_partitioned(folder: Folder) -> None:
    """Replace the manifest, if there is a job array and every part of it has ended."""
    if (job := pending_job(folder)) is None or job.missing_files:
        return
    with locked(folder) as guarded:
        manifest, job = read_manifest(folder), pending_job(folder)
        if manifest is None or job is None or job.missing_files:
            return
        before = {p.name: p for p in manifest.partitions if p.version}

        def sealed(entry: StoredPartition) -> StoredPartition:
            if entry.is_sealed:
                return entry
            records = list(partitions.written_records(folder, manifest, entry).values())
            entry, old = partitions.seal(guarded, manifest, entry, records), before.get(entry.name)
            is_same = old and (old.digest, old.kept) == (entry.digest, entry.kept)
            return replace(old, version=entry.version) if old and is_same else entry

        entries = side_by_side(sealed, [job.written[draft.name] for draft in job.update.drafts])
        check_widening(folder, manifest, after := job.update.applied(manifest, entries))
        partitions.commit(guarded, after)
        guarded.delete([JOB])
        guarded.delete(partitions.ledger_notes(folder))
