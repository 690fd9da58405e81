"""How the numba loops are compiled."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numba.extending
from numba import types

# An intrinsic is not called with its definition's signature, which would mislead type checkers.
intrinsic: Any = numba.extending.intrinsic
# The methods of numba's private cache that are wrapped here, and how many arguments each takes.
_CACHE_METHODS = {"load": 1, "save": 2, "flush": 0}


class _CheckedCacheFiles:
    """numba's cache files, made safe for many processes and for a full disk.

    numba numbers the files without a lock, so two processes can leave code for one dtype or CPU
    filed under another. Here each file carries its key, and any fault only costs a compilation.
    """

    def __init__(self, files: Any) -> None:
        for name, n_arguments in _CACHE_METHODS.items():
            if len(inspect.signature(getattr(files, name)).parameters) != n_arguments:
                raise TypeError(f"numba's cache has another {name}")
        self._files = files

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load(self, key: Any) -> Any:
        try:
            entry = self._files.load(key)
            return entry[1] if entry and entry[0] == key else None
        except Exception:  # unpickling a damaged file can raise anything
            self.flush()
            return None

    def save(self, key: Any, code: Any) -> None:
        with suppress(Exception):
            self._files.save(key, (key, code))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()


def _load_at_once(cache: Any, *arguments: Any) -> Any:
    """Cached code, without the tenth of a second in which numba would first import its compiler.

    That is enough for loops over numbers and arrays. One that hashed text would need the compiler.
    """
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(arguments[1])
        return cache._load_overload(*arguments)
    except Exception:  # a numba that loads otherwise
        return type(cache).load_overload(cache, *arguments)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        loop = numba.njit(cache=True, **options)(function)
        loop._cache._cache_file = _CheckedCacheFiles(loop._cache._cache_file)
        loop._cache.load_overload = partial(_load_at_once, loop._cache)
    except (RuntimeError, AttributeError, TypeError):  # no writable folder, or another cache
        return numba.njit(**options)(function)
    return loop


def compiled_sum(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a loop whose sums may be reordered, so that they vectorise."""
    return compiled(function, fastmath={"reassoc", "contract"})


@intrinsic
def wide_vectors(_: Any) -> Any:
    """As the first line of a compiled function: let it fill 512-bit registers, if there are any.

    For Intel CPUs LLVM otherwise stops at 256 bits, lest the clock slow down. BLAS, which runs
    between these loops, has paid that price already.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own `add` refuses what it does not list. If this fails, vectors stay narrow.
        with suppress(AttributeError, TypeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate
