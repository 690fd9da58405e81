"""This module cuts a job into chunks and tasks, and says what it takes and whether it fits here."""

import math
import os
import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xxhash
from dask.utils import format_bytes

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.execution.cluster import Workers, named_workers
from srff_dask.execution.running import active_client, memory_limit, parallelism, task_memory
from srff_dask.io.locations import Location
from srff_dask.jobs.request import JobRequest
from srff_dask.rules.rule import Rule, encoding_of, to_record
from srff_dask.store.folder import Folder, chunks_in_flight, open_folder, unseen_store
from srff_dask.store.layout import PARTIAL, ROOT
from srff_dask.store.metadata import Header
from srff_dask.store.state import State, ranges

_MB = 2**20
# Chunks aim at this size, which suits a reader, and one request to an object store.
_CHUNK_BYTES = 8 * _MB
# A chunk grows to hold this many rows, since shorter matrix products spend much of their time
# repacking the nodes.
_PRODUCT_ROWS = 1024
# This caps a default chunk's features and input, and the input of a task of several chunks.
_LARGEST_CHUNK_BYTES = 64 * _MB
# Beyond this many files chunks grow instead, for the sake of parallel file systems.
_MOST_CHUNKS = 2**16
# A task writes up to this much, so that the scheduler's millisecond for it is a few percent.
_TASK_BYTES = 128 * _MB
# A task may read this much, even of small blocks. An input block that two tasks share is a task of
# its own, and is often sent between workers.
_TASK_INPUT_BYTES = 32 * _MB
# Each thread gets several tasks, so that the last ones leave little idle time.
_TASKS_PER_THREAD = 8
# The memory estimate assumes that features are computed in tiles of at most this many rows.
_TILE_ROWS = 1024
# It also assumes that no tile is larger than this.
_LARGEST_TILE_BYTES = 64 * _MB
# The transform holds a tile of phases, one of features, and float64 copies of both for far rows.
_TILE_COPIES = 4
# Kept text is held as it was read, as Python strings, and as the bytes that are compressed.
_TEXT_COPIES = 3
# The rule is held as it arrives, with its nodes rescaled in both precisions.
_RULE_COPIES = 2.5
# This covers BLAS's buffers and the allocator's slack.
_FIXED_MEMORY = 48 * _MB
# A row of sparse input has no known size, and this many entries is generous for text.
_SPARSE_ROW_ENTRIES = 1000


@dataclass(frozen=True)
class Plan:
    """A `Plan` says what `featurize` would do. Sizes are in bytes, before any compression.

    Attributes:
        n_files, n_bytes: of the finished store. The bytes are without those of kept columns.
        chunks_to_write: all of them, less those that the store already holds.
        task_memory: the projected peak of one task, beyond the interpreter and its libraries.
        obstacles: why the job would be refused here for lack of disk or memory; empty if it fits.
        added, replaced, dropped: the files of a partitioned store, by their names below the input.
        retained: the files that have gone and whose partitions would stay.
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
    added: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    retained: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Work:
    """A `Work` is some chunks of one input, bound for one group: a plain store or a partition.

    Attributes:
        chunks: the ascending indices of the chunks to read or write.
        folder: the group's. It is None in a plan that has no store.
        state: what a plain store held before.
        first_new: the first row that no finished run has stored. The rows from here on are
            checked against those that the rule was fitted on.
    """

    rows: Rows
    header: Header
    rule: Rule
    chunks: Sequence[int]
    folder: Folder | None
    state: State | None = None
    first_new: int = 0


@dataclass(frozen=True)
class Load:
    """A `Load` says how a `Work` is cut into tasks, and what they need.

    Attributes:
        runs: the consecutive chunks of each task.
        n_bytes: what the features add to the store, before any compression.
        task_memory: the projected peak bytes of the largest task.
    """

    runs: list[range]
    n_bytes: int
    task_memory: int


def choose_chunk_rows(rows: Rows, rule: Rule, itemsize: int) -> int:
    """Return the default rows in a chunk: a power of two that ignores the input's chunking."""
    row_bytes = rule.n_features * itemsize + _text_bytes(rows)
    # The factor 2 makes up for rounding down to a power of two.
    wanted = max(_CHUNK_BYTES / row_bytes, _PRODUCT_ROWS, 2 * rows.n_rows / _MOST_CHUNKS)
    numbers_bytes = input_row_bytes(rows, itemsize=8) if rows.is_sparse else 8 * rule.dim
    allowed = _LARGEST_CHUNK_BYTES / max(row_bytes, numbers_bytes)
    return 2 ** int(math.log2(max(1, min(wanted, allowed))))


