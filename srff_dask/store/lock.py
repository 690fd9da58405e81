"""One run at a time, or any number of job-array parts. A dead holder holds nothing."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder, LocalFolder, explained
from srff_dask.store.layout import LEDGER, LOCK
from srff_dask.store.lease import Busy, leased

_NO_FILE_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


@contextmanager
def locked(folder: Folder, shared: bool = False) -> Iterator[None]:
    with ExitStack() as held:
        try:
            if not isinstance(folder, LocalFolder) or not _lock_file(folder, shared, held):
                held.enter_context(leased(folder, shared))
        except Busy:
            raise SrffError(
                f"another run is writing to {folder.place}; let it end, then run again"
            ) from None
        yield


def _lock_file(folder: LocalFolder, shared: bool, held: ExitStack) -> bool:
    """Take the kernel's lock, which dies with its process. False where there is none."""
    path = folder.path(LOCK)
    with explained(folder.place, "write to"):
        os.makedirs(folder.path(LEDGER), exist_ok=True)
        if sys.platform == "win32":
            return False
        import fcntl

        while True:
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            held.callback(os.close, descriptor)
            try:
                fcntl.flock(
                    descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
                )
            except BlockingIOError:
                raise Busy from None
            except OSError as error:
                if error.errno not in _NO_FILE_LOCKS:
                    raise
                folder.delete([LOCK])
                return False
            # The last holder may have removed the file between the opening and the locking.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    break
    if not shared:
        held.callback(folder.delete, [LOCK])
    return True
