"""This module compiles and caches the numba loops, and gives them aligned arrays to work in."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
import xxhash
from numba import types

from srff_dask._version import __version__

# An intrinsic is not called with its definition's signature, which would mislead type checkers.
intrinsic: Any = numba.extending.intrinsic
# These methods of numba's private cache are wrapped here, and take this many arguments.
_CACHE_METHODS = {"load": 1, "save": 2, "flush": 0}

# Rows of a work array are padded by this many items. Rows that lie a power of two apart collide in
# the cache, which slows a product and, far more, a transpose.
ROW_PADDING = 16
_CACHE_LINE = 64
# Each thread keeps the memory of its last `workspace` here.
_THREAD_MEMORY = threading.local()
_LINUX_CACHES = Path("/sys/devices/system/cpu/cpu0/cache")
# Current server cores have 512 KB to 2 MB. This is assumed if the system does not say.
_USUAL_CACHE_BYTES = 2**20


class _CheckedCacheFiles:
    """This wrapper makes numba's cache files safe for many processes and for a full disk.

    numba numbers the files without a lock, so two processes can leave code for one dtype or CPU
    filed under another. Here each file carries its key, and any fault only costs a compilation.

    Code that was compiled when the package was installed, as in an image, is found beside its
    source even by a user who may not write there.
    """

    def __init__(self, store: Any, function: Callable[..., Any]) -> None:
        self._stamp = __version__, _source_digest(function)
        beside = str(Path(inspect.getfile(function)).with_name("__pycache__"))
        files, self._installed = (
            type(store._cache_file)(folder, store._impl.filename_base, self._stamp)
            for folder in (store.cache_path, beside)
        )
        for name, n_arguments in _CACHE_METHODS.items():
            if len(inspect.signature(getattr(files, name)).parameters) != n_arguments:
                raise TypeError(f"numba's cache has another {name}")
        self._files = files

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load(self, key: Any) -> Any:
        for files in self._files, self._installed:
            try:
                if (entry := files.load(key)) and entry[0] == (key, self._stamp):
                    return entry[1]
            except Exception:  # Unpickling a damaged file can raise anything.
                with suppress(OSError):
                    files.flush()
        return None

    def save(self, key: Any, code: Any) -> None:
        with suppress(Exception):
            self._files.save(key, ((key, self._stamp), code))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()


def _source_digest(function: Callable[..., Any]) -> list[str]:
    """Return digests of the loop's file and of the files whose loops it may call.

    numba's cache notices changes to the loop's own file only, though it holds the callees' code.
    """
    waiting, files = [function], set()
    while waiting:
        function = waiting.pop()
        if (file := inspect.getfile(function)) not in files:
            files.add(file)
            values = function.__globals__.values()
            loops = [v for v in values if type(v).__module__.startswith("numba.core.")]
            sources = (vars(v).get("py_func") or vars(v).get("_defn") for v in loops if callable(v))
            waiting += [f for f in sources if f and f.__module__.startswith("srff_dask.")]
    return sorted(map(_file_digest, files))


@cache
def _file_digest(file: str) -> str:
    return xxhash.xxh3_64_hexdigest(Path(file).read_bytes())


@cache
def _cache_class() -> Any:
    """Return numba's cache of a function, extended to work where no folder can be written."""
    from numba.core import caching

    locators: Any = caching.CompileResultCacheImpl._locator_classes
    in_tree: Any = next(kind for kind in locators if "InTree" in kind.__name__)

    class ReadOnlyLocator(in_tree):
        def ensure_cache_path(self) -> None:
            """Accept the folder as it is."""

    class LoopCacheImpl(caching.CompileResultCacheImpl):
        _locator_classes = (*locators, ReadOnlyLocator)  # type: ignore[assignment]

    return type("LoopCache", (caching.FunctionCache,), {"_impl_class": LoopCacheImpl})


def _load_without_compiler(store: Any, *arguments: Any) -> Any:
    """Return cached code without importing numba's compiler, which takes a tenth of a second.

    This replaces the cache's `load_overload`, whose `arguments` are a signature and a target
    context. It is enough for loops over numbers and arrays, but not for one that hashed text.
    """
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(arguments[1])
        return store._load_overload(*arguments)
    except Exception:  # This version of numba has other internals, so use its own method.
        return type(store).load_overload(store, *arguments)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    loop = numba.njit(**options)(function)
    # If this version of numba has other cache internals, each process compiles the loop anew.
    with suppress(RuntimeError, AttributeError, TypeError, OSError, StopIteration):
        store = _cache_class()(function)
        store._cache_file = _CheckedCacheFiles(store, function)
        store.load_overload = partial(_load_without_compiler, store)
        loop._cache = store
    return loop


def compiled_sum(function: Callable[..., Any]) -> Any:
    """Compile as `compiled` does, but let the loop's sums be reordered so that they vectorise."""
    return compiled(function, fastmath={"reassoc", "contract"})


def cpu_features(context: Any) -> set[str]:
    """Return the architecture that numba compiles for, with its features, such as "+avx2"."""
    try:
        triple, _, features = context.codegen().magic_tuple()
        return {triple.partition("-")[0], *features.split(",")}
    except (AttributeError, TypeError, ValueError):  # This version of numba has other internals.
        return set()


@intrinsic
def wide_vectors(_: Any) -> Any:
    """Call this at the top of a compiled function to let it use 512-bit registers, if any exist.

    For Intel CPUs LLVM otherwise stops at 256 bits, lest the clock slow down. BLAS, which runs
    between these loops, has paid that price already.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own `add` refuses attributes that it does not know, so `set.add` is called.
        # If that fails, the loop just keeps narrower vectors.
        with suppress(AttributeError, TypeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


@cache
def core_cache_bytes() -> int:
    """Return the size of a core's second-level cache."""
    try:
        for folder in _LINUX_CACHES.glob("index*"):
            if int((folder / "level").read_text()) == 2:
                return int((folder / "size").read_text().strip().removesuffix("K")) * 1024
    except (OSError, ValueError):
        pass
    return _USUAL_CACHE_BYTES


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector store straddles two."""
    size = math.prod(shape) * dtype.itemsize
    spare = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    skip = -spare.ctypes.data % _CACHE_LINE
    return spare[skip : skip + size].view(dtype).reshape(shape)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that numba need not compile a loop for writable arrays too."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


@contextmanager
def workspace(dtype: np.dtype, *shapes: tuple[int, ...]) -> Iterator[list[np.ndarray]]:
    """Yield an uninitialised, aligned array of each shape, in memory that the thread reuses later.

    Dask's workers hand every freed megabyte back to the system, and faulting it in again can
    cost half as much as the work done in it.
    """
    sizes = [math.prod(shape) * dtype.itemsize for shape in shapes]
    starts = np.cumsum([0, *(size + -size % _CACHE_LINE for size in sizes)]).tolist()
    memory = vars(_THREAD_MEMORY).pop("memory", None)
    if memory is None or memory.size < starts[-1]:
        del memory  # It is freed before its successor is allocated.
        memory = aligned_empty((starts[-1],), np.dtype(np.uint8))
    try:
        yield [
            memory[start : start + size].view(dtype).reshape(shape)
            for start, size, shape in zip(starts, sizes, shapes, strict=False)
        ]
    finally:
        _THREAD_MEMORY.memory = memory
