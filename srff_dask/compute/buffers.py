"""Arrays for the hot loops to work in."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

# Rows a power of two apart collide in the cache, which slows a product and, far more, a transpose.
ROW_PADDING = 16
_CACHE_LINE = 64
_KEPT = threading.local()
_LINUX_CACHES = Path("/sys/devices/system/cpu/cpu0/cache")
# Where the system does not say: between the 512 KB and the 2 MB of current server cores.
_USUAL_CACHE_BYTES = 2**20


@cache
def core_cache_bytes() -> int:
    """The size of a core's second-level cache."""
    try:
        for folder in _LINUX_CACHES.glob("index*"):
            if int((folder / "level").read_text()) == 2:
                return int((folder / "size").read_text().strip().removesuffix("K")) * 1024
    except (OSError, ValueError):
        pass
    return _USUAL_CACHE_BYTES


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts on a cache line, so that no vector store straddles two."""
    size = math.prod(shape) * dtype.itemsize
    spare = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    skip = -spare.ctypes.data % _CACHE_LINE
    return spare[skip : skip + size].view(dtype).reshape(shape)


def read_only(array: np.ndarray) -> np.ndarray:
    """numba compiles writable and read-only arrays apart; this way it sees one kind."""
    view = array.view()
    view.flags.writeable = False
    return view


@contextmanager
def workspace(dtype: np.dtype, *shapes: tuple[int, ...]) -> Iterator[list[np.ndarray]]:
    """Aligned arrays in memory that the thread keeps for its next task.

    Dask's workers hand every freed megabyte back to the system, and faulting it in again can
    cost half as much as the work done in it.
    """
    sizes = [math.prod(shape) * dtype.itemsize for shape in shapes]
    starts = np.cumsum([0, *(size + -size % _CACHE_LINE for size in sizes)]).tolist()
    memory = vars(_KEPT).pop("memory", None)
    if memory is None or memory.size < starts[-1]:
        del memory  # before its successor is allocated
        memory = aligned_empty((starts[-1],), np.dtype(np.uint8))
    try:
        yield [
            memory[start : start + size].view(dtype).reshape(shape)
            for start, size, shape in zip(starts, sizes, shapes, strict=False)
        ]
    finally:
        _KEPT.memory = memory
