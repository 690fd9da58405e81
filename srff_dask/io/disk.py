"""This module writes local files that appear whole or not at all, also after a power cut."""

import errno
import glob
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeVar

# Windows refuses a file while another process has it open, which takes a reader milliseconds
# and a virus scanner longer.
_RETRY_SECONDS = 0.005, 0.02, 0.05, 0.1, 0.3, 0.5, 1.0
# These errors of fsync mean that data was lost. Others are ignored, since a file system that cannot
# sync answers with another code.
_LOST_WRITE = errno.EIO, errno.ENOSPC, errno.EDQUOT

Result = TypeVar("Result")


@contextmanager
def replacing(target: str, temporary: str | None = None, sync: bool = True) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the target's name unless the `with` block raises.

    Without `sync`, a power cut can keep the name and lose the content.
    """
    if temporary is None:
        remove_leftovers(target)
        temporary = f"{target}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(temporary, "xb") as file:
            yield file
            if sync:
                file.flush()
                _sync(file.fileno())
        patiently(os.replace, temporary, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise


def remove_leftovers(target: str) -> None:
    """Remove the temporary files of earlier writes to `target`. A write still under way fails."""
    for path in glob.glob(f"{glob.escape(target)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            shutil.rmtree(path) if os.path.isdir(path) else os.unlink(path)


def patiently(operation: Callable[..., Result], *arguments: Any) -> Result:
    """Return the operation's result, and retry for about two seconds on a PermissionError."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            return operation(*arguments)
        time.sleep(pause)
    return operation(*arguments)


def _sync(descriptor: int) -> None:
    """Call fsync, and raise only the errors that mean that data was lost."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno in _LOST_WRITE:
            raise


def sync_name(path: str) -> None:
    """Sync the folder that holds `path`, so that a new or renamed file survives a power cut."""
    with suppress(PermissionError):  # Windows opens no folder
        descriptor = os.open(os.path.dirname(path) or ".", os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def sync_tree(folder: str) -> None:
    """Make every file below the folder durable, with its name and the folder's own."""
    for parent, _, names in os.walk(folder):
        for name in names:
            # Windows syncs only a file that is open for writing.
            with suppress(FileNotFoundError), open(os.path.join(parent, name), "r+b", 0) as file:
                _sync(file.fileno())
        sync_name(os.path.join(parent, ""))
    sync_name(folder)
