"""A store's files in an object store, where a single put is atomic and durable."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from srff_dask.io.locations import Location
from srff_dask.store.folder.local import explained
from srff_dask.store.layout import is_clutter

# The most that S3 deletes in one request.
_KEYS_PER_DELETE = 1000
_OBJECT_STORES = "s3", "s3a", "gs", "gcs", "az", "abfs", "abfss"


class RemoteFolder:
    """Only calls that take a path as it is: fsspec's rm, cat and copy expand [ ] * and ?."""

    def __init__(self, place: Location, guard: Callable[[Any], None] | None = None) -> None:
        self.place, self.guard = place, guard
        self._filesystem, self._root = place.filesystem()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.place, self.guard)

    def read(self, key: str) -> bytes | None:
        with explained(self.place, "reach", Exception), suppress(FileNotFoundError):
            return self._filesystem.cat_file(f"{self._root}/{key}")
        return None

    def write(self, key: str, pieces: Iterable[Any], known_size: int = 0, sync: bool = True) -> int:
        content = b"".join(map(bytes, pieces))
        if self.guard:
            self.guard(self)
        self._put(key, content)
        return len(content)

    def touch(self, key: str) -> None:
        self._put(key, b"")

    def delete(self, keys: Iterable[str]) -> None:
        paths = [f"{self._root}/{key}" for key in keys]
        for first in range(0, len(paths), _KEYS_PER_DELETE):
            if self.guard:
                self.guard(self)
            with explained(self.place, "delete from", Exception):
                self._remove(paths[first : first + _KEYS_PER_DELETE])

    def files(self, under: str = "", but: str | None = None) -> Iterator[tuple[str, int]]:
        with explained(self.place, "reach", Exception):
            for path, size in self._listing(f"{self._root}/{under}".rstrip("/")):
                key = path[len(self._root) + 1 :]
                is_left_out = but is not None and key.startswith(f"{but}/")
                name = key.rpartition("/")[2]
                if name and not is_left_out and not is_clutter(name):
                    yield key, size

    def is_file(self) -> bool:
        with explained(self.place, "reach", Exception):
            return bool(self._filesystem.isfile(self._root))

    def apart(self) -> "RemoteFolder":
        """The same files through connections of its own, which wait behind no upload."""
        options = {**self.place.storage_options, "skip_instance_cache": True}
        return type(self)(replace(self.place, storage_options=options))

    def _put(self, key: str, content: bytes) -> None:
        path = f"{self._root}/{key}"
        with explained(self.place, "write to", Exception):
            try:
                self._filesystem.pipe_file(path, content)
            except FileNotFoundError:
                # Folders are real on SFTP and its like. In an object store, this would be a bucket.
                if self.place.protocol in _OBJECT_STORES:
                    raise
                self._filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
                self._filesystem.pipe_file(path, content)

    def _remove(self, paths: list[str]) -> None:
        for path in paths:
            with suppress(FileNotFoundError):
                self._filesystem.rm_file(path)

    def _listing(self, path: str) -> Iterator[tuple[str, int]]:
        found = self._filesystem.find(path, detail=True)
        return ((name, item["size"]) for name, item in found.items() if item["type"] == "file")


class S3Folder(RemoteFolder):
    """Lists and deletes by S3's own requests.

    s3fs's find takes time quadratic in the chunks, and its rm drops the refusal of a key.
    """

    def _remove(self, paths: list[str]) -> None:
        places = [self._filesystem.split_path(path) for path in paths]
        request = {"Objects": [{"Key": key} for _, key, _ in places], "Quiet": True}
        answer = self._call("delete_objects", Bucket=places[0][0], Delete=request)
        for refusal in answer.get("Errors", ()):
            if (code := refusal.get("Code")) != "NoSuchKey":
                raise OSError(
                    f"S3 answered {code} for {refusal.get('Key')}, and a store needs the "
                    "permission s3:DeleteObject"
                )

    def _listing(self, path: str) -> Iterator[tuple[str, int]]:
        bucket, key, _ = self._filesystem.split_path(path)
        request = {"Bucket": bucket, "Prefix": f"{key}/" if key else ""}
        while True:
            try:
                page = self._call("list_objects_v2", **request)
            except FileNotFoundError:  # the first write names a missing bucket
                return
            yield from ((f"{bucket}/{o['Key']}", o["Size"]) for o in page.get("Contents", ()))
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _call(self, method: str, **request: Any) -> Any:
        return self._filesystem.call_s3(method, **request, **self._filesystem.req_kw)
