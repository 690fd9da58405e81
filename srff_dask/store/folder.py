"""This module handles a store's files, on a disk or behind a URL. Each appears whole or never.

A file is named by its key, which is its path below the folder with "/" between the parts. A
folder may have a guard, which is called just before a file is replaced or deleted and raises if
this run may no longer do so. Folders can be pickled, and work in forked and spawned children.
"""

import base64
import ctypes
import hashlib
import io
import os
import sys
import threading
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar
from weakref import WeakSet

import google_crc32c

from srff_dask.errors import SrffError
from srff_dask.io.disk import patiently, replacing, sync_name
from srff_dask.io.locations import Location
from srff_dask.io.outages import (
    TRY_AGAIN_CODES,
    http_status,
    is_transient,
    outage_timeout,
    riding_out,
)
from srff_dask.store.layout import MANIFEST, PARTIAL, ROOT, is_clutter

Guard: TypeAlias = Callable[[], None]
Result = TypeVar("Result")

_OBJECT_STORES = "s3", "s3a", "gs", "gcs", "az", "abfs", "abfss"
# A small request takes a round trip's time and little else, so this many run concurrently.
_REQUESTS_AT_ONCE = 16
# A task uploads about this much while it computes its next chunk: four chunks of the usual size.
_UPLOADING_BYTES = 33 * 2**20
# botocore's pool of 10 would make the uploads of two threads wait for each other.
_S3_CONNECTIONS = 128
# A larger file is left to s3fs, which sends it in parts.
_LARGEST_PUT_BYTES = 2**30
# A server reads a body of up to this size even if it refuses the request.
_SMALL_PUT_BYTES = 2**16
# A body is sent in pieces of this size. A socket takes about this much at once, and what it does
# not take is copied.
_PIECE_BYTES = 2**19
# An upload that makes no progress for this long is given up and sent again.
_STALLED_SECONDS = 10.0
# AWS advises repeating a small request after 2 s, since another connection is likely to be fine.
_PROMPT_SECONDS = 2.0

# These are the s3fs file systems whose servers have refused a condition or a CRC32C.
_WITHOUT_CONDITIONAL_PUT: WeakSet[Any] = WeakSet()


@contextmanager
def explained(place: Location, action: str, kind: type[Exception] = OSError) -> Iterator[None]:
    """Turn errors of this kind into one that names the place and shows no credentials."""
    try:
        yield
    except SrffError:
        raise
    except kind as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise SrffError(
            f"cannot {action} {place}: {place.redact(cause)}; mend that, then run again"
        ) from None


def unseen_store(place: Location, who: str = "a worker", cause: Any = None) -> SrffError:
    """Return the error for workers that do not find the store which the client finds."""
    remedy = (
        "put it on a file system that every worker shares, or in S3"
        if place.is_local
        else "give every worker the same endpoint, credentials and extras"
    )
    detail = f" ({place.redact(str(cause)).partition('; ')[0]})" if cause else ""
    return SrffError(f"{who} cannot see the store {place}{detail}; {remedy}")


