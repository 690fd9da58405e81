"""This module locks a store, with `flock` where the file system has it, or else with a lease.

A store admits one run at a time, or any number of job-array parts. A holder that dies does not
block the next run: its `flock` ends with it, and its lease expires.

A lease is two files: a heartbeat, which its holder keeps rewriting, and a token, which is written
once. A claimant writes its own lease and then looks at the others, so of any two at least one
sees the other. Nothing compares two machines' clocks. A claimant that has watched a heartbeat
stand still for long enough deletes its token, and that revokes the lease.

A holder that was cut off writes nothing until it knows that it was not replaced. It writes its
heartbeat and then reads its token, while a claimant deletes the token and then reads the
heartbeat, so again at least one of them sees what the other did. A heartbeat that arrives late
cannot bring a revoked lease back.
"""

import errno
import itertools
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
from dataclasses import replace
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.io.locations import Location
from srff_dask.io.outages import OUTAGE_TIMEOUT_SETTING, duration_setting
from srff_dask.store.folder import Folder, LocalFolder, explained, open_folder, unseen_store
from srff_dask.store.layout import LEASE, LEDGER, LOCK, ROOT

# A holder rewrites its heartbeat this often.
_BEAT_SECONDS = 2.0
# A claimant revokes a lease whose heartbeat has not changed for this long. That is several beats,
# so that one slow request does not pass for a death.
_SILENCE_SECONDS = 15.0
# A holder stops writing once its last heartbeat is this old. That is before a claimant may take
# over, which leaves time for a write under way.
_TRUSTED_SECONDS = 12.0
# In an object store, writers look for the token this often, and a successor waits as long.
_TOKEN_CHECK_SECONDS = 1.0
# A claimant that waits for a lock or a lease looks again this often.
_POLL_SECONDS = 0.25
# If the lock file's folder is missing this often in a row, it cannot be made, as behind a broken
# link.
_MOST_ATTEMPTS = 10
_SHARED, _SOLE, _TOKEN = LEASE + "shared.", LEASE + "sole.", ".token"


class Busy(SrffError):
    """This error means that a live run holds the store."""


class LostLease(SrffError):
    """This error means that the run may no longer be the store's only writer."""


class Lease:
    """A `Lease` guards a folder. A call returns once it is safe to write, or raises `LostLease`."""

    def __init__(self, folder: Folder, key: str) -> None:
        self._folder, self.key, self.is_granted = folder, key, False
        self._last_beat: tuple[float, float] | None = None
        self._token_seen: tuple[float, float] | None = None
        self._failure: SrffError | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker sends no beats, and goes by the token alone.
        return Lease, (self._folder, self.key)

    def __call__(self) -> None:
        # One thread waits out an outage for all, and if it gives up, so do the others.
        with self._lock:
            try:
                if not self._failure and not self._has_seen_token_lately():
                    self._check_token(self._folder)
                while not self._failure and self._has_lapsed():
                    self.renew(self._folder)
            except SrffError as failure:
                self._failure = failure
            if self._failure:
                raise self._failure

    def acquire(self) -> None:
        """Write the lease. Whether another run holds one too is for the caller to find out."""
        # A mistyped setting should not go unnoticed until the first outage.
        duration_setting(OUTAGE_TIMEOUT_SETTING)
        start = _clocks()
        for key in self.key, self.key + _TOKEN:
            self._folder.write(key, [self._content()], sync=False)
        self._last_beat = self._token_seen = start

    def renew(self, folder: Folder) -> None:
        """Send one heartbeat. Its age is counted from before the write, which may be slow."""
        if self._has_lapsed():  # A lease that was revoked should leave no file behind.
            self._check_token(folder)
        start = _clocks()
        folder.write(self.key, [self._content()], sync=False)
        if self._has_lapsed():
            self._check_token(folder)
        self._last_beat = start

    def raise_if_lost(self) -> None:
        """Raise `LostLease` if the lease is known to be revoked. This waits out no outage."""
        with suppress(SrffError):
            self._check_token(self._folder.impatient())
        if isinstance(self._failure, LostLease):
            raise self._failure

    def _has_lapsed(self) -> bool:
        """Return whether the last heartbeat is too old to go on writing. A worker has none."""
        return self._last_beat is not None and _age(self._last_beat) > _TRUSTED_SECONDS

    def _has_seen_token_lately(self) -> bool:
        if isinstance(self._folder, LocalFolder):  # There it costs little to look every time.
            return False
        return self._token_seen is not None and _age(self._token_seen) < _TOKEN_CHECK_SECONDS

    def _check_token(self, folder: Folder) -> None:
        """Raise if the token is missing: it was revoked, or a worker cannot see the store."""
        start = _clocks()
        if folder.read(self.key + _TOKEN) is None:
            is_new_worker = self._token_seen is None
            if is_new_worker and folder.read(ROOT) is None:
                raise unseen_store(folder.place)
            self._failure = LostLease(
                f"this run lost its hold on {folder.place}: it was suspended or cut off for over "
                f"{_SILENCE_SECONDS:g} s, and another took over; run again to resume"
            )
            raise self._failure
        self._token_seen = start

    def _content(self) -> bytes:
        """Return a heartbeat's JSON. Its random `beat` makes each differ from the last."""
        state = {"machine": _pid_scope(), "pid": os.getpid(), "granted": self.is_granted}
        return json.dumps(state | {"beat": uuid.uuid4().hex}).encode()


