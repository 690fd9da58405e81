"""A store's header, the description of its features, and its rule."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import xxhash

from srff_dask._version import __version__
from srff_dask.errors import SrffError, check_format_version
from srff_dask.rule import Rule, from_record, to_record
from srff_dask.store.encoding import (
    array_document,
    checked_content,
    document_bytes,
    encode_chunk,
    group_document,
)
from srff_dask.store.folder import Folder
from srff_dask.store.layout import FEATURES, FORMAT_VERSION, ROOT, RULE, Layout

ATTRIBUTE = "srff_dask"
_FEATURES_DOCUMENT = f"{FEATURES}/{ROOT}"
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
    """The root attribute. `job` is what `init` leaves for the parts of a job array."""

    layout: Layout
    rule_digest: str
    rule_settings: Mapping[str, Any]
    complete: bool = False
    job: Mapping[str, Any] | None = None
    format_version: int = 1

    @property
    def stamp(self) -> str:
        """Stands for all that decides a chunk's bytes, other than its rows."""
        layout = self.layout
        recipe = f"{self.rule_digest} {layout.dtype} {layout.chunk_rows} {layout.compress}"
        return xxhash.xxh3_64_hexdigest(recipe.encode())


def read_document(folder: Folder, key: str) -> dict[str, Any] | None:
    content = folder.read(key)
    if content is None:
        return None
    if (document := _parsed(content)) is None:
        raise damaged(folder, key)
    return document


def _parsed(content: bytes) -> dict[str, Any] | None:
    try:
        document = json.loads(content)
    except ValueError:
        return None
    is_sound = isinstance(document, dict) and isinstance(document.get("attributes", {}), dict)
    return document if is_sound else None


def damaged(folder: Folder, key: str) -> SrffError:
    return SrffError(
        f"{key} in {folder.place} is missing or damaged; restore it, or write a new store"
    )


def root_attribute(folder: Folder) -> dict[str, Any] | None:
    """What this package wrote at the root, or None if the folder is no store of ours."""
    attribute = (read_document(folder, ROOT) or {}).get("attributes", {}).get(ATTRIBUTE)
    if not isinstance(attribute, dict):
        return None
    version = attribute.get("format_version")
    check_format_version(f"the store {folder.place}", version, FORMAT_VERSION)
    return attribute


def read_header(folder: Folder) -> Header | None:
    """None unless a store has been created here, rule and all."""
    attribute = root_attribute(folder)
    if attribute is None or "settings" not in attribute:
        return None
    try:
        settings = attribute["settings"]
        layout = Layout(*(settings[member.name] for member in fields(Layout)))
        complete, job = attribute["complete"] is True, attribute.get("job")
        rule = settings["rule_digest"], settings["rule"]
        return Header(layout, *rule, complete, job, attribute["format_version"])
    except (KeyError, TypeError):
        raise damaged(folder, ROOT) from None


def claim(folder: Folder, format_version: int) -> None:
    """A root that only marks the folder as ours, while its members are made or removed."""
    # An older release must not take over a folder that may still hold newer members.
    version = max(format_version, (root_attribute(folder) or {}).get("format_version", 1))
    attribute = {"format_version": version, "complete": False, "version": __version__}
    folder.write(ROOT, [document_bytes(group_document({ATTRIBUTE: attribute}))])


def write_header(folder: Folder, header: Header) -> None:
    rule = {"rule_digest": header.rule_digest, "rule": dict(header.rule_settings)}
    attribute = {
        "format_version": header.format_version,
        "complete": header.complete,
        "version": __version__,
        "settings": asdict(header.layout) | rule,
        **({"job": header.job} if header.job else {}),
    }
    # The user's own attributes stay. Consolidated metadata would be stale, so it goes.
    others = (read_document(folder, ROOT) or {}).get("attributes", {})
    folder.write(ROOT, [document_bytes(group_document(others | {ATTRIBUTE: attribute}))])


def describes_features(folder: Folder, layout: Layout) -> bool:
    return _features_document(folder).get("shape") == [layout.n_rows, layout.n_features]


def describe_features(folder: Folder, layout: Layout) -> None:
    if describes_features(folder, layout):
        return
    shapes = (layout.n_rows, layout.n_features), (layout.chunk_rows, layout.n_features)
    document = array_document(*shapes, layout.dtype, ("row", "feature"), layout.compress)
    document["attributes"] = _features_document(folder).get("attributes", {})
    folder.write(_FEATURES_DOCUMENT, [document_bytes(document)])


def _features_document(folder: Folder) -> dict[str, Any]:
    """The header can restore it, so a damaged one counts as none."""
    return _parsed(folder.read(_FEATURES_DOCUMENT) or b"") or {}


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
