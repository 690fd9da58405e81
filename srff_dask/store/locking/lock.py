"""One run at a time, or any number of job-array parts. A dead holder holds nothing."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.folder.failures import explained
from srff_dask.store.folder.local import LocalFolder
from srff_dask.store.layout import LEDGER, LOCK
from srff_dask.store.locking.lease import Busy, leased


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
