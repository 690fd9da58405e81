"""`batches`: features and kept columns for a training loop, in order or shuffled.

A shuffled pass fills a window of memory with stretches from all over the input, and gives out
its rows at random. Each stretch goes into one window, so each row comes once.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from srff_dask.compute.threads import map_shards
from srff_dask.dataset.keeping import kept_between
from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError, truth_value, whole_number
from srff_dask.execution.graph import Graph
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite, feature_dtype, stack
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.io.kept import Copy, joined_copies
from srff_dask.io.kept_copier import as_numpy
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import input_row_bytes
from srff_dask.jobs.resuming import rows_keeping
from srff_dask.rules.rule import Rule, check_dim, check_rule, named_features
from srff_dask.store.reading import StoredRows

_WINDOW_BYTES = 128 * 2**20
# Without a shuffle, this much is read at a time.
_READ_BYTES = 8 * 2**20
# A block is cut into at most this many stretches. Each may cost the reading of its kept columns.
_MOST_STRETCHES = 8

Batch = tuple[np.ndarray, dict[str, np.ndarray]]
# A block's index, and the first and the end of some rows in it.
Stretch = tuple[int, int, int]


def batches(
    source: Any,
    rule: Rule | None = None,
    *,
    keep: Any = None,
    batch_size: int = 256,
    shuffle: bool = False,
    seed: int | None = 0,
    dtype: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[Batch]:
    """One pass over all rows, as pairs of NumPy features and {name: kept column}.

    Args:
        source: a finished feature store; or, with a `rule`, any input that `featurize` takes.
        keep: the columns to give beside the features. By default, all that a store has kept.
        batch_size: the rows in every batch but the last.
        shuffle: each batch draws on the whole input, in about 128 MB of memory.
        seed: decides the order. Give each epoch its own, or None for a fresh one.
        dtype: of the features; by default the store's, or as for `featurize`.
        storage_options: for fsspec, when `source` is a URL.

    >>> from srff_dask import make_rule
    >>> table = {"x": [0.5, 1.5, 2.5], "label": ["a", "b", "a"]}
    >>> rule = make_rule(1, 8, sigma=1.0)
    >>> [(Z.shape, list(kept["label"])) for Z, kept in batches(table, rule, keep="label")]
    [((3, 8), ['a', 'b', 'a'])]
    """
    batch_size = whole_number("batch_size", batch_size)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
    feed: _Feed
    if isinstance(source, str | os.PathLike | Location):
        if rule is not None:
            raise SrffError(
                "a path is taken for a feature store, which has its rule; leave the rule out, or "
                "open the table first, for instance with pandas.read_csv"
            )
        stored = StoredRows.at(Location.parse(source, storage_options))
        wanted = feature_dtype(np.dtype(np.float32), dtype or stored.header.layout.dtype)
        feed = _StoreFeed(stored, _chosen(stored, keep), wanted)
    elif rule is None:
        raise SrffError("give the path of a feature store, or a table and a rule")
    else:
        check_rule(rule)
        rows = rows_keeping(source, rule, keep)
        check_dim(rule, rows.n_columns)
        feed = _ComputedFeed(rows, rule, feature_dtype(rows.array.dtype, dtype))
    return _batches(feed, batch_size, rng if truth_value("shuffle", shuffle) else None)


class _Feed(Protocol):
    @property
    def sizes(self) -> Sequence[int]: ...
    @property
    def row_bytes(self) -> int: ...
    @property
    def can_be_cut(self) -> bool: ...
    def read(self, stretches: Sequence[Stretch]) -> tuple[Block, list[Copy]]: ...
    def batch(self, rows: Block, copies: list[Copy]) -> Batch: ...


def _batches(feed: _Feed, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
    waiting: list[tuple[Block, list[Copy]]] = []
    lacking = size

    def batch() -> Batch:
        blocks, copies = zip(*waiting, strict=True)
        return feed.batch(stack(blocks), copies[0] if len(copies) == 1 else joined_copies(copies))

    for window in _in_order(feed) if rng is None else _mixed(feed, rng):
        rows, copies = feed.read(window)
        top, n_rows = 0, rows.shape[0]
        order = np.arange(n_rows) if rng is None else rng.permutation(n_rows)
        while top < n_rows:
            chosen = order[top : top + lacking]
            waiting.append((rows[chosen], [copy[chosen] for copy in copies]))
            top, lacking = top + len(chosen), lacking - len(chosen)
            if not lacking:
                yield batch()
                waiting, lacking = [], size
        del rows
    if waiting:
        yield batch()


def _in_order(feed: _Feed) -> Iterator[list[Stretch]]:
    window: list[Stretch] = []
    for index, size in enumerate(feed.sizes):
        window += [(index, 0, size)] if size else []
        if sum(stop for _, _, stop in window) * feed.row_bytes >= _READ_BYTES:
            yield window
            window = []
    if window:
        yield window


def _mixed(feed: _Feed, rng: np.random.Generator) -> Iterator[list[Stretch]]:
    """Of as many stretches in a row as there are windows, each window gets one."""
    n_windows = -(-sum(feed.sizes) * feed.row_bytes // _WINDOW_BYTES)
    cuts = min(n_windows, _MOST_STRETCHES) if feed.can_be_cut else 1
    stretches = [
        (index, start, stop)
        for index, size in enumerate(feed.sizes)
        for start, stop in pairwise(size * cut // cuts for cut in range(cuts + 1))
        if start < stop
    ]
    places = np.arange(-(-len(stretches) // n_windows) * n_windows).reshape(-1, n_windows)
    for chosen in rng.permuted(places, axis=1).T.tolist():
        if window := [stretches[place] for place in chosen if place < len(stretches)]:
            yield window


def _chosen(stored: StoredRows, keep: Any) -> list[int]:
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
class _StoreFeed:
    stored: StoredRows
    chosen: list[int]
    dtype: np.dtype
    checked: set[int] = field(default_factory=set)

    @property
    def sizes(self) -> list[int]:
        return [record.rows for record in self.stored.records]

    @property
    def row_bytes(self) -> int:
        return self.stored.header.layout.row_bytes

    @property
    def can_be_cut(self) -> bool:
        return self.stored.can_be_cut

    def read(self, stretches: Sequence[Stretch]) -> tuple[Block, list[Copy]]:
        layout = self.stored.header.layout
        edges = np.cumsum([0, *(stop - start for _, start, stop in stretches)])
        rows = np.empty((edges[-1], layout.n_features), layout.dtype)

        def read_stretch(number: int) -> list[Copy]:
            nonlocal rows
            (index, start, stop), own = stretches[number], rows[edges[number] : edges[number + 1]]
            if is_checked := index in self.checked:
                self.stored.read_into(own, index, start)
            elif len(stretches) == 1:
                rows = self.stored.features(index)[start:stop]
            else:
                own[:] = self.stored.features(index)[start:stop]
            copies = self.stored.kept(index, is_checked) if self.chosen else []
            self.checked.add(index)
            return [copies[position][start:stop] for position in self.chosen]

        pieces = map_shards(read_stretch, range(len(stretches)))
        self.stored.check_unchanged()
        return rows, joined_copies(pieces)

    def batch(self, rows: Block, copies: list[Copy]) -> Batch:
        pairs = zip(self.chosen, copies, strict=True)
        kept = {copy.column.name: as_numpy(copy, self.stored.has_gaps[i]) for i, copy in pairs}
        return rows.astype(self.dtype, copy=False), kept


@dataclass(frozen=True, eq=False)
class _ComputedFeed:
    rows: Rows
    rule: Rule
    dtype: np.dtype

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.rows.array.chunks[0]

    @property
    def row_bytes(self) -> int:
        return input_row_bytes(self.rows)

    @property
    def can_be_cut(self) -> bool:
        """A Dask frame's partition may come in another order each time that it is computed."""
        return self.rows.table is None or self.rows.table.frame is None

    def read(self, stretches: Sequence[Stretch]) -> tuple[Block, list[Copy]]:
        graph, edges, tasks = Graph(), self.rows.edges.tolist(), []
        names = graph.constant(self.rows.columns)
        for index, start, stop in stretches:
            span = edges[index] + start, edges[index] + stop
            block, copies = (
                graph.rows(self.rows.array, *span),
                kept_between(graph, self.rows, *span),
            )
            tasks.append(graph.task(_checked, block, span[0], names, copies))
        blocks, pieces = zip(*run(graph, tasks), strict=True)
        return stack(blocks), joined_copies(pieces)

    def batch(self, rows: Block, copies: list[Copy]) -> Batch:
        kept = {copy.column.name: as_numpy(copy, bool(copy.gaps.any())) for copy in copies}
        return named_features(self.rule, self.rows.columns, self.dtype, rows), kept


def _checked(block: Block, first_row: int, names: Any, copies: list[Copy]) -> tuple[Block, Any]:
    check_finite(block, first_row, names)
    # A view would keep its whole block in memory.
    return block.copy(), copies
