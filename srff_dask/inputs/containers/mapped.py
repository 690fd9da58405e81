"""Memory maps: read from the map in this process, and from its file in any other."""

import mmap
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.stored_file import reading
from srff_dask.locations import Location

# A worker knows by this many values that its file is the one that was mapped.
_PROBED_VALUES = 128


def memory_map_under(X: Any) -> np.memmap | None:
    """The memory map that X is, or is a view of."""
    while isinstance(X, np.ndarray):
        if isinstance(X, np.memmap) and isinstance(X.base, mmap.mmap):
            return X
        X = X.base
    return None


def mapped_reader(view: np.ndarray, mapping: np.memmap) -> "_MapReader | None":
    """None unless the map's file still holds what the map does."""
    # Changes to a copy-on-write map are not in its file.
    if mapping.mode == "c" or not mapping.filename or not os.path.isfile(mapping.filename):
        return None
    return None if _was_replaced(mapping) else _MapReader(view, mapping)


def _was_replaced(mapping: np.memmap) -> bool:
    """Linux marks a map whose file has gone. Elsewhere the workers' probe has to tell."""
    try:
        with open("/proc/self/maps", "rb") as lines:
            gone = [line.split()[0].split(b"-") for line in lines if line.endswith(b"(deleted)\n")]
    except OSError:
        return False
    return any(int(start, 16) <= mapping.ctypes.data < int(stop, 16) for start, stop in gone)


def _probe(view: np.ndarray) -> bytes:
    spread = np.linspace(0, view.size - 1, _PROBED_VALUES, dtype=np.int64)
    return view[np.unravel_index(spread, view.shape)].tobytes()


@dataclass(frozen=True, eq=False)
class _MapReader:
    view: np.ndarray
    mapping: np.memmap

    def __call__(self, start: int, stop: int) -> np.ndarray:
        block = self.view[start:stop].copy()
        if hasattr(mmap, "MADV_DONTNEED"):  # or every page that was read would count as memory
            self.mapping.base.madvise(mmap.MADV_DONTNEED)  # type: ignore[union-attr]
        return block

    def __reduce__(self) -> tuple[Any, ...]:
        view, mapping = self.view, self.mapping
        offset = mapping.offset + view.ctypes.data - mapping.ctypes.data
        place = Location.parse(mapping.filename)
        return _FileReader, (place, offset, view.shape, view.strides, view.dtype, _probe(view))


@dataclass(frozen=True)
class _FileReader:
    """Maps the file anew for each block, so that the pages it touched are let go."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    probe: bytes

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with reading(self.place, str(self.place)):
            content = np.memmap(self.place.address, mode="r")
            whole = np.ndarray(self.shape, self.dtype, content, self.offset, self.strides)
            if _probe(whole) != self.probe:
                raise SrffError(f"{self.place} has changed since it was mapped; map it again")
            return whole[start:stop].copy()
