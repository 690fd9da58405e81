"""A store's header, the descriptions of its arrays, and its rule as a zarr group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import xxhash

from srff_dask._version import __version__
from srff_dask.errors import check_format_version
from srff_dask.io.kept import KeptColumn
from srff_dask.rules.rule import Rule, from_record, to_record
from srff_dask.store.folder import Folder
from srff_dask.store.kept import kept_documents
from srff_dask.store.layout import (
    FEATURES,
    FORMAT_VERSION,
    GAPS,
    KEPT,
    PARTITIONS,
    ROOT,
    RULE,
    Layout,
)
from srff_dask.store.zarr_files import (
    CONSOLIDATED,
    array_document,
    checked_content,
    consolidated,
    damaged,
    document_bytes,
    encode_chunk,
    group_document,
    is_damaged,
    read_document,
    sound_document,
)

ATTRIBUTE = "srff_dask"

# A rule of format 1 has some of these arrays. A newer one lists its own.
_RULE_DIMENSIONS = {
    "weights": ("node",),
    "scale": ("column",),
    "nodes": ("node", "column"),
    "frame_sizes": ("frame",),
    "flips": ("round", "coordinate"),
    "radii": ("shell", "direction"),
}


@dataclass(frozen=True)
class Header:
    """The root attribute.

    Attributes:
        job: what `init` leaves for the parts of a job array.
        full_chunk_rows: the rows that the one chunk of a small store will grow to hold.
        written_by: the version of this package that last wrote the header.
        kept: the columns that are copied beside the features.
        digests_readings: the ledger digests the values as they were read, and not their encoded
            numbers, whose sines of times would follow the maths library.
        is_partitioned: the rows lie in the groups that the manifest names.
    """

    layout: Layout
    rule_digest: str
    rule_settings: Mapping[str, Any]
    complete: bool = False
    job: Mapping[str, Any] | None = None
    format_version: int = 1
    full_chunk_rows: int | None = None
    written_by: str | None = field(default=None, compare=False)
    kept: tuple[KeptColumn, ...] = ()
    digests_readings: bool = False
    is_partitioned: bool = False

    @property
    def tile_limit(self) -> int:
        """The most rows in one product. It stays as the store grows, and so does their rounding."""
        return self.full_chunk_rows or self.layout.chunk_rows

    @property
    def stamp(self) -> str:
        """Stands for all that decides a chunk's bytes, other than its rows."""
        layout = self.layout
        recipe = f"{self.rule_digest} {layout.dtype} {self.tile_limit} {layout.compress}"
        recipe += "".join(f" {column.name!r} {column.dtype}" for column in self.kept)
        return xxhash.xxh3_64_hexdigest(recipe.encode())


def root_attribute(folder: Folder) -> dict[str, Any] | None:
    """What this package wrote at the root, or None if the folder is no store of ours."""
    attribute = (read_document(folder, ROOT) or {}).get("attributes", {}).get(ATTRIBUTE)
    if not isinstance(attribute, dict):
        return None
    version = attribute.get("format_version")
    check_format_version(f"the store {folder.place}", version, FORMAT_VERSION)
    return attribute


def read_header(folder: Folder) -> Header | None:
    """Return the header, or None unless a store has been created here, rule and all."""
    return header_in(folder, root_attribute(folder))


def header_in(folder: Folder, attribute: Mapping[str, Any] | None) -> Header | None:
    if attribute is None or "settings" not in attribute:
        return None
    try:
        settings = attribute["settings"]
        return Header(
            layout=Layout(*(settings[member.name] for member in fields(Layout))),
            rule_digest=settings["rule_digest"],
            rule_settings=settings["rule"],
            complete=attribute["complete"] is True,
            job=attribute.get("job"),
            format_version=attribute["format_version"],
            full_chunk_rows=settings.get("full_chunk_rows"),
            written_by=attribute.get("version"),
            kept=tuple(KeptColumn(**column) for column in settings.get("kept", ())),
            digests_readings=settings.get("digests_readings", False),
            is_partitioned=PARTITIONS in attribute,
        )
    except (KeyError, TypeError):
        raise damaged(folder, ROOT) from None


def claim(folder: Folder, format_version: int) -> None:
    """A root that only marks the folder as ours, while its members are made or removed."""
    # An older release must not take over a folder that may still hold newer members.
    before = None if is_damaged(folder, ROOT) else root_attribute(folder)
    version = max(format_version, (before or {}).get("format_version", 1))
    attribute = {"format_version": version, "complete": False, "version": __version__}
    folder.write(ROOT, [document_bytes(group_document({ATTRIBUTE: attribute}))])


