"""This module makes and checks zarr v3's documents, chunks and checksums without zarr.

zarr's own writer copies each chunk twice and cannot replace a document in one step. What is
made here is what it would make, and plain zarr reads it.
"""

import ctypes
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import google_crc32c
import numpy as np

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder
from srff_dask.store.layout import CHECKSUM_BYTES, CHUNKS, ROOT

# This is the standard test vector of CRC32C.
_CHECK_TEXT, _CHECK_VALUE = b"123456789", 0xE3069283

# Higher levels take several times as long and save no more on sines and cosines.
_ZSTD = {"level": 1, "checksum": False}

CONSOLIDATED = "consolidated_metadata"


def extend_checksum(checksum: int, piece: Any) -> int:
    """Return the checksum, which starts from 0, extended by these contiguous bytes."""
    return _proven_way()(checksum, np.frombuffer(piece, np.uint8))


@cache
def _proven_way() -> Callable[[int, np.ndarray], int]:
    """Return the fastest CRC32C function that passes the test vector.

    The one without the GIL relies on a private part of google-crc32c, which may change.
    """
    content = np.frombuffer(_CHECK_TEXT, np.uint8)
    for extend in _extend_without_gil, _extend_with_gil:
        with suppress(Exception):
            if extend(extend(0, content[:4]), content[4:]) == _CHECK_VALUE:
                return extend
    raise SrffError("google-crc32c gives wrong checksums here; install another version of it")


def _extend_with_gil(checksum: int, content: np.ndarray) -> int:
    return google_crc32c.extend(checksum, content.tobytes())


def _extend_without_gil(checksum: int, content: np.ndarray) -> int:
    return _c_function()(checksum, content.ctypes.data, content.size)


@cache
def _c_function() -> Any:
    """Return the library's C function. Its wrapper keeps the GIL, which stalls other writers."""
    from google_crc32c import _crc32c

    extend = ctypes.CDLL(_crc32c.__file__).crc32c_extend
    extend.argtypes = ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t
    extend.restype = ctypes.c_uint32
    return extend


def read_document(folder: Folder, key: str) -> dict[str, Any] | None:
    """Return a JSON document, or None if it is missing. Raise if it is damaged."""
    content = folder.read(key)
    if content is None:
        return None
    if (document := _parsed(content)) is None:
        raise damaged(folder, key)
    return document


def sound_document(folder: Folder, key: str) -> dict[str, Any]:
    """Return the document, which is empty if it is missing or damaged."""
    return _parsed(folder.read(key) or b"") or {}


def sound_documents(folder: Folder, keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return each document by its key. One that is missing or damaged is empty."""
    contents = zip(keys, folder.read_many(keys), strict=True)
    return {key: _parsed(content or b"") or {} for key, content in contents}


def is_damaged(folder: Folder, key: str) -> bool:
    content = folder.read(key)
    return content is not None and _parsed(content) is None


def damaged(folder: Folder, key: str) -> SrffError:
    return SrffError(
        f"{key} in {folder.place} is missing or damaged; restore it, "
        "or write the store anew with overwrite=True (--overwrite)"
    )


def _parsed(content: bytes) -> dict[str, Any] | None:
    """Return the JSON, or None unless it is an object whose `attributes`, if any, are one too."""
    try:
        document = json.loads(content)
    except ValueError:
        return None
    is_sound = isinstance(document, dict) and isinstance(document.get("attributes", {}), dict)
    return document if is_sound else None


def group_document(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}


def array_document(
    shape: Sequence[int],
    chunk_shape: Sequence[int],
    dtype: str,
    dimensions: Sequence[str],
    compress: bool = False,
) -> dict[str, Any]:
    """Return the content of an array's `zarr.json`, which this package calls its description."""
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


class RunningChecksum:
    """This keeps the CRC32C of the bytes so far, and in `noted` its value at ascending offsets."""

    def __init__(self, offsets: Sequence[int] = (), value: int = 0) -> None:
        self.value, self.noted = value, list[int]()
        self._offsets, self._size = offsets, 0

    def add(self, piece: Any) -> Any:
        """Extend the checksum by these contiguous bytes, and return them."""
        content, top = np.frombuffer(piece, np.uint8), 0
        for offset in self._offsets[len(self.noted) :]:
            if (stop := offset - self._size) > len(content):
                break
            self.value, top = extend_checksum(self.value, content[top:stop]), stop
            self.noted.append(self.value)
        self.value = extend_checksum(self.value, content[top:])
        self._size += len(content)
        return piece


def encode_chunk(
    tiles: Iterable[np.ndarray], compress: bool = False, checksum: RunningChecksum | None = None
) -> Iterator[Any]:
    """Yield a chunk's file in pieces, each checksummed while it is still in cache.

    A given `checksum` is extended by the values as they are before any compression.
    """
    checksum = checksum or RunningChecksum()
    pieces: Iterable[Any] = map(checksum.add, map(_serialised, tiles))
    if compress:
        from numcodecs import Zstd

        content, checksum = b"".join(map(bytes, pieces)), RunningChecksum()
        pieces = [checksum.add(Zstd(**_ZSTD).encode(content))]
    yield from pieces
    yield checksum.value.to_bytes(CHECKSUM_BYTES, "little")


def _serialised(tile: np.ndarray) -> np.ndarray:
    if tile.dtype.kind == "O":
        from numcodecs import VLenUTF8

        return np.frombuffer(VLenUTF8().encode(tile), np.uint8)
    return tile.astype(tile.dtype.newbyteorder("<"), copy=False).reshape(-1).view(np.uint8)


def decode_chunk(chunk: bytes | None, dtype: Any, compress: bool) -> np.ndarray | None:
    """Return a chunk's values as a flat array, or None if it is missing or fails its checksum.

    For text, `dtype` is `object`.
    """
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
    """Return the bytes before the checksum, or None if the chunk is missing or fails it."""
    if chunk is None or len(chunk) <= CHECKSUM_BYTES:
        return None
    content = np.frombuffer(chunk, np.uint8)[:-CHECKSUM_BYTES]
    stored = int.from_bytes(chunk[-CHECKSUM_BYTES:], "little")
    return content if extend_checksum(0, content) == stored else None


def consolidated(folder: Folder) -> dict[str, Any]:
    """Return the consolidated metadata of what is there, with members that the user has added."""
    keys = [key for key, _ in folder.files(but=CHUNKS) if key.endswith(f"/{ROOT}")]
    return consolidate(sound_documents(folder, keys))


def consolidate(documents: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the consolidated metadata of these descriptions, which are given by key."""
    members: dict[str, Any] = {}
    for path in sorted(key.rpartition("/")[0] for key in documents):
        parent = path.rpartition("/")[0]
        if parent and members.get(parent, {}).get("node_type") != "group":
            continue
        document = documents[f"{path}/{ROOT}"]
        if document.get("node_type") == "group":
            members[path] = document | {CONSOLIDATED: _inline({})}
        elif document.get("node_type") == "array":
            members[path] = document
    return _inline(members)


def is_consolidated(folder: Folder) -> bool:
    """Return whether the root's consolidated metadata is there and up to date."""
    return sound_document(folder, ROOT).get(CONSOLIDATED) == consolidated(folder)


def _inline(members: Mapping[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": members}
