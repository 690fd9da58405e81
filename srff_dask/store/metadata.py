"""This module reads and writes a store's header, its arrays' descriptions, and its rule."""

from collections.abc import Mapping, Sequence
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
    INT8_FILL,
    KEPT,
    MISSING_MARKS,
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
    sound_documents,
)

ATTRIBUTE = "srff_dask"

# These are the dimension names of the arrays that a rule of format 1 may have. A newer rule lists
# its arrays in an attribute.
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
    """A `Header` holds what the root attribute says of a store.

    Attributes:
        job: what `init` leaves for the parts of a job array.
        full_chunk_rows: the rows that the one chunk of a small store will grow to hold.
        written_by: the version of this package that last wrote the header.
        kept: the columns that are copied beside the features.
        digests_readings: the ledger digests the values as they were read, and not their encoded
            numbers. Those may include sines of times, whose last bit depends on the maths library.
        int8_step: in an int8 store, a feature is its byte times this.
        is_partitioned: the rows lie in the groups that the manifest names.
        rule_group: the group in `partitions/` that holds the rule, once overwriting has brought
            another. It is empty while the root holds the rule.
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
    int8_step: float | None = None
    is_partitioned: bool = False
    rule_group: str = ""

    @property
    def tile_limit(self) -> int:
        """Return the rows of a full-size chunk, which are the most in one matrix product.

        Unlike `chunk_rows`, this does not change as a small store grows, so neither does rounding.
        """
        return self.full_chunk_rows or self.layout.chunk_rows

    @property
    def stamp(self) -> str:
        """Return a digest of all that decides a chunk's bytes, other than its rows."""
        layout = self.layout
        recipe = f"{self.rule_digest} {layout.dtype} {self.tile_limit} {layout.compress}"
        recipe += "".join(f" {column.name!r} {column.dtype}" for column in self.kept)
        return xxhash.xxh3_64_hexdigest(recipe.encode())


def root_attribute(folder: Folder) -> dict[str, Any] | None:
    """Return what this package wrote at the root, or None if the folder is no store of ours."""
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
    """Return the header in a result of `root_attribute`, or None if it holds none yet."""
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
            int8_step=float(settings["int8_step"]) if settings["dtype"] == "int8" else None,
            is_partitioned=PARTITIONS in attribute,
            rule_group=attribute.get("rule_group", ""),
        )
    except (KeyError, TypeError, ValueError):
        raise damaged(folder, ROOT) from None


def claim(folder: Folder, format_version: int, is_partitioned: bool) -> None:
    """Write a root that only marks the folder as ours, while its members are made or removed.

    It says whether the store is to be partitioned, for the run that follows a kill.
    """
    # An older release must not take over a folder that may still hold newer members.
    before = None if is_damaged(folder, ROOT) else root_attribute(folder)
    version = max(format_version, (before or {}).get("format_version", 1))
    attribute = {"format_version": version, "complete": False, "version": __version__}
    attribute |= {PARTITIONS: []} if is_partitioned else {}
    folder.write(ROOT, [document_bytes(group_document({ATTRIBUTE: attribute}))])