def header_attribute(header: Header) -> dict[str, Any]:
    """Return the header as plain data. What an older format lacks is left out unless it is set."""
    settings = asdict(header.layout)
    settings |= {"full_chunk_rows": header.full_chunk_rows} if header.full_chunk_rows else {}
    settings |= {"rule_digest": header.rule_digest, "rule": dict(header.rule_settings)}
    settings |= {"kept": list(map(asdict, header.kept))} if header.kept else {}
    settings |= {"digests_readings": True} if header.digests_readings else {}
    return {
        "format_version": header.format_version,
        "complete": header.complete,
        "version": __version__,
        "settings": settings,
        **({"job": header.job} if header.job else {}),
    }


def root_document(folder: Folder, attribute: Mapping[str, Any]) -> dict[str, Any]:
    """Return a root with this attribute of ours, and with those that the user has added."""
    users_own = (read_document(folder, ROOT) or {}).get("attributes", {})
    return group_document(users_own | {ATTRIBUTE: attribute})


def write_header(folder: Folder, header: Header) -> None:
    """Write a plain store's root. Only a complete store has consolidated metadata."""
    document = root_document(folder, header_attribute(header))
    if header.complete:
        document[CONSOLIDATED] = consolidated(folder)
    folder.write(ROOT, [document_bytes(document)])


def describes_arrays(folder: Folder, header: Header) -> bool:
    """The header can restore the descriptions, so a damaged one counts as none."""
    return next(_outdated_documents(folder, header), None) is None


def describe_arrays(folder: Folder, header: Header) -> None:
    for key, document in _outdated_documents(folder, header):
        attributes = sound_document(folder, key).get("attributes", {}) | document["attributes"]
        folder.write(key, [document_bytes(document | {"attributes": attributes})])


def array_documents(header: Header) -> list[tuple[str, dict[str, Any]]]:
    """Return the key and content of the descriptions of the features and the kept columns."""
    layout = header.layout
    shapes = (layout.n_rows, layout.n_features), (layout.chunk_rows, layout.n_features)
    features = array_document(*shapes, layout.dtype, ("row", "feature"), layout.compress)
    groups = [(f"{group}/{ROOT}", group_document({})) for group in (KEPT, GAPS) if header.kept]
    kept = kept_documents(header.kept, layout.n_rows, header.tile_limit)
    return [(f"{FEATURES}/{ROOT}", features), *groups, *kept]


def _outdated_documents(folder: Folder, header: Header) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, wanted in array_documents(header):
        found = sound_document(folder, key)
        if any(
            found.get(name) != wanted.get(name) for name in ("node_type", "shape", "chunk_grid")
        ):
            yield key, wanted


def write_rule(folder: Folder, rule: Rule) -> None:
    metadata, arrays = to_record(rule)
    if metadata["format_version"] > 1:
        metadata = metadata | {"arrays": list(arrays)}
    folder.write(f"{RULE}/{ROOT}", [document_bytes(group_document(metadata))])
    for name, array in arrays.items():
        shape, axes = array.shape, [f"{name}_{axis}" for axis in range(array.ndim)]
        dimensions = _RULE_DIMENSIONS.get(name, axes)
        document = array_document(shape, [max(n, 1) for n in shape], array.dtype.name, dimensions)
        folder.write(f"{RULE}/{name}/{ROOT}", [document_bytes(document)])
        if array.size:
            folder.write(_rule_chunk(name, shape), encode_chunk([array]))


def read_rule(folder: Folder) -> Rule:
    group = read_document(folder, f"{RULE}/{ROOT}")
    if group is None:
        raise damaged(folder, f"{RULE}/{ROOT}")
    metadata, arrays = dict(group.get("attributes", {})), {}
    listed = metadata.pop("arrays", None)
    for name in listed or _RULE_DIMENSIONS:
        key = f"{RULE}/{name}/{ROOT}"
        if document := read_document(folder, key):
            arrays[name] = _read_rule_array(folder, name, document)
        elif listed:
            raise damaged(folder, key)
    return from_record(metadata, arrays, folder.place)


def _read_rule_array(folder: Folder, name: str, document: Mapping[str, Any]) -> np.ndarray:
    shape, dtype = document["shape"], np.dtype(document["data_type"]).newbyteorder("<")
    if 0 in shape:
        return np.empty(shape, dtype)
    content = checked_content(folder.read(_rule_chunk(name, shape)))
    if content is None:
        raise damaged(folder, _rule_chunk(name, shape))
    return content.view(dtype).reshape(shape)


def _rule_chunk(name: str, shape: Sequence[int]) -> str:
    return f"{RULE}/{name}/c" + "/0" * len(shape)
