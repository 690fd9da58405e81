"""A store's header, the description of its features, and its rule."""

import json
from collections.abc import Mapping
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
_RULE_DIMENSIONS = {
    "weights": ("node",),
    "scale": ("column",),
    "nodes": ("node", "column"),
    "frame_sizes": ("frame",),
    "flips": ("round", "coordinate"),
    "radii": ("shell", "direction"),
    "projection": ("wave", "feature"),
}


@dataclass(frozen=True)
class Header:
    """The root attribute. `job` is what `init` leaves for the parts of a job array."""

    layout: Layout
    rule_digest: str
    rule_settings: Mapping[str, Any]
    complete: bool = False
    job: Mapping[str, Any] | None = None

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
        return Header(layout, settings["rule_digest"], settings["rule"], complete, job)
    except (KeyError, TypeError):
        raise damaged(folder, ROOT) from None


def write_header(folder: Folder, header: Header | None) -> None:
    """Without a header, the root only claims the folder while its members are made or removed."""
    attribute: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "complete": header is not None and header.complete,
        "version": __version__,
    }
    others = {}
    if header is not None:
        rule = {"rule_digest": header.rule_digest, "rule": dict(header.rule_settings)}
        attribute["settings"] = asdict(header.layout) | rule
        if header.job:
            attribute["job"] = header.job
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
    folder.write(f"{RULE}/{ROOT}", [document_bytes(group_document(metadata))])
    for name, array in arrays.items():
        shape, dimensions = array.shape, _RULE_DIMENSIONS[name]
        document = array_document(shape, shape, array.dtype.name, dimensions)
        folder.write(f"{RULE}/{name}/{ROOT}", [document_bytes(document)])
        folder.write(_rule_chunk(name), encode_chunk([array]))


def read_rule(folder: Folder) -> Rule:
    group = read_document(folder, f"{RULE}/{ROOT}")
    if group is None:
        raise damaged(folder, f"{RULE}/{ROOT}")
    arrays = {}
    for name in _RULE_DIMENSIONS:
        if document := read_document(folder, f"{RULE}/{name}/{ROOT}"):
            content = checked_content(folder.read(_rule_chunk(name)))
            if content is None:
                raise damaged(folder, _rule_chunk(name))
            dtype = np.dtype(document["data_type"]).newbyteorder("<")
            arrays[name] = content.view(dtype).reshape(document["shape"])
    return from_record(group.get("attributes", {}), arrays, folder.place)


def _rule_chunk(name: str) -> str:
    return f"{RULE}/{name}/c" + "/0" * len(_RULE_DIMENSIONS[name])
