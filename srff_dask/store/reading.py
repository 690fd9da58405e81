"""This module reads a plain or partitioned store as it was when it was opened.

Whatever is read is compared with the ledger of that moment. So a reader gets the rows of one
finished run or an error, even while the store is appended to or overwritten.
"""

import os
import re
import sys
import threading
import uuid
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from fnmatch import translate
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.archive import read_archive
from srff_dask.io.columns import listed, quoted
from srff_dask.io.kept import Copy, Misfit, digest_copies
from srff_dask.io.locations import Location
from srff_dask.rules.rule import Rule, from_record
from srff_dask.store.folder import Folder, open_folder, unseen_store
from srff_dask.store.kept import read_kept
from srff_dask.store.layout import ROOT, Layout, chunk_key
from srff_dask.store.ledger import (
    Record,
    joint_digest,
    read_records,
    section_edges,
    spelled_checksums,
)
from srff_dask.store.metadata import Header, read_header, read_rule, root_attribute
from srff_dask.store.partitions import (
    Manifest,
    StoredPartition,
    partition_folder,
    read_root,
)
from srff_dask.store.state import State, named, no_store, require_state, state_with
from srff_dask.store.zarr_files import RunningChecksum, decode_chunk, extend_checksum

if TYPE_CHECKING:
    import dask.array as da

Item = TypeVar("Item")
Result = TypeVar("Result")

# These are the threads that read chunks, and the most bytes that they read ahead. An object store
# is slow to answer, so it gets many of both.
_REMOTE_READERS, _REMOTE_AHEAD_BYTES = 16, 128 * 2**20
# A disk needs only a second thread, for the checksums.
_LOCAL_READERS, _LOCAL_AHEAD_BYTES = 2, 16 * 2**20
# However small the items are, no more than this many are read ahead.
_MOST_ITEMS_AHEAD = 4 * _REMOTE_READERS
# This random ID tells the process that opened a store from the workers that it is sent to.
_PROCESS = uuid.uuid4().hex


class StoredChunk(NamedTuple):
    """A `StoredChunk` is one chunk of a partition. A plain store is one nameless partition."""

    partition: StoredPartition
    number: int
    n_rows: int

    @property
    def key(self) -> tuple[str, int]:
        return self.partition.group, self.number


@dataclass
class _Learned:
    """This caches what one process has found while reading.

    Attributes:
        records: each partition's ledger, by its group.
        checksums: those of each chunk that was read whole, by (group, chunk).
        kept_digests: the digest of each kept column, by (group, chunk).
        text_bytes: the bytes of kept text in a row, by the positions of the text columns.
    """

    records: dict[str, Sequence[Record]] = field(default_factory=dict)
    checksums: dict[tuple[str, int], str] = field(default_factory=dict)
    kept_digests: dict[tuple[str, int], list[str]] = field(default_factory=dict)
    text_bytes: dict[tuple[int, ...], int] = field(default_factory=dict)
    locks: dict[Any, threading.Lock] = field(default_factory=lambda: defaultdict(threading.Lock))


