"""CRC-32C, the checksum of zarr's crc32c codec."""

import ctypes
from functools import cache
from typing import Any

import google_crc32c
import numpy as np


def extend_checksum(checksum: int, piece: Any) -> int:
    """The checksum of what came before, followed by these contiguous bytes. Start from 0."""
    content = np.frombuffer(piece, np.uint8)
    if extend := _extend_without_gil():
        return extend(checksum, content.ctypes.data, content.size)
    return google_crc32c.extend(checksum, content.tobytes())


@cache
def _extend_without_gil() -> Any:
    """The library's own C function. Its wrapper keeps the GIL, which stalls the other writers."""
    try:
        from google_crc32c import _crc32c

        extend = ctypes.CDLL(_crc32c.__file__).crc32c_extend
    except (ImportError, OSError, AttributeError):
        return None
    extend.argtypes = ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t
    extend.restype = ctypes.c_uint32
    return extend
