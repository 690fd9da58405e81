"""`batches` gives features and kept columns to a training loop, shuffled and sharded at will.

A pass is planned before anything is read. The input's blocks are cut into stretches of consecutive
rows and put in one sequence, which is cut into shards of equal length, and each shard into windows.
A window is the rows that are in memory together: the shuffle buffer. To shuffle, the sequence is
ordered so that every window draws on the whole input, and each window's rows are then permuted. The
plan follows from the seed, so ranks need not communicate, and a pass can resume anywhere.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby, islice, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from srff_dask.dataset.keeping import kept_between, missing_in_kept, rows_keeping
from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError, truth_value, whole_number
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite, feature_dtype, stack
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.io.input import as_input
from srff_dask.io.kept import Copy, joined_copies
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import input_row_bytes
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.rule import Rule, check_dim, check_rule, encoding_of, named_features
from srff_dask.store.folder import open_folder
from srff_dask.store.ledger import SECTIONS
from srff_dask.store.metadata import root_attribute
from srff_dask.store.reading import StoredRows, open_rows

Batch = tuple[np.ndarray, dict[str, np.ndarray]]
Window = tuple[Block, list[Copy]]

# A shuffled window holds up to about this much.
_WINDOW_BYTES = 128 * 2**20
# Without a shuffle, a window only saves the overhead of small blocks.
_ORDERED_WINDOW_BYTES = 8 * 2**20
# A window aims at this many stretches where they are cheap to read.
_MANY_STRETCHES = 128
# It aims at no fewer than this many where each costs a request, or the reading of much kept text.
_FEW_STRETCHES = 8
# Windows are made smaller than memory requires only if each still has this many stretches.
_ENOUGH_STRETCHES = 64
# A window gets about this many stretches at least, even if blocks must then be read repeatedly.
_FEWEST_STRETCHES = 4
# A stretch may be longer than intended by this factor before its block is cut more finely.
_SLACK = 1.2
# Every shard can afford to read all of an input of this size, so its blocks may be cut finely.
_SMALL_INPUT_BYTES = 16 * 2**20
# Kept columns are read whole for any stretch of their chunk, so a pass holds on to this much.
_KEPT_CACHE_BYTES = 32 * 2**20


class Stretch(NamedTuple):
    """A `Stretch` is a run of consecutive rows in one block of the input."""

    block: int
    start: int
    stop: int

    @property
    def n_rows(self) -> int:
        return self.stop - self.start


def batches(
    source: Any,
    rule: Rule | None = None,
    *,
    keep: Any = None,
    batch_size: int = 256,
    shuffle: bool = False,
    seed: int | None = 0,
    shard: tuple[int, int] | None = None,
    skip: int = 0,
    partitions: Any = None,
    dtype: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[Batch]:
    """Return one pass over all rows, as pairs of NumPy features and {name: kept column}.

    Args:
        source: a feature store; or, with a `rule`, any input that `featurize` takes.
        keep: the columns to give beside the features. By default, all that a store has kept.
        batch_size: the rows in every batch but the last.
        shuffle: each batch draws on the whole input, in about 128 MB of memory.
        seed: decides the order. Give each epoch its own, or None for a fresh one.
        shard: (rank, n_ranks), for one share of the pass. The shards of one seed hold every row
            once, and all have the same number of batches.
        skip: the number of this shard's batches to pass over, as when resuming.
        partitions: a glob or a list of names, for only those files of a partitioned store.
        dtype: of the features; by default the store's, or as for `featurize`.
        storage_options: for fsspec, when `source` is a URL.

    >>> from srff_dask import make_rule
    >>> table = {"x": [0.5, 1.5, 2.5], "label": ["a", "b", "a"]}
    >>> rule = make_rule(1, 8, sigma=1.0)
    >>> [(Z.shape, list(kept["label"])) for Z, kept in batches(table, rule, keep="label")]
    [((3, 8), ['a', 'b', 'a'])]
    """
    return open_batches(
        source,
        rule,
        keep=keep,
        batch_size=batch_size,
        shuffle=shuffle,
        partitions=partitions,
        dtype=dtype,
        storage_options=storage_options,
    ).batches(seed, shard, skip)


def open_batches(
    source: Any,
    rule: Rule | None = None,
    *,
    keep: Any = None,
    batch_size: int = 256,
    shuffle: bool = False,
    partitions: Any = None,
    dtype: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> "Batcher":
    """Open a source once for any number of passes. The arguments are those of `batches`."""
    batch_size, shuffle = whole_number("batch_size", batch_size), truth_value("shuffle", shuffle)
    if rule is None:
        if not isinstance(source, str | os.PathLike | Location):
            raise SrffError("give the path of a feature store, or a table and a rule")
        stored = open_rows(Location.parse(source, storage_options), partitions)
        wanted = feature_dtype(np.dtype(np.float32), dtype or stored.dtype)
        return Batcher(_StoreFeed(stored, _positions(stored, keep), wanted), batch_size, shuffle)
    check_rule(rule)
    if partitions is not None:
        raise SrffError(
            "partitions chooses among a store's files; with a rule, use a glob as input"
        )
    files = as_input(source, storage_options)
    if files and _is_store(files.location):
        raise SrffError(
            f"{files.location} is a feature store, which has its rule; leave the rule out"
        )
    as_text = Stated(rule.settings.get("types")).texts
    rows = rows_keeping(files or source, encoding_of(rule), keep, as_text=as_text)
    check_dim(rule, rows.n_columns)
    feed = _TableFeed(rows, rule, feature_dtype(rows.array.dtype, dtype), missing_in_kept(rows))
    return Batcher(feed, batch_size, shuffle)


def checked_shard(shard: Any) -> tuple[int, int]:
    """Return the rank and the number of ranks that a user gave."""
    is_sequence = isinstance(shard, tuple | list) or (isinstance(shard, np.ndarray) and shard.ndim)
    if not (is_sequence and len(shard) == 2):
        raise SrffError(f"shard must be a pair (rank, n_ranks), such as (0, 4); got {shard!r}")
    n_ranks = whole_number("n_ranks in shard", shard[1])
    return whole_number("the rank in shard", shard[0], 0, n_ranks - 1), n_ranks


def _is_store(place: Location) -> bool:
    with suppress(SrffError):  # An input's own reader says best why it cannot be read.
        return not place.is_web and root_attribute(open_folder(place)) is not None
    return False


def _positions(stored: StoredRows, keep: Any) -> list[int]:
    """Return where the columns in `keep` lie among a store's kept ones, and refuse others."""
    names = [column.name for column in stored.header.kept]
    if keep is None:
        return list(range(len(names)))
    wanted = [*map(name_of, keep if np.iterable(keep) and not isinstance(keep, str) else [keep])]
    if absent := [name for name in wanted if name not in names]:
        raise SrffError(
            f"{stored.place} has kept {listed(names) or 'no column'}, and not {quoted(absent[0])}; "
            "write it anew with that column in keep (--keep)"
        )
    return [names.index(name) for name in wanted]