@dataclass(frozen=True, eq=False)
class StoredRows:
    """`StoredRows` reads a store's last finished run. It can be pickled, and survives a fork.

    Attributes:
        has_missing: whether each kept column has a missing value anywhere in the store.
        partitions: those that were chosen.
        input: the address of a partitioned store's input.
        records: a plain store's ledger.
        marked: for each kept column of a plain store, the chunks that have a missing value.
        opener: the ID of the process that opened it, which a worker may not share a disk with.
    """

    folder: Folder
    header: Header
    partitions: Sequence[StoredPartition]
    has_missing: tuple[bool, ...] = ()
    input: str = ""
    records: tuple[Record, ...] = ()
    marked: tuple[frozenset[int], ...] = ()
    opener: str = _PROCESS

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def place(self) -> Location:
        return self.folder.place

    @cached_property
    def chunks(self) -> list[StoredChunk]:
        """Return all chunks in the order of their rows."""
        return [chunk for partition in self.partitions for chunk in chunks_of(partition)]

    @property
    def n_rows(self) -> int:
        return sum(partition.n_rows for partition in self.partitions)

    @property
    def dtype(self) -> np.dtype:
        """Return the dtype of the features that readers get."""
        return np.dtype(np.float32 if self.header.int8_step else self.header.layout.dtype)

    @property
    def has_sections(self) -> bool:
        """Return whether a section of a chunk can be read and checked without the rest."""
        return not self.header.layout.compress and all(r.checksums for r in self.records)

    def row_bytes(self, positions: Sequence[int]) -> int:
        """Return the bytes in memory of a row's features, and of its text in these kept columns.

        Stored text is compressed, so its size is measured by reading one chunk: that with the
        largest files in a plain store, and that with the most rows in a partitioned one.
        """
        size = self.header.layout.n_features * self.dtype.itemsize
        texts = tuple(position for position in positions if self.header.kept[position].is_text)
        if texts and self.chunks and texts not in self._learned.text_bytes:
            weights = [record.size for record in self.records] or [c.n_rows for c in self.chunks]
            chunk = self.chunks[int(np.argmax(weights))]
            copies = self.kept(chunk, texts)
            self._learned.text_bytes[texts] = sum(c.memory for c in copies) // chunk.n_rows
        return size + self._learned.text_bytes.get(texts, 0)

    def features(self, chunk: StoredChunk, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return these rows of a chunk, as floats that may be read-only."""
        layout, record = self.header.layout, self._record(chunk)
        stop = chunk.n_rows if stop is None else stop
        checksums = self._learned.checksums.get(chunk.key, record.checksums)
        rows = None
        if checksums and not layout.compress:
            rows = _read_sections(self._group(chunk), layout, record, checksums, range(start, stop))
        if rows is None:
            rows = self._whole_chunk(chunk, record, checksums)[start:stop]
        if step := self.header.int8_step:
            return np.multiply(rows, step, dtype=self.dtype)
        return rows.astype(self.dtype, copy=False)

    def _whole_chunk(self, chunk: StoredChunk, record: Record, expected: str) -> np.ndarray:
        """Read all of a chunk's rows, check them against `expected`, and cache their checksums."""
        rows, found = read_chunk(self._group(chunk), self.header.layout, record)
        # Old ledgers have no checksums, and another machine may round an append differently.
        if rows is None or (found != expected and not self._may_differ(chunk, expected)):
            raise self._failure(chunk)
        self._learned.checksums[chunk.key] = found
        return rows

    def _may_differ(self, chunk: StoredChunk, expected: str) -> bool:
        """Return whether to accept a chunk whose checksums are not the `expected` ones.

        Either none were recorded, or this is the last chunk and an append may have rewritten it. In
        both cases the store must still have the chunk's rows as they were when it was opened.
        """
        header = read_header(self.folder) if self.records and chunk == self.chunks[-1] else None
        is_growing = header is not None and not header.complete
        return (is_growing or not expected) and self._is_current(chunk)

    def kept(self, chunk: StoredChunk, positions: Sequence[int]) -> list[Copy]:
        """Return a chunk of the kept columns at these positions, in the store's types.

        The ledger has one digest for all columns. So the first reading of a chunk takes them all,
        and notes a digest of each for the readings that follow.
        """
        if not positions:
            return []
        digests = self._learned.kept_digests
        with self._learned.locks[key := chunk.key]:
            if is_first := key not in digests:
                copies = self._read_kept(chunk, range(len(self.header.kept)))
                if not self._record(chunk).digest.endswith(digest_copies(copies)):
                    raise self._failure(chunk)
                if len(positions) < len(copies):
                    digests[key] = [digest_copies([copy]) for copy in copies]
                copies = [copies[position] for position in positions]
        if not is_first:
            copies = self._read_kept(chunk, positions)
            if [digest_copies([copy]) for copy in copies] != [digests[key][i] for i in positions]:
                raise self._failure(chunk)
        return [self._widened(c, i, chunk) for c, i in zip(copies, positions, strict=True)]

    def _read_kept(self, chunk: StoredChunk, positions: Sequence[int]) -> list[Copy]:
        partition, number, n_rows = chunk
        may_miss = [number in each for each in self.marked] or partition.has_missing
        copies = read_kept(self._group(chunk), partition.kept, number, n_rows, positions, may_miss)
        if copies is None:
            raise self._failure(chunk)
        return copies

    def _widened(self, copy: Copy, position: int, chunk: StoredChunk) -> Copy:
        """Cast a partition's kept column to the store's type, or raise if a value would change."""
        try:
            return copy.cast(column := self.header.kept[position])
        except Misfit:
            raise SrffError(
                f"the kept column {quoted(column.name)} is {copy.column} in "
                f"{chunk.partition.name!r}, with values that the {column} of other files would "
                "change; give it one type throughout"
            ) from None

    def fetched_ahead(
        self, read: Callable[[Item], Result], items: Iterable[Item], size: Callable[[Item], int]
    ) -> Iterator[Result]:
        """Yield `read(item)` for each item in order, while threads read the next ones.

        `size(item)` gives a result's bytes, which limit the reading ahead. The number of items read
        ahead starts at one and doubles with each result, so taking only the first costs little.
        """
        is_local = self.place.is_local
        room = _LOCAL_AHEAD_BYTES if is_local else _REMOTE_AHEAD_BYTES
        pool = ThreadPoolExecutor(_LOCAL_READERS if is_local else _REMOTE_READERS, "srff-reads")
        waiting: deque[tuple[Future[Result], int]] = deque()
        depth = 1
        try:
            for item in items:
                waiting.append((pool.submit(read, item), size(item)))
                room -= waiting[-1][1]
                while len(waiting) > depth or (room < 0 and len(waiting) > 1):
                    room, depth = room + waiting[0][1], min(2 * depth, _MOST_ITEMS_AHEAD)
                    yield waiting.popleft()[0].result()
            while waiting:
                yield waiting.popleft()[0].result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @property
    def _learned(self) -> _Learned:
        """Return this process's cache. A forked child starts afresh, as a lock may be held."""
        name = f"_learned_in_{os.getpid()}"
        return vars(self).get(name) or vars(self).setdefault(name, _Learned())

    def _group(self, chunk: StoredChunk) -> Folder:
        """Return the folder that holds the chunk. Only a plain store has `records`."""
        return self.folder if self.records else partition_folder(self.folder, chunk.partition.group)

    def _record(self, chunk: StoredChunk) -> Record:
        """Return the chunk's record. A partition's ledger is read when it is first needed."""
        group, ledgers = chunk.partition.group, self._learned.records
        with self._learned.locks[group]:
            records = self.records or ledgers.get(group)
            ledgers[group] = records or partition_records(self.folder, chunk.partition)
        if not ledgers[group]:
            raise self._failure(chunk)
        return ledgers[group][chunk.number]

    def _is_current(self, chunk: StoredChunk) -> bool:
        """Return whether the store's last finished run still has the chunk that was opened."""
        header, manifest = read_root(self.folder)
        if manifest or not self.records:
            return manifest is not None and chunk.partition.group in manifest.groups
        if header is None or header.stamp != self.header.stamp:
            return False
        records = read_records(self.folder)[chunk.number : chunk.number + 1]
        return [record.digest for record in records] == [self.records[chunk.number].digest]

    def _failure(self, chunk: StoredChunk) -> SrffError:
        """Return the error for a chunk that cannot be read, after finding out why."""
        if self.folder.read(ROOT) is None:
            if self.opener != _PROCESS:
                return unseen_store(self.place)
            return SrffError(f"{self.place} was removed after it was opened; write it again")
        name = chunk.partition.name
        what = f"the partition {name!r} of {self.place}" if name else self.place
        if not self._is_current(chunk):
            return SrffError(f"{what} was replaced after it was opened; open it again")
        return SrffError(
            f"chunk {chunk.number} of {what} fails its checksum, or has gone since it was opened; "
            "run srff-dask verify --repair on the store, then the job again"
        )


def chunks_of(partition: StoredPartition) -> list[StoredChunk]:
    tops = range(0, partition.n_rows, partition.chunk_rows)
    return [
        StoredChunk(partition, number, min(partition.chunk_rows, partition.n_rows - top))
        for number, top in enumerate(tops)
    ]


def partition_records(folder: Folder, partition: StoredPartition) -> list[Record]:
    """Return a partition's records, or none if its ledger is missing, damaged or another's."""
    records = read_records(partition_folder(folder, partition.group), may_lack=True)
    return records if joint_digest(record.digest for record in records) == partition.digest else []


def check_widening(folder: Folder, before: Manifest, after: Manifest) -> None:
    """Refuse the manifest `after` if casting a partition to its kept types would change a value.

    Only the values can tell whether integers fit a float, or times a finer unit. So a column is
    read wherever its type in a partition differs from the store's, unless `before` has the same
    partition and the same types.
    """
    columns, stored = after.header.kept, StoredRows(folder, after.header, after.partitions)
    checked = before.groups if before.header.kept == columns else set()
    for partition in after.partitions:
        if partition.group not in checked and partition.n_rows and partition.kept != columns:
            pairs = enumerate(zip(partition.kept, columns, strict=True))
            positions = [i for i, (own, wide) in pairs if not own.is_stored_like(wide)]
            for chunk in chunks_of(partition):
                stored.kept(chunk, positions)  # This raises if the cast changes a value.


def read_chunk(folder: Folder, layout: Layout, record: Record) -> tuple[np.ndarray | None, str]:
    """Return a chunk's recorded rows and their checksums, or (None, "") if it is damaged."""
    values = decode_chunk(folder.read(chunk_key(record.index)), layout.dtype, layout.compress)
    if values is None or len(values) < record.rows * layout.n_features:
        return None, ""
    rows = values[: record.rows * layout.n_features].reshape(record.rows, -1)
    checksum = RunningChecksum([row * layout.row_bytes for row in section_edges(record.rows)[1:]])
    checksum.add(rows)
    return rows, spelled_checksums(checksum.noted)


def _read_sections(
    folder: Folder, layout: Layout, record: Record, checksums: str, rows: range
) -> np.ndarray | None:
    """Return these rows from one ranged read, or None if their sections fail their checksum.

    `checksums` has the running CRC32C at the end of each section. So extending the one before the
    range by the bytes read must give the one at the range's end.
    """
    edges = section_edges(record.rows)
    running = [0, *np.frombuffer(bytes.fromhex(checksums), ">u4").tolist()]
    first, end = bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop)
    start, stop = edges[first] * layout.row_bytes, edges[end] * layout.row_bytes
    content = folder.read(chunk_key(record.index), start, stop) or b""
    if len(content) != stop - start or extend_checksum(running[first], content) != running[end]:
        return None
    values = np.frombuffer(content, np.dtype(layout.dtype).newbyteorder("<"))
    return values.reshape(-1, layout.n_features)[rows.start - edges[first] :][: len(rows)]


