"""A partitioned store: one immutable group for each input file, and a manifest that names them.

The manifest is part of the root's `zarr.json`, so one write takes the store from one whole state to
the next. A group is, file for file, a finished plain store without a rule. It is complete and on
the disk before a manifest names it, and it is deleted one run after the last manifest that did.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import accumulate
from typing import Any

import xxhash

from srff_dask.io.disk import sync_tree
from srff_dask.io.kept import KeptColumn
from srff_dask.store.chunks import delete_chunks
from srff_dask.store.folder import Folder, explained, open_folder
from srff_dask.store.kept import columns_with_gaps
from srff_dask.store.layout import LEDGER, MANIFEST, PARTITIONS, ROOT
from srff_dask.store.ledger import Record, ledger_document
from srff_dask.store.metadata import (
    ATTRIBUTE,
    Header,
    array_documents,
    header_attribute,
    header_in,
    root_attribute,
    root_document,
)
from srff_dask.store.zarr_files import (
    CONSOLIDATED,
    consolidate,
    damaged,
    document_bytes,
    group_document,
)

# So much of a file's name is repeated in its group's, for whoever looks into the store.
_NAME_CHARACTERS = 80
_GROUP = re.compile(r"[\w=.-]*-[0-9a-f]{16}")


@dataclass(frozen=True, slots=True)
class StoredPartition:
    """The manifest's entry for one input file.

    Attributes:
        name: the file's path below the input.
        version: stands for the file's version and for the options that it was read with. It is
            empty once `verify --repair` has found the partition damaged.
        group: the name of its group in `partitions/`. A file without rows has none.
        kept: the types of its own kept columns, which may be narrower than the store's.
        has_missing: whether each kept column has a missing value.
        digest: stands for all its input rows, kept columns included.
    """

    name: str
    version: str
    group: str = ""
    n_rows: int = 0
    chunk_rows: int = 1
    kept: tuple[KeptColumn, ...] = ()
    has_missing: tuple[bool, ...] = ()
    digest: str = ""


@dataclass(frozen=True)
class Manifest:
    """One whole state of a partitioned store.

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
        return replace(
            self.header, layout=layout, kept=partition.kept, complete=True, is_partitioned=False
        )

    def slices(self) -> dict[str, slice]:
        """Return the rows of the store that each file has, by the file's name."""
        stops = accumulate(partition.n_rows for partition in self.partitions)
        pairs = zip(self.partitions, stops, strict=True)
        return {partition.name: slice(stop - partition.n_rows, stop) for partition, stop in pairs}

    @property
    def groups(self) -> set[str]:
        return {partition.group for partition in self.partitions if partition.group}


def read_manifest(folder: Folder) -> Manifest | None:
    """Return the manifest, in one request, or None unless this is a partitioned store."""
    attribute = root_attribute(folder)
    header = header_in(folder, attribute)
    if attribute is None or header is None or not header.is_partitioned:
        return None
    try:
        return Manifest(header, attribute["input"], partitions_from_json(attribute))
    except (KeyError, IndexError, TypeError):
        raise damaged(folder, ROOT) from None


def commit(folder: Folder, manifest: Manifest) -> None:
    """Replace the manifest in one durable write."""
    attribute = header_attribute(manifest.header) | {"input": manifest.input}
    document = root_document(folder, attribute | partitions_to_json(manifest.partitions))
    # Without indentation, thousands of entries are encoded ten times as fast.
    folder.write(ROOT, [json.dumps(document).encode()])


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


def group_name(name: str, identity: Sequence[str]) -> str:
    """Return a name for a file's group. `identity` must tell apart all that the group may hold."""
    readable = re.sub(r"[^A-Za-z0-9=.-]", "_", name)[-_NAME_CHARACTERS:].lstrip("._")
    return f"{readable}-{xxhash.xxh3_64_hexdigest(json.dumps([name, *identity]).encode())}"


def partition_folder(folder: Folder, group: str) -> Folder:
    """Return a group's own folder. It needs no guard, since a late write repeats what is there."""
    place = folder.place
    return open_folder(replace(place, address=f"{place.address}/{PARTITIONS}/{group}"))


def seal(
    folder: Folder, manifest: Manifest, partition: StoredPartition, records: Sequence[Record]
) -> StoredPartition:
    """Describe a group whose chunks are all written, make it durable, and return its entry."""
    group, header = partition_folder(folder, partition.group), manifest.header_of(partition)
    documents = dict(array_documents(header)) | {MANIFEST: ledger_document(records)}
    root = group_document({ATTRIBUTE: header_attribute(header)})
    documents[ROOT] = root | {CONSOLIDATED: consolidate(documents)}
    for key, document in documents.items():
        group.write(key, [document_bytes(document)], sync=False)
    group.delete([key for key, _ in group.files(LEDGER) if key != MANIFEST])
    has_missing = tuple(columns_with_gaps(group, partition.kept)) if partition.kept else ()
    if group.place.is_local:
        with explained(folder.place, "write to"):
            sync_tree(group.place.address)
    return replace(partition, has_missing=has_missing, digest=rows_digest(records))


def rows_digest(records: Iterable[Record]) -> str:
    return xxhash.xxh3_64_hexdigest("".join(record.digest for record in records).encode())


def delete_groups(folder: Folder, groups: Iterable[str]) -> None:
    for group in groups:
        folder.delete([key for key, _ in folder.files(f"{PARTITIONS}/{group}")])


def mark_damaged(folder: Folder, chunks: Mapping[str, Collection[int]]) -> None:
    """Remove these chunks of the named partitions, and have the next run write those anew.

    The caller holds the store's lock.
    """
    manifest = read_manifest(folder)
    assert manifest is not None
    marked = (replace(p, version="") if p.name in chunks else p for p in manifest.partitions)
    commit(folder, replace(manifest, partitions=tuple(marked)))
    for partition in manifest.partitions:
        if partition.name in chunks:
            group = partition_folder(folder, partition.group)
            delete_chunks(group, manifest.header_of(partition), chunks[partition.name])