@dataclass(frozen=True, eq=False)
class Batcher:
    """A `Batcher` is an opened source.

    It counts its batches without reading, and can be pickled.
    """

    feed: "_StoreFeed | _TableFeed"
    batch_size: int
    shuffle: bool

    @cached_property
    def n_rows(self) -> int:
        return sum(self.feed.sizes)

    def shard_rows(self, rank: int, n_ranks: int) -> range:
        """Return a shard's place in the sequence of all rows."""
        return range(self.n_rows * rank // n_ranks, self.n_rows * (rank + 1) // n_ranks)

    def n_batches(self, n_ranks: int = 1) -> int:
        """Return the number of batches in each of so many shards."""
        count = -(-self.n_rows // (n_ranks * self.batch_size))
        if self.n_rows // n_ranks < count:
            other_remedy = ", or a batch_size above 1" if self.n_rows >= n_ranks else ""
            raise SrffError(
                f"{n_ranks:,} shards cannot share {self.n_rows:,} rows in equal numbers of batches "
                f"of {self.batch_size:,}; use fewer shards{other_remedy}"
            )
        return count

    def batches(self, seed: int | None = 0, shard: Any = None, skip: int = 0) -> Iterator[Batch]:
        """Return one shard's pass, less its first `skip` batches."""
        rank, n_ranks = (0, 1) if shard is None else checked_shard(shard)
        skip = whole_number("skip", skip, least=0, most=self.n_batches(n_ranks))
        if seed is None and self.shuffle and (n_ranks > 1 or skip):
            raise SrffError("shard and skip need a seed, so that all passes agree on the order")
        if (n_ranks > 1 or skip) and not self.feed.can_be_cut:
            raise SrffError(
                "shard and skip need the rows in the same order each time, which a Dask frame "
                "does not promise after a shuffle, merge or sort; save or persist it first"
            )
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        return _Pass(self, whole_number("seed", seed, least=0), rank, n_ranks, skip)

    def generate(self, seed: int, rank: int, n_ranks: int, skip: int) -> Iterator[Batch]:
        """Yield one shard's batches after the first `skip`. `batches` has checked the arguments."""
        rows, n_batches = self.shard_rows(rank, n_ranks), self.n_batches(n_ranks)
        # These are the batches' bounds within the shard. A shard that is one row short of the
        # others may have to leave a row for its last batch.
        edges = (
            min(count * self.batch_size, len(rows) - n_batches + count)
            for count in range(skip, n_batches + 1)
        )
        position, pieces = next(edges), list[Window]()
        end = next(edges, position)
        # Within the shard, `position` is the next row to give, `end` is where its batch ends, and
        # `first` is where the current window starts.
        windows, first = self._windows(seed, rows, n_ranks, position)
        for window, copies in self.feed.read(windows):
            order = np.arange(window.shape[0])
            if self.shuffle:
                np.random.default_rng([seed, rank, first]).shuffle(order)
            while position < first + len(order):
                chosen = order[position - first : end - first]
                pieces.append((window[chosen], [copy[chosen] for copy in copies]))
                if (position := position + len(chosen)) == end:
                    yield self._batch(pieces)
                    pieces, end = [], next(edges, end)
            first += len(order)
            del window, copies

    def _batch(self, pieces: list[Window]) -> Batch:
        blocks, copies = zip(*pieces, strict=True)
        joined = copies[0] if len(copies) == 1 else joined_copies(copies)
        pairs = zip(joined, self.feed.has_missing, strict=True)
        kept = {copy.column.name: copy.to_numpy(has_missing) for copy, has_missing in pairs}
        return self.feed.features(stack(blocks)), kept

    def _windows(
        self, seed: int, rows: range, n_ranks: int, position: int
    ) -> tuple[list[list[Stretch]], int]:
        """Return a shard's windows from its row `position` on, and the row where the first starts.

        `rows` is the shard's range in the sequence of all rows. A shuffled pass must get the same
        windows wherever it resumes, so its first may start before `position`.
        """
        if position == len(rows):
            return [], position
        sizes = np.array(self.feed.sizes)
        if self.shuffle:
            n_windows = self._n_windows(n_ranks)
            sequence = _stratified_sequence(
                sizes, self._stretch_counts(sizes, n_ranks), n_windows * n_ranks, seed
            )
        else:
            sequence = np.column_stack([np.arange(len(sizes)), 0 * sizes, sizes])
            rows = rows[position:]
            n_windows = -(-len(rows) * self.feed.row_bytes // _ORDERED_WINDOW_BYTES)
        stretches = _rows_of(sequence, rows)
        tops = np.cumsum([0, *(stretches[:, 2] - stretches[:, 1])])
        edges = np.unique(np.searchsorted(tops, np.arange(n_windows + 1) * len(rows) // n_windows))
        if self.shuffle:
            edges = edges[np.searchsorted(tops[edges], position, side="right") - 1 :]
        windows = [[*map(Stretch._make, stretches[a:b].tolist())] for a, b in pairwise(edges)]
        return windows, int(tops[edges[0]]) if self.shuffle else position

    def _n_windows(self, n_ranks: int) -> int:
        """Return how many windows a shuffled shard has.

        There are enough for each to fit `_WINDOW_BYTES`. A resumed pass reads its first window
        whole, so an input of many small blocks gets more, up to `SECTIONS`. A count up to that is
        rounded up to a power of two, as a block's number of stretches is, so that those divide
        evenly among the windows.
        """
        count = -(-self.n_rows * self.feed.row_bytes // (n_ranks * _WINDOW_BYTES))
        cuts = min(
            self.feed.free_cuts(is_sharded=True), SECTIONS if self.feed.has_cheap_stretches else 1
        )
        affordable = len(self.feed.sizes) * cuts // (n_ranks * _ENOUGH_STRETCHES)
        # 2 ** n.bit_length() // 2 is the largest power of two up to n, or 0 for 0.
        count = max(count, min(SECTIONS, 2 ** affordable.bit_length() // 2))
        return count if count > SECTIONS else int(_next_power_of_two(count))

    def _stretch_counts(self, sizes: np.ndarray, n_ranks: int) -> np.ndarray:
        """Return into how many stretches each block is cut, given the blocks' numbers of rows.

        Finer cuts mix better, but beyond the feed's `free_cuts` they repeat reads. That is accepted
        only for a small input, or to give each window `_FEWEST_STRETCHES`.
        """
        n_windows = self._n_windows(n_ranks) * n_ranks
        if n_windows == 1 or not self.feed.can_be_cut:
            return np.ones_like(sizes)
        window_rows = self.n_rows / n_windows

        def cuts_for(n_stretches: float) -> np.ndarray:
            """Return the counts, as powers of two, that give a window about this many stretches."""
            return _next_power_of_two(sizes * n_stretches / window_rows / _SLACK)

        # A shard is to be as well mixed as a whole pass, which may have many blocks in a window.
        least = _MANY_STRETCHES if self.feed.has_cheap_stretches else _FEW_STRETCHES
        wanted = np.clip(len(sizes) / self._n_windows(1), least, _MANY_STRETCHES)
        free_cuts = self.feed.free_cuts(is_sharded=n_ranks > 1)
        cuts = np.minimum(cuts_for(wanted), free_cuts)
        is_small = self.n_rows * self.feed.row_bytes <= _SMALL_INPUT_BYTES
        if is_small and free_cuts > 1 and free_cuts * len(sizes) < 2 * _FEW_STRETCHES * n_windows:
            return cuts_for(_MANY_STRETCHES)
        return np.maximum(cuts, cuts_for(_FEWEST_STRETCHES))


def _next_power_of_two(values: Any) -> np.ndarray:
    """Return the smallest power of two that is at least each value, and at least 1."""
    return 2 ** np.ceil(np.log2(np.maximum(values, 1))).astype(np.int64)


def _stratified_sequence(
    sizes: np.ndarray, cuts: np.ndarray, n_windows: int, seed: int
) -> np.ndarray:
    """Return all stretches in shuffled order, as an (n, 3) array of (block, start, stop).

    Block i has `sizes[i]` rows, and is cut into `cuts[i]` even stretches. Of every `n_windows`
    consecutive stretches, each window gets one at random, so each spans the whole input. The result
    has the first window's stretches, then the second's, and so on.
    """
    blocks = np.repeat(np.arange(len(sizes)), cuts)
    numbers = np.arange(len(blocks)) - np.repeat(np.cumsum(cuts) - cuts, cuts)
    starts, stops = (sizes[blocks] * (numbers + end) // cuts[blocks] for end in (0, 1))
    stretches = np.column_stack([blocks, starts, stops])[starts < stops]
    places = np.arange(-(-len(stretches) // n_windows) * n_windows).reshape(-1, n_windows)
    order = np.random.default_rng(seed).permuted(places, axis=1).T.ravel()
    return stretches[order[order < len(stretches)]]


def _rows_of(sequence: np.ndarray, rows: range) -> np.ndarray:
    """Return the (block, start, stop) of `sequence`, trimmed to this range of all their rows."""
    blocks, starts, stops = sequence.T
    ends = np.cumsum(stops - starts)
    clipped = (np.clip(stops + edge - ends, starts, stops) for edge in (rows.start, rows.stop))
    stretches = np.column_stack([blocks, *clipped])
    return stretches[stretches[:, 1] < stretches[:, 2]]


class _Pass(Iterator[Batch]):
    """A `_Pass` counts its batches, so that a forked or spawned child can go on by skipping."""

    def __init__(self, batcher: Batcher, seed: int, rank: int, n_ranks: int, done: int) -> None:
        self._batcher, self._plan, self._done = batcher, (seed, rank, n_ranks), done
        self._by_process: dict[int, Iterator[Batch]] = {}

    def __next__(self) -> Batch:
        if (process := os.getpid()) not in self._by_process:
            self._by_process[process] = self._batcher.generate(*self._plan, self._done)
        batch = next(self._by_process[process])
        self._done += 1
        return batch

    def close(self) -> None:
        """End the pass and its reading ahead, as with a generator."""
        self._by_process[os.getpid()] = iter(())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._batcher, *self._plan, self._done)


@dataclass(frozen=True, eq=False)
class _StoreFeed:
    """This feed gives a store's chunks as blocks, with the kept columns at `positions`."""

    stored: StoredRows
    positions: list[int]
    dtype: np.dtype
    can_be_cut = True

    @cached_property
    def sizes(self) -> list[int]:
        return [chunk.n_rows for chunk in self.stored.chunks]

    @property
    def has_missing(self) -> list[bool]:
        return [self.stored.has_missing[position] for position in self.positions]

    @cached_property
    def row_bytes(self) -> int:
        return self.stored.row_bytes(self.positions)

    @property
    def has_cheap_stretches(self) -> bool:
        """Return whether a stretch costs neither a request nor the reading of much kept text."""
        return self.stored.place.is_local and self.row_bytes < 2 * self.stored.row_bytes(())

    def free_cuts(self, is_sharded: bool) -> int:
        """Return the most stretches in a chunk for which nothing need be read twice.

        Reading part of a chunk takes its sections' checksums, which an old store lacks. They are
        computed when the chunk is first read whole, but a shard cannot afford to read every chunk.
        """
        can_learn = not (is_sharded or self.stored.header.layout.compress)
        return SECTIONS if self.stored.has_sections or can_learn else 1

    def read(self, windows: Sequence[list[Stretch]]) -> Iterator[Window]:
        """Yield each window's rows, while the chunks of the next are fetched."""
        stored, cache, room = self.stored, dict[int, list[Copy]](), _KEPT_CACHE_BYTES

        def read_block(stretches: list[Stretch]) -> tuple[list[np.ndarray], list[Copy]]:
            nonlocal room
            chunk = stored.chunks[block := stretches[0].block]
            copies = cache.get(block) or stored.kept(chunk, self.positions)
            rows = np.concatenate([np.arange(start, stop) for _, start, stop in stretches])
            if len(rows) < chunk.n_rows and block not in cache and room > 0:
                cache[block], room = copies, room - sum(copy.memory for copy in copies)
            kept = [copy[rows] for copy in copies]
            if stored.header.layout.compress or len(stretches) >= SECTIONS:
                return [stored.features(chunk)[rows]], kept
            return [stored.features(chunk, start, stop) for _, start, stop in stretches], kept

        def size(stretches: list[Stretch]) -> int:
            return sum(stretch.n_rows for stretch in stretches) * self.row_bytes

        # A chunk is read once for all its stretches in a window.
        plans = [[[*own] for _, own in groupby(sorted(w), itemgetter(0))] for w in windows]
        found = stored.fetched_ahead(read_block, chain.from_iterable(plans), size)
        for window, plan in zip(windows, plans, strict=True):
            yield self._gathered(islice(found, len(plan)), window)

    def _gathered(
        self, blocks: Iterable[tuple[list[np.ndarray], list[Copy]]], window: list[Stretch]
    ) -> Window:
        """Join the features and kept columns that were read from each chunk into one window."""
        if len(window) == 1:
            (((rows,), copies),) = blocks
            return rows, copies
        shape = sum(stretch.n_rows for stretch in window), self.stored.header.layout.n_features
        rows, top, kept = np.empty(shape, self.stored.dtype), 0, []
        for pieces, copies in blocks:
            kept.append(copies)
            for piece in pieces:
                rows[top : (top := top + len(piece))] = piece
        return rows, joined_copies(kept)

    def features(self, rows: Block) -> np.ndarray:
        return rows.astype(self.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class _TableFeed:
    """This feed gives a table's blocks as numbers, and computes features batch by batch."""

    rows: Rows
    rule: Rule
    dtype: np.dtype
    has_missing: Sequence[bool]
    has_cheap_stretches = True

    def __reduce__(self) -> tuple[Any, ...]:
        # Only cloudpickle takes the closures in a task graph.
        return _loaded_feed, (
            cloudpickle.dumps((self.rows, self.rule, self.dtype, self.has_missing)),
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.rows.array.chunks[0]

    @property
    def row_bytes(self) -> int:
        return input_row_bytes(self.rows) + (self.rows.kept.row_bytes if self.rows.kept else 0)

    @cached_property
    def can_be_cut(self) -> bool:
        """Return whether a block's rows always come in one order, unlike after a Dask shuffle."""
        frame = self.rows.table.frame if self.rows.table else None
        steps = () if frame is None else frame.optimize(fuse=False).expr.walk()
        return not any("Shuffle" in type(step).__name__ for step in steps)

    def free_cuts(self, is_sharded: bool) -> int:
        """Return the most stretches in a block. A file's block is read whole for each of them."""
        if self.rows.table is not None and self.rows.table.is_in_memory:
            return _MANY_STRETCHES
        return 1 if is_sharded else SECTIONS

    def read(self, windows: Sequence[list[Stretch]]) -> Iterator[Window]:
        return map(self._computed, windows)

    def _computed(self, window: list[Stretch]) -> Window:
        graph, edges, tasks = Graph(), self.rows.edges.tolist(), []
        names = graph.constant(self.rows.columns)
        for index, start, stop in window:
            span = edges[index] + start, edges[index] + stop
            block, copies = (
                graph.rows(self.rows.array, *span),
                kept_between(graph, self.rows, *span),
            )
            tasks.append(graph.task(_checked, block, span[0], names, copies))
        blocks, pieces = zip(*run(graph, tasks), strict=True)
        return stack(blocks), joined_copies(pieces)

    def features(self, rows: Block) -> np.ndarray:
        return named_features(self.rule, self.rows.columns, self.dtype, rows)


def _loaded_feed(pickled: bytes) -> _TableFeed:
    return _TableFeed(*cloudpickle.loads(pickled))


def _checked(block: Block, first_row: int, names: Any, copies: list[Copy]) -> Window:
    check_finite(block, first_row, names)
    # A view would keep its whole block in memory.
    return block.copy(), copies
