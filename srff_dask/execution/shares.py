"""Progress of work whose steps may end early or late, counted in shares of the whole."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from srff_dask.execution.progress import Advance, progress_meter

# Parts are multiples of this, so that their sum is exact.
_GRAIN = 2.0**-20


@contextmanager
def share_meter(progress: bool | None, label: str) -> Iterator[Advance]:
    """Yields `advance(share)`, for any thread. The meter ends once, when the block does."""
    lock, left = threading.Lock(), 100.0
    with progress_meter(progress, label, left, "shares") as meter:

        def advance(share: float) -> None:
            nonlocal left
            with lock:
                parts = min(100 * share // _GRAIN * _GRAIN, left - 0.5)
                left -= parts
                meter(parts)

        yield advance
        meter(left)
