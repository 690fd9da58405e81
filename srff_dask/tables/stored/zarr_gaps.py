"""Chunks that a zarr array declares and does not have."""

import math
from collections.abc import Sequence
from typing import Any

from srff_dask.errors import SrffError, tell


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> int:
    return math.prod(-(-size // max(step, 1)) for size, step in zip(shape, chunks, strict=True))


def check_chunks(array: Any, source: str) -> None:
    """zarr reads a lost chunk as it reads one that it left out for holding only the fill value."""
    from zarr.core.sync import sync

    is_on_the_web = str(getattr(array.store, "path", "")).startswith(("http://", "https://"))
    if is_on_the_web or not array.store.supports_listing:
        return
    n_chunks = count_chunks(array.shape, array.shards or array.chunks)
    lack = n_chunks - sync(_count_stored(array))
    if lack <= 0:
        return
    if array.metadata.fill_value is None:
        raise lost(source, f"{lack:,} of its {n_chunks:,} chunks")
    tell(
        f"{source} lacks {lack:,} of its {n_chunks:,} chunks, and its fill value, "
        f"{array.metadata.fill_value}, stands for them; unless they held only that, restore them"
    )


async def _count_stored(array: Any) -> int:
    prefix = f"{array.path}/" if array.path else ""
    # The key of a chunk ends in its number, and that of metadata or of a broken write does not.
    return len({key async for key in array.store.list_prefix(prefix) if key[-1].isdigit()})


def lost(source: str, what: str) -> SrffError:
    return SrffError(
        f"{source} lacks {what}, and has no fill value to stand for what is absent; restore it, "
        'or set "fill_value": 0 in its .zarray if zeros were left out on purpose'
    )
