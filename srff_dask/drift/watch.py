"""What is compared in two inputs, fitted without knowing which side a row is on."""

import inspect
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.dataset.encoding import chosen_categories
from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.dataset.sample import draw_sample, sample_cells
from srff_dask.drift.columns import Bins, Relations, Tally, bins_for, relations_for
from srff_dask.drift.sums import MOST_ROWS
from srff_dask.errors import SrffError, SrffWarning, tell
from srff_dask.io.blocks import GAP, Block, check_finite, stack
from srff_dask.io.cells import NUMBER, UNKNOWN, Columns, joined_cells
from srff_dask.io.columns import Schema, listed, quoted
from srff_dask.io.source import Source
from srff_dask.preprocessing.column import LABEL, Column, Place, Sampled
from srff_dask.preprocessing.encoding import READINGS, SCALED, Encoding, prepared_encoding
from srff_dask.preprocessing.kinds import fit_column
from srff_dask.preprocessing.kinds.categories import Categories, ManyCategories
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.kinds.numbers import Numbers
from srff_dask.preprocessing.kinds.times import Times
from srff_dask.preprocessing.spellings import spellings
from srff_dask.rules.fit import fit_rule, sample_size
from srff_dask.rules.rule import Rule, check_rule, encoding_of

# The commonest categories have a bin each. Two more are for the rare ones and the unknown ones.
MOST_LISTED = 62
# Of the unknown ones, so many are counted by name, for the report.
_MOST_STRANGERS = 1000
_FEWEST_ORDERED = 10

_NAMES = "the first input", "the second input"
# At the default width this brings MMD² within 1%, and takes about as long as 70,000 rows do.
_DEFAULT_EFFORT = "quick"
_WATCHED_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Summary:
    """Sums over some rows. `strangers` counts the unknown labels of each column that has any."""

    tally: Tally
    products: np.ndarray
    strangers: Mapping[int, Counter[float]]

    def __add__(self, other: "Summary") -> "Summary":
        ours, theirs = self.strangers, other.strangers
        both = {i: ours.get(i, Counter()) + theirs.get(i, Counter()) for i in {*ours, *theirs}}
        kept = {
            i: Counter(dict(sorted(found.items())[:_MOST_STRANGERS])) for i, found in both.items()
        }
        return Summary(self.tally + other.tally, self.products + other.products, kept)

    @property
    def n_rows(self) -> int:
        return int(self.tally.counts[0].sum())


@dataclass(frozen=True, eq=False)
class Watch:
    """The columns, their bins and their relations.

    Attributes:
        encoding: gives the readings, or the numbers of an input that is too wide to prepare.
        labels: by position, the hashes of a column's known labels, sorted, and each one's code.
        spellings: by position, the labels that have a code of their own, in its order.
    """

    encoding: Encoding
    labels: Mapping[int, np.ndarray]
    spellings: Mapping[int, Sequence[str]]
    bins: Bins
    relations: Relations

    @cached_property
    def set_aside(self) -> dict[str, str]:
        """The columns that are not compared, and why."""
        rows = self.encoding.table()
        return {name: reason for name, kind, reason in rows if kind == LeftOut.kind}

    @cached_property
    def is_time(self) -> np.ndarray:
        if not self.encoding.is_prepared:
            return np.zeros(self.encoding.dim, bool)
        return np.array([self.encoding.offered[i].is_time for i in self.encoding.owners])

    def summary(self, block: Block, first_row: int = 0) -> Summary:
        check_finite(block, first_row, self.encoding.names)
        coded, strangers = _coded(block, self.labels), {}
        for i in self.labels:
            values, counts = np.unique(block[coded[:, i] == MOST_LISTED + 1, i], return_counts=True)
            strangers[i] = Counter(
                dict(zip(values[:_MOST_STRANGERS].tolist(), counts.tolist(), strict=False))
            )
        tally, places = self.bins.tally(coded, len(self.relations.whitening) > 0)
        return Summary(tally, self.relations.sums(places), strangers)

    def kernel_encoding(self, header: Schema) -> Encoding:
        """The same columns as scaled numbers, but for times, which run on from batch to batch."""
        if not self.encoding.is_prepared:
            return self.encoding
        times = () if self.is_time.all() else self.encoding.owners[self.is_time].tolist()
        return self.encoding.with_columns(dict.fromkeys(times, LeftOut("a time"))).in_form(SCALED)

    def kernel_numbers(self, kernel: Encoding, block: Block) -> Block:
        if not kernel.is_prepared:
            return block
        return kernel.numbers(block if self.is_time.all() else block[:, ~self.is_time])