def open_rows(place: Location, partitions: Any = None) -> StoredRows:
    """Open a store of either kind, or some partitions, with no request for each partition."""
    folder = open_folder(place)
    header, manifest = read_root(folder)
    if header is None:
        raise no_store(folder)
    if manifest is None:
        if partitions is not None:
            raise _not_partitioned(place)
        return _plain_rows(folder, state_with(folder, header, for_reading=True))
    if not manifest.header.complete:
        raise SrffError(f"{place} is unfinished: no run has ended yet; run the job again to resume")
    kinds = {(each.kept, each.has_missing) for each in manifest.partitions if each.n_rows}
    columns = range(len(header.kept))
    has_missing = tuple(any(flags[i] or own[i].is_unseen for own, flags in kinds) for i in columns)
    chosen = manifest.partitions if partitions is None else _chosen(manifest, partitions, place)
    if marked := [partition.name for partition in chosen if not partition.version]:
        raise SrffError(
            f"{place} is unfinished: verify found {listed(marked)} damaged; run the job again"
        )
    return StoredRows(folder, header, chosen, has_missing, manifest.input["address"])


def _plain_rows(folder: Folder, state: State) -> StoredRows:
    """Return the rows that a plain store's ledger has as finished, or refuse if any are lost."""
    header, records = state.header, list(state.ledger.manifest)
    if lacking := _unreadable(state):
        if read_header(folder) != header:  # A run began or ended while the store was listed.
            return _plain_rows(folder, require_state(folder))
    elif not records:
        lacking = state.missing()
    if lacking or not records:
        cause = f"it lacks {named('chunk', lacking)}" if lacking else "it is not finalised"
        raise SrffError(f"{folder.place} is unfinished: {cause}; run the job again to resume")
    if not header.complete:
        tell(
            f"a run on {folder.place} is under way or has failed, so these are the "
            f"{state.ledger.finished_rows:,} rows of the last one that finished"
        )
    if not (last := records[-1]).checksums and last.rows < header.tile_limit:
        # Once an append has replaced this chunk, nothing else could tell that it has these rows.
        records[-1] = replace(last, checksums=read_chunk(folder, header.layout, last)[1])
    marked = tuple(
        frozenset(index for index in chunks if index < len(records)) for chunks in state.marked
    )
    n_rows, step = state.ledger.finished_rows, records[0].rows
    whole = StoredPartition(name="", version="", n_rows=n_rows, chunk_rows=step, kept=header.kept)
    has_missing = tuple(map(bool, marked))
    return StoredRows(folder, header, [whole], has_missing, records=tuple(records), marked=marked)


