"""A lock for storage that has none: a file that its holder keeps rewriting.

A claimant writes its own lease and then looks at the others, so of any two at least one sees the
other. Nothing compares clocks: a lease that stops changing is dead.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder
from srff_dask.store.layout import LEASE, LEDGER

_BEAT_SECONDS = 2.0
# Several beats, so that one slow request does not pass for a death.
_SILENCE_SECONDS = 15.0
_POLL_SECONDS = 0.25
_SHARED = LEASE + "shared."


class Busy(Exception):
    """A live run holds the store."""


@contextmanager
def leased(folder: Folder, shared: bool) -> Iterator[None]:
    key = (_SHARED if shared else LEASE + "sole.") + uuid.uuid4().hex
    granted, released = threading.Event(), threading.Event()
    holder = {"machine": _machine(), "pid": os.getpid()}

    def renew() -> None:
        lease = holder | {"granted": granted.is_set(), "beat": uuid.uuid4().hex}
        folder.write(key, [json.dumps(lease).encode()])

    def keep_renewing() -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(SrffError):  # the run's own writes report an outage
                renew()

    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    renew()
    heartbeat.start()
    try:
        others = [k for k, _ in folder.files(LEDGER) if k.startswith(LEASE) and k != key]
        _outwait(folder, key, [k for k in others if not (shared and k.startswith(_SHARED))])
        granted.set()
        yield
    finally:
        released.set()
        heartbeat.join()
        with suppress(SrffError):  # a lease left behind expires
            folder.delete([key])


def _outwait(folder: Folder, own_key: str, rivals: list[str]) -> None:
    """Return once every rival has withdrawn or died. Of two claimants, the later key yields."""
    now = time.monotonic()
    seen = {key: (folder.read(key), now) for key in rivals}
    while seen:
        for key, (before, since) in list(seen.items()):
            content = folder.read(key)
            lease = json.loads(content or "{}")
            is_silent = content == before and time.monotonic() - since > _SILENCE_SECONDS
            if not lease or is_silent or _has_exited(lease):
                folder.delete([key])
                del seen[key]
            elif content != before:
                if lease["granted"] or key < own_key:
                    raise Busy
                seen[key] = content, time.monotonic()
        time.sleep(_POLL_SECONDS if seen else 0)


def _machine() -> str:
    """Containers can share a host name, but then their process numbers mean different things."""
    namespace = "/proc/self/ns/pid"
    processes = os.readlink(namespace) if os.path.islink(namespace) else ""
    identity = f"{socket.gethostname()} {psutil.boot_time()} {processes}"
    return uuid.uuid5(uuid.NAMESPACE_DNS, identity).hex


def _has_exited(lease: dict) -> bool:
    return lease["machine"] == _machine() and not psutil.pid_exists(lease["pid"])
