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
    data_type: Any = dtype
    fill: Any = {"string": "", "bool": False}.get(dtype, "NaN" if dtype.startswith("float") else 0)
    serializer = {"name": "bytes", "configuration": {"endian": "little"}}
    if dtype == "string":
        serializer = {"name": "vlen-utf8", "configuration": {}}
    elif np.dtype(dtype).kind in "Mm":
        unit = {"unit": np.datetime_data(dtype)[0], "scale_factor": 1}
        data_type = {"name": f"numpy.{dtype.partition('[')[0]}", "configuration": unit}
        fill = "NaT"
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": [
            serializer,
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
    pieces: Iterable[Any] = map(_serialised, tiles)
    if compress:
        from numcodecs import Zstd

        pieces = [Zstd(**_ZSTD).encode(b"".join(map(bytes, pieces)))]
    checksum = 0
    for piece in pieces:
        checksum = extend_checksum(checksum, piece)
        yield piece
    yield checksum.to_bytes(CHECKSUM_BYTES, "little")


def _serialised(tile: np.ndarray) -> np.ndarray:
    if tile.dtype.kind == "O":
        from numcodecs import VLenUTF8

        return np.frombuffer(VLenUTF8().encode(tile), np.uint8)
    return tile.astype(tile.dtype.newbyteorder("<"), copy=False).reshape(-1).view(np.uint8)


def decode_chunk(chunk: bytes | None, dtype: Any, compress: bool) -> np.ndarray | None:
    """A chunk's values in one dimension, or None as from `checked_content`. Objects are text."""
    if (content := checked_content(chunk)) is None:
        return None
    if compress:
        from numcodecs import Zstd

        content = np.frombuffer(Zstd().decode(content), np.uint8)
    if dtype is object:
        from numcodecs import VLenUTF8

        return VLenUTF8().decode(content)
    return content.view(np.dtype(dtype).newbyteorder("<"))


def checked_content(chunk: bytes | None) -> np.ndarray | None:
    """The bytes before the checksum, or None if the chunk is missing or does not match it."""
    if chunk is None or len(chunk) <= CHECKSUM_BYTES:
        return None
    content = np.frombuffer(chunk, np.uint8)[:-CHECKSUM_BYTES]
    stored = int.from_bytes(chunk[-CHECKSUM_BYTES:], "little")
    return content if extend_checksum(0, content) == stored else None
