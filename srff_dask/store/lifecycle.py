"""This module creates, reopens and finalises a store, under its exclusive lock.

The steps are ordered so that a kill between any two leaves a store that the next run takes up.
"""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from srff_dask.errors import BadRowError, SrffError
from srff_dask.io.kept import KeptColumn
from srff_dask.io.locations import Location
from srff_dask.rules.rule import Rule, encoding_of, feature_map, fingerprint, to_record
from srff_dask.store import layout as keys
from srff_dask.store.chunks import delete_chunks, lost_chunks, resize_chunk
from srff_dask.store.folder import Folder, LocalFolder
from srff_dask.store.layout import Layout, is_own_key
from srff_dask.store.ledger import ledger_document, write_manifest
from srff_dask.store.locking import LostLease, locked
from srff_dask.store.metadata import (
    Header,
    array_documents,
    claim,
    describe_arrays,
    read_header,
    root_attribute,
    rule_files,
    write_header,
)
from srff_dask.store.state import State, named, require_state, state_with
from srff_dask.store.zarr_files import document_bytes, is_consolidated, is_damaged


def check_destination(folder: Folder, sources: Iterable[Location], overwrite: bool) -> None:
    """Refuse any place where writing a store could harm something else."""
    place = folder.place
    for source in sources:
        if place.contains(source) or source.contains(place):
            raise SrffError(f"the store {place} overlaps the input {source}; put it elsewhere")
    if place.protocol in ("http", "https"):
        raise SrffError(f"cannot write to {place}; name a local folder or an s3:// address")

    def has_root() -> bool:
        return (overwrite and _has_damaged_root(folder)) or root_attribute(folder) is not None

    is_file, is_store = folder.each(lambda ask: ask(), [folder.is_file, has_root])
    if is_file:
        raise SrffError(f"{place} is a file, and a store is a folder; choose another path")
    if is_store and not overwrite:
        return
    for key, _ in folder.files():
        if is_own_key(key) and (is_store or key.startswith((keys.LOCK, keys.LEASE, keys.PARTIAL))):
            continue
        # Another run may have made the store since the first look.
        if not is_store and root_attribute(folder) is not None:
            return check_destination(folder, (), overwrite)
        raise SrffError(
            f"{place} holds {key!r}, which is no part of a feature store and is never "
            "overwritten; choose a new or empty folder, or move that away"
        )


def _has_damaged_root(folder: Folder) -> bool:
    """Return whether the root is damaged, in a folder whose ledger shows it to be a store."""
    return is_damaged(folder, keys.ROOT) and any(
        is_own_key(key) for key, _ in folder.files(keys.LEDGER)
    )


def new_header(rule: Rule, layout: Layout, kept: tuple[KeptColumn, ...] = ()) -> Header:
    """Return the header of a new plain store, in the oldest format that holds it."""
    settings = {**rule.settings, "method": rule.method, "sigma": rule.sigma, "dim": rule.dim}
    encoding = encoding_of(rule)
    is_new_rule = to_record(rule)[0]["format_version"] > 3
    digests_readings = encoding.has_cycles or (encoding.is_prepared and is_new_rule)
    is_int8 = layout.dtype == "int8"
    needs_format = {2: layout.dtype == "float16", 3: bool(kept), 4: digests_readings or is_int8}
    versions = to_record(rule)[0]["format_version"], *(v for v in needs_format if needs_format[v])
    return Header(
        layout,
        fingerprint(rule),
        settings,
        format_version=max(versions),
        kept=kept,
        digests_readings=digests_readings,
        int8_step=feature_map(rule).int8_step if is_int8 else None,
    )


@contextmanager
def held(folder: Folder, shared: bool = False) -> Iterator[Folder]:
    """Hold the lock for a run that writes chunks, and prepare the store for a rerun if it fails.

    A bad row is noted in the ledger. After a lost lease, the store is marked unfinished if this
    run's late writes have spoilt it.
    """
    try:
        with locked(folder, shared) as guarded:
            try:
                yield guarded
            except BadRowError:
                _note_bad_row(guarded)
                raise
    except LostLease:
        with suppress(SrffError):  # A successor that is still at work finds late chunks itself.
            _reopen_if_disputed(folder)
        raise


def _plain_state(folder: Folder) -> State | None:
    header = read_header(folder)
    return state_with(folder, header) if header and not header.is_partitioned else None


