"""This module reads a local, remote or packed file, and checks that it has not changed."""

import bz2
import gzip
import io
import lzma
import os
import re
import struct
import tempfile
import threading
import time
import weakref
import zipfile
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import wraps
from typing import IO, Any, NamedTuple, TypeVar

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.locations import Location

Value = TypeVar("Value")
# `cached` always keeps this many results. Blocks are read roughly in order, so only a few files are
# in use at a time.
_FILES_CACHED = 3
# It keeps more results as long as all together weigh no more than this.
_CACHED_BYTES = 16 * 2**20
# A `Spill` moves from memory to disk above this size.
_LARGEST_SPILL_IN_MEMORY = 8 * 2**20

# Without range requests every block costs a download of the whole file.
_LARGEST_WITHOUT_RANGES = 64 * 2**20
# Reading ahead saves a request for each of many small reads in a row.
READ_AHEAD_BYTES = 2**20
# Opening a remote file is mostly waiting, so this many are opened side by side.
OPENED_AT_ONCE = 16
# A message quotes this many characters of a library's error.
_LONGEST_REASON = 200
# fsspec's file systems give a file's time under these names. The first that is set is used.
_TIME_FIELDS = ("mtime", "last_modified", "LastModified", "Last-Modified", "created")

_PIECE_BYTES = 2**20
# Of a zip member's own header, only the lengths of its name and of its extra field matter here.
_MEMBER_HEADER = struct.Struct("<26xHH")


def cached(weigh: Callable[[Any], int] | None = None) -> Callable[[Callable[..., Value]], Any]:
    """Return a decorator that caches a function's latest results by its positional arguments.

    The last `_FILES_CACHED` results are always kept. Older ones stay while the total size is within
    `_CACHED_BYTES`, if `weigh` is given to return a result's bytes. Threads that ask for the same
    result wait for the first to compute it.
    """

    def decorate(load: Callable[..., Value]) -> Callable[..., Value]:
        results: dict[Hashable, tuple[Value, int]] = {}
        locks: dict[Hashable, Any] = {}
        # A forked child shares the position of a temporary file, and may inherit a held lock.
        for held in (results, locks) if hasattr(os, "register_at_fork") else ():
            os.register_at_fork(after_in_child=held.clear)

        @wraps(load)
        def load_once(*key: Hashable) -> Value:
            with locks.setdefault(key, threading.Lock()):
                if (found := results.pop(key, None)) is None:
                    value = load(*key)
                    found = value, weigh(value) if weigh else _CACHED_BYTES
                results[key] = found
            latest = list(results.copy().items())
            size = sum(weight for _, (_, weight) in latest)
            for old, (_, weight) in latest[:-_FILES_CACHED]:
                if size > _CACHED_BYTES:
                    size, _, _ = size - weight, results.pop(old, None), locks.pop(old, None)
            return found[0]

        load_once.cache_clear = results.clear  # type: ignore[attr-defined]
        return load_once

    return decorate


class Spill:
    """A `Spill` is a nameless temporary file, which is deleted with this object or the process."""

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
    """Turn an OSError in writing a temporary file into an error that points to TMPDIR."""
    try:
        yield
    except OSError as error:
        raise SrffError(
            f"cannot unpack {what} into a temporary file ({error.strerror}); "
            "point TMPDIR at a disk with room"
        ) from None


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
        if "more than 64 bits" in text:
            text = "Arrow has no type for Int128; save that column as text or as a decimal"
        reason = text[:_LONGEST_REASON] or type(error).__name__
        raise SrffError(f"cannot read {name}: {reason}") from None


class Stamp(NamedTuple):
    """A `Stamp` holds a file's size, ETag and times, some of which change with its content."""

    size: int | None
    etag: str | None = None
    modified: float | str | None = None
    # A copy that keeps its time of modification still gets a new time of change.
    changed: int | None = None

    @staticmethod
    def of_status(status: os.stat_result) -> "Stamp":
        return Stamp(status.st_size, None, status.st_mtime_ns, status.st_ctime_ns)

    @staticmethod
    def of_info(info: Mapping[str, Any]) -> "Stamp":
        """Return the stamp in fsspec's description of a file, which each service words its way."""
        etag = info.get("ETag") or info.get("etag")
        modified = next((info[name] for name in _TIME_FIELDS if info.get(name)), None)
        modified = modified.timestamp() if isinstance(modified, datetime) else modified
        # Where a service tells nothing but the size, a file is taken to have changed just now.
        changed = None if etag or modified else time.time_ns()
        return Stamp(info.get("size"), etag and str(etag).strip('"'), modified, changed)

    @property
    def version(self) -> str:
        """Return a text of the size and the ETag, or of the size and the times without one."""
        marks = (self.etag,) if self.etag else (self.modified, self.changed)
        return "-".join([str(mark) for mark in (self.size, *marks) if mark is not None])

    def fits(self, later: "Stamp") -> bool:
        """Return whether this may still be the same file, as far as both stamps tell.

        The time of change is left out, since a worker may hold a copy of the file on its own disk.
        """
        if self.etag and later.etag:
            return (self.size, self.etag) == (later.size, later.etag)
        times = {self.modified, later.modified}
        return self.size == later.size and (len(times) == 1 or None in times)


