"""How the numba loops are compiled."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numba.extending

# An intrinsic is not called with its definition's signature, which would mislead type checkers.
intrinsic: Any = numba.extending.intrinsic
_DAMAGE = (OSError, EOFError, pickle.UnpicklingError)


class _CheckedCacheFiles:
    """numba's cache files, made safe for many processes and for a full disk.

    numba numbers the files without a lock, so two processes can leave code for one dtype or CPU
    filed under another. Here each file carries its key, and any fault only costs a compilation.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: Any) -> Any:
        try:
            entry = self._files.load(key)
        except _DAMAGE:
            self.flush()
            return None
        return entry[1] if entry and entry[0] == key else None

    def save(self, key: Any, code: Any) -> None:
        with suppress(*_DAMAGE):
            self._files.save(key, (key, code))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        loop = numba.njit(cache=True, **options)(function)
        loop._cache._cache_file = _CheckedCacheFiles(loop._cache._cache_file)
    except (RuntimeError, AttributeError):  # no writable folder, or a numba with another cache
        return numba.njit(**options)(function)
    return loop


def compiled_sum(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a loop whose sums may be reordered, so that they vectorise."""
    return compiled(function, fastmath={"reassoc", "contract"})
