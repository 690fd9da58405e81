"""A partitioned store has an immutable group for each input file, and a manifest of them.

The manifest is part of the root's `zarr.json`, so one write takes the store from one whole state to
the next. A group is, file for file, a finished plain store without a rule. It is complete and on
the disk before a manifest names it, and it is deleted one run after the last manifest that did.

A draft is the entry of a partition that is yet to be written. Sealing it finishes its group, and
gives it its digest.
"""

import json
import os
import re
import shutil
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import accumulate
from typing import Any

import xxhash

from srff_dask.errors import SrffError
from srff_dask.io.disk import sync_tree
from srff_dask.io.kept import KeptColumn
from srff_dask.rules.rule import Rule
from srff_dask.store.chunks import delete_chunks, lost_chunks
from srff_dask.store.folder import Folder, LocalFolder, explained
from srff_dask.store.kept import marked_chunks
from srff_dask.store.layout import (
    CHECKSUM_BYTES,
    LEASE,
    LEDGER,
    LOCK,
    MANIFEST,
    MISSING_MARKS,
    PARTITIONS,
    ROOT,
    RULE,
    chunk_key,
    is_own_key,
)
from srff_dask.store.ledger import Record, joint_digest, ledger_document
from srff_dask.store.lifecycle import clear
from srff_dask.store.metadata import (
    ATTRIBUTE,
    Header,
    array_documents,
    header_attribute,
    header_in,
    root_attribute,
    root_document,
    rule_files,
    rule_folder,
)
from srff_dask.store.state import state_with
from srff_dask.store.zarr_files import (
    CONSOLIDATED,
    consolidate,
    damaged,
    group_document,
)

# A group's name repeats up to this many final characters of its file's, to be readable.
_NAME_CHARACTERS = 80
_GROUP = re.compile(r"[\w=-]*-[0-9a-f]{16}")
# These describe the two zarr groups that every partitioned store has below its root.
_OUTER_GROUPS = MANIFEST, f"{PARTITIONS}/{ROOT}"