def _coded(block: Block, labels: Mapping[int, np.ndarray]) -> Block:
    block = block.copy() if labels else block
    for i, (hashes, codes) in labels.items():
        column = block[:, i]
        nearest = np.searchsorted(hashes, column).clip(max=len(hashes) - 1)
        code = np.where(hashes[nearest] == column, codes[nearest], MOST_LISTED + 1)
        block[:, i] = np.where(column == GAP, GAP, code)
    return block


def watch_numbers(encoding: Encoding, sample: Block) -> Watch:
    return Watch(encoding, {}, {}, bins_for(sample), relations_for(np.zeros((0, 0), np.uint8), []))


def watch_table(
    table: Source,
    cells: Sequence[np.ndarray],
    n_first: int,
    n_rows: int,
    categorical: Collection[int] = (),
    aside: Mapping[int, str] | None = None,
) -> tuple[Watch, np.ndarray]:
    """From a sample of cells, of which the first are one side's, in order; and its readings."""
    header, columns = table.schema, []
    names = header.names or tuple(map(str, header.places or range(header.width)))
    for i, name in enumerate(names):
        place = Place(quoted(name) if header.names else name, None)
        stated = "category" if i in categorical else None
        sample = Sampled(name, place, cells[i], table.kinds[i], n_rows, stated)
        columns.append(LeftOut(aside[i]) if aside and i in aside else _watched(sample, n_first))
    encoding = prepared_encoding(header, columns, READINGS)
    X = encoding.encode(Columns([cells[i] for i in encoding.used]), np.dtype(float))
    labels, spelt = {}, {}
    for i in np.flatnonzero(np.array(encoding.shapes) == LABEL).tolist():
        hashes, firsts, counts = np.unique(
            np.append(X[:, i], GAP), return_index=True, return_counts=True
        )
        order = np.argsort(-np.where(hashes == GAP, 0, counts), kind="stable")
        labels[i] = np.array([hashes, np.minimum(np.argsort(order), MOST_LISTED)])
        texts, owners = spellings(cells[encoding.owners[i]][firsts[order[:-1][:MOST_LISTED]]])
        spelt[i] = [(texts[owner] or "").strip() for owner in owners]
    coded = _coded(X, labels)
    bins = bins_for(coded, dict.fromkeys(labels, MOST_LISTED + 2))
    watch = Watch(encoding, labels, spelt, bins, relations_for(np.zeros((0, 0), np.uint8), []))
    related = relations_for(bins.tally(coded, True)[1], np.flatnonzero(~watch.is_time))
    if found := [name for name in watch.set_aside if names.index(name) not in (aside or ())]:
        reasons = ", ".join(sorted({watch.set_aside[name] for name in found}))
        tell(f"set aside {listed(found)} ({reasons}), which would always differ")
    return replace(watch, relations=related), X


def _watched(sample: Sampled, n_first: int) -> Column:
    column = fit_column(sample)
    if isinstance(column, Categories | ManyCategories) or column == LeftOut("empty"):
        # Hashes tell new categories apart, and no spelling of a category is drift.
        return ManyCategories(len(sample.counts))
    if not isinstance(column, Times | Numbers):
        return column
    values = column.read(sample.cells, sample.place)[:, 0]
    first, second = (part[~np.isnan(part)] for part in np.split(values, [n_first]))
    steps, is_long = np.diff(first), len(first) >= _FEWEST_ORDERED
    if not isinstance(column, Times) and not _are_unix_times(first):
        is_count = is_long and (steps > 0).all() and not (first % 1).any()
        is_dense = is_count and (np.ptp(steps) == 0 or np.ptp(first) < sample.n_rows + len(first))
        return LeftOut("a count of the rows or of time") if is_dense else column
    is_later = is_long and len(second) and np.mean(second >= first.max()) > 0.9
    runs_on = is_later or (is_long and ((steps >= 0).all() or (steps <= 0).all()))
    if runs_on:
        return LeftOut("a count of the rows or of time")
    return replace(column, cycles=()) if isinstance(column, Times) else column


def _are_unix_times(values: np.ndarray) -> bool:
    """From 2001 to 2039, in seconds or in their thousandths, down to nanoseconds."""
    units = (1e9, 1e12, 1e15, 1e18) if len(values) else ()
    return any(unit <= values.min() < values.max() < 2.2 * unit for unit in units)


def watch_record(watch: Watch, summary: Summary) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    notes = {
        "encoding": [watch.encoding.to_json(), watch.encoding.columns],
        "spellings": {str(i): list(texts) for i, texts in watch.spellings.items()},
        "strangers": {str(i): list(found.items()) for i, found in summary.strangers.items()},
    }
    arrays = {f"labels_{i}": array for i, array in watch.labels.items()}
    arrays |= {"edges": watch.bins.edges, "products": summary.products}
    return notes, arrays | vars(watch.relations) | vars(summary.tally)


