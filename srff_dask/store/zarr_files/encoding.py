"""Zarr v3 documents and chunks as bytes.

zarr's own writer copies each chunk twice and cannot replace a document in one step. What is
made here is what it would make, and features are read back through zarr itself.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from srff_dask.store.layout import CHECKSUM_BYTES
from srff_dask.store.zarr_files.checksum import extend_checksum

# Higher levels take several times as long and save no more on sines and cosines.
_ZSTD = {"level": 1, "checksum": False}


def group_document(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}


def array_document(
    shape: Sequence[int],
    chunk_shape: Sequence[int],
    dtype: str,
    dimensions: Sequence[str],
    compress: bool = False,
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if dtype.startswith("float") else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            *([{"name": "zstd", "configuration": _ZSTD}] if compress else []),
            {"name": "crc32c"},
        ],
        "dimension_names": list(dimensions),
        "attributes": {},
    }


def document_bytes(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def encode_chunk(tiles: Iterable[np.ndarray], compress: bool = False) -> Iterator[Any]:
    """A chunk's file in pieces, each checksummed while it is still in cache."""
    pieces: Iterable[Any] = (
        tile.astype(tile.dtype.newbyteorder("<"), copy=False).reshape(-1).view(np.uint8)
        for tile in tiles
    )
    if compress:
        from numcodecs import Zstd

        pieces = [Zstd(**_ZSTD).encode(b"".join(map(bytes, pieces)))]
    checksum = 0
    for piece in pieces:
        checksum = extend_checksum(checksum, piece)
        yield piece
    yield checksum.to_bytes(CHECKSUM_BYTES, "little")


def checked_content(chunk: bytes | None) -> np.ndarray | None:
    """The bytes before the checksum, or None if the chunk is missing or does not match it."""
    if chunk is None or len(chunk) <= CHECKSUM_BYTES:
        return None
    content = np.frombuffer(chunk, np.uint8)[:-CHECKSUM_BYTES]
    stored = int.from_bytes(chunk[-CHECKSUM_BYTES:], "little")
    return content if extend_checksum(0, content) == stored else None