class _ManyAtOnce:
    """This base class handles several files in turn on a disk, and otherwise on threads."""

    place: Location
    read: Callable[..., bytes | None]
    write: Callable[..., int]

    def each(self, work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        return list(map(work, items)) if self.place.is_local else side_by_side(work, items)

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return self.each(self.read, keys)

    def write_many(self, files: Mapping[str, bytes], sync: bool = True) -> None:
        self.each(lambda key: self.write(key, [files[key]], sync=sync), list(files))


@dataclass(frozen=True)
class LocalFolder(_ManyAtOnce):
    """A `LocalFolder` lies in a file system, where a temporary file is written and then renamed.

    Temporary files go in the store's `ledger/` folder, which `write` never creates. So a worker
    that has another disk at this path fails, and cannot make a second store there. A subfolder has
    the store as its `root`.
    """

    place: Location
    guard: Guard | None = None
    root: "LocalFolder | None" = None

    def path(self, key: str) -> str:
        return os.path.join(self.place.address, *key.split("/"))

    def subfolder(self, key: str) -> Self:
        """Return the folder below this key, with the same guard."""
        return replace(self, place=Location(self.path(key)), root=self.root or self)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """Return the file's bytes from start to stop, or None if there is no such file."""
        with explained(self.place, "read"), suppress(FileNotFoundError, NotADirectoryError):
            if not start and stop is None:
                return patiently(Path(self.path(key)).read_bytes)
            with io.BufferedReader(patiently(io.FileIO, self.path(key))) as file:
                file.seek(start)
                return file.read(-1 if stop is None else stop - start)
        return None

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0, sync: bool = True) -> int:
        """Write the pieces as they come, give the file its name, and return its size.

        `known_size` bytes are allocated beforehand. With `sync`, the content reaches the disk
        first.
        """
        target, temporary = self.path(key), (self.root or self).path(PARTIAL + uuid.uuid4().hex)
        with explained(self.place, "write to"):
            with replacing(target, temporary, sync) as file:
                _reserve(file.fileno(), known_size)
                size = sum(map(file.write, pieces))
                if self.guard:
                    self.guard()
                os.makedirs(os.path.dirname(target), exist_ok=True)
            # Later steps rely on these two, and a journal commits all earlier names with them.
            if sync and key in (ROOT, MANIFEST):
                sync_name(target)
        return size

    def touch(self, key: str) -> None:
        """Create an empty file without asking the guard, so that a late chunk is recorded too."""
        with explained(self.place, "write to"):
            if self.root and os.path.isdir(self.place.address):
                os.makedirs(os.path.dirname(self.path(key)), exist_ok=True)
            os.close(os.open(self.path(key), os.O_CREAT | os.O_WRONLY, 0o666))

    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of the files that exist, and the folders that this leaves empty."""
        if self.guard:
            self.guard()
        with explained(self.place, "delete from"):
            for key in keys:
                with suppress(FileNotFoundError):
                    patiently(os.unlink, self.path(key))
                with suppress(OSError):  # The first folder that is not empty ends this.
                    while "/" in (key := key.rpartition("/")[0]):
                        os.rmdir(self.path(key))

    def files(self, under: str = "", but: str | None = None) -> Iterator[tuple[str, int]]:
        """Yield the key and size of every file below `under` and not below `but`, in any order."""
        with explained(self.place, "read"):
            yield from _walk(self.path(under), f"{under}/" if under else "", but)

    def names(self, under: str = "") -> list[str]:
        """Return the sorted names of the files and folders directly below `under`."""
        with explained(self.place, "read"), suppress(FileNotFoundError):
            return sorted(name for name in os.listdir(self.path(under)) if not is_clutter(name))
        return []

    def is_file(self) -> bool:
        """Return whether something other than a folder lies at the folder's own path."""
        return os.path.lexists(self.place.address) and not os.path.isdir(self.place.address)

    def impatient(self) -> Self:
        """Return this folder, since it has no requests to retry."""
        return self

    def remembered(self, *, documents: bool) -> Self:
        """Return this folder, since a disk needs no cache of listings or documents."""
        return self

    @contextmanager
    def writing_behind(self, chunk_bytes: int) -> Iterator[Self]:
        """Yield this folder, since the operating system already writes behind the caller."""
        yield self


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
        with suppress(FileNotFoundError):  # A temporary file was renamed meanwhile.
            is_live_link = entry.is_symlink() and os.path.exists(entry)
            yield key, entry.stat(follow_symlinks=is_live_link).st_size


def _reserve(descriptor: int, size: int) -> None:
    """Allocate a file's blocks at once, which takes a third off the cost of writing on ext4.

    A failure is harmless. os.posix_fallocate would write every block where this call fails.
    """
    if size and (fallocate := _fallocate()):
        fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))


@cache
def _fallocate() -> Any:
    return getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None