@dataclass(frozen=True)
class StoredFile:
    """A `StoredFile` lies at `path` in the file system of `root`, the input the user named.

    A folder that is read as one thing, such as a zarr store, has no `stamp`. `probed` sets the last
    two fields for a web server: whether it answers range requests, and the measured size if it
    gives none.
    """

    root: Location
    path: str = field(repr=False)
    stamp: Stamp | None = None
    has_ranges: bool = True
    known_size: int | None = None

    @property
    def size(self) -> int:
        return (self.stamp and self.stamp.size) or self.known_size or 0

    @property
    def location(self) -> Location:
        return self.root.at(self.path)

    @property
    def local_path(self) -> str | None:
        """Return the path if the file is on this disk, for a library that does better with one."""
        return self.path if self.root.is_local else None

    def __str__(self) -> str:
        return str(self.location)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def probed(self) -> "StoredFile":
        """Return this file with `has_ranges` set by trying, if it is on a web server.

        A large file is refused if its server cannot send parts of it.
        """
        if not (self.root.is_web and self.stamp):
            return self
        if self.stamp.size is None:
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
        if self.stamp.size is None or self.size > _LARGEST_WITHOUT_RANGES:
            raise SrffError(
                f"the server of {self} cannot send parts of the file (no range requests, or no "
                "size), so it cannot be read in blocks; download it and give the local path"
            )
        return replace(self, has_ranges=False)

    @contextmanager
    def open(self, *, read_ahead: int = 0) -> Iterator[IO[bytes]]:
        """Yield a seekable stream. Errors raised while it is open are reported as this file's.

        Each request for a remote file fetches at least `read_ahead` bytes.
        """
        with reading(self.root, str(self)), self._stream(read_ahead) as stream:
            yield stream

    def _stream(self, read_ahead: int) -> IO[bytes]:
        if self.root.is_local:
            return open(self.path, "rb")
        filesystem, _ = self.root.filesystem()
        if not self.has_ranges:
            return io.BytesIO(filesystem.cat_file(self.path))
        if self.root.is_web:
            cache = "readahead" if read_ahead else "none"
            return filesystem.open(
                self.path, "rb", cache_type=cache, block_size=read_ahead or None, size=self.size
            )

        # fsspec's own streams would first ask what the listing has already told.
        def read_into(offset: int, buffer: Any) -> int:
            content = filesystem.cat_file(self.path, start=offset, end=offset + len(buffer))
            buffer[: len(content)] = content
            return len(content)

        window: Any = _Window(read_into, range(self.size))
        return io.BufferedReader(window, read_ahead) if read_ahead else window

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise after the `with` block if the file has changed, in place of any other error."""
        try:
            yield
        finally:
            self.check_unchanged()

    def check_unchanged(self) -> None:
        with reading(self.root, str(self)):
            if self.root.is_local:
                stamp = Stamp.of_status(os.stat(self.path))
            else:
                stamp = Stamp.of_info(self.root.filesystem()[0].info(self.path))
        if self.stamp and not self.stamp.fits(stamp):
            raise self.changed() from None

    def changed(self) -> SrffError:
        return SrffError(f"{self} changed while it was being read; run again once it is at rest")


@dataclass(frozen=True, kw_only=True)
class InnerFile(StoredFile):
    """An `InnerFile` lies inside the file `outer`, from whose stream `unpack` extracts it.

    An unpacked stream cannot seek, so each process copies it into a temporary file. If the bytes
    lie uncompressed in `outer`, `extent` is their range, and they are read in place. `label`
    follows the outer file's name in messages.
    """

    outer: StoredFile
    unpack: Callable[[IO[bytes]], Any]
    label: str = ""
    extent: range | None = None

    @classmethod
    def inside(cls, outer: StoredFile, unpack: Callable[..., Any], **more: Any) -> "InnerFile":
        return cls(outer.root, outer.path, outer.stamp, outer=outer, unpack=unpack, **more)

    @property
    def size(self) -> int:
        return _unpacked(self).size if self.extent is None else len(self.extent)

    @property
    def local_path(self) -> None:
        return None

    def __str__(self) -> str:
        return f"{self.outer}{self.label}"

    def head(self, size: int) -> bytes:
        with self.from_the_start() as stream:
            try:
                return bytes(stream.read(size))
            except EOFError:
                raise SrffError(f"{self} is truncated; copy or compress it again") from None

    @contextmanager
    def from_the_start(self) -> Iterator[IO[bytes]]:
        """Yield a stream that cannot seek, and needs no copy."""
        with self.outer.open(read_ahead=READ_AHEAD_BYTES) as packed, self.unpack(packed) as stream:
            yield stream

    @contextmanager
    def _stream(self, read_ahead: int) -> Iterator[IO[bytes]]:  # type: ignore[override]
        if self.extent is None:
            spill = _unpacked(self)
            yield io.BufferedReader(_Window(spill.read_into, range(spill.size)))
            return
        with self.outer.open(read_ahead=read_ahead) as stream:

            def read_into(offset: int, buffer: Any) -> int:
                stream.seek(offset)
                return stream.readinto(buffer)  # type: ignore[attr-defined]

            yield io.BufferedReader(_Window(read_into, self.extent))


@cached()
def _unpacked(file: InnerFile) -> Spill:
    """Return a temporary copy of the file's unpacked bytes."""
    spill = Spill()
    with file.unchanged(), file.from_the_start() as inner:
        while piece := inner.read(_PIECE_BYTES):
            spill.write(spill.size, piece, str(file))
    return spill


