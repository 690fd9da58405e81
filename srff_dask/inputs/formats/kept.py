"""What is costly to get out of a file and needed for each of its blocks, kept by each process."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar

from srff_dask.errors import SrffError

Value = TypeVar("Value")
# Blocks are read roughly in order, so only a few files are in use at a time.
_FILES_KEPT = 3
_LARGEST_SPILL_IN_MEMORY = 8 * 2**20


def kept(load: Callable[..., Value]) -> Callable[..., Value]:
    """The latest results are remembered, and threads that want one wait for the first."""
    cached, lock = lru_cache(_FILES_KEPT)(load), threading.RLock()

    @wraps(load)
    def load_once(*arguments: Hashable) -> Value:
        with lock:
            return cached(*arguments)

    return load_once


class Spill:
    """A nameless temporary file, which goes with this object or with the process."""

    def __init__(self) -> None:
        self._file: Any = tempfile.SpooledTemporaryFile(_LARGEST_SPILL_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        self.size = 0
        weakref.finalize(self, self._file.close)

    def write(self, offset: int, data: Any, what: str) -> None:
        with self._lock, _needing_room(what):
            if offset > _LARGEST_SPILL_IN_MEMORY:
                self._file.rollover()
            self._file.seek(offset)
            self.size = max(self.size, offset + self._file.write(data))
            self._file.flush()

    def read_into(self, offset: int, buffer: Any) -> int:
        with self._lock:
            self._file.seek(offset)
            return int(self._file.readinto(buffer))


@contextmanager
def _needing_room(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SrffError(
            f"cannot unpack {what} into a temporary file ({error.strerror}); "
            "point TMPDIR at a disk with room"
        ) from None