def most_chunk_rows(rows: Rows, chunk_rows: int) -> int:
    """Return `chunk_rows`, or fewer if their kept text would exceed `_LARGEST_CHUNK_BYTES`."""
    return max(1, min(chunk_rows, _LARGEST_CHUNK_BYTES // max(_text_bytes(rows), 1)))


def loads_of(works: Sequence[Work], is_writing: bool = True) -> list[Load]:
    """Return the load of each work, where all of them run in one graph."""
    n_chunks, n_threads, loads = sum(len(work.chunks) for work in works), parallelism(), []
    for work in works:
        rows, layout = work.rows, work.header.layout
        is_remote = is_writing and work.folder is not None and not work.folder.place.is_local
        row_bytes = input_row_bytes(rows) + _text_bytes(rows)
        # An input block is in memory whole, so a task may as well take as many rows.
        input_rows = max(_TASK_INPUT_BYTES // row_bytes, *rows.array.chunks[0])
        task_chunks = min(
            _TASK_BYTES // (layout.chunk_rows * layout.row_bytes),
            min(input_rows, _LARGEST_CHUNK_BYTES // row_bytes) // layout.chunk_rows,
            # A task that uploads ends by waiting for its last chunks, so it should not end often.
            -(-n_chunks // n_threads) if is_remote else n_chunks // (_TASKS_PER_THREAD * n_threads),
        )
        task_chunks = max(task_chunks, 1)
        runs = [
            run[i : i + task_chunks]
            for run in ranges(work.chunks)
            for i in range(0, len(run), task_chunks)
        ]
        memory = _projected_memory(work, max(map(len, runs), default=1), is_remote)
        replaced = sum(work.state.sizes.get(i, 0) for i in work.chunks) if work.state else 0
        loads.append(Load(runs, len(work.chunks) * layout.chunk_bytes - replaced, memory))
    return loads


def obstacles(loads: Sequence[Load], place: Location | None, overwrite: bool) -> tuple[str, ...]:
    """Return why these loads cannot be written here, for lack of disk or of memory."""
    if not any(load.runs for load in loads):
        return ()
    disk = _lack_of_disk(place, sum(load.n_bytes for load in loads), overwrite)
    return tuple(filter(None, (disk, _lack_of_memory(max(load.task_memory for load in loads)))))


def refuse(found: Sequence[str]) -> None:
    """Raise the first of some obstacles, if there is any."""
    if found:
        raise SrffError(found[0])


def make_plan(
    request: JobRequest, header: Header, groups: Sequence[Header], loads: Sequence[Load]
) -> Plan:
    """Return the plan for a store whose rows will lie in these groups: itself or its partitions."""
    layout, rule_arrays = header.layout, to_record(request.rule)[1].values()
    runs = [run for load in loads for run in load.runs]
    n_rule_files = 1 + sum(1 + bool(array.size) for array in rule_arrays)
    # A partitioned store has a root, a ledger and the group `partitions`, beside its partitions.
    n_outer_files = 3 * header.is_partitioned + bool(header.rule_group)
    return Plan(
        n_rows=layout.n_rows,
        n_features=layout.n_features,
        dtype=layout.dtype,
        chunk_rows=layout.chunk_rows,
        n_chunks=sum(group.layout.n_chunks for group in groups),
        chunks_to_write=sum(map(len, runs)),
        n_tasks=len(runs),
        n_files=sum(map(_n_files, groups)) + n_rule_files + n_outer_files,
        n_bytes=sum(group.layout.n_chunks * group.layout.chunk_bytes for group in groups)
        + sum(array.nbytes for array in rule_arrays),
        task_memory=max((load.task_memory for load in loads), default=0),
        obstacles=obstacles(loads, request.place, request.overwrite and not request.replaced),
    )


def _n_files(group: Header) -> int:
    """Count a group's files, without the marks of missing kept values.

    Beside the chunks there is a `zarr.json` for the root, the features and the ledger. Kept columns
    add one for each of their two groups, and two for each column.
    """
    n_chunks, n_kept = group.layout.n_chunks, len(group.kept)
    return 3 + n_chunks + (2 + n_kept * (n_chunks + 2) if n_kept else 0)


def input_row_bytes(rows: Rows, itemsize: int | None = None) -> int:
    """Return about how many bytes an input row takes. A sparse entry has a 4-byte index too."""
    itemsize = itemsize or max(rows.array.dtype.itemsize, 4)
    if rows.is_sparse:
        return min(rows.n_columns, _SPARSE_ROW_ENTRIES) * (itemsize + 4)
    return rows.n_columns * itemsize


def _text_bytes(rows: Rows) -> int:
    """Return the memory that a row's kept text takes."""
    return rows.kept.row_bytes if rows.kept else 0


def _projected_memory(work: Work, task_chunks: int, is_remote: bool) -> int:
    """Return an upper estimate of the bytes that a task of `task_chunks` chunks holds at once."""
    rows, rule, header, layout = work.rows, work.rule, work.header, work.header.layout
    task_rows = min(task_chunks * layout.chunk_rows, layout.n_rows)
    # A task can straddle two input blocks, and it joins its rows into a converted copy.
    block_rows = min(sum(sorted(rows.array.chunks[0])[-2:]) + task_rows, rows.n_rows)
    text_bytes = (block_rows + _TEXT_COPIES * task_rows) * _text_bytes(rows)
    if rows.in_memory is not None and not active_client():
        block_rows = 0
    input_bytes = (block_rows + 2 * task_rows) * input_row_bytes(rows) + text_bytes
    if encoding_of(rule).is_prepared:  # One chunk's readings become numbers, which are digested.
        input_bytes += 2 * layout.rows_in(0) * rule.dim * 8
    tile_rows = min(_TILE_ROWS, header.tile_limit)
    # Narrower features are computed in float32, and a compact rule's from all its sines.
    sine_bytes = 2 * rule.weights.size * (8 if layout.dtype == "float64" else 4)
    tiles = _TILE_COPIES * min(tile_rows * sine_bytes, _LARGEST_TILE_BYTES)
    tile_input = 0 if rows.is_sparse else 2 * tile_rows * rule.dim * 8
    rule_bytes = sum(array.nbytes for array in to_record(rule)[1].values())
    if rows.is_sparse:
        rule_bytes = max(rule_bytes, 8 * rule.dim * rule.weights.size)
    # Compressing copies a chunk thrice. Uploading holds some, and one more that is being made.
    n_held = 4 * layout.compress
    if is_remote:
        n_held += min(task_chunks, chunks_in_flight(layout.chunk_bytes)) + 1
    held = _RULE_COPIES * rule_bytes + n_held * layout.chunk_bytes
    return int(_FIXED_MEMORY + input_bytes + tiles + tile_input + held)


def _lack_of_disk(place: Location | None, needed: int, overwrite: bool) -> str | None:
    """Return why the disk could not take `needed` more bytes, or None if it may."""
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
    if overwrite and needed > usage.free:
        needed -= sum(size for _, size in open_folder(place).files())
    # ramfs and some FUSE file systems report no size at all.
    if not usage.total or needed <= usage.free:
        return None
    return (
        f"the store needs {format_bytes(needed)} more, but the disk of {place} has "
        f"{format_bytes(usage.free)} free; free some, choose another disk, "
        "or ask for fewer features"
    )


def _lack_of_memory(needed: int) -> str | None:
    """Return why a task of `needed` bytes would not fit in memory, or None if it may.

    On a cluster it must fit one thread's share of a worker. Locally it may take the whole process's
    memory, since fewer threads are then run.
    """
    if active_client():
        allowed, who, remedy = (
            task_memory(),
            "each thread",
            "the workers more memory or fewer threads",
        )
    else:
        allowed, who, remedy = memory_limit(), "this process", "it more memory"
    if allowed is None or needed <= allowed:
        return None
    return (
        f"a task needs up to {format_bytes(needed)} of memory, but {who} has "
        f"{format_bytes(allowed)}; give {remedy}, or cut the input into smaller blocks"
    )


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
        before = _file_digest(folder, key)
        answers = workers.ask(_file_digest_on_worker, open_folder(folder.place), key)
        # Another run may replace the root meanwhile.
        expected = before, _file_digest(folder, key) if read_only else before
    finally:
        if not read_only:
            with suppress(SrffError):  # The next run removes it.
                folder.delete([key])
    if failed := {name: answer for name, answer in answers.items() if answer not in expected}:
        cause = next((a for a in failed.values() if isinstance(a, BaseException)), None)
        raise unseen_store(folder.place, named_workers(failed), cause)


def _file_digest(folder: Folder, key: str) -> str | None:
    return None if (content := folder.read(key)) is None else xxhash.xxh3_64_hexdigest(content)


async def _file_digest_on_worker(folder: Folder, key: str) -> str | None:
    """Read in a thread, since a worker whose event loop waits for a store misses its heartbeats."""
    import asyncio

    return await asyncio.to_thread(_file_digest, folder, key)
