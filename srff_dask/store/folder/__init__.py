"""The files of a store, on a disk or behind a URL. Each appears whole or not at all."""

from collections.abc import Callable
from typing import Any, TypeAlias

from srff_dask.io.locations import Location
from srff_dask.store.folder.local import LocalFolder
from srff_dask.store.folder.remote import RemoteFolder, S3Folder

Folder: TypeAlias = LocalFolder | RemoteFolder


def open_folder(place: Location, guard: Callable[[Any], None] | None = None) -> Folder:
    """`guard(folder)` is called just before a file is replaced or deleted, and may refuse."""
    if place.is_local:
        return LocalFolder(place, guard)
    return (S3Folder if place.protocol in ("s3", "s3a") else RemoteFolder)(place, guard)
