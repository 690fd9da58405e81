"""A store's rule, as a zarr group of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from srff_dask.rule import Rule, from_record, to_record
from srff_dask.store.folder import Folder
from srff_dask.store.layout import ROOT, RULE
from srff_dask.store.zarr_files.documents import damaged, read_document
from srff_dask.store.zarr_files.encoding import (
    array_document,
    checked_content,
    document_bytes,
    encode_chunk,
    group_document,
)

# A rule of format 1 has some of these arrays. A newer one lists its own.
_RULE_DIMENSIONS = {
    "weights": ("node",),
    "scale": ("column",),
    "nodes": ("node", "column"),
    "frame_sizes": ("frame",),
    "flips": ("round", "coordinate"),
    "radii": ("shell", "direction"),
}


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
