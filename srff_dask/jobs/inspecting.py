"""`status` says how far a store is, and `verify` reads all of it against its checksums."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import compress, groupby
from typing import Any, NamedTuple

from srff_dask.errors import truth_value
from srff_dask.io.kept import digest_copies
from srff_dask.io.locations import Location
from srff_dask.rules.rule import fingerprint
from srff_dask.store import lifecycle
from srff_dask.store.chunks import check_same_store
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.kept import read_kept
from srff_dask.store.layout import CHUNKS, JOB, MISSING_MARKS, PARTITIONS, RULE, is_own_key
from srff_dask.store.ledger import Record
from srff_dask.store.locking import locked
from srff_dask.store.metadata import Header, describes_arrays, read_rule
from srff_dask.store.partitions import (
    Manifest,
    StoredPartition,
    mark_damaged,
    partition_folder,
    read_manifest,
)
from srff_dask.store.reading import chunks_of, partition_records, read_chunk
from srff_dask.store.state import State, missing_parts, require_state
from srff_dask.store.zarr_files import damaged

# This is enough reading to hide a task's overhead.
_CHUNKS_PER_TASK = 8


@dataclass(frozen=True)
class StoreStatus:
    """A `StoreStatus` says how far a store is. Chunks are numbered through all partitions.

    Attributes:
        missing_parts, of: the parts of a job array that have work left, and of how many.
        rule: the settings that the rule was made with.
        n_partitions: None for a plain store.
        missing_partitions: the input files that the store lacks in whole or in part.
    """

    store: str
    complete: bool
    n_rows: int
    n_features: int
    dtype: str
    chunk_rows: int
    compress: bool
    n_chunks: int
    chunks_done: int
    missing_chunks: list[int]
    missing_parts: list[int]
    of: int | None
    rule: dict[str, Any]
    n_partitions: int | None
    missing_partitions: list[str]


@dataclass(frozen=True)
class Verification(StoreStatus):
    """A `Verification` adds to the status the chunks that were written and are now damaged."""

    chunks_checked: int
    damaged_chunks: list[int]
    damaged_partitions: list[str]


class _WrittenChunk(NamedTuple):
    """This names a chunk with its record, or with the partition whose ledger has that."""

    header: Header
    number: int
    origin: Record | StoredPartition


def status(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> StoreStatus:
    """Return how far a store is, from a listing of its files. No chunk is read."""
    folder = open_folder(Location.parse(store, storage_options))
    if manifest := read_manifest(folder):
        return _partitioned_status(folder, manifest)
    state = require_state(folder)
    missing, (parts, n_parts) = state.missing(), missing_parts(folder, state)
    found = _status(folder, state.header, state.header.layout.n_chunks, missing)
    return replace(found, complete=state.is_finished, missing_parts=parts, of=n_parts)


def _status(folder: Folder, header: Header, n_chunks: int, missing: list[int]) -> StoreStatus:
    return StoreStatus(
        store=str(folder.place),
        complete=header.complete and not missing,
        **asdict(header.layout),
        n_chunks=n_chunks,
        chunks_done=n_chunks - len(missing),
        missing_chunks=missing,
        missing_parts=[],
        of=None,
        rule=dict(header.rule_settings),
        n_partitions=None,
        missing_partitions=[],
    )


def _partitioned_status(folder: Folder, manifest: Manifest) -> StoreStatus:
    """Return a partitioned store's status, with the progress of any job array.

    A chunk counts as done if its features have the right size, and each kept column has a file.
    """
    sizes, kept_files = dict[tuple[str, int], int](), Counter[tuple[str, int]]()
    for key, size in folder.files(PARTITIONS):
        if is_own_key(key) and "/c/" in key and not key.endswith(".json"):
            _, group, member = key.split("/", 2)
            if member.startswith(CHUNKS):
                sizes[group, int(member.split("/")[2])] = size
            elif not member.startswith(MISSING_MARKS):
                kept_files[group, int(member.rpartition("/")[2])] += 1
    missing, names, n_chunks = [], {p.name for p in manifest.partitions if not p.version}, 0
    for partition in manifest.partitions:
        layout = replace(manifest.header.layout, chunk_rows=partition.chunk_rows)
        for chunk in chunks_of(partition):
            size = sizes.get(place := (partition.group, chunk.number), 0)
            is_whole = size and (layout.compress or size == layout.chunk_bytes)
            if not is_whole or kept_files[place] != len(partition.kept):
                missing.append(n_chunks)
                names.add(partition.name)
            n_chunks += 1
    found = replace(
        _status(folder, manifest.header, n_chunks, missing),
        complete=manifest.header.complete and not names,
        n_partitions=len(manifest.partitions),
        missing_partitions=[p.name for p in manifest.partitions if p.name in names],
    )
    # Workflow schedulers call `status` often, so Dask is imported only if there is a job array.
    if folder.read(JOB, 0, 1) is None:
        return found
    from srff_dask.jobs.partitioned import pending_job

    if (job := pending_job(folder)) is None:
        return found
    files = list(dict.fromkeys([*found.missing_partitions, *job.missing_files]))
    parts: dict[str, Any] = {"missing_parts": job.missing_parts, "of": job.n_parts}
    return replace(found, complete=False, missing_partitions=files, **parts)


def verify(
    store: Any,
    *,
    repair: bool = False,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Verification:
    """Read every chunk of a store, and return which are damaged or in another's place.

    With `repair`, those are removed, so that the next run writes them again. An active Dask client
    does the reading.
    """
    repair = truth_value("repair", repair)
    folder = open_folder(Location.parse(store, storage_options))
    stored = read_manifest(folder) or require_state(folder)
    if fingerprint(read_rule(folder, stored.header)) != stored.header.rule_digest:
        raise damaged(folder, RULE)
    if isinstance(stored, Manifest):
        checked, bad, names = _verify_partitions(folder, stored, repair, progress)
    else:
        (checked, bad), names = _verify_plain(folder, stored, repair, progress), []
    found = vars(status(folder.place))
    return Verification(
        **found, chunks_checked=checked, damaged_chunks=bad, damaged_partitions=names
    )


def _verify_plain(
    folder: Folder, state: State, repair: bool, progress: bool | None
) -> tuple[int, list[int]]:
    """Return the number of chunks that were written, and the damaged ones."""
    written = {record.index for record in state.records}
    records = {record.index: record for record in state.records if state.has_size_of(record)}
    chunks = [_WrittenChunk(state.header, index, records[index]) for index in sorted(records)]
    sound = _sound_chunks(folder, chunks, progress)
    bad = sorted(written.difference(compress(sorted(records), sound)))
    if bad:
        check_same_store(folder, state.header)
    if repair and bad:
        with locked(folder) as guarded:
            check_same_store(guarded, state.header)
            lifecycle.discard(guarded, bad)
    return len(written), bad


def _verify_partitions(
    folder: Folder, manifest: Manifest, repair: bool, progress: bool | None
) -> tuple[int, list[int], list[str]]:
    """Return the number of chunks, the damaged ones, and the names of their partitions."""
    places = [(p, chunk.number) for p in manifest.partitions for chunk in chunks_of(p)]
    chunks = [_WrittenChunk(manifest.header_of(p), number, p) for p, number in places]
    bad = [i for i, is_sound in enumerate(_sound_chunks(folder, chunks, progress)) if not is_sound]
    # A run may have replaced partitions meanwhile, and removed the old ones.
    groups = (read_manifest(folder) or manifest).groups if bad else set()
    bad, by_group = [i for i in bad if places[i][0].group in groups], dict[str, list[int]]()
    for partition, number in (places[i] for i in bad):
        by_group.setdefault(partition.group, []).append(number)
    if repair and bad:
        with locked(folder) as guarded:
            mark_damaged(guarded, by_group)
    return len(chunks), bad, [p.name for p in manifest.partitions if p.group in by_group]


def _sound_chunks(
    folder: Folder, chunks: Sequence[_WrittenChunk], progress: bool | None
) -> list[bool]:
    """Return whether each chunk is sound."""
    from srff_dask.execution.graph import Graph
    from srff_dask.execution.progress import progress_meter
    from srff_dask.execution.running import run
    from srff_dask.jobs.planning import check_workers

    check_workers(folder, read_only=True)
    graph, tops = Graph(), range(0, len(chunks), _CHUNKS_PER_TASK)
    shares = (graph.constant((folder, chunks[top : top + _CHUNKS_PER_TASK])) for top in tops)
    outputs = [graph.task(_verify_chunks, share) for share in shares]
    with progress_meter(progress, "Verifying", len(chunks), "chunks") as advance:
        found = run(graph, outputs, lambda _, flags: advance(len(flags)))
    return [flag for flags in found for flag in flags]


def _verify_chunks(share: tuple[Folder, Sequence[_WrittenChunk]]) -> list[bool]:
    """Return whether each of one task's chunks is sound, reading a partition's ledger once."""
    (folder, chunks), flags = share, []
    for (header, origin), own in groupby(chunks, lambda chunk: (chunk.header, chunk.origin)):
        if isinstance(origin, Record):
            flags.append(_is_sound(folder, header, origin))
            continue
        group = partition_folder(folder, origin.group)
        records = describes_arrays(group, header) and partition_records(folder, origin)
        flags += [bool(records and _is_sound(group, header, records[c.number])) for c in own]
    return flags


def _is_sound(folder: Folder, header: Header, record: Record) -> bool:
    """Return whether a chunk's features and kept columns can be read, and match its record."""
    kept = read_kept(folder, header.kept, record.index, record.rows)
    if kept is None or not record.digest.endswith(digest_copies(kept)):
        return False
    rows, checksums = read_chunk(folder, header.layout, record)
    return rows is not None and record.checksums in ("", checksums)
