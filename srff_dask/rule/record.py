"""A rule as plain metadata and arrays, the form in which it is saved and stored."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xxhash

from srff_dask.columns.preparation import encoding_from_json
from srff_dask.quadrature.hadamard import HadamardNodes

# A rule is written in the oldest format that holds it, so that earlier releases read it too.
RULE_FORMAT = 3
_FORMAT_2_FIELDS = "kernel", "nu"


def to_record(rule: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    metadata: dict[str, Any] = {
        "format_version": 1,
        "method": rule.method,
        "sigma": rule.sigma,
        "settings": dict(rule.settings),
        "columns": None if rule.columns is None else list(rule.columns),
        "validation_error": rule.validation_error,
    }
    arrays, nodes = {"weights": rule.weights, "scale": rule.scale}, rule._nodes
    if isinstance(nodes, HadamardNodes):
        arrays |= {"frame_sizes": nodes.frame_sizes, "flips": nodes.flips, "radii": nodes.radii}
        if nodes.axes is not None:
            arrays |= {"axes": nodes.axes, "corrections": nodes.corrections}
    else:
        arrays["nodes"] = rule.nodes
    if rule.projection is not None:
        arrays["projection"] = rule.projection
    if rule.encoding is not None:
        metadata["encoding"] = rule.encoding.to_json()
        if rule.encoding.fills is not None:
            arrays["fills"] = rule.encoding.fills
    if rule.kernel != "gaussian" or rule.projection is not None or rule.encoding is not None:
        metadata |= {"format_version": 2, "kernel": rule.kernel, "nu": rule.nu}
    if rule.curves is not None:
        arrays |= rule.curves.to_arrays()
    if rule.curves or "axes" in arrays or (rule.encoding and rule.encoding.preparation):
        metadata |= {"format_version": 3, "kernel": rule.kernel, "nu": rule.nu}
    return metadata, arrays


def fields_of(metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """What `to_record` was given, as the arguments of `Rule`."""
    nodes = arrays.get("nodes")
    if nodes is None:
        sizes, flips, radii = (np.asarray(arrays[n]) for n in ("frame_sizes", "flips", "radii"))
        low_rank = arrays.get("axes"), arrays.get("corrections")
        nodes = HadamardNodes(len(arrays["scale"]), sizes, flips, radii, *low_rank)
    names = "sigma", "method", "settings", "columns", "validation_error"
    found = {name: metadata[name] for name in names}
    found |= {name: metadata[name] for name in _FORMAT_2_FIELDS if name in metadata}
    found |= {"_nodes": nodes, "weights": arrays["weights"], "scale": arrays["scale"]}
    is_compact = metadata["method"] == "pca" or "projection" in arrays
    found["projection"] = arrays["projection"] if is_compact else None
    if saved := metadata.get("encoding"):
        json.dumps(saved.get("preparation"), allow_nan=False)  # all its numbers are finite
        fills = arrays["fills"] if saved["has_fills"] else None
        found["encoding"] = encoding_from_json(saved, metadata["columns"], fills)
    if "curve_tables" in arrays:
        from srff_dask.compute.curves import Curves  # numba is slow to import

        found["curves"] = Curves.from_arrays(arrays)
    return found


def digest_of(rule: Any) -> str:
    metadata, arrays = to_record(rule)
    newer = [metadata[name] for name in _FORMAT_2_FIELDS if name in metadata]
    digest = xxhash.xxh3_128(json.dumps([rule.sigma, rule.columns, *newer]).encode())
    digest.update(b"" if rule.encoding is None else rule.encoding.identity)
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
    return digest.hexdigest()