@dataclass(frozen=True, slots=True)
class StoredPartition:
    """A `StoredPartition` is the manifest's entry for one input file.

    Attributes:
        name: the file's path below the input.
        version: the file's version, and a digest of any options that it was read with. It is
            empty once `verify --repair` has found the partition damaged.
        group: the name of its group in `partitions/`. A file without rows has none.
        kept: the types of its own kept columns, which may be narrower than the store's.
        has_missing: whether each kept column has a missing value.
        digest: the hash of all its input rows, kept columns included.
    """

    name: str
    version: str
    group: str = ""
    n_rows: int = 0
    chunk_rows: int = 1
    kept: tuple[KeptColumn, ...] = ()
    has_missing: tuple[bool, ...] = ()
    digest: str = ""

    @property
    def n_chunks(self) -> int:
        return -(-self.n_rows // self.chunk_rows)

    @property
    def is_sealed(self) -> bool:
        """Return whether the partition is finished: it has its digest, or needs none."""
        return bool(self.digest or not self.n_rows)


@dataclass(frozen=True)
class Manifest:
    """A `Manifest` is one whole state of a partitioned store.

    Attributes:
        header: counts the rows of all partitions, and has the widest type of each kept column.
        input: the input's `address`, the `base` that names are relative to, and its `options`.
        partitions: in the order of the store's rows.
    """

    header: Header
    input: Mapping[str, Any]
    partitions: tuple[StoredPartition, ...] = ()

    def header_of(self, partition: StoredPartition) -> Header:
        """Return the header of the partition's own group."""
        n_rows, chunk_rows = partition.n_rows, partition.chunk_rows
        layout = replace(self.header.layout, n_rows=n_rows, chunk_rows=chunk_rows)
        plain = replace(self.header, is_partitioned=False, rule_group="")
        return replace(plain, layout=layout, kept=partition.kept, complete=True)

    def slices(self) -> dict[str, slice]:
        """Return the rows of the store that each file has, by the file's name."""
        stops = accumulate(partition.n_rows for partition in self.partitions)
        pairs = zip(self.partitions, stops, strict=True)
        return {partition.name: slice(stop - partition.n_rows, stop) for partition, stop in pairs}

    @property
    def groups(self) -> set[str]:
        return {partition.group for partition in self.partitions if partition.group}

    @property
    def n_chunks(self) -> int:
        return sum(partition.n_chunks for partition in self.partitions)


def read_root(folder: Folder) -> tuple[Header | None, Manifest | None]:
    """Return a store's header, and its manifest if it is partitioned, in one request."""
    return root_in(folder, root_attribute(folder))


def root_in(
    folder: Folder, attribute: Mapping[str, Any] | None
) -> tuple[Header | None, Manifest | None]:
    """Return the header and the manifest in a result of `root_attribute`."""
    header = header_in(folder, attribute)
    if attribute is None or header is None or not header.is_partitioned:
        return header, None
    try:
        return header, Manifest(header, attribute["input"], partitions_from_json(attribute))
    except (KeyError, IndexError, TypeError):
        raise damaged(folder, ROOT) from None


def read_manifest(folder: Folder) -> Manifest | None:
    return read_root(folder)[1]


def empty_manifest(header: Header, input: Mapping[str, Any]) -> Manifest:
    """Return the manifest of a new store without rows. Partitions came with format 4."""
    layout = replace(header.layout, n_rows=0)
    return Manifest(replace(header, layout=layout, format_version=4, is_partitioned=True), input)


def create(folder: Folder, manifest: Manifest, rule: Rule) -> None:
    """Make a store without partitions, in place of whatever store was here."""
    clear(folder, manifest.header)
    folder.write_many(rule_files(rule) | _empty_groups(*_OUTER_GROUPS))
    commit(folder, manifest)


def rule_group_for(folder: Folder, replaced: Header, rule: Rule) -> str:
    """Return the `rule_group` of a store that overwrites the one with the header `replaced`.

    A rule that is stored already, and sound, stays where it is. Any other gets a group whose name
    differs from that of the replaced rule.
    """
    files = rule_files(rule)
    if rule_folder(folder, replaced).read_many(list(files)) == list(files.values()):
        return replaced.rule_group
    identity = xxhash.xxh3_64(replaced.rule_group.encode())
    for content in files.values():
        identity.update(content)
    return f"{RULE}-{identity.hexdigest()}"


def create_beside(folder: Folder, replaced: Header, header: Header, rule: Rule) -> None:
    """Write all of a new store but its partitions and its root, and leave the old store whole."""
    folder.write_many(_empty_groups(*_OUTER_GROUPS))  # This mends them if they are damaged.
    if header.rule_group != replaced.rule_group:
        group = rule_folder(folder, header)
        group.write_many(rule_files(rule) | _empty_groups(ROOT), sync=False)
        make_durable(group)


def _empty_groups(*keys: str) -> dict[str, bytes]:
    return dict.fromkeys(keys, _compact(group_document({})))


def commit(folder: Folder, manifest: Manifest) -> None:
    """Replace the manifest in one durable write."""
    attribute = header_attribute(manifest.header) | {"input": manifest.input}
    document = root_document(folder, attribute | partitions_to_json(manifest.partitions))
    folder.write(ROOT, [_compact(document)])


def _compact(document: Mapping[str, Any]) -> bytes:
    """Return JSON without indentation, which is ten times as fast to make."""
    return json.dumps(document).encode()


def partitions_to_json(partitions: Iterable[StoredPartition]) -> dict[str, Any]:
    """Return the entries as plain data, in which each set of kept types is spelled out once."""
    kept_types: dict[tuple[KeptColumn, ...], int] = {}
    entries = [
        {name: getattr(partition, name) for name in StoredPartition.__slots__}
        | {"kept": kept_types.setdefault(partition.kept, len(kept_types))}
        for partition in partitions
    ]
    return {PARTITIONS: entries, "kept_types": [list(map(asdict, kept)) for kept in kept_types]}


def partitions_from_json(saved: Mapping[str, Any]) -> tuple[StoredPartition, ...]:
    kept_types = [tuple(KeptColumn(**column) for column in kept) for kept in saved["kept_types"]]
    return tuple(
        StoredPartition(
            **entry | {"kept": kept_types[entry["kept"]], "has_missing": (*entry["has_missing"],)}
        )
        for entry in saved[PARTITIONS]
    )


def with_groups(
    manifest: Manifest,
    drafts: Iterable[StoredPartition],
    declared: Mapping[str, str],
    replaced: Manifest | None = None,
) -> list[StoredPartition]:
    """Return the drafts with the names of their groups.

    A name ends in a hash of all that decides the group's content, so a run finds the group that a
    killed run began. The hash includes the name of the group being replaced, so that no name is
    ever used twice.

    `declared` maps each file's name to a text of the column types that come from outside the file:
    those of the partition columns and of a Delta table's schema. `replaced` is the manifest that
    readers still go by, if the store is being overwritten.
    """
    header, groups = manifest.header, {p.name: p.group for p in (replaced or manifest).partitions}
    columns = manifest.input.get("features"), [column.name for column in header.kept]
    form = replace(header, kept=()).stamp, header.rule_group, columns

    def group(draft: StoredPartition) -> str:
        own = draft.name, draft.version, declared[draft.name], groups.get(draft.name)
        identity = json.dumps([*own, form])
        readable = re.sub(r"[^A-Za-z0-9=-]", "_", draft.name)[-_NAME_CHARACTERS:].lstrip("_")
        return f"{readable}-{xxhash.xxh3_64_hexdigest(identity.encode())}"

    return [replace(draft, group=group(draft)) for draft in drafts]


def partition_folder(folder: Folder, group: str) -> Folder:
    return folder.subfolder(f"{PARTITIONS}/{group}")


def written_records(
    folder: Folder, manifest: Manifest, draft: StoredPartition
) -> dict[int, Record]:
    """Return the records of the sound chunks that earlier runs have left in a draft's group."""
    group = partition_folder(folder, draft.group)
    if not group.names(LEDGER):
        return {}
    header = replace(manifest.header_of(draft), complete=False)
    done = state_with(group, header, is_draft=True).done(header.layout)
    lost = lost_chunks(group, done)
    return {index: record for index, record in done.items() if index not in lost}


def seal(
    folder: Folder, manifest: Manifest, draft: StoredPartition, records: Iterable[Record]
) -> StoredPartition:
    """Write the metadata of a group that has all its chunks, sync it, and return its entry."""
    group, header = partition_folder(folder, draft.group), manifest.header_of(draft)
    records = sorted(records, key=lambda record: record.index)
    if len(records) < draft.n_chunks:
        raise SrffError(
            f"{group.place} lacks chunks that were written; run init and the parts again"
        )
    documents = dict(array_documents(header)) | {MANIFEST: ledger_document(records)}
    root = group_document({ATTRIBUTE: header_attribute(header)})
    documents[ROOT] = root | {CONSOLIDATED: consolidate(documents)}
    files = {key: _compact(document) for key, document in documents.items()}
    group.write_many(files, sync=False)
    group.delete(ledger_notes(group))
    marks = (key for key, _ in group.files(MISSING_MARKS)) if draft.kept else ()
    has_missing = tuple(map(bool, marked_chunks(draft.kept, marks)))
    make_durable(group)
    digest = joint_digest(record.digest for record in records)
    return replace(draft, has_missing=has_missing, digest=digest)


def make_durable(group: Folder) -> None:
    """Wait until a group is on the disk. In an object store, it is once it has been written."""
    if group.place.is_local:
        with explained(group.place, "write to"):
            sync_tree(group.place.address)


def ledger_notes(folder: Folder) -> list[str]:
    """Return the keys of the temporary files in `ledger/`, other than locks and leases."""
    keys = (key for key, _ in folder.files(LEDGER))
    return [key for key in keys if is_own_key(key) and not key.startswith((MANIFEST, LOCK, LEASE))]


def unneeded_groups(folder: Folder, current: Manifest, planned: Iterable[str]) -> list[str]:
    """Return the keys of replaced partitions and rules, and of drafts that were abandoned.

    The groups of the `current` manifest are needed, and so are the `planned` ones of this run.
    """
    needed = {*current.groups, current.header.rule_group, *planned}
    names = (name for name in folder.names(PARTITIONS) if name not in needed)
    keys = [f"{PARTITIONS}/{name}" for name in names if _GROUP.fullmatch(name)]
    return [*keys, RULE] if current.header.rule_group and RULE in folder.names() else keys


def delete_group(folder: Folder, key: str) -> None:
    folder.delete([file for file, _ in folder.files(key)])
    if isinstance(folder, LocalFolder):  # A killed run may have left folders without files.
        shutil.rmtree(folder.path(key), ignore_errors=True)


def damaged_partitions(folder: Folder, manifest: Manifest) -> set[str]:
    """Return the names of the partitions that `mark_damaged` marked, or that lack a chunk.

    A chunk of the wrong size counts as lacking. Chunks are looked for only on a disk, since in an
    object store that would cost too much.
    """

    def is_whole(partition: StoredPartition, path: str) -> bool:
        size = partition.chunk_rows * layout.row_bytes + CHECKSUM_BYTES
        try:
            sizes = [os.stat(f"{path}/{chunk_key(i)}").st_size for i in range(partition.n_chunks)]
        except FileNotFoundError:
            return False
        return all(found == size or (found and layout.compress) for found in sizes)

    layout, place = manifest.header.layout, folder.place
    with explained(place, "read"):
        return {
            p.name
            for p in manifest.partitions
            if not p.version
            or (place.is_local and not is_whole(p, f"{place.address}/{PARTITIONS}/{p.group}"))
        }


def mark_damaged(folder: Folder, chunks: Mapping[str, Collection[int]]) -> None:
    """Remove these chunks of the named groups, and have the next run write their partitions anew.

    The caller holds the store's lock. A group that a run has replaced meanwhile is passed over.
    """
    manifest = read_manifest(folder)
    assert manifest is not None
    marked = (replace(p, version="") if p.group in chunks else p for p in manifest.partitions)
    commit(folder, replace(manifest, partitions=tuple(marked)))
    for partition in manifest.partitions:
        if partition.group in chunks:
            group = partition_folder(folder, partition.group)
            delete_chunks(group, manifest.header_of(partition), chunks[partition.group])