@contextmanager
def _leased(folder: Folder, shared: bool) -> Iterator[Lease]:
    """Yield a lease that is held and kept alive, once every rival has withdrawn or died."""
    lease = Lease(folder, (_SHARED if shared else _SOLE) + uuid.uuid4().hex)
    impatient, released = folder.impatient(), threading.Event()

    def keep_renewing() -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(SrffError):  # The run's own writes report an outage.
                lease.renew(impatient)

    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    lease.acquire()
    heartbeat.start()
    try:
        keys = {key.removesuffix(_TOKEN) for key, _ in folder.files(LEDGER)} - {lease.key}
        _wait_for_rivals(
            folder, lease, [k for k in keys if k.startswith(_SOLE if shared else LEASE)]
        )
        lease.is_granted = True
        yield lease
    except BaseException as error:
        folder = impatient  # A run that failed may have waited out an outage already.
        if isinstance(error, SrffError) and lease.is_granted:
            lease.raise_if_lost()  # Whatever else went wrong, a lost lease is the cause.
        raise
    finally:
        released.set()
        heartbeat.join()
        with suppress(SrffError):  # A lease that is left behind expires.
            folder.delete([lease.key + _TOKEN, lease.key])


def _wait_for_rivals(folder: Folder, own: Lease, rivals: list[str]) -> None:
    """Return once the leases with the keys `rivals` are all released or revoked.

    A rival is revoked if its heartbeat stands still or its process has exited. One whose heartbeat
    changes is alive, and this raises `Busy` if it holds the store already. Of two live claimants,
    the one with the larger key raises `Busy`, and the other waits for that.
    """
    watched = {key: (folder.read(key), time.monotonic()) for key in rivals}
    revoked = set()
    while watched:
        for key, (before, since) in list(watched.items()):
            waited = time.monotonic() - since
            content = folder.read(key)
            rival = _parsed(content)
            if not rival or (content == before and waited > _SILENCE_SECONDS) or _has_exited(rival):
                revoked.add(key)
                if _revoke(folder, own, key, content):
                    del watched[key]
            elif content != before:
                if key not in revoked and (rival["granted"] or key < own.key):
                    raise _busy(folder)
                watched[key] = content, time.monotonic()
        time.sleep(_POLL_SECONDS if watched else 0)


def _revoke(folder: Folder, own: Lease, key: str, last_beat: bytes | None) -> bool:
    """Delete a rival's lease. Return False if its heartbeat has changed from `last_beat`.

    The token is gone in that case too, but the holder may have read it first and still be writing.
    """
    guarded = replace(folder, guard=own)
    guarded.delete([key + _TOKEN])
    if folder.read(key) not in (last_beat, None):
        return False
    guarded.delete([key])
    if last_beat is not None and not isinstance(folder, LocalFolder):
        time.sleep(_TOKEN_CHECK_SECONDS)  # A dead run's workers may live on.
    return True


