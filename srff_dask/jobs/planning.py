"""How a job is cut into chunks and tasks, and what it will take. Plain arithmetic."""

import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dask.utils import format_bytes

from srff_dask.dataset.rows import Rows
from srff_dask.execution.running import active_client, parallelism, task_memory
from srff_dask.io.locations import Location
from srff_dask.rules.rule import Rule, to_record
from srff_dask.store.folder import chunks_in_flight
from srff_dask.store.layout import Layout
from srff_dask.store.metadata import Header
from srff_dask.store.state import ranges

_MB = 2**20
# A good size for a reader, and for one request to an object store.
_CHUNK_BYTES = 8 * _MB
# Shorter products spend much of their time repacking the nodes.
_PRODUCT_ROWS = 1024
_LARGEST_CHUNK_BYTES = 64 * _MB
# Beyond this many files chunks grow instead, for the sake of parallel file systems.
_MOST_CHUNKS = 2**16
# A task writes this much, so that the scheduler's millisecond for it is a few percent.
_TASK_BYTES = 128 * _MB
# An input block that two tasks share is a task of its own, and is often sent between workers.
_TASK_INPUT_BYTES = 32 * _MB
# Several tasks a thread, so that the last ones leave little idle time.
_TASKS_PER_THREAD = 8
# The transform's tiles: phases, features, and float64 copies of both for far rows.
_TILE_ROWS = 1024
_LARGEST_TILE_BYTES = 64 * _MB
_TILE_COPIES = 4
# BLAS's buffers and the allocator's slack.
_FIXED_MEMORY = 48 * _MB
# A row of sparse input has no known size; this many entries is generous for text.
_SPARSE_ROW_ENTRIES = 1000
# Any machine has this much for a task, and asking it costs a slow import.
_SMALL_TASK_MEMORY = 256 * _MB


@dataclass(frozen=True)
class Plan:
    """What `featurize` would do. Sizes are in bytes, before any compression.

    Attributes:
        n_files, n_bytes: of the finished store. The bytes are without those of kept columns.
        chunks_to_write: all of them, less those that the store already holds.
        task_memory: the projected peak of one task, beyond the interpreter and its libraries.
        obstacles: why the job would be refused here for lack of disk or memory; empty if it fits.
    """

    n_rows: int
    n_features: int
    dtype: str
    chunk_rows: int
    n_chunks: int
    chunks_to_write: int
    n_tasks: int
    n_files: int
    n_bytes: int
    task_memory: int
    obstacles: tuple[str, ...]


def choose_chunk_rows(rows: Rows, row_bytes: int) -> int:
    """A power of two, set by the bytes of output and never by the input's chunking."""
    wanted = max(_CHUNK_BYTES / row_bytes, _PRODUCT_ROWS, 2 * rows.n_rows / _MOST_CHUNKS)
    allowed = _LARGEST_CHUNK_BYTES / max(row_bytes, input_row_bytes(rows, itemsize=8))
    return 2 ** int(math.log2(max(1, min(wanted, allowed))))


def batches(
    rows: Rows, layout: Layout, chunks: Sequence[int], *, is_remote: bool = False
) -> list[range]:
    """The chunks in runs of consecutive ones, a run for each task."""
    size = _task_chunks(rows, layout, len(chunks), is_remote)
    return [run[top : top + size] for run in ranges(chunks) for top in range(0, len(run), size)]


