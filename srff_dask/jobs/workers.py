"""The check, before any work, that a cluster's workers can run a job on a store."""

import uuid
from contextlib import suppress

import xxhash

from srff_dask.errors import SrffError
from srff_dask.execution.cluster import Workers, named_workers
from srff_dask.execution.running import active_client
from srff_dask.store.folder import Folder, open_folder, unseen_store
from srff_dask.store.layout import PARTIAL, ROOT


def check_workers(folder: Folder, *, read_only: bool = False) -> None:
    """Raise unless the active cluster, if any, has this version and every worker sees the store.

    A writer calls this under the lock, and the workers look for a new file in the ledger. With
    `read_only` nothing is written, and they must find the root that this process finds.
    """
    if not (client := active_client()):
        return
    workers = Workers(client)
    workers.wait()
    key = ROOT if read_only else PARTIAL + uuid.uuid4().hex
    if not read_only:
        folder.write(key, [key.encode()], sync=False)
    try:
        before = _digest(folder, key)
        answers = workers.ask(_digest_on_worker, open_folder(folder.place), key)
        # Another run may replace the root meanwhile.
        expected = before, _digest(folder, key) if read_only else before
    finally:
        if not read_only:
            with suppress(SrffError):  # The next run removes it.
                folder.delete([key])
    if blind := {name: answer for name, answer in answers.items() if answer not in expected}:
        cause = next((a for a in blind.values() if isinstance(a, BaseException)), None)
        raise unseen_store(folder.place, named_workers(blind), cause)


def _digest(folder: Folder, key: str) -> str | None:
    return None if (content := folder.read(key)) is None else xxhash.xxh3_64_hexdigest(content)


async def _digest_on_worker(folder: Folder, key: str) -> str | None:
    """Read in a thread, since a worker whose event loop waits for a store misses its heartbeats."""
    import asyncio

    return await asyncio.to_thread(_digest, folder, key)