def _note_bad_row(folder: Folder) -> None:
    """Record the first unwritten chunk, from which on the next run accepts changed rows.

    The user may drop the bad row, and that shifts all the rows after it.
    """
    with suppress(SrffError):
        if folder.guard:
            folder.guard()
        if (state := _plain_state(folder)) and (missing := state.missing()):
            folder.touch(f"{keys.REJECTED}{missing[0]}")


def _reopen_if_disputed(folder: Folder) -> None:
    """Mark the store unfinished if an upload arrived after another run had taken over."""
    if (state := _plain_state(folder)) and state.disputed:
        with locked(folder) as guarded:
            state = require_state(guarded)
            reopen(guarded, state, replace(state.header, complete=False))


def clear(folder: Folder, header: Header) -> None:
    """Mark the folder as a store in the making, and remove the members of any that was here."""
    claim(folder, header.format_version, header.is_partitioned)
    spared = keys.ROOT, keys.LOCK, keys.LEASE
    found = [key for key, _ in folder.files() if is_own_key(key)]
    folder.delete([key for key in found if not key.startswith(spared)])
    if isinstance(folder, LocalFolder):  # zarr warns of an empty folder in a group.
        for member in keys.FEATURES, keys.KEPT, keys.MISSING_MARKS, keys.PARTITIONS:
            with suppress(OSError):
                os.rmdir(folder.path(member))


def create(folder: Folder, header: Header, rule: Rule) -> None:
    """Make a plain store without chunks, in place of whatever store was here."""
    folder = folder.remembered(documents=False)
    clear(folder, header)
    documents = {keys.MANIFEST: ledger_document([]), **dict(array_documents(header))}
    folder.write_many({key: document_bytes(d) for key, d in documents.items()} | rule_files(rule))
    write_header(folder, header)


def reopen(folder: Folder, state: State, header: Header, outdated: Collection[int] = ()) -> None:
    """Mark the store unfinished, with this header, and forget the outdated chunks."""
    layout = header.layout
    beyond = {index for index in (*state.sizes, *state.kept_sizes) if index >= layout.n_chunks}
    forget(folder, state, {*outdated, *beyond, *state.disputed})
    if header != state.header:
        write_header(folder, header)
    stale = keys.PARTIAL, keys.REJECTED
    folder.delete(key for key in state.ledger.loose if key.startswith(stale))
    # An append may have enlarged the one chunk of a small store.
    if state.ledger.manifest and not layout.compress and state.sizes.get(0) != layout.chunk_bytes:
        resize_chunk(folder, layout, state.ledger.manifest[0])
    describe_arrays(folder, header)


def forget(folder: Folder, state: State, chunks: set[int]) -> None:
    """Delete the chunks' records, and their files unless those hold finished rows."""
    finished = {record.index for record in state.ledger.manifest} - state.disputed
    delete_chunks(folder, state.header, chunks - finished)
    folder.delete(state.ledger.record_keys(chunks))


def discard(folder: Folder, chunks: Collection[int]) -> None:
    """Remove damaged chunks, so that the next run writes them again."""
    state = require_state(folder)
    reopen(folder, state, replace(state.header, complete=False))
    delete_chunks(folder, state.header, chunks)


def finalize(folder: Folder, files: Sequence[str] = ()) -> None:
    """Fold the records into the manifest, and mark the store complete.

    `files` are the names of the input's files. A job array has noted its own.
    """
    folder = folder.remembered(documents=True)
    state = require_state(folder)
    header = state.header
    if missing := state.missing():
        raise SrffError(
            f"{folder.place} lacks {named('chunk', missing)}; run the job again to resume"
        )
    records = [record for _, record in sorted(state.done(header.layout).items())]
    if records != state.ledger.manifest:
        if not files and keys.JOB in state.ledger.loose:
            files = json.loads(folder.read(keys.JOB) or "{}").get("files", ())
        write_manifest(folder, records, files)
    folder.delete(state.ledger.loose)
    describe_arrays(folder, header)
    if not header.complete or not is_consolidated(folder):
        write_header(folder, replace(header, complete=True))


def finalize_if_whole(folder: Folder) -> None:
    """Take the lock and finalise a plain store, unless it lacks a chunk or is finished.

    If a power cut has damaged chunks, they are discarded instead, and the store is left unfinished.
    """
    state = require_state(folder)
    if state.missing():
        return
    lost = lost_chunks(folder, state.sizes)
    if not lost and state.is_finished and state.is_tidy and is_consolidated(folder):
        return
    with locked(folder) as guarded:
        if lost:
            discard(guarded, lost)
        else:
            finalize(guarded)
