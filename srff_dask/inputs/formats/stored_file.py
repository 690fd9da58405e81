"""One input file, local or remote, as it was when the input was opened."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any

from srff_dask.errors import SrffError
from srff_dask.locations import Location

# Without range requests every block costs a download of the whole file.
_LARGEST_WITHOUT_RANGES = 64 * 2**20
# Saves a request for each of many small reads in a row.
_READ_AHEAD_BYTES = 2**20
_LONGEST_REASON = 200
_VERSION_FIELDS = ("size", "mtime", "ETag")


@contextmanager
def reading(location: Location, name: str) -> Iterator[None]:
    """Turn whatever a library raises into one short line that is free of credentials."""
    try:
        yield
    except (SrffError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
        text = location.redact(str(cause or error)).strip().partition("\n")[0]
        if isinstance(error, FileNotFoundError) and cause is None:
            text = "it does not exist; every worker must see the input at this address"
        reason = text[:_LONGEST_REASON] or type(error).__name__
        raise SrffError(f"cannot read {name}: {reason}") from None


def file_version(info: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(info.get(name) for name in _VERSION_FIELDS)


@dataclass(frozen=True)
class StoredFile:
    """`path` is the file's place in the file system of `root`, the input that the user named.

    A folder that is read as one thing, such as a zarr store, has no `version`.
    """

    root: Location
    path: str = field(repr=False)
    version: tuple[Any, ...] = ()
    has_ranges: bool = True
    known_size: int | None = None

    @property
    def size(self) -> int:
        return int(self.version[0] if self.known_size is None else self.known_size)

    @property
    def location(self) -> Location:
        if self.root.is_local or "://" in self.path:
            return Location(self.path, self.root.storage_options)
        return Location(f"{self.root.protocol}://{self.path}", self.root.storage_options)

    @property
    def local_path(self) -> str | None:
        """For a library that does better with a path than with a stream."""
        return self.path if self.root.is_local else None

    def __str__(self) -> str:
        return str(self.location)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def probed(self) -> "StoredFile":
        """This file, knowing whether its web server can send a part of it."""
        if not self.root.protocol.startswith("http"):
            return self
        if self.version[0] is None:
            # A server that compresses its replies tells no size of the content, and sends no part.
            with reading(self.root, str(self)):
                filesystem, size = self.root.filesystem()[0], 0
                with filesystem.open(self.path, "rb", block_size=0) as stream:
                    while size <= _LARGEST_WITHOUT_RANGES and (piece := stream.read(2**20)):
                        size += len(piece)
            if size <= _LARGEST_WITHOUT_RANGES:
                return replace(self, has_ranges=False, known_size=size)
        else:
            with self.open() as stream:
                try:
                    stream.seek(min(1, self.size))
                    stream.read(1)
                except ValueError:
                    pass
                else:
                    return self
        if self.version[0] is None or self.size > _LARGEST_WITHOUT_RANGES:
            raise SrffError(
                f"the server of {self} cannot send parts of the file (no range requests, or no "
                "size), so it cannot be read in blocks; download it and give the local path"
            )
        return replace(self, has_ranges=False)

    @contextmanager
    def open(self, *, read_ahead: bool = False) -> Iterator[IO[bytes]]:
        """A seekable stream. Errors raised while it is open are reported as this file's."""
        with reading(self.root, str(self)), self._stream(read_ahead) as stream:
            yield stream

    def _stream(self, read_ahead: bool) -> IO[bytes]:
        if self.root.is_local:
            return open(self.path, "rb")
        filesystem, _ = self.root.filesystem()
        if not self.has_ranges:
            return io.BytesIO(filesystem.cat_file(self.path))
        cache = "readahead" if read_ahead else "none"
        return filesystem.open(
            self.path, "rb", cache_type=cache, block_size=_READ_AHEAD_BYTES, size=self.size
        )

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse what was read inside, or its error, if the file is no longer the one opened."""
        try:
            yield
        finally:
            with reading(self.root, str(self)):
                version = file_version(self.root.filesystem()[0].info(self.path))
            if version != self.version:
                raise self.changed() from None

    def changed(self) -> SrffError:
        return SrffError(f"{self} changed while it was being read; run again once it is at rest")
