"""Files inside files: members of zip archives, and what a compressed file holds."""

import bz2
import gzip
import io
import lzma
import re
import struct
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from srff_dask.errors import SrffError, import_extra
from srff_dask.inputs.formats.kept import Spill, kept
from srff_dask.inputs.formats.stored_file import StoredFile

_PIECE_BYTES = 2**20
# Of a zip member's own header, only the lengths of its name and of its extra field matter here.
_MEMBER_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True, kw_only=True)
class InnerFile(StoredFile):
    """What `unpack` makes of the stream of `outer`.

    That can only be read from its start, so each process copies it once into a temporary file.
    Bytes that lie in `outer` as they are, at `extent`, are read in place.
    """

    outer: StoredFile
    unpack: Callable[[IO[bytes]], Any]
    label: str = ""
    extent: range | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def inside(cls, outer: StoredFile, unpack: Callable[..., Any], **more: Any) -> "InnerFile":
        return cls(outer.root, outer.path, outer.version, outer=outer, unpack=unpack, **more)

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
        """A stream that cannot seek, and needs no copy."""
        with self.outer.open(read_ahead=True) as packed, self.unpack(packed) as stream:
            yield stream

    @contextmanager
    def _stream(self, read_ahead: bool) -> Iterator[IO[bytes]]:  # type: ignore[override]
        if self.extent is None:
            spill = _unpacked(self)
            yield io.BufferedReader(_Window(spill.read_into, range(spill.size)))
            return
        with self.outer.open(read_ahead=read_ahead) as stream:

            def read_into(offset: int, buffer: Any) -> int:
                stream.seek(offset)
                return stream.readinto(buffer)  # type: ignore[attr-defined]

            yield io.BufferedReader(_Window(read_into, self.extent))


@kept
def _unpacked(file: InnerFile) -> Spill:
    spill = Spill()
    with file.unchanged(), file.from_the_start() as inner:
        while piece := inner.read(_PIECE_BYTES):
            spill.write(spill.size, piece, str(file))
    return spill


class _Window(io.RawIOBase):
    """A range of bytes as a stream with a position of its own."""

    def __init__(self, read_into: Callable[[int, Any], int], extent: range) -> None:
        self._read_into, self._extent, self._position = read_into, extent, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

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
    """What a file that starts with `head` holds, if it is compressed."""
    openers = (opener for magic, opener in _OPENER_OF_MAGIC.items() if re.match(magic, head))
    return next((InnerFile.inside(file, opener) for opener in openers), None)


def zip_members(file: StoredFile) -> dict[str, zipfile.ZipInfo]:
    with file.open(read_ahead=True) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return {info.filename: info for info in archive.infolist() if not info.is_dir()}
        except zipfile.BadZipFile:
            raise SrffError(f"{file} is a truncated or damaged zip file; copy it again") from None


def zip_member(file: StoredFile, info: zipfile.ZipInfo, in_place: bool = False) -> InnerFile:
    """`in_place` spares the copy of a member that is not compressed, and with it its checksum."""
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
    name: str

    def __call__(self, stream: IO[bytes]) -> IO[bytes]:
        return zipfile.ZipFile(stream).open(self.name)
