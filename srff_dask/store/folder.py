"""The files of a store, on a disk or behind a URL. Each appears whole or not at all."""

import ctypes
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from srff_dask.errors import SrffError
from srff_dask.locations import Location
from srff_dask.store.layout import PARTIAL


class LocalFolder:
    def __init__(self, place: Location) -> None:
        self.place = place

    def path(self, key: str) -> str:
        return os.path.join(self.place.address, *key.split("/"))

    def read(self, key: str) -> bytes | None:
        with explained(self.place, "read"), suppress(FileNotFoundError, NotADirectoryError):
            return Path(self.path(key)).read_bytes()
        return None

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0) -> int:
        """Write the pieces as they come, then give the file its name. Returns its size."""
        target, temporary = self.path(key), self.path(PARTIAL + uuid.uuid4().hex)
        try:
            with explained(self.place, "write to"):
                with open(temporary, "xb") as file:
                    _reserve(file.fileno(), known_size)
                    size = sum(map(file.write, pieces))
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(temporary, target)
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise
        return size

    def touch(self, key: str) -> None:
        with explained(self.place, "write to"):
            os.close(os.open(self.path(key), os.O_CREAT | os.O_WRONLY, 0o666))

    def delete(self, keys: Iterable[str]) -> None:
        with explained(self.place, "write to"):
            for key in keys:
                with suppress(FileNotFoundError):
                    os.unlink(self.path(key))
                with suppress(OSError):  # the first folder that is not empty ends this
                    while "/" in (key := key.rpartition("/")[0]):
                        os.rmdir(self.path(key))

    def files(self, under: str = "") -> Iterator[tuple[str, int]]:
        """The key and size of every file below this key."""
        with explained(self.place, "read"):
            try:
                entries = list(os.scandir(self.path(under)))
            except FileNotFoundError:
                return
            for entry in entries:
                key = f"{under}/{entry.name}" if under else entry.name
                if entry.is_dir(follow_symlinks=False):
                    yield from self.files(key)
                    continue
                with suppress(FileNotFoundError):  # a temporary file, renamed meanwhile
                    is_live_link = entry.is_symlink() and os.path.exists(entry)
                    yield key, entry.stat(follow_symlinks=is_live_link).st_size

    def is_file(self) -> bool:
        return os.path.lexists(self.place.address) and not os.path.isdir(self.place.address)


def _reserve(descriptor: int, size: int) -> None:
    """Allocating a file's blocks at once takes a third off the cost of writing them on ext4.

    A failure is harmless. os.posix_fallocate would write every block where this call fails.
    """
    if size and (fallocate := _fallocate()):
        fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))


@cache
def _fallocate() -> Any:
    return getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None


class RemoteFolder:
    """An object store, where a single put is atomic."""

    def __init__(self, place: Location) -> None:
        self.place = place
        self._filesystem, self._root = place.filesystem()

    def read(self, key: str) -> bytes | None:
        with explained(self.place, "reach", Exception), suppress(FileNotFoundError):
            return self._filesystem.cat_file(f"{self._root}/{key}")
        return None

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0) -> int:
        content = b"".join(map(bytes, pieces))
        with explained(self.place, "write to", Exception):
            self._filesystem.pipe_file(f"{self._root}/{key}", content)
        return len(content)

    def touch(self, key: str) -> None:
        self.write(key, [])

    def delete(self, keys: Iterable[str]) -> None:
        if paths := [f"{self._root}/{key}" for key in keys]:
            with explained(self.place, "write to", Exception), suppress(FileNotFoundError):
                self._filesystem.rm(paths)

    def files(self, under: str = "") -> Iterator[tuple[str, int]]:
        with explained(self.place, "reach", Exception):
            found = self._filesystem.find(f"{self._root}/{under}".rstrip("/"), detail=True)
        for path, details in found.items():
            key = path[len(self._root) + 1 :]
            if key and not key.endswith("/") and details["type"] == "file":
                yield key, details["size"]

    def is_file(self) -> bool:
        with explained(self.place, "reach", Exception):
            return bool(self._filesystem.isfile(self._root))


Folder: TypeAlias = LocalFolder | RemoteFolder


def open_folder(place: Location) -> Folder:
    return LocalFolder(place) if place.is_local else RemoteFolder(place)


@contextmanager
def explained(place: Location, action: str, kind: type[Exception] = OSError) -> Iterator[None]:
    """Turn a failure of the storage into a short message without credentials."""
    try:
        yield
    except SrffError:
        raise
    except kind as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise SrffError(
            f"cannot {action} {place}: {place.redact(cause)}; mend that, then run again"
        ) from None