def chunks_in_flight(chunk_bytes: int) -> int:
    """Return how many chunks one task may be uploading while it computes another."""
    return max(1, min(_REQUESTS_AT_ONCE, _UPLOADING_BYTES // chunk_bytes))


class _UploadQueue:
    """This queue uploads while a task computes: a chunk's files first, and then their record.

    `add_file` waits while the files of `n_chunks` earlier chunks are still being uploaded.
    """

    def __init__(self, pool: ThreadPoolExecutor, n_chunks: int) -> None:
        self._pool, self._room = pool, threading.Semaphore(n_chunks)
        self._files: list[Future] = []
        self.errors: list[BaseException] = []

    def add_file(self, upload: Callable[[], None]) -> None:
        if not self._files:
            self._room.acquire()
        if self.errors:
            raise self.errors[0]
        self._files.append(self._pool.submit(self._run, upload))

    def add_record(self, upload: Callable[[], None]) -> None:
        """Queue an upload that starts once the files added since the last record are stored."""
        files, self._files = self._files, []
        self._pool.submit(self._run_after, files, upload)

    def _run(self, upload: Callable[[], None]) -> bool:
        """Upload unless an earlier upload has failed, and return whether the file is stored."""
        try:
            if not self.errors:
                upload()
                return True
        except BaseException as error:
            self.errors.append(error)
        return False

    def _run_after(self, files: list[Future], upload: Callable[[], None]) -> None:
        are_stored = [file.result() for file in files]
        if files:
            self._room.release()
        try:
            if all(are_stored):
                upload()
        except BaseException as error:
            self.errors.append(error)


@dataclass(frozen=True, eq=False, repr=False)
class RemoteFolder(_ManyAtOnce):
    """A `RemoteFolder` lies behind an fsspec URL, where one upload is atomic and durable.

    Its methods do what `LocalFolder`'s do, and repeat their requests through an outage. They use
    only calls that take a path as it is, since fsspec's rm, cat and copy expand [ ] * and ?.

    Attributes:
        timeout: the seconds for which a request is repeated, or None to follow the Dask setting.
        uploads: where writes are queued, inside `writing_behind`.
        sizes, contents: what a `remembered` folder knows of its files, by their keys.
    """

    _KEYS_PER_DELETE: ClassVar[int] = 1

    place: Location
    guard: Guard | None = None
    timeout: float | None = None
    uploads: _UploadQueue | None = None
    sizes: dict[str, int] | None = None
    contents: dict[str, bytes | None] = field(default_factory=dict)
    _connections: dict[int, tuple[Any, str]] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker waits as long as the process that sent it the folder would.
        timeout = outage_timeout(self.place.server) if self.timeout is None else self.timeout
        return type(self), (self.place, self.guard, timeout)

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.place, self.guard

    def subfolder(self, key: str) -> Self:
        place = replace(self.place, address=f"{self.place.address}/{key}")
        return replace(self, place=place, sizes=None, contents={})

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        def get() -> bytes | None:
            with suppress(FileNotFoundError):
                return self._get(key, start, stop)
            return None

        if self.sizes is not None and key not in self.sizes:
            return None
        if content := self.contents.get(key):
            return content[start:stop]
        return self._request("reach", get)

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0, sync: bool = True) -> int:
        # The pieces may share one buffer, so each is copied before the next is asked for.
        buffer = io.BytesIO()
        size = sum(map(buffer.write, pieces))
        if self.uploads:
            self.uploads.add_file(partial(self._upload_new, key, buffer.getvalue()))
        else:
            self._upload(key, buffer.getvalue())
        if self.sizes is not None:
            self.sizes[key] = size
            self.contents[key] = buffer.getvalue() if key.endswith(ROOT) else None
        return size

    def touch(self, key: str) -> None:
        def upload() -> None:
            try:
                self._put(key, b"")
            except Exception:
                # Only the retries ask the guard. A record that an outage held up until after a
                # takeover would make a chunk look late that was written in time.
                self._upload(key, b"")

        self.uploads.add_record(upload) if self.uploads else upload()

    def delete(self, keys: Iterable[str]) -> None:
        def delete_some(first: int) -> None:
            remove = partial(self._remove, all_keys[first : first + self._KEYS_PER_DELETE])
            self._request("delete from", remove, is_guarded=True)

        all_keys = list(keys)
        side_by_side(delete_some, range(0, len(all_keys), self._KEYS_PER_DELETE))
        if self.sizes is not None:
            for key in all_keys:
                self.sizes.pop(key, None)

    def files(self, under: str = "", but: str | None = None) -> Iterator[tuple[str, int]]:
        prefix = f"{under}/" if under else ""
        known = [(k, n) for k, n in (self.sizes or {}).items() if k.startswith(prefix)]
        for key, size in self._listing(under) if self.sizes is None else known:
            is_left_out = but is not None and key.startswith(f"{but}/")
            name = key.rpartition("/")[2]
            if name and not is_left_out and not is_clutter(name):
                yield key, size

    def names(self, under: str = "") -> list[str]:
        names = {path.rstrip("/").rpartition("/")[2] for path in self._members(under)}
        return sorted(name for name in names if not is_clutter(name))

    def is_file(self) -> bool:
        return bool(self._request("reach", lambda: self._filesystem.isfile(self._path(""))))

    def impatient(self) -> Self:
        """Return the same folder without a guard or retries, on a connection of its own.

        Small requests, such as heartbeats, then do not wait behind uploads.
        """
        options = {**self.place.storage_options, "skip_instance_cache": True}
        return type(self)(replace(self.place, storage_options=options), timeout=0)

    def remembered(self, *, documents: bool) -> Self:
        """Return the same folder with a cache, for one step under the exclusive lock.

        It lists all the files and reads the root now, with `documents` every other zarr.json too,
        and then answers from those and from its own writes.
        """
        questions: list[Any] = [lambda: dict(self._listing("")), lambda: self.read(ROOT)]
        sizes, root = side_by_side(lambda ask: ask(), questions)
        keys = [key for key in sizes if documents and key.endswith(f"/{ROOT}")]
        contents = dict(zip(keys, self.read_many(keys), strict=True))
        return replace(self, sizes=sizes, contents=contents | {ROOT: root})

    @contextmanager
    def writing_behind(self, chunk_bytes: int) -> Iterator[Self]:
        """Yield the same folder with writes that return at once, and wait for them at the end.

        A `touch` takes effect only after the writes before it have, so it can record them. At most
        `chunks_in_flight` such groups are held at a time.
        """
        n_chunks = chunks_in_flight(chunk_bytes)
        with ThreadPoolExecutor(2 * _REQUESTS_AT_ONCE, "srff-uploads") as pool:
            uploads = _UploadQueue(pool, n_chunks)
            yield replace(self, uploads=uploads)
        if uploads.errors:
            raise uploads.errors[0]

    def _request(
        self, action: str, request: Callable[[], Result], is_guarded: bool = False
    ) -> Result:
        """Return the request's result, after repeating it through any outage."""

        def attempt() -> Result:
            # Another run may have taken over since the last attempt.
            if is_guarded and self.guard:
                self.guard()
            return request()

        with explained(self.place, action, Exception):
            return riding_out(attempt, self.place.server, self.timeout)

    def _upload(self, key: str, content: bytes) -> None:
        self._request("write to", partial(self._put, key, content), is_guarded=True)

    def _upload_new(self, key: str, content: bytes) -> None:
        """Upload a file that is unlikely to exist yet."""
        self._upload(key, content)

    def _connection(self) -> tuple[Any, str]:
        """Return this process's file system and our path in it. A parent's is dead in a child."""
        if (process := os.getpid()) not in self._connections:
            self._connections[process] = self._connect()
        return self._connections[process]

    def _connect(self) -> tuple[Any, str]:
        return self.place.filesystem()

    @property
    def _filesystem(self) -> Any:
        return self._connection()[0]

    def _path(self, key: str) -> str:
        return f"{self._connection()[1]}/{key}".rstrip("/")

    def _get(self, key: str, start: int, stop: int | None) -> bytes:
        return self._filesystem.cat_file(self._path(key), start=start or None, end=stop)

    def _put(self, key: str, content: bytes) -> None:
        path = self._path(key)
        try:
            self._filesystem.pipe_file(path, content)
        except FileNotFoundError:
            # Folders are real on SFTP and its like. In an object store, this would be a bucket.
            if self.place.protocol in _OBJECT_STORES:
                raise
            self._filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._filesystem.pipe_file(path, content)

    def _remove(self, keys: list[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                self._filesystem.rm_file(self._path(key))

    def _listing(self, under: str) -> Iterator[tuple[str, int]]:
        """Yield the key and size of every file below `under`, at any depth."""
        find = partial(self._filesystem.find, self._path(under), detail=True)
        for path, item in self._request("reach", find).items():
            if item["type"] == "file":
                yield path[len(self._path("")) + 1 :], item["size"]

    def _members(self, under: str) -> list[str]:
        """Return the full paths of the files and folders directly below `under`."""

        def members() -> list[str]:
            with suppress(FileNotFoundError):
                return self._filesystem.ls(self._path(under), detail=False)
            return []

        return [p for p in self._request("reach", members) if p.rstrip("/") != self._path(under)]


class S3Folder(RemoteFolder):
    """An `S3Folder` is reached by S3's own requests, and not by the methods of s3fs.

    s3fs asks for a file's size before it reads it, lists in time quadratic in the chunks, drops
    the refusal to delete a key, and repeats an upload without asking the guard. Every prefix that
    is listed ends in a slash, and no order is assumed, as directory buckets require.
    """

    _KEYS_PER_DELETE = 1000  # This is the most that S3 takes.

    def is_file(self) -> bool:
        def has_object() -> bool:
            # Without the right to list the whole bucket, S3 refuses to say that a key is missing.
            with suppress(FileNotFoundError, PermissionError):
                self._call("head_object", **self._address(""))
                return True
            return False

        return self._request("reach", lambda: bool(self._address("")["Key"]) and has_object())

    def impatient(self) -> Self:
        """Return the same folder without a guard or retries, and with short timeouts."""
        limits = {"connect_timeout": _PROMPT_SECONDS, "read_timeout": _PROMPT_SECONDS}
        options = dict(self.place.storage_options)
        options["config_kwargs"] = {**options.get("config_kwargs", {}), **limits}
        return type(self)(replace(self.place, storage_options=options), timeout=0)

    def _connect(self) -> tuple[Any, str]:
        options = dict(self.place.storage_options)
        config = {"max_pool_connections": _S3_CONNECTIONS, **options.get("config_kwargs", {})}
        # Signing would hash each chunk again. botocore leaves that out over TLS in any case.
        config["s3"] = {"payload_signing_enabled": False, **config.get("s3", {})}
        options["config_kwargs"] = config | {"retries": {"total_max_attempts": 1}}
        filesystem, root = replace(self.place, storage_options=options).filesystem()
        filesystem.retries = 1
        return filesystem, root

    def _address(self, key: str) -> dict[str, str]:
        bucket, root, _ = self._filesystem.split_path(self._path(""))
        return {"Bucket": bucket, "Key": f"{root}/{key}".strip("/")}

    def _call(self, method: str, **request: Any) -> dict[str, Any]:
        """Make one request and return its answer, with any body read."""
        import asyncio

        filesystem, body = self._filesystem, request.get("Body")
        sending = _s3_request(filesystem, method, request | filesystem.req_kw)
        answer, position = asyncio.run_coroutine_threadsafe(sending, filesystem.loop), 0
        try:
            # botocore times the wait for an answer, but not an upload on a link that has died.
            while body and not wait([answer], _STALLED_SECONDS).done:
                # The body has not advanced since the last look, and is not yet all sent.
                if position == (position := body.tell()) and position < len(body.getvalue()):
                    raise TimeoutError("an upload stalled")
            return answer.result()
        finally:
            answer.cancel()
            if body:  # Otherwise the client's reference cycles hold it until they are collected.
                body.close()

    def _get(self, key: str, start: int, stop: int | None) -> bytes:
        if stop is not None and stop <= start:
            return b""
        is_whole = not start and stop is None
        span = {} if is_whole else {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}
        try:
            return self._call("get_object", **self._address(key), **span).pop("Body")
        except OSError as error:
            if http_status(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""  # The file ends before the range starts.
            raise

    def _upload_new(self, key: str, content: bytes) -> None:
        """Upload with If-None-Match, and if that fails for any reason, as an ordinary upload.

        An upload that a broken link holds up cannot be cancelled. With that header, it cannot
        replace what a later run has written by the time that it arrives.
        """
        filesystem = self._filesystem
        if filesystem not in _WITHOUT_CONDITIONAL_PUT and len(content) <= _LARGEST_PUT_BYTES:
            if self.guard:
                self.guard()
            request = {"Body": io.BytesIO(content), "IfNoneMatch": "*"}
            # botocore's own checksum is ten times slower, and all uploads share its one thread.
            checksum = google_crc32c.value(content).to_bytes(4, "big")
            request["ChecksumCRC32C"] = base64.b64encode(checksum).decode()
            try:
                self._call("put_object", **self._address(key), **request)
                return
            except Exception as error:
                refusals = HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_IMPLEMENTED
                if http_status(error) in refusals and not is_transient(error):
                    _WITHOUT_CONDITIONAL_PUT.add(filesystem)
        self._upload(key, content)

    def _put(self, key: str, content: bytes) -> None:
        if len(content) > _LARGEST_PUT_BYTES:
            super()._put(key, content)
        else:
            self._call("put_object", **self._address(key), Body=io.BytesIO(content))

    def _remove(self, keys: list[str]) -> None:
        objects = [{"Key": self._address(key)["Key"]} for key in keys]
        bucket, request = self._address("")["Bucket"], {"Objects": objects, "Quiet": True}
        result = self._call("delete_objects", Bucket=bucket, Delete=request)
        for refusal in result.get("Errors", ()):
            answer = f"S3 answered {refusal.get('Code')} for {refusal.get('Key')}"
            if refusal.get("Code") in TRY_AGAIN_CODES:
                raise ConnectionError(answer)
            if refusal.get("Code") != "NoSuchKey":
                raise OSError(f"{answer}, and a store needs the permission s3:DeleteObject")

    def _pages(self, under: str, **request: str) -> Iterator[dict[str, Any]]:
        def next_page() -> dict[str, Any]:
            bucket, key = self._address(under).values()
            with suppress(FileNotFoundError):  # The first write names a missing bucket.
                prefix = f"{key}/" if key else ""
                return self._call("list_objects_v2", Bucket=bucket, Prefix=prefix, **request)
            return {}

        while True:
            yield (page := self._request("reach", next_page))
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _listing(self, under: str) -> Iterator[tuple[str, int]]:
        for page in self._pages(under):
            root = self._address("")["Key"]
            for item in page.get("Contents", ()):
                yield item["Key"][len(root) + bool(root) :], item["Size"]

    def _members(self, under: str) -> list[str]:
        members = []
        for page in self._pages(under, Delimiter="/"):
            members += [item["Key"] for item in page.get("Contents", ()) if item["Key"][-1] != "/"]
            members += [item["Prefix"] for item in page.get("CommonPrefixes", ())]
        return members


async def _s3_request(filesystem: Any, method: str, request: dict[str, Any]) -> dict[str, Any]:
    """Make one request through s3fs's client, with the hooks below, and read the answer's body."""
    await filesystem.set_session()
    events = (await filesystem.get_s3(request["Bucket"])).meta.events
    for event, handler in (
        ("before-sign.s3.DeleteObjects", _add_content_md5),
        ("provide-client-params.s3.PutObject", _choose_expect_header),
        ("before-sign.s3.PutObject", _drop_expect_header),
        ("before-send.s3.PutObject", _send_from_memory),
    ):
        events.register(event, handler, unique_id=f"srff-{event}")  # A second time does nothing.
    # The class's own method makes one attempt, whatever `make_patient` has done to the instance.
    answer = await type(filesystem)._call_s3(filesystem, method, **request)
    if stream := answer.get("Body"):
        try:
            answer["Body"] = await stream.read()
        finally:
            stream.close()
    return answer


def _add_content_md5(request: Any, **_: Any) -> None:
    """Add the header that older servers need for a bulk delete, and botocore no longer sends."""
    if "Content-MD5" not in request.headers:
        digest = hashlib.md5(request.body, usedforsecurity=False).digest()
        request.headers["Content-MD5"] = base64.b64encode(digest).decode()


def _drop_expect_header(request: Any, **_: Any) -> None:
    """Drop `Expect: 100-continue`, which costs a round trip, unless it was chosen to stay."""
    if not request.context.get("asks_first"):
        del request.headers["Expect"]


def _choose_expect_header(params: dict[str, Any], context: dict[str, Any], **_: Any) -> None:
    """Keep `Expect: 100-continue` only for a large upload without If-None-Match.

    Without the header, a server that refuses in the middle of the body looks like an outage. A
    conditional upload can go without it, since `_upload_new` repeats it unconditionally.
    """
    body = params.get("Body")
    is_small = isinstance(body, io.BytesIO) and len(body.getvalue()) <= _SMALL_PUT_BYTES
    context["asks_first"] = not is_small and "IfNoneMatch" not in params


def _send_from_memory(request: Any, **_: Any) -> None:
    """Send a conditional upload as views of memory. aiohttp would copy each piece on a thread."""
    if "If-None-Match" in request.headers and isinstance(request.body, io.BytesIO):
        request.body = _BodyInPieces(request.body)


class _BodyInPieces:
    """This sends a file in memory as a request's body, and its position shows the progress."""

    def __init__(self, file: io.BytesIO) -> None:
        self._file, self.seek = file, file.seek

    async def __aiter__(self) -> AsyncIterator[memoryview]:
        content = memoryview(self._file.getvalue())
        for start in range(0, len(content), _PIECE_BYTES):
            self.seek(start + _PIECE_BYTES)
            yield content[start : start + _PIECE_BYTES]


def side_by_side(request: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Return the result for each item, from threads, for work that mostly waits."""
    if len(items) < 2:
        return [request(item) for item in items]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE, "srff-requests") as pool:
        return list(pool.map(request, items))


Folder: TypeAlias = LocalFolder | RemoteFolder


def open_folder(place: Location) -> Folder:
    """Return the folder at this place. Nothing is read or created."""
    if place.is_local:
        return LocalFolder(place)
    return (S3Folder if place.protocol in ("s3", "s3a") else RemoteFolder)(place)