def _unreadable(state: State) -> list[int]:
    """Return the chunks of the last finished run that are gone, of the wrong size or disputed.

    In an unfinished store, the last of them need only exist, since an append may have replaced it
    by a longer one. Its checksums are checked when it is read.
    """
    records = state.ledger.manifest
    sound = {record.index for record in records if state.has_size_of(record)} - state.disputed
    growing = set() if state.header.complete else {len(records) - 1} & state.sizes.keys()
    return sorted({*range(len(records))} - sound - growing)


def _chosen(manifest: Manifest, wanted: Any, place: Location) -> tuple[StoredPartition, ...]:
    """Return the partitions that `wanted` selects by name, glob or folder, in row order."""
    is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    patterns = list(wanted) if is_list else [wanted]
    if not patterns or not all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
        raise SrffError(f"partitions must be a glob or a list of names; got {wanted!r}")
    names, chosen = dict.fromkeys(partition.name for partition in manifest.partitions), set()
    for pattern in (os.fspath(each).replace(os.sep, "/").rstrip("/") for each in patterns):
        found = [pattern]
        if pattern not in names:
            either = re.compile(f"{translate(pattern)}|{translate(f'{pattern}/*')}")
            found = list(filter(either.match, names))
        if not found:
            raise SrffError(
                f"no partition of {place} matches {pattern!r}; it has "
                f"{listed(list(names)) or 'none'}, named by their paths below the input"
            )
        chosen.update(found)
    return tuple(partition for partition in manifest.partitions if partition.name in chosen)