def _task_chunks(rows: Rows, layout: Layout, n_chunks: int, is_remote: bool) -> int:
    # An input block is in memory whole, so a task may as well take as many rows.
    input_rows = max(_TASK_INPUT_BYTES // input_row_bytes(rows), *rows.array.chunks[0])
    size = min(
        _TASK_BYTES // (layout.chunk_rows * layout.row_bytes),
        min(input_rows, _LARGEST_CHUNK_BYTES // input_row_bytes(rows)) // layout.chunk_rows,
        # A task that uploads ends by waiting for its last chunks, so it should not end often.
        -(-n_chunks // parallelism())
        if is_remote
        else n_chunks // (_TASKS_PER_THREAD * parallelism()),
    )
    return max(size, 1)


def make_plan(
    rows: Rows,
    rule: Rule,
    header: Header,
    chunks: Sequence[int],
    place: Location | None,
    bytes_held: int,
) -> Plan:
    """The plan for writing these chunks to a store whose chunks now take `bytes_held`."""
    layout, runs = header.layout, [len(run) for run in ranges(chunks)]
    is_remote = place is not None and not place.is_local
    size = min(_task_chunks(rows, layout, len(chunks), is_remote), max(runs, default=1))
    rule_arrays = to_record(rule)[1].values()
    n_bytes = layout.n_chunks * layout.chunk_bytes + sum(array.nbytes for array in rule_arrays)
    n_kept_files = len(header.kept) * (layout.n_chunks + 2) + 2 * bool(header.kept)
    memory = _projected_memory(rows, rule, header, size, is_remote)
    obstacles = (_lack_of_disk(place, n_bytes - bytes_held), _lack_of_memory(memory))
    return Plan(
        n_rows=layout.n_rows,
        n_features=layout.n_features,
        dtype=layout.dtype,
        chunk_rows=layout.chunk_rows,
        n_chunks=layout.n_chunks,
        chunks_to_write=len(chunks),
        n_tasks=sum(-(-run // size) for run in runs),
        n_files=layout.n_chunks
        + 4
        + n_kept_files
        + sum(1 + bool(array.size) for array in rule_arrays),
        n_bytes=n_bytes,
        task_memory=memory,
        obstacles=tuple(filter(None, obstacles)) if chunks else (),
    )


def input_row_bytes(rows: Rows, itemsize: int | None = None) -> int:
    itemsize = itemsize or max(rows.array.dtype.itemsize, 4)
    if rows.is_sparse:
        return min(rows.n_columns, _SPARSE_ROW_ENTRIES) * (itemsize + 4)
    return rows.n_columns * itemsize


def _projected_memory(
    rows: Rows, rule: Rule, header: Header, task_chunks: int, is_remote: bool
) -> int:
    layout = header.layout
    task_rows = min(task_chunks * layout.chunk_rows, layout.n_rows)
    # A task can straddle two input blocks, and it joins its rows into a converted copy.
    blocks = sum(sorted(rows.array.chunks[0])[-2:]) + task_rows
    if rows.in_memory is not None and not active_client():
        blocks = 0
    input_bytes = (min(blocks, rows.n_rows) + 2 * task_rows) * input_row_bytes(rows)
    tile_rows = min(_TILE_ROWS, header.tile_limit)
    # Halves are computed in float32, and a compact rule's features from all its waves.
    wave_bytes = 2 * rule.weights.size * (8 if layout.dtype == "float64" else 4)
    tiles = _TILE_COPIES * min(tile_rows * wave_bytes, _LARGEST_TILE_BYTES)
    tile_input = 0 if rows.is_sparse else 2 * tile_rows * input_row_bytes(rows, itemsize=8)
    # The rule as it arrives, and its nodes rescaled in up to two precisions.
    rule_bytes = sum(array.nbytes for array in to_record(rule)[1].values())
    if rows.is_sparse:
        rule_bytes = max(rule_bytes, 8 * rule.dim * rule.weights.size)
    # Compressing copies a chunk thrice. Uploading holds some, and one more that is being made.
    n_held = 4 * layout.compress
    if is_remote:
        n_held += min(task_chunks, chunks_in_flight(layout.chunk_bytes)) + 1
    whole_chunk = n_held * layout.chunk_bytes
    return int(_FIXED_MEMORY + input_bytes + tiles + tile_input + 2.5 * rule_bytes + whole_chunk)


def _lack_of_disk(place: Location | None, needed: int) -> str | None:
    if place is None or not place.is_local:
        return None
    path = Path(place.address)
    nearest = next(filter(os.path.exists, (path, *path.parents)), None)
    if nearest is None:
        return f"there is no drive {path.anchor} for {place}; connect it, or choose another path"
    try:
        usage = shutil.disk_usage(nearest)
    except OSError:
        return None
    # ramfs and some FUSE file systems report no size at all.
    if not usage.total or needed <= usage.free:
        return None
    return (
        f"the store needs {format_bytes(needed)} more, but the disk of {place} has "
        f"{format_bytes(usage.free)} free; free some, choose another disk, "
        "or ask for fewer features"
    )


def _lack_of_memory(needed: int) -> str | None:
    if needed <= _SMALL_TASK_MEMORY and not active_client():
        return None
    allowed = task_memory()
    if allowed is None or needed <= allowed:
        return None
    return (
        f"a task needs up to {format_bytes(needed)} of memory, but each thread has "
        f"{format_bytes(allowed)}; give the workers more memory or fewer threads, "
        "or cut the input into smaller blocks"
    )