@contextmanager
def about(side: int) -> Iterator[None]:
    """Says of a fault which input it lies in."""
    try:
        yield
    except SrffError as error:
        raise type(error)(f"in {_NAMES[side]}: {error}") from None


def read_tables(X: Any, Y: Any) -> list[Source]:
    tables = []
    for side, values in enumerate((X, Y)):
        with about(side):
            tables.append(as_table(values))
    return tables


def rules_encoding(rule: Rule | None, missing: Any, categorical: Any) -> Encoding | None:
    """None unless a rule is given that says how to read."""
    if rule is None or not (rule.columns or not encoding_of(rule).is_plain):
        return None
    if missing is not None or categorical is not None:
        raise SrffError("the rule already says how to read; leave out missing and categorical")
    return encoding_of(rule)


def read_sides(tables: list[Source], encoding: Encoding) -> list[Rows]:
    sides = []
    for side, table in enumerate(tables):
        with about(side):
            rows = as_rows(table, encoding=encoding)
            if rows.n_rows < 2:
                raise SrffError(f"at least two rows are needed; got {rows.n_rows}")
        sides.append(rows)
    if sides[0].n_rows + sides[1].n_rows > MOST_ROWS:
        raise SrffError(f"the inputs hold more than {MOST_ROWS:,} rows; compare parts of them")
    return sides


def pooled_watch(tables: list[Source], categorical: Any, seed: int) -> Watch:
    """Of two tables with the same columns."""
    tables = [table.settled() for table in tables]
    sizes = [int(sum(table.blocks(known_sizes=True).sizes)) for table in tables]
    chosen, pieces = chosen_categories(tables[0], categorical), []
    size = min(_WATCHED_ROWS, max(1024, 2**22 // sum(kind.width for kind in tables[0].kinds)))
    for side, (table, n_rows) in enumerate(zip(tables, sizes, strict=True)):
        with about(side):
            if n_rows < 2:
                raise SrffError(f"at least two rows are needed; got {n_rows}")
            pieces.append(sample_cells(table, -(-size * n_rows // sum(sizes)), seed, chosen)[0])
    pairs = list(zip(tables[0].kinds, tables[1].kinds, strict=True))
    kinds = tuple(b if a.what in (NUMBER, UNKNOWN) and b.what != UNKNOWN else a for a, b in pairs)
    cells = [joined_cells(pair) for pair in zip(*pieces, strict=True)]
    first = replace(tables[0], kinds=kinds)
    watch = watch_table(first, cells, len(pieces[0][0]), sum(sizes), chosen)[0]
    encoding = watch.encoding
    for position in encoding.owners[list(watch.labels)].tolist():
        a, b = pairs[position]
        if a.what != b.what and UNKNOWN not in (a.what, b.what) and position not in chosen:
            tell(
                f"column {quoted(encoding.table()[position][0])} holds {a.what} in the first input "
                f"and {b.what} in the second, so its values are compared as categories"
            )
    return watch


def check_options(rule: Rule | None, options: dict[str, Any]) -> None:
    known = inspect.signature(fit_rule).parameters.keys() - {"X", "y", "sample_weight"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if rule is not None:
        check_rule(rule)
        if options:
            raise SrffError(f"the rule is given, so nothing is fitted; leave out {min(options)}")


def fitted_rule(
    encoding: Encoding, sample: Block, seed: int, progress: bool | None, options: dict[str, Any]
) -> Rule:
    """For a sample of numbers that this encoding gave."""
    options = {"effort": _DEFAULT_EFFORT, **options, "prepare": False}
    rows = replace(as_rows(sample), columns=encoding.names, encoding=encoding)
    with warnings.catch_warnings():
        # A few far rows can decide the rule's error, but hardly move a mean of features. And the
        # columns' own tests see what a wide one hides from the kernel.
        warnings.filterwarnings("ignore", "the input has heavy tails|.* alone gives", SrffWarning)
        return fit_rule(rows, seed=seed, progress=progress, **options)


def pooled_sample(sides: list[Rows], seed: int) -> Block:
    """Equally likely under any relabelling, so that a rule fitted to it keeps the test exact."""
    rng, (n, m) = np.random.default_rng([seed, 1]), (rows.n_rows for rows in sides)
    size = min(n + m, *map(sample_size, sides))
    from_first = int(np.count_nonzero(rng.choice(n + m, size, replace=False) < n))
    blocks = []
    for side, (rows, count) in enumerate(zip(sides, (from_first, size - from_first), strict=True)):
        if count:
            with about(side):
                sample = draw_sample(rows, count, seed)
                check_finite(sample.block, sample.row_numbers, rows.columns)
            blocks.append(sample.block)
    return stack(blocks)[rng.permutation(size)]
