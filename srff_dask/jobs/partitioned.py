"""This job makes a partitioned store follow its input, file by file.

A run writes a new group for each file that is new or has changed, and then replaces the manifest.
It opens no other file. A job array does the same in three steps: `init` saves the `Update` in the
ledger, each part adds the entries that it wrote, and `finalize` replaces the manifest.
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
    Work,
    check_workers,
    loads_of,
    make_plan,
    most_chunk_rows,
    obstacles,
    refuse,
)
from srff_dask.jobs.request import JobRequest, input_places, is_unchanged
from srff_dask.jobs.updates import Update, find_update, size_of, warn_of_empty_files, widest_kept
from srff_dask.jobs.writing import (
    JobReport,
    digests_of,
    first_header,
    job_report,
    read_rows,
    try_reading,
    warn_before_writing,
    write,
)
from srff_dask.rules.rule import Rule
from srff_dask.store import lifecycle, partitions
from srff_dask.store.folder import Folder, side_by_side
from srff_dask.store.layout import JOB, LEDGER, OUTCOME, PARTS, ROOT
from srff_dask.store.ledger import Record, joint_digest
from srff_dask.store.locking import locked
from srff_dask.store.metadata import read_rule
from srff_dask.store.partitions import (
    Manifest,
    StoredPartition,
    partition_folder,
    read_manifest,
    read_root,
)
from srff_dask.store.reading import check_widening
from srff_dask.store.state import note_number_of_parts

# So many files are open at a time, which bounds the memory and still fills a large cluster.
_FILES_AT_A_TIME = 256
# Each part that shares a file opens it, so a smaller one is left to a single part.
_SMALLEST_SHARED_BYTES = 2**20


@dataclass(frozen=True)
class _Job:
    """A `_Job` is an update with all that it takes to carry it out.

    `table` is the input, restricted to the files of `update.drafts`, in the same order. `shares`
    maps each file that several parts write to (this part's position among them, their number).
    `starts_empty` says that the folder is cleared first, so no chunk that it holds now counts.
    """

    folder: Any
    manifest: Manifest
    rule: Rule
    update: Update
    table: Input
    progress: bool | None
    shares: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    starts_empty: bool = False


@dataclass(frozen=True)
class _OpenFile:
    """An `_OpenFile` is a draft's entry, with the work of writing its missing chunks.

    `done` has the records of the chunks that earlier runs wrote. `work` is None if the file has no
    rows, or keeps the group that it had.
    """

    entry: StoredPartition
    work: Work | None = None
    done: Sequence[Record] = ()


def plan_partitioned(request: JobRequest) -> Plan:
    job, entries, loads = _job_for(request), list[StoredPartition](), list[Load]()
    for _, files in _opened_files(job):
        entries += (file.entry for file in files)
        loads += loads_of([file.work for file in files if file.work])
    after = job.update.applied(job.manifest, entries)
    groups = [after.header_of(partition) for partition in after.partitions if partition.n_rows]
    changes: Any = {
        key: tuple(names) for key, names in job.update.changes(job.manifest, entries).items()
    }
    return replace(make_plan(request, after.header, groups, loads), **changes)


def write_partitioned(request: JobRequest) -> JobReport:
    """Bring the store up to date with the input."""
    with _locked_job(request) as job:
        (entries, records), after = _write(job), job.manifest
        if not job.update.changes_nothing_in(after):
            after = _commit(job.folder, after, job.update, entries)
    done = {"chunks_written": len(records), "rows_written": sum(record.rows for record in records)}
    changes = job.update.changes(job.manifest, entries)
    return job_report(request, after.header, n_chunks=after.n_chunks, **changes, **done)


def _commit(
    folder: Folder, manifest: Manifest, update: Update, entries: Sequence[StoredPartition]
) -> Manifest:
    check_widening(folder, manifest, after := update.applied(manifest, entries))
    warn_of_empty_files(manifest, after)  # A warning that is raised leaves the old state.
    partitions.commit(folder, after)
    return after


def _job_for(request: JobRequest) -> _Job:
    """Return the job that brings the store up to date. Only for a new store is a file opened."""
    if request.keep is not None:
        request.check_same_kept(list(map(name_of, request.keep)))
    (update, table), manifest = find_update(request), request.manifest
    if request.folder:
        lifecycle.check_destination(request.folder, input_places(table), request.overwrite)
    if manifest is None:
        manifest = _first_manifest(request, update, table)
        update = replace(update, input=manifest.input)
    names = {draft.name for draft in update.drafts}
    files = [file for file in table.list_files().files if file.name in names]
    declared = {file.name: f"{file.key_columns} {file.table_schema}" for file in files}
    drafts = partitions.with_groups(manifest, update.drafts, declared, request.replaced)
    update, table = replace(update, drafts=drafts), table.only(files)
    job = _Job(request.folder, manifest, request.rule, update, table, request.progress)
    return replace(job, starts_empty=not (request.manifest or request.replaced))


def _first_manifest(request: JobRequest, update: Update, table: Input) -> Manifest:
    """Return the manifest of a new store, whose header comes from the first file with rows.

    If the rule has no column names, that file's are recorded, and select the columns of later
    files.
    """
    for file in table.list_files().files:
        if rows := _read(table, file, update, request.rule, request.keep):
            try_reading(rows.array)
            header = first_header(request, rows)
            warn_before_writing(Work(rows, header, request.rule, chunks=(), folder=None))
            names = rows.table.names if rows.table and not request.rule.columns else None
            features = list(names) if names and len(set(names)) == len(names) else None
            if request.folder and (old := request.replaced):
                group = partitions.rule_group_for(request.folder, old.header, request.rule)
                header = replace(header, rule_group=group)
            return partitions.empty_manifest(header, {**update.input, "features": features})
    raise SrffError(f"{table.location} has no rows; it needs at least one")


def _read(table: Input, file: InputFile, update: Update, rule: Rule, keep: Any) -> Rows | None:
    """Return the rows of one file of the input, or None if it has none."""
    if features := not table.options.columns and update.input.get("features"):
        table = replace(table, options=replace(table.options, columns=features))
    try:
        return read_rows(table.only([file]), rule, keep, update.input["as_text"])
    except NoRowsError:
        return None
    except SrffError as error:
        if features:  # The user gave no such option.
            error.args = (str(error).replace("--columns names", "the store's other files have"),)
        raise error if file.name in str(error) else SrffError(f"{file}: {error}") from None


@contextmanager
def _locked_job(request: JobRequest) -> Iterator[_Job]:
    """Lock the store, create it if need be, delete what earlier runs left, and yield the job.

    Only the groups of the current manifest and of the drafts stay. A store that is up to date and
    has nothing to delete is neither locked nor changed. The job that replaces a partitioned
    store starts from an empty manifest that is never written, so the old one holds until the end.
    """
    if request.overwrite:  # Every file must open, and the job fit, before anything is destroyed.
        refuse(plan_partitioned(request).obstacles)
    job = _job_for(request)
    folder, header, current = job.folder, job.manifest.header, request.replaced or job.manifest
    planned = [header.rule_group, *(draft.group for draft in job.update.drafts)]
    is_done = job.update.changes_nothing_in(job.manifest) and set(folder.names(LEDGER)) <= {ROOT}
    if is_done and not partitions.unneeded_groups(folder, current, planned):
        yield job
        return
    with lifecycle.held(folder) as guarded:
        check_workers(guarded)
        expected = (None, None) if job.starts_empty else (current.header, current)
        if not (request.overwrite and job.starts_empty) and read_root(folder) != expected:
            raise SrffError(f"another run has just written to {folder.place}; run again")
        if job.starts_empty:
            partitions.create(guarded, job.manifest, job.rule)
        guarded.delete(partitions.ledger_notes(folder))
        unneeded = partitions.unneeded_groups(folder, current, planned)
        side_by_side(partial(partitions.delete_group, guarded), unneeded)
        if request.replaced:
            partitions.create_beside(guarded, current.header, header, job.rule)
        yield replace(job, folder=guarded)


def _opened_files(job: _Job) -> Iterator[tuple[str, list[_OpenFile]]]:
    """Open the drafts' files a batch at a time, and yield (suffix for a progress label, files)."""
    drafts = list(zip(job.update.drafts, job.table.list_files().files, strict=True))
    entries = job.update.unread(job.manifest)
    for first in range(0, len(drafts), _FILES_AT_A_TIME):
        some = drafts[first : first + _FILES_AT_A_TIME]
        files = side_by_side(lambda pair: _open(job, *pair), some)
        entries += (file.entry for file in files)
        widest_kept(entries)  # This raises if the kept columns' types cannot be reconciled.
        label = f" files {first + 1:,} to {first + len(some):,} of {len(drafts):,}"
        label = label if len(some) < len(drafts) else ""
        yield label, _reusing_unchanged(job, files, f"Comparing{label}")


def _open(job: _Job, draft: StoredPartition, file: InputFile) -> _OpenFile:
    """Open a draft's file, choose its chunks, and find those that this job has yet to write."""
    header = job.manifest.header
    keep = [column.name for column in header.kept] or None
    if not (rows := _read(job.table, file, job.update, job.rule, keep)):
        return _OpenFile(replace(draft, group=""))
    # The chunks are of equal size, so that the last one needs next to no padding.
    n_chunks = -(-rows.n_rows // most_chunk_rows(rows, header.layout.chunk_rows))
    chunk_rows, kept = -(-rows.n_rows // n_chunks), rows.kept.columns if rows.kept else ()
    entry = replace(draft, n_rows=rows.n_rows, chunk_rows=chunk_rows, kept=kept)
    may_resume = job.folder and not job.starts_empty
    done = partitions.written_records(job.folder, job.manifest, entry) if may_resume else {}
    position, n_parts = job.shares.get(draft.name, (0, 1))
    own = range(position * entry.n_chunks // n_parts, (position + 1) * entry.n_chunks // n_parts)
    chunks = [index for index in own if index not in done]
    group = job.folder and partition_folder(job.folder, entry.group)
    work = Work(rows, job.manifest.header_of(entry), job.rule, chunks, group)
    return _OpenFile(entry, work, list(done.values()))


def _reusing_unchanged(job: _Job, files: list[_OpenFile], label: str) -> list[_OpenFile]:
    """Return the files, with the old entry and no work for each whose rows have not changed.

    A file can have a new version and the same rows. That is found by comparing digests, for the
    files that have as many rows and the same kept types as before.
    """
    before = {p.name: p for p in job.update.reusable(job.manifest) if p.name not in job.shares}
    candidates = {
        old.name: replace(file.work, chunks=range(file.entry.n_chunks))
        for file in files
        if file.work and (old := before.get(file.entry.name))
        if (old.n_rows, old.kept) == (file.entry.n_rows, file.entry.kept)
    }
    found = zip(candidates, digests_of(list(candidates.values()), label, job.progress), strict=True)
    same = {name for name, own in found if before[name].digest == joint_digest(own)}
    return [
        _OpenFile(replace(before[entry.name], version=entry.version))
        if (entry := file.entry).name in same
        else file
        for file in files
    ]


def _write(job: _Job) -> tuple[list[StoredPartition], list[Record]]:
    """Write the missing chunks of each new or changed file, and seal its partition.

    Return the files' entries for the manifest, and the ledger records of the new chunks.
    """
    entries, records = list[StoredPartition](), list[Record]()

    def finished(file: _OpenFile, new: Mapping[str, list[Record]]) -> StoredPartition:
        if file.work and file.entry.name not in job.shares:
            own = [*file.done, *new[file.entry.name]]
            return partitions.seal(job.folder, job.manifest, file.entry, own)
        if file.work and file.work.folder:  # Other parts write to it too, so finalize seals it.
            partitions.make_durable(file.work.folder)
        return file.entry

    for label, files in _opened_files(job):
        works = {file.entry.name: file.work for file in files if file.work}
        refuse(obstacles(loads_of(list(works.values())), job.folder.place, overwrite=False))
        written = write(list(works.values()), f"Featurizing{label}", job.progress)
        entries += side_by_side(
            partial(finished, new=dict(zip(works, written, strict=True))), files
        )
        records += (record for some in written for record in some)
    return entries, records


# The three steps of a job array


def init_partitioned(request: JobRequest) -> JobReport:
    request.replaced = None  # The parts go by the root, so an overwritten store must end here.
    with _locked_job(request) as job:
        update, manifest = job.update, job.manifest
        if is_pending := not update.changes_nothing_in(manifest):
            job.folder.write(JOB, [update.to_bytes()])
    left = {"complete": not is_pending, "chunks_to_write": len(update.drafts)}
    changes = update.changes(manifest, update.drafts)
    return job_report(request, manifest.header, n_chunks=manifest.n_chunks, **changes, **left)


def run_partitioned_part(
    folder: Folder, part: int, n_parts: int, locate: Callable[..., Input], progress: bool | None
) -> int:
    """Write this part's files, and return how many chunks that took.

    `locate(address, options)` returns the input, which may have moved since `init`.
    """
    key = f"{OUTCOME}{part}.{n_parts}"
    # There is no job array, or this part has ended already. One byte shows that a file exists.
    if folder.read(JOB, 0, 1) is None or folder.read(key, 0, 1) is not None:
        return 0
    with lifecycle.held(folder, shared=True) as guarded:
        manifest, content = read_manifest(folder), folder.read(JOB)
        if manifest is None or content is None:
            return 0
        note_number_of_parts(guarded, n_parts)
        update = Update.from_bytes(content)
        own = {
            i: share for i, share in enumerate(_parts_of_drafts(update, n_parts)) if part in share
        }
        if not own:
            return 0
        table = locate(update.input["address"], update.input["options"])
        table, drafts = table.only(_files_as_initialised(table, update, list(own))), update.drafts
        shares = {drafts[i].name: (part - s.start, len(s)) for i, s in own.items() if len(s) > 1}
        # What other parts replace has no say in the types of the kept columns.
        others = {draft.name for i, draft in enumerate(drafts) if i not in own}
        names = [name for name in update.names if name not in others]
        update = replace(update, drafts=[drafts[i] for i in own], names=names)
        rule = read_rule(folder, manifest.header)
        job = _Job(guarded, manifest, rule, update, table, progress, shares)
        entries, records = _write(job)
        guarded.write(key, [json.dumps(partitions.partitions_to_json(entries)).encode()])
    return len(records)


def _files_as_initialised(
    table: Input, update: Update, positions: Sequence[int]
) -> list[InputFile]:
    """Return these drafts' files as `init` listed them, or their copies if the input has moved.

    Raise if any has changed or gone since.
    """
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


def _parts_of_drafts(update: Update, n_parts: int) -> list[range]:
    """Return the range of parts that write each draft, so that all get about equal input bytes.

    The files are laid end to end and cut into `n_parts` equal lengths. A file that is small, or
    covers fewer than two lengths after rounding, goes whole to the part that has its midpoint.
    """
    weights = [size + 1 for size in update.sizes]  # A size may be 0, as a folder's is.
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
    """A `PendingJob` is a job array that `init` has set up and `finalize` has not ended.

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
    for draft, share in zip(update.drafts, _parts_of_drafts(update, n_parts or 1), strict=True):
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
        before = {p.name: p for p in job.update.reusable(manifest)}

        def sealed(entry: StoredPartition) -> StoredPartition:
            """Seal a group that several parts wrote, or keep the old one if its rows are equal."""
            if entry.is_sealed:
                return entry
            records = list(partitions.written_records(folder, manifest, entry).values())
            entry, old = partitions.seal(guarded, manifest, entry, records), before.get(entry.name)
            is_same = old and (old.digest, old.kept) == (entry.digest, entry.kept)
            return replace(old, version=entry.version) if old and is_same else entry

        entries = side_by_side(sealed, [job.written[draft.name] for draft in job.update.drafts])
        # A part may have kept a group that `verify --repair` has marked since, and the mark stays.
        marked = {p.group: p for p in manifest.partitions if not p.version}
        entries = [marked.get(entry.group, entry) for entry in entries]
        _commit(guarded, manifest, job.update, entries)
        guarded.delete([JOB])
        guarded.delete(partitions.ledger_notes(folder))
