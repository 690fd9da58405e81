"""A lock for storage that has none: a file that its holder keeps rewriting.

A claimant writes its own lease and then looks at the others, so of any two at least one sees the
other. Nothing compares two machines' clocks: a lease that stops changing is dead, and its holder
knows so first.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder
from srff_dask.store.layout import LEASE, LEDGER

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
