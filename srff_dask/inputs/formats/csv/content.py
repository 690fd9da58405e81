"""The bytes of a file from any offset, whether or not it is compressed with gzip."""

import threading
import uuid
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.packed import GZIP_MAGIC
from srff_dask.inputs.formats.stored_file import StoredFile

PIECE_BYTES = 2**20
# A saved decompressor keeps its unread input alive, so it is fed little at a time.
_FEED_BYTES = 2**14
# A bookmark takes about 50 kB. Some are spread over the file, and some follow the latest reads.
_SPREAD_BOOKMARKS = 512
_RECENT_BOOKMARKS = 64
_FILES_BOOKMARKED = 4
_GZIP = zlib.MAX_WBITS | 16


@dataclass(frozen=True)
class Content:
    file: StoredFile
    is_gzip: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, file: StoredFile) -> "Content":
        return cls(file, file.head(len(GZIP_MAGIC)) == GZIP_MAGIC)

    def read(self, start: int, size: int) -> bytes:
        if not self.is_gzip:
            with self.file.open() as stream:
                stream.seek(start)
                return stream.read(size)
        found = bytearray()
        with closing(self.pieces(start)) as pieces:
            while len(found) < size and (piece := next(pieces, b"")):
                found += piece
        return bytes(found[:size])

    def pieces(self, start: int) -> Generator[bytes, None, None]:
        """Everything from `start` on, in pieces that are never empty."""
        with self.file.open() as stream:
            if self.is_gzip:
                yield from self._inflated(stream, start)
            else:
                stream.seek(start)
                yield from iter(lambda: stream.read(PIECE_BYTES), b"")

    def _inflated(self, stream: IO[bytes], start: int) -> Iterator[bytes]:
        bookmarks = _bookmarks(self.token)
        number, offset, inflater = bookmarks.before(start // PIECE_BYTES)
        stream.seek(offset)
        unread = memoryview(b"")
        is_over = False
        while not is_over:
            bookmarks.add(number, offset, inflater)
            piece = bytearray()
            while len(piece) < PIECE_BYTES:
                unread = unread or memoryview(stream.read(PIECE_BYTES))
                feed = bytes(unread[:_FEED_BYTES])
                if inflater.eof:
                    if is_over := not feed:
                        break
                    # Another member may follow, after any padding.
                    left = feed.lstrip(b"\0")
                    inflater = zlib.decompressobj(_GZIP) if left else inflater
                else:
                    more = inflater.decompress(feed, PIECE_BYTES - len(piece))
                    if not (feed or more or inflater.eof):
                        raise SrffError(f"{self.file} is truncated; copy or compress it again")
                    piece += more
                    left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                used = len(feed) - len(left)
                unread, offset = unread[used:], offset + used
            if wanted := bytes(piece[max(start - number * PIECE_BYTES, 0) :]):
                yield wanted
            number += 1


class _Bookmarks:
    """States of the decompressor, so that a process need not start each block from the top.

    They cannot be pickled, so every process gathers its own as it reads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spread: dict[int, tuple[int, Any]] = {0: (0, zlib.decompressobj(_GZIP))}
        self._recent: dict[int, tuple[int, Any]] = {}
        self._stride = 1

    def before(self, piece: int) -> tuple[int, int, Any]:
        """The nearest piece up to this one, its offset in the file, and a decompressor for it."""
        with self._lock:
            known = self._spread | self._recent
            number = max(n for n in known if n <= piece)
            return number, known[number][0], known[number][1].copy()

    def add(self, piece: int, offset: int, inflater: Any) -> None:
        with self._lock:
            kept = self._recent if piece % self._stride else self._spread
            kept[piece] = offset, inflater.copy()
            if len(self._recent) > _RECENT_BOOKMARKS:
                del self._recent[next(iter(self._recent))]
            if len(self._spread) > _SPREAD_BOOKMARKS:
                self._stride *= 2
                self._spread = {n: b for n, b in self._spread.items() if n % self._stride == 0}


@lru_cache(_FILES_BOOKMARKED)
def _bookmarks(token: str) -> _Bookmarks:
    return _Bookmarks()