class _Window(io.RawIOBase):
    """A `_Window` presents a range of bytes as a stream with a position of its own."""

    def __init__(self, read_into: Callable[[int, Any], int], extent: range) -> None:
        self._read_into, self._extent, self._position = read_into, extent, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readall(self) -> bytes:
        return self.read(max(len(self._extent) - self._position, 0)) or b""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = (0, self._position, len(self._extent))[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer).cast("B")[: max(len(self._extent) - self._position, 0)]
        count = self._read_into(self._extent.start + self._position, wanted) if len(wanted) else 0
        self._position += count
        return count


def _open_zstd(stream: IO[bytes]) -> Any:
    return import_extra("pyarrow", "tables", "reading zstd").CompressedInputStream(stream, "zstd")


GZIP_MAGIC = b"\x1f\x8b"
_OPENER_OF_MAGIC: dict[bytes, Callable[..., Any]] = {
    GZIP_MAGIC: gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


def decompressed(file: StoredFile, head: bytes) -> InnerFile | None:
    """Return what a file that starts with `head` holds if it is compressed, and else None."""
    openers = (opener for magic, opener in _OPENER_OF_MAGIC.items() if re.match(magic, head))
    return next((InnerFile.inside(file, opener) for opener in openers), None)


def zip_members(file: StoredFile) -> dict[str, zipfile.ZipInfo]:
    with file.open(read_ahead=READ_AHEAD_BYTES) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return {info.filename: info for info in archive.infolist() if not info.is_dir()}
        except zipfile.BadZipFile:
            raise SrffError(f"{file} is a truncated or damaged zip file; copy it again") from None


def zip_member(file: StoredFile, info: zipfile.ZipInfo, in_place: bool = False) -> InnerFile:
    """Return a member of a zip file.

    With `in_place`, an uncompressed member is read where it lies, so its checksum is not checked.
    """
    # The lowest flag marks an encrypted member.
    if info.flag_bits & 1:
        raise SrffError(f"{file} is protected by a password; unpack it first")
    extent = None
    if in_place and info.compress_type == zipfile.ZIP_STORED:
        with file.open() as stream:
            stream.seek(info.header_offset)
            lengths = _MEMBER_HEADER.unpack(stream.read(_MEMBER_HEADER.size))
        start = info.header_offset + _MEMBER_HEADER.size + sum(lengths)
        extent = range(start, start + info.file_size)
    return InnerFile.inside(file, _Member(info.filename), label=f"/{info.filename}", extent=extent)


@dataclass(frozen=True)
class _Member:
    """This callable opens one member of a zip stream. Unlike a closure, it compares by name."""

    name: str

    def __call__(self, stream: IO[bytes]) -> IO[bytes]:
        return zipfile.ZipFile(stream).open(self.name)