def _age(clocks: tuple[float, float]) -> float:
    """Return the seconds since this result of `_clocks`, by whichever clock has run further."""
    return max(now - then for now, then in zip(_clocks(), clocks, strict=True))


def _parsed(content: bytes | None) -> dict[str, Any]:
    try:
        return json.loads(content or "{}")
    except ValueError:  # A power cut tore it, and its holder did not survive that.
        return {}


def _clocks() -> tuple[float, float]:
    """Return the monotonic time and the wall time, since neither is safe alone.

    The first stands still while a laptop sleeps, and the second can be set back.
    """
    return time.monotonic(), time.time()


def _pid_scope() -> str:
    """Return an ID of this host, boot and PID namespace.

    A PID names the same process only where all three agree. A container has its own namespace.
    """
    import psutil

    namespace = "/proc/self/ns/pid"
    processes = os.readlink(namespace) if os.path.islink(namespace) else ""
    identity = f"{socket.gethostname()} {psutil.boot_time()} {processes}"
    return uuid.uuid5(uuid.NAMESPACE_DNS, identity).hex


def _has_exited(lease: dict) -> bool:
    """Return whether the lease's process is known to have ended, which only its host can tell."""
    import psutil

    return lease["machine"] == _pid_scope() and not psutil.pid_exists(lease["pid"])


@contextmanager
def locked(folder: Folder, shared: bool = False) -> Iterator[Folder]:
    """Lock the store, and yield the folder to write through. Raise `Busy` if a run holds it.

    Any number of holders can have a `shared` lock at once. Under a lease, the yielded folder raises
    `LostLease` instead of writing once the lease is revoked.
    """
    with ExitStack() as held:
        if not isinstance(folder, LocalFolder) or not _lock_file(folder, shared, held):
            folder = replace(folder, guard=held.enter_context(_leased(folder, shared)))
        yield folder


@contextmanager
def locked_file(place: Location) -> Iterator[None]:
    """Hold the lock on one file, after waiting for any live holder. Nothing is left beside it."""
    folder = open_folder(replace(place, address=f"{place.address}.lock"))
    try:
        with ExitStack() as held:
            while True:
                with suppress(Busy):
                    held.enter_context(locked(folder))
                    break
                time.sleep(_POLL_SECONDS)
            yield
    finally:
        if place.is_local:
            with suppress(OSError):  # The next holder may be in it already.
                os.rmdir(os.path.join(folder.place.address, LEDGER))
                os.rmdir(folder.place.address)


def _busy(folder: Folder) -> Busy:
    return Busy(f"another run is writing to {folder.place}; let it end, then run again")


def _lock_file(folder: LocalFolder, shared: bool, held: ExitStack) -> bool:
    """Take `flock` on the lock file until `held` closes. Return False where it is unsupported."""
    path = folder.path(LOCK)
    with explained(folder.place, "write to"):
        for attempt in itertools.count(1):
            try:
                os.makedirs(folder.path(LEDGER), exist_ok=True)
                if sys.platform == "win32":
                    return False
                descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            except FileNotFoundError:  # The last holder removes the folder if it leaves it empty.
                if attempt >= _MOST_ATTEMPTS:
                    raise
                continue
            held.callback(os.close, descriptor)
            if refusal := _flock(descriptor, shared):
                # File systems without locks answer with many codes. SMB's EACCES can mean either.
                is_unclear = refusal.errno == errno.EACCES
                if isinstance(refusal, BlockingIOError) or (is_unclear and _has_locks(folder)):
                    raise _busy(folder)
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
    """Try to lock the open file without waiting. Return the error, or None on success."""
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as refusal:
        return refusal
    return None


def _has_locks(folder: LocalFolder) -> bool:
    """Return whether `flock` works here, by trying it on a file that nobody else has open."""
    with tempfile.TemporaryFile(prefix="partial.", dir=folder.path(LEDGER)) as unshared:
        return _flock(unshared.fileno(), shared=False) is None