def header_attribute(header: Header) -> dict[str, Any]:
    """Return the header as plain data. What an older format lacks is left out unless it is set."""
    settings = asdict(header.layout)
    settings |= {"full_chunk_rows": header.full_chunk_rows} if header.full_chunk_rows else {}
    settings |= {"rule_digest": header.rule_digest, "rule": dict(header.rule_settings)}
    settings |= {"kept": list(map(asdict, header.kept))} if header.kept else {}
    settings |= {"digests_readings": True} if header.digests_readings else {}
    settings |= {"int8_step": header.int8_step} if header.int8_step else {}
    return {
        "format_version": header.format_version,
        "complete": header.complete,
        "version": __version__,
        "settings": settings,
        **({"job": header.job} if header.job else {}),
        **({"rule_group": header.rule_group} if header.rule_group else {}),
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
    """Return whether the arrays are described as the header has them. A damaged one is not."""
    return not _outdated_documents(folder, header)


def describe_arrays(folder: Folder, header: Header) -> None:
    """Bring the arrays' descriptions in line with the header, and keep the user's attributes."""
    folder.write_many(_outdated_documents(folder, header))


def array_documents(header: Header) -> list[tuple[str, dict[str, Any]]]:
    """Return the key and content of the descriptions of the features and the kept columns."""
    layout = header.layout
    shapes = (layout.n_rows, layout.n_features), (layout.chunk_rows, layout.n_features)
    features = array_document(*shapes, layout.dtype, ("row", "feature"), layout.compress)
    if header.int8_step:
        # These attributes are the CF conventions', by which xarray gives floats and NaN.
        packing = {"scale_factor": header.int8_step, "_FillValue": INT8_FILL}
        features |= {"fill_value": INT8_FILL, "attributes": packing}
    groups = [
        (f"{group}/{ROOT}", group_document({})) for group in (KEPT, MISSING_MARKS) if header.kept
    ]
    kept = kept_documents(header.kept, layout.n_rows, header.tile_limit)
    return [(f"{FEATURES}/{ROOT}", features), *groups, *kept]


def _outdated_documents(folder: Folder, header: Header) -> dict[str, bytes]:
    """Return the new content of each description that has to be written, by key."""
    documents, outdated = dict(array_documents(header)), {}
    for key, found in sound_documents(folder, list(documents)).items():
        wanted = documents[key]
        if any(found.get(n) != wanted.get(n) for n in ("node_type", "shape", "chunk_grid")):
            attributes = found.get("attributes", {}) | wanted["attributes"]
            outdated[key] = document_bytes(wanted | {"attributes": attributes})
    return outdated


def rule_files(rule: Rule) -> dict[str, bytes]:
    """Return the files of the rule's zarr group, by key."""
    metadata, arrays = to_record(rule)
    if metadata["format_version"] > 1:
        metadata = metadata | {"arrays": list(arrays)}
    files = {f"{RULE}/{ROOT}": document_bytes(group_document(metadata))}
    for name, array in arrays.items():
        shape, axes = array.shape, [f"{name}_{axis}" for axis in range(array.ndim)]
        dimensions = _RULE_DIMENSIONS.get(name, axes)
        document = array_document(shape, [max(n, 1) for n in shape], array.dtype.name, dimensions)
        files[f"{RULE}/{name}/{ROOT}"] = document_bytes(document)
        if array.size:
            files[_rule_chunk(name, shape)] = b"".join(encode_chunk([array]))
    return files


def rule_folder(folder: Folder, header: Header) -> Folder:
    """Return the folder whose member `rule/` is the rule of the store with this header."""
    return folder.subfolder(f"{PARTITIONS}/{header.rule_group}") if header.rule_group else folder


def read_rule(folder: Folder, header: Header) -> Rule:
    """Return the rule that the header belongs to, checked against its checksums."""
    folder = rule_folder(folder, header)
    if (group := read_document(folder, f"{RULE}/{ROOT}")) is None:
        raise damaged(folder, f"{RULE}/{ROOT}")
    metadata = dict(group.get("attributes", {}))
    listed = metadata.pop("arrays", None)

    def read_array(name: str) -> np.ndarray | None:
        if not (document := read_document(folder, key := f"{RULE}/{name}/{ROOT}")):
            if listed:
                raise damaged(folder, key)
            return None
        shape, dtype = document["shape"], np.dtype(document["data_type"]).newbyteorder("<")
        if 0 in shape:
            return np.empty(shape, dtype)
        if (content := checked_content(folder.read(key := _rule_chunk(name, shape)))) is None:
            raise damaged(folder, key)
        return content.view(dtype).reshape(shape)

    names = listed or list(_RULE_DIMENSIONS)
    found = zip(names, folder.each(read_array, names), strict=True)
    return from_record(metadata, {name: a for name, a in found if a is not None}, folder.place)


def _rule_chunk(name: str, shape: Sequence[int]) -> str:
    return f"{RULE}/{name}/c" + "/0" * len(shape)
