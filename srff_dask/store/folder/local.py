"""A store's files on a file system."""

import ctypes
import os
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.io.disk import patiently, replacing, sync_name
from srff_dask.io.locations import Location
from srff_dask.store.layout import MANIFEST, PARTIAL, ROOT, is_clutter


@contextmanager
def explained(place: Location, action: str, kind: type[Exception] = OSError) -> Iterator[None]:
    try:
        yield
    except SrffError:
        raise
    except kind as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise SrffError(
            f"cannot {action} {place}: {place.redact(cause)}; mend that, then run again"
        ) from None


@dataclass(frozen=True)
class LocalFolder:
    place: Location
    guard: Callable[[Any], None] | None = None

    def path(self, key: str) -> str:
        return os.path.join(self.place.address, *key.split("/"))

    def read(self, key: str) -> bytes | None:
        with explained(self.place, "read"), suppress(FileNotFoundError, NotADirectoryError):
            return patiently(Path(self.path(key)).read_bytes)
        return None

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0, sync: bool = True) -> int:
        """Write the pieces as they come, then give the file its name. Returns its size."""
        target, temporary = self.path(key), self.path(PARTIAL + uuid.uuid4().hex)
        with explained(self.place, "write to"):
            with replacing(target, temporary, sync) as file:
                _reserve(file.fileno(), known_size)
                size = sum(map(file.write, pieces))
                if self.guard:
                    self.guard(self)
                os.makedirs(os.path.dirname(target), exist_ok=True)
            # Later steps rely on these two, and a journal commits all earlier names with them.
            if key in (ROOT, MANIFEST):
                sync_name(target)
        return size

    def touch(self, key: str) -> None:
        with explained(self.place, "write to"):
            os.close(os.open(self.path(key), os.O_CREAT | os.O_WRONLY, 0o666))

    def delete(self, keys: Iterable[str]) -> None:
        if self.guard:
            self.guard(self)
        with explained(self.place, "delete from"):
            for key in keys:
                with suppress(FileNotFoundError):
                    patiently(os.unlink, self.path(key))
                with suppress(OSError):  # the first folder that is not empty ends this
                    while "/" in (key := key.rpartition("/")[0]):
                        os.rmdir(self.path(key))

    def files(self, under: str = "", but: str | None = None) -> Iterator[tuple[str, int]]:
        """The key and size of every file below `under`, and not below `but`."""
        with explained(self.place, "read"):
            yield from _walk(self.path(under), f"{under}/" if under else "", but)

    def is_file(self) -> bool:
        return os.path.lexists(self.place.address) and not os.path.isdir(self.place.address)

    def apart(self) -> "LocalFolder":
        return self


def _walk(path: str, prefix: str, but: str | None) -> Iterator[tuple[str, int]]:
    try:
        entries = list(os.scandir(path))
    except FileNotFoundError:
        return
    for entry in entries:
        key = prefix + entry.name
        if key == but or is_clutter(entry.name):
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path, key + "/", but)
            continue
        with suppress(FileNotFoundError):  # a temporary file, renamed meanwhile
            is_live_link = entry.is_symlink() and os.path.exists(entry)
            yield key, entry.stat(follow_symlinks=is_live_link).st_size


def _reserve(descriptor: int, size: int) -> None:
    """Allocating a file's blocks at once takes a third off the cost of writing them on ext4.

    A failure is harmless. os.posix_fallocate would write every block where this call fails.
    """
    if size and (fallocate := _fallocate()):
        fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))


@cache
def _fallocate() -> Any:
    return getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None