def _not_partitioned(place: Location) -> SrffError:
    return SrffError(
        f"{place} is a plain store, which has no partitions; slice its rows instead, or write a "
        "store with partitioned=True (--partitioned)"
    )


def partitions(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> dict[str, slice]:
    """Return the rows that each input file has in a partitioned store, in row order.

    A file is named by its path below the input.
    """
    folder = open_folder(Location.parse(store, storage_options))
    header, manifest = read_root(folder)
    if manifest is None:
        raise _not_partitioned(folder.place) if header else no_store(folder)
    return manifest.slices()


def load_rule(path: Any, storage_options: Mapping[str, Any] | None = None) -> Rule:
    """Return the rule in a file from `Rule.save`, or in a feature store, finished or not."""
    folder = open_folder(Location.parse(path, storage_options))
    remedy = "name a file from Rule.save, or a feature store"
    if folder.is_file() and not (folder.place.protocol.startswith("http") and read_header(folder)):
        notes, arrays = read_archive(folder.place, "rule", remedy)
        if "model_rule" in notes:
            raise SrffError(
                f"{folder.place} holds a model, not a rule; take load_model(path).rule, or learn "
                "a rule with featurize --target"
            )
        if "reference_rule" in notes:
            raise SrffError(f"{folder.place} holds a reference for drift, not a rule; {remedy}")
        return from_record(notes, arrays, folder.place)
    if header := read_header(folder):
        return read_rule(folder, header)
    if root_attribute(folder) is not None:
        raise no_store(folder)
    raise SrffError(f"there is no rule at {folder.place}; {remedy}")


def open_features(
    store: Any, storage_options: Mapping[str, Any] | None = None, *, partitions: Any = None
) -> "da.Array":
    """Return a store's features as a lazy array, whose chunks are checked as they are read.

    During an append, or after one that failed, these are the rows of the last finished run. Once
    the store has been overwritten, the array gives its old rows or refuses.

    Args:
        partitions: a glob or a list of names, for only those files of a partitioned store.

    Raises:
        SrffError: if no run has finished, or a chunk of a plain store is missing or cut short.
    """
    stored = open_rows(Location.parse(store, storage_options), partitions)
    return _lazy(stored, position=None, token=uuid.uuid4().hex)


def open_kept(
    store: Any, storage_options: Mapping[str, Any] | None = None, *, partitions: Any = None
) -> dict[str, "da.Array"]:
    """Return a store's kept columns by name, each lazy and chunked as the features are.

    Text comes as objects, and times that had a zone in UTC. A missing value is NaN or NaT where
    the type has one, and otherwise None among objects. The arguments are as for `open_features`.
    """
    stored, token = open_rows(Location.parse(store, storage_options), partitions), uuid.uuid4().hex
    return {column.name: _lazy(stored, i, token) for i, column in enumerate(stored.header.kept)}


def _lazy(stored: StoredRows, position: int | None, token: str) -> "da.Array":
    """Return the kept column at this position, or for None the features, as a Dask array.

    The token is random, since a cluster would otherwise reuse the blocks of a store since replaced.
    """
    import dask
    import dask.array as da
    from dask.layers import ArrayBlockIdDep

    if position is None:
        label, width, dtype = "features", {"j": stored.header.layout.n_features}, stored.dtype
    else:
        label, width = f"kept-{position}", {}
        dtype = stored.header.kept[position].numpy_dtype(stored.has_missing[position])
    if not (sizes := tuple(chunk.n_rows for chunk in stored.chunks)):
        return da.empty((0, *width.values()), dtype=dtype)
    shared = dask.delayed(stored, name=f"store-{token}", traverse=False)
    return da.blockwise(
        partial(_block, position),
        ("i", *width),
        *(ArrayBlockIdDep((sizes,)), "i", shared, None),
        new_axes=width,
        adjust_chunks={"i": sizes},
        align_arrays=False,
        name=f"{label}-{token}",
        meta=np.empty((0,) * (1 + len(width)), dtype),
    )


def _block(position: int | None, block_id: tuple[int], stored: StoredRows) -> np.ndarray:
    """Return one writable block of the array that `_lazy` makes for this position."""
    chunk = stored.chunks[block_id[0]]
    if position is None:
        return np.require(stored.features(chunk), requirements="W")
    return stored.kept(chunk, [position])[0].to_numpy(stored.has_missing[position]).copy()


def _forget_dask_threads() -> None:
    """Drop Dask's thread pools in a forked child, whose `compute` would wait on them for ever."""
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded).update(
            default_pool=None, pools=defaultdict(dict), pools_lock=threading.Lock()
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_dask_threads)
