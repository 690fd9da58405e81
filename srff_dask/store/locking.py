"""Keeping runs apart, by the kernel's lock where there is one, and otherwise by a lease.

A store admits one run at a time, or any number of job-array parts. A lease is a file that its
holder keeps rewriting. Either way, a dead holder holds nothing.

A claimant writes its own lease and then looks at the others, so of any two at least one sees the
other. Nothing compares two machines' clocks: a lease that stops changing is dead, and its holder
knows so first.
"""

import errno
import json
import os
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.folder.local import LocalFolder, explained
from srff_dask.store.layout import LEASE, LEDGER, LOCK

_BEAT_SECONDS = 2.0
# Several beats, so that one slow request does not pass for a death.
_SILENCE_SECONDS = 15.0
# A holder gives up before the others do, which leaves time for a write under way.
_TRUSTED_SECONDS = 12.0
_POLL_SECONDS = 0.25
_SHARED = LEASE + "shared."


class Busy(Exception):
    """A live run holds the store."""


class LostLease(SrffError):
    """This run may no longer be the store's only writer."""


class Lease:
    """Called with the folder before each change to it, this refuses once the lease is lost."""

    def __init__(self, key: str) -> None:
        self.key = key
        self._last_beat: tuple[float, float] | None = None
        self._is_lost = False

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker hears no beats. It goes by the file, which a successor deletes first of all.
        return Lease, (self.key,)

    def __call__(self, folder: Folder) -> None:
        if self.is_lost or folder.read(self.key) is None or self.is_lost:
            self._is_lost = True
            raise LostLease(
                f"this run lost its hold on {folder.place}: it was suspended or cut off for over "
                f"{_TRUSTED_SECONDS:g} s, so another may have taken over; "
                "run again to resume"
            )

    @property
    def is_lost(self) -> bool:
        if self._last_beat:
            age = max(now - then for now, then in zip(_clocks(), self._last_beat, strict=True))
            self._is_lost |= age > _TRUSTED_SECONDS
        return self._is_lost

    def beat(self, folder: Folder, granted: bool) -> None:
        if self._last_beat:
            self(folder)
        start = _clocks()
        state = {"machine": _machine(), "pid": os.getpid(), "granted": granted}
        content = json.dumps(state | {"beat": uuid.uuid4().hex}).encode()
        folder.write(self.key, [content], sync=False)
        if not self.is_lost:
            self._last_beat = start


@contextmanager
def leased(folder: Folder, shared: bool) -> Iterator[Lease]:
    lease = Lease((_SHARED if shared else LEASE + "sole.") + uuid.uuid4().hex)
    key, line = lease.key, folder.apart()
    granted, released = threading.Event(), threading.Event()

    def keep_renewing() -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(SrffError):  # the run's own writes report an outage
                lease.beat(line, granted.is_set())

    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    line.read(key)  # connecting can take seconds, which must not count against the first beat
    lease.beat(line, False)
    heartbeat.start()
    try:
        others = [k for k, _ in folder.files(LEDGER) if k.startswith(LEASE) and k != key]
        _outwait(folder, key, [k for k in others if not (shared and k.startswith(_SHARED))])
        granted.set()
        yield lease
    finally:
        released.set()
        heartbeat.join()
        with suppress(SrffError):  # a lease left behind expires
            folder.delete([key])


def _outwait(folder: Folder, own_key: str, rivals: list[str]) -> None:
    """Return once every rival has withdrawn or died. Of two claimants, the later key yields."""
    seen = {key: (folder.read(key), time.monotonic()) for key in rivals}
    while seen:
        for key, (before, since) in list(seen.items()):
            waited = time.monotonic() - since
            content = folder.read(key)
            lease = _parsed(content)
            if not lease or (content == before and waited > _SILENCE_SECONDS) or _has_exited(lease):
                folder.delete([key])
                del seen[key]
            elif content != before:
                if lease["granted"] or key < own_key:
                    raise Busy
                seen[key] = content, time.monotonic()
        time.sleep(_POLL_SECONDS if seen else 0)


def _parsed(content: bytes | None) -> dict[str, Any]:
    try:
        return json.loads(content or "{}")
    except ValueError:  # torn by a power cut, which its holder did not survive
        return {}


def _clocks() -> tuple[float, float]:
    """The monotonic clock stands still while a laptop sleeps, and the other can be set back."""
    return time.monotonic(), time.time()


def _machine() -> str:
    """Containers can share a host name, but then their process numbers mean different things."""
    import psutil

    namespace = "/proc/self/ns/pid"
    processes = os.readlink(namespace) if os.path.islink(namespace) else ""
    identity = f"{socket.gethostname()} {psutil.boot_time()} {processes}"
    return uuid.uuid5(uuid.NAMESPACE_DNS, identity).hex


def _has_exited(lease: dict) -> bool:
    import psutil

    return lease["machine"] == _machine() and not psutil.pid_exists(lease["pid"])


@contextmanager
def locked(folder: Folder, shared: bool = False) -> Iterator[Folder]:
    """Yields the folder to write through, which refuses once the hold on it is lost."""
    with ExitStack() as held:
        try:
            if not isinstance(folder, LocalFolder) or not _lock_file(folder, shared, held):
                folder = open_folder(folder.place, held.enter_context(leased(folder, shared)))
        except Busy:
            raise SrffError(
                f"another run is writing to {folder.place}; let it end, then run again"
            ) from None
        yield folder


def _lock_file(folder: LocalFolder, shared: bool, held: ExitStack) -> bool:
    """Take the kernel's lock, which dies with its process. False where there is none."""
    path = folder.path(LOCK)
    with explained(folder.place, "write to"):
        os.makedirs(folder.path(LEDGER), exist_ok=True)
        if sys.platform == "win32":
            return False
        while True:
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            held.callback(os.close, descriptor)
            if refusal := _flock(descriptor, shared):
                # File systems without locks answer with many codes. SMB's EACCES can mean either.
                is_unclear = refusal.errno == errno.EACCES
                if isinstance(refusal, BlockingIOError) or (is_unclear and _has_locks(folder)):
                    raise Busy
                folder.delete([LOCK])
                return False
            # The last holder may have removed the file between the opening and the locking.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    break
    if not shared:
        held.callback(folder.delete, [LOCK])
    return True


def _flock(descriptor: int, shared: bool) -> OSError | None:
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as refusal:
        return refusal
    return None


def _has_locks(folder: LocalFolder) -> bool:
    with tempfile.TemporaryFile(prefix="partial.", dir=folder.path(LEDGER)) as unshared:
        return _flock(unshared.fileno(), shared=False) is None
