"""CRC-32C, the checksum of zarr's crc32c codec."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import google_crc32c
import numpy as np

from srff_dask.errors import SrffError

# The standard's check value, for these bytes.
_CHECK_TEXT, _CHECK_VALUE = b"123456789", 0xE3069283


def extend_checksum(checksum: int, piece: Any) -> int:
    """The checksum of what came before, followed by these contiguous bytes. Start from 0."""
    return _proven_way()(checksum, np.frombuffer(piece, np.uint8))


@cache
def _proven_way() -> Callable[[int, np.ndarray], int]:
    """The faster way rests on a private name, so each has to give the check value first."""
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
    """The library's own. Its wrapper keeps the GIL, which stalls the other writers."""
    from google_crc32c import _crc32c

    extend = ctypes.CDLL(_crc32c.__file__).crc32c_extend
    extend.argtypes = ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t
    extend.restype = ctypes.c_uint32
    return extend
